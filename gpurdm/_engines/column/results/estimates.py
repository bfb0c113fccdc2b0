"""Turns tallies into estimates of the cells, the budget and the moments, with their variances."""

from dataclasses import replace
from typing import Any

import numpy as np

from gpurdm._backends.counters import BAND_BITS
from gpurdm._execution.tally import Tally
from gpurdm._results.scores import Estimates, Field, Scores, Total, along_outputs, scores_of

from ..case.problem import ColumnProblem
from ..plan.build import ColumnPlan
from ..plan.grid import Grid
from ..walk import TERMS
from .windows import matters, particles_in_means, window_estimates

BUDGET = ("remaining", "deposited", "decayed", "outside")
MAPS = ("concentration", "exposure", "deposition")
BY_SOURCE = "_by_source"
_FEWEST = 10  # effective particles, for which the errors of a ratio can be trusted
MOMENTS = ("mean", "std", "skewness")


def released(problem: ColumnProblem) -> np.ndarray:
    """Return the exact mass, or flux, released by each output."""
    return problem.sources.released(*problem.output.stops)


def estimate(plan: ColumnPlan, tally: Tally) -> Estimates:
    """Return the estimate of every variable of a run, by name.

    An amount is the exact mass that was released, times the fraction of the particles' weight that
    was tallied in its place. Factors near 1 then make the budget add up exactly. If the sources are
    tallied apart, that is done for each, and the variables are the sums. The maps of each are then
    given too, under names that end in BY_SOURCE, with the source as their second axis.
    """
    problem, count = plan.problem, len(plan.problem.ages)
    sums = _Sums(plan, tally, plan.walk.sources)
    found = _amounts(plan, tally, sums)
    if sums.sources:
        each = {name: field.reshaped(-1, sums.sources) for name, field in found.items()}
        if problem.steady and "deposition" in found:
            each["deposition"] = _steady_deposits(problem, each["deposition"])
        found = {name: field.summed((1,)) for name, field in each.items()}
        found |= {name + BY_SOURCE: each[name] for name in MAPS if name in each}
        sums = _Sums(plan, tally, 0)
    elif problem.steady and "deposition" in found:
        found["deposition"] = steady_deposit(problem, found["deposition"])
    for axis in problem.moment_axes:
        found |= _moments(plan, tally, axis, sums.shown, sums.term(sums.shown, slice(count)))
    return found


def few_particles_warning(plan: ColumnPlan, tally: Tally) -> str | None:
    """Return a warning if a mean, an exposure or a source's own map rests on a handful of unequal
    particles. Each is scaled to its exact mass, so it then shows almost no scatter."""
    problem, sources = plan.problem, max(plan.walk.sources, 1)
    if not (plan.walk.sources or plan.grid.time_bins):
        return None
    if problem.output.average and plan.grid.time_bins:
        effective, amounts = particles_in_means(plan, tally)
    else:
        total = _Sums(plan, tally, plan.walk.sources).totals(slice(len(problem.ages) * sources))[0]
        effective = total.weights.sums**2 / np.maximum(total.weights.squares, 1e-300)
        effective, amounts = (each.reshape(-1, sources) for each in (effective, total.amount))
    few = matters(amounts) & (effective < _FEWEST) & (effective > 0)
    is_unequal = problem.material.decay_rate > 0 or plan.walk.cohorts.log_weights.any()
    if not (is_unequal and few.any()):
        return None
    output = problem.output.stops[1][few.argmax() // sources]
    return (
        f"fewer than {_FEWEST} particles carry most of a source's material at the output at "
        f"{output:g}, so its standard errors may be far too small: use more particles"
    )


def _amounts(plan: ColumnPlan, tally: Tally, sums: "_Sums") -> Estimates:
    """Return the budget and the maps, with a row for each output and source. A steady deposit has
    one output."""
    problem, grid, count = plan.problem, plan.grid, len(plan.problem.ages) * max(sums.sources, 1)
    # The outputs' stops come first. Any extra ones are for a steady deposit, or format 2's
    # averages.
    outputs, extra = slice(count), slice(count, None)
    airborne, whole = sums.totals(outputs)

    budget = _budget(sums, outputs)
    closing = _closing_factors(budget, whole.amount)
    closing["outside"] = of_cells = closing["remaining"] * sums.remaining_over_shown(outputs)
    found = {name: field.times(closing[name]) for name, field in budget.items()}

    if not problem.output.average:
        cells = from_flux(problem, grid, sums.cells("histogram", outputs), airborne)
        found["concentration"] = cells.times(of_cells)
        if grid.owners is not None and (grid.owners < 0).any():  # the grid misses the plume
            found["outside"] = found["remaining"]
    elif not grid.time_bins:
        cells = sums.totals(extra)[0].ratio_estimate(sums.cells("histogram", extra))
        found["concentration"] = cells.times(sums.remaining_over_shown(extra))
    if grid.time_bins:
        found |= window_estimates(plan, tally)

    if grid.ground and problem.steady:
        found["deposition"] = sums.totals(extra)[1].ratio_estimate(sums.cells("ground", extra))
    elif grid.ground:
        deposit = whole.ratio_estimate(sums.cells("ground", outputs))
        found["deposition"] = deposit.times(closing["deposited"])
    return found


class _Sums:
    """Reads a tally's sums of weights, in the `rows` selected. There is one for each stop, or if
    some `sources` are read apart, for each stop and source.

    `shown` names the term of the particles that count in the cells and moments. It leaves out those
    that the floor's sink is about to take, as the kernel's tally.h explains.
    """

    def __init__(self, plan: ColumnPlan, tally: Tally, sources: int) -> None:
        self.sources, part = sources, "source_terms" if sources else "terms"
        self.problem, self._stops, self._parts = plan.problem, plan.grid.stops, plan.walk.parts
        self._tally, self._terms = tally, tally.sums(self._parts, part).swapaxes(0, 1)
        self._rate = plan.problem.material.decay_rate
        self.shown = "shown" if plan.walk.variant.material else "remaining"

    def term(self, name: str, rows: slice) -> Scores:
        """Return the scores of one of the TERMS."""
        return scores_of(self._terms[TERMS.index(name)][rows])

    def cells(self, part: str, rows: slice) -> Scores:
        """Return the scores in the cells of the part "histogram" or "ground"."""
        own = "deposited" if part == "ground" else "remaining"
        return self.with_covariance(scores_of(self._tally.sums(self._parts, part)), own, rows)

    def totals(self, rows: slice) -> tuple[Total, Total]:
        """Return the totals that scores are fractions of: the release after its decay, for what is
        in the fluid, and the whole release."""

        def released(rate: float) -> np.ndarray:
            window = self._stops.low, self._stops.high
            return self.problem.sources.released_by_each(self.sources, *window, rate).ravel()[rows]

        whole = Total(released(0.0), self.term("released", rows))
        if self.problem.steady or not self._rate:
            return whole, whole
        left, weights = released(self._rate), self.term("undecayed", rows)
        if self.sources:
            left = left * ((weights.sums > 0) | matters(left.reshape(-1, self.sources)).ravel())
        return Total(left, weights), whole

    def with_covariance(self, scores: Scores, own: str, rows: slice) -> Scores:
        """Return decayed scores with their products with the undecayed weights, which the variance
        of a ratio needs. Only the term `own` has those tallied, so its proportion serves for each
        of its cells."""
        if not self._rate or (own == "remaining" and not self.problem.steady):
            return scores
        cross = self.term("cross_air" if own == "remaining" else "cross_ground", rows)
        ratio = cross.squares / np.maximum(self.term(own, rows).squares, 1e-300)
        return replace(scores, products=scores.squares * along_outputs(ratio, scores.sums))

    def remaining_over_shown(self, rows: slice) -> np.ndarray:
        """Return the factor by which the particles shown in the cells stand for all that remain."""
        every, some = self.term("remaining", rows).sums, self.term(self.shown, rows).sums
        return np.divide(every, some, np.ones(len(some)), where=some > 0)


def _budget(sums: _Sums, rows: slice) -> Estimates:
    """Return the terms of the budget, before they are closed. With no deposition, the decayed mass
    of a snapshot is exact."""
    air, whole = sums.totals(rows)
    found = {
        name: total.ratio_estimate(sums.with_covariance(sums.term(name, rows), own, rows))
        for name, own, total in (
            ("remaining", "remaining", air),
            ("outside", "remaining", air),
            ("deposited", "deposited", whole),
        )
    }
    if sums.problem.steady or sums.problem.material.deposition:
        return found | {"decayed": whole.ratio_estimate(sums.term("decayed", rows))}
    exact = (whole.amount - air.amount) * (found["remaining"].value >= 0)
    return found | {"decayed": Field(exact, 0 * exact, 0 * exact)}


def _closing_factors(found: Estimates, whole: np.ndarray) -> dict[str, np.ndarray]:
    """Return a factor for each term that makes the budget add up to `whole`. The largest term takes
    what the sampling of the others leaves over."""
    terms = np.array([found[name].value for name in BUDGET[:3]])
    largest = np.arange(3)[:, None] == np.nan_to_num(terms).argmax(axis=0)
    rest = whole - (terms * ~largest).sum(axis=0)
    factors = np.divide(rest, terms, np.ones(terms.shape), where=largest & (terms > 0) & (rest > 0))
    return dict(zip(BUDGET, factors, strict=False))


def from_flux(problem: ColumnProblem, grid: Grid, cells: Scores, total: Total) -> Field:
    """Return the amount in each bin. A steady plume's tallies are of u C in parts of its bins, so
    they are divided by u and summed. A snapshot's need no change."""
    if grid.owners is None or grid.slowness is None:
        return total.ratio_estimate(cells)
    bins, (owners, starts) = problem.output.z, np.unique(grid.owners, return_index=True)

    def by_bin(values: np.ndarray, gather: np.ufunc = np.add) -> np.ndarray:
        result = np.zeros((*values.shape[:-1], 1 if bins is None else len(bins) - 1))
        result[..., owners] = gather.reduceat(values, starts, axis=-1)
        return result[..., 0] if bins is None else result

    slowness = grid.slowness
    sums, products = by_bin(cells.sums * slowness), by_bin(cells.products * slowness)
    field = total.ratio_estimate(Scores(sums, by_bin(cells.squares * slowness**2), products))
    # Each part gets particles in proportion to its flow. A bin beyond the plume is like the last.
    depths = np.diff(grid.edges["z"])
    flow = by_bin(np.divide(depths, slowness, 0 * depths, where=slowness > 0))
    typical = np.divide(by_bin(depths), flow, np.full(flow.shape, slowness[-1]), where=flow > 0)
    return replace(field, particle_weight=field.particle_weight * typical)


def steady_deposit(problem: ColumnProblem, deposit: Field) -> Field:
    """Return a steady deposit by output. It is tallied once for all the outputs, and on arcs with
    the gaps between their strips."""
    return deposit[0, :: 1 if problem.output.arcs is None else 2]


def _steady_deposits(problem: ColumnProblem, deposit: Field) -> Field:
    """Return what `steady_deposit` does for each source, given them as the second axis."""
    each = deposit[0, :, :: 1 if problem.output.arcs is None else 2]
    return Field(*(a.swapaxes(0, 1) for a in (each.value, each.variance, each.particle_weight)))


def _moments(plan: ColumnPlan, tally: Tally, axis: str, name: str, weights: Scores) -> Estimates:
    """Return the moments along an axis of the particles in the term `name`, whose scores are
    `weights`."""
    walk, index, rows = plan.walk, "xyz".index(axis), slice(len(weights.sums))
    bands = max(walk.bands, 1)
    worth = np.array([1 << BAND_BITS * (bands - 1 - band) for band in range(bands)], object)
    digits = tally.sums(walk.parts, "moments", object)[rows, :, index]
    terms = tally.sums(walk.parts, "terms", object)[rows, TERMS.index(name), ::2]
    digits, total = (digits * worth[:, None]).sum(axis=1).T, (terms * worth).sum(axis=1)
    # The first, second and third powers have two, three and four digits in base 2^32.
    powers = [
        sum(digit << 32 * n for n, digit in enumerate(digits[part])) for part in np.s_[:2, 2:5, 5:]
    ]
    start, per_metre = walk.moment_scales[rows, index].T
    count = weights.sums**2 / np.maximum(weights.squares, 1e-300)
    # The heavier particles may be the far ones.
    count = count / 2 if walk.cohorts.log_weights.any() else count
    return moments_from_powers(axis, [total, *powers], plan.origin[index] + start, per_metre, count)


def moments_from_powers(
    axis: str, sums: list[Any], start: np.ndarray, per_metre: np.ndarray, count: np.ndarray
) -> Estimates:
    """Return the mean, spread and skewness of `count` effective particles. `sums` are the exact
    integer sums of the quanta's powers 0 to 3, so that nothing cancels."""
    n, first, second, third = sums
    spread = (n * second - first**2).astype(float)
    third_moment = (n * n * third - 3 * n * first * second + 2 * first**3).astype(float)
    total = np.where(n > 0, n, np.nan).astype(float)
    std = np.sqrt(spread) / total / per_metre
    skewness = third_moment / np.where(spread > 0, spread, np.nan) ** 1.5
    mean = start + first.astype(float) / total / per_metre
    # The kurtosis is not tallied. This allows for tails a little heavier than a gamma law's.
    kurtosis, count = 4 + 3 * np.nan_to_num(skewness) ** 2, np.maximum(count, 1e-9)
    variances = std**2 / count, std**2 * (kurtosis - 1) / (4 * count), 0 * std
    return {
        f"{axis}_{name}": Field(value, variance, std / count)
        for name, value, variance in zip(MOMENTS, (mean, std, skewness), variances, strict=True)
    }


def pooled(first: Estimates, second: Estimates, fraction: float) -> Estimates:
    """Return two independent runs of a case as one. The first has this fraction of the
    particles."""
    both = {}
    for name, a in first.items():
        b = second[name]
        # Either may have had no particle out by an early output.
        f = np.where(np.isnan(a.value), 0, np.where(np.isnan(b.value), 1, fraction))
        both[name] = Field(
            _blend(a.value, b.value, f, 1),
            _blend(a.variance, b.variance, f, 2),
            _blend(a.particle_weight, b.particle_weight, f, 2),
        )
        if b.deviations is not None and b.whole_weight is not None:
            whole = np.maximum(np.nan_to_num(f * a.particle_weight), (1 - f) * b.whole_weight)
            deviations = np.nan_to_num((1 - f)[..., None] * b.deviations)
            both[name] = replace(both[name], deviations=deviations, whole_weight=whole)
    masses = np.nan_to_num(
        [fraction * first["remaining"].value, (1 - fraction) * second["remaining"].value]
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
        skewness = third / np.where(variance > 0, variance, np.nan) ** 1.5
        values = (masses * mean).sum(axis=0), np.sqrt(variance), skewness
        for name, value in zip(MOMENTS, values, strict=True):
            both[f"{axis}_{name}"] = replace(both[f"{axis}_{name}"], value=value)
    return both


def _blend(a: np.ndarray, b: np.ndarray, f: np.ndarray, power: int) -> np.ndarray:
    """Return f^power a + (1 - f)^power b, ignoring a NaN that has no weight."""
    return np.where(f == 0, b, np.where(f == 1, a, f**power * a + (1 - f) ** power * b))
