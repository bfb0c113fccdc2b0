"""Finite volumes for the column equation, which share nothing with the particle schemes.

    dC/dt = d/dz (K dC/dz + w C) - decay C + sources

Fluxes are those of Scharfetter and Gummel (1969), from the exact resistance between cell centres.
The time steps are Alexander's (1977) two-stage L-stable method. `solve_column` solves for one
source in a steady K; the column engine builds its fuller solver from the same parts.
"""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cache
from importlib import import_module
from types import ModuleType

import numpy as np

from gpurdm._results.scores import Estimates, Field

from .._profiles.curve import Curve, Table, resistances
from .walls import reach

_GAMMA = 1 - math.sqrt(0.5)
_FEATURES = 200  # sources and jumps that a mesh singles out
_CELLS = (100, 200, 400, 800)  # of the meshes of `solve_column`; the first only places the second


def solve_column(
    table: Table,
    source: tuple[float, float],
    ages: np.ndarray,
    edges: np.ndarray | None = None,
    *,
    settling: float = 0.0,
    deposition: float = 0.0,
    decay_rate: float = 0.0,
    duration: float = 0.0,
    tolerance: float = 0.005,
    windows: Mapping[str, np.ndarray] | None = None,
) -> Estimates:
    """Solve for a unit mass in a steady K, between walls at the two ends of the table.

    The mass is released evenly over the heights `source`, which may be equal: at age 0, or at a
    constant rate for `duration`. z is upward, `settling` is positive downward, and the flux into
    the floor is `deposition` times the concentration there, so a deposition velocity of 0 reflects
    even what settles. `ages` are counted from the start of the release.

    The estimates are "remaining", "deposited", "z_mean", "z_std" and, if there are bin `edges`,
    "concentration" as the amount in each bin. A variance is the square of the numerical error, and
    is infinite where the meshes do not agree to about twice the `tolerance`. Each of any `windows`
    gives an age for each of the `ages`, and names the integral of "concentration" between the two.
    """
    windows = windows or {}
    ages, walls = np.asarray(ages, float), (float(table.z[0]), float(table.z[-1]))
    marks = np.union1d(
        np.maximum([ages, *windows.values()], 0), [min(duration, max(ages.max(), 0))]
    )
    first = marks[marks > 0][:1] if marks[-1] > 0 else marks
    low, high = reach(table, walls, source, marks[-1:], settling, 30.0)
    near = reach(table, walls, source, first, settling, 1.0)
    heights, width = np.array([source], float), float(near[1][0] - near[0][0])
    fixed, mesh = graded_mesh(table, walls, (low[0], high[0]), width, heights, edges, _CELLS[0])
    history: list[dict[str, np.ndarray]] = []
    for cells in _CELLS:
        rates = transfer_rates(table, mesh, settling, deposition)
        released = release(table, mesh, heights, np.ones((1, 1)))
        mass, integrals, deposited, monitor = _march(
            rates, mesh, released, marks, duration, decay_rate, cells, bool(windows)
        )
        rows, begun = np.searchsorted(marks, np.maximum(ages, 0)), ages >= 0
        mass, deposited = mass[rows] * begun[:, None], deposited[rows]
        mean, std, _ = moments(mass, mesh)
        found = {"remaining": mass.sum(axis=1), "deposited": deposited}
        found |= {"z_mean": mean, "z_std": std}
        if edges is not None:
            found["concentration"] = rebin(mass, mesh, edges)
            for name, starts in windows.items():
                spans = zip(np.searchsorted(marks, np.maximum(starts, 0)), rows, strict=True)
                summed = [integrals[start + 1 : end + 1].sum(axis=0) for start, end in spans]
                found[name] = rebin(np.array(summed), mesh, edges)
        history = [found, *history[:2]]
        if cells < _CELLS[-1]:
            mesh = adapted_mesh(mesh, monitor, fixed, 2 * cells)
    errors = refinement_errors(history, mass, mesh, tolerance)
    return {
        name: Field(value, errors[name] ** 2, np.ones(value.shape)) for name, value in found.items()
    }


def _march(
    rates: tuple[np.ndarray, np.ndarray],
    edges: np.ndarray,
    released: np.ndarray,
    marks: np.ndarray,
    duration: float,
    decay_rate: float,
    cells: int,
    from_birth: bool,
) -> tuple[np.ndarray, ...]:
    """Return, at each of the ages `marks`, the mass in each cell, its integral since the mark
    before, and the deposit. Then return the measure by which `adapted_mesh` should place the next
    mesh's cells. `from_birth` resolves the youngest cloud too, as the integrals need."""
    widths, per_e_fold = np.diff(edges), steps_per_e_fold(cells)
    field = released / widths * (duration == 0)
    mass, deposited = np.zeros((len(marks), len(widths))), np.zeros(len(marks))
    integrals = np.zeros(mass.shape)
    monitor, now, deposit = np.zeros(len(widths)), 0.0, 0.0
    for row, mark in enumerate(marks):
        flowing = mark <= duration and duration > 0
        changed, inflow = (0.0, released / duration) if flowing else (duration, None)
        youngest = (mark - changed) * (0.03 if changed else 1e-6 if from_birth else 1e-3)
        steps = graded_steps(now - changed, mark - changed, youngest, math.inf, per_e_fold)
        for count, (age, dt) in enumerate(steps):
            step = ImplicitStep(rates, widths, widths, decay_rate, dt, age == 0, not flowing)
            field, mean, lost = step.take(field, step.with_inflow(inflow))
            integrals[row] += dt * mean[0] * widths
            deposit += lost[0]
            if count % 3 == 0 and age > 30 * youngest:  # the cloud's path counts too
                monitor = np.maximum(monitor, mesh_monitor(field[0] * widths, widths))
        mass[row], deposited[row], now = field[0] * widths, deposit, mark
        monitor = np.maximum(monitor, mesh_monitor(mass[row], widths))
    return mass, integrals, deposited, monitor


def transfer_rates(
    curve: Curve, edges: np.ndarray, settling: float, deposition: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return the flux per unit C up out of each cell but the last, and down out of every cell."""
    heights = np.append(edges[0], (edges[1:] + edges[:-1]) / 2)
    resistance = np.clip(resistances(curve, heights), 1e-100, 1e100)
    if settling == 0:
        up = down = 1 / resistance
    else:
        peclet = np.clip(settling * resistance, -500, 500)
        up, down = settling / np.expm1(peclet), -settling / np.expm1(-peclet)
    # The floor's own C is such that what arrives there deposits.
    to_floor = deposition * down[0] / (deposition + up[0]) if deposition else 0.0
    return up[1:], np.append(to_floor, down[1:])


@cache
def _lapack() -> ModuleType:
    return import_module("scipy.linalg.lapack")


class ImplicitStep:
    """One L-stable time step of fields that all have the same transfer rates.

    A cell holds `capacity` times its C, and loses `decay_rate` times its width times its C. The
    `first` step after a change in the sources is by backward Euler, which damps a point release
    without ringing. With `decay_apart`, decay is a plain factor, which is exact for any number of
    lives if nothing flows in.
    """

    def __init__(
        self,
        rates: tuple[np.ndarray, np.ndarray],
        capacity: np.ndarray,
        widths: np.ndarray,
        decay_rate: float,
        dt: float,
        first: bool,
        decay_apart: bool,
    ) -> None:
        up, down = rates
        self.stage = stage = dt if first else _GAMMA * dt
        self._capacity, self._widths, self._to_floor = capacity, widths, down[0]
        self._dt, self._first, self._rate = dt, first, decay_rate
        self._apart = decay_rate if decay_apart else 0.0
        losses = down + (decay_rate - self._apart) * widths
        losses[:-1] += up
        diagonal, lapack = capacity + stage * losses, _lapack()
        failed = True
        if np.array_equal(up, down[1:]):  # a symmetric matrix is solved over twice as fast
            *self._factors, failed = lapack.dpttrf(diagonal, -stage * up)
            self._substitute = lapack.dpttrs
        if failed:
            self._factors = lapack.dgttrf(-stage * up, diagonal, -stage * down[1:])[:5]
            self._substitute = lapack.dgttrs

    def solve(self, amounts: np.ndarray) -> np.ndarray:
        """Return the C at the end of a stage, given amounts by cell along the last axis."""
        return self._substitute(*self._factors, amounts.T)[0].T

    def with_inflow(self, inflow: np.ndarray | None) -> Callable[[np.ndarray, float], np.ndarray]:
        """Return the stage for `take` of fields whose only source is a constant inflow."""
        added = 0.0 if inflow is None else self.stage * inflow
        return lambda start, _: self.solve(self._capacity * start + added)

    def take(
        self, fields: np.ndarray, stage: Callable[[np.ndarray, float], np.ndarray]
    ) -> tuple[np.ndarray, np.ndarray, tuple[float, float]]:
        """Return the fields after the step, their means over it, and the amounts of the first
        field that deposited and decayed. `stage(start, time)` solves the stage that ends then."""
        dt, apart = self._dt, self._apart
        middle = last = stage(fields, self.stage)
        if not self._first:
            last = stage(fields + (1 - _GAMMA) / _GAMMA * (middle - fields), dt)
        last = last * math.exp(-apart * dt)
        mean = (1 - _GAMMA) * math.exp(-apart * self.stage) * middle + _GAMMA * last
        deposit = dt * self._to_floor * mean[0, 0]
        if apart * dt > 1e-3:
            decayed = fields[0] @ self._capacity - last[0] @ self._capacity - deposit
        else:
            decayed = dt * self._rate * self._widths @ mean[0]
        return last, mean, (deposit, decayed)


def steps_per_e_fold(cells: int) -> int:
    """Return the time steps that a mesh of so many cells takes while the age grows by e."""
    return int(cells**0.75 / 8)


def graded_steps(
    age: float, until: float, youngest: float, longest: float, per_e_fold: int
) -> Iterator[tuple[float, float]]:
    """Yield the age and length of each step, which is the age over `per_e_fold`, within limits."""
    while age < until:
        # Two events may differ by rounding alone, and a step must still move the clock.
        dt = max(min(max(age, youngest) / per_e_fold, longest), 1e-14 * until)
        dt = until - age if age + 1.2 * dt >= until else dt
        yield age, dt
        age = until if dt == until - age else age + dt


def release(
    curve: Curve, edges: np.ndarray, heights: np.ndarray, amounts: np.ndarray
) -> np.ndarray:
    """Return what releases add to each field in each cell, given the lowest and highest z of each
    release and `amounts[field, release]`."""
    (low, high), widths = heights.T, np.diff(edges)
    added = np.zeros((len(amounts), len(widths)))
    for index in np.flatnonzero(high > low):
        shape = np.diff(np.clip(edges, low[index], high[index])) / (high - low)[index]
        added += np.outer(amounts[:, index], shape)
    # A point on an edge goes to the side with more mixing.
    above, below = (
        np.clip(np.searchsorted(edges, low[high == low], side) - 1, 0, len(edges) - 2)
        for side in ("right", "left")
    )
    k_above, k_below = (curve.envelope(edges[cell] + widths[cell] / 2) for cell in (above, below))
    np.add.at(added.T, np.where(k_below > k_above, below, above), amounts[:, high == low].T)
    return added


def graded_mesh(
    curve: Curve,
    walls: tuple[float, float],
    cloud: tuple[float, float],
    width: float,
    sources: np.ndarray,
    bins: np.ndarray | None,
    cells: int,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the edges that every mesh must have, and a mesh graded towards walls, sources and
    jumps. `cloud` is the range of z ever reached, and `width` that of the youngest cloud."""
    margin = 1e-9 * max(abs(cloud[0]), abs(cloud[1]), 1e-3)
    bottom, top = max(cloud[0] - margin, walls[0]), min(cloud[1] + margin, walls[1])
    table = curve.envelope.between(bottom, top)
    zero = table.k[0] == 0
    barriers = table.z[zero & ~(np.append(zero[1:], False) & np.append(False, zero[:-1]))]
    sharp = np.concatenate([np.unique(sources), table.jumps, barriers])
    foci = np.unique([bottom, top, *sharp[:_FEATURES]])
    scale = min(top - bottom, max(width, margin))
    finest = max(1e-5 * scale, 1e-11 * max(abs(bottom), abs(sharp).max()))
    count = max(cells // (2 * len(foci)), 12)
    graded = [
        focus + sign * np.geomspace(finest, top - bottom, count)
        for focus in foci
        for sign in (-1, 1)
    ]
    wanted = bins if bins is not None and len(bins) <= 4000 else foci
    fixed = np.unique(np.clip([*foci, *sharp[:10_000], *wanted], bottom, top))
    return fixed, _merged(fixed, np.concatenate([np.linspace(bottom, top, cells), *graded]))


def adapted_mesh(
    edges: np.ndarray, monitor: np.ndarray, fixed: np.ndarray, cells: int
) -> np.ndarray:
    """Return a mesh with half its cells where a rough solution needed them, and half spaced as
    that solution's own."""
    monitor = np.convolve(monitor, [0.25, 0.5, 0.25], "same")
    measure = np.append(0, np.cumsum(monitor + monitor.mean() + 1e-30))
    return _merged(fixed, np.interp(np.linspace(0, measure[-1], cells), measure, edges))


def mesh_monitor(mass: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """Return the monitor function sqrt(|dC| dz) of each cell. A mesh that evens this out evens out
    the error."""
    c = mass / widths
    change = np.zeros(len(c) + 1)
    change[1:-1] = np.abs(c[1:] - c[:-1])
    return np.sqrt((change[1:] + change[:-1]) * widths / max(np.abs(mass).sum(), 1e-300))


def _merged(fixed: np.ndarray, extra: np.ndarray) -> np.ndarray:
    """Return the union, less edges that differ from a neighbour by rounding alone."""
    edges = np.union1d(fixed, extra[(extra > fixed[0]) & (extra < fixed[-1])])
    close = np.diff(edges) < 1e-13 * np.maximum(np.abs(edges[1:]), abs(fixed[0]))
    close[0] = False
    return edges[~np.append(False, close)]


def rebin(amounts: np.ndarray, edges: np.ndarray, bins: np.ndarray) -> np.ndarray:
    """Return rows of amounts per cell as amounts per bin, each summed alone to keep a faint one."""
    bins = np.clip(bins, edges[0], edges[-1])
    cuts = np.union1d(edges, bins)
    cell = np.searchsorted(edges, cuts[:-1], "right") - 1
    pieces = np.pad(amounts[:, cell] * (np.diff(cuts) / np.diff(edges)[cell]), ((0, 0), (0, 1)))
    sums = np.add.reduceat(pieces, np.searchsorted(cuts, bins), axis=1)[:, :-1]
    return sums * (np.diff(bins) > 0)


def moments(mass: np.ndarray, edges: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the mean, spread and skewness of z for each row of masses, or NaN if it is empty."""
    total = mass.sum(axis=1)
    fraction = mass / np.where(total > 0, total, np.nan)[:, None]
    centres, widths = (edges[1:] + edges[:-1]) / 2, np.diff(edges)
    mean = (fraction * centres).sum(axis=1)
    apart = centres - mean[:, None]
    std = np.sqrt(np.abs((fraction * (apart**2 + widths**2 / 12)).sum(axis=1)))
    third = (fraction * apart * (apart**2 + widths**2 / 4)).sum(axis=1)
    return mean, std, third / std**3


def refinement_errors(
    history: Sequence[dict[str, np.ndarray]], mass: np.ndarray, edges: np.ndarray, tolerance: float
) -> dict[str, np.ndarray]:
    """Return the numerical error of each number, from solutions on ever coarser meshes.

    The error is the last change, and the one before guards against meshes that agree by chance.
    `mass` and `edges` are those of the finest mesh, which comes first in `history`.
    """
    found = history[0]
    errors = {name: np.abs(value - history[1][name]) for name, value in found.items()}
    for name in errors if len(history) > 2 else ():
        errors[name] = np.maximum(errors[name], np.abs(history[1][name] - history[2][name]) / 6)
    if "z_std" in found:  # a cloud that is thinner than a cell has no width to speak of
        flatness = (np.abs(mass) * np.diff(edges) ** 2).sum(axis=1)
        flatness = flatness / np.maximum(found["remaining"], 1e-300) / found["z_std"] / 4
        errors |= {name: errors[name] + flatness for name in ("z_mean", "z_std")}

    # Where a front is too sharp for the mesh, the last change understates the error.
    for name, error in errors.items():
        scale = found.get(f"{name.rpartition('_')[0]}_std", found[name])
        sums = (np.abs(array).reshape(len(mass), -1).sum(axis=1) for array in (error, scale))
        error[next(sums) > 2 * tolerance * next(sums)] = np.inf
    return errors
