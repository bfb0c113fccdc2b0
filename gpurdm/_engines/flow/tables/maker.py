"""Makes a flow's tables on the device that will use them, one interval after another."""

import contextlib
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, field

import numpy as np

from gpurdm._arrays import Array
from gpurdm._execution.device import Device

from ..geometry import GridGeometry
from ..layout import MapPlane
from ..models.base import Model
from ..models.profiles import Profiles
from ..table_spec import Interval, SubsegmentTables, TableSpec, sink_size
from .balance import Balanced, Balancer
from .faces import FaceReader
from .lattice import Lattice
from .maps import column_entries
from .passes import Passes

KEPT_BYTES = 2**30  # of the tables that are kept for a later pass through the records
_FITTED_BYTES = 2**27  # of the fitted tables that are kept for other ensembles, beside the latest


@dataclass(eq=False)
class _Tables:
    """The tables of one interval, on the device."""

    flow: Array
    rivers: dict[int, float]  # the discharge of each, by its column
    periods: dict[int, tuple[Array, Array]] = field(default_factory=dict)  # profiles and sinks


class TableMaker:
    """Makes and holds one model's tables on one device.

    While the particles go through one interval, a thread reads and balances the next. Tables that a
    later pass will need are kept, as far as KEPT_BYTES allows.
    """

    def __init__(
        self, model: Model, geometry: GridGeometry, spec: TableSpec, device: Device
    ) -> None:
        self._model, self._spec, self._passes = model, spec, Passes(spec, device)
        self._faces = FaceReader(Lattice(model), self._passes)
        self._balance = Balancer(self._faces, spec.direction, spec.reference)
        entries = column_entries(geometry, self._faces.lattice)
        self._entries = device.backend.upload(entries.astype(spec.precision))
        self._planes: dict[int, np.ndarray | float] = {MapPlane.MASS_SCALE: 1.0}  # as last sent
        self._reader = ThreadPoolExecutor(1, "gpurdm-reader") if device.overlaps_reading else None
        self._ahead: tuple[Interval, Future] | None = None
        self._kept: dict[tuple[int, int], _Tables] = {}
        self._kept_bytes = 0
        self._current: tuple[tuple[int, int], _Tables] | None = None
        self._period: tuple[int, tuple[Array, Array]] | None = None  # within the current interval
        self._fitted: dict[tuple[float, int], Array] = {}

    @property
    def rivers(self) -> dict[int, float]:
        """The discharge of each river in the latest interval, by its column."""
        return self._current[1].rivers if self._current else {}

    def arrays(
        self, wanted: SubsegmentTables, following: Interval | None = None, keep: bool = False
    ) -> tuple[Array, ...]:
        """Return the flow's array, the profiles of K, and the sink's table. They last until the
        next call. `following` is the interval that will be asked for after this one."""
        interval, given = wanted.interval, None
        if not self._current or self._current[0] != interval.records:
            self._leave_interval()
            if not (tables := self._kept.get(interval.records)):
                balanced, given = self._read(interval)
                tables = self._make_flow(interval, balanced)
                if keep and self._has_room_for(tables.flow):
                    self._kept[interval.records] = tables
            self._current = interval.records, tables
        tables = self._current[1]
        if not self._period or self._period[0] != wanted.period:
            self._leave_period()
            if not (made := tables.periods.get(wanted.period)):
                if wanted.period or not given:
                    given = self._model.profiles(interval.records, interval.profiles, wanted.period)
                made = self._make_profiles(wanted, tables.flow, given)
                if keep and interval.records in self._kept and self._has_room_for(*made):
                    tables.periods[wanted.period] = made
            self._period = wanted.period, made
        self._read_ahead(following)
        return tables.flow, self._fit(wanted, self._period[1][0]), self._period[1][1]

    def close(self) -> None:
        """Wait for any reading that is under way."""
        if self._reader:
            self._reader.shutdown(cancel_futures=True)

    def _has_room_for(self, *arrays: Array) -> bool:
        """Return whether some arrays may be kept, and if so count them."""
        size = self._kept_bytes + sum(each.nbytes for each in arrays)
        self._kept_bytes = size if size <= KEPT_BYTES else self._kept_bytes
        return size <= KEPT_BYTES

    def _leave_period(self) -> None:
        self._passes.recycle(self._fitted.values())
        if self._period and self._current and self._period[0] not in self._current[1].periods:
            self._passes.recycle(self._period[1][: 1 + bool(self._spec.longest_sink)])
        self._period, self._fitted = None, {}

    def _leave_interval(self) -> None:
        self._passes.free_spares()  # which this interval had no use for
        self._leave_period()
        if self._current and self._current[0] not in self._kept:
            self._passes.recycle([self._current[1].flow])
        self._current = None

    def _inputs(self, interval: Interval) -> tuple[Balanced, tuple[Profiles, Profiles]]:
        """Read an interval's records. Return their balanced faces, and K in the first period."""
        balanced = self._balance(interval.records, interval.seconds)
        return balanced, self._model.profiles(interval.records, interval.profiles, 0)

    def _read_ahead(self, interval: Interval | None) -> None:
        if self._reader and interval and not self._ahead and interval.records not in self._kept:
            self._ahead = interval, self._reader.submit(self._inputs, interval)

    def _read(self, interval: Interval) -> tuple[Balanced, tuple[Profiles, Profiles]]:
        """Return `_inputs`, from the reader's thread if that has been at them."""
        ahead, self._ahead = self._ahead, None
        if ahead and ahead[0] == interval:
            return ahead[1].result()
        if ahead:
            with contextlib.suppress(Exception):  # it is raised again if that interval is needed
                ahead[1].result()
        return self._inputs(interval)

    def _send_planes(self, balanced: Balanced) -> None:
        """Bring the planes of the map up to date. Most of them rarely change."""
        planes = {MapPlane.MASS_SCALE: balanced.mass_scale}
        pairs = zip(
            (MapPlane.CORRECTION_A, MapPlane.CORRECTION_B, MapPlane.INFLOW, MapPlane.UPWELLING),
            (*balanced.corrections, balanced.inflow, balanced.upwelling),
            strict=True,
        )
        planes |= {first + record: pair[record] for first, pair in pairs for record in (0, 1)}
        for row, values in planes.items():
            if (values != self._planes.get(row, 0.0)).any():
                self._passes.backend.write(self._faces.planes, row, values.ravel())
                self._planes[row] = values

    def _make_flow(self, interval: Interval, balanced: Balanced) -> _Tables:
        """Make the flow's array for an interval."""
        passes, layout, faces = self._passes, self._spec.layout, self._faces
        flow, (first, last) = passes.empty((layout.size,)), balanced.faces
        self._send_planes(balanced)
        dry = [self._model.columns(record).dry for record in interval.records]
        either = sum((each for each in dry if each is not None), np.zeros((1, 1, 1)))

        def run(name: str, inputs: list[Array], arrays: list[Array], **members: object) -> None:
            passes.run(name, layout.table(flow, name).T, inputs, arrays, **members)  # type: ignore[arg-type]

        run("interfaces", [first.q, last.q, first.z, last.z], [])
        run("columns", [passes.rows(either)], [flow, self._entries])
        run("lattice_columns", [faces.planes], [faces.entries])
        if layout.has_corners:
            run("corners", [], [flow])
        stacks = [each.stack.reshape((-1, layout.lattice.columns)) for each in balanced.faces]
        members = {"open_top": self._model.grid.open_top, "has_density": faces.has_density}
        run("cells", [*stacks, faces.planes], [], rate=1 / interval.seconds, **members)
        mouths = np.flatnonzero(balanced.discharge).tolist()
        return _Tables(flow, {column: float(balanced.discharge.flat[column]) for column in mouths})

    def _make_profiles(
        self, wanted: SubsegmentTables, flow: Array, given: tuple[Profiles, Profiles]
    ) -> tuple[Array, Array]:
        """Make the profiles of K and the sink's table for one period."""
        spec, passes, shape = self._spec, self._passes, wanted.interval.profiles
        columns, times = spec.layout.grid.columns, shape.period_edges[wanted.period :][:2]
        inputs = []
        for each in given:
            k = passes.rows_once("k", each.k)
            if shape.aligned:  # the kernel reads only K
                inputs += [k, k, k]
            else:
                inputs += [passes.rows_once("z", each.z), k, passes.rows(_node_planes(each))]
        inputs.append(passes.rows(_cells_in_use(given)))
        profiles = sinks = passes.empty((columns, 4 * spec.profile_size(shape.nodes)))
        shared = given[0].ends is not None
        passes.run(
            "profiles", profiles.T, inputs, [flow], shape, time_weight=times, shares_nodes=shared
        )
        if spec.longest_sink:
            sinks = passes.empty((columns, 8 * sink_size(shape.nodes)))
            passes.run("sinks", sinks.T, [], [profiles, flow], shape, time_weight=times)
        return profiles, sinks

    def _fit(self, wanted: SubsegmentTables, profiles: Array) -> Array:
        """Return the profiles fitted to some steps, as `SubsegmentTables` describes."""
        passes, (step, fits) = self._passes, (wanted.fitted_step, wanted.fits)
        if step and (step, fits) not in self._fitted:
            if sum(each.nbytes for each in self._fitted.values()) > _FITTED_BYTES:
                passes.recycle(self._fitted.values())
                self._fitted = {}
            self._fitted[step, fits] = tables = passes.empty((fits + 1, *profiles.shape))
            for n in range(fits + 1):
                if dt := step * (n / fits if fits else 1) ** 2:
                    passes.run(
                        "fitted", tables[n].T, [], [profiles], wanted.interval.profiles, dt=dt
                    )
                else:
                    with passes.backend.in_use():
                        tables[n] = profiles
        return self._fitted.get((step, fits), profiles)


def _node_planes(profiles: Profiles) -> np.ndarray:
    """Return the rows that table_params.h calls NodePlane, as far as they are used."""
    if profiles.ends is not None:
        return np.concatenate([np.ones_like(profiles.ends[:1]), profiles.ends[2:]])
    return np.ones((1, 1, 1)) if profiles.stretch is None else profiles.stretch[None]


def _cells_in_use(profiles: tuple[Profiles, Profiles]) -> np.ndarray:
    """Return each column's first and last cell of K that has any width at either time."""
    highest = len(profiles[0].z) - 2
    first = np.minimum(np.minimum(profiles[0].first, profiles[1].first), highest)
    early, late = (highest if each.last is None else each.last for each in profiles)
    return np.array(np.broadcast_arrays(first, np.maximum(np.maximum(early, late), first)))
