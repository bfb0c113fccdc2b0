"""Reads tables with a row for each record, such as a tower's, and keeps the wanted columns."""

import itertools
import os
import re
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from .. import _limits
from .._errors import InputError
from .files import decode, file_kind, matching, read_bytes
from .headings import HEAD_ROWS, find_heading_row
from .numbers import decimal_mark, is_missing, is_number, parse
from .sheets import Row, read_sheets, text_rows

if TYPE_CHECKING:
    import pandas as pd

_FILL_VALUES = (
    *(-9999, -6999, -7999, -99999, -999999, -999, -99.9, -999.9, -999.99, -9999.9, -9999.99),
    *(-9999.999, -99999.9, 9.96921e36),  # the last is NetCDF's
)
_TOTALS = re.compile(r"(grand )?(totals?|sum|mean|average|median)\W*", re.I)


@dataclass(frozen=True, eq=False)
class Column:
    """One column of records, as text."""

    heading: str
    unit: str  # as a row of units has it
    cells: list[str]


@dataclass(frozen=True, eq=False)
class Records:
    """The wanted columns of a table, and the line that each record came from."""

    name: str
    headings: list[str]  # of all the columns
    columns: list[Column]  # those wanted, and the first
    lines: list[int]
    damaged: np.ndarray  # rows of totals, and those whose cells cannot be matched to the headings

    def where(self, index: int) -> str:
        """Return the place of a record, or of a cell counted column after column, for a message."""
        return f"{self.name}, line {self.lines[index % len(self.lines)]}"

    def not_a_number(self, column: Column, odd: np.ndarray) -> str:
        """Return the first of a column's unreadable cells and its place, in words."""
        at = int(odd.argmax())
        return f"{self.where(at)}: {column.heading} {column.cells[at][:40]!r} is not a number"

    @cached_property
    def _mark(self) -> str:
        """The decimal mark, which all the columns share."""
        cells = [cell for each in self.columns for cell in each.cells]
        return decimal_mark(cells, None, self.where, "Save the file with decimal points.")

    def numbers(self, column: Column, exact: bool = False) -> tuple[np.ndarray, np.ndarray]:
        """Return a column's values, with NaN for gaps, and which gaps hold something unreadable.

        If `exact`, a fill value that has been rounded to float32 counts as a measurement.
        """
        values = np.array([_number(cell, self._mark) for cell in column.cells], float)
        odd = np.isnan(values) & ~np.array([is_missing(cell) for cell in column.cells], bool)
        fill = np.isin(values, _FILL_VALUES) if exact else is_fill(values)
        return np.where(fill | self.damaged, np.nan, values), odd


def is_fill(values: np.ndarray) -> np.ndarray:
    """Return where values mark a gap, even if they were once in float32, as TK3's -9999.9003906."""
    with np.errstate(over="ignore"):
        return np.isin(values.astype(np.float32), np.array(_FILL_VALUES, np.float32))


def _number(cell: str, mark: str) -> float | None:
    """Return a cell's value, which may be infinite, or None if it is no number."""
    if infinite := re.fullmatch(r"([-+]?)inf(inity)?", cell, re.I):
        return float(f"{infinite[1]}inf")
    return parse(cell, mark)


def read_records(source: object, folder: Path, key: str, wanted: Callable[[str], bool]) -> Records:
    """Return the records in a file or a DataFrame.

    The heading is the row with the most cells that `wanted` accepts. A relative path starts from
    `folder`, and messages call the source `key`.
    """
    if hasattr(source, "columns") and hasattr(source, "reset_index"):
        return _from_frame(source, key, wanted)
    if not isinstance(source, str | os.PathLike) or len(paths := matching(folder, source)) != 1:
        raise InputError(f"{key} must be the path of one file, or a DataFrame, not {source!r:.60}")
    name, rows, separator = _rows(paths[0], wanted)
    head = list(itertools.islice(rows, HEAD_ROWS))
    if not head:
        raise InputError(f"{name} is empty")

    def score(index: int) -> float:  # among equals, a row that is no comment wins
        return sum(map(wanted, head[index].cells)) + (not head[index].comment) / 2

    at = find_heading_row(range(len(head)), score) or 0
    headings, first = head[at].cells, at + 1
    while first < len(head) and not _is_record(head[first].cells):
        first += 1
    units = head[at + 1] if at + 1 < first else Row(0, [])
    headings = [""] * _has_row_names(name, headings, head[first:]) + headings
    repeats = {tuple(row.cells) for row in head[:first]}
    places = [place for place, heading in enumerate(headings) if wanted(heading) or not place]
    kept, lines, sizes = [], [], []
    for row in itertools.chain(head[first:], rows):
        if row.comment or tuple(row.cells) in repeats:
            continue
        if not any(map(_is_datum, row.cells)) and sum(map(wanted, row.cells)) > len(places) / 2:
            raise InputError(f"{name}, line {row.line}: other headings begin here. Split the file.")
        kept.append([row.cell(place) for place in places])
        lines.append(row.line)
        odd = any(row.cells[len(headings) :]) or _TOTALS.fullmatch(row.cells[0])
        sizes.append(-1 if odd else min(len(row.cells), len(headings)))
        if len(kept) > _limits.RECORDS:
            _limits.require(f"{name}: the number of records", len(kept), _limits.RECORDS)
    if not kept:
        raise InputError(f"{name} has no row of numbers under its headings")
    # A short row is damaged, except in Excel, which stores no empty cells at the end of a row.
    usual = len(headings) if separator == " " else Counter(sizes).most_common(1)[0][0]
    damaged = np.array(sizes) < (max(usual, 0) if separator else 0)
    columns = [
        Column(headings[place], units.cell(place), list(cells))
        for place, cells in zip(places, zip(*kept, strict=True), strict=True)
    ]
    return Records(name, headings, columns, lines, damaged)


def _has_row_names(name: str, headings: list[str], rows: list[Row]) -> bool:
    """Return whether the rows are numbered in a first column with no heading, as R writes them."""
    numbered = all(row.cells[0] == str(n) for n, row in enumerate(rows, 1))
    if not numbered or {len(row.cells) for row in rows} != {len(headings) + 1}:
        return False
    if not any(row.cells[-1] for row in rows):
        raise InputError(
            f"{name}: its rows have one cell more than its headings, at the start or the end"
        )
    return True


def _is_record(cells: list[str]) -> bool:
    """Return whether a row holds data or gaps, as opposed to units or notes on the columns."""
    gaps = [is_missing(cell) and cell.strip("-") != "" for cell in cells]
    return any(map(_is_datum, cells)) or sum(gaps) >= max(len(cells) - 1, 1)


def _is_datum(cell: str) -> bool:
    """Return whether a cell is a date, a time, or a number other than 1, which may be a unit."""
    return (is_number(cell) and cell != "1") or bool(re.match(r"\d+[-/.:]\d\d?\b", cell))


def _rows(path: Path, wanted: Callable[[str], bool]) -> tuple[str, Iterator[Row], str]:
    """Return a file's name for messages, its rows, and its separator, which is "" for Excel.

    A workbook's rows are those of the sheet with the most wanted headings.
    """
    if file_kind(path) == "text":
        separator, rows = text_rows(path, decode(read_bytes(path, _limits.TEXT_FILE_BYTES), path))
        return str(path), rows, separator
    sheets = read_sheets(path, None, lambda _: ("the number of records", _limits.RECORDS, 0))
    scores = [
        max((sum(map(wanted, row.cells)) for row in sheet.rows[:HEAD_ROWS]), default=0)
        for sheet in sheets
    ]
    if scores.count(max(scores)) > 1 and max(scores):
        raise InputError(f"{path} has records on several sheets. Save the one that you mean alone.")
    sheet = sheets[int(np.argmax(scores))]
    return sheet.name, iter(sheet.rows), ""


def _from_frame(frame: "pd.DataFrame", key: str, wanted: Callable[[str], bool]) -> Records:
    """Return a DataFrame's records. Its index counts too, unless it is unnamed integers."""
    _limits.require(f"{key}: the number of records", len(frame), _limits.RECORDS)
    if not len(frame):
        raise InputError(f"{key} has no rows")
    levels = [frame.index.get_level_values(n) for n in range(frame.index.nlevels)]
    named = [(str(each.name or ""), each) for each in levels if each.name or each.dtype.kind != "i"]
    named += [(str(heading), frame.iloc[:, n]) for n, heading in enumerate(frame.columns)]
    columns = [
        Column(heading, "", _as_text(cells))
        for n, (heading, cells) in enumerate(named)
        if wanted(heading) or not n or cells.dtype.kind == "M"
    ]
    lines = list(range(1, len(frame) + 1))
    return Records(key, [each for each, _ in named], columns, lines, np.zeros(len(frame), bool))


def _as_text(values: "pd.Series | pd.Index") -> list[str]:
    """Return a column's values as cells, with "" for those that are missing."""
    return ["" if gap else str(value) for value, gap in zip(values, values.isna(), strict=True)]
