"""Where a run stops and which bins the kernel tallies, for the output that was asked for."""

from dataclasses import dataclass

import numpy as np

from .._case.problem import Problem
from .._profiles.walls import NEVER, TYPICAL


@dataclass(frozen=True, eq=False)
class Probe:
    """Bins in z at a few of the outputs, for measuring the error of a step."""

    outputs: np.ndarray
    edges: np.ndarray


@dataclass(frozen=True, eq=False)
class Grid:
    stops: tuple[np.ndarray, np.ndarray]
    outputs: np.ndarray  # each stop's row in the tallies, or -1
    edges: dict[str, np.ndarray]
    ground: bool
    # A steady plume tallies flux, u C. Its bins in z are split until u is even in each part;
    # these give each part's bin, and its mean 1 / u.
    owners: np.ndarray | None = None
    slowness: np.ndarray | None = None


def make_grid(problem: Problem, probe: Probe | None) -> Grid:
    output = problem.output
    low, high = output.stops
    rows = np.arange(len(low))
    if probe is not None:
        low, high, rows = (array[: probe.outputs[-1] + 1] for array in (low, high, rows))
        rows = np.where(np.isin(rows, probe.outputs), np.searchsorted(probe.outputs, rows), -1)
        return Grid((low, high), rows, {"z": probe.edges}, ground=False)

    axes = {"x": None if problem.steady else output.x, "y": output.y, "z": output.z}
    edges = {name: value for name, value in axes.items() if value is not None}
    ground = problem.material.deposition > 0 and (problem.steady or "x" in edges or "y" in edges)
    if not problem.steady:
        if ground and "x" in edges:
            edges["ground_x"] = edges["x"]
        return Grid((low, high), rows, edges, ground)

    if ground:
        edges["ground_x"] = output.x if output.x is not None else _strips(problem, low)
        last = edges["ground_x"][-1]
        low, high, rows = np.append(low, last), np.append(high, last), np.append(rows, -1)
    edges["z"], owners, slowness = _split_by_wind(problem)
    return Grid((low, high), rows, edges, ground, owners, slowness)


def _strips(problem: Problem, arcs: np.ndarray) -> np.ndarray:
    """The deposit on an arc is the mean over a strip: 5% of the distance either side."""
    gaps = np.diff(arcs, prepend=-np.inf, append=np.inf)
    distance = np.maximum(np.abs(arcs - problem.sources.first), 1e-3)
    half = np.minimum(0.05 * distance, 0.45 * np.minimum(gaps[:-1], gaps[1:]))
    return np.stack([arcs - half, arcs + half], axis=1).ravel()


def _split_by_wind(problem: Problem) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    stream, bottom = problem.stream, problem.walls[0]
    ages = problem.output.stops[1] - problem.sources.first
    ages = ages[ages > 0] if ages[-1] > 0 else np.zeros(1)
    top = float(problem.reach(ages[-1:], NEVER)[1][0])
    top = min(
        max(2 * top - bottom, bottom + 1e-6 * (1 + abs(bottom))), problem.walls[1], stream.z[-1]
    )
    wanted = np.array([bottom, top]) if problem.output.z is None else problem.output.z
    inside = np.unique(np.clip(wanted, bottom, top))
    if len(inside) == 1:  # the grid misses the plume; its one part belongs to no bin
        return np.array([bottom, top]), np.array([-1]), np.zeros(1)
    # C is even across the calm air at the floor, so one part serves there. More would give a few
    # particles a great weight.
    lowest = min(float(inside[1]), float(problem.reach(ages[:1], TYPICAL)[1][0]))
    calm = max(
        float(stream.wind(stream.wind.nodes(bottom, max(lowest, stream.z[1]))).max()) / 8, 1e-30
    )
    levels = stream.speed_levels(inside[0], inside[-1], calm)
    edges = np.union1d(inside, levels)
    owners = np.searchsorted(wanted, (edges[:-1] + edges[1:]) / 2) - 1
    flow = np.diff(stream(edges))
    return edges, owners, np.divide(np.diff(edges), flow, out=np.zeros(len(flow)), where=flow > 0)
