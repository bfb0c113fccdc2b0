"""Turns the kernel's integer sums into means over trajectories and their standard errors."""

from dataclasses import dataclass

import numpy as np

from gpurdm._backends.counters import UNIT_BITS
from gpurdm._results.scores import scores_of

from ..numpy_reference import BANDS, LARGEST_SCORE

HELD, FLUX = np.s_[..., : 2 * BANDS], np.s_[..., 2 * BANDS :]  # the words of C/E, and of the flux
_TYPICAL_SCORE = 2.0  # of one touchdown
_ROUNDING = 1e-6  # the most variance, over the mean square, that rounding gives to equal scores


@dataclass(frozen=True, eq=False)
class Sums:
    """The kernel's sums for some places, which are regions or the map's cells."""

    words: np.ndarray
    backward: np.ndarray  # the trajectories behind C/E
    forward: np.ndarray | None  # those behind the flux, unless the backward ones give that too

    def estimates(self) -> tuple[np.ndarray, np.ndarray]:
        """Return means and their standard errors. Each has a first axis of two: C/E in units of
        1 / u*, and the flux fraction."""
        sums, squares = sums_and_squares(self.words)
        number = np.empty(sums.shape)
        number[0], number[1] = (
            self.backward,
            self.backward if self.forward is None else self.forward,
        )
        variance = np.maximum(squares - sums**2 / number, 0)
        # Where none came down, the next might have.
        unseen = np.maximum(np.abs(sums), _TYPICAL_SCORE)
        errors = np.where(variance > 0, np.sqrt(variance), unseen)
        if self.forward is not None:  # all may score 0, or all 1, and the next might not
            errors[1] = np.where(variance[1] > _ROUNDING * squares[1], errors[1], 1)
        return sums / number, errors / number

    def particle_weights(self, like: "Sums", axes: tuple[int, ...]) -> list[np.ndarray]:
        """Return what one more trajectory would add to C/E and to the flux. A backward one is taken
        to score as those of `like` do, averaged by score along the axes."""
        sums, squares = (each[0].sum(axes, keepdims=True) for each in sums_and_squares(like.words))
        weight = np.maximum(squares / np.maximum(sums, 1e-300), _TYPICAL_SCORE) / self.backward
        return [weight, weight if self.forward is None else np.ones(weight.shape) / self.forward]


def sums_and_squares(words: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the sums of the scores and of their squares, for C/E and then for the flux."""
    unit = LARGEST_SCORE / 2**UNIT_BITS
    scores = scores_of(words.reshape(*words.shape[:-1], 3, 2 * BANDS))
    (held, up, down), squares = np.moveaxis(scores.sums, -1, 0), np.moveaxis(scores.squares, -1, 0)
    return (
        unit * np.array([held, up - down]),
        unit**2 * np.array([squares[0], squares[1] + squares[2]]),
    )
