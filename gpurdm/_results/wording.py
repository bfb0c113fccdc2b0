"""Puts times, places, names and tables into words, for summaries, warnings and plots."""

import json
import re
import textwrap
from typing import TYPE_CHECKING

import numpy as np

from .scores import OF_VALUE

if TYPE_CHECKING:
    import xarray as xr

_MOST_ROWS = 12
# Each unit's name, its length in seconds, and the time from which it is used.
_TIME_UNITS = (
    ("years", 365.25 * 86400, 1e8),
    ("days", 86400, 2 * 86400),
    ("h", 3600, 3600),
    ("min", 60, 300),
)


def time_unit(seconds: np.ndarray | float) -> tuple[str, float]:
    """Return the name and the length in seconds of the unit that suits the longest of the times."""
    longest = np.abs(seconds).max()
    return next(((name, size) for name, size, start in _TIME_UNITS if longest >= start), ("s", 1))


def duration(seconds: float, digits: int = 4) -> str:
    """Return a time in the unit that suits it, such as "2.5 h"."""
    name, size = time_unit(seconds)
    return f"{seconds / size:.{digits}g} {name}"


def place(result: "xr.Dataset", dim: str) -> str:
    """Return where a result lies along a dimension, such as "t = 2 h" or "z = 0 to 1 m". The result
    must have been cut down to one value of that dimension."""
    if dim == "time":
        return f"t = {duration(float(result[dim]), 5)}"
    if dim == "source":
        return str(result[dim].values)[:40]
    if f"{dim}_bounds" in result:
        return "{} = {:.5g} to {:.5g} m".format(dim, *result[f"{dim}_bounds"].values)
    return f"{dim} = {float(result[dim]):.5g} m"


def name_of(variable: "xr.DataArray") -> str:
    """Return a variable's name for a reader, which says whether it is a mean over a time window or
    a crosswind integral."""
    name = str(variable.attrs.get("long_name", variable.name))
    if window := re.search(r"over the (\S+) s before", variable.attrs.get("cell_methods", "")):
        name = f"{duration(float(window[1]))} mean {name}"
    if name.endswith(" integrated over y"):
        return f"crosswind-integrated {name.removesuffix(' integrated over y')}"
    return name


def evenly_spaced(count: int, most: int) -> np.ndarray:
    """Return at most `most` evenly spaced indices of `count` items, from the first to the last."""
    return np.unique(np.linspace(0, count - 1, min(count, most)).round().astype(int))


def _cell(value: object, digits: int) -> str:
    return f"{value:.{digits}g}" if isinstance(value, float) else str(value)[:30]


def text_table(columns: dict[str, np.ndarray]) -> list[str]:
    """Return the lines of a table with right-aligned columns. A long table shows only some rows."""
    count = len(next(iter(columns.values())))
    shown = evenly_spaced(count, _MOST_ROWS)
    cells = [
        [name, *(_cell(value, 2 if name == "stderr" else 4) for value in values[shown])]
        for name, values in columns.items()
    ]
    widths = [max(map(len, column)) for column in cells]
    rows = ["  ".join(map(str.rjust, row, widths)) for row in zip(*cells, strict=True)]
    return rows + ([f"({len(shown)} of {count:,} rows)"] if count > len(shown) else [])


def percent(fraction: float) -> str:
    """Return a fraction as a percentage, to three digits."""
    return f"{100 * fraction:.3g}%"


def summary_head(entries: dict[str, str], result: "xr.Dataset", seconds: float) -> list[str]:
    """Return the head of a summary: a labelled line for each entry, and one for the backend and the
    `seconds` that the run took."""
    attrs = result.attrs
    backend = f"{attrs['backend']} ({attrs.get('hardware', 'varied')}), {seconds:.1f} s"
    return [
        line
        for name, words in (entries | {"backend": backend}).items()
        for line in textwrap.wrap(f"{name:13}{words}", 96, subsequent_indent=" " * 13)
    ]


def heed(warnings: int) -> str:
    """Return a sentence that points to the warnings, given their number."""
    return f"Heed the warning{'s' * (warnings > 1)} above before you use these numbers."


def trust(result: "xr.Dataset", warnings: int, inputs: str) -> str:
    """Return the sentences of a summary that say how far a result can be trusted.

    `warnings` is the number of accuracy warnings that the run gave. `inputs` names the inputs whose
    errors no check covers.
    """
    many = "case" in result.dims
    noise = float(result["relative_error"].max() if many else result.attrs["relative_error"])
    cases = json.loads(result.attrs["case"])
    allowed = OF_VALUE * max(case["tolerance"] for case in (cases if many else [cases]))
    words = []
    if 0 < noise < np.inf:
        words.append(
            f"Sampling noise is {'up to' if many else 'about'} {100 * noise:.2g}% of a typical "
            "value, and more in cells that hold little; four times the particles would halve it."
        )
    if warnings:
        words.append(heed(warnings))
    elif noise:
        words.append(
            f"The steps were checked, and showed no error over {percent(allowed)} of a value or "
            f"its noise. None of this covers errors in {inputs}."
        )
    return " ".join(words)


def printable(lines: list[str]) -> str:
    """Join lines into one text, with "?" for each control character that came from an input."""
    return "\n".join("".join(c if c.isprintable() else "?" for c in line) for line in lines)
