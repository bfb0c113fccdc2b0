"""Builds the Walk of a Problem, and keeps what is needed to read its tallies."""

import math
from dataclasses import dataclass

import numpy as np

from .. import _limits
from .._case.problem import Problem
from .._profiles.curve import Curve
from .._profiles.thinning import thin
from .._profiles.walls import NEVER
from .column import make_column
from .floor import NO_SINK, add_calm_layers, add_sinks
from .grid import Grid, Probe, make_grid
from .jobs import LARGEST_QUANTUM, Walk
from .schedule import make_legs, steps_per_leg
from .variant import Variant


@dataclass(frozen=True, eq=False)
class Plan:
    problem: Problem
    walk: Walk
    grid: Grid
    origin: np.ndarray  # of the walk's x, y and z

    @property
    def step_lengths(self) -> np.ndarray:
        """The longest step on the way to each output: seconds, or metres when marching in x."""
        legs = self.walk.legs
        length = legs["length"] + np.maximum(legs["length_spread"], 0)
        step = legs["longest"] if self.problem.paced else length / np.maximum(legs["steps"], 1)
        ends = np.flatnonzero(legs["output"] >= 0)
        step = np.where(length > 0, step, 0)[: ends[-1] + 1]
        return np.maximum.reduceat(step, np.append(0, ends[:-1] + 1))


def make_plan(problem: Problem, resolution: np.ndarray | None, probe: Probe | None = None) -> Plan:
    """With a probe, the same steps and kernel tally only the probe's bins in z."""
    sources, material = problem.sources, problem.material
    grid = make_grid(problem, probe)
    ages = np.maximum(grid.stops[1] - sources.first, 0)
    # A probe may stop early, but must keep the whole run's column and so its kernel.
    low, high = problem.reach(np.append(ages, problem.output.stops[1][-1] - sources.first), NEVER)
    cloud, low, high = (float(low.min()), float(high.max())), low[:-1], high[:-1]
    curve: Curve = problem.curve
    walls = problem.walls
    if problem.marches_in_x:
        curve, walls = problem.stream_curve, (0.0, float(problem.stream.psi[-1]))
    ends = _kernel_height(problem, np.array(cloud))
    with_path = problem.wind is not None or problem.paced
    column = make_column(
        curve, walls, (ends[0], ends[1]), problem.scheme, _one_frame(problem), with_path
    )

    legs = make_legs(problem, resolution, grid.stops, grid.outputs, steps_per_leg(column.cells))
    if probe is not None:  # the same steps, but every particle is sampled at the far end of a bin
        for name in ("start", "end", "length"):
            legs[name], legs[f"{name}_spread"] = legs[name] + legs[f"{name}_spread"], 0
    times = sources.first + legs["start"] + legs["length"] / 2
    if curve.times is not None:
        values = len(legs) * column.cells
        _limits.require("K's nodes x its times and output.times", values, 2 * _limits.TABLE_VALUES)
        column = make_column(curve, walls, cloud, problem.scheme, times)
        legs["frame"] = np.arange(len(legs))
    grounds = 0
    if grid.ground:
        legs["ground"] = -1 if problem.steady else legs["output"]
        legs["ground"][-1] = legs["ground"][-1] if not problem.steady else 0
        grounds = int(legs["ground"].max()) + 1

    origin = np.array(
        [sources.first if problem.steady else sources.x.min(), sources.y.min(), column.floor]
    )
    boxes, amounts = _sources(problem)
    charges, outflow = NO_SINK.charges[None], False
    if column.floor == walls[0]:  # else no particle can reach the real floor
        charges, outflow = add_sinks(problem, curve, walls, legs, boxes[:, 0])
        if problem.marches_in_x:
            add_calm_layers(problem, curve, walls, legs)
    boxes -= np.array([origin[2], sources.first, origin[0], origin[1]])[:, None]
    boxes[:, :, 1] -= boxes[:, :, 0]

    wind = problem.wind
    # A march in x needs the wind only for lateral spread and for age.
    needs_wind = with_path and (
        not problem.marches_in_x or problem.output.y is not None or material.decay_rate > 0
    )
    edges = {name: value - origin["xyz".index(name[-1])] for name, value in grid.edges.items()}
    if "z" in edges:
        edges["z"] = _kernel_height(problem, grid.edges["z"]) - column.floor
    walk = Walk(
        variant=Variant(
            "walk",
            problem.scheme,
            column.kind,
            problem.precision,
            wind=needs_wind,
            material=material.moves or needs_wind,
            steady=problem.steady,
            paced=problem.paced,
        ),
        seed=problem.seed,
        column=column.from_floor(),
        ground_clearance=column.floor,
        material=material,
        outflow=outflow,
        wind=_wind_table(problem, cloud, column.floor),
        lateral=(wind.lateral, wind.lateral_ratio, wind.longitudinal_ratio) if wind else (0, 0, 0),
        shares=(np.cumsum(amounts) - amounts) / amounts.sum(),
        sources=boxes,
        legs=legs,
        charges=charges,
        moment_scales=_moment_scales(problem, ages, low, high, origin)[grid.outputs >= 0],
        edges=edges,
        grounds=grounds,
    )
    _limits.require("output: the number of tallied cells", walk.offsets[2], 4 * _limits.GRID_CELLS)
    return Plan(problem, walk, grid, origin)


def _one_frame(problem: Problem) -> np.ndarray | None:
    return None if problem.curve.times is None else problem.curve.times[:1]


def _kernel_height(problem: Problem, z: np.ndarray) -> np.ndarray:
    return problem.stream(z) if problem.marches_in_x else z


def _sources(problem: Problem) -> tuple[np.ndarray, np.ndarray]:
    """Ranges of z, birth, x and y that are each filled evenly, and the amount in each box."""
    sources = problem.sources
    boxes = np.stack([sources.z, sources.clock, sources.x, sources.y], axis=1)
    if not problem.marches_in_x:
        return boxes, sources.amount
    # Even in z is uneven in psi, so a tall source is cut where the wind changes.
    parts, amounts = [], []
    for box, amount in zip(boxes, sources.amount, strict=True):
        low, high = box[0]
        calm = max(float(problem.stream.wind(high)) / 50, 1e-30)
        z = np.array([low, *problem.stream.speed_levels(low, high, calm), high])
        part = np.repeat(box[None], len(z) - 1, axis=0)
        part[:, 0] = problem.stream(np.stack([z[:-1], z[1:]], axis=1))
        parts.append(part)
        amounts.append(amount * np.diff(z) / (high - low) if high > low else np.array([amount]))
    return np.concatenate(parts), np.concatenate(amounts)


def _wind_table(problem: Problem, cloud: tuple[float, float], floor: float) -> np.ndarray:
    if problem.wind is None:
        return np.zeros((1, 2))
    if problem.marches_in_x:
        heights, values = problem.stream.psi, 1 / problem.stream.moving_speed
        count = np.searchsorted(problem.stream.z, cloud[1]) + 2
        heights, values = heights[:count], values[:count]
    else:
        heights = problem.wind.nodes(floor, max(cloud[1], floor) + 1e-9 * (1 + abs(floor)))
        values = problem.wind(heights)
    kept = thin(heights, values[None], 2e-4)
    return np.stack([heights[kept] - floor, values[kept]], axis=1)


def _moment_scales(
    problem: Problem, ages: np.ndarray, low: np.ndarray, high: np.ndarray, origin: np.ndarray
) -> np.ndarray:
    """Positions are tallied as whole quanta, 2^30 of which span all that a particle can reach."""
    bounds = np.zeros((len(ages), 3, 2))
    bounds[:, 2, 0], bounds[:, 2, 1] = low, high
    wind, sources = problem.wind, problem.sources
    if wind is not None and not problem.steady:
        z = np.union1d(
            np.linspace(low[-1], high[-1], 65), np.concatenate([wind.z, problem.curve.z])
        )
        z = z[(z >= low[-1]) & (z <= high[-1])]
        curve = problem.curve.envelope
        k = np.maximum.accumulate(np.maximum(curve(z), curve(z, "below")))
        k = k[np.minimum(np.searchsorted(z, high), len(z) - 1)]
        spread = np.sqrt(4 * NEVER * (wind.lateral + wind.lateral_ratio * k) * ages)
        along = spread * math.sqrt(wind.longitudinal_ratio)
        bounds[:, 0, 0] = sources.x.min() + min(wind(z).min(), 0) * ages - along
        bounds[:, 0, 1] = sources.x.max() + max(wind(z).max(), 0) * ages + along
        bounds[:, 1, 0], bounds[:, 1, 1] = sources.y.min() - spread, sources.y.max() + spread
    bounds -= origin[:, None]
    # Powers of two are exact in float32, and the same on every machine.
    size = np.maximum(bounds[..., 1] - bounds[..., 0], 1e-6 * np.abs(bounds).max(axis=2))
    size = 2 ** np.ceil(np.log2(np.maximum(size, 1e-12)))
    start = np.floor(bounds[..., 0] / size * 4) * size / 4
    return np.stack([start, LARGEST_QUANTUM / (2 * size)], axis=2)
