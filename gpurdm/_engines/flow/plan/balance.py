"""Fluxes that conserve mass between two records, which saved output never quite does.

A correction that is uniform over depth makes each column's inflow equal its gain, at both
records and so at all times between. The vertical fluxes then follow from continuity.
"""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from ..models.base import Grid, Model

Pair = list[np.ndarray]  # on the faces along rows, and along columns
_LOW = np.s_[..., :-1], np.s_[..., :-1, :]  # the cell before each face, by its axis
_HIGH = np.s_[..., 1:], np.s_[..., 1:, :]


@dataclass(frozen=True, eq=False)
class Balanced:
    sides: list[Pair]  # for each record
    upward: list[np.ndarray]
    masses: list[np.ndarray]
    correction: float  # rms, in m/s
    current: float
    rivers: int


@dataclass(frozen=True, eq=False)
class _Faces:
    """Of one record. A flux is the velocity times the size, which is 0 where the face is closed."""

    sizes: Pair
    fluxes: Pair
    shore: list[
        tuple[tuple, np.ndarray]
    ]  # faces to land, and what the file would have flow in there


def _faces(model: Model, record: int, way: int) -> _Faces:
    grid, heights = model.grid, np.diff(model.columns(record).q, axis=0)
    found = _Faces([], [], [])
    for axis, velocity in enumerate(model.currents(record)):
        low, high = _LOW[axis], _HIGH[axis]
        across = (grid.dy, grid.dx)[axis].astype(np.float32)
        opened = grid.wet[low] & grid.wet[high] & (grid.inside[low] | grid.inside[high])
        size = (
            np.minimum(heights[low], heights[high])
            if grid.stepped
            else (heights[low] + heights[high]) / 2
        )
        size *= opened * (across[low] + across[high]) / 2
        if (dry := model.columns(record).dry) is not None:  # their velocities may be fill values
            velocity = np.where(
                (dry[low] | dry[high]) & np.isnan(velocity), np.float32(0), velocity
            )
        model.require_speed(record, axis, velocity, size > 0)
        found.sizes.append(size)
        found.fluxes.append(np.where(size > 0, way * velocity * size, np.float32(0)))
        for wet, land in ((high, low), (low, high)):
            at: Any = np.nonzero(grid.inside[wet] & ~grid.wet[land])
            flux = way * velocity[:, *at] * heights[wet][:, *at] * across[wet][at]
            found.shore.append((at, np.nan_to_num(flux, posinf=0, neginf=0)))
    return found


def _outflow(fluxes: Pair) -> np.ndarray:
    """From each cell inside the ring."""
    return np.diff(fluxes[0], axis=-1)[..., 1:-1, :] + np.diff(fluxes[1], axis=-2)[..., 1:-1]


def _summed(fluxes: Pair) -> Pair:
    return [each.sum(axis=0, dtype=float) for each in fluxes]


class _Poisson:
    """Finds the flux down a potential that has a given outflow. The ring is at the potential 0."""

    def __init__(self, grid: Grid, sizes: Pair) -> None:
        from scipy import sparse

        self._inside, count = grid.inside, int(grid.inside.sum())
        number = np.full(grid.wet.shape, count)  # all the ring is one node
        number[grid.inside] = np.arange(count)
        if grid.periodic:
            number[:, [0, -1]] = number[:, [-2, 1]]
        self._number, self._conductances, links = number, [], []
        for axis, (low, high) in enumerate(zip(_LOW, _HIGH, strict=True)):
            along = (grid.dx, grid.dy)[axis]
            self._conductances.append(conductance := 2 * sizes[axis] / (along[low] + along[high]))
            linked = conductance > 0
            linked[:, 0] &= not (grid.periodic and axis == 0)  # the seam counts once
            links.append((conductance[linked], number[low][linked], number[high][linked]))
        values, *ends = map(np.concatenate, zip(*links, strict=True))
        graph = sparse.coo_array((values, tuple(ends)), (count + 1,) * 2)
        graph = (graph + graph.T).tocsr()
        labels = sparse.csgraph.connected_components(graph)[1]
        self.basins = np.where(labels == labels[-1], -1, labels)[:-1]  # -1 where open to the ring
        # A closed basin's potential is fixed at one cell.
        matrix, pins = sparse.csgraph.laplacian(graph).tocsc()[:-1, :-1], np.zeros(count)
        basins, firsts = np.unique(self.basins, return_index=True)
        pins[firsts[basins >= 0]] = np.maximum(matrix.diagonal()[firsts[basins >= 0]], 1)
        self._factors = sparse.linalg.splu(
            (matrix + sparse.diags_array(pins)).tocsc(),
            "MMD_AT_PLUS_A",
            0.0,
            options={"SymmetricMode": True},
        )

    def fluxes(self, outflow: np.ndarray) -> Pair:
        potential = np.append(self._factors.solve(outflow[self._inside[1:-1, 1:-1]]), 0)[
            self._number
        ]
        return [
            c * (potential[low] - potential[high])
            for c, low, high in zip(self._conductances, _LOW, _HIGH, strict=True)
        ]


class Balancer:
    """`reference` is a record whose depths weigh the correction, unless cells fall dry."""

    def __init__(self, model: Model, way: int, reference: int) -> None:
        self._model, self._way, self._reference = model, way, reference
        self._faces = lru_cache(maxsize=1)(lambda record: _faces(model, record, way))
        self._poisson: _Poisson | None = None

    def __call__(self, records: tuple[int, int], seconds: float) -> Balanced:
        model, grid = self._model, self._model.grid
        columns = [model.columns(record) for record in records]
        if self._poisson is None and not grid.open_top and columns[0].dry is None:
            self._poisson = _Poisson(grid, _summed(self._faces(self._reference).sizes))
        faces = [self._faces(record) for record in records]
        sides = [faces[0].fluxes, [each.copy() for each in faces[1].fluxes]]  # the second is kept
        masses = [np.diff(each.q, axis=0) * grid.area.astype(np.float32) for each in columns]
        rivers = _add_rivers(grid, self._way, faces, sides, _gain(masses, seconds))
        squares = np.zeros(3)
        if not grid.open_top:
            poisson = self._poisson or _Poisson(grid, _while_wet(faces, columns))
            _close_basins(grid, poisson.basins, sides[0], masses, seconds)
            for own, fluxes in zip(faces, sides, strict=True):
                needed = poisson.fluxes(-_outflow(_summed(fluxes)) - _gain(masses, seconds))
                for size, flux, more in zip(own.sizes, fluxes, needed, strict=True):
                    whole = size.sum(axis=0, dtype=float)
                    speed = np.divide(more, whole, np.zeros(whole.shape), where=whole > 0)
                    energy = np.divide(flux**2, size, np.zeros_like(flux), where=size > 0).sum(
                        dtype=float
                    )
                    squares += [(speed * more).sum(), energy, whole.sum()]
                    flux += size * speed.astype(np.float32)
        growth = (masses[1] - masses[0])[:, 1:-1, 1:-1] / np.float32(seconds)
        upward = [_upward(grid, _outflow(fluxes) + growth) for fluxes in sides]
        correction, current = np.sqrt(squares[:2] / max(squares[2], 1e-300))
        return Balanced(sides, upward, masses, float(correction), float(current), rivers)


def _gain(masses: list[np.ndarray], seconds: float) -> np.ndarray:
    first, last = (each[:, 1:-1, 1:-1].sum(axis=0, dtype=float) for each in masses)
    return (last - first) / seconds


def _add_rivers(
    grid: Grid, way: int, faces: list[_Faces], sides: list[Pair], gain: np.ndarray
) -> int:
    """A face to land may hold rubbish. It is a river if its cell lacks far more water than most do,
    and its inflow makes up for that. It is then steady between the records."""
    count = 0
    imbalance = np.pad(gain + sum(_outflow(_summed(each)) for each in sides) / 2, 1)
    least = 10 * np.median(np.abs(imbalance[grid.inside]))
    for number, ((at, first), (_, last)) in enumerate(
        zip(*(each.shore for each in faces), strict=True)
    ):
        (axis, on_low_side), flux = divmod(number, 2), (first + last) / 2
        own = imbalance[(_HIGH, _LOW)[on_low_side][axis]][at]
        inflow = flux.sum(axis=0, dtype=float) * (-1 if on_low_side else 1)
        river = (way * own > least) & (np.abs(own - inflow) < 0.5 * np.abs(own))
        for fluxes in sides:
            fluxes[axis][:, *at] = flux * river
        count += int(river.sum())
    return count


def _while_wet(faces: list[_Faces], columns: list[Any]) -> Pair:
    """Next to nothing is sent through a cell that stays dry."""
    dry = columns[0].dry & columns[1].dry
    return [
        np.minimum(*sizes) * np.where(dry[low] | dry[high], 1e-6, 1)
        for *sizes, low, high in zip(
            *(_summed(each.sizes) for each in faces), _LOW, _HIGH, strict=True
        )
    ]


def _close_basins(
    grid: Grid, basins: np.ndarray, fluxes: Pair, masses: list[np.ndarray], seconds: float
) -> None:
    """A closed basin gains only what its rivers bring. Scaling all its masses alike keeps a
    tracer mixed."""
    if (basins < 0).all():
        return
    inflow = -_outflow(_summed(fluxes))[grid.inside[1:-1, 1:-1]]
    first, last = (each.sum(axis=0, dtype=float)[grid.inside] for each in masses)
    wanted, found = (np.bincount(basins + 1, each) for each in (first + inflow * seconds, last))
    scale = np.ones(grid.wet.shape, np.float32)
    scale[grid.inside] = np.where(basins < 0, 1, wanted[basins + 1] / found[basins + 1])
    masses[1] *= scale


def _upward(grid: Grid, outflow: np.ndarray) -> np.ndarray:
    upward = np.zeros((grid.layers + 1, *grid.wet.shape), np.float32)
    total = np.zeros(outflow.shape[1:])
    for layer in range(grid.layers - (not grid.open_top)):
        total -= outflow[layer]
        upward[layer + 1, 1:-1, 1:-1] = total
    return upward * grid.inside
