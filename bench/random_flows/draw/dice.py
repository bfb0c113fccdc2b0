"""Random choices, with a note of the features that they bring."""

from typing import TypeVar

import numpy as np

T = TypeVar("T")


class Dice:
    def __init__(self, seed: int) -> None:
        self.rng = np.random.default_rng(seed)
        self._notes: list[str] = []

    @property
    def features(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(self._notes))

    def note(self, feature: str) -> None:
        self._notes.append(feature)

    def even(self, low: float, high: float) -> float:
        return float(self.rng.uniform(low, high))

    def log(self, low: float, high: float) -> float:
        return float(np.exp(self.even(np.log(low), np.log(high))))

    def whole(self, low: int, high: int) -> int:
        """Draws from both ends and the integers between them."""
        return int(self.rng.integers(low, high + 1))

    def sign(self) -> int:
        return 2 * self.whole(0, 1) - 1

    def chance(self, probability: float, feature: str = "") -> bool:
        drawn = self.even(0, 1) < probability
        if drawn and feature:
            self.note(feature)
        return drawn

    def pick(self, weights: dict[T, float]) -> T:
        shares = np.array(list(weights.values())) / sum(weights.values())
        return list(weights)[self.rng.choice(len(weights), p=shares)]

    def feature(self, weights: dict[str, float]) -> str:
        """Picks a feature and notes it. The empty name is the plain case."""
        if name := self.pick(weights):
            self.note(name)
        return name

    def records(self, low: int, high: int) -> np.ndarray:
        """Draws the times of records that last from `low` to `high` hours."""
        hours = self.whole(low, high)
        return np.linspace(0, 3600 * hours, self.pick({2: 1, 3: 2, 4: 2, 5: 2, 7: 1}))

    def wandering(self, seconds: np.ndarray, low: float, high: float) -> np.ndarray:
        """Draws a value for each record, from a slow wave between two bounds."""
        phase = self.even(0, 2 * np.pi) + self.even(2, 6) * seconds / seconds[-1]
        return low + (high - low) * (1 + np.sin(phase)) / 2

    def wave(self, x: np.ndarray, shortest: float, longest: float) -> np.ndarray:
        return np.sin(2 * np.pi * x / self.even(shortest, longest) + self.even(0, 2 * np.pi))
