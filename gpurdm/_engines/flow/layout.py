"""The layout of a flow's tables. kernels/engines/flow/layout.h declares and explains their fields,
and this module reads them from there."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gpurdm._arrays import Array
from gpurdm._backends.packing import (
    constant,
    enumeration,
    real_constant,
    real_constants,
    struct_type,
)

from .grid import Grid, halving

_HEADER, TABLE_HEADER = "engines/flow/layout.h", "engines/flow/table_params.h"
_ALIGNMENT = 16  # values; each table starts on a multiple, so a float32 cell fills one cache line

NO_FLUID, GHOST = real_constants(_HEADER, "NO_FLUID GHOST")
SINK_OCTAVES = constant(_HEADER, "SINK_OCTAVES")
CLOSED = np.float32(real_constant(TABLE_HEADER, "CLOSED"))
FloorKind = enumeration(_HEADER, "FloorKind")
FacePlane, MapPlane = enumeration(TABLE_HEADER, "FacePlane"), enumeration(TABLE_HEADER, "MapPlane")
FaceSum, NodePlane = enumeration(TABLE_HEADER, "FaceSum"), enumeration(TABLE_HEADER, "NodePlane")
NO_ENTRY = real_constant(TABLE_HEADER, "NO_ENTRY")
SIZES = FacePlane.SIZE_A, FacePlane.SIZE_B
VELOCITIES = FacePlane.VELOCITY_A, FacePlane.VELOCITY_B


def named(values: np.ndarray, struct: str) -> np.ndarray:
    """Return a view of an array's last axis as a row of one of layout.h's structs."""
    return values.view(struct_type(_HEADER, struct, values.dtype.name))


def blank(shape: tuple[int, ...], struct: str) -> np.ndarray:
    """Return an array of one of layout.h's structs, all 0, in float64."""
    return np.zeros(shape, struct_type(_HEADER, struct))


def set_ends(field: np.ndarray, first: np.ndarray, last: np.ndarray) -> None:
    """Fill a field that is linear in time from its values at both ends of the interval."""
    field["start"], field["change"] = first, last - first


class Shape(NamedTuple):
    """The size of a grid or a lattice, with its halo."""

    columns: int  # in all
    row: int  # the columns in a row
    layers: int


@dataclass(frozen=True)
class Layout:
    """The sizes of the tables that lie end to end in the flow's one array.

    `grid` is the model's own cells, and `lattice` those on which the fluxes lie. `z_levels`
    says that the layers lie at fixed depths. Only sloping layers with horizontal mixing need
    corners.
    """

    grid: Shape
    lattice: Shape
    z_levels: bool
    has_corners: bool

    @classmethod
    def of(cls, grid: Grid, mixes_horizontally: bool) -> "Layout":
        """Return the layout for a model's grid."""
        cells, layers = halving(grid)
        rows, row = (2 * size - 2 if cells else size for size in grid.wet.shape)
        return cls(
            Shape(grid.wet.size, grid.wet.shape[1], grid.layers),
            Shape(rows * row, row, grid.layers * (1 + layers)),
            grid.stepped,
            mixes_horizontally and not grid.stepped,
        )

    @property
    def _tables(self) -> dict[str, tuple[str, tuple[int, ...]]]:
        """The struct and the shape of each table, in their order in the flow's array."""
        grid, lattice = self.grid, self.lattice
        return {
            "interfaces": ("InterfaceVec", (grid.columns, grid.layers + 1)),
            "columns": ("ColumnEntry", (grid.columns,)),
            "lattice_columns": ("LatticeEntry", (lattice.columns,)),
            "corners": ("CornerVec", (grid.columns * self.has_corners, grid.layers + 1)),
            "cells": ("CellEntry", (lattice.columns, lattice.layers + 1)),
        }

    @cached_property
    def spans(self) -> dict[str, slice]:
        """The part of the flow's array that each table fills."""
        spans, end = {}, 0
        for name, (struct, shape) in self._tables.items():
            start = end + -end % _ALIGNMENT
            end = start + math.prod(shape) * struct_type(_HEADER, struct).itemsize // 8
            spans[name] = slice(start, end)
        return spans

    @property
    def members(self) -> dict[str, object]:
        """The members of the kernel's Layout that do not depend on how K is tabulated."""
        return {name: span.start for name, span in self.spans.items() if name != "interfaces"} | {
            "grid": (self.grid.layers, self.grid.row),
            "lattice": (self.lattice.layers, self.lattice.row),
            "halves_cells": self.lattice.row > self.grid.row,
            "halves_layers": self.lattice.layers > self.grid.layers,
            "z_levels": self.z_levels,
        }

    @property
    def size(self) -> int:
        """The number of values in the flow's array."""
        return self.spans["cells"].stop

    def table(self, flow: Array, name: str) -> Array:
        """Return a view of one table in a backend's array of the flow, with a row for each
        column."""
        return flow[self.spans[name]].reshape((self._tables[name][1][0], -1))

    def split(self, flow: np.ndarray) -> dict[str, np.ndarray]:
        """Return a view, with named fields, of each table in the flow's array or its first part."""
        return {
            name: named(flow[self.spans[name]], struct).reshape(shape)
            for name, (struct, shape) in self._tables.items()
            if self.spans[name].stop <= len(flow)
        }
