"""Compares every number of a run with another run's, or with a reference solution's.

Cells are compared alone and in ever larger blocks. The step's error is smooth and the noise is
not, so a block shows an error that no one of its cells can. Estimates of the same names and shapes
always give the same entries in the same order, so that successive trials can be compared.
"""

from collections.abc import Collection, Iterator, Mapping

import numpy as np

from gpurdm._results.scores import OF_SPREAD, OF_VALUE, Estimates, Field

from .errors import Errors

_MOST_CELLS = 2**17  # a finer grid is compared in blocks only
_FEWEST_FOR_MOMENTS = 300  # with fewer particles, a moment's standard error is unreliable


def is_moment(name: str) -> bool:
    """Return whether a name, such as "z_mean" or "depth_std", is that of a mean or a spread."""
    return name.endswith(("_mean", "_std"))


def spread_of(name: str) -> str:
    """Return the name of the standard deviation along the same axis as this moment."""
    return f"{name.rpartition('_')[0]}_std"


def against_run(
    run: Estimates,
    other: Estimates,
    tolerance: float,
    *,
    rounding: Mapping[str, np.ndarray | float] | None = None,
    one_map: Collection[str] = (),
) -> Errors:
    """Return the differences between two independent runs, in every variable that both have.

    The errors allowed, and the standard errors, are those of `run`. With a mean, the run must also
    have the spread along the same axis, and that spread's `particle_weight` must be the spread over
    the number of particles. `rounding` gives, by name, a difference at each output that is not to
    count as an error. `one_map` names the variables whose outputs are parts of one map, so that
    blocks may span them.
    """
    return _compare(run, other, tolerance, rounding or {}, one_map, exact=False)


def against_reference(
    run: Estimates,
    reference: Estimates,
    tolerance: float,
    *,
    rounding: Mapping[str, np.ndarray | float] | None = None,
    one_map: Collection[str] = (),
) -> Errors:
    """Return the errors of a run against a solution that has no noise, in the variables of both.

    The reference's `variance` is the square of its numerical error, which may be infinite. Its
    `particle_weight` is relative: it is the weight of the particles that belong in a cell, over the
    run's `particle_weight`, and so is 1 if all weigh the same. The other arguments are those of
    `against_run`.
    """
    return _compare(run, reference, tolerance, rounding or {}, one_map, exact=True)


def _compare(
    run: Estimates,
    other: Estimates,
    tolerance: float,
    rounding: Mapping[str, np.ndarray | float],
    one_map: Collection[str],
    exact: bool,
) -> Errors:
    """Compare each variable that both have. `exact` says that `other` is a reference solution."""
    parts: list[Errors] = []
    for name in (name for name in other if name in run):
        found, expected = run[name][:], other[name][:]
        if is_moment(name):
            spread, ignored = run[spread_of(name)][:], rounding.get(name, 0.0)
            parts.append(_moment_errors(name, found, expected, spread, tolerance, ignored, exact))
        else:
            parts.append(_amount_errors(name, found, expected, tolerance, name in one_map, exact))
    return Errors.joined(parts)


def _moment_errors(
    name: str,
    found: Field,
    other: Field,
    spread: Field,
    tolerance: float,
    rounding: np.ndarray | float,
    exact: bool,
) -> Errors:
    """Compare a mean or a spread, wherever there are enough particles for its noise to be known."""
    enough = spread.particle_weight * _FEWEST_FOR_MOMENTS <= spread.value
    variance = np.where(enough, found.variance, np.nan)
    scale = np.minimum(spread.value, other.value) if name.endswith("std") else spread.value
    return _entries(
        name,
        _output_of(found),
        found.value - other.value,
        (np.sqrt(other.variance) if exact else 0) + rounding,
        np.sqrt(variance + (0 if exact else other.variance)),
        scale,
        OF_SPREAD * tolerance * scale,
        variance,
    )


def _amount_errors(
    name: str, found: Field, other: Field, tolerance: float, one_map: bool, exact: bool
) -> Errors:
    """Compare amounts cell by cell, and then block by block."""
    # Over a block, a reference's errors add up, whereas another run's variances do.
    other_noise = np.sqrt(other.variance) if exact else other.independent_variance
    weighted = other.particle_weight * np.abs(other.value)
    # A block is allowed the sum of its cells' standard errors.
    stderr = np.sqrt(found.variance) if found.summed_stderr is None else found.summed_stderr
    summed = np.array(
        [found.value, found.independent_variance, other.value, other_noise, weighted, stderr]
    )
    heaviest = [
        each.particle_weight if each.whole_weight is None else each.whole_weight
        for each in (found, other)
    ]
    largest = np.array([found.particle_weight, *heaviest, _output_of(found)])
    # Where cells' errors are correlated, a block's variance comes from its batches.
    batches = [_batches_of(found), _batches_of(other)]
    ends = np.cumsum([len(summed), len(batches[0])])
    blocks = _blocks(np.concatenate([summed, *batches]), largest, 0 if one_map else 1)
    sums, peaks = (
        np.hstack([each.reshape(len(each), -1) for each in part])
        for part in zip(*blocks, strict=True)
    )
    (value, variance, expected, other_noise, weighted, stderr), own, others = np.split(sums, ends)
    typical, weight, other_weight, outputs = peaks
    variance = variance + _batch_variance(own)
    other_noise = other_noise + _batch_variance(others)
    difference, mean_weight = value - expected, weighted / np.maximum(np.abs(expected), 1e-300)
    # A run that has too few particles in a cell understates its variance there. The variance
    # of the missing ones is their amount times their weight, as for a Poisson count.
    missing = np.maximum(-difference, 0) * (mean_weight if exact else 1)
    if exact:
        noise = variance + missing * weight
    else:  # the other run may be the one that has too few
        known = (expected > 0) & (other.whole_weight is None)
        surplus = np.maximum(difference, 0) * np.where(known, mean_weight, other_weight)
        noise = variance + other_noise + missing * weight + surplus
    scale = np.abs(expected if exact else value)
    return _entries(
        name,
        outputs,
        difference,
        (other_noise if exact else 0) + 1e-20 * weight,
        np.sqrt(noise),
        scale,
        OF_VALUE * tolerance * scale,
        stderr**2 + missing * typical,
    )


def _batches_of(field: Field) -> np.ndarray:
    """Return a field's deviations with the batch as the first axis, which is empty if it has
    none."""
    if field.deviations is None:
        return np.zeros((0, *field.value.shape))
    return np.moveaxis(field.deviations, -1, 0)


def _batch_variance(deviations: np.ndarray) -> np.ndarray:
    """Return the variance by which to judge a sum whose batches lie along the first axis."""
    if not len(deviations):
        return np.zeros(deviations.shape[1:])
    return np.square(deviations).sum(axis=0) * student_factor(len(deviations)) ** 2


def student_factor(batches: int) -> float:
    """Return the factor on a standard error from so many batches, with which noise is no likelier
    to seem significant than if the error were known. Student's t has far longer tails than the
    normal law, and this matches them at five standard deviations."""
    from scipy.special import ndtr, stdtrit

    return float(stdtrit(batches - 1, ndtr(-5.0))) / -5.0


def _output_of(field: Field) -> np.ndarray:
    """Return the index of the output that each of a field's numbers belongs to."""
    shape = field.value.shape
    return np.broadcast_to(np.arange(shape[0]).reshape(-1, *[1] * (len(shape) - 1)), shape)


def _entries(
    name: str,
    outputs: np.ndarray,
    difference: np.ndarray,
    explained: np.ndarray | float,
    noise: np.ndarray,
    scale: np.ndarray,
    allowed: np.ndarray,
    variance: np.ndarray,
) -> Errors:
    """Tabulate differences, less the part that is explained. A number that is NaN, for want of
    particles, gets an error of 0 and infinite noise, so that it proves nothing either way."""
    stderr = np.sqrt(variance)
    unknown = np.isinf(explained) | np.isnan(noise)
    unresolved = (explained > np.maximum(allowed, noise)) & (stderr > 0)
    size = np.maximum(np.abs(difference) - explained, 0) * ~unknown
    size, scale, allowed, stderr = map(np.nan_to_num, (size, scale, allowed, stderr))
    numbers = size, np.where(unknown, np.inf, noise), scale, allowed, stderr
    columns = np.full(size.shape, name, object), outputs.astype(int), *numbers, unresolved
    return Errors(*(column.ravel() for column in columns))


def _paired(join: np.ufunc, values: np.ndarray, axis: int) -> np.ndarray:
    """Return the values joined in pairs along an axis. An odd one at the end stays as it is."""
    before, pairs = (slice(None),) * axis, values.shape[axis] // 2
    joined = values[*before, ::2].copy()
    join(joined[*before, :pairs], values[*before, 1::2], out=joined[*before, :pairs])
    return joined


def _blocks(
    sums: np.ndarray, peaks: np.ndarray, first_axis: int
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield two stacks of arrays over ever larger blocks of cells, one summed and one by maximum.

    Pairs of cells are pooled again and again, first along all the axes at once, and then along each
    one with the others summed. The arrays' axes before `first_axis` are never pooled.
    """
    axes = [axis for axis in range(first_axis + 1, sums.ndim) if sums.shape[axis] > 1]

    def halvings(sums: np.ndarray, peaks: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        while True:
            last = all(sums.shape[axis] == 1 for axis in axes)
            if sums[0].size <= _MOST_CELLS or last:
                yield sums, peaks
            if last:
                return
            for axis in axes:
                sums, peaks = _paired(np.add, sums, axis), _paired(np.maximum, peaks, axis)

    yield from halvings(sums, peaks)
    for axis in axes if len(axes) > 1 else ():
        others = tuple(other for other in axes if other != axis)
        yield from halvings(sums.sum(others, keepdims=True), peaks.max(others, keepdims=True))
