"""Finds the K with which geodesic steps of a given length best follow the true one.

A straight flight misses the paths that wander over a minimum or a jump of K and stay there, so such
places resist too much. In s, the integral of dz / sqrt(K), the cure is to filter sqrt(K) with the
weights 1/4, 1/2, 1/4 at a spacing of about 0.8 sqrt(dt). That leaves a linear K alone, removes most
of the first-order error of a smooth one, and most of the half-order error at a jump. The step keeps
the well-mixed condition in any K, so the fit cannot spoil that. docs/methods.md has the figures.
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .cells import Cells

SPACING = 0.76  # times sqrt(dt)
MOST_FITTED_CELLS = 2000  # fitting more would take longer than it saves
_LEAST_CHANGE = 0.002  # of K, that is worth a node
_SHIFT, _MOST_CHANGE = 0.003, 0.15  # that merging cells may make: to s, over the spacing; and to K
_AT_ONCE = 0.003  # of dt
_INSIDE = 1e-6  # of a cell: how far in from its ends it is sampled, to stay clear of a jump


class Radius:
    """The function sqrt(K) of s, for one row of cells. It is linear in each cell.

    A stretch is a run of cells between walls or zeros of K, and `first` and `last` are the end
    cells of each cell's stretch. Past those ends, the departure from a straight line is mirrored
    with its sign changed.
    """

    def __init__(self, cells: Cells, row: int) -> None:
        self.nodes = cells.nodes
        self.low, self.high = np.sqrt(cells.low[row]), np.sqrt(cells.high[row])
        self.lengths = _lengths(cells.widths, cells.low[row], cells.high[row])
        self.s = np.append(0, np.cumsum(self.lengths))
        blocked = (self.high[:-1] == 0) | (self.low[1:] == 0)
        opens, closes = np.append(True, blocked), np.append(blocked, True)
        stretch = np.cumsum(opens) - 1
        self.first, self.last = np.flatnonzero(opens)[stretch], np.flatnonzero(closes)[stretch]

    def ends(self, cell: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return s at the two ends of each cell's stretch."""
        return self.s[self.first[cell]], self.s[self.last[cell] + 1]

    def _folded(self, s: np.ndarray, cell: np.ndarray) -> tuple[np.ndarray, ...]:
        """Mirror s into the stretch of `cell`. Return its signed offset from the stretch's start,
        the cell that it lies in, and sqrt(K) there."""
        start, end = self.ends(cell)
        period = np.maximum(2 * (end - start), 1e-300)
        offset = s - start - period * np.round((s - start) / period)
        image = start + np.abs(offset)
        at = np.clip(np.searchsorted(self.s, image, "right") - 1, self.first[cell], self.last[cell])
        fraction = np.clip((image - self.s[at]) / self.lengths[at], 0, 1)
        return offset, at, self.low[at] + fraction * (self.high[at] - self.low[at])

    def at(self, s: np.ndarray, cell: np.ndarray) -> np.ndarray:
        """Return sqrt(K), mirrored in the ends of the stretch of `cell`."""
        return self._folded(s, cell)[2]

    def _departure(self, s: np.ndarray, cell: np.ndarray) -> np.ndarray:
        """Return sqrt(K) less the straight line between the ends of the stretch."""
        offset, _, radius = self._folded(s, cell)
        start, end = self.ends(cell)
        bottom, top = self.low[self.first[cell]], self.high[self.last[cell]]
        line = bottom + (top - bottom) * np.abs(offset) / np.maximum(end - start, 1e-300)
        return np.where(offset < 0, -1, 1) * (radius - line)

    def filter_ratio(self, s: np.ndarray, cell: np.ndarray, spacing: np.ndarray) -> np.ndarray:
        """Return the filtered sqrt(K) over the true one."""
        behind, here, ahead = (self._departure(s + step, cell) for step in (-spacing, 0, spacing))
        radius = self._folded(s, cell)[2]
        change = np.divide(behind + ahead - 2 * here, 4 * radius, 0 * radius, where=radius > 0)
        return np.maximum(1 + change, 0.5)

    def place(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return s and the cell of each height."""
        cell = np.clip(np.searchsorted(self.nodes, z, "right") - 1, 0, len(self.low) - 1)
        low, rise = self.low[cell], z - self.nodes[cell]
        fraction = rise / (self.nodes[cell + 1] - self.nodes[cell])
        both = low + np.sqrt(low**2 * (1 - fraction) + self.high[cell] ** 2 * fraction)
        return self.s[cell] + np.divide(2 * rise, both, 0 * rise, where=both > 0), cell

    def corners(self, spacings: np.ndarray) -> np.ndarray:
        """Return the heights that lie one spacing from a node, where the filtered K bends. There is
        a row for each spacing."""
        cell = np.tile(np.arange(len(self.low)), 2)
        shifts = np.outer(spacings, np.repeat([-1, 1], len(self.low)))
        offset, at, radius = self._folded(self.s[cell] + shifts, cell)
        along = self.ends(cell)[0] + np.abs(offset) - self.s[at]
        return np.minimum(self.nodes[at] + along * (self.low[at] + radius) / 2, self.nodes[at + 1])


class _Tables(NamedTuple):
    """Holds the cells of several tables end to end, so that one pass of NumPy fits them all."""

    table: np.ndarray  # that each cell belongs to
    bottom: np.ndarray
    top: np.ndarray
    low: np.ndarray  # K at the bottom, as (rows, cells)
    high: np.ndarray

    @classmethod
    def of(cls, tables: Sequence[Cells]) -> "_Tables":
        table = np.repeat(np.arange(len(tables)), [len(each) for each in tables])
        parts = ((each.nodes[:-1], each.nodes[1:], each.low, each.high) for each in tables)
        return cls(table, *map(np.hstack, zip(*parts, strict=True)))

    def apart(self) -> list[Cells]:
        ends = np.append(np.flatnonzero(self.opens), len(self.table))
        return [
            Cells(np.append(self.bottom[a:b], self.top[b - 1]), self.low[:, a:b], self.high[:, a:b])
            for a, b in itertools.pairwise(ends)
        ]

    @property
    def opens(self) -> np.ndarray:
        """The mask of each table's first cell."""
        return np.diff(self.table, prepend=-1) != 0

    @property
    def lengths(self) -> np.ndarray:
        return _lengths(self.top - self.bottom, self.low, self.high)

    def joined(self, kept: np.ndarray) -> tuple["_Tables", "_Tables"]:
        """Join each cell to the one below, unless its bottom is `kept`. Return the joined cells,
        and their K on the present ones."""
        first, owner = np.flatnonzero(kept), np.cumsum(kept) - 1
        last = np.append(first[1:], len(kept)) - 1
        bottom, top = self.bottom[first], self.top[last]
        low, high = self.low[:, first], self.high[:, last]
        fractions = ((z - bottom[owner]) / (top - bottom)[owner] for z in (self.bottom, self.top))
        chords = (low[:, owner] * (1 - each) + high[:, owner] * each for each in fractions)
        joined = _Tables(self.table[first], bottom, top, low, high)
        return joined, _Tables(self.table, self.bottom, self.top, *chords)


class StepFitter:
    """Fits cells to steps of any lengths. With `merges`, it also drops the nodes that a step of
    that length cannot feel."""

    def __init__(self, cells: Cells, merges: bool) -> None:
        self.cells = fine = cells
        self._merges = merges
        self._radii = [Radius(cells, row) for row in range(len(cells.low))]
        for _ in range(7):
            steep = np.abs(fine.contrasts).max(axis=0) > 0.2
            fine = cells.on(np.union1d(fine.nodes, fine.halfway()[steep]))
        self._samples = fine.nodes

    def __call__(self, steps: Sequence[float]) -> list[Cells]:
        """Return the cells fitted to each step, or the given cells themselves where they would
        barely change."""
        dt, nodes = np.array(steps), self.cells.nodes
        spacing = SPACING * np.sqrt(dt)
        true = self._sampled(spacing)
        inside, own = _INSIDE * (true.top - true.bottom), spacing[true.table]
        low, high = (
            k * np.array([r.filter_ratio(*r.place(at), own) for r in self._radii]) ** 2
            for k, at in ((true.low, true.bottom + inside), (true.high, true.top - inside))
        )
        changes = np.abs(low - true.low), np.abs(high - true.high)
        changed = (changes[0] > _LEAST_CHANGE * low) | (changes[1] > _LEAST_CHANGE * high)
        slack = _LEAST_CHANGE * low + 0.1 * np.minimum(changes[0], low)
        thinned = _thinned(true._replace(low=low, high=high), np.isin(true.bottom, nodes), slack)
        differs = np.bincount(true.table, changed.any(axis=0)) > 0
        fitted = [c if d else self.cells for c, d in zip(thinned.apart(), differs, strict=True)]
        return _merged(fitted, _SHIFT * spacing, _AT_ONCE * dt) if self._merges else fitted

    def _sampled(self, spacings: np.ndarray) -> _Tables:
        """Return the true K, with nodes wherever the K that is filtered at each spacing bends."""
        nodes, heights = self.cells.nodes, []
        for corners in np.hstack([radius.corners(spacings) for radius in self._radii]):
            z = np.union1d(self._samples, corners[(corners >= nodes[0]) & (corners <= nodes[-1])])
            heights.append(np.union1d(nodes, z[1:][z[1:] - z[:-1] > 1e-8 * np.abs(z[1:])]))
        return _Tables.of([self.cells.on(z) for z in heights])


def _merged(tables: list[Cells], shifts: np.ndarray, instants: np.ndarray) -> list[Cells]:
    """Return each table with fewer cells, each as long in s as those that it replaces.

    K then errs to either side, and no height moves in s by more than the table's shift. But a layer
    on a wall that mixes within its instant may have any shape.
    """
    fine = _Tables.of(tables)
    low, high, lengths, opens = fine.low, fine.high, fine.lengths, fine.opens
    starts, shift = np.flatnonzero(opens), shifts[fine.table]
    kept = opens | ((low == 0) | (np.roll(high, 1, 1) == 0)).any(axis=0)
    matters = np.ones(len(kept), bool)
    for cells, start, instant in zip(tables, starts, instants, strict=True):
        (on_floor, on_top), end = _mixed_within(cells, instant), start + len(cells)
        if on_floor < len(cells) - on_top:
            matters[start : start + on_floor] = matters[end - on_top : end] = False
            kept[[start + on_floor * (on_floor > 1), end - on_top if on_top > 1 else start]] = True
    shortest = np.minimum(lengths, np.roll(lengths, 1, 1))
    ceiling = 50 + low / np.maximum.reduceat(low.max(axis=0), starts)[fine.table].clip(1e-300)
    while True:
        first, owner = np.flatnonzero(kept), np.cumsum(kept) - 1
        coarse, chord = fine.joined(kept)
        scale = (coarse.lengths / np.add.reduceat(lengths, first, axis=1)) ** 2
        # The sum returns to 0 at the end of each joined cell.
        moved = np.roll(np.cumsum(chord.lengths / np.sqrt(scale)[:, owner] - lengths, axis=1), 1, 1)
        with np.errstate(divide="ignore", invalid="ignore"):  # at each bottom, on the worse side
            sides = np.log(chord.low / low), np.roll(np.log(chord.high / high), 1, 1)
            change = np.where(kept, 0, np.maximum(*np.abs(sides)))
        miss = np.maximum(change / _MOST_CHANGE, np.abs(moved - moved[:, first[owner]]) / shift)
        # A lone node in mid-cell moves little, but the heights on either side of it do.
        miss = np.maximum(miss, change * shortest / (16 * shift))
        fails = np.maximum.reduceat(np.where(matters, miss.max(axis=0), 0), first)[owner] > 1
        change = np.minimum(change, ceiling).max(axis=0)  # a chord may be 0
        kept |= fails & (change == np.maximum.reduceat(change, first)[owner])
        if np.count_nonzero(kept) == len(first):
            break
    merged = coarse._replace(low=coarse.low * scale, high=coarse.high * scale).apart()
    failed = np.bincount(fine.table, fails) > 0  # rounding alone has moved its heights
    return [
        old if worse or len(new) == len(old) else new
        for old, new, worse in zip(tables, merged, failed, strict=True)
    ]


def _mixed_within(cells: Cells, seconds: float) -> tuple[int, int]:
    """Return how many cells mix in that time from the floor, and how many from the top."""
    widths, counts = cells.widths, []
    weakest = ((cells.low + cells.high + 2 * np.sqrt(cells.low * cells.high)) / 4).min(axis=0)
    harmonic = cells.conductances.min(axis=0) * widths
    for way in (1, -1):
        k = np.append(weakest[::way][0], harmonic[::way][1:])  # K may vanish at the wall itself
        with np.errstate(divide="ignore", over="ignore"):
            times = np.cumsum(np.cumsum(widths[::way]) * widths[::way] / k)
        counts.append(int(np.searchsorted(times, seconds)))
    return counts[0], counts[1]


def _lengths(widths: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """Return each cell's length in s, or 1 where K is 0."""
    both = np.sqrt(low) + np.sqrt(high)
    return np.divide(2 * widths, both, np.ones(both.shape), where=both > 0)


def _thinned(fine: _Tables, kept: np.ndarray, slack: np.ndarray) -> _Tables:
    """Return cells on the `kept` bottoms, to which the worst node between each two is added until
    all are within the slack."""
    kept[1:] |= (np.abs(fine.low[:, 1:] - fine.high[:, :-1]) > slack[:, 1:]).any(axis=0)
    while True:
        coarse, chord = fine.joined(kept)
        miss = (np.abs(chord.low - fine.low) / np.maximum(slack, 1e-300)).max(axis=0)
        miss[kept] = 0
        worst = np.maximum.reduceat(miss, np.flatnonzero(kept))[np.cumsum(kept) - 1]
        if worst.max() <= 1:
            return coarse
        kept |= (miss == worst) & (miss > 1)
