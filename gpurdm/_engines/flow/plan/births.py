"""Releases a flow's particles. Each one's time and place follow from its number and the seed."""

from dataclasses import dataclass

import numpy as np

from ..case.problem import FlowProblem
from ..case.sources import fluid_in_source, require_fluid
from ..geometry import Pieces
from ..state import FATE_BITS, Fate, Row, fates, integers

DENSEST_AIR = 2.0  # kg/m3
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_CHUNK = 2**16
_TIMES_OF_WEIGHTS = 8  # in a segment, at which a source's pieces are weighed against each other


def _uniforms(seed: int, numbers: np.ndarray, first: int, end: int) -> np.ndarray:
    """Return some of each particle's own variates, by SplitMix64 (Steele and others, 2014)."""

    def mixed(x: np.ndarray) -> np.ndarray:
        x = (x ^ (x >> 30)) * 0xBF58476D1CE4E5B9
        x = (x ^ (x >> 27)) * 0x94D049BB133111EB
        return x ^ (x >> 31)

    counters = mixed(numbers * _GOLDEN + mixed(np.array([seed], np.uint64)))
    return (
        mixed(counters + np.arange(first + 1, end + 1, dtype=np.uint64)[:, None] * _GOLDEN) >> 11
    ) / 2**53


@dataclass(frozen=True, eq=False)
class ReleaseWeights:
    """The probability that a particle belongs to each release, and the weight that it then has.

    Half the particles go in proportion to mass, and half equally to the sources, so that a weak
    source is still sampled. The weights make up for that.
    """

    probabilities: np.ndarray
    log_weights: np.ndarray  # at most 0
    mass: float  # that N particles of the largest weight would stand for

    @classmethod
    def of(cls, problem: FlowProblem) -> "ReleaseWeights":
        source, amount = problem.releases.source, problem.releases.amount
        totals = np.bincount(source, amount)
        chances = (amount / amount.sum() + amount / totals[source] / np.count_nonzero(totals)) / 2
        weights = amount / chances
        return cls(chances, np.log(weights / weights.max()).round(12), float(weights.max()))


def unreleased(
    problem: FlowProblem,
    seed: int,
    first: int,
    count: int,
    round_robin: bool = False,
    probes: bool = False,
) -> np.ndarray:
    """Return the state of `count` particles that are not yet released, from number `first` on.

    Each draws its release and its time independently, as the standard errors assume. Paths and
    probes are not tallied, and go to the sources `round_robin`; the golden ratio spreads them over
    time.
    """
    releases, chances = problem.releases, ReleaseWeights.of(problem).probabilities
    state = np.zeros((len(vars(Row)) if probes else Row.CURRENT, count), problem.spec.precision)
    ends, totals = np.cumsum(chances), np.bincount(releases.source, chances)
    totals = totals[totals > 0]
    integers(state)[Row.COLUMN] = problem.geometry.columns[0]
    for start in range(0, count, _CHUNK):
        part, offset = slice(start, start + _CHUNK), np.arange(start, min(start + _CHUNK, count))
        numbers = offset.astype(np.uint64) + np.uint64(first)
        if round_robin:
            phase, turn = _uniforms(seed, np.zeros(1, np.uint64), 0, 1)[0], offset % len(totals)
            variate = (((numbers // len(totals)) * _GOLDEN >> 11) / 2**53 + phase) % 1
            variate = np.cumsum(totals)[turn] - (1 - variate) * totals[turn]
        else:
            variate = _uniforms(seed, numbers, 4, 5)[0]
        release = ends[:-1].searchsorted(variate, "right")
        within = (1 - (ends[release] - variate) / chances[release]).clip(0, 1)
        state[Row.BIRTH_TIME, part] = within * np.diff(releases.times[release])[:, 0]
        integers(state)[Row.OFFSET, part] = offset
        integers(state)[Row.TAG, part] = (release << FATE_BITS) + Fate.WAITING
    return state


def release(
    problem: FlowProblem, seed: int, first: int, state: np.ndarray, span: tuple[float, float]
) -> None:
    """Put on the map the particles that are due by the end of a span of time. The kernel gives each
    its height, in its column as that is at the moment of its birth."""
    words, releases, weights = integers(state), problem.releases, {}
    if not (releases.times[:, 1] >= span[0])[releases.times[:, 0] <= span[1]].any():
        return
    for start in range(0, state.shape[1], 4 * _CHUNK):
        who = start + np.flatnonzero(fates(state[:, start : start + 4 * _CHUNK]) == Fate.WAITING)
        times = releases.times[words[Row.TAG, who] >> FATE_BITS]
        birth = np.minimum(times[:, 0] + state[Row.BIRTH_TIME, who], times[:, 1])
        who, birth = who[birth <= span[1]], birth[birth <= span[1]]
        source = releases.source[words[Row.TAG, who] >> FATE_BITS]
        order = source.argsort(kind="stable")
        numbers, starts = np.unique(source[order], return_index=True)
        for number, own in zip(numbers.tolist(), np.split(order, starts[1:]), strict=False):
            if number not in weights:
                weights[number] = _weights(problem, number, span)
            draws = _uniforms(
                seed, words[Row.OFFSET, who[own]].astype(np.uint64) + np.uint64(first), 0, 4
            )
            piece = _piece(*weights[number], birth[own], draws[0])
            _place(problem.sources[number].pieces, piece, state, who[own], draws[1:])


def _weights(
    problem: FlowProblem, number: int, span: tuple[float, float]
) -> tuple[np.ndarray, np.ndarray]:
    """Return some times at which a source releases within a span, and the fluid that each of its
    pieces then holds. The tide changes that."""
    times = problem.releases.times[problem.releases.source == number]
    start, end = np.clip([times.min(), times.max()], *span)
    count = _TIMES_OF_WEIGHTS if end > start and len(problem.sources[number].pieces.size) > 1 else 1
    middles = start + (end - start) * (np.arange(count) + 0.5) / count
    # A source may lie dry for a part of the span. The kernel then puts it on the bed.
    whole = require_fluid(problem, number, (start + end) / 2)
    found = np.array(
        [fluid_in_source(problem, number, time) for time in middles] if count > 1 else [whole]
    )
    return middles, np.where(found.any(axis=1, keepdims=True), found, whole)


def _piece(
    times: np.ndarray, weights: np.ndarray, birth: np.ndarray, variate: np.ndarray
) -> np.ndarray:
    """Return each particle's piece of its source, by the weights at the time nearest its birth."""
    nearest, piece = ((times[1:] + times[:-1]) / 2).searchsorted(birth), np.zeros(len(birth), int)
    for n, own in enumerate(weights):
        ends, who = np.cumsum(own), nearest == n if len(times) > 1 else slice(None)
        piece[who] = np.minimum(
            ends.searchsorted(variate[who] * ends[-1], "right"), np.flatnonzero(own)[-1]
        )
    return piece


def _place(
    pieces: Pieces, piece: np.ndarray, state: np.ndarray, who: np.ndarray, draws: np.ndarray
) -> None:
    """Put each particle at a uniformly random point of its piece, and mark it as released."""
    along = np.where(pieces.triangle[piece] & (draws[0] + draws[1] > 1), 1 - draws[:2], draws[:2])
    fractions = pieces.origin[piece] + (along.T[..., None] * pieces.sides[piece]).sum(axis=1)
    state[Row.A, who], state[Row.B, who] = fractions.clip(0, 1).T
    state[Row.LAYER_AND_C, who] = -1 - draws[2]
    integers(state)[Row.COLUMN, who] = pieces.column[piece]
    integers(state)[Row.TAG, who] += Fate.IN_FLUID - Fate.WAITING
