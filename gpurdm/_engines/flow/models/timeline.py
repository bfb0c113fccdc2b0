"""Puts the files of one model run in order, as a row of records.

The files may divide the run by time, by variable, or both.
"""

import re
from collections import Counter
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from gpurdm._errors import InputError
from gpurdm._readers.attributes import attributes

from ..grid import spread_evenly
from .findings import Findings
from .netcdf import Inputs, LazyFile, label
from .times import Times, decode_times, time_variables

if TYPE_CHECKING:
    import xarray as xr

LONGEST_GAP = 4.004  # between records, over the spacing beside it
_MOST_OPEN = 16  # files, beside those that describe the variables


@dataclass(frozen=True)
class Record:
    """One time of a variable: the number of its file, and its index there."""

    file: int
    index: int
    seconds: float  # on the calendar's own count


class Timeline:
    """Knows which file holds each variable at each time.

    `records` are the times at which both currents are given. `arrays` holds each variable as the
    first file with it has it, unread and uncut, and `attrs` the files' global attributes. The
    files of the grid are numbered after the others.
    """

    def __init__(self, sources: Inputs, grids: Inputs, bare_stamps: bool) -> None:
        self._bare_stamps = bare_stamps  # whether to ignore time zones and bounds
        self.sources, self.name, self.findings = (*sources, *grids), label(sources[0]), Findings()
        self.arrays: dict[str, Any] = {}
        self.attrs: dict[str, Any] = {}
        self.records: list[Record] = []
        self.overlap = ""  # a warning, if files have more in common than a record at their ends
        self._grids = range(len(sources), len(self.sources))
        self._kept: dict[int, LazyFile] = {}
        self._recent: dict[int, LazyFile] = {}
        self._dims: list[dict[str, tuple]] = []  # of each file's variables
        self._axes: list[dict] = []  # each file's variables of time
        self.limited_by = ""  # a variable that is given for less time than the currents
        self._lead, self._time_dims = "", set[str]()  # the first current, and its dimension of time
        self._aligned: dict[str, np.ndarray] = {}
        self._timelines: dict[str, tuple[np.ndarray, list[Record]]] = {}
        for number in range(len(self.sources)):
            dataset = self._dataset(number)
            dims = {str(name): each.dims for name, each in dataset.variables.items()}
            self._dims.append(self._dims[-1] if self._dims[-1:] == [dims] else dims)
            self._axes.append(time_variables(dataset))
            self.attrs = dataset.attrs | self.attrs
            if new := [name for name in dims if name not in self.arrays]:
                self.arrays |= {name: self._dataset(number, keep=True)[name] for name in new}

    def _dataset(self, number: int, keep: bool = False) -> "xr.Dataset":
        """Return a file's Dataset. Only the latest few stay open, beside those that are kept."""
        if number not in self._kept and number not in self._recent:
            if len(self._recent) >= _MOST_OPEN:
                self._recent.pop(next(iter(self._recent))).close()
            self._recent[number] = LazyFile(self.sources[number])
        if keep and number in self._recent:
            self._kept[number] = self._recent.pop(number)
        return (self._kept if number in self._kept else self._recent)[number].dataset

    def _time_axis(self, number: int, name: str) -> "xr.DataArray | None":
        """Return the times that go with a variable in one file, or None."""
        dims = set(self._dims[number][name])
        return next((axis for axis in self._axes[number].values() if time_dims(axis) <= dims), None)

    def _times_of(self, name: str) -> dict[int, Times]:
        """Return the times of each file in which a variable changes."""
        found = {}
        for number, dims in enumerate(self._dims):
            axis = self._time_axis(number, name) if name in dims else None
            if axis is not None and (number not in self._grids or axis.size > 1):
                found[number] = own = decode_times(axis, label(self.sources[number]))
                if self._bare_stamps:
                    found[number] = Times(replace(own.calendar, zone=0.0), own.stamps, own.stamps)
        return found

    def _timeline(self, name: str) -> tuple[np.ndarray, list[Record]]:
        """Return a variable's times and its records. A time that two files share counts once."""
        if name in self._timelines:
            return self._timelines[name]
        times = self._times_of(name)
        if set(times) - set(self._grids):
            times = {number: each for number, each in times.items() if number not in self._grids}
        found = [
            Record(number, index, time)
            for number, each in times.items()
            for index, time in enumerate(each.middles.tolist())
        ]
        by_time = {record.seconds: record for record in reversed(found)}
        records = sorted(by_time.values(), key=lambda record: record.seconds)
        dropped = Counter(each.file for each in found if by_time[each.seconds] is not each)
        for number, count in dropped.most_common(1):
            if count > 1 or len(times[number].stamps) == 1:
                self.overlap = self.overlap or (
                    f"{label(self.sources[number])} has {count:,} record{'s' * (count > 1)} at "
                    "times that an earlier one of flow.files has too. The earlier file's are used."
                )
        if any(each.middles is not each.stamps for each in times.values()):
            # The first and the last mean also hold at their own stamps.
            first, last = (
                times[each.file].stamps[each.index] for each in (records[0], records[-1])
            )
            records[:0] = [replace(records[0], seconds=first)] * bool(first < records[0].seconds)
            records += [replace(records[-1], seconds=last)] * bool(last > records[-1].seconds)
            self.findings.assume("a mean holds at the middle of its time bounds")
        elif re.search(r"time\w*: *mean", str(attributes(self.arrays[name]).get("cellmethods"))):
            self._check_stamps(name, np.array([each.seconds for each in records]))
        self._timelines[name] = np.array([each.seconds for each in records]), records
        return self._timelines[name]

    def _check_stamps(self, name: str, stamps: np.ndarray) -> None:
        """Warn of means with no bounds whose stamps look like one end of their span."""
        self.findings.assume("a mean with no time bounds holds at its stamp")
        if name == self._lead and len(stamps) > 1 and not (stamps % np.diff(stamps).min()).any():
            self.findings.warn(
                f"{self.name}: {name} is a mean over time with no bounds, and holds at its stamp. "
                "If that is the start or the end of its span, move the times to the middle, or "
                "keep their bounds."
            )

    def read_times(self, *names: str) -> None:
        """Take as the records those times at which all the variables are given."""
        if self.records:
            return
        times: list[Times] = []
        self._lead = names[0]
        for name in names:
            if not self.find(name):
                raise InputError(f"{self.name} has no variable {name!r}")
            if not (own := self._times_of(name)):
                raise InputError(
                    f"{self.name} has no time for {name!r}, such as a variable 'time' or "
                    "'ocean_time'"
                )
            times += own.values()
        if len({each.calendar.name for each in times}) > 1:
            raise InputError("flow.files differ in their calendars, or only some have dates")
        zones = {each.calendar.zone for each in times}
        self.calendar = replace(times[0].calendar, zone=None if len(zones) > 1 else zones.pop())
        self._rounding = max(each.rounding for each in times)
        self.records = [
            record
            for record in self._timeline(names[0])[1]
            if all(len(self._around(name, record.seconds)) == 1 for name in names[1:])
        ]
        if not self.records:
            raise InputError(
                f"flow.files have no time at which {' and '.join(names)} are all given"
            )
        axis = self._time_axis(self.records[0].file, names[0])
        assert axis is not None  # the records came from it
        self._time_dims = time_dims(axis)
        # This file's coordinates are the currents' own.
        home = self._dataset(self.records[0].file, keep=True)
        self.arrays |= {str(name): home[name] for name in home.variables}
        self.name = label(self.sources[self.records[0].file])
        spacing = np.diff([each.seconds for each in self.records]).min(initial=np.inf)
        if self._rounding > 0.01 * spacing:
            self.findings.warn(
                f"{self.name} stores its times so coarsely that they may be {self._rounding:.3g} s "
                "off. Store them in float64, or from a nearer date."
            )

    def keep_records_with(self, names: list[str]) -> None:
        """Leave out the records at either end for which some of the variables are not given."""
        for name in filter(self.changes, names):
            times, slack = self._timeline(name)[0], max(2 * self._rounding, 0.5)
            first, last = times[0] - slack, times[-1] + slack
            kept = [each for each in self.records if first <= each.seconds <= last]
            if 1 < len(kept) < len(self.records):
                self.records, self.limited_by = kept, name
                self.findings.assume(f"the flow lasts only as long as {name} is given")

    def _around(self, name: str, seconds: float) -> list[tuple[float, Record]]:
        """Return a variable's record at a time, or the two around that time, with their weights."""
        times, records = self._timeline(name)
        slack = max(2 * self._rounding, 0.5)
        after = int(times.searchsorted(seconds - slack))
        if after < len(times) and times[after] <= seconds + slack:
            return [(1.0, records[after])]
        if not 0 < after < len(times):
            return []
        gaps = np.pad(np.diff(times), 1, "reflect")
        if gaps[after] > LONGEST_GAP * max(gaps[after - 1], gaps[after + 1]):
            return []
        weight = (seconds - times[after - 1]) / (times[after] - times[after - 1])
        return [(1 - weight, records[after - 1]), (weight, records[after])]

    def holders(self, name: str, record: int | None) -> list[tuple[float, Record]]:
        """Return where a variable is stored. It is looked for first in a record's own file, or
        with no record in the grid's."""
        own = self.records[record or 0] if self.records else Record(0, 0, 0)
        grids = self._grids if record is None and name not in self._aligned else ()
        for number in (*grids, own.file):
            if name not in self._dims[number]:
                continue
            if number != own.file:
                return [(1.0, Record(number, 0, 0))]
            axis = self._time_axis(number, name)
            if record is None or axis is None or axis is self._time_axis(number, self._lead):
                return [(1.0, own if record is not None else replace(own, index=0))]
        if record is not None and self.changes(name):
            if not (found := self._around(name, own.seconds)):
                raise InputError(f"flow.files have no {name!r} at the time of {self.where(record)}")
            if len(found) > 1:
                self.findings.assume(f"{name} is linear in time between its own records")
            return found
        for number in (*self._grids, *range(len(self._dims))):
            if name in self._dims[number]:
                return [(1.0, Record(number, 0, 0))]
        hint = "" if self._grids or record is not None else " If the grid is apart, set flow.grid."
        raise InputError(f"{label(self.sources[own.file])} has no variable {name!r}.{hint}")

    def changes(self, name: str) -> bool:
        """Return whether a variable has times."""
        return bool(self._timeline(name)[1])

    def where(self, record: int) -> str:
        """Return a record's file and index, for a message."""
        own = self.records[record]
        return f"{label(self.sources[own.file])}, record {own.index}"

    def find(self, *names: str) -> str | None:
        """Return the first of these names that is a variable of any file."""
        return next((name for name in names if name in self.arrays), None)

    def sample(self, most: int) -> list[int]:
        """Return some records that are spread evenly from the first to the last."""
        return spread_evenly(0, len(self.records) - 1, most).tolist()


def time_dims(times: "xr.DataArray") -> set[str]:
    """Return the dimension of some times, if they have one. WRF's have another for their text."""
    return set(map(str, times.dims[: -1 if times.dtype == "S1" else None]))
