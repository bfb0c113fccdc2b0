"""Builds named polygons from a case or from GeoJSON, and packs them for the kernels."""

import json
import math
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import numpy as np
from numpy.typing import ArrayLike
from pydantic import Field

from .. import _limits
from .._backends.packing import pack_structs
from .._errors import InputError, warn
from .._readers.files import decode, matching, read_bytes, warn_if_legacy
from .sections import Length, Section

if TYPE_CHECKING:
    from shapely import Geometry

Regions = dict[str, "Geometry"]  # polygons and multipolygons, by name
Point = Annotated[list[Length], Field(min_length=2, max_length=2)]
_NAMES = ("name", "navn", "nom", "label", "title", "id")


class RegionSection(Section):
    """The keys of a [[region]]: a name, and either a polygon's corners or a GeoJSON file."""

    name: str | None = None
    polygon: Annotated[list[Point], Field(min_length=3)] | None = None
    file: Any = None


def make_regions(
    sections: list[Any], folder: Path, from_degrees: Callable[[np.ndarray], np.ndarray]
) -> Regions:
    """Return the valid polygons of a case's [[region]] sections, by name.

    A file gives a region for each feature, or their union if the section has a name. `from_degrees`
    takes its longitudes and latitudes to the case's own coordinates.
    """
    import shapely

    regions: Regions = {}
    for number, section in enumerate(sections, 1):
        key = f"region[{number}]"
        forms = [form for form in type(section).model_fields if form != "name"]
        if sum(getattr(section, form) is not None for form in forms) != 1:
            raise InputError(f"{key} needs one of {', '.join(forms)}")
        if section.file is None:
            shape = shapely.Polygon(section.polygon) if section.polygon else section.circle.shape
            found = [(section.name or f"region {number}", shape)]
        else:
            features = _read(folder, section.file, key)
            found = [(name, shapely.transform(shape, from_degrees)) for name, shape in features]
            if section.name:
                found = [(section.name, shapely.union_all([_valid(*each) for each in found]))]
        for name, shape in found:
            if name in regions:
                raise InputError(f"{key}: there are two regions named {name!r}")
            regions[name] = _valid(name, shape)
    _limits.require("the number of regions", len(regions), _limits.REGIONS)
    corners = sum(shapely.get_num_coordinates(list(regions.values())))
    _limits.require("the regions' corners", corners, _limits.CORNERS, "Simplify them.")
    return regions


def _valid(name: str, shape: "Geometry") -> "Geometry":
    """Return a shape unchanged, or raise an InputError if it has no area or is invalid."""
    import shapely

    reason = shapely.is_valid_reason(shape)
    if shape.is_empty or not shape.convex_hull.area:
        raise InputError(f"the region {name!r} has no area")
    if not shape.is_valid:
        cause = "crosses itself" if "intersection" in reason else "is no proper polygon"
        raise InputError(f"the region {name!r} {cause} ({reason})")
    return shape


def _read(folder: Path, file: object, key: str) -> Iterator[tuple[str, "Geometry"]]:
    """Yield the name and the shape, in degrees, of each polygon in a GeoJSON file."""
    import shapely.geometry

    if not isinstance(file, str | Path) or len(paths := matching(folder, file)) != 1:
        raise InputError(f"{key}.file must be the path of one GeoJSON file, not {file!r:.60}")
    path = paths[0]
    try:
        content = json.loads(decode(data := read_bytes(path, _limits.CASE_FILE_BYTES), path))
        features = content.get("features", [content])
        system = str((content.get("crs") or {}).get("properties", {}).get("name", "CRS84"))
        shapes = [shapely.geometry.shape(each.get("geometry", each)) for each in features]
        labels = [{"id": each.get("id")} | (each.get("properties") or {}) for each in features]
    except InputError:
        raise
    except Exception as error:  # JSON and shapely each fail in many ways
        raise InputError(f"{path} is not GeoJSON with a shape in each feature: {error}") from None
    if not shapes:
        raise InputError(f"{path} has no features")
    warn_if_legacy(data, path, labels)
    for number, (shape, label) in enumerate(zip(shapes, labels, strict=True), 1):
        if "Polygon" not in shape.geom_type:
            words = f"{path}: feature {number} is a {shape.geom_type}, not a polygon"
            if shape.geom_type != "Point" or not any(each.area for each in shapes):
                raise InputError(words)
            warn(f"{words}, and is left out", UserWarning)
            continue
        west, south, east, north = shape.bounds
        in_degrees = system.endswith(("CRS84", "4326", "4258", "4269"))
        if not in_degrees or max(-west, east) > 360 or max(-south, north) > 90:
            raise InputError(f"{path} is not in degrees. Save it as WGS 84 (EPSG:4326).")
        known = {str(word).lower(): text for word, text in label.items() if text not in (None, "")}
        usual = path.stem if len(shapes) == 1 else f"{path.stem} {number}"
        name = next((known[word] for word in _NAMES if word in known), usual)
        yield str(name), shapely.force_2d(shape)


def rings(shape: "Geometry") -> list[np.ndarray]:
    """Return the (x, y) corners of each outline and hole, with the first repeated at the end."""
    import shapely

    return [shapely.get_coordinates(ring) for ring in shapely.get_rings(shapely.get_parts(shape))]


def as_json(regions: Regions) -> dict[str, Any]:
    """Return the regions as lists of corners, which JSON can hold."""
    return {name: [ring.tolist() for ring in rings(shape)] for name, shape in regions.items()}


def polygon_table(regions: Regions, origin: ArrayLike, *, rising: bool) -> np.ndarray:
    """Return the regions as the flat table of kernels/core/polygons.h, with their centres measured
    from `origin`. Its edges are `RisingEdge` vec4s if `rising`, and otherwise `Edge` vec4s."""
    import shapely.geometry

    vec4s = partial(pack_structs, "core/polygons.h")
    heads, edges, start = [np.zeros(0)], [], 2 * len(regions)  # a head is as long as two edges
    for shape in regions.values():
        low, high = np.reshape(shape.bounds, (2, 2))
        parts = list(map(shapely.geometry.polygon.orient, shapely.get_parts(shape)))
        outlines = rings(shapely.MultiPolygon(parts))
        ends = np.concatenate([np.stack([ring[:-1], ring[1:]], 1) for ring in outlines])
        ends -= (low + high) / 2
        if rising:
            ends = ends[ends[:, 0, 1] != ends[:, 1, 1]]  # no ray along x crosses a horizontal edge
            ends = np.where(ends[:, :1, 1:] < ends[:, 1:, 1:], ends, ends[:, ::-1])
        (x, y), (next_x, next_y) = np.moveaxis(ends, 0, -1)
        edges.append(
            vec4s("RisingEdge", x=x, y=y, top=next_y, slope=(next_x - x) / (next_y - y))
            if rising
            else vec4s("Edge", x=x, y=y, next_x=next_x, next_y=next_y)
        )
        (x, y), (width, height) = (low + high) / 2 - origin, (high - low) / 2
        box = {"x": x, "y": y, "half_width": width, "half_height": height}
        heads.append(vec4s("Region", **box, first_edge=start, end_edge=start + len(ends)))
        start += len(ends)
    return np.concatenate([*heads, *edges], axis=None)


def contains(
    shape: "Geometry", x: np.ndarray, y: np.ndarray, period: float = math.inf
) -> np.ndarray:
    """Return which points lie in a shape, as the NumPy reference of kernels/core/polygons.h.

    `period` is that of x, where x is a longitude.
    """
    import shapely

    middle = (shape.bounds[0] + shape.bounds[2]) / 2
    x = x if math.isinf(period) else x - period * np.rint((x - middle) / period)
    return shapely.contains_xy(shape, x, y)
