"""The kernels in SIMD lanes, compiled at first use for this processor."""

import ctypes
import threading
from functools import lru_cache, partial

import numpy as np

from .._errors import BackendError
from .._plan.jobs import Advance, Walk
from .._plan.layout import Packed, pack_advance, pack_philox, pack_walk
from .._plan.variant import Variant
from . import cache
from .base import Backend, kernel_digest
from .compiler import FLAGS, Compiler, find_compilers, native_flags, processor

_libraries: dict[tuple, tuple[Compiler, ctypes.CDLL]] = {}
_loading: dict[tuple, threading.Lock] = {}
_pack_walk = lru_cache(maxsize=2)(pack_walk)
_pack_advance = lru_cache(maxsize=2)(pack_advance)


class CpuBackend(Backend):
    name = "cpu"
    smallest_range = 64

    def __init__(self) -> None:
        self._compilers = tuple(find_compilers())
        self.description = processor()[0]

    def prepare(self, variant: Variant) -> None:
        compiler, library = self._library(variant)
        self.description = (
            f"{processor()[0]}, {library.gpurdm_lanes()} lanes, built by {compiler.name}"
        )

    def philox(
        self,
        variant: Variant,
        seed: int,
        first: int,
        count: int,
        index: int,
        purpose: int,
        blocks: int,
    ) -> np.ndarray:
        words = np.zeros((count, 4), np.uint32)
        self._launch(
            variant,
            pack_philox(variant.precision, seed, index, purpose, blocks),
            first,
            count,
            words,
        )
        return words

    def advance(self, job: Advance, z: np.ndarray, first: int) -> None:
        self._launch(job.variant, _pack_advance(job), first, len(z), z)

    def walk(self, walk: Walk, first: int, count: int) -> np.ndarray:
        words = np.zeros(walk.offsets["end"], np.uint64)
        self._launch(walk.variant, _pack_walk(walk), first, count, words)
        return words

    def _launch(
        self, variant: Variant, packed: Packed, first: int, count: int, out: np.ndarray
    ) -> None:
        """ctypes releases the GIL, so threads run side by side."""
        arrays = packed.for_range(first, count), packed.tables, packed.segments, out
        self._library(variant)[1].gpurdm_launch(*(array.ctypes.data for array in arrays))

    def _library(self, variant: Variant) -> tuple[Compiler, ctypes.CDLL]:
        key = variant.defines, self._compilers
        with _loading.setdefault(key, threading.Lock()):
            if key not in _libraries:
                _libraries[key] = self._load((*native_flags(), *variant.defines))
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
            library.gpurdm_launch.argtypes = [ctypes.c_void_p] * 4
            library.gpurdm_launch.restype = None
            return compiler, library
        raise failures[0]
