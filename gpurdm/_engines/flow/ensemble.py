"""Ensembles of particles that take the same steps, and their pass through the records."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from gpurdm._execution.pools import Pool
from gpurdm._execution.ranges import fill
from gpurdm._execution.tally import Tally

from .plan import births
from .plan.packing import FlowPlan
from .plan.schedule import Schedule, Subsegment
from .plan.segments import make_segments
from .state import Fate, Row, fates, integers, release_numbers, sort

if TYPE_CHECKING:
    from tqdm import tqdm

FIRST_PATH, FIRST_PROBE = 2**62, 2**61  # the first numbers of particles that are not tallied
_SORT_EVERY = 32  # steps


@dataclass(eq=False)
class Ensemble:
    """Particles that take the same steps, with the tallies of all their batches so far."""

    plan: FlowPlan
    seed: int
    schedule: Schedule
    first: int = 0  # the batch under way
    state: np.ndarray | None = None
    done: int = 0  # subsegments of that batch
    # By output: the rows of the counters that are not 0, and their words.
    tallies: dict[int, tuple[np.ndarray, np.ndarray]] = field(default_factory=dict)
    # (lon, lat, z, source; particles; outputs), if they are followed.
    paths: np.ndarray | None = None

    def begin(self, first: int, count: int) -> "Ensemble":
        """Start a batch of particles, which are paths or probes if their numbers say so."""
        problem, round_robin = self.plan.problem, first >= FIRST_PROBE
        self.first, self.done, self.state = first, 0, None
        self.state = births.unreleased(
            problem, self.seed, first, count, round_robin, first == FIRST_PROBE
        )
        if first == FIRST_PATH:
            self.paths = np.full((4, count, len(problem.output.times)), np.nan)
            self.paths[3] = problem.releases.source[release_numbers(self.state), None]
        return self

    def take(self, subsegment: Subsegment, pool: Pool) -> None:
        """Take the batch through one subsegment, and keep what that tallies."""
        state, segment = self.state, subsegment.segment
        assert state is not None
        if subsegment.steps >= _SORT_EVERY or subsegment.number % _SORT_EVERY == 0:
            sort(state, self.plan.problem.spec.layout.grid)
        job = self.plan.job(
            self.schedule, subsegment, self.seed, self.first, state, self.first < FIRST_PROBE
        )
        tally = Tally.empty(job.counters)
        fill(pool, job, tally, state.shape[1])
        if job.counters and segment.output is not None:
            self._add(segment.output, tally.words.reshape(-1, self.plan.width))
        if self.paths is not None and segment.output is not None and segment.phases is None:
            self._record_places(state, self.paths[..., segment.output], segment.span[1])
        self.done += 1

    def _record_places(self, state: np.ndarray, places: np.ndarray, time: float) -> None:
        """Write the longitude, latitude and height of each followed particle into `places`."""
        problem, words = self.plan.problem, integers(state)
        born = problem.releases.times[release_numbers(state), 0] + state[Row.BIRTH_TIME] <= time
        who = np.flatnonzero(born & np.isin(fates(state), (Fate.IN_FLUID, Fate.DEPOSITED)))
        column, layer_and_c = words[Row.COLUMN, who], state[Row.LAYER_AND_C, who].astype(float)
        columns = problem.columns_at(time, column)
        passed = (layer_and_c[:, None] - np.arange(problem.model.grid.layers)).clip(0, 1)
        z = columns.datum + columns.z[:, 0] + (passed * np.diff(columns.z)).sum(axis=1)
        lon, lat = problem.geometry.place(column, *state[[Row.A, Row.B]][:, who].astype(float))
        places[:3, words[Row.OFFSET, who]] = lon, lat, z

    def _add(self, output: int, words: np.ndarray) -> None:
        """Add a subsegment's counters to the sparse tallies of an output."""
        rows = np.unique(np.flatnonzero(words) // words.shape[1])
        old_rows, old_words = self.tallies.get(output, (rows[:0], words[:0]))
        every = np.union1d(old_rows, rows)
        summed = np.zeros((len(every), words.shape[1]), np.uint64)
        summed[every.searchsorted(old_rows)] = old_words
        summed[every.searchsorted(rows)] += words[rows]
        self.tallies[output] = every, summed

    def stored(self, name: str) -> dict[str, np.ndarray]:
        """Return the arrays that a checkpoint keeps, with `name` before each one's key."""
        rows = [
            np.stack([np.full(len(own), output), own]) for output, (own, _) in self.tallies.items()
        ]
        words = [own for _, own in self.tallies.values()]
        place = np.array([self.first, self.done])
        arrays = {"state": self.state, "paths": self.paths, "place": place}
        arrays |= {"rows": np.hstack(rows), "words": np.vstack(words)} if rows else {}
        return {f"{name}_{key}": value for key, value in arrays.items() if value is not None}

    def restore(self, name: str, arrays: dict[str, np.ndarray]) -> "Ensemble":
        """Take up the arrays that `stored` gave."""
        self.state, self.paths = arrays.get(f"{name}_state"), arrays.get(f"{name}_paths")
        self.first, self.done = arrays[f"{name}_place"].tolist()
        if f"{name}_rows" in arrays:
            (outputs, rows), words = arrays[f"{name}_rows"], arrays[f"{name}_words"]
            self.tallies = {
                n: (rows[outputs == n], words[outputs == n]) for n in np.unique(outputs).tolist()
            }
        return self


def advance(
    ensembles: list[Ensemble],
    pool: Pool,
    bar: "tqdm",
    on_subsegment: Callable[[Subsegment], object] = id,
) -> None:
    """Take each ensemble's batch to the last output, reading every record once."""
    problem, subsegments = ensembles[0].plan.problem, dict.fromkeys(ensembles, 0)
    segments = make_segments(problem)
    bar.n = bar.last_print_n = 0  # `reset` would show a bar that is still within its delay
    bar.total = segments[-1].span[1] - segments[0].span[0]
    for segment in segments:
        due = []
        for ensemble in ensembles:
            for subsegment in ensemble.schedule.subsegments.get(segment.number, ()):
                subsegments[ensemble] += 1
                if ensemble.state is not None and ensemble.done < subsegments[ensemble]:
                    due.append((ensemble, subsegment))
        for ensemble in dict.fromkeys(ensemble for ensemble, _ in due):
            assert ensemble.state is not None
            births.release(problem, ensemble.seed, ensemble.first, ensemble.state, segment.span)
        # All go through one period of K before its table gives way to the next.
        for ensemble, subsegment in sorted(due, key=lambda each: each[1].tables.period):
            ensemble.take(subsegment, pool)
            on_subsegment(subsegment)
            if (reached := subsegment.segment.span[1] - segments[0].span[0]) > bar.n:
                bar.set_postfix_str(problem.clock.words(subsegment.segment.span[1]), refresh=False)
                bar.update(reached - bar.n)
