"""A NetCDF variable's values, with all that its attributes say of them."""

import re
from typing import Any

import numpy as np

from .._errors import InputError
from .labels import Label
from .units import parse_unit

_FILL = 1e30  # NetCDF's default fill value is 9.97e36, and files often do not declare it
_SYNONYMS = {
    "unit": "units",
    "missing": "missingvalue",
    "missingvalues": "missingvalue",
    "nodata": "missingvalue",
    "nodatavalue": "missingvalue",
    "badvalue": "missingvalue",
}


def attributes(array: Any) -> dict[str, Any]:
    """By names in lower case with no separators, since files write Units and Missing_Value too."""
    found: dict[str, Any] = {}
    for key, value in sorted(
        array.attrs.items(), key=lambda item: (item[0] == "missing", not str(item[0]).islower())
    ):
        name = re.sub(r"[^a-z]", "", str(key).lower())
        text = value.decode(errors="replace") if isinstance(value, bytes) else value
        found.setdefault(_SYNONYMS.get(name, name), text)
    return found


def label_of(name: str, array: Any) -> Label:
    attrs = attributes(array)
    units = [
        re.split(r"\s+since\s", str(value), flags=re.I)[0]
        for key, value in array.attrs.items()
        if str(key).lower() in ("units", "unit") and not isinstance(value, bytes)
    ]
    label = Label.of(name, *(units or [str(attrs.get("units", ""))]))
    for key in ("longname", "standardname", "description"):
        if key in attrs:
            prose, *epoch = re.split(r"\s+since\s", str(attrs[key]))
            counted = epoch and not label.units and parse_unit(prose)  # "days since 2000"
            label = Label.of(name, prose) if counted else label.described_as(prose[:300])
    return label


def is_dated(array: Any) -> bool:
    attrs = attributes(array)
    return bool(re.search(r"\ssince\s", str(attrs.get("units", attrs.get("longname"))), re.I))


def values_of(array: Any, name: str, limits: bool = False) -> np.ndarray:
    """In float64 and unpacked, with NaN for all that is missing, or outside its valid `limits`."""
    if array.dtype.kind not in "fiu":
        raise InputError(f"{name}: {array.name!r} does not hold numbers")
    attrs, raw = attributes(array), np.asarray(array.values)

    def numbers(key: str) -> np.ndarray:
        value = attrs.get(key, [])
        try:
            return np.atleast_1d(
                np.array(value.split(), float) if isinstance(value, str) else value
            )
        except ValueError:
            if key in ("fillvalue", "missingvalue"):  # "none"
                return np.empty(0)
            raise InputError(
                f"{name}: the attribute {key} of {array.name!r} is no number"
            ) from None

    values = raw.astype(float)
    with np.errstate(over="ignore"):
        # They are still attributes if xarray did not decode them.
        fills = np.append(numbers("fillvalue"), numbers("missingvalue"))
        values[np.isin(raw, fills.astype(raw.dtype) if raw.dtype.kind == "f" else fills)] = np.nan
    values[np.isfinite(values) & (np.abs(values) > _FILL)] = np.nan
    scale, offset = np.append(numbers("scalefactor"), 1)[0], np.append(numbers("addoffset"), 0)[0]
    values = values * scale + offset

    # Limits of the packed type are in the packed units; others are as the values are.
    scale = array.encoding.get("scale_factor", scale)
    offset = array.encoding.get("add_offset", offset)
    packed = np.dtype(array.encoding.get("dtype", raw.dtype))
    bounds = numbers("validrange")
    for sign, limit in (
        (-1, bounds[:1]),
        (1, bounds[1:]),
        (-1, numbers("validmin")),
        (1, numbers("validmax")),
    ):
        if limits and len(limit):
            edge = float(
                limit[0] * scale + offset
                if limit.dtype == packed and packed.kind in "iu"
                else limit[0]
            )
            values[sign * (values - edge) > 1e-6 * abs(edge)] = np.nan
    return values
