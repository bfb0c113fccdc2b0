"""Finds where a table's data start, and which columns hold z, K and time."""

import re
from collections import Counter
from dataclasses import dataclass

from .._errors import InputError, suggestion
from .labels import Label
from .numbers import is_number
from .options import ReadOptions
from .sheets import Row, Sheet
from .units import parse_unit

_QUANTITIES = {"z": "the heights", "k": "the diffusivity", "time": "the times"}
_MOST_PREAMBLE_ROWS = 1000


@dataclass(frozen=True)
class Layout:
    labels: list[Label]
    columns: dict[str, int]
    heading: Row | None
    data: list[Row]


def filled(cells: list[str]) -> int:
    """The width of a row, less the empty cells that spreadsheets pad it with."""
    return max((index + 1 for index, cell in enumerate(cells) if cell), default=0)


def find_layout(sheet: Sheet, options: ReadOptions) -> Layout:
    rows = sheet.rows
    sample = [row for row in rows[:: len(rows) // 200 + 1] if _has_numbers(row, 2)]
    if not sample:
        if not rows:
            raise InputError(f"{sheet.name}: no table was found; it is empty")
        raise InputError(
            f"{sheet.where(rows[-1])}: no table was found; a profile needs rows of at least two "
            f"plain numbers, and this one is {rows[-1].cells!s:.80}"
        )
    width = Counter(filled(row.cells) for row in sample).most_common(1)[0][0]
    start = next(
        index for index, row in enumerate(rows) if _has_numbers(row, 2) and _fits(row, width)
    )

    # The heading is the nearest row above the data that names a quantity; units may lie between.
    nearest: tuple[int, list[Label]] | None = None
    for index in range(start - 1, max(start - _MOST_PREAMBLE_ROWS, 0) - 1, -1):
        names = _headings(rows[index], width)
        if names is None or _has_numbers(rows[index], 1) or _is_units(names):
            continue
        below = _headings(rows[index + 1], width) if index + 1 < start else None
        units = below if below and _is_units(below) else []
        labels = [
            Label.of(name, unit)
            for name, unit in zip(names, [*units, *[""] * len(names)], strict=False)
        ]
        known = sum(
            any(_matches(labels, role, options, unit) for unit in (False, True)) for role in "zk"
        )
        if known == 2 or (known == 1 and nearest is None and not rows[index].comment):
            nearest = index + bool(units), labels
            if known == 2:
                break
        elif (
            nearest is None
            and not rows[index].comment
            and index == start - 1
            and len(names) == width
        ):
            nearest = index, labels

    heading = None
    if nearest is not None:
        heading, labels, start = rows[nearest[0]], nearest[1], nearest[0] + 1
    else:
        start, labels = _bare_layout(sheet, start, width)
    where = sheet.where(heading or rows[start])
    columns = {
        role: column
        for role in _QUANTITIES
        if (column := _column(labels, role, options, where)) is not None
    }
    used = sorted({index for row in sample for index, cell in enumerate(row.cells) if cell})
    if heading is None and len(used) == 2 and not columns:
        columns = {"z": used[0], "k": used[1]}
    for role in "zk":
        if role not in columns:
            names = [label.text for label in labels if label.text]
            found = (
                f"among {', '.join(map(repr, names[:20]))}"
                if heading
                else f"in {width} columns with no heading"
            )
            raise InputError(
                f"{where}: {_QUANTITIES[role]} cannot be told {found}. Set {role}_column to a "
                "name, or a number from 1."
            )
    if len(set(columns.values())) < len(columns):
        raise InputError(f"{where}: z_column, k_column and time_column must be different columns")
    return Layout(labels, columns, heading, [row for row in rows[start:] if not row.comment])


def _bare_layout(sheet: Sheet, start: int, width: int) -> tuple[int, list[Label]]:
    """With no heading, a row above that is partly numbers is a broken row, not a title."""
    rows = sheet.rows
    while start and _has_numbers(rows[start - 1], 1) and filled(rows[start - 1].cells) <= width:
        start -= 1
    for row in rows[max(start - 3, 0) : start]:
        cells = _headings(row, width)
        if cells and _is_units(cells):
            return start, [Label.of("", unit) for unit in cells]
    for row in rows[max(start - 3, 0) : start]:
        # Dropping a heading that does not fit would drop its units and its sign with it.
        labels = [Label.of(word) for word in re.split(r"[\s,;|]+", " ".join(row.cells))]
        if {"z", "k"} <= {label.role for label in labels} and (
            not row.comment or any(label.unit or "depth" in label.words for label in labels)
        ):
            raise InputError(
                f"{sheet.where(row)}: this heading does not split into the {width} columns of the "
                f"rows below, which are {sheet.form}"
            )
    return start, [Label.of("")] * width


def _has_numbers(row: Row, least: int) -> bool:
    return not row.comment and sum(map(is_number, row.cells)) >= least


def _fits(row: Row, width: int) -> bool:
    """A title such as "Cruise 12 station 4" has numbers too, but starts with a word."""
    return filled(row.cells) == width or is_number(next(cell for cell in row.cells if cell))


def _headings(row: Row, width: int) -> list[str] | None:
    if not row.text:
        cells = row.cells[: filled(row.cells)]
        if row.comment and len(cells) == 1:  # "# z K" above rows with commas
            return _headings(Row(row.line, cells[0].split(), cells[0]), width)
        return cells if len(cells) >= max(width - 1, 2) else None
    text = row.text.strip()
    for cells in (
        re.split(r"\s{2,}|\t", text) if '"' not in text else row.cells,
        re.findall(r"[^\s(\[]+(?:\s*[(\[][^)\]]*[)\]])*|[(\[][^)\]]*[)\]]", text)
        if "," not in text
        else [],
        re.findall(r"[(\[][^)\]]*[)\]]", text) if text[:1] in "([" else [],
        re.split(r"\s*[,;]\s*(?![^(\[]*[)\]])", text),
        re.split(r"(?<=[)\]])\s+(?![(\[])", text),
    ):
        if len(cells) == width:
            return [cell.strip('"') for cell in cells]
    return None


def _is_units(cells: list[str]) -> bool:
    bare = [cell.strip("()[] ") for cell in cells]
    bracketed = all(cell[:1] in "([" for cell in cells)
    named = any(Label.of(cell).role == "z" for cell in cells)
    return not named and (
        bracketed
        or sum(bool(parse_unit(cell)) for cell in bare) >= 2
        or (bare[0] == "m" and len(bare) > 1)
    )


def _matches(labels: list[Label], role: str, options: ReadOptions, by_unit: bool) -> list[int]:
    wanted = getattr(options, f"{role}_column")
    if isinstance(wanted, str):
        key = Label.of(wanted)
        exact = [
            index for index, label in enumerate(labels) if label.text.lower() == key.text.lower()
        ]
        return exact or [
            index for index, label in enumerate(labels) if label.words == key.words != ()
        ]
    if by_unit:
        return [
            index for index, label in enumerate(labels) if label.could_be(role) and role != "time"
        ]
    return [index for index, label in enumerate(labels) if label.role == role]


def _column(labels: list[Label], role: str, options: ReadOptions, where: str) -> int | None:
    wanted, key = getattr(options, f"{role}_column"), f"{role}_column"
    if isinstance(wanted, int):
        if wanted > len(labels):
            raise InputError(f"{where}: {key} = {wanted}, but there are only {len(labels)} columns")
        return wanted - 1
    found = _matches(labels, role, options, False) or _matches(labels, role, options, True)
    if wanted is not None and not found:
        hint = suggestion(
            wanted, [label.text for label in labels if label.text] or ["a number from 1"]
        )
        raise InputError(f"{where}: {key} = {wanted!r} is not a heading. {hint}")
    if len(found) > 1 and role == "time" and wanted is None:
        return None  # a cast's date and clock; heights that repeat are refused further on
    if len(found) > 1:
        names = " and ".join(repr(labels[index].text) for index in found[:10])
        raise InputError(f"{where}: {names} could each be {_QUANTITIES[role]}. Set {key}.")
    return found[0] if found else None
