"""What the sources release, and when."""

from dataclasses import dataclass

import numpy as np

_CHUNK = 2**18  # releases x windows worked on at once


@dataclass(frozen=True, eq=False)
class Sources:
    """One row for each release: a mass, or a stretch of one rate. The clock is time, or x in a
    steady case, where `amount` is a rate."""

    x: np.ndarray  # (releases, 2): low and high
    y: np.ndarray
    z: np.ndarray
    clock: np.ndarray
    amount: np.ndarray
    number: np.ndarray  # of the source in the case

    @property
    def first(self) -> float:
        return float(self.clock.min())

    def released(self, low: np.ndarray, high: np.ndarray, decay_rate: float = 0.0) -> np.ndarray:
        """The amount released so far, less what would have decayed: its mean over each window of
        the clock, or its value where low = high."""
        clock, which = np.unique(self.clock, axis=0, return_inverse=True)
        amount, total = np.bincount(which.ravel(), self.amount), np.zeros(len(low))
        rows = max(_CHUNK // len(low), 1)
        for first in range(0, len(amount), rows):
            start, end = clock[first : first + rows].T[:, :, None]
            share = _undecayed(start, end, high, decay_rate)
            if (wide := high > low).any():
                share[:, wide] = _mean_undecayed(start, end, low[wide], high[wide], decay_rate)
            total += (amount[first : first + rows, None] * share).sum(axis=0)
        return total


def _undecayed(start: np.ndarray, end: np.ndarray, time: np.ndarray, rate: float) -> np.ndarray:
    """Of a unit amount, released evenly from start to end."""
    during = np.clip(time, start, end) - start
    out = np.where(end > start, during / np.where(end > start, end - start, 1), time >= start)
    if rate == 0:
        return out
    return out * _mean_survival(rate * during) * np.exp(-rate * np.maximum(time - end, 0))


def _mean_undecayed(
    start: np.ndarray, end: np.ndarray, low: np.ndarray, high: np.ndarray, rate: float
) -> np.ndarray:
    """Every term is positive, so nothing cancels however much has decayed."""
    begins, stops = np.clip(low, start, end), np.maximum(low, end)
    during, after = np.clip(high, start, end) - begins, np.maximum(high, end) - stops
    x = np.maximum(rate * during, 1e-5)
    ramp = np.where(x > 1e-5, (1 - _mean_survival(x)) / x, 0.5 - rate * during / 6)
    integral = (
        _undecayed(start, end, begins, rate) * during * _mean_survival(rate * during)
        + during**2 * ramp / np.where(end > start, end - start, 1)
        + _undecayed(start, end, stops, rate) * after * _mean_survival(rate * after)
    )
    return integral / (high - low)


def _mean_survival(lives: np.ndarray) -> np.ndarray:
    """The mean of exp(-x) from 0 to `lives`."""
    lives = np.maximum(lives, 1e-300)
    return -np.expm1(-lives) / lives
