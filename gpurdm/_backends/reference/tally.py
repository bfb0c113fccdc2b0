"""Counts particles into the same integer words as the kernels."""

import numpy as np

from ..._plan.jobs import CENSUS, LARGEST_QUANTUM, LIMBS, ROW_WORDS, Walk
from . import random
from .particles import AGE, Y_VARIANCE, Particles, X


def record(
    walk: Walk,
    number: int,
    p: Particles,
    released: np.ndarray,
    charged: np.ndarray,
    words: np.ndarray,
) -> None:
    leg = walk.legs[number]
    if walk.variant.wind:
        normals = random.normal_pair(p.stream.block(number, random.LATERAL))
        variance = np.maximum(p.gains[Y_VARIANCE], 0)
        p.y += np.sqrt(variance) * normals[0]
        p.gains[X] += np.sqrt(variance * walk.lateral[2]) * normals[1]
        p.gains[Y_VARIANCE] = 0
    decayed = released & (p.gains[AGE] > p.lifetime)
    landed = p.landed | charged
    deposited, remaining = released & ~decayed & landed, released & ~decayed & ~landed
    position = {"x": p.gains[X], "y": p.y, "z": p.z, "ground_x": p.gains[X]}
    rows, histogram, ground = np.split(words, walk.offsets[:2])

    if (output := leg["output"]) >= 0:
        row = rows.reshape(-1, ROW_WORDS)[output]
        census = released, remaining, deposited, decayed, released & p.stalled
        row[: len(CENSUS)] += np.sum(census, axis=1, dtype=np.uint64)
        for axis in () if walk.variant.steady else (0, 1, 2) if walk.variant.wind else (2,):
            origin, scale = walk.moment_scales[output, axis]
            quanta = np.clip(
                np.rint((position["xyz"[axis]][remaining] - origin) * scale), 0, LARGEST_QUANTUM
            )
            row[len(CENSUS) :].reshape(3, LIMBS)[axis] += _power_limbs(quanta.astype(np.uint64))
        _count(
            walk, position, ("x", "y", "z"), remaining, histogram.reshape(walk.outputs, -1)[output]
        )
    if leg["ground"] >= 0:
        deposited &= p.landed if walk.variant.steady else True
        _count(
            walk,
            position,
            ("ground_x", "y"),
            deposited,
            ground.reshape(walk.grounds, -1)[leg["ground"]],
        )


def _power_limbs(q: np.ndarray) -> np.ndarray:
    square_high, square_low = np.divmod(q * q, 2**32)
    carry, cube_low = np.divmod(square_low * q, 2**32)
    cube_high, cube_middle = np.divmod(square_high * q + carry, 2**32)
    return np.sum([q, square_low, square_high, cube_low, cube_middle, cube_high], axis=1)


def _count(
    walk: Walk,
    position: dict[str, np.ndarray],
    axes: tuple[str, ...],
    mask: np.ndarray,
    bins: np.ndarray,
) -> None:
    index = np.zeros(len(mask), np.int64)
    for axis in axes:
        if (edges := walk.edges.get(axis)) is not None:
            mask = mask & (position[axis] >= edges[0]) & (position[axis] <= edges[-1])
            index = index * (len(edges) - 1) + np.searchsorted(edges[1:-1], position[axis], "right")
    np.add.at(bins, index[mask], np.uint64(1))
