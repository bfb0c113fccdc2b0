"""Times, places and names as a reader would say them."""

from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    import xarray as xr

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
    if name.endswith(" integrated over y"):
        return f"crosswind-integrated {name.removesuffix(' integrated over y')}"
    return name
