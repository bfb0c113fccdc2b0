"""Measures the error of a step: a small run of the scheme, set against finite volumes."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from .._case.problem import Problem
from .._execution.pools import Pool
from .._execution.ranges import fill
from .._execution.tally import Tally
from .._plan.build import make_plan
from .._plan.grid import Probe
from .finite_volume import Solution, solve

BINS = 40
_MOST_OUTPUTS = 6
# The choice of step must not depend on the case's seed, nor share random words with its run.
_SEED = 0x9E3779B97F4A7C15


class Pilot:
    """The error is the total variation distance, at each of a few outputs, over 40 bins
    across the cloud; deposited and decayed material count as two more."""

    def __init__(
        self,
        problem: Problem,
        pool: Pool,
        precision: float,
        most_cells: int,
        tick: Callable[[int], object],
    ) -> None:
        """`precision` is what the finite volumes should reach; `tick` is told of particles run."""
        self._tick = tick
        self._trial: tuple | None = None
        self._problem, self._pool = replace(problem, seed=_SEED), pool
        stops = problem.output.stops[1]
        self.outputs = _some_outputs(stops - problem.sources.first)
        solution, self.reference_error = solve(problem, stops[self.outputs], precision, most_cells)
        self._released = problem.sources.released(stops[self.outputs])
        self._bins = [self._bins_across(solution, row) for row in range(len(self.outputs))]
        self._edges = np.unique(np.concatenate(self._bins))
        self._expected = self._fractions(solution)

    def start(self, resolution: np.ndarray | None, rows: int) -> None:
        """A trial as far as the first `rows` of the pilot's outputs, unless it is the last one."""
        trial = None if resolution is None else resolution.tolist(), rows
        if trial != self._trial:
            self._walk = make_plan(
                self._problem, resolution, Probe(self.outputs[:rows], self._edges)
            ).walk
            self._tally, self._trial = Tally.empty(self._walk), trial

    def errors(self, particles: int) -> np.ndarray:
        """With the sampling variance taken out of each bin. Noise alone leaves about `noise`."""
        tally = self._tally
        fill(self._pool, self._walk, tally, particles, self._tick)
        particles = tally.particles
        below = np.cumsum(np.pad(tally.histogram(self._walk), ((0, 0), (1, 0))), axis=1)
        errors = np.zeros(len(below))
        for row, released in enumerate(tally.census("released")):
            inside = np.diff(below[row, np.searchsorted(self._edges, self._bins[row])])
            gone = [tally.census(name)[row] for name in ("deposited", "decayed")]
            counts = np.array([*inside, *gone, released - inside.sum() - sum(gone)])
            share = np.clip(self._expected[row], 0, 1)
            squares = np.maximum(
                (counts - released * share) ** 2 - released * share * (1 - share), 0
            )
            # An output that few particles have reached is noisier, and counts for less.
            errors[row] = np.sqrt(squares / (max(released, 1) * particles)).sum() / 2
        # Taking out the noise also takes out up to a fifth of a small error.
        return errors / 0.8

    @staticmethod
    def noise(particles: int) -> float:
        return 0.21 * (BINS / particles) ** 0.5

    def _bins_across(self, solution: Solution, row: int) -> np.ndarray:
        edges, mass = solution.edges, np.maximum(solution.mass[row], 0) + 1e-300
        low, high = np.interp([5e-4, 1 - 5e-4], np.append(0, np.cumsum(mass)) / mass.sum(), edges)
        # Material held still by K = 0 has no width; it must lie inside a bin, not on an edge.
        width = max((high - low) / (BINS - 2), 1e-8 * max(abs(low), abs(high), 1e-3))
        if self._problem.material.settling:  # nor is a pile at a wall resolved beyond the output
            output = self._problem.output.z
            finest = np.inf if output is None else np.diff(output).min()
            width = max(width, min(finest, (edges[-1] - edges[0]) / 400))
        bins = (low + high) / 2 + width * (np.arange(BINS) - (BINS - 1) / 2)
        bottom, top = self._problem.walls
        # A sliver beside a wall would be far more sensitive than any bin that a user has.
        bins = np.where(
            bins < bottom + width / 2, bottom, np.where(bins > top - width / 2, top, bins)
        )
        return np.unique(bins)

    def _fractions(self, solution: Solution) -> list[np.ndarray]:
        fractions = []
        for row, (edges, released) in enumerate(zip(self._bins, self._released, strict=True)):
            inside = solution.rebin(solution.mass[row : row + 1], edges)[0]
            parts = np.array([*inside, solution.deposited[row], solution.decayed[row]]) / released
            fractions.append(np.append(parts, 1 - parts.sum()))
        return fractions


def _some_outputs(ages: np.ndarray) -> np.ndarray:
    """The first and last after the release, and some between, evenly in the log of age."""
    later = np.flatnonzero(ages > 0)
    if len(later) <= _MOST_OUTPUTS:
        return later
    wanted = np.geomspace(ages[later[0]], ages[-1], _MOST_OUTPUTS - 1)
    return np.unique(
        [*np.minimum(np.searchsorted(ages, wanted), later[-1]), later[len(later) // 2]]
    )
