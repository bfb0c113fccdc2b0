"""Dates and durations as tables write them."""

import contextlib
import re
from collections.abc import Callable
from datetime import datetime

import numpy as np

from .._errors import InputError


def parse_date(cell: str) -> datetime | None:
    """Forms that can be read only one way; 01/02/2024 is not among them."""
    day, clock = re.fullmatch(r"(.*?)([ T]\d\d?:.*)?", cell, re.S).groups("")  # type: ignore[union-attr]
    for form in ("%Y/%m/%d", "%d.%m.%Y", "%d %b %Y", "%d-%b-%Y", "%d %B %Y"):
        with contextlib.suppress(ValueError):
            day = datetime.strptime(day, form).date().isoformat()
    try:
        return datetime.fromisoformat(day + re.sub(r"^.(\d:)", r" 0\1", clock))
    except ValueError:
        return None


def parse_duration(cell: str) -> float | None:
    """h:mm:ss, in seconds. With one colon it could be hours or minutes."""
    found = re.fullmatch(r"(?:(\d+) days?,? )?(\d+):([0-5]\d):([0-5]\d(?:\.\d+)?)", cell)
    return found and float(
        np.dot([float(part) for part in found.groups("0")], [86400, 3600, 60, 1])
    )


def seconds_of(cells: list[str], where: Callable[[int], str]) -> tuple[np.ndarray, str]:
    """Durations as they stand, or dates from the earliest; and that in words."""
    durations = {cell: parse_duration(cell) for cell in set(cells)}
    if None not in durations.values():
        order = np.diff([durations[cell] or 0 for cell in dict.fromkeys(cells)])
        if (order < 0).any() and (order > 0).any():
            again = list(dict.fromkeys(cells))[int(np.argmax(order < 0)) + 1]
            raise InputError(
                f"{where(cells.index(again))}: the time {again!r} goes back, as a clock does at "
                "midnight. Give each time its date."
            )
        return np.array([durations[cell] for cell in cells]), "h:mm:ss"
    moments: dict[str, datetime] = {}
    for index, cell in enumerate(cells):
        if cell not in moments:
            moment = parse_date(cell)
            if not moment or bool(moment.tzinfo) != bool(moments.get(cells[0], moment).tzinfo):
                raise InputError(
                    f"{where(index)}: the time {cell[:40]!r} is neither a number nor a date like "
                    "2024-03-31 06:00, with a time zone on every row or on none"
                )
            moments[cell] = moment
    first = min(moments.values())
    return np.array([(moments[cell] - first).total_seconds() for cell in cells]), f"s since {first}"
