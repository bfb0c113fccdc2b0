"""K, its slope and the walls, for arrays of heights."""

from functools import lru_cache

import numpy as np

from ..._plan.column import Column
from ..._profiles.cells import Cells


@lru_cache(maxsize=256)
def _limits(cells: Cells) -> tuple[np.ndarray, np.ndarray]:
    return cells.limits(float)


class Profile:
    """`elapsed` is, for each particle, the share that has gone of an interval of K's times.
    `settling` is the velocity that acts within a geodesic flight."""

    def __init__(
        self, column: Column, elapsed: np.ndarray | None = None, settling: float = 0.0
    ) -> None:
        self.column, self.floor, self.top = column, column.floor, column.floor + column.depth
        self.elapsed, self.settling = elapsed, settling
        if column.cells is not None:
            self.cells, self.nodes = column.cells, column.cells.nodes
            self.top = float(self.nodes[-1])
            self.lowest, self.highest = _limits(column.cells)

    def cell(self, z: np.ndarray) -> np.ndarray:
        return np.maximum(np.searchsorted(self.lowest, z, "right") - 1, 0)

    def now(
        self, rows: np.ndarray, cell: np.ndarray, who: np.ndarray | slice = slice(None)
    ) -> np.ndarray:
        """A value of these particles' cells, each at its own time."""
        if self.elapsed is None or len(rows) == 1:
            return rows[0, cell]
        return rows[0, cell] + self.elapsed[who] * (rows[1, cell] - rows[0, cell])

    def k_and_slope(self, z: np.ndarray, true: bool = False) -> tuple[np.ndarray, np.ndarray]:
        """Of the K that is fitted to the step, or of the case's own."""
        column = self.column
        if column.kind == "table":
            cell, cells = self.cell(z), (true and column.true) or self.cells
            low = self.now(cells.low, cell)
            slope = (self.now(cells.high, cell) - low) / cells.widths[cell]
            k = low + slope * (z - self.nodes[cell])
        else:
            height = z - self.floor
            k = column.k0 + column.slope * height + column.curvature * height**2
            slope = column.slope + 2 * column.curvature * height
        return np.maximum(k, 0), slope

    def reflect(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The height after any number of reflections, and whether that number is odd."""
        height = z - self.floor
        if np.isfinite(self.top):
            period = 2 * self.column.depth
            height = height - period * np.round(height / period)
        return np.minimum(self.floor + np.abs(height), self.top), height < 0

    def rounded(self, z: np.ndarray, dtype: np.dtype) -> np.ndarray:
        """In another precision, but still in the same cell."""
        if self.column.kind != "table":
            return z.astype(dtype)
        lowest, highest = self.cells.limits(dtype.name)
        cell = self.cell(z)
        return np.minimum(np.maximum(z.astype(dtype), lowest[cell]), highest[cell])
