"""Measures a run's errors, against the finite-volume reference solution or against another run."""

from dataclasses import replace

import numpy as np

from gpurdm import _accuracy
from gpurdm._accuracy import Errors
from gpurdm._results.scores import Estimates, Field

from ..case.problem import ColumnProblem
from ..results.estimates import BY_SOURCE
from .reference import Reference


def against_solution(problem: ColumnProblem, found: Estimates, reference: Reference) -> Errors:
    """Return a run's errors in all that the reference solution gives. That solution is in z alone,
    so the run's cells are summed over x and y."""
    run, exact = {}, {}
    for name, solved in reference.fields.items():
        if name not in found:  # format 1 has no moments of a plume
            continue
        if name == "outside" and problem.output.is_horizontal:
            continue
        field = found[name][reference.outputs]
        if field.value.ndim > solved.value.ndim:
            # What is off the grid in x or y is missing from a sum over them, so that may be low.
            across = tuple(range(1, 1 + field.value.ndim - solved.value.ndim))
            field = field.summed(across)
            off = _off_the_side(problem, name, found, reference)
            off = np.minimum(off, np.abs(solved.value).T).T / 2
            variance = (np.sqrt(solved.variance) + off) ** 2
            solved = replace(solved, value=solved.value - off, variance=variance)
        run[name], exact[name] = field, solved
    errors = _accuracy.against_reference(
        run, exact, problem.tolerance, rounding=_rounding(problem, run), one_map=_maps(problem)
    )
    return replace(errors, output=reference.outputs[errors.output])


def against_run(problem: ColumnProblem, found: Estimates, other: Estimates) -> Errors:
    """Return the differences between two independent runs, in all but the skewness."""
    run, other = (
        {name: _one_by_one(name, field) for name, field in each.items() if "skewness" not in name}
        for each in (found, other)
    )
    errors = _accuracy.against_run(
        run, other, problem.tolerance, rounding=_rounding(problem, run), one_map=_maps(problem)
    )
    return replace(errors, output=errors.output % len(problem.ages))


def _one_by_one(name: str, field: Field) -> Field:
    """Return the maps of the sources with one's outputs after another's, so that no block of cells
    hides a weak source behind a strong one."""
    if not name.endswith(BY_SOURCE):
        return field
    outputs, sources = field.value.shape[:2]
    source, output = np.divmod(np.arange(sources * outputs), outputs)
    return field[output, source]


def _rounding(problem: ColumnProblem, run: Estimates) -> dict[str, np.ndarray]:
    """Return, for each moment, the rounding of a position that has been summed along its path."""
    rounding = {}
    for name in filter(_accuracy.is_moment, run):
        start = getattr(problem.sources, name[0]).min()
        rounding[name] = 1e-5 * np.abs(run[f"{name[0]}_mean"].value - start) + 1e-7 * abs(start)
    return rounding


def _maps(problem: ColumnProblem) -> tuple[str, ...]:
    """Name a steady deposit, which is one map whose outputs hold different particles."""
    return ("deposition", f"deposition{BY_SOURCE}") if problem.steady else ()


def _off_the_side(
    problem: ColumnProblem, name: str, found: Estimates, reference: Reference
) -> np.ndarray:
    """Return a bound on the amount beyond the output grid in x and y, at each checked output."""
    rows, exact = reference.outputs, reference.fields
    if name != "concentration" or problem.output.average or problem.steady:
        total, field = exact[name].value.reshape(len(rows), -1).sum(axis=1), found[name][rows]
        seen = field.summed(tuple(range(1, field.value.ndim)))
        any_outside = (found["outside"].value[rows] > 0) | (field.deviations is not None)
        return np.maximum(total - seen.value, 0) + 4 * np.sqrt(seen.variance) * any_outside
    outside = found["outside"][rows]
    return np.maximum(outside.value - exact["outside"].value, 0) + 4 * np.sqrt(outside.variance)
