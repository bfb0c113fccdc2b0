"""A flow's case, checked and with its defaults filled in."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from gpurdm import _limits
from gpurdm._case.regions import Regions
from gpurdm._mixing.sections import MaterialSection
from gpurdm._results.wording import duration

from ..clock import Clock
from ..geometry import GridGeometry, Pieces
from ..models.base import Columns, Model
from ..table_spec import Interval, TableSpec


@dataclass(frozen=True, eq=False)
class Source:
    """A source's place: its pieces of the model's columns, and its vertical range."""

    name: str
    pieces: Pieces
    span: tuple[float, float] | None  # of depths or heights; None for the whole column
    from_bed: bool

    @property
    def heights(self) -> tuple[float, float]:
        """The source's lowest and highest z, over the bed if `from_bed`, and else over z = 0."""
        if self.span is None:
            return -_limits.LENGTH, _limits.LENGTH
        return self.span if self.from_bed else (-self.span[1], -self.span[0])


@dataclass(frozen=True, eq=False)
class Releases:
    """All that the sources release, with a row for each mass and for each period of one rate."""

    source: np.ndarray
    times: np.ndarray  # (releases, 2)
    amount: np.ndarray


@dataclass(frozen=True, eq=False)
class Output:
    """The checked [output] section, which says what is tallied and when."""

    times: np.ndarray
    average: float | None
    axes: dict[str, np.ndarray]  # edges, by name; with none, the flow's own cells
    paths: int
    concentration: bool
    exposure: bool = False
    by_source: bool = False

    @property
    def vertical(self) -> str | None:
        return next((name for name in ("depth", "height") if name in self.axes), None)

    @property
    def cells_are_means(self) -> bool:
        """Whether the cells hold means over a window of time."""
        return bool(self.average and self.concentration)

    def labels(self, outputs: np.ndarray) -> list[str]:
        """Return the times of some outputs, in words for a warning."""
        return [f"t = {duration(time)}" for time in self.times[outputs]]


@dataclass(frozen=True, eq=False)
class FlowProblem:
    """A flow's case with its model opened. Times are seconds from the run's start, in the direction
    that it goes. `case_json` is the case as the result and a checkpoint keep it."""

    model: Model
    geometry: GridGeometry
    spec: TableSpec
    clock: Clock
    records: list[int]  # those that the run needs, in its order
    record_times: np.ndarray
    sources: list[Source]
    releases: Releases
    regions: Regions
    material: MaterialSection
    horizontal: float  # K
    output: Output
    seed: int
    particles: int
    target_error: float | None
    dt: float | None
    tolerance: float
    case_json: dict[str, Any]

    @cached_property
    def shape(self) -> tuple[int, int, int]:
        """The shape of the tallied cells: two horizontal axes, and the vertical one."""
        grid, axes = self.model.grid, self.output.axes
        if not axes:
            rows, columns = grid.wet.shape
            return rows, columns, int(grid.in_file.max()) + 1
        lon, lat, vertical = (
            len(axes.get(name or "", [0, 1])) - 1 for name in ("lon", "lat", self.output.vertical)
        )
        return lon, lat, vertical

    @property
    def cells(self) -> int:
        grids = len(self.output.times) * self.output.concentration * self.groups
        return math.prod(self.shape) * grids

    @property
    def groups(self) -> int:
        """The number of groups of particles with grids of their own: the sources, or all as one."""
        return len(self.sources) if self.output.by_source else 1

    def interval_of(self, time: float) -> int:
        """Return the number of the interval between records that begins at a time, or holds it."""
        times = self.record_times
        return min(max(int(times.searchsorted(time, "right")) - 1, 0), len(times) - 2)

    def locate(self, time: float) -> tuple[int, float]:
        """Return the number of the interval that holds a time, and the fraction of it gone."""
        number = self.interval_of(time)
        start, end = self.record_times[number : number + 2]
        return number, (time - start) / (end - start)

    def interval(self, number: int) -> Interval:
        records = self.records[number], self.records[number + 1]
        seconds = float(self.record_times[number + 1] - self.record_times[number])
        shape = self.model.profile_shape(records, self._source_columns)
        return Interval(records, seconds, shape)

    @cached_property
    def _source_columns(self) -> tuple[int, ...]:
        """A few of the columns of each source."""
        parts = [each.pieces.column[:: -(-len(each.pieces.column) // 8)] for each in self.sources]
        return tuple(np.unique(np.concatenate(parts)).tolist())

    def record_weights(self, time: float) -> dict[int, float]:
        """Return the weight at a time of each record that has any, by its place in `records`."""
        number, later = self.locate(time)
        return {number + n: each for n, each in enumerate((1 - later, later)) if each}

    def columns_at(
        self, time: float, column: np.ndarray | list[int], walls: bool = False
    ) -> Columns:
        """Return some columns at a time, with the interface as the last axis. With `walls` they
        have only their floor and their top."""
        return self.blended_columns(self.record_weights(time), column, walls)

    def blended_columns(
        self, weights: dict[int, float], column: np.ndarray | list[int], walls: bool = False
    ) -> Columns:
        """Return the weighted sum of some columns in several records, as `columns_at` does."""

        def picked(values: np.ndarray) -> np.ndarray:
            flat = values.reshape(-1, self.model.grid.wet.size)
            return (flat[:: len(flat) - 1 or 1] if walls else flat).take(column, axis=1).T

        sums: dict[str, Any] = {}
        for number, weight in weights.items():
            own = self.model.columns(self.records[number])
            for name in ("unstretched" if own.stretch is None else "stretch", "heights", "datum"):
                if (values := getattr(own, name)) is not None:
                    sums[name] = sums.get(name, 0) + np.float64(weight) * picked(values)
        q = picked(own.unstretched) * sums["stretch"] if "stretch" in sums else sums["unstretched"]
        return Columns(q, sums.get("heights"), sums["datum"][:, 0])
