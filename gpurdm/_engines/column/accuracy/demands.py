"""The resolution that each number of a result needs, as far as the trials so far can tell.

An error is plain to see at long steps and lost in the noise at the right ones. So each number
keeps what it asked for when its error was last seen, unless a later trial shows that less will do.
"""

import numpy as np

from .gaps import Gaps, sigmas_for

_AIM = 0.7  # of the error allowed
_SLOWEST, _OF_MOMENTS, _FASTEST = 0.7, 1.7, 3.0  # orders of convergence
_UNSEEN = 12.0  # an error that a trial does not show is taken to be gone at this much finer steps
_ASYMPTOTIC = 200.0  # at a lower resolution, an error may grow before it falls


class Demands:
    def __init__(self, fast: np.ndarray) -> None:
        """`fast` marks the numbers that follow moments, which have their own check."""
        count, self._least_order = len(fast), np.where(fast, _OF_MOMENTS, _SLOWEST)
        self.needed = np.full(count, np.nan)
        # When each error was last seen: its size, its noise, and the resolution.
        self._gap, self._noise, self._seen_at = np.zeros((3, count))
        self._stalled_gap, self._stalled_at = np.zeros((2, count))

    def update(self, gaps: Gaps, allowed: np.ndarray, at: np.ndarray, last: bool) -> np.ndarray:
        """`gaps` are the errors at the resolutions `at`, or unknown where that is 0. Returns those
        that are too large and will stay so."""
        allowed = np.maximum(allowed, 1e-9 * np.maximum(gaps.gap, gaps.noise) + 1e-300)
        size, seen = np.maximum(gaps.gap - gaps.noise / 2, 1e-300), self._seen_at > 0
        # Few errors are still expected to matter, so those take less proof.
        expected = seen & (self.needed > at / 2)
        again = expected & (gaps.gap > sigmas_for(int(expected.sum()), 0.01) * gaps.noise)
        real = (gaps.real | (again & (size < self._gap))) & (at > 0)

        finer = np.divide(at, self._seen_at, np.ones(len(at)), where=seen & (at > 0))
        fall = np.log(np.where(seen, self._gap, 1)) - np.log(size)
        order = np.clip(fall / np.log(np.maximum(finer, 1.2)), self._least_order, _FASTEST)
        order = np.where(finer > 1.2, order, np.maximum(self._least_order, 1))
        asked = at * (size / allowed / _AIM) ** (1 / order)
        # An error that is lost in the noise may still be as large as the noise. But it has probably
        # fallen as far as the plainest ones of its variable have.
        largest = np.maximum(gaps.gap, gaps.noise) + gaps.noise
        shrunk = self._gap * np.maximum(self._shrinkage(gaps, seen & (at > 0)), finer**-2) / _AIM
        bound = at * np.minimum(largest, np.where(seen, shrunk, _UNSEEN * allowed)) / allowed
        self.needed = np.where(
            real, asked, np.where(at > 0, np.fmin(self.needed, bound), self.needed)
        )
        for memory, now in ((self._gap, size), (self._noise, gaps.noise), (self._seen_at, at)):
            memory[real] = now[real]

        stuck = self._is_stuck(real & (gaps.gap < 0.3 * gaps.scale), size, at)
        self.needed[stuck] = 0
        return (stuck | (real & last)) & (gaps.gap - 2 * gaps.noise > allowed)

    def _shrinkage(self, gaps: Gaps, seen: np.ndarray) -> np.ndarray:
        """By variable: what has become of its 20 plainest errors, in the median."""
        shares = np.ones(len(seen))
        for name in set(gaps.variable[seen]):
            own = np.flatnonzero(seen & (gaps.variable == name))
            own = own[self._seen_at[own] > self._seen_at[own].max() / 2]
            plainest = own[np.argsort(self._noise[own] / self._gap[own], kind="stable")[:20]]
            shares[own] = np.median((gaps.gap + gaps.noise)[plainest] / self._gap[plainest])
        return shares

    def _is_stuck(self, real: np.ndarray, size: np.ndarray, at: np.ndarray) -> np.ndarray:
        """An error that far shorter steps have not moved is not the step's."""
        moved = real & ((self._stalled_at == 0) | (size < 0.7 * self._stalled_gap))
        self._stalled_gap[moved], self._stalled_at[moved] = size[moved], at[moved]
        return real & (at > np.maximum(15 * self._stalled_at, _ASYMPTOTIC))
