"""Builds the Walk of a ColumnProblem, and keeps what is needed to read its tallies."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from gpurdm import _limits
from gpurdm._backends.job import Job
from gpurdm._mixing.cells import Cells
from gpurdm._mixing.column import Column, make_column
from gpurdm._mixing.walls import NEVER, TYPICAL
from gpurdm._profiles.curve import Table
from gpurdm._profiles.thinning import thin
from gpurdm._results.batches import batch_count

from ..case.problem import ColumnProblem
from ..case.wind import StreamFunction
from ..variant import Variant
from ..walk import LARGEST_QUANTUM, Cohorts, Sink, Walk
from .cohorts import make_cohorts, residence_time, weight_bands, weight_scales
from .floor import NO_SINK, calm_layers, has_outflow, make_sink
from .grid import Grid, TimeBins, make_grid
from .packing import make_job
from .schedule import ENDLESS, Steps, make_segments, oldest_steps, step_bounds
from .tables import Tables, can_settle_in_flight

_STAGGER = 0.15  # graded steps differ by up to this fraction, so that no deposit shows them
_BANDED_PATH_CELLS = 2**22  # a larger tally along paths has fewer bands, to save memory
_MOST_KNOTS = 150  # that are added to K's own times


@dataclass(frozen=True, eq=False)
class ColumnPlan:
    """A case with its steps chosen: the walk to run, and what is needed to read its tallies."""

    problem: ColumnProblem
    steps: Steps
    walk: Walk
    grid: Grid
    origin: np.ndarray  # of the walk's x, y and z

    @cached_property
    def job(self) -> Job:
        return make_job(self.walk)

    @cached_property
    def steps_taken(self) -> tuple[int | None, np.ndarray]:
        """The steps of the first particle, unless they are local; and the longest on the way to
        each output, in seconds, or in metres when marching in x."""
        segments, outputs = self.walk.segments, len(self.problem.ages)
        ends = np.flatnonzero(segments["row"] >= 0)[:outputs]
        segments, starts = segments[: ends[-1] + 1], np.append(0, ends[:-1] + 1)
        if self.problem.local_steps:
            return None, np.maximum.reduceat(step_bounds(segments, self.walk.youngest)[1], starts)
        counts, longest = oldest_steps(segments, self.walk.youngest)
        return int(counts.sum()), np.maximum.reduceat(longest, starts)


class Planner:
    """Works out once all that does not depend on the steps, and then makes a plan for any steps.
    With `two_passes`, the plan is that by which format 2 sampled averages."""

    def __init__(self, problem: ColumnProblem, two_passes: bool = False) -> None:
        self.problem, self.grid = problem, make_grid(problem, two_passes=two_passes)
        self._sources = len(problem.output.sources or ())
        sources, stops = problem.sources, self.grid.stops
        ages = np.maximum(stops.high - sources.first, 0)
        low, high = problem.reach(ages, NEVER)
        self._cloud = float(low.min()), float(high.max())
        self._knots = _knots(problem, float(stops.high.max()))
        self.youngest = _youngest(problem, self.grid)
        self._with_path = problem.wind is not None or problem.local_steps or self._knots is not None
        self._with_path |= bool(self.grid.time_bins) and not problem.scheme.follows_k
        self._curve, self._walls, self._stream = problem.curve, problem.walls, None
        if problem.marches_in_x and problem.wind is not None:
            least_age = min(ages[ages > 0].min(initial=ages.max()), self.youngest)
            calmest = 3e-3 * _typical_speed(problem, least_age)
            self._stream = StreamFunction(problem.wind, problem.curve, *problem.walls, calmest)
            self._curve = self._stream.diffusivity(min(problem.tolerance / 2, 0.01)).thinned
            self._walls = 0.0, float(self._stream.psi[-1])
        self.column = self._column(self._with_path or bool(self.grid.time_bins))
        first_x = sources.first if problem.steady else sources.x.min()
        self.origin = np.array([first_x, sources.y.min(), self.column.floor])
        self.moment_scales = moment_scales(problem, ages, low, high, self.origin)
        self._tables: dict[bool, Tables] = {}

        self._cohorts, self._bands = self._weighted_cohorts(float(ages.max()))
        windows = stops.low - sources.first, stops.high - sources.first
        decay_by_clock = 0.0 if problem.steady else problem.material.decay_rate
        self._scales = weight_scales(self._cohorts, *windows, decay_by_clock)
        self._path, self._bin_scales = (0, 0, 0), np.zeros(0)
        if bins := self.grid.time_bins:
            self._path = self._path_shape(bins)
            windows = bins.low - sources.first, bins.high - sources.first
            self._bin_scales = weight_scales(self._cohorts, *windows, decay_by_clock)[0]

    def _path_shape(self, bins: TimeBins) -> tuple[int, int, int]:
        """Return the time bins, bands and batches of the tally along paths."""
        cells = len(bins.low) * (self.cells // len(self.problem.ages) + 3 * max(self._sources, 1))
        bands = min(self._bands, max(_BANDED_PATH_CELLS // max(cells, 1), 1))
        batches = batch_count(cells * max(bands, 1))
        words = cells * max(bands, 1) * batches
        _limits.require(
            "output: the cells of means and exposure x their batches",
            words,
            2**31 - 1,
            "Use fewer bins.",
        )
        return len(bins.low), bands, batches

    def _weighted_cohorts(self, age: float) -> tuple[Cohorts, int]:
        """Return the cohorts, measured from the origin, and the bands that their weights need by
        this age."""
        problem, rate = self.problem, self.problem.material.decay_rate
        cohorts, weighted = make_cohorts(problem)
        lives = rate * age
        if problem.steady:  # the slowest particles may take far longer than the typical ones
            lives *= 8 / _typical_speed(problem, age)
        bins = (len(edges) for name, edges in self.grid.edges.items() if name in "xyz")
        cells = math.prod(bins) * len(self.grid.stops.high) * max(self._sources, 1)
        shift = np.array([self.origin[2], problem.sources.first, self.origin[0], self.origin[1]])
        bands = weight_bands(cohorts, lives, cells) if weighted or rate or self._sources else 0
        return replace(cohorts, boxes=cohorts.boxes - shift[:, None]), bands

    @property
    def cells(self) -> int:
        """The number of the output's cells, at all its times and for all its sources."""
        bins = (len(edges) - 1 for name, edges in self.grid.edges.items() if name in "xyz")
        return math.prod(bins) * len(self.problem.ages) * max(self._sources, 1)

    @property
    def least_memory(self) -> int:
        """The bytes needed for the tallies, those of one range, and the estimates made from
        them."""
        time_bins, bands, batches = self._path
        per_batch = time_bins * (20 * max(bands, 1) + 16) / len(self.problem.ages) + 32 * len(
            self.problem.output.windows
        )
        return round(self.cells * (20 * max(2 * self._bands, 1) + 40 + batches * per_batch))

    @cached_property
    def _cells(self) -> Cells:
        """The case's own K, with the floor at 0."""
        cells = (self.column if self.column.cells else self._column(True)).from_floor().cells
        assert cells is not None
        return cells

    @cached_property
    def can_settle_in_flight(self) -> bool:
        """Whether settling can act within the geodesic flight."""
        settles = self.problem.material.settling != 0
        return settles and can_settle_in_flight(self.problem, self._cells)

    def variant(self, in_flight: bool = False) -> Variant:
        """Return the features that the case's kernel needs."""
        problem, scored = self.problem, bool(self.grid.time_bins)
        # A march in x needs the wind only for lateral spread and for age.
        wind = self._with_path and (
            not problem.marches_in_x
            or problem.output.y is not None
            or problem.material.decay_rate > 0
        )
        return Variant(
            problem.scheme,
            "table" if in_flight else self.column.kind,
            problem.precision,
            wind=wind,
            material=problem.material.moves or wind or self._bands > 0 or scored,
            steady=problem.steady,
            local_steps=problem.local_steps,
            changing=self._knots is not None,
            in_flight=in_flight,
            path=scored,
        )

    def segments(self, steps: Steps) -> np.ndarray:
        """Return the run's segments. Raise an InputError if they have too many steps."""
        segments = make_segments(
            self.problem, steps, self.grid, self._knots, self.column.cell_count
        )
        segments["air_scale"], segments["ground_scale"] = (
            scale[segments["row"]] for scale in self._scales
        )
        segments["bin_scale"] = np.append(self._bin_scales, 0)[segments["bin"]]
        return segments

    def plan(self, steps: Steps, seed: int | None = None) -> ColumnPlan:
        """Return the plan for these steps, with the case's own seed unless another is given."""
        problem, wind, segments = self.problem, self.problem.wind, self.segments(steps)
        variant, youngest = self.variant(steps.in_flight), max(self.youngest, steps.youngest)
        scheme = replace(variant.scheme, gamma=variant.scheme.gamma / steps.substeps)
        variant = replace(variant, scheme=scheme)
        shortest, longest_step = self._step_range(segments, youngest)
        if steps.in_flight not in self._tables:
            column = self._column(True) if steps.in_flight else self.column
            self._tables[steps.in_flight] = Tables(problem, column.from_floor(), steps.in_flight)
        on_floor = self.column.floor == self._walls[0]  # else no particle can reach the real one
        calm = problem.marches_in_x and variant.wind and on_floor
        step_classes, tables = self._tables[steps.in_flight].for_steps(shortest, longest_step, calm)
        # An even wind is applied at the stops. Summed step by step, it would give a puff some
        # width by rounding.
        drift = float(wind.speed[0]) if wind and wind.uniform and not problem.steady else 0.0
        sheared = wind is not None and not (wind.uniform or problem.steady)
        lateral = (wind.lateral, wind.lateral_ratio, wind.longitudinal_ratio) if wind else (0, 0, 0)
        layers = np.zeros((step_classes.last + 1, 3))
        if calm and self._stream:
            layers = calm_layers(self._cells, self._stream, step_classes.points)
        walk = Walk(
            variant=variant,
            seed=problem.seed if seed is None else seed,
            tables=tables,
            step_classes=step_classes,
            calm_layers=layers,
            ground_clearance=self.column.floor,
            material=problem.material,
            outflow=on_floor and has_outflow(problem.material),
            sink=self._sink(variant, shortest, longest_step) if on_floor else NO_SINK,
            corrects_travel=steps.corrects_travel
            and sheared
            and not (problem.dt or problem.local_steps),
            wind=self._wind - [0, drift],
            drift=drift,
            lateral=lateral,
            cohorts=self._cohorts,
            bands=self._bands,
            segments=segments,
            youngest=youngest,
            stagger=_STAGGER * ("ground_x" in self.grid.edges and steps.refinement is not None),
            moment_scales=self.moment_scales,
            edges=self._edges,
            sources=self._sources,
            path=self._path,
        )
        cells = walk.parts.starts["path"] / walk.width
        _limits.require("output: the number of tallied cells", cells, 4 * _limits.GRID_CELLS)
        return ColumnPlan(problem, steps, walk, self.grid, self.origin)

    def _step_range(self, segments: np.ndarray, youngest: float) -> tuple[float, float]:
        """Return the shortest and longest steps that the tables of K and of the sink must cover."""
        first, longest = step_bounds(segments, youngest)
        most, clock = float(np.clip(longest.max(), 1e-20, ENDLESS)), self.problem.sources.clock
        # Particles that are born later, or stop sooner, take shorter steps than the first.
        alike = (clock == clock[0, 0]).all() and not segments["spread"].any()
        alike = alike and not self.grid.time_bins  # and scoring cuts some steps short
        return max(first[first > 0].min(initial=most) / (2 if alike else 2**14), 1e-30), most

    def _column(self, as_table: bool) -> Column:
        bottom, top = self._kernel_height(np.array(self._cloud))
        return make_column(
            self._curve, self._walls, (bottom, top), self.problem.scheme, self._knots, as_table
        )

    def _kernel_height(self, z: np.ndarray) -> np.ndarray:
        """Return the kernel's vertical coordinate: z, or the stream function when marching in x."""
        return self.problem.stream(z) if self.problem.marches_in_x else z

    def _sink(self, variant: Variant, shortest: float, longest: float) -> Sink:
        if not self.problem.material.deposition:
            return NO_SINK
        scheme = variant.scheme
        if scheme.eddy_step:  # the step at the floor, for every height
            longest = min(longest, scheme.gamma * self._cells.low[:, 0].min() / scheme.sigma_w**2)
        return make_sink(self._cells, self.problem.material, shortest, longest)

    @cached_property
    def _wind(self) -> np.ndarray:
        return _wind_table(self.problem, self._stream, self._cloud, self.column.floor)

    @cached_property
    def _edges(self) -> dict[str, np.ndarray]:
        """The edges of the binned axes, in the kernel's coordinates."""
        edges = {
            name: value - self.origin["xyz".index(name[-1])]
            for name, value in self.grid.edges.items()
        }
        if "z" in edges:
            z = self._kernel_height(self.grid.edges["z"]) - self.column.floor
            # What gathers on the top wall belongs to the bin under it.
            top = self.column.depth
            edges["z"] = np.where(z >= top, np.maximum(z, top * (1 + 3e-7)), z)
        return edges


def _knots(problem: ColumnProblem, last: float) -> np.ndarray | None:
    """Return the times of K that the run spans, or None if K is steady. The floor's sink is linear
    in time between them, so more are added where K changes fast at the floor."""
    curve, first = problem.curve, problem.sources.first
    if not isinstance(curve, Table) or curve.times is None:
        return None
    start = int(np.clip(np.searchsorted(curve.times, first, "right") - 1, 0, len(curve.times) - 2))
    knots = curve.times[start : max(int(np.searchsorted(curve.times, last)), start + 1) + 1]
    if not problem.material.deposition:
        return knots
    near = curve.between(*problem.walls)
    near, room = replace(near, z=near.z[:2], k=near.k[:, :2]), len(knots) + _MOST_KNOTS
    for _ in range(6):
        k = near.frames(knots)
        fast = (np.maximum(k[1:], k[:-1]) > 1.3 * np.minimum(k[1:], k[:-1])).any(axis=1)
        fast &= (knots[1:] > first) & (knots[:-1] < last)
        if len(knots) + fast.sum() <= room:
            knots = np.union1d(knots, (knots[1:] + knots[:-1])[fast] / 2)
    return knots


def _typical_speed(problem: ColumnProblem, age: float) -> float:
    """Return the mean wind speed over the bulk of the cloud at an age."""
    assert problem.wind is not None
    heights = np.linspace(*problem.cloud(TYPICAL, age), 9)
    return max(float(np.abs(problem.wind(heights)).mean()), 1e-30)


def _youngest(problem: ColumnProblem, grid: Grid) -> float:
    """Return the least age that the result resolves, apart from the outputs. A deposit keeps a
    record of when it fell: in its place, and in how much had decayed. A score along a path keeps
    one of all the time that material spends on the grid."""
    material, sources = problem.material, problem.sources
    ages = [ENDLESS]
    if material.deposition and material.decay_rate and not problem.steady:
        ages.append(1 / material.decay_rate)
    if grid.time_bins:
        ages.append(residence_time(problem))
    if (edges := grid.edges.get("x" if grid.time_bins else "ground_x")) is not None:
        # Where each source's plume first meets an edge, or the next one if it starts on that.
        starts = np.unique(sources.x)
        after = np.clip(np.searchsorted(edges, starts, "right"), 1, len(edges) - 1)
        widths = np.diff(edges)[after - 1]
        distance = float(np.maximum(np.abs(edges[after] - starts), widths / 4).min())
        last = max(float(grid.stops.high.max()) - sources.first, 0.0)
        ages.append(distance / (1 if problem.steady else _typical_speed(problem, last)))
    return min(ages)


def _wind_table(
    problem: ColumnProblem, stream: StreamFunction | None, cloud: tuple[float, float], floor: float
) -> np.ndarray:
    """Return rows of height over the floor and u, or of the stream function and 1 / u."""
    if problem.wind is None:
        return np.zeros((1, 2))
    if stream is not None:
        heights, values = stream.psi, 1 / stream.moving_speed
        count = np.searchsorted(stream.z, cloud[1]) + 2
        heights, values = heights[:count], values[:count]
    else:
        heights = problem.wind.nodes(floor, max(cloud[1], floor) + 1e-9 * (1 + abs(floor)))
        values = problem.wind(heights)
    kept = thin(heights, values[None], 2e-4)
    return np.stack([heights[kept] - floor, values[kept]], axis=1)


def moment_scales(
    problem: ColumnProblem, ages: np.ndarray, low: np.ndarray, high: np.ndarray, origin: np.ndarray
) -> np.ndarray:
    """Return the origin and the quanta per metre of x, y and z, at each stop. Positions are tallied
    as whole quanta, 2^30 of which span all that a particle can reach."""
    bounds = np.zeros((len(ages), 3, 2))
    bounds[:, 2, 0], bounds[:, 2, 1] = low, high
    wind, sources = problem.wind, problem.sources
    if wind is not None and not problem.steady:
        nodes = np.concatenate([wind.z, problem.curve.z])
        z = np.union1d(np.linspace(low[-1], high[-1], 65), nodes)
        z = z[(z >= low[-1]) & (z <= high[-1])]
        curve = problem.curve.envelope
        k = np.maximum.accumulate(np.maximum(curve(z), curve(z, "below")))
        k = k[np.minimum(np.searchsorted(z, high), len(z) - 1)]
        spread = np.sqrt(4 * NEVER * (wind.lateral + wind.lateral_ratio * k) * ages)
        along = spread * math.sqrt(wind.longitudinal_ratio)
        bounds[:, 0, 0] = sources.x.min() + min(wind(z).min(), 0) * ages - along
        bounds[:, 0, 1] = sources.x.max() + max(wind(z).max(), 0) * ages + along
        bounds[:, 1, 0], bounds[:, 1, 1] = sources.y.min() - spread, sources.y.max() + spread
    elif wind is not None and (edges := problem.output.y) is not None:
        # Only a check reads these, and a particle so far off the grid is too rare to matter to it.
        ends = np.append(edges[[0, -1]], sources.y)
        bounds[:, 1] = ends.min() - 1000 * np.ptp(ends), ends.max() + 1000 * np.ptp(ends)
    bounds -= origin[:, None]
    # Powers of two are exact in float32, and the same on every machine.
    size = np.maximum(bounds[..., 1] - bounds[..., 0], 1e-6 * np.abs(bounds).max(axis=2))
    size = 2 ** np.ceil(np.log2(np.maximum(size, 1e-12)))
    start = np.floor(bounds[..., 0] / size * 4) * size / 4
    return np.stack([start, LARGEST_QUANTUM / (2 * size)], axis=2)
