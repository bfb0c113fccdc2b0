"""A kernel, and the work that a backend is given to do with it."""

import uuid
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from .._arrays import Array


@dataclass(frozen=True)
class Kernel:
    """A kernel is an engine's header together with the options that it is compiled with."""

    header: str  # the engine's header, under kernels/
    precision: str  # "float32" or "float64"
    features: tuple[tuple[str, object], ...] = ()  # each becomes -DGPURDM_<name>=<value>
    # Stream compaction and work refill keep lanes busy, as kernels/core/groups.h describes.
    compaction: bool = False
    refill: bool = False
    compaction_scalars: int = 16  # a GPU's shared memory for each particle's item and result
    companions: tuple["Kernel", ...] = field(default=(), compare=False)  # that a run needs with it

    @cached_property
    def defines(self) -> tuple[str, ...]:
        """These -D options make kernels/cpu.cpp or kernels/cuda.cu into this kernel."""
        values = ("ENGINE", self.header), ("DOUBLE", self.precision == "float64"), *self.features
        values += ("COMPACTION", self.compaction), ("REFILL", self.refill)
        values += (("COMPACTION_SCALARS", self.compaction_scalars),)
        return tuple(
            f"-DGPURDM_{name}={int(value) if isinstance(value, bool) else value}"
            for name, value in values
        )


def _no_arrays(_backend: object) -> tuple[np.ndarray, ...]:
    return ()


@dataclass(frozen=True, eq=False)
class Job:
    """A job holds all that a backend needs to run any range of particles."""

    kernel: Kernel
    seed: int
    params: np.ndarray  # the engine's `struct Params`, as a Packer fills it
    # Read-only tables, in the host's memory or the backend's; at most four, with `load_arrays`.
    arrays: tuple[Array, ...]
    # A particle's path is cut into segments. Each costs its steps x the cells that one may cross.
    costs: np.ndarray
    numpy_reference: Callable[
        ..., None
    ]  # does the kernel's work: (first, count, counters, *fields)
    counters: int = 0  # the number of 64-bit words in the tally
    # The counters before this one are sums over all particles. The rest are a histogram's bins,
    # which a block of a GPU keeps in its shared memory if they fit.
    first_bin: int = 0
    # NumPy or CuPy arrays whose last axis is the particle. The kernel may write to the first.
    fields: tuple[Array, ...] = ()
    first_in_fields: int = 0  # the number of the fields' first particle
    check: Callable[[np.ndarray], None] | None = None  # raises if a range's counters show a fault
    # Given the backend, this returns further arrays, which it may make on that backend.
    load_arrays: Callable[[Any], tuple[Array, ...]] = _no_arrays
    series: str = ""  # names jobs that take about the same time for each unit of their cost
    token: str = field(default_factory=lambda: uuid.uuid4().hex)  # names the job across processes

    def fields_of(self, first: int, count: int) -> list[Array]:
        """Return views of the fields for a range of particles. A field whose last axis has a single
        item serves all particles, and is returned whole."""
        own = slice(first - self.first_in_fields, first - self.first_in_fields + count)
        return [each if each.shape[-1] == 1 else each[..., own] for each in self.fields]
