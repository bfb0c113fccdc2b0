"""The result of a run, following the CF conventions."""

from typing import TYPE_CHECKING, Any

import numpy as np

from gpurdm._results.conventions import RUN_ATTRS, TIME_ATTRS, make_result, with_stderr
from gpurdm._results.scores import Estimates

from ..case.problem import ColumnProblem
from ..plan.grid import Grid
from .estimates import BUDGET, BY_SOURCE, MAPS, released

if TYPE_CHECKING:
    import xarray as xr

_AXES = {"x": "distance downwind", "y": "distance across the wind", "z": "height"}
_BUDGET = {
    "released": "released",
    "remaining": "still in the fluid",
    "deposited": "deposited on the floor",
    "decayed": "decayed",
    "outside": "in the fluid but off the output grid",
}
BY_CASE = RUN_ATTRS | {
    "scheme": "scheme",
    "precision": "precision",
    "diffusivity": "diffusivity",
}
_MOMENTS = {"mean": "mean", "std": "standard deviation", "skewness": "skewness"}


class Builder:
    """Collects variables on the output grid of a case."""

    def __init__(self, problem: ColumnProblem, axes: str = "xyz") -> None:
        self.problem, output = problem, problem.output
        self.lead = output.clock
        self.variables: dict[str, Any] = {}
        self.coords: dict[str, Any] = {}
        if output.times is not None:
            self.coords["time"] = "time", output.times, TIME_ATTRS
        for name in axes:
            edges = getattr(output, name)
            attrs = {"long_name": _AXES[name], "units": "m"}
            if name == "z":
                attrs |= {"standard_name": "height", "positive": "up", "axis": "Z"}
            if name == "x" and output.arcs is not None:
                self.coords[name] = name, output.arcs, attrs
            elif edges is not None:
                bounds, label = np.stack([edges[:-1], edges[1:]], axis=1), f"{name}_bounds"
                self.coords[name] = name, bounds.mean(axis=1), attrs | {"bounds": label}
                self.variables[label] = (name, "bound"), bounds
        if output.sources:
            names = np.array(output.sources, object)
            self.coords["source"] = "source", names, {"long_name": "name of the source"}

    def add(self, name: str, values: np.ndarray, long_name: str, units: str) -> None:
        """Add a variable that has one value for each output."""
        self.variables[name] = self.lead, values, {"long_name": long_name, "units": units}

    def add_field(self, name: str, value: np.ndarray, stderr: np.ndarray | None, axes: str) -> None:
        """Add the concentration, the exposure or the deposition. It is integrated over those of its
        `axes` that have no bins."""
        dims = [dim for dim in self.coords if dim == "time" or dim in axes]
        binned = sum(dim != "time" for dim in dims)
        units = f"kg m-{binned}" if binned else "kg"
        long_name = name
        if self.problem.output.sources:
            dims.insert(1, "source")
        if name == "exposure":
            units = units.replace("kg", "kg s")
        if name == "deposition" and self.problem.steady:
            units, long_name = f"{units} s-1", "deposition rate"
        summed = [axis for axis in axes if axis not in dims and (axis == "z" or self.problem.wind)]
        attrs = {
            "long_name": long_name + (f" integrated over {' and '.join(summed)}" if summed else ""),
            "units": units,
        }
        if name == "concentration" and (average := self.problem.output.average):
            attrs["cell_methods"] = f"time: mean (over the {average:g} s before each time)"
        if name == "exposure":
            attrs["comment"] = "The integral of the concentration from time 0 to each time"
        if stderr is None:
            self.variables[name] = dims, value, attrs
            return
        self.variables |= with_stderr(name, dims, value, stderr, attrs)

    def add_budget(self, found: Estimates) -> None:
        parts = {"released": released(self.problem)} | {name: found[name].value for name in BUDGET}
        kind = self.problem.output.budget
        words, units = {"flux": ("mass per second", "kg s-1"), "mass": ("mass", "kg")}[kind]
        for name, values in parts.items():
            self.add(f"{kind}_{name}", values, f"{words} {_BUDGET[name]}", units)

    def add_moments(self, axis: str, found: Estimates) -> None:
        for name, words in _MOMENTS.items():
            key, units = f"{axis}_{name}", "1" if name == "skewness" else "m"
            self.add(key, found[key].value, f"{words} of {_AXES[axis]}", units)

    def finish(self, method: str, attrs: dict[str, Any]) -> "xr.Dataset":
        attrs = {"diffusivity": self.problem.description} | attrs
        return make_result(self.variables, self.coords, self.problem.case_json, method, attrs)


def cell_sizes(problem: ColumnProblem, axes: str, ground_x: np.ndarray | None = None) -> np.ndarray:
    """Return the size of the fluid in each cell, along the given axes. A cell wholly beyond a wall
    holds nothing, and keeps its full size."""
    output, sizes = problem.output, np.ones(())
    for axis in axes:
        edges = getattr(output, axis)
        if axis == "x" and problem.steady:
            if ground_x is not None:
                sizes = np.diff(ground_x)[:: 1 if output.arcs is None else 2]
        elif edges is not None:
            inside = np.diff(np.clip(edges, *problem.walls) if axis == "z" else edges)
            sizes = np.multiply.outer(sizes, np.where(inside > 0, inside, np.diff(edges)))
    return sizes


def make_dataset(
    problem: ColumnProblem,
    grid: Grid,
    found: Estimates,
    steps_taken: tuple[int | None, np.ndarray],
    attrs: dict[str, Any],
) -> "xr.Dataset":
    """Return a run's result. `steps_taken` is the number of steps, and the longest on the way to
    each output."""
    builder = Builder(problem)
    for name in (name for name in MAPS if name in found):
        axes, field = (
            "xy" if name == "deposition" else "xyz",
            found.get(name + BY_SOURCE, found[name]),
        )
        ground_x = grid.edges.get("ground_x") if name == "deposition" else None
        sizes = cell_sizes(problem, axes, ground_x)
        if problem.steady and problem.output.sources and ground_x is not None:
            sizes = sizes[:, None]
        builder.add_field(name, field.value / sizes, field.stderr / sizes, axes)
    for axis in problem.moment_axes * (not problem.steady):
        builder.add_moments(axis, found)
    builder.add_budget(found)

    count, longest = steps_taken
    name, units = ("dx", "m") if problem.marches_in_x else ("dt", "s")
    builder.add(name, longest, "longest step on the way to this output", units)
    attrs = {
        "scheme": problem.scheme.name,
        "precision": problem.precision,
        "seed": problem.seed,
        name: float(longest.max()),
        "steps": count,
    } | attrs
    known = {key: value for key, value in attrs.items() if value is not None}
    return builder.finish("Lagrangian particles", known)


def all_sources(result: "xr.Dataset") -> "xr.Dataset":
    """Return a result with the maps of its sources added up, if it has any. Their particles are
    independent, so their variances add too."""
    if "source" not in result.dims:
        return result
    sums = {}
    for name, each in result.data_vars.items():
        if "source" in each.dims:
            power = 2 if str(name).endswith("_stderr") else 1
            total = (each**power).sum("source", skipna=False) ** (1 / power)
            sums[name] = total.assign_attrs(each.attrs)
    return result.assign(sums).drop_vars("source")


def tabulate(result: "xr.Dataset") -> "xr.Dataset":
    """Return the variables for a CSV file, which for a column are all of them."""
    return result
