"""Counts particles into the same integer words as the kernels."""

import numpy as np

from gpurdm._backends import random
from gpurdm._backends.counters import Weights, score, weigh

from ..walk import LARGEST_QUANTUM, TERMS, Walk
from .particles import AGE, Y_VARIANCE, Particles, X, sink_rate


def tally_stop(walk: Walk, number: int, p: Particles, age: np.ndarray, words: np.ndarray) -> None:
    """Tally the particles at the stop of segment `number`. `age` is on the run's clock, and is
    negative before a particle's birth."""
    segment, steady = walk.segments[number], walk.variant.steady
    if walk.variant.wind:
        normals = random.normal_pair(p.stream.block(number, random.LATERAL))
        variance = np.maximum(p.integrals[Y_VARIANCE], 0)
        p.y += np.sqrt(variance) * normals[0]
        p.integrals[X] += np.sqrt(variance * walk.lateral[2]) * normals[1]
        p.integrals[Y_VARIANCE] = 0
    released = age >= 0
    deposited, remaining = released & p.landed, released & ~p.landed
    in_interval = segment["k_start"] - p.plane * segment["spread"]
    time_weight = np.clip(in_interval * segment["k_rate"], 0, 1)
    time = segment["interval"] + time_weight * walk.variant.changing
    shown = remaining & ~(sink_rate(walk, p.z, p.dt, time) * p.dt > p.threshold)
    rate, age = walk.material.decay_rate, np.maximum(age, 0)
    travel = np.where(p.landed | steady, p.integrals[AGE], age)
    x = p.integrals[X] + walk.drift * travel
    position = {"x": x, "y": p.y, "z": p.z, "ground_x": x}
    cell, inside = cells_of(walk, position, ("x", "y", "z"))

    def weights(logarithm: np.ndarray) -> Weights:
        return weigh(walk.bands, logarithm, p.dither)

    lives = rate * np.maximum(travel, 0)
    whole = p.log_weight - segment["ground_scale"]
    undecayed = p.log_weight - segment["air_scale"] - (lives if steady else rate * age)
    kept = weights(np.where(p.landed, whole - lives, undecayed))
    terms = {
        "released": (weights(whole), released),
        "remaining": (kept, remaining),
        "shown": (kept, shown & walk.variant.material),
        "outside": (kept, shown & ~inside),
        "deposited": (kept, deposited),
    }
    if rate:
        terms |= {
            "undecayed": (weights(undecayed), released),
            "decayed": (weights(whole + np.log(np.maximum(-np.expm1(-lives), 1e-30))), released),
            "cross_air": (weights(whole - lives / 2), remaining),
            "cross_ground": (weights(whole - lives / 2), deposited),
        }
    row = walk.parts.of(words, "terms")[segment["row"]]
    row[TERMS.index("stalled"), 0] += np.uint64((released & p.stalled).sum())
    for name, (values, mask) in terms.items():
        score(row, np.full(len(mask), TERMS.index(name)), values, mask)
        if walk.sources:
            index = (segment["row"] * walk.sources + p.source) * len(TERMS) + TERMS.index(name)
            score(walk.parts.of(words, "source_terms"), index, values, mask)

    for axis in (1,) * walk.variant.wind if steady else (0, 1, 2) if walk.variant.wind else (2,):
        origin, scale = walk.moment_scales[segment["row"], axis]
        quanta = np.clip(np.rint((position["xyz"[axis]] - origin) * scale), 0, LARGEST_QUANTUM)
        for band, digits in enumerate(walk.parts.of(words, "moments")[segment["row"], :, axis]):
            mask = shown & (kept[0] == band)
            digits += _power_digits(quanta[mask].astype(np.uint64), kept[1][mask])

    def add_to(part: str, row: int, cell: np.ndarray, mask: np.ndarray) -> None:
        tallies = walk.parts.of(words, part)
        cells = tallies[0].size // walk.width
        score(tallies, (row * max(walk.sources, 1) + p.source) * cells + cell, kept, mask)

    if segment["output"] >= 0:
        add_to("histogram", segment["output"], cell, shown & inside)
    if segment["ground"] >= 0:
        cell, inside = cells_of(walk, position, ("ground_x", "y"))
        add_to("ground", segment["ground"], cell, deposited & inside)


def _power_digits(q: np.ndarray, units: np.ndarray) -> np.ndarray:
    """Return the summed digits of units times q, q^2 and q^3, by long multiplication in base
    2^32."""
    sums, digits = [], [units]
    for _ in range(3):
        carry, product = np.uint64(0), []
        for digit in digits:
            carry, digit = np.divmod(digit * q + carry, np.uint64(2**32))
            product.append(digit)
        digits = [*product, carry]  # type: ignore[list-item]
        sums += [digit.sum() for digit in digits]
    return np.array(sums, np.uint64)


def cells_of(
    walk: Walk, position: dict[str, np.ndarray], axes: tuple[str, ...]
) -> tuple[np.ndarray, np.ndarray]:
    """Return each particle's index in a row-major grid, and whether it is on the grid."""
    index, inside = np.zeros(len(position["z"]), np.int64), np.ones(len(position["z"]), bool)
    for axis in axes:
        if (edges := walk.edges.get(axis)) is not None:
            inside &= (position[axis] >= edges[0]) & (position[axis] <= edges[-1])
            index = index * (len(edges) - 1) + np.searchsorted(edges[1:-1], position[axis], "right")
    return index, inside
