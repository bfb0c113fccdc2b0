"""Gives K, its slope and the walls, for arrays of heights."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from ..column import Column


class Stack:
    """Tables that lie end to end. After each comes a cell of K = 0, which no particle can enter."""

    def __init__(self, columns: Sequence[Column]) -> None:
        self.column, distinct = columns[0], list(dict.fromkeys(columns))
        self.table_of_class = np.array([distinct.index(column) for column in columns])
        self.tables = [column.cells for column in distinct if column.cells]
        if not self.tables:
            return
        true = [column.true or cells for column, cells in zip(distinct, self.tables, strict=True)]

        def joined(parts: Iterable[np.ndarray], filler: float = 0.0) -> np.ndarray:
            return np.hstack([np.insert(part, part.shape[-1], filler, axis=-1) for part in parts])

        self.nodes = np.concatenate([cells.nodes for cells in self.tables])
        self.firsts = np.cumsum([0, *(len(cells.nodes) for cells in self.tables)])
        self.k, self.true_k = (
            (joined(cells.low for cells in tables), joined(cells.high for cells in tables))
            for tables in (self.tables, true)
        )
        self.conductances = joined((cells.conductances for cells in true), 1.0)
        limits = zip(*(cells.limits(float) for cells in self.tables), strict=True)
        self.lowest, self.highest = (joined(ends, np.inf) for ends in limits)


class Profile:
    """The K that some particles see.

    For each particle, `step_classes` has the step class of its table, and `time_weight` the
    fraction that has gone of an interval of K's times. `settling` is the velocity that acts within
    a geodesic flight.
    """

    def __init__(
        self,
        stack: Stack,
        step_classes: np.ndarray | None = None,
        time_weight: np.ndarray | None = None,
        settling: Any = 0.0,
    ) -> None:
        self.stack, self.column = stack, stack.column
        self.step_classes, self.time_weight, self.settling = step_classes, time_weight, settling
        self.floor: Any = self.column.floor
        self.top: Any = float(stack.nodes[-1]) if stack.tables else self.floor + self.column.depth

    def cell(self, z: np.ndarray) -> np.ndarray:
        """Return the index in the stack of the cell that holds each particle."""
        stack, cell = self.stack, np.zeros(len(z), np.int64)
        table = (
            cell.copy() if self.step_classes is None else stack.table_of_class[self.step_classes]
        )
        for number in np.flatnonzero(np.bincount(table)):
            own, (first, end) = table == number, stack.firsts[number : number + 2]
            cell[own] = first + np.searchsorted(stack.lowest[first + 1 : end], z[own], "right")
        return cell

    def now(
        self, rows: np.ndarray, cell: np.ndarray, who: np.ndarray | slice = slice(None)
    ) -> np.ndarray:
        """Return the value of `rows` in the cells of the particles `who`, each at its own time."""
        if self.time_weight is None or len(rows) == 1:
            return rows[0, cell]
        return rows[0, cell] + self.time_weight[who] * (rows[1, cell] - rows[0, cell])

    def k_and_slope(self, z: np.ndarray, true: bool = False) -> tuple[np.ndarray, np.ndarray]:
        """Return K and dK/dz, as fitted to the step or, with `true`, as the case gives them."""
        column, stack = self.column, self.stack
        if column.kind == "table":
            cell = self.cell(z)
            low, high = (self.now(rows, cell) for rows in (stack.true_k if true else stack.k))
            slope = (high - low) / (stack.nodes[cell + 1] - stack.nodes[cell])
            k = low + slope * (z - stack.nodes[cell])
        else:
            height = z - self.floor
            k = column.k0 + column.slope * height + column.curvature * height**2
            slope = column.slope + 2 * column.curvature * height
        return np.maximum(k, 0), slope

    def reflect(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the height after any number of reflections, and whether that number is odd."""
        height = z - self.floor
        if np.isfinite(self.top):
            period = 2 * self.column.depth
            height = height - period * np.round(height / period)
        return np.minimum(self.floor + np.abs(height), self.top), height < 0

    def rounded(self, z: np.ndarray, dtype: np.dtype) -> np.ndarray:
        """Return the heights in another precision, each still in its own cell."""
        if self.column.kind != "table":
            return z.astype(dtype)
        lowest, highest = self.stack.tables[0].limits(dtype.name)
        cell = self.cell(z)
        return np.minimum(np.maximum(z.astype(dtype), lowest[cell]), highest[cell])
