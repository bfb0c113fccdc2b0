"""Cuts a run into segments, from the first release to the last output."""

import itertools
from dataclasses import dataclass, field

import numpy as np

from ..case.problem import FlowProblem
from .time_bins import time_bins

SampleTime = tuple[
    float, float
]  # a time, and a spread before it over which particles' own ones lie
NO_START, NO_END = (-1e30, 0.0), (1e30, 0.0)


@dataclass(frozen=True)
class SingleSamples:
    """Says how a segment samples particles of format 2, whose time means took each of them once.

    A particle's phase, a uniform variate, sets its own time in the window. It goes from its own
    time of `after` to its own time of `until`, as far as those lie in the span.
    """

    next: SampleTime = NO_END
    after: SampleTime = NO_START
    until: SampleTime = NO_END
    phases: tuple[float, float] | None = None  # of the particles that are sampled here


@dataclass(frozen=True)
class Segment:
    """A span of time with no record, no output and no start of a time mean inside it."""

    span: tuple[float, float]
    interval: int  # the number of the interval between records that holds it
    next_output: float  # its time
    output: int | None = None  # that is tallied at its end
    bins: dict[str, int] = field(default_factory=dict)  # of time, in which particles are scored
    samples: SingleSamples = SingleSamples()


def make_segments(problem: FlowProblem, scored: bool = True) -> list[Segment]:
    """Return all the segments of a run, in order. Particles that are not `scored` have no bins."""
    times, first = problem.output.times, float(problem.releases.times.min())
    bins = time_bins(problem) if scored else {}
    edges = np.concatenate(
        [times, [first], problem.record_times, *(own.edges for own in bins.values())]
    )
    edges = np.unique(edges[(edges >= first) & (edges <= times[-1])]).tolist()
    segments = []
    for span in [(first, first)] * (first in times) + list(itertools.pairwise(edges)):
        coming = int(times.searchsorted(span[1]))
        output = coming if times[coming] == span[1] else None
        held = {name: n for name, own in bins.items() if (n := own.holding(span)) is not None}
        segments.append(
            Segment(span, problem.interval_of(span[0]), float(times[coming]), output, held)
        )
    return segments
