"""K in every column of a model, on nodes that need not be the layers' interfaces."""

import bisect
from dataclasses import dataclass

import numpy as np

from gpurdm._mixing.diffusivity import Diffusivity

_AIR_SPACING = 750.0  # m; nodes so close follow the thinning of the air to 0.3%
_FAR = 1e20  # m, beyond any wall


@dataclass(frozen=True, eq=False)
class Profiles:
    """K at one time, linear between nodes. The arrays are (node, row, column), and z rises.

    A column's cells run from its node `first`, which is on the floor, to the one after `last`.
    The heights are `z` times any `stretch`. An array with one row and column serves all columns. If
    `z` is such an array, `ends` holds the heights of each column's floor and top, and then K there.
    """

    z: np.ndarray
    k: np.ndarray
    first: np.ndarray | int = 0
    last: np.ndarray | None = None  # by default the highest cell
    stretch: np.ndarray | None = None
    ends: np.ndarray | None = None

    def of_columns(self, column: np.ndarray | list[int]) -> tuple[np.ndarray, np.ndarray]:
        """Return the heights of the nodes and K in some wet columns, as (node, column)."""

        def picked(values: np.ndarray) -> np.ndarray:
            flat = values.reshape(len(values), -1)
            return flat[:, np.minimum(column, flat.shape[1] - 1)].astype(float)

        z, k = picked(self.z), picked(self.k)
        if self.ends is None:
            return z * (1 if self.stretch is None else picked(self.stretch[None])), k
        floor, top, floor_k, top_k = picked(self.ends)
        return z.clip(floor, top), np.where(z <= floor, floor_k, np.where(z >= top, top_k, k))


@dataclass(frozen=True)
class ProfileShape:
    """The nodes and the times at which K is tabulated between two records."""

    nodes: int
    aligned: bool  # whether the nodes are the layers' interfaces
    # The fractions of the time that bound its periods. In each, the nodes and their K are linear.
    period_edges: tuple[float, ...] = (0.0, 1.0)

    def period_of(self, time_weight: float) -> int:
        """Return the period that holds a fraction of the time, or else the nearest."""
        return bisect.bisect(self.period_edges[1:-1], time_weight)


def with_walls(centres: np.ndarray, interfaces: np.ndarray) -> np.ndarray:
    """Return the nodes of a K that is given within the layers: their centres, and the two walls."""
    return np.concatenate([interfaces[:1], centres, interfaces[-1:]])


class SharedProfile:
    """A case's own bounded profile, which keeps its nodes in every column."""

    def __init__(self, given: Diffusivity, interfaces: np.ndarray, air: bool) -> None:
        assert given.bottom is not None and given.top is not None
        self._table = table = given._curve.between(given.bottom, given.top).thinned
        # The tide may take the bed deeper than it is in the record that is at hand.
        low, high = (0, interfaces.max()) if air else (1.5 * interfaces.min() - 20, 0)
        extra = np.setdiff1d(np.arange(_AIR_SPACING, high, _AIR_SPACING), table.z)
        z, k = np.append(table.z, extra), np.append(table.k[0], table(extra))
        order = np.flatnonzero((z > low) & (z < high))
        order = order[z[order].argsort(kind="stable")]
        self._z = np.array([-_FAR, *z[order], _FAR], np.float32)[:, None, None]
        self._k = np.array([0, *k[order], 0], np.float32)[:, None, None]

    def between(self, floor: np.ndarray, top: np.ndarray) -> Profiles:
        """Return the profile within each column."""
        inner = self._z[1:-1, 0, 0]
        first = inner.searchsorted(floor, "right")
        ends = np.array([floor, top, self._table(floor), self._table(top, "below")], np.float32)
        return Profiles(
            self._z, self._k, first, np.maximum(inner.searchsorted(top), first), ends=ends
        )
