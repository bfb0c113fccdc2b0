"""The places of the particles that are followed, and the layout that CF gives trajectories."""

from typing import TYPE_CHECKING

import numpy as np

from gpurdm._errors import InputError

from ..case.problem import FlowProblem
from ..state import Fate, Row, fates, integers, release_numbers

if TYPE_CHECKING:
    import xarray as xr


def trajectories(result: "xr.Dataset") -> "xr.Dataset":
    """Return the paths of a flow's result as a CF trajectory Dataset.

    Parameters
    ----------
    result : xarray.Dataset
        The result of one flow's case that sets ``output.paths``.

    Returns
    -------
    xarray.Dataset
        ``lon``, ``lat`` and ``z`` by trajectory and time, and each trajectory's ``source``. The
        times are dates if the flow has them.
    """
    if "path_lon" not in getattr(result, "data_vars", ()) or "case" in result.dims:
        raise InputError("trajectories takes the result of one flow's case that sets output.paths")
    names = {f"path_{name}": name for name in ("lon", "lat", "z")}
    paths = result[list(names)].rename(names).reset_coords(drop=True)
    number = np.arange(paths.sizes["trajectory"], dtype=np.int32)
    paths = paths.assign_coords(
        trajectory=("trajectory", number, {"cf_role": "trajectory_id", "long_name": "path"})
    )
    source = result["source"].values[result["path_source"].values]
    paths["source"] = "trajectory", source, {"long_name": "name of the source"}
    if "date" in result.coords:
        paths = paths.assign_coords(
            time=("time", result["date"].values, {"standard_name": "time"})
        ).sortby("time")
    paths.attrs = result.attrs | {"featureType": "trajectory"}
    return paths


def places_of(problem: FlowProblem, state: np.ndarray, time: float) -> np.ndarray:
    """Return the longitude, latitude and height of the particles that are followed, in the order of
    their numbers. They are NaN before a particle's release and after its exit."""
    words, places = integers(state), np.full((3, state.shape[1]), np.nan)
    born = problem.releases.times[release_numbers(state), 0] + state[Row.BIRTH_TIME] <= time
    who = np.flatnonzero(born & np.isin(fates(state), (Fate.IN_FLUID, Fate.DEPOSITED)))
    column, layer_and_c = words[Row.COLUMN, who], state[Row.LAYER_AND_C, who].astype(float)
    columns = problem.columns_at(time, column)
    passed = (layer_and_c[:, None] - np.arange(problem.model.grid.layers)).clip(0, 1)
    z = columns.datum + columns.z[:, 0] + (passed * np.diff(columns.z)).sum(axis=1)
    lon, lat = problem.geometry.place(column, *state[[Row.A, Row.B]][:, who].astype(float))
    places[:, words[Row.OFFSET, who]] = lon, lat, z
    return places
