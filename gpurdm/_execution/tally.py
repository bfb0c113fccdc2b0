"""The sum of the tallies of any set of particles."""

from dataclasses import dataclass

import numpy as np

from .._plan.jobs import Walk

Ranges = list[tuple[int, int]]


@dataclass(eq=False)
class Tally:
    """`carries` counts each word's overflows. `done` lists the particles counted, as sorted ranges
    that do not touch, numbered from the particle `first`."""

    words: np.ndarray
    carries: np.ndarray
    done: Ranges
    first: int = 0

    @classmethod
    def empty(cls, walk: Walk, first: int = 0) -> "Tally":
        size = walk.offsets["end"]
        return cls(np.zeros(size, np.uint64), np.zeros(size, np.uint32), [], first)

    @property
    def particles(self) -> int:
        return sum(end - first for first, end in self.done)

    def add(self, words: np.ndarray, first: int, count: int) -> None:
        self.words += words
        if self.particles + count >= 2**32:  # a particle adds less than 2^32 to any word
            self.carries += self.words < words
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

    def sums(self, walk: Walk, part: str, kind: type = float) -> np.ndarray:
        """One part of the tallies. As `object`, they are Python's unbounded integers."""
        words, carries = walk.part(self.words, part), walk.part(self.carries, part)
        sums: np.ndarray = words.astype(kind)
        return sums + carries.astype(kind) * 2**64 if self.particles >= 2**32 else sums
