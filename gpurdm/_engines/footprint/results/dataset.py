"""Builds a tower's result, and the table that goes into its CSV file."""

from typing import TYPE_CHECKING, Any

import numpy as np

from gpurdm._results.conventions import RUN_ATTRS, make_result, with_stderr

from ..case.flags import FLAGS
from ..case.resolve import FootprintProblem
from ..numpy_reference import MAP_SPEED
from .estimates import Sums

if TYPE_CHECKING:
    import xarray as xr

BY_CASE = {
    "seed": "seed",
    "particles": "most trajectories for a record and sensor",
    "relative_error": "standard error over C/E",
    "step_error": RUN_ATTRS["step_error"],
    "assumed": "what was assumed",
}
_AMOUNTS = {
    "concentration_per_flux": {
        "long_name": "concentration per unit emission (C/E)",
        "units": "s m-1",
    },
    "flux_fraction": {"long_name": "share of the flux that comes from the region", "units": "1"},
}
_MAPS = {
    "concentration_footprint": {"long_name": "concentration footprint", "units": "s m-3"},
    "flux_footprint": {"long_name": "flux footprint", "units": "m-2"},
}


def flag_attrs(names: list[str], long_name: str) -> dict[str, Any]:
    """Return CF's attributes of a flag, whose masks have the same type as the flag itself."""
    masks = (1 << np.arange(len(names))).astype(np.int16 if len(names) < 16 else np.int32)
    return {"long_name": long_name, "flag_masks": masks, "flag_meanings": " ".join(names)}


def make_dataset(
    problem: FootprintProblem, regions: Sums, cells: Sums, attrs: dict[str, Any]
) -> "xr.Dataset":
    """Return the result of a tower's case, from the sums by run and region and those of the map."""
    records, sensors = problem.records, [sensor.name for sensor in problem.sensors]
    usable = records.usable
    coords: dict[str, Any] = {
        "record": (
            "record",
            np.arange(len(usable), dtype=np.int32),
            {"long_name": "number of the record", "units": "1"},
        ),
        "sensor": ("sensor", np.array(sensors, object), {"long_name": "name of the sensor"}),
    }
    if stamps := records.stamps:
        words: dict[str, Any] = {"long_name": f"{stamps.heading}, on the file's own clock"}
        stated = {"hours_ahead_of_utc": stamps.zone, "interval_mark": stamps.marks}
        stated["interval_seconds"] = stamps.seconds or stamps.spacing
        words |= {name: value for name, value in stated.items() if value is not None}
        if len(stamps.readings) == 1:
            coords["time"] = "record", stamps.readings[0], words
        else:
            coords["time_as_written"] = "record", np.array(stamps.cells, object), words
    variables: dict[str, Any] = {}
    if problem.regions:
        coords["region"] = (
            "region",
            np.array(list(problem.regions), object),
            {"long_name": "name of the region"},
        )
        found = np.full((2, 2, len(usable), len(sensors), len(problem.regions)), np.nan)
        found[:, :, usable] = np.reshape(regions.estimates(), (2, 2, -1, *found.shape[3:]))
        found[:, 0] /= records.friction_velocity[:, None, None]
        for kind, (name, words) in enumerate(_AMOUNTS.items()):
            variables |= with_stderr(
                name, ("record", "sensor", "region"), found[0, kind], found[1, kind], words
            )
    if problem.axes:
        found = np.array(cells.estimates())
        found /= np.outer(*map(np.diff, problem.axes.values()))
        found[:, 0] /= MAP_SPEED
        for kind, (name, words) in enumerate(_MAPS.items()):
            words = words | {"comment": "The mean over the records that were run."}
            variables |= with_stderr(
                name, ("sensor", "x", "y"), found[0, kind], found[1, kind], words
            )
        for (axis, edges), way in zip(problem.axes.items(), ("east", "north"), strict=True):
            words = {
                "long_name": f"distance {way} of the tower",
                "units": "m",
                "bounds": f"{axis}_bounds",
            }
            coords[axis] = axis, (edges[:-1] + edges[1:]) / 2, words
            variables[f"{axis}_bounds"] = (
                (axis, "bounds"),
                np.stack([edges[:-1], edges[1:]], axis=1),
            )
    variables["flag"] = (
        "record",
        records.flag,
        flag_attrs(list(FLAGS), "why a record is doubtful or was not run"),
    )
    counts = np.zeros((len(usable), len(sensors)))
    counts[usable] = regions.backward.reshape(-1, len(sensors))
    variables["trajectories"] = (
        ("record", "sensor"),
        counts,
        {"long_name": "number of trajectories", "units": "1"},
    )
    with np.errstate(divide="ignore"):
        given = {
            "friction_velocity": (records.friction_velocity, "m s-1"),
            "obukhov_length": (1 / records.inverse_length, "m"),
            "wind_direction": (records.direction, "degree"),
            "roughness_length": (np.where(usable, records.z0, np.nan), "m"),
        }
    if records.lid is not None:
        d = problem.case_json["tower"]["displacement_height"]
        given["boundary_layer_height"] = records.lid + d, "m"
    for name, (values, units) in given.items():
        variables[name] = (
            "record",
            np.array(values),
            {"long_name": name.replace("_", " "), "units": units},
        )
    if problem.regions:
        areas = [shape.area for shape in problem.regions.values()]
        variables["area"] = "region", areas, {"long_name": "area of the region", "units": "m2"}
    attributes: dict[str, Any] = {
        "records": records.read,
        "assumed": "; ".join(records.assumed) or "nothing",
        "scheme": "backward Lagrangian",
    }
    attributes |= {
        "precision": problem.precision,
        "seed": problem.seed,
    }
    result = make_result(
        variables, coords, problem.case_json, "backward Lagrangian trajectories", attributes | attrs
    )
    if "time" in result:
        result["time"].encoding |= {"dtype": "float64", "units": "seconds since 2000-01-01"}
    return result


def tabulate(result: "xr.Dataset") -> "xr.Dataset":
    """Return a table with a row for each record, or the map if the result has no regions.

    A column's name ends with its sensor, if there are several, and its region.
    """
    import xarray as xr

    if "region" not in result.dims:
        return result.drop_dims("record")
    table = xr.Dataset(
        coords={
            name: each
            for name, each in result.coords.items()
            if set(each.dims) <= {"case", "record"}
        }
    )
    flag = result["flag"]
    names = np.array(flag.attrs["flag_meanings"].split())
    reasons = np.vectorize(
        lambda bits: " ".join(names[bits & flag.attrs["flag_masks"] > 0]), [object]
    )
    table = table.assign(flag=flag, flag_reasons=(flag.dims, reasons(flag.values)))
    for name, variable in result.items():
        if "record" not in variable.dims or name == "flag":
            continue
        others = [dim for dim in ("sensor", "region") if dim in variable.dims]
        for place in np.ndindex(*(result.sizes[dim] for dim in others)):
            at = dict(zip(others, place, strict=True))
            labels = [
                str(result[dim].values[n])
                for dim, n in at.items()
                if dim == "region" or result.sizes[dim] > 1
            ]
            table[":".join([str(name), *labels])] = variable.isel(at, drop=True)
    return table.assign_attrs(result.attrs)
