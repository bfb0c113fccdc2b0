"""Works out where a run stops and which bins the kernel tallies, for the output asked for."""

from dataclasses import dataclass

import numpy as np

from gpurdm._mixing.walls import NEVER, TYPICAL

from ..case.problem import ColumnProblem


@dataclass(frozen=True, eq=False)
class Stops:
    """Where particles are tallied, each at one point of a range of the clock. The outputs come
    first, in their order. Then comes the end of a steady deposit, or format 2's second pass for
    averages."""

    low: np.ndarray
    high: np.ndarray
    towards: np.ndarray  # the output whose steps lead there
    output: np.ndarray  # whose cells are tallied there, or -1
    ground: np.ndarray  # likewise for the deposit
    releases: np.ndarray  # whether a pass starts on the way there


@dataclass(frozen=True, eq=False)
class TimeBins:
    """Cuts time at the ends of all the windows that are scored along paths, so that each window is
    a run of bins. Time that lies in no window has none."""

    low: np.ndarray
    high: np.ndarray
    windows: dict[str, tuple[np.ndarray, np.ndarray]]  # each one's first bin, and the one after it

    @classmethod
    def of(cls, problem: ColumnProblem) -> "TimeBins":
        """Return the bins of a case, which start no earlier than its first release."""
        times, spans = problem.output.stops[1], {}
        for name, (low, high) in problem.output.windows.items():
            # A window that opens on an output must not leave a sliver by rounding.
            slack = 1e-9 * (high - low)
            near = times[np.minimum(np.searchsorted(times, low - slack), len(times) - 1)]
            low = np.where(np.abs(near - low) <= slack, near, low)
            spans[name] = np.maximum([low, high], problem.sources.first)
        opens, closes = np.sort(np.hstack(list(spans.values())))
        edges = np.union1d(opens, closes)
        used = np.searchsorted(opens, edges, "right") > np.searchsorted(closes, edges, "right")
        low, high = edges[used], edges[1:][used[:-1]]
        runs = {
            name: (np.searchsorted(low, a), np.searchsorted(low, b))
            for name, (a, b) in spans.items()
        }
        return cls(low, high, runs)


@dataclass(frozen=True, eq=False)
class Grid:
    """The stops and the edges of the bins that the kernel tallies. `ground` says whether the
    deposit is mapped."""

    stops: Stops
    edges: dict[str, np.ndarray]
    ground: bool
    # A steady plume tallies flux, u C. Its bins in z are split until u is even in each part;
    # these give each part's bin, and its mean 1 / u.
    owners: np.ndarray | None = None
    slowness: np.ndarray | None = None
    time_bins: TimeBins | None = None  # if anything is scored along paths


def make_grid(problem: ColumnProblem, calm: float | None = None, two_passes: bool = False) -> Grid:
    """Return a case's stops and bins. Where the wind is under the fraction `calm` of its speed near
    the floor, a steady plume's C is taken to be even. With `two_passes`, averages are sampled as
    format 2 sampled them."""
    if calm is None:  # C is far from even where settling material piles up
        calm = 1 / 200 if problem.material.settling > problem.material.deposition else 1 / 8
    output = problem.output
    edges = output.binned
    ground = problem.material.deposition > 0 and (problem.steady or "x" in edges or "y" in edges)
    if ground and (problem.steady or "x" in edges):
        edges["ground_x"] = output.x if output.x is not None else _strips(problem, output.stops[0])
    stops = _stops(problem, ground, edges.get("ground_x"), two_passes)
    if not problem.steady:
        scored = output.windows and not two_passes
        return Grid(stops, edges, ground, time_bins=TimeBins.of(problem) if scored else None)
    edges["z"], owners, slowness = _split_by_wind(problem, calm)
    return Grid(stops, edges, ground, owners, slowness)


def _stops(
    problem: ColumnProblem, ground: bool, ground_x: np.ndarray | None, two_passes: bool
) -> Stops:
    """Return the outputs' stops, followed by any that a steady deposit or a second pass needs."""
    low, high = problem.output.stops
    each, none = np.arange(len(low)), np.full(len(low), -1)
    first: tuple
    second: tuple
    if problem.steady and ground_x is not None:
        first = low, high, each, each, none, each == 0
        second = ground_x[-1:], ground_x[-1:], each[-1:], [-1], [0], [False]
    else:
        average = problem.output.average
        first = low, high, each, none if average else each, each if ground else none, each == 0
        if not (average and two_passes):
            return Stops(*first)
        second = low - average, high, each, each, none, each == 0
    return Stops(*(np.append(first[field], second[field]) for field in range(len(first))))


def _strips(problem: ColumnProblem, arcs: np.ndarray) -> np.ndarray:
    """Return the edges of a strip round each arc, whose mean is the deposit there. It reaches 5% of
    the distance to either side."""
    gaps = np.diff(arcs, prepend=-np.inf, append=np.inf)
    distance = np.maximum(np.abs(arcs - problem.sources.first), 1e-3)
    half = np.minimum(0.05 * distance, 0.45 * np.minimum(gaps[:-1], gaps[1:]))
    return np.stack([arcs - half, arcs + half], axis=1).ravel()


def _split_by_wind(
    problem: ColumnProblem, calm: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Split a steady plume's bins in z until u is even in each part. Return the parts' edges, and
    each one's bin and mean 1 / u."""
    stream, bottom = problem.stream, problem.walls[0]
    top = max(2 * problem.cloud(NEVER)[1] - bottom, bottom + 1e-6 * (1 + abs(bottom)))
    top, ages = min(top, problem.walls[1], stream.z[-1]), problem.ages
    wanted = np.array([bottom, top]) if problem.output.z is None else problem.output.z
    inside = np.unique(np.clip(wanted, bottom, top))
    if len(inside) == 1:  # the grid misses the plume; its one part belongs to no bin
        return np.array([bottom, top]), np.array([-1]), np.zeros(1)
    # C is even across the calm air at the floor, so one part serves there. More would give a few
    # particles a great weight.
    lowest = min(float(inside[1]), problem.cloud(TYPICAL, ages[(ages > 0).argmax()])[1])
    fastest = float(stream.wind(stream.wind.nodes(bottom, max(lowest, stream.z[1]))).max())
    levels = stream.speed_levels(inside[0], inside[-1], max(calm * fastest, 1e-30))
    edges = np.union1d(inside, levels)
    owners = np.searchsorted(wanted, (edges[:-1] + edges[1:]) / 2) - 1
    flow = np.diff(stream(edges))
    return edges, owners, np.divide(np.diff(edges), flow, out=np.zeros(len(flow)), where=flow > 0)
