"""A case with every default filled in and every rule checked."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from .._profiles.curve import Curve
from .._profiles.walls import reach
from .._profiles.wind import StreamFunction, Wind
from .._schemes import Scheme
from .sources import Sources


@dataclass(frozen=True)
class Material:
    settling: float = 0.0
    deposition: float = 0.0
    decay_rate: float = 0.0

    @property
    def moves(self) -> bool:
        """Whether it does anything but mix and decay."""
        return self.settling != 0 or self.deposition > 0


@dataclass(frozen=True, eq=False)
class Output:
    """`times` for snapshots; else `arcs` or the edges `x`. An axis that is None is integrated."""

    times: np.ndarray | None
    average: float | None  # each concentration is the mean over this long before its time
    arcs: np.ndarray | None
    x: np.ndarray | None
    y: np.ndarray | None
    z: np.ndarray | None

    @property
    def steady(self) -> bool:
        return self.times is None

    @property
    def stops(self) -> tuple[np.ndarray, np.ndarray]:
        """The range of the clock that each output covers."""
        points = self.arcs if self.times is None else self.times
        if points is not None:
            return points, points
        assert self.x is not None
        return self.x[:-1], self.x[1:]


@dataclass(frozen=True, eq=False)
class Problem:
    scheme: Scheme
    precision: str
    seed: int
    seed_given: bool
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
    record: dict[str, Any]  # the case as JSON values, with tables in place of files

    @property
    def steady(self) -> bool:
        return self.output.steady

    @property
    def marches_in_x(self) -> bool:
        """Else a steady plume is stepped in time, as a given dt or another scheme implies."""
        return self.steady and self.scheme.name == "geodesic" and self.dt is None

    @property
    def paced(self) -> bool:
        return self.scheme.eddy_step or (self.steady and not self.marches_in_x)

    @cached_property
    def stream(self) -> StreamFunction:
        assert self.wind is not None
        return StreamFunction(self.wind, self.curve, *self.walls)

    @cached_property
    def stream_curve(self) -> Curve:
        return self.stream.diffusivity(min(self.tolerance / 2, 0.01)).thinned

    def reach(self, ages: np.ndarray, exponent: float) -> tuple[np.ndarray, np.ndarray]:
        """The range of z that the cloud covers, this long (or this far) after its release."""
        start = float(self.sources.z.min()), float(self.sources.z.max())
        settling = self.material.settling
        if not self.steady:
            return reach(self.curve.thinned, self.walls, start, ages, settling, exponent)
        stream = self.stream
        walls, psi = (0.0, float(stream.psi[-1])), stream(start)
        low, high = reach(self.stream_curve, walls, (psi[0], psi[1]), ages, settling, exponent)
        return np.minimum(stream.height(low), start[0]), np.maximum(stream.height(high), start[1])
