"""Ocean currents on fixed levels, with all variables at one point, as data centres serve them."""

import re
from collections.abc import Callable, Hashable
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from gpurdm._errors import InputError
from gpurdm._readers.attributes import attributes
from gpurdm._readers.units import DIFFUSIVITY, LENGTH, VELOCITY, parse_unit

from ..grid import Grid, interfaces
from .base import FILM, Columns, Model, ReaderOptions, centres_with_halo, grid_steps, with_halo
from .cf_axes import Axes
from .files import Files
from .land import land_is_zeros, named_or_found, never_moves, packing_unit, water_by_mask
from .profiles import Profiles, with_walls
from .window import Plane

if TYPE_CHECKING:
    import xarray as xr

_Depth = np.ndarray | float | None  # of the sea bed, if that is known
_GEOGRAPHIC = ("eastward_sea_water_velocity", "northward_sea_water_velocity")
_STANDARD = (
    _GEOGRAPHIC,
    ("x_sea_water_velocity", "y_sea_water_velocity"),
    ("sea_water_x_velocity", "sea_water_y_velocity"),
)
_EAST_AND_NORTH = (("uo", "vo"), ("water_u", "water_v"), ("u_eastward", "v_northward"))
# The standard names of the optional maps, and their usual names.
_MAPS = {
    "surface": (
        r"sea_surface_(height(_above_(geoid|(mean_)?sea_level|geopotential_datum))?|elevation.*)",
        ("zos", "zeta", "surf_el", "ssh", "sossheig"),
    ),
    "bathymetry": (r"sea_floor_depth(_below_.*)?", ("deptho", "h", "bathymetry", "Bathymetry")),
    "mask": (r"(sea|land)_binary_mask", ("mask", "tmask", "sea_mask", "land_mask", "landmask")),
}
_MOST_MISSING_AT_THE_BED = 2  # levels, which a falling surface may take from a column


class CfOcean(Model):
    """Reads an A grid on fixed depths, whose variables are found by the CF conventions."""

    family = "CF ocean grid"

    def __init__(self, files: Files, options: ReaderOptions) -> None:
        super().__init__(files, options)
        self.velocities = _find_velocities(files, options)
        files.read_times(*self.velocities)
        u, v = (files.variable(name, 0) for name in self.velocities)
        self._axes = axes = Axes(files, u)
        files.align_on(
            [name for name in axes.names.values() if name and files.arrays[name].ndim == 1]
        )
        self._levels, self._order, level_dim = self._find_levels(u)
        self._dims = level_dim, *axes.dims
        if set(v.dims) != set(u.dims) or any(
            u.sizes[dim] > 1 for dim in set(u.dims) - set(self._dims)
        ):
            raise InputError(
                f"{files.name}: {u.name} and {v.name} must both have just the dimensions of time, "
                f"depth and the map, but have {u.dims} and {v.dims}. Select one of any other, and "
                "put staggered velocities on one point."
            )
        self._geographic = self._is_geographic(u)
        self._surface, self._bathymetry, self._mask = map(self._find_map, _MAPS)
        self.inputs = [*self.velocities, *filter(None, [self._surface])]
        self.fixed = list(filter(None, (*axes.names.values(), self._bathymetry, self._mask)))
        lon, lat, periodic = axes.places(files)
        dims = {axes.dims[0]: 0}, {axes.dims[1]: 0}
        self.plane = Plane(lon, lat, len(self._levels), dims, periodic)

    def _read_grid(self) -> None:
        lon, lat, self._periodic = self._axes.places(self.files)
        self._width, (lon, lat) = lon.shape[1], centres_with_halo(lon, lat)
        self._directions, z = grid_steps(lon, lat), self._levels
        dx, dy = (
            with_halo(np.hypot(*each)[1:-1, 1:-1], self._periodic) for each in self._directions
        )
        given = self.options.bathymetry
        depth: _Depth = given if isinstance(given, float) else None
        if self._bathymetry:
            depth = np.abs(self._map(self._bathymetry, None, LENGTH))
        water = self._water(depth if self._bathymetry else None, np.abs(lat) < 89.999)
        first, edges = len(z) - water.sum(axis=0), interfaces(z)
        cut, maybe_cut = self._cuts(depth, first)
        self.grid = Grid(
            lon, lat, dx, dy, first < len(z), first, np.arange(len(z))[self._order],
            padded=True, stepped=True, levels=z, periodic=self._periodic,
            cut=cut, maybe_cut=maybe_cut,
        )  # fmt: skip
        q = np.maximum(edges[:, None, None], edges[first]).astype(np.float32)
        self._at_rest, self.is_rigid = Columns(q, None, np.zeros(first.shape)), not self._surface
        self._signs = [self._axes.sign(self.files, role) for role in "xy"]
        if not self._geographic and self.grid.wet.any():
            self.require_right_handed(*map(np.multiply, self._signs, self._directions))
        sense = "east and north" if self._geographic else "along the grid"
        self.remarks += [f"{' and '.join(self.velocities)}, {sense}"]
        self.remarks += [
            f"a surface from {self._surface}" if self._surface else "a surface at rest"
        ]
        if cut is not None:
            self.remarks += [f"levels that end at {-edges[0]:.5g} m, over deeper water"]
        else:
            self.remarks += [f"a bed under the last wet level, at most {-edges[0]:.5g} m deep"]
        self.remarks += ["periodic in longitude"] * self._periodic
        if not self._surface:
            self.assume("the surface is at rest")

    def _find_levels(self, u: "xr.DataArray") -> tuple[np.ndarray, slice, Hashable]:
        """Return the levels' rising heights, the order that gives those, and their dimension."""
        files, name = self.files, self._axes.names["z"]
        if name is None or files.arrays[name].ndim != 1 or files.arrays[name].size < 2:
            raise InputError(
                f"{files.name}: {u.name} has no axis of two depths or more. A flow needs all the "
                "levels from the surface down."
            )
        z, attrs = files.values(name, si=LENGTH), attributes(files.arrays[name])
        if (z > 0).any() and (z < 0).any():
            raise InputError(f"{files.name}: the depths of {name!r} lie on both sides of 0")
        z, order = -np.abs(z), slice(None, None, 1 if abs(z[0]) > abs(z[-1]) else -1)
        z, kind = z[order], f"{attrs.get('standardname')} {attrs.get('longname')} {name}"
        if not (np.diff(z) > 0).all() or "formulaterms" in attrs or "sigma" in kind.lower():
            raise InputError(f"{files.name}: {name!r} is not a row of fixed depths")
        if "units" not in attrs and not re.search("depth", kind, re.I) and (np.diff(z) == 1).all():
            raise InputError(
                f"{files.name}: {name!r} only numbers its levels. Give it their depths, with the "
                "attribute units = 'm'."
            )
        if -z[-1] > max(z[-1] - z[-2], 1) * 1.01:
            raise InputError(
                f"{files.name}: the top level is {-z[-1]:g} m deep. A flow needs all the levels "
                "from the surface down."
            )
        return z, order, files.arrays[name].dims[0]

    def _find_map(self, key: str) -> str | None:
        """Return the variable that holds the surface, the bathymetry or the mask, if any does."""
        files, given = self.files, getattr(self.options, key)
        given = given if key == "surface" or not self.options.as_format_2 else False
        standard, usual = _MAPS[key]
        fitting = tuple(name for name in usual if files.find(name) and _may_be(files, name, key))
        name = named_or_found(files, key, given, standard, fitting)
        if not name or given or set(self._axes.dims) <= set(files.arrays[name].dims):
            return name if name and (given or key != "surface" or files.changes(name)) else None
        files.findings.warn(
            f"{files.name}: {name} is not on the currents' own map, so it is not used as the "
            f"{key}. Interpolate it there, or set flow.{key} = false."
        )
        return None

    def _is_geographic(self, u: "xr.DataArray") -> bool:
        """Return whether the currents point east and north, and not along the grid."""
        standard = attributes(u).get("standardname")
        if standard in [pair[0] for pair in _STANDARD]:
            return standard == _GEOGRAPHIC[0]
        if self._axes.aligned or self.velocities in _EAST_AND_NORTH:
            if not self._axes.aligned:
                self.assume(f"{' and '.join(self.velocities)} point east and north, by their names")
            return True
        raise InputError(
            f"{self.files.name}: {u.name} could point east or along the grid. Give it the "
            f"standard_name {_GEOGRAPHIC[0]} or {_STANDARD[1][0]}."
        )

    def _field(self, name: str, record: int | None, si: str | None = VELOCITY) -> np.ndarray:
        """Return a 3-D variable with rising levels and a halo."""
        values = self.files.field(name, record, si, self._dims)[self._order, :, : self._width]
        return with_halo(values, self._periodic)

    def _map(self, name: str, record: int | None, si: str | None) -> np.ndarray:
        """Return a 2-D variable with a halo."""
        values = self.files.values(name, record, si, self._dims[1:])
        return with_halo(values[:, : self._width], self._periodic)

    def _water(self, depth: _Depth, on_earth: np.ndarray) -> np.ndarray:
        """Return the cells that hold water, by the missing values, the mask and lasting zeros."""
        files, least = self.files, [packing_unit(self.files, name) for name in self.velocities]

        def state(record: int) -> tuple[np.ndarray, np.ndarray]:
            u, v = (self._field(name, record) for name in self.velocities)
            return np.isfinite(u + v), (np.abs(u) > least[0]) | (np.abs(v) > least[1])

        # No one record decides, since a cell at the bed may be missing now and then.
        water, moves = np.any([state(record) for record in files.sample(3)], axis=0)
        masked = layered = False
        if self._mask:
            layered = self._dims[0] in files.arrays[self._mask].dims
            mask = (self._field if layered else self._map)(self._mask, None, None)
            sea = water_by_mask(files, self._mask, mask, moves & water)
            kind = str(attributes(files.arrays[self._mask]).get("standardname"))
            # A variable that is merely called a mask may be one of anything.
            if masked := bool(self.options.mask) or "binary" in kind or not (moves & ~sea).any():
                water &= sea
                self.remarks.append(f"land from {self._mask}")
        if self._seeks_land and not (masked and layered) and (water & ~moves).any():
            water &= ~self._zeros_on_land(
                water, moves, depth, water[-1] if masked else on_earth, state
            )
        joined = np.logical_and.accumulate(water[::-1], axis=0)[::-1]
        if hidden := int((water & ~joined).any(axis=0)[1:-1, 1:-1].sum()):
            files.findings.warn(
                f"{files.name}: {hidden:,} columns have currents under a level with none, as under "
                "an ice shelf. That level is taken for their bed, or for land."
            )
        return joined & on_earth

    def _zeros_on_land(
        self, water: np.ndarray, moves: np.ndarray, depth: _Depth, sea: np.ndarray, state: Callable
    ) -> np.ndarray:
        """Return the cells whose lasting zeros stand for land or the bed. `sea` holds the columns
        that no mask has ruled out, and `state` tells which of a record's cells are given, and
        which move."""
        if not water[:, sea].all():  # where some land is missing values, all of it is
            if land_is_zeros(water & ~moves):
                self.assume(
                    "currents of 0 are still water, as land is missing values (see flow.mask)"
                )
            return np.zeros(water.shape, bool)
        still = never_moves(self.files, lambda record: ~state(record)[1])
        if depth is not None:
            return still & ~(-self._levels[:, None, None] < depth)
        still = np.logical_and.accumulate(still, axis=0) & land_is_zeros(still | ~water)
        if (still & water).any():
            self.assume("land is where the currents are always 0 (see flow.mask)")
        return still

    def _cuts(
        self, depth: _Depth, first: np.ndarray
    ) -> tuple[np.ndarray | None, np.ndarray | None]:
        """Return the columns whose water goes on under the last level, and those where it may."""
        z, whole = self._levels, first == 0
        if depth is not None:
            cut = whole & (depth > z[1] - 2 * z[0])  # one more level would have been wet
            return (cut if cut.any() else None), None
        if not whole.any() or self.options.bathymetry is False:
            return None, None
        self.assume(f"the sea bed lies under the last level, at {-z[0]:.5g} m, where that is wet")
        return None, whole

    def _columns(self, record: int) -> Columns:
        """Return a record's layers, which stretch evenly to fill the water under the surface."""
        if self._surface is None:
            return self._at_rest
        from scipy.ndimage import distance_transform_edt

        wet, at_rest = self.grid.wet, self._at_rest.q
        for other in sorted(range(len(self.files.records)), key=lambda n: abs(n - record))[:5]:
            if not (missing := np.isnan(surface := self._map(self._surface, other, LENGTH))).all():
                break
            self.files.findings.warn(
                f"{self._surface} is all missing at the time of {self.files.where(other)}, so the "
                "nearest record's is used. flow.surface = false leaves it out."
            )
        if (missing & wet).any() and not missing.all():  # its coast may differ from the currents'
            surface = surface[*distance_transform_edt(missing, None, False, True)]
            self.assume(f"where {self._surface} is missing in the water, the nearest value holds")
        self.require(record, self._surface, surface, ~wet | (np.abs(surface) < 50), "no elevation")
        depth = np.where(wet, surface - at_rest[0], 1)
        dry, depth = depth < FILM, np.maximum(depth, FILM)
        stretch = (depth / np.where(wet, -at_rest[0], 1)).astype(np.float32)
        datum = np.where(wet, depth + at_rest[0], 0)
        return Columns(at_rest, None, datum, dry if dry.any() else None, stretch)

    def _down_to_the_bed(self, name: str, record: int, si: str) -> np.ndarray:
        """Return a field whose lowest cells, where they are missing, have the value above them,
        or 0 if there is none."""
        values, grid = self._field(name, record, si), self.grid
        row, column = np.nonzero(grid.wet)
        lowest = grid.first[row, column]
        for _ in range(_MOST_MISSING_AT_THE_BED):
            lowest += np.isnan(values[np.minimum(lowest, grid.layers - 1), row, column])
        lowest = np.minimum(lowest, grid.layers)
        at = np.flatnonzero(lowest > grid.first[row, column])
        if len(at) and not np.isnan(values).all():
            own = np.pad(values[:, row[at], column[at]], ((0, 1), (0, 0)))
            levels = np.maximum(np.arange(grid.layers)[:, None], lowest[at])
            values[:, row[at], column[at]] = np.take_along_axis(own, levels, 0)
            self.assume(f"where {name} is missing at the bed, the level above holds")
        return values

    def currents(self, record: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the velocities at the cells' centres, turned to lie along the grid."""
        u, v = (self._down_to_the_bed(name, record, VELOCITY) for name in self.velocities)
        if not self._geographic:
            return u * self._signs[0], v * self._signs[1]
        units = [
            with_halo((step / np.hypot(*step))[:, 1:-1, 1:-1], self._periodic).astype(np.float32)
            for step in self._directions
        ]
        return u * units[0][0] + v * units[0][1], u * units[1][0] + v * units[1][1]

    def _usual_k(self) -> str | None:
        pattern = r"ocean_vertical_(tracer_|salt_|heat_|eddy_)?diffusivity"
        return named_or_found(self.files, "vertical_diffusivity", None, pattern)

    def _named_k(self, name: str, record: int) -> Profiles:
        grid, k = self.grid, self._down_to_the_bed(name, record, DIFFUSIVITY)
        lowest = np.minimum(grid.first, grid.layers - 1)
        k = np.take_along_axis(k, np.maximum(np.arange(grid.layers)[:, None, None], lowest), 0)
        profiles = self.columns(record).with_k(self._nodes_of_k, with_walls(k, k))
        return replace(profiles, first=grid.first)

    @cached_property
    def _nodes_of_k(self) -> np.ndarray:
        levels = np.multiply.outer(self._levels, self.grid.wet).astype(np.float32)
        return with_walls(levels, self._at_rest.q)


def _may_be(files: Files, name: str, key: str) -> bool:
    """Return whether a variable with one of a map's usual names says nothing against being that."""
    attrs = attributes(files.arrays[name])
    words, unit = f"{attrs.get('standardname', '')} {attrs.get('longname', '')}", attrs.get("units")
    if key != "mask" and unit and getattr(parse_unit(str(unit)), "si", None) != LENGTH:
        return False
    return key == "mask" or not re.search("mixed|mixing|thickness|wave|ice", words, re.I)


def _with_standard_name(files: Files, standard: str) -> list[str]:
    """Return the variables of a standard name that have the most dimensions."""
    arrays = files.arrays
    names = [name for name in arrays if attributes(arrays[name]).get("standardname") == standard]
    return [name for name in names if arrays[name].ndim == max(arrays[n].ndim for n in names)]


def _find_velocities(files: Files, options: ReaderOptions) -> tuple[str, str]:
    """Return the names of the currents: those that the case gives, or else the likeliest pair."""
    u, v = options.velocities
    if u or v:
        if not (u and v and files.find(u) and files.find(v)):
            raise InputError(f"flow.u and flow.v must both name variables of {files.name}")
        return u, v
    pairs = [[_with_standard_name(files, each) for each in pair] for pair in _STANDARD]
    pairs += [[[name] * bool(files.find(name)) for name in pair] for pair in _EAST_AND_NORTH]
    whole = [pair for pair in pairs if all(pair)]
    if whole:
        east, north = max(whole, key=lambda pair: files.arrays[pair[0][0]].ndim)
        if east[1:] or north[1:]:
            raise InputError(
                f"{files.name} has several currents under one standard name: "
                f"{', '.join(east + north)}. Choose a pair in flow.u and flow.v."
            )
        return east[0], north[0]
    for east, north in filter(any, pairs):
        raise InputError(
            f"{files.name} has {(east + north)[0]}, but not the other component. Add its file to "
            "flow.files. Name its currents in flow.u and flow.v if both are there."
        )
    if _with_standard_name(files, "eastward_wind"):
        raise InputError(
            f"{files.name} holds winds on pressure or height levels, which are not read: they lack "
            "the ground and its boundary layer. WRF's own output would serve."
        )
    raise InputError(
        f"{files.name} is not from ROMS, CROCO or WRF, and has no variable with the standard_name "
        f"{_GEOGRAPHIC[0]}. Name its currents in flow.u and flow.v."
    )
