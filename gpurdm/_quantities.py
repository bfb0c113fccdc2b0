"""Converts values that carry a unit: durations, and quantities of pint, astropy and unyt."""

import datetime
from typing import Any

import numpy as np

from ._errors import InputError, warn
from ._readers.units import TIME, parse_unit, to_si


def in_si(name: str, value: Any, si: str | None) -> Any:
    """Return a value that carries a unit, or a list of them, as plain numbers in the unit `si`.

    Values with no unit are returned as they are. `si` is None for a dimensionless value, and
    messages call the value `name`.
    """
    if type(value) in (float, int):
        return value
    if isinstance(value, list | tuple):
        if set(map(type, value)) <= {float, int}:
            return value
        return [in_si(name, item, si) for item in value]
    kind = getattr(getattr(value, "dtype", None), "kind", "")
    if kind == "O":
        return in_si(name, np.asarray(value).tolist(), si)
    if kind == "M" or isinstance(value, datetime.date | datetime.time):
        raise InputError(f"{name} takes no date or time of day: give the seconds, or a duration")
    if kind == "m" or isinstance(value, datetime.timedelta):
        if si != TIME:
            raise InputError(f"{name} is not a time, so it cannot be a duration")
        return _seconds(name, value)
    library = type(value).__module__.partition(".")[0]
    if library in ("pint", "astropy", "unyt"):
        written = str(value.unit if library == "astropy" else value.units)
        unit = parse_unit(written)
        if unit is None or unit.si != si:
            raise InputError(f"{name} is in {written!r}, which is not {si or 'a plain number'}")
        magnitude = value.magnitude if library == "pint" else value.value
        return to_si(np.asarray(magnitude, float), unit.size)[()]
    if library == "xarray" and hasattr(value, "dtype"):
        # Arithmetic keeps attributes, so this may be the unit from before a conversion.
        unit = parse_unit(written := str(value.attrs.get("units", "")))
        if unit and (unit.size != 1 or unit.si != si):
            warn(
                f"{name} says that it is in {written!r}, but its numbers are taken as SI. "
                "Diffusivity.from_file reads the units of an xarray object.",
                UserWarning,
            )
        return value.values
    return value


def _seconds(name: str, value: object) -> Any:
    """Return a Python or NumPy duration in seconds."""
    if isinstance(value, datetime.timedelta):
        return value / datetime.timedelta(seconds=1)
    durations = np.asarray(value)
    if np.datetime_data(durations.dtype)[0] in ("Y", "M", "generic"):
        raise InputError(f"{name} is a {durations.dtype}, which has no fixed length in seconds")
    return (durations / np.timedelta64(1, "s"))[()]
