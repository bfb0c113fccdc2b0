"""The times of a table's records, as loggers and spreadsheets write them."""

import contextlib
import re
from dataclasses import dataclass
from datetime import datetime, timedelta, timezone

import numpy as np

from .dates import parse_date
from .numbers import is_number
from .records import Column

# The best first. `time` alone may be only the time of day.
_NAMES = ("timestampend", "end", "endtime", "timeend", "timestamp", "datetime", "time")
_NAMES += ("timestampstart", "start", "starttime", "timestart", "date")  # type: ignore[assignment]
_SLASHED = re.compile(r"(\d\d?)[/-](\d\d?)[/-](\d{4}|\d\d\b)(.*)")


@dataclass(frozen=True, eq=False)
class Stamps:
    heading: str
    cells: list[str]
    readings: list[np.ndarray]  # one, or two if day and month cannot be told apart; or none
    zone: float | None  # the readings' hours ahead of UTC, if the cells say


def _name(heading: str) -> str:
    return re.sub(r"[(\[].*|[^a-z]", "", heading.lower())


def is_stamp(heading: str) -> bool:
    return _name(heading) in _NAMES


def find_stamps(columns: list[Column], named: Column | None = None) -> Stamps | None:
    """By the heading, or else any column of dates."""
    known = sorted(
        (each for each in columns if is_stamp(each.heading)),
        key=lambda each: _NAMES.index(_name(each.heading)),
    )
    if not (column := named or next(iter(known), None)):
        found = (read_stamps(each.heading or "the first column", each.cells) for each in columns)
        return next((each for each in found if each.readings), None)
    dates = [each for each in known if _name(each.heading) == "date"]
    if dates and any(re.fullmatch(r"\d\d?:[\d:]+( ?[AP]M)?", cell, re.I) for cell in column.cells):
        days = (re.sub(r"[ T]00:00(:00)?$", "", cell) for cell in dates[0].cells)
        cells = [f"{day} {clock}" for day, clock in zip(days, column.cells, strict=True)]
        return read_stamps(f"{dates[0].heading} and {column.heading}", cells)
    return read_stamps(column.heading, column.cells)


def read_stamps(heading: str, cells: list[str]) -> Stamps:
    """A gap is NaT. Times in several zones are all put in the first."""
    readings, offset = [], None
    for month_first in (True, False)[: 1 + any(map(_SLASHED.fullmatch, cells))]:
        found = [_moment(cell, month_first) for cell in cells]
        offset = next((each.utcoffset() for each in found if each and each.tzinfo), offset)
        zone = timezone(offset or timedelta())
        local = [
            each.astimezone(zone).replace(tzinfo=None) if each and each.tzinfo else each
            for each in found
        ]
        readings.append(np.array(local, "datetime64[s]"))
    known = [int((~np.isnat(each)).sum()) for each in readings]
    best = [
        each
        for each, count in zip(readings, known, strict=True)
        if count == max(known) > len(cells) / 2
    ]
    if len(best) == 2:  # read the wrong way, each new day is a leap of a month
        spans = [np.nanmax(each) - np.nanmin(each) for each in best]
        if 10 * min(spans) < max(spans) or np.array_equal(best[0], best[1], equal_nan=True):
            best = [best[int(np.argmin(spans))]]
    return Stamps(heading, cells, best, None if offset is None else offset / timedelta(hours=1))


def _moment(cell: str, month_first: bool) -> datetime | None:
    if stamp := re.fullmatch(r"(\d{8})(\d\d)(\d\d)(\d\d)?(\.0*)?", cell):
        cell = f"{stamp[1]}T{stamp[2]}:{stamp[3]}:{stamp[4] or '00'}"
    elif slashed := _SLASHED.fullmatch(cell):
        month, day = (slashed[1], slashed[2])[:: 1 if month_first else -1]
        year = slashed[3] if len(slashed[3]) == 4 else datetime.strptime(slashed[3], "%y").year
        cell = f"{year}-{month:0>2}-{day:0>2}{slashed[4]}"
    elif is_number(cell):
        return None
    if half := re.fullmatch(r"(.* )(\d\d?)(:[\d:]+) ?([AP])M", cell, re.I):
        cell = f"{half[1]}{int(half[2]) % 12 + 12 * (half[4] in 'pP')}{half[3]}"
    day, midnight = re.subn(r"[ T]24:00(:00)?$", "", cell)
    with contextlib.suppress(ValueError, OverflowError):
        moment = parse_date(day)
        return moment and moment + timedelta(days=midnight)
    return None
