"""K, its slope and the walls, for arrays of heights."""

import numpy as np

from ..._plan.column import Column


class Profile:
    def __init__(self, column: Column, frame: int = 0) -> None:
        self.column, self.floor, self.top = column, column.floor, column.floor + column.depth
        if column.nodes is not None and column.k_low is not None and column.k_high is not None:
            self.nodes, self.top = column.nodes, float(column.nodes[-1])
            self.k_low, self.k_high = column.k_low[frame], column.k_high[frame]
            self.slopes = (self.k_high - self.k_low) / np.diff(self.nodes)
            self.lowest, self.highest = column.limits(float)

    def cell(self, z: np.ndarray) -> np.ndarray:
        return np.maximum(np.searchsorted(self.lowest, z, "right") - 1, 0)

    def k_and_slope(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        column = self.column
        if column.kind == "table":
            cell = self.cell(z)
            k, slope = (
                self.k_low[cell] + self.slopes[cell] * (z - self.nodes[cell]),
                self.slopes[cell],
            )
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
        lowest, highest = self.column.limits(dtype.name)
        cell = self.cell(z)
        return np.minimum(np.maximum(z.astype(dtype), lowest[cell]), highest[cell])
