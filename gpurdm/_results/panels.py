"""Draws the kinds of panel that the engines' figures share: lines, contours and the budget."""

import json
import re
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from .wording import evenly_spaced, name_of, place, time_unit

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.axes import Axes

Panel = Callable[["Axes"], None]  # draws one panel on the axes that it is given
_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
_MOST_LINES = 8
_DECADES = 4  # the usual span of a contour plot's colours


def raised(text: str) -> str:
    """Return a text with its whole numbers as exponents. Matplotlib's own mathematics would take a
    fifth of a figure's time."""
    return re.sub(r"-?\d", lambda number: number[0].translate(_SUPERSCRIPTS), text)


def units_label(name: str, variable: "xr.DataArray") -> str:
    """Return an axis label of a name and a variable's units, with their exponents raised."""
    return f"{name} ({raised(variable.attrs['units'])})"


def _positions(result: "xr.Dataset", axis: str) -> np.ndarray:
    """Return the coordinates along an axis as they are plotted, with times in a suitable unit."""
    return result[axis].values / (time_unit(result[axis].values)[1] if axis == "time" else 1)


def legend_beside(axes: "Axes", handles: list, labels: list[str]) -> None:
    """Put a legend beside a panel, where no curve can cross it."""
    legend = axes.legend(
        handles,
        labels,
        loc="upper left",
        bbox_to_anchor=(1, 1),
        fontsize="small",
        frameon=False,
        handlelength=1.2,
        ncols=1 + len(labels) // 21,
    )
    for text in legend.get_texts():
        text.set_parse_math(False)


def edges(result: "xr.Dataset", axis: str) -> np.ndarray:
    """Return the edges of an axis's bins, or its points if it has no bins."""
    if f"{axis}_bounds" not in result:
        return _positions(result, axis)
    bounds = result[f"{axis}_bounds"].values
    return np.append(bounds[:, 0], bounds[-1, 1])


def _is_logarithmic(points: np.ndarray) -> bool:
    """Return whether points are spread widely and unevenly enough for a logarithmic scale."""
    if len(points) < 3 or points[0] <= 0:
        return False
    return bool(points[-1] / points[0] > 8 and np.diff(points).max() > 4 * np.diff(points).min())


def label_axis(axes: "Axes", which: str, result: "xr.Dataset", axis: str) -> None:
    """Label and scale a panel's "x" or "y" axis, as `which` says, for an axis of the result."""
    from matplotlib.ticker import LogLocator, NullFormatter

    unit = time_unit(result[axis].values)[0] if axis == "time" else "m"
    axes.set(**{f"{which}label": f"{axis} ({unit})"})
    points = edges(result, axis)
    if _is_logarithmic(points):
        axes.set(**{f"{which}scale": "log"})
        if points[-1] / points[0] < 300:  # Matplotlib's own labels collide on so short a range
            ticks = getattr(axes, f"{which}axis")
            ticks.set_major_locator(LogLocator(subs=(1, 2, 5)))
            ticks.set_major_formatter("{x:g}")
            ticks.set_minor_formatter(NullFormatter())


def lines(axes: "Axes", result: "xr.Dataset", name: str, along: str, title: str) -> None:
    """Plot a variable along one axis, in a band of two standard errors each way.

    If the variable has another dimension, some of its values get a line each. Height runs up the
    page.
    """
    from matplotlib import colormaps

    others = [str(dim) for dim in result[name].dims if dim != along]
    most = 40 if others in (["case"], ["source"]) else _MOST_LINES
    picks = evenly_spaced(result.sizes[others[0]] if others else 1, most)
    colours = colormaps["viridis"](np.linspace(0.1, 0.85, len(picks)))
    position, handles, labels = _positions(result, along), [], []
    marker = "o" if len(position) < 15 else None
    band = axes.fill_betweenx if along == "z" else axes.fill_between
    for pick, colour in zip(picks, colours, strict=True):
        part = result.isel({others[0]: pick}) if others else result
        value = part[name].values
        error = 2 * part[f"{name}_stderr"].values if f"{name}_stderr" in part else 0 * value
        band(position, np.maximum(value - error, 0), value + error, color=colour, alpha=0.3, lw=0)
        points = (value, position) if along == "z" else (position, value)
        handles += axes.plot(*points, color=colour, marker=marker, markersize=4)
        if others == ["case"]:
            labels.append(str(part["case_name"].values)[:40])
        elif others:
            labels.append(place(part, others[0]))
    if labels:
        legend_beside(axes, handles, labels)
    label_axis(axes, "y" if along == "z" else "x", result, along)
    label = units_label(name_of(result[name]), result[name])
    axes.set(**{"xlabel" if along == "z" else "ylabel": label}, title=title)
    values = result[name].values
    if along == "z":
        axes.set_xlim(left=0)
        axes.locator_params(axis="x", nbins=5)
    elif along == "x" and "time" not in result.coords and (values > 0).any():
        axes.set_yscale("log")
        axes.set_ylim(bottom=max(values[values > 0].min() / 1.5, np.nanmax(values) / 1e5))
    else:
        axes.set_ylim(bottom=0)
    axes.grid(alpha=0.25)


def contours(
    axes: "Axes", result: "xr.Dataset", field: "xr.DataArray", title: str, alike: np.ndarray
) -> None:
    """Draw filled contours of a two-dimensional field, with three levels to a decade.

    `alike` holds the values of all the panels that share this colour scale, in a row for each.
    """
    from matplotlib.colors import LogNorm

    across, up = map(str, field.dims)
    values = np.nan_to_num(field.values.T)
    label_axis(axes, "x", result, across)
    label_axis(axes, "y", result, up)
    axes.set_title(title)
    if not (values > 0).any():
        axes.text(0.5, 0.5, "nothing on the grid", ha="center", transform=axes.transAxes)
        return
    # Levels count in thirds of a decade. They reach two decades under the faintest panel's peak,
    # within twice the usual span, and stop near the smallest value once they span one decade.
    peaks = np.nan_to_num(alike).max(axis=1)
    top, faintest = np.ceil(3 * np.log10([peaks.max(), peaks[peaks > 0].min()]) + 1e-9)
    bottom = max(min(top - 3 * _DECADES, faintest - 6), top - 6 * _DECADES)
    bottom = min(max(bottom, np.floor(3 * np.log10(alike[alike > 0].min()))), top - 3)
    levels = 10 ** (np.arange(bottom, top + 1) / 3)
    # An empty cell lies under the lowest level; masking it would punch holes round it.
    values = np.maximum(values, levels[0] / 3)
    filled = axes.contourf(
        _positions(result, across), result[up], values, levels, norm=LogNorm(), cmap="magma_r"
    )
    decades = 10 ** np.arange(np.ceil(bottom / 3), np.floor(top / 3) + 1)
    axes.figure.colorbar(filled, ax=axes, ticks=decades, label=units_label(name_of(field), field))


def budget(axes: "Axes", result: "xr.Dataset") -> None:
    """Plot the terms of the mass budget against time, or those of the flux against x."""
    lead, kind = ("time", "mass") if "time" in result.dims else ("x", "flux")
    marker = "o" if result.sizes[lead] < 15 else None
    for part in ("remaining", "deposited", "decayed", "exited"):
        if f"{kind}_{part}" in result and result[f"{kind}_{part}"].values.any():
            values = result[f"{kind}_{part}"]
            axes.plot(_positions(result, lead), values, marker=marker, markersize=4, label=part)
    label_axis(axes, "x", result, lead)
    label = units_label(kind, result[f"{kind}_released"])
    axes.set(ylabel=label, title=f"{kind} budget", ylim=(0, None))
    legend_beside(axes, *axes.get_legend_handles_labels())
    axes.grid(alpha=0.25)


def region_rings(result: "xr.Dataset") -> list[np.ndarray]:
    """Return the outlines of the case's regions. If there are many cases, use the first."""
    case_json = json.loads(result.attrs["case"])
    regions = (case_json[0] if isinstance(case_json, list) else case_json).get("region", {})
    return [np.array(ring) for rings in regions.values() for ring in rings]
