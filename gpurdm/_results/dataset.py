"""The result of a run, following the CF conventions."""

import json
from typing import TYPE_CHECKING, Any

import numpy as np

from .._case.problem import Problem
from .._execution.tally import Tally
from .._plan.build import Plan
from .._version import __version__
from . import estimates

if TYPE_CHECKING:
    import xarray as xr

FORMAT_VERSION = 1

# CF wants an epoch for time, and a case has none. UDUNITS reads the keyword in any letter case;
# in capitals it stops xarray from turning the seconds into dates in 1970.
_TIME = {
    "standard_name": "time",
    "long_name": "time",
    "units": "seconds SINCE 1970-01-01",
    "units_metadata": "leap_seconds: none",
    "calendar": "standard",
    "axis": "T",
    "comment": "Seconds on the case's own clock. The epoch is nominal.",
}
_AXES = {"x": "distance downwind", "y": "distance across the wind", "z": "height"}
_BUDGET = {
    "released": "released",
    "remaining": "still in the fluid",
    "deposited": "deposited on the floor",
    "decayed": "decayed",
    "outside": "in the fluid but off the output grid",
}
_MOMENTS = {"mean": "mean", "std": "standard deviation", "skewness": "skewness"}


class Builder:
    """Collects variables on the output grid of a case."""

    def __init__(self, problem: Problem, axes: str = "xyz") -> None:
        self.problem, output = problem, problem.output
        self.lead = "x" if problem.steady else "time"
        self.variables: dict[str, Any] = {}
        self.coords: dict[str, Any] = {}
        if output.times is not None:
            self.coords["time"] = (
                "time",
                output.times,
                _TIME,
            )
        for name in axes:
            edges = getattr(output, name)
            attrs = {"long_name": _AXES[name], "units": "m"}
            if name == "z":
                attrs |= {"standard_name": "height", "positive": "up", "axis": "Z"}
            if name == "x" and output.arcs is not None:
                self.coords[name] = name, output.arcs, attrs
            elif edges is not None:
                self.coords[name] = (
                    name,
                    (edges[1:] + edges[:-1]) / 2,
                    attrs | {"bounds": f"{name}_bounds"},
                )
                self.variables[f"{name}_bounds"] = (
                    (name, "bound"),
                    np.stack([edges[:-1], edges[1:]], axis=1),
                )

    def add(self, name: str, values: np.ndarray, long_name: str, units: str) -> None:
        self.variables[name] = self.lead, values, {"long_name": long_name, "units": units}

    def add_field(self, name: str, value: np.ndarray, stderr: np.ndarray | None, axes: str) -> None:
        dims = [dim for dim in self.coords if dim == "time" or dim in axes]
        binned = sum(dim != "time" for dim in dims)
        units = f"kg m-{binned}" if binned else "kg"
        long_name = name
        if name == "deposition" and self.problem.steady:
            units, long_name = f"{units} s-1", "deposition rate"
        summed = [axis for axis in axes if axis not in dims and (axis == "z" or self.problem.wind)]
        attrs = {
            "long_name": long_name + (f" integrated over {' and '.join(summed)}" if summed else ""),
            "units": units,
        }
        if stderr is None:
            self.variables[name] = dims, value, attrs
            return
        self.variables[name] = dims, value, attrs | {"ancillary_variables": f"{name}_stderr"}
        self.variables[f"{name}_stderr"] = (
            dims,
            stderr,
            attrs | {"long_name": f"standard error of the {attrs['long_name']}"},
        )

    def add_budget(self, parts: dict[str, np.ndarray]) -> None:
        kind, words, units = (
            ("flux", "mass per second", "kg s-1") if self.problem.steady else ("mass", "mass", "kg")
        )
        for name, values in parts.items():
            self.add(f"{kind}_{name}", values, f"{words} {_BUDGET[name]}", units)

    def add_moments(self, axis: str, moments: dict[str, np.ndarray]) -> None:
        for name, values in moments.items():
            self.add(
                f"{axis}_{name}",
                values,
                f"{_MOMENTS[name]} of {_AXES[axis]}",
                "1" if name == "skewness" else "m",
            )

    def finish(self, method: str, attrs: dict[str, Any]) -> "xr.Dataset":
        import xarray as xr

        record = self.problem.record
        common = {
            "Conventions": "CF-1.11",
            "title": record.get("title", "gpurdm result"),
            "source": f"gpurdm {__version__}, {method}",
            "history": f"Computed by gpurdm {__version__}",
            "format_version": FORMAT_VERSION,
            "version": __version__,
            "case": json.dumps(record),
            "diffusivity": self.problem.description,
        }
        return without_fill_values(xr.Dataset(self.variables, self.coords, common | attrs))


def units_of(variable: "xr.DataArray") -> str:
    return "s" if variable.name == "time" else variable.attrs["units"]


def without_fill_values(dataset: "xr.Dataset") -> "xr.Dataset":
    """CF forbids them on coordinates and bounds, and xarray adds them unless told not to."""
    for name in dataset.variables:
        if name in dataset.coords or str(name).endswith("_bounds"):
            dataset.variables[name].encoding["_FillValue"] = None
    return dataset


def make_dataset(
    plan: Plan, tally: Tally, step_error: float | None, backend: str, hardware: str
) -> "xr.Dataset":
    problem, builder = plan.problem, Builder(plan.problem)
    field = estimates.concentration(plan, tally)
    builder.add_field("concentration", field.value, field.stderr, "xyz")
    if plan.grid.ground:
        field = estimates.deposition(plan, tally)
        builder.add_field("deposition", field.value, field.stderr, "xy")
    for axis in () if problem.steady else "xyz" if problem.wind else "z":
        builder.add_moments(axis, estimates.moments(plan, tally, "xyz".index(axis)))
    builder.add_budget(estimates.budget(plan, tally))

    steps = plan.step_lengths
    name, units = ("dx", "m") if problem.marches_in_x else ("dt", "s")
    builder.add(name, steps, "longest step on the way to this output", units)
    attrs = {
        "scheme": problem.scheme.name,
        "precision": problem.precision,
        "seed": problem.seed if problem.seed < 2**63 else np.uint64(problem.seed),
        "particles": tally.particles,
        "relative_error": estimates.relative_error(plan, tally),
        name: float(steps.max()),
        "backend": backend,
        "hardware": hardware,
    }
    if not problem.paced:
        attrs["steps"] = int(plan.walk.legs["steps"].sum())
    if step_error is not None:
        attrs["step_error"] = step_error
    return builder.finish("Lagrangian particles", attrs)
