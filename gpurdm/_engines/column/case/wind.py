"""The wind, and the stream function in which a steady plume is a column problem."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from gpurdm._profiles.curve import Curve, Table

# Profiles with no top are tabulated to this height.
SKY = 1e9


@dataclass(frozen=True, eq=False)
class Wind:
    """A wind that is linear between its nodes and constant beyond them. The horizontal
    diffusivities are Ky = lateral + lateral_ratio K, and Kx = longitudinal_ratio Ky."""

    z: np.ndarray
    speed: np.ndarray
    lateral: float = 0.0
    lateral_ratio: float = 0.0
    longitudinal_ratio: float = 0.0

    def __call__(self, z: ArrayLike) -> np.ndarray:
        return np.interp(np.asarray(z, float), self.z, self.speed)

    def nodes(self, bottom: float, top: float) -> np.ndarray:
        """Return two heights with the wind's nodes between them."""
        return np.concatenate([[bottom], self.z[(self.z > bottom) & (self.z < top)], [top]])

    @property
    def uniform(self) -> bool:
        return bool(np.ptp(self.speed) == 0)


class StreamFunction:
    """The stream function psi(z), which is the integral of u dz from the floor.

    u dC/dx = d/dz (K dC/dz) becomes dC/dx = d/dpsi (u K dC/dpsi), and C is the density in psi.
    """

    def __init__(
        self, wind: Wind, curve: Curve, bottom: float, top: float, calmest: float = np.inf
    ) -> None:
        """Nodes follow u down to 2% of its value at the next node, or to `calmest`."""
        top = min(top, bottom + SKY)
        z = wind.nodes(bottom, top)
        # u K is curved in psi wherever u changes, most of all where u rises from 0.
        sheared = np.flatnonzero(np.diff(wind(z)))
        parts = [z, curve.between(bottom, top).thinned.z]
        low, high = z[sheared], z[sheared + 1]
        ends = np.array([wind(low), wind(high)])
        first, last = np.maximum(ends, np.minimum(0.02 * ends.max(axis=0), calmest))
        counts = 2 + (np.abs(np.log(last / first)) / 0.03).astype(int)
        at = np.repeat(np.arange(len(counts)), counts)
        fraction = (np.arange(len(at)) - (np.cumsum(counts) - counts)[at]) / (counts[at] - 1)
        levels = first[at] * (last / first)[at] ** fraction
        low, high, (start, end) = low[at], high[at], ends[:, at]
        inner, margin = low + (high - low) * (levels - start) / (end - start), 1e-9 * (high - low)
        parts.append(inner[(inner > low + margin) & (inner < high - margin)])
        self.wind, self.z = wind, np.unique(np.concatenate(parts))
        self.speed = wind(self.z)
        flow = np.diff(self.z) * (self.speed[1:] + self.speed[:-1]) / 2
        self.psi = np.concatenate([[0], np.cumsum(flow)])
        self.curve = curve

    def __call__(self, z: ArrayLike) -> np.ndarray:
        z = np.clip(np.asarray(z, float), self.z[0], self.z[-1])
        node = np.searchsorted(self.z, z, "right") - 1
        return self.psi[node] + (z - self.z[node]) * (self.speed[node] + self.wind(z)) / 2

    def height(self, psi: ArrayLike) -> np.ndarray:
        """Return z for each psi, interpolated linearly between the nodes."""
        return np.interp(np.asarray(psi, float), self.psi, self.z)

    @property
    def moving_speed(self) -> np.ndarray:
        """The wind at the nodes, where a calm floor takes the mean over the thin first cell."""
        speed = self.speed.copy()
        if speed[0] == 0:
            speed[0] = speed[1] / 2
        return speed

    def diffusivity(self, tolerance: float) -> Table:
        """Return u K against psi, as a table that may be thinned to the tolerance."""
        sides = np.stack([self.curve(self.z, "below"), self.curve(self.z)], axis=1)
        sides[0, 0], sides[-1, 1] = sides[0, 1], sides[-1, 0]
        used = np.stack([sides[:, 0] != sides[:, 1], np.ones(len(sides), bool)], axis=1).ravel()
        values = (sides * self.moving_speed[:, None]).ravel()[used]
        return Table(np.repeat(self.psi, 2)[used], values[None], None, tolerance)

    def speed_levels(self, low: float, high: float, calm: float) -> np.ndarray:
        """Return heights between which u changes by 2%. Speeds under `calm` count as one level."""
        change = np.abs(np.diff(np.log(np.maximum(self.speed, calm)), prepend=np.nan))
        total = np.cumsum(np.nan_to_num(change))
        levels = np.interp(np.arange(0.02, total[-1], 0.02), total, self.z)
        return levels[(levels > low) & (levels < high)]
