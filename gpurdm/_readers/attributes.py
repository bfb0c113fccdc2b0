"""Reads a NetCDF variable's attributes, and applies them to its values."""

import re
from typing import TYPE_CHECKING, Any

import numpy as np

from .._errors import InputError
from .labels import Label
from .units import parse_unit

if TYPE_CHECKING:
    from xarray import DataArray, Dataset, Variable

_FILL = 1e30  # NetCDF's default fill value is 9.97e36, and files often do not declare it
_SYNONYMS = dict.fromkeys(("missing", "missingvalues", "nodata", "nodatavalue"), "missingvalue")
_SYNONYMS |= {"badvalue": "missingvalue", "unit": "units"}


def attributes(array: "DataArray | Dataset | Variable") -> dict[str, Any]:
    """Return the attributes of a variable or a dataset, by names in lower-case letters alone.

    Files write Units and Missing_Value too, so these become "units" and "missingvalue".
    """
    found: dict[str, Any] = {}
    # The first spelling wins: one in lower case, and last of all a bare "missing".
    for key in sorted(array.attrs, key=lambda key: (key == "missing", not str(key).islower())):
        value = array.attrs[key]
        name = re.sub(r"[^a-z]", "", str(key).lower())
        text = value.decode(errors="replace") if isinstance(value, bytes) else value
        found.setdefault(_SYNONYMS.get(name, name), text)
    return found


def label_of(name: str, array: "DataArray") -> Label:
    """Return the label that a variable's name, units and descriptions make."""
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


def is_dated(array: "DataArray") -> bool:
    """Return whether a variable counts from a date, as in "days since 2000-01-01"."""
    attrs = attributes(array)
    return bool(re.search(r"\ssince\s", str(attrs.get("units", attrs.get("longname"))), re.I))


def values_of(
    array: "DataArray", name: str, limits: bool = False, dtype: type = float
) -> np.ndarray:
    """Return a variable's values, unpacked and as floats, with NaN for those that are missing.

    With `limits`, values outside the valid range are missing too. Messages start with `name`.
    """
    if array.dtype.kind not in "fiu":
        raise InputError(f"{name}: {array.name!r} does not hold numbers")
    attrs, raw = attributes(array), np.asarray(array.values)

    def numbers(key: str) -> np.ndarray:
        """Return an attribute as an array, which is empty if the attribute is absent."""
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

    with np.errstate(over="ignore"):
        values: np.ndarray = raw.astype(dtype)
        # They are still attributes if xarray did not decode them.
        fills = np.append(numbers("fillvalue"), numbers("missingvalue"))
        fills = fills.astype(raw.dtype) if raw.dtype.kind == "f" else fills
    # A field's extremes are quick to find, and usually show that it has nothing to mask.
    low, high = (each.reduce(raw, None) if raw.size else 0 for each in (np.fmin, np.fmax))
    for fill in fills[(fills >= low) & (fills <= high)]:
        values[raw == fill] = np.nan
    if low < -_FILL or high > _FILL:
        values[np.isfinite(raw) & (np.abs(raw) > _FILL)] = np.nan
    scale, offset = np.append(numbers("scalefactor"), 1)[0], np.append(numbers("addoffset"), 0)[0]
    if scale != 1:
        values *= values.dtype.type(scale)
    if offset or dtype is float:  # which turns -0 into 0, as checkpoints' hashes of a flow expect
        values += values.dtype.type(offset)

    # Limits of the packed type are in the packed units; others are as the values are.
    scale = array.encoding.get("scale_factor", scale)
    offset = array.encoding.get("add_offset", offset)
    packed = np.dtype(array.encoding.get("dtype", raw.dtype))
    bounds = numbers("validrange")
    edges = bounds[:1], bounds[1:], numbers("validmin"), numbers("validmax")
    for sign, limit in zip((-1, 1, -1, 1), edges, strict=True):
        if limits and len(limit):
            is_packed = limit.dtype == packed and packed.kind in "iu"
            edge = float(limit[0] * scale + offset if is_packed else limit[0])
            values[sign * (values - edge) > 1e-6 * abs(edge)] = np.nan
    return values
