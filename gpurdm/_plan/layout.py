"""Packs a job into the structs and the one table that kernels/layout.h declares."""

import math
from dataclasses import dataclass
from functools import cache

import numpy as np

from .column import Column
from .jobs import SHARE_UNITS, Advance, Cohorts, Ladder, Sink, Walk

PARKING_SCALARS = 32  # kernels/cuda.cu asserts that a Particle fits

_COUNTERS = (
    *("count", "first_step", "steps", "purpose"),
    *("first_segment", "end_segment", "segment_count"),
)
_OFFSETS = (
    *("first_cells", "most_cells", "cells", "details", "gates", "forces", "lowest", "highest"),
    *("levels", "changes", "wind_count", "wind_keys", "winds", "calm_layers"),
    *("cohort_count", "cohort_keys", "cohorts", "sink_rates", "moment_scales", "bands"),
)
_AXES = ("x", "y", "z", "ground_x")
_WORDS = ("moments", "histogram", "ground", "shared_bins", "outflow", "averaged")
_LADDERS = ("level_ladder", "sink_steps", "sink_heights")
_SCALARS = (
    *("dt", "floor", "depth", "k0", "slope", "curvature", "settling", "decay_rate", "drift"),
    *("lateral", "lateral_ratio", "longitudinal_ratio", "gamma", "sigma_w", "ground_clearance"),
    *("sink_lowest", "sink_depth", "youngest", "stagger"),
)
_SEGMENT_SCALARS = (
    *("stop", "stop_rest", "spread", "gap", "gap_spread", "start", "end", "k_start", "k_rate"),
    *("coarseness", "longest", "slowness", "air_scale", "ground_scale"),
)
_SEGMENT_INTEGERS = (
    *(("first_step", "u4"), ("steps", "u4")),
    *(("first_level", "i4"), ("first_cell", "i4"), ("first_sink", "i4"), ("releases", "u4")),
    *(("row", "i4"), ("output", "i4"), ("ground", "i4")),
)


@cache
def params_dtype(precision: str) -> np.dtype:
    axis = np.dtype([("edges", "i4"), ("bins", "i4")])
    ladder = np.dtype([("scale", precision), ("shift", precision), ("last", "i4")], align=True)
    fields: list = [
        ("first", "u8"),
        *((name, "u4") for name in _COUNTERS),
        ("round_keys", "u4", 20),
    ]
    fields += [(name, "i4") for name in _OFFSETS] + [(name, axis) for name in _AXES]
    fields += [(name, "u4") for name in _WORDS] + [(name, ladder) for name in _LADDERS]
    return np.dtype(fields + [(name, precision) for name in _SCALARS], align=True)


@cache
def segment_dtype(precision: str) -> np.dtype:
    fields = [*((name, precision) for name in _SEGMENT_SCALARS), *_SEGMENT_INTEGERS]
    return np.dtype(fields, align=True)


@dataclass(frozen=True, eq=False)
class Packed:
    params: np.ndarray  # one struct, in an array of no dimensions
    tables: np.ndarray
    segments: np.ndarray

    def for_range(self, first: int, count: int, **fields: int) -> np.ndarray:
        params = self.params.copy()
        for name, value in {"first": first, "count": count, **fields}.items():
            params[name] = value
        return params


class _Packer:
    def __init__(self, precision: str, seed: int) -> None:
        self.precision = precision
        self.params = np.zeros((), params_dtype(precision))
        self._parts = [np.zeros(4, precision)]
        self._size = 4
        key = np.array([seed & 0xFFFFFFFF, seed >> 32], np.uint64)
        weyl = np.array([0x9E3779B9, 0xBB67AE85], np.uint64)
        self.params["round_keys"] = (key + np.arange(10, dtype=np.uint64)[:, None] * weyl).ravel()

    def set(self, **fields: float) -> None:
        for name, value in fields.items():
            self.params[name] = value

    def add(self, values: np.ndarray) -> int:
        """Appends to the table, on a boundary of four, and returns the offset."""
        offset, padding = self._size, np.zeros(-values.size % 4, self.precision)
        self._parts += [values.astype(self.precision).ravel(), padding]
        self._size += values.size + len(padding)
        return offset

    def add_ladder(self, name: str, ladder: Ladder) -> None:
        scale = 1 / math.log(ladder.ratio)
        self.params[name] = scale, -math.log(ladder.lowest) * scale, ladder.last

    def add_columns(self, columns: list[Column], wanted: list[str]) -> None:
        """Their cells end to end. With two rows of K, the change between them follows."""
        first = columns[0]
        self.set(floor=first.floor, depth=first.depth)
        self.set(k0=first.k0, slope=first.slope, curvature=first.curvature)
        self.set(first_cells=first.cell_count, most_cells=max(c.cell_count for c in columns))
        if first.cells is None:
            return
        limits = [column.cells.limits(self.precision) for column in columns if column.cells]
        lowest, highest = map(np.concatenate, zip(*limits, strict=True))
        self.set(lowest=self.add(lowest), highest=self.add(highest))
        made = [_cell_records(column, wanted, self.precision) for column in columns]
        records = {name: np.concatenate([each[name] for each in made], axis=1) for name in wanted}
        for name in wanted:
            self.params[name] = self.add(records[name][0])
        if len(first.cells.low) > 1:
            self.set(changes=self._size - int(self.params[wanted[0]]))
            for name in wanted:
                self.add(records[name][1])

    def add_cohorts(self, cohorts: Cohorts) -> None:
        (z, births, x, y), span = cohorts.boxes.transpose(1, 2, 0), np.diff(cohorts.boxes)[..., 0].T
        last, rest = self.split(births[1])
        fields = z[0], span[0], last, span[1], x[0], span[2], y[0], span[3], rest
        keys = (np.cumsum(cohorts.units) - cohorts.units) / SHARE_UNITS
        self.set(cohort_count=len(keys), cohort_keys=self.add(keys))
        self.set(cohorts=self.add(_records(*fields, cohorts.log_weights, 0, 0)))

    def add_sink(self, sink: Sink) -> None:
        rates = np.pad(np.minimum(sink.rates, 1e30), ((0, 0), (0, 1), (0, 1)), "edge")
        along, up = np.diff(rates, axis=1), np.diff(rates, axis=2)
        patches = _records(rates[:, :-1, :-1], up[:, :-1], along[..., :-1], np.diff(up, axis=1))
        self.set(
            sink_rates=self.add(patches), sink_depth=sink.depth, sink_lowest=sink.heights.lowest
        )
        self.add_ladder("sink_steps", sink.steps)
        self.add_ladder("sink_heights", sink.heights)

    def split(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """As a sum of two Scalars."""
        rounded = values.astype(self.precision)
        return rounded, values - rounded

    def finish(self, segments: np.ndarray | None = None) -> Packed:
        segments = np.zeros(1, segment_dtype(self.precision)) if segments is None else segments
        return Packed(self.params, np.concatenate(self._parts), segments)


def _records(*fields: np.ndarray | float) -> np.ndarray:
    return np.stack(np.broadcast_arrays(*fields), axis=-1)


def _cell_records(column: Column, wanted: list[str], precision: str) -> dict[str, np.ndarray]:
    """Each is (rows, cells or passages, 4); a second row holds the change from the first."""
    assert column.cells is not None
    low, high, width = column.cells.low, column.cells.high, column.cells.widths
    slope = np.clip((high - low) / width, -1e30, 1e30)
    records = {"cells": _records(low, slope, width, column.cells.nodes[:-1])}

    def passages(rising: np.ndarray, falling: np.ndarray) -> np.ndarray:
        return np.concatenate([rising, falling[:, ::-1]], axis=1)

    if "gates" in wanted:
        # A node with K = 0 on either side is a wall: in exact arithmetic nothing passes it.
        down, up = np.full((2, *low.shape), -np.inf)
        passable = high[:, :-1].any(axis=0) & low[:, 1:].any(axis=0)
        jump = 2 * (low[:, 1:] - high[:, :-1])
        up[:, :-1], down[:, 1:] = np.where(passable, [jump, -jump], -np.inf)
        records["gates"] = passages(
            _records(2 * slope, width, up, down), _records(-2 * slope, width, down, up)
        )
    if "details" in wanted:
        true = column.true or column.cells
        true_slope = np.clip((true.high - true.low) / width, -1e30, 1e30)
        conductance = np.minimum(true.conductances, 1e30)
        records["details"] = _records(true.low, true_slope, conductance, 0)
        if "forces" in wanted:
            records["forces"] = passages(
                _records(conductance, 2 * high / width, 0, 0),
                _records(-conductance, 2 * low / width, 0, 0),
            )
    for rows in records.values() if len(low) > 1 else ():
        rows[1] = np.subtract(rows[1], rows[0], np.zeros(rows[0].shape), where=np.isfinite(rows[0]))
    return {name: rows.astype(precision) for name, rows in records.items()}


def pack_philox(precision: str, seed: int, index: int, purpose: int, blocks: int) -> Packed:
    packer = _Packer(precision, seed)
    packer.set(first_step=index, purpose=purpose, steps=blocks)
    return packer.finish()


def pack_advance(job: Advance) -> Packed:
    packer = _Packer(job.variant.precision, job.seed)
    packer.add_columns(
        [job.column], ["cells", *["gates"] * (job.variant.scheme.name == "geodesic")]
    )
    packer.set(dt=job.dt, first_step=job.first_step, steps=job.steps)
    return packer.finish()


def pack_walk(walk: Walk) -> Packed:
    variant, material = walk.variant, walk.material
    packer = _Packer(variant.precision, walk.seed)
    first_cells = _add_tables(packer, walk)
    packer.add_cohorts(walk.cohorts)
    packer.add_sink(walk.sink)
    heights, values = walk.wind.T
    slopes = np.append(np.diff(values) / np.diff(heights), 0)
    packer.set(
        end_segment=len(walk.segments),
        segment_count=len(walk.segments),
        wind_count=len(heights),
        wind_keys=packer.add(heights),
        winds=packer.add(_records(heights, values, slopes, 0)),
        calm_layers=packer.add(_records(*walk.calm_layers.T, 0)),
        moment_scales=packer.add(walk.moment_scales),
        bands=walk.bands,
        **{name: walk.offsets[name] for name in ("moments", "histogram", "ground")},
        outflow=walk.outflow,
        averaged=bool(walk.segments["spread"].any()),
        settling=material.settling,
        decay_rate=np.clip(material.decay_rate, 1e-30, 1e20) if material.decay_rate else 0,
        drift=walk.drift,
        lateral=walk.lateral[0],
        lateral_ratio=walk.lateral[1],
        longitudinal_ratio=walk.lateral[2],
        gamma=variant.scheme.gamma,
        sigma_w=variant.scheme.sigma_w,
        ground_clearance=walk.ground_clearance,
        youngest=walk.youngest,
        stagger=walk.stagger,
    )
    for axis, edges in walk.edges.items():
        packer.params[axis] = packer.add(edges), len(edges) - 1

    segments, interval = (
        np.zeros(len(walk.segments), segment_dtype(variant.precision)),
        walk.segments["interval"],
    )
    for name in set(segments.dtype.names or ()) & set(walk.segments.dtype.names or ()):
        values = walk.segments[name]
        segments[name] = np.clip(values, -1e35, 1e35) if values.dtype.kind == "f" else values
    segments["stop_rest"] = packer.split(walk.segments["stop"])[1]
    segments["first_level"] = interval * (walk.levels.last + 1)
    segments["first_cell"] = first_cells[interval]
    segments["first_sink"] = interval * walk.sink.rates[0].size * (walk.sink.depth > 0)
    return packer.finish(segments)


def _add_tables(packer: _Packer, walk: Walk) -> np.ndarray:
    """Returns the first cell of each interval of K's times. Levels may share a table."""
    columns: list[Column] = []
    levels, totals = [], []
    for row in walk.tables:
        distinct = list(dict.fromkeys(row))
        starts = np.cumsum([0, *(column.cell_count for column in distinct)])
        levels += [(starts[distinct.index(column)], column.cell_count, 0, 0) for column in row]
        columns += distinct
        totals.append(starts[-1])
    variant = walk.variant
    wanted = {
        "cells": True,
        "gates": variant.scheme.name == "geodesic",
        "details": variant.in_flight or walk.lateral[1] > 0,
        "forces": variant.in_flight,
    }
    packer.add_columns(columns, [name for name in wanted if wanted[name]])
    packer.set(levels=packer.add(np.array(levels)))
    packer.add_ladder("level_ladder", walk.levels)
    return np.cumsum(totals) - totals
