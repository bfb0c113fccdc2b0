"""Divides the particles among the releases, and weights them to match (importance sampling).

Half go by mass. The other half go equally to each source's releases on the way to each output, and
among those to the youngest, if material is short-lived. No weight is thus over twice what it would
be by mass alone, and a weak source or a late birth is never left without particles.
"""

import math

import numpy as np

from gpurdm._backends.counters import BAND_BITS
from gpurdm._mixing.walls import TYPICAL

from ..case.problem import ColumnProblem
from ..walk import PROBABILITY_UNITS, Cohorts
from .schedule import numbered

_MOST_COHORTS = 2**17  # unless the releases alone are more
_MOST_BANDS = 8
_BANDED_CELLS = 2**25  # a larger grid has fewer bands, to save memory
_DECAY_BITS = 48  # how far under the youngest the oldest material is still counted finely


def make_cohorts(problem: ColumnProblem) -> tuple[Cohorts, bool]:
    """Return the cohorts, and whether their weights differ. They are in the case's own coordinates,
    but with the stream function for z when marching in x."""
    sources = problem.sources
    boxes = np.stack([sources.z, sources.clock, sources.x, sources.y], axis=1)
    low, high = problem.output.stops
    opens = low - (problem.output.average or 0)
    residence = residence_time(problem)
    release, clock = _cut_births(sources.clock, np.union1d(opens, high), residence)
    durations = np.diff(sources.clock)[release, 0]
    part = np.divide(np.diff(clock)[:, 0], durations, np.ones(len(release)), where=durations > 0)
    boxes, amounts = boxes[release], sources.amount[release] * part
    amounts = amounts if amounts.any() else part  # a run that releases nothing still has a plan
    boxes[:, 1] = clock
    owners = (sources.number[release].astype(int) - 1) * bool(problem.output.sources)

    output = np.minimum(np.searchsorted(high, clock[:, 1]), len(high) - 1)
    group = np.unique(sources.number[release] * len(high) + output, return_inverse=True)[1]
    age = np.maximum(opens[output] - clock.mean(axis=1), 0)
    youngest = np.full(group.max() + 1, np.inf)
    np.minimum.at(youngest, group, age)
    importances = [1 / (1 + (age - youngest[group]) / residence)]
    if problem.material.decay_rate and not problem.steady:
        importances.append(np.exp(-problem.material.decay_rate * (age - youngest[group])))
    chances = amounts / amounts.sum() / 2
    for importance in importances:
        worth = np.maximum(amounts * importance, 1e-300)
        chances += worth / np.bincount(group, worth)[group] / (2 * len(youngest) * len(importances))

    if problem.marches_in_x:
        cohort, heights, part = _cut_by_wind(problem, boxes[:, 0])
        boxes, amounts, chances = boxes[cohort], amounts[cohort] * part, chances[cohort] * part
        boxes[:, 0], owners = problem.stream(heights), owners[cohort]
    bounds = np.round(np.cumsum(chances) / chances.sum() * (PROBABILITY_UNITS - len(chances)))
    units = np.diff(bounds, prepend=0).astype(np.int64) + 1
    by_mass = amounts / amounts.sum()
    rounding = np.abs(units / PROBABILITY_UNITS - by_mass).sum()
    if rounding < 1e-4 and np.allclose(chances, by_mass, rtol=1e-9, atol=0):
        return Cohorts(boxes, units, np.zeros(len(units)), owners), False
    log_weights = np.log(np.maximum(amounts, 1e-300) / units)
    return Cohorts(boxes, units, log_weights - log_weights.max(), owners), True


def residence_time(problem: ColumnProblem) -> float:
    """Return the shortest time in which material may decay, deposit or blow off the grid. It is
    infinite if that is long beside the run."""
    material, output, wind = problem.material, problem.output, problem.wind
    if problem.steady:
        return math.inf
    age, (low, high) = problem.ages[-1], problem.cloud(TYPICAL)
    rates = [material.decay_rate, 1e-300]
    if material.deposition and high > problem.walls[0]:
        rates.append(max(material.deposition, material.settling) / (high - problem.walls[0]))
    if wind is not None and output.x is not None:
        rates.append(float(np.abs(wind(np.linspace(low, high, 9))).max() / np.ptp(output.x)))
    return math.inf if max(rates) * age < 2 else 1 / max(rates)


def _cut_births(
    clock: np.ndarray, marks: np.ndarray, residence: float
) -> tuple[np.ndarray, np.ndarray]:
    """Cut releases into pieces, and return each piece's release and its range of the clock. They
    are cut at the marks, and then at ages that double back from each piece's end, as far as there
    is room for cohorts."""
    first = np.searchsorted(marks, clock[:, 0], "right")
    inner = np.maximum(np.searchsorted(marks, clock[:, 1]) - first, 0)
    if inner.sum() > _MOST_COHORTS:
        inner[:] = 0
    release, index, _ = numbered(inner + 1)
    at = first[release] + index
    start = np.where(index == 0, clock[release, 0], marks.take(at - 1, mode="clip"))
    end = np.where(index == inner[release], clock[release, 1], marks.take(at, mode="clip"))
    for ratio in (2.0, 8.0):
        cuts = np.floor(np.log(np.maximum((end - start) / residence * 2, 1)) / math.log(ratio))
        if 0 < cuts.sum() <= _MOST_COHORTS:
            piece, index, _ = numbered(cuts.astype(int) + 1)
            older = end[piece] - residence / 2 * ratio**index
            newer = end[piece] - residence / 2 * ratio ** (index - 1.0) * (index > 0)
            older = np.where(index == cuts[piece], start[piece], older)
            return release[piece], np.stack([older, newer], axis=1)
    return release, np.stack([start, end], axis=1)


def _cut_by_wind(
    problem: ColumnProblem, spans: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Cut tall sources where the wind changes, since an even release in z is uneven in the stream
    function. Return each part's cohort, its range of z and its fraction of the cohort."""
    distinct, which = np.unique(spans, axis=0, return_inverse=True)
    levels = []
    for low, high in distinct:
        calm = max(float(problem.stream.wind(high)) / 50, 1e-30)
        inner = list(problem.stream.speed_levels(low, high, calm)) if high > low else []
        levels.append([low, *inner, high])
    counts = np.array([len(each) - 1 for each in levels])
    z, starts = np.concatenate(levels), np.cumsum(counts + 1) - counts - 1
    cohort, index, _ = numbered(counts[which.ravel()])
    at = starts[which.ravel()][cohort] + index
    depth = np.diff(spans)[cohort, 0]
    part = np.divide(z[at + 1] - z[at], depth, np.ones(len(at)), where=depth > 0)
    return cohort, np.stack([z[at], z[at + 1]], axis=1), part


def weight_bands(cohorts: Cohorts, lives: float, cells: int) -> int:
    """Return how many bands of weight span the cohorts' weights, and their decay over up to `lives`
    mean lives."""
    bits = -cohorts.log_weights.min() / math.log(2)
    if lives > 0:  # a slow decay makes the decayed fraction tiny
        bits += min(max(lives / math.log(2), 4 - math.log2(lives)), _DECAY_BITS)
    return int(max(min(bits // BAND_BITS + 1, _MOST_BANDS, _BANDED_CELLS // cells), 1))


def weight_scales(
    cohorts: Cohorts, low: np.ndarray, high: np.ndarray, decay_rate: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return upper bounds on the logarithm of a weight at each stop, after its decay and before."""
    start, end = cohorts.boxes[:, 1].T

    def largest(values: np.ndarray, keys: np.ndarray, until: np.ndarray) -> np.ndarray:
        order = np.argsort(keys, kind="stable")
        running = np.append(-np.inf, np.maximum.accumulate(values[order]))
        return running[np.searchsorted(keys[order], until, "right")]

    whole = largest(cohorts.log_weights, start, high)
    whole = np.where(np.isfinite(whole), whole, 0)
    ended = largest(cohorts.log_weights + decay_rate * end, end, low) - decay_rate * low
    begun = np.searchsorted(np.sort(start), high, "right")
    emitting = begun > np.searchsorted(np.sort(end), low, "right")
    return np.where(emitting | np.isinf(ended), whole, ended), whole
