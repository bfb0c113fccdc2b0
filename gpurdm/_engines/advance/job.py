"""One call of `advance`, as jobs for a backend."""

import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from gpurdm._backends.packing import Packer
from gpurdm._backends.random import STEP, Stream
from gpurdm._contract import Job, Kernel, Sample
from gpurdm._mixing.column import KINDS, Column, make_column
from gpurdm._mixing.curve import Curve, Table
from gpurdm._mixing.packing import mixing_features, pack_columns, steps_per_segment
from gpurdm._mixing.schemes import DEFAULT, SCHEMES, Scheme
from gpurdm._mixing.twin.profile import Profile, Stack
from gpurdm._mixing.twin.stepper import Stepper
from gpurdm._mixing.walls import reach

from .bends import step_warning


@dataclass(frozen=True, eq=False)
class Call:
    curve: Curve
    walls: tuple[float, float]
    scheme: Scheme
    seed: int
    dt: float
    first_step: int
    steps: int

    def warning(self) -> str | None:
        if not self.steps or math.isinf(self.walls[1]):
            return None
        middle, times = (self.first_step + self.steps / 2) * self.dt, self.curve.times
        frame = 0 if times is None else int(np.abs(times - middle).argmin())
        return step_warning(self.curve, frame, self.walls, self.scheme, self.dt)

    def jobs(self, z: Any, start: tuple[float, float]) -> Iterator[Job]:
        """For heights that lie within `start`: one, or one for each step if K changes in time."""
        low, high = reach(self.curve.thinned, self.walls, start, np.array([self.dt * self.steps]))
        cloud, changes = (float(low[0]), float(high[0])), self.curve.times is not None
        for first in range(self.first_step, self.first_step + self.steps)[: None if changes else 1]:
            middle = np.array([(first + 0.5) * self.dt]) if changes else None
            column = make_column(self.curve, self.walls, cloud, self.scheme, middle)
            yield replace(self, first_step=first, steps=1 if changes else self.steps).job(column, z)

    def job(self, column: Column, z: Any) -> Job:
        packer = Packer("engines/advance/params.h", z.dtype.name)
        stride = steps_per_segment(column.cell_count)
        pack_columns(packer, [column], self.scheme)
        packer.set(
            "", dt=self.dt, first_step=self.first_step, steps=self.steps, segment_steps=stride
        )
        costs = np.diff(np.append(np.arange(0, self.steps, stride), self.steps)) * column.cell_count
        kernel, twin = _kernel(self.scheme, column.kind, z.dtype.name), partial(self._twin, column)
        return Job(kernel, self.seed, packer.params, (packer.tables,), costs, twin, fields=(z,))

    def _twin(self, column: Column, first: int, count: int, _: np.ndarray, z: np.ndarray) -> None:
        profile, stepper = Profile(Stack([column])), Stepper(self.scheme)
        stream, dt = Stream.of_range(self.seed, first, count), np.full(count, self.dt)
        heights = np.clip(z.astype(float), profile.floor, profile.top)
        for variates in stepper.draws(stream, self.first_step, self.steps, STEP):
            heights = stepper.step(profile, heights, dt, variates, None)
        z[:] = profile.rounded(heights, z.dtype)


def _kernel(scheme: Scheme, kind: str, precision: str) -> Kernel:
    return Kernel("engines/advance/kernel.h", precision, mixing_features(scheme, kind))


def kernels() -> Iterator[Kernel]:
    schemes = [scheme for scheme in SCHEMES.values() if not scheme.eddy_step]
    return itertools.starmap(_kernel, itertools.product(schemes, KINDS, ("float32", "float64")))


def samples(precision: str) -> dict[str, Callable[[], Sample]]:
    def sample() -> Sample:
        table = Table(np.array([0, 1, 1, 2.0]), np.array([[0.1, 1, 0.2, 0]]))
        z = np.linspace(0, 2, 2000, dtype=precision)
        (job,) = Call(table, (0, 2), SCHEMES[DEFAULT], 7, 0.01, 5, 9).jobs(z, (0, 2))
        return Sample(job, len(z), lambda _: (z, np.full(len(z), 0.1)))

    return {"table": sample}
