"""The steps of a run, and the segments that hold them."""

from dataclasses import dataclass

import numpy as np

from gpurdm import _limits
from gpurdm._mixing.grading import even_step, graded_step
from gpurdm._mixing.packing import steps_per_segment

from ..case.problem import ColumnProblem
from .grid import Grid, Stops, TimeBins

# The kernel's params.h explains the fields.
SEGMENT = np.dtype(
    [
        *((name, "f8") for name in ("stop", "spread", "gap", "gap_spread", "start", "end")),
        *((name, "f8") for name in ("k_start", "k_rate", "coarseness", "longest", "slowness")),
        *((name, "f8") for name in ("air_scale", "ground_scale", "per_length", "bin_scale")),
        *((name, "u4") for name in ("first_step", "steps", "releases")),
        *((name, "i4") for name in ("interval", "row", "output", "ground", "bin")),
        ("length", "f8"),  # the most of it that a particle takes
        ("work", "f8"),  # about how many steps that is
    ]
)
ENDLESS = 1e30
# The least scores in a window: for steps that nothing else would shorten, and for each refinement
# level. The second is for means alone, since graded steps are many on the way to an exposure.
_SCORES, _SCORES_PER_LEVEL = 32, 0.5


@dataclass(frozen=True, eq=False)
class Steps:
    """The choice of steps for a run.

    Graded steps have a `refinement` level for each output, and a particle takes about three times
    that many steps to get there. With None, steps are equal, and as long as the case's dt or the
    outputs allow. `substeps` cuts every step, a given dt or gamma T_L too, into that many.
    """

    refinement: np.ndarray | None = None
    in_flight: bool = False  # whether material settles within the flight, or between steps
    substeps: float = 1.0
    youngest: float = 0.0  # raises the least age that graded steps resolve
    corrects_travel: bool = True  # as the kernel's steps.h explains; format 2 did not


def make_segments(
    problem: ColumnProblem, steps: Steps, grid: Grid, knots: np.ndarray | None, cells: int
) -> np.ndarray:
    """Return a run's segments, with the clock counted from the first release.

    The way to each stop is cut into pieces at the `knots`, which are the times of K's tables, and
    at the ends of any time bins. Each piece is then cut into segments that suit one launch through
    a table of so many `cells`.
    """
    stops, bins = grid.stops, grid.time_bins
    pieces, start, end = _pieces(stops, problem.sources.first, knots, bins)
    if steps.refinement is not None:
        pieces["coarseness"] = 1 / (steps.refinement[stops.towards[pieces["row"]]] * steps.substeps)
    pieces["longest"] = min(problem.dt or ENDLESS, ENDLESS) / steps.substeps
    if bins and not problem.dt and not problem.local_steps:
        pieces["longest"] = _scored_steps(problem, steps, pieces, bins)
    pieces["slowness"], pieces["work"] = _typical_steps(problem, steps, pieces)

    advice = "Use a longer dt, or leave it out." if problem.dt else "Shorten the run."
    work = pieces["work"].sum() / steps.substeps
    _limits.require("the number of steps per particle", work, _limits.STEPS, advice)
    parts = np.maximum(np.ceil(pieces["work"] / steps_per_segment(cells)), 1).astype(np.int64)
    _limits.require(
        "the number of steps x table nodes / 2^20", parts.sum(), _limits.SEGMENTS, advice
    )
    segments = _cut(pieces, start, end, parts)
    if steps.refinement is None and not problem.local_steps:
        # Where particles have stops of their own, any of them may take the whole of a segment.
        segments["steps"] = _equal_steps(problem, steps, segments)
        segments["first_step"] = np.cumsum(segments["steps"]) - segments["steps"]
    return segments


def _scored_steps(
    problem: ColumnProblem, steps: Steps, pieces: np.ndarray, bins: TimeBins
) -> np.ndarray:
    """Return the longest step of each piece that gives its windows enough scores."""
    longest, own = np.full(len(pieces), ENDLESS), pieces["bin"]
    if steps.refinement is None:
        longest[own >= 0] = np.maximum(pieces["stop"][own >= 0], 1e-30) / _SCORES / steps.substeps
    if average := problem.output.average:
        first, end = bins.windows["concentration"]
        inside = np.searchsorted(first, own, "right") > np.searchsorted(end, own, "right")
        fraction = pieces["coarseness"] / _SCORES_PER_LEVEL
        step = average * np.where(fraction > 0, fraction, 1 / _SCORES / steps.substeps)
        longest = np.where(inside, np.minimum(longest, step), longest)
    return longest


def _pieces(
    stops: Stops, origin: float, knots: np.ndarray | None, bins: TimeBins | None
) -> tuple[np.ndarray, ...]:
    """Return a segment for each of K's intervals and each time bin on the way to each stop, with no
    steps yet, and the start and end of each on the clock. Each has the rows of the stop that it
    leads to."""
    low, high = stops.low - origin, stops.high - origin
    times = k_times = np.array([0, ENDLESS]) if knots is None else knots - origin
    if bins:
        times = np.union1d(times, np.append(bins.low, bins.high) - origin)
    begin = np.clip(np.where(stops.releases, 0, np.roll(low, 1)), np.minimum(high, 0), high)
    first = np.clip(np.searchsorted(times, begin, "right") - 1, 0, len(times) - 2)
    last = np.clip(np.searchsorted(times, high) - 1, first, len(times) - 2)
    _limits.require("output.times x the times of K", (last - first + 1).sum(), _limits.SEGMENTS)
    stop, index, reaches = numbered(last - first + 1)
    interval = first[stop] + index
    start = np.where(index == 0, begin[stop], times[interval])
    end = np.where(reaches, high[stop], times[interval + 1])

    spread = stops.high - stops.low
    gap = np.where(stops.releases, ENDLESS, np.diff(stops.high, prepend=0))
    gap_spread = np.where(stops.releases, 0, np.roll(spread, 1))
    pieces = np.zeros(len(stop), SEGMENT)
    pieces["stop"], pieces["spread"], pieces["row"] = high[stop], spread[stop], stop
    pieces["gap"], pieces["gap_spread"] = gap[stop], gap_spread[stop]
    for name in ("output", "ground", "releases"):
        pieces[name] = getattr(stops, name)[stop]
    pieces["length"] = np.minimum(end - start, np.maximum(gap, gap + gap_spread - spread)[stop])
    interval = np.clip(np.searchsorted(k_times, times[interval], "right") - 1, 0, len(k_times) - 2)
    pieces["interval"], pieces["k_start"] = interval, high[stop] - k_times[interval]
    pieces["k_rate"], pieces["bin"] = 1 / np.diff(k_times)[interval], -1
    if bins and len(bins.low):
        own = np.searchsorted(bins.low - origin, start, "right") - 1
        pieces["bin"] = np.where((start < end) & (end <= bins.high[own] - origin), own, -1)
        pieces["per_length"] = 1 / (bins.high - bins.low)[own]
    return pieces, start, end


def _cut(pieces: np.ndarray, start: np.ndarray, end: np.ndarray, parts: np.ndarray) -> np.ndarray:
    """Cut each piece into so many segments of nearly equal work. Only the first segment on the way
    to a stop may release particles, and only the last tallies them."""
    piece, part, closes = numbered(parts)
    segments, span = pieces[piece], (end - start)[piece]
    before, after = (np.floor(segments["work"] * n / parts[piece]) for n in (part, part + 1))
    total, reaches = np.maximum(segments["work"], 1), np.diff(segments["row"], append=-1) != 0
    opens = np.append(True, reaches[:-1])
    # A segment's start and end count back from its stop.
    earliest, latest = segments["stop"] - start[piece], segments["stop"] - end[piece]
    segments["start"] = np.where(opens, ENDLESS, earliest - span * before / total)
    segments["end"] = np.where(closes, latest, earliest - span * after / total)
    segments["length"] = np.minimum(span * (after - before) / total, segments["length"])
    segments["work"] = after - before
    segments["releases"][~opens] = False
    for name in ("row", "output", "ground"):
        segments[name][~reaches] = -1
    return segments


def numbered(counts: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Split items into `counts` parts each. Return each part's item, its index there, and whether
    it is the item's last."""
    owner = np.repeat(np.arange(len(counts)), counts)
    index = np.arange(len(owner)) - (np.cumsum(counts) - counts)[owner]
    return owner, index, index + 1 == counts[owner]


def _equal_steps(problem: ColumnProblem, steps: Steps, pieces: np.ndarray) -> np.ndarray:
    """Return the number of equal steps that cover each piece or segment."""
    length, dt = pieces["length"], problem.dt or pieces["longest"] * steps.substeps
    count = np.maximum(np.ceil(length / dt * (1 - 1e-9)), 1)  # the slack keeps 1 / 0.1 at ten steps
    return np.where(length > 0, np.ceil(count * steps.substeps), 0)


def _typical_steps(
    problem: ColumnProblem, steps: Steps, pieces: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return each piece's seconds per unit of the clock, and about how many steps it takes."""
    length, coarseness, longest = pieces["length"], pieces["coarseness"], pieces["longest"]
    slowness, ages = np.ones(len(pieces)), np.maximum(pieces["stop"], 1e-300)
    if steps.refinement is None and not problem.local_steps:
        return slowness, _equal_steps(problem, steps, pieces)
    graded = np.divide(3 * np.sqrt(length / ages), coarseness, 0 * ages, where=coarseness > 0)
    if problem.local_steps:
        heights = problem.typical_heights(ages)
        if problem.steady:
            assert problem.wind is not None
            slowness = 1 / np.maximum(problem.wind(heights).mean(axis=1), 1e-12)
        if (scheme := problem.scheme).eddy_step:
            eddy = scheme.gamma * problem.curve.envelope(heights) / scheme.sigma_w**2
            longest = 1 / (1 / np.minimum(eddy / steps.substeps, longest[:, None])).mean(axis=1)
    return slowness, np.ceil(np.maximum(graded, length * slowness / longest))


def step_bounds(segments: np.ndarray, youngest: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the oldest particle's first step in each segment, and a bound on any particle's step
    there."""
    horizon = np.maximum(segments["stop"], 0) * segments["slowness"]
    coarseness, steps = segments["coarseness"], segments["steps"]
    equal = np.where(steps > 0, segments["length"] / np.maximum(steps, 1), segments["longest"])
    graded = np.array([np.minimum(horizon, youngest) * coarseness**4, horizon * coarseness])
    bounds = np.where(coarseness > 0, np.minimum(graded, equal), equal)
    first, longest = np.where(segments["length"] > 0, bounds, 0)
    return first, longest


def oldest_steps(segments: np.ndarray, youngest: float) -> tuple[np.ndarray, np.ndarray]:
    """Return how many steps the first particle takes in each segment, and the longest of them."""
    horizon = np.maximum(segments["stop"], 1e-200)
    start = np.minimum(np.minimum(segments["stop"], segments["gap"]), segments["start"])
    left = np.where(segments["coarseness"] > 0, np.maximum(start - segments["end"], 0), 0)
    count = segments["steps"].astype(np.int64)
    longest = segments["length"] / np.maximum(count, 1) * (count > 0)
    age = segments["stop"] - start
    while len(going := np.flatnonzero(left > 0)):
        fractions = np.array([np.full(len(left), youngest), age, left + segments["end"]]) / horizon
        fraction = graded_step(segments["coarseness"][going], *fractions[:, going])
        step = even_step(
            left[going], np.minimum(horizon[going] * fraction, segments["longest"][going])
        )
        left[going] -= step
        age[going] += step
        count[going] += 1
        longest[going] = np.maximum(longest[going], step)
    return count + (segments["bin"] >= 0), longest  # scoring cuts the first and last steps short
