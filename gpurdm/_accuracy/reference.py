"""The finite-volume solution of a case, in the form of a run's result."""

from typing import TYPE_CHECKING

import numpy as np

from .._case.load import CaseInput, load
from .._case.problem import Problem
from .._case.resolve import resolve
from .._errors import positive, warn
from .._results.dataset import Builder
from .._results.estimates import released
from .finite_volume import Solution, solve

if TYPE_CHECKING:
    import xarray as xr


def finite_volume(case: CaseInput, *, tolerance: float = 2e-4) -> "xr.Dataset":
    """Solve a case's diffusion equation on a grid, to check a run against.

    The grid is refined until that moves less than `tolerance` of the mass; the attribute `error`
    is what the last refinement moved.

    The result is laid out like that of `run`, but integrated over y, and over x unless it is
    steady. The particle settings (scheme, dt, seed, particles) play no part.
    """
    tolerance = positive("tolerance", tolerance)
    problem = resolve(load(case))
    output = problem.output
    stops, weights, firsts = _quadrature(problem)
    solution, error = solve(problem, stops, tolerance)
    if error > tolerance:
        warn(f"finite volumes reached an error of {error:.2g}, not the tolerance of {tolerance:g}")

    def averaged(values: np.ndarray) -> np.ndarray:
        return np.add.reduceat((values.T * weights).T, firsts)

    edges = solution.edges[[0, -1]] if output.z is None else output.z
    amounts = averaged(solution.rebin(solution.concentration * np.diff(solution.edges), edges))
    builder = Builder(problem, "xz" if problem.steady else "z")
    builder.add_field(
        "concentration",
        amounts[:, 0] if output.z is None else amounts / np.diff(edges),
        None,
        "xyz",
    )
    if not problem.steady:
        builder.add_moments("z", _moments(solution))
    remaining = averaged(solution.mass.sum(axis=1))
    builder.add_budget(
        {
            "released": released(problem),
            "remaining": remaining,
            "deposited": averaged(solution.deposited),
            "decayed": averaged(solution.decayed),
            "outside": remaining - averaged(solution.rebin(solution.mass, edges).sum(axis=1)),
        }
    )
    return builder.finish("finite volumes", {"cells": len(solution.capacity), "error": error})


def _quadrature(problem: Problem) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Stops, their weights, and each output's first. A steady bin in x is a mean over
    Gauss-Legendre points, in pieces that end where a source starts or stops."""
    low, high = problem.output.stops
    if (low == high).all():
        return low, np.ones(len(low)), np.arange(len(low))
    cuts = np.union1d(np.append(low, high[-1]), np.clip(problem.sources.clock, low[0], high[-1]))
    points, weights = np.polynomial.legendre.leggauss(8)
    stops = cuts[:-1, None] + np.diff(cuts)[:, None] * (points + 1) / 2
    share = np.diff(cuts) / (high - low)[np.searchsorted(low, cuts[:-1], "right") - 1]
    return stops.ravel(), np.outer(share, weights / 2).ravel(), 8 * np.searchsorted(cuts, low)


def _moments(solution: Solution) -> dict[str, np.ndarray]:
    total = solution.mass.sum(axis=1, keepdims=True)
    share = solution.mass / np.where(total > 0, total, np.nan)
    centres, widths = (solution.edges[1:] + solution.edges[:-1]) / 2, np.diff(solution.edges)
    mean = share @ centres
    apart = centres - mean[:, None]
    std = np.sqrt(np.abs((share * (apart**2 + widths**2 / 12)).sum(axis=1)))
    third = (share * apart * (apart**2 + widths**2 / 4)).sum(axis=1)
    return {"mean": mean, "std": std, "skewness": third / std**3}
