"""The parts of a flow's tables that stay the same in time. layout.h explains their fields."""

import numpy as np

from ..geometry import GridGeometry
from ..grid import HIGH, LOW, Grid
from ..layout import NO_ENTRY, FloorKind, MapPlane, blank
from .lattice import Lattice


def _ghost_offsets(grid: Grid) -> np.ndarray:
    """Return the offset from each ghost, at a periodic grid's seam, to the column it stands for."""
    offsets = np.zeros(grid.wet.shape)
    if grid.periodic:
        offsets[:, [0, -1]] = np.array([1, -1]) * (grid.wet.shape[1] - 2)
    return offsets


def column_entries(geometry: GridGeometry, lattice: Lattice) -> np.ndarray:
    """Return the ColumnEntry of each of the model's own columns, with no stretch and none dry."""
    grid = geometry.grid
    table, opened = blank(grid.wet.shape, "ColumnEntry"), grid.inside.copy()
    if grid.periodic:
        opened[:, [0, -1]] = opened[:, [-2, 1]]
    widths, place = table["widths"], table["place"]
    widths["per_dx"], widths["per_dy"] = 1 / grid.dx, 1 / grid.dy
    widths["lowest_open"] = np.where(opened, grid.first, NO_ENTRY)
    widths["ghost_offset"] = _ghost_offsets(grid)
    terms = geometry.terms(slice(None)).reshape(2, 4, *table.shape)
    for name, origin, (constant, *slopes) in zip(
        ("lon", "lat"), geometry.origin, terms, strict=True
    ):
        table[name]["constant"] = constant - origin
        table[name]["a"], table[name]["b"], table[name]["ab"] = slopes
    row, column = np.indices(table.shape)
    place["lattice_column"] = (2 * row - 1) * lattice.grid.wet.shape[1] + 2 * column - 1
    place["lowest_layer"], place["open_top"] = grid.first, grid.open_top
    place["floor_kind"] = FloorKind.BED
    for kind, where in ((FloorKind.CUT, grid.cut), (FloorKind.MAYBE_CUT, grid.maybe_cut)):
        if where is not None:
            place["floor_kind"][where] = kind
    return table.view(float)


def lattice_entries(lattice: Lattice) -> np.ndarray:
    """Return the LatticeEntry of each of the lattice's columns, with no correction."""
    grid, own = lattice.grid, lattice.model.grid.wet
    table, (row, column) = blank(grid.wet.shape, "LatticeEntry"), np.indices(grid.wet.shape)
    parent, beds = table["parent"], np.where(grid.wet, grid.first, 0)
    parent["column"] = lattice.spread(np.arange(own.size).reshape(own.shape))
    parent["half_a"], parent["half_b"] = (column + 1) % 2, (row + 1) % 2
    for name, axis in (("step_a", 1), ("step_b", 0)):
        table["correction"][name] = np.maximum(np.roll(beds, 1, axis), np.roll(beds, -1, axis))
    return table.view(float)


def map_planes(grid: Grid) -> np.ndarray:
    """Return the planes of the lattice's map, as they are for a flow that needs no balancing."""
    planes = np.zeros((len(vars(MapPlane)), *grid.wet.shape), np.float32)
    planes[MapPlane.AREA], planes[MapPlane.DX], planes[MapPlane.DY] = grid.area, grid.dx, grid.dy
    planes[MapPlane.MASS_SCALE], planes[MapPlane.GHOST_OFFSET] = 1, _ghost_offsets(grid)
    for axis, (low, high, across) in enumerate(zip(LOW, HIGH, (grid.dy, grid.dx), strict=True)):
        opened = grid.wet[low] & grid.wet[high] & (grid.inside[low] | grid.inside[high])
        # A face has the thinner of the two thicknesses beside it, or else half of their sum.
        width = (across[low] + across[high]) / (2 if grid.stepped else 4)
        planes[MapPlane.WIDTH_A + axis][high] = np.where(opened, width, 0)
    return planes
