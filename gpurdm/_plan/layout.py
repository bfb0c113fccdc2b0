"""Packs a job into the structs and the one table that kernels/layout.h declares."""

from dataclasses import dataclass
from functools import cache

import numpy as np

from .column import Column
from .jobs import Advance, Walk
from .schedule import LEG_INTEGERS, LEG_REALS

PARKING_SCALARS = 24  # kernels/cuda.cu asserts that a Particle fits

_COUNTERS = ("count", "first_step", "steps", "purpose", "first_leg", "end_leg", "leg_count")
_OFFSETS = (
    *("cell_count", "cells", "gates", "lowest", "highest"),
    *("wind_count", "wind_keys", "winds", "source_count", "source_keys", "sources"),
    "moment_scales",
)
_AXES = ("x", "y", "z", "ground_x")
_SCALARS = (
    *("dt", "floor", "depth", "k0", "slope", "curvature", "settling", "mean_life"),
    *("lateral", "lateral_ratio", "longitudinal_ratio", "gamma", "sigma_w", "ground_clearance"),
)


@cache
def params_dtype(precision: str) -> np.dtype:
    axis = np.dtype([("edges", "i4"), ("bins", "i4")])
    fields: list = [
        ("first", "u8"),
        *((name, "u4") for name in _COUNTERS),
        ("round_keys", "u4", 20),
    ]
    fields += [(name, "i4") for name in _OFFSETS] + [(name, axis) for name in _AXES]
    fields += [(name, "u4") for name in ("histogram", "ground", "shared_bins", "outflow")]
    return np.dtype(fields + [(name, precision) for name in _SCALARS], align=True)


@cache
def leg_dtype(precision: str) -> np.dtype:
    return np.dtype([*((name, precision) for name in LEG_REALS), *LEG_INTEGERS], align=True)


@dataclass(frozen=True, eq=False)
class Packed:
    params: np.ndarray  # one struct, in an array of no dimensions
    tables: np.ndarray
    legs: np.ndarray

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

    def add_column(self, column: Column, gates: bool) -> None:
        self.set(floor=column.floor, depth=column.depth, cell_count=column.cells)
        self.set(k0=column.k0, slope=column.slope, curvature=column.curvature)
        if column.nodes is None or column.k_low is None or column.k_high is None:
            return
        low, high, width = column.k_low, column.k_high, np.diff(column.nodes)
        slope = np.clip((high - low) / width, -1e30, 1e30)
        lowest, highest = column.limits(self.precision)
        self.set(lowest=self.add(lowest), highest=self.add(highest))
        self.set(cells=self.add(self._records(low, slope, width, column.nodes[:-1])))
        if gates:
            # A node with K = 0 on either side is a wall: in exact arithmetic nothing passes it.
            down, up = np.full((2, *low.shape), -np.inf)
            passable, jump = (high[:, :-1] > 0) & (low[:, 1:] > 0), 2 * (low[:, 1:] - high[:, :-1])
            up[:, :-1], down[:, 1:] = np.where(passable, [jump, -jump], -np.inf)
            rising, falling = (
                self._records(2 * slope, width, up, down),
                self._records(-2 * slope, width, down, up),
            )
            self.set(gates=self.add(np.concatenate([rising, falling[:, ::-1]], axis=1)))

    def _records(self, *fields: np.ndarray) -> np.ndarray:
        return np.stack(np.broadcast_arrays(*fields), axis=-1, dtype=self.precision)

    def finish(self, legs: np.ndarray | None = None) -> Packed:
        legs = np.zeros(1, leg_dtype(self.precision)) if legs is None else legs
        return Packed(self.params, np.concatenate(self._parts), legs)


def pack_philox(precision: str, seed: int, index: int, purpose: int, blocks: int) -> Packed:
    packer = _Packer(precision, seed)
    packer.set(first_step=index, purpose=purpose, steps=blocks)
    return packer.finish()


def pack_advance(job: Advance) -> Packed:
    packer = _Packer(job.variant.precision, job.seed)
    packer.add_column(job.column, job.variant.scheme.name == "geodesic")
    packer.set(dt=job.dt, first_step=job.first_step, steps=job.steps)
    return packer.finish()


def pack_walk(walk: Walk) -> Packed:
    precision, scheme, material = walk.variant.precision, walk.variant.scheme, walk.material
    packer = _Packer(precision, walk.seed)
    packer.add_column(walk.column, scheme.name == "geodesic")
    heights, values = walk.wind.T
    slopes = np.append(np.diff(values) / np.diff(heights), 0)
    packer.set(
        end_leg=len(walk.legs),
        leg_count=len(walk.legs),
        wind_count=len(heights),
        wind_keys=packer.add(heights),
        winds=packer.add(np.stack([heights, values, slopes, 0 * slopes], axis=1)),
        source_count=len(walk.shares),
        source_keys=packer.add(walk.shares),
        sources=packer.add(walk.sources),
        moment_scales=packer.add(walk.moment_scales),
        histogram=walk.offsets[0],
        ground=walk.offsets[1],
        outflow=walk.outflow,
        settling=material.settling,
        mean_life=np.clip(1 / material.decay_rate, 1e-30, 1e30) if material.decay_rate else 0,
        lateral=walk.lateral[0],
        lateral_ratio=walk.lateral[1],
        longitudinal_ratio=walk.lateral[2],
        gamma=scheme.gamma,
        sigma_w=scheme.sigma_w,
        ground_clearance=walk.ground_clearance,
    )
    for axis, edges in walk.edges.items():
        packer.params[axis] = packer.add(edges), len(edges) - 1
    legs = walk.legs.astype(leg_dtype(precision))
    legs["frame"] *= 4 * walk.column.cells
    legs["charges"] = packer.add(walk.charges) + legs["charges"] * walk.charges[0].size
    return packer.finish(legs)
