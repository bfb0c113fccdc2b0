"""Turns a source's own column, held still, into a case that finite volumes solve without noise.

Two runs whose steps are both far too long can agree with each other. They cannot agree with this
reference solution.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np

from gpurdm._accuracy import Errors, against_reference
from gpurdm._mixing.finite_volume import solve_column
from gpurdm._profiles.curve import Table
from gpurdm._results.scores import Estimates, Field

from ..case.problem import FlowProblem, Output, Releases, Source
from ..case.resolve import make_table_spec
from ..case.sources import fluid_in_source
from ..geometry import GridGeometry
from ..grid import spread_evenly
from ..models import open_model
from ..models.base import ReaderOptions, StillColumn
from ..results.masses import MassEstimator
from ..state import TERMS
from .pooling import chosen_outputs

_MOST_SOURCES, _MOST_OUTPUTS, _MOST_BINS = 2, 6, 200
_BINS_FOR_SHAPE = 8  # in which a cloud's shape is judged, where the case has no vertical axis
LABELS = {"remaining": "mass_remaining", "deposited": "mass_deposited"}


def source_columns(problem: FlowProblem) -> list["SourceColumn"]:
    """Return the columns of the lowest and the highest source, unless their steps are exact."""
    numbers = np.unique(problem.releases.source).tolist()
    numbers.sort(key=lambda n: (not problem.sources[n].from_bed, problem.sources[n].heights))
    ends = {problem.sources[n].heights: n for n in (numbers[-1], numbers[0])[:_MOST_SOURCES]}
    return [column for number in ends.values() if (column := SourceColumn(problem, number)).can_err]


class SourceColumn:
    """The column under the middle of one source, with its K frozen at the middle of the release.

    `problem` is the still column's case. It has the flow's times, and so takes the flow's steps.
    `can_err` is false if the vertical step is exact there at any length.
    """

    def __init__(self, flow: FlowProblem, number: int) -> None:
        source, material = flow.sources[number], flow.material
        self.name, times = source.name, flow.releases.times[flow.releases.source == number]
        self._start, self._duration = float(times.min()), float(np.ptp(times))
        self.time = self._start + self._duration / 2
        weights = fluid_in_source(flow, number, self._start)
        self.column = source.pieces.column[np.cumsum(weights).searchsorted(weights.sum() / 2)]
        if (cut := flow.model.grid.cut) is not None and cut.flat[self.column]:
            through = {"deposition_velocity": max(material.settling_velocity, 0)}
            material = material.model_copy(update=through)
        still, interfaces = _held_still(flow, self.column, self.time)
        self.table = Table(still.z, still.k[None])
        low, high = (np.add(source.heights, still.z[0] * source.from_bed)).clip(*still.z[[0, -1]])
        self._heights = float(low), float(high)
        mixed = (low, high) == tuple(still.z[[0, -1]]) or np.ptp(still.k) == 0
        sinks = material.settling_velocity or material.deposition
        self.can_err = (
            bool(sinks or not mixed) and still.k.any() and flow.output.times[-1] > self._start
        )
        self._edges = _edges(flow, interfaces, self.table)

        model = open_model(ReaderOptions((), column=still))
        geometry, edges = GridGeometry(model.grid), _period_times(flow)
        over_bed = low - still.z[0], high - still.z[0]
        self.problem = replace(
            flow,
            model=model,
            geometry=geometry,
            spec=make_table_spec(model, flow.spec.precision, 1, 0, edges, material, 0.0),
            records=[0] * len(edges),
            record_times=edges,
            sources=[Source(self.name, geometry.whole(geometry.columns), over_bed, True)],
            releases=Releases(np.zeros(1, int), np.array([[self._start, times.max()]]), np.ones(1)),
            regions={},
            material=material,
            horizontal=0.0,
            output=Output(
                flow.output.times,
                flow.output.average if flow.output.cells_are_means else None,
                {"height": self._edges - still.z[0]},
                0,
                True,
                flow.output.exposure,
            ),
        )
        self.outputs = chosen_outputs(self.problem, _MOST_OUTPUTS)
        self.resolves_depth = flow.output.concentration and bool(
            flow.output.vertical or not flow.output.axes
        )

    def solve(self, table: Table) -> Estimates:
        """Return the finite volumes' solution for some K, at the outputs `self.outputs`."""
        problem, material = self.problem, self.problem.material
        ages, average = problem.output.times[self.outputs] - self._start, problem.output.average
        windows = {"exposure": np.full(len(ages), -self._start)} if problem.output.exposure else {}
        windows |= {"mean": ages - average} if average else {}
        found = solve_column(
            table,
            self._heights,
            ages,
            self._edges,
            settling=material.settling_velocity,
            deposition=material.deposition,
            decay_rate=material.decay_rate,
            duration=self._duration,
            tolerance=problem.tolerance,
            windows=windows,
        )
        if average:
            mean = found.pop("mean")
            found["concentration"] = Field(
                mean.value / average, mean.variance / average**2, mean.particle_weight
            )
        return found

    @cached_property
    def reference(self) -> Estimates:
        """The solution for the column's own K."""
        return self.solve(self.table)

    def errors(self, masses: MassEstimator) -> Errors:
        """Return the errors of an ensemble of this column, at the outputs `self.outputs`."""
        terms = masses.dense("terms")[self.outputs]
        found = {name: terms[:, TERMS.index(name)] for name in LABELS}
        found["concentration"] = masses.dense("cells")[self.outputs, 0, 0]
        if masses.has("exposure"):
            found["exposure"] = masses.dense("exposure")[self.outputs, 0, 0]
        return against_reference(found, self.reference, self.problem.tolerance)


def _held_still(flow: FlowProblem, column: int, time: float) -> tuple[StillColumn, np.ndarray]:
    """Return one column's K at a time, and the interfaces of its layers in the file."""
    number, time_weight = flow.locate(time)
    interval = flow.interval(number)
    shape = interval.profiles
    period = shape.period_of(time_weight)
    ends = flow.model.profiles(interval.records, shape, period)
    first, last = (np.array(end.of_columns([column]))[..., 0] for end in ends)
    z, k = first + np.interp(time_weight, shape.period_edges[period : period + 2], [0, 1]) * (
        last - first
    )
    interfaces, grid = flow.columns_at(time, [column]).z[0], flow.model.grid
    lowest = int(np.broadcast_to(ends[0].first, grid.wet.shape).flat[column])
    z, k = np.maximum.accumulate(z[lowest:].clip(*interfaces[[0, -1]])), np.maximum(k[lowest:], 0)
    z[[0, -1]] = interfaces[[0, -1]]
    # Of the nodes at one height, only the first and the last say anything.
    z = z.astype(np.float32).astype(float)
    below, above = np.diff(z, prepend=z[0]) > 0, np.diff(z, append=z[-1]) > 0
    own = np.diff(grid.in_file, prepend=-1, append=-1) != 0
    return StillColumn(z[below | above], k[below | above], grid.air), np.unique(interfaces[own])


def _edges(flow: FlowProblem, interfaces: np.ndarray, table: Table) -> np.ndarray:
    """Return the edges of the bins that the case asks for, or else of some that show a shape."""
    axes, (floor, top) = flow.output.axes, table.z[[0, -1]]
    if flow.output.vertical:
        edges = -axes["depth"][::-1] if "depth" in axes else floor + axes["height"]
    elif axes or not flow.output.concentration:
        edges = interfaces[spread_evenly(0, len(interfaces) - 1, _BINS_FOR_SHAPE + 1)]
    else:
        edges = interfaces
    edges = np.unique(edges.clip(floor, top))
    edges = edges if len(edges) > 1 else np.array([floor, top])
    return edges[spread_evenly(0, len(edges) - 1, _MOST_BINS + 1)]


def _period_times(flow: FlowProblem) -> np.ndarray:
    """Return the times of the records and of the periods of K between them."""
    times = flow.record_times
    parts = [
        np.interp(flow.interval(n).profiles.period_edges[:-1], [0, 1], times[n : n + 2])
        for n in range(len(times) - 1)
    ]
    return np.concatenate([*parts, times[-1:]])
