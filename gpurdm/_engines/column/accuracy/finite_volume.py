"""Solves the column equation by finite volumes, sharing nothing with the particle schemes.

    m dC/dt = d/dz (K dC/dz + w C) - decay C + sources

with m = 1, or m = u and x for t in a steady plume. The moments of x and y at each height obey the
same equation with sources of their own (Aris, 1956). The fluxes and the time steps are those of
`gpurdm._mixing.finite_volume`.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from gpurdm._mixing.finite_volume import (
    ImplicitStep,
    adapted_mesh,
    graded_mesh,
    graded_steps,
    mesh_monitor,
    rebin,
    release,
    steps_per_e_fold,
    transfer_rates,
)

from ..case.problem import ColumnProblem

_MOST_VALUES = 20_000_000
# The fields: C; C times a weight for each source; and C times y, x, y^2 and x^2.
MASS, WEIGHTED, Y, X, YY, XX = range(6)


@dataclass(frozen=True, eq=False)
class Solution:
    """The solution on one mesh. Each row is the mean over a window of the clock, or the value there
    if the window has no length."""

    edges: np.ndarray
    capacity: np.ndarray  # the integral of m over each cell
    concentration: np.ndarray  # (windows, cells)
    weighted: np.ndarray | None  # C with each release scaled by its particles' weight
    deposited: np.ndarray
    decayed: np.ndarray
    horizontal: np.ndarray | None  # the means of y and x, then their variances
    monitor: np.ndarray  # in proportion to how many cells each cell should become

    @property
    def mass(self) -> np.ndarray:
        """The mass in each cell, or in a steady plume the flux through it."""
        return self.concentration * self.capacity

    def rebin(self, values: np.ndarray, edges: np.ndarray) -> np.ndarray:
        """Return amounts per cell as amounts per bin between the given edges."""
        return rebin(values, self.edges, edges)


def solutions(
    problem: ColumnProblem,
    low: np.ndarray,
    high: np.ndarray,
    weights: np.ndarray | None = None,
    rough: bool = False,
) -> Iterator[tuple[int, Solution]]:
    """Yield ever finer solutions for the windows `low` to `high`, each after its nominal cells.

    Each has twice the cells and nearly twice the steps of the last, as far as memory allows. Given
    a weight for each release, they also hold the weighted C, and the moments of x and y. A `rough`
    series starts from half the cells, and takes fewer steps in each window.
    """
    cells, parts = (100, 1 / 3) if rough else (200, 1.0)
    fixed, edges = _first_mesh(problem, np.union1d(low, high), cells)
    while True:
        solution = _Solver(problem, edges, weights).over(low, high, steps_per_e_fold(cells), parts)
        yield cells, solution
        if cells > 200 and cells * len(low) > _MOST_VALUES:
            return
        cells *= 2
        edges = adapted_mesh(edges, solution.monitor, fixed, cells)


def _first_mesh(
    problem: ColumnProblem, stops: np.ndarray, cells: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return the edges that every mesh must have, and the edges of the first mesh."""
    ages = np.maximum(stops - problem.sources.first, 0)
    low, high = problem.reach(np.array([ages[ages > 0].min(initial=ages[-1]), ages[-1]]), 30.0)
    # The cloud of an unstable surface layer fills a tiny part of its reach.
    near = problem.reach(ages[ages > 0][:1] if ages[-1] > 0 else ages[-1:], 1.0)
    cloud, width, bins = (low[1], high[1]), float(near[1][0] - near[0][0]), problem.output.z
    return graded_mesh(problem.curve, problem.walls, cloud, width, problem.sources.z, bins, cells)


class _Solver:
    """Marches the fields through the run on one mesh. `aris` says whether they include the moments
    of x and y."""

    def __init__(
        self, problem: ColumnProblem, edges: np.ndarray, weights: np.ndarray | None
    ) -> None:
        self.problem, self.edges, self.widths = problem, edges, np.diff(edges)
        self.capacity, sources = self.widths, problem.sources
        if problem.steady:
            self.capacity = np.maximum(np.diff(problem.stream(edges)), 1e-300)
        # What each release adds to each field, per unit of its mass.
        y, x = (span - span.min() for span in (sources.y, sources.x))
        self.carried = np.array(
            [
                np.ones(len(x)),
                np.ones(len(x)) if weights is None else weights,
                *(span.mean(axis=1) for span in (y, x)),
                *(span.mean(axis=1) ** 2 + np.diff(span)[:, 0] ** 2 / 12 for span in (y, x)),
            ]
        )[: 1 if weights is None else 6 if "y" in problem.moment_axes else 2]
        self.fields = np.zeros((len(self.carried), len(self.widths)))
        self.aris = len(self.carried) == 6
        self.lost, self.monitor = np.zeros(2), np.zeros(len(self.widths))
        self.centre = 0.0  # x counts from here, and this follows the cloud, so that nothing cancels
        if problem.wind is not None:
            at_edges, at_centres = problem.wind(edges), problem.wind(edges[:-1] + self.widths / 2)
            self.speed = (at_edges[1:] + at_edges[:-1] + 4 * at_centres) / 6  # Simpson's rule
            self.speed *= not problem.steady  # there, x is the clock
        self._set_k(sources.first)

    def over(self, low: np.ndarray, high: np.ndarray, per_e_fold: int, parts: float) -> Solution:
        """Return the solution for the windows `low` to `high`. Steps end on every event, which is
        an end of a window, a change in a source or one of K's times. A window has at least
        `parts` times the steps of an e-fold of age."""
        problem, sources = self.problem, self.problem.sources
        (start, end), marks = sources.clock.T, np.union1d(low, high)
        # Each summary at each mark, and integrated from the mark before.
        size = min(len(self.fields), 2) * len(self.widths) + 4
        values, integrals = np.zeros((2, len(marks), size))
        along = np.full((len(marks), 2), np.nan)
        events = np.union1d(marks, sources.clock.ravel())
        if problem.curve.times is not None:
            events = np.union1d(events, problem.curve.times)
        events = events[(events >= sources.first) & (events <= marks[-1])]
        now = changed = sources.first
        sharpness = 1e-3
        for event in events:
            mark = np.searchsorted(marks, event)
            active = (start <= now) & (end >= event) & (end > start)
            inflow = self._spread(active, sources.amount[active] / (end - start)[active])
            horizon, windows = marks[mark] - changed, (high - low)[(low <= now) & (high >= event)]
            longest = windows[windows > 0].min(initial=np.inf) / (parts * per_e_fold)
            if problem.curve.times is not None:  # so that a finer mesh has more steps here too
                longest = min(longest, 4 * (event - now) / per_e_fold)
            ages = now - changed, event - changed  # since the sources last changed
            for age, dt in graded_steps(*ages, horizon * sharpness, longest, per_e_fold):
                if problem.curve.times is not None:
                    self._set_k(changed + age + dt / 2)
                before = self.lost.copy()
                mean = self._step(dt, inflow, first=age == 0)
                integrals[mark] += dt * self._summary(mean, (before + self.lost) / 2)
                if problem.material.settling and age > horizon / 30:  # the cloud's path counts too
                    self._update_monitor()
            now = event
            self._update_monitor()
            if (sources.clock == event).any():
                changed, sudden = event, (start == event) & (end == event)
                sharpness = 1e-3 if sudden.any() or event == sources.first else 0.03
                added = self._spread(sudden, sources.amount[sudden])
                self.fields += self._centred(added, self.centre) / self.capacity
            if marks[mark] == event:
                values[mark] = self._summary(self.fields, self.lost)
                along[mark] = self._along_wind() if self.aris else np.nan

        opens, closes = np.searchsorted(marks, low), np.searchsorted(marks, high)
        found = values[closes]
        for row in np.flatnonzero(high > low):
            found[row] = integrals[opens[row] + 1 : closes[row] + 1].sum(axis=0) / (high - low)[row]
        return self._solution(found, along[closes])

    def _solution(self, found: np.ndarray, along: np.ndarray) -> Solution:
        """Return the Solution, given a summary and the moments of x for each window."""
        fields = found[:, :-4].reshape(len(found), -1, len(self.widths))
        mass = fields[:, MASS] @ self.capacity
        y, yy = found[:, -4:-2].T / np.where(mass > 0, mass, np.nan)
        y_mean = y + self.problem.sources.y.min()
        moments = np.stack([y_mean, along[:, 0], yy - y * y, along[:, 1]], 1)
        return Solution(
            self.edges,
            self.capacity,
            fields[:, MASS],
            fields[:, WEIGHTED] if fields.shape[1] > 1 else None,
            found[:, -2],
            found[:, -1],
            moments if self.aris else None,
            self.monitor,
        )

    def _step(self, dt: float, inflow: np.ndarray, first: bool) -> np.ndarray:
        """Advance the fields by a step, and return their means over it."""
        capacity, rate = self.capacity, self.problem.material.decay_rate
        apart = not (self.problem.steady or inflow.any())
        step = ImplicitStep(self.rates, capacity, self.widths, rate, dt, first, apart)
        stage = step.stage
        mass, drift = self.fields[MASS] @ capacity, 0.0
        if self.aris and mass > 0:  # x is measured in a frame that moves with the cloud
            drift = float(self.speed @ (self.fields[MASS] * capacity) / mass)

        def solved(start: np.ndarray, time: float) -> np.ndarray:
            given = capacity * start + stage * self._centred(inflow, self.centre + drift * time)
            given[:3] = step.solve(given[:3])
            if self.aris:
                shear = stage * capacity * (self.speed - drift)
                lateral = stage * self.widths * self.lateral
                given[X] += shear * given[MASS]
                given[YY] += lateral * given[MASS]
                given[X:XX] = step.solve(given[X:XX])
                given[XX] += 2 * shear * given[X] + self.along * lateral * given[MASS]
                given[XX] = step.solve(given[XX])
            return given

        self.fields, mean, lost = step.take(self.fields, solved)
        self.centre += drift * dt
        self.lost += lost
        return mean

    def _set_k(self, time: float) -> None:
        """Set the transfer rates, and the horizontal diffusivities, to those at a time."""
        curve, material = self.problem.curve.at_time(time), self.problem.material
        self.rates = transfer_rates(curve, self.edges, material.settling, material.deposition)
        if self.aris and (wind := self.problem.wind) is not None:
            k = curve(self.edges[:-1] + self.widths / 2)
            self.lateral = 2 * (wind.lateral + wind.lateral_ratio * k)
            self.along = wind.longitudinal_ratio

    def _centred(self, fields: np.ndarray, centre: float) -> np.ndarray:
        """Return the fields with x measured from `centre`."""
        if not self.aris:
            return fields
        moved = fields.copy()
        moved[X] -= centre * fields[MASS]
        moved[XX] -= centre * (fields[X] + moved[X])
        return moved

    def _summary(self, fields: np.ndarray, lost: np.ndarray) -> np.ndarray:
        """Return one row that holds C and the weighted C, the totals of y and y^2, the deposit and
        the decayed mass."""
        sideways = fields[[Y, YY]] @ self.capacity if self.aris else np.zeros(2)
        return np.concatenate([fields[:2].ravel(), sideways, lost])

    def _along_wind(self) -> tuple[float, float]:
        """Return the mean and the variance of x."""
        totals = self.fields @ self.capacity
        x, xx = totals[[X, XX]] / (totals[MASS] if totals[MASS] > 0 else np.nan)
        return x + self.centre + self.problem.sources.x.min(), xx - x * x

    def _update_monitor(self) -> None:
        self.monitor = np.maximum(
            self.monitor, mesh_monitor(self.fields[MASS] * self.capacity, self.widths)
        )

    def _spread(self, which: np.ndarray, amounts: np.ndarray) -> np.ndarray:
        """Return what the releases `which` add to each field in each cell."""
        sources = self.problem.sources
        amounts = self.carried[:, which] * amounts
        return release(self.problem.curve, self.edges, sources.z[which], amounts)
