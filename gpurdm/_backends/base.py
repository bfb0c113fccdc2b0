"""The interface of every backend, the numpy backend, and the location of the kernels' sources."""

import hashlib
import logging
import math
from abc import ABC, abstractmethod
from contextlib import AbstractContextManager, nullcontext
from functools import cache
from pathlib import Path
from types import ModuleType

import numpy as np
from numpy.typing import DTypeLike

from .._arrays import Array
from .._bundled import bundled
from .job import Job, Kernel

_CACHE_LINE = 64  # bytes
_BATCH = 32_768  # the particles that a NumPy reference takes at once, which bounds its memory


class Backend(ABC):
    """A backend runs jobs on one kind of hardware, one range of particles at a time.

    It also holds arrays in that hardware's memory, where they stay between launches. `library` is
    their module, NumPy or CuPy, and may be used within `in_use`.
    """

    name: str
    description: str
    smallest_range: int  # fewer particles than this waste the hardware
    library: ModuleType = np

    def prepare(self, kernel: Kernel) -> None:  # noqa: B027 (NumPy has nothing to compile)
        """Compile or load a kernel and its companions, or raise a BackendError."""

    @abstractmethod
    def add_to(self, counters: Array, job: Job, first: int, count: int, contended: bool) -> None:
        """Run `count` particles, numbered from `first`, and add to the backend's own `counters`.
        `contended` says that other threads add to the same ones."""

    def launch(self, job: Job, first: int, count: int) -> np.ndarray:
        """Run `count` particles, numbered from `first`, and return the job's counters for them.

        The count must be at most 2^30, so that no counter overflows.
        """
        counters = self.zeros((job.counters,), np.uint64)
        self.add_to(counters, job, first, count, False)
        return self.download(counters)

    def in_use(self) -> AbstractContextManager[None]:
        """Return the context within which the backend's arrays may be used."""
        return nullcontext()

    def zeros(self, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
        with self.in_use():
            return self.library.zeros(shape, dtype)

    def empty(self, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
        """Return an unfilled array, which starts on a line of the cache."""
        size = math.prod(shape) * np.dtype(dtype).itemsize
        padded = np.empty(size + _CACHE_LINE, np.uint8)
        return padded[-padded.ctypes.data % _CACHE_LINE :][:size].view(dtype).reshape(shape)

    def upload(self, values: np.ndarray) -> Array:
        """Return the backend's own array of some values. On a CPU that need not be a copy."""
        return np.ascontiguousarray(values)

    def download(self, array: Array) -> np.ndarray:
        """Return one of the backend's arrays in the host's memory. It need not be a copy."""
        return array

    def write(self, array: Array, index: object, values: np.ndarray) -> None:
        """Set a part of one of the backend's arrays. The index may hold NumPy arrays."""
        array[index] = values


class NumpyBackend(Backend):
    """Runs a job's NumPy reference. The tests compare the kernels with it, and a run falls back to
    it when no kernel can be built."""

    name = "numpy"
    description = f"NumPy {np.__version__}"
    smallest_range = 8192

    def add_to(self, counters: Array, job: Job, first: int, count: int, contended: bool) -> None:
        for start in range(first, first + count, _BATCH):
            end = min(start + _BATCH, first + count)
            job.numpy_reference(start, end - start, counters, *job.fields_of(start, end - start))


def announce_build(kernel: Kernel, hardware: str) -> None:
    """Say that a kernel is being compiled. Python's logging prints this unless it is told not
    to."""
    name = kernel.header.removeprefix("engines/").removesuffix(".h").replace("/", "'s ")
    words = f"gpurdm is compiling the {name.replace('_', ' ')} for {hardware}; later runs reuse it."
    logging.getLogger("gpurdm").warning(words)


def kernel_folder() -> Path:
    """Return the folder of the kernels' C++ sources."""
    return bundled("kernels")


@cache
def kernel_digest(header: str = "") -> str:
    """Return a hash of the kernels' sources, which changes whenever one of them does. Given an
    engine's header, it leaves out the other engines' folders."""
    digest, engines = hashlib.sha256(), kernel_folder() / "engines"
    for path in sorted(kernel_folder().rglob("*")):
        foreign = (
            header and engines in path.parents and path.parent.name != Path(header).parent.name
        )
        if path.suffix in (".h", ".cu", ".cpp") and not foreign:
            digest.update(path.name.encode() + path.read_bytes())
    return digest.hexdigest()
