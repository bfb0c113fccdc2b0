"""Cuts each segment into subsegments, and each subsegment into steps."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from gpurdm import _limits
from gpurdm._mixing.grading import even_step, graded_step

from ..case.problem import FlowProblem
from ..table_spec import SubsegmentTables
from .segments import Segment

_MOST_STEPS = 256  # of a subsegment, beside those that grading adds
_FEW_STEPS = 8
STAGGER = 0.15  # graded steps differ by so much between particles, and leave no trace in a deposit
_YOUNGEST_DEPOSIT = 1 / 256  # of the run: from this age on, a deposit's place is resolved


@dataclass(frozen=True)
class Steps:
    """The rule for the lengths of an ensemble's steps, none of which is over `dt`.

    With a refinement level n, steps are graded by age: a particle takes about 3 n to its first
    output, and at least sqrt(f) n / 2 in each period of K within a segment, where f is that period
    over the time between the records. With a refinement level of 0 they are equal. `fits_k` says
    whether K is fitted to the step.
    """

    refinement: float = 0.0
    dt: float = math.inf
    fits_k: bool = True


@dataclass(frozen=True)
class Subsegment:
    """The part of a segment that one launch of the kernel covers."""

    segment: Segment
    span: tuple[float, float]
    number: int  # for the random words
    longest: float  # step
    tables: SubsegmentTables
    steps: int = 0  # of the oldest particle
    longest_taken: float = 0.0

    @property
    def output(self) -> int | None:
        """The output that is tallied at its end. Single samples are taken in every part."""
        is_last = self.span[1] == self.segment.span[1]
        return self.segment.output if is_last or self.segment.samples.phases else None


class Schedule:
    """Lists all the `subsegments` that one rule of steps needs, in their order.

    `count` is the number of steps that the oldest particle takes, and `longest` is the longest of
    them. From the age `youngest` on, steps stay in proportion to the age.
    """

    def __init__(
        self, problem: FlowProblem, segments: list[Segment], steps: Steps, first_number: int = 0
    ) -> None:
        self.steps, self.youngest = steps, _youngest(problem)
        self.coarseness = 1 / steps.refinement if steps.refinement else 0.0
        parts = [part for segment in segments for part in self._parts(problem, segment)]
        advice = "Use a longer dt, or fewer outputs."
        _limits.require("the number of subsegments", len(parts), _limits.SEGMENTS, advice)
        numbered = enumerate(self._with_steps(problem, parts), first_number)
        self.subsegments = [replace(part, number=number) for number, part in numbered]
        self.count = sum({part.span: part.steps for part in self.subsegments}.values())
        self.longest = max((part.longest_taken for part in self.subsegments), default=0.0)

    def _parts(self, problem: FlowProblem, segment: Segment) -> Iterator[Subsegment]:
        """Cut a segment at the periods of K, and then into subsegments of few enough steps."""
        (start, end), interval = segment.span, problem.interval(segment.interval)
        shape, origin = interval.profiles, float(problem.record_times[segment.interval])
        inner = (origin + edge * interval.seconds for edge in shape.period_edges[1:-1])
        margin = 1e-7 * interval.seconds
        edges = [start, *(edge for edge in inner if start + margin < edge < end - margin), end]
        for low, high in itertools.pairwise(edges):
            period = shape.period_of(((low + high) / 2 - origin) / interval.seconds)
            fraction = shape.period_edges[period + 1] - shape.period_edges[period]
            fewest = self.steps.refinement / 2 * math.sqrt(fraction)
            longest = min(self.steps.dt, (high - low) / max(fewest, 1)) or 1.0
            steps = max(math.ceil((high - low) / longest - 0.001), 1)
            count = math.ceil(steps / _MOST_STEPS)
            marks = np.arange(count + 1) * steps // count
            ends = np.interp(marks, [0, steps], [low, high]).tolist()
            tables = SubsegmentTables(interval, period)
            for span in itertools.pairwise(ends):
                yield Subsegment(segment, span, 0, longest, tables)

    def _with_steps(self, problem: FlowProblem, parts: list[Subsegment]) -> Iterator[Subsegment]:
        """Count each subsegment's steps, and choose the steps that its K is fitted to."""
        births = problem.releases.times
        spans = np.reshape([each.span for each in parts], (-1, 2))
        count, longest, _ = self._steps_from(np.full(len(parts), births.min()), parts)
        order = births[:, 0].argsort()
        begun = births[order, 0].searchsorted(spans[:, 1]).clip(1) - 1
        latest = np.minimum(np.maximum.accumulate(births[order, 1])[begun], spans[:, 0])
        shortest = self._steps_from(latest, parts)[2]
        each_part = zip(parts, count.tolist(), longest.tolist(), shortest, strict=True)
        for subsegment, steps, most, least in each_part:
            tables = subsegment.tables
            nodes = tables.interval.profiles.nodes
            if self.steps.fits_k and nodes > 2 and most and not problem.spec.in_flight:
                size = nodes * problem.spec.layout.grid.columns
                # Steps of unlike lengths need several fits, as far as memory allows.
                # Scored particles start and end with parts of a step.
                alike = least > most / 2 and not (subsegment.segment.bins and steps < _FEW_STEPS)
                fits = 0 if alike else 4 if size <= 2**21 else 2 if size <= 2**25 else 1
                # Rounding lets subsegments share their tables.
                fitted_step = 2 ** (round(4 * math.log2(most)) / 4)
                tables = replace(tables, fitted_step=fitted_step, fits=fits)
            steps += bool(subsegment.segment.bins)
            yield replace(subsegment, tables=tables, steps=steps, longest_taken=most)

    def _steps_from(self, birth: np.ndarray, parts: list[Subsegment]) -> tuple[np.ndarray, ...]:
        """Return the number of steps in each subsegment, and the longest and the shortest of them,
        for a particle that was born at the time given for that subsegment."""
        start, end, output, cap = np.reshape(
            [(*each.span, each.segment.next_output, each.longest) for each in parts],
            (-1, 4),
        ).T
        left, age, horizon = end - start, start - birth, np.maximum(output - birth, 1e-300)
        if not self.coarseness:
            step = even_step(left, cap)
            return np.rint(left / np.maximum(step, 1e-300)).astype(int), step, step
        count, longest, shortest = np.zeros(len(parts), int), np.zeros(len(parts)), cap.copy()
        youngest = self.youngest / np.maximum(horizon, 1e-30)
        while len(at := np.flatnonzero(left > 0)):
            gone = age[at] / horizon[at]
            wanted = horizon[at] * graded_step(self.coarseness, youngest[at], gone, 1 - gone)
            step = even_step(left[at], np.minimum(wanted, cap[at]))
            left[at], age[at], count[at] = left[at] - step, age[at] + step, count[at] + 1
            longest[at] = np.maximum(longest[at], step)
            shortest[at] = np.minimum(shortest[at], step)
        return count, longest, shortest


def _youngest(problem: FlowProblem) -> float:
    """Return the age from which steps must stay short. A deposit records when and where it fell,
    and so does a mean or an exposure for material that is soon gone."""
    material, output, births = problem.material, problem.output, problem.releases.times
    life = 1 / material.decay_rate if material.decay_rate else 1e30
    run = float(output.times[-1] - births.min())
    window = (output.average or 0) * output.cells_are_means
    scores_the_young = output.exposure or (window > 0 and output.times[0] - window <= births.max())
    if not material.deposition:
        return life if scores_the_young else 1e30
    mapped = output.concentration and math.prod(problem.shape[:2]) > 1
    return min(run * _YOUNGEST_DEPOSIT if mapped or scores_the_young else 1e30, life)
