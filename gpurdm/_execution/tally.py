"""The sum of the tallies of any set of particles."""

import math
from dataclasses import dataclass

import numpy as np

Ranges = list[tuple[int, int]]


class Parts:
    """Arrays that lie end to end among a job's counters."""

    def __init__(self, **shapes: tuple[int, ...]) -> None:
        *starts, self.size = np.cumsum([0, *map(math.prod, shapes.values())]).tolist()
        self.shapes, self.starts = shapes, dict(zip(shapes, starts, strict=True))

    def of(self, words: np.ndarray, name: str) -> np.ndarray:
        start, shape = self.starts[name], self.shapes[name]
        return words[start : start + math.prod(shape)].reshape(shape)


@dataclass(eq=False)
class Tally:
    """`carries` counts each word's overflows. `done` lists the particles counted, as sorted ranges
    that do not touch, numbered from the particle `first`."""

    words: np.ndarray
    carries: np.ndarray
    done: Ranges
    first: int = 0

    @classmethod
    def empty(cls, size: int, first: int = 0) -> "Tally":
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
        starts = [0, *(end for _, end in self.done)]
        ends = [*(first for first, _ in self.done), total]
        return [
            (start, min(end, total))
            for start, end in zip(starts, ends, strict=True)
            if start < min(end, total)
        ]

    def sums(self, parts: Parts, name: str, kind: type = float) -> np.ndarray:
        """One part of the tallies. As `object`, they are Python's unbounded integers."""
        words, carries = parts.of(self.words, name), parts.of(self.carries, name)
        sums: np.ndarray = words.astype(kind)
        return sums + carries.astype(kind) * 2**64 if self.particles >= 2**32 else sums
