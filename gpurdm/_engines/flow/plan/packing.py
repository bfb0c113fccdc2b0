"""Packs a move as the kernel's params.h declares it."""

import itertools
import math
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from gpurdm._backends.packing import Packer, records
from gpurdm._case.regions import polygon_table
from gpurdm._contract import Job, Kernel
from gpurdm._execution.tally import Parts
from gpurdm._results.scores import BAND_BITS

from ..case.problem import Problem
from ..geometry import wrapped
from ..twin import Twin
from .births import Shares
from .moves import Move

TERMS = ("released", "remaining", "outside", "deposited", "exited")
_MOST_BANDS = 8


def make_kernel(precision: str, air: bool, in_flight: bool) -> Kernel:
    features = ("LONG_STEP", True), ("CHANGING", False), ("IN_FLIGHT", in_flight), ("AIR", air)
    return Kernel("engines/flow/kernel.h", precision, features, queue=True)


def kernels() -> Iterator[Kernel]:
    return itertools.starmap(
        make_kernel, itertools.product(("float32", "float64"), *[(False, True)] * 2)
    )


class Plan:
    """What all the moves of a problem share. A job's counters are those of one output."""

    def __init__(self, problem: Problem, cells: bool) -> None:
        self.problem, self.shares, self.cells = problem, Shares.of(problem), cells
        setting, air = problem.setting, problem.model.grid.air
        self.kernel = make_kernel(setting.precision, air, setting.in_flight != 0)
        lives = problem.material.decay_rate * (
            problem.output.times[-1] - problem.releases.times.min()
        )
        span = lives - self.shares.log_weights.min() + (air and setting.way < 0)
        self.bands = min(math.ceil(span / (BAND_BITS * math.log(2))), _MOST_BANDS)
        self.width, shape = max(2 * self.bands, 1), problem.shape
        self.parts = Parts(
            terms=(len(TERMS), self.width),
            regions=(len(problem.sources), len(problem.regions), self.width),
            ground=(*shape[:2], self.width * (cells and problem.material.deposition > 0)),
            cells=(*shape, self.width * cells),
        )

    def afloat_scale(self, output: int) -> float:
        """The logarithm of the largest weight in the fluid, if all sources were alike."""
        problem = self.problem
        time, times = problem.output.times[output], problem.releases.times
        latest = times[times[:, 0] <= time, 1].max(initial=-math.inf)
        age = time - (problem.output.average or 0) - latest
        return -problem.material.decay_rate * age if 0 < age < math.inf else 0.0

    @cached_property
    def _polygons(self) -> np.ndarray:
        return polygon_table(self.problem.regions, self.problem.chart.origin)

    def job(self, move: Move, seed: int, first: int, state: np.ndarray, tallied: bool) -> Job:
        problem, material, (start, end) = self.problem, self.problem.material, move.span
        packer = Packer("engines/flow/params.h", problem.setting.precision)
        interval, releases = problem.interval(move.interval), problem.releases
        packer.set("", layers=problem.model.grid.layers, row=problem.model.grid.wet.shape[1])
        births = records(releases.times[:, 0] - start, self.shares.log_weights, releases.source, 0)
        packer.set(
            "move",
            length=end - start,
            longest=move.longest,
            share=(start - problem.record_times[move.interval]) / interval.seconds,
            pace=1 / interval.seconds,
            number=move.number,
            first_step=move.first_step,
            releases=packer.add(births),
            first_particle=first,
            **{
                name: (time - start, spread)
                for name, (time, spread) in (("from", move.after), ("to", move.until))
            },
        )
        packer.set(
            "physics",
            horizontal=problem.horizontal,
            settling=material.settling_velocity,
            deposition=material.deposition,
            sink_share=material.deposition and 1 - problem.setting.carried / material.deposition,
            decay_rate=min(material.decay_rate, 1e20),
        )
        if tallied := tallied and move.output is not None:
            self._add_tallies(packer, move)
        return Job(
            self.kernel,
            seed,
            packer.params,
            (packer.tables,),
            np.array([16 * (move.steps + 1)]),
            Twin(
                seed,
                packer.params,
                packer.tables,
                interval.tables,
                self.parts,
                problem.regions,
                problem.chart.origin,
            ),
            counters=self.parts.size * tallied,
            first_busy=self.parts.starts["regions"] * tallied,
            fields=(state,),
            load_arrays=interval.tables,
        )

    def _add_tallies(self, packer: Packer, move: Move) -> None:
        problem, output, starts = self.problem, self.problem.output, self.parts.starts
        assert move.output is not None
        origin, axes = problem.chart.origin, dict(output.axes)
        if "lon" in axes:
            middle = axes["lon"][[0, -1]].mean()
            axes["lon"] = axes["lon"] - middle + wrapped(middle - origin[0])
            packer.set("tallies", middle_lon=wrapped(middle - origin[0]))
        if "lat" in axes:
            axes["lat"] = axes["lat"] - origin[1]
        if output.vertical:
            axes["vertical"] = axes.pop(output.vertical)
        first_plane, end_plane = move.planes or (0, 1)
        packer.set(
            "tallies",
            has_budget=move.planes is None,
            has_cells=self.cells
            and (move.planes is not None or not (output.average and output.concentration)),
            first_plane=first_plane,
            end_plane=end_plane,
            bands=self.bands,
            afloat_scale=self.afloat_scale(move.output),
            own_cells=not axes,
            from_far_wall=output.vertical == "height" and not problem.model.grid.air,
            file_layers=problem.shape[2],
            layer_in_file=packer.add(problem.model.grid.in_file),
            polygons=packer.add(self._polygons),
            region_count=len(problem.regions),
            regions=starts["regions"],
            cells=starts["cells"],
            ground=starts["ground"] * (starts["cells"] > starts["ground"]),
            **{name: (packer.add(edges), len(edges) - 1) for name, edges in axes.items()},
        )
