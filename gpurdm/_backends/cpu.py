"""The kernels in SIMD lanes, compiled at first use for this processor."""

import ctypes
import threading
from functools import partial

import numpy as np

from .._contract import Job, Kernel
from .._errors import BackendError
from . import cache
from .base import Backend, kernel_digest
from .compiler import FLAGS, Compiler, find_compilers, native_flags, processor
from .packing import pack_launch

_libraries: dict[tuple, tuple[Compiler, ctypes.CDLL]] = {}
_loading: dict[tuple, threading.Lock] = {}


class CpuBackend(Backend):
    name = "cpu"
    smallest_range = 64

    def __init__(self) -> None:
        self._compilers = tuple(find_compilers())
        self.description = processor()[0]

    def prepare(self, kernel: Kernel) -> None:
        compiler, library = self._library(kernel)
        self.description = (
            f"{processor()[0]}, {library.gpurdm_lanes()} lanes, built by {compiler.name}"
        )

    def launch(self, job: Job, first: int, count: int) -> np.ndarray:
        """ctypes releases the GIL, so threads run side by side."""
        counters, segments = np.zeros(job.counters, np.uint64), len(job.costs)
        fields = [(field.ctypes.data, field.strides) for field in job.fields_of(first, count)]
        launch = pack_launch(
            job.seed, fields, first=first, count=count, end_segment=segments, segments=segments
        )
        addresses = [array.ctypes.data for array in (launch, job.params, counters, *job.arrays)]
        self._library(job.kernel)[1].gpurdm_launch(*addresses, *[None] * (7 - len(addresses)))
        return counters

    def _library(self, kernel: Kernel) -> tuple[Compiler, ctypes.CDLL]:
        key = kernel.defines, self._compilers
        with _loading.setdefault(key, threading.Lock()):
            if key not in _libraries:
                _libraries[key] = self._load((*native_flags(), *kernel.defines))
            return _libraries[key]

    def _load(self, options: tuple[str, ...]) -> tuple[Compiler, ctypes.CDLL]:
        failures = []
        for compiler in self._compilers:
            key = f"{kernel_digest()} {FLAGS} {options} {compiler.identity} {processor()}"
            try:
                library = cache.load(key, partial(compiler.build, options))
            except BackendError as error:
                failures.append(error)
                continue
            library.gpurdm_launch.argtypes = [ctypes.c_void_p] * 7
            library.gpurdm_launch.restype = None
            return compiler, library
        raise failures[0]
