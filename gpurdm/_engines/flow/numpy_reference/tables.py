"""The passes of kernels/engines/flow/table_kernel.h. Each returns the table of some columns."""

from typing import NamedTuple

import numpy as np

from gpurdm._backends.packing import real_constant
from gpurdm._mixing.cutoff import find_cutoff
from gpurdm._mixing.numpy_reference.fitting import fit_to_step

from ..layout import (
    CLOSED,
    GHOST,
    NO_ENTRY,
    NO_FLUID,
    SIZES,
    VELOCITIES,
    FacePlane,
    MapPlane,
    NodePlane,
    blank,
    named,
    set_ends,
)
from .inputs import Inputs
from .numerics import TINY, at_time
from .sink import sink_table

_CUTOFF_STEP = real_constant("engines/flow/table_mixing.h", "CUTOFF_STEP")


def interface_table(given: Inputs) -> np.ndarray:
    """Return q and z at the interfaces, as `make_interfaces` does."""
    slots = range(given.spec.layout.grid.layers + 1)
    q0, q1, z0, z1 = (given.input(n, slots) for n in range(1, 5))
    table = blank(q0.shape, "InterfaceVec")
    set_ends(table["q"], q0, q1)
    set_ends(table["z"], z0, z1)
    return table


def column_table(given: Inputs) -> np.ndarray:
    """Return each column's entry, as `make_columns` does."""
    table, q = given.entries(1, "ColumnEntry"), given.interfaces(0)["q"]
    table["widths"]["lowest_open"][given.input(1, [0])[:, 0] > 0] = NO_ENTRY
    start, change = (np.diff(q[part][:, -2:].astype(float))[:, 0] for part in ("start", "change"))
    thickness = table["stretch"]["thickness"]
    thickness["start"], thickness["change"] = np.where(start > 0, [start, change], [[1], [0]])
    return table


def lattice_table(given: Inputs) -> np.ndarray:
    """Return each lattice column's entry, as `make_lattice_columns` does."""
    table = given.entries(0, "LatticeEntry")
    for name, plane, along in (
        ("u", MapPlane.CORRECTION_A, 1),
        ("v", MapPlane.CORRECTION_B, given.spec.layout.lattice.row),
    ):
        here, beyond = (given.input(1, [plane, plane + 1], shift) for shift in (0, along))
        first, last = (here + beyond).T / 2
        table["correction"][name] = (first + last) / 2
        table["parent"]["squared_swing"] += ((last - first) / 16) ** 2
    return table


def corner_table(given: Inputs) -> np.ndarray:
    """Return the mean of q over the wet columns round each corner, as `make_corners` does."""
    row = given.spec.layout.grid.row
    shifts = np.array([0, 1, row, row + 1])[:, None]
    q = given.interfaces(0, np.maximum(given.column - shifts, 0))["q"]
    wet, table = q["start"][..., -1:] > q["start"][..., :1], blank(q.shape[1:], "CornerVec")
    for part in ("start", "change"):
        total = (q[part].astype(float) * wet).sum(axis=0)
        table["low"][part] = total / np.maximum(wet.sum(axis=0), 1)
    table["high"][:, :-1] = table["low"][:, 1:]
    return table


def _minmod(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.maximum(np.minimum(a, b), 0) + np.minimum(np.maximum(a, b), 0)


def _limited_change(velocity: list[np.ndarray], width: list[np.ndarray]) -> np.ndarray:
    """Return the change of the velocity across the middle one of five faces in a row."""
    opened, rise = [each < CLOSED / 2 for each in velocity], np.diff(velocity, axis=0)
    slope = [2 * rise[n] / np.maximum(width[n] + width[n + 1], TINY) for n in range(4)]
    reach = np.maximum((width[1] + width[3]) / 2 + width[2], TINY)
    inner = _minmod((velocity[3] - velocity[1]) * width[2] / reach, 2 * _minmod(rise[1], rise[2]))
    before = np.where(opened[0] & opened[1], _minmod(slope[0], slope[1]), 0)
    after = np.where(opened[3] & opened[4], _minmod(slope[2], slope[3]), 0)
    return np.where(
        opened[2], np.where(opened[1] & opened[3], inner, (before + after) * width[2]), 0
    )


class _Side(NamedTuple):
    flux: np.ndarray
    lateral: np.ndarray
    vertical: np.ndarray
    beyond: np.ndarray


def _side(given: Inputs, record: int, axis: int) -> _Side:
    """Return the flux through each low face, its two slopes, and the flux through the high face."""
    _, row, layers = given.spec.layout.lattice
    along, across = (1, row) if axis == 0 else (row, 1)
    velocities, sizes = (
        planes[axis] * (layers + 1) + np.arange(layers) for planes in (VELOCITIES, SIZES)
    )

    def flux(shift: int) -> np.ndarray:
        velocity = given.input(1 + record, velocities, shift)
        corrected = velocity + given.input(3, [MapPlane.CORRECTION_A + 2 * axis + record], shift)
        return np.where(velocity < CLOSED / 2, corrected * given.input(1 + record, sizes, shift), 0)

    size, shifts = given.input(1 + record, sizes), [n * across for n in range(-2, 3)]
    width = [MapPlane.DY - axis]
    lateral = _limited_change(
        [given.input(1 + record, velocities, shift) for shift in shifts],
        [given.input(3, width, n) + given.input(3, width, n - along) for n in shifts],
    )
    stacked = (
        np.pad(values, ((0, 0), (2, 2)), constant_values=beyond)
        for values, beyond in ((given.input(1 + record, velocities), CLOSED), (size, 0))
    )
    vertical = _limited_change(*([each[:, n : n + layers] for n in range(5)] for each in stacked))
    found = flux(0), lateral * size, vertical * size, flux(along)
    return _Side(*(np.pad(each, ((0, 0), (0, 1))) for each in found))


def cell_table(given: Inputs) -> np.ndarray:
    """Return the balanced fluxes and the masses, as `make_cells` does."""
    params, slots = given.params, given.spec.layout.lattice.layers + 1
    planes = MapPlane.AREA, MapPlane.MASS_SCALE, MapPlane.GHOST_OFFSET
    area, scale, ghost = (given.input(3, [plane]) for plane in planes)
    masses, densities = np.add.outer(
        [FacePlane.THICKNESS * slots, FacePlane.DENSITY * slots], range(slots)
    )
    mass, table = given.masses(1, masses, area), blank((len(area), slots), "CellEntry")
    growth, upward = given.masses(2, masses, area) * scale - mass, []
    sides = [[_side(given, record, axis) for axis in (0, 1)] for record in (0, 1)]
    for record, (a, b) in enumerate(sides):
        lost = growth * params["rate"] + (a.beyond - a.flux) + (b.beyond - b.flux)
        rising = np.pad(-np.cumsum(lost[:, :-1], axis=1), ((0, 0), (1, 0)))
        rising += given.input(3, [MapPlane.UPWELLING + record])
        if not params["open_top"]:
            rising[:, -1:] = -given.input(3, [MapPlane.INFLOW + record])
        density = given.input(1 + record, densities) if params["has_density"] else 1
        upward.append(np.where(area > 0, rising - params["advected_settling"] * area * density, 0))
    for axis, first, last in zip("ab", *sides, strict=True):
        set_ends(table[f"side_{axis}"]["flux"], first.flux, last.flux)
        set_ends(table[f"side_{axis}"]["lateral"], first.lateral, last.lateral)
        set_ends(table["shear"][axis], first.vertical, last.vertical)
    set_ends(table["content"]["upward"], *upward)
    content = table["content"]["mass"]
    content["start"] = np.where(ghost == 0, np.where(mass > 0, mass, NO_FLUID), GHOST)
    content["change"] = np.where(ghost == 0, growth, ghost)
    return table


def _given_nodes(given: Inputs, field: int, heights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the heights of one time's nodes and K there, whose three fields start at `field`."""
    k = given.input(field + 1, range(given.nodes))
    k = np.where((k >= 0) & (k < CLOSED), k, 0)
    if given.params["layout"]["aligned"]:
        return heights, k
    z = given.input(field, range(given.nodes)) * given.input(field + 2, [NodePlane.STRETCH])
    if given.params["shares_nodes"]:
        floor, top = (given.input(field + 2, [n]) for n in (NodePlane.FLOOR_K, NodePlane.TOP_K))
        k = np.where(z <= heights[:, :1], floor, np.where(z >= heights[:, -1:], top, k))
    return z, k


def profile_table(given: Inputs) -> np.ndarray:
    """Return the profiles of K in terms of q, as `make_profiles` does."""
    spec, nodes, times = given.spec, np.arange(given.nodes), []
    first, last = given.input(7, [0]), given.input(7, [1])
    for time, time_weight in enumerate(given.params["time_weight"]):
        interfaces, heights = (at_time(given.interfaces(0)[name], time_weight) for name in "qz")
        q, k = _given_nodes(given, 1 + 3 * time, heights)
        density = np.ones(k.shape)
        if spec.air:
            wide_q, wide_z = (
                np.pad(each, ((0, 0), (1, 1)), "edge") for each in (interfaces, heights)
            )
            density = (wide_q[:, 2:] - wide_q[:, :-2]) / (wide_z[:, 2:] - wide_z[:, :-2])
        if given.params["layout"]["aligned"]:
            q = interfaces
        elif spec.air:
            parts = ((q[:, :, None] - heights[:, None, :-1]) / np.diff(heights)[:, None]).clip(0, 1)
            q, density = (
                each[:, :1] + (parts * np.diff(each)[:, None]).sum(axis=2)
                for each in (interfaces, density)
            )
        bed, top = interfaces[:, :1], interfaces[:, -1:]
        q = np.where(nodes <= first, bed, np.where(nodes > last, top, q.clip(bed, top)))
        k, cutoff = np.where(nodes < first, 0, k * density**2), 0 * bed
        if spec.in_flight:
            floor = np.diff(interfaces)[:, 0] / np.diff(heights)[:, 0] if spec.air else 1.0
            layers = q[:, :-1], q[:, 1:], k[:, :-1], k[:, 1:]
            cutoff = find_cutoff(layers, spec.in_flight * floor, _CUTOFF_STEP)[:, None]
        density = np.hstack([(density[:, 1:] + density[:, :-1]) / 2, density[:, -1:]])
        times.append([q, k, density, cutoff.clip(bed - 1, top + 1) * bool(spec.in_flight)])
    qs, ks, densities, cutoffs = zip(*times, strict=True)
    table = np.zeros((len(first), 4 * spec.profile_size(given.nodes)))
    head, vec4s = named(table, "ProfileHead")[:, :1], named(table, "ProfileNode")
    head["first"], head["last"] = first, last
    set_ends(head["cutoff"], *cutoffs)
    set_ends(vec4s["q"][:, 1 :: spec.node_parts], *qs)
    set_ends(vec4s["k"][:, 1 :: spec.node_parts], *ks)
    if spec.node_parts > 1:
        set_ends(named(table, "ProfileDensity")["density"][:, 2::2], *densities)
    return table


def fitted_table(given: Inputs) -> np.ndarray:
    """Return the profiles fitted to a step, as `fit_profiles` does."""
    table, times = given.profiles().astype(float), []
    first = named(table, "ProfileHead")["first"][:, 0].astype(int)
    nodes = named(table, "ProfileNode")[:, 1:]
    for time in (0, 1):
        q, k = at_time(nodes["q"], time).T, at_time(nodes["k"], time).T
        times.append(fit_to_step(q, np.maximum(k, 0), first, given.params["dt"]))
    for name, early, late in zip("qk", *times, strict=True):
        set_ends(nodes[name], early.T, late.T)
    return table


def _squared_bed_slope(given: Inputs) -> np.ndarray:
    """Return the mean square of the smooth bed's slope in each column."""
    layout, column = given.spec.layout, given.column
    tables, corners = layout.split(given.arrays[1]), column + np.array([0, 1, 0, 1])[:, None]
    corners[2:] += layout.grid.row
    corners = np.where(corners < layout.grid.columns, corners, column)
    bed = tables["corners"]["low"]["start"][corners, 0].astype(float)
    widths = np.array([tables["columns"]["widths"][name][column] for name in ("per_dx", "per_dy")])
    near, far = (bed[1:3] - bed[0]) * widths, (bed[3] - bed[2:0:-1]) * widths
    return (near**2 + near * far + far**2).sum(axis=0) / 3


def sink_tables(given: Inputs) -> np.ndarray:
    """Return the deposition sink's table at both times, as `make_sinks` does."""
    spec, table, found = given.spec, given.profiles(), []
    first = named(table, "ProfileHead")["first"][:, 0].astype(int)
    nodes = named(table, "ProfileNode")[:, 1 :: spec.node_parts]
    across_bed = spec.across_bed and spec.across_bed * _squared_bed_slope(given)[:, None]
    for time, time_weight in enumerate(given.params["time_weight"]):
        q, k = (at_time(nodes[name], time) for name in "qk")
        settling = np.full(len(q), max(spec.in_flight, 0))
        if spec.air:
            lowest = given.interfaces(1)[:, :2]
            mass, depth = (np.diff(at_time(lowest[name], time_weight))[:, 0] for name in "qz")
            settling *= mass / depth
        k = np.maximum(k, 0) + across_bed
        found.append(sink_table(q, k, first, settling, given.params["longest_sink"]))
    return np.hstack(found)
