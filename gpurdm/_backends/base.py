"""The interface of every backend, the numpy backend, and the location of the kernels' sources."""

import hashlib
from abc import ABC, abstractmethod
from functools import cache
from pathlib import Path

import numpy as np

from .._bundled import bundled
from .job import Job, Kernel

_BATCH = 32_768  # the particles that a NumPy reference takes at once, which bounds its memory


class Backend(ABC):
    """A backend runs jobs on one kind of hardware, one range of particles at a time."""

    name: str
    description: str
    smallest_range: int  # fewer particles than this waste the hardware

    def prepare(self, kernel: Kernel) -> None:  # noqa: B027 (NumPy has nothing to compile)
        """Compile or load the kernel, or raise a BackendError."""

    @abstractmethod
    def launch(self, job: Job, first: int, count: int) -> np.ndarray:
        """Run `count` particles, numbered from `first`, and return the job's counters for them.

        The count must be at most 2^30, so that no counter overflows.
        """


class NumpyBackend(Backend):
    """Runs a job's NumPy reference. The tests compare the kernels with it, and a run falls back to
    it when no kernel can be built."""

    name = "numpy"
    description = f"NumPy {np.__version__}"
    smallest_range = 8192

    def launch(self, job: Job, first: int, count: int) -> np.ndarray:
        counters = np.zeros(job.counters, np.uint64)
        for start in range(first, first + count, _BATCH):
            end = min(start + _BATCH, first + count)
            job.numpy_reference(start, end - start, counters, *job.fields_of(start, end - start))
        return counters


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
