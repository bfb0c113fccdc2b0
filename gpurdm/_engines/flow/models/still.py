"""One column of another model as a flow of its own, on which the vertical step can be tried."""

from typing import Any

import numpy as np

from ..geometry import METRES_PER_DEGREE
from ..grid import Grid
from .base import Columns, Model, ReaderOptions
from .profiles import Profiles

_WIDTH = 1000.0  # m


class Still(Model):
    """A flow of one column and one layer, with a halo of land. All its records are alike."""

    family = "a still column"
    velocities = "u", "v"
    is_rigid = True

    def __init__(self, options: ReaderOptions) -> None:
        files: Any = None
        super().__init__(files, options)

    def _read_grid(self) -> None:
        assert self.options.column is not None
        self._column, wet = self.options.column, np.pad([[True]], 1)
        lat, lon = np.indices(wet.shape) * _WIDTH / METRES_PER_DEGREE
        width, first = np.full(wet.shape, _WIDTH), np.zeros(wet.shape, int)
        self.grid = Grid(lon, lat, width, width, wet, first, np.arange(1), air=self._column.air)

    def _everywhere(self, values: np.ndarray) -> np.ndarray:
        return np.multiply.outer(values, np.ones(self.grid.wet.shape)).astype(np.float32)

    def _columns(self, record: int) -> Columns:
        z = self._everywhere(self._column.z[[0, -1]])
        return Columns(z, z if self._column.air else None, np.zeros(self.grid.wet.shape))

    def currents(self, record: int) -> tuple[np.ndarray, np.ndarray]:
        return np.zeros((1, 3, 2), np.float32), np.zeros((1, 2, 3), np.float32)

    def _usual_k(self) -> str:
        return "the column's own"

    def _named_k(self, name: str, record: int) -> Profiles:
        return Profiles(self._everywhere(self._column.z), self._everywhere(self._column.k))
