"""The finite-volume solution of a case, in the form of a run's result."""

from typing import TYPE_CHECKING

import numpy as np

from .. import _limits
from .._case.load import CaseInput, load
from .._case.resolve import resolve
from .._errors import whole
from .._results.dataset import Builder
from .._results.estimates import released
from .finite_volume import Solution, solve

if TYPE_CHECKING:
    import xarray as xr


def finite_volume(case: CaseInput, *, cells: int = 2000) -> "xr.Dataset":
    """Solve a case's diffusion equation on a grid of about `cells` cells, to check a run against.

    The result is laid out like that of `run`, but integrated over y, and over x unless it is
    steady. The particle settings (scheme, dt, seed, particles) play no part.
    """
    cells = whole("cells", cells, 64, 100_000)
    problem = resolve(load(case))
    output, (low, high) = problem.output, problem.output.stops
    # A steady bin in x is the mean over Gauss-Legendre points.
    points, weights = np.polynomial.legendre.leggauss(1 if (low == high).all() else 8)
    stops = (low[:, None] + (high - low)[:, None] * (points + 1) / 2).ravel()
    _limits.require("cells x outputs", cells * len(stops), _limits.GRID_CELLS)
    solution = solve(problem, stops, cells)[0]

    def averaged(values: np.ndarray) -> np.ndarray:
        return np.tensordot(
            values.reshape(len(low), len(points), *values.shape[1:]), weights / 2, (1, 0)
        )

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
    return builder.finish("finite volumes", {"cells": len(solution.capacity)})


def _moments(solution: Solution) -> dict[str, np.ndarray]:
    total = solution.mass.sum(axis=1, keepdims=True)
    share = solution.mass / np.where(total > 0, total, np.nan)
    centres, widths = (solution.edges[1:] + solution.edges[:-1]) / 2, np.diff(solution.edges)
    mean = share @ centres
    apart = centres - mean[:, None]
    std = np.sqrt(np.abs((share * (apart**2 + widths**2 / 12)).sum(axis=1)))
    third = (share * apart * (apart**2 + widths**2 / 4)).sum(axis=1)
    return {"mean": mean, "std": std, "skewness": third / std**3}
