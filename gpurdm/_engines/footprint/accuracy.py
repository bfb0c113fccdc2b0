"""Checks the step of a tower's run against two small runs of every record at longer steps.

The error stands out from the noise at those steps. Together they measure the order of convergence,
and the shorter of them gives the run's own error by Richardson extrapolation.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from gpurdm._accuracy import (
    Convergence,
    Errors,
    against_run,
    describe,
    extrapolate,
    not_met,
)
from gpurdm._accuracy.richardson import LEAST_ORDER
from gpurdm._driver.simulation import Runner, Verdict
from gpurdm._execution.pools import Pool
from gpurdm._results.scores import Estimates, Field

from .case.resolve import FORWARD_STEP, STEP, FootprintProblem
from .counting import block_size, count_block, drop_backward_flux, forward_share, make_sums
from .numpy_reference import MAP_SPEED, WORDS
from .packing import FootprintPlan
from .results.estimates import Sums, sums_and_squares

_SEED_STRIDE = 0x9E3779B97F4A7C15  # between the run's seed and those of its checks
_LONGEST = 0.36  # step, over the Lagrangian time scale: Euler's method is unstable from 0.5
_EULER_ORDER = 1.0  # a faster fall at long steps does not last down to the run's
_OVERSTATED = 1.25  # the factor by which that faster fall may inflate an estimate
_COST = 0.1  # of the two checks, as a fraction of the run's steps
_FEWEST, _MOST = 2**16, 2**22  # trajectories in each check, unless the run has fewer
_FOR_CORRELATION = 2**14  # trajectories
_GROUPS = 4  # of records, by stability
_AMOUNTS = ("concentration_per_flux", "flux_fraction")
_MAPS = ("concentration_footprint", "flux_footprint")

Counts = tuple[Sums, Sums]  # of the regions and of the map


def check_step(problem: FootprintProblem, counts: Counts, stride: int, runner: Runner) -> Verdict:
    """Return the run's `step_error`, and a warning if that is proved to exceed the tolerance."""
    tolerance, runs = problem.tolerance, len(problem.runs)
    (longer, longest), forward_steps = map(_check_steps, (problem.alpha, problem.forward_alpha))
    total = int(counts[0].backward.sum())
    affordable = _COST * total / (problem.alpha / longer + problem.alpha / longest)
    each = math.ceil(min(max(affordable, _FEWEST), total, _MOST) / runs)
    pool = runner.pool
    with runner.make_bar(
        desc="checking the step", total=2 * each * runs, unit=" trajectories"
    ) as bar:
        checks = [
            _count(
                replace(problem, alpha=alpha, forward_alpha=forward),
                number,
                each,
                stride,
                pool,
                bar.update,
            )
            for number, alpha, forward in zip((1, 2), (longer, longest), forward_steps, strict=True)
        ]
    correlation = _map_correlation(replace(problem, alpha=longer), pool) if problem.axes else 1.0
    found = _estimates(problem, [counts, *checks], correlation)

    fluxes = zip((_AMOUNTS[1], _MAPS[1]), counts, strict=True)
    crossed = {name for name, sums in fluxes if sums.forward is not None}
    worst, breaches, enough = 0.0, [], math.inf
    for names, alpha, step in (
        (found[0].keys() - crossed, problem.alpha, STEP),
        (found[0].keys() & crossed, problem.forward_alpha, FORWARD_STEP),
    ):
        if names:
            own = [{name: fields[name] for name in sorted(names)} for fields in found]
            errors, proved, factor = _extrapolated(own, alpha, tolerance)
            worst, enough = max(worst, errors.worst_excess), min(enough, factor * alpha / step)
            breaches.append(proved)
    joined = Errors.joined(breaches)
    return Verdict(worst * tolerance, _warning(problem, joined, enough) if joined else None)


def _check_steps(alpha: float) -> tuple[float, float]:
    """Return the steps of the two checks of a run that has this one."""
    longest = min(15 * alpha, _LONGEST)
    return longest / min(3, math.sqrt(longest / alpha)), longest


def _extrapolated(
    found: list[Estimates], alpha: float, tolerance: float
) -> tuple[Errors, Errors, float]:
    """Return a run's errors, those that are proved too large, and a factor on the step that mends
    them. The error that is allowed shrinks with the step, so that factor is one that brings the
    errors within the standard errors."""
    (run, middle, rough), (longer, longest) = found, _check_steps(alpha)
    convergence, differences = Convergence(), against_run(run, middle, tolerance)
    allowed = differences.allowed
    convergence.update_pair(against_run(middle, rough, tolerance), allowed, 1 / longest, 1 / longer)
    convergence.update_pair(differences, allowed, 1 / longer, 1 / alpha)
    lowest = {
        name: min(convergence.least_orders.get(name, LEAST_ORDER), _EULER_ORDER) for name in run
    }
    highest = {name: min(convergence.orders.get(name, np.inf), _EULER_ORDER) for name in run}
    likely = {name: (lowest[name] + highest[name]) / 2 for name in run}
    errors = extrapolate(differences, longer / alpha, "fine", likely)
    # A warning needs proof, so it rests on the least that each error can be.
    least = extrapolate(differences, longer / alpha, "fine", highest)
    breaches = errors.only(least.times(1 / _OVERSTATED).breached)
    order = np.array([lowest[name] for name in breaches.variable])
    factors = (0.7 * breaches.stderr / breaches.size) ** (1 / order)
    return errors, breaches, float(factors.min(initial=math.inf))


def _count(
    problem: FootprintProblem,
    number: int,
    each: int,
    stride: int,
    pool: Pool,
    on_range: Callable[[int], object],
) -> Counts:
    """Follow `each` backward trajectories of every run and their share of forward ones, and return
    their sums.

    Checks with different numbers are independent of each other and of the run.
    """
    plan = FootprintPlan(replace(problem, seed=(problem.seed + number * _SEED_STRIDE) % 2**64))
    runs, sums = problem.runs, []
    cells = np.zeros((*problem.map_shape, WORDS), np.uint64)
    while len(runs):
        block, runs = np.split(runs, [block_size(plan, len(runs))])
        count = partial(count_block, plan, pool, block, scored=True, mapped=bool(problem.axes))
        regions, mapped = count(range(each), on_range, forward=False)
        if stride:
            drop_backward_flux(problem, regions, mapped)
        if stride and (problem.axes or not problem.deposition):
            more = count(range(forward_share(each, stride)), lambda _: None, forward=True)
            regions, mapped = regions + more[0], mapped + more[1]
        sums.append(regions)
        cells += mapped
    counted = np.full(len(problem.runs), each)
    return make_sums(problem, stride, np.concatenate(sums), counted, cells, each)


def _map_correlation(problem: FootprintProblem, pool: Pool) -> float:
    """Return the variance of the map's total over the sum of its cells' variances. It is over 1,
    because one backward trajectory comes down in many cells."""
    import shapely

    x, y = problem.axes.values()
    whole = replace(problem, regions={"map": shapely.box(x[0], y[0], x[-1], y[-1])})
    each = math.ceil(_FOR_CORRELATION / len(problem.runs))
    # The map's scores are in units of one speed, and a region's in those of its record's u*.
    same = np.full(len(problem.records.flag), MAP_SPEED)
    whole = replace(whole, records=replace(problem.records, friction_velocity=same), deposition=0.0)
    counts = _count(whole, 3, each, 0, pool, lambda _: None)
    total, cells = (float(sums_and_squares(part.words)[1][0].sum()) for part in counts)
    return max(total / cells, 1.0) if cells else 1.0


def _estimates(
    problem: FootprintProblem, counts: list[Counts], correlation: float
) -> list[Estimates]:
    """Return the estimates of the run, which comes first, and of each check.

    The outputs are the sensors' regions, or for a map the sensors. Along a region's second axis
    are sums over groups of records of like stability, with C/E in units of 1 / u*.
    """
    found: list[Estimates] = [{} for _ in counts]
    records = problem.records.inverse_length[problem.records.usable]
    groups = np.array_split(np.argsort(records, kind="stable"), min(len(records), _GROUPS))

    def grouped(values: np.ndarray) -> np.ndarray:
        by_record = values.reshape(len(records), -1)
        return np.stack([by_record[group].sum(axis=0) for group in groups], axis=1)

    for (regions, cells), fields in zip(counts, found, strict=True):
        if problem.regions:
            weights = regions.particle_weights(counts[0][0], (0,))
            for name, value, error, weight in zip(
                _AMOUNTS, *regions.estimates(), weights, strict=True
            ):
                heaviest = weight.reshape(len(records), -1).max(axis=0)[:, None]
                fields[name] = Field(grouped(value), grouped(error**2), heaviest, grouped(error))
        if problem.axes:
            weights = cells.particle_weights(counts[0][1], (1, 2))
            # A forward trajectory's scores in different cells tend to cancel.
            factors = correlation, correlation if cells.forward is None else 1.0
            for name, value, error, weight, factor in zip(
                _MAPS, *cells.estimates(), weights, factors, strict=True
            ):
                fields[name] = Field(value, factor * error**2, factor * weight, error)
    return found


def _warning(problem: FootprintProblem, breaches: Errors, enough: float) -> str:
    """Return the warning, which names a tolerance that would do."""
    sensors = [repr(sensor.name) for sensor in problem.sensors]
    places = [f"{sensor} for {region!r}" for sensor in sensors for region in problem.regions]
    of_map = np.isin(breaches.variable, _MAPS)
    labelled = replace(breaches, output=breaches.output + len(places) * of_map)
    sizes = describe(labelled, [f"the sensor {place}" for place in (*places, *sensors)])
    unit = 10 ** math.floor(math.log10(enough))
    return (
        f"{not_met(problem.tolerance, spreads=False)} {sizes} tolerance = "
        f"{math.floor(enough / unit) * unit:g} would bring that within the standard errors."
    )
