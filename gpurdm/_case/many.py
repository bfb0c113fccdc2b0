"""Many cases: a list of them, or one with a table whose rows each change some keys."""

import os
import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from .. import _limits
from .._errors import InputError, suggestion
from .._readers.header import filled
from .._readers.numbers import decimal_mark, parse
from .._readers.sheets import read_sheets
from .load import RawCase, load, plain
from .problem import Problem
from .resolve import resolve
from .schema import dotted_keys

UNITS = {
    **dict.fromkeys(
        (
            "friction_velocity",
            "settling_velocity",
            "deposition_velocity",
            "slope",
            "speed",
            "sigma_w",
        ),
        "m s-1",
    ),
    **dict.fromkeys(
        (
            "roughness_length",
            "obukhov_length",
            "mixing_height",
            "height",
            "bottom",
            "top",
            "x",
            "y",
            "z",
        ),
        "m",
    ),
    **dict.fromkeys(("dt", "half_life", "start", "end"), "s"),
    **dict.fromkeys(("value", "lateral_diffusivity"), "m2 s-1"),
    "mass": "kg",
    "rate": "kg s-1",
}
_NAME_COLUMNS = ("case", "name", "run", "label", "id")
_NOTE_COLUMNS = ("note", "notes", "remark", "remarks", "comment", "comments")
_SYMBOLS = {
    "u*": "friction_velocity",
    "ustar": "friction_velocity",
    "u_star": "friction_velocity",
    "l": "obukhov_length",
    "z0": "roughness_length",
}
_SI_SUFFIX = re.compile(r"(_|\s*[(\[])(m|s|kg|(m|m2|kg)(_s|/s|\ss-1))[)\]]?$")


@dataclass(frozen=True)
class Batch:
    problems: list[Problem]
    names: list[str]
    changes: dict[str, list[Any]]  # by dotted key: each case's value, or None


def expand(case: Any, table: Any) -> Batch:
    if table is None:
        raws, changes, places = (
            [load(each) for each in case],
            {},
            [f"case {n + 1}" for n in range(len(case))],
        )
        names = [
            str(raw.data.get("title") or (raw.path.stem if raw.path else n + 1))
            for n, raw in enumerate(raws)
        ]
    else:
        base = load(case)
        columns, places = _columns(table)
        columns = {
            key: values for key, values in columns.items() if key.lower() not in _NOTE_COLUMNS
        }
        naming = next((key for key in columns if key.lower() in _NAME_COLUMNS), None)
        labels = columns.pop(naming) if naming else [None] * len(places)
        names = [str(n + 1 if label is None else label) for n, label in enumerate(labels)]
        changes = {_key(heading): values for heading, values in columns.items()}
        if len(changes) < len(columns):
            raise InputError("cases: two columns set the same key")
        raws = [
            _changed(base, {key: values[n] for key, values in changes.items()})
            for n in range(len(places))
        ]
    if not raws:
        raise InputError("cases: there are none")
    _limits.require("the number of cases", len(raws), _limits.CASES)

    problems: list[Problem] = []
    for raw, place in zip(raws, places, strict=True):
        try:
            problems.append(resolve(raw))
        except InputError as error:
            raise InputError(f"{place}: {error}") from None
        first, last = vars(problems[0].output), vars(problems[-1].output)
        if not all(np.array_equal(first[axis], last[axis]) for axis in first):
            raise InputError(
                f"{place}: [output] differs from the first case's, so they cannot share a result"
            )
        cells = np.prod(
            [np.size(values) for values in first.values() if values is not None], dtype=float
        )
        _limits.require("cases x grid cells", len(raws) * cells, 2 * _limits.GRID_CELLS)
    return Batch(problems, names, changes)


def _key(heading: str) -> str:
    name = _SI_SUFFIX.sub("", heading.strip().lower()).strip().replace(" ", "_")
    name = _SYMBOLS.get(name, name)
    keys = [key for key in dotted_keys() if not key.startswith("output.")]
    if name in keys or name.startswith("scheme_options."):
        return name
    found = [key for key in keys if key.endswith(f".{name}") and key != "source.times"]
    if len(found) > 1:
        raise InputError(
            f"cases: the column {heading!r} could be {' or '.join(found)}; write it in full"
        )
    if not found:
        hint = suggestion(name, {key.rpartition(".")[2] for key in keys} | set(_NAME_COLUMNS))
        raise InputError(
            f"cases: the column {heading!r} is not a key of a case, in SI units. {hint}"
        )
    return found[0]


def _changed(base: RawCase, changes: dict[str, Any]) -> RawCase:
    data = dict(base.data)
    for key, value in changes.items():
        if value is None:
            continue
        section, _, name = key.rpartition(".")
        old = data.get(section, {})
        if not section:
            data[key] = value
        elif isinstance(old, list):  # every source
            data[section] = [
                {**item, name: value} if isinstance(item, Mapping) else item for item in old
            ]
        elif isinstance(old, Mapping):
            data[section] = {**old, name: value}
        else:
            raise InputError(f"cases: {key} can be changed only if {section} is a table of keys")
    return RawCase(data, base.path)


def _columns(table: Any) -> tuple[dict[str, list[Any]], list[str]]:
    """The values by heading, with None for an empty cell, and where each row came from."""
    if isinstance(table, str | os.PathLike):
        return _read(Path(table).expanduser())
    import pandas as pd

    try:
        frame = pd.DataFrame(table, dtype=object)
    except (ValueError, TypeError) as error:
        raise InputError(
            f"cases must be a file, a DataFrame or a dict of equal columns: {error}"
        ) from None
    columns = {
        str(heading): [None if pd.isna(value) is True else plain(value) for value in values]
        for heading, values in frame.items()
    }
    return columns, [f"cases, row {n + 1}" for n in range(len(frame))]


def _read(path: Path) -> tuple[dict[str, list[Any]], list[str]]:
    sheets = [sheet for sheet in read_sheets(path, None) if sheet.rows]
    if len(sheets) != 1:
        raise InputError(f"{path} must hold one table of cases, not {len(sheets)}")
    sheet = sheets[0]
    start = next((n for n, row in enumerate(sheet.rows) if _is_heading(row.cells)), 0)
    heading, rows = sheet.rows[start], [row for row in sheet.rows[start + 1 :] if not row.comment]
    width = filled(heading.cells)
    _limits.require(f"{path}: the number of cases", len(rows), _limits.CASES)
    for row in rows:
        if filled(row.cells) > width or (len(row.cells) < width and sheet.unit == "line"):
            raise InputError(
                f"{sheet.where(row)}: found {len(row.cells)} cells where the heading has {width}"
            )
    grid = [(row.cells + [""] * width)[:width] for row in rows]
    mark = decimal_mark(
        [cell for cells in grid for cell in cells], None, lambda n: sheet.where(rows[n // width])
    )

    columns: dict[str, list[Any]] = {}
    for index, name in enumerate(heading.cells[:width]):
        cells = [cells[index] for cells in grid]
        if name in columns:
            raise InputError(f"{sheet.where(heading)}: the column {name!r} appears twice")
        if name.lower() in _NAME_COLUMNS + _NOTE_COLUMNS:
            columns[name] = [cell or None for cell in cells]
        elif name or any(cells):
            try:
                _key(name)
            except InputError as error:
                raise InputError(f"{sheet.where(heading)}: {error}") from None
            columns[name] = [_value(cell, mark) for cell in cells]
    return columns, [sheet.where(row) for row in rows]


def _is_heading(cells: list[str]) -> bool:
    """Most of its cells are keys, which a title's are not."""
    known, cells = 0, [cell for cell in cells if cell.lower() not in _NOTE_COLUMNS]
    for cell in filter(None, cells):
        try:
            known += cell.lower() in _NAME_COLUMNS or bool(_key(cell))
        except InputError:
            continue
    return known > len(list(filter(None, cells))) / 2


def _value(cell: str, mark: str) -> Any:
    if cell.isascii() and cell.isdigit():  # a seed may have more digits than a float
        return int(cell)
    if cell.lower().lstrip("+-") == "inf":
        return float(cell)
    value = parse(cell, mark)
    return cell or None if value is None else value
