"""The diffusivity of a result, from its record of the case."""

import json
import warnings
from typing import TYPE_CHECKING

import numpy as np

from .._case.load import load
from .._case.resolve import resolve
from .panels import some
from .wording import duration

if TYPE_CHECKING:
    import xarray as xr


def profiles_of(result: "xr.Dataset") -> dict[str, np.ndarray]:
    """Rows of z and K within the grid, by label: one for each case or time at which K differs."""
    if "case" not in result.attrs or "z_bounds" not in result:
        return {}
    records, profiles = json.loads(result.attrs["case"]), {}
    named = {"": records}
    if isinstance(records, list):
        numbers, names = (np.atleast_1d(result[name].values) for name in ("case", "case_name"))
        named = {str(names[n])[:40]: records[int(numbers[n])] for n in some(len(numbers), 40)}
    for name, record in named.items():
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # the run has given them
            problem = resolve(load(record))
        low, high = np.clip(result["z_bounds"].values.ravel()[[0, -1]], *problem.walls)
        moments = {name: 0.0}
        if problem.curve.times is not None:
            times = np.atleast_1d(result["time"].values)
            times = times[some(len(times), 8)] if not name else times[-1:]
            moments = {name or f"t = {duration(time, 5)}": time for time in times}
        for label, time in moments.items() if high > low else ():
            table = problem.curve.at_time(time).between(low, high)
            # Between its nodes, a straight line is a curve on a logarithmic axis.
            places = np.union1d(np.linspace(0, len(table.z) - 1, 400), np.arange(len(table.z)))
            nodes = np.arange(len(table.z))
            profiles[label] = np.array(
                [np.interp(places, nodes, row) for row in (table.z, table.k[0])]
            )
    first = next(iter(profiles.values()), None)
    same = first is not None and all(np.array_equal(first, other) for other in profiles.values())
    return {"": first} if same and first is not None else profiles
