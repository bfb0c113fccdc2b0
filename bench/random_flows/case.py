"""What a case holds, in metres and seconds."""

from dataclasses import dataclass

import numpy as np

from .currents import Currents, LinearCurrents
from .diffusivity import Diffusivity
from .grid import Grid

Range = tuple[float, float]  # a point has equal ends
Numbers = dict[str, np.ndarray]


@dataclass(frozen=True)
class Source:
    """A puff of `mass` at the first of `times`, or each of `rates` from one time to the next."""

    x: Range
    y: Range
    z: Range | None  # None is the whole column
    downward: bool = False  # z is a depth, and not a height
    times: tuple[float, ...] = (0.0,)
    mass: float = 0.0
    rates: tuple[float, ...] = ()
    given_as: str = "ranges"  # or "region", or "everywhere"

    def released(self, time: float) -> float:
        if self.rates:
            spells = zip(self.rates, self.times, self.times[1:], strict=False)
            return sum(rate * max(min(time, end) - start, 0) for rate, start, end in spells)
        return self.mass * (time >= self.times[0])


@dataclass(frozen=True)
class Material:
    settling: float = 0.0
    deposition: float = 0.0
    half_life: float = np.inf

    @property
    def decay(self) -> float:
        return float(np.log(2) / self.half_life)


@dataclass(frozen=True)
class Output:
    """With no axis, the output is on the model's own cells."""

    times: tuple[float, ...]
    average: float = 0.0
    x: np.ndarray | None = None
    y: np.ndarray | None = None
    z: np.ndarray | None = None
    downward: bool = False
    regions: tuple[np.ndarray, ...] = ()  # the corners of polygons
    paths: bool = False  # one for each source, in place of the concentration
    exposure: bool = False
    by_source: bool = False

    @property
    def own_cells(self) -> bool:
        return self.x is None and self.y is None and self.z is None


@dataclass(frozen=True)
class Case:
    kind: str
    features: tuple[str, ...]
    grid: Grid
    currents: Currents | LinearCurrents
    diffusivity: Diffusivity
    sources: tuple[Source, ...]
    output: Output
    material: Material = Material()
    horizontal_diffusivity: float = 0.0
    backward: bool = False

    def clock(self, time: float | np.ndarray) -> float | np.ndarray:
        """Returns the time of the records at a time of the run."""
        return self.grid.seconds[-1] - time if self.backward else time

    def plan_edges(self) -> tuple[np.ndarray, np.ndarray]:
        """Returns the output's edges in y and in x. An axis that is left out has one bin."""
        plan, output = self.grid.plan, self.output
        if output.own_cells:
            return plan.y, plan.x
        return (
            plan.y[[0, -1]] if output.y is None else output.y,
            plan.x[[0, -1]] if output.x is None else output.x,
        )
