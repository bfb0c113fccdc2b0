"""Reads variables from a model's files, and checks that all the files share one grid."""

import copy
import itertools
from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np

from gpurdm._errors import InputError
from gpurdm._readers.attributes import attributes, values_of
from gpurdm._readers.units import parse_unit

from ..geometry import wrapped
from .netcdf import Inputs, label, reading
from .timeline import Record, Timeline, time_dims

if TYPE_CHECKING:
    import xarray as xr

Slices = dict[str, tuple[slice, ...]]  # by dimension: the stretches to read, in their order


class Files(Timeline):
    """Reads any variable at any record, within the `slices` of a window."""

    def __init__(self, sources: Inputs, grids: Inputs, bare_stamps: bool) -> None:
        super().__init__(sources, grids, bare_stamps)
        self.slices: Slices = {}
        self._places: dict[tuple[int, str], np.ndarray | slice] = {}

    def within(self, slices: Slices) -> "Files":
        """Return the same files, cut to a part of their grid."""
        part = copy.copy(self)
        part.slices, part.findings = slices, copy.deepcopy(self.findings)
        return part

    def align_on(self, axes: list[str]) -> None:
        """Take every variable at the currents' own points on some axes, which other files may have
        in another order or over a wider range."""
        home = self._dataset(self.records[0].file)
        self._aligned = {name: self.values(name, 0) for name in axes if name in home.variables}

    def _points(self, number: int, axis: str) -> np.ndarray | slice:
        """Return where one file has the currents' own points on an axis."""
        if (number, axis) not in self._places:
            array, ours = self._dataset(number)[axis], self._aligned[axis]
            theirs = values_of(array, label(self.sources[number]))
            found: np.ndarray | slice = slice(None)
            if not np.array_equal(ours, theirs):
                gaps = np.subtract.outer(ours, theirs, dtype=np.float32)
                gaps = np.abs(wrapped(gaps) if "lon" in axis.lower() else gaps)
                if (gaps.min(axis=1) > 0.02 * np.abs(np.gradient(ours))).any():
                    raise self._other_grid(Record(number, 0, 0), axis)
                found = gaps.argmin(axis=1)
            self._places[number, axis] = found
        return self._places[number, axis]

    def _stored(self, name: str, place: Record, dims: tuple) -> "xr.DataArray":
        """Return one record of a variable, unread and uncut, with its axes in the order given."""
        array, axis = self._dataset(place.file)[name], self._time_axis(place.file, name)
        for dim in (self._time_dims if axis is None else time_dims(axis)) & set(array.dims):
            array = array.isel({dim: place.index * (array.sizes[dim] > 1)})
        for key in self._aligned.keys() & self._dims[place.file].keys():
            if (dim := self._dims[place.file][key][0]) in array.dims:
                array = array.isel({dim: self._points(place.file, key)})
        others = [dim for dim in array.dims if dim not in dims]
        if dims and set(dims) <= set(array.dims) and self.records:
            sizes = self.arrays[self._lead].sizes
            if any(array.sizes[dim] != sizes.get(dim, array.sizes[dim]) for dim in dims):
                raise self._other_grid(place, f"the shape of {name}")
        if dims and (set(dims) - set(array.dims) or any(array.sizes[dim] > 1 for dim in others)):
            raise InputError(
                f"{label(self.sources[place.file])}: {name} has the dimensions {array.dims}, and "
                f"so is not on the velocities' own points, {dims}"
            )
        return array.squeeze(others).transpose(*dims) if dims else _in_the_models_order(array)

    def variable(self, name: str, record: int | None = None) -> "xr.DataArray":
        """Return one record of a variable unread, for its shape and its attributes."""
        with reading:
            array = self._stored(name, self.holders(name, record)[0][1], ())
            return array.isel({d: np.r_[self.slices[d]] for d in array.dims if d in self.slices})

    def values(
        self,
        name: str,
        record: int | None = None,
        si: str | None = None,
        dims: tuple = (),
        dtype: type = float,
    ) -> np.ndarray:
        """Return a variable's values, in SI if that unit is named, with NaN for what is missing."""
        first, *others = self.holders(name, record)
        values = self._read(name, first[1], si, dims, dtype)
        for weight, place in others:
            values += weight * (self._read(name, place, si, dims, dtype) - values)
        return values

    def field(self, name: str, record: int | None, si: str | None, dims: tuple = ()) -> np.ndarray:
        """Return `values` in float32, which is enough for a 3-D field and far quicker."""
        return self.values(name, record, si, dims, np.float32)

    def _read(
        self, name: str, place: Record, si: str | None = None, dims: tuple = (), dtype: type = float
    ) -> np.ndarray:
        """Return one stored record of a variable, cut to the window."""
        where = label(self.sources[place.file])
        with reading:
            array = self._stored(name, place, dims)
            try:
                values = self._cut(
                    array, [dim for dim in array.dims if dim in self.slices], where, dtype
                )
            except (OSError, RuntimeError) as error:
                raise InputError(
                    f"{where}, record {place.index}: {name!r} cannot be read ({error})"
                ) from None
        if si and (written := str(attributes(array).get("units", "")).strip()):
            unit = parse_unit(written)
            if unit is None or unit.si != si:
                raise InputError(f"{where}: {name!r} is in {written!r}, which is not {si}")
            if unit.size != 1:
                values *= float(unit.size)
        elif si:
            self.findings.unitless[name] = si
        return values

    def _cut(self, array: "xr.DataArray", dims: list[str], where: str, dtype: type) -> np.ndarray:
        """Read an array's slices along some dimensions, and join them."""
        if not dims:
            return values_of(array, where, dtype=dtype)
        pieces = [
            self._cut(array.isel({dims[0]: s}), dims[1:], where, dtype)
            for s in self.slices[dims[0]]
        ]
        return np.concatenate(pieces, array.dims.index(dims[0])) if pieces[1:] else pieces[0]

    def constant(self, *names: str) -> np.ndarray | None:
        """Return a variable's values, or else a global attribute's."""
        if name := self.find(*names):
            return self.values(name)
        given = next((self.attrs[name] for name in names if name in self.attrs), None)
        return None if given is None else np.asarray(given, float)

    def require_one_grid(self, fixed: list[str], inputs: Iterable[str], records: list[int]) -> None:
        """Refuse a file that holds some of the inputs at those records, if its shapes or its own
        `fixed` variables differ from the others'. Longitudes may differ by whole turns."""
        places: dict[int, Record] = {}
        for name in inputs:
            first, seen = self.holders(name, 0)[0][1], set()
            for _, place in itertools.chain(*(self.holders(name, n) for n in records)):
                if place.file not in seen:
                    seen.add(places.setdefault(place.file, place).file)
                    if self._stored(name, place, ()).sizes != self._stored(name, first, ()).sizes:
                        raise self._other_grid(place, f"the shape of {name}")
        used = {name: self.holders(name, None)[0][1] for name in filter(self.find, fixed)}
        places = {
            each.file: each for each in used.values() if each.file not in self._grids
        } | places
        for name, place in used.items():
            home = self.holders(name, 0)[0][1]
            for other in places.values():
                if name in self._dims[other.file] and not self._agree(name, home, other):
                    raise self._other_grid(other, name)
            if not self._agree(name, home, place):
                self.findings.warn(
                    f"{name} differs between flow.grid and {self.name}. The grid's is used."
                )

    def _agree(self, name: str, first: Record, second: Record) -> bool:
        """Return whether two files hold the same values of a variable, where both have any."""
        if first.file == second.file:
            return True
        dims = self._stored(name, first, ()).dims
        same = set(dims) == set(self._stored(name, second, ()).dims)
        ours, theirs = (self._read(name, each, None, dims * same) for each in (first, second))
        if ours.shape != theirs.shape:
            return False
        theirs = wrapped(theirs, ours) if "lon" in name.lower() else theirs
        return bool((np.isclose(ours, theirs, 1e-4, 5e-5) | np.isnan(ours + theirs)).all())

    def _other_grid(self, place: Record, what: str) -> InputError:
        return InputError(
            f"{label(self.sources[place.file])}, record {place.index} has another grid than "
            f"{self.where(0)}: it differs in {what}. All of flow.files must share one."
        )


def _in_the_models_order(array: "xr.DataArray") -> "xr.DataArray":
    """Return a variable of ROMS or WRF with its level, its row and its column in that order."""
    starts = ("s_", "bottom_top"), ("eta_", "south_north"), ("xi_", "west_east")
    dims = [dim for each in starts for dim in array.dims if str(dim).startswith(each)]
    return array.transpose(*dims) if len(dims) == array.ndim else array
