"""Tallies as concentrations, moments and budgets, each with its units."""

from dataclasses import dataclass

import numpy as np

from .._case.problem import Problem
from .._execution.tally import Tally
from .._plan.build import Plan


@dataclass(frozen=True, eq=False)
class Field:
    value: np.ndarray
    stderr: np.ndarray


def released(problem: Problem) -> np.ndarray:
    """The exact mass, or flux, released by each output."""
    output = problem.output
    if output.steady and output.x is not None:
        return problem.sources.mean_released(output.x)
    return problem.sources.released(output.stops[1])


def particle_weights(plan: Plan, tally: Tally) -> np.ndarray:
    """What one particle stands for at each output; NaN if mass is out but no particle is."""
    mass, count = released(plan.problem), tally.census("released")
    return np.where(count > 0, mass / np.maximum(count, 1), np.where(mass > 0, np.nan, 0))


def cell_volumes(*axes: np.ndarray | None) -> np.ndarray:
    volumes = np.ones(())
    for edges in axes:
        if edges is not None:
            volumes = np.multiply.outer(volumes, np.diff(edges))
    return volumes


def _field(
    sums: np.ndarray, squares: np.ndarray, count: np.ndarray, weight: np.ndarray, volume: np.ndarray
) -> Field:
    """From the sums, over independent particles, of a score and of its square."""
    along_outputs = (slice(None),) + (None,) * (sums.ndim - 1)
    variance = np.maximum(squares - sums * (sums / np.maximum(count, 1)[along_outputs]), 0)
    scale = weight[along_outputs] / volume
    return Field(sums * scale, np.sqrt(variance) * scale)


def concentration(plan: Plan, tally: Tally) -> Field:
    output, grid = plan.problem.output, plan.grid
    sums = squares = tally.histogram(plan.walk)
    if grid.owners is not None and grid.slowness is not None:
        counts, bins = sums, 1 if output.z is None else len(output.z) - 1
        sums, squares = np.zeros((2, *counts.shape[:-1], bins))
        owners, starts = np.unique(grid.owners, return_index=True)
        sums[..., owners] = np.add.reduceat(counts * grid.slowness, starts, axis=-1)
        squares[..., owners] = np.add.reduceat(counts * grid.slowness**2, starts, axis=-1)
        if output.z is None:
            sums, squares = sums[..., 0], squares[..., 0]
    volume = cell_volumes(None if output.steady else output.x, output.y, output.z)
    return _field(sums, squares, tally.census("released"), particle_weights(plan, tally), volume)


def deposition(plan: Plan, tally: Tally) -> Field:
    """Mass on the ground so far; in a steady plume, its rate."""
    problem, counts = plan.problem, tally.ground(plan.walk)
    area = cell_volumes(plan.grid.edges.get("ground_x"), problem.output.y)
    if not problem.steady:
        return _field(counts, counts, tally.census("released"), particle_weights(plan, tally), area)
    total = np.array([tally.particles])
    field = _field(counts, counts, total, problem.sources.amount.sum() / total, area)
    wanted = slice(
        None, None, 1 if problem.output.arcs is None else 2
    )  # not the gaps between strips
    return Field(field.value[0, wanted], field.stderr[0, wanted])


def budget(plan: Plan, tally: Tally) -> dict[str, np.ndarray]:
    weight, histogram = particle_weights(plan, tally), tally.histogram(plan.walk)
    if plan.grid.owners is not None:
        histogram = histogram[..., plan.grid.owners >= 0]
    parts = {name: tally.census(name) for name in ("remaining", "deposited", "decayed")}
    parts["outside"] = parts["remaining"] - histogram.reshape(len(weight), -1).sum(axis=1)
    return {"released": released(plan.problem)} | {
        name: weight * count for name, count in parts.items()
    }


def moments(plan: Plan, tally: Tally, axis: int) -> dict[str, np.ndarray]:
    """Central moments from exact integer sums, so that nothing cancels."""
    n = tally.census("remaining").astype(object)
    first, second, third = tally.power_sums(axis)
    spread = (n * second - first**2).astype(float)
    lean = (n * n * third - 3 * n * first * second + 2 * first**3).astype(float)
    start, per_metre = plan.walk.moment_scales[:, axis].T
    count = np.where(n > 0, n, np.nan).astype(float)
    return {
        "mean": plan.origin[axis] + start + first.astype(float) / count / per_metre,
        "std": np.sqrt(spread) / count / per_metre,
        "skewness": lean / np.where(spread > 0, spread, np.nan) ** 1.5,
    }


def relative_error(plan: Plan, tally: Tally) -> float:
    """The standard error over the concentration, both summed over the grid, at the worst output."""
    output, field = plan.problem.output, concentration(plan, tally)
    volume = cell_volumes(None if output.steady else output.x, output.y, output.z)
    value, error = (
        (array * volume).reshape(len(array), -1).sum(axis=1)
        for array in (field.value, field.stderr)
    )
    seen = value > 0
    return float((error[seen] / value[seen]).max()) if seen.any() else np.inf
