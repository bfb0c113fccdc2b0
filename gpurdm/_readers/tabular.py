"""A sheet of rows as K(z), or as K(z, t) with one row for each time and height."""

import contextlib
import re
from collections.abc import Callable
from datetime import datetime

import numpy as np

from .. import _limits
from .._errors import InputError
from .._profiles.curve import Table
from .._profiles.nodes import make_table
from .header import Layout, filled, find_layout
from .numbers import decimal_mark, is_number, parse_column
from .options import ReadOptions
from .sheets import Row, Sheet
from .units import to_si


def read_table(sheets: list[Sheet], options: ReadOptions) -> tuple[Table, str]:
    """From the one sheet that holds a profile."""
    found, failures = [], []
    for sheet in sorted(sheets, key=lambda sheet: -len(sheet.rows)):
        try:
            found.append((sheet, find_layout(sheet, options)))
        except InputError as error:
            failures.append(error)
    if not found:
        raise failures[0]
    if len(found) > 1:
        raise InputError(
            f"{found[0][0].name} and {found[1][0].name} each hold a profile. Set sheet."
        )
    return _read(*found[0], options)


def _read(sheet: Sheet, layout: Layout, options: ReadOptions) -> tuple[Table, str]:
    rows = _data_rows(sheet, layout)
    top = sheet.where(layout.heading or rows[0])

    def where(index: int) -> str:
        return sheet.where(rows[index % len(rows)])

    cells = {
        role: [row.cells[column] if column < len(row.cells) else "" for row in rows]
        for role, column in layout.columns.items()
    }
    labels = {role: layout.labels[column] for role, column in layout.columns.items()}
    mark = decimal_mark(
        [cell for column in cells.values() for cell in column], options.decimal, where
    )
    values, notes = {}, []
    for role, name in (("z", "z"), ("k", "K")):
        size, unit = labels[role].size(role, getattr(options, f"{role}_units"), top)
        values[role] = to_si(parse_column(cells[role], mark, name, where), size)
        origin = (
            repr(labels[role].text) if labels[role].text else f"column {layout.columns[role] + 1}"
        )
        notes.append(f"{name} from {origin} in {unit}")
    z, direction = labels["z"].heights(values["z"], options.positive, top)
    notes[0] += f", {direction}"
    form = sheet.form + (", decimal commas" if mark == "," else "")

    # A cast stamps each height with its own time; that is one profile, not one a row.
    distinct = len(set(cells.get("time", ())))
    if distinct <= 1 or (
        options.time_column is None and (distinct > len(rows) / 2 or len(set(z)) == len(z))
    ):
        table = make_table(z, values["k"][None], None, options.thinning, where)
    else:
        if is_number(cells["time"][0]):
            size, unit = labels["time"].size("time", options.time_units, top)
            times = to_si(parse_column(cells["time"], mark, "time", where), size)
        else:
            times, unit = _dates(cells["time"], where)
        notes.append(f"time from {labels['time'].text!r} in {unit}")
        table = _by_time(times, z, values["k"], options.thinning, where)
    return table, f"{sheet.name} ({form}; {'; '.join(notes)})"


def _data_rows(sheet: Sheet, layout: Layout) -> list[Row]:
    """Less repeats of the heading, and a footer of words."""
    heading = layout.heading
    rows = [row for row in layout.data if heading is None or row.cells != heading.cells]
    while rows and _is_footer(rows[-1], layout):
        rows.pop()
    if not rows:
        raise InputError(f"{sheet.name}: there are no rows of numbers under the heading")
    width = len(layout.labels)
    if heading and all(filled(row.cells) == width + 1 for row in rows):
        raise InputError(
            f"{sheet.where(heading)}: the heading has {width} columns but the rows have "
            f"{width + 1}, "
            "so it is unclear which is which. Give every column a heading."
        )
    for row in rows:
        # With spaces or commas, a missing or a stray cell would shift the others along.
        count = filled(row.cells)
        if (count != width and row.text) or (
            count > width and any(map(is_number, row.cells[width:]))
        ):
            raise InputError(f"{sheet.where(row)}: found {count} cells where the table has {width}")
    return rows


def _is_footer(row: Row, layout: Layout) -> bool:
    cells = [row.cells[column] for column in layout.columns.values() if column < len(row.cells)]
    wordy = filled(row.cells) != len(layout.labels) and not re.match(
        r"[-+.\d]", row.cells[0] or "0"
    )
    return wordy or not any(re.match(r"[-+.,]?\d|nan|inf", cell, re.I) for cell in cells)


def _dates(cells: list[str], where: Callable[[int], str]) -> tuple[np.ndarray, str]:
    moments: dict[str, datetime] = {}
    for index, cell in enumerate(cells):
        if cell not in moments:
            try:
                moments[cell] = _date(cell)
                _ = moments[cell] - moments[cells[0]]
            except (ValueError, TypeError):
                raise InputError(
                    f"{where(index)}: the time {cell[:40]!r} is neither a number nor a date like "
                    "2024-03-31 06:00, with a time zone on every row or on none"
                ) from None
    first = min(moments.values())
    return np.array([(moments[cell] - first).total_seconds() for cell in cells]), f"s since {first}"


def _date(cell: str) -> datetime:
    """Forms that can be read only one way; 01/02/2024 is not among them."""
    day, clock = re.fullmatch(r"(.*?)([ T]\d\d?:.*)?", cell).groups("")  # type: ignore[union-attr]
    for form in ("%Y/%m/%d", "%d.%m.%Y", "%d %b %Y", "%d-%b-%Y", "%d %B %Y"):
        with contextlib.suppress(ValueError):
            day = datetime.strptime(day, form).date().isoformat()
    return datetime.fromisoformat(day + re.sub(r"^.(\d:)", r" 0\1", clock))


def _by_time(
    times: np.ndarray, z: np.ndarray, k: np.ndarray, thinning: float, where: Callable[[int], str]
) -> Table:
    order = np.argsort(times, kind="stable")
    distinct, starts = np.unique(times[order], return_index=True)
    profiles: list[Table] = []
    for rows in np.split(order, starts[1:]):

        def own(index: int, rows: np.ndarray = rows) -> str:
            return where(int(rows[index]))

        profile = make_table(z[rows], k[rows][None], None, thinning, own)
        if profiles and (profile.z[[0, -1]] != profiles[0].z[[0, -1]]).any():
            raise InputError(
                f"{own(0)}: the profile at t = {times[rows[0]]:g} s runs from z = "
                f"{profile.z[0]:g} to "
                f"{profile.z[-1]:g}, but the first from {profiles[0].z[0]:g} to "
                f"{profiles[0].z[-1]:g}"
            )
        profiles.append(profile)
    if all(np.array_equal(profile.z, profiles[0].z) for profile in profiles):
        nodes, values = profiles[0].z, np.concatenate([profile.k for profile in profiles])
    else:  # every profile is exact on the union of the nodes
        jumps = np.unique(np.concatenate([profile.jumps for profile in profiles]))
        nodes = np.sort(np.concatenate([np.unique(z), jumps]))
        _limits.require(
            f"{where(0)}: distinct heights x times",
            len(nodes) * len(distinct),
            _limits.TABLE_VALUES,
        )
        lower = np.append(np.diff(nodes) == 0, False)
        values = np.array(
            [np.where(lower, profile(nodes, "below"), profile(nodes)) for profile in profiles]
        )
    return make_table(nodes, values, distinct, thinning, lambda index: where(0))
