"""Ensembles of particles that take the same steps, with all that they have tallied."""

from dataclasses import dataclass, field

import numpy as np

from .plan.births import in_turn
from .plan.packing import FlowPlan
from .plan.schedule import Schedule
from .state import release_numbers

FIRST_PATH, FIRST_PROBE = 2**62, 2**61  # the first numbers of particles that are not tallied
SNAPSHOT = "snapshot"
_KINDS = {SNAPSHOT: "", "mean": "mean_", "exposure": "exposure_"}  # and their keys in a checkpoint

# By kind, and by the output or the bin of time: the rows that are not all 0, and their words.
Tallies = dict[tuple[str, int], tuple[np.ndarray, np.ndarray]]


def add_tallies(tallies: Tallies, more: Tallies) -> None:
    """Add sparse tallies to others."""
    for key, (rows, words) in more.items():
        if key in tallies:
            (old_rows, old_words), every = tallies[key], np.union1d(tallies[key][0], rows)
            summed = np.zeros((len(every), words.shape[1]), np.uint64)
            summed[every.searchsorted(old_rows)] = old_words
            summed[every.searchsorted(rows)] += words
            rows, words = every, summed
        tallies[key] = rows, words


@dataclass(eq=False)
class Ensemble:
    """Particles that take the same steps, with the tallies of all their batches so far.

    The batch under way has `count` particles from number `first` on, and has been through `done`
    subsegments. Its `state` is the one that was last fetched from the devices, or None if the
    devices are to make it.
    """

    plan: FlowPlan
    seed: int
    schedule: Schedule
    first: int = 0
    count: int = 0
    done: int = 0
    state: np.ndarray | None = None
    tallies: Tallies = field(default_factory=dict)
    paths: np.ndarray | None = (
        None  # (lon, lat, z, source; particles; outputs), if they are followed
    )

    @property
    def is_tallied(self) -> bool:
        return self.first < FIRST_PROBE

    def begin(self, first: int, count: int) -> "Ensemble":
        """Start a batch of particles, which are paths or probes if their numbers say so."""
        problem = self.plan.problem
        self.first, self.count, self.done, self.state = first, count, 0, None
        if not self.is_tallied:
            self.state = state = in_turn(problem, self.seed, first, count, first == FIRST_PROBE)
        if first == FIRST_PATH:
            self.paths = np.full((4, count, len(problem.output.times)), np.nan)
            self.paths[3] = problem.releases.source[release_numbers(state), None]
        return self

    def end(self) -> None:
        """Drop the batch under way."""
        self.count, self.state = 0, None

    def stored(self, name: str) -> dict[str, np.ndarray]:
        """Return the arrays that a checkpoint keeps, with `name` before each one's key."""
        arrays = {
            "state": self.state,
            "paths": self.paths,
            "place": np.array([self.first, self.done]),
        }
        for kind, prefix in _KINDS.items():
            if own := {n: each for (of, n), each in sorted(self.tallies.items()) if of == kind}:
                rows = [np.stack([np.full(len(rows), n), rows]) for n, (rows, _) in own.items()]
                arrays[f"{prefix}rows"] = np.hstack(rows)
                arrays[f"{prefix}words"] = np.vstack([words for _, words in own.values()])
        return {f"{name}_{key}": value for key, value in arrays.items() if value is not None}

    def restore(self, name: str, arrays: dict[str, np.ndarray]) -> "Ensemble":
        """Take up the arrays that `stored` gave."""
        self.state, self.paths = arrays.get(f"{name}_state"), arrays.get(f"{name}_paths")
        self.count = 0 if self.state is None else self.state.shape[1]
        self.first, self.done = arrays[f"{name}_place"].tolist()
        for kind, prefix in _KINDS.items():
            if f"{name}_{prefix}rows" in arrays:
                (numbers, rows), words = (
                    arrays[f"{name}_{prefix}{key}"] for key in ("rows", "words")
                )
                for n in np.unique(numbers).tolist():
                    self.tallies[kind, n] = rows[numbers == n], words[numbers == n]
        return self
