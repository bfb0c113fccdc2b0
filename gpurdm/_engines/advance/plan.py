"""Makes the kernel and tables that calls of `advance` have in common.

A caller's loop asks for them at every step, so they are cached, under arguments that are rounded to
make them recur.
"""

import itertools
import math
import uuid
from collections import namedtuple
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from typing import Any, cast

import numpy as np

from gpurdm._backends.job import Kernel
from gpurdm._backends.packing import Packer, enumeration
from gpurdm._mixing.cells import Cells
from gpurdm._mixing.column import KINDS, Column, make_column
from gpurdm._mixing.fitting import MOST_FITTED_CELLS, StepFitter
from gpurdm._mixing.packing import mixing_features, pack_columns, steps_per_segment
from gpurdm._mixing.schemes import SCHEMES, Scheme
from gpurdm._mixing.walls import reach, window
from gpurdm._profiles.curve import Curve, Table

Pair = tuple[float, float]
_HEADER = "engines/advance/params.h"
_FIELDS = vars(enumeration("engines/advance/fields.h", "FieldName"))
# The arrays of a job in particles' own columns: z, ids, levels, k, first, bottom, top and settling.
OwnFields: Any = cast(
    Any, namedtuple("OwnFields", [name.removesuffix("_FIELD").lower() for name in _FIELDS])
)


@dataclass(frozen=True, eq=False)
class AdvancePlan:
    """A kernel with its parameters and tables. `cells` measures the work of one step."""

    kernel: Kernel
    params: np.ndarray  # all but the struct Call
    tables: np.ndarray
    cells: int
    column: Column | None = None  # unless each particle has its own
    top: float = math.inf
    token: str = field(default_factory=lambda: uuid.uuid4().hex)

    @cached_property
    def segment_steps(self) -> int:
        return steps_per_segment(self.cells)


def rounded_step(dt: float) -> float:
    """Return the power of sqrt(2) that is nearest to dt."""
    return 2 ** (round(2 * math.log2(dt)) / 2)


def rounded_out(low: float, high: float) -> Pair:
    """Return a range that holds this one, and whose ends are multiples of a power of two near its
    width."""
    unit = 2.0 ** math.frexp(max(high - low, 1e-9 * max(high, -low), 1e-30))[1]
    return low // unit * unit, -(-high // unit) * unit


@lru_cache(maxsize=64)
def cloud_of(curve: Curve, walls: Pair, start: Pair, octave: int) -> Pair:
    """Return a range of z that holds all that particles can reach in 2^octave seconds."""
    start = max(start[0], walls[0]), min(start[1], walls[1])
    low, high = reach(curve.thinned, walls, start, np.array([2.0**octave]))
    cloud = float(low[0]), float(high[0])
    return walls if isinstance(curve, Table) and window(walls, *cloud) == walls else cloud


@lru_cache(maxsize=32)
def shared_plan(
    curve: Curve, walls: Pair, cloud: Pair, scheme: Scheme, dt: float, interval: int, precision: str
) -> AdvancePlan:
    """Return the plan for particles that share a column. A table is fitted to steps of about dt,
    for one interval of K's times."""
    if isinstance(curve, Table):
        cells = _fitted(curve, walls, interval, dt if scheme.follows_k else None)
        bottom, top = window(walls, *cloud)
        if (bottom, top) != walls:
            cells = cells.on(np.unique(np.clip(cells.nodes, bottom, top)))
        column = Column("table", bottom, top - bottom, cells=cells)
    else:
        column = make_column(curve, walls, cloud, scheme)
    return plan_in(column, scheme, precision, walls[1])


def plan_in(column: Column, scheme: Scheme, precision: str, top: float) -> AdvancePlan:
    """Return the plan that walks in a given column."""
    packer, changing = Packer(_HEADER, precision), bool(column.cells and len(column.cells.low) > 1)
    pack_columns(packer, [column], scheme)
    packer.set("", top=top, segment_steps=steps_per_segment(column.cell_count))
    kernel = _kernel(scheme, column.kind, precision, changing=changing)
    return AdvancePlan(kernel, packer.params, packer.tables, column.cell_count, column, top)


@lru_cache(maxsize=32)
def _fitted(curve: Table, walls: Pair, interval: int, dt: float | None) -> Cells:
    table = replace(curve.thinned, k=curve.thinned.k[interval : interval + 2]).between(*walls)
    cells = Cells.of(table, table.k)
    return StepFitter(cells, True)([dt])[0] if dt and 1 < len(cells) <= MOST_FITTED_CELLS else cells


@lru_cache(maxsize=32)
def own_plan(
    scheme: Scheme, levels: int, precision: str, in_flight: bool = False, fits: bool = False
) -> AdvancePlan:
    """Return the plan for particles with columns of their own.

    With `in_flight`, geodesic steps move the particles that settle, and otherwise the rest. With
    `fits`, they fit each layer to the step as they meet it.
    """
    packer, cells = Packer(_HEADER, precision), (levels + 1) * (16 if in_flight or fits else 4)
    packer.set("", top=math.inf, levels=levels, segment_steps=steps_per_segment(cells))
    kernel = _kernel(scheme, "fitted" if fits else "given", precision, in_flight=in_flight)
    return AdvancePlan(kernel, packer.params, packer.tables, cells)


def fitting_plan(levels: int, dt: float, precision: str) -> AdvancePlan:
    """Return the plan that fits whole columns to the step."""
    packer = Packer("engines/advance/fitting_params.h", precision)
    packer.set("", dt=dt, levels=levels)
    return AdvancePlan(_fitting_kernel(precision), packer.params, packer.tables, 16 * (levels + 2))


def _fitting_kernel(precision: str) -> Kernel:
    features = ("LONG_STEP", True), ("CHANGING", False), ("IN_FLIGHT", False)
    return Kernel("engines/advance/fitting_kernel.h", precision, features)


def _kernel(scheme: Scheme, kind: str, precision: str, **keys: bool) -> Kernel:
    own = kind in ("given", "fitted")
    features = mixing_features(scheme, kind, own, **keys)
    features += ("GIVEN", own), ("FITS", kind == "fitted")
    compaction = scheme.follows_k and (own or kind == "table")
    return Kernel("engines/advance/kernel.h", precision, features, compaction)


def kernels() -> Iterator[Kernel]:
    """Yield every kernel of `advance`, with each scheme's default options."""
    schemes = [scheme for scheme in SCHEMES.values() if not scheme.eddy_step]
    for scheme, precision in itertools.product(schemes, ("float32", "float64")):
        yield from (_kernel(scheme, kind, precision) for kind in (*KINDS, "given"))
        yield _kernel(scheme, "table", precision, changing=True)
        if scheme.follows_k:
            yield _kernel(scheme, "given", precision, in_flight=True)
            yield _kernel(scheme, "fitted", precision)
    yield from map(_fitting_kernel, ("float32", "float64"))
