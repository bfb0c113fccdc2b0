"""Sums the finite volumes into a case's output cells, which run over (y, x, vertical)."""

import numpy as np
import shapely

from .keys import regions_of
from .mesh import Mesh


def overlaps(bins: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """Returns the share of each cell that lies in each bin."""
    return np.diff(cells.clip(bins[:-1, None], bins[1:, None])) / np.diff(cells)


class Bins:
    def __init__(self, mesh: Mesh) -> None:
        self.mesh = mesh
        y, x = mesh.case.plan_edges()
        self._y, self._x = overlaps(y, mesh.y), overlaps(x, mesh.x)
        cells = shapely.box(mesh.x[:-1], mesh.y[:-1, None], mesh.x[1:], mesh.y[1:, None])
        polygons = map(shapely.Polygon, regions_of(mesh.case).values())
        areas = [shapely.area(shapely.intersection(cells, each)) for each in polygons]
        self._regions = np.reshape(areas, (-1, *cells.shape)) / mesh.area

    def on_plan(self, amounts: np.ndarray) -> np.ndarray:
        return self._y @ amounts @ self._x.T

    def in_regions(self, mass: np.ndarray) -> np.ndarray:
        return np.einsum("syx,ryx->sr", mass.sum(axis=-1), self._regions)

    def in_cells(self, amounts: np.ndarray, time: float) -> np.ndarray:
        """Bins amounts that run over (source, row, column, layer)."""
        mesh, output = self.mesh, self.mesh.case.output
        if output.own_cells:
            binned = amounts @ overlaps(np.arange(mesh.case.grid.layers + 1), mesh.levels).T
        elif output.z is None:
            binned = amounts.sum(axis=-1, keepdims=True)
        else:
            z = mesh.heights(time)
            edges = z[..., -1:] - output.z if output.downward else output.z + 0 * z[..., -1:]
            binned = np.abs(np.diff(_beneath(amounts, z, edges)))
        return np.moveaxis(self.on_plan(np.moveaxis(binned, -1, 1)), 1, -1)

    def volumes(self, time: float) -> np.ndarray:
        mesh = self.mesh
        cells = mesh.area * mesh.wet[..., None] * np.diff(mesh.heights(time))
        return self.in_cells(cells[None], time)[0]


def _beneath(amounts: np.ndarray, z: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """Returns the amount under each of a column's edges."""
    cell = (z[..., None, 1:-1] < edges[..., None]).sum(axis=-1)
    low, high = (np.take_along_axis(z, cell + n, -1) for n in (0, 1))
    through, within = (
        np.take_along_axis(each, cell[None], -1) for each in (amounts.cumsum(axis=-1), amounts)
    )
    return through - within * ((high - edges) / (high - low)).clip(0, 1)
