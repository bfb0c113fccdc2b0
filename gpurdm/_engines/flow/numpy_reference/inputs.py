"""The inputs of a pass of kernels/engines/flow/table_kernel.h, as table.h reads them."""

import numpy as np
from numpy.typing import ArrayLike

from ..layout import named
from ..table_spec import TableSpec
from .numerics import members


class Inputs:
    """Reads a pass's whole `fields` and `arrays` for a run of columns. Field 0 is its table."""

    def __init__(
        self, spec: TableSpec, params: np.ndarray, fields: tuple, arrays: tuple, column: np.ndarray
    ) -> None:
        self.spec, self.params, self.fields, self.arrays = spec, members(params), fields, arrays
        self.column, self.nodes = column, self.params["layout"]["nodes"]

    def input(self, n: int, rows: ArrayLike, shift: int = 0) -> np.ndarray:
        """Return (columns, rows) of a field with a row for each level, `shift` columns on."""
        size = self.fields[n].shape[-1]
        index = np.add.outer((self.column + shift) * (size > 1), np.asarray(rows) * size)
        return self.fields[n].reshape(-1)[index].astype(float)

    def on_model_grid(
        self, n: int, levels: slice | list[int] | np.ndarray, column: np.ndarray
    ) -> np.ndarray:
        """Return (columns, levels) of a field of the model's grid, in some of its columns."""
        field = self.fields[n].reshape(-1, self.params["grid_columns"])
        return field[levels][:, column].T.astype(float)

    def write(self, first_row: int, values: np.ndarray, field: int = 0) -> np.ndarray:
        """Write (columns, rows) to a field, and return the values as they are stored."""
        stored = values.astype(self.fields[field].dtype)
        self.fields[field][first_row : first_row + values.shape[1], self.column] = stored.T
        return stored.astype(float)

    def masses(self, n: int, rows: ArrayLike, area: np.ndarray) -> np.ndarray:
        """Return cells' masses from their thicknesses, rounded as the kernel rounds them."""
        return (self.input(n, rows) * area).astype(self.spec.precision).astype(float)

    def entries(self, n: int, struct: str) -> np.ndarray:
        """Return the columns' own entries in a table that has one for each."""
        table = self.arrays[n].reshape(self.params["columns"], -1)[self.column]
        return named(table.astype(float), struct)[:, 0]

    def interfaces(self, n: int, column: np.ndarray | None = None) -> np.ndarray:
        """Return some columns of the table of interfaces, with which array n opens."""
        table = self.spec.layout.split(self.arrays[n])["interfaces"]
        return table[self.column if column is None else column]

    def profiles(self) -> np.ndarray:
        """Return the columns' profiles of K, from array 0, as plain numbers."""
        return self.arrays[0].reshape(self.params["columns"], -1)[self.column]
