"""The output grid and the sources of a case."""

import math

import numpy as np

from gpurdm import _limits
from gpurdm._case.axes import axis_edges, axis_size, output_times, rising, span, window_length
from gpurdm._case.releases import Releases, timed_releases
from gpurdm._errors import InputError

from .atmosphere import Atmosphere
from .problem import Output
from .schema import Case, SourceSection
from .sources import Sources


def make_output(case: Case, windy: bool) -> Output:
    """Check the [output] section and return its grid. `windy` says whether the case has a wind."""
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
    sizes = {
        name: axis_size(name, axis, steady and name == "x")
        for name, axis in axes.items()
        if axis is not None
    }
    for name in sizes.keys() & {"x", "y"}:
        if not windy:
            raise InputError(f"output.{name} needs a [wind] or a [surface_layer]")
    wind = case.wind
    if "y" in sizes and wind and wind.lateral_diffusivity is None and wind.lateral_ratio is None:
        raise InputError(
            "output.y needs wind.lateral_diffusivity or wind.lateral_ratio (0 for none)"
        )
    if steady and section.average is not None:
        raise InputError("output.average is a mean over time, so it needs output.times")
    if steady and section.exposure:
        raise InputError("output.exposure is an integral over time, so it needs output.times")
    times = output_times(section.times)
    names = _source_names(case) if section.by_source else None
    stops = sizes.pop("x") if times is None else len(times)
    _limits.require(
        f"the length of output.{'x' if steady else 'times'}", stops, _limits.OUTPUT_TIMES
    )
    cells = stops * math.prod(sizes.values()) * len(names or [0])
    _limits.require(
        "output: the number of grid cells", cells, _limits.GRID_CELLS, "Use fewer bins."
    )

    arcs = section.x.at if section.x else None
    return Output(
        times=times,
        average=window_length(section.average, times),
        exposure=section.exposure,
        sources=names,
        arcs=None if arcs is None else rising("output.x.at", arcs),
        x=None if arcs else axis_edges("x", section.x),
        y=axis_edges("y", section.y),
        z=axis_edges("z", section.z),
    )


def _source_names(case: Case) -> tuple[str, ...]:
    """Return the sources' names, which must differ since they label the result."""
    names: dict[str, None] = {}
    for number, source in enumerate(case.source, 1):
        if (name := source.name or f"source {number}") in names:
            raise InputError(
                f"source[{number}]: there are two sources named {name!r}, which output.by_source "
                "could not tell apart"
            )
        names[name] = None
    return tuple(names)


def make_sources(case: Case, atmosphere: Atmosphere, output: Output) -> Sources:
    """Check the sources, and return those of their releases that start by the last output."""
    _limits.require("the number of sources", len(case.source), _limits.SOURCES)
    pieces = sum(len(source.times or [0]) for source in case.source)
    _limits.require("the number of rates in all the sources", pieces, _limits.EMISSION_RATES)
    last = float(output.stops[1][-1])
    rows = []
    for index, source in enumerate(case.source, 1):
        name = f"source[{index}]"
        x, y, z = (span(f"{name}.{axis}", getattr(source, axis)) for axis in "xyz")
        if atmosphere.layer is not None:  # 0 is the ground, wherever the wall is put
            z = (z[0] or atmosphere.walls[0], z[1] or atmosphere.walls[0])
        _check_height(name, z, atmosphere)
        if atmosphere.wind is None and (any(x) or any(y)):
            raise InputError(f"{name}.x and y need a [wind] or a [surface_layer]")
        releases = _steady(name, source, x) if output.steady else timed_releases(name, source, last)
        rows += [(x, y, z, clock, amount, index) for clock, amount in releases if clock[0] <= last]
    rows = [row for row in rows if row[4] > 0] or rows[:1]
    if not rows:
        if output.steady:
            raise InputError("output.x lies wholly upwind of the sources")
        raise InputError("output.times must end after a source has started")
    if not output.steady and output.stops[0][0] < min(0.0, *(row[3][0] for row in rows)):
        raise InputError(f"output.times must not be negative, but has {output.stops[0][0]:g}")
    return Sources(*(np.array(column, float) for column in zip(*rows, strict=True)))


def _check_height(name: str, z: tuple[float, float], atmosphere: Atmosphere) -> None:
    """Raise an InputError if a source's range of z is not between the walls."""
    bottom, top = atmosphere.walls
    layer = atmosphere.layer
    if layer and min(z) < layer.wall == layer.roughness_length:
        raise InputError(
            f"{name}.z = {min(z):g} is under surface_layer.roughness_length (z0 = {layer.wall:g}), "
            "where the wall is. Release at z0 or above, or at 0 for the ground."
        )
    if min(z) < bottom or z[1] > top:
        height = min(z) if min(z) < bottom else z[1]
        raise InputError(
            f"{name}.z = {height:.10g} is outside the walls (bottom {bottom:.10g}, top {top:.10g})"
        )


def _steady(name: str, source: SourceSection, x: tuple[float, float]) -> Releases:
    """Check a steady plume's source, and return its one release, whose clock is x."""
    if (source.mass is None) == (source.rate is None):
        raise InputError(f"{name} needs either mass or rate")
    if source.rate is None:
        raise InputError(f"{name}.mass has no steady state: give a rate, or output.times")
    if isinstance(source.rate, list) or source.times is not None:
        raise InputError(f"{name}: a series of rates has no steady state: give output.times")
    if source.start or source.end is not None:
        raise InputError(f"{name}.start and end mean nothing in a steady state: give output.times")
    return [(x, source.rate)]
