"""The kinds of panel that a figure is made of."""

import re
from typing import TYPE_CHECKING, Any

import numpy as np

from .dataset import units_of

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.axes import Axes

_MOST_LINES = 8
_DECADES = 4


def units_label(name: str, variable: "xr.DataArray") -> str:
    units = re.sub(r"(-\d)", r"$^{\1}$", units_of(variable))
    return f"{name} ({units})"


def some(count: int, most: int) -> np.ndarray:
    return np.unique(np.linspace(0, count - 1, min(count, most)).round().astype(int))


def _edges(result: "xr.Dataset", axis: str) -> np.ndarray:
    if f"{axis}_bounds" not in result:
        return result[axis].values
    bounds = result[f"{axis}_bounds"].values
    return np.append(bounds[:, 0], bounds[-1, 1])


def _is_logarithmic(points: np.ndarray) -> bool:
    if len(points) < 3 or points[0] <= 0:
        return False
    return bool(points[-1] / points[0] > 8 and np.diff(points).max() > 4 * np.diff(points).min())


def _scale(axes: "Axes", which: str, result: "xr.Dataset", axis: str) -> None:
    from matplotlib.ticker import LogLocator, NullFormatter

    axes.set(**{f"{which}label": units_label(axis, result[axis])})
    points = _edges(result, axis)
    if _is_logarithmic(points):
        axes.set(**{f"{which}scale": "log"})
        if points[-1] / points[0] < 300:  # Matplotlib's own labels collide on so short a range
            ticks = getattr(axes, f"{which}axis")
            ticks.set_major_locator(LogLocator(subs=(1, 2, 5)))
            ticks.set_major_formatter("{x:g}")
            ticks.set_minor_formatter(NullFormatter())


def lines(axes: "Axes", result: "xr.Dataset", name: str, along: str, title: str) -> None:
    """A variable along one axis with a band of two standard errors: a line for each value of
    its other dimension, if it has one. Height runs up the page."""
    from matplotlib import colormaps

    others = [str(dim) for dim in result[name].dims if dim != along]
    picks = (
        some(result.sizes[others[0]], 40 if others == ["case"] else _MOST_LINES)
        if others
        else np.zeros(1, int)
    )
    colours = colormaps["viridis"](np.linspace(0.1, 0.85, len(picks)))
    position, handles, labels = result[along].values, [], []
    for pick, colour in zip(picks, colours, strict=True):
        part = result.isel({others[0]: pick}) if others else result
        value = part[name].values
        error = 2 * part[f"{name}_stderr"].values if f"{name}_stderr" in part else 0 * value
        style: dict[str, Any] = {
            "color": colour,
            "marker": "o" if len(position) < 15 else None,
            "markersize": 4,
        }
        band = axes.fill_betweenx if along == "z" else axes.fill_between
        band(
            position,
            np.maximum(value - error, 0),
            value + error,
            color=colour,
            alpha=0.3,
            linewidth=0,
        )
        handles += axes.plot(*((value, position) if along == "z" else (position, value)), **style)
        if others == ["case"]:
            labels.append(str(part["case_name"].values)[:40])
        elif others:
            labels.append(
                f"{others[0].replace('time', 't')} = {float(part[others[0]]):g} "
                f"{units_of(part[others[0]])}"
            )
    if labels:
        legend = axes.legend(
            handles, labels, fontsize="small", frameon=False, ncols=1 + len(labels) // 13
        )
        for text in legend.get_texts():
            text.set_parse_math(False)
    _scale(axes, "y" if along == "z" else "x", result, along)
    axes.set(
        **{"xlabel" if along == "z" else "ylabel": units_label(name, result[name])}, title=title
    )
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


def contours(axes: "Axes", result: "xr.Dataset", field: "xr.DataArray", title: str) -> None:
    """Filled contours of a field of two dimensions, three to a decade."""
    from matplotlib.colors import LogNorm

    across, up = map(str, field.dims)
    values = np.nan_to_num(field.values.T)
    _scale(axes, "x", result, across)
    _scale(axes, "y", result, up)
    axes.set_title(title)
    if not (values > 0).any():
        axes.text(0.5, 0.5, "nothing on the grid", ha="center", transform=axes.transAxes)
        return
    top = np.ceil(3 * np.log10(values.max()) + 1e-9)
    bottom = min(max(top - 3 * _DECADES, np.floor(3 * np.log10(values[values > 0].min()))), top - 3)
    levels = 10 ** (np.arange(bottom, top + 1) / 3)
    # An empty cell lies under the lowest level; masking it would punch holes round it.
    values = np.maximum(values, levels[0] / 3)
    filled = axes.contourf(
        result[across], result[up], values, levels, norm=LogNorm(), cmap="magma_r"
    )
    decades = 10 ** np.arange(np.ceil(bottom / 3), np.floor(top / 3) + 1)
    axes.figure.colorbar(filled, ax=axes, ticks=decades, label=units_label(str(field.name), field))


def budget(axes: "Axes", result: "xr.Dataset") -> None:
    lead, kind = ("time", "mass") if "time" in result.dims else ("x", "flux")
    marker = "o" if result.sizes[lead] < 15 else None
    for part in ("remaining", "deposited", "decayed"):
        if result[f"{kind}_{part}"].values.any():
            axes.plot(
                result[lead], result[f"{kind}_{part}"], marker=marker, markersize=4, label=part
            )
    _scale(axes, "x", result, lead)
    axes.set(
        ylabel=units_label(kind, result[f"{kind}_released"]), title=f"{kind} budget", ylim=(0, None)
    )
    axes.legend(fontsize="small", frameon=False)
    axes.grid(alpha=0.25)
