"""Values that are evenly spaced in their logarithm."""

import math
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Ladder:
    """Rungs 0 to `last`, each `ratio` times the one before."""

    lowest: float
    ratio: float
    last: int

    @property
    def rungs(self) -> np.ndarray:
        return self.lowest * self.ratio ** np.arange(self.last + 1)

    def place(self, values: np.ndarray) -> np.ndarray:
        rung = np.log(np.maximum(values, 1e-30) / self.lowest) / math.log(self.ratio)
        return np.clip(rung, 0, self.last)

    @property
    def packed(self) -> tuple[float, float, int]:
        scale = 1 / math.log(self.ratio)
        return scale, -math.log(self.lowest) * scale, self.last
