"""What the core and an engine know of each other. docs/architecture.md tells how they are used."""

import uuid
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.axes import Axes

    from ._backends.base import Backend
    from ._case.load import RawCase
    from ._case.sections import Section
    from ._execution.checkpoint import Checkpoint
    from ._execution.pools import Pool
    from ._execution.tally import Tally

Panel = Callable[["Axes"], None]


@dataclass(frozen=True)
class Kernel:
    header: str  # under kernels/
    precision: str
    features: tuple[tuple[str, object], ...] = ()
    queue: bool = False  # these two keep lanes busy, as kernels/core/groups.h describes
    backlog: bool = False
    queue_scalars: int = 16  # the room in a GPU's queue for each particle's item and result

    @cached_property
    def defines(self) -> tuple[str, ...]:
        values = ("ENGINE", self.header), ("DOUBLE", self.precision == "float64"), *self.features
        values += ("QUEUE", self.queue), ("BACKLOG", self.backlog)
        values += (("QUEUE_SCALARS", self.queue_scalars),)
        return tuple(
            f"-DGPURDM_{name}={int(value) if isinstance(value, bool) else value}"
            for name, value in values
        )


def _no_arrays(_: "Backend") -> tuple[np.ndarray, ...]:
    return ()


@dataclass(frozen=True, eq=False)
class Job:
    """All that a backend needs to take any range of particles."""

    kernel: Kernel
    seed: int
    params: np.ndarray  # the engine's own struct
    arrays: tuple[np.ndarray, ...]  # read-only
    costs: np.ndarray  # of each segment of a particle's way: steps x cells that one may cross
    twin: Callable[..., None]  # in NumPy: (first, count, counters, *fields)
    counters: int = 0
    first_busy: int = 0  # the counters from this one on are hit often, and may be shared in a block
    fields: tuple[Any, ...] = ()  # the last axis is the particle; the kernel writes to the first
    first_in_fields: int = 0  # the number of the particle that they start with
    check: Callable[[np.ndarray], None] | None = None  # refuses a range by its counters
    # More arrays, which the backend that uses them makes for itself.
    load_arrays: Callable[["Backend"], tuple[np.ndarray, ...]] = _no_arrays
    token: str = field(default_factory=lambda: uuid.uuid4().hex)  # names it across processes

    def fields_of(self, first: int, count: int) -> list[Any]:
        """One whose last axis has a single item serves all particles."""
        own = slice(first - self.first_in_fields, first - self.first_in_fields + count)
        return [each if each.shape[-1] == 1 else each[..., own] for each in self.fields]


@dataclass(frozen=True, eq=False)
class Sample:
    """A small job, to compare backends on. From its tally, `observe` gives numbers, and the gaps
    that other random words would leave in them."""

    job: Job
    particles: int
    observe: Callable[["Tally"], tuple[np.ndarray, np.ndarray]]
    steps: int = 0  # of each particle, if the sample serves to measure speed
    exact: np.ndarray | None = None  # the numbers, if they are known without the twin


@dataclass(frozen=True)
class Keys:
    """Of an engine's cases."""

    model: type["Section"]
    units: Mapping[str, str]  # by a key's last name
    symbols: Mapping[str, str]  # short names, for the heading of a table
    opaque: tuple[str, ...]  # whose values are objects or large arrays, and stay as they are


class Simulation(Protocol):
    """One case. Making it refuses whatever is wrong with the case itself. If earlier releases
    recorded the case otherwise, it lists those forms in `earlier_records`."""

    record: dict[str, Any]  # the case as JSON values, with its defaults and its seed
    axes: Mapping[str, Any]  # cases with equal ones can share a result

    def prepare(self, checkpoint: "Checkpoint | None") -> tuple[Kernel, int, int]:
        """Refuses all else that it can. Returns its kernel, its cells and the bytes they need."""

    def result(self, pool: "Pool", make_bar: Callable[..., Any]) -> "xr.Dataset": ...


class Engine(Protocol):
    """A package under _engines. One that runs no cases has only the first two."""

    def kernels(self) -> Iterator[Kernel]:
        """All that it can ask for."""

    def samples(self, precision: str) -> Mapping[str, Callable[[], Sample]]: ...

    KEYS: Keys
    BY_CASE: Mapping[str, str]  # attributes that many cases keep as variables, and their long names

    def simulate(self, case: "RawCase") -> Simulation: ...

    def panels(self, result: "xr.Dataset") -> Iterator[Panel]: ...

    def tabulate(self, result: "xr.Dataset") -> "xr.Dataset":
        """The part of a result that goes into a CSV file."""

    def summarise(self, result: "xr.Dataset", seconds: float, doubts: int) -> str: ...
