"""Reduces an ensemble's tallies to the estimates by which it is compared with another."""

import math

import numpy as np

from gpurdm._accuracy.comparison import student_factor
from gpurdm._results.scores import Estimates, Field

from ..case.problem import FlowProblem
from ..grid import spread_evenly
from ..results.masses import MassEstimator, SparseMasses
from ..state import TERMS

_MOST_OUTPUTS, _MOST_CELLS = 32, 2**16  # the cells are those of all outputs together
_MOST_ROWS = 256
_NAMES = {"cells": "concentration", "ground": "deposition", "exposure": "exposure"}
_BUDGET = ("remaining", "outside", "deposited", "exited")
ROUNDING = 1e-3  # of a cell: a smaller shift of a centre or a spread is no error


def chosen_outputs(problem: FlowProblem, most: int = _MOST_OUTPUTS) -> np.ndarray:
    """Return up to so many outputs, evenly spread from the first after any release to the last."""
    times = problem.output.times
    first = min(int(times.searchsorted(problem.releases.times.min(), "right")), len(times) - 1)
    return spread_evenly(first if most > 1 else len(times) - 1, len(times) - 1, most)


class PooledView:
    """Pools the cells of each output into blocks, since a grid can be far too large to compare cell
    by cell. The blocks are finest where the ensemble `like` has most particles.

    An estimate has a row for each output that is compared, or with grids by source for each output
    and source. `places` has the words for those rows.
    """

    def __init__(self, like: MassEstimator) -> None:
        problem, groups = like.plan.problem, like.plan.problem.groups
        outputs = chosen_outputs(problem, max(min(_MOST_OUTPUTS, _MOST_ROWS // groups), 1))
        self._rows = [(output, group) for group in range(groups) for output in outputs.tolist()]
        self._outputs, self._compares_cells = np.tile(outputs, groups), problem.output.concentration
        sources = [f" from {source.name!r}" for source in problem.sources] if groups > 1 else [""]
        self.places = [
            time + source for source in sources for time in problem.output.labels(outputs)
        ]
        vertical = problem.output.vertical or "depth"
        self._axes = ("lon", "lat", vertical) if problem.output.axes else ("row", "column", "layer")
        self._blocks: dict[str, list[list[np.ndarray]]] = {}
        for part in filter(like.has, _NAMES):
            shape, most = like.shape(part), max(_MOST_CELLS // len(self._rows), 1)
            side = math.floor(most ** (1 / max(sum(size > 1 for size in shape), 1)))
            self._blocks[part] = [
                _blocks(like.sparse(part, *row), shape, side) for row in self._rows
            ]

    @property
    def labels(self) -> dict[str, str]:
        """The words for each estimate that is no variable of the result."""
        return {
            f"{part}_{axis}_{moment}": f"the {name}'s {word} in {axis}"
            for part, name in _NAMES.items()
            for axis in self._axes
            for moment, word in (("mean", "centre"), ("std", "spread"))
        }

    def estimates(self, masses: MassEstimator) -> Estimates:
        """Return the budget, the regions, the pooled cells, and their moments in cell widths."""
        outputs = np.unique(self._outputs)  # the first source's rows stand for all the sources
        terms = masses.dense("terms")[outputs]
        found = {f"mass_{name}": terms[:, TERMS.index(name)] for name in _BUDGET}
        if masses.plan.problem.regions:
            found["region_mass"] = masses.dense("regions")[outputs]
        for part, blocks in self._blocks.items():
            shape = masses.shape(part)
            axes = [axis for axis in range(len(shape)) if shape[axis] > 1]
            pooled_shape = np.max([[each[-1] + 1 for each in own] for own in blocks], axis=0)
            pooled, moments = [], []
            for row, own in zip(self._rows, blocks, strict=True):
                cells = masses.sparse(part, *row)
                places = np.unravel_index(cells.index, shape)
                index = np.ravel_multi_index(
                    [each[at] for each, at in zip(own, places, strict=True)], pooled_shape
                )
                pooled.append(_pooled(cells, index, tuple(pooled_shape)))
                moments.append([_moments(cells, places[axis]) for axis in axes])
            if self._compares_cells:
                members = zip(*(vars(each).values() for each in pooled), strict=True)
                stacked: list = [None if own[0] is None else np.array(own) for own in members]
                found[_NAMES[part]] = Field(*stacked)
            for axis, (mean, spread) in zip(
                axes, np.moveaxis(np.array(moments), 0, -1), strict=True
            ):
                found[f"{part}_{self._axes[axis]}_mean"] = Field(*mean)
                found[f"{part}_{self._axes[axis]}_std"] = Field(*spread)
        return found


def _blocks(cells: SparseMasses, shape: tuple[int, ...], side: int) -> list[np.ndarray]:
    """Return the block that each cell belongs to on each axis, which has at most `side` blocks."""
    counts = np.divide(
        cells.value**2, cells.variance, np.ones(len(cells.index)), where=cells.variance > 0
    )
    found = []
    for size, place in zip(shape, np.unravel_index(cells.index, shape), strict=True):
        weights = np.sqrt(np.bincount(place, counts, size)) + 1e-9
        weights += weights.sum() / size / 10
        middles = (np.cumsum(weights) - weights / 2) / weights.sum()
        block = np.arange(size) if size <= side else (middles * side).astype(int)
        found.append(np.unique(block, return_inverse=True)[1])
    return found


def _pooled(cells: SparseMasses, index: np.ndarray, shape: tuple[int, ...]) -> Field:
    """Return the masses of one output's cells, summed over the blocks that `index` gives."""
    from scipy.sparse import csc_array

    count = len(index)
    pooling = csc_array((np.ones(count), index, np.arange(count + 1)), (math.prod(shape), count))

    def summed(values: np.ndarray) -> np.ndarray:
        return np.reshape(pooling @ values, (*shape, *values.shape[1:]))

    weight, stderr = (
        np.full([1] * len(shape), cells.particle_weight),
        summed(np.sqrt(cells.variance)),
    )
    if cells.deviations is None:
        return Field(summed(cells.value) + 0 * weight, summed(cells.variance), weight, stderr)
    deviations, whole = summed(cells.deviations), np.full(weight.shape, cells.whole_weight)
    return Field(
        summed(cells.value), np.square(deviations).sum(axis=-1), weight, stderr, deviations, whole
    )


def _moments(cells: SparseMasses, x: np.ndarray) -> np.ndarray:
    """Return the mean and the spread of the cells' indices x along an axis, each with its variance
    and the change that one more particle would make."""
    if not (total := cells.value.sum()) > 0 or not cells.particle_weight > 0:
        return np.full((2, 3), np.nan)
    fraction = cells.value / total
    x = x - (mean := x @ fraction)
    square = x**2 @ fraction
    spread = math.sqrt(square + 1 / 12)
    slopes = np.array([x, (x**2 - square) / (2 * spread)])  # of both, by each cell's fraction
    if cells.deviations is None:
        # A cell's own variance lacks the part that it shares with the others.
        weight, scatter = cells.particle_weight, np.sqrt(cells.variance) / total
        variances = slopes**2 @ (scatter**2 + fraction**2 * weight / total)
    else:
        weight, factor = cells.whole_weight, student_factor(cells.deviations.shape[1])
        variances = np.square(slopes @ cells.deviations * factor / total).sum(axis=1)
    return np.array([[mean, spread], variances, [spread * weight / total] * 2]).T
