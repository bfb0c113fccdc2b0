"""Hands the vertical step to a kernel: its options, and the struct Mixing with its tables."""

from functools import partial
from weakref import WeakKeyDictionary

import numpy as np

from .._backends.packing import Packer, pack_structs
from .column import Column
from .schemes import Scheme

_structs = partial(pack_structs, "mixing/column_table.h")
_made: WeakKeyDictionary[Column, dict[tuple, dict[str, np.ndarray]]] = WeakKeyDictionary()


def mixing_features(
    scheme: Scheme, kind: str, busy: bool = False, changing: bool = False, in_flight: bool = False
) -> tuple[tuple[str, object], ...]:
    """Return the compile-time options of the vertical step, for a kind of column.

    `busy` says that the engine has much work of its own at each step, `changing` that K changes in
    time, and `in_flight` that settling acts within the geodesic flight.
    """
    return (
        ("SCHEME", scheme.identifier),
        ("COLUMN", f"{kind.title()}Column"),
        ("LONG_STEP", busy or kind == "table" or scheme.variates == "mixture"),
        ("CHANGING", changing),
        ("IN_FLIGHT", in_flight),
        ("EDDY_STEP", scheme.eddy_step),
        ("GAMMA_TERMS", scheme.m),
        ("TERMS", scheme.summands),
    )


def steps_per_segment(cells: int) -> int:
    """Return the most steps in a segment, given that each step may cross every cell. Short segments
    bound the float32 sums and the length of a GPU launch."""
    return min(max(2**20 // cells, 1), 4096)


def pack_columns(packer: Packer, columns: list[Column], scheme: Scheme, *extras: str) -> None:
    """Pack the columns' parameters, and their cells end to end.

    `extras` may name the further tables "details" and "forces". If the cells have two rows of K,
    the change from the first to the second follows the tables.
    """
    first, wanted = columns[0], ("cells", *["gates"] * scheme.follows_k, *extras)
    packer.set("mixing", floor=first.floor, depth=first.depth)
    packer.set("mixing formula", k0=first.k0, slope=first.slope, curvature=first.curvature)
    packer.set("mixing eddies", gamma=scheme.gamma, sigma_w=scheme.sigma_w)
    offsets = {"first_cells": first.cell_count, "most_cells": max(c.cell_count for c in columns)}
    if first.cells is not None:
        made = [_cell_tables(column, wanted, packer.precision) for column in columns]
        tables = {name: np.hstack([each[name] for each in made]) for name in made[0]}
        offsets |= {name: packer.add(tables[name]) for name in ("lowest", "highest")}
        starts = []
        for row in range(len(tables["cells"])):
            starts.append(packer.size)
            for name in wanted:
                if f"falling {name}" in tables:  # at negative indices
                    packer.add(tables[f"falling {name}"][row, ::-1])
                offsets.setdefault(name, packer.add(tables[name][row]))
        offsets["changes"] = starts[-1] - starts[0]
    packer.set("mixing tables", **offsets)


def _cell_tables(column: Column, wanted: tuple[str, ...], precision: str) -> dict[str, np.ndarray]:
    """Return a column's tables and its cells' limits. They are kept while the column lives, since a
    run and its trials share most of theirs."""
    assert column.cells is not None
    made = _made.setdefault(column, {})
    if (wanted, precision) not in made:
        limits = dict(zip(("lowest", "highest"), column.cells.limits(precision), strict=True))
        made[wanted, precision] = _make_cell_tables(column, wanted, precision) | limits
    return made[wanted, precision]


def _make_cell_tables(
    column: Column, wanted: tuple[str, ...], precision: str
) -> dict[str, np.ndarray]:
    """Return the tables that kernels/mixing/column_table.h declares, each as (rows, cells, 4).
    A second row holds the change from the first."""
    assert column.cells is not None
    low, high, width = column.cells.low, column.cells.high, column.cells.widths
    slope, base = np.clip((high - low) / width, -1e30, 1e30), column.cells.nodes[:-1]
    tables = {"cells": _structs("TableCell", k_low=low, slope=slope, width=width, base=base)}

    if "gates" in wanted:
        # A node with K = 0 on either side is a wall: in exact arithmetic nothing passes it.
        down, up = np.full((2, *low.shape), -np.inf)
        passable = high[:, :-1].any(axis=0) & low[:, 1:].any(axis=0)
        jump = 2 * (low[:, 1:] - high[:, :-1])
        up[:, :-1], down[:, 1:] = np.where(passable, [jump, -jump], -np.inf)
        for name, way, ahead, behind in (("gates", 1, up, down), ("falling gates", -1, down, up)):
            jumps = {"twice_jump_ahead": ahead, "twice_jump_behind": behind}
            tables[name] = _structs("Gate", twice_slope=2 * way * slope, width=width, **jumps)
    if "details" in wanted:
        true = column.true or column.cells
        slope = np.clip((true.high - true.low) / width, -1e30, 1e30)
        g = np.minimum(true.conductances, 1e30)
        tables["details"] = _structs("CellDetails", k_low=true.low, slope=slope, conductance=g)
    if "forces" in wanted:
        for name, way, far_k in (("forces", 1, high), ("falling forces", -1, low)):
            pull = 2 * far_k / width
            tables[name] = _structs(
                "SettlingForce", conductance=way * g, twice_far_k_per_width=pull
            )
    for rows in tables.values() if len(low) > 1 else ():
        rows[1] = np.subtract(rows[1], rows[0], np.zeros(rows[0].shape), where=np.isfinite(rows[0]))
    return {name: rows.astype(precision) for name, rows in tables.items()}
