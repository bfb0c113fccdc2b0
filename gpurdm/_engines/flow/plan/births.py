"""A flow's particles, from their numbers: when they are released, and where."""

import math
from dataclasses import dataclass

import numpy as np

from ..case.problem import Problem
from ..case.sources import require_room

# As in kernels/engines/flow/params.h.
COLUMN, A, B, LEVEL, BIRTH_TIME, NOTE, OFFSET, TAG = range(8)
AFLOAT, DEPOSITED, EXITED, WAITING = range(4)
DENSEST_AIR = 2.0  # kg/m3
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_CHUNK = 2**16


def integers(state: np.ndarray) -> np.ndarray:
    """The rows that hold them."""
    return state.view(f"i{state.itemsize}")


def _uniforms(seed: int, numbers: np.ndarray, count: int) -> np.ndarray:
    """(count, particles), by SplitMix64 (Steele and others, 2014)."""

    def mixed(x: np.ndarray) -> np.ndarray:
        x = (x ^ (x >> 30)) * 0xBF58476D1CE4E5B9
        x = (x ^ (x >> 27)) * 0x94D049BB133111EB
        return x ^ (x >> 31)

    counters = mixed(numbers * _GOLDEN + mixed(np.array([seed], np.uint64)))
    return (
        mixed(counters + np.arange(1, count + 1, dtype=np.uint64)[:, None] * _GOLDEN) >> 11
    ) / 2**53


@dataclass(frozen=True, eq=False)
class Shares:
    """Half the particles go by mass, and half equally to the sources. Weights make up for that."""

    of_particles: np.ndarray
    log_weights: np.ndarray  # at most 0
    mass: float  # that N particles of the largest weight would stand for

    @classmethod
    def of(cls, problem: Problem) -> "Shares":
        source, amount = problem.releases.source, problem.releases.amount
        totals = np.bincount(source, amount)
        shares = (amount / amount.sum() + amount / totals[source] / np.count_nonzero(totals)) / 2
        weights = amount / shares
        return cls(shares, np.log(weights / weights.max()).round(12), float(weights.max()))


def unborn(
    problem: Problem, seed: int, first: int, count: int, by_turns: bool = False
) -> np.ndarray:
    """Their state. The golden ratio spreads any run of numbers evenly over the releases and their
    times; or within each source, if the sources take them `by_turns`."""
    releases, shares = problem.releases, Shares.of(problem).of_particles
    state, ends = np.zeros((8, count), problem.setting.precision), np.cumsum(shares)
    totals = np.bincount(releases.source, shares)
    totals, column = totals[totals > 0], problem.chart.columns[0]
    integers(state)[COLUMN], state[LEVEL] = column, problem.model.grid.layers - 1
    phase = _uniforms(seed, np.zeros(1, np.uint64), 1)[0]
    for start in range(0, count, _CHUNK):
        part, offset = slice(start, start + _CHUNK), np.arange(start, min(start + _CHUNK, count))
        numbers = offset.astype(np.uint64) + np.uint64(first)
        share = (
            ((numbers // (len(totals) if by_turns else 1)) * _GOLDEN >> 11) / 2**53 + phase
        ) % 1
        if by_turns:
            share = (
                np.cumsum(totals)[offset % len(totals)] - (1 - share) * totals[offset % len(totals)]
            )
        release = ends[:-1].searchsorted(share, "right")
        within = (1 - (ends[release] - share) / shares[release]).clip(0, 1)
        state[BIRTH_TIME, part] = within * np.diff(releases.times[release])[:, 0]
        integers(state)[OFFSET, part], integers(state)[TAG, part] = offset, 4 * release + WAITING
    return state


def release(
    problem: Problem, seed: int, first: int, state: np.ndarray, span: tuple[float, float]
) -> None:
    """Places those that are due by the end of a span of time."""
    words, releases, rooms = integers(state), problem.releases, {}
    if not (releases.times[:, 1] >= span[0])[releases.times[:, 0] <= span[1]].any():
        return
    for start in range(0, state.shape[1], 4 * _CHUNK):
        who = start + np.flatnonzero(words[TAG, start : start + 4 * _CHUNK] & 3 == WAITING)
        row = words[TAG, who] >> 2
        due = (
            np.minimum(releases.times[row, 0] + state[BIRTH_TIME, who], releases.times[row, 1])
            <= span[1]
        )
        who, source = who[due], releases.source[row[due]]
        order = source.argsort(kind="stable")
        numbers, starts = np.unique(source[order], return_index=True)
        for number, own in zip(numbers.tolist(), np.split(who[order], starts[1:]), strict=False):
            if number not in rooms:
                times = releases.times[releases.source == number]
                time = times[0, 0] if np.ptp(times) == 0 else sum(span) / 2
                rooms[number] = require_room(problem, number, time)
            draws = _uniforms(seed, words[OFFSET, own].astype(np.uint64) + np.uint64(first), 4)
            _place(problem, number, rooms[number], state, own, draws)


def _place(
    problem: Problem,
    number: int,
    room: tuple,
    state: np.ndarray,
    who: np.ndarray,
    draws: np.ndarray,
) -> None:
    pieces, grid, (columns, low, high, weights) = (
        problem.sources[number].pieces,
        problem.model.grid,
        room,
    )
    ends = np.cumsum(weights)
    piece = np.minimum(ends.searchsorted(draws[0] * ends[-1], "right"), np.flatnonzero(weights)[-1])
    along = np.where(pieces.triangle[piece] & (draws[1] + draws[2] > 1), 1 - draws[1:3], draws[1:3])
    fractions = pieces.origin[piece] + (along.T[..., None] * pieces.sides[piece]).sum(axis=1)
    q = low[piece] + draws[3] * (high - low)[piece]
    layer, count = np.zeros(len(who), np.int64), grid.layers
    while count > 1:
        middle = layer + count // 2
        layer, count = np.where(columns.q[piece, middle] <= q, middle, layer), count - count // 2
    floor, depth = columns.q[piece, layer], columns.q[piece, layer + 1] - columns.q[piece, layer]
    state[A, who], state[B, who] = fractions.clip(0, 1).T
    state[LEVEL, who] = layer + ((q - floor) / depth).clip(0, 1)
    integers(state)[COLUMN, who] = pieces.column[piece]
    integers(state)[TAG, who] -= WAITING
    if grid.air and problem.clock.way < 0:  # what the source receives grows with its air's density
        density = depth / (columns.z[piece, layer + 1] - columns.z[piece, layer])
        state[NOTE, who] = np.minimum(np.log(density) - math.log(DENSEST_AIR), 0)


def sort(state: np.ndarray) -> None:
    """Neighbours share lines of the cache, and those that do not move share packs. No draw
    changes."""
    words = integers(state)
    order = np.where(words[TAG] & 3 == AFLOAT, words[COLUMN], 2**31 - 1).argsort()
    for row in words:
        row[:] = row[order]
