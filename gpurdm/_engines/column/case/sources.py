"""What the sources release, and when."""

from dataclasses import dataclass

import numpy as np

from gpurdm._case.releases import released_by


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
        """The clock at the start of the first release."""
        return float(self.clock.min())

    def of(self, number: int) -> "Sources":
        """Return the releases of one source, which may have none."""
        return Sources(*(column[self.number == number] for column in vars(self).values()))

    def released_by_each(
        self, count: int, low: np.ndarray, high: np.ndarray, decay_rate: float = 0.0
    ) -> np.ndarray:
        """Return what `released` does as (windows, sources), for so many sources. If that count is
        0, they are taken as one."""
        each = [self.of(number + 1) for number in range(count)] or [self]
        if not len(low):
            return np.zeros((0, len(each)))
        return np.stack([one.released(low, high, decay_rate) for one in each], axis=1)

    def released(self, low: np.ndarray, high: np.ndarray, decay_rate: float = 0.0) -> np.ndarray:
        """Return the mean amount released by each window of the clock, less what has decayed."""
        return released_by(self.clock, self.amount, low, high, decay_rate)
