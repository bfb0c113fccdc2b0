"""Tables with a row for each record and named columns, of which only some are wanted."""

import contextlib
import itertools
import os
import re
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np

from .. import _limits
from .._errors import InputError
from .dates import parse_date
from .files import decode, file_kind, matching, read_bytes
from .numbers import decimal_mark, is_missing, is_number, parse
from .sheets import Row, read_sheets, text_rows

_HEAD_ROWS = 200
_FILL_VALUES = (-9999, -6999, -7999, -99999, -999999, -9999.9, -9999.99)
_SLASHED = re.compile(r"(\d\d?)[/-](\d\d?)[/-](\d{4})(.*)")


@dataclass(frozen=True, eq=False)
class Column:
    heading: str
    unit: str  # as a row of units has it
    cells: list[str]


@dataclass(frozen=True, eq=False)
class Records:
    name: str
    headings: list[str]  # of all the columns
    columns: list[Column]  # those wanted
    lines: list[int]
    damaged: np.ndarray  # rows whose cells cannot be matched to the headings

    def where(self, index: int) -> str:
        return f"{self.name}, line {self.lines[index % len(self.lines)]}"

    def numbers(self, column: Column) -> tuple[np.ndarray, np.ndarray]:
        """NaN where a value is missing; and which of those cells hold something unreadable."""
        cells = [cell for each in self.columns for cell in each.cells]
        mark = decimal_mark(cells, None, self.where, "Save the file with decimal points.")
        values = np.array([_number(cell, mark) for cell in column.cells], float)
        odd = np.isnan(values) & ~np.array([is_missing(cell) for cell in column.cells], bool)
        return np.where(np.isin(values, _FILL_VALUES) | self.damaged, np.nan, values), odd


def _number(cell: str, mark: str) -> float | None:
    if infinite := re.fullmatch(r"([-+]?)inf(inity)?", cell, re.I):
        return float(f"{infinite[1]}inf")
    return parse(cell, mark)


def read_records(source: Any, folder: Path, key: str, wanted: Callable[[str], bool]) -> Records:
    """From a file, or a DataFrame. The headings are the row in which most are wanted."""
    if hasattr(source, "columns") and hasattr(source, "reset_index"):
        return _from_frame(source, key, wanted)
    if not isinstance(source, str | os.PathLike) or len(paths := matching(folder, source)) != 1:
        raise InputError(f"{key} must be the path of one file, or a DataFrame, not {source!r:.60}")
    name, rows, ragged = _rows(paths[0], wanted)
    head = list(itertools.islice(rows, _HEAD_ROWS))
    if not head:
        raise InputError(f"{name} is empty")
    at = int(np.argmax([sum(map(wanted, row.cells)) + (not row.comment) / 2 for row in head]))
    headings, first = head[at].cells, at + 1
    while first < len(head) and not any(_is_datum(cell) for cell in head[first].cells):
        first += 1
    units = head[at + 1].cells if at + 1 < first else []
    repeats = {tuple(row.cells) for row in head[:first]}
    places = [place for place, heading in enumerate(headings) if wanted(heading)]
    kept, lines, sizes = [], [], []
    for row in itertools.chain(head[first:], rows):
        if row.comment or tuple(row.cells) in repeats:
            continue
        if not any(map(_is_datum, row.cells)) and sum(map(wanted, row.cells)) > len(places) / 2:
            raise InputError(f"{name}, line {row.line}: other headings begin here. Split the file.")
        kept.append([row.cells[place] if place < len(row.cells) else "" for place in places])
        lines.append(row.line)
        sizes.append(-1 if any(row.cells[len(headings) :]) else min(len(row.cells), len(headings)))
        if len(kept) > _limits.RECORDS:
            _limits.require(f"{name}: the number of records", len(kept), _limits.RECORDS)
    if not kept:
        raise InputError(f"{name} has no row of numbers under its headings")
    usual = len(headings) if ragged == "spaces" else Counter(sizes).most_common(1)[0][0]
    damaged = np.array([size < (0 if ragged == "cells" else max(usual, 0)) for size in sizes])
    columns = [
        Column(headings[place], units[place] if place < len(units) else "", list(cells))
        for place, cells in zip(places, zip(*kept, strict=True), strict=True)
    ]
    return Records(name, headings, columns, lines, damaged)


def _is_datum(cell: str) -> bool:
    return (is_number(cell) and cell != "1") or bool(re.match(r"\d+[-/.:]\d\d?\b", cell))


def _rows(path: Path, wanted: Callable[[str], bool]) -> tuple[str, Iterator[Row], str]:
    """The last value is what separates the cells: a short row means another thing for each."""
    if file_kind(path) == "text":
        separator, rows = text_rows(path, decode(read_bytes(path, _limits.TEXT_FILE_BYTES), path))
        return str(path), rows, "spaces" if separator == " " else separator
    sheets = read_sheets(path, None, lambda _: ("the number of records", _limits.RECORDS, 0))
    merits = [
        max((sum(map(wanted, row.cells)) for row in sheet.rows[:_HEAD_ROWS]), default=0)
        for sheet in sheets
    ]
    if merits.count(max(merits)) > 1 and max(merits):
        raise InputError(f"{path} has records on several sheets. Save the one that you mean alone.")
    sheet = sheets[int(np.argmax(merits))]
    return sheet.name, iter(sheet.rows), "cells"


def _from_frame(frame: Any, key: str, wanted: Callable[[str], bool]) -> Records:
    _limits.require(f"{key}: the number of records", len(frame), _limits.RECORDS)
    if not len(frame):
        raise InputError(f"{key} has no rows")
    named = [(str(heading), frame.iloc[:, n]) for n, heading in enumerate(frame.columns)]
    if frame.index.dtype.kind == "M" or frame.index.name:
        heading = str(frame.index.name)
        named.append((heading if wanted(heading) else "time", frame.index.to_series()))
        named = named if frame.index.dtype.kind == "M" or wanted(heading) else named[:-1]
    columns = [
        Column(
            heading,
            "",
            ["" if gap else str(cell) for cell, gap in zip(cells, cells.isna(), strict=True)],
        )
        for heading, cells in named
        if wanted(heading)
    ]
    lines = list(range(1, len(frame) + 1))
    return Records(key, [each for each, _ in named], columns, lines, np.zeros(len(frame), bool))


def moments(cells: list[str]) -> np.ndarray | None:
    """Dates as loggers write them, with NaT for a gap. None unless they can be read one way."""
    readings = []
    for order in (r"\3-\1-\2", r"\3-\2-\1"):
        found = [_moment(cell, order) for cell in cells]
        readings.append(np.array(found, "datetime64[s]"))
        if not any(map(_SLASHED.fullmatch, cells)):
            break
    known = [int((~np.isnat(each)).sum()) for each in readings]
    best = [each for each, count in zip(readings, known, strict=True) if count == max(known)]
    if max(known) <= len(cells) / 2:
        return None
    if len(best) > 1 and not np.array_equal(best[0], best[1], equal_nan=True):
        # Read the wrong way, each new day is a leap of a month.
        spans = [np.nanmax(each) - np.nanmin(each) for each in best]
        return best[int(np.argmin(spans))] if 10 * min(spans) < max(spans) else None
    return best[0]


def _moment(cell: str, order: str) -> datetime | None:
    if stamp := re.fullmatch(r"(\d{8})(\d\d)(\d\d)(\d\d)?(\.0*)?", cell):
        cell = f"{stamp[1]}T{stamp[2]}:{stamp[3]}:{stamp[4] or '00'}"
    elif slashed := _SLASHED.fullmatch(cell):
        cell = re.sub(r"\b(\d)\b", r"0\1", slashed.expand(order)) + slashed[4]
    elif is_number(cell):
        return None
    with contextlib.suppress(ValueError, OverflowError):
        if re.search(r"[ T]24:00(:00)?$", cell) and (
            day := parse_date(re.split("[ T]24", cell)[0])
        ):
            return datetime.fromordinal(day.toordinal() + 1)
        moment = parse_date(cell)
        return moment and moment.replace(tzinfo=None)
    return None
