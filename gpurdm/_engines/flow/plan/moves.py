"""The moves that take particles from the first release to the last output."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ..case.problem import Problem

_MOST_STEPS = 256  # of a launch
_FEWEST_STEPS = 8  # to an output, before any division
Stop = tuple[float, float]  # a time, and a spread before it over which particles' own stops lie
NO_START, NO_END = (-1e30, 0.0), (1e30, 0.0)


@dataclass(frozen=True)
class Move:
    """Each particle goes from its own `after` to its own `until`, as far as those lie in the
    span."""

    number: int
    span: tuple[float, float]
    interval: int
    longest: float  # step
    after: Stop = NO_START
    until: Stop = NO_END
    output: int | None = None  # that is tallied at its end
    planes: tuple[float, float] | None = None  # of those sampled for a mean; else all is tallied
    first_step: int = 0

    @property
    def steps(self) -> int:
        return math.ceil((self.span[1] - self.span[0]) / self.longest - 0.001)

    def parts(self, division: float) -> list["Move"]:
        """With steps so many times shorter, and few enough in each."""
        whole = replace(self, longest=self.longest / division)
        count = max(math.ceil(whole.steps / _MOST_STEPS), 1)
        steps = np.arange(count + 1) * max(whole.steps, 1) // count
        cuts = np.interp(steps, steps[[0, -1]], self.span).tolist()
        return [
            replace(
                whole,
                span=span,
                first_step=n * 2 * _MOST_STEPS,
                output=self.output if n + 1 == count else None,
            )
            for n, span in enumerate(itertools.pairwise(cuts))
        ]


def make_moves(problem: Problem) -> list[Move]:
    """Steps are those of the case's dt. Without one they are long, and meant to be divided."""
    times, first = problem.output.times, float(problem.releases.times.min())
    cuts = np.union1d(times, [first, *problem.record_times])
    cuts = cuts[(cuts >= first) & (cuts <= times[-1])].tolist()
    spans = [(first, first)] * (first in times) + list(itertools.pairwise(cuts))
    moves = (move for span in spans for move in _over(problem, span, first))
    return [replace(move, number=number) for number, move in enumerate(moves)]


def _over(problem: Problem, span: tuple[float, float], first: float) -> Iterator[Move]:
    """A mean over a window samples each particle once, at a time of its own."""
    (start, end), times, window = span, problem.output.times, problem.output.average
    coming = int(times.searchsorted(end))
    longest = min(problem.dt or (times[coming] - first) / _FEWEST_STEPS, end - start) or 1.0
    move = Move(0, span, problem.interval_of(start), longest)
    if window and problem.output.concentration and end > start:
        for output in range(coming, int(times.searchsorted(end + window))):
            time = float(times[output])
            planes = (time - end) / window, (time - start) / window
            yield replace(move, until=(time, window), output=output, planes=planes)
            move = replace(move, after=(time, window))
    yield replace(move, output=coming if times[coming] == end else None)
