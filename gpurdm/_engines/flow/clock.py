"""A model's calendar, and a run's own seconds."""

import datetime
import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpurdm._errors import InputError, number
from gpurdm._quantities import in_si
from gpurdm._readers.dates import split_date

_COUNT = "seconds since 2000-01-01"
_CALENDARS = {
    "standard": "standard|(proleptic)?gregorian(proleptic)?|",
    "noleap": "noleap|3650?days?.*",
    "all_leap": "allleap|3660?days?.*",
    "360_day": "360(0?days?.*)?",
    "julian": "julian",
}


def is_date(value: object) -> bool:
    """Return whether a value is to be read as a date: text, or any library's date."""
    return isinstance(value, str | datetime.date | np.datetime64) or hasattr(value, "calendar")


@dataclass(frozen=True)
class Calendar:
    """The calendar of a model's files. It counts seconds since 2000 in UTC."""

    name: str | None  # None if the records have no dates
    zone: float | None = 0.0  # the files' seconds ahead of UTC; None if they differ in that

    @classmethod
    def named(cls, name: str) -> "Calendar":
        """Return the calendar that a file's attribute names."""
        for known, spellings in _CALENDARS.items():
            if re.fullmatch(spellings, re.sub(r"[^a-z\d]", "", name.lower())):
                return cls(known)
        raise InputError(f"flow.files: the calendar {name!r} is none of {', '.join(_CALENDARS)}")

    @property
    def _cf(self) -> str:
        return "proleptic_gregorian" if self.name == "standard" else str(self.name)

    def seconds(self, date: object, key: str, julian_at_first: bool = False) -> float:
        """Return a date's seconds since 2000 in UTC. A date with no zone is in the files' own."""
        import cftime

        if self.name is None:
            raise InputError(f"{key} is a date, but the flow's records have none: give seconds")
        if not (found := split_date(str(date))):
            raise InputError(f"{key}: {date!s:.40} is not a date like 2024-03-31 06:00")
        if (zone := self.zone if found.zone is None else found.zone) is None:
            raise InputError(f"{key}: flow.files differ in their time zones, so {date} needs one")
        kind = "standard" if julian_at_first else self._cf
        try:
            moment = cftime.datetime(*found.fields, calendar=kind)
        except ValueError:
            raise InputError(f"{key}: {date} is not in the flow's {self.name} calendar") from None
        return round(float(cftime.date2num(moment, _COUNT, kind)) + found.second - zone, 3)

    def dates(self, seconds: np.ndarray) -> np.ndarray:
        """Return the dates at some seconds of the calendar's count."""
        import cftime

        if self.name == "standard":
            return np.datetime64("2000-01-01", "ms") + np.rint(1000 * seconds).astype("m8[ms]")
        return cftime.num2date(seconds, _COUNT, self._cf)

    def words(self, seconds: float) -> str:
        """Return a time of the calendar's count as text for a message."""
        if self.name is None:
            return f"{seconds:.10g} s"
        date = str(self.dates(np.array([round(seconds)]))[0])[:19].replace("T", " ")
        return date + " UTC" * (self.zone != 0)


@dataclass(frozen=True)
class Clock:
    """Converts between dates and a run's time, which counts from `start`. The `direction` is 1 for
    a forward run and -1 for a backward one."""

    calendar: Calendar
    start: float
    direction: int

    @classmethod
    def any(cls) -> "Clock":
        """Return a clock that reads every date as 1, to check a case before its files are read."""
        return cls(Calendar(None), 0, 0)

    def time(self, value: Any, key: str) -> Any:
        """Return the run's time of a date, a duration or a number, or of each in a list, an array
        or a table. `key` names the value in an error."""
        if isinstance(value, dict):
            return {name: self.time(item, f"{key}.{name}") for name, item in value.items()}
        if is_date(value):
            if not self.direction:
                return 1.0
            return self.direction * (self.calendar.seconds(value, key) - self.start) + 0.0
        if isinstance(value, list | tuple | range) or np.ndim(value):
            return [self.time(item, key) for item in getattr(value, "values", value)]
        return number(key, in_si(key, value, "s"))

    def counted(self, time: Any) -> Any:
        """Return a time of the run as seconds on the calendar's count."""
        return self.start + self.direction * time

    def words(self, time: float) -> str:
        """Return a time of the run as text for a message."""
        return self.calendar.words(self.counted(time))
