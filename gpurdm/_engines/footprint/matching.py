"""Which row of a table of measurements belongs to each record of a result."""

import re
from typing import TYPE_CHECKING, Any

import numpy as np

from gpurdm._errors import InputError, warn
from gpurdm._readers.records import Records
from gpurdm._readers.stamps import Stamps, find_stamps, read_stamps

if TYPE_CHECKING:
    import xarray as xr


def rows_of_records(
    result: "xr.Dataset", table: Records, numbers: np.ndarray | None
) -> tuple[np.ndarray, str]:
    """-1 for a record with no row; and whether they were matched by time, record or order."""
    theirs, ours = find_stamps(table.columns), _stamps_of(result)
    if theirs and ours:
        kind, pairs = "time", _times(table.name, theirs, ours)
    elif numbers is not None:
        kind, pairs = "record", [(numbers.tolist(), result["record"].values.tolist())]
    elif len(table.lines) == result.sizes["record"]:
        return np.arange(len(table.lines)), "order"
    else:
        raise InputError(
            f"{table.name} has {len(table.lines):,} rows, for {result.sizes['record']:,} records. "
            f"Give it a column {'time or ' * bool(ours)}record, to match them by."
        )
    keys, wanted = max(pairs, key=lambda pair: len({*pair[0]} & {*pair[1]} - {None}))
    places: dict[Any, int] = {}
    for row, key in enumerate(keys):
        if key is not None and places.setdefault(key, row) != row:
            raise InputError(f"{table.where(row)}: the {kind} {key} stands twice")
    rows = np.array([places.get(key, -1) for key in wanted])
    if (rows < 0).all():
        raise InputError(
            f"{table.name}: no row's {kind} is a record's. Those run from {wanted[0]} to "
            f"{wanted[-1]}."
        )
    if unused := len(keys) - len(set(rows[rows >= 0])):
        warn(
            f"{table.name}: {unused:,} of its {len(keys):,} rows match no record's {kind}",
            UserWarning,
        )
    return rows, kind


def _stamps_of(result: "xr.Dataset") -> Stamps | None:
    if "time_as_written" in result.coords:
        written = result["time_as_written"]
        return read_stamps(written.attrs.get("long_name", ""), list(map(str, written.values)))
    if "time" not in result.coords:
        return None
    times, attrs = (
        np.atleast_1d(result["time"].values).astype("datetime64[s]"),
        result["time"].attrs,
    )
    return Stamps(attrs.get("long_name", ""), [], [times], attrs.get("hours_ahead_of_utc"))


def _times(name: str, theirs: Stamps, ours: Stamps) -> list[tuple[list, list]]:
    """Each way in which the two may be read."""
    ends = {
        found[0].lower()
        for each in (theirs, ours)
        if (found := re.search("start|end", each.heading, re.I))
    }
    if len(ends) > 1:
        raise InputError(
            f"{name} has its times under {theirs.heading}, but the records have {ours.heading}. "
            "Give both the same end of each interval."
        )
    if not (theirs.readings and ours.readings):
        if not set(theirs.cells) & set(ours.cells):
            raise InputError(
                f"{name}: its times and the records' cannot both be read. Write them as "
                "2024-03-31 06:00."
            )
        return [(theirs.cells, ours.cells)]
    hours = 0.0
    if theirs.zone is not None and ours.zone is not None:
        hours = ours.zone - theirs.zone
    elif theirs.zone != ours.zone:
        warn(
            f"of {name} and the records, only one has a time zone. They are matched by what their "
            "clocks show."
        )
    shift = np.timedelta64(round(3600 * hours), "s")
    return [
        ((each + shift).tolist(), own.tolist()) for each in theirs.readings for own in ours.readings
    ]
