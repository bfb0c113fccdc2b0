"""A device: one GPU, or this machine's cores together, with arrays that stay between launches."""

import threading
from concurrent.futures import ThreadPoolExecutor, wait

import numpy as np

from .._arrays import Array
from .._backends.base import Backend
from .._backends.job import Job

_RANGE_WORK = 2**20, 2**26  # the least and the most particles x cost that a thread takes at once
_MOST_COPIED_WORDS = 2**25  # in all threads' copies of a tally; a larger tally is shared


class Device:
    """Runs whole jobs on a backend's own arrays. On a CPU, `threads` take part in each."""

    def __init__(self, backend: Backend, threads: int = 1) -> None:
        self.backend, self.threads = backend, threads
        self._helpers = ThreadPoolExecutor(max(threads - 1, 1), "gpurdm")

    @property
    def overlaps_reading(self) -> bool:
        """Whether the host has anything to spare for reading files while a kernel runs."""
        return self.threads > 1 or self.backend.name == "cuda"

    def counters(self, size: int) -> Array:
        """Return empty counters for `run`, with a row for each thread unless they are large."""
        copies = self.threads if size * self.threads <= _MOST_COPIED_WORDS else 1
        return self.backend.zeros((copies, size), np.uint64)

    def drain(
        self, counters: Array, start: int, rows: int, width: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """Empty a part of some counters, which is taken as rows of `width` words. Return the
        numbers of the rows that were not all 0, and their words."""
        backend, part = self.backend, slice(start, start + rows * width)
        with backend.in_use():
            words = counters[0, part].reshape((rows, width))
            if len(counters) > 1:
                counters[0, part] += counters[1:, part].sum(axis=0)
                counters[1:, part] = 0
            held = backend.library.flatnonzero(words.any(axis=1) if width > 1 else words)
            found = backend.download(held), backend.download(words[held])
            words[held] = 0
        return found

    def run(self, job: Job, count: int, counters: Array = None) -> None:
        """Run a job's first `count` particles, and add to any counters."""
        backend = self.backend
        counters = backend.zeros((1, 0), np.uint64) if counters is None else counters
        if backend.name != "cpu":
            return backend.add_to(counters[0], job, 0, count, False)
        fewest, most = (max(int(work / job.costs.sum()), 1024) for work in _RANGE_WORK)
        threads = min(self.threads, -(-count // fewest))
        contended, taking, taken = threads > len(counters), threading.Lock(), 0

        def work(thread: int) -> None:
            nonlocal taken
            while True:
                with taking:  # ranges shrink towards the end, so that the threads finish together
                    first, even = taken, (count - taken) // (2 * threads - 1)
                    taken = end = min(first + min(max(even, fewest), most) // 64 * 64, count)
                if end <= first:
                    return
                backend.add_to(counters[thread % len(counters)], job, first, end - first, contended)

        helpers = [self._helpers.submit(work, thread) for thread in range(1, threads)]
        try:
            work(0)
        finally:  # an interruption stops the others too
            with taking:
                taken = count
            begun = [each for each in helpers if not each.cancel()]
            wait(begun)
        for each in begun:
            each.result()

    def close(self) -> None:
        self._helpers.shutdown(cancel_futures=True)
