"""The stages by which a run comes to its number of particles.

The stages depend on the tallies alone, so timing, workers and restarts cannot change the result.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Protocol

import numpy as np


@dataclass(frozen=True)
class Aim:
    """Holds the limit on particles, any target error, and the functions from which stages are
    planned."""

    most: int
    target: float | None
    inherited: int  # particles of an earlier format, which count towards the goals
    reviews: bool  # whether the steps may be reviewed before the end
    goals: Callable[[], np.ndarray]  # that each part of the result has so far
    errors: Callable[[], np.ndarray]  # of those parts


class Stages(Protocol):
    def __call__(self, aim: Aim) -> Iterator[tuple[np.ndarray, bool]]:
        """Yield the goals of each stage, and whether the steps are to be reviewed after it. Each
        stage is run before the next is asked for."""


def geometric_stages(aim: Aim) -> Iterator[tuple[np.ndarray, bool]]:
    """Check the sampling error whenever the particles have grown by a quarter, and review the steps
    whenever they have doubled. This suits a run whose stages cost nothing to start."""
    # These are the numbers of particles at which the next of each is due.
    error_check = 2**16 if aim.target else math.inf
    review = 2**17 if aim.reviews else math.inf
    begun, most = aim.goals()[0] - aim.inherited, aim.most - aim.inherited
    while True:
        total = int(min(error_check, review, most))
        if total >= begun:  # a resumed run has passed the stages before
            yield np.array([aim.inherited + total]), total == review
            if total == error_check and aim.errors().max() <= aim.target:
                return
        if total == most:
            return
        if total == error_check:
            error_check = math.ceil(error_check * 1.25 / 1024) * 1024
        if total == review:
            review *= 2


@dataclass(frozen=True)
class ProjectedStages:
    """Go straight to the particles that each part's error asks for, since it falls as one over
    their square root. This suits a run that pays for each stage, as by reading its files."""

    first: int
    last_empty: int  # a part that has no value at this many particles is given up
    per_doubling: int = 0  # if not 0, goals are rounded up to so many values in each doubling

    def __call__(self, aim: Aim) -> Iterator[tuple[np.ndarray, bool]]:
        # The particles of an earlier format may have met the target already.
        first = min(aim.inherited or self.first, aim.most) if aim.target else aim.most
        yield aim.goals().clip(first, aim.most), False
        while aim.target:
            have, errors = aim.goals(), aim.errors()
            shortfall = np.minimum(errors / aim.target, 1e3)
            met = (shortfall <= 1) | (np.isinf(errors) & (have >= self.last_empty))
            more = np.maximum(have, 1) * np.clip(1.1 * shortfall**2, 1, 32)
            if self.per_doubling:
                more = 2 ** (np.ceil(self.per_doubling * np.log2(more)) / self.per_doubling)
            goals = np.where(met, have, np.minimum(np.ceil(more), aim.most)).astype(np.int64)
            if (goals == have).all():
                return
            yield goals, False
