"""Particles that take the same steps, and one pass of several such ensembles through the
records."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from gpurdm._execution.pools import Pool
from gpurdm._execution.ranges import fill
from gpurdm._execution.tally import Tally

from .plan import births
from .plan.births import AFLOAT, BIRTH_TIME, COLUMN, DEPOSITED, LEVEL, OFFSET, TAG, A, B, integers
from .plan.moves import Move
from .plan.packing import Plan
from .plan.tables import Report

FIRST_PATH = 2**62  # the number of the first particle that is followed
_STEPS_BETWEEN_SORTS = 32


@dataclass(eq=False)
class Ensemble:
    """It keeps its tallies from one batch of particles to the next."""

    plan: Plan
    seed: int
    division: float  # of the moves' steps
    first: int = 0  # the batch under way
    state: np.ndarray | None = None
    done: int = 0  # launches of that batch
    # By output: the rows of the counters that are not 0, and their words.
    tallies: dict[int, tuple[np.ndarray, np.ndarray]] = field(default_factory=dict)
    paths: np.ndarray | None = (
        None  # (lon, lat, z, source; particles; outputs), if they are followed
    )

    def begin(self, first: int, count: int) -> "Ensemble":
        problem, followed = self.plan.problem, first == FIRST_PATH
        self.first, self.done, self.state = first, 0, None
        self.state = births.unborn(problem, self.seed, first, count, followed)
        if followed:
            self.paths = np.full((4, count, len(problem.output.times)), np.nan)
            self.paths[3] = problem.releases.source[integers(self.state)[TAG] >> 2, None]
        return self

    def take(self, move: Move, pool: Pool) -> None:
        state, problem = self.state, self.plan.problem
        assert state is not None
        if move.steps >= _STEPS_BETWEEN_SORTS or move.number % _STEPS_BETWEEN_SORTS == 0:
            births.sort(state)
        job = self.plan.job(move, self.seed, self.first, state, self.paths is None)
        tally = Tally.empty(job.counters)
        fill(pool, job, tally, state.shape[1])
        if job.counters and move.output is not None:
            self._add(move.output, tally.words.reshape(-1, self.plan.width))
        if self.paths is not None and move.output is not None and move.planes is None:
            time, words = move.span[1], integers(state)
            born = problem.releases.times[words[TAG] >> 2, 0] + state[BIRTH_TIME] <= time
            who = np.flatnonzero(born & np.isin(words[TAG] & 3, (AFLOAT, DEPOSITED)))
            column, level = words[COLUMN, who], state[LEVEL, who].astype(float)
            columns = problem.columns_at(time, column)
            risen = (level[:, None] - np.arange(problem.model.grid.layers)).clip(0, 1) * np.diff(
                columns.z
            )
            z = columns.datum + columns.z[:, 0] + risen.sum(axis=1)
            places = problem.chart.place(column, *state[[A, B]][:, who].astype(float))
            self.paths[:3, words[OFFSET, who], move.output] = *places, z
        self.done += 1

    def _add(self, output: int, words: np.ndarray) -> None:
        rows = np.unique(np.flatnonzero(words) // words.shape[1])
        old_rows, old_words = self.tallies.get(output, (rows[:0], words[:0]))
        every = np.union1d(old_rows, rows)
        summed = np.zeros((len(every), words.shape[1]), np.uint64)
        summed[every.searchsorted(old_rows)] = old_words
        summed[every.searchsorted(rows)] += words[rows]
        self.tallies[output] = every, summed

    def stored(self, name: str) -> dict[str, np.ndarray]:
        """For a checkpoint."""
        rows = [
            np.stack([np.full(len(own), output), own]) for output, (own, _) in self.tallies.items()
        ]
        words = [own for _, own in self.tallies.values()]
        arrays = {
            "state": self.state,
            "paths": self.paths,
            "place": np.array([self.first, self.done]),
        }
        arrays |= {"rows": np.hstack(rows), "words": np.vstack(words)} if rows else {}
        return {f"{name}_{key}": value for key, value in arrays.items() if value is not None}

    def restore(self, name: str, arrays: dict[str, np.ndarray]) -> "Ensemble":
        self.state, self.paths = arrays.get(f"{name}_state"), arrays.get(f"{name}_paths")
        self.first, self.done = arrays[f"{name}_place"].tolist()
        if f"{name}_rows" in arrays:
            (outputs, rows), words = arrays[f"{name}_rows"], arrays[f"{name}_words"]
            self.tallies = {
                n: (rows[outputs == n], words[outputs == n]) for n in np.unique(outputs).tolist()
            }
        return self


def carry(
    ensembles: list[Ensemble],
    moves: list[Move],
    pool: Pool,
    bar: Any,
    on_launch: Callable[[list[Report]], object] = len,
) -> None:
    """Takes each to the last output, reading every record once. `on_launch` is told what
    balancing them has taken."""
    problem, reports = ensembles[0].plan.problem, {}
    launches = dict.fromkeys(ensembles, 0)
    for move in moves:
        for ensemble in ensembles:
            for number, part in enumerate(move.parts(ensemble.division)):
                launches[ensemble] += 1
                if ensemble.state is None or ensemble.done >= launches[ensemble]:
                    continue
                if move.interval not in reports:
                    reports[move.interval] = pool.call(problem.interval(move.interval).report)
                if number == 0:
                    births.release(
                        problem, ensemble.seed, ensemble.first, ensemble.state, move.span
                    )
                ensemble.take(part, pool)
                on_launch(list(reports.values()))
                if ensemble is ensembles[0]:
                    bar.set_postfix_str(problem.clock.words(part.span[1]), refresh=False)
                    bar.update(part.span[1] - moves[0].span[0] - bar.n)
    for ensemble in ensembles:
        ensemble.state = None
