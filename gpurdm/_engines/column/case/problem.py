"""A case with every default filled in and every rule checked."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from gpurdm._mixing.schemes import Scheme
from gpurdm._mixing.walls import TYPICAL, reach
from gpurdm._profiles.curve import Curve

from .sources import Sources
from .wind import StreamFunction, Wind


@dataclass(frozen=True)
class Material:
    """The settling and deposition velocities, in m/s, and the rate of decay, in 1/s."""

    settling: float = 0.0
    deposition: float = 0.0
    decay_rate: float = 0.0

    @property
    def moves(self) -> bool:
        """Whether it does anything but mix and decay."""
        return self.settling != 0 or self.deposition > 0


@dataclass(frozen=True, eq=False)
class Output:
    """The output that a case asks for. Snapshots have `times`, and a steady plume has `arcs` or the
    edges `x`. The result is integrated over an axis that is None."""

    times: np.ndarray | None
    average: float | None  # each concentration is the mean over this long before its time
    exposure: bool  # whether the concentration is also integrated from time 0 to each output
    sources: tuple[str, ...] | None  # their names, if each is to have maps of its own
    arcs: np.ndarray | None
    x: np.ndarray | None
    y: np.ndarray | None
    z: np.ndarray | None

    @property
    def steady(self) -> bool:
        return self.times is None

    @property
    def clock(self) -> str:
        """The run's clock, along which particles advance: time, or x in a steady plume."""
        return "x" if self.steady else "time"

    @property
    def budget(self) -> str:
        """The quantity whose budget the result gives."""
        return "flux" if self.steady else "mass"

    @property
    def binned(self) -> dict[str, np.ndarray]:
        """The edges of the axes on which a particle is placed at a stop."""
        axes = {"x": self.x, "y": self.y, "z": self.z}
        return {
            name: edges for name, edges in axes.items() if edges is not None and name != self.clock
        }

    @property
    def is_horizontal(self) -> bool:
        """Whether the output has cells that the reference solution, which is in z alone, cannot
        check."""
        return bool(self.binned.keys() - {"z"})

    @property
    def stops(self) -> tuple[np.ndarray, np.ndarray]:
        """The range of the clock that each output covers."""
        points = self.arcs if self.times is None else self.times
        if points is not None:
            return points, points
        assert self.x is not None
        return self.x[:-1], self.x[1:]

    @property
    def windows(self) -> dict[str, tuple[np.ndarray, np.ndarray]]:
        """The start and end of each output's window, for each variable that is scored along
        paths."""
        windows, times = {}, self.stops[1]
        if self.average:
            windows["concentration"] = times - self.average, times
        if self.exposure:
            windows["exposure"] = np.minimum(times, 0), times
        return windows


@dataclass(frozen=True, eq=False)
class ColumnProblem:
    """A column or plume case, with every default filled in and every rule checked."""

    scheme: Scheme
    precision: str
    seed: int
    particles: int  # the cap, if there is a target error
    target_error: float | None
    dt: float | None
    tolerance: float
    curve: Curve
    walls: tuple[float, float]
    wind: Wind | None
    sources: Sources
    material: Material
    output: Output
    description: str  # of the diffusivity
    case_json: dict[str, Any]  # the case as JSON values, with tables in place of files

    @property
    def steady(self) -> bool:
        return self.output.steady

    @property
    def moment_axes(self) -> str:
        """The axes whose moments are tallied. A steady plume has those of y alone, for the check of
        its steps."""
        if self.steady:
            return "" if self.output.y is None else "y"
        return "xyz" if self.wind else "z"

    @property
    def marches_in_x(self) -> bool:
        """Whether a steady plume takes steps in x. With a given dt or another scheme than the
        geodesic, it takes them in time."""
        return self.steady and self.scheme.follows_k and self.dt is None

    @property
    def local_steps(self) -> bool:
        """Whether a particle's height sets how far a step moves its clock, so that steps do not end
        on the outputs."""
        return self.scheme.eddy_step or (self.steady and not self.marches_in_x)

    @cached_property
    def stream(self) -> StreamFunction:
        assert self.wind is not None
        return StreamFunction(self.wind, self.curve, *self.walls)

    @cached_property
    def stream_curve(self) -> Curve:
        """The diffusivity u K of a steady plume, against the stream function."""
        return self.stream.diffusivity(min(self.tolerance / 2, 0.01)).thinned

    @property
    def ages(self) -> np.ndarray:
        """The age of the first release at each output, on the run's clock."""
        return np.maximum(self.output.stops[1] - self.sources.first, 0)

    def cloud(self, exponent: float, age: float | None = None) -> tuple[float, float]:
        """Return the cloud's `reach` at one age, by default that of the last output."""
        low, high = self.reach(self.ages[-1:] if age is None else np.array([age]), exponent)
        return float(low[0]), float(high[0])

    def typical_heights(self, ages: np.ndarray) -> np.ndarray:
        """Return 16 heights for each age, evenly spread over the bulk of the cloud."""
        low, high = self.reach(ages, TYPICAL)
        return low[:, None] + (high - low)[:, None] * (np.arange(16) + 0.5) / 16

    def reach(self, ages: np.ndarray, exponent: float) -> tuple[np.ndarray, np.ndarray]:
        """Return the lowest and highest z of the cloud at each age. A particle passes them with a
        probability of about exp(-exponent)."""
        start = float(self.sources.z.min()), float(self.sources.z.max())
        settling = self.material.settling
        if not self.steady:
            return reach(self.curve.thinned, self.walls, start, ages, settling, exponent)
        stream = self.stream
        walls, psi = (0.0, float(stream.psi[-1])), stream(start)
        low, high = reach(self.stream_curve, walls, (psi[0], psi[1]), ages, settling, exponent)
        return np.minimum(stream.height(low), start[0]), np.maximum(stream.height(high), start[1])
