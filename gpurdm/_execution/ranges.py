"""Hands out ranges of particles, sized by how fast they come back."""

import contextlib
import signal
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterator
from typing import Any

import numpy as np

from .._errors import InputError
from .._plan.jobs import TERMS, Walk
from .pools import Pool
from .tally import Ranges, Tally

LARGEST_RANGE = 2**30  # keeps a range's moment limbs within 64 bits
_FIRST_RANGE_WORK = 2**20  # particles x steps x cells
_SECONDS_PER_TALLY_WORD = 1e-7  # a large grid needs longer ranges to pay for its trips


def spread(
    pool: Pool,
    ranges: Ranges,
    work_per_particle: float,
    submit: Callable[[int, int], Any],
    seconds: float,
) -> Generator[tuple[int, int, Any], None, None]:
    """Yields (first, count, result) as ranges finish. At most two per slot are outstanding."""
    waiting, left = deque(ranges), sum(end - first for first, end in ranges)
    running: dict[Any, tuple[int, int]] = {}
    size = shortest = _FIRST_RANGE_WORK / max(work_per_particle, 1)
    try:
        while waiting or running:
            while waiting and len(running) < 2 * pool.slots:
                first, end = waiting.popleft()
                # Ranges shrink towards the end, so that the workers finish together.
                wanted = min(size, max(left / (2 * pool.slots), shortest), LARGEST_RANGE)
                count = min(
                    max(int(wanted) // pool.smallest_range, 1) * pool.smallest_range, end - first
                )
                if first + count < end:
                    waiting.appendleft((first + count, end))
                running[submit(first, count)] = first, count
                left -= count
            for future in pool.wait(running):
                first, count = running.pop(future)
                result, took = future.result()
                size = min(count * seconds / max(took, 1e-6), max(16 * count, size))
                shortest = size / 32
                yield first, count, result
    finally:
        for future in running:
            future.cancel()


def fill(
    pool: Pool,
    walk: Walk,
    tally: Tally,
    total: int,
    on_range: Callable[[int], object] | None = None,
) -> None:
    """Adds to the tally all that it lacks of its first `total` particles."""
    work = float((walk.segments["work"] + 1).sum()) * min(walk.most_cells, 1024) ** 0.5
    seconds = max(pool.range_seconds, _SECONDS_PER_TALLY_WORD * len(tally.words))
    results = spread(
        pool,
        tally.missing(total),
        work,
        lambda first, count: pool.submit(walk, tally.first + first, count),
        seconds,
    )
    with contextlib.closing(results):
        for first, count, words in results:
            # Before the range is counted, so that no checkpoint can hold it.
            require_headway(walk.part(words, "terms")[:, TERMS.index("stalled")])
            with _uninterrupted():
                tally.add(words, first, count)
            if on_range:
                on_range(count)


def require_headway(stalled: np.ndarray) -> None:
    if stalled.any():
        raise InputError(
            "particles stopped making headway, held where the wind or the step gamma T_L "
            "is 0. Raise domain.bottom, or use the scheme 'geodesic' with no dt."
        )


@contextlib.contextmanager
def _uninterrupted() -> Iterator[None]:
    """Holds back Ctrl-C and SIGTERM: a tally that is half updated must never be saved."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    caught: list[int] = []
    handlers = {
        number: signal.signal(number, lambda number, frame: caught.append(number))
        for number in (signal.SIGINT, signal.SIGTERM)
        if callable(signal.getsignal(number))
    }
    try:
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
        for caught_number in caught:
            signal.raise_signal(caught_number)
