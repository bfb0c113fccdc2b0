"""Solves the advection-diffusion equation on a column, a section or a box, by Strang splitting."""

from collections import defaultdict
from itertools import pairwise

import numpy as np

from .bins import Bins
from .case import Case, Numbers
from .currents import on_faces
from .exchange import VerticalExchange
from .grid import at_levels, at_time
from .kernels import advect, mix_horizontally, mix_vertically
from .mesh import EFFORTS, Mesh

_COURANT = 0.8
_SAMPLES = 16  # of an average, on the coarser mesh


def solve(case: Case, fineness: int, smooth: bool = True) -> Numbers:
    mesh = Mesh(case, fineness, smooth)
    numbers = _follow(mesh, fineness, 1.0)
    if case.backward and case.grid.air:
        # By reciprocity, a backward run's concentration counts material by the density of the air
        # where it was released, over the mean density of the output cell.
        density = mesh.density()
        air = Bins(mesh).in_cells((mesh.area * density * np.diff(mesh.heights(0.0)))[None], 0.0)
        weighted = _follow(mesh, fineness, density)
        for name in {"mass", "exposed"} & set(numbers):
            numbers[name] = weighted[name] * numbers["volume"][0] / air.clip(1e-300)
    return numbers


def _follow(mesh: Mesh, fineness: int, weight: np.ndarray | float) -> Numbers:
    """Follows material that is weighted by the cell in which it is released."""
    case, output = mesh.case, mesh.case.output
    cloud, bins = _Cloud(mesh, fineness, weight), Bins(mesh)
    count = _SAMPLES * fineness if output.average else 1
    samples = np.array(output.times)[:, None] - output.average * (np.arange(count) + 0.5) / count
    changes = [time for source in case.sources for time in source.times]
    stops = np.unique([0, *output.times, *samples.flat, *changes, *case.clock(case.grid.seconds)])
    found, sampled = defaultdict(list), {}
    for start, end in pairwise(stops[stops <= output.times[-1]]):
        cloud.advance(start, end)
        if end in samples:
            sampled[end] = bins.in_cells(cloud.mass, end), bins.volumes(end)
        if end in output.times:
            remaining = cloud.mass.sum(axis=(1, 2, 3))
            now = {
                "deposit": bins.on_plan(cloud.deposit),
                "region_mass": bins.in_regions(cloud.mass),
                "mass_released": [source.released(end) for source in case.sources],
                "mass_remaining": remaining,
                "mass_deposited": cloud.deposit.sum(axis=(1, 2)),
                "mass_decayed": cloud.decayed,
                "mass_exited": cloud.exited,
                "mass_outside": remaining - bins.in_cells(cloud.mass, end).sum(axis=(1, 2, 3)),
            }
            if output.exposure:
                now["exposed"] = cloud.exposure(end) / end
            for name, values in now.items():
                found[name].append(np.array(values))
    for n, name in enumerate(("mass", "volume")):
        found[name] = [np.mean([sampled[time][n] for time in row], axis=0) for row in samples]
    if output.exposure:  # as the mass that would give the mean concentration since time 0
        found["exposed"] = np.array(found["exposed"]) * np.array(found["volume"])[:, None]
    found["area"] = bins.on_plan(mesh.area * mesh.wet)
    return {name: np.array(values) for name, values in found.items()}


class _Cloud:
    """Each source's material on a mesh."""

    def __init__(self, mesh: Mesh, fineness: int, weight: np.ndarray | float) -> None:
        case = self.case = mesh.case
        self.mesh, self.fineness, self.exchange = mesh, fineness, VerticalExchange(mesh)
        q = at_levels(case.grid.q, mesh.levels)
        self.q, self.p = mesh.spread(q, mesh.smooth), mesh.spread(q, True)
        if not case.grid.air:
            self.p -= self.p[..., -1:].copy()
        self.fluid = mesh.area * np.diff(at_time(self.q, case.grid.seconds, case.clock(0.0)))
        self.mass = np.zeros((len(case.sources), *self.fluid.shape))
        self.deposit = np.zeros(self.mass.shape[:-1])
        self.exited, self.decayed = np.zeros((2, len(case.sources)))
        self.shares = [weight * mesh.shares(source, 0.0) for source in case.sources]
        self.tidal, self.level = case.grid.tidal, np.allclose(self.p, self.p[:, :1, :1])
        self.record, self.sweeps, self.longest = -1, [], np.inf
        self.bins, self.mass_seconds, self._exposure = Bins(mesh), 0 * self.mass, 0.0
        self._since = 0.0  # the time from which mass_seconds has gathered

    def exposure(self, time: float) -> np.ndarray:
        """Returns the integral of each output cell's concentration up to the present `time`."""
        middle = (self._since + time) / 2
        volumes = self.bins.volumes(middle)
        amounts = self.bins.in_cells(self.mass_seconds, middle)
        self._exposure += amounts / np.where(volumes > 1e-9 * volumes.max(), volumes, np.inf)
        self.mass_seconds[:], self._since = 0, time
        return self._exposure

    def advance(self, time: float, end: float) -> None:
        """Goes on to a time before which no record passes and no source changes."""
        case, effort = self.case, EFFORTS[self.case.kind]
        self._enter(int(np.searchsorted(case.grid.seconds, case.clock((time + end) / 2))) - 1)
        for n, source in enumerate(case.sources):
            if source.mass and source.times[0] == time:
                self.mass[n] += source.mass * self._shares(n, time)
        age = time - max([0, *(s.times[0] for s in case.sources if s.mass and s.times[0] <= time)])
        usual = case.output.times[-1] / effort.steps
        while time < end:
            dt = min(usual, effort.grading * age + usual / 30) / self.fineness
            steps = np.ceil((end - time) / min(dt, self.longest))
            dt = (end - time) / steps
            self._expose(dt / 2)
            self._step(time, dt)
            self._expose(dt / 2)
            time, age = end if steps == 1 else time + dt, age + dt
            if case.output.exposure and self.tidal and time - self._since > usual / self.fineness:
                self.exposure(time)

    def _expose(self, seconds: float) -> None:
        if self.case.output.exposure:
            self.mass_seconds += seconds * self.mass

    def _step(self, time: float, dt: float) -> None:
        self._advect(time + dt / 4, dt / 2, self.sweeps)
        self._mix_horizontally(time + dt / 4, dt / 2)
        rates = self.exchange.rates(time + dt / 2)
        surviving = np.exp(-self.case.material.decay * dt / 4)
        released = self._released(time, time + dt)
        for _ in range(2):
            self._decay(surviving)
            for n, amounts in released.items():
                self.mass[n] += amounts / 2
            mix_vertically(self.mass, self.fluid, *rates, dt / 2, self.deposit, self.exited)
            self._decay(surviving)
        self._mix_horizontally(time + 3 * dt / 4, dt / 2)
        self._advect(time + 3 * dt / 4, dt / 2, self.sweeps[::-1])

    def _decay(self, surviving: float) -> None:
        if surviving < 1:
            self.decayed += (1 - surviving) * self.mass.sum(axis=(1, 2, 3))
            self.mass *= surviving

    def _released(self, start: float, end: float) -> dict[int, np.ndarray]:
        """Returns what each source that flows adds to each cell."""
        return {
            n: amount * self._shares(n, (start + end) / 2)
            for n, source in enumerate(self.case.sources)
            if source.rates and (amount := source.released(end) - source.released(start))
        }

    def _shares(self, n: int, time: float) -> np.ndarray:
        return self.mesh.shares(self.case.sources[n], time) if self.tidal else self.shares[n]

    def _mix_horizontally(self, time: float, dt: float) -> None:
        case, mesh = self.case, self.mesh
        if case.horizontal_diffusivity and mesh.wet.size > 1:
            p = at_time(self.p, case.grid.seconds, case.clock(time)) if self.tidal else self.p[0]
            rate, aspect = case.horizontal_diffusivity * dt, mesh.y[1] / mesh.x[1]
            mix_horizontally(
                self.mass, self.fluid, p, mesh.wet, self.level, rate * aspect, rate / aspect
            )

    def _advect(self, time: float, dt: float, sweeps: list[np.ndarray]) -> None:
        first, last = self.case.grid.seconds[self.record : self.record + 2]
        share = (self.case.clock(time) - first) / (last - first)
        for fluxes in sweeps:
            fluid = self.fluid.reshape(fluxes.shape[1], -1)
            advect(self.mass.reshape(-1, *fluid.shape), fluid, *fluxes, share, dt, self.exited)

    def _enter(self, record: int) -> None:
        """Prepares the fluxes between a record and the next, and the longest stable step."""
        if record == self.record or self.mesh.wet.size == 1:
            self.record = record
            return
        self.record, self.sweeps, shape = record, [], self.fluid.shape
        least = self.mesh.area * np.diff(self.q[record : record + 2]).min(axis=0)
        ends = [self._fluxes(record, n) for n in (record, record + 1)]
        rates = [1e-12]
        for axis in (axis for axis in range(3) if shape[axis] > 1):
            fluxes = np.array([end[axis] for end in ends]) * (-1 if self.case.backward else 1)
            self.sweeps.append(fluxes.reshape(2, int(np.prod(shape[:axis])), -1))
            speed = np.abs(fluxes).max(axis=0)
            faster = np.maximum(np.delete(speed, 0, axis), np.delete(speed, -1, axis))
            rates.append((faster / least).max() / _COURANT)
        spacings = [edges[1] for edges in (self.mesh.x, self.mesh.y) if len(edges) > 2]
        rates.append(3 * self.case.horizontal_diffusivity * sum(d**-2 for d in spacings))
        self.longest = 2 / max(rates)

    def _fluxes(self, first: int, record: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Returns a record's fluxes north, east and up, as they balance the change of the surface
        from record `first` to the next."""
        mesh, currents = self.mesh, self.mesh.currents()
        s = self.q[record] / self.q[record, ..., -1:]
        east, north = currents.fluxes(record, mesh.x, mesh.y, s)
        growth = (self.q[first + 1] - self.q[first]) / np.diff(self.case.grid.seconds)[first]
        surplus = (currents.rise[record] - growth[0, 0, -1]) * mesh.y[1] * mesh.x[:, None]
        east += surplus * np.diff(on_faces(s, 1))
        up = -mesh.area * growth
        up[..., 1:] -= np.cumsum(np.diff(east, axis=1) + np.diff(north, axis=0), axis=-1)
        return north, east, up
