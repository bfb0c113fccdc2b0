"""Reads a table of cases, in which each row changes some keys of a base case.

The table is a file, a DataFrame or a dict of columns. A row that could be a case is never dropped
without a warning.
"""

import os
import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from fractions import Fraction
from functools import partial
from pathlib import Path
from typing import Any

from .. import _limits
from .._errors import InputError, warn
from .._readers.dates import parse_duration
from .._readers.files import warn_if_legacy
from .._readers.headings import HEAD_ROWS, find_heading_row
from .._readers.numbers import decimal_mark, is_number, parse
from .._readers.sheets import COMMENT, REMARK, Row, Sheet, read_sheets
from .._readers.units import TIME, parse_unit, tidy, to_si
from .._readers.workbook import UNCOMPUTED
from .keys import NAME_COLUMNS, NOTE_COLUMNS, Keys, key_of
from .load import plain

_TEXT_KEYS = ("title", ".name", ".file")
_TOTAL = re.compile(
    r"(grand |sub-? ?)?(totals?|sum|summe|gesamt)( result| ?\(.*)?:?|std\.? ?(dev)?", re.I
)


@dataclass(frozen=True)
class CaseTable:
    """The rows of a table of cases, as changes to a base case."""

    names: list[str | None]
    changes: dict[str, list[Any]]  # by dotted key: each row's value in SI, or None
    places: list[str]  # where each row came from


def read_cases(table: Any, keys: Keys) -> CaseTable:
    """Return the names, values and places of the rows in a table of an engine's `keys`."""
    is_file = isinstance(table, str | os.PathLike)
    columns, places = _read_file(keys, Path(table)) if is_file else _read_frame(keys, table)
    columns = [column for column in columns if _word(column[0]) not in NOTE_COLUMNS]
    naming = [column for column in columns if _word(column[0]) in NAME_COLUMNS]
    if len(naming) > 1:
        raise InputError(f"cases: {naming[0][0]!r} and {naming[1][0]!r} could each name the rows")
    names = naming[0][1] if naming else [None] * len(places)
    changes: dict[str, list[Any]] = {}
    for heading, values in (column for column in columns if _word(column[0]) not in NAME_COLUMNS):
        key, size = key_of(heading, keys)
        if key in changes:
            raise InputError(f"cases: two columns set {key}")
        changes[key] = [
            _converted(keys, f"{place}: {heading}", key, value, size)
            for place, value in zip(places, values, strict=True)
        ]
    found = CaseTable([None if name is None else str(name) for name in names], changes, places)
    _refuse_summaries(found)
    return found


def _word(heading: str) -> str:
    """Return a heading in the form in which it is compared with known names."""
    return tidy(heading).strip().lower()


def _converted(keys: Keys, where: str, key: str, value: object, size: Fraction) -> Any:
    """Return a cell's value in SI, by its own unit or else by the `size` of its column's."""
    name = key.rpartition(".")[2]
    if isinstance(value, str):  # it may be a duration, or bring its own unit
        si, (number, _, written) = keys.units.get(name), value.partition(" ")
        amount, unit = parse(number, "."), parse_unit(written)
        if amount is not None and unit and unit.si == si:
            return to_si(amount, unit.size)
        seconds = parse_duration(value) if si == TIME else None
        return value if seconds is None else seconds
    try:
        converted = plain(value, keys, name)
    except InputError as error:
        raise InputError(f"{where}: {error}") from None
    is_duration = (
        hasattr(value, "days") or getattr(getattr(value, "dtype", None), "kind", "") == "m"
    )
    if size == 1 or isinstance(value, bool) or is_duration:  # a duration has its own unit
        return converted
    if isinstance(converted, list):
        return [_converted(keys, where, key, item, size) for item in converted]
    return to_si(converted, size) if isinstance(converted, int | float) else converted


def _refuse_summaries(table: CaseTable) -> None:
    """Refuse a row that sums up the others, by its name or, if it is the last, by its values."""
    for row, (name, place) in enumerate(zip(table.names, table.places, strict=True)):
        word, is_last = (name or "").strip().lower(), row == len(table.names) - 1
        if (row and _TOTAL.fullmatch(word)) or (is_last and row > 2 and _is_summary(table, word)):
            raise InputError(
                f"{place}: the row {name or ''!r} seems to sum up the others. Remove it, or "
                "give it another name if it is a case."
            )


def _is_summary(table: CaseTable, name: str) -> bool:
    """Return whether the last row is the others' mean and is called so, or their unnamed sum.

    The name alone does not tell, since a scenario may be called "mean".
    """
    weight = 1 / (len(table.names) - 1) if name in ("mean", "average", "avg") else float(not name)
    numeric = [c for c in table.changes.values() if all(isinstance(v, int | float) for v in c)]
    pairs = ((weight * sum(column[:-1]), column[-1]) for column in numeric)
    agrees = (abs(summary - last) <= 1e-3 * abs(summary) for summary, last in pairs)
    return bool(weight and numeric and any(table.names) and all(agrees))


Columns = list[tuple[str, list[Any]]]  # headings, and values with None for an empty cell


def _read_frame(keys: Keys, table: object) -> tuple[Columns, list[str]]:
    """Return the columns of a DataFrame or a dict, and the place of each row.

    An index named after a key counts as a column. An index of strings names the rows, if no column
    does.
    """
    import pandas as pd

    for part in table.values() if isinstance(table, Mapping) else [table]:
        if hasattr(part, "__len__") and getattr(part, "ndim", None) != 0:
            _limits.require("the number of cases", len(part), _limits.CASES)
    if isinstance(table, Mapping):  # as objects, NumPy's nanoseconds would be plain integers
        arrays = {key: part for key, part in table.items() if getattr(part, "ndim", 0) > 0}
        lists = {key: list(part) for key, part in arrays.items() if not isinstance(part, pd.Series)}
        table = {**table, **lists}
    try:
        frame = pd.DataFrame(table, dtype=object)
    except (ValueError, TypeError) as error:
        raise InputError(
            f"cases must be a file, a DataFrame or a dict of equal columns: {error}"
        ) from None
    named = any(_word(str(heading)) in NAME_COLUMNS for heading in frame)
    levels = [name for name in frame.index.names if name and name not in frame]
    if any(_is_heading(keys, [str(name)]) for name in levels):
        frame = frame.reset_index()
    elif not named and all(isinstance(label, str) for label in frame.index):
        frame = frame.assign(name=frame.index)
    columns = [
        (str(heading), [None if pd.isna(value) is True else value for value in values])
        for heading, values in frame.items()
    ]
    return columns, [f"cases, row {n + 1}" for n in range(len(frame))]


def _row_limit(keys: Keys, head: Sheet) -> tuple[str, int, int]:
    """Return the limit on the number of cases, and how many `head` has. See `sheets.RowLimit`."""
    rows = head.rows[(_heading_row(keys, head) or 0) + 1 :]
    return "the number of cases", _limits.CASES, sum(not row.comment for row in rows)


def _read_file(keys: Keys, path: Path) -> tuple[Columns, list[str]]:
    """Return the columns of a text file or a workbook, and the place of each row."""
    path = path.expanduser()
    sheets = read_sheets(path, None, partial(_row_limit, keys), verbatim=True)
    sheet = _sheet_of_cases(keys, path, [each for each in sheets if each.rows])
    start = _heading_row(keys, sheet) or 0
    headings, where = _headings(sheet.rows[start]), sheet.where(sheet.rows[start])
    _limits.require(f"{path}: the number of cases", _row_limit(keys, sheet)[2], _limits.CASES)
    try:
        is_text = [_holds_text(keys, name) for name in headings]
    except InputError as error:
        raise InputError(f"{where}: {error}") from None

    _refuse_units_in_notes(sheet, start, headings)
    for other in sheets:
        if other is not sheet and any(any(map(is_number, row.cells)) for row in other.rows):
            warn(f"{other.name} holds numbers, but is not read as a table of cases", UserWarning)
    rows = [row for row in sheet.rows[start + 1 :] if _is_case(sheet, row, is_text)]
    grid = [_cells(sheet, row, is_text) for row in rows]
    numeric = [["" if text else c for c, text in zip(row, is_text, strict=True)] for row in grid]
    first = numeric[0] if numeric else []
    if any(map(parse_unit, first)) and not any(re.match(r"[-+.]?\d", cell) for cell in first):
        # The first row holds units, which join the headings.
        headings = [f"{h} ({unit})" if unit else h for h, unit in zip(headings, first, strict=True)]
        del rows[0], grid[0], numeric[0]
    if not sheet.is_excel:
        warn_if_legacy(path.read_bytes(), path, grid)
    places, flat = [sheet.where(row) for row in rows], [cell for row in numeric for cell in row]
    mark = decimal_mark(flat, None, lambda n: places[n // len(headings)], "Write it with no comma.")
    columns: Columns = []
    for index, (name, text) in enumerate(zip(headings, is_text, strict=True)):
        cells = [cells[index] for cells in grid]
        if name:
            as_typed = [re.sub(r"^(-?\d+\.\d+)e0$", r"\1", cell) or None for cell in cells]
            columns.append((name, as_typed if text else [_value(cell, mark) for cell in cells]))
        elif any(cells) and cells != [str(n) for n in range(len(cells))]:  # pandas's index
            raise InputError(f"{where}: column {index + 1} has no heading")
    return columns, places


def _sheet_of_cases(keys: Keys, path: Path, sheets: list[Sheet]) -> Sheet:
    """Return the one sheet with a table, preferring tables that set more than names and titles."""
    tables = [s for s in sheets if len(s.rows) > 1 and _heading_row(keys, s) is not None]
    tables = [sheet for sheet in tables if _sets_a_key(keys, sheet)] or tables or sheets[:1]
    if len(tables) != 1:
        raise InputError(f"{path} must hold one table of cases, not {len(tables)}")
    return tables[0]


def _holds_text(keys: Keys, heading: str) -> bool:
    """Return whether a column's cells are kept as text. Refuse a heading that names no key."""
    is_label = not heading or _word(heading) in NAME_COLUMNS + NOTE_COLUMNS
    return is_label or key_of(heading, keys)[0].endswith(_TEXT_KEYS)


def _refuse_units_in_notes(sheet: Sheet, start: int, headings: list[str]) -> None:
    """Refuse a note such as "half_life in h", since the column would be read as SI."""
    for row in [*sheet.rows[:start], *(row for row in sheet.rows if row.comment)]:
        note = " ".join(row.cells)
        for name, written in re.findall(r"([\w*.]+) (?:is |are )?in ([\w/^-]+)", note):
            if name in headings and (unit := parse_unit(written)) and unit.size != 1:
                heading = f"{name} ({written})"
                raise InputError(f"{sheet.where(row)}: put this unit in the heading: {heading}")


def _headings(row: Row) -> list[str]:
    """Return a row's cells as headings, without a comment's mark. A column "#" holds names."""
    cells = row.cells[: row.width]
    if mark := row.comment and COMMENT.match(cells[0]):
        first = cells[0][mark.end() :].strip()
        return [first, *cells[1:]] if first else cells[1:] if row.text else ["name", *cells[1:]]
    return cells


def _heading_row(keys: Keys, sheet: Sheet) -> int | None:
    """Return the index of the first row that consists mostly of keys, or None."""
    rows = sheet.rows[:HEAD_ROWS]

    def score(index: int) -> bool:
        return _is_heading(keys, _headings(rows[index]))

    first = find_heading_row(range(len(rows)), score, enough=1)
    if first is None or not rows[first].comment or first + 1 == len(rows):
        return first
    # A comment may list the columns, right above the real heading.
    return first + (not rows[first + 1].comment and score(first + 1))


def _sets_a_key(keys: Keys, sheet: Sheet) -> bool:
    """Return whether a sheet has a column other than names, notes and titles."""
    headings = _headings(sheet.rows[_heading_row(keys, sheet) or 0])
    return any(_word(name) not in (*NAME_COLUMNS, *NOTE_COLUMNS, "title", "") for name in headings)


def _is_heading(keys: Keys, cells: list[str]) -> bool:
    """Return whether most of a row's cells name keys, which those of a title do not."""
    known, cells = 0, [cell for cell in cells if cell and _word(cell) not in NOTE_COLUMNS]
    for cell in cells:
        with suppress(InputError):
            known += _word(cell) in NAME_COLUMNS or bool(not is_number(cell) and key_of(cell, keys))
    return known > len(cells) / 2


def _is_case(sheet: Sheet, row: Row, is_text: list[bool]) -> bool:
    """Return whether a row is a case, and warn of one that was commented out.

    "#2" is a case's name, whereas "# 2" and "#0.3" start comments.
    """
    first = row.cells[0]
    mark = row.comment and COMMENT.match(first)
    if not mark:
        is_footer = re.match(r"(?i)(source|note)s?:", first) and row.width == 1 < len(is_text)
        return not (is_footer and is_text[0])
    values = [cell for cell, text in zip(row.cells, is_text, strict=False) if not text and cell]
    has_numbers = any(is_number(tidy(cell).lstrip("#%!/ ")) for cell in values)
    fits = len(row.cells) >= len(is_text) or sheet.is_excel
    initial = first[mark.end() :][:1].strip()
    if is_text[0] and initial and fits and (row.width <= len(is_text) or has_numbers):
        return bool(values) or len(row.cells) > 1 or " " not in first or initial.isdigit()
    if fits and has_numbers:
        warn(f"{sheet.where(row)} is a comment, so that case is not run", UserWarning)
    return False


def _cells(sheet: Sheet, row: Row, is_text: list[bool]) -> list[str]:
    """Return a row's cells, one for each column.

    A remark after a value ends the row. If it is a unit, as in "3 # cm/s", it joins the value.
    """
    cells: list[str] = []
    width = len(is_text)
    for cell, text in zip(row.cells, [*is_text, *[False] * len(row.cells)], strict=False):
        if cell == UNCOMPUTED:
            raise InputError(f"{sheet.where(row)}, column {len(cells) + 1} is {cell[2:-1]}")
        remark = not text and not sheet.is_excel and REMARK.search(f" {cell}")
        cells.append(cell if text else tidy(cell[: remark.start() if remark else None]).strip())
        if remark:
            written = remark[0].strip(" #!").removeprefix("in ")
            if (unit := parse_unit(written)) and unit.size != 1:
                cells[-1] += f" {written}"
            break
    if any(cells[width:]) or (len(cells) < width and not sheet.is_excel):
        raise InputError(
            f"{sheet.where(row)}: found {len(cells)} cells where the heading has {width}"
        )
    return (cells + [""] * width)[:width]


def _value(cell: str, mark: str) -> int | float | str | None:
    """Return a cell as a number if it is one, as None if it is empty, or else as its text."""
    if cell.isascii() and cell.isdigit():  # a seed may have more digits than a float
        return int(cell)
    if cell.lower().lstrip("+-") == "inf":
        return float(cell)
    value = parse(cell, mark)
    return cell or None if value is None else value
