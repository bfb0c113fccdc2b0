"""Advection through the lattice, as in kernels/engines/flow/advection.h."""

from dataclasses import dataclass

import numpy as np

from gpurdm._backends.packing import constant, real_constants
from gpurdm._mixing.cutoff import mean_inverse

from ..layout import GHOST, NO_FLUID, Layout
from .numerics import at_time, exprel

_MOST_STRAIN, _FARTHEST = real_constants("engines/flow/advection.h", "MOST_STRAIN FARTHEST")
_MOST_SUBSTEPS = constant("engines/flow/advection.h", "MOST_SUBSTEPS")
STAYS, THROUGH_THE_FLOOR, THROUGH_AN_EDGE = range(3)


@dataclass(eq=False)
class Positions:
    """Particles' cells, and their fractions a, b and c across those as (3, particles)."""

    column: np.ndarray
    layer: np.ndarray
    at: np.ndarray

    def __getitem__(self, who: np.ndarray) -> "Positions":
        return Positions(self.column[who], self.layer[who], self.at[:, who])

    def __setitem__(self, who: np.ndarray, other: "Positions") -> None:
        self.column[who], self.layer[who], self.at[:, who] = other.column, other.layer, other.at


def on_lattice(layout: Layout, tables: dict[str, np.ndarray], place: Positions) -> Positions:
    """Return the same places in the lattice's cells."""
    halves = np.greater(layout.lattice, layout.grid)[[1, 1, 2], None]  # on a, b and c
    upper, column = halves & (place.at >= 0.5), place.column
    if halves[0]:
        first = tables["columns"]["place"]["lattice_column"][column].astype(np.int64)
        column = first + upper[0] + upper[1] * layout.lattice.row
    return Positions(
        column, place.layer * (1 + halves[2]) + upper[2], place.at * (1 + halves) - upper
    )


def on_grid(layout: Layout, tables: dict[str, np.ndarray], place: Positions) -> Positions:
    """Return the same places in the model's own cells."""
    column, layer, at = place.column, place.layer, place.at.copy()
    if layout.lattice.row > layout.grid.row:
        parent = tables["lattice_columns"]["parent"][column]
        column = parent["column"].astype(np.int64)
        at[:2] = (at[:2] + np.array([parent["half_a"], parent["half_b"]])) / 2
    if layout.lattice.layers > layout.grid.layers:
        layer, at[2] = layer // 2, (at[2] + layer % 2) / 2
    return Positions(column, layer, at)


class _Field:
    """The fluxes within each particle's cell. `faces[axis, side]` holds a face's flux and its
    changes across a, b and c."""

    def __init__(
        self, cells: np.ndarray, row: int, place: Positions, time_weight: np.ndarray
    ) -> None:
        column, layer = place.column, place.layer
        self.faces = faces = np.zeros((3, 2, 4, len(column)))
        for side in (0, 1):
            for axis, (name, step) in enumerate((("a", 1), ("b", row))):
                cell = cells[column + side * step, layer]
                faces[axis, side, 0] = at_time(cell[f"side_{name}"]["flux"], time_weight)
                faces[axis, side, 2 - axis] = at_time(cell[f"side_{name}"]["lateral"], time_weight)
                faces[axis, side, 3] = at_time(cell["shear"][name], time_weight)
            faces[2, side, 0] = at_time(
                cells["content"]["upward"][column, layer + side], time_weight
            )
        # twist[i, j] is how the slope along j changes from one face of the axis i to the other.
        self.twist = faces[:, 1, 1:] - faces[:, 0, 1:]
        self.bubble = self.twist.sum(axis=0) / 2

    def on_faces(self, at: np.ndarray) -> np.ndarray:
        """Return the flux through each face, (3, 2, particles), opposite a place in the cell."""
        return self.faces[:, :, 0] + (self.faces[:, :, 1:] * (at - 0.5)).sum(axis=2)

    def series(self, at: np.ndarray, whole: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the substep in s, and the path's five coefficients for each axis."""
        low, high = self.on_faces(at).swapaxes(0, 1)
        velocity = low + at * (high - low + self.bubble * (1 - at))
        gradient = self.faces[:, 0, 1:] + at[:, None] * self.twist
        gradient[range(3), range(3)] = high - low + self.bubble * (1 - 2 * at)
        size = np.abs(gradient)
        strain = np.maximum(size[:2, :2].sum(axis=1).max(axis=0), size[2, 2])
        strain += np.abs(self.twist).sum(axis=(0, 1)) / 2
        speed = np.maximum(np.abs(velocity).max(axis=0), size[:2, 2].max(axis=0))
        rate = np.maximum(strain / _MOST_STRAIN, speed / _FARTHEST)
        s = np.divide(1, rate, whole.copy(), where=whole * rate > 1)
        terms = [at, velocity * s]
        for n in (1, 2, 3):
            change = (gradient * terms[n]).sum(axis=1)
            for m in range(1, n):
                other = terms[n - m]
                change += terms[m] * ((self.twist * other).sum(axis=1) - self.bubble * other)
            terms.append(change * s / (n + 1))
        return s, np.array(terms)


def _value(terms: np.ndarray, t: np.ndarray) -> np.ndarray:
    return np.polynomial.polynomial.polyval(t, terms, tensor=False)


def _exits(terms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return when each axis's parabola leaves the cell, or 2, and whether by the upper face."""
    rising, speed = terms[1] > 0, np.abs(terms[1])
    push, ahead = np.where(rising, 1, -1) * terms[2:].sum(axis=0), np.abs(rising - terms[0])
    passes = speed**2 + 4 * push * ahead > 0
    both = speed + np.sqrt(speed**2 + 4 * push * np.where(passes, ahead, ahead - 1))
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        time = np.where(passes, 2 * ahead / both, both / np.abs(2 * push))
    return np.fmin(time, 2), rising == passes


def advect(
    cells: np.ndarray, row: int, pace: float, place: Positions, left: np.ndarray, end: np.ndarray
) -> np.ndarray:
    """Advect particles for the seconds `left`, up to the fraction `end` of the records' interval.
    Both `place` and `left` change. Return how each has left the fluid."""
    fate, who, middle = np.zeros(len(left), int), np.flatnonzero(left > 0), end - left * pace / 2
    for _ in range(_MOST_SUBSTEPS + 1):
        if not len(who):
            break
        own, each = place[who], np.arange(len(who))
        field = _Field(cells, row, own, middle[who])
        masses = cells["content"]["mass"][own.column, own.layer]
        last_mass, growth = at_time(masses, end[who]), masses["change"].astype(float) * pace
        mass = last_mass - growth * left[who]
        whole = left[who] * mean_inverse(mass, last_mass)
        s, terms = field.series(own.at, whole)

        times, upper = _exits(terms)
        axis = times.argmin(axis=0)
        t, upper, miss = times[axis, each], upper[axis, each], terms[:, axis, each]
        meets, miss[0] = t < 1, miss[0] - upper
        slope = _value(miss[1:] * np.arange(1, 5)[:, None], t)
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            for _ in range(2):
                t = (t - np.fmin(np.fmax(_value(miss, t) / slope, -0.125), 0.125)).clip(0, 1)
        sign = np.where(upper, 1, -1)
        outflow = sign * field.on_faces(_value(terms, t))[axis, upper.astype(int), each]
        leaves = meets & (outflow > 0) & (np.abs(_value(miss, t)) < 1e-3)
        t = np.where(leaves, t, np.where(meets, np.maximum(t, 0.125), 1))

        sign *= leaves
        column = own.column + sign * np.array([1, row, 0])[axis]
        layer = own.layer + sign * (axis == 2)
        entered = cells["content"]["mass"][column, layer]
        kind, offset = entered["start"], entered["change"]
        gone, at = kind == NO_FLUID, _value(terms, t).clip(0, 1)
        at[axis, each] = np.where(leaves, upper == gone, at[axis, each])
        column = np.where(gone, own.column, column + (kind == GHOST) * offset.astype(np.int64))
        place[who] = Positions(column, np.where(gone, own.layer, layer), at)
        ends = (s == whole) & ~leaves & (t == 1)
        left[who] = np.maximum(left[who] - mass * s * t * exprel(growth * s * t), 0) * ~ends
        fate[who] = gone * np.where((axis == 2) & ~upper, THROUGH_THE_FLOOR, THROUGH_AN_EDGE)
        who = who[~(ends | gone)]
    return fate
