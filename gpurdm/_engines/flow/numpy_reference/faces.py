"""The passes of kernels/engines/flow/table_faces.h, which make the faces of one record."""

import numpy as np

from ..layout import CLOSED, SIZES, VELOCITIES, FacePlane, FaceSum, MapPlane
from .inputs import Inputs


def make_heights(given: Inputs) -> None:
    """Write q at the interfaces, from its static shape and the record's stretch."""
    given.write(0, given.input(1, range(len(given.fields[0]))) * given.input(2, [0]))


def make_thicknesses(given: Inputs) -> None:
    """Write each cell's thickness in q, and if it is needed the air's density."""
    layout, parent = given.spec.layout, given.entries(0, "LatticeEntry")["parent"]["column"]
    slots, parts = layout.lattice.layers + 1, layout.lattice.layers // layout.grid.layers
    q, z = (given.on_model_grid(n, np.s_[:], parent.astype(int)) for n in (1, 2))
    thickness = np.diff(q).repeat(parts, axis=1) / parts
    given.write(FacePlane.THICKNESS * slots, np.pad(thickness, ((0, 0), (0, 1))))
    if given.params["has_density"]:
        q, z = (np.pad(each, ((0, 0), (1, 1)), "edge") for each in (q, z))
        given.write(FacePlane.DENSITY * slots, (q[:, 2:] - q[:, :-2]) / (z[:, 2:] - z[:, :-2]))


def _towards(own: np.ndarray, other: np.ndarray, weight: np.ndarray | float) -> np.ndarray:
    """Interpolate towards a neighbour, unless either is on land or under the bed."""
    return np.where(np.maximum(own, other) < CLOSED / 2, own + weight * (other - own), own)


def _in_half(given: Inputs, axis: int, column: np.ndarray, beside: np.ndarray) -> np.ndarray:
    """Return an A grid's velocity in each layer of some columns, or of their halves that lie
    towards the columns `beside` them."""
    layout, (own, other, weight, _) = given.spec.layout, given.arrays[1].reshape(-1, 4).T

    def in_layers(at: np.ndarray) -> np.ndarray:
        values = given.on_model_grid(1 + axis, np.s_[:], at.clip(0, layout.grid.columns - 1))
        return _towards(values[:, own.astype(int)], values[:, other.astype(int)], weight)

    halved = layout.lattice.row > layout.grid.row
    return _towards(in_layers(column), in_layers(column + beside), 0.25 * halved)


def interpolate_to_faces(given: Inputs) -> None:
    """Write an A grid's velocities on the low faces of the lattice."""
    layout, parent = given.spec.layout, given.entries(0, "LatticeEntry")["parent"]
    own, *halves = (parent[name].astype(int) for name in ("column", "half_a", "half_b"))
    for axis, (along, across) in enumerate(((1, layout.grid.row), (layout.grid.row, 1))):
        before = own + (halves[axis] * (layout.lattice.row > layout.grid.row) - 1) * along
        beside = (2 * halves[1 - axis] - 1) * across
        sides = [_in_half(given, axis, column, beside) for column in (before, own)]
        given.write(VELOCITIES[axis] * (layout.lattice.layers + 1), (sides[0] + sides[1]) / 2)


def make_faces(given: Inputs) -> None:
    """Write each face's size and velocity, and each column's sums."""
    layout, params = given.spec.layout, given.params
    slots = np.arange(layout.lattice.layers + 1)
    rows, bad = FacePlane.THICKNESS * len(slots) + slots, np.zeros(len(given.column), bool)

    def report(row: int, values: np.ndarray) -> None:
        """Write a sum over the layers, and then the rest that rounding takes from it."""
        total = values.sum(axis=1, keepdims=True)
        given.write(row + 1, total - given.write(row, total, 2), 2)

    for axis, shift in enumerate((-1, -layout.lattice.row)):
        width, first = given.input(1, [MapPlane.WIDTH_A + axis]), VELOCITIES[axis] * len(slots)
        with np.errstate(invalid="ignore", over="ignore"):  # closed faces may hold anything
            own, other = given.input(0, rows), given.input(0, rows, shift)
            height = np.minimum(own, other) if layout.z_levels else own + other
            size = np.where((width > 0) & (slots < slots[-1]), height * width, 0)
            size, velocity = (
                given.write(SIZES[axis] * len(slots), size),
                given.input(0, first + slots),
            )
            bad |= ((size > 0) & ~(np.abs(velocity) < params["fastest"])).any(axis=1)
            velocity = given.write(
                first, np.where(size > 0, velocity * params["direction"], CLOSED)
            )
            report(FaceSum.FLUX_A + 2 * axis, velocity * size)
        given.write(FaceSum.TOTAL_SIZE_A + axis, size.sum(axis=1, keepdims=True), 2)
    report(FaceSum.MASS, given.masses(0, rows, given.input(1, [MapPlane.AREA])))
    given.write(FaceSum.BAD_VELOCITIES, bad[:, None], 2)
