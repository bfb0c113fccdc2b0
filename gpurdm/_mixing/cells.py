"""Holds a table of K as cells of positive width, each with K at its own two ends."""

from dataclasses import dataclass, replace

import numpy as np

from .._profiles.curve import Table


@dataclass(frozen=True, eq=False)
class Cells:
    """Cells between `nodes`, across each of which K is linear from `low` to `high`. Those two are
    (rows, cells), with one row, or a row for each of K's times."""

    nodes: np.ndarray
    low: np.ndarray
    high: np.ndarray

    @classmethod
    def of(cls, table: Table, k: np.ndarray) -> "Cells":
        """Return the cells of a table, given rows of K at its nodes. A jump makes no cell."""
        cells = np.flatnonzero(np.diff(table.z))
        return cls(np.append(table.z[cells], table.z[-1]), k[:, cells], k[:, cells + 1])

    def __len__(self) -> int:
        return len(self.nodes) - 1

    @property
    def widths(self) -> np.ndarray:
        return self.nodes[1:] - self.nodes[:-1]

    def shifted(self, distance: float) -> "Cells":
        return replace(self, nodes=self.nodes + distance)

    def on(self, nodes: np.ndarray) -> "Cells":
        """Return the same K between other nodes. It is exact if they include the present ones."""
        cell = np.searchsorted(self.nodes[1:-1], nodes[:-1], "right")
        base, width, ends = self.nodes[cell], self.widths[cell], []
        low, high = self.low[:, cell], self.high[:, cell]
        for z in (nodes[:-1], nodes[1:]):
            fraction = np.minimum(np.maximum((z - base) / width, 0), 1)
            ends.append(low * (1 - fraction) + high * fraction)
        return Cells(nodes, *ends)

    def averaged_on(self, nodes: np.ndarray) -> "Cells":
        """Return K between other nodes, scaled so that each new cell keeps its integral of K."""
        fine = self.on(np.union1d(nodes, self.nodes.clip(*nodes[[0, -1]])))
        starts = np.searchsorted(fine.nodes, nodes[:-1])
        wanted = np.add.reduceat((fine.low + fine.high) * fine.widths, starts, axis=1)
        low, high = fine.low[:, starts], fine.high[:, np.append(starts[1:], len(fine)) - 1]
        found = (low + high) * np.diff(nodes)
        scale = np.divide(wanted, found, np.ones(found.shape), where=found > 0)
        return Cells(nodes, low * scale, high * scale)

    @property
    def contrasts(self) -> np.ndarray:
        """The logarithm of the ratio of K across each cell, which is infinite beside a zero."""
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.where(self.low == self.high, 0, np.log(self.high) - np.log(self.low))

    @property
    def conductances(self) -> np.ndarray:
        """The reciprocal of the integral of dz / K across each cell."""
        contrast = self.contrasts
        steep = np.abs(contrast) > 1e-6
        mean = np.divide(self.high - self.low, contrast, (self.low + self.high) / 2, where=steep)
        return mean / self.widths

    def halfway(self) -> np.ndarray:
        """Return the height in each cell at which K is the geometric mean of its ends, in the row
        that varies most."""
        contrast = np.take_along_axis(self.contrasts, np.abs(self.contrasts).argmax(0)[None], 0)[0]
        return self.nodes[:-1] + self.widths / (1 + np.exp(np.clip(contrast / 2, -3, 3)))

    def limits(self, dtype: type | str) -> tuple[np.ndarray, np.ndarray]:
        """Return the lowest and highest value of a float type that belongs to each cell.

        A node belongs to the cell above, unless K is larger below it. A particle on the edge of
        a still layer is thus in the moving one.
        """
        low, high = self.low.max(axis=0), self.high.max(axis=0)
        lower_owns = (high[:-1] > low[1:]) | ((low[1:] + high[1:] == 0) & (low[:-1] > 0))
        rounded = self.nodes.astype(dtype)
        lowest = rounded[:-1].copy()
        beneath = np.concatenate([[False], lower_owns]) & (lowest == self.nodes[:-1])
        beneath |= lowest < self.nodes[:-1]
        lowest[beneath] = _next(lowest[beneath], np.inf)
        lowest = np.minimum(np.maximum.accumulate(lowest), rounded[-1])
        highest = np.append(_next(lowest[1:], -np.inf), rounded[-1])
        return lowest, np.maximum(highest, lowest[0])


def _next(values: np.ndarray, towards: float) -> np.ndarray:
    """Return the next number that is not subnormal, since a GPU would read that as 0."""
    near, tiny = np.nextafter(values, towards), np.finfo(values.dtype).smallest_normal
    subnormal = np.where(values == 0, np.copysign(tiny, near), 0).astype(values.dtype)
    return np.where(np.abs(near) < tiny, subnormal, near)
