"""Packs a Walk as the kernel's params.h declares it."""

import math
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from gpurdm._backends.job import Job
from gpurdm._backends.packing import Packer, pack_structs, structs
from gpurdm._execution.tally import Parts
from gpurdm._mixing.column import Column
from gpurdm._mixing.log_axis import LogAxis
from gpurdm._mixing.packing import pack_columns

from ..numpy_reference.walk import walk_range
from ..walk import HEADER, PROBABILITY_UNITS, TERMS, Cohorts, Walk, require_headway


def make_job(walk: Walk) -> Job:
    """Return the job that runs a walk on any backend."""
    variant, rate, starts = walk.variant, walk.material.decay_rate, walk.parts.starts
    packer = Packer(HEADER, variant.precision)
    first_cells = _add_tables(packer, walk)
    _add_cohorts(packer, walk.cohorts)
    _add_floor(packer, walk)
    _add_wind(packer, walk)
    packer.set("", decay_rate=np.clip(rate, 1e-30, 1e20) if rate else 0)
    origin, scale = np.moveaxis(walk.moment_scales, -1, 0)
    packer.set("grading", youngest=walk.youngest, stagger=walk.stagger)
    packer.set(
        "grid",
        averaged=bool(walk.segments["spread"].any()),
        moment_scales=_add(packer, "MomentScale", origin=origin, quanta_per_metre=scale),
        bands=walk.bands,
        sources=walk.sources,
        **{name: starts[name] for name in ("moments", "histogram", "ground", "source_terms")},
        **{axis: (packer.add(edges), len(edges) - 1) for axis, edges in walk.edges.items()},
    )
    packer.set("path tally", first_word=starts["path"], bands=walk.path[1], batches=walk.path[2])
    packer.set(
        "path",
        cells=math.prod(walk.cells),
        spreads=walk.spreads,
        deposits=walk.material.deposition > 0,
    )
    return Job(
        variant.kernel,
        walk.seed,
        packer.params,
        (packer.tables, _segments(walk, first_cells)),
        costs=walk.segments["work"] * walk.most_cells + 8,  # 8 stands for the tally
        numpy_reference=partial(walk_range, walk),
        counters=walk.parts.size,
        first_bin=starts["histogram"],
        check=partial(_check, walk.parts),
    )


def _add(packer: Packer, struct: str, **fields: ArrayLike) -> int:
    """Append a table of the kernel's vec4s with these fields, and return its offset."""
    return packer.add(pack_structs("engines/column/particle.h", struct, **fields))


def _check(parts: Parts, words: np.ndarray) -> None:
    require_headway(parts.of(words, "terms")[:, TERMS.index("stalled")])


def _split(values: np.ndarray, precision: str) -> tuple[np.ndarray, np.ndarray]:
    """Return values as two parts, whose sum keeps the digits that the precision would lose."""
    rounded = values.astype(precision)
    return rounded, values - rounded


def _segments(walk: Walk, first_cells: np.ndarray) -> np.ndarray:
    """Return the walk's segments in the layout of the kernel's struct Segment."""
    given, precision = walk.segments, walk.variant.precision
    values = {name: given[name] for name in given.dtype.names or ()} | {
        "time": given["stop"],
        "time_rest": _split(given["stop"], precision)[1],
        "equal": given["steps"],
        "first_class": given["interval"] * (walk.step_classes.last + 1),
        "first_cell": first_cells[given["interval"]],
        "first_sink": given["interval"] * walk.sink.rates[0].size * (walk.sink.depth > 0),
    }

    def filled(struct: np.ndarray) -> np.ndarray:
        for name in struct.dtype.names or ():
            if struct[name].dtype.names:
                filled(struct[name])
            else:
                struct[name] = np.clip(values[name], -1e35, 1e35)
        return struct

    return filled(np.zeros(len(given), structs(HEADER, precision)["Segment"]))


def _add_tables(packer: Packer, walk: Walk) -> np.ndarray:
    """Pack the tables of K, and return the first cell of each interval of K's times. Step classes
    may share a table."""
    columns: list[Column] = []
    step_classes, totals = [], []
    for row in walk.tables:
        distinct = list(dict.fromkeys(row))
        starts = np.cumsum([0, *(column.cell_count for column in distinct)])
        step_classes += [(starts[distinct.index(column)], column.cell_count) for column in row]
        columns += distinct
        totals.append(starts[-1])
    extras = (
        ["details", "forces"] if walk.variant.in_flight else ["details"] * (walk.lateral[1] > 0)
    )
    pack_columns(packer, columns, walk.variant.scheme, *extras)
    first, count = np.transpose(step_classes)
    ranges = _add(packer, "CellRange", first=first, count=count)
    packer.set("mixing", settling=walk.material.settling)
    packer.set("mixing eddies", ground_clearance=walk.ground_clearance)
    packer.set("mixing tables", step_classes=ranges, steps=walk.step_classes.packed)
    return np.cumsum(totals) - totals


def _add_cohorts(packer: Packer, cohorts: Cohorts) -> None:
    """Pack each cohort's box and weight, and the cumulative probabilities by which one is drawn."""
    z, births, x, y = cohorts.boxes.transpose(1, 2, 0)
    dz, dt, dx, dy = np.diff(cohorts.boxes)[..., 0].T
    last, rest = _split(births[1], packer.precision)
    keys = (np.cumsum(cohorts.units) - cohorts.units) / PROBABILITY_UNITS
    packer.set(
        "cohorts",
        count=len(keys),
        keys=packer.add(keys),
        releases=_add(packer, "CohortRelease", z=z[0], z_span=dz, last_birth=last, birth_span=dt),
        areas=_add(packer, "CohortArea", x=x[0], x_span=dx, y=y[0], y_span=dy),
        weights=_add(
            packer,
            "CohortWeight",
            last_birth_rest=rest,
            log_weight=cohorts.log_weights,
            source=cohorts.sources,
        ),
    )


def _add_floor(packer: Packer, walk: Walk) -> None:
    """Pack the floor's sink, as bilinear patches in the logarithms of step and height."""
    sink = walk.sink
    rates = np.pad(np.minimum(sink.rates, 1e30), ((0, 0), (0, 1), (0, 1)), "edge")
    along, up = np.diff(rates, axis=1), np.diff(rates, axis=2)
    changes = {"by_height": up[:, :-1], "by_step": along[..., :-1], "by_both": np.diff(up, axis=1)}
    patches = _add(packer, "SinkPatch", rate=rates[:, :-1, :-1], **changes)
    packer.set("floor", outflow=walk.outflow, sink_rates=patches, sink_depth=sink.depth)
    packer.set("floor", sink_steps=sink.steps.packed, sink_heights=sink.heights.packed)
    packer.set("floor", sink_lowest=sink.heights.lowest, corrects_travel=walk.corrects_travel)


def _add_wind(packer: Packer, walk: Walk) -> None:
    """Pack the wind's linear pieces, the calm layers and the horizontal diffusivities."""
    heights, values = walk.wind.T
    slopes = np.append(np.diff(values) / np.diff(heights), 0)
    pieces = _add(packer, "WindPiece", height=heights, value=values, slope=slopes)
    depth, age, variance = walk.calm_layers.T
    calm = _add(packer, "CalmLayer", depth=depth, age_rate=age, y_variance_rate=variance)
    axis, guide, span = _guide(heights)
    keys = packer.add(np.append(heights, np.full(span, np.inf)))
    packer.set("wind", keys=keys, pieces=pieces, calm_layers=calm, drift=walk.drift)
    packer.set("wind", heights=axis.packed, guide=packer.add(guide), span=span)
    lateral, ratio, along = walk.lateral
    packer.set("wind", lateral=lateral, lateral_ratio=ratio, longitudinal_ratio=along)


def _guide(keys: np.ndarray) -> tuple[LogAxis, np.ndarray, int]:
    """Return a guide that shortens the search among many rising keys.

    It has a logarithmic axis of heights; for each of its points, the first key that may hold a
    height nearest to that point; and how many keys may.
    """
    positive = keys[keys > 1e-20]
    if len(positive) <= 8 or positive[-1] < 2 * positive[0]:
        return LogAxis(1.0, 2.0, 0), np.zeros(1), len(keys)
    last = min(4 * len(keys), 4096)
    axis = LogAxis(positive[0], (positive[-1] / positive[0]) ** (1 / last), last)
    # The margin is for the kernel's rounding.
    lows, highs = (axis.points * (axis.ratio**0.55 * 1.0001) ** sign for sign in (-1, 1))
    lows[0], highs[-1] = -np.inf, np.inf
    first, end = (np.maximum(np.searchsorted(keys, ends, "right"), 1) for ends in (lows, highs))
    return axis, first - 1, int((end - first).max()) + 1
