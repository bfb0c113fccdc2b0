"""The attributes that every result has, following the CF conventions."""

import json
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from .._version import FORMAT_VERSION, __version__

if TYPE_CHECKING:
    import xarray as xr


# CF wants an epoch for time, and a case has none. UDUNITS reads the keyword in any letter case;
# in capitals it stops xarray from turning the seconds into dates in 1970.
TIME_ATTRS = {
    "standard_name": "time",
    "long_name": "time",
    "units": "seconds SINCE 1970-01-01",
    "units_metadata": "leap_seconds: none",
    "calendar": "standard",
    "axis": "T",
    "comment": "Seconds on the case's own clock. The epoch is nominal.",
}
# The long names of attributes that become variables where there are many cases.
RUN_ATTRS = {
    "seed": "seed",
    "particles": "number of particles",
    "relative_error": "standard error over concentration, at the worst output",
    "step_error": "largest error of the steps that was seen, in the units of tolerance",
    "steps": "steps per particle",
}


def make_result(
    variables: dict, coords: dict, case_json: dict[str, Any], method: str, attrs: dict[str, Any]
) -> "xr.Dataset":
    """Return a result's Dataset, with the common attributes added to the engine's `attrs`.

    `case_json` is the case as JSON values, and `method` names the model for the attribute `source`.
    """
    import xarray as xr

    common = {
        "Conventions": "CF-1.11",
        "title": case_json.get("title", "gpurdm result"),
        "source": f"gpurdm {__version__}, {method}",
        "history": f"Computed by gpurdm {__version__}",
        "format_version": FORMAT_VERSION,
        "version": __version__,
        "case": json.dumps(case_json),
    }
    if attrs.get("seed", 0) >= 2**63:  # NetCDF takes a Python int as signed
        attrs = attrs | {"seed": np.uint64(attrs["seed"])}
    return without_fill_values(xr.Dataset(variables, coords, common | attrs))


def without_fill_values(dataset: "xr.Dataset") -> "xr.Dataset":
    """Turn off the fill values of a dataset's coordinates and bounds, and return the dataset.

    CF forbids them there, and xarray adds them unless it is told not to.
    """
    for name in dataset.variables:
        if name in dataset.coords or str(name).endswith("_bounds"):
            dataset.variables[name].encoding["_FillValue"] = None
    return dataset


def with_stderr(
    name: str, dims: str | Sequence[str], value: ArrayLike, stderr: ArrayLike, attrs: dict[str, str]
) -> dict:
    """Return a variable and its standard error `<name>_stderr`, as entries for a Dataset."""
    error = attrs | {"long_name": f"standard error of the {attrs['long_name']}"}
    return {
        name: (dims, value, attrs | {"ancillary_variables": f"{name}_stderr"}),
        f"{name}_stderr": (dims, stderr, error),
    }
