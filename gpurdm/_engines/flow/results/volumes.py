"""Finds how much fluid each cell of the output holds."""

from collections import defaultdict
from functools import cached_property

import numpy as np

from ..case.problem import FlowProblem
from ..case.sources import q_at
from ..plan.weights import DENSEST_AIR

# A bin that the tide fills or empties has its volume tabulated in so many parts of an interval,
# within so many numbers in all. Its exposure then misses up to a quarter of a part each time.
_PARTS, _TABULATED = (4, 128), 2**24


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
        if self._has_tidal_bins:
            spans = zip(edges, edges[1:], fractions, strict=False)
            means = (self._mean_under_the_tide(a, b) * fraction for a, b, fraction in spans)
            return np.asarray(sum(means))[None]
        parts = [
            (problem.record_weights(t), each) for t, each in zip(middles, fractions, strict=True)
        ]
        if problem.output.vertical:
            return np.asarray(sum(self._at(weights) * fraction for weights, fraction in parts))
        # With no bins of height, the fluid is linear in the records.
        summed: dict[int, float] = defaultdict(float)
        for weights, fraction in parts:
            for number, weight in weights.items():
                summed[number] += weight * fraction
        return self._at(summed)

    @property
    def _has_tidal_bins(self) -> bool:
        """Whether the surface may fill or empty a bin, whose volume is then not linear in time."""
        model = self._problem.model
        return bool(self._problem.output.vertical) and not (model.grid.air or model.is_rigid)

    def _water_depths(self, weights: dict[int, float]) -> np.ndarray:
        z = self._problem.blended_columns(weights, self._column, walls=True).z
        return z[:, -1] - z[:, 0]

    def _mean_under_the_tide(self, start: float, end: float) -> np.ndarray:
        """Return each bin's mean volume over a time in which the water's depth H is linear. The
        water within a distance d of the bed or of the surface is min(d, H) thick."""
        problem, means = self._problem, []
        ends = [self._water_depths(problem.record_weights(time)) for time in (start, end)]
        low, high = np.sort(ends, axis=0)
        for edge in problem.output.axes[problem.output.vertical or ""].clip(0):
            # For this fraction of the time, the water is shallower than the edge.
            shallower = (edge - low).clip(0, high - low) / np.maximum(high - low, 1e-300)
            means.append(np.minimum(edge, high) - shallower * (np.minimum(edge, high) - low) / 2)
        return np.stack([self._summed(each.clip(0)) for each in np.diff(means, axis=0)], axis=-1)

    def through_interval(self, number: int) -> np.ndarray:
        """Return each cell's `divisor` at even times from a record to the next, as (times, cells).
        The two records are enough, unless the surface passes an edge of the bins between them."""
        problem, records = self._problem, [{number + n: 1.0} for n in (0, 1)]
        first, last = (self.fluid(each).ravel() for each in records)
        if not self._has_tidal_bins:
            return np.array([first, last])
        edges = problem.output.axes[problem.output.vertical or ""]
        before, after = map(self._water_depths, records)
        edge, own = np.nonzero((before > edges[:, None]) != (after > edges[:, None]))
        parts = int(np.clip(_TABULATED // len(first), *_PARTS)) if len(own) else 1
        table = np.empty((parts + 1, len(first)), np.float32)
        rows = self._bin[own] * len(edges) + edge
        size = len(first) // (len(edges) - 1) * len(edges)
        ends = [np.minimum(edges[edge], each[own]) for each in (before, after)]
        for part, weight in enumerate(np.linspace(0, 1, parts + 1)):
            # This is what a straight line between the records misses, on the near side of each
            # edge.
            depth = before[own] + weight * (after[own] - before[own])
            missed = np.minimum(edges[edge], depth) - (ends[0] + weight * (ends[1] - ends[0]))
            within = np.bincount(rows, self._area[own] * missed, size).reshape(-1, len(edges))
            table[part] = first + weight * (last - first) + np.diff(within).ravel()
        return table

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
