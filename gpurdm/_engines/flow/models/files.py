"""The files of one model run, as a row of records in order of time."""

import re
from collections import Counter
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from gpurdm._errors import InputError
from gpurdm._readers.attributes import attributes, values_of
from gpurdm._readers.files import file_kind
from gpurdm._readers.units import TIME, parse_unit

from ..case.clock import Calendar

_TIME_NAMES = ("ocean_time", "time", "scrum_time", "Times", "valid_time")


def label(source: Any) -> str:
    return str(source) if isinstance(source, Path) else "the Dataset"


def open_source(source: Any) -> Any:
    import xarray as xr

    if not isinstance(source, Path):
        return source
    if file_kind(source) != "netcdf":
        raise InputError(f"{source} is not a NetCDF file. Convert GRIB or other output to NetCDF.")
    try:
        return xr.open_dataset(source, engine="netcdf4", decode_cf=False, cache=False)
    except (OSError, ValueError) as error:
        raise InputError(f"{source} cannot be read as NetCDF: {error}") from None


@dataclass(frozen=True)
class Record:
    file: int
    index: int
    seconds: float  # on the calendar's own count


class Files:
    """A variable is looked for in a record's own file; one with no record, first in the grid's."""

    def __init__(self, sources: tuple[Any, ...], grid: Any) -> None:
        self.sources, self._open = sources, {0: open_source(sources[0])}
        self.first, self.name = self._open[0], label(sources[0])
        self._grid = None if grid is None else (open_source(grid), label(grid))
        self.records: list[Record] = []
        self.time_dim: Any = None
        self.overlap = ""  # a warning, if the files have more in common than a record at their ends

    def read_times(self, like: str) -> None:
        """From the variable along the time of another. A time that two files share counts once."""
        found, calendars = [], set()
        for number, source in enumerate(self.sources):
            dataset = self.dataset(number)
            if like not in dataset.variables:
                raise InputError(f"{label(source)} has no variable {like!r}")
            times = _time_variable(dataset, like, label(source))
            self.time_dim = times.dims[0] if times.dims else None
            calendar, seconds = _decoded(times, label(source))
            if len(seconds) > 1 and not (np.diff(seconds) > 0).all():
                at = int(np.argmin(np.diff(seconds) > 0)) + 1
                raise InputError(
                    f"{label(source)}: the time of record {at} does not follow the last"
                )
            calendars.add(calendar)
            found += [Record(number, index, time) for index, time in enumerate(seconds.tolist())]
        if len(calendars) > 1:
            raise InputError("flow.files differ in their calendars, or only some have dates")
        self.calendar = calendars.pop()
        by_time = {record.seconds: record for record in reversed(found)}
        self.records = sorted(by_time.values(), key=lambda record: record.seconds)
        dropped = Counter(each.file for each in found if by_time[each.seconds] is not each)
        if dropped and (most := dropped.most_common(1)[0])[1] > 1:
            self.overlap = (
                f"{label(self.sources[most[0]])} has {most[1]:,} records at times that an earlier "
                "one of flow.files has too. The earlier file's are used."
            )

    def dataset(self, number: int) -> Any:
        if number not in self._open:
            self._open = {0: self.first, number: open_source(self.sources[number])}
        return self._open[number]

    def where(self, record: int) -> str:
        own = self.records[record]
        return f"{label(self.sources[own.file])}, record {own.index}"

    def find(self, *names: str) -> str | None:
        """The first of these that is there."""
        datasets = [self.first, *(self._grid or ())[:1]]
        return next((name for name in names for each in datasets if name in each.variables), None)

    def variable(self, name: str, record: int | None = None) -> Any:
        own = self.records[record or 0] if self.records else Record(0, 0, 0)
        places = [(self.dataset(own.file), label(self.sources[own.file]))]
        if self._grid:
            places.insert(record is not None, self._grid)
        for dataset, _ in places:
            if name in dataset.variables:
                array = dataset[name]
                if self.time_dim in array.dims:
                    return array.isel({self.time_dim: own.index * (array.sizes[self.time_dim] > 1)})
                return array
        hint = "" if self._grid or record is not None else " If the grid is apart, set flow.grid."
        raise InputError(f"{places[-1][1]} has no variable {name!r}.{hint}")

    def values(
        self, name: str, record: int | None = None, si: str | None = None, dims: tuple = ()
    ) -> np.ndarray:
        """In SI if that is named, with NaN for what is missing."""
        array = self.variable(name, record)
        if dims:
            array = array.squeeze([dim for dim in array.dims if dim not in dims]).transpose(*dims)
        where = self.name if record is None else self.where(record)
        try:
            values = values_of(array, where)
        except (OSError, RuntimeError) as error:
            raise InputError(f"{where}: {name!r} cannot be read ({error})") from None
        if si and (written := str(attributes(array).get("units", "")).strip()):
            unit = parse_unit(written)
            if unit is None or unit.si != si:
                raise InputError(f"{where}: {name!r} is in {written!r}, which is not {si}")
            values *= float(unit.size)
        return values

    def constant(self, *names: str) -> np.ndarray | None:
        """A variable, or else a global attribute."""
        if name := self.find(*names):
            return self.values(name)
        given = next((self.first.attrs[name] for name in names if name in self.first.attrs), None)
        return None if given is None else np.asarray(given, float)


def _time_variable(dataset: Any, like: str, name: str) -> Any:
    dims = dataset[like].dims
    for key in (*_TIME_NAMES, *dataset.variables):
        if key not in dataset.variables:
            continue
        array, attrs = dataset[key], attributes(dataset[key])
        along = array.dims[: 1 if key == "Times" else None]
        dated = array.dtype.kind == "M" or " since " in str(attrs.get("units"))
        named = key in _TIME_NAMES or attrs.get("standardname") == "time" or (dated and key in dims)
        if named and len(along) <= 1 and set(along) <= set(dims):
            return array
    raise InputError(f"{name} has no time for {like!r}, such as a variable 'time' or 'ocean_time'")


def _decoded(array: Any, name: str) -> tuple[Calendar, np.ndarray]:
    import cftime

    values, attrs = np.asarray(array.values), attributes(array)
    if values.dtype.kind in "SU":  # WRF's, as strings or as their characters
        characters = values.ndim == 1 and values.dtype.itemsize == 1
        rows = values.reshape(1 if characters or not values.ndim else len(values), -1).astype(str)
        calendar = Calendar("standard")
        return calendar, np.array([calendar.seconds("".join(row), name) for row in rows])
    values = np.atleast_1d(values)
    if values.dtype.kind == "m":
        return Calendar(None), values / np.timedelta64(1, "s")
    if values.dtype.kind in "MO":
        calendar = Calendar.named(getattr(values[0], "calendar", "standard"))
        return calendar, np.array([calendar.seconds(value, name) for value in values])
    numbers, units = np.atleast_1d(values_of(array, name)), str(attrs.get("units", ""))
    if not np.isfinite(numbers).all():
        raise InputError(f"{name}: record {int(np.argmin(np.isfinite(numbers)))} has no time")
    if re.search(r"\ssince\s", units, re.I):
        kind = str(attrs.get("calendar", "standard")).lower()
        try:
            dates = cftime.num2date(numbers, units, re.sub(r"^(\d+)\.0.*", r"\1_day", kind))
        except (ValueError, OverflowError) as error:
            raise InputError(f"{name}: its times, in {units!r}, cannot be read: {error}") from None
        calendar = Calendar.named(dates[0].calendar)
        return calendar, np.array([calendar.seconds(date, name) for date in dates])
    unit = parse_unit(units)
    if unit is None or unit.si != TIME:
        raise InputError(f"{name}: {array.name!r} has the units {units!r}, which are not of time")
    return Calendar(None), numbers * float(unit.size)
