"""The column equation on a grid, sharing nothing with the particle schemes.

    m dC/dt = d/dz (K dC/dz + w C) - decay C + sources

with m = 1, or m = u and x for t in a steady plume. Fluxes are those of Scharfetter and Gummel
(1969), from the exact resistance between cell centres; the time steps are Alexander's (1977)
two-stage L-stable method.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from .._case.problem import Problem
from .._profiles.curve import resistances

_GAMMA = 1 - math.sqrt(0.5)
_MOST_VALUES = 20_000_000
_FEATURES = 200  # sources and jumps that the grid singles out


@dataclass(frozen=True, eq=False)
class Solution:
    edges: np.ndarray
    capacity: np.ndarray
    concentration: np.ndarray  # (stops, cells)
    deposited: np.ndarray
    decayed: np.ndarray
    need: np.ndarray  # by cell: how many cells it should be, in proportion

    @property
    def mass(self) -> np.ndarray:
        """By cell; in a steady plume, the flux."""
        return self.concentration * self.capacity

    def rebin(self, values: np.ndarray, edges: np.ndarray) -> np.ndarray:
        """Amounts per cell as amounts per bin."""
        totals = np.cumsum(np.pad(values, ((0, 0), (1, 0))), axis=1)
        return np.array([np.diff(np.interp(edges, self.edges, total)) for total in totals])


def solve(
    problem: Problem, stops: np.ndarray, tolerance: float, most_cells: int = 25_600
) -> tuple[Solution, float]:
    """A solution and its error: the total variation distance from one with half the cells and
    half the steps. Both are doubled until that meets the tolerance, or can go no further."""
    cells = 200
    fixed, edges = _first_grid(problem, stops, cells)
    solution = _march(problem, edges, stops, 6)
    while True:
        rough, cells = solution, 2 * cells
        solution = _march(problem, _fitted_grid(rough, fixed, cells), stops, int(cells**0.75 / 8))
        error = _distance(problem, stops, solution, rough)
        # A front with no mixing at all to smooth it converges too slowly to be worth pursuing.
        hopeless = cells >= 1600 and error * (cells / most_cells) ** 2 > 4 * tolerance
        if (
            error <= tolerance
            or hopeless
            or cells >= most_cells
            or cells * len(stops) > _MOST_VALUES
        ):
            return solution, error


def _distance(problem: Problem, stops: np.ndarray, fine: Solution, rough: Solution) -> float:
    """On every fourth rough cell, so that a cell's own flatness does not count as an error."""
    edges = np.append(rough.edges[:-1:4], rough.edges[-1])
    gaps = np.abs(fine.rebin(fine.mass, edges) - rough.rebin(rough.mass, edges)).sum(axis=1)
    gaps += np.abs(fine.deposited - rough.deposited) + np.abs(fine.decayed - rough.decayed)
    later = stops > problem.sources.first
    return float((gaps[later] / problem.sources.released(stops[later])).max(initial=0)) / 2


def _first_grid(problem: Problem, stops: np.ndarray, cells: int) -> tuple[np.ndarray, np.ndarray]:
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


def _fitted_grid(rough: Solution, fixed: np.ndarray, cells: int) -> np.ndarray:
    """Half the cells go where the rough solution needed them, and half follow its own grid."""
    need = np.convolve(rough.need, [0.25, 0.5, 0.25], "same")
    measure = np.append(0, np.cumsum(need + need.mean() + 1e-30))
    return _merged(fixed, np.interp(np.linspace(0, measure[-1], cells), measure, rough.edges))


def _need(mass: np.ndarray, widths: np.ndarray) -> np.ndarray:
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


def _march(problem: Problem, edges: np.ndarray, stops: np.ndarray, resolution: int) -> Solution:
    from scipy.linalg.lapack import dgttrf, dgttrs

    widths, sources = np.diff(edges), problem.sources
    capacity = np.maximum(np.diff(problem.stream(edges)), 1e-300) if problem.steady else widths
    decay = problem.material.decay_rate * widths
    start, end = sources.clock.T
    spread = _source_shapes(problem, edges) * sources.amount[:, None]
    c, need, lost = np.zeros(len(widths)), np.zeros(len(widths)), np.zeros(2)
    history, budget = np.zeros((len(stops), len(c))), np.zeros((len(stops), 2))
    rates = _transfer_rates(problem, edges, sources.first)

    events = np.union1d(stops, sources.clock.ravel())
    if problem.curve.times is not None:
        events = np.union1d(events, problem.curve.times)
    events = events[(events >= sources.first) & (events <= stops[-1])]
    now = changed = sources.first
    for event in events:
        active = (start <= now) & (end >= event) & (end > start)
        inflow = (spread[active] / (end - start)[active, None]).sum(axis=0)
        horizon = stops[np.searchsorted(stops, event)] - changed
        for age, dt in _steps(now - changed, event - changed, horizon, resolution):
            if problem.curve.times is not None:
                rates = _transfer_rates(problem, edges, changed + age + dt / 2)
            up, down = rates
            # A backward Euler step first, which damps a point release without ringing.
            stage = dt if age == 0 else _GAMMA * dt
            diagonal = capacity + stage * (np.append(up, 0) + down + decay)
            factors = dgttrf(-stage * up, diagonal, -stage * down[1:])[:5]
            first = mean = dgttrs(*factors, capacity * c + stage * inflow)[0]
            if age > 0:
                carried = capacity * (c + (1 - _GAMMA) / _GAMMA * (first - c))
                c = dgttrs(*factors, carried + stage * inflow)[0]
                mean = (1 - _GAMMA) * first + _GAMMA * c
            else:
                c = first
            lost += dt * down[0] * mean[0], dt * decay @ mean
            if problem.material.settling and age > horizon / 30:  # the cloud's path counts too
                need = np.maximum(need, _need(c * capacity, widths))
        now, need = event, np.maximum(need, _need(c * capacity, widths))
        if (sources.clock == event).any():
            changed = event
            c = c + spread[(start == event) & (end == event)].sum(axis=0) / capacity
        history[stops == event], budget[stops == event] = c, lost
    return Solution(edges, capacity, history, budget[:, 0], budget[:, 1], need)


def _steps(
    age: float, until: float, horizon: float, resolution: int
) -> Iterator[tuple[float, float]]:
    """(age, dt), with dt growing in proportion to the time since the sources last changed."""
    while age < until:
        dt = max(age, 1e-3 * horizon) / resolution
        dt = until - age if age + 1.2 * dt >= until else dt
        yield age, dt
        age = until if dt == until - age else age + dt


def _transfer_rates(
    problem: Problem, edges: np.ndarray, time: float
) -> tuple[np.ndarray, np.ndarray]:
    """Flux per unit C: up out of each cell but the last, and down out of every cell."""
    w, deposition = problem.material.settling, problem.material.deposition
    heights = np.append(edges[0], (edges[1:] + edges[:-1]) / 2)
    resistance = np.clip(resistances(problem.curve.at_time(time), heights), 1e-100, 1e100)
    if w == 0:
        up = down = 1 / resistance
    else:
        peclet = np.clip(w * resistance, -500, 500)
        up, down = w / np.expm1(peclet), -w / np.expm1(-peclet)
    # The floor's own C is such that what arrives there deposits.
    to_floor = deposition * down[0] / (deposition + up[0]) if deposition else 0.0
    return up[1:], np.append(to_floor, down[1:])


def _source_shapes(problem: Problem, edges: np.ndarray) -> np.ndarray:
    """The share of each source in each cell."""
    shapes = np.zeros((len(problem.sources.z), len(edges) - 1))
    k = problem.curve.envelope((edges[1:] + edges[:-1]) / 2)
    for shape, (low, high) in zip(shapes, problem.sources.z, strict=True):
        if high > low:
            shape[:] = np.diff(np.clip(edges, low, high)) / (high - low)
        else:  # on an edge, the side with more mixing
            sides = np.clip(
                [np.searchsorted(edges, low, side) - 1 for side in ("right", "left")], 0, len(k) - 1
            )
            shape[sides[np.argmax(k[sides])]] = 1
    return shapes
