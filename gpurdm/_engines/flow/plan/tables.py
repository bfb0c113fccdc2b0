"""The flow between two records, as kernels/engines/flow/grid.h lays it out. Each process makes
it for itself from the files, and keeps only the latest."""

import uuid
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from gpurdm._mixing.brink import find_brink

from ..geometry import Map
from ..models import open_model, reading
from ..models.base import Columns, Grid, Model, Recipe
from .balance import Balanced, Balancer

NO_FLUID, GHOST = -1, -2
_ROWS_AT_ONCE = 4


@dataclass(frozen=True, eq=False)
class Setting:
    recipe: Recipe
    precision: str
    way: int  # of time
    reference: int  # the run's first record
    carried: float  # settling that goes with the flow, and out through the floor
    in_flight: float  # settling that acts within the mixing
    token: str = field(default_factory=lambda: uuid.uuid4().hex)


@dataclass(frozen=True)
class Report:
    correction: float  # rms, in m/s
    current: float
    rivers: int


_makers: dict[str, tuple[Model, Map, Balancer]] = {}
_latest: dict[tuple, tuple[tuple[np.ndarray, ...], Report]] = {}


@dataclass(frozen=True)
class Interval:
    setting: Setting
    records: tuple[int, int]  # in the order of the run
    seconds: float

    def tables(self) -> tuple[np.ndarray, ...]:
        return self._made()[0]

    def report(self) -> Report:
        return self._made()[1]

    def _made(self) -> tuple[tuple[np.ndarray, ...], Report]:
        setting, key = self.setting, (self.setting.token, self.records)
        with reading:
            if setting.token not in _makers:
                forget()
                model = open_model(setting.recipe)
                _makers[setting.token] = (
                    model,
                    Map(model.grid),
                    Balancer(model, setting.way, setting.reference),
                )
            if key not in _latest:
                _latest.clear()
                _latest[key] = self._make(*_makers[setting.token])
            return _latest[key]

    def _make(
        self, model: Model, chart: Map, balance: Balancer
    ) -> tuple[tuple[np.ndarray, ...], Report]:
        setting, grid = self.setting, model.grid
        flow, columns = (
            balance(self.records, self.seconds),
            [model.columns(each) for each in self.records],
        )
        report = Report(flow.correction, flow.current, flow.rivers)
        cells = _cells(setting, grid, flow, columns)
        del flow
        k = [
            model.diffusivity(record) * _density(grid, own) ** 2
            for record, own in zip(self.records, columns, strict=True)
        ]
        heights = [*(own.z for own in columns), 0, 0] * grid.air
        levels = _by_slot([*(own.q for own in columns), *k, *heights], setting.precision)
        return (cells, levels, _columns(setting, chart, columns, k)), report


def forget() -> None:
    with reading:
        _makers.clear()
        _latest.clear()


def _density(grid: Grid, columns: Columns) -> Any:
    """dq / dz at the interfaces."""
    if not grid.air:
        return np.float32(1)
    q, z = (
        np.diff(np.pad(each, ((1, 1), (0, 0), (0, 0)), "edge"), axis=0)
        for each in (columns.q, columns.z)
    )
    return (q[1:] + q[:-1]) / (z[1:] + z[:-1])


def _by_slot(fields: list[Any], precision: str) -> np.ndarray:
    """(rows, columns, slots, fields). A field that is too short lacks its first rows and columns,
    or its last slot."""
    slots, rows, columns = np.max([np.shape(each) for each in fields if np.ndim(each)], axis=0)
    table = np.zeros((rows, columns, slots, len(fields)), precision)
    for start in range(0, rows, _ROWS_AT_ONCE):  # which stay in the cache
        for number, values in enumerate(fields):
            if np.ndim(values):
                late, right = rows - values.shape[1], columns - values.shape[2]
                first, end = max(start, late), start + _ROWS_AT_ONCE
                table[first:end, right:, : len(values), number] = values[
                    :, first - late : end - late
                ].transpose(1, 2, 0)
    return table


def _cells(setting: Setting, grid: Grid, flow: Balanced, columns: list[Columns]) -> np.ndarray:
    for upward, own in zip(flow.upward, columns, strict=True):
        if setting.carried:
            upward -= (setting.way * setting.carried * grid.area * _density(grid, own)).astype(
                np.float32
            )
    sides = [fluxes[axis] for axis in (0, 1) for fluxes in flow.sides]
    cells = _by_slot([*sides, *flow.upward, *flow.masses], setting.precision)
    cells[..., 6][cells[..., 6] <= 0] = NO_FLUID
    if grid.periodic:
        span = grid.wet.shape[1] - 2
        cells[:, [0, -1], :, 6], cells[:, 0, :, 7], cells[:, -1, :, 7] = GHOST, span, -span
    return cells


def _columns(
    setting: Setting, chart: Map, columns: list[Columns], k: list[np.ndarray]
) -> np.ndarray:
    grid = chart.grid
    table, opened = np.zeros((*grid.wet.shape, 5, 4)), grid.inside.copy()
    table[..., 0, :] = np.stack(
        [1 / grid.dx, 1 / grid.dy, *(np.log(each / each.mean()) for each in (grid.dx, grid.dy))], -1
    )
    if grid.periodic:
        opened[:, [0, -1]] = opened[:, [-2, 1]]
        table[:, [0, -1], 1, 3] = np.array([1, -1]) * (opened.shape[1] - 2)
    if columns[0].dry is not None:
        opened &= ~(columns[0].dry | columns[1].dry)
    table[..., 1, 2] = grid.first
    terms = chart.terms(slice(None))
    terms[:, 0] -= np.array(chart.origin)[:, None]
    table[..., 2:4, :] = terms.transpose(2, 0, 1).reshape(*opened.shape, 2, 4)
    for number, (own, mixing) in enumerate(zip(columns, k, strict=True)):
        table[..., 1, number] = np.where(opened, own.q[-1] - own.q[0], -1)
        for row in range(1, len(opened) - 1) if setting.in_flight else ():
            q, z, values = (each[:, row].T.astype(float) for each in (own.q, own.z, mixing))
            density = np.diff(q) / np.diff(z) if grid.air else 1.0
            layers = q[:, :-1], q[:, 1:], values[:, :-1], values[:, 1:]
            brink = find_brink(layers, setting.in_flight, 60.0, density)
            table[row, :, 4, number] = brink.clip(q[:, 0] - 1, q[:, -1] + 1)
    return table.astype(setting.precision)
