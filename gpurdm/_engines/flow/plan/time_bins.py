"""Cuts a run's time into the bins over which particles are scored along their paths."""

import numpy as np

from ..case.problem import FlowProblem


class TimeBins:
    """Bins of time that make up one window for each output, from its `start` to its `end`. Windows
    may overlap, but bins do not, so a particle is scored in one at a time."""

    def __init__(self, starts: np.ndarray, ends: np.ndarray) -> None:
        self.edges = np.union1d(starts, ends)
        self._first, self._end = self.edges.searchsorted([starts, ends])
        opened, closed = (
            np.bincount(each, minlength=len(self.edges)) for each in (self._first, self._end)
        )
        self._is_used = np.cumsum(opened - closed) > 0

    def of_output(self, output: int) -> range:
        """Return the numbers of the bins in an output's window."""
        return range(self._first[output], self._end[output])

    def holding(self, span: tuple[float, float]) -> int | None:
        """Return the number of the bin that holds a span, or None if that lies in no window."""
        number = int(self.edges.searchsorted(span[0], "right")) - 1
        return number if span[1] > span[0] and number >= 0 and self._is_used[number] else None

    def span(self, number: int) -> tuple[float, float]:
        return float(self.edges[number]), float(self.edges[number + 1])


def time_bins(problem: FlowProblem) -> dict[str, TimeBins]:
    """Return the bins of those of the "mean" and the "exposure" that a case asks for."""
    output, first, found = problem.output, float(problem.releases.times.min()), {}
    if output.average and output.concentration:
        starts, known = (
            output.times - output.average,
            np.union1d(output.times, problem.record_times),
        )
        # A window that starts on an output or a record, but for rounding, must not leave a sliver.
        nearest = known[np.rint(np.interp(starts, known, np.arange(len(known)))).astype(int)]
        starts = np.where(np.abs(nearest - starts) < 1e-9 * output.average, nearest, starts)
        found["mean"] = TimeBins(np.maximum(starts, first), np.maximum(output.times, first))
    if output.exposure:
        ends = np.maximum(output.times, start := max(first, 0.0))
        found["exposure"] = TimeBins(np.full(len(ends), start), ends)
    return found
