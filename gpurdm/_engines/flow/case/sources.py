"""Places a flow's sources in the model's grid, and lists their releases."""

import math
from typing import TYPE_CHECKING

import numpy as np

from gpurdm import _limits
from gpurdm._case.axes import span
from gpurdm._case.regions import Regions
from gpurdm._case.releases import timed_releases
from gpurdm._errors import InputError, suggestion

from ..geometry import GridGeometry, Pieces
from ..models.base import Columns
from .problem import FlowProblem, Releases, Source
from .schema import SourceSection

if TYPE_CHECKING:
    from shapely import Geometry


def make_releases(sections: list[SourceSection], last: float) -> Releases:
    """Return all that the sources release by the last output."""
    _limits.require("the number of sources", len(sections), _limits.SOURCES)
    rows = [
        (number, times, amount)
        for number, section in enumerate(sections)
        for times, amount in timed_releases(f"source[{number + 1}]", section, last)
        if times[0] <= last and amount > 0
    ]
    _limits.require("the number of rates in all the sources", len(rows), _limits.EMISSION_RATES)
    if not rows:
        raise InputError("no source releases anything before the last of output.times")
    return Releases(*(np.array(column) for column in zip(*rows, strict=True)))


def make_sources(
    sections: list[SourceSection], shapes: list["Geometry | None"], geometry: GridGeometry
) -> list[Source]:
    """Return the sources, from their sections and their `outlines`."""
    sources: dict[str, Source] = {}
    for number, (section, shape) in enumerate(zip(sections, shapes, strict=True), 1):
        key, name, cut = f"source[{number}]", section.name or f"source {number}", geometry.grid.cut
        if name in sources:
            raise InputError(f"{key}: there are two sources named {name!r}")
        heights = _vertical(key, section, geometry.grid.air)
        sources[name] = source = Source(name, _pieces(key, shape, geometry), *heights)
        if source.from_bed and cut is not None and cut.flat[source.pieces.column].any():
            raise InputError(
                f"{key}.height is measured from the bed, but the flow's levels end above the bed "
                "there. Give a depth, or download the deeper levels."
            )
    return list(sources.values())


def _vertical(
    key: str, section: SourceSection, air: bool
) -> tuple[tuple[float, float] | None, bool]:
    """Return a source's range of depths or heights, and whether it counts from the floor."""
    given = [name for name in ("depth", "height") if getattr(section, name) is not None]
    if section.everywhere and not given:
        return None, False
    if len(given) != 1 or (air and given == ["depth"]):
        in_water = "either depth below the surface or height above the bed"
        raise InputError(f"{key} needs {'height above the ground' if air else in_water}")
    low, high = span(f"{key}.{given[0]}", getattr(section, given[0]))
    if low < 0:
        raise InputError(f"{key}.{given[0]} must not be negative, but is {low:g}")
    return (low, high), given == ["height"]


def outlines(sections: list[SourceSection], regions: Regions) -> list["Geometry | None"]:
    """Return each source's shape on the map, or None for one that is everywhere."""
    return [_outline(f"source[{n}]", section, regions) for n, section in enumerate(sections, 1)]


def _outline(key: str, section: SourceSection, regions: Regions) -> "Geometry | None":
    """Return one source's point, line or polygon, or None if it is everywhere."""
    import shapely

    typed = [section.lon is not None, section.lat is not None]
    forms = all(typed) + (section.region is not None) + section.everywhere
    if any(typed) != all(typed) or forms != 1:
        raise InputError(f"{key} needs one of: lon and lat, region, or everywhere = true")
    if section.everywhere:
        return None
    if section.region is None:
        (west, east), (south, north) = (
            span(f"{key}.{name}", getattr(section, name)) for name in ("lon", "lat")
        )
        if max(-south, north) > 90 or east - west > 360:
            raise InputError(f"{key}: lon and lat are in degrees")
        corners = [(x, y) for x in (west, east) for y in (south, north)]
        shape = shapely.MultiPoint(corners).convex_hull
    elif (shape := regions.get(section.region)) is None:
        hint = suggestion(section.region, regions) if regions else "The case has no [[region]]."
        raise InputError(f"{key}.region: there is no {section.region!r}. {hint}")
    return shape


def _pieces(key: str, shape: "Geometry | None", geometry: GridGeometry) -> Pieces:
    """Return the parts of wet columns that a source covers, or refuse one that covers none."""
    if shape is None:
        return geometry.whole(geometry.columns)
    pieces = geometry.pieces(shape)
    if not pieces.size.sum() > 0:
        lon, lat, metres = geometry.nearest_wet(*shape.centroid.coords[0])
        in_water = "on land or outside the grid. The nearest water"
        where = "outside the grid. Its nearest cell" if geometry.grid.air else in_water
        raise InputError(
            f"{key} is {where} is at lon = {lon:.5f}, lat = {lat:.5f}, {metres:,.0f} m away."
        )
    return pieces


def fluid_in_source(problem: FlowProblem, number: int, time: float) -> np.ndarray:
    """Return numbers in proportion to the fluid that each piece of a source holds at a time."""
    source = problem.sources[number]
    needs_layers = problem.model.grid.air and source.span is not None
    columns = problem.columns_at(time, source.pieces.column, walls=not needs_layers)
    z, q, size = columns.z, columns.q, source.pieces.size
    if source.span is None:
        return size * (q[:, -1] - q[:, 0])
    low, high = np.add.outer(source.heights, z[:, 0] * source.from_bed)
    fits = (low <= z[:, -1]) & (high >= z[:, 0])
    low, high = (q_at(columns, each, problem.model.grid.air) for each in (low, high))
    return size * fits * (high - low if source.span[1] > source.span[0] else 1)


def q_at(columns: Columns, z: np.ndarray, air: bool) -> np.ndarray:
    """Return q in each column at the height z, or at the nearest height that the column has."""
    if not air:
        return np.clip(z, columns.z[:, 0], columns.z[:, -1])
    fractions = (np.reshape(z, (-1, 1)) - columns.z[:, :-1]) / np.diff(columns.z)
    return (fractions.clip(0, 1) * np.diff(columns.q)).sum(axis=1)


def require_fluid(problem: FlowProblem, number: int, time: float) -> np.ndarray:
    """Return `fluid_in_source`, or refuse a source that holds no fluid."""
    if not (found := fluid_in_source(problem, number, time)).sum() > 0:
        raise InputError(_outside(problem, number, time))
    return found


def _outside(problem: FlowProblem, number: int, time: float) -> str:
    """Return the message that a source lies outside the fluid at a time."""
    source = problem.sources[number]
    deepest = np.ptp(problem.columns_at(time, source.pieces.column).z, axis=1).max()
    return (
        f"source[{number + 1}].{'height' if source.from_bed else 'depth'} = "
        f"{(source.span or [math.nan])[0]:g} is outside the fluid, which is at most {deepest:.4g} "
        f"m deep there at {problem.clock.words(time)}"
    )


def stranded(problem: FlowProblem, span: tuple[float, float]) -> str | None:
    """Return a warning if the tide leaves a source outside the water as a span of time ends."""
    releases = problem.releases
    active = (releases.times[:, 0] < span[1]) & (releases.times[:, 1] > span[0])
    for number in np.unique(releases.source[active]).tolist():
        time = min(releases.times[active & (releases.source == number)].max(), span[1])
        if not fluid_in_source(problem, number, time).any():
            return f"{_outside(problem, number, time)}. Its release then goes to the nearest water."
    return None


def check_sources(problem: FlowProblem) -> None:
    """Refuse a source that is outside the fluid when it starts."""
    releases = problem.releases
    starts = {
        int(number): float(time)
        for number, time in zip(releases.source[::-1], releases.times[::-1, 0], strict=True)
    }
    for number in sorted(starts, key=starts.__getitem__):
        require_fluid(problem, number, starts[number])
