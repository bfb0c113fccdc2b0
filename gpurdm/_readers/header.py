"""Finds where a table's data start, and which columns hold z, K and time."""

import re
from collections import Counter
from dataclasses import dataclass

from .._errors import InputError, suggestion
from .labels import Label
from .notes import Notes, lines_of
from .numbers import is_number
from .options import ReadOptions
from .sheets import Row, Sheet
from .units import parse_unit
from .vocabulary import VERTICAL

_QUANTITIES = {"z": "the heights", "k": "the diffusivity", "time": "the times"}
_MOST_PREAMBLE_ROWS = 1000


@dataclass(frozen=True)
class Layout:
    labels: list[Label]
    columns: dict[str, int]
    heading: Row | None
    data: list[Row]
    notes: Notes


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

    if nearest := _nearest_heading(rows, start, width, options):
        last, labels = nearest
        heading, start = rows[last], last + 1
    else:
        heading, (start, labels) = None, _bare_layout(sheet, start, width)
    # A row of units need not be next to the names.
    units = [
        cells
        for row in [
            *rows[:start][-_MOST_PREAMBLE_ROWS:],
            *(r for r in rows[start:][:3] if r.comment),
        ]
        if (cells := _row_of_units(row, len(labels)))
    ]
    labels = [
        Label.of(label.text, *(cells[column] for cells in units if column < len(cells)))
        for column, label in enumerate(labels)
    ]
    where = sheet.where(heading or rows[start])
    columns = {
        role: column
        for role in _QUANTITIES
        if (column := _column(labels, role, options, where)) is not None
    }
    clocks = _matches(labels, "time", options, False)
    if len(clocks) == 2 and "time" not in columns:
        columns |= dict(
            zip(
                ("time", "clock"),
                sorted(clocks, key=lambda n: "date" not in labels[n].words),
                strict=True,
            )
        )
    used = sorted({index for row in sample for index, cell in enumerate(row.cells) if cell})
    if heading is None and len(used) == 2 and columns.items() <= {("z", used[0]), ("k", used[1])}:
        columns = {"z": used[0], "k": used[1]}
    for role in "zk":
        if role not in columns:
            raise InputError(f"{where}: {_not_found(role, labels, heading is not None)}")
    if len(set(columns.values())) < len(columns):
        raise InputError(f"{where}: z_column, k_column and time_column must be different columns")

    names = [label.text for label in labels]
    prose = [row for row in rows[:start] if _headings(row, width) not in (names, *units)]
    prose += [row for row in rows[start:] if row.comment]
    prose += [row for row in rows[start:][-20:] if not _has_numbers(row, 1) and not row.comment]
    first = rows[max(start - 2, 0) : start + 50]
    beside = (
        cell for row in first if not row.comment for cell in row.cells[width - 1 :] if " " in cell
    )
    remarks = [*filter(None, (row.remark for row in first)), *(set(beside) - set(names))]
    notes = Notes(
        [
            *lines_of(row for row in prose if row is not heading),
            *remarks,
            *_unit_columns(labels, rows[start:][:50]),
        ]
    )
    for role, column in ((role, columns[role]) for role in _QUANTITIES if role in columns):
        labels[column] = notes.applied_to(labels[column], role)
    return Layout(labels, columns, heading, [row for row in rows[start:] if not row.comment], notes)


def _unit_columns(labels: list[Label], rows: list[Row]) -> set[str]:
    """A column such as `Kz_unit`, as notes."""
    return {
        f"{' '.join(label.words[:-1])} in {row.cells[column]}".strip()
        for column, label in enumerate(labels)
        for row in rows
        if label.words[-1:] in (("unit",), ("units",))
        and column < len(row.cells)
        and not row.comment
    }


def _nearest_heading(
    rows: list[Row], start: int, width: int, options: ReadOptions
) -> tuple[int, list[Label]] | None:
    """The nearest row above the data that names a quantity, or the row of units under it."""
    nearest = None
    for index in range(start - 1, max(start - _MOST_PREAMBLE_ROWS, 0) - 1, -1):
        names = _headings(rows[index], width)
        if names is None or _has_numbers(rows[index], 1) or _row_of_units(rows[index], width):
            continue
        units = (index + 1 < start and _row_of_units(rows[index + 1], width)) or []
        labels = [Label.of(name, *units[column : column + 1]) for column, name in enumerate(names)]
        known = sum(
            any(_matches(labels, role, options, unit) for unit in (False, True))
            or (role == "k" and any(label.horizontal for label in labels))
            for role in "zk"
        )
        if known == 2 and not (rows[index].comment and _is_prose(names)):
            return index + bool(units), labels
        unnamed = index == start - 1 and len(names) == width
        if nearest is None and (known == 2 or (not rows[index].comment and (known or unnamed))):
            nearest = index + bool(units), labels
    return nearest


def _is_prose(cells: list[str]) -> bool:
    return any(re.search(r"\b(is|are)\b", cell) for cell in cells)


def _not_found(role: str, labels: list[Label], headed: bool) -> str:
    names = [label.text for label in labels if label.text]
    among = f"among {', '.join(map(repr, names[:20]))}"
    words = f"{_QUANTITIES[role]} cannot be told "
    words += among if headed else f"in {len(labels)} columns with no heading"
    if role == "k" and (sideways := [label.text for label in labels if label.horizontal]):
        words = f"{sideways[0]!r} is a horizontal diffusivity, and no vertical one was found"
    return f"{words}. Set {role}_column to a name, or a number from 1."


def _bare_layout(sheet: Sheet, start: int, width: int) -> tuple[int, list[Label]]:
    """With no heading, a row above that is partly numbers is a broken row, not a title."""
    rows = sheet.rows
    while start and _has_numbers(rows[start - 1], 1) and filled(rows[start - 1].cells) <= width:
        start -= 1
    if any(_row_of_units(row, width) for row in rows[max(start - 3, 0) : start]):
        return start, [Label.of("")] * width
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


def _row_of_units(row: Row, width: int) -> list[str] | None:
    if _has_numbers(row, 1) and not re.search(r"[a-df-z^]", " ".join(row.cells), re.I):
        return None
    opening = re.compile(r"^\s*units?\s*[:=]?\s*", re.I)
    cells = [opening.sub("", row.cells[0]), *row.cells[1:]]
    cells = cells[1:] if not cells[0] and row.cells[0] and len(cells) > width else cells
    cells = _headings(Row(row.line, cells, opening.sub("", row.text), row.comment), width) or []
    unknown = [Label.of(cell) for cell in cells if not parse_unit(cell)]
    if not cells or "in" in cells[1:-1] or any(label.role for label in unknown):
        return None
    said = [Label.of("", cell) for cell in cells]
    if any(len(label.units) > 1 or (label.si and label.prose) for label in said):  # h (m)
        return None
    count = sum(bool(label.si or label.factors or label.logarithm) for label in said)
    others = sum(bool(cell) for cell in cells) - count
    bracketed = all(cell[:1] in "([" for cell in cells)
    return cells if bracketed or count >= 2 or (count and not others) or cells[0] == "m" else None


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
    index_k = any(label.could_be("k") for label in labels)  # then a bare k counts the levels
    return [
        index
        for index, label in enumerate(labels)
        if label.role == role
        and not (label.text == "k" and index_k)
        and "unit" not in "".join(label.words[1:][-1:])
    ]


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
    if role == "k" and wanted is None:
        found = [found[index] for index in vertical_ones([labels[index] for index in found])]
    if len(found) > 1 and role == "time" and wanted is None:
        return None  # a date and a clock
    if len(found) > 1:
        names = " and ".join(repr(labels[index].text) for index in found[:10])
        raise InputError(f"{where}: {names} could each be {_QUANTITIES[role]}. Set {key}.")
    return found[0] if found else None


def vertical_ones(labels: list[Label]) -> list[int]:
    """Kh is for heat, unless a K that is called vertical stands beside it."""
    called = any(label.all_words & VERTICAL for label in labels)
    return [
        index
        for index, label in enumerate(labels)
        if not called or label.words not in (("kh",), ("k", "h"), ("kappa", "h"), ("ah",))
    ]
