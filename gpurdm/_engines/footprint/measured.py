"""Measured concentrations, matched to the records and sensors of a result."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from gpurdm._errors import InputError, warn
from gpurdm._readers.records import Column, Records, moments, read_records
from gpurdm._readers.units import MASS, parse_unit, plain_maths

if TYPE_CHECKING:
    import xarray as xr

_TIMES = ("timestamp_end", "end", "timestamp", "datetime", "time")


@dataclass(frozen=True, eq=False)
class Measured:
    """Each array is (record, sensor)."""

    concentration: np.ndarray
    background: np.ndarray | None
    stderr: np.ndarray
    mass: str  # its unit, if that was given


def _mass_unit(written: str, name: str) -> tuple[str, float]:
    """The mass in a unit such as ug/m3, and its size in kg."""
    found = re.fullmatch(r"(\S+?)[ .*_]*(?:/ *m\^?3|m\^?-3)", plain_maths(written).strip("[] "))
    if not (found and (unit := parse_unit(found[1])) and unit.si == MASS):
        raise InputError(
            f"{name} is in {written!r}, but must be a mass per m3. For a mole fraction, multiply "
            "by "
            "the molar mass and by p / (R T)."
        )
    return found[1].replace("\u03bc", "u"), float(unit.size)


def _in_one_unit(arrays: dict[str, np.ndarray], units: dict[str, str]) -> str:
    """Converts all to the first unit given, and names its mass."""
    sizes = {name: _mass_unit(unit, name) for name, unit in units.items() if unit}
    if len({size for _, size in sizes.values()}) > 1 and (bare := arrays.keys() - sizes.keys()):
        raise InputError(f"{min(bare)} has no unit, and the others' units differ")
    mass, first = next(iter(sizes.values()), ("", 1))
    for name, (_, size) in sizes.items():
        arrays[name] = arrays[name] * (size / first)
    return mass


def _measured(arrays: dict[str, np.ndarray], mass: str) -> Measured:
    stderr = arrays.get("concentration_stderr", np.zeros(arrays["concentration"].shape))
    if (stderr < 0).any():
        raise InputError("a concentration's standard error cannot be negative")
    return Measured(arrays["concentration"], arrays.get("background"), stderr, mass)


def aligned(result: "xr.Dataset", given: dict[str, Any]) -> Measured:
    if given["concentration"] is None:
        raise InputError("concentration is missing")
    given = {name: values for name, values in given.items() if values is not None}
    arrays = {name: _on_grid(result, name, values) for name, values in given.items()}
    units = {
        name: str(getattr(values, "attrs", {}).get("units", "")) for name, values in given.items()
    }
    return _measured(arrays, _in_one_unit(arrays, units))


def _on_grid(result: "xr.Dataset", name: str, values: Any) -> np.ndarray:
    import xarray as xr

    sensors, records = list(result["sensor"].values), result["record"]
    shape = len(records), len(sensors)
    try:
        if hasattr(values, "iloc"):
            times = values.index.dtype.kind == "M" and "time" in result.coords
            if times and not np.array_equal(
                values.index.values, result["time"].values, equal_nan=True
            ):
                values = values.tz_localize(None).reindex(result["time"].values)
                if values.isna().all(axis=None):
                    raise ValueError("none of its times is a record's")
            if values.ndim == 2 and values.columns.dtype.kind != "i":
                values = values[sensors]
            elif set(values.index) == set(sensors):
                values = values[sensors].to_numpy()[None]
        elif isinstance(values, xr.DataArray) and set(values.dims) <= {"record", "sensor"}:
            values = values.sel({dim: result[dim].values for dim in values.indexes})
            values = values.expand_dims(
                [dim for dim in ("record", "sensor") if dim not in values.dims]
            )
            values = values.transpose("record", "sensor")
        array: np.ndarray = np.ma.filled(np.ma.asarray(values, float), np.nan)
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(
            f"{name} cannot be matched to the sensors {sensors} and their records: {error}"
        ) from None
    if array.ndim == 1:
        array = array[:, None] if len(array) == shape[0] and shape[0] > 1 else array[None]
    fits = array.shape == shape or (array.size == 1 == shape[0] * shape[1])
    if name != "concentration" and array.ndim in (0, 2):
        fits = all(size in (1, wanted) for size, wanted in zip(array.shape, shape, strict=False))
    if not fits:
        raise InputError(
            f"{name} has the shape {np.shape(values)}, but (record, sensor) is {shape}"
        )
    return np.where(array == -9999, np.nan, np.broadcast_to(array, shape))


def _split(heading: str) -> tuple[str, str]:
    found = re.fullmatch(r"(.+?)\s*[(\[](.*)[)\]]", heading)
    return (found[1].lower(), found[2]) if found else (heading.lower(), "")


def read_measured(result: "xr.Dataset", path: Path, background: float | None) -> Measured:
    """A column for each sensor; and, if they are known, NAME_stderr and background."""
    sensors = [str(name).lower() for name in result["sensor"].values]
    plain = ["concentration"] * (len(sensors) == 1)
    names = [*(name + end for name in (*sensors, *plain) for end in ("", "_stderr")), "background"]
    keys = {*names, "record", "date", *_TIMES}
    table = read_records(
        path, Path(), "the measurements", lambda each: bool({each.lower(), _split(each)[0]} & keys)
    )
    columns: dict[str, Column] = {}
    for column in table.columns:
        key = (
            column.heading.lower() if column.heading.lower() in keys else _split(column.heading)[0]
        )
        key = (
            key.replace("concentration", sensors[0])
            if key.removesuffix("_stderr") in plain
            else key
        )
        if columns.setdefault(key, column) is not column:
            raise InputError(f"{table.name} has two columns for {key}")
    if absent := [
        str(name) for name in result["sensor"].values if str(name).lower() not in columns
    ]:
        raise InputError(
            f"{table.name} has no column for the sensor {absent[0]!r}; its headings begin "
            f"{', '.join(table.headings[:12])[:200]}"
        )
    if table.damaged.any():
        raise InputError(
            f"{table.where(int(table.damaged.argmax()))}: the row and the headings differ in length"
        )
    if background is not None and "background" in columns:
        raise InputError(f"--background does not go with the column background of {table.name}")

    rows, arrays, units = _rows_of_records(result, table, columns), {}, {}
    for key in (name for name in names if name in columns):
        values, odd = table.numbers(column := columns[key])
        if odd.any():
            at = int(odd.argmax())
            raise InputError(
                f"{table.where(at)}: {column.heading} {column.cells[at][:40]!r} is not a number"
            )
        arrays[key] = np.append(values, np.nan)[rows]
        units[key] = (
            "" if column.heading.lower() in keys else _split(column.heading)[1]
        ) or column.unit
    mass = _in_one_unit(arrays, units)
    found = {"concentration": np.stack([arrays[name] for name in sensors], axis=1)}
    found["concentration_stderr"] = np.stack(
        [arrays.get(f"{name}_stderr", 0.0 * rows) for name in sensors], axis=1
    )
    if background is not None or "background" in arrays:
        found["background"] = np.reshape(arrays.get("background", background), (-1, 1))  # type: ignore[arg-type]
    return _measured(found, mass)


def _rows_of_records(
    result: "xr.Dataset", table: Records, columns: dict[str, Column]
) -> np.ndarray:
    """For each record its row, or -1: by its number, or its time, or else in order."""
    clock = next((columns[name].cells for name in _TIMES if name in columns), None)
    if clock and "date" in columns and any(re.fullmatch(r"\d\d?:[\d:]+", cell) for cell in clock):
        clock = [f"{day} {time}" for day, time in zip(columns["date"].cells, clock, strict=True)]
    if "record" in columns:
        kind, theirs, ours = "record", table.numbers(columns["record"])[0], result["record"].values
    elif clock and "time" in result.coords:
        if (times := moments(clock)) is None:
            raise InputError(
                f"{table.name}: its times can be read in two ways or in none. Write them as "
                "2024-03-31 06:00."
            )
        kind, theirs, ours = "time", times, result["time"].values.astype("datetime64[s]")
    elif len(table.lines) == result.sizes["record"]:
        return np.arange(len(table.lines))
    else:
        raise InputError(
            f"{table.name} has {len(table.lines):,} rows, for {result.sizes['record']:,} records. "
            "Give it a "
            "column record or time, to match them by."
        )
    places: dict[Any, int] = {}
    for row, key in enumerate(theirs.tolist()):
        if key is not None and places.setdefault(key, row) != row:
            raise InputError(f"{table.where(row)}: the {kind} {key} stands twice")
    rows = np.array([places.get(key, -1) for key in ours.tolist()])
    if (rows < 0).all():
        raise InputError(
            f"{table.name}: no row's {kind} is a record's. Those run from {ours[0]} to {ours[-1]}."
        )
    if unused := len(theirs) - len(set(rows[rows >= 0])):
        warn(
            f"{table.name}: {unused:,} of its {len(theirs):,} rows match no record's {kind}",
            UserWarning,
        )
    return rows
