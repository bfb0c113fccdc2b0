"""Reads the tallies of format 1, which counted particles of one weight that decayed at random."""

import math
from dataclasses import dataclass

import numpy as np

from gpurdm._execution.tally import Ranges
from gpurdm._mixing.walls import NEVER
from gpurdm._results.scores import Estimates, Scores, Total

from ..case.problem import ColumnProblem
from ..plan.build import Planner, moment_scales
from ..plan.grid import Grid, make_grid
from ..results.estimates import from_flux, moments_from_powers, released, steady_deposit
from ..walk import require_headway
from .steps import steps_taken

_CENSUS = ("released", "remaining", "deposited", "decayed", "stalled")
_DIGITS = 6  # for each of x, y and z: one of q, two of q^2 and three of q^3
_ROW_WORDS = len(_CENSUS) + 3 * _DIGITS


@dataclass(frozen=True)
class OldHeader:
    """The steps that format 1 chose, and the particles that it counted."""

    resolution: list[float] | None
    done: Ranges

    @property
    def particles(self) -> int:
        return sum(end - first for first, end in self.done)


class OldPart:
    """The part of a run that a format 1 checkpoint holds. `fits` says whether its tallies have the
    size that the case needs."""

    def __init__(self, header: OldHeader, arrays: dict[str, np.ndarray], planner: Planner) -> None:
        self._header, self._planner = header, planner
        self._words = arrays["old_words"].astype(np.uint64)
        # The carries have all but the low 32 bits of each moment's digit.
        self._carries = arrays["old_carries"].astype(np.uint64)
        self._grid = make_grid(planner.problem, calm=1 / 8)
        self._shapes = _shapes(planner.problem, self._grid)
        self._ends = np.cumsum([math.prod(shape) for shape in self._shapes])
        digits = len(planner.problem.ages) * 3 * _DIGITS
        self.fits = len(self._words) == self._ends[-1] and self._carries.size == digits

    def steps_taken(self) -> tuple[int | None, np.ndarray]:
        """Return the steps that format 1 took, as `ColumnPlan.steps_taken` gives them."""
        levels, stops = self._header.resolution, self._planner.grid.stops
        refinement = None if levels is None else np.array(levels)
        return steps_taken(self._planner.problem, refinement, (stops.low, stops.high))

    def estimate(self) -> Estimates:
        """Return the estimates from format 1's particles alone."""
        planner, problem, grid = self._planner, self._planner.problem, self._grid
        rows, cells, ground = map(np.reshape, np.split(self._words, self._ends[:2]), self._shapes)
        census = dict(zip(_CENSUS, rows.T.astype(np.int64), strict=False))
        require_headway(census["stalled"])
        on_grid = cells if grid.owners is None else cells[..., grid.owners >= 0]
        inside = on_grid.reshape(len(rows), -1).sum(axis=1, dtype=np.int64)
        census["outside"] = census["remaining"] - inside
        total = Total(released(problem), _counts(census["released"]))
        found = {
            name: total.ratio_estimate(_counts(census[name])) for name in (*_CENSUS[1:4], "outside")
        }
        found["concentration"] = from_flux(problem, grid, _counts(cells), total)
        if grid.ground and problem.steady:
            particles = _counts(np.array([self._header.particles]))
            whole = Total(problem.sources.amount.sum(keepdims=True), particles)
            found["deposition"] = steady_deposit(problem, whole.ratio_estimate(_counts(ground)))
        elif grid.ground:
            found["deposition"] = total.ratio_estimate(_counts(ground))
        digits = rows[:, len(_CENSUS) :].astype(object) + (self._carries.astype(object) << 32)
        scales = _moment_scales(planner)
        for axis in problem.moment_axes * (not problem.steady):
            index, count = "xyz".index(axis), census["remaining"]
            q = digits[:, index * _DIGITS :].T
            squares, cubes = q[1] + (q[2] << 32), q[3] + (q[4] << 32) + (q[5] << 64)
            sums = [count.astype(object), q[0], squares, cubes]
            start, per_metre = scales[:, index].T
            start = planner.origin[index] + start
            found |= moments_from_powers(axis, sums, start, per_metre, count)
        return found


def _moment_scales(planner: Planner) -> np.ndarray:
    """Return format 1's scales for the moments. It let a settling cloud spread only as far as the
    last output left room for."""
    problem, settling = planner.problem, planner.problem.material.settling
    ages, (low, high) = problem.ages, problem.reach(problem.ages, NEVER)
    if not problem.steady:
        (bottom, top), z, later = problem.walls, problem.sources.z, ages[-1] - ages
        if settling > 0:
            low = np.maximum(low, np.minimum(bottom + settling * later, z.min() - settling * ages))
        elif settling < 0:
            high = np.minimum(high, np.maximum(top + settling * later, z.max() - settling * ages))
    return moment_scales(problem, ages, low, high, planner.origin)


def _counts(counts: np.ndarray) -> Scores:
    return Scores(*[counts.astype(float)] * 3)


def _shapes(problem: ColumnProblem, grid: Grid) -> list[tuple[int, ...]]:
    """Return the shapes of the outputs' rows, the cells and the deposit."""
    outputs = len(problem.ages)

    def bins(*axes: str) -> list[int]:
        return [len(grid.edges[axis]) - 1 for axis in axes if axis in grid.edges]

    maps = grid.ground * (1 if problem.steady else outputs)
    return [(outputs, _ROW_WORDS), (outputs, *bins("x", "y", "z")), (maps, *bins("ground_x", "y"))]
