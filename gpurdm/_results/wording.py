"""Times, places and names as a reader would say them."""

import json
import re
import textwrap
from typing import TYPE_CHECKING

import numpy as np

from .scores import OF_VALUE

if TYPE_CHECKING:
    import xarray as xr

_MOST_ROWS = 12
# Each unit, and the time from which it is used.
_TIME_UNITS = (
    ("years", 365.25 * 86400, 1e8),
    ("days", 86400, 2 * 86400),
    ("h", 3600, 3600),
    ("min", 60, 300),
)


def time_unit(seconds: np.ndarray | float) -> tuple[str, float]:
    """The unit that suits the largest of these times, and its length."""
    longest = np.abs(seconds).max()
    return next(((name, size) for name, size, start in _TIME_UNITS if longest >= start), ("s", 1))


def duration(seconds: float, digits: int = 4) -> str:
    name, size = time_unit(seconds)
    return f"{seconds / size:.{digits}g} {name}"


def place(result: "xr.Dataset", dim: str) -> str:
    """Of a result that has been cut down to one value of a dimension."""
    if dim == "time":
        return f"t = {duration(float(result[dim]), 5)}"
    if f"{dim}_bounds" in result:
        return "{} = {:.5g} to {:.5g} m".format(dim, *result[f"{dim}_bounds"].values)
    return f"{dim} = {float(result[dim]):.5g} m"


def name_of(variable: "xr.DataArray") -> str:
    """An integral over an axis is not called a concentration."""
    name = str(variable.attrs.get("long_name", variable.name))
    if window := re.search(r"over the (\S+) s before", variable.attrs.get("cell_methods", "")):
        name = f"{duration(float(window[1]))} mean {name}"
    if name.endswith(" integrated over y"):
        return f"crosswind-integrated {name.removesuffix(' integrated over y')}"
    return name


def text_table(columns: dict[str, np.ndarray]) -> list[str]:
    count = len(next(iter(columns.values())))
    shown = np.unique(np.linspace(0, count - 1, min(count, _MOST_ROWS)).round().astype(int))
    cells = [
        [
            name,
            *(
                f"{value:.{2 if name == 'stderr' else 4}g}"
                if isinstance(value, float)
                else str(value)[:30]
                for value in values[shown]
            ),
        ]
        for name, values in columns.items()
    ]
    widths = [max(map(len, column)) for column in cells]
    rows = [
        "  ".join(cell.rjust(width) for cell, width in zip(row, widths, strict=True))
        for row in zip(*cells, strict=True)
    ]
    return rows + ([f"({len(shown)} of {count:,} rows)"] if count > len(shown) else [])


def percent(share: float) -> str:
    return f"{100 * share:.3g}%"


def fact_lines(facts: dict[str, str], result: "xr.Dataset", seconds: float) -> list[str]:
    """The head of a summary, which ends with the backend."""
    attrs = result.attrs
    backend = f"{attrs['backend']} ({attrs.get('hardware', 'varied')}), {seconds:.1f} s"
    return [
        line
        for name, words in (facts | {"backend": backend}).items()
        for line in textwrap.wrap(f"{name:13}{words}", 96, subsequent_indent=" " * 13)
    ]


def heed(doubts: int) -> str:
    return f"Heed the warning{'s' * (doubts > 1)} above before you use these numbers."


def trust(result: "xr.Dataset", doubts: int, inputs: str) -> str:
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
    if doubts:
        words.append(heed(doubts))
    elif noise:
        words.append(
            f"The steps were checked, and showed no error over {percent(allowed)} of a value or "
            f"its noise. None of this covers errors in {inputs}."
        )
    return " ".join(words)


def printable(lines: list[str]) -> str:
    return "\n".join(
        "".join(char if char.isprintable() else "?" for char in line) for line in lines
    )
