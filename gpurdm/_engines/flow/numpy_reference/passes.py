"""Does in NumPy what a launch of kernels/engines/flow/table_kernel.h does."""

from collections.abc import Callable

import numpy as np

from ..table_spec import TableSpec
from . import faces, tables
from .inputs import Inputs

# A pass either writes its rows itself, or returns its table for some columns.
_PASSES: dict[str, Callable[[Inputs], np.ndarray | None]] = {
    "heights": faces.make_heights,
    "thicknesses": faces.make_thicknesses,
    "face_velocities": faces.interpolate_to_faces,
    "faces": faces.make_faces,
    "interfaces": tables.interface_table,
    "columns": tables.column_table,
    "lattice_columns": tables.lattice_table,
    "corners": tables.corner_table,
    "cells": tables.cell_table,
    "profiles": tables.profile_table,
    "fitted": tables.fitted_table,
    "sinks": tables.sink_tables,
}
_COLUMNS_AT_ONCE = 2048


def fill_table(
    name: str,
    spec: TableSpec,
    params: np.ndarray,
    fields: tuple[np.ndarray, ...],
    arrays: tuple[np.ndarray, ...],
    first: int,
    count: int,
    *_: np.ndarray,
) -> None:
    """Fill some columns of the table that is the first of the whole `fields`."""
    for start in range(first, first + count, _COLUMNS_AT_ONCE):
        own = np.arange(start, min(start + _COLUMNS_AT_ONCE, first + count))
        if (found := _PASSES[name](Inputs(spec, params, fields, arrays, own))) is not None:
            fields[0][:, own] = found.view(float).reshape(len(own), -1).T
