"""Cuts a run into segments, from the first release to the last output."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ..case.problem import FlowProblem

Stop = tuple[float, float]  # a time, and a spread before it over which particles' own stops lie
NO_START, NO_END = (-1e30, 0.0), (1e30, 0.0)


@dataclass(frozen=True)
class Segment:
    """A span of time with no record and no output inside it.

    A time mean samples each particle once, at a time in the window that its phase, a uniform
    variate, sets. So each particle goes from its own time of the stop `after` to its own time of
    `until`, as far as those lie in the span.
    """

    number: int
    span: tuple[float, float]
    interval: int  # the number of the interval between records that holds it
    next_output: float  # its time
    next_sample: Stop = NO_END  # of a time mean
    after: Stop = NO_START
    until: Stop = NO_END
    output: int | None = None  # that is tallied at its end
    phases: tuple[float, float] | None = None  # of the particles that a time mean samples here


def make_segments(problem: FlowProblem) -> list[Segment]:
    """Return all the segments of a run, in order."""
    times, first = problem.output.times, float(problem.releases.times.min())
    edges = np.union1d(times, [first, *problem.record_times])
    edges = edges[(edges >= first) & (edges <= times[-1])].tolist()
    spans = [(first, first)] * (first in times) + list(itertools.pairwise(edges))
    segments = (segment for span in spans for segment in _over(problem, span))
    return [replace(segment, number=number) for number, segment in enumerate(segments)]


def _over(problem: FlowProblem, span: tuple[float, float]) -> Iterator[Segment]:
    """Yield the segments of one span: one for each time mean whose window covers it, and then one
    that takes all particles to its end."""
    (start, end), times, window = span, problem.output.times, problem.output.average
    coming = int(times.searchsorted(end))
    segment = Segment(0, span, problem.interval_of(start), float(times[coming]))
    if window and problem.output.cells_are_means and end > start:
        later = int(times.searchsorted(end + window))
        for output in range(coming, later):
            stop = float(times[output]), window
            phases = (stop[0] - end) / window, (stop[0] - start) / window
            yield replace(segment, next_sample=stop, until=stop, output=output, phases=phases)
            segment = replace(segment, after=stop)
        if later < len(times):
            segment = replace(segment, next_sample=(float(times[later]), window))
    yield replace(segment, output=coming if times[coming] == end else None)
