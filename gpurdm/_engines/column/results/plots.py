"""Chooses the panels that suit a result."""

import re
from collections.abc import Iterator
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from gpurdm._results.panels import Panel, budget, contours, evenly_spaced, lines
from gpurdm._results.wording import place

from .dataset import all_sources
from .profiles import draw_profiles, profiles_of

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.axes import Axes


def panels(result: "xr.Dataset") -> Iterator[Panel]:
    """Yield the panels that show one result, or a set of cases. Most are of all sources
    together."""
    whole = all_sources(result)
    if "case" in result.dims:
        yield from _of_cases(whole)
        return
    yield from _of_one(whole)
    if "exposure" in result:
        yield from _of_exposure(whole)
    if "source" in result.dims:
        name = "exposure" if "exposure" in result else "concentration"
        yield _lines(result, (_axes(result) or [str(result[name].dims[0])])[0], "source", name)


def _axes(result: "xr.Dataset") -> list[str]:
    """Return the axes of space that have more than one value."""
    return [axis for axis in "xyz" if result.sizes.get(axis, 0) > 1]


def _slice(result: "xr.Dataset", name: str, *keep: str) -> tuple["xr.Dataset", str]:
    """Cut a result down to the dimensions `keep`, and return it with a note of where it was cut.
    The cut is at the lowest layer, the centreline, and the last time or arc, of the variable
    `name`."""
    notes, field = [], result[name if name == "exposure" else "concentration"]
    for dim in map(str, field.dims):
        if dim in keep:
            continue
        index = {"z": 0, "time": -1}.get(dim)
        if index is None:
            across = dim == "y" or "time" in result.coords
            others = [other for other in field.dims if other != dim]
            index = int(field.sum(others).values.argmax()) if across else -1
        result, field = result.isel({dim: index}), field.isel({dim: index})
        notes.append(place(result, dim))
    return result, ", ".join(notes)


def _lines(result: "xr.Dataset", along: str, by: str = "", name: str = "concentration") -> Panel:
    """Return a panel of lines along one dimension, with a line for each value of `by`."""
    dims = result["concentration"].dims
    part, note = _slice(
        result, name, along, by, *(str(dim) for dim in dims if dim not in result[name].dims)
    )
    return partial(lines, result=part, name=name, along=along, title=note)


def _maps(
    result: "xr.Dataset", across: str, up: str, name: str = "concentration", times: int = 1
) -> Iterator[Panel]:
    """Yield a contour map at each of a few times, all with the same colours. A vertical section is
    integrated across the wind, and a plan view is of the lowest layer."""
    if up == "z" and across != "y" and "y" in result.dims:
        field = (result[name] * result["y_bounds"].diff("bound").squeeze("bound")).sum("y")
        units = re.sub(
            r"m-(\d)", lambda power: f"m-{int(power[1]) - 1}", result[name].attrs["units"]
        )
        long_name = f"{result[name].attrs['long_name']} integrated over the grid's y"
        field = field.assign_attrs(units=units, long_name=long_name)
        result = result.drop_dims("y").assign({name: field})
    dims = result["concentration"].dims
    keep = across, up, *(str(dim) for dim in dims if dim not in result[name].dims)
    moments = [result]
    if times > 1:
        moments = [result.isel(time=[time]) for time in evenly_spaced(result.sizes["time"], times)]
    parts = [_slice(moment, name, *keep) for moment in moments]
    alike = np.array([part[name].values.ravel() for part, _ in parts])
    for part, note in parts:
        yield partial(contours, result=part, field=part[name], title=note, alike=alike)


def _profile(result: "xr.Dataset", by: str) -> Iterator[Panel]:
    """Yield a panel of vertical profiles, with a panel of K beside it."""
    if profiles := profiles_of(result):
        yield partial(draw_profiles, result=result, profiles=profiles)
    yield partial(_beside, _lines(result, "z", by)) if profiles else _lines(result, "z", by)


def _beside(panel: Panel, axes: "Axes") -> None:
    """Draw a panel on the same vertical axis as the one before."""
    axes.sharey(axes.figure.axes[-2])
    panel(axes)


def _of_one(result: "xr.Dataset") -> Iterator[Panel]:
    """Yield the panels of one result: its concentration, and any deposit and budget."""
    axes, steady = _axes(result), "time" not in result.dims
    if steady:
        yield from _of_plume(result, axes)
    elif len(axes) >= 2:
        for view in [("x", "z"), ("x", "y")] if len(axes) == 3 else [(axes[0], axes[1])]:
            yield from _maps(result, *view, times=3)
    elif axes:
        yield from _profile(result, "time") if axes == ["z"] else [_lines(result, axes[0], "time")]
        if result.sizes["time"] > 12:
            yield from _maps(result, "time", axes[0])
    else:
        yield _lines(result, "time")

    if "deposition" in result and (ground := [axis for axis in axes if axis != "z"]):
        if len(ground) == 2 and "x_bounds" in result:
            yield from _maps(result, "x", "y", "deposition")
        else:
            yield _lines(result, ground[0], "time", "deposition")
    kind = "flux" if steady else "mass"
    if (result[f"{kind}_deposited"] + result[f"{kind}_decayed"]).values.any():
        yield partial(budget, result=result)


def _of_exposure(result: "xr.Dataset") -> Iterator[Panel]:
    """Yield a map of the exposure by the last time, or its profiles if it has only one axis."""
    axes = _axes(result)
    if len(axes) >= 2:
        yield from _maps(result, axes[0], axes[1], "exposure")
    else:
        yield _lines(result, (axes or ["time"])[0], "time", "exposure")


def _of_plume(result: "xr.Dataset", axes: list[str]) -> Iterator[Panel]:
    """Yield the panels of a steady plume's concentration."""
    gridded = "x_bounds" in result and "x" in axes
    if "x" in axes or not axes:
        yield _lines(result, "x")
    for axis in [axis for axis in "zy" if axis in axes]:
        if gridded:
            yield from _maps(result, "x", axis)
        else:
            yield from _profile(result, "x") if axis == "z" else [_lines(result, axis, "x")]
    if not gridded and {"y", "z"} <= set(axes):
        yield from _maps(result, "y", "z")


def _of_cases(result: "xr.Dataset") -> Iterator[Panel]:
    axes = _axes(result) or [str(result["concentration"].dims[1])]
    for axis in axes:
        yield from _profile(result, "case") if axis == "z" else [_lines(result, axis, "case")]
