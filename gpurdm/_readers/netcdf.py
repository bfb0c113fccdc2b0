"""K from a NetCDF variable or an xarray object."""

from pathlib import Path
from typing import Any

import numpy as np

from .. import _limits
from .._errors import InputError, suggestion, whole
from .._profiles.curve import Table
from .._profiles.nodes import make_table
from .labels import Label
from .options import ReadOptions
from .units import to_si

_FILL = 1e30  # NetCDF's default fill value is 9.97e36, and files often do not declare it


def read_netcdf(path: Path, options: ReadOptions) -> tuple[Table, str]:
    import xarray as xr

    try:
        with xr.open_dataset(
            path,
            engine="netcdf4",
            decode_times=False,
            decode_timedelta=False,
            create_default_indexes=False,
        ) as dataset:
            _require_whole(path, dataset)
            return read_xarray(dataset, str(path), options)
    except InputError:
        raise
    except (OSError, RuntimeError, ValueError) as error:
        raise InputError(f"{path} is not a readable NetCDF file: {error}") from None


def _require_whole(path: Path, dataset: Any) -> None:
    """The library reads the missing end of a classic-format file as zeros."""
    with open(path, "rb") as file:
        version = file.read(4)
    if version in (b"CDF\x01", b"CDF\x02") and dataset.variables:
        from scipy.io import netcdf_file

        try:
            netcdf_file(path, mmap=True).close()
        except (ValueError, TypeError, IndexError):
            raise InputError(f"{path} is cut short: it ends before its data do") from None


def read_xarray(source: Any, name: str, options: ReadOptions) -> tuple[Table, str]:
    options.refuse(name, "NetCDF or xarray data", "decimal", "sheet")
    dataset = source if hasattr(source, "data_vars") else source.to_dataset(name=source.name or "K")
    key = _variable(dataset, name, options) if dataset is source else next(iter(dataset.data_vars))
    name = f"{name}, variable {key!r}"
    for dim, index in (options.select or {}).items():
        if dim not in dataset[key].dims:
            raise InputError(
                f"{name}: select names no dimension {dim!r}. "
                f"{suggestion(dim, map(str, dataset[key].dims))}"
            )
        size = dataset.sizes[dim]
        dataset = dataset.isel({dim: whole(f"{name}: select.{dim}", index, -size, size - 1)})
    array = dataset[key]
    dataset = dataset.isel({dim: 0 for dim in array.dims if array.sizes[dim] == 1})
    array = dataset[key]
    others = {str(other): dataset[other] for other in dataset.variables if other != key}
    others = {
        other: value
        for other, value in others.items()
        if value.ndim and set(value.dims) <= set(array.dims)
    }

    clock = _coordinate(others, "time", options.time_column, name)
    time_dims = () if clock is None else others[clock].dims
    vertical = _coordinate(others, "z", options.z_column, name)
    if vertical is None:
        raise InputError(
            f"{name}: no vertical coordinate was found for its dimensions {array.dims}. "
            "Set z_column to the name of one that holds heights or depths."
        )
    z_dims = [dim for dim in array.dims if dim not in time_dims]
    if len(z_dims) != 1 or z_dims[0] not in others[vertical].dims:
        sizes = ", ".join(f"{dim} ({array.sizes[dim]})" for dim in array.dims)
        raise InputError(
            f"{name} has the dimensions {sizes}, but a profile has one of height and at "
            "most one of "
            "time. Pick an index along each other with select, as in select = { lat = 3 }."
        )
    _limits.require(f"{name}: the number of nodes", array.sizes[z_dims[0]], _limits.NODES)
    _limits.require(f"{name}: nodes x times", array.size, _limits.TABLE_VALUES)
    if array.size == 0:
        raise InputError(f"{name} is empty")

    size, k_unit = _label(str(key), array).size("k", options.k_units, name)
    k = to_si(np.atleast_2d(_values(array.transpose(*time_dims, *z_dims), name)), size)
    z, z_note = _heights(others[vertical].transpose(..., *z_dims), vertical, name, options)
    notes = [z_note, f"K in {k_unit}"]
    times = None
    if clock is not None:
        times, time_unit = _times(others[clock], clock, name, options)
        notes.append(f"time from {clock!r} in {time_unit}")

    present = np.flatnonzero(~np.isnan(k).all(axis=0) & ~np.isnan(z))
    if len(present) < 2:
        raise InputError(f"{name} has fewer than two levels that are not fill values")
    kept = slice(present[0], present[-1] + 1)
    if dropped := len(z) - len(z[kept]):
        notes.append(f"{dropped} levels of fill values at the ends left out")
    if np.isnan(k[:, kept]).any():
        frame, level = np.argwhere(np.isnan(k[:, kept]))[0]
        when = "" if times is None else f", time index {frame}"
        raise InputError(
            f"{name}, level {level + kept.start}{when}: K is a fill value or NaN inside the profile"
        )
    table = make_table(
        z[kept],
        k[:, kept],
        times,
        options.thinning,
        lambda row: f"{name}, level {row + kept.start}",
    )
    return table, f"{name} ({'; '.join(notes)})"


def _label(name: str, array: Any) -> Label:
    """A variable's own units outrank any in its name."""
    return Label.of(name, str(array.attrs.get("units", "")).partition(" since ")[0])


def _variable(dataset: Any, name: str, options: ReadOptions) -> str:
    names = [str(key) for key in dataset.data_vars]
    wanted = options.variable or options.k_column
    if wanted is not None:
        if wanted not in names:
            raise InputError(f"{name} has no variable {wanted!r}. {suggestion(str(wanted), names)}")
        return str(wanted)
    if {"nuh", "num"} <= set(names):  # GOTM mixes its own tracers with nuh
        return "nuh"
    found = []
    for key in (key for key in names if dataset[key].ndim):
        label, attrs = _label(key, dataset[key]), dataset[key].attrs
        described = Label.of(
            f"{attrs.get('long_name', '')} {attrs.get('standard_name', '')}".strip(), label.unit
        )
        if "viscosity" not in described.words and (
            label.could_be("k") or ("k" in (label.role, described.role) and not label.unit)
        ):
            found.append(key)
    if len(found) != 1:
        cause = (
            f"{', '.join(found)} could each be"
            if found
            else f"none of {', '.join(names[:30])} is clearly"
        )
        raise InputError(f"{name}: {cause} the diffusivity. Set variable.")
    return found[0]


def _coordinate(
    others: dict[str, Any], role: str, wanted: str | int | None, name: str
) -> str | None:
    if wanted is not None:
        if wanted not in others:
            raise InputError(
                f"{name}: {role}_column = {wanted!r} is not on its dimensions. "
                f"{suggestion(str(wanted), others)}"
            )
        return str(wanted)
    found = []
    for key, array in others.items():
        attrs, label = array.attrs, _label(key, array)
        if role == "time":
            marked = (
                array.dtype.kind in "mM"
                or " since " in str(attrs.get("units"))
                or attrs.get("axis") == "T"
            )
            if array.ndim == 1 and (marked or label.role == "time"):
                found.append(key)
        elif (
            "positive" in attrs
            or attrs.get("axis") == "Z"
            or label.role == "z"
            or key in ("lev", "level")
        ):
            found.append(key)
    if len(found) > 1:
        # Level numbers and sigma often stand beside the real heights.
        found = [key for key in found if _label(key, others[key]).could_be(role)] or found
        found = [key for key in found if key in others[key].coords] or found
    if len(found) > 1:
        raise InputError(
            f"{name}: {' and '.join(found)} could each be its {role}. Set {role}_column."
        )
    return found[0] if found else None


def _values(array: Any, name: str) -> np.ndarray:
    if array.dtype.kind not in "fiu":
        raise InputError(f"{name}: {array.name!r} does not hold numbers")
    raw = np.asarray(array.values)
    values = raw.astype(float)
    for key in ("_FillValue", "missing_value"):  # still attributes if xarray did not decode them
        if key in array.attrs:
            values[np.isin(raw, array.attrs[key])] = np.nan
    values[np.isfinite(values) & (np.abs(values) > _FILL)] = np.nan
    return values * array.attrs.get("scale_factor", 1) + array.attrs.get("add_offset", 0)


def _heights(array: Any, key: str, name: str, options: ReadOptions) -> tuple[np.ndarray, str]:
    label = _label(key, array)
    if array.attrs.get("standard_name") == "depth":
        label = Label(key, ("depth",), label.unit)
    if (
        not options.z_units
        and not label.unit
        and ("formula_terms" in array.attrs or label.role != "z")
    ):
        raise InputError(
            f"{name}: {key!r} has no unit and may be no height. Set z_column or z_units."
        )
    size, unit = label.size("z", options.z_units, name)
    levels = np.atleast_2d(_values(array, name))
    z, moving = levels.mean(axis=0), float(np.nanmax(np.ptp(levels, axis=0), initial=0))
    if not moving:
        z = levels[0]
    if array.dtype == np.float32:  # so that a wall at -19.4793 is there, not at -19.47929955
        z = z.astype(np.float32).astype(str).astype(float)
    depth = np.nanmax(z, initial=-np.inf) - np.nanmin(z, initial=np.inf)
    z = np.where(np.abs(z) < 1e-12 * depth, 0, z)  # a model's sum of layers, meant to be 0
    if moving > 0.2 * depth:
        raise InputError(
            f"{name}: the levels {key!r} move by {moving:g} {unit} in time. Put K on fixed "
            "heights first."
        )
    stated = str(array.attrs.get("positive", "")).lower()
    z, direction = label.heights(
        to_si(z, size), options.positive or (stated if stated in ("up", "down") else None), name
    )
    note = f"z from {key!r} in {unit}, {direction}"
    return z, note + (
        f", at the mean heights of levels that move by up to {moving:.3g} {unit}" if moving else ""
    )


def _times(array: Any, key: str, name: str, options: ReadOptions) -> tuple[np.ndarray, str]:
    """Dates count from the first record; plain durations stand as they are."""
    raw = np.asarray(array.values)
    if raw.dtype.kind == "m":
        return raw / np.timedelta64(1, "s"), "s"
    if raw.dtype.kind == "M":
        return (raw - raw[0]) / np.timedelta64(1, "s"), f"s since {raw[0].astype('datetime64[s]')}"
    if hasattr(raw[0], "timetuple"):  # cftime's calendars
        return np.array([(moment - raw[0]).total_seconds() for moment in raw]), f"s since {raw[0]}"
    size, unit = _label(key, array).size("time", options.time_units, name)
    times = _values(array, name)
    if " since " in str(array.attrs.get("units")):
        return to_si(times - times[0], size), f"{unit} since its first record"
    return to_si(times, size), unit
