"""Hands the vertical step to a kernel: its options, and the struct Mixing with its tables."""

import numpy as np

from .._backends.packing import Packer, records
from .column import Column
from .schemes import Scheme


def mixing_features(
    scheme: Scheme, kind: str, busy: bool = False, changing: bool = False, in_flight: bool = False
) -> tuple[tuple[str, object], ...]:
    """`busy` is whether the engine has much of its own to do at each step."""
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
    """Short segments bound float32 sums and GPU launches; a step may cross every cell."""
    return min(max(2**20 // cells, 1), 4096)


def pack_columns(packer: Packer, columns: list[Column], scheme: Scheme, *extras: str) -> None:
    """Their cells end to end, with the `extras` "details" and "forces" if they are wanted. With two
    rows of K, the change between them follows."""
    first, wanted = columns[0], ["cells", *["gates"] * scheme.follows_k, *extras]
    packer.set("mixing", floor=first.floor, depth=first.depth)
    packer.set("mixing formula", k0=first.k0, slope=first.slope, curvature=first.curvature)
    packer.set("mixing eddies", gamma=scheme.gamma, sigma_w=scheme.sigma_w)
    offsets = {"first_cells": first.cell_count, "most_cells": max(c.cell_count for c in columns)}
    if first.cells is not None:
        limits = [column.cells.limits(packer.precision) for column in columns if column.cells]
        lowest, highest = map(np.concatenate, zip(*limits, strict=True))
        offsets |= {"lowest": packer.add(lowest), "highest": packer.add(highest)}
        made = [_cell_records(column, wanted, packer.precision) for column in columns]
        tables = {name: np.hstack([each[name] for each in made]) for name in made[0]}
        starts = []
        for row in range(len(tables["cells"])):
            starts.append(packer.size)
            for name in wanted:
                if f"falling {name}" in tables:  # at negative indices
                    packer.add(tables[f"falling {name}"][row, ::-1])
                offsets.setdefault(name, packer.add(tables[name][row]))
        offsets["changes"] = starts[-1] - starts[0]
    packer.set("mixing tables", **offsets)


def _cell_records(column: Column, wanted: list[str], precision: str) -> dict[str, np.ndarray]:
    """Each is (rows, cells, 4); a second row holds the change from the first."""
    assert column.cells is not None
    low, high, width = column.cells.low, column.cells.high, column.cells.widths
    slope = np.clip((high - low) / width, -1e30, 1e30)
    tables = {"cells": records(low, slope, width, column.cells.nodes[:-1])}

    if "gates" in wanted:
        # A node with K = 0 on either side is a wall: in exact arithmetic nothing passes it.
        down, up = np.full((2, *low.shape), -np.inf)
        passable = high[:, :-1].any(axis=0) & low[:, 1:].any(axis=0)
        jump = 2 * (low[:, 1:] - high[:, :-1])
        up[:, :-1], down[:, 1:] = np.where(passable, [jump, -jump], -np.inf)
        tables["gates"] = records(2 * slope, width, up, down)
        tables["falling gates"] = records(-2 * slope, width, down, up)
    if "details" in wanted:
        true = column.true or column.cells
        true_slope = np.clip((true.high - true.low) / width, -1e30, 1e30)
        conductance = np.minimum(true.conductances, 1e30)
        tables["details"] = records(true.low, true_slope, conductance, 0)
        if "forces" in wanted:
            tables["forces"] = records(conductance, 2 * high / width, 0, 0)
            tables["falling forces"] = records(-conductance, 2 * low / width, 0, 0)
    for rows in tables.values() if len(low) > 1 else ():
        rows[1] = np.subtract(rows[1], rows[0], np.zeros(rows[0].shape), where=np.isfinite(rows[0]))
    return {name: rows.astype(precision) for name, rows in tables.items()}
