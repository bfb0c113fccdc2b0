"""Turns the tally along paths into time means and exposure, with errors from its batches."""

import numpy as np

from gpurdm._execution.tally import Tally
from gpurdm._results.batches import batch_sums, from_deviations
from gpurdm._results.scores import Estimates

from ..plan.build import ColumnPlan
from ..walk import PATH_TERMS


def window_estimates(plan: ColumnPlan, tally: Tally) -> Estimates:
    """Return the variables that are scored along paths. Each has a row for each output and source.

    In each time bin, the integral of the mass released, less its decay, is known exactly. It is
    shared among the cells as the particles' scores are, and a window is the sum of its bins.
    """
    problem, bins, walk = plan.problem, plan.grid.time_bins, plan.walk
    assert bins is not None
    scores = batch_sums(tally.sums(walk.parts, "path"))  # (bins, sources, cells, batches)
    cells = scores[:, :, : -len(PATH_TERMS)]
    terms = dict(zip(PATH_TERMS, np.moveaxis(scores[:, :, -len(PATH_TERMS) :], 2, 0), strict=True))
    shown = cells.sum(axis=2) + terms["off_grid"]
    remaining = shown + terms["hidden"]
    released = terms["ever_released"] if problem.material.deposition else remaining

    mean = problem.sources.released_by_each(
        walk.sources, bins.low, bins.high, problem.material.decay_rate
    )
    exact, total = mean * (bins.high - bins.low)[:, None], released.sum(axis=-1)
    # The particles that are shown stand for all that remain, as they do at a stop.
    unit = _ratio(exact, total) * _ratio(remaining.sum(axis=-1), shown.sum(axis=-1))
    amounts = cells * unit[..., None, None]
    value = amounts.sum(axis=-1)
    amounts -= value[..., None] * _ratio(released, total[..., None])[:, :, None]
    batches = min(walk.path[2], tally.particles)
    deviations = amounts * np.sqrt(batches / max(batches - 1, 1))
    # A particle of the bin's largest weight scores at most 1 there, and less if it decays.
    lives = np.maximum(problem.material.decay_rate * (bins.high - bins.low), 1e-300)
    heaviest = _ratio(exact, total) * (-np.expm1(-lives) / lives)[:, None]

    found = {}
    for name, runs in bins.windows.items():
        whole, sampled = (_over(runs, each) for each in (exact, exact * (total > 0)))
        # A bin may be too short to have a particle yet. A window with none at all is unknown.
        factor = np.where(matters(whole) & (sampled == 0), np.nan, _ratio(whole, sampled))
        factor /= problem.output.average if name == "concentration" else 1
        shape = factor.size, *walk.cells
        found[name] = from_deviations(
            (_over(runs, value) * factor[..., None]).reshape(shape),
            (_over(runs, deviations) * factor[..., None, None]).reshape(*shape, -1),
            (np.minimum(_over(runs, heaviest), whole) * factor).ravel(),
        )
    return found


def particles_in_means(plan: ColumnPlan, tally: Tally) -> tuple[np.ndarray, np.ndarray]:
    """Return the effective number of particles in each output's mean, and its score, by source.
    With n of them, the squares of B batches' fractions of the score sum to 1 / B + 1 / n."""
    assert plan.grid.time_bins is not None
    scores = batch_sums(tally.sums(plan.walk.parts, "path"))
    if plan.problem.material.deposition:
        scores = scores[:, :, [PATH_TERMS.index("ever_released") - len(PATH_TERMS)]]
    scores = _over(plan.grid.time_bins.windows["concentration"], scores.sum(axis=2))
    squares = np.square(_ratio(scores, scores.sum(axis=-1, keepdims=True))).sum(axis=-1)
    return 1 / np.maximum(squares - 1 / scores.shape[-1], 1e-9), scores.sum(axis=-1)


def matters(amounts: np.ndarray) -> np.ndarray:
    """Mark the amounts that are not negligible beside those of the other sources, along the last
    axis. All sources' weights share one scale, on which a long-decayed source's round to 0."""
    return amounts > 1e-9 * amounts.sum(axis=-1, keepdims=True)


def _ratio(above: np.ndarray, below: np.ndarray) -> np.ndarray:
    """Return a quotient, or 0 where its denominator is 0."""
    return np.divide(above, below, np.zeros(above.shape), where=below > 0)


def _over(runs: tuple[np.ndarray, np.ndarray], values: np.ndarray) -> np.ndarray:
    """Return the sums of some runs of bins, given the first of each and the one after its last.
    None is a difference of running sums, in which a decayed amount would be lost."""
    first, end = runs
    padded = np.concatenate([values, np.zeros((1, *values.shape[1:]))])
    opened = first < end
    if len(np.unique(first[opened])) == 1:
        start = first[opened][0]
        sums = np.cumsum(padded[start:], axis=0)[np.maximum(end - 1 - start, 0)]
    else:
        sums = np.add.reduceat(padded, np.stack(runs, axis=1).ravel())[::2]
    sums[~opened] = 0
    return sums
