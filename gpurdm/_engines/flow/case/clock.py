"""A model's calendar, and a run's own seconds."""

import datetime
import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpurdm._errors import InputError, number
from gpurdm._quantities import in_si

_COUNT = "seconds since 2000-01-01"
_DATE = re.compile(
    r"(\d{1,4})-(\d\d?)-(\d\d?)(?:[T _](\d\d?):(\d\d)(?::(\d\d(?:\.\d+)?))?)?\s*"
    r"(?:Z|UTC|([+-])(\d\d):?(\d\d))?"
)


def is_date(value: Any) -> bool:
    return isinstance(value, str | datetime.date | np.datetime64) or hasattr(value, "calendar")


@dataclass(frozen=True)
class Calendar:
    name: str | None  # None if the records have no dates

    @classmethod
    def named(cls, name: str) -> "Calendar":
        return cls("standard" if "gregorian" in name else name)

    @property
    def _cf(self) -> str:
        return "proleptic_gregorian" if self.name == "standard" else str(self.name)

    def seconds(self, date: Any, key: str) -> float:
        """A date with no zone is in the files' own."""
        import cftime

        if self.name is None:
            raise InputError(f"{key} is a date, but the flow's records have none: give seconds")
        if not (found := _DATE.fullmatch(str(date).strip())):
            raise InputError(f"{key}: {date!s:.40} is not a date like 2024-03-31 06:00")
        *whole, second, sign, hours, minutes = found.groups("0")
        year, month, day, hour, minute = map(int, whole)
        try:
            moment = cftime.datetime(year, month, day, hour, minute, calendar=self._cf)
        except ValueError:
            raise InputError(f"{key}: {date} is not in the flow's {self.name} calendar") from None
        zone = (3600 * int(hours) + 60 * int(minutes)) * (-1 if sign == "-" else 1)
        return round(float(cftime.date2num(moment, _COUNT, self._cf)) + float(second) - zone, 3)

    def dates(self, seconds: np.ndarray) -> np.ndarray:
        import cftime

        if self.name == "standard":
            return np.datetime64("2000-01-01", "ms") + np.rint(1000 * seconds).astype("m8[ms]")
        return cftime.num2date(seconds, _COUNT, self._cf)

    def words(self, seconds: float) -> str:
        if self.name is None:
            return f"{seconds:.10g} s"
        return str(self.dates(np.array([round(seconds)]))[0])[:19].replace("T", " ")


@dataclass(frozen=True)
class Clock:
    """A run's time counts from `start`, the way that the run goes."""

    calendar: Calendar
    start: float
    way: int

    @classmethod
    def any(cls) -> "Clock":
        """Takes every date for the time 1."""
        return cls(Calendar(None), 0, 0)

    def time(self, value: Any, key: str) -> Any:
        """Of a date, a duration or a number, or of each in a list or an array."""
        if isinstance(value, dict):
            return {name: self.time(item, f"{key}.{name}") for name, item in value.items()}
        if is_date(value):
            return (
                self.way * (self.calendar.seconds(value, key) - self.start) + 0.0
                if self.way
                else 1.0
            )
        if isinstance(value, list | tuple | range) or np.ndim(value):
            return [self.time(item, key) for item in getattr(value, "values", value)]
        return number(key, in_si(key, value, "s"))

    def counted(self, time: Any) -> Any:
        """On the calendar's count."""
        return self.start + self.way * time

    def words(self, time: float) -> str:
        return self.calendar.words(self.counted(time))
