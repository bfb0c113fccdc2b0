"""The result of a flow's run, following the CF conventions."""

from typing import TYPE_CHECKING, Any

import numpy as np

from gpurdm._results.conventions import RUN_ATTRS, TIME_ATTRS, make_result, with_stderr

from ..case.problem import FlowProblem
from ..grid import Grid, halving
from ..models.wrf import BUILT
from ..run_state import Currents
from ..state import TERMS
from .masses import MassEstimator
from .volumes import Volumes

if TYPE_CHECKING:
    import xarray as xr

BY_CASE = RUN_ATTRS | {
    "precision": "precision",
    "flow": "the flow, as it was understood",
    "diffusivity": "vertical diffusivity",
    "assumed": "what the flow's files left open",
    "flux_correction": "rms change that balanced the currents along the paths, over their rms",
}
PLACES = {
    "lon": {"standard_name": "longitude", "long_name": "longitude", "units": "degrees_east"},
    "lat": {"standard_name": "latitude", "long_name": "latitude", "units": "degrees_north"},
    "depth": {"standard_name": "depth", "long_name": "depth", "units": "m", "positive": "down"},
    "height": {"standard_name": "height", "long_name": "height", "units": "m", "positive": "up"},
}
_EXPOSURE = "The integral of the concentration over time, from time 0."
_RIVERS_NAMED = 3
_BUDGET = {
    "released": "released",
    "remaining": "still in the fluid",
    "deposited": "deposited on the bed or the ground",
    "decayed": "decayed",
    "exited": "carried out of the grid",
    "outside": "in the fluid but off the output grid",
}


def make_dataset(
    masses: MassEstimator,
    paths: np.ndarray | None,
    currents: Currents,
    rivers: dict[int, float],
    attrs: dict[str, Any],
) -> "xr.Dataset":
    """Return a run's result. `rivers` holds the discharge by column, and `attrs` the run's own
    attributes."""
    problem = masses.plan.problem
    output, clock = problem.output, problem.clock
    sense = "before" if clock.direction < 0 else "since"
    comment = f"Seconds {sense} {clock.words(0)}. The epoch is nominal."
    coords: dict[str, Any] = {"time": ("time", output.times, TIME_ATTRS | {"comment": comment})}
    if clock.calendar.name:
        dates = clock.calendar.dates(clock.counted(output.times))
        coords["date"] = "time", dates, {"long_name": "date"}
    variables: dict[str, Any] = {}
    if output.concentration:
        _add_grid(problem, masses, variables, coords)
    for name, values in _budget(masses).items():
        variables[f"mass_{name}"] = "time", values, _attrs(f"mass {_BUDGET[name]}", "kg")
    coords["source"] = _names("source", [source.name for source in problem.sources])
    if problem.regions:
        coords["region"], found = _names("region", list(problem.regions)), masses.dense("regions")
        words = _attrs("mass from each source that is in the fluid in each region", "kg")
        variables |= with_stderr(
            "region_mass", ("time", "source", "region"), found.value, found.stderr, words
        )
    if paths is not None:
        height = {"long_name": "height above sea level", "units": "m", "positive": "up"}
        for name, values, words in zip(
            ("lon", "lat", "z"), paths, (PLACES["lon"], PLACES["lat"], height), strict=False
        ):
            variables[f"path_{name}"] = ("trajectory", "time"), values, words
        source = paths[3, :, 0].astype(np.int32)
        variables["path_source"] = "trajectory", source, _attrs("index of the source", "1")
    for name, ends in zip(("lon", "lat"), problem.geometry.coast(), strict=True):
        if ends.size:
            words = _attrs(f"{name} of the model's coast", "degrees")
            variables[f"coast_{name}"] = ("shore", "bound"), ends, words

    model = problem.model
    schmidt = f", and a Schmidt number of {model.options.schmidt or 1:g}" * (model.k_words == BUILT)
    attrs = {
        "flow": _description(problem, currents, rivers),
        "diffusivity": model.k_words + schmidt,
        "flux_correction": currents.correction / (max(currents.current, currents.correction) or 1),
        "scheme": "geodesic",
        "precision": problem.spec.precision,
        "seed": problem.seed,
    } | attrs
    result = make_result(
        variables, coords, problem.case_json, "Lagrangian particles in a 3-D flow", attrs
    )
    if "date" in coords:
        result["date"].encoding |= {"dtype": "float64", "units": "seconds since 2000-01-01"}
    return result


def _attrs(long_name: str, units: str) -> dict[str, str]:
    return {"long_name": long_name, "units": units}


def _names(kind: str, names: list[str]) -> tuple:
    return kind, np.array(names, object), {"long_name": f"name of the {kind}"}


def _description(problem: FlowProblem, currents: Currents, rivers: dict[int, float]) -> str:
    """Return the attribute `flow`, which says how the files were understood."""
    model, grid = problem.model, problem.model.grid
    rows, columns = np.array(grid.wet.shape) - 2 * grid.padded
    size = np.median(np.sqrt(grid.area[grid.inside]))
    words = [
        f"{model.family}, {columns} x {rows} x {grid.in_file.max() + 1} cells of {size:,.0f} m",
        *model.remarks,
    ]
    if window := model.options.window:
        ends = [f"{numbers[0]} to {numbers[-1]}" for numbers in (window.rows, window.columns)]
        words.append(f"only rows {ends[0]} and columns {ends[1]} of the files")
    if grid.levels is not None and not all(halved := halving(grid)):
        lost = "the bends at its levels" if halved[0] else "its detail within a cell"
        words.append(f"so large a grid that the currents lose {lost}")
    words += [_rivers(grid, rivers)] if rivers else []
    first, last = (problem.clock.words(time) for time in problem.record_times[[0, -1]])
    words.append(f"{len(problem.records)} records from {first} to {last}")
    if not grid.open_top:
        words.append(
            f"currents of {currents.current:.2g} m/s along the paths (rms), corrected by "
            f"{currents.correction:.2g} m/s to balance"
        )
    return "; ".join(words)


def _rivers(grid: Grid, rivers: dict[int, float]) -> str:
    """Return their number, and the discharge and place of the largest few."""
    largest = sorted(rivers, key=rivers.__getitem__, reverse=True)[:_RIVERS_NAMED]
    places = [
        f"{rivers[n]:,.3g} m3/s at lon = {grid.lon.flat[n]:.4f}, lat = {grid.lat.flat[n]:.4f}"
        for n in largest
    ]
    places += [f"{len(rivers) - len(largest)} smaller"] * (len(rivers) > len(largest))
    return f"{len(rivers)} river{'s' * (len(rivers) > 1)} ({' and '.join(places)})"


def _budget(masses: MassEstimator) -> dict[str, np.ndarray]:
    """Return each term of the mass budget at each output. What has decayed is the remainder."""
    terms = dict(zip(TERMS, masses.dense("terms").value.T, strict=True))
    rest = masses.released - terms["remaining"] - terms["deposited"] - terms["exited"]
    decayed = np.maximum(rest, 0) * (masses.plan.problem.material.decay_rate > 0)
    terms |= {"released": masses.released, "decayed": decayed}
    return {name: terms[name] for name in _BUDGET}


def _add_grid(problem: FlowProblem, masses: MassEstimator, variables: dict, coords: dict) -> None:
    """Add the concentration, any deposition and exposure, the cells' sizes and their
    coordinates."""
    output, grid, volumes = problem.output, problem.model.grid, Volumes(problem)
    own = np.s_[1:-1, 1:-1] if grid.padded else np.s_[:, :]
    for name, edges in output.axes.items():
        middles = (edges[1:] + edges[:-1]) / 2
        coords[name] = name, middles, PLACES[name] | {"bounds": f"{name}_bounds"}
        variables[f"{name}_bounds"] = (name, "bound"), np.stack([edges[:-1], edges[1:]], axis=1)
    if not output.axes:
        coords |= {
            name: (("row", "column"), getattr(grid, name)[own], PLACES[name])
            for name in ("lon", "lat")
        }
        if window := problem.model.options.window:
            coords |= {
                name: (name, numbers.astype(np.int32), {"long_name": f"{name} in the files"})
                for name, numbers in (("row", window.rows), ("column", window.columns))
            }
    binned = [name for name in ("lon", "lat") if name in output.axes]
    plane = binned if output.axes else ["row", "column"]
    space = [*plane, *filter(None, [output.vertical])] if output.axes else ["layer", *plane]

    def laid_out(values: np.ndarray, axes: int) -> np.ndarray:
        """Return values whose last `axes` are two horizontal ones and any vertical one, on the
        result's axes."""
        if not output.axes:
            return np.moveaxis(values[..., *own, :], -1, -3) if axes == 3 else values[..., *own]
        names = ("lon", "lat", output.vertical)[:axes]
        return values[..., *(slice(None) if name in output.axes else 0 for name in names)]

    fluid = np.stack([volumes.of_output(number) for number in range(len(output.times))], axis=1)
    words = _attrs("concentration", "kg m-3")
    if output.average:
        words["cell_methods"] = f"time: mean (over the {output.average:g} s before each time)"
    fields: dict[str, tuple] = {"concentration": ("cells", volumes.divisor(fluid), space, words)}
    if problem.material.deposition > 0:
        fields["deposition"] = "ground", volumes.area[None], plane, _attrs("deposition", "kg m-2")
    if output.exposure:
        words = _attrs("exposure", "kg s m-3") | {"comment": _EXPOSURE}
        fields["exposure"] = "exposure", volumes.exposure_reference[None], space, words
    lead = ["time", "source"] if output.by_source else ["time"]
    for name, (part, size, dims, attrs) in fields.items():
        found, axes = masses.dense(part), size.ndim - 1
        size, is_dry = (
            each[:, None] if output.by_source else each for each in (size, fluid[0] <= 0)
        )
        # A cell that is dry at an output has an exposure only if any material has been there.
        size = np.where(
            is_dry & (found.value == 0) if name == "exposure" else size <= 0, np.nan, size
        )
        value, stderr = (laid_out(each / size, axes) for each in (found.value, found.stderr))
        variables |= with_stderr(name, (*lead, *dims), value, stderr, attrs)
    volume, area = laid_out(fluid[0], 3), laid_out(volumes.area, 2)
    variables["volume"] = ("time", *space), volume, _attrs("volume of fluid", "m3")
    variables["area"] = plane, area, _attrs("area that fluid covers", "m2")


def tabulate(result: "xr.Dataset") -> "xr.Dataset":
    """Return the variables that fit in one table. It has a row for each cell; or without a grid,
    for each source and region, or for each point of a path."""
    candidates = "concentration", "region_mass", "path_lon", "mass_released"
    main = next(name for name in candidates if name in result)
    dims = set(result[main].dims)
    others = [
        name
        for name, each in result.variables.items()
        if not set(each.dims) <= dims and not str(name).endswith("_bounds")
    ]
    return result.drop_vars(others)
