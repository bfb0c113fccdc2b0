"""Finds how much fluid each cell of the output holds."""

from functools import cached_property

import numpy as np

from ..case.problem import FlowProblem
from ..case.sources import q_at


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
        if start >= time:
            return self._at(time)
        edges = np.union1d([start, time], records[(records > start) & (records < time)])
        middles, weights = (edges[1:] + edges[:-1]) / 2, np.diff(edges) / (time - start)
        parts = (self._at(middle) * weight for middle, weight in zip(middles, weights, strict=True))
        return np.asarray(sum(parts))

    def _at(self, time: float) -> np.ndarray:
        """Return each cell's volume, and in air also its mass, at one time."""
        problem, output, air = self._problem, self._problem.output, self._problem.model.grid.air
        distinct, which = np.unique(self._column, return_inverse=True)
        columns = problem.columns_at(time, distinct)
        if not output.axes:
            layers = np.eye(problem.shape[2])[problem.model.grid.in_file]
            sizes = [(np.diff(each) @ layers).T for each in (columns.z, columns.q)[: 1 + air]]
        else:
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
