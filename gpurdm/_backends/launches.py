"""Cuts a GPU's work into short launches, by how long the earlier ones took.

A display's watchdog ends a launch after about 2 s, and Ctrl-C waits for the launch to end.
"""

from collections.abc import Iterator

import numpy as np

LAUNCH_SECONDS = 0.1
FIRST_LAUNCH_WORK = 2**26  # particles x steps x cells that a step may cross
_GROWTH = 4  # the most by which a batch, or an estimate of speed, may grow at once
_LARGEST_BATCH = 2**30


class LaunchSizer:
    """Chooses the particles and the segments of each launch, so that it lasts LAUNCH_SECONDS.

    A particle's path is a row of segments. Each segment has its own estimate of speed, because a
    late one may find most particles deposited, and so say nothing about the next batch's first.
    """

    def __init__(
        self,
        costs: np.ndarray,
        fewest: int,
        full: int,
        most: int | None = None,
        earlier: float | None = None,
    ) -> None:
        """Start from a guess of speed. `fewest` particles give each multiprocessor one block,
        `full` particles fill the GPU, and a batch has at most `most`. `earlier` is the
        `seconds_per_cost` of a like job, if there has been one."""
        self._fewest, self._full, self._batch = fewest, full, fewest
        self._most = most or _LARGEST_BATCH
        # The estimated time that each segment takes for one particle.
        self._costs = np.maximum(costs, 1)
        self._seconds = self._costs * (
            _GROWTH * earlier if earlier else LAUNCH_SECONDS / FIRST_LAUNCH_WORK
        )
        self._slowest = (earlier or 0.0) / 2
        self._timed = 0  # the segments before this one have been timed

    @property
    def seconds_per_cost(self) -> float:
        """A cautious measure of speed, which one quick job can at most halve."""
        return max(self._slowest, float((self._seconds / self._costs).max()))

    def batches(self, count: int) -> Iterator[tuple[int, int]]:
        """Yield the start and the size of each batch of `count` particles.

        A batch has as many particles as one launch can take through all the segments. If those are
        too few to fill the GPU, it has enough to fill it, as far as the slowest segment allows.
        """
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

    def end_segment(self, first: int, particles: int) -> int:
        """Return the segment before which a launch should stop, if it starts at `first`."""
        ahead = np.cumsum(self._seconds[first : first + 2**16]) * max(particles, self._fewest)
        return first + max(int(np.searchsorted(ahead, LAUNCH_SECONDS, "right")), 1)

    def add_timing(self, first: int, end: int, particles: int, seconds: float) -> None:
        """Correct the estimates of speed by the measured time of a launch."""
        expected = self._seconds[first:end].sum() * max(particles, self._fewest)
        ratio = max(seconds / expected, 1 / _GROWTH)
        self._seconds[first:end] *= ratio
        if self._timed < end:  # the segments that are not yet timed are likely to be alike
            self._seconds[end:] *= ratio
            self._timed = end
