"""Turns sums over independent particles into estimates, with their sampling variance."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._backends.counters import BAND_BITS

# An amount may be wrong by OF_VALUE x tolerance of itself, and a mean or a spread by
# OF_SPREAD x tolerance of the spread.
OF_VALUE, OF_SPREAD = 4.0, 2.0


@dataclass(frozen=True, eq=False)
class Field:
    """A field is an array of estimates, whose first axis is the output.

    A concentration or a deposit is held as the amount in each cell, not yet divided by the cell's
    size. `particle_weight` is the amount that one more particle would add. Where particles differ
    in weight, it is that of the heavier ones.

    A field whose cells are pooled from finer ones gives the sum of those cells' standard errors in
    `summed_stderr`, because a block of cells is allowed the errors that its cells are.

    In a field that was scored along paths, one particle adds to many cells, so their errors are
    correlated. It has the `deviations` of independent batches along a further last axis. Their
    squares sum to the variance, and they add up over cells. Its `particle_weight` is what a
    particle typically adds to one cell, and `whole_weight` is the most that one can add to all.
    """

    value: np.ndarray
    variance: np.ndarray
    particle_weight: np.ndarray
    summed_stderr: np.ndarray | None = None
    deviations: np.ndarray | None = None
    whole_weight: np.ndarray | None = None

    def __getitem__(self, index: Any) -> "Field":
        """Return part of the field, with all its arrays broadcast to one shape. The index must
        count the axes from the first."""
        shape = np.broadcast_shapes(
            self.value.shape, self.variance.shape, self.particle_weight.shape
        )
        parts = {
            name: (
                array
                if name == "deviations" or array.shape == shape
                else np.broadcast_to(array, shape)
            )[index]
            for name, array in vars(self).items()
            if array is not None
        }
        return Field(**parts)

    def times(self, factor: np.ndarray) -> "Field":
        """Return the field multiplied by a factor for each output."""
        scaled = {
            name: array * along_outputs(factor, array if name == "deviations" else self.value)
            for name, array in vars(self).items()
            if array is not None and name != "variance"
        }
        if self.summed_stderr is not None:
            scaled["summed_stderr"] = np.abs(scaled["summed_stderr"])
        return Field(variance=self.variance * along_outputs(factor, self.value) ** 2, **scaled)

    def reshaped(self, *shape: int, axes: int = 1) -> "Field":
        """Return the field with its first `axes` axes in another shape."""
        parts = {name: array for name, array in vars(self[:]).items() if array is not None}
        return Field(**{name: a.reshape(*shape, *a.shape[axes:]) for name, a in parts.items()})

    @property
    def independent_variance(self) -> np.ndarray:
        """The part of each cell's variance that no `deviations` give, as from the particles of an
        earlier format."""
        if self.deviations is None:
            return self.variance
        rest = self.variance - np.einsum("...b,...b->...", self.deviations, self.deviations)
        return np.where(rest < 1e-9 * self.variance, 0, rest)

    def summed(self, axes: tuple[int, ...]) -> "Field":
        """Return the sums over some of the cells' axes."""
        own = self[:]
        value, weight = own.value.sum(axes), own.particle_weight.max(axes)
        if own.deviations is None or own.whole_weight is None:
            return Field(value, own.variance.sum(axes), weight)
        deviations, whole = own.deviations.sum(axes), own.whole_weight.max(axes)
        variance = np.square(deviations).sum(axis=-1) + own.independent_variance.sum(axes)
        return Field(value, variance, weight, None, deviations, whole)

    @property
    def stderr(self) -> np.ndarray:
        """Return the standard error of each value.

        The variance is 0 in a cell that is empty, or that holds all of a handful of particles,
        though it might have had one more or fewer. It also underflows for a vanishing amount. Such
        cells get the error of a Poisson count, of at least one particle.
        """
        weight = self.particle_weight
        by_count = (self.variance == 0) & ((self.value < 30 * weight) | (weight < 1e-150))
        counted = np.sqrt(np.maximum(self.value, weight)) * np.sqrt(weight)
        return np.where(by_count, counted, np.sqrt(self.variance))


# A run's estimates are named "concentration", "deposition", by the terms of the budget, and by
# moments such as "z_mean".
Estimates = dict[str, Field]


@dataclass(frozen=True, eq=False)
class Scores:
    """Holds three sums over independent particles: of a score, of its square, and of its product
    with the particle's weight in a `Total`."""

    sums: np.ndarray
    squares: np.ndarray
    products: np.ndarray


@dataclass(frozen=True, eq=False)
class Total:
    """A total is an amount that is known exactly at each output, such as the mass released,
    together with the sums of the weights of the particles that carry it."""

    amount: np.ndarray
    weights: Scores

    def ratio_estimate(self, scores: Scores) -> Field:
        """Return the ratio estimate of a part of the total, from the particles' scores in that
        part.

        With scores s, weights w and r = sum(s) / sum(w), the estimate is amount x r. Its variance
        is (amount / sum(w))^2 sum((s - r w)^2). The estimate is NaN at an output by which mass has
        been released but no particle has.
        """
        amount, sums, squares = (
            along_outputs(array, scores.sums)
            for array in (self.amount, self.weights.sums, self.weights.squares)
        )
        counted = np.where(sums > 0, sums, 1)
        unit = np.where(sums > 0, amount / counted, np.where(amount > 0, np.nan, 0))
        ratio = scores.sums / counted
        variance = np.maximum(scores.squares - ratio * (2 * scores.products - ratio * squares), 0)
        return Field(scores.sums * unit, variance * unit**2, unit * squares / counted)


def along_outputs(values: np.ndarray, like: np.ndarray) -> np.ndarray:
    """Reshape one value for each output so that it broadcasts along the first axis of `like`."""
    return values.reshape(-1, *[1] * (like.ndim - 1))


def scores_of(words: np.ndarray) -> Scores:
    """Return the scores in a tally whose last axis holds a count, or else a sum and a sum of
    squares for each band of weights. A particle's score is taken to be its weight or 0."""
    if words.shape[-1] == 1:
        return Scores(words[..., 0], words[..., 0], words[..., 0])
    sums = squares = np.zeros(())
    for band in range(words.shape[-1] // 2):
        sums = sums + words[..., 2 * band] * 2.0 ** (-BAND_BITS * band)
        squares = squares + words[..., 2 * band + 1] * 4.0 ** (-BAND_BITS * band)
    return Scores(sums, squares, squares)


def relative_error(found: Estimates) -> float:
    """Return the standard error over the concentration, both summed over the grid, at the worst
    output. Return infinity if there is nothing on the grid.

    The cells of a weak source, or of old material, would vanish in those sums. So they are also
    taken alone, wherever they hold a twentieth of the particles on the grid. If nothing is left in
    the fluid, the deposit stands in.
    """
    for name in ("concentration", "deposition", "deposited"):
        if name in found and (found[name].value > 0).any():
            field = found[name]
            value, variance, particle_weight = (
                np.nan_to_num(array).reshape(len(array), -1)
                for array in np.broadcast_arrays(field.value, field.variance, field.particle_weight)
            )
            if name == "deposited" and found["remaining"].value.any():
                break  # the grid misses the cloud
            return _worst_error(value, variance, particle_weight)
    return np.inf


def _worst_error(value: np.ndarray, variance: np.ndarray, particle_weight: np.ndarray) -> float:
    """Return the largest relative error of any output, over all its cells and then over those whose
    particles are lighter than `particle_weight` by 16, 16^2 and so on."""
    # Variance over value estimates the weight of a cell's particles.
    # A cell with nearly all the mass has little variance, but its particles are heavy.
    large = value > 0.3 * value.sum(axis=1, keepdims=True)
    weight = np.divide(variance, value, np.zeros(value.shape), where=value > 0)
    weight = np.where(large, np.maximum(weight, particle_weight), weight)
    counts = np.divide(value, weight, np.zeros(value.shape), where=weight > 0)
    worst, cells = 0.0, value > 0
    for step in range(1, 25):
        sums = (value * cells).sum(axis=1)
        errors = (np.sqrt(variance) * cells).sum(axis=1)[sums > 0] / sums[sums > 0]
        worst = max(worst, errors.max(initial=0))
        cells &= weight < particle_weight / 16**step
        cells &= ((counts * cells).sum(axis=1) > counts.sum(axis=1) / 20)[:, None]
        if not cells.any():
            break
    return float(worst)
