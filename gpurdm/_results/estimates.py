"""Tallies as amounts in cells, terms of the budget and moments, each with its sampling variance."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._case.problem import Problem
from .._execution.tally import Tally
from .._plan.build import Plan
from .._plan.grid import Grid
from .._plan.jobs import BAND_BITS, TERMS

BUDGET = ("remaining", "deposited", "decayed", "outside")
MOMENTS = ("mean", "std", "skewness")


@dataclass(frozen=True, eq=False)
class Field:
    """The first axis is the output. A concentration or a deposit is the amount in each cell, not
    yet divided by its size. `grain` is what one more particle of the heavier sort would add."""

    value: np.ndarray
    variance: np.ndarray
    grain: np.ndarray

    def __getitem__(self, index: Any) -> "Field":
        arrays = np.broadcast_arrays(self.value, self.variance, self.grain)
        return Field(*(array[index] for array in arrays))

    def times(self, factor: np.ndarray) -> "Field":
        factor = _along_outputs(factor, self.value)
        return Field(self.value * factor, self.variance * factor**2, self.grain * factor)

    @property
    def stderr(self) -> np.ndarray:
        """A cell that is empty, or has all of a handful of particles, might have had one more or
        fewer. The variance of a vanishing amount underflows, so its count stands in."""
        by_count = (self.variance == 0) & ((self.value < 30 * self.grain) | (self.grain < 1e-150))
        counted = np.sqrt(np.maximum(self.value, self.grain)) * np.sqrt(self.grain)
        return np.where(by_count, counted, np.sqrt(self.variance))


# By name: "concentration", "deposition", the terms of the budget, and moments such as "z_mean".
Estimates = dict[str, Field]


@dataclass(frozen=True, eq=False)
class Scores:
    """Sums, over independent particles, of a score, of its square, and of its product with the
    particle's weight in a Total."""

    sums: np.ndarray
    squares: np.ndarray
    products: np.ndarray


@dataclass(frozen=True, eq=False)
class Total:
    """An amount that is known exactly at each output, and the particles' weights in it."""

    amount: np.ndarray
    weights: Scores

    def share(self, scores: Scores) -> Field:
        """The ratio estimate of a part of it. NaN if mass is out but no particle is."""
        amount, sums, squares = (
            _along_outputs(array, scores.sums)
            for array in (self.amount, self.weights.sums, self.weights.squares)
        )
        counted = np.where(sums > 0, sums, 1)
        unit = np.where(sums > 0, amount / counted, np.where(amount > 0, np.nan, 0))
        ratio = scores.sums / counted
        variance = np.maximum(scores.squares - ratio * (2 * scores.products - ratio * squares), 0)
        return Field(scores.sums * unit, variance * unit**2, unit * squares / counted)


def released(problem: Problem) -> np.ndarray:
    """The exact mass, or flux, released by each output."""
    return problem.sources.released(*problem.output.stops)


def estimate(plan: Plan, tally: Tally) -> Estimates:
    problem, walk, stops = plan.problem, plan.walk, plan.grid.stops
    outputs, rate = len(problem.output.stops[1]), problem.material.decay_rate
    by_term = tally.sums(walk, "terms").swapaxes(0, 1)

    def term(name: str, rows: slice) -> Scores:
        return _scores(by_term[TERMS.index(name)][rows])

    def totals(rows: slice) -> tuple[Total, Total]:
        """Of what is in the air, and of all that was released."""
        low, high = stops.low[rows], stops.high[rows]
        whole = Total(problem.sources.released(low, high), term("released", rows))
        if problem.steady or not rate:
            return whole, whole
        return Total(problem.sources.released(low, high, rate), term("undecayed", rows)), whole

    def against_whole(scores: Scores, own: str, cross: str, rows: slice) -> Scores:
        """Decayed scores against undecayed weights, in the proportion that their term has."""
        if not rate or (own == "remaining" and not problem.steady):
            return scores
        ratio = term(cross, rows).squares / np.maximum(term(own, rows).squares, 1e-300)
        return replace(scores, products=scores.squares * _along_outputs(ratio, scores.sums))

    def unhidden(rows: slice) -> np.ndarray:
        """The particles shown in the cells stand for all that remain."""
        every, some = term("remaining", rows).sums, term(shown, rows).sums
        return np.divide(every, some, np.ones(len(some)), where=some > 0)

    rows, shown = slice(outputs), "shown" if walk.variant.material else "remaining"
    air, whole = totals(rows)
    found = {
        name: air.share(against_whole(term(name, rows), "remaining", "cross_air", rows))
        for name in ("remaining", "outside")
    }
    found["deposited"] = whole.share(
        against_whole(term("deposited", rows), "deposited", "cross_ground", rows)
    )
    found["decayed"] = whole.share(term("decayed", rows))
    if not problem.steady and not problem.material.deposition:
        exact = (whole.amount - air.amount) * (found["remaining"].value >= 0)
        found["decayed"] = Field(exact, 0 * exact, 0 * exact)
    closing = _closing_factors(found, whole.amount)
    closing["outside"] = closing["remaining"] * unhidden(rows)
    found = {name: field.times(closing[name]) for name, field in found.items()}

    cell_rows = slice(outputs, None) if problem.output.average else rows
    cells = against_whole(
        _scores(tally.sums(walk, "histogram")), "remaining", "cross_air", cell_rows
    )
    if problem.output.average:
        found["concentration"] = totals(cell_rows)[0].share(cells).times(unhidden(cell_rows))
    else:
        found["concentration"] = from_flux(problem, plan.grid, cells, air).times(closing["outside"])
        if plan.grid.owners is not None and (plan.grid.owners < 0).any():
            found["outside"] = found["remaining"]
    if plan.grid.ground:
        ground_rows = slice(outputs, None) if problem.steady else rows
        ground = against_whole(
            _scores(tally.sums(walk, "ground")), "deposited", "cross_ground", ground_rows
        )
        deposit = (totals(ground_rows)[1] if problem.steady else whole).share(ground)
        found["deposition"] = (
            steady_deposit(problem, deposit)
            if problem.steady
            else deposit.times(closing["deposited"])
        )
    for axis in "y" * ("y" in walk.edges) if problem.steady else "xyz" if problem.wind else "z":
        found |= _moments(plan, tally, axis, shown, term(shown, rows))
    return found


def _along_outputs(values: np.ndarray, like: np.ndarray) -> np.ndarray:
    return values.reshape(-1, *[1] * (like.ndim - 1))


def _scores(words: np.ndarray) -> Scores:
    """From the last axis: a count, or a sum and a sum of squares for each band."""
    if words.shape[-1] == 1:
        return Scores(words[..., 0], words[..., 0], words[..., 0])
    sums = squares = np.zeros(())
    for band in range(words.shape[-1] // 2):
        sums = sums + words[..., 2 * band] * 2.0 ** (-BAND_BITS * band)
        squares = squares + words[..., 2 * band + 1] * 4.0 ** (-BAND_BITS * band)
    return Scores(sums, squares, squares)


def _closing_factors(found: Estimates, whole: np.ndarray) -> dict[str, np.ndarray]:
    """The largest term of the budget takes what the sampling of the others leaves over."""
    terms = np.array([found[name].value for name in BUDGET[:3]])
    largest = np.arange(3)[:, None] == np.nan_to_num(terms).argmax(axis=0)
    rest = whole - (terms * ~largest).sum(axis=0)
    factors = np.divide(rest, terms, np.ones(terms.shape), where=largest & (terms > 0) & (rest > 0))
    return dict(zip(BUDGET, factors, strict=False))


def from_flux(problem: Problem, grid: Grid, cells: Scores, total: Total) -> Field:
    """A steady plume's tallies are of u C, in parts of its bins; a snapshot's need no change."""
    if grid.owners is None or grid.slowness is None:
        return total.share(cells)
    bins, (owners, starts) = problem.output.z, np.unique(grid.owners, return_index=True)

    def by_bin(values: np.ndarray, gather: np.ufunc = np.add) -> np.ndarray:
        result = np.zeros((*values.shape[:-1], 1 if bins is None else len(bins) - 1))
        result[..., owners] = gather.reduceat(values, starts, axis=-1)
        return result[..., 0] if bins is None else result

    slowness = grid.slowness
    field = total.share(
        Scores(
            by_bin(cells.sums * slowness),
            by_bin(cells.squares * slowness**2),
            by_bin(cells.products * slowness),
        )
    )
    # Each part gets particles in proportion to its flow. A bin beyond the plume is like the last.
    depths = np.diff(grid.edges["z"])
    flow = by_bin(np.divide(depths, slowness, 0 * depths, where=slowness > 0))
    typical = np.divide(by_bin(depths), flow, np.full(flow.shape, slowness[-1]), where=flow > 0)
    return replace(field, grain=field.grain * typical)


def steady_deposit(problem: Problem, deposit: Field) -> Field:
    """It is tallied once, for all the outputs; on arcs, with the gaps between their strips."""
    return deposit[0, :: 1 if problem.output.arcs is None else 2]


def _moments(plan: Plan, tally: Tally, axis: str, name: str, weights: Scores) -> Estimates:
    walk, index, rows = plan.walk, "xyz".index(axis), slice(len(weights.sums))
    bands = max(walk.bands, 1)
    worth = np.array([1 << BAND_BITS * (bands - 1 - band) for band in range(bands)], object)
    limbs = (tally.sums(walk, "moments", object)[rows, :, index] * worth[:, None]).sum(axis=1).T
    total = (tally.sums(walk, "terms", object)[rows, TERMS.index(name), ::2] * worth).sum(axis=1)
    powers = [
        sum(limb << 32 * n for n, limb in enumerate(limbs[part])) for part in np.s_[:2, 2:5, 5:]
    ]
    start, per_metre = walk.moment_scales[rows, index].T
    count = weights.sums**2 / np.maximum(weights.squares, 1e-300)
    # The heavier particles may be the far ones.
    count = count / 2 if walk.cohorts.log_weights.any() else count
    return moments_from_powers(axis, [total, *powers], plan.origin[index] + start, per_metre, count)


def moments_from_powers(
    axis: str, sums: list[Any], start: np.ndarray, per_metre: np.ndarray, count: np.ndarray
) -> Estimates:
    """From exact integer sums of the quanta's powers 0 to 3, so that nothing cancels."""
    n, first, second, third = sums
    spread = (n * second - first**2).astype(float)
    lean = (n * n * third - 3 * n * first * second + 2 * first**3).astype(float)
    total = np.where(n > 0, n, np.nan).astype(float)
    std = np.sqrt(spread) / total / per_metre
    skewness = lean / np.where(spread > 0, spread, np.nan) ** 1.5
    mean = start + first.astype(float) / total / per_metre
    # The kurtosis is not tallied. This allows for tails a little heavier than a gamma law's.
    kurtosis, count = 4 + 3 * np.nan_to_num(skewness) ** 2, np.maximum(count, 1e-9)
    variances = std**2 / count, std**2 * (kurtosis - 1) / (4 * count), 0 * std
    return {
        f"{axis}_{name}": Field(value, variance, std / count)
        for name, value, variance in zip(MOMENTS, (mean, std, skewness), variances, strict=True)
    }


def pool(first: Estimates, second: Estimates, share: float) -> Estimates:
    """Two independent runs of a case as one; the first has this share of the particles."""
    pooled = {}
    for name, a in first.items():
        b = second[name]
        # Either may have had no particle out by an early output.
        f = np.where(np.isnan(a.value), 0, np.where(np.isnan(b.value), 1, share))
        value, variance, grain = (
            np.where(f == 0, y, np.where(f == 1, x, f**power * x + (1 - f) ** power * y))
            for x, y, power in (
                (a.value, b.value, 1),
                (a.variance, b.variance, 2),
                (a.grain, b.grain, 2),
            )
        )
        pooled[name] = Field(value, variance, grain)
    masses = np.nan_to_num(
        [share * first["remaining"].value, (1 - share) * second["remaining"].value]
    )
    masses /= np.where(masses.any(axis=0), masses.sum(axis=0), np.nan)
    for axis in (axis for axis in "xyz" if f"{axis}_mean" in first):
        mean, std, skewness = (
            np.nan_to_num([run[f"{axis}_{name}"].value for run in (first, second)])
            for name in MOMENTS
        )
        apart = mean - (masses * mean).sum(axis=0)
        variance = (masses * (std**2 + apart**2)).sum(axis=0)
        third = (masses * (skewness * std**3 + apart * (3 * std**2 + apart**2))).sum(axis=0)
        lean = third / np.where(variance > 0, variance, np.nan) ** 1.5
        for name, value in zip(
            MOMENTS, ((masses * mean).sum(axis=0), np.sqrt(variance), lean), strict=True
        ):
            pooled[f"{axis}_{name}"] = replace(pooled[f"{axis}_{name}"], value=value)
    return pooled


def relative_error(found: Estimates) -> float:
    """The standard error over the concentration, both summed over the grid, at the worst output.

    The cells of a weak source, or of old material, would vanish in those sums. So they are also
    taken alone, wherever they hold a twentieth of the particles on the grid. If nothing is left in
    the fluid, the deposit stands in.
    """
    for name in ("concentration", "deposition", "deposited"):
        if name in found and (found[name].value > 0).any():
            field = found[name]
            value, variance, grain = (
                np.nan_to_num(array).reshape(len(array), -1)
                for array in np.broadcast_arrays(field.value, field.variance, field.grain)
            )
            if name == "deposited" and found["remaining"].value.any():
                break  # the grid misses the cloud
            return _worst_error(value, variance, grain)
    return np.inf


def _worst_error(value: np.ndarray, variance: np.ndarray, grain: np.ndarray) -> float:
    # A cell with nearly all the mass has little variance, but its particles are heavy.
    large = value > 0.3 * value.sum(axis=1, keepdims=True)
    weight = np.divide(variance, value, np.zeros(value.shape), where=value > 0)
    weight = np.where(large, np.maximum(weight, grain), weight)
    counts = np.divide(value, weight, np.zeros(value.shape), where=weight > 0)
    worst, cells = 0.0, value > 0
    for step in range(1, 25):
        sums = (value * cells).sum(axis=1)
        errors = (np.sqrt(variance) * cells).sum(axis=1)[sums > 0] / sums[sums > 0]
        worst = max(worst, errors.max(initial=0))
        cells &= weight < grain / 16**step
        cells &= ((counts * cells).sum(axis=1) > counts.sum(axis=1) / 20)[:, None]
        if not cells.any():
            break
    return float(worst)
