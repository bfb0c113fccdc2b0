"""Currents that conserve mass, as functions of place that any mesh can sample."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.interpolate import make_interp_spline

Surface = Callable[[np.ndarray, np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Profile:
    """A speed that is linear between nodes in s, the share of the column's fluid beneath."""

    s: np.ndarray
    speeds: np.ndarray  # for each record and node

    def speed(self, record: int, s: np.ndarray) -> np.ndarray:
        return np.interp(s, self.s, self.speeds[record])

    def beneath(self, record: int, s: np.ndarray) -> np.ndarray:
        """Returns the integral of the speed from the floor to s."""
        return make_interp_spline(self.s, self.speeds[record], k=1).antiderivative()(s)

    def with_mean(self, mean: float) -> "Profile":
        """Scales the speeds to a mean of 1, or shifts them to a mean of 0."""
        now = np.trapezoid(self.speeds, self.s)[:, None]
        return Profile(self.s, self.speeds / now if mean else self.speeds - now)


@dataclass(frozen=True)
class Currents:
    """A stream function, a river and a tide share one profile. An overturning cell has another.

    The river and the tide flow along x, in a bay whose head is at x = 0.
    """

    stream: Surface  # of the column's transport
    strength: np.ndarray  # of the stream function, at each record
    profile: Profile  # with a mean of 1
    river: np.ndarray  # for each metre of width
    rise: np.ndarray  # of the surface, in m/s
    river_reach: float = 0.0  # the length over which it enters the surface; 0 is through the head
    overturning: Callable[[np.ndarray], np.ndarray] = np.zeros_like
    overturning_profile: Profile | None = None  # with a mean of 0

    def along_bay(self, record: int, x: np.ndarray) -> np.ndarray:
        entered = np.minimum(x / self.river_reach, 1) if self.river_reach else 1
        return self.river[record] * entered - self.rise[record] * x

    def fluxes(
        self, record: int, x: np.ndarray, y: np.ndarray, s: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Returns the fluxes through the faces of cells whose interfaces are at the shares s."""
        psi = self.strength[record] * self.stream(*np.meshgrid(x, y))
        width = np.diff(y)[:, None]
        east = np.diff(psi, axis=0) + width * self.along_bay(record, x)
        eastward = east[..., None] * self.profile.beneath(record, on_faces(s, 1))
        northward = -np.diff(psi, axis=1)[..., None] * self.profile.beneath(record, on_faces(s, 0))
        if self.overturning_profile:
            cell = self.overturning_profile.beneath(record, on_faces(s, 1))
            eastward += (width * self.overturning(x))[..., None] * cell
        return np.diff(eastward), np.diff(northward)

    def at_points(
        self, record: int, x: np.ndarray, y: np.ndarray, s: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Returns the velocities times the column's fluid, over (y, x, s)."""
        (x, y), strength = np.meshgrid(x, y), self.strength[record]
        east = strength * (self.stream(x, y + 0.5) - self.stream(x, y - 0.5))
        north = strength * (self.stream(x - 0.5, y) - self.stream(x + 0.5, y))
        speed = self.profile.speed(record, s)
        eastward = (east + self.along_bay(record, x))[..., None] * speed
        if self.overturning_profile:
            eastward += self.overturning(x)[..., None] * self.overturning_profile.speed(record, s)
        return eastward, north[..., None] * speed


@dataclass(frozen=True)
class LinearCurrents:
    """Level currents (u, v) = strength (drift + gradient (x, y, z)), with z over sea level.

    Between the two heights of `fading` they fall smoothly to nothing, so that they clear the bed.
    """

    drift: np.ndarray
    gradient: np.ndarray
    strength: np.ndarray  # at each record
    fading: tuple[float, float] | None = None

    def velocity(
        self, record: int, axis: int, x: np.ndarray, y: np.ndarray, z: np.ndarray
    ) -> np.ndarray:
        along_x, along_y, along_z = self.gradient[axis]
        speed = self.strength[record] * (self.drift[axis] + along_x * x + along_y * y + along_z * z)
        if self.fading:
            return speed * np.sin(np.interp(z, self.fading, (0, np.pi / 2))) ** 2
        return speed


def on_faces(values: np.ndarray, axis: int) -> np.ndarray:
    """Returns the mean of the two cells beside each face. An end face takes its one cell's."""
    values = np.moveaxis(values, axis, 0)
    means = np.concatenate([values[:1], (values[1:] + values[:-1]) / 2, values[-1:]])
    return np.moveaxis(means, 0, axis)
