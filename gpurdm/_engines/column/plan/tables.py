"""Makes the tables of K that a run walks in, for each step class and interval of K's times.

A step class is a range of step lengths, half an octave or an octave wide, that share one fitted K.
"""

import math
from dataclasses import replace

import numpy as np

from gpurdm._mixing.cells import Cells
from gpurdm._mixing.column import Column
from gpurdm._mixing.fitting import MOST_FITTED_CELLS, StepFitter
from gpurdm._mixing.log_axis import LogAxis

from ..case.problem import ColumnProblem

# Fitting takes about a millisecond a table. Past this number the steps use the case's own K.
_MOST_TABLES = 1500
_STEEPEST_CELL = math.log(1.3)


def can_settle_in_flight(problem: ColumnProblem, cells: Cells) -> bool:
    """Return whether settling can act within the geodesic flight. That needs an equilibrium to
    keep, and so K > 0 all the way to a wall at which material gathers."""
    material = problem.material
    if not problem.scheme.follows_k or problem.local_steps or material.settling == 0:
        return False
    if 0 < material.settling <= material.deposition or len(cells) > MOST_FITTED_CELLS:
        return False
    low, high = (cells.low, cells.high[:, :-1])
    if material.settling < 0:
        low, high = cells.low[:, 1:], cells.high
    return bool((low > 0).all() and (high > 0).all())


class Tables:
    """Makes tables as they are needed, and keeps them for the next trial."""

    def __init__(self, problem: ColumnProblem, column: Column, in_flight: bool) -> None:
        self._problem, self._in_flight, self._column = problem, in_flight, column
        self._made: dict[int, dict[float | None, Column]] = {}
        self._fitters: dict[int, StepFitter] = {}
        cells = column.cells
        self.intervals = 1 if cells is None else max(len(cells.low) - 1, 1)
        self._classes_per_octave, self._octaves = (2, 14) if self.intervals <= 12 else (1, 10)
        self._fits = (
            problem.scheme.follows_k
            and cells is not None
            and 1 < len(cells) <= MOST_FITTED_CELLS
            and self.intervals * self._octaves <= _MOST_TABLES
            # A particle goes from table to table, so their nodes must be exact in its precision.
            and np.allclose(np.diff(self._rounded(cells.nodes)), cells.widths, rtol=0.01, atol=0)
        )

    def for_steps(
        self, shortest: float, longest: float, needs_classes: bool
    ) -> tuple[LogAxis, list[list[Column]]]:
        """Return the axis of step classes, and the tables by interval and class.

        Class 0 has the case's own K, for steps too short to matter. If every class has the same
        table there is only one class, unless the caller `needs_classes` for tables of its own.
        """
        per_octave = self._classes_per_octave
        top = round(per_octave * math.log2(longest))
        fitted = top - per_octave * self._octaves
        bottom = max(round(per_octave * math.log2(shortest)), top - 80 if needs_classes else fitted)
        count = top - bottom + 1 if self._fits or needs_classes else 0
        axis = LogAxis(2 ** ((bottom - 1) / per_octave), 2 ** (1 / per_octave), count)
        steps = [
            2 ** (step_class / per_octave) if step_class >= max(bottom, fitted) else None
            for step_class in range(bottom - 1, bottom + count)
        ]
        tables = [self._row(interval, steps) for interval in range(self.intervals)]
        if not needs_classes and all(table is row[0] for row in tables for table in row):
            return replace(axis, last=0), [row[:1] for row in tables]
        return axis, tables

    def _row(self, interval: int, steps: list[float | None]) -> list[Column]:
        """Return one interval's tables, with K fitted to each of the steps that is not None."""
        if (whole := self._column.cells) is None:
            return [self._column] * len(steps)
        rows = slice(interval, interval + 2)
        nodes = self._rounded(whole.nodes) if self._fits else whole.nodes
        true = Cells(nodes, whole.low[rows], whole.high[rows])
        true = _lifted(true) if self._in_flight else true
        made = self._made.setdefault(interval, {})
        if not made:
            made[None] = self._finish(true, true, None)
        if not self._fits:
            return [made[None]] * len(steps)
        if new := [dt for dt in steps if dt is not None and dt not in made]:
            if interval not in self._fitters:
                self._fitters[interval] = StepFitter(true, merges=not self._in_flight)
            fitter = self._fitters[interval]
            for dt, cells in zip(new, fitter(new), strict=True):
                unchanged = cells is fitter.cells and not self._in_flight
                made[dt] = made[None] if unchanged else self._finish(cells, true, dt)
        return [made[dt] for dt in steps]

    def _finish(self, cells: Cells, true: Cells, dt: float | None) -> Column:
        """Return the table of cells that are fitted to steps of dt, or to none."""
        if self._in_flight:
            cells = self._cut_for_settling(cells, true, dt or 0.0)
        if self._fits:
            nodes = self._rounded(cells.nodes)
            wide = np.diff(nodes) > 0
            cells = Cells(np.unique(nodes), cells.low[:, wide], cells.high[:, wide])
        return replace(self._column, cells=cells, true=true.averaged_on(cells.nodes))

    def _rounded(self, nodes: np.ndarray) -> np.ndarray:
        return nodes.astype(self._problem.precision).astype(float)

    def _cut_for_settling(self, cells: Cells, true: Cells, dt: float) -> Cells:
        """Return the cells, cut until the settling potential U is accurate in each.

        The flight takes U as linear in 1 / K, which is off by dU ln(K2 / K1) / 8 in mid-cell.
        That must be small wherever the balance exp(-U) holds any material. Elsewhere it ripples a
        falling cloud, so there a cell may instead be too thin for that to show."""
        settling, allowed = self._problem.material.settling, self._problem.tolerance / 2
        thin = max(abs(settling) * dt, np.ptp(cells.nodes) / 400)
        for _ in range(24):
            true = true.on(cells.nodes)
            rise = abs(settling) / true.conductances
            away = slice(None, None, 1 if settling > 0 else -1)
            potential = (np.cumsum(rise[:, away], axis=1) - rise[:, away])[:, away]
            contrast = np.maximum(np.abs(true.contrasts), np.abs(cells.contrasts))
            error = rise * contrast / 8 * np.minimum(np.exp((6 - potential) / 2), 1)
            ripple = np.minimum(rise, 4) * contrast / 8 * (cells.widths > thin)
            too_wide = (contrast > _STEEPEST_CELL) | (error > allowed) | (ripple > 2 * allowed)
            cut = too_wide.any(axis=0)
            if not cut.any():
                break
            cells = cells.on(np.union1d(cells.nodes, true.halfway()[cut]))
        return cells


def _lifted(cells: Cells) -> Cells:
    """Return the cells with K just above 0 at the walls. The settling potential has no bound where
    K falls to 0 at the wall that material leaves."""
    low, high = cells.low.copy(), cells.high.copy()
    low[:, 0] = np.where(low[:, 0] > 0, low[:, 0], 1e-3 * high[:, 0])
    high[:, -1] = np.where(high[:, -1] > 0, high[:, -1], 1e-3 * low[:, -1])
    return Cells(cells.nodes, low, high)
