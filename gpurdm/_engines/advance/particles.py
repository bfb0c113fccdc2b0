"""Checks and flattens the caller's arrays that have an item for each particle."""

import math
from typing import Any

import numpy as np

from gpurdm import _limits
from gpurdm._arrays import Array, beside, first_true, library, numbers, unmasked
from gpurdm._errors import InputError, number
from gpurdm._quantities import in_si


class Particles:
    """The particles of one call. `z` is a flat copy of the heights, with NaN where they were
    masked."""

    def __init__(self, z: Any) -> None:
        single = z.dtype.kind == "f" and z.dtype.itemsize == 4
        copy = z.astype(np.float32 if single else np.float64, order="C", copy=True)
        self.shape, self.z = z.shape, unmasked(copy).reshape(-1)
        self.plain: tuple | None = None  # its walls and extent, if a like call needs no more checks

    def each(self, name: str, values: object, unit: str) -> Array:
        """Return an argument that is a number, or one for each particle, as an array of z's
        kind."""
        values = in_si(name, values, unit)
        if is_one(values):
            value = math.inf if name == "top" and values == math.inf else number(name, values)
            return library(self.z).full(1, value, self.z.dtype)
        array = self._matching(name, numbers(name, values))
        with np.errstate(over="ignore"):  # a fill value, which the caller refuses
            return beside(self.z, unmasked(array.astype(self.z.dtype, order="C", copy=False)))

    def ids(self, values: object) -> Any:
        """Check the particles' numbers, and return them as unsigned integers."""
        array = self._matching("ids", numbers("ids", values, "iu"))
        if isinstance(array, np.ma.MaskedArray):
            present = beside(self.z, ~np.ma.getmaskarray(array))
            self.require("ids", self.z * math.nan, present, "is masked")
            array = array.filled(0)
        array = beside(self.z, array)
        if array.dtype.kind == "i" and array.min() < 0:
            self.require("ids", array, array >= 0, "is negative")
        return array.astype(np.uint64, order="C", copy=True)

    def require(self, name: str, values: Array, holds: Array, otherwise: str) -> None:
        """Raise an InputError that ends in `otherwise`, unless the mask `holds` is true for every
        particle that has a height."""
        if not holds.all() and (index := first_true(~holds & (self.z == self.z))) is not None:
            label = name if values.size < self.z.size else f"{name}[{index}]"
            raise InputError(f"{label} = {item(values, index):.10g} {otherwise}")

    def extent(self, walls: tuple[float, float]) -> tuple[float, float] | None:
        """Return the lowest and highest z, which must lie between the walls, or None if all are
        NaN."""
        z = self.z
        low, high = extremes(z)
        if math.isnan(low):
            if not (z := z[z == z]).size:
                return None
            low, high = extremes(z)
        if not (walls[0] <= low and high <= walls[1] and high <= _limits.LENGTH):
            self.require_between(*(library(z).full(1, wall, z.dtype) for wall in walls))
            low, high = (min(max(end, walls[0]), walls[1]) for end in (low, high))
        return low, high

    def require_between(self, bottom: Array, top: Array) -> None:
        """Raise an InputError if a height is outside its walls. A wall counts as far out as z's own
        precision rounds it."""
        z = self.z
        inside = (z >= bottom) & (z <= top) & (z <= _limits.LENGTH)
        if not inside.all() and (index := first_true(~inside & (z == z))) is not None:
            value, low, high = (item(each, index) for each in (z, bottom, top))
            digits = 8 if z.dtype.itemsize == 4 else 16
            cause = f"is outside the walls (bottom {low:.{digits}g}, top {high:.{digits}g})"
            cause = cause if abs(value) <= _limits.LENGTH else "is not a finite height"
            raise InputError(f"z[{index}] = {value:.{digits}g} {cause}")

    def _matching(self, name: str, array: Array) -> Array:
        if array.shape != self.shape:
            raise InputError(
                f"{name} has the shape {array.shape}, but to match z it needs {self.shape}"
            )
        return array.reshape(-1)


def extremes(z: Array) -> tuple[float, float]:
    """Return the least and the largest z, or NaN if any is. On a small array this is far quicker
    than min and max."""
    return float(z[z.argmin()]), float(z[z.argmax()])


def is_one(value: object) -> bool:
    """Return whether a value is a single number rather than an array."""
    return not isinstance(value, list | tuple) and getattr(value, "shape", ()) == ()


def item(values: Array, particle: int) -> float:
    """Return a particle's item of an array, which may have one item for all."""
    return float(values[min(particle, values.size - 1)])
