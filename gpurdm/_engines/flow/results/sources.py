"""Sums a result's grids over its sources."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import xarray as xr


def of_all_sources(result: "xr.Dataset") -> "xr.Dataset":
    """Return a result whose grids have no source dimension. The sources' particles are different
    ones, so their errors add in quadrature."""
    summed = {}
    for name in ("concentration", "deposition", "exposure"):
        if name in result and "source" in result[name].dims:
            value, stderr = result[name], result[f"{name}_stderr"]
            summed[name] = value.sum("source", min_count=1, keep_attrs=True)
            summed[f"{name}_stderr"] = (stderr**2).sum("source", min_count=1) ** 0.5
    return result.assign(summed)
