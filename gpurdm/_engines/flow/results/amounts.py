"""An ensemble's tallies as masses with their sampling variance."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gpurdm._case.releases import released_by
from gpurdm._results.scores import UNIT_BITS, Field, scores_of

from ..ensemble import Ensemble
from ..plan.packing import TERMS


@dataclass(frozen=True, eq=False)
class Sparse:
    """The cells of one part and one output that hold anything."""

    index: np.ndarray
    value: np.ndarray
    variance: np.ndarray
    grain: float  # what one more particle would add


@dataclass(frozen=True, eq=False)
class Amounts:
    ensemble: Ensemble
    particles: int

    @cached_property
    def released(self) -> np.ndarray:
        problem = self.ensemble.plan.problem
        times = problem.output.times
        return released_by(problem.releases.times, problem.releases.amount, times, times)

    def shape(self, part: str) -> tuple[int, ...]:
        return self.ensemble.plan.parts.shapes[part][:-1]

    def sparse(self, part: str, output: int) -> Sparse:
        """What was released by an output is known, and shared among the particles released by then.
        NaN if there are none."""
        plan, problem = self.ensemble.plan, self.ensemble.plan.problem
        rows, words = self.ensemble.tallies.get(
            output, (np.zeros(0, int), np.zeros((0, plan.width)))
        )
        scores, start = scores_of(words.astype(float)), plan.parts.starts[part] // plan.width
        own = slice(
            *rows.searchsorted([start, start + math.prod(plan.parts.shapes[part]) // plan.width])
        )
        weights, squares = (each[rows == 0].sum() for each in (scores.sums, scores.squares))
        count, unit = (
            weights**2 / max(squares, 1e-300),
            self.released[output] / max(weights, 1e-300),
        )
        grain = unit * squares / max(weights, 1e-300) if weights or not unit else math.nan
        if part == "cells" and problem.output.average and problem.output.concentration:
            count, grain = self.particles, plan.shares.mass / self.particles
            unit = grain / 2 ** (UNIT_BITS * (plan.bands > 0))
        index, sums, afloat = (
            rows[own] - start,
            scores.sums[own],
            math.exp(plan.afloat_scale(output)),
        )
        if part == "terms":
            unit = unit * np.where(
                np.isin(index, [TERMS.index("remaining"), TERMS.index("outside")]), afloat, 1
            )
        elif part != "ground":
            unit, grain = unit * afloat, grain * afloat
        variance = np.maximum(scores.squares[own] - sums**2 / max(count, 1), 0)
        return Sparse(index, sums * unit, variance * unit**2, grain)

    def dense(self, part: str) -> Field:
        """The first axis is the output."""
        shape = len(self.released), *self.shape(part)
        value, variance, grain = np.zeros(shape), np.zeros(shape), np.zeros(shape[0])
        for output in range(shape[0]):
            found = self.sparse(part, output)
            value[output].flat[found.index], variance[output].flat[found.index] = (
                found.value,
                found.variance,
            )
            grain[output] = found.grain
        value[np.isnan(grain)] = np.nan
        return Field(value, variance, grain.reshape(-1, *[1] * (len(shape) - 1)))
