"""Maps of a flow's result, with a section, paths and the budget."""

from collections.abc import Iterator
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from gpurdm._results import panels as kinds
from gpurdm._results.panels import Panel
from gpurdm._results.wording import duration, name_of

from ..models.base import centres_with_halo
from .sources import of_all_sources

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.axes import Axes

_DECADES = 4
_VERTICAL = ("layer", "depth", "height")


def panels(result: "xr.Dataset") -> Iterator[Panel]:
    """Yield the panels of a result's figure. With many cases, they show the first few at their last
    time."""
    result = of_all_sources(result)
    many = "case" in result.dims
    lead = "case" if many else "time"
    frames = [
        result.isel({lead: n} | ({"time": -1} if many else {}))
        for n in kinds.evenly_spaced(result.sizes[lead], 4 if many else 3)
    ]
    has_map = "concentration" in result and {"lon", "lat"} <= set(result["concentration"].coords)
    if has_map:
        fields = [_mapped(frame) for frame in frames]
        top = max(np.nan_to_num(field.values).max() for field, _ in fields)
        for frame, (field, words) in zip(frames, fields, strict=True):
            yield partial(_map, frame, field, top, f"{words}, {_when(frame)}")
    last = frames[-1]
    if has_map and "exposure" in result:
        field, words = _mapped(last.assign(concentration=last["exposure"]))
        title = f"exposure to {_when(last)},\n{words}"
        yield partial(_map, last, field, float(field.max()), title)
    if has_map and "deposition" in result:
        deposit = last["deposition"]
        yield partial(_map, last, deposit, float(deposit.max()), f"deposition, {_when(last)}")
    elif has_map and any(result.sizes.get(dim, 0) > 3 for dim in _VERTICAL):
        yield partial(_section, last)
    if "concentration" in result and not has_map:
        yield partial(_curves, frames)
    if many:
        if "concentration" not in result:
            yield from (
                partial(_tracks, result.isel(case=n))
                for n in kinds.evenly_spaced(result.sizes[lead], 4)
            )
        return
    if "path_lon" in result:
        yield partial(_paths, result)
    if "region_mass" in result and not ("concentration" in result and "path_lon" in result):
        yield partial(_regions, result)
    yield partial(kinds.budget, result=result)


def _tracks(result: "xr.Dataset", axes: "Axes") -> None:
    """Draw the paths, the regions or the budget of one case that has no grid."""
    if "path_lon" in result or "region_mass" in result:
        (_paths if "path_lon" in result else _regions)(result, axes)
    else:
        kinds.budget(axes, result)
    axes.set_title(_when(result))


def _when(frame: "xr.Dataset") -> str:
    """Return the case's name, the date or the time, for a panel's title."""
    if "case_name" in frame.coords:
        return str(frame["case_name"].values)[:30]
    if "date" in frame.coords:
        return str(frame["date"].values)[:16].replace("T", " ")
    return duration(float(frame["time"]))


def _mean(frame: "xr.Dataset", dims: list) -> "xr.DataArray":
    """Return the concentration's mean over some dimensions, weighted by volume."""
    volume = frame["volume"].sum(dims)
    mean = (frame["concentration"] * frame["volume"]).sum(dims) / volume.where(volume > 0)
    return mean.assign_attrs(frame["concentration"].attrs)


def _mapped(frame: "xr.Dataset") -> tuple["xr.DataArray", str]:
    """Return the field to map, and words for it: the bin nearest the ground or the surface, or else
    the mean over the column."""
    for name in ("depth", "height"):
        if name in frame.dims:
            low, high = frame[f"{name}_bounds"].values[0]
            return frame["concentration"].isel({name: 0}), f"{name} {low:g} to {high:g} m"
    return _mean(frame, ["layer"] * ("layer" in frame.dims)), "mean over the column"


def _shade(
    axes: "Axes",
    x: np.ndarray,
    y: np.ndarray,
    field: "xr.DataArray",
    values: np.ndarray,
    top: float,
) -> None:
    """Draw a field in colour. Land is grey, and fluid that holds next to nothing is white."""
    from matplotlib import colormaps
    from matplotlib.colors import LogNorm

    top = top if top > 0 else 1.0
    colours = colormaps["magma_r"].with_extremes(bad="0.8", under="white")
    scale = LogNorm(top / 10**_DECADES, top)
    mesh = axes.pcolormesh(
        x, y, np.maximum(values, top / 1e9), norm=scale, cmap=colours, rasterized=True
    )
    axes.figure.colorbar(mesh, ax=axes, label=kinds.units_label(name_of(field), field), shrink=0.85)


def _map(frame: "xr.Dataset", field: "xr.DataArray", top: float, title: str, axes: "Axes") -> None:
    """Draw a field on a map, with `top` as the top of its colour scale."""
    if "row" in field.dims:
        centres = centres_with_halo(frame["lon"].values, frame["lat"].values)
        # The outermost cells may be a halo that holds nothing.
        inner = np.s_[:, :] if np.isfinite(field.values[[0, -1]]).any() else np.s_[1:-1, 1:-1]
        x, y = (_corners(each)[inner] for each in centres)
        _shade(axes, x, y, field, field.values[inner], top)
    else:
        x, y = (kinds.edges(frame, name) for name in ("lon", "lat"))
        _shade(axes, x, y, field, field.transpose("lat", "lon").values, top)
    axes.set_facecolor("0.93")  # outside the grid
    _as_map(axes, frame, title, (x.min(), x.max()), (y.min(), y.max()))


def _corners(padded: np.ndarray) -> np.ndarray:
    return (padded[1:, 1:] + padded[1:, :-1] + padded[:-1, 1:] + padded[:-1, :-1]) / 4


def _as_map(axes: "Axes", frame: "xr.Dataset", title: str, lon: tuple, lat: tuple) -> None:
    """Draw the coast and the regions, and set the axes to these ranges of degrees."""
    from matplotlib.collections import LineCollection

    def near(values: np.ndarray) -> np.ndarray:
        return values - 360 * np.rint((values[..., :1] - np.mean(lon)) / 360)

    if "coast_lon" in frame:
        ends = np.stack([near(frame["coast_lon"].values), frame["coast_lat"].values], axis=-1)
        axes.add_collection(LineCollection(list(ends), colors="0.2", linewidths=0.8))
    for ring in kinds.region_rings(frame):
        axes.plot(near(ring[:, 0]), ring[:, 1], color="tab:blue", linewidth=1, linestyle="--")
    axes.set(xlim=lon, ylim=lat, xlabel="longitude", ylabel="latitude", title=title)
    axes.set_aspect(1 / np.cos(np.radians(np.mean(lat))))
    axes.ticklabel_format(useOffset=False)
    axes.locator_params(nbins=4)


def _section(frame: "xr.Dataset", axes: "Axes") -> None:
    """Draw a vertical section along the row that holds the most."""
    field, across = frame["concentration"], "row" if "row" in frame.dims else "lat"
    mass = (field * frame["volume"]).sum([dim for dim in field.dims if dim != across])
    row = frame.isel({across: int(mass.values.argmax())})
    values, top = row["concentration"], float(field.max())
    if across == "lat":
        name = "depth" if "depth" in frame.dims else "height"
        _shade(
            axes, kinds.edges(frame, "lon"), kinds.edges(frame, name), field, values.values.T, top
        )
        title = f"section at lat = {float(row['lat']):.5g}"
        axes.set(xlabel="longitude", ylabel=f"{name} (m)", title=title)
        axes.ticklabel_format(axis="x", useOffset=False)
        axes.locator_params(axis="x", nbins=4)
        downward = name == "depth"
    else:
        thickness = (row["volume"] / row["area"].where(row["area"] > 0)).fillna(0).values
        downward, order = not frame.attrs.get("flow", "").startswith("WRF"), slice(None, None, -1)
        order = order if frame.attrs.get("flow", "").startswith("ROMS") else slice(None)
        levels = np.cumsum(np.pad(thickness[order], ((1, 0), (0, 0))), axis=0).repeat(2, axis=1)
        x = (np.arange(levels.shape[1]) + 1) // 2 - 0.5
        doubled = values.values[order].repeat(2, axis=1)[:, :-1]
        _shade(axes, x[None] + 0 * levels, levels, field, doubled, top)
        title = f"section along row {int(mass.values.argmax())}"
        axes.set(xlabel="column", ylabel="depth (m)" if downward else "height (m)", title=title)
        axes.set_facecolor("0.8")
        if not downward and top > 0:  # a plume is a small part of the atmosphere
            shown = values.values[order].repeat(2, axis=1) > top / 10**_DECADES
            axes.set_ylim(0, 1.5 * levels[1:][shown].max(initial=1))
    if downward:
        axes.invert_yaxis()


def _curves(frames: list["xr.Dataset"], axes: "Axes") -> None:
    """Draw the mean concentration along the last axis, with a curve for each frame."""
    along = str(frames[0]["concentration"].dims[-1])
    for frame in frames:
        mean = _mean(frame, [dim for dim in frame["concentration"].dims if dim != along])
        axes.plot(*(mean, frame[along])[:: 1 if along in _VERTICAL else -1], label=_when(frame))
    labels = kinds.units_label(name_of(mean), mean), f"{along} (m)" if along in _VERTICAL else along
    axes.set(
        **dict(zip(("xlabel", "ylabel"), labels[:: 1 if along in _VERTICAL else -1], strict=True))
    )
    if along == "depth":
        axes.invert_yaxis()
    kinds.legend_beside(axes, *axes.get_legend_handles_labels())


def _paths(result: "xr.Dataset", axes: "Axes") -> None:
    """Draw up to 200 paths on a map, in the colours of their sources."""
    shown = result.isel(trajectory=kinds.evenly_spaced(result.sizes["trajectory"], 200))
    lon, lat = shown["path_lon"].values, shown["path_lat"].values
    for x, y, source in zip(lon, lat, shown["path_source"].values, strict=True):
        seen = np.isfinite(x)
        axes.plot(x, y, color=f"C{source % 10}", linewidth=0.6, alpha=0.7)
        axes.plot(x[seen][-1:], y[seen][-1:], ".", color=f"C{source % 10}", markersize=4)
    if not np.isfinite(lon).any():
        axes.text(0.5, 0.5, "no path is in the fluid", ha="center", transform=axes.transAxes)
        return
    (west, east), (south, north) = ((np.nanmin(each), np.nanmax(each)) for each in (lon, lat))
    stretch = 1 / np.cos(np.radians(south))
    margin = 0.3 * max((east - west) / stretch, north - south, 1e-4)
    lon_range = west - margin * stretch, east + margin * stretch
    _as_map(axes, result, "paths, to their dots", lon_range, (south - margin, north + margin))


def _regions(result: "xr.Dataset", axes: "Axes") -> None:
    """Draw the connectivity matrix at the last time."""
    last = result["region_mass"].isel(time=-1)
    axes.figure.colorbar(
        axes.imshow(last.values, cmap="magma_r", aspect="auto", vmin=0), ax=axes, label="mass (kg)"
    )
    for axis, name in ((axes.xaxis, "region"), (axes.yaxis, "source")):
        shown = kinds.evenly_spaced(result.sizes[name], 12)
        axis.set_ticks(
            shown, [str(each)[:14] for each in result[name].values[shown]], parse_math=False
        )
        axis.set_label_text(name)
    axes.tick_params(axis="x", labelrotation=30)
    axes.set_title(f"mass in each region, {_when(result.isel(time=-1))}")
