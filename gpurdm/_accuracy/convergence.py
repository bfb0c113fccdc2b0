"""The resolution that each number of a result needs, as far as the trials so far can tell.

An error is plain to see at long steps and lost in the noise at the right ones. So each number
keeps what it asked for when its error was last seen, unless a later trial shows that less will do.
"""

import numpy as np

from .errors import Errors, sigmas_for

_AIM = 0.7  # of the error allowed
_SLOWEST, _OF_MOMENTS, _FASTEST = 0.7, 1.7, 3.0  # orders of convergence
_UNSEEN = 12.0  # an error that a trial does not show is taken to be gone at this much finer steps
_ASYMPTOTIC = 200.0  # at a lower resolution, an error may grow before it falls


class Convergence:
    """Follows the errors of a result over trials with ever shorter steps.

    A refinement level is any number in inverse proportion to the step. After each trial, `needed`
    holds the level that each number needs, or NaN if no trial has told. `orders` holds the order
    of convergence of each variable for which one has been measured.
    """

    def __init__(self, fast: np.ndarray | bool = False) -> None:
        self._fast = fast
        self.needed = np.zeros(0)
        self.orders: dict[str, float] = {}

    def _start(self, count: int) -> None:
        self._least_order = np.where(self._fast, _OF_MOMENTS, _SLOWEST)
        self.needed = np.full(count, np.nan)
        # When each error was last seen: its size, its noise, and the resolution.
        self._gap, self._noise, self._seen_at = np.zeros((3, count))
        self._stalled_gap, self._stalled_at = np.zeros((2, count))

    def update_pair(
        self,
        differences: Errors,
        allowed: np.ndarray,
        coarse: np.ndarray | float,
        fine: np.ndarray | float,
        last: bool = False,
    ) -> Errors:
        """Take in the differences between trials at two levels, as `update` does errors."""
        gain = np.where(fine > 1.3 * coarse, fine / np.maximum(fine - coarse, 1e-9), 0)
        return self.update(differences.times(gain), allowed, coarse * (gain > 0), last)

    def update(
        self, errors: Errors, allowed: np.ndarray, level: np.ndarray | float, last: bool = False
    ) -> Errors:
        """Take in the errors of a trial, and return those that are too large and will stay so.

        `allowed` is the error that each number may have in the run itself, and `last` says that
        no finer trial can be afforded. Every trial must give the same entries in the same order.
        """
        if not len(self.needed):
            self._start(len(errors))
        at = np.broadcast_to(level, len(errors))
        allowed = np.maximum(allowed, 1e-9 * np.maximum(errors.size, errors.noise) + 1e-300)
        size, seen = np.maximum(errors.size - errors.noise / 2, 1e-300), self._seen_at > 0
        # Few errors are still expected to matter, so those take less proof.
        expected = seen & (self.needed > at / 2)
        again = expected & (errors.size > sigmas_for(int(expected.sum()), 0.01) * errors.noise)
        real = (errors.significant | (again & (size < self._gap))) & (at > 0)

        finer = np.divide(at, self._seen_at, np.ones(len(at)), where=seen & (at > 0))
        fall = np.log(np.where(seen, self._gap, 1)) - np.log(size)
        order = np.clip(fall / np.log(np.maximum(finer, 1.2)), self._least_order, _FASTEST)
        order = np.where(finer > 1.2, order, np.maximum(self._least_order, 1))
        asked = at * (size / allowed / _AIM) ** (1 / order)
        # An error that is lost in the noise may still be as large as the noise. But it has probably
        # fallen as far as the plainest ones of its variable have.
        largest = np.maximum(errors.size, errors.noise) + errors.noise
        shrunk = self._gap * np.maximum(self._shrinkage(errors, seen & (at > 0)), finer**-2) / _AIM
        bound = at * np.minimum(largest, np.where(seen, shrunk, _UNSEEN * allowed)) / allowed
        self.needed = np.where(
            real, asked, np.where(at > 0, np.fmin(self.needed, bound), self.needed)
        )
        for memory, now in ((self._gap, size), (self._noise, errors.noise), (self._seen_at, at)):
            memory[real] = now[real]

        stuck = self._is_stuck(real & (errors.size < 0.3 * errors.scale), size, at)
        self.needed[stuck] = 0
        return errors.only((stuck | (real & last)) & (errors.size - 2 * errors.noise > allowed))

    def _shrinkage(self, errors: Errors, seen: np.ndarray) -> np.ndarray:
        """By variable: what has become of its 20 plainest errors, in the median."""
        shares = np.ones(len(seen))
        for name in set(errors.variable[seen]):
            own = np.flatnonzero(seen & (errors.variable == name))
            own = own[self._seen_at[own] > self._seen_at[own].max() / 2]
            plainest = own[np.argsort(self._noise[own] / self._gap[own], kind="stable")[:20]]
            shares[own] = np.median((errors.size + errors.noise)[plainest] / self._gap[plainest])
        return shares

    def _is_stuck(self, real: np.ndarray, size: np.ndarray, at: np.ndarray) -> np.ndarray:
        """An error that far shorter steps have not moved is not the step's."""
        moved = real & ((self._stalled_at == 0) | (size < 0.7 * self._stalled_gap))
        self._stalled_gap[moved], self._stalled_at[moved] = size[moved], at[moved]
        return real & (at > np.maximum(15 * self._stalled_at, _ASYMPTOTIC))
