"""The output grid and the sources of a case."""

import math

import numpy as np

from .. import _limits
from .._errors import InputError
from .atmosphere import Atmosphere
from .problem import Output, Sources
from .schema import AxisSection, Case, SourceSection


def make_output(case: Case, windy: bool) -> Output:
    section = case.output
    steady = section.times is None
    if steady and not windy:
        raise InputError(
            "output.times is missing, and a steady state needs a wind to carry the material "
            "away. Give output.times, or add [wind] or [surface_layer]."
        )
    if steady and section.x is None:
        raise InputError("a steady state needs output.x; for snapshots, give output.times")
    axes = {"x": section.x, "y": section.y, "z": section.z}
    sizes = {name: _size(name, axis, steady) for name, axis in axes.items() if axis is not None}
    for name in sizes.keys() & {"x", "y"}:
        if not windy:
            raise InputError(f"output.{name} needs a [wind] or a [surface_layer]")
    wind = case.wind
    if "y" in sizes and wind and wind.lateral_diffusivity is None and wind.lateral_ratio is None:
        raise InputError(
            "output.y needs wind.lateral_diffusivity or wind.lateral_ratio (0 for none)"
        )
    stops = len(section.times) if section.times else sizes.pop("x")
    _limits.require(
        f"the length of output.{'x' if steady else 'times'}", stops, _limits.OUTPUT_TIMES
    )
    cells = stops * math.prod(sizes.values())
    _limits.require(
        "output: the number of grid cells", cells, _limits.GRID_CELLS, "Use fewer bins."
    )

    arcs = section.x.at if section.x else None
    return Output(
        times=None if section.times is None else _rising("output.times", section.times),
        arcs=None if arcs is None else _rising("output.x.at", arcs),
        x=None if arcs else _edges("x", section.x),
        y=_edges("y", section.y),
        z=_edges("z", section.z),
    )


def _size(name: str, axis: AxisSection, steady: bool) -> int:
    given = axis.model_fields_set
    if given == {"at"} and axis.at:
        if name != "x" or not steady:
            raise InputError(f"output.{name}.at is only for x in a steady case; give bins or edges")
        return len(axis.at)
    if given == {"edges"} and axis.edges:
        if len(axis.edges) < 2:
            raise InputError(f"output.{name}.edges needs at least two edges")
        bins = len(axis.edges) - 1
    elif given - {"log"} == {"min", "max", "bins"} and axis.bins:
        bins = axis.bins
    else:
        raise InputError(
            f"output.{name} takes min, max and bins (and log), or edges alone; "
            f"it has {', '.join(sorted(given)) or 'none of them'}"
        )
    _limits.require(f"output.{name}.bins", bins, _limits.AXIS_BINS)
    return bins


def _edges(name: str, axis: AxisSection | None) -> np.ndarray | None:
    if axis is None:
        return None
    if axis.edges:
        return _rising(f"output.{name}.edges", axis.edges)
    assert axis.min is not None and axis.max is not None and axis.bins is not None
    if axis.min >= axis.max:
        raise InputError(f"output.{name}.max ({axis.max:g}) must be above min ({axis.min:g})")
    if axis.log and axis.min <= 0:
        raise InputError(f"output.{name}.min must be positive when log = true, not {axis.min:g}")
    spacing = np.geomspace if axis.log else np.linspace
    return _rising(f"output.{name}", spacing(axis.min, axis.max, axis.bins + 1))


def _rising(name: str, values: list[float] | np.ndarray) -> np.ndarray:
    array = np.array(values, float)
    if (np.diff(array) <= 0).any():
        at = int(np.argmax(np.diff(array) <= 0))
        raise InputError(f"{name} must rise, but {array[at + 1]:g} follows {array[at]:g}")
    return array


def make_sources(case: Case, atmosphere: Atmosphere, output: Output) -> Sources:
    _limits.require("the number of sources", len(case.source), _limits.SOURCES)
    last = float(output.stops[1][-1])
    rows = []
    for index, source in enumerate(case.source, 1):
        name = f"source[{index}]"
        x, y, z = (_span(f"{name}.{axis}", getattr(source, axis)) for axis in "xyz")
        _check_height(name, z, atmosphere)
        if atmosphere.wind is None and (any(x) or any(y)):
            raise InputError(f"{name}.x and y need a [wind] or a [surface_layer]")
        if (source.mass is None) == (source.rate is None):
            raise InputError(f"{name} needs either mass or rate")
        clock, amount = _steady(name, source, x) if output.steady else _timed(name, source, last)
        if clock[0] <= last and amount > 0:
            rows.append((x, y, z, clock, amount))
    if not rows:
        if output.steady:
            raise InputError("output.x lies wholly upwind of the sources")
        raise InputError("output.times must end after a source has started")
    if not output.steady and output.stops[0][0] < min(0.0, *(row[3][0] for row in rows)):
        raise InputError(f"output.times must not be negative, but has {output.stops[0][0]:g}")
    return Sources(*(np.array(column, float) for column in zip(*rows, strict=True)))


def _span(name: str, values: list[float] | None) -> tuple[float, float]:
    low, high = (values[0], values[-1]) if values else (0.0, 0.0)
    if low > high:
        raise InputError(f"{name} is a range [low, high], but {low:g} is above {high:g}")
    return low, high


def _check_height(name: str, z: tuple[float, float], atmosphere: Atmosphere) -> None:
    bottom, top = atmosphere.walls
    layer = atmosphere.layer
    if layer and z[0] < layer.wall == layer.roughness_length:
        raise InputError(
            f"{name}.z = {z[0]:g} is under surface_layer.roughness_length (z0 = {layer.wall:g}), "
            "where the wall is. Release at z0 or above."
        )
    if z[0] < bottom or z[1] > top:
        height = z[0] if z[0] < bottom else z[1]
        raise InputError(
            f"{name}.z = {height:.10g} is outside the walls (bottom {bottom:.10g}, top {top:.10g})"
        )


def _steady(
    name: str, source: SourceSection, x: tuple[float, float]
) -> tuple[tuple[float, float], float]:
    if source.rate is None:
        raise InputError(f"{name}.mass has no steady state: give a rate, or output.times")
    if source.start or source.end is not None:
        raise InputError(f"{name}.start and end mean nothing in a steady state: give output.times")
    return x, source.rate


def _timed(name: str, source: SourceSection, last: float) -> tuple[tuple[float, float], float]:
    start = source.start or 0.0
    if source.rate is None:
        if source.end is not None:
            raise InputError(f"{name}.end goes with rate; a mass is released at start")
        return (start, start), source.mass or 0.0
    if source.end is not None and source.end <= start:
        raise InputError(f"{name}.end ({source.end:g}) must be after start ({start:g})")
    end = last if source.end is None else min(source.end, last)
    return (start, end), source.rate * (end - start)
