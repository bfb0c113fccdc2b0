"""Packs a block of runs into the parameters and tables that the kernel's params.h declares."""

import itertools
import math
from collections.abc import Iterator
from functools import partial

import numpy as np

from gpurdm._backends.job import Job, Kernel
from gpurdm._backends.packing import Packer, pack_structs
from gpurdm._case.regions import polygon_table

from . import profiles
from .case.resolve import FootprintProblem
from .numpy_reference import MAP_SPEED, NOISE_CUBIC, WORDS, Block, follow

_HEADER = "engines/footprint/params.h"
SLOTS = (2, 10)  # the regions that a kernel can score at once
_FORWARD_KEY = 0xD1B54A32D192ED03  # changes the seed, so that the two ways share no random word


def make_kernel(precision: str, slots: int) -> Kernel:
    # Small packs and rolled steps compile in under half the time, and run as fast.
    features = ("SLOTS", slots), ("LONG_STEP", True)
    return Kernel("engines/footprint/kernel.h", precision, features, refill=True)


def kernels() -> Iterator[Kernel]:
    """Yield every kernel that this engine can ask for."""
    return itertools.starmap(make_kernel, itertools.product(("float32", "float64"), SLOTS))


class FootprintPlan:
    """Makes the jobs of a problem.

    Positions are measured from the first sensor, so that float32 holds them with enough digits.
    """

    def __init__(self, problem: FootprintProblem) -> None:
        self.problem, self.origin = problem, problem.sensors[0].points[0, :2]
        self.slots = SLOTS[len(problem.regions) > SLOTS[0]]
        self.kernel = make_kernel(problem.precision, self.slots)
        self.map_words = WORDS * math.prod(problem.map_shape)
        self._regions = polygon_table(problem.regions, self.origin, rising=False)
        segments = [sensor.segments for sensor in problem.sensors]
        self.segments = most = max(map(len, segments))
        self._segments = np.array(
            [np.pad(each, ((0, most - len(each)), (0, 0)), "edge") for each in segments]
        )
        fractions = [sensor.fractions for sensor in problem.sensors]
        self._fractions = np.array(
            [np.pad(each, (0, most - len(each)), constant_values=2) for each in fractions]
        )

    def block(
        self, runs: np.ndarray, first: int, regions: range, mapped: bool, forward: bool
    ) -> Block:
        """Return the parameters of some runs, for their trajectories from number `first` on."""
        problem, given = self.problem, self.problem.records
        record, sensor = np.divmod(runs, len(problem.sensors))
        speed, inverse, z0 = (
            values[record] for values in (given.friction_velocity, given.inverse_length, given.z0)
        )
        u_variance, v_variance, w_variance = (given.ratios[axis][record] ** 2 for axis in "uvw")
        # No component may lose more than 4 alpha of its memory in a step, or Euler's step errs.
        least = np.minimum((u_variance * w_variance - 1) / (u_variance + w_variance), v_variance)
        shortening = np.minimum(4 * least / w_variance, 1)
        lid = None if given.lid is None else given.lid[record]
        if lid is not None:
            # Euler's step gathers a mixed layer at the ground, by about 0.3 alpha ln(h / z0).
            shortening /= np.where(
                problem.reaches_top[record], np.maximum(np.log(lid / z0) / 2, 1), 1
            )
        alpha = problem.forward_alpha if forward else problem.alpha
        segments = self._segments[sensor]
        bearing = np.radians(given.direction[record])
        return Block(
            seed=problem.seed ^ _FORWARD_KEY * forward,
            forward=forward,
            runs=runs,
            first=first,
            z0=z0,
            inverse_length=inverse,
            u_variance=u_variance,
            v_variance=v_variance,
            bw=np.sqrt(w_variance),
            largest_sigma=np.sqrt(np.maximum(4 * np.minimum(u_variance, v_variance), w_variance)),
            noise_scale=np.sqrt(2 * alpha * shortening),
            bearing=bearing,
            fetch=(problem.forward_fetch if forward else problem.fetch)[record, sensor],
            cutoff=problem.cutoff,
            lid=lid,
            deposition=problem.deposition / speed,
            map_scale=MAP_SPEED / speed,
            sensor=sensor,
            segments=segments,
            fractions=self._fractions[sensor],
            winds=profiles.wind(segments[..., 2], z0[:, None], inverse[:, None]),
            regions=list(problem.regions.values())[regions.start : regions.stop],
            axes=problem.axes if mapped else {},
        )

    def job(self, runs: np.ndarray, first: int, regions: range, mapped: bool, forward: bool) -> Job:
        """Return the job of some runs, which number a power of two. Its particle n belongs to the
        run n % len(runs), and is that run's trajectory first + n // len(runs)."""
        block = self.block(runs, first, regions, mapped, forward)
        packer = Packer(_HEADER, self.problem.precision)
        rows = pack_structs(
            _HEADER,
            "Run",
            z0=block.z0,
            inverse_length=block.inverse_length,
            u_variance=block.u_variance,
            bw=block.bw,
            v_precision=1 / block.v_variance,
            largest_sigma=block.largest_sigma,
            karman_over_c0=profiles.KARMAN / profiles.kolmogorov(block.bw),
            noise_scale=block.noise_scale,
            sine=np.sin(block.bearing),
            cosine=np.cos(block.bearing),
            fetch=block.fetch,
            number=runs,
            deposition=block.deposition,
            map_scale=block.map_scale,
            ground_sigma=block.bw * profiles.sigma_growth(block.z0, block.inverse_length),
            sensor=block.sensor,
        )
        x, y, z, east, north, length = np.moveaxis(block.segments, -1, 0)
        place = {"x": x - self.origin[0], "y": y - self.origin[1], "z": z, "wind": block.winds}
        starts = pack_structs(
            _HEADER, "SensorSegment", **place, east=east, north=north, length=length
        )
        tables = {
            "runs": rows,
            "starts": starts,
            "fractions": block.fractions,
            "regions": self._regions,
        }
        # These are roughly the steps of a trajectory, times noise_scale^2.
        lengths = 12 * (1 + np.log1p(block.fetch / (block.z0 if forward else z.min(axis=1))))
        if block.lid is not None:
            wind = profiles.wind(block.lid, block.z0, block.inverse_length)
            tables["lids"] = pack_structs(_HEADER, "Lid", z=block.lid, wind=wind)
            lengths += 2 * block.fetch / block.lid
        packer.set("tables", **{name: packer.add(values) for name, values in tables.items()})
        for (name, edges), origin in zip(block.axes.items(), self.origin, strict=False):
            packer.set(name, edges=packer.add(edges - origin), bins=len(edges) - 1)
        map_word = WORDS * len(runs) * len(regions)
        packer.set(
            "",
            run_bits=len(runs).bit_length() - 1,
            first_trajectory=first,
            segments=self.segments,
            first_region=regions.start,
            regions=len(regions),
            mapped=mapped,
            lidded=block.lid is not None,
            deposits=self.problem.deposition > 0,
            forward=forward,
            map_word=map_word,
            noise_cubic=NOISE_CUBIC,
            top=block.top,
            cutoff=block.cutoff,
        )
        steps = np.mean(lengths / block.noise_scale**2)
        counters = map_word + mapped * self.map_words
        return Job(
            self.kernel,
            block.seed,
            packer.params,
            (packer.tables,),
            np.array([steps]),
            partial(follow, block),
            counters,
            0,
        )
