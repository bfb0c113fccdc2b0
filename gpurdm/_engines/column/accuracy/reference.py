"""The finite-volume reference solution of a case, both as a result and as a check on a run."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from gpurdm._accuracy import is_moment
from gpurdm._accuracy.levels import USUAL_PARTICLES
from gpurdm._case.load import CaseInput, read_case
from gpurdm._errors import positive, warn
from gpurdm._mixing.finite_volume import moments, refinement_errors
from gpurdm._results.scores import Estimates, Field

from ..case.problem import ColumnProblem
from ..case.resolve import resolve
from ..case.schema import KEYS
from ..plan.grid import Grid
from ..results.dataset import Builder, cell_sizes
from ..results.estimates import MAPS
from .finite_volume import Solution, solutions

if TYPE_CHECKING:
    import xarray as xr

_MOST_CELLS, _MOST_CELLS_TO_CHECK = 25_600, 3200
_MOST_CELLS_FOR_SMALL_RUNS = 800
_MOST_CHECKED_OUTPUTS = 400
_GAIN_OF_PATHS = 10  # a particle that is scored along its path is worth about so many at a stop
_MOST_STEPS_TO_CHECK = 20_000


def finite_volume(case: CaseInput, *, tolerance: float = 2e-4) -> "xr.Dataset":
    """Solve a case's diffusion equation by finite volumes, to check a run against.

    The particle settings (scheme, dt, seed, particles) play no part.

    Parameters
    ----------
    case : str, path or mapping
        A column or plume case, as `run` takes it.
    tolerance : float, optional
        The mesh is refined until that moves less than this fraction of the mass.

    Returns
    -------
    xarray.Dataset
        The solution, laid out like the result of `run`, but integrated over y, and over x unless it
        is steady. The attribute `error` is the fraction that the last refinement moved.
    """
    tolerance = positive("tolerance", tolerance)
    problem = resolve(read_case(case).with_plain_values(KEYS))
    solution, error = _refined(problem, tolerance)
    found = _amounts(problem, solution, np.arange(len(problem.ages)))
    maps = {name: found[name] for name in MAPS if name in found}
    if problem.output.sources:
        maps, worst = _maps_by_source(problem, maps, tolerance)
        error = max(error, worst)
    if error > tolerance:
        warn(f"finite volumes reached an error of {error:.2g}, not the tolerance of {tolerance:g}")

    exact = {name: Field(value, 0 * value, 0 * value) for name, value in found.items()}
    builder = Builder(problem, "xz" if problem.steady else "z")
    for name, amounts in maps.items():
        builder.add_field(name, amounts / cell_sizes(problem, "z"), None, "xyz")
    if not problem.steady:
        builder.add_moments("z", exact)
    builder.add_budget(exact)
    return builder.finish("finite volumes", {"cells": len(solution.capacity), "error": error})


def _refined(problem: ColumnProblem, tolerance: float) -> tuple[Solution, float]:
    """Return the solution on a mesh that meets the tolerance if any can, and its error."""
    low, high = _windows(problem, np.arange(len(problem.ages)))
    released, finer = problem.sources.released(low, high), solutions(problem, low, high)
    solution = next(finer)[1]
    for cells, fine in finer:
        error, solution = _distance(fine, solution, released), fine
        # A front with no mixing at all to smooth it converges too slowly to be worth pursuing.
        hopeless = cells >= 1600 and error * (cells / _MOST_CELLS) ** 2 > 4 * tolerance
        if error <= tolerance or hopeless or cells >= _MOST_CELLS:
            break
    return solution, error


def _maps_by_source(
    problem: ColumnProblem, totals: dict[str, np.ndarray], tolerance: float
) -> tuple[dict[str, np.ndarray], float]:
    """Solve for each source alone. Return maps like the `totals` with the source as their second
    axis, and the largest error."""
    count, worst = len(problem.output.sources or ()), 0.0
    maps = {name: np.repeat(0 * total[:, None], count, axis=1) for name, total in totals.items()}
    for number in np.unique(problem.sources.number).astype(int):
        alone = replace(problem, sources=problem.sources.of(number))
        solution, error = _refined(alone, tolerance)
        found, worst = _amounts(alone, solution, np.arange(len(problem.ages))), max(worst, error)
        for name, each in maps.items():
            each[:, number - 1] = found[name]
    return maps, worst


@dataclass(frozen=True, eq=False)
class Reference:
    """The finite-volume solution at the outputs whose indices are `outputs`.

    It has every variable but the spread of material over cells in y, or in x at a time. A field's
    variance is the square of its numerical error. Its `particle_weight` is the weight of the
    particles that belong in a cell, over that of all particles.
    """

    outputs: np.ndarray
    fields: Estimates


def make_reference(problem: ColumnProblem, grid: Grid, particles: int | None) -> Reference | None:
    """Return the reference solution, refined until its own error is small or it grows too slow.

    It is to check a run of at most so many `particles`, or any run if that is None.

    The result is None if the scheme obeys no diffusion equation, or if the sources or K change so
    often that even coarse meshes would take too long.
    """
    count, sources = len(problem.ages), problem.sources
    evenly_spaced = np.linspace(0, count - 1, min(count, _MOST_CHECKED_OUTPUTS))
    outputs = np.unique(evenly_spaced.round().astype(int))
    knots = 0 if problem.curve.times is None else len(problem.curve.times)
    steps = 25 * len(np.unique(sources.clock)) + 2 * knots  # on the first mesh, about
    if problem.scheme.has_memory or 3 * steps > _MOST_STEPS_TO_CHECK:
        return None
    low, high = _windows(problem, outputs)
    maps_deposit = problem.steady and grid.ground
    if maps_deposit:
        first = outputs * (1 if problem.output.arcs is None else 2)
        ends = grid.edges["ground_x"][np.append(first, first + 1)]
        low, high = np.append(low, ends), np.append(high, ends)
    # Half the particles go by mass, and half to each source equally.
    strengths = np.bincount(sources.number.astype(int), sources.amount)[sources.number.astype(int)]
    weights = 1 / (1 / sources.amount.sum() + 1 / (strengths * len(np.unique(sources.number))))

    history: list[dict[str, np.ndarray]] = []
    for cells, solution in solutions(problem, low, high, weights, rough=bool(particles)):
        found = _amounts(problem, solution, outputs)
        if maps_deposit:
            before, after = solution.deposited[-2 * len(outputs) :].reshape(2, -1)
            found["deposition"] = after - before
        history = [found, *history[:2]]
        if len(history) > 1:
            reference = Reference(outputs, _with_errors(problem, solution, outputs, history))
            most = _MOST_CELLS_TO_CHECK / (1 if solution.horizontal is None else 2)
            most = _MOST_CELLS_FOR_SMALL_RUNS if particles else most
            slow = cells >= most or steps * cells / 30 > _MOST_STEPS_TO_CHECK
            if slow or _is_accurate(problem, reference.fields, particles or USUAL_PARTICLES):
                break
    return reference


def _windows(problem: ColumnProblem, outputs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the start and end of each output's window on the clock, followed by those of the
    outputs' means and exposure if the case asks for any."""
    windows = np.array([problem.output.stops, *problem.output.windows.values()])[..., outputs]
    return windows[:, 0].ravel(), windows[:, 1].ravel()


def _distance(fine: Solution, rough: Solution, released: np.ndarray) -> float:
    """Return the largest fraction of the mass that a refinement has moved. It is measured on every
    fourth edge of the rough mesh, so that a cell's own flatness does not count as an error."""
    edges = np.append(rough.edges[:-1:4], rough.edges[-1])
    changes = np.abs(fine.rebin(fine.mass, edges) - rough.rebin(rough.mass, edges)).sum(axis=1)
    changes += np.abs(fine.deposited - rough.deposited) + np.abs(fine.decayed - rough.decayed)
    return float((changes[released > 0] / released[released > 0]).max(initial=0)) / 2


def _map_rows(problem: ColumnProblem, count: int) -> dict[str, slice]:
    """Return which of the windows of `count` outputs give each variable that has cells in z."""
    places = {"concentration": 0} | {name: n for n, name in enumerate(problem.output.windows, 1)}
    return {name: slice(n * count, (n + 1) * count) for name, n in places.items()}


def _maps(
    problem: ColumnProblem, solution: Solution, field: np.ndarray, outputs: np.ndarray
) -> dict[str, np.ndarray]:
    """Return the amount of a field in each of the output's bins of z, as each variable has it."""
    z, maps = problem.output.z, {}
    for name, rows in _map_rows(problem, len(outputs)).items():
        amounts = field[rows] * np.diff(solution.edges)
        amounts = solution.rebin(amounts, solution.edges[[0, -1]] if z is None else z)
        if name == "exposure":
            amounts *= np.maximum(problem.output.stops[1][outputs, None], 0)
        maps[name] = amounts[:, 0] if z is None else amounts
    return maps


def _amounts(
    problem: ColumnProblem, solution: Solution, outputs: np.ndarray
) -> dict[str, np.ndarray]:
    """Return the solution at some outputs, under the names of a run's estimates."""
    count = len(outputs)
    mass, z = solution.mass[:count], problem.output.z
    found = _maps(problem, solution, solution.concentration, outputs) | {
        "remaining": mass.sum(axis=1),
        "deposited": solution.deposited[:count],
        "decayed": solution.decayed[:count],
        "outside": np.zeros(count),
    }
    if z is not None:
        below_within_above = solution.rebin(mass, np.array([-np.inf, z[0], z[-1], np.inf]))
        found["outside"] = below_within_above[:, ::2].sum(axis=1)
    if solution.horizontal is not None:
        y, x, yy, xx = solution.horizontal[:count].T
        found |= {"y_mean": y, "y_std": np.sqrt(np.abs(yy))}
        found |= {} if problem.steady else {"x_mean": x, "x_std": np.sqrt(np.abs(xx))}
    if problem.steady:
        return found
    mean, std, skewness = moments(mass, solution.edges)
    return found | {"z_mean": mean, "z_std": std, "z_skewness": skewness}


def _with_errors(
    problem: ColumnProblem,
    solution: Solution,
    outputs: np.ndarray,
    history: list[dict[str, np.ndarray]],
) -> Estimates:
    """Return the latest solution's numbers as estimates, with their errors and particle weights."""
    found, count = history[0], len(history[0]["remaining"])
    errors = refinement_errors(history, solution.mass[:count], solution.edges, problem.tolerance)
    assert solution.weighted is not None
    weighted, weights = _maps(problem, solution, solution.weighted, outputs), {}
    for name, rows in _map_rows(problem, count).items():
        mass = np.maximum(solution.mass[rows].sum(axis=1), 1e-300)
        overall = solution.weighted[rows].dot(solution.capacity) / mass
        usual = np.maximum((np.abs(found[name]).T * np.abs(overall)).T, 1e-300)
        weights[name] = np.minimum(np.abs(weighted[name]), usual) / usual
    return {
        name: Field(value, errors[name] ** 2, weights.get(name, np.ones(value.shape)))
        for name, value in found.items()
        if not name.endswith("skewness")
    }


def _is_accurate(problem: ColumnProblem, fields: Estimates, particles: float) -> bool:
    """Return whether a solution's own error is small beside what a run is allowed."""
    tolerance = problem.tolerance
    whole = sum(fields[name].value for name in ("remaining", "deposited", "decayed"))
    for name, field in fields.items():
        if is_moment(name):
            mean, std = (fields[f"{name[0]}_{moment}"].value for moment in ("mean", "std"))
            allowed = tolerance / 2 * std + 1e-6 * np.abs(mean)
        else:
            value = np.abs(field.value)
            in_fluid = name in ("concentration", "exposure")
            total = value.reshape(len(value), -1).sum(axis=1) if in_fluid else whole
            total = total / (_GAIN_OF_PATHS if name in problem.output.windows else 1)
            noise = np.sqrt((value * field.particle_weight).T * total / particles).T
            least = (field.particle_weight.T * total).T / particles
            allowed = np.maximum(tolerance * value, noise / 4) + least
        if (np.sqrt(field.variance) > allowed).any():
            return False
    return True
