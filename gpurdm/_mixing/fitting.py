"""The K with which geodesic steps of a given length best follow the true one.

A straight flight misses the paths that wander over a neck or a jump in K and stay there, so such
places resist too much. In s, the integral of dz / sqrt(K), the cure is to filter sqrt(K) with the
weights 1/4, 1/2, 1/4 at a spacing of about 0.8 sqrt(dt). That leaves a linear K alone, removes most
of the first-order error of a smooth one, and most of the half-order error at a jump. Any K keeps a
mixed tracer mixed, so that property is untouched. docs/methods.md has the figures.
"""

import math

import numpy as np

from .cells import Cells

SPACING = 0.76  # times sqrt(dt)
_LEAST_CHANGE = 0.002  # of K, that is worth a node
_INSIDE = 1e-6  # of a cell: how far in from its ends it is sampled, to stay clear of a jump


class Radius:
    """sqrt(K) against s, for one row. It is linear in each cell. A stretch is a run of cells
    between walls or zeros of K; past its ends, the departure from a straight line is mirrored
    with its sign changed."""

    def __init__(self, cells: Cells, row: int) -> None:
        self.nodes = cells.nodes
        self.low, self.high = np.sqrt(cells.low[row]), np.sqrt(cells.high[row])
        both = self.low + self.high
        self.lengths = np.divide(2 * cells.widths, both, np.ones(len(both)), where=both > 0)
        self.s = np.append(0, np.cumsum(self.lengths))
        blocked = (self.high[:-1] == 0) | (self.low[1:] == 0)
        opens, closes = np.append(True, blocked), np.append(blocked, True)
        stretch = np.cumsum(opens) - 1
        self.first, self.last = np.flatnonzero(opens)[stretch], np.flatnonzero(closes)[stretch]

    def ends(self, cell: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Of each cell's stretch, in s."""
        return self.s[self.first[cell]], self.s[self.last[cell] + 1]

    def _folded(self, s: np.ndarray, cell: np.ndarray) -> tuple[np.ndarray, ...]:
        """The image of s in the stretch of `cell`: its s, its cell, and sqrt(K) there."""
        start, end = self.ends(cell)
        period = np.maximum(2 * (end - start), 1e-300)
        offset = s - start - period * np.round((s - start) / period)
        image = start + np.abs(offset)
        at = np.clip(np.searchsorted(self.s, image, "right") - 1, self.first[cell], self.last[cell])
        share = np.clip((image - self.s[at]) / self.lengths[at], 0, 1)
        return offset, at, self.low[at] + share * (self.high[at] - self.low[at])

    def _departure(self, s: np.ndarray, cell: np.ndarray) -> np.ndarray:
        offset, _, radius = self._folded(s, cell)
        start, end = self.ends(cell)
        bottom, top = self.low[self.first[cell]], self.high[self.last[cell]]
        line = bottom + (top - bottom) * np.abs(offset) / np.maximum(end - start, 1e-300)
        return np.where(offset < 0, -1, 1) * (radius - line)

    def filter_ratio(self, s: np.ndarray, cell: np.ndarray, spacing: float) -> np.ndarray:
        """The filtered sqrt(K) over the true one."""
        behind, here, ahead = (self._departure(s + step, cell) for step in (-spacing, 0, spacing))
        radius = self._folded(s, cell)[2]
        change = np.divide(behind + ahead - 2 * here, 4 * radius, 0 * radius, where=radius > 0)
        return np.maximum(1 + change, 0.5)

    def place(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """s and the cell."""
        cell = np.clip(np.searchsorted(self.nodes, z, "right") - 1, 0, len(self.low) - 1)
        low, rise = self.low[cell], z - self.nodes[cell]
        share = rise / (self.nodes[cell + 1] - self.nodes[cell])
        both = low + np.sqrt(low**2 * (1 - share) + self.high[cell] ** 2 * share)
        return self.s[cell] + np.divide(2 * rise, both, 0 * rise, where=both > 0), cell

    def corners(self, spacing: float) -> np.ndarray:
        """The heights that lie one spacing from a node."""
        cell = np.tile(np.arange(len(self.low)), 2)
        offset, at, radius = self._folded(
            self.s[cell] + np.repeat([-spacing, spacing], len(self.low)), cell
        )
        along = self.ends(cell)[0] + np.abs(offset) - self.s[at]
        return np.minimum(self.nodes[at] + along * (self.low[at] + radius) / 2, self.nodes[at + 1])


class StepFitter:
    def __init__(self, cells: Cells) -> None:
        self.cells = fine = cells
        self._radii = [Radius(cells, row) for row in range(len(cells.low))]
        for _ in range(7):
            steep = np.abs(fine.contrasts).max(axis=0) > 0.2
            fine = cells.on(np.union1d(fine.nodes, fine.halfway()[steep]))
        self._samples = fine.nodes

    def __call__(self, dt: float) -> Cells:
        """On the same nodes and some more; the cells themselves if they would barely change."""
        spacing, nodes = SPACING * math.sqrt(dt), self.cells.nodes
        z = np.union1d(self._samples, np.concatenate([r.corners(spacing) for r in self._radii]))
        z = z[(z >= nodes[0]) & (z <= nodes[-1])]
        z = np.union1d(nodes, z[np.diff(z, prepend=-np.inf) > 1e-8 * np.abs(z)])
        true = self.cells.on(z)
        low, high = (
            k * np.array([r.filter_ratio(*r.place(at), spacing) for r in self._radii]) ** 2
            for k, at in (
                (true.low, z[:-1] + _INSIDE * true.widths),
                (true.high, z[1:] - _INSIDE * true.widths),
            )
        )
        changes = np.abs(low - true.low), np.abs(high - true.high)
        if not ((changes[0] > _LEAST_CHANGE * low) | (changes[1] > _LEAST_CHANGE * high)).any():
            return self.cells
        slack = _LEAST_CHANGE * low + 0.1 * np.minimum(changes[0], low)
        return _thinned(Cells(z, low, high), np.isin(z, nodes), slack)


def _thinned(cells: Cells, kept: np.ndarray, slack: np.ndarray) -> Cells:
    """Adds to the kept nodes the worst one between each two, until all are within the slack."""
    z, low, high = cells.nodes, cells.low, cells.high
    kept[1:-1] |= (np.abs(low[:, 1:] - high[:, :-1]) > slack[:, 1:]).any(axis=0)
    while True:
        nodes = np.flatnonzero(kept)
        coarse = Cells(z[nodes], low[:, nodes[:-1]], high[:, nodes[1:] - 1])
        miss = (np.abs(coarse.on(z).low - low) / np.maximum(slack, 1e-300)).max(axis=0)
        miss[kept[:-1]] = 0
        worst = np.maximum.reduceat(miss, nodes[:-1])[np.cumsum(kept[:-1]) - 1]
        if worst.max() <= 1:
            return coarse
        kept[:-1] |= (miss == worst) & (miss > 1)
