"""Reads a result's variables into the references' order of axes and their units."""

import numpy as np
import xarray as xr

from .case import Case, Numbers
from .layouts import DEGREE, rim

_PLAN = ("row", "lat"), ("column", "lon")
_VERTICAL = "layer", "depth", "height"


def read(result: xr.Dataset, case: Case) -> Numbers:
    """Grids run over (time, source, ...), with one source for all unless the case asks for each.
    An exposure is divided by its time."""
    found = {name: result[name].values for name in result.data_vars if name.startswith("mass_")}
    if case.output.paths:
        order = np.argsort(result.path_source.values)
        places = DEGREE * result.path_lon, DEGREE * result.path_lat, result.path_z
        return found | {"path": np.array([each.values[order] for each in places])}
    found["volume"] = _cells(result.volume, case, (*_PLAN, _VERTICAL))
    found["area"] = _cells(result.area, case, _PLAN)
    times = np.reshape(case.output.times, (-1, 1, 1, 1, 1))
    for name in result.data_vars:
        if (field := name.removesuffix("_stderr")) in ("concentration", "exposure", "deposition"):
            axes = ("source",), *_PLAN, *[_VERTICAL] * (field != "deposition")
            found[name] = _cells(result[name], case, axes) / (times if field == "exposure" else 1)
    for name in {"region_mass", "region_mass_stderr"} & set(result.data_vars):
        found[name] = result[name].transpose("time", "source", "region").values
    return found


def _cells(variable: xr.DataArray, case: Case, axes: tuple[tuple[str, ...], ...]) -> np.ndarray:
    """Gives an axis that was left out a length of 1, and drops the file's rim and dry level."""
    grid = case.grid
    if case.output.own_cells:
        (south, _), (west, _) = rim(grid)
        cuts = {
            "row": slice(south, south + grid.plan.rows),
            "column": slice(west, west + grid.plan.columns),
            "layer": slice(grid.layers - 1, None, -1) if grid.layout == "CF" else slice(None),
        }
        variable = variable.isel(cuts, missing_dims="ignore")
    names = [next((name for name in axis if name in variable.dims), axis[0]) for axis in axes]
    missing = [name for name in names if name not in variable.dims]
    return variable.drop_vars(variable.coords).expand_dims(missing).transpose(..., *names).values
