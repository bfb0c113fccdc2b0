"""The finite volumes' mesh, which divides the model's own cells."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.interpolate import RegularGridInterpolator

from .case import Case, Range, Source
from .currents import Currents
from .diffusivity import BoundaryLayer, Table
from .grid import at_levels, at_time, middles


@dataclass(frozen=True)
class Effort:
    """The coarser of the two meshes. The finer one halves every cell and every step."""

    along_x: int  # parts to a cell of the model; 0 makes the whole axis one cell
    along_y: int
    layers: int  # roughly
    steps: int  # at least
    grading: float  # the longest step over the age of the youngest puff


EFFORTS = {
    "column": Effort(0, 0, 300, 300, 0.025),
    "section": Effort(3, 0, 32, 80, 0.12),
    "box": Effort(2, 2, 8, 25, 0.4),
}


class Mesh:
    """A file does not say what happens within a cell, so a mesh takes one of two readings of it.

    In the smooth one, the layers' depths run straight from centre to centre, under the currents
    that the file was made from. In the other they are a staircase, under currents that are
    interpolated from the file's points.
    """

    def __init__(self, case: Case, fineness: int, smooth: bool) -> None:
        grid, effort = case.grid, EFFORTS[case.kind]
        self.case, self.smooth = case, smooth
        self.x, self.y = (
            np.linspace(0, edges[-1], max(parts * fineness * (len(edges) - 1), 1) + 1)
            for edges, parts in ((grid.plan.x, effort.along_x), (grid.plan.y, effort.along_y))
        )
        self.levels = _levels(case, effort.layers, fineness)
        self.area = self.x[1] * self.y[1]
        self._weights = {
            reading: [
                _weights(edges, count, reading)
                for edges, count in zip((self.y, self.x), grid.z.shape[1:3], strict=True)
            ]
            for reading in (False, True)
        }
        wet = grid.plan.wet[: grid.z.shape[1], : grid.z.shape[2]]
        self.wet = self.spread(wet[..., None], False)[..., 0] > 0
        self._z = self.spread(at_levels(grid.z, self.levels), False)
        self._q = self.spread(at_levels(grid.q, self.levels), False)

    def spread(self, values: np.ndarray, smooth: bool) -> np.ndarray:
        """Carries values over (..., row, column, level) from the model's columns to the mesh's."""
        along_y, along_x = self._weights[smooth]
        values = along_x @ values
        *lead, rows, columns, levels = values.shape
        return (along_y @ values.reshape(*lead, rows, -1)).reshape(*lead, -1, columns, levels)

    def heights(self, time: float) -> np.ndarray:
        """Returns the interfaces over the staircase floor, by which sources and outputs go."""
        return at_time(self._z, self.case.grid.seconds, self.case.clock(time))

    def density(self) -> np.ndarray:
        return np.diff(self._q[0]) / np.diff(self._z[0])

    def currents(self) -> Currents:
        """Returns the currents as this mesh reads them."""
        currents, plan = self.case.currents, self.case.grid.plan
        if self.smooth:
            return currents
        x, y = np.meshgrid(plan.x, plan.y)
        reach = (-0.5, 0.5) if self.case.grid.layout == "CF" else (0,)  # an A grid has no faces
        corners = [currents.stream(x + i * plan.dx, y + j * plan.dy) for i in reach for j in reach]
        bilinear = RegularGridInterpolator((plan.y, plan.x), np.mean(corners, axis=0))
        faces = np.mean([currents.overturning(plan.x + i * plan.dx) for i in reach], axis=0)
        return replace(
            currents,
            stream=lambda x, y: bilinear((y, x)),
            overturning=lambda x: np.interp(x, plan.x, faces),
        )

    def shares(self, source: Source, time: float) -> np.ndarray:
        """Returns the share of what a source releases at a time that goes to each cell."""
        z = self.heights(time)
        fluid = np.diff(at_time(self._q, self.case.grid.seconds, self.case.clock(time)))
        plan = np.outer(_along(self.y, source.y), _along(self.x, source.x)) * self.wet
        if source.z is None:
            column = fluid
        elif source.z[0] == source.z[1]:
            column = _split(z, z[..., -1:] - source.z[0] if source.downward else source.z[0])
        else:
            reach = (z[..., -1:] - z if source.downward else z).clip(*source.z)
            column = np.abs(np.diff(reach)) / np.diff(z) * fluid
        shares = plan[..., None] * column
        return shares / shares.sum()


def _levels(case: Case, count: int, fineness: int) -> np.ndarray:
    """Puts interfaces at the kinks of K, where that is cheap, and thin cells at the floor."""
    grid, k = case.grid, case.diffusivity
    z = grid.z[0, 0, 0]
    kinks = [z]
    if grid.layout == "CF" and case.kind != "box":
        kinks.append(grid.header["shares"] * z[-1])
    if isinstance(k, Table) and case.kind == "column":
        kinks.append((k.z if grid.air else k.z + z[-1]).clip(0, z[-1]))
    if isinstance(k, BoundaryLayer) and not np.ptp(k.depth):
        kinks.append(k.depth[0] + np.array([-20, -6, 0, 6, 20, 45]))
    if case.material.deposition and not grid.air:
        kinks.append(z[1] / np.array([2, 4, 8, 20]))
    kinks = np.unique(np.concatenate(kinks).round(9))
    # The cells are about even in this coordinate.
    even = np.log1p(kinks / 0.3) / 25 + 1.5 * np.tanh(kinks / 1200) if grid.air else kinks / z[-1]
    parts = fineness * np.ceil(np.diff(even) * count - 1e-6).clip(1).astype(int)
    heights = [
        np.geomspace(low + 0.3, high + 0.3, n + 1)[1:] - 0.3
        if grid.air
        else np.linspace(low, high, n + 1)[1:]
        for low, high, n in zip(kinks[:-1], kinks[1:], parts, strict=True)
    ]
    return grid.level_of(np.concatenate([[0], *heights]))


def _weights(edges: np.ndarray, count: int, smooth: bool) -> np.ndarray:
    """Returns the weight of each of the model's `count` cells at each centre of the mesh."""
    place = (middles(edges) / edges[-1] * count - 0.5).clip(0, count - 1)
    return np.maximum(1 - np.abs((place if smooth else place.round())[:, None] - range(count)), 0)


def _split(edges: np.ndarray, point: np.ndarray | float) -> np.ndarray:
    """Shares a point between the two nearest centres, so that its mean place is kept."""
    centres = middles(edges)
    past = ((point - centres[..., :-1]) / np.diff(centres)).clip(0, 1)
    return -np.diff(past, prepend=1, append=0)


def _along(edges: np.ndarray, ends: Range) -> np.ndarray:
    if len(edges) == 2:
        return np.ones(1)
    return _split(edges, ends[0]) if ends[0] == ends[1] else np.diff(edges.clip(*ends))
