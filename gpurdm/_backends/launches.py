"""Cuts a GPU's work into short launches, by how long the earlier ones took.

A display's watchdog ends a launch after about 2 s, and Ctrl-C waits for the launch to end.
"""

from collections.abc import Iterator

import numpy as np

LAUNCH_SECONDS = 0.1
FIRST_LAUNCH_WORK = 2**26  # particles x steps x cells that a step may cross
_GROWTH = 4
_LARGEST_BATCH = 2**30


class Launches:
    """A particle's way is a row of segments. Each has a speed of its own, since a late one may find
    most particles deposited, and say nothing of the next batch's first."""

    def __init__(self, costs: np.ndarray, fewest: int, full: int, most: int | None = None) -> None:
        """`fewest` particles give each processor a block, and `full` fill the GPU."""
        self._fewest, self._full, self._batch = fewest, full, fewest
        self._most = most or _LARGEST_BATCH
        self._seconds = np.maximum(costs, 1) * (LAUNCH_SECONDS / FIRST_LAUNCH_WORK)  # a particle
        self._timed = 0  # the segments before this one have been

    def batches(self, count: int) -> Iterator[tuple[int, int]]:
        """(start, size): as many as one launch can take all the way; or enough to fill the GPU, if
        its longest segment allows."""
        start = 0
        while start < count:
            size = max(
                LAUNCH_SECONDS / self._seconds.sum(),
                min(self._full, LAUNCH_SECONDS / self._seconds.max()),
            )
            size = min(size, _GROWTH * self._batch if self._timed else size, self._most)
            unit = self._full if size >= self._full else self._fewest
            size = min(max(int(size / unit), 1) * unit, count - start)
            self._batch = max(self._batch, size)
            yield start, size
            start += size

    def end(self, first: int, particles: int) -> int:
        """Of the segments that one launch takes, from `first` on."""
        ahead = np.cumsum(self._seconds[first : first + 2**16]) * max(particles, self._fewest)
        return first + max(int(np.searchsorted(ahead, LAUNCH_SECONDS, "right")), 1)

    def took(self, first: int, end: int, particles: int, seconds: float) -> None:
        expected = self._seconds[first:end].sum() * max(particles, self._fewest)
        ratio = max(seconds / expected, 1 / _GROWTH)
        self._seconds[first:end] *= ratio
        if self._timed < end:  # those ahead are likely to be alike
            self._seconds[end:] *= ratio
            self._timed = end
