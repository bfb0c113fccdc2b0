"""Warns where an eddy diffusivity cannot be right: close to a source in convective air.

There the eddies are as large as the boundary layer. For a time of about h / w*, material rides one
updraught or downdraught instead of diffusing (Willis and Deardorff, 1978).
"""

import numpy as np

from gpurdm._results.wording import duration

from ..case.problem import FlowProblem
from ..geometry import east_and_north, wrapped
from ..grid import spread_evenly

_CONVECTIVE = 10.0  # the least h / |L|
_MOST_TIMES = 48  # outputs that are looked at


def near_field_warning(problem: FlowProblem, wind: float) -> str | None:
    """Return a warning if most of the material in some cell is younger than h / w*."""
    output, releases = problem.output, problem.releases
    resolved = output.concentration and (
        not output.axes or output.vertical or problem.material.deposition
    )
    if not (problem.spec.air and resolved):
        return None
    numbers = np.unique(releases.source).tolist()
    sources = [problem.sources[n] for n in numbers]
    columns = np.array([each.pieces.column[len(each.pieces.column) // 2] for each in sources])
    spans = [releases.times[releases.source == n] for n in numbers]
    low, high = np.transpose([each.heights for each in sources])
    cell, away = _cells_near(problem, columns)
    chosen = spread_evenly(0, len(output.times) - 1, _MOST_TIMES)
    for time in output.times[chosen].tolist():
        begun = [own[own[:, 0] <= time] for own in spans]
        oldest = np.array([time - own.min(initial=np.inf) for own in begun])
        youngest = np.array([time - own.max(initial=-np.inf) for own in begun])
        youngest = np.maximum(youngest - (output.average or 0), away / max(wind, 1e-3))
        if not (youngest < 7200).any():
            continue
        if (scales := _scales(problem, time - (output.average or 0) / 2, columns)) is None:
            return None
        depth, turnover = scales
        ages = np.minimum(cell / max(wind, 1e-3), oldest - youngest)  # that one cell holds
        near = (turnover - youngest > ages / 2) & (oldest > 0) & (ages >= 0)
        # A source that fills the boundary layer is mixed already.
        near &= (low < depth) & (np.minimum(high, depth) - np.maximum(low, 0) < depth / 2)
        if near.any():
            n = int(near.argmax())
            return (
                f"an eddy diffusivity cannot be right near {sources[n].name!r} at t = "
                f"{duration(time)}: the air is convective, and the result there depends on travel "
                f"times under h / w* = {duration(turnover[n], 2)}. Concentrations at the ground "
                "may be too high or too low by a factor of two or more"
                + f" within about {wind * turnover[n]:,.0f} m of the source" * (wind > 0.01)
                + ". Older material is not affected."
            )
    return None


def _scales(
    problem: FlowProblem, time: float, columns: np.ndarray
) -> tuple[np.ndarray, np.ndarray] | None:
    """Return the boundary layer's depth in some columns, and h / w*: 0 unless convective."""
    number, time_weight = problem.locate(time)
    first, last = (problem.model.boundary_layer(n) for n in problem.records[number : number + 2])
    if first is None or last is None:
        return None
    layer = first.towards(last, min(max(time_weight, 0), 1))
    depth, buoyancy, inverse = (
        each.ravel()[columns] for each in (layer.depth, layer.buoyancy_flux, layer.inverse_length)
    )
    convective = -depth * inverse > _CONVECTIVE
    return depth, np.divide(
        depth, np.cbrt(buoyancy * depth), np.zeros(len(depth)), where=convective
    )


def _cells_near(problem: FlowProblem, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the width of the output's cell nearest each column, and its distance, in metres."""
    grid, axes = problem.model.grid, problem.output.axes
    own = np.sqrt(grid.area.ravel()[columns])
    if not axes:
        return own, 0 * own
    places = {name: getattr(grid, name).ravel()[columns] for name in ("lon", "lat")}
    widths, offsets = [], []
    for name, at in places.items():
        edges = axes.get(name, np.array([-1e9, 1e9]))
        at = wrapped(at, edges[[0, -1]].mean()) if name == "lon" else at
        widths.append(np.diff(edges)[edges[1:-1].searchsorted(at)])
        offsets.append(at - at.clip(edges[0], edges[-1]))
    width, offset = (east_and_north(lon, lat, places["lat"]) for lon, lat in (widths, offsets))
    return np.minimum(*width), np.maximum(np.hypot(*offset) - own, 0)
