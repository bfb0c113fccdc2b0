"""The cpu backend, which runs one particle in each SIMD lane."""

import ctypes
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np

from .._arrays import Array
from .._errors import BackendError
from . import cache
from .base import Backend, announce_build, kernel_digest
from .compiler import FLAGS, Compiler, find_compilers, native_flags, processor
from .job import Job, Kernel
from .packing import PARKING_SCALARS, constant, pack_launch

# The room for the two lists of a Refill in kernels/core/groups_cpu.h, with their padding.
REFILL_SCALARS = 2 * (constant("core/groups_cpu.h", "REFILL") + 128) * PARKING_SCALARS
_libraries: dict[tuple, tuple[Compiler, ctypes.CDLL]] = {}
_loading: dict[tuple, threading.Lock] = {}  # lets only one thread build each library


def _address(array: np.ndarray) -> int:
    return array.ctypes.data if array.size else 0


def _build(compiler: Compiler, options: tuple[str, ...], kernel: Kernel, target: Path) -> None:
    announce_build(kernel, "this processor")
    compiler.build(options, target)


class CpuBackend(Backend):
    """Compiles each kernel for this processor at its first use, and calls it through ctypes."""

    name = "cpu"
    smallest_range = 64

    def __init__(self) -> None:
        self._compilers = tuple(find_compilers())
        self.description = processor()[0]

    def prepare(self, kernel: Kernel) -> None:
        if kernel.companions:
            with ThreadPoolExecutor(1 + len(kernel.companions)) as builders:
                list(builders.map(self._library, (kernel, *kernel.companions)))
        compiler, library = self._library(kernel)
        self.description = (
            f"{processor()[0]}, {library.gpurdm_lanes()} lanes, built by {compiler.name}"
        )

    def add_to(self, counters: Array, job: Job, first: int, count: int, contended: bool) -> None:
        """Run a range on the calling thread. ctypes releases the GIL, so threads run at once."""
        segments = len(job.costs)
        parking = np.empty(REFILL_SCALARS, job.kernel.precision) if job.kernel.refill else None
        launch = pack_launch(
            job.seed,
            [(field.ctypes.data, field) for field in job.fields_of(first, count)],
            first=first,
            count=count,
            end_segment=segments,
            segments=segments,
            contended=contended,
            parked=0 if parking is None else parking.ctypes.data,
        )
        arrays = job.params, counters, *job.arrays, *job.load_arrays(self)
        addresses = [_address(array) for array in arrays]
        library = self._library(job.kernel)[1]
        library.gpurdm_launch(ctypes.addressof(launch), *addresses, *[0] * (6 - len(addresses)))

    def relauncher(self, job: Job) -> Callable[[np.ndarray, np.ndarray], None]:
        """Return a function that launches a job again with little overhead.

        The job must have one field and no counters. The function takes new params and a new field,
        with the type and strides of the job's own.
        """
        (template,), segments = job.fields, len(job.costs)
        launch = pack_launch(job.seed, [(0, template)], end_segment=segments, segments=segments)
        arrays = ([_address(array) for array in job.arrays] + [0] * 4)[:4]
        function = self._library(job.kernel)[1].gpurdm_launch

        def relaunch(params: np.ndarray, field: np.ndarray, _keeps_the_arrays: Job = job) -> None:
            own = type(launch).from_buffer_copy(launch)
            own.count, own.fields[0].address = field.size, field.ctypes.data
            function(ctypes.addressof(own), params.tobytes(), 0, *arrays)

        return relaunch

    def _library(self, kernel: Kernel) -> tuple[Compiler, ctypes.CDLL]:
        """Return a kernel's library and the compiler that built it. A process loads each once."""
        key = kernel.defines, self._compilers
        if (found := _libraries.get(key)) is None:
            with _loading.setdefault(key, threading.Lock()):
                found = _libraries.get(key) or self._load(kernel)
                _libraries[key] = found
        return found

    def _load(self, kernel: Kernel) -> tuple[Compiler, ctypes.CDLL]:
        """Load a library from the cache, or build it with the first compiler that succeeds."""
        failures, options = [], (*native_flags(), *kernel.defines)
        sources = kernel_digest(kernel.header)
        for compiler in self._compilers:
            key = f"{sources} {FLAGS} {options} {compiler.identity} {processor()}"
            try:
                library = cache.load(key, partial(_build, compiler, options, kernel))
            except BackendError as error:
                failures.append(error)
                continue
            library.gpurdm_launch.argtypes = [ctypes.c_void_p] * 7
            library.gpurdm_launch.restype = None
            return compiler, library
        raise failures[0]
