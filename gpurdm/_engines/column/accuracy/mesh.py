"""The finite-volume solver's grids: a first one from the case, and finer ones from a solution."""

import numpy as np

from ..case.problem import Problem

_FEATURES = 200  # sources and jumps that the grid singles out


def first_grid(problem: Problem, stops: np.ndarray, cells: int) -> tuple[np.ndarray, np.ndarray]:
    """The edges that every grid must have, and a grid graded towards walls, sources and jumps."""
    ages = np.maximum(stops - problem.sources.first, 0)
    low, high = problem.reach(np.array([ages[ages > 0].min(initial=ages[-1]), ages[-1]]), 30.0)
    margin = 1e-9 * max(abs(low[1]), abs(high[1]), 1e-3)
    bottom, top = max(low[1] - margin, problem.walls[0]), min(high[1] + margin, problem.walls[1])
    table = problem.curve.envelope.between(bottom, top)
    zero = table.k[0] == 0
    barriers = table.z[zero & ~(np.append(zero[1:], False) & np.append(False, zero[:-1]))]
    sharp = np.concatenate([np.unique(problem.sources.z), table.jumps, barriers])
    foci = np.unique([bottom, top, *sharp[:_FEATURES]])
    # The cloud of an unstable surface layer fills a tiny part of its reach.
    near = problem.reach(ages[ages > 0][:1] if ages[-1] > 0 else ages[-1:], 1.0)
    scale = min(top - bottom, max(float(near[1][0] - near[0][0]), margin))
    finest = max(1e-5 * scale, 1e-11 * max(abs(bottom), abs(sharp).max()))
    count = max(cells // (2 * len(foci)), 12)
    graded = [
        focus + sign * np.geomspace(finest, top - bottom, count)
        for focus in foci
        for sign in (-1, 1)
    ]
    wanted = (
        problem.output.z if problem.output.z is not None and len(problem.output.z) <= 4000 else foci
    )
    fixed = np.unique(np.clip([*foci, *sharp[:10_000], *wanted], bottom, top))
    return fixed, _merged(fixed, np.concatenate([np.linspace(bottom, top, cells), *graded]))


def fitted_grid(edges: np.ndarray, need: np.ndarray, fixed: np.ndarray, cells: int) -> np.ndarray:
    """Half the cells go where a rough solution needed them, and half follow its own grid."""
    need = np.convolve(need, [0.25, 0.5, 0.25], "same")
    measure = np.append(0, np.cumsum(need + need.mean() + 1e-30))
    return _merged(fixed, np.interp(np.linspace(0, measure[-1], cells), measure, edges))


def cell_need(mass: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """sqrt(|dC| dz), which evens out the error."""
    change = np.abs(
        np.diff(mass / widths, prepend=mass[0] / widths[0], append=mass[-1] / widths[-1])
    )
    return np.sqrt((change[1:] + change[:-1]) * widths / max(np.abs(mass).sum(), 1e-300))


def _merged(fixed: np.ndarray, extra: np.ndarray) -> np.ndarray:
    """The union, less edges that differ from a neighbour by rounding alone."""
    edges = np.union1d(fixed, extra[(extra > fixed[0]) & (extra < fixed[-1])])
    close = np.diff(edges) < 1e-13 * np.maximum(np.abs(edges[1:]), abs(fixed[0]))
    close[0] = False
    return edges[~np.append(False, close)]
