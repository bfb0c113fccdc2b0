"""Finds how much fluid each cell of the output holds."""

from collections import defaultdict
from functools import cached_property

import numpy as np

from ..case.problem import FlowProblem
from ..case.sources import q_at
from ..plan.weights import DENSEST_AIR


class Volumes:
    """The areas and volumes of the output's cells, in the shape of the tallies."""

    def __init__(self, problem: FlowProblem) -> None:
        self._problem, geometry, axes = problem, problem.geometry, problem.output.axes
        self._column = geometry.columns
        self._bin = geometry.columns
        self._area = geometry.grid.area.ravel()[geometry.columns]
        if axes:
            self._column, self._bin, self._area = geometry.overlaps(
                axes.get("lon"), axes.get("lat")
            )

    def _summed(self, values: np.ndarray) -> np.ndarray:
        """Return the integral over each bin's area of a value that each column has."""
        rows, columns, _ = self._problem.shape
        return np.bincount(self._bin, self._area * values, rows * columns).reshape(rows, columns)

    @cached_property
    def area(self) -> np.ndarray:
        return self._summed(np.ones(1))

    def of_output(self, output: int) -> np.ndarray:
        """Return each cell's volume, and in air also its mass, as means over any window of time."""
        problem = self._problem
        time, records = problem.output.times[output], problem.record_times
        start = max(time - (problem.output.average or 0), records[0])
        if start >= time or problem.model.is_rigid:
            return self._at(problem.record_weights(time))
        edges = np.union1d([start, time], records[(records > start) & (records < time)])
        middles, fractions = (edges[1:] + edges[:-1]) / 2, np.diff(edges) / (time - start)
        parts = [
            (problem.record_weights(middle), each)
            for middle, each in zip(middles, fractions, strict=True)
        ]
        if problem.output.vertical:
            return np.asarray(sum(self._at(weights) * fraction for weights, fraction in parts))
        # With no bins of height, the fluid is linear in the records.
        summed: dict[int, float] = defaultdict(float)
        for weights, fraction in parts:
            for number, weight in weights.items():
                summed[number] += weight * fraction
        return self._at(summed)

    def divisor(self, sizes: np.ndarray) -> np.ndarray:
        """Return what turns masses into concentrations, given cells' volumes and masses of air.
        Backward in air, a particle's weight holds the density at its source, so it is divided by
        the cell's mass of air."""
        backward_air = self._problem.model.grid.air and self._problem.clock.direction < 0
        return sizes[1] / DENSEST_AIR if backward_air else sizes[0]

    def fluid(self, weights: dict[int, float]) -> np.ndarray:
        """Return each cell's `divisor` in a weighted sum of records."""
        return self.divisor(self._at(weights))

    @cached_property
    def exposure_reference(self) -> np.ndarray:
        """The fixed amount of fluid that the exposure's scores in each cell refer to. It is the
        cell's own in the first record, unless that is under a hundredth of the median."""
        first = self.fluid({0: 1.0})
        if self._problem.model.is_rigid or not first.any():
            return np.where(first > 0, first, 1)
        return np.maximum(first, np.median(first[first > 0]) / 100)

    def _at(self, weights: dict[int, float]) -> np.ndarray:
        """Return each cell's volume, and in air also its mass, in a weighted sum of records."""
        problem, output, air = self._problem, self._problem.output, self._problem.model.grid.air
        if not output.axes:
            return self._of_own_cells(weights)
        distinct, which = np.unique(self._column, return_inverse=True)
        columns = problem.blended_columns(weights, distinct, walls=not (air and output.vertical))
        edges = output.axes.get(output.vertical or "", np.array([0, 1e9]))
        if output.vertical == "depth":
            z = np.add.outer(-edges, 0 * columns.datum)
        else:
            z = np.add.outer(edges, columns.z[:, 0])
        bounds = [z.clip(columns.z[:, 0], columns.z[:, -1])]
        bounds += [np.array([q_at(columns, each, air) for each in z])] if air else []
        sizes = [np.abs(np.diff(each, axis=0)) for each in bounds]
        return np.array(
            [np.stack([self._summed(layer[which]) for layer in each], axis=-1) for each in sizes]
        )

    def _of_own_cells(self, weights: dict[int, float]) -> np.ndarray:
        """Return `_at` for the model's own cells, whose layers in the file may have been split."""
        problem, grid = self._problem, self._problem.model.grid
        columns = problem.blended_columns(weights, np.arange(grid.wet.size))
        bounds = np.flatnonzero(np.diff(grid.in_file, prepend=-1, append=-1))
        way = 1 if grid.in_file[0] == 0 else -1  # of the file's layers
        sizes = np.empty((1 + grid.air, grid.wet.size, len(bounds) - 1))
        for own, values in zip(sizes, (columns.z, columns.q), strict=False):
            values = values if len(bounds) == grid.layers + 1 else values[:, bounds]
            np.multiply(np.diff(values)[:, ::way], grid.area.reshape(-1, 1), out=own)
        return sizes.reshape(-1, *problem.shape)
