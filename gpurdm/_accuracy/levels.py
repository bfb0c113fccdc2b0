"""The rules by which any engine's trials go from one refinement level to the next.

A refinement level is in inverse proportion to the step. With steps that are graded by age, a
particle takes about three times the level in steps to reach its first output.
"""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from .errors import Errors

MINIMUM = 8.0  # the least level of a run with few stops; it costs little
GROWTH = 4.0  # the level rises by at most this factor from one trial to the next
USUAL_PARTICLES = 1e6  # the trials aim for the standard errors of a run of this size
_TOLERANCE = 0.005  # the default tolerance, at which these numbers hold
_TRUSTED = 3.0  # a level up to this far beyond a trial's needs no trial of its own


def minimum_level(tolerance: float, stops: int) -> float:
    """Return the least level to choose. Some dozens of steps cost little, and leave a margin for
    errors that no trial could show. The more `stops` (outputs, records or periods of K) cut a path,
    the more steps it has at any level."""
    return MINIMUM * math.sqrt(_TOLERANCE / tolerance / max(stops / 8, 1))


def most_steps(tolerance: float) -> float:
    """Return the most steps that refinement may add to a particle's path."""
    return 30_000 * max(_TOLERANCE / tolerance, 1)


def usual_particles(tolerance: float) -> float:
    """Return the particles of a usual run. A loose tolerance has small trials, whose noise alone
    must not ask for short steps."""
    return USUAL_PARTICLES * min(_TOLERANCE / tolerance, 1) ** 2


def is_trusted(level: ArrayLike, needed: ArrayLike) -> np.ndarray:
    """Return whether a trial at one level can vouch for the level that it says is needed."""
    return np.asarray(needed) <= _TRUSTED * np.asarray(level)


def trusted_level(level: float) -> float:
    """Return the highest level that a trial can vouch for. A trial that shows no error asks for
    it."""
    return _TRUSTED * level


def next_level(level: ArrayLike, needed: ArrayLike) -> np.ndarray:
    """Return the next trial's level. Short of what is needed, the errors are still easy to
    detect and the trial is cheap."""
    return np.clip(np.divide(needed, _TRUSTED), np.multiply(2, level), np.multiply(GROWTH, level))


def allowed(errors: Errors, moments: Sequence[str], trial_over_run: float) -> np.ndarray:
    """Return the error that each number of a trial may have in the run itself, given the ratio of
    their particles.

    The `moments` named must be three times as close, since a tail is sensitive to them and two
    runs can compare tails only roughly.
    """
    strict = errors.allowed / np.where(np.isin(errors.variable, moments), 3, 1)
    return np.maximum(strict, errors.stderr * math.sqrt(trial_over_run))
