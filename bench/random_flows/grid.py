"""The cells of a made-up model: ROMS's layers, a CF file's fixed depths and WRF's mass levels.

Arrays run over (record, row, column, interface), with interface 0 at the floor. An axis along which
nothing varies may have a length of 1. A level counts layers from the floor, so level 2.5 is the
middle of the third layer in every column.
"""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

GRAVITY = 9.81
SCALE_HEIGHT = 8000.0
SEA_LEVEL_PRESSURE = 1e5


@dataclass(frozen=True)
class Plan:
    """The cells that can hold material, with the south-west corner of the first at x = y = 0."""

    rows: int
    columns: int
    dx: float
    dy: float
    coasts: str = ""  # the initials of the sides that are land; the others are open
    island: tuple[slice, slice] | None = None

    @property
    def x(self) -> np.ndarray:
        return self.dx * np.arange(self.columns + 1)

    @property
    def y(self) -> np.ndarray:
        return self.dy * np.arange(self.rows + 1)

    @property
    def wet(self) -> np.ndarray:
        wet = np.ones((self.rows, self.columns), bool)
        if self.island:
            wet[self.island] = False
        return wet


@dataclass(frozen=True)
class Grid:
    layout: str
    plan: Plan
    seconds: np.ndarray  # of the records
    floor: np.ndarray  # over sea level
    z: np.ndarray  # over the floor
    q: np.ndarray  # the fluid beneath: metres of water, or kilograms of air on a square metre
    header: dict[str, Any] = field(default_factory=dict)  # what the file says of its layers

    @property
    def air(self) -> bool:
        return self.layout == "WRF"

    @property
    def layers(self) -> int:
        return self.z.shape[-1] - 1

    @property
    def tidal(self) -> bool:
        return bool(np.ptp(self.z, axis=0).any())

    def level_of(self, height: np.ndarray) -> np.ndarray:
        """Returns the levels of heights over the floor in the first column and record."""
        return np.interp(height, self.z[0, 0, 0], np.arange(self.layers + 1))


def middles(edges: np.ndarray) -> np.ndarray:
    return (edges[..., 1:] + edges[..., :-1]) / 2


def at_time(values: np.ndarray, seconds: np.ndarray, time: float) -> np.ndarray:
    """Interpolates linearly between the records, which lie along the first axis."""
    n = min(max(int(np.searchsorted(seconds, time)) - 1, 0), len(seconds) - 2)
    share = (time - seconds[n]) / (seconds[n + 1] - seconds[n])
    return values[n] + share * (values[n + 1] - values[n])


def at_levels(values: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """Interpolates linearly between the interfaces, which lie along the last axis."""
    lower = np.minimum(levels.astype(int), values.shape[-1] - 2)
    return values[..., lower] + (levels - lower) * (values[..., lower + 1] - values[..., lower])


def roms_grid(
    plan: Plan,
    seconds: np.ndarray,
    h: np.ndarray,
    zeta: np.ndarray,
    stretching: np.ndarray,
    hc: float = 0.0,
    transform: int = 2,
) -> Grid:
    """Builds terrain-following layers under a surface that rises evenly."""
    s, depth = np.linspace(-1, 0, len(stretching)), h[..., None]
    if transform == 1:
        share = (hc * s + (depth - hc) * stretching) / depth
    else:
        share = (hc * s + depth * stretching) / (hc + depth)
    z = (1 + share) * (depth + zeta[:, None, None, None])
    header = {"Cs_w": stretching, "hc": hc, "Vtransform": transform}
    return Grid("ROMS", plan, seconds, -h, z, z, header)


def cf_grid(plan: Plan, seconds: np.ndarray, depths: np.ndarray, zeta: np.ndarray) -> Grid:
    """Builds a layer around each depth but the last, which lies under a flat bed."""
    interfaces = np.append(0, middles(depths))
    h = interfaces[-1]
    z = (1 - interfaces[::-1] / h) * (h + zeta[:, None, None, None])
    header = {"depth": depths, "shares": 1 - depths[:-1] / h}
    return Grid("CF", plan, seconds, np.full((1, 1), -h), z, z, header)


def wrf_grid(plan: Plan, seconds: np.ndarray, terrain: np.ndarray, heights: np.ndarray) -> Grid:
    """Builds mass levels in isothermal air. Over the sea, the interfaces are at `heights`."""
    pressure = SEA_LEVEL_PRESSURE * np.exp(-heights / SCALE_HEIGHT)
    eta = (pressure - pressure[-1]) / (pressure[0] - pressure[-1])
    ground = SEA_LEVEL_PRESSURE * np.exp(-terrain[..., None] / SCALE_HEIGHT)
    weight = (1 - eta) * (ground - pressure[-1]) * np.ones((len(seconds), 1, 1, 1))
    z = -SCALE_HEIGHT * np.log1p(-weight / ground)
    return Grid("WRF", plan, seconds, terrain, z, weight / GRAVITY, {"ZNW": eta})
