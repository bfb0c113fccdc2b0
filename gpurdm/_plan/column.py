"""The column that a kernel walks in: a formula where one serves, else cells."""

import math
from dataclasses import dataclass, replace

import numpy as np

from .._profiles.curve import Curve, Polynomial, Table
from .._profiles.walls import window
from .._schemes import Scheme


@dataclass(frozen=True, eq=False)
class Column:
    """A formula's coefficients are in the height over `floor`. A table has nodes for its cells,
    and K at each cell's lower and upper end for each frame of time."""

    kind: str
    floor: float
    depth: float
    k0: float = 0.0
    slope: float = 0.0
    curvature: float = 0.0
    nodes: np.ndarray | None = None
    k_low: np.ndarray | None = None
    k_high: np.ndarray | None = None

    @property
    def cells(self) -> int:
        return 1 if self.nodes is None else len(self.nodes) - 1

    def from_floor(self) -> "Column":
        """The same column with its floor at 0."""
        return replace(
            self, floor=0.0, nodes=None if self.nodes is None else self.nodes - self.floor
        )

    def limits(self, dtype: type | str) -> tuple[np.ndarray, np.ndarray]:
        """The lowest and highest value of a float type that belongs to each cell.

        A node belongs to the cell above, unless K is larger below it. A particle on the edge of
        a still layer is thus in the moving one.
        """
        assert self.nodes is not None and self.k_low is not None and self.k_high is not None
        low, high = self.k_low.max(axis=0), self.k_high.max(axis=0)
        lower_owns = (high[:-1] > low[1:]) | ((low[1:] + high[1:] == 0) & (low[:-1] > 0))
        rounded = self.nodes.astype(dtype)
        lowest = rounded[:-1].copy()
        beneath = np.concatenate([[False], lower_owns]) & (lowest == self.nodes[:-1])
        beneath |= lowest < self.nodes[:-1]
        lowest[beneath] = np.nextafter(lowest[beneath], np.inf)
        lowest = np.minimum(np.maximum.accumulate(lowest), rounded[-1])
        highest = np.append(np.nextafter(lowest[1:], -np.inf), rounded[-1])
        return lowest, np.maximum(highest, lowest[0])


def make_column(
    curve: Curve,
    walls: tuple[float, float],
    cloud: tuple[float, float],
    scheme: Scheme,
    frame_times: np.ndarray | None = None,
    as_table: bool = False,
) -> Column:
    """`cloud` is the range of heights that particles can reach."""
    bottom, top = window(walls, *cloud)
    geodesic = scheme.name == "geodesic"
    if isinstance(curve, Polynomial) and not as_table:
        k0, slope = float(curve(bottom)), curve.slope + 2 * curve.curvature * bottom
        if curve.curvature:
            # The closed-form geodesic flight knows no walls but the zeros of K.
            if not geodesic or (k0 == 0 and curve(top) == 0):
                return Column("parabolic", bottom, top - bottom, k0, slope, curve.curvature)
        elif cloud[1] < walls[1] and slope >= 0 and not (geodesic and k0 > 0):
            return Column("open", bottom, math.inf, k0, slope)
        elif not geodesic:
            return Column("parabolic", bottom, top - bottom, k0, slope)
    table: Table = curve.thinned.between(bottom, top)
    table = table.thinned if isinstance(curve, Polynomial) else table
    k = table.k if frame_times is None else table.frames(frame_times)
    cells = np.flatnonzero(np.diff(table.z))
    nodes = np.append(table.z[cells], top)
    return Column(
        "table", bottom, top - bottom, nodes=nodes, k_low=k[:, cells], k_high=k[:, cells + 1]
    )
