"""Sets every number of a run against another's, or a grid's, and against what is allowed.

Cells are compared alone and in ever larger blocks. The step's error is smooth and the noise is
not, so a block shows an error that no one of its cells can.
"""

from collections.abc import Iterator
from dataclasses import dataclass, fields
from statistics import NormalDist

import numpy as np

from gpurdm._results.scores import OF_SPREAD, OF_VALUE, Estimates, Field

from ..case.problem import Problem
from ..results.estimates import is_moment
from .reference import Reference

_MOST_CELLS = 2**17  # a finer grid is compared in blocks only
_FALSE_ALARM = 2e-4
_FEWEST_FOR_MOMENTS = 300


@dataclass(frozen=True, eq=False)
class Gaps:
    """One entry for each number compared."""

    variable: np.ndarray
    output: np.ndarray
    gap: np.ndarray  # in size, and less what the grid's own error could explain
    noise: np.ndarray  # its standard error, if there were no real gap
    scale: np.ndarray  # the value, or the spread
    allowed: np.ndarray  # by the tolerance
    stderr: np.ndarray  # of the run's own number
    blurred: np.ndarray  # whether the grid is too rough to tell

    @classmethod
    def joined(cls, parts: list["Gaps"]) -> "Gaps":
        return cls(
            *(np.concatenate([getattr(part, f.name) for part in parts]) for f in fields(cls))
        )

    def only(self, which: np.ndarray) -> "Gaps":
        return Gaps(*(getattr(self, f.name)[which] for f in fields(self)))

    @property
    def real(self) -> np.ndarray:
        """Noise alone puts any of the gaps so far out only once in thousands of runs."""
        return self.gap > sigmas_for(max(len(self.gap), 10), _FALSE_ALARM) * self.noise


def sigmas_for(count: int, chance: float) -> float:
    """How many standard errors the largest of so many normal variates passes with that chance."""
    return -NormalDist().inv_cdf(chance / max(count, 1) / 2)


def against_grid(problem: Problem, found: Estimates, reference: Reference) -> Gaps:
    parts: list[Gaps] = []
    for name, truth in reference.fields.items():
        if name not in found:  # format 1 has no moments of a plume
            continue
        if name == "outside" and problem.output.is_horizontal:
            continue
        field = found[name][reference.outputs]
        if field.value.ndim > truth.value.ndim:
            # What is off the grid in x or y is missing from a sum over them, so that may be low.
            across = tuple(range(1, 1 + field.value.ndim - truth.value.ndim))
            field = Field(
                field.value.sum(across), field.variance.sum(across), field.grain.max(across)
            )
            off = _off_the_side(problem, name, found, reference)
            off = np.minimum(off, np.abs(truth.value).T).T / 2
            truth = Field(truth.value - off, (np.sqrt(truth.variance) + off) ** 2, truth.grain)
        parts += _gaps(problem, name, found, reference.outputs, field, truth, exact=True)
    return Gaps.joined(parts)


def _off_the_side(
    problem: Problem, name: str, found: Estimates, reference: Reference
) -> np.ndarray:
    """A bound on the amount beyond the grid in x and y, at each checked output."""
    rows, truth = reference.outputs, reference.fields
    if name == "deposition" or problem.output.average or problem.steady:
        total = truth[name].value.reshape(len(rows), -1).sum(axis=1)
        field = found[name][rows]
        seen, variance = (
            array.reshape(len(rows), -1).sum(axis=1) for array in (field.value, field.variance)
        )
        return np.maximum(total - seen, 0) + 4 * np.sqrt(variance) * (
            found["outside"].value[rows] > 0
        )
    outside = found["outside"][rows]
    return np.maximum(outside.value - truth["outside"].value, 0) + 4 * np.sqrt(outside.variance)


def against_run(problem: Problem, found: Estimates, other: Estimates) -> Gaps:
    outputs = np.arange(len(problem.ages))
    return Gaps.joined(
        [
            part
            for name in found
            if name in other and not name.endswith("skewness")
            for part in _gaps(
                problem, name, found, outputs, found[name][:], other[name][:], exact=False
            )
        ]
    )


def _gaps(
    problem: Problem,
    name: str,
    run: Estimates,
    outputs: np.ndarray,
    found: Field,
    other: Field,
    exact: bool,
) -> Iterator[Gaps]:
    if is_moment(name):
        width, mean = run[f"{name[0]}_std"][outputs], run[f"{name[0]}_mean"].value[outputs]
        # The rounding of a position that has been summed along its path.
        start = getattr(problem.sources, name[0]).min()
        doubt = (
            (np.sqrt(other.variance) if exact else 0)
            + 1e-5 * np.abs(mean - start)
            + 1e-7 * abs(start)
        )
        enough = width.grain * _FEWEST_FOR_MOMENTS <= width.value
        variance = np.where(enough, found.variance, np.nan)
        noise = np.sqrt(variance + (0 if exact else other.variance))
        scale = np.minimum(width.value, other.value) if name.endswith("std") else width.value
        allowed = OF_SPREAD * problem.tolerance * scale
        yield _entries(
            name, outputs, found.value - other.value, doubt, noise, scale, allowed, variance
        )
        return

    owner = np.broadcast_to(outputs.reshape(-1, *[1] * (found.value.ndim - 1)), found.value.shape)
    # A grid's errors add up over a block, where a run's variances do.
    spread = np.sqrt(other.variance) if exact else other.variance
    sums = [found.value, found.variance, other.value, spread, other.grain * np.abs(other.value)]
    sums.append(np.sqrt(found.variance))  # a block is allowed what its cells are
    # A steady deposit is one map, whose outputs hold different particles.
    first_axis = 0 if problem.steady and name == "deposition" else 1
    for block in _blocks(np.array(sums), np.array([found.grain, owner]), first_axis):
        (value, variance, expected, spread, heavy, stderr), (grain, owners) = block
        gap, heavy = value - expected, heavy / np.maximum(np.abs(expected), 1e-300)
        # Where there is too little, the particles that are missing are noise too.
        missing = np.maximum(-gap, 0) * grain * (heavy if exact else 1)
        noise = (
            variance + missing
            if exact
            else variance
            + spread
            + missing
            + np.maximum(gap, 0) * np.where(expected > 0, heavy, grain)
        )
        scale = np.abs(expected if exact else value)
        allowed = OF_VALUE * problem.tolerance * scale
        yield _entries(
            name,
            owners,
            gap,
            (spread if exact else 0) + 1e-20 * grain,
            np.sqrt(noise),
            scale,
            allowed,
            stderr**2 + missing,
        )


def _entries(
    name: str,
    outputs: np.ndarray,
    gap: np.ndarray,
    doubt: np.ndarray,
    noise: np.ndarray,
    scale: np.ndarray,
    allowed: np.ndarray,
    variance: np.ndarray,
) -> Gaps:
    """What is NaN, for want of particles, is no evidence."""
    stderr = np.sqrt(variance)
    unknown = np.isinf(doubt) | np.isnan(noise)
    blurred = (doubt > np.maximum(allowed, noise)) & (stderr > 0)
    gap, noise = np.maximum(np.abs(gap) - doubt, 0) * ~unknown, np.where(unknown, 0, noise)
    numbers = (np.nan_to_num(array) for array in (gap, noise, scale, allowed, stderr))
    columns = np.full(gap.shape, name, object), outputs.astype(int), *numbers, blurred
    return Gaps(*(column.ravel() for column in columns))


def _blocks(
    sums: np.ndarray, peaks: np.ndarray, first_axis: int
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Stacks of arrays, pooled over pairs of cells again and again: along all the axes at once, and
    along each one with the others summed."""
    axes = [axis for axis in range(first_axis + 1, sums.ndim) if sums.shape[axis] > 1]

    def halvings(sums: np.ndarray, peaks: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        while True:
            last = all(sums.shape[axis] == 1 for axis in axes)
            if sums[0].size <= _MOST_CELLS or last:
                yield sums, peaks
            if last:
                return
            for axis in axes:
                pairs = np.arange(0, sums.shape[axis], 2)
                sums = np.add.reduceat(sums, pairs, axis)
                peaks = np.maximum.reduceat(peaks, pairs, axis)

    yield from halvings(sums, peaks)
    for axis in axes if len(axes) > 1 else ():
        others = tuple(other for other in axes if other != axis)
        yield from halvings(sums.sum(others, keepdims=True), peaks.max(others, keepdims=True))
