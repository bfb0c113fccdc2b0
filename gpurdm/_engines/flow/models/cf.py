"""Ocean currents on fixed levels, with all variables at one point, as data centres serve them."""

import re
from dataclasses import replace
from typing import Any

import numpy as np

from gpurdm._errors import InputError
from gpurdm._readers.attributes import attributes
from gpurdm._readers.units import DIFFUSIVITY, LENGTH, VELOCITY

from .base import (
    FILM,
    Columns,
    Grid,
    Model,
    Recipe,
    grid_steps,
    interfaces,
    ringed_places,
    with_ring,
)
from .files import Files
from .profiles import Profiles, at_centres

_GEOGRAPHIC = ("eastward_sea_water_velocity", "northward_sea_water_velocity")
_STANDARD = (
    _GEOGRAPHIC,
    ("x_sea_water_velocity", "y_sea_water_velocity"),
    ("sea_water_x_velocity", "sea_water_y_velocity"),
)
_EAST_AND_NORTH = (("uo", "vo"), ("water_u", "water_v"), ("u_eastward", "v_northward"))
_SURFACE = r"sea_surface_(height(_above_(geoid|(mean_)?sea_level|geopotential_datum))?|elevation.*)"
_SURFACE_NAMES = ("zos", "zeta", "surf_el", "ssh", "sossheig")
_AXES = {
    "lon": (r"longitude", r"degrees?_?e(ast)?", r"(nav_)?lon(gitude)?"),
    "lat": (r"latitude", r"degrees?_?n(orth)?", r"(nav_)?lat(itude)?"),
    "x": (r"projection_x_coordinate|grid_longitude", r"$^", r"x|rlon"),
    "y": (r"projection_y_coordinate|grid_latitude", r"$^", r"y|rlat"),
    "z": (r"depth|altitude|height|air_pressure", r"[mh]?(illi)?bars?|h?pa", r"depth.?|z|lev(el)?"),
}


class CfOcean(Model):
    family = "CF ocean grid"

    def __init__(self, files: Files, recipe: Recipe) -> None:
        super().__init__(files, recipe)
        self.velocities = _find_velocities(files, recipe)
        files.read_times(self.velocities[0])
        u, v = (files.variable(name, 0) for name in self.velocities)
        self._axes = {role: _find_axis(files.first, u.dims, role) for role in _AXES}
        for role, degrees in (("x", "lon"), ("y", "lat")):
            self._axes[role] = None if self._axes[role] == self._axes[degrees] else self._axes[role]
        z, self._order, level_dim = self._find_levels(u)
        lon, lat, plane = self._find_places(u, level_dim)
        self._dims = level_dim, *plane
        if set(v.dims) != set(u.dims) or any(
            u.sizes[dim] > 1 for dim in set(u.dims) - set(self._dims)
        ):
            raise InputError(
                f"{files.name}: {u.name} and {v.name} must both have just the dimensions of time, "
                f"depth and the map, but have {u.dims} and {v.dims}. Select one of any other, and "
                "put staggered velocities on one point."
            )
        lon, lat, self._periodic = _without_repeats(lon, lat)
        self._width, (lon, lat) = lon.shape[1], ringed_places(lon, lat)
        self._directions = grid_steps(lon, lat)
        dx, dy = (
            with_ring(np.hypot(*each)[1:-1, 1:-1], self._periodic) for each in self._directions
        )

        present = np.isfinite(
            self._field(self.velocities[0], 0) + self._field(self.velocities[1], 0)
        )
        present = np.logical_and.accumulate(present[::-1], axis=0)[::-1] & (np.abs(lat) < 89.999)
        first, edges = len(z) - present.sum(axis=0), interfaces(z)
        self.grid = Grid(
            lon, lat, dx, dy, first < len(z), first, np.arange(len(z))[self._order],
            padded=True, stepped=True, levels=z, periodic=self._periodic,
        )  # fmt: skip
        q = np.maximum(edges[:, None, None], edges[first]).astype(np.float32)
        self._at_rest, self._surface = Columns(q, q, np.zeros(first.shape)), self._find_surface()
        if not self._is_geographic(u) and self.grid.wet.any():
            self.require_right_handed(
                *(self._sign(role) * way for role, way in zip("xy", self._directions, strict=True))
            )
        way = "east and north" if self._is_geographic(u) else "along the grid"
        self.notes += [f"{' and '.join(self.velocities)}, {way}"]
        self.notes += [f"a surface from {self._surface}" if self._surface else "a surface at rest"]
        self.notes += [f"a bed from missing values, at most {-edges[0]:.5g} m deep"]
        self.notes += ["periodic in longitude"] * self._periodic

    def _find_levels(self, u: Any) -> tuple[np.ndarray, slice, Any]:
        """Their rising heights, the order that gives those, and their dimension."""
        files, name = self.files, self._axes["z"]
        if name is None or files.first[name].ndim != 1 or files.first[name].size < 2:
            raise InputError(
                f"{files.name}: {u.name} has no axis of two depths or more. A flow needs all the "
                "levels from the surface down."
            )
        z, attrs = files.values(name, si=LENGTH), attributes(files.first[name])
        if (z > 0).any() and (z < 0).any():
            raise InputError(f"{files.name}: the depths of {name!r} lie on both sides of 0")
        z, order = -np.abs(z), slice(None, None, 1 if abs(z[0]) > abs(z[-1]) else -1)
        z = z[order]
        if not (np.diff(z) > 0).all() or "formulaterms" in attrs:
            raise InputError(f"{files.name}: {name!r} is not a row of fixed depths")
        if -z[-1] > max(z[-1] - z[-2], 1) * 1.01:
            raise InputError(
                f"{files.name}: the top level is {-z[-1]:g} m deep. A flow needs all the levels "
                "from the surface down."
            )
        return z, order, files.first[name].dims[0]

    def _find_places(self, u: Any, level_dim: Any) -> tuple[np.ndarray, np.ndarray, tuple]:
        files = self.files
        axes: dict[str, Any] = self._axes
        pair = ("lat", "lon") if axes["lon"] and axes["lat"] else ("y", "x")
        if not (axes[pair[0]] and axes[pair[1]]):
            raise InputError(f"{files.name} has neither longitude and latitude nor x and y")
        arrays = [files.first[axes[role]] for role in pair]
        plane = tuple(dict.fromkeys(dim for array in arrays for dim in array.dims))
        if axes["x"] and axes["y"] and arrays[0].ndim == 2:
            plane = files.first[axes["y"]].dims + files.first[axes["x"]].dims
        if len(plane) != 2 or min(u.sizes[dim] for dim in plane) < 2:
            raise InputError(f"{files.name} is not a grid of at least 2 x 2 columns")
        metres = pair[0] == "y" and "grid_" not in str(attributes(arrays[0]).get("standardname"))
        y, x = (
            files.values(
                axes[role], None, LENGTH if metres else None, plane if array.ndim == 2 else ()
            )
            for role, array in zip(pair, arrays, strict=True)
        )
        for role, values in zip(pair, (y, x), strict=True) if x.ndim == 1 else ():
            _require_even(
                files.name, axes[role], np.unwrap(values, period=360) if role == "lon" else values
            )
        x, y = np.meshgrid(x, y) if x.ndim == 1 else (x, y)
        lon, lat = (x, y) if pair[0] == "lat" else _unprojected(files, u, x, y)
        if not np.isfinite(lon + lat).all():
            raise InputError(f"{files.name}: some of its longitudes or latitudes are missing")
        return lon, lat, plane

    def _find_surface(self) -> str | None:
        """Return the name of the surface's elevation, if it changes in time on the same map."""
        dataset, dims = self.files.first, {self.files.time_dim, *self._dims[1:]} - {None}
        named = _by_standard_name(dataset)
        names = [named[key] for key in sorted(named) if re.fullmatch(_SURFACE, key)]
        for name in (*names, *_SURFACE_NAMES):
            if name in dataset.variables and dims <= set(dataset[name].dims):
                return name
        return None

    def _is_geographic(self, u: Any) -> bool:
        standard = attributes(u).get("standardname")
        if standard in [pair[0] for pair in _STANDARD]:
            return standard == _GEOGRAPHIC[0]
        aligned = self._axes["lon"] and self.files.first[self._axes["lon"]].ndim == 1
        if aligned or self.velocities in _EAST_AND_NORTH:
            return True
        raise InputError(
            f"{self.files.name}: {u.name} could point east or along the grid. Give it the "
            f"standard_name {_GEOGRAPHIC[0]} or {_STANDARD[1][0]}."
        )

    def _field(self, name: str, record: int, si: str = VELOCITY) -> np.ndarray:
        values = self.files.values(name, record, si, self._dims)[self._order, :, : self._width]
        return with_ring(values.astype(np.float32), self._periodic)

    def fixed_values(self, record: int) -> list[np.ndarray]:
        return [self.files.values(name, record) for name in self._axes.values() if name]

    def _columns(self, record: int) -> Columns:
        """The layers stretch evenly to fill the water under the surface."""
        if self._surface is None:
            return self._at_rest
        from scipy.ndimage import distance_transform_edt

        wet, at_rest = self.grid.wet, self._at_rest.q
        surface = self.files.values(self._surface, record, LENGTH, self._dims[1:])
        surface = with_ring(surface[:, : self._width], self._periodic)
        missing = np.isnan(surface)
        if (missing & wet).any() and not missing.all():  # its coast may differ from the currents'
            surface = surface[*distance_transform_edt(missing, None, False, True)]
        self.require(record, self._surface, surface, ~wet | (np.abs(surface) < 50), "no elevation")
        depth = np.where(wet, surface - at_rest[0], 1)
        dry, depth = depth < FILM, np.maximum(depth, FILM)
        q = at_rest * (depth / np.where(wet, -at_rest[0], 1)).astype(np.float32)
        return Columns(q, q, np.where(wet, depth + at_rest[0], 0), dry if dry.any() else None)

    def currents(self, record: int) -> tuple[np.ndarray, np.ndarray]:
        u, v = (self._field(name, record) for name in self.velocities)
        if self._is_geographic(self.files.variable(self.velocities[0], record)):
            ways = [
                with_ring((way / np.hypot(*way))[:, 1:-1, 1:-1], self._periodic)
                for way in self._directions
            ]
            u, v = (u * way[0].astype(np.float32) + v * way[1].astype(np.float32) for way in ways)
        else:
            u, v = (each * self._sign(role) for each, role in ((u, "x"), (v, "y")))
        return u, v

    def _sign(self, role: str) -> int:
        """-1 if the axis falls."""
        name = self._axes[role] or self._axes[{"x": "lon", "y": "lat"}[role]]
        values = self.files.values(str(name))
        return (
            -1
            if values.ndim == 1
            and np.diff(np.unwrap(values[:2], period=360 if not self._axes[role] else 1e30)) < 0
            else 1
        )

    def _usual_k(self) -> str | None:
        pattern = r"ocean_vertical_(tracer_|salt_|heat_)?diffusivity"
        named = _by_standard_name(self.files.first)
        return next((named[key] for key in sorted(named) if re.fullmatch(pattern, key)), None)

    def _named_k(self, name: str, record: int) -> Profiles:
        if not set(self._dims) <= set(self.files.variable(name, record).dims):
            raise InputError(f"{self.files.name}: {name} is not on the velocities' own points")
        grid, z = self.grid, self.columns(record).z
        assert grid.levels is not None
        stretch = z[0] / np.where(grid.wet, self._at_rest.z[0], 1)
        levels = grid.levels[:, None, None].astype(np.float32) * stretch
        k, lowest = self._field(name, record, DIFFUSIVITY), np.minimum(grid.first, grid.layers - 1)
        # Models often leave K out at a column's lowest level, which then takes the one above.
        lowest += np.isnan(np.take_along_axis(k, lowest[None], 0)[0]) & (lowest < grid.layers - 1)
        k = np.take_along_axis(k, np.maximum(np.arange(grid.layers)[:, None, None], lowest), 0)
        return replace(at_centres(k, levels, z), first=grid.first)


def _by_standard_name(dataset: Any) -> dict[str, str]:
    """The variable with the most dimensions, where several share one."""
    names = sorted(dataset.variables, key=lambda name: dataset[name].ndim)
    return {str(attributes(dataset[name]).get("standardname")): name for name in names}


def _find_velocities(files: Files, recipe: Recipe) -> tuple[str, str]:
    named, (u, v) = _by_standard_name(files.first), recipe.velocities
    pairs = [(named.get(east), named.get(north)) for east, north in _STANDARD]
    for east, north in [(u, v)] if u or v else [*pairs, *_EAST_AND_NORTH]:
        if east and north and files.find(east) and files.find(north):
            return east, north
    for pair in [*pairs, *_EAST_AND_NORTH]:
        if (there := [name for name in pair if name and files.find(name)]) and not (u or v):
            raise InputError(
                f"{files.name} has {there[0]}, but not the other component. Merge their files, as "
                "xarray.open_mfdataset does; flow.files may be that Dataset. "
                "Name its currents in flow.u and flow.v if both are there."
            )
    if "eastward_wind" in named:
        raise InputError(
            f"{files.name} holds winds on pressure or height levels, which are not read: they lack "
            "the ground and its boundary layer. WRF's own output would serve."
        )
    if u or v:
        raise InputError(f"flow.u and flow.v must both name variables of {files.name}")
    raise InputError(
        f"{files.name} is not from ROMS, CROCO or WRF, and has no variable with the standard_name "
        f"{_GEOGRAPHIC[0]}. Name its currents in flow.u and flow.v."
    )


def _find_axis(dataset: Any, dims: tuple, role: str) -> str | None:
    """By its standard name, or else by its units, or else by its own name."""
    own = [
        name
        for name, each in dataset.variables.items()
        if each.dims and set(each.dims) <= set(dims)
    ]
    own = [name for name in own if dataset[name].ndim <= (2 if role in ("lon", "lat") else 1)]
    for pattern, key in zip(_AXES[role], ("standardname", "units", None), strict=True):
        for name in own:
            if re.fullmatch(
                pattern, str(attributes(dataset[name]).get(key) if key else name), re.I
            ):
                return str(name)
    marked = (name for name in own if attributes(dataset[name]).get("axis") == role.upper())
    return next(marked, None)


def _require_even(file: str, name: str, values: np.ndarray) -> None:
    steps = np.diff(values)
    with np.errstate(all="ignore"):
        ratios = steps[1:] / steps[:-1]
    if ((ratios > 4) | (ratios < 1 / 4)).any():
        at = int(np.argmax((ratios > 4) | (ratios < 1 / 4)))
        raise InputError(
            f"{file}: {name!r} jumps, with the values "
            f"{', '.join(f'{each:g}' for each in values[at : at + 3])}. A part that was cut across "
            "the seam of longitude must be put in order, from its west to its east."
        )


def _unprojected(files: Files, u: Any, x: np.ndarray, y: np.ndarray) -> tuple[Any, Any]:
    import pyproj

    name = u.attrs.get("grid_mapping") or u.encoding.get("grid_mapping")
    if name not in files.first.variables:
        raise InputError(f"{files.name} has x and y, but no grid_mapping to place them")
    attrs = files.first[name].attrs
    try:
        text = next((attrs[key] for key in ("proj4", "proj4_string") if key in attrs), None)
        system = pyproj.CRS(text) if text else pyproj.CRS.from_cf(attrs)
    except (pyproj.exceptions.CRSError, KeyError) as error:
        raise InputError(f"{files.name}: its grid_mapping cannot be read ({error})") from None
    degrees = (
        system.source_crs if system.is_derived and system.is_geographic else system.geodetic_crs
    )
    return pyproj.Transformer.from_crs(system, degrees, always_xy=True).transform(x, y)


def _without_repeats(lon: np.ndarray, lat: np.ndarray) -> tuple[np.ndarray, np.ndarray, bool]:
    """Less any columns past a full circle; and whether the rest close one."""
    turned = np.abs(np.unwrap(lon, axis=1, period=360) - lon[:, :1])
    if np.ptp(lat, axis=1).max() > 1e-4:
        return lon, lat, False
    spacing = turned[0, -1] / (lon.shape[1] - 1)
    count = int((turned[0] < 360 - spacing / 2).sum())
    return lon[:, :count], lat[:, :count], bool(turned[0, count - 1] > 360 - 1.5 * spacing)
