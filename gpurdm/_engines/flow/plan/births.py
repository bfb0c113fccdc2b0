"""Releases a flow's particles. Each one's time and place follow from its number and the seed."""

import numpy as np

from gpurdm._arrays import Array
from gpurdm._backends import random
from gpurdm._backends.base import Backend
from gpurdm._backends.job import Job
from gpurdm._backends.packing import Packer, pack_structs

from ..case.problem import FlowProblem
from ..case.sources import fluid_in_source, require_fluid
from ..geometry import Pieces
from ..state import FATE_BITS, KEY_BITS, PARTICLE_HEADER, Fate, Row, Task, integers
from .particle_jobs import particle_job, particle_packer
from .weights import ReleaseWeights

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
# The tide changes the fluid in a source's pieces. That is tabulated at so many times in a segment,
# or only at its ends for a source of very many pieces.
_TIMES_OF_WEIGHTS, _MANY_PIECES = 9, 2**14


def in_turn(problem: FlowProblem, seed: int, first: int, count: int, probes: bool) -> np.ndarray:
    """Return the state of unreleased particles that go to the sources in turn.

    That suits paths and probes, which are not tallied. The golden ratio spreads them over time.
    """
    releases, chances = problem.releases, ReleaseWeights.of(problem).probabilities
    state = np.zeros((len(vars(Row)) if probes else Row.CURRENT, count), problem.spec.precision)
    ends, totals = np.cumsum(chances), np.bincount(releases.source, chances)
    totals, offset = totals[totals > 0], np.arange(count)
    phase = random.uniform(random.Stream.of_range(seed, first, 1).block(0, random.BIRTH)[2])
    rounds, turn = np.divmod(offset, len(totals))
    variate = ((rounds.astype(np.uint64) * _GOLDEN >> 11) / 2**53 + phase) % 1
    variate = np.cumsum(totals)[turn] - (1 - variate) * totals[turn]
    release = ends[:-1].searchsorted(variate, "right")
    within = (1 - (ends[release] - variate) / chances[release]).clip(0, 1)
    state[Row.BIRTH_TIME] = within * np.diff(releases.times[release])[:, 0]
    integers(state)[Row.COLUMN] = problem.geometry.columns[0]
    integers(state)[Row.OFFSET] = offset
    integers(state)[Row.TAG] = (release << FATE_BITS) + Fate.WAITING
    return state


def _halves(numbers: np.ndarray) -> np.ndarray:
    """Return whole numbers as the kernel's Keys, along a further last axis."""
    return np.stack([numbers >> KEY_BITS, numbers & (2**KEY_BITS - 1)], axis=-1)


def _keys(weights: np.ndarray) -> np.ndarray:
    """Return the Key of the probability that comes before each weight along the last axis."""
    ends = np.cumsum(weights, axis=-1)
    starts = np.concatenate([0 * ends[..., :1], ends[..., :-1]], axis=-1)
    return _halves(np.rint(starts / ends[..., -1:] * 4.0**KEY_BITS).astype(np.int64))


class Releaser:
    """Makes the jobs that release a problem's particles on one backend."""

    def __init__(self, problem: FlowProblem, backend: Backend) -> None:
        self._problem, self._backend = problem, backend
        pieces = Pieces.joined([source.pieces for source in problem.sources])
        (first_a, first_b), (second_a, second_b) = pieces.sides.transpose(1, 2, 0)
        table = pack_structs(
            PARTICLE_HEADER,
            "PieceEntry",
            column=pieces.column,
            a=pieces.origin[:, 0],
            b=pieces.origin[:, 1],
            is_triangle=pieces.triangle,
            first_a=first_a,
            first_b=first_b,
            second_a=second_a,
            second_b=second_b,
        )
        self._pieces = self._send(table)
        self._span: tuple[tuple[float, float], np.ndarray, Array] | None = None

    def _send(self, values: np.ndarray) -> Array:
        return self._backend.upload(values.astype(self._problem.spec.precision).ravel())

    def _packer(self, task: int, first: int, end: float) -> Packer:
        """Return a packer with the table of releases, whose times count from `end`."""
        releases = self._problem.releases
        start, last = releases.times.T
        packer = particle_packer(self._problem.spec.precision, task, first_particle=first)
        times = {"start": start - end, "duration": last - start, "source": releases.source}
        packer.set("", releases=packer.add(pack_structs(PARTICLE_HEADER, "ReleaseTimes", **times)))
        return packer

    def assignment(self, state: Array, seed: int, first: int, offset: int) -> Job:
        """Return the job that gives each particle of an empty state its release and its time. The
        batch starts at the particle `first`, and the state starts `offset` particles later."""
        chances = ReleaseWeights.of(self._problem).probabilities
        packer = self._packer(Task.ASSIGN, first, 0.0)
        packer.set("", release_keys=packer.add(_keys(chances)), release_count=len(chances))
        packer.set("", first_offset=offset, wet_column=self._problem.geometry.columns[0])
        return particle_job(packer, (packer.tables,), (state,), seed)

    def release(self, state: Array, seed: int, first: int, span: tuple[float, float]) -> Job | None:
        """Return the job that puts on the map the particles that are due by the end of a span of
        time, or None if none can be."""
        times = self._problem.releases.times
        active = (times[:, 0] <= span[1]) & ((times[:, 1] > span[0]) | (span[0] <= times.min()))
        if not active.any():
            return None
        if not self._span or self._span[0] != span:
            self._span = (
                span,
                *self._sources(np.unique(self._problem.releases.source[active]), span),
            )
        packer = self._packer(Task.RELEASE, first, span[1])
        packer.set("", sources=packer.add(self._span[1]))
        return particle_job(packer, (packer.tables, self._pieces, self._span[2]), (state,), seed)

    def _sources(self, active: np.ndarray, span: tuple[float, float]) -> tuple[np.ndarray, Array]:
        """Return the SourceEntry of every source, and the Keys of the `active` ones' pieces."""
        counts = np.array([len(source.pieces.size) for source in self._problem.sources])
        first_keys, (start, per_second, last_time) = 0 * counts, np.zeros((3, len(counts)))
        keys, size = [np.zeros((1, 2))], 1
        for number in active.tolist():
            times, weights = self._weights(number, span)
            start[number], last_time[number] = times[0] - span[1], len(times) - 1
            per_second[number] = len(times) - 1 and (len(times) - 1) / np.ptp(times)
            if counts[number] > 1:
                keys.append(_keys(weights).reshape(-1, 2))
                first_keys[number], size = size, size + weights.size
        fields = {
            "pieces": counts,
            "start": start,
            "per_second": per_second,
            "last_time": last_time,
        }
        tables = _halves(np.cumsum(counts) - counts), _halves(first_keys)
        entries = np.hstack([*tables, pack_structs(PARTICLE_HEADER, "SourceTimes", **fields)])
        return entries, self._send(np.concatenate(keys))

    def _weights(self, number: int, span: tuple[float, float]) -> tuple[np.ndarray, np.ndarray]:
        """Return even times over a source's release within a span, and the fluid that each of its
        pieces then holds."""
        problem = self._problem
        own = problem.releases.times[problem.releases.source == number]
        start, end = np.clip([own.min(), own.max()], *span)
        # A source may lie dry for a part of the span. The kernel then puts it on the bed.
        whole = require_fluid(problem, number, (start + end) / 2)
        if end <= start or len(whole) == 1 or problem.model.is_rigid:
            return np.array([start]), whole[None]
        times = np.linspace(start, end, _TIMES_OF_WEIGHTS if len(whole) <= _MANY_PIECES else 2)
        found = np.array([fluid_in_source(problem, number, time) for time in times])
        return times, np.where(found.any(axis=1, keepdims=True), found, whole)
