"""K in every column of a model, on nodes that need not be the layers' interfaces."""

import bisect
from dataclasses import dataclass

import numpy as np

from gpurdm._mixing.diffusivity import Diffusivity

_AIR_SPACING = 750.0  # m; nodes so close follow the thinning of the air to 0.3%


@dataclass(frozen=True, eq=False)
class Profiles:
    """K at one time, linear between nodes. The arrays are (node, row, column), and z rises.

    A column's cells run from its node `first`, which is on the floor, to the one after `last`.
    """

    z: np.ndarray
    k: np.ndarray
    first: np.ndarray | int = 0
    last: np.ndarray | None = None  # by default the highest cell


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


def at_centres(k: np.ndarray, centres: np.ndarray, interfaces: np.ndarray) -> Profiles:
    """Return the profiles of a K that is given within the layers, and is constant beyond them."""
    z = np.concatenate([interfaces[:1], centres, interfaces[-1:]])
    return Profiles(z, np.concatenate([k[:1], k, k[-1:]]))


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
        self._z, self._k = (each[order, None, None].astype(np.float32) for each in (z, k))
        self.nodes = len(order) + 2

    def between(self, floor: np.ndarray, top: np.ndarray) -> Profiles:
        """Return the profile cut to each column."""
        under, over = self._z <= floor, self._z >= top
        ends = self._table(floor).astype(np.float32), self._table(top, "below").astype(np.float32)
        k = np.where(under, ends[0], np.where(over, ends[1], self._k))
        return Profiles(
            np.concatenate([floor[None], self._z.clip(floor, top), top[None]]),
            np.concatenate([ends[0][None], k, ends[1][None]]),
            under.sum(axis=0),
            self.nodes - 2 - (over & ~under).sum(axis=0),
        )
