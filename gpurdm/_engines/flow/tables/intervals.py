"""The tables of a flow between two records. Each process makes them for itself from the files, on
the backend that will use them, and keeps only the latest."""

from dataclasses import dataclass

import numpy as np

from gpurdm._backends.base import Backend

from ..geometry import GridGeometry
from ..models import close_files, open_model, reading
from ..models.findings import Findings
from ..models.profiles import Profiles, ProfileShape
from ..table_spec import TableSpec, sink_size
from .balance import Balanced, Balancer
from .lattice import Lattice
from .maps import fill_columns, fill_lattice_columns, map_planes
from .stages import stage_job

_MOST_FITTED_BYTES = 2**27  # that are kept for other ensembles, beside the latest


@dataclass(frozen=True)
class Interval:
    """The time between two consecutive records of the model."""

    spec: TableSpec
    records: tuple[int, int]  # in the order of the run
    seconds: float
    profiles: ProfileShape

    def found(self) -> tuple[dict[int, float], Findings]:
        """Return the discharge of each river by its column, and all else that reading has found."""
        with reading:
            maker = _maker_of(self)
            return maker.rivers, maker.model.files.findings


@dataclass(frozen=True)
class SubsegmentTables:
    """Identifies the tables of one subsegment, which any process can then make.

    K is fitted to steps of (n / fits)^2 x `fitted_step` for each n up to `fits`, or with no `fits`
    to that step alone. A step of 0 leaves K as it is.
    """

    interval: Interval
    period: int = 0  # of K's, within the interval
    fitted_step: float = 0.0
    fits: int = 0

    def arrays(self, backend: Backend) -> tuple[np.ndarray, ...]:
        """Return the flow's array, the profiles of K, and the sink's table."""
        with reading:
            maker = _maker_of(self.interval)
            maker.make_flow(backend)
            maker.make_profiles(backend, self.period)
            return maker.flow, maker.fitted(backend, self.fitted_step, self.fits), maker.sinks


class _Maker:
    """Reads one model's files, and holds the tables of one interval and one period of K."""

    flow: np.ndarray
    sinks: np.ndarray
    interval: Interval

    def __init__(self, spec: TableSpec) -> None:
        self.spec, self.model = spec, open_model(spec.options)
        self._geometry, self._lattice = GridGeometry(self.model.grid), Lattice(self.model)
        self._has_density = bool(spec.air and spec.advected_settling)
        self._balance = Balancer(self._lattice, spec.direction, spec.reference, self._has_density)
        self._records: tuple[int, int] | None = None
        self._period: int | None = None
        self._fitted: dict[tuple[float, int], np.ndarray] = {}

    def move_to(self, interval: Interval) -> None:
        """Read and balance an interval's two records, unless they are the current ones. The earlier
        tables are freed first."""
        if interval.records == self._records:
            return
        self._records = self._period = None
        self.flow = self.sinks = self._profiles = np.zeros(0)
        self._fitted.clear()
        balanced = self._balance(interval.records, interval.seconds)
        self._balanced: Balanced | None = balanced
        mouths = np.flatnonzero(balanced.discharge).tolist()
        self.rivers = {column: float(balanced.discharge.flat[column]) for column in mouths}
        self.interval, self._records = interval, interval.records

    def _run(
        self, backend: Backend, stage: str, inputs: list, table: np.ndarray, **members: object
    ) -> None:
        """Fill a table by one stage of the table kernel."""
        job = stage_job(self.spec, stage, inputs, table, self.interval.profiles, **members)
        backend.launch(job, 0, len(table))

    def make_flow(self, backend: Backend) -> None:
        """Make the flow's array for the current interval, unless it is made already."""
        if (balanced := self._balanced) is None:
            return
        layout, lattice = self.spec.layout, self._lattice
        flow = layout.empty(self.spec.precision)
        tables, columns = layout.split(flow), [*map(self.model.columns, self.interval.records)]
        fill_columns(tables["columns"], self._geometry, lattice, columns)
        fill_lattice_columns(tables["lattice_columns"], lattice, balanced)
        heights = [each.q for each in columns] + [each.z for each in columns]
        self._run(backend, "interfaces", heights, tables["interfaces"])
        if layout.has_corners:
            self._run(
                backend, "corners", [flow[: layout.spans["columns"].start]], tables["corners"]
            )
        self._up_to_cells = flow[: layout.spans["cells"].start]
        self._run(
            backend,
            "cells",
            [*balanced.stacks, map_planes(lattice.grid, balanced)],
            tables["cells"],
            open_top=lattice.grid.open_top,
            has_density=self._has_density,
            rate=1 / self.interval.seconds,
        )
        self.flow, self._balanced = flow, None

    def make_profiles(self, backend: Backend, period: int) -> None:
        """Make the profiles of K and the sink's table for one period, unless they are made
        already."""
        if period == self._period:
            return
        self._period = None
        self._fitted.clear()
        spec, shape, grid = self.spec, self.interval.profiles, self.model.grid
        given = self.model.profiles(self.interval.records, shape, period)
        time_weight = np.array(shape.period_edges[period : period + 2])
        inputs = [np.array([each.z, each.k], np.float32) for each in given]
        self._profiles = np.empty(
            (grid.wet.size, spec.profile_size(shape.nodes), 4), spec.precision
        )
        inputs = [self._up_to_cells, *inputs, _cells_in_use(given, grid.wet.shape)]
        self._run(backend, "profiles", inputs, self._profiles, time_weight=time_weight)
        if spec.longest_sink:
            self.sinks = np.empty((grid.wet.size, 2 * sink_size(shape.nodes), 4), spec.precision)
            self._run(
                backend,
                "sinks",
                [self._profiles, self._up_to_cells],
                self.sinks,
                time_weight=time_weight,
            )
        self._period = period

    def fitted(self, backend: Backend, step: float, fits: int) -> np.ndarray:
        """Return the profiles fitted to some steps, as `SubsegmentTables` describes."""
        if (step, fits) not in self._fitted:
            if sum(each.nbytes for each in self._fitted.values()) > _MOST_FITTED_BYTES:
                self._fitted.clear()
            tables: np.ndarray = self._profiles
            if step:
                tables = np.empty((fits + 1, *tables.shape), tables.dtype)
                for n in range(fits + 1):
                    if dt := step * (n / fits if fits else 1) ** 2:
                        self._run(backend, "fitted", [self._profiles], tables[n], dt=dt)
                    else:
                        tables[n] = self._profiles
            self._fitted[step, fits] = tables.reshape(-1)
        return self._fitted[step, fits]


def _cells_in_use(profiles: tuple[Profiles, Profiles], shape: tuple[int, ...]) -> np.ndarray:
    """Return each column's first and last cell that has any width at either time."""
    highest = len(profiles[0].z) - 2
    cells = np.empty((2, *shape), np.float32)
    cells[0] = np.minimum(np.minimum(profiles[0].first, profiles[1].first), highest)
    early, late = (highest if each.last is None else each.last for each in profiles)
    cells[1] = np.maximum(np.maximum(early, late), cells[0])
    return cells


_makers: dict[str, _Maker] = {}


def _maker_of(interval: Interval) -> _Maker:
    """Return this process's maker for an interval's model, set to that interval."""
    spec = interval.spec
    if spec.token not in _makers:
        # A source's own column is a model of its own, which must not displace the flow's tables.
        for token, other in list(_makers.items()):
            if (other.spec.options.column is None) == (spec.options.column is None):
                del _makers[token]
        _makers[spec.token] = _Maker(spec)
    maker = _makers[spec.token]
    maker.move_to(interval)
    return maker


def forget() -> None:
    """Let go of all tables, and close the files."""
    with reading:
        _makers.clear()
        close_files()
