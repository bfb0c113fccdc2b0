"""A grid on the map. Within a cell, longitude and latitude are bilinear in its two fractions."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from .grid import Grid

if TYPE_CHECKING:
    from shapely import Geometry

METRES_PER_DEGREE = 6_371_000 * np.pi / 180
_TURNS = (0, -360, 360)


def wrapped(lon: Any, middle: Any = 0.0) -> Any:
    """Return longitudes, moved by whole turns to within 180 degrees of `middle`."""
    return lon - 360 * np.rint((lon - middle) / 360)


def east_and_north(lon: Any, lat: Any, at: Any) -> tuple[Any, Any]:
    """Return small changes of longitude and latitude in metres, at the latitude `at`."""
    return METRES_PER_DEGREE * lon * np.cos(np.radians(at)), METRES_PER_DEGREE * lat


@dataclass(frozen=True, eq=False)
class Pieces:
    """Parts of columns: each is origin + r sides[0] + s sides[1], in the column's fractions."""

    column: np.ndarray
    origin: np.ndarray  # (pieces, 2)
    sides: np.ndarray  # (pieces, 2, 2)
    triangle: np.ndarray  # else r and s each run from 0 to 1
    size: np.ndarray  # in proportion to its area, or to its length

    @classmethod
    def joined(cls, parts: list["Pieces"]) -> "Pieces":
        return cls(*map(np.concatenate, zip(*(vars(part).values() for part in parts), strict=True)))


class GridGeometry:
    """Relates a grid's cells to longitude and latitude. A cell's corners are the means of the four
    centres round them. `columns` lists those that can hold particles."""

    def __init__(self, grid: Grid) -> None:
        self.grid, self.columns = grid, np.flatnonzero(grid.inside)
        middle = tuple(size // 2 for size in grid.lon.shape)
        self.origin = float(grid.lon[middle]), float(grid.lat[middle])
        lon = wrapped(grid.lon, self.origin[0])
        self.corners = np.zeros((2, 4, *lon.shape))  # lon and lat; by (a, b) = 00, 10, 01, 11
        rows, columns = lon.shape
        for corner, (b, a) in enumerate(np.ndindex(2, 2)):
            for j, i in np.ndindex(2, 2):
                near = np.s_[b + j : rows - 2 + b + j, a + i : columns - 2 + a + i]
                self.corners[0, corner, 1:-1, 1:-1] += wrapped(lon[near], lon[1:-1, 1:-1]) / 4
                self.corners[1, corner, 1:-1, 1:-1] += grid.lat[near] / 4
        self.corners = self.corners.reshape(2, 4, -1)

    def terms(self, column: np.ndarray | slice) -> np.ndarray:
        """Return the coefficients of 1, a, b and a b in lon and lat, as (2, 4, columns)."""
        c = self.corners[:, :, column].swapaxes(0, 1)
        return np.stack([c[0], c[1] - c[0], c[2] - c[0], c[3] - c[2] - c[1] + c[0]], axis=1)

    def place(self, column: np.ndarray, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """Return the longitudes and latitudes at the fractions a and b across some columns."""
        return (self.terms(column) * [np.ones_like(a), a, b, a * b]).sum(axis=1)

    def fractions(self, column: np.ndarray, points: np.ndarray) -> np.ndarray:
        """Return a and b of points in their columns, as (points, 2), by Newton's method."""
        terms, (a, b) = self.terms(column), np.full((2, len(column)), 0.5)
        for _ in range(6):
            miss = points.T - self.place(column, a, b)
            along, across = terms[:, 1] + terms[:, 3] * b, terms[:, 2] + terms[:, 3] * a
            size = along[0] * across[1] - along[1] * across[0]
            a = a + (miss[0] * across[1] - miss[1] * across[0]) / size
            b = b + (miss[1] * along[0] - miss[0] * along[1]) / size
        return np.stack([a, b], axis=1).clip(0, 1)

    @cached_property
    def _bounds(self) -> tuple[np.ndarray, np.ndarray]:
        corners = self.corners[:, :, self.columns]
        return corners.min(axis=1), corners.max(axis=1)

    def _outlines(self, column: np.ndarray) -> np.ndarray:
        import shapely

        return shapely.polygons(self.corners[:, [0, 1, 3, 2]][..., column].T)

    def whole(self, column: np.ndarray) -> Pieces:
        """Return one piece for each of some whole columns."""
        count, area = len(column), self.grid.area.ravel()[column]
        sides = np.tile(np.eye(2), (count, 1, 1))
        return Pieces(column, np.zeros((count, 2)), sides, np.zeros(count, bool), area)

    def pieces(self, shape: "Geometry") -> Pieces:
        """Return the pieces of the wet columns under a point, a line or a polygon."""
        import shapely

        parts, (low, high) = [self.whole(self.columns[:0])], self._bounds
        middle = (shape.bounds[0] + shape.bounds[2]) / 2
        for turn in _TURNS:
            shift = np.array([wrapped(middle, self.origin[0]) - middle + turn, 0])
            moved = shapely.transform(shape, shift.__add__)
            bounds = np.reshape(moved.bounds, (2, 2, 1))
            column = self.columns[((high >= bounds[0]) & (low <= bounds[1])).all(axis=0)]
            shapely.prepare(moved)
            outlines = self._outlines(column)
            covered, touched = shapely.covers(moved, outlines), shapely.intersects(moved, outlines)
            cut = touched & ~covered
            parts += [self.whole(column[covered]), self._cut(moved, column[cut], outlines[cut])]
        return Pieces.joined(parts)

    def _cut(self, shape: "Geometry", column: np.ndarray, outlines: np.ndarray) -> Pieces:
        """Return the triangles, lines or points in which a shape meets some columns."""
        import shapely

        rank = int(shapely.get_dimensions(shape))
        parts, owner = shapely.get_parts(shapely.intersection(outlines, shape), return_index=True)
        alike = (shapely.get_dimensions(parts) == rank) & ~shapely.is_empty(parts)
        parts, column = parts[alike], column[owner[alike]]
        if rank == 2:
            triangles = shapely.constrained_delaunay_triangles(parts)
            parts, owner = shapely.get_parts(triangles, return_index=True)
            column = column[owner]
        points = shapely.get_coordinates(parts).reshape(len(parts), (1, 2, 4)[rank], 2)
        corners = np.stack([self.fractions(column, points[:, min(n, rank)]) for n in range(3)], 1)
        sides = (corners[:, 1:] - corners[:, :1]) * (np.arange(2) < rank)[:, None]
        size = np.ones(len(column)) if rank == 0 else shapely.length(parts)
        if rank == 2:
            size = np.abs(np.linalg.det(sides)) / 2 * self.grid.area.ravel()[column]
        return Pieces(column, corners[:, 0], sides, np.full(len(column), rank == 2), size)

    def nearest_wet(self, lon: float, lat: float) -> tuple[float, float, float]:
        """Return the longitude and latitude of the nearest wet cell's centre, and the metres to
        it."""
        lons, lats = (each.ravel()[self.columns] for each in (self.grid.lon, self.grid.lat))
        lons = wrapped(lons, lon)
        distance = np.hypot(*east_and_north(lons - lon, lats - lat, (lats + lat) / 2))
        best = int(distance.argmin())
        return float(lons[best]), float(lats[best]), float(distance[best])

    def overlaps(self, lon: np.ndarray | None, lat: np.ndarray | None) -> tuple[np.ndarray, ...]:
        """Return the column, the bin and their common area, for each wet column and bin that meet.
        `lon` and `lat` are the bins' edges."""
        lon = self.origin[0] + np.array([-180.0, 180]) if lon is None else lon
        edges = lon, np.array([-91.0, 91]) if lat is None else lat
        return tuple(map(np.concatenate, zip(*self._overlaps(edges), strict=True)))

    def _overlaps(self, edges: tuple[np.ndarray, np.ndarray]) -> Iterator[tuple[np.ndarray, ...]]:
        """Yield the overlaps for each whole turn of longitude by which the bins may be shifted."""
        (low, high), middle = self._bounds, (edges[0][0] + edges[0][-1]) / 2
        for turn in _TURNS:
            axes = edges[0] + (wrapped(middle, self.origin[0]) - middle + turn), edges[1]
            first = np.array(
                [axis.searchsorted(each, "right") - 1 for axis, each in zip(axes, low, strict=True)]
            )
            end = np.array([axis.searchsorted(each) for axis, each in zip(axes, high, strict=True)])
            sizes = np.array([[len(axis) - 1] for axis in axes])
            within = ((end - first == 1) & (first >= 0) & (end <= sizes)).all(axis=0)
            first = first.clip(0, sizes)
            counts = end.clip(0, sizes) - first
            owner = np.repeat(np.arange(len(within)), counts.prod(axis=0))
            number = np.arange(len(owner)) - np.searchsorted(owner, owner)
            i, j = first[:, owner] + np.divmod(number, counts[1, owner])
            column, cut, fraction = self.columns[owner], ~within[owner], np.ones(len(owner))
            ring = self.corners[:, [0, 1, 3, 2]][..., column[cut]]
            box = np.array([[axes[0][i[cut] + n], axes[1][j[cut] + n]] for n in (0, 1)])
            fraction[cut] = _fraction_in_box(ring, *box)
            yield column, i * sizes[1] + j, fraction * self.grid.area.ravel()[column]

    def coast(self) -> np.ndarray:
        """Return lon and lat at both ends of each face between fluid and land, as (2, faces, 2)."""
        width, wet = self.grid.wet.shape[1], self.grid.wet.ravel()
        faces = ((-1, [0, 2]), (1, [1, 3]), (-width, [0, 1]), (width, [2, 3]))
        ends = [
            self.corners[:, pair][..., self.columns[~wet[self.columns + step]]]
            for step, pair in faces
        ]
        return np.concatenate(ends, axis=2).swapaxes(1, 2)


def _fraction_in_box(ring: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """Return the fraction of each polygon's area that lies in its own box.

    `ring` is (x and y, corners, polygons). By Green's theorem the common area is the integral of
    x dy round the polygon, with both clipped to the box. That is linear along an edge, between the
    points where the edge crosses the lines of the box.
    """
    low, high, ring = (low - ring[:, 0])[:, None], (high - ring[:, 0])[:, None], ring - ring[:, :1]
    edge = np.roll(ring, -1, axis=1) - ring
    with np.errstate(over="ignore"):
        crossings = np.concatenate(
            [(side - ring) / np.where(edge, edge, 1) for side in (low, high)]
        )
    along = np.pad(np.sort(crossings.clip(0, 1), axis=0), [(1, 1), (0, 0), (0, 0)])
    along[-1] = 1
    x, y = (np.clip(ring[n] + along * edge[n], low[n], high[n]) for n in (0, 1))
    common = ((x[1:] + x[:-1]) / 2 * np.diff(y, axis=0)).sum(axis=(0, 1))
    fraction = common / ((ring[0] + edge[0] / 2) * edge[1]).sum(axis=0)
    return np.where(fraction > 1e-12, fraction, 0)  # the rest is rounding
