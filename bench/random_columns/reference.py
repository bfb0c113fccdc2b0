"""Every output of a case, from a solver that shares no code with gpurdm.

Along a path, x and the variance of y are integrals over time. Their Laplace transform therefore
obeys the column's own equation with an extra sink, s u + 2 r Ky, which is solved by TR-BDF2 for
many pairs (s, r) at once. Cells in x come from Euler's inversion in s (Abate and Whitt, 1995),
cells in y from a sum of exponentials in r, and moments from small values of both.
"""

import itertools
import math

import numba
import numpy as np
from scipy.special import comb, ndtr

from .column import Column, edges_of, span_of
from .draw import Case

_SPLIT = 2 - math.sqrt(2)
_DAMPING = 13.0  # Euler's inversion errs by about exp(-this)
_FLOOR = 1e-150  # keeps modes that have died away out of the slow subnormal numbers
Solution = dict[str, np.ndarray]


def solution_and_error(case: Case, effort: int = 1) -> tuple[Solution, Solution]:
    """Return the solution, by Richardson's extrapolation from two meshes, and twice the correction
    as its error.

    `effort` divides the time steps for x: long ones blur a front, and misjudge a narrow, fading
    cloud.
    """
    both = _extrapolated(case, effort)
    if case["output"].get("by_source"):
        alone = [_extrapolated(case | {"source": [source]}, effort) for source in case["source"]]
        for index, whole in enumerate(both):
            for name in whole.keys() & {"concentration", "exposure", "deposition"}:
                whole[name] = np.stack([each[index][name] for each in alone], axis=1)
    return both


def _extrapolated(case: Case, effort: int) -> tuple[Solution, Solution]:
    rough, fine = solve(case, 1, effort), solve(case, 2, effort)
    change = {name: (fine[name] - rough[name]) / 3 for name in fine}
    uncertainty = {name: 2 * np.abs(change[name]) for name in fine}
    if (rings := _Run(case, 1).beside_fronts()) is not None:
        for name in uncertainty.keys() & {"concentration", "exposure"}:
            uncertainty[name][rings[:, 1:] | rings[:, :-1]] = np.inf
        uncertainty["mass_outside"][rings[:, -1]] = np.inf
    return {name: fine[name] + change[name] for name in fine}, uncertainty


@numba.njit(fastmath=True, cache=True)
def _step(c, capacity, up, down, sinks, inflow, dt):  # noqa: ANN001, ANN202
    """Advances c (nodes, modes), and returns its mean over the step."""
    nodes, modes = c.shape
    a = _SPLIT * dt / 2
    pivot, middle, last = np.empty_like(c), np.empty_like(c), np.empty_like(c)
    for i in range(nodes):
        out = (up[i] if i < nodes - 1 else 0.0) + (down[i - 1] if i else 0.0)
        link = a * a * up[i - 1] * down[i - 1] if i else 0.0
        for m in range(modes):
            d = capacity[i] + a * (out + sinks[i, m]) - (link * pivot[i - 1, m] if i else 0.0)
            pivot[i, m] = d.conjugate() * (1 / (d.real**2 + d.imag**2))
    for stage in range(2):
        x = last if stage else middle
        for i in range(nodes):
            for m in range(modes):
                start = c[i, m]
                if stage:  # `middle` is halfway through the trapezoidal stage
                    start += (middle[i, m] - c[i, m]) * (2 / (_SPLIT * (2 - _SPLIT)))
                below = a * up[i - 1] * x[i - 1, m] if i else 0.0
                x[i, m] = (capacity[i] * start + a * inflow[i, m] + below + _FLOOR) * pivot[i, m]
        for i in range(nodes - 2, -1, -1):
            for m in range(modes):
                x[i, m] += a * down[i] * pivot[i, m] * x[i + 1, m]
    c[:] = last
    return middle * (1 - _SPLIT / 2) + last * (_SPLIT / 2)


class _Run:
    def __init__(self, case: Case, division: int) -> None:
        self.case, self.output, self.division = case, case["output"], division
        self.steady, times = "times" not in self.output, self.output.get("times")
        self.x, self.y, self.z = (edges_of(self.output.get(axis)) for axis in "xyz")
        if isinstance(times, dict):
            times = times["every"] * np.arange(1, round(times["until"] / times["every"]) + 1)
        points = self.output["x"].get("at") if self.steady else times
        self.low, self.high = (
            (self.x[:-1], self.x[1:]) if points is None else [np.array(points, float)] * 2
        )
        fineness = 1.0 if self.steady or self.x is None else 0.6 if self.y is None else 0.35
        self.column = Column(case, self.high[-1], division, fineness)
        self.releases = [release for source in case["source"] for release in self._releases(source)]

    def _releases(self, source: Case) -> list[tuple[float, float, float, Case]]:
        """(start, end, amount, source)"""
        if self.steady:
            return [(*span_of(source, "x"), source["rate"], source)]
        if "mass" in source:
            return [(source.get("start", 0.0), source.get("start", 0.0), source["mass"], source)]
        starts = source.get("times", [source.get("start", 0.0)])
        ends = [*starts[1:], source.get("end", self.high[-1])]
        return [
            (start, end, rate * (end - start), source)
            for start, end, rate in zip(starts, ends, np.atleast_1d(source["rate"]), strict=True)
        ]

    def march(
        self,
        s: np.ndarray,
        r: np.ndarray,
        low: np.ndarray,
        high: np.ndarray,
        pace: int,
        tags: dict | None = None,
    ) -> np.ndarray:
        """(windows, nodes + 3, modes): C, then the deposited, decayed and released amounts. With
        `tags`, a source's modes are multiplied by tags[id(source)]."""
        column, marks, pace = self.column, np.union1d(low, high), pace * self.division
        capacity = column.widths * (column.speed if self.steady else 1)
        along = self.case.get("wind", {}).get("longitudinal_ratio", 0.0)
        c = np.zeros((len(capacity), len(s)), complex)
        totals, history = (
            np.zeros((3, len(s)), complex),
            np.zeros((2, len(marks), len(c) + 3, len(s)), complex),
        )
        changes = np.unique([release[:2] for release in self.releases])
        events = np.union1d(np.union1d(marks, changes), column.k_times)
        varies, exchange = len(column.k_times) or self.case.get("scheme") == "langevin", None

        def added(wanted: list[tuple[float, Case]]) -> np.ndarray:
            total = np.zeros(c.shape, complex)
            for amount, source in wanted:
                x0, x1 = (0.0, 0.0) if self.steady else span_of(source, "x")
                width = s * (x1 - x0) + 1e-30
                factor = (
                    np.exp(-s * x0) * -np.expm1(-width) / width * (tags[id(source)] if tags else 1)
                )
                total += amount * np.outer(column.shape(source), factor)
            return total

        now = changed = changes[0]
        # An edge in x near the source is met early, so the steps must start that much sooner.
        shortest = 3e-3 / max(np.abs(s.real).max() * column.speed.max(), 1e-300)
        for event in events[(events >= now) & (events <= marks[-1])]:
            mark = np.searchsorted(marks, event)
            inflow = added(
                [
                    (m / (b - a), source)
                    for a, b, m, source in self.releases
                    if a <= now < event <= b
                ]
            )
            window = np.min(
                high - low, initial=np.inf, where=(low <= now) & (high >= event) & (high > low)
            )
            while now < event:
                first = min(2e-4 * (marks[mark] - changed), shortest)
                dt = min(max(now - changed, first) / pace, window / pace, event - now)
                dt = min(max(dt / 1000 if now == changed else dt, 1e-14 * event), event - now)
                if varies or exchange is None:
                    exchange, lateral = column.exchange(now + dt / 2), column.lateral(now + dt / 2)
                    sinks = np.outer(lateral * column.widths, 2 * r - along * s * s)
                    sinks += np.outer(column.speed * column.widths, s)
                    sinks[0] += column.deposition
                    decaying = sinks + column.decay * column.widths[:, None]
                # With nothing coming in, decay in time is only a factor.
                lives = 0.0 if self.steady or inflow.any() else column.decay * dt
                before = totals.copy()
                mean = _step(c, capacity, *exchange, sinks if lives else decaying, inflow, dt)
                if lives:
                    c, mean = c * math.exp(-lives), mean * -math.expm1(-lives) / lives
                totals += dt * np.array(
                    [
                        column.deposition * mean[0],
                        column.decay * column.widths @ mean,
                        inflow.sum(axis=0),
                    ]
                )
                history[1, mark] += dt * np.vstack([mean, (before + totals) / 2])
                now = event if dt == event - now else now + dt
            if event in changes:
                sudden = added(
                    [(m, source) for a, b, m, source in self.releases if a == b == event]
                )
                c, changed, totals[2] = (
                    c + sudden / capacity[:, None],
                    event,
                    totals[2] + sudden.sum(axis=0),
                )
            if event == marks[mark]:
                history[0, mark] = np.vstack([c, totals])
        return np.array(
            [
                history[0, marks == b][0]
                if a == b
                else history[1, (marks > a) & (marks <= b)].sum(axis=0) / (b - a)
                for a, b in zip(low, high, strict=True)
            ]
        )

    def beside_fronts(self) -> np.ndarray | None:
        """(outputs, edges in x). With no shear a release has sharp ends in x, and the inversion
        rings within about a fifth of their distance."""
        if self.steady or self.x is None or np.ptp(self.column.speed) > 1e-9:
            return None
        rings = np.zeros((len(self.high), len(self.x)), bool)
        for *moments, _, source in self.releases:
            for moment, x in itertools.product(moments, span_of(source, "x")):
                for time in (self.high, self.high - self.output.get("average", 0)):
                    front = (x + self.column.speed[0] * (time - moment))[:, None]
                    rings |= (np.abs(front - self.x) < self.x / 5) & (time >= moment)[:, None]
        return rings

    def x_modes(self) -> tuple[np.ndarray, np.ndarray]:
        """Values of s, and (bins, modes) weights that turn the transform into each bin's amount."""
        if self.steady or self.x is None:
            return np.zeros(1, complex), np.ones((1, 1))
        count, averaged = 8 + 8 * self.division, 10
        k = np.arange(count + averaged + 1)
        tapering = np.append(
            np.ones(count), np.cumsum(comb(averaged, np.arange(averaged + 1)))[::-1] / 2**averaged
        )
        edges = self.x[self.x > 0]  # nothing lies upwind of 0
        s = (_DAMPING + 2j * np.pi * k) / (2 * edges[:, None])
        below = (
            math.exp(_DAMPING / 2)
            / edges[:, None]
            * (-1.0) ** k
            * tapering
            * np.where(k, 1, 0.5)
            / s
        )
        cumulative = np.zeros((len(self.x), *s.shape), complex)
        cumulative[np.flatnonzero(self.x > 0), np.arange(len(edges))] = below
        return s.ravel(), np.diff(cumulative.reshape(len(self.x), -1), axis=0)

    def y_modes(self) -> tuple[np.ndarray, np.ndarray]:
        """The chance of each bin, given the variance V, as a sum of exp(-r V)."""
        if self.y is None:
            return np.zeros(1), np.ones((1, 1))
        (y0, y1), *others = {span_of(source, "y") for source in self.case["source"]}
        assert not others
        narrow, wide = np.diff(self.y).min() ** 2, np.ptp(self.y) ** 2
        # A source that ends on an edge is felt there at the smallest variance.
        sharpest, count = (5e3 * self.division, 22) if y1 > y0 else (100 * self.division, 15)
        r = np.append(0, np.geomspace(0.02 / wide, sharpest / narrow, count + 3 * self.division))
        v = np.geomspace(narrow * 1e-6, wide * 1e3, 800)[:, None]
        starts = y0 + (y1 - y0) * (np.arange(200) + 0.5) / 200
        chances = np.diff(
            np.mean([ndtr((self.y - start) / np.sqrt(v)) for start in starts], axis=0)
        )
        trust = 1 / (1 + v / wide / 10) / (1 + narrow / sharpest / 5 / v)
        return r, np.linalg.lstsq(np.exp(-v * r) * trust, chances * trust, rcond=1e-7)[0].T


def solve(case: Case, division: int, effort: int) -> Solution:
    """Under the names, and in the units, of a result's variables."""
    run = _Run(case, division)
    column, count, kind = run.column, len(run.high), "flux" if run.steady else "mass"
    average = run.output.get("average", 0)
    since = 0 * run.low if run.output.get("exposure") else run.high
    low, high = np.concatenate([run.low, run.low - average, since]), np.tile(run.high, 3)
    strips = run.x if run.steady else None
    if run.steady and strips is None:
        gaps = np.diff(run.high, prepend=-np.inf, append=np.inf)
        half = np.minimum(0.05 * run.high, 0.45 * np.minimum(gaps[1:], gaps[:-1]))
        strips = np.stack([run.high - half, run.high + half], axis=1).ravel()
    if strips is not None:
        low, high = np.append(low, strips), np.append(high, strips)

    (s, x_bins), (r, y_bins) = run.x_modes(), run.y_modes()
    plain = run.march(np.zeros(1, complex), np.zeros(1), low, high, 16)[..., 0].real
    found = plain[..., None, None]
    if len(s) * len(r) > 1:
        pairs = np.stack([np.repeat(s, len(r)), np.tile(r, len(s))])
        parts = np.array_split(pairs, -(-pairs.shape[1] // 100), axis=1)  # that fit the cache
        modes = np.dstack(
            [run.march(a, b.real, low, high, 16 * effort if len(s) > 1 else 10) for a, b in parts]
        )
        found = (x_bins @ modes.reshape(*modes.shape[:2], len(s), len(r))).real @ y_bins.T
    if len(s) > 1:  # the inversion rings beyond where the fastest wind can carry anything
        farthest = max(span_of(source, "x")[1] for source in case["source"])
        found *= (run.x[:-1] < farthest + column.speed.max() * high[:, None])[:, None, :, None]
    z = (
        np.array([column.floor, column.top])
        if run.z is None
        else np.clip(run.z, column.floor, column.top)
    )
    capacity = column.widths * (column.speed if run.steady else 1)
    area = np.outer(
        *(
            np.ones(1) if edges is None else np.diff(edges)
            for edges in (None if run.steady else run.x, run.y)
        )
    )
    cells = np.einsum("bn,tnxy->txyb", column.binning(z), found[count : 3 * count, :-3])
    cells = cells / area[..., None] / (1 if run.z is None else np.diff(z))
    on_grid = np.einsum(
        "bn,n,tnxy->t", column.binning(z), capacity / column.widths, found[:count, :-3]
    )

    remaining = plain[:count, :-3] @ capacity
    solution = {
        "concentration": cells[:count],
        f"{kind}_remaining": remaining,
        f"{kind}_outside": remaining - on_grid,
    }
    solution |= {
        f"{kind}_{name}": plain[:count, row]
        for name, row in (("deposited", -3), ("decayed", -2), ("released", -1))
    }
    if run.output.get("exposure"):
        solution["exposure"] = cells[count:] * run.high[:, None, None, None]
    if strips is not None:
        deposit = np.diff(found[3 * count :, -3], axis=0) / np.diff(strips)[:, None, None]
        solution["deposition"] = deposit[:: 1 if run.x is not None else 2] / area
    else:
        solution["deposition"] = found[:count, -3] / area
        solution |= _moments(run, plain[:count, :-3] * capacity, effort)
    return solution


def _moments(run: _Run, mass: np.ndarray, effort: int) -> Solution:
    column, share = run.column, mass / np.maximum(mass.sum(axis=1, keepdims=True), 1e-300)
    mean = share @ column.z
    found = {
        "z_mean": mean,
        "z_std": np.sqrt(np.abs((share * (column.z - mean[:, None]) ** 2).sum(axis=1))),
    }
    if not column.speed.any():
        return found
    # Each output has a wavenumber k and a rate r, both small for its own spread. The last two
    # modes carry the sources' own y and y^2.
    sources, count = run.case["source"], len(run.high)
    far = run.high * column.speed.max() + max(span_of(source, "x")[1] for source in sources)
    k, r = 0.1 / far, 1e-4 / (run.high * (share @ column.lateral(run.high[-1])) + 1e-30)
    tags = {}
    for source in sources:
        y0, y1 = span_of(source, "y")
        tags[id(source)] = np.append(
            np.ones(2 * count + 1), [(y0 + y1) / 2, (y0 * y0 + y0 * y1 + y1 * y1) / 3]
        )
    none = np.zeros(count)
    modes = run.march(
        np.concatenate([1j * k, none, [0, 0, 0]]),
        np.concatenate([none, r, [0, 0, 0]]),
        run.high,
        run.high,
        24 * effort,
        tags,
    )
    totals, own = np.einsum("tnm,n->tm", modes[:, :-3], column.widths), np.arange(count)
    totals = totals / np.where(totals[:, -3:-2] == 0, np.nan, totals[:, -3:-2])
    logarithm, y_mean = np.log(totals[own, own]), totals[:, -2].real
    y_variance = -np.log(totals[own, count + own].real) / r + totals[:, -1].real - y_mean**2
    return found | {
        "x_mean": -logarithm.imag / k,
        "x_std": np.sqrt(np.abs(2 * logarithm.real)) / k,
        "y_mean": y_mean,
        "y_std": np.sqrt(np.abs(y_variance)),
    }
