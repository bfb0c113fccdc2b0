"""The sum of the tallies of any set of particles."""

from dataclasses import dataclass

import numpy as np

from .._plan.jobs import CENSUS, LIMBS, ROW_WORDS, Walk

Ranges = list[tuple[int, int]]


@dataclass(eq=False)
class Tally:
    """`carries` takes all but the low 32 bits of each moment limb, so nothing can overflow.
    `done` lists the particles counted, as sorted ranges that do not touch."""

    words: np.ndarray
    carries: np.ndarray
    done: Ranges

    @classmethod
    def empty(cls, walk: Walk) -> "Tally":
        return cls(
            np.zeros(walk.offsets[2], np.uint64), np.zeros((walk.outputs, 3 * LIMBS), np.uint64), []
        )

    @property
    def particles(self) -> int:
        return sum(end - first for first, end in self.done)

    def add(self, words: np.ndarray, first: int, count: int) -> None:
        self.words += words
        limbs = self._rows[:, len(CENSUS) :]
        self.carries += limbs >> 32
        limbs &= 0xFFFFFFFF
        merged: Ranges = []
        for start, end in sorted([*self.done, (first, first + count)]):
            if merged and merged[-1][1] == start:
                start = merged.pop()[0]
            merged.append((start, end))
        self.done = merged

    def missing(self, total: int) -> Ranges:
        starts, ends = (
            [0, *(end for _, end in self.done)],
            [*(first for first, _ in self.done), total],
        )
        return [
            (start, min(end, total))
            for start, end in zip(starts, ends, strict=True)
            if start < min(end, total)
        ]

    def census(self, name: str) -> np.ndarray:
        return self._rows[:, CENSUS.index(name)].astype(np.int64)

    def histogram(self, walk: Walk) -> np.ndarray:
        return (
            self.words[walk.offsets[0] : walk.offsets[1]]
            .view(np.int64)
            .reshape(walk.histogram_shape)
        )

    def ground(self, walk: Walk) -> np.ndarray:
        return self.words[walk.offsets[1] :].view(np.int64).reshape(walk.ground_shape)

    def power_sums(self, axis: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The sums of q, q^2 and q^3 at each output, as Python's unbounded integers."""
        own = slice(axis * LIMBS, (axis + 1) * LIMBS)
        low = self._rows[:, len(CENSUS) :][:, own].astype(object)
        limb = (low + (self.carries[:, own].astype(object) << 32)).T
        return limb[0], limb[1] + (limb[2] << 32), limb[3] + (limb[4] << 32) + (limb[5] << 64)

    @property
    def _rows(self) -> np.ndarray:
        return self.words[: len(self.carries) * ROW_WORDS].reshape(-1, ROW_WORDS)
