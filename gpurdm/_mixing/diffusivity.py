"""The public description of an eddy diffusivity."""

import os
from collections.abc import Callable, Mapping
from dataclasses import fields
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from .. import _limits
from .._arrays import on_host
from .._errors import InputError, number, positive
from .._profiles.curve import Curve, Polynomial, Table
from .._profiles.nodes import make_table, numeric_array, sample
from .._quantities import in_si
from .._readers import read_profile
from .._readers.options import ReadOptions
from .._readers.units import DIFFUSIVITY, LENGTH, TIME
from .own_columns import OwnColumns, read_columns

if TYPE_CHECKING:
    import xarray as xr

THINNING = 1e-3


class Diffusivity:
    """An eddy diffusivity K(z) or K(z, t), in m2/s. Make one with the class methods.

    Attributes
    ----------
    bottom, top : float or None
        The ends of a bounded profile, in m.
    description : str
        What the profile is, and how its file was understood.
    """

    def __init__(
        self, _k: Curve | OwnColumns, _ends: tuple[float, float] | None, _words: str
    ) -> None:
        self._k = _k
        self.bottom = None if _ends is None else _ends[0]
        self.top = None if _ends is None else _ends[1]
        self.description = _words

    @property
    def _curve(self) -> Curve:
        if isinstance(self._k, OwnColumns):
            raise InputError("a diffusivity with a column for each particle is only for `advance`")
        return self._k

    @classmethod
    def linear(cls, slope: float, value: float = 0.0) -> "Diffusivity":
        """Return K = value + slope z.

        Parameters
        ----------
        slope : float
            dK/dz, in m/s.
        value : float, optional
            K at z = 0, in m2/s.
        """
        curve = Polynomial(number("value", value), number("slope", slope))
        if curve.slope == 0 and curve.value < 0:
            raise InputError(f"value = {value:g} makes K negative everywhere")
        terms = [f"{curve.value:g}"] if curve.value or not curve.slope else []
        terms += [f"{curve.slope:g} z"] if curve.slope else []
        return cls(curve, None, f"K = {' + '.join(terms)}".replace("+ -", "- "))

    @classmethod
    def parabolic(cls, slope: float, height: float) -> "Diffusivity":
        """Return K = slope z (1 - z / height), between 0 and height.

        Parameters
        ----------
        slope : float
            dK/dz at z = 0, in m/s.
        height : float
            The height of the top, in m.
        """
        slope, height = positive("slope", slope), positive("height", height)
        curve = Polynomial(0.0, slope, -slope / height)
        return cls(curve, (0.0, height), f"K = {slope:g} z (1 - z / {height:g})")

    @classmethod
    def table(
        cls,
        z: ArrayLike,
        k: ArrayLike,
        *,
        times: ArrayLike | None = None,
        thinning: float = THINNING,
    ) -> "Diffusivity":
        """Return a K that is linear between nodes.

        Parameters
        ----------
        z : array_like
            The nodes' heights in m, which rise or fall. A repeated height is a jump.
        k : array_like
            K at the nodes, in m2/s. With `times`, it has a row for each.
        times : array_like, optional
            Rising times in s, between which K is linear too.
        thinning : float, optional
            Nodes are dropped if a straight line replaces them within this fraction of K. With 0
            all are kept.
        """
        heights = numeric_array("z", in_si("z", z, LENGTH), _limits.NODES)
        values = numeric_array("k", in_si("k", k, DIFFUSIVITY), _limits.TABLE_VALUES)
        moments = None
        if times is not None:
            moments = numeric_array("times", in_si("times", times, TIME), _limits.TABLE_VALUES)
        if heights.ndim != 1 or len(heights) < 2:
            raise InputError("z must be a list of at least two heights")
        if moments is not None and (moments.ndim != 1 or not len(moments)):
            raise InputError("times must be a list of at least one time")
        wanted = heights.shape if moments is None else (len(moments), len(heights))
        if values.shape != wanted:
            what = "z" if moments is None else "times and z"
            raise InputError(
                f"k has the shape {values.shape}, but to match {what} it needs {wanted}"
            )
        table = make_table(
            heights,
            np.atleast_2d(values),
            moments,
            _thinning(thinning),
            lambda row: f"table row {row + 1} (index {row})",
        )
        return cls._of_table(table, "a table")

    @classmethod
    def columns(cls, z: ArrayLike, k: ArrayLike) -> "Diffusivity":
        """Return a K with a column for each particle of `advance`.

        The arrays are checked now and are not copied, so make a new Diffusivity after changing
        them. Past a column's ends, K keeps its end values.

        Parameters
        ----------
        z : NumPy or CuPy array
            The levels' heights in m, which rise or fall, as (levels,) or in the shape of `k`.
        k : NumPy or CuPy array
            K in m2/s, as (levels, particles), with NaN under the bed.
        """
        own = read_columns(in_si("z", z, LENGTH), in_si("k", k, DIFFUSIVITY))
        return cls(own, None, f"{own.k.shape[1]:,} columns of {own.k.shape[0]:,} levels")

    @classmethod
    def from_function(
        cls,
        f: Callable[[np.ndarray], ArrayLike],
        bottom: float,
        top: float,
        *,
        thinning: float = THINNING,
    ) -> "Diffusivity":
        """Return K = f(z) between two walls, as a table.

        Parameters
        ----------
        f : callable
            K in m2/s, given an array of heights in m, or else one height at a time.
        bottom, top : float
            The heights of the walls, in m.
        thinning : float, optional
            The table follows f to about this fraction of K.
        """
        if not callable(f):
            raise InputError(f"f must be a function of z, not {f!r:.60}")
        if number("bottom", bottom) >= number("top", top):
            raise InputError(f"top ({top:g}) must be above bottom ({bottom:g})")
        thinning = _thinning(thinning)
        z, k = sample(f, float(bottom), float(top), max(thinning, 1e-6) / 2)
        table = make_table(z, k[None], None, thinning, lambda row: "from_function")
        return cls._of_table(table, "a function")

    @classmethod
    def from_file(
        cls,
        path: "str | os.PathLike[str] | xr.DataArray | xr.Dataset",
        *,
        z_column: str | int | None = None,
        k_column: str | int | None = None,
        time_column: str | int | None = None,
        variable: str | None = None,
        z_units: str | None = None,
        k_units: str | None = None,
        time_units: str | None = None,
        positive: str | None = None,
        decimal: str | None = None,
        sheet: str | None = None,
        select: Mapping[str, int] | None = None,
        thinning: float = THINNING,
    ) -> "Diffusivity":
        """Read K from a text table, an Excel sheet, a NetCDF file or an xarray object.

        The keywords settle what the file leaves open. docs/files.md describes each in full.

        Parameters
        ----------
        path : str, path, xarray.DataArray or xarray.Dataset
            The file or the data.
        z_column, k_column, time_column : str or int, optional
            The table's columns of height, K and time, by heading or by number.
        variable : str, optional
            The NetCDF variable that holds K.
        z_units, k_units, time_units : str, optional
            The units of the heights, of K and of the times.
        positive : {"up", "down"}, optional
            Whether the file has heights or depths.
        decimal : str, optional
            The decimal mark of a text table.
        sheet : str, optional
            The name of the Excel sheet.
        select : mapping of str to int, optional
            The index to take along each further dimension of the variable.
        thinning : float, optional
            The same as in `table`.
        """
        given: dict[str, Any] = locals() | {"thinning": _thinning(thinning)}
        options = ReadOptions(**{each.name: given[each.name] for each in fields(ReadOptions)})
        return cls._of_table(*read_profile(path, options))

    @classmethod
    def _of_table(cls, table: Table, origin: str) -> "Diffusivity":
        ends = float(table.z[0]), float(table.z[-1])
        words = f"{len(table.z):,} nodes from z = {ends[0]:g} to {ends[1]:g} m"
        if table.times is not None:
            first, last = table.times[[0, -1]]
            words += f" at {len(table.times):,} times from {first:g} to {last:g} s"
        return cls(table, ends, f"{words}, from {origin}")

    def __call__(self, z: ArrayLike, time: float | None = None) -> np.ndarray:
        """Return K in m2/s. It is NaN outside a bounded profile, and at a jump it is the value
        above.

        Parameters
        ----------
        z : array_like
            Heights in m. With a column for each particle, there is a height for each.
        time : float, optional
            The time in s, which a K that changes in time needs.
        """
        if isinstance(self._k, OwnColumns):
            heights, count = np.asarray(on_host(z), float), self._k.k.shape[1]
            if heights.ndim and heights.size != count:
                raise InputError(f"z has {heights.size:,} heights, but K has {count:,} columns")
            return self._k(heights.ravel()).reshape(heights.shape or -1)
        if self._curve.times is not None:
            if time is None:
                raise InputError("this diffusivity changes in time: give time")
            time = number("time", in_si("time", time, TIME))
            self._require_times(time, time, "time")
        heights = np.asarray(z, float)
        k = self._curve.at_time(0.0 if time is None else time)(heights)
        if self.bottom is None:
            return k
        return np.where((heights >= self.bottom) & (heights <= self.top), k, np.nan)

    def _require_times(self, first: float, last: float, name: str) -> None:
        """Raise an InputError about the input `name`, unless K covers these times."""
        times = self._curve.times
        slack = 0 if times is None else 1e-12 * np.abs(times).max()
        if times is not None and (first < times[0] - slack or last > times[-1] + slack):
            raise InputError(
                f"{name}: K is needed from t = {first:g} to {last:g} s, but the diffusivity "
                f"covers only {times[0]:g} to {times[-1]:g} s"
            )

    def _as_case(self) -> dict[str, Any]:
        """Return the [diffusivity] section that gives this profile again."""
        curve = self._curve
        if isinstance(curve, Polynomial):
            if self.top is None:
                return {"kind": "linear", "slope": curve.slope, "value": curve.value}
            return {"kind": "parabolic", "slope": curve.slope, "height": self.top}
        section = {"kind": "table", "z": curve.z.tolist(), "thinning": curve.tolerance}
        if curve.times is None:
            return section | {"k": curve.k[0].tolist()}
        return section | {"k": curve.k.tolist(), "times": curve.times.tolist()}

    def __repr__(self) -> str:
        return f"<Diffusivity: {self.description}>"


def _thinning(value: Any) -> float:
    if not 0 <= number("thinning", value) <= 0.5:
        raise InputError(f"thinning is a fraction of K from 0 to 0.5, not {value}")
    return float(value)
