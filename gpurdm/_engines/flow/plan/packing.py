"""Packs the parameters of a subsegment, as kernels/engines/flow/params.h declares them."""

import itertools
import math
from collections.abc import Callable, Iterator
from functools import cached_property, partial

import numpy as np

from gpurdm import _limits
from gpurdm._arrays import Array
from gpurdm._backends.base import Backend
from gpurdm._backends.counters import BAND_BITS
from gpurdm._backends.job import Job, Kernel
from gpurdm._backends.packing import Packer, pack_structs
from gpurdm._case.regions import polygon_table
from gpurdm._execution.tally import Parts
from gpurdm._results.batches import batch_count

from ..case.problem import FlowProblem
from ..geometry import wrapped
from ..numpy_reference.segment import NumpyReference
from ..numpy_reference.tally import OutputTally
from ..state import HEADER, TERMS, PathTerm, Row
from ..table_spec import make_kernel, particle_kernel
from .schedule import STAGGER, Schedule, Subsegment
from .segments import Segment
from .time_bins import time_bins
from .weights import DENSEST_AIR, ReleaseWeights

_MOST_BANDS, _MOST_PATH_BANDS = 8, 3  # a path's scores have more bits to a band
_CELLS_VISITED = (
    4  # about so many for each particle in a bin of time, on a grid that is far from full
)
_structs = partial(pack_structs, HEADER)


def kernels() -> Iterator[Kernel]:
    """Yield every variant of the flow's three kernels."""
    names, precisions = ("kernel", "table_kernel"), ("float32", "float64")
    yield from itertools.starmap(
        make_kernel, itertools.product(names, precisions, *[(False, True)] * 2)
    )
    yield from map(particle_kernel, precisions)


class FlowPlan:
    """Makes the jobs of a problem, and holds what they share: the particles' weights, and the
    layout of the counters.

    The counters hold a snapshot at one output, and then the open bin of time of any "mean" and any
    "exposure". `cells` says whether they include the output's grid. A plan with `single_samples`
    takes its time means as format 2 did, among the snapshot's cells.
    """

    def __init__(self, problem: FlowProblem, cells: bool, single_samples: bool = False) -> None:
        self.problem, self.weights = problem, ReleaseWeights.of(problem)
        self.cells, self.single_samples = cells, single_samples
        spec, air = problem.spec, problem.model.grid.air
        self.kernel, self.bins = spec.kernel(), {} if single_samples else time_bins(problem)
        # Weights are tallied in as many bands as their range needs (kernels/core/counters.h).
        run = problem.output.times[-1] - problem.releases.times.min()
        lives = problem.material.decay_rate * run
        log_range = lives - self.weights.log_weights.min() + (air and spec.direction < 0)
        self.bands = min(math.ceil(log_range / (BAND_BITS * math.log(2))), _MOST_BANDS)
        # Standard errors need the sum of each score times its release's weight. That follows from
        # the other sums, unless the releases differ in weight and the weights change on the way.
        changing = problem.material.decay_rate > 0 or (air and spec.direction < 0)
        self.has_products = bool(changing and self.weights.log_weights.any())
        self.width, shape, groups = max(2 * self.bands, 1), problem.shape, problem.groups
        shapes = {
            "terms": (groups, len(TERMS), self.width),
            "sources": (1, len(problem.sources) * bool(problem.regions), self.width),
            "regions": (1, len(problem.sources), len(problem.regions), self.width),
            "ground": (
                groups,
                *shape[:2],
                self.width * (cells and problem.material.deposition > 0),
            ),
            "cells": (groups, *shape, self.width * (cells and "mean" not in self.bins)),
        }
        shapes |= {f"{name}_products": each for name, each in shapes.items() if self.has_products}
        self.snapshot_size = Parts(**shapes).size
        self.path_bands = min(self.bands, _MOST_PATH_BANDS)
        path = groups, PathTerm.PATH_CELLS + math.prod(shape), max(self.path_bands, 1)
        bins = sum(len(each.edges) - 1 for each in self.bins.values())
        self.batches = batch_count(math.prod(path) * max(len(self.bins), bins))
        # The host keeps the visited cells of every bin of time, for the run and for its check.
        kept = bins * min(math.prod(path), _CELLS_VISITED * problem.particles or math.inf)
        self.path_bytes = int(16 * self.batches * (len(self.bins) * math.prod(path) + kept))
        self.parts = Parts(**shapes, **dict.fromkeys(self.bins, (*path, self.batches)))
        advice = "Use fewer bins, or leave out by_source."
        _limits.require("output: the words of its tallies", self.parts.size, 2**31 - 1, advice)

    def log_scale(self, output: int) -> float:
        """Return the logarithm of the largest weight in the fluid at an output, if all sources were
        alike. Weights are tallied relative to it, so that decay does not round them to 0."""
        time, window = self.problem.output.times[output], self.problem.output.average
        return self.log_scale_during((time - (window or 0) * self.single_samples, time))

    def log_scale_during(self, span: tuple[float, float]) -> float:
        """Return the highest that `log_scale` would be during a span of time."""
        times = self.problem.releases.times
        age = span[0] - times[times[:, 0] <= span[1], 1].max(initial=-math.inf)
        return -self.problem.material.decay_rate * age if 0 < age < math.inf else 0.0

    @cached_property
    def _polygons(self) -> np.ndarray:
        return polygon_table(self.problem.regions, self.problem.geometry.origin, rising=True)

    @cached_property
    def _ranges(self) -> np.ndarray:
        """The HeightsVec of each release."""
        low, high, from_bed = np.transpose([(*s.heights, s.from_bed) for s in self.problem.sources])
        table = _structs("HeightsVec", low=low, high=high, from_bed=from_bed)
        return table[self.problem.releases.source]

    def job(
        self,
        schedule: Schedule,
        subsegment: Subsegment,
        seed: int,
        first: int,
        fields: tuple[Array, ...],
        load_arrays: Callable[[Backend], tuple[Array, ...]],
        tallied: bool,
    ) -> Job:
        """Return the job of one subsegment, for a batch of particles from number `first` on.

        `fields` are their state, and then the fluid in each cell through the interval if that
        changes and is needed. `load_arrays` returns the subsegment's tables.
        """
        problem, material, spec = self.problem, self.problem.material, self.problem.spec
        packer, segment = Packer(HEADER, spec.precision), subsegment.segment
        shape, start = subsegment.tables.interval.profiles, subsegment.span[0]
        packer.set("layout", **spec.kernel_layout(shape))
        packer.set("", probes=len(fields[0]) > Row.CURRENT)
        self._add_subsegment(packer, subsegment, first)
        packer.set(
            "steps",
            longest=subsegment.longest,
            coarseness=schedule.coarseness,
            youngest=schedule.youngest,
            stagger=STAGGER * (material.deposition > 0),
            output=segment.next_output - start,
            sample=(segment.samples.next[0] - start, segment.samples.next[1]),
            scored=tallied and bool(segment.bins),
            fitted_step=subsegment.tables.fitted_step,
            fits=subsegment.tables.fits,
            table_size=spec.layout.grid.columns * spec.profile_size(shape.nodes),
        )
        packer.set(
            "physics",
            horizontal=problem.horizontal,
            settling=material.settling_velocity,
            deposition=material.deposition,
            sink_fraction=material.deposition and 1 - spec.advected_settling / material.deposition,
            longest_sink=spec.longest_sink,
            through_cut=spec.through_cut,
            decay_rate=min(material.decay_rate, 1e20),
            densest=DENSEST_AIR * (spec.air and spec.direction < 0),
        )
        if tallied := tallied and (subsegment.output is not None or bool(segment.bins)):
            self._add_grid(packer)
            self._add_scores(
                packer, segment, len(fields[1]) // math.prod(problem.shape) - 1 if fields[1:] else 0
            )
            if subsegment.output is not None:
                self._add_snapshot(packer, subsegment, subsegment.output)
        tally = OutputTally(self.parts, problem.regions, problem.geometry.origin)
        tables = packer.tables
        return Job(
            self.kernel,
            seed,
            packer.params,
            (tables,),
            np.array([16 * (subsegment.steps + 1)]),
            NumpyReference(seed, packer.params, tables, spec, shape.nodes, load_arrays, tally),
            counters=self.parts.size * tallied,
            first_bin=self.parts.starts["sources"] * tallied,
            fields=fields,
            load_arrays=load_arrays,
            series=spec.token,
        )

    def _add_subsegment(self, packer: Packer, subsegment: Subsegment, first: int) -> None:
        """Fill the kernel's Subsegment, and add the table of releases."""
        segment = subsegment.segment
        releases = self.problem.releases
        interval = subsegment.tables.interval
        start, end = subsegment.span
        low, high = interval.profiles.period_edges[subsegment.tables.period :][:2]
        time_weight = (start - self.problem.record_times[segment.interval]) / interval.seconds
        starts, weights = releases.times[:, 0] - start, self.weights.log_weights
        births = _structs("ReleaseVec", start=starts, log_weight=weights, source=releases.source)
        after, until = (
            (time - start, spread)
            for time, spread in (segment.samples.after, segment.samples.until)
        )
        packer.set(
            "subsegment",
            length=end - start,
            flow=(time_weight, 1 / interval.seconds),
            mixing=((time_weight - low) / (high - low), 1 / ((high - low) * interval.seconds)),
            number=subsegment.number,
            releases=packer.add(np.hstack([births, self._ranges])),
            first_particle=first,
            **{"from": after, "to": until},
        )

    def _add_grid(self, packer: Packer) -> None:
        """Describe the output's grid in the kernel's Tallies. Longitudes and latitudes count from
        the grid's middle, so that float32 resolves them."""
        problem, output = self.problem, self.problem.output
        origin, axes = problem.geometry.origin, dict(output.axes)
        if "lon" in axes:
            middle = axes["lon"][[0, -1]].mean()
            axes["lon"] = axes["lon"] - middle + wrapped(middle - origin[0])
            packer.set("tallies", middle_lon=wrapped(middle - origin[0]))
        if "lat" in axes:
            axes["lat"] = axes["lat"] - origin[1]
        if output.vertical:
            axes["vertical"] = axes.pop(output.vertical)
        packer.set(
            "tallies",
            bands=self.bands,
            own_cells=not axes,
            from_far_wall=output.vertical == "height" and not problem.model.grid.air,
            file_layers=problem.shape[2],
            layer_in_file=packer.add(problem.model.grid.in_file),
            by_source=problem.groups > 1,
            cell_count=math.prod(problem.shape),
            ground_count=math.prod(problem.shape[:2]),
            **{name: (packer.add(edges), len(edges) - 1) for name, edges in axes.items()},
        )

    def _add_scores(self, packer: Packer, segment: Segment, fluid_parts: int) -> None:
        """Say in which bins of time the particles are scored along their paths."""
        packer.set("tallies", fluid_parts=fluid_parts)
        for name, number in segment.bins.items():
            span, tally = (
                self.bins[name].span(number),
                (self.parts.starts[name], self.path_bands, self.batches),
            )
            packer.set(
                "tallies", **{name: (tally, 1 / (span[1] - span[0]), self.log_scale_during(span))}
            )

    def _add_snapshot(self, packer: Packer, subsegment: Subsegment, output: int) -> None:
        """Say what is tallied at the subsegment's end."""
        problem, starts, samples = self.problem, self.parts.starts, subsegment.segment.samples
        phases = [0.0, 1.0]
        if samples.phases:  # each part takes the particles whose own times lie in it
            (time, window), ends = (
                samples.until,
                (subsegment.span[::-1], subsegment.segment.span[::-1]),
            )
            phases = [
                whole if ours == theirs else (time - ours) / window
                for ours, theirs, whole in zip(*ends, samples.phases, strict=True)
            ]
        packer.set(
            "tallies",
            has_budget=not samples.phases,
            has_cells=self.cells and bool(samples.phases or not problem.output.cells_are_means),
            products=starts.get("terms_products", 0),
            first_phase=phases[0],
            end_phase=phases[1],
            log_scale=self.log_scale(output),
            polygons=packer.add(self._polygons),
            region_count=len(problem.regions),
            sources=starts["sources"],
            regions=starts["regions"],
            cells=starts["cells"],
            ground=starts["ground"] * (starts["cells"] > starts["ground"]),
        )
