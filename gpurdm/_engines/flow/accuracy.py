"""Chooses a flow's steps, and judges them, by halving. docs/flows.md states what that can show."""

import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from gpurdm._results.scores import OF_SPREAD, OF_VALUE

from .case.problem import Problem
from .ensemble import Ensemble
from .plan.packing import TERMS, Plan
from .results.amounts import Amounts, Sparse

_TRIAL_SEED = 0x5EED
_AIM, _AIM_FOR_MOMENTS = 0.7, 1 / 3  # shares of the error that is allowed
_FALSE_ALARM = 1e-3
_MOST_TRIAL_STEPS = 2**31  # of all a trial's particles
_MOST_DIVISION = 2**12
_BLOCKS = ((1, 1, 1), (2, 2, 2), (4, 4, 2**30), (16, 16, 2**30), (2**30, 2**30, 1), (2**30,) * 3)
_NAMES = {"cells": "concentration", "ground": "deposition", "regions": "region_mass"}


@dataclass(frozen=True)
class Gap:
    """The largest between two ensembles that noise cannot explain."""

    ratio: float = 0.0  # to the error that is allowed
    share: float = 0.0  # of the value, or of the spread
    name: str = ""
    output: int = 0


def trial_size(problem: Problem) -> int:
    return min(max(problem.particles // 8, 2**13), 2**16)


def largest_gap(first: Amounts, second: Amounts, particles: int, moments_weigh: float = 1.0) -> Gap:
    """The errors allowed are those of a run of so many particles."""
    plan, outputs = first.ensemble.plan, range(len(first.released))
    parts = [name for name, shape in plan.parts.shapes.items() if math.prod(shape)]
    tests = len(outputs) * (min(math.prod(plan.problem.shape), first.particles) + 100)
    judge = _Judge(
        plan.problem.tolerance,
        math.sqrt(second.particles / particles),
        math.sqrt(2 * math.log(tests / _FALSE_ALARM)),
    )
    gaps = [Gap()]
    for part, output in itertools.product(parts, outputs):
        pair, shape = [each.sparse(part, output) for each in (first, second)], first.shape(part)
        if math.isnan(pair[0].grain + pair[1].grain):
            continue
        found: list[tuple[float, float, str]] = []
        if part in ("terms", "regions") or plan.problem.output.concentration:
            found += judge.cells(pair, shape, part)
        if part in ("cells", "ground"):
            found += [
                (ratio * moments_weigh, share, name)
                for ratio, share, name in judge.moments(pair, shape, _NAMES[part], len(outputs))
            ]
        gaps += [Gap(*each, output) for each in found]
    return max(gaps, key=lambda gap: gap.ratio)


@dataclass(frozen=True)
class _Judge:
    tolerance: float
    scale: float  # of the second ensemble's standard errors to the run's
    sigmas: float

    def cells(
        self, pair: list[Sparse], shape: tuple[int, ...], part: str
    ) -> Iterator[tuple[float, float, str]]:
        """Alone and in blocks, since the step's error is smooth and the noise is not."""
        index = np.union1d(pair[0].index, pair[1].index)
        values, variances = np.zeros((2, 2, len(index)))
        for n, each in enumerate(pair):
            values[n, index.searchsorted(each.index)] = each.value
            variances[n, index.searchsorted(each.index)] = each.variance
        allowed = np.maximum(
            OF_VALUE * self.tolerance * values[1], self.scale * np.sqrt(variances[1])
        )
        places, grain = np.unravel_index(index, shape), max(each.grain for each in pair)
        for block in _BLOCKS[: None if part in ("cells", "ground") else 1] if len(index) else ():
            owner = np.ravel_multi_index(
                [place // size for place, size in zip(places, block, strict=False)], shape
            )
            blocks, owner = np.unique(owner, return_inverse=True)
            first, second, variance, limit = (
                np.bincount(owner, each) for each in (*values, variances.sum(axis=0), allowed)
            )
            gap, larger = np.abs(first - second), np.maximum(first, second)
            # Where one has few particles, their own scatter says too little.
            seen = gap > self.sigmas * np.sqrt(variance) + self.sigmas**2 * grain * np.minimum(
                variance / np.maximum(larger * grain, 1e-300) + 0.1, 1
            )
            ratio = (
                seen
                * gap
                / np.maximum(limit, np.maximum(OF_VALUE * self.tolerance * larger, 1e-300))
            )
            worst = int(ratio.argmax())
            if ratio[worst]:
                name = _NAMES.get(part) or f"mass_{TERMS[blocks[worst]]}"
                yield float(ratio[worst]), float(gap[worst] / larger[worst]), name

    def moments(
        self, pair: list[Sparse], shape: tuple[int, ...], name: str, outputs: int
    ) -> Iterator[tuple[float, float, str]]:
        """The mean and the spread along each axis, in bins."""
        if min(each.value.sum() / each.grain if each.grain else 0 for each in pair) < 300:
            return
        sigmas = math.sqrt(2 * math.log(12 * outputs / _FALSE_ALARM))
        for axis in range(len(shape)):
            found = []
            for each in pair:
                x, total = np.unravel_index(each.index, shape)[axis], each.value.sum()
                x = x - (mean := x @ each.value / total)
                square = x**2 @ each.value / total
                spread = math.sqrt(square + 1 / 12)
                errors = [
                    math.sqrt(y**2 @ each.variance) / total
                    for y in (x, (x**2 - square) / (2 * spread))
                ]
                found.append(np.array([[mean, spread], errors]))
            gaps, spread = np.abs(found[0][0] - found[1][0]), found[1][0, 1]
            limits = np.maximum(OF_SPREAD * self.tolerance * spread, self.scale * found[1][1])
            for n in np.flatnonzero(gaps > sigmas * np.hypot(found[0][1], found[1][1]) + 1e-3):
                yield (
                    float(gaps[n] / limits[n]),
                    float(gaps[n] / spread),
                    f"the {('centre', 'spread')[n]} of the {name}",
                )


def choose_division(
    plan: Plan, steps: int, carry: Callable[[list[Ensemble]], object]
) -> tuple[float, Gap | None]:
    """By how much to divide the moves' steps, of which there are so many; and any gap that is left.

    An error is plain at long steps and lost in the noise at the right ones. So the last gap that
    is seen sets the steps, by its measured order of convergence.
    """
    problem, size = plan.problem, trial_size(plan.problem)
    particles = min(problem.particles, 10**6)
    trials: list[Amounts] = []
    gaps: list[Gap] = []
    needed = 0.0
    while True:
        if len(trials) < len(gaps) + 2:  # those of one pass share its reading
            rungs = range(len(trials), len(trials) + (1 if trials else 3))
            more = [Ensemble(plan, _TRIAL_SEED + rung, 2.0**rung).begin(0, size) for rung in rungs]
            carry(more)
            trials += [Amounts(each, size) for each in more]
        coarse, fine = trials[len(gaps) : len(gaps) + 2]
        gaps.append(gap := largest_gap(coarse, fine, particles, _AIM / _AIM_FOR_MOMENTS))
        coarse.ensemble.tallies, division = {}, fine.ensemble.division
        if gap.ratio:
            fall = gaps[-2].ratio / gap.ratio if len(gaps) > 1 and gap.share < 0.5 else 2
            order = math.log2(min(max(fall, 2), 4))
            needed = division * min(gap.ratio / (2**order - 1) / _AIM, 8**order) ** (1 / order)
        if len(gaps) > 1 and (not gap.ratio or needed <= division):
            return max(needed, division / 2) if needed else 2 * division, None
        if 2 * division * steps * size > _MOST_TRIAL_STEPS or division >= _MOST_DIVISION:
            return min(max(needed, division), 2 * division), gap if needed > 2 * division else None
