"""Sets each number of a result against the reference solution."""

import copy
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import product

import numpy as np

from .case import Case, Numbers
from .grid import middles
from .reference import Solution

SIGMAS = 5.0
_OF_VALUE, _OF_SPREAD = 0.02, 0.01
_ROUNDING = 1e-6


@dataclass(frozen=True)
class Comparison:
    name: str
    found: np.ndarray
    expected: np.ndarray
    uncertainty: np.ndarray  # the reference's own error
    noise: np.ndarray
    tolerated: np.ndarray  # the error that the steps may make, unless the noise is larger

    @property
    def allowed(self) -> np.ndarray:
        return np.maximum(self.tolerated, self.noise) + SIGMAS * self.noise

    @property
    def misses(self) -> np.ndarray:
        """Is over 1 where a number is wrong. A number that only one side has is wrong."""
        misfit = np.abs(self.found - self.expected) / (self.allowed + self.uncertainty + 1e-300)
        lacking = np.isnan(self.found) != np.isnan(self.expected)
        return np.where(lacking, np.inf, np.nan_to_num(misfit))

    @property
    def counted(self) -> np.ndarray:
        """Marks the numbers that say something, which a cell that is surely empty does not."""
        return np.abs(self.expected) > self.noise


@dataclass(frozen=True)
class Verdict:
    wrong: int
    numbers: int
    unjudged: int  # those whose reference is less sure than the tolerance and the noise together
    worst: float  # the largest miss over what is allowed
    place: str


def judge(found: Numbers, solution: Solution, case: Case, particles: int) -> Verdict:
    wrong, numbers, unjudged, worst, place = 0, 0, 0, 0.0, ""
    for each in comparisons(found, solution, case, particles):
        misses = each.misses
        wrong += int((misses > 1).sum())
        numbers += int(each.counted.sum())
        unjudged += int((each.counted & (each.uncertainty > each.allowed)).sum())
        if misses.size and misses.max() > worst:
            worst, at = float(misses.max()), np.unravel_index(misses.argmax(), misses.shape)
            place = (
                f"{each.name}{list(map(int, at))} = {each.found[at]:.4g} +- {each.noise[at]:.2g}, "
                f"against {each.expected[at]:.4g} +- {each.uncertainty[at]:.2g}"
            )
    return Verdict(wrong, numbers, unjudged, worst, place)


def comparisons(
    found: Numbers, solution: Solution, case: Case, particles: int
) -> Iterator[Comparison]:
    sampling = _Sampling(solution.best["mass_released"], particles)
    for name in (name for name in solution.best if name.startswith("mass_")):
        if name != "mass_outside" or name in found:
            noise = sampling.noise(solution.best[name]) * (name != "mass_released")
            total = partial(_over_sources, name)
            yield _compare(name, found[name], solution, total, noise, floor=sampling.rounding)
    if case.output.paths:
        yield from _paths(found["path"], solution, case)
        return
    if solution.best["region_mass"].size:
        yield _regions(found, solution, sampling)
    yield _sizes("volume", found, solution)
    fields = [("concentration", "mass", "volume")]
    fields += [("exposure", "exposed", "volume")] * case.output.exposure
    if case.material.deposition:
        yield _sizes("area", found, solution)
        fields.append(("deposition", "deposit", "area"))
    for (name, amount, size), n in product(fields, range(found["concentration"].shape[1])):
        sources = slice(n, n + 1) if case.output.by_source else slice(None)
        own = {key: found[key][:, n] for key in (name, f"{name}_stderr")}
        solved = Solution(
            *({amount: each[amount][:, sources], size: each[size]} for each in solution)
        )
        yield from _field(name, amount, size, own, solved, case, sampling.of(sources))


class _Sampling:
    """Bounds the noise of a sum over particles, whatever the result says of it.

    Of several sources, none has particles of over twice the mean weight, nor under a quarter of an
    equal share of them.
    """

    def __init__(self, released: np.ndarray, particles: int) -> None:
        self.totals, count = released[-1], released.shape[1]
        heaviest = np.minimum(min(count, 2) * self.totals.sum(), 4 * count * self.totals)
        self.weights, self.rounding = heaviest / particles, _ROUNDING * self.totals.sum()

    def of(self, sources: slice) -> "_Sampling":
        """Returns the bounds for some of the sources alone."""
        part = copy.copy(self)
        part.totals, part.weights = self.totals[sources], self.weights[sources]
        return part

    def variances(self, amounts: np.ndarray, most: float = np.inf) -> np.ndarray:
        """Returns binomial variances for amounts over (time, source, ...), of which no more than
        `most` particles count."""
        shape = (-1, *[1] * (amounts.ndim - 2))
        weights, totals = self.weights.reshape(shape), self.totals.reshape(shape)
        binomial = (amounts * (1 - amounts / totals)).clip(0, most * weights)
        # A count near 0 is far from normal: two more particles let five sigmas cover its tail.
        return weights * (binomial + 2 * weights)

    def noise(self, amounts: np.ndarray) -> np.ndarray:
        return np.sqrt(self.variances(amounts).sum(axis=1))


def _over_sources(name: str, numbers: Numbers) -> np.ndarray:
    return numbers[name].sum(axis=1)


def _compare(
    name: str,
    found: np.ndarray,
    solution: Solution,
    measure: Callable[[Numbers], np.ndarray],
    noise: np.ndarray,
    tolerated: np.ndarray | None = None,
    floor: float = 0.0,
) -> Comparison:
    best, coarse, reread = map(measure, solution)
    uncertainty = np.abs(best - coarse) + np.abs(reread - coarse)
    tolerated = _OF_VALUE * np.abs(best) if tolerated is None else tolerated
    return Comparison(name, found, best, uncertainty, noise, tolerated + floor)


def _stated(stderr: np.ndarray, most: np.ndarray, few: np.ndarray) -> np.ndarray:
    """Takes a result's own standard error, between two variances. It may not hide a miss by being
    far too large, and it is too small where a handful of particles failed to come."""
    return np.sqrt(np.maximum(np.minimum(np.nan_to_num(stderr) ** 2, 2 * most), few))


def _regions(found: Numbers, solution: Solution, sampling: _Sampling) -> Comparison:
    bounds = (sampling.variances(solution.best["region_mass"], most) for most in (np.inf, 30))
    noise = _stated(found["region_mass_stderr"], *bounds)
    return _compare(
        "region_mass", found["region_mass"], solution, lambda n: n["region_mass"], noise
    )


def _sizes(name: str, found: Numbers, solution: Solution) -> Comparison:
    best = solution.best[name]
    return _compare(
        name, found[name], solution, lambda n: n[name], 0 * best, floor=1e-4 * best.max()
    )


def _field(
    name: str,
    amount: str,
    size: str,
    found: Numbers,
    solution: Solution,
    case: Case,
    sampling: _Sampling,
) -> Iterator[Comparison]:
    """Judges the mass in each cell and in blocks of cells, and its centre and spread."""
    amounts, total = solution.best[amount], partial(_over_sources, amount)
    # A sliver of a cell may be dry in the result, and then counts as empty.
    sliver = solution.best[size] < 1e-3 * solution.best[size].max()
    mass = np.where(sliver & np.isnan(found[name]), 0, found[name] * solution.best[size])
    bounds = (sampling.variances(amounts, most).sum(axis=1) for most in (np.inf, 30))
    noise = _stated(found[f"{name}_stderr"] * solution.best[size], *bounds)
    yield _compare(f"mass by {name}", mass, solution, total, noise)
    cells = mass.shape[1:]
    for block in product(*({min(3, n), n, 1} for n in cells)):
        if np.prod(block) > 1:
            summed = partial(_in_blocks, block)
            yield _compare(
                f"mass by {name} in blocks of {' x '.join(map(str, block))} ",
                summed(mass),
                solution,
                lambda numbers, summed=summed: summed(total(numbers)),
                sampling.noise(summed(amounts)),
            )
    z = np.arange(cells[-1] + 1) if case.output.z is None else case.output.z
    for axis, (label, edges) in enumerate(zip("yxz", (*case.plan_edges(), z), strict=True)):
        if axis < len(cells) and cells[axis] > 1:
            others = tuple(n - len(cells) for n in range(len(cells)) if n != axis)
            yield from _moments(
                f"{label} of {name}", mass, solution, amount, others, edges, sampling
            )


def _in_blocks(block: tuple[int, ...], values: np.ndarray) -> np.ndarray:
    for axis, size in enumerate(block, -len(block)):
        values = np.add.reduceat(values, range(0, values.shape[axis], size), axis)
    return values


def _moments(
    name: str,
    mass: np.ndarray,
    solution: Solution,
    amount: str,
    others: tuple[int, ...],
    edges: np.ndarray,
    sampling: _Sampling,
) -> Iterator[Comparison]:
    """Both sides put each bin's mass at its middle, and a bin adds its own width to the spread."""
    places, own = middles(edges), np.diff(edges) ** 2 / 12

    def moments(cells: np.ndarray) -> np.ndarray:
        along = cells.sum(axis=others) + 1e-300
        shares = along / along.sum(axis=1, keepdims=True)
        centre = shares @ places
        variance = (shares * ((places - centre[:, None]) ** 2 + own)).sum(axis=1)
        return np.array([centre, np.sqrt(variance)])

    along = solution.best[amount].sum(axis=others)
    total, (centre, spread) = along.sum(axis=(1, 2)), moments(solution.best[amount].sum(axis=1))
    variances = (sampling.weights[:, None] * along).sum(axis=1)
    enough = total**2 > 100 * variances.sum(axis=1)  # particles, for a moment to mean anything
    away, spreads = places - centre[:, None], spread[:, None]
    effects = away, (away**2 + own - spreads**2) / (2 * spreads)
    for n, (label, effect) in enumerate(zip(("centre", "spread"), effects, strict=True)):
        noise = np.sqrt((variances * effect**2).sum(axis=1)) / total.clip(1e-300)
        yield _compare(
            f"{label} in {name}",
            moments(mass)[n],
            solution,
            lambda numbers, n=n: moments(numbers[amount].sum(axis=1))[n],
            np.where(enough, noise, np.inf),
            _OF_SPREAD * spread,
        )


def _paths(found: np.ndarray, solution: Solution, case: Case) -> Iterator[Comparison]:
    """A path may miss by 2% of its travel, and by a thousandth of a cell or of the depth."""
    (along, vertical), grid = solution.best["travel"], case.grid
    scales = (along, grid.plan.dx), (along, grid.plan.dy), (vertical, grid.z.max())
    for n, (name, (travel, size)) in enumerate(zip("xyz", scales, strict=True)):
        yield _compare(
            f"path in {name}",
            found[n],
            solution,
            lambda numbers, n=n: numbers["path"][n],
            np.zeros(travel.shape),
            _OF_VALUE * travel + size / 1000,
        )
