"""A shard: the part of some ensembles that stays on one device for a pass through the records."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import lru_cache

import numpy as np

from gpurdm._arrays import Array
from gpurdm._execution.device import Device

from .case.problem import FlowProblem
from .case.sources import stranded
from .ensemble import FIRST_PATH, FIRST_PROBE, SNAPSHOT, Tallies, add_tallies
from .models.findings import Findings
from .plan.births import Releaser
from .plan.packing import FlowPlan
from .plan.schedule import Schedule, Subsegment
from .plan.sorting import ParticleArray, Sorter
from .results.trajectories import places_of
from .results.volumes import Volumes
from .state import Row
from .table_spec import Interval
from .tables.maker import TableMaker

_STEPS_BETWEEN_SORTS = 32
_FEWEST_TO_SORT = 1024  # particles

Course = list[tuple[int, Subsegment]]  # each with the number of the ensemble that is to take it


@dataclass(frozen=True, eq=False)
class Share:
    """The particles of one ensemble's batch that a shard holds, as they are sent to its device."""

    plan: tuple[bool, bool]  # the arguments of the FlowPlan, after its problem
    seed: int
    schedule: Schedule
    first: int  # particle of the batch
    offsets: range  # from that one, if the particles are yet to be made
    state: np.ndarray | None


@dataclass(eq=False)
class Report:
    """What a shard has found since its last report. Ensembles go by their numbers."""

    tallies: dict[int, Tallies] = field(default_factory=dict)
    places: dict[tuple[int, int], np.ndarray] = field(default_factory=dict)  # of paths, by output
    states: dict[int, np.ndarray] = field(default_factory=dict)
    rivers: dict[int, float] = field(default_factory=dict)  # the most discharge, by column
    findings: Findings = field(default_factory=Findings)
    stranded: str | None = None


class Workshop:
    """All that the shards of one problem share on one device."""

    def __init__(self, problem: FlowProblem, device: Device) -> None:
        self.problem, self.device = problem, device
        self.tables = TableMaker(problem.model, problem.geometry, problem.spec, device)
        self.releaser, self.sort = Releaser(problem, device.backend), Sorter(problem.spec, device)
        self.fluid = lru_cache(maxsize=1)(self._fluid)
        self._volumes: Volumes | None = None

    def close(self) -> None:
        self.tables.close()

    def _fluid(self, interval: int) -> Array:
        """Return the fluid in each cell through an interval, as the exposure's scores need it."""
        self._volumes = volumes = self._volumes or Volumes(self.problem)
        ratios = volumes.through_interval(interval) / volumes.exposure_reference.ravel()
        return self.device.backend.upload(ratios.astype(np.float32).reshape(-1, 1))


class _Resident:
    """One share's particles and counters, on the device."""

    def __init__(self, workshop: Workshop, share: Share) -> None:
        self._workshop, device, given = workshop, workshop.device, share.state
        self.plan, self.share = FlowPlan(workshop.problem, *share.plan), replace(share, state=None)
        rows, count = (Row.CURRENT, len(share.offsets)) if given is None else given.shape
        self.particles = particles = ParticleArray(
            device, rows, count, workshop.problem.spec.precision
        )
        if given is None:
            job = workshop.releaser.assignment(
                particles.state, share.seed, share.first, share.offsets.start
            )
            device.run(job, count)
        else:
            device.backend.write(particles.state, slice(None), given)
        self._is_tallied = share.first < FIRST_PROBE
        self._counters = device.counters(self.plan.parts.size * self._is_tallied)
        self._open: dict[str, int] = {}  # the bins of time whose scores are in the counters
        self._released: tuple[float, float] | None = None  # the latest segment's span
        self._unsorted = math.inf  # steps

    def take(self, subsegment: Subsegment, tables: tuple[Array, ...]) -> Tallies:
        """Take the particles through one subsegment, and return the tallies that it completes."""
        workshop, share, segment = self._workshop, self.share, subsegment.segment
        particles, problem = self.particles, workshop.problem
        self._release_and_sort(subsegment)
        fields: tuple[Array, ...] = (particles.state,)
        if self._is_tallied and "exposure" in segment.bins and not problem.model.is_rigid:
            fields += (workshop.fluid(segment.interval),)
        job = self.plan.job(
            share.schedule,
            subsegment,
            share.seed,
            share.first,
            fields,
            lambda _: tables,
            self._is_tallied,
        )
        # Only a snapshot needs the particles that are not in the fluid.
        if count := particles.in_fluid if subsegment.output is None else particles.count:
            workshop.device.run(job, count, self._counters)
        if not self._is_tallied:
            return {}
        self._open = dict(segment.bins)
        found = self.drain(
            [
                name
                for name, n in self._open.items()
                if subsegment.span[1] >= self.plan.bins[name].span(n)[1]
            ]
        )
        if subsegment.output is not None:
            rows, width = self.plan.snapshot_size // self.plan.width, self.plan.width
            found[SNAPSHOT, subsegment.output] = workshop.device.drain(
                self._counters, 0, rows, width
            )
        return found

    def _release_and_sort(self, subsegment: Subsegment) -> None:
        workshop, share, particles, span = (
            self._workshop,
            self.share,
            self.particles,
            subsegment.segment.span,
        )
        if span != self._released:
            self._released = span
            if job := workshop.releaser.release(particles.state, share.seed, share.first, span):
                workshop.device.run(job, particles.count)
                self._unsorted = math.inf
        self._unsorted += subsegment.steps
        if self._unsorted >= _STEPS_BETWEEN_SORTS and particles.count >= _FEWEST_TO_SORT:
            workshop.sort(particles)
            self._unsorted = 0

    def drain(self, names: list[str] | None = None) -> Tallies:
        """Return the scores so far in some open bins of time, or in all, and empty those."""
        found, parts = {}, self.plan.parts
        for name in list(self._open) if names is None else names:
            rows, width = math.prod(parts.shapes[name][:2]), math.prod(parts.shapes[name][2:])
            drained = self._workshop.device.drain(self._counters, parts.starts[name], rows, width)
            found[name, self._open.pop(name)] = drained
        return found


class Shard:
    """Takes its shares through a course, from a `position` in it and as far as it is told.

    With `keep`, its device keeps tables for a later pass. With `inspects`, its reports tell what
    was found in the records.
    """

    def __init__(
        self,
        workshop: Workshop,
        shares: dict[int, Share],
        course: Course,
        position: int,
        keep: bool,
        inspects: bool,
    ) -> None:
        self._workshop, self._keep, self._inspects = workshop, keep, inspects
        self._residents = {number: _Resident(workshop, share) for number, share in shares.items()}
        self._course, self._position = course, position
        self._intervals: dict[int, Interval] = {
            each.segment.interval: each.tables.interval for _, each in course
        }
        self._inspected: tuple[float, float] | None = None

    def advance(self, end: int) -> Report:
        """Go on up to a position in the course."""
        report, workshop = Report(), self._workshop
        for number, subsegment in self._course[self._position : end]:
            if resident := self._residents.get(number):
                following = self._intervals.get(subsegment.segment.interval + 1)
                tables = workshop.tables.arrays(subsegment.tables, following, self._keep)
                add_tallies(
                    report.tallies.setdefault(number, {}), resident.take(subsegment, tables)
                )
                is_snapshot = (
                    subsegment.output is not None and not subsegment.segment.samples.phases
                )
                if resident.share.first == FIRST_PATH and is_snapshot:
                    places = places_of(workshop.problem, self._state(number), subsegment.span[1])
                    report.places[number, subsegment.output or 0] = places
                if self._inspects:
                    self._inspect(subsegment.segment.span, report)
        self._position = end
        if self._inspects:
            report.findings.add(workshop.problem.model.files.findings)
        return report

    def _inspect(self, span: tuple[float, float], report: Report) -> None:
        """Report the rivers of the present interval, and any source that the tide leaves dry."""
        problem = self._workshop.problem
        if self._inspected is None or span > self._inspected:
            self._inspected = span
            for column, discharge in self._workshop.tables.rivers.items():
                report.rivers[column] = max(report.rivers.get(column, 0), discharge)
            if not problem.spec.air:
                report.stranded = report.stranded or stranded(problem, span)

    def _state(self, number: int) -> np.ndarray:
        return self._workshop.device.backend.download(self._residents[number].particles.state)

    def fetch(self, numbers: Iterable[int]) -> Report:
        """Return the particles of some ensembles, with the scores that have not been reported."""
        own = [number for number in numbers if number in self._residents]
        tallies = {number: self._residents[number].drain() for number in own}
        return Report(tallies, states={number: self._state(number) for number in own})
