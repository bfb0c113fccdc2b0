"""Packs the parameters of a subsegment, as kernels/engines/flow/params.h declares them."""

import itertools
import math
from collections.abc import Iterator
from functools import cached_property, partial

import numpy as np

from gpurdm._backends.counters import BAND_BITS
from gpurdm._backends.job import Job, Kernel
from gpurdm._backends.packing import Packer, pack_structs
from gpurdm._case.regions import polygon_table
from gpurdm._execution.tally import Parts

from ..case.problem import FlowProblem
from ..geometry import wrapped
from ..numpy_reference.segment import NumpyReference
from ..numpy_reference.tally import OutputTally
from ..state import HEADER, TERMS, Row
from ..table_spec import make_kernel
from .births import DENSEST_AIR, ReleaseWeights
from .schedule import STAGGER, Schedule, Subsegment
from .segments import Segment

_MOST_BANDS = 8
_structs = partial(pack_structs, HEADER)


def kernels() -> Iterator[Kernel]:
    """Yield every variant of the flow's two kernels."""
    names, precisions = ("kernel", "table_kernel"), ("float32", "float64")
    return itertools.starmap(
        make_kernel, itertools.product(names, precisions, *[(False, True)] * 2)
    )


class FlowPlan:
    """Makes the jobs of a problem, and holds what they share: the particles' weights, and the
    layout of the counters.

    A job's counters are those of one output. `cells` says whether they include the output's grid.
    """

    def __init__(self, problem: FlowProblem, cells: bool) -> None:
        self.problem, self.weights, self.cells = problem, ReleaseWeights.of(problem), cells
        spec, air = problem.spec, problem.model.grid.air
        self.kernel = spec.kernel()
        # Weights are tallied in as many bands as their range needs (kernels/core/counters.h).
        run = problem.output.times[-1] - problem.releases.times.min()
        lives = problem.material.decay_rate * run
        log_range = lives - self.weights.log_weights.min() + (air and spec.direction < 0)
        self.bands = min(math.ceil(log_range / (BAND_BITS * math.log(2))), _MOST_BANDS)
        # Standard errors need the sum of each score times its release's weight. That follows from
        # the other sums, unless the releases differ in weight and the weights change on the way.
        changing = problem.material.decay_rate > 0 or (air and spec.direction < 0)
        self.has_products = bool(changing and self.weights.log_weights.any())
        self.width, shape = max(2 * self.bands, 1), problem.shape
        shapes = {
            "terms": (len(TERMS), self.width),
            "sources": (len(problem.sources) * bool(problem.regions), self.width),
            "regions": (len(problem.sources), len(problem.regions), self.width),
            "ground": (*shape[:2], self.width * (cells and problem.material.deposition > 0)),
            "cells": (*shape, self.width * cells),
        }
        products = {f"{name}_products": each for name, each in shapes.items() if self.has_products}
        self.parts = Parts(**shapes, **products)

    def log_scale(self, output: int) -> float:
        """Return the logarithm of the largest weight in the fluid at an output, if all sources were
        alike. Weights are tallied relative to it, so that decay does not round them to 0."""
        problem = self.problem
        time, times = problem.output.times[output], problem.releases.times
        latest = times[times[:, 0] <= time, 1].max(initial=-math.inf)
        age = time - (problem.output.average or 0) - latest
        return -problem.material.decay_rate * age if 0 < age < math.inf else 0.0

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
        state: np.ndarray,
        tallied: bool,
    ) -> Job:
        """Return the job of one subsegment, for the particles of `state` from number `first` on."""
        problem, material, spec = self.problem, self.problem.material, self.problem.spec
        packer, segment = Packer(HEADER, spec.precision), subsegment.segment
        shape, start = subsegment.tables.interval.profiles, segment.span[0]
        packer.set("layout", **spec.kernel_layout(shape))
        packer.set("", probes=len(state) > Row.CURRENT)
        self._add_subsegment(packer, subsegment, first)
        packer.set(
            "steps",
            longest=subsegment.longest,
            coarseness=schedule.coarseness,
            youngest=schedule.youngest,
            stagger=STAGGER * (material.deposition > 0),
            output=segment.next_output - start,
            sample=(segment.next_sample[0] - start, segment.next_sample[1]),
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
        if tallied := tallied and segment.output is not None:
            self._add_tallies(packer, segment)
        output_tally = OutputTally(self.parts, problem.regions, problem.geometry.origin)
        tables = packer.tables
        return Job(
            self.kernel,
            seed,
            packer.params,
            (tables,),
            np.array([16 * (subsegment.steps + 1)]),
            NumpyReference(
                seed,
                packer.params,
                tables,
                spec,
                shape.nodes,
                subsegment.tables.arrays,
                output_tally,
            ),
            counters=self.parts.size * tallied,
            first_bin=self.parts.starts["sources"] * tallied,
            fields=(state,),
            load_arrays=subsegment.tables.arrays,
        )

    def _add_subsegment(self, packer: Packer, subsegment: Subsegment, first: int) -> None:
        """Fill the kernel's Subsegment, and add the table of releases."""
        segment = subsegment.segment
        releases = self.problem.releases
        interval = subsegment.tables.interval
        start, end = segment.span
        low, high = interval.profiles.period_edges[subsegment.tables.period :][:2]
        time_weight = (start - self.problem.record_times[segment.interval]) / interval.seconds
        starts, weights = releases.times[:, 0] - start, self.weights.log_weights
        births = _structs("ReleaseVec", start=starts, log_weight=weights, source=releases.source)
        after, until = ((time - start, spread) for time, spread in (segment.after, segment.until))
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

    def _add_tallies(self, packer: Packer, segment: Segment) -> None:
        """Fill the kernel's Tallies. Longitudes and latitudes count from the grid's middle, so that
        float32 resolves them."""
        problem, output, starts = self.problem, self.problem.output, self.parts.starts
        assert segment.output is not None
        origin, axes = problem.geometry.origin, dict(output.axes)
        if "lon" in axes:
            middle = axes["lon"][[0, -1]].mean()
            axes["lon"] = axes["lon"] - middle + wrapped(middle - origin[0])
            packer.set("tallies", middle_lon=wrapped(middle - origin[0]))
        if "lat" in axes:
            axes["lat"] = axes["lat"] - origin[1]
        if output.vertical:
            axes["vertical"] = axes.pop(output.vertical)
        first_phase, end_phase = segment.phases or (0, 1)
        packer.set(
            "tallies",
            has_budget=segment.phases is None,
            has_cells=self.cells and (segment.phases is not None or not output.cells_are_means),
            products=starts.get("terms_products", 0),
            first_phase=first_phase,
            end_phase=end_phase,
            bands=self.bands,
            log_scale=self.log_scale(segment.output),
            own_cells=not axes,
            from_far_wall=output.vertical == "height" and not problem.model.grid.air,
            file_layers=problem.shape[2],
            layer_in_file=packer.add(problem.model.grid.in_file),
            polygons=packer.add(self._polygons),
            region_count=len(problem.regions),
            sources=starts["sources"],
            regions=starts["regions"],
            cells=starts["cells"],
            ground=starts["ground"] * (starts["cells"] > starts["ground"]),
            **{name: (packer.add(edges), len(edges) - 1) for name, edges in axes.items()},
        )
