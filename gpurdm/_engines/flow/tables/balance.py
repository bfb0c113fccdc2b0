"""Makes the fluxes conserve mass between two records, which saved output never quite does.

A correction that is uniform over depth makes each column's inflow equal its gain, at both records
and so at all times between. It is the gradient of a potential, found by a 2-D Poisson solve. The
kernel that makes the tables applies it, and finds the vertical fluxes from continuity.
"""

from dataclasses import dataclass

import numpy as np

from ..grid import HIGH, LOW, Grid
from .faces import FaceReader, Faces, Pair, outflow
from .rivers import find_rivers


@dataclass(frozen=True, eq=False)
class Balanced:
    """Two records' faces, and what makes them conserve mass. All but the faces are maps of the
    lattice's columns."""

    faces: list[Faces]  # of each record, with those of rivers opened
    corrections: np.ndarray  # (axes, records), in m/s through each column's low faces
    mass_scale: np.ndarray  # of the second record
    inflow: np.ndarray  # through the surface, at each record
    discharge: np.ndarray  # of the rivers, in m3/s
    upwelling: np.ndarray  # through a cut under the last level, at each record


class _Poisson:
    """Finds the flux down a potential that has a given outflow. The halo is at the potential 0, and
    so is a column that is cut off in depth, since any flux may pass under it."""

    def __init__(self, grid: Grid, sizes: Pair) -> None:
        from scipy import sparse

        self._inside, count = grid.balanced, int(grid.balanced.sum())
        number = np.full(grid.wet.shape, count)  # all the halo is one node
        number[self._inside] = np.arange(count)
        if grid.periodic:
            number[:, [0, -1]] = number[:, [-2, 1]]
        self._number, self._conductances, links = number, [], []
        for axis, (low, high) in enumerate(zip(LOW, HIGH, strict=True)):
            along = (grid.dx, grid.dy)[axis]
            self._conductances.append(conductance := 2 * sizes[axis] / (along[low] + along[high]))
            linked = conductance > 0
            linked[:, 0] &= not (grid.periodic and axis == 0)  # the seam counts once
            links.append((conductance[linked], number[low][linked], number[high][linked]))
        values, *ends = map(np.concatenate, zip(*links, strict=True))
        graph = sparse.coo_array((values, tuple(ends)), (count + 1,) * 2)
        graph = (graph + graph.T).tocsr()
        labels = sparse.csgraph.connected_components(graph)[1]
        self.basins = np.where(labels == labels[-1], -1, labels)[:-1]  # -1 where open to the halo
        # A closed basin's potential is fixed at one cell.
        matrix, pins = sparse.csgraph.laplacian(graph).tocsc()[:-1, :-1], np.zeros(count)
        basins, firsts = np.unique(self.basins, return_index=True)
        pins[firsts[basins >= 0]] = np.maximum(matrix.diagonal()[firsts[basins >= 0]], 1)
        self._factors = count and sparse.linalg.splu(
            (matrix + sparse.diags_array(pins)).tocsc(),
            "MMD_AT_PLUS_A",
            0.0,
            options={"SymmetricMode": True},
        )

    def fluxes(self, outflows: np.ndarray) -> list[Pair]:
        """Return the fluxes through the side faces, for each map of the columns' net outflow."""
        given = outflows[:, self._inside].T
        solved = self._factors.solve(given) if self._factors else given
        return [
            [
                c * (potential[low] - potential[high])
                for c, low, high in zip(self._conductances, LOW, HIGH, strict=True)
            ]
            for potential in (np.append(each, 0)[self._number] for each in solved.T)
        ]


class Balancer:
    """Balances one pair of records after another.

    The water's depths in the `reference` record weigh the correction, so that one factorisation
    serves the whole run. If cells can fall dry, each pair has its own.
    """

    def __init__(self, faces: FaceReader, direction: int, reference: int) -> None:
        self._faces, self._lattice = faces, faces.lattice
        self._direction, self._reference = direction, reference
        self._poisson: _Poisson | None = None

    def __call__(self, records: tuple[int, int], seconds: float) -> Balanced:
        """Return the balanced faces of two records that are so many seconds apart."""
        grid = self._lattice.grid
        dry = [self._lattice.dry(record) for record in records]
        dries = any(each is not None for each in dry)
        if self._poisson is None and not (grid.open_top or dries):
            self._poisson = _Poisson(grid, self._faces(self._reference).sizes)
        faces = [self._faces(record) for record in records]
        outflows = np.array([outflow(each.fluxes) for each in faces])
        inflow, discharge = np.zeros(outflows.shape), np.zeros(grid.wet.shape)
        scale, upwelling = np.ones(grid.wet.shape), np.zeros(outflows.shape)
        corrections = np.zeros((2, 2, *grid.wet.shape))
        if not grid.open_top:
            poisson = _Poisson(grid, _while_wet(grid, faces, dry)) if dries else self._poisson
            assert poisson is not None
            if faces[0].shores:
                closed = np.zeros(grid.wet.shape, bool)
                closed[grid.balanced] = poisson.basins >= 0
                inflow, discharge = self._add_rivers(faces, outflows, seconds, closed)
            scale = _basin_scale(grid, poisson.basins, faces, -outflows.mean(axis=0) * seconds)
            gain = (faces[1].mass * scale - faces[0].mass) / seconds
            for record, added in enumerate(poisson.fluxes(-outflows - gain)):
                if grid.cut is not None:
                    upwelling[record] = (outflows[record] + gain + outflow(added)) * grid.cut
                for axis, more in enumerate(added):
                    size = faces[record].sizes[axis]
                    np.divide(more, size, corrections[axis, record][HIGH[axis]], where=size > 0)
        return Balanced(faces, corrections, scale, inflow, discharge, upwelling)

    def _add_rivers(
        self, faces: list[Faces], outflows: np.ndarray, seconds: float, closed: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Open the land faces that are rivers, and take all rivers off each record's outflow.
        Return the volume sources at each record, and the mean discharge of both kinds.

        In a `closed` basin a river must be steady between the records, as the basin's gain is.
        """
        mean = outflows.mean(axis=0)
        surplus, swings = mean + (faces[1].mass - faces[0].mass) / seconds, outflows - mean
        direction = self._direction
        shores = list(zip(*(each.shores for each in faces), strict=True))
        along, across = (np.abs(faces[0].fluxes[n]) + np.abs(faces[1].fluxes[n]) for n in (0, 1))
        passing = np.pad(
            (along[1:-1, 1:] + along[1:-1, :-1]) + (across[1:] + across[:-1])[:, 1:-1], 1
        )
        inflows = [direction * (first.inflow + last.inflow) / 2 for first, last in shores]
        rivers = find_rivers(
            self._lattice.grid, direction * surplus, passing / 2, faces[0].shores, inflows
        )
        for side, (pair, mouths) in enumerate(zip(shores, rivers.mouths, strict=True)):
            steady = (pair[0].velocity * pair[0].size + pair[1].velocity * pair[1].size) / 2
            for shore, own, net in zip(pair, faces, outflows, strict=True):
                flux = np.where(closed[shore.cells], steady, shore.velocity * shore.size)
                self._faces.open_rivers(own, side, mouths, flux)
                net[shore.cells] -= shore.inward * flux.sum(axis=0, dtype=float) * mouths
        sources = rivers.volume_sources
        sources = direction * (sources + (direction * swings * ~closed).clip(-sources, sources))
        outflows -= sources
        return sources, rivers.discharge


def _while_wet(grid: Grid, faces: list[Faces], dry: list[np.ndarray | None]) -> Pair:
    """Return the sizes that weigh the correction: next to none beside a cell that stays dry."""
    stays = np.zeros(grid.wet.shape, bool) if dry[0] is None or dry[1] is None else dry[0] & dry[1]
    return [
        np.minimum(first, last) * np.where(stays[low] | stays[high], 1e-6, 1)
        for first, last, low, high in zip(faces[0].sizes, faces[1].sizes, LOW, HIGH, strict=True)
    ]


def _basin_scale(
    grid: Grid, basins: np.ndarray, faces: list[Faces], gained: np.ndarray
) -> np.ndarray:
    """Return the factor on the second record's masses. A closed basin gains only what its rivers
    bring, and scaling all its masses alike keeps the well-mixed condition."""
    scale = np.ones(grid.wet.shape)
    if (basins >= 0).any():
        wanted, found = (
            np.bincount(basins + 1, each[grid.balanced])[basins + 1]
            for each in (faces[0].mass + gained, faces[1].mass)
        )
        scale[grid.balanced] = np.where(basins < 0, 1, wanted / found)
    return scale
