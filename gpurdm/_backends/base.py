"""What every backend does."""

import hashlib
from abc import ABC, abstractmethod
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from .._bundled import bundled
from .._plan.jobs import Advance, Walk
from .._plan.variant import Variant


class Backend(ABC):
    name: str
    description: str
    smallest_range: int  # fewer particles than this waste the hardware

    def prepare(self, variant: Variant) -> None:  # noqa: B027 (NumPy has nothing to compile)
        """Compile or load the kernel, or raise a BackendError."""

    @abstractmethod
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
        """(count, 4) words: for each particle, the XOR of `blocks` blocks from `index` on."""

    @abstractmethod
    def advance(self, job: Advance, z: Any, first: int) -> None:
        """Move the heights of particles `first` onwards, in place."""

    @abstractmethod
    def walk(self, walk: Walk, first: int, count: int) -> np.ndarray:
        """The tallies of a range of at most 2^30 particles."""


def kernel_folder() -> Path:
    return bundled("kernels")


@cache
def kernel_digest() -> str:
    digest = hashlib.sha256()
    for path in sorted(kernel_folder().rglob("*")):
        if path.suffix in (".h", ".cu", ".cpp"):
            digest.update(path.name.encode() + path.read_bytes())
    return digest.hexdigest()
