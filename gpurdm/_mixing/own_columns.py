"""Checks the caller's arrays of a column of K for each particle, and keeps views of them."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from .. import _limits
from .._arrays import Array, beside, first_true, library, numbers, on_gpu, on_host, unmasked
from .._errors import InputError
from .._profiles.curve import Table
from .._profiles.nodes import LARGEST_K

_VALUES_AT_ONCE = 2**19  # so that checking makes nothing as large as K


@dataclass(frozen=True, eq=False)
class OwnColumns:
    """A column of K for each particle, on rising levels, in NumPy or CuPy arrays. An array whose
    last axis has one item serves every particle."""

    z: Array  # (levels, particles)
    k: Array
    first: Array  # the first level over the bed; `levels` where there is none
    bottom: Array  # the heights of that level and of the last
    top: Array
    extremes: tuple[float, float] = (0.0, 0.0)  # of K
    has_empty: bool = False

    @classmethod
    def shared(cls, table: Table) -> "OwnColumns":
        """Return one table as the column of every particle."""
        _limits.require("the number of K's nodes", len(table.z), _limits.LEVELS, "Thin it more.")
        return cls(table.z[:, None], table.k[:1].T, np.zeros(1), table.z[:1], table.z[-1:])

    def table(self, particle: int, bottom: float, top: float) -> Table:
        """Return one particle's column between two walls."""
        z, k, first = (
            on_host(each[..., min(particle, each.shape[-1] - 1)]).astype(float)
            for each in (self.z, self.k, self.first[None])
        )
        z, k = z[int(first[0]) :], k[int(first[0]) :]
        z = np.concatenate([[min(bottom, z[0]) - 1], z, [max(top, z[-1]) + 1]])
        return Table(z, np.pad(k, 1, "edge")[None]).between(bottom, top)

    def __call__(self, heights: np.ndarray) -> np.ndarray:
        """Return K at a height for each particle."""
        z, k = np.broadcast_arrays(on_host(self.z), on_host(self.k))
        first, each = on_host(self.first).astype(int), np.arange(k.shape[1])
        above = ((z <= heights) | (np.arange(len(z))[:, None] < first)).sum(axis=0)
        lower, upper = (np.clip(np.maximum(n, first), 0, len(z) - 1) for n in (above - 1, above))
        rise, run = heights - z[lower, each], z[upper, each] - z[lower, each]
        fraction = np.divide(rise, run, 0 * rise, where=upper > lower)
        found = k[lower, each] * (1 - fraction) + k[upper, each] * fraction
        return np.where(first < len(z), found, np.nan)


def read_columns(z: object, k: object) -> OwnColumns:
    """Check the arrays of `Diffusivity.columns`, and return them as columns whose levels rise."""
    k = _floats("k", k)
    z = beside(k, _floats("z", z))
    if len(k.shape) != 2 or not k.shape[0]:
        raise InputError(f"k must have the shape (levels, particles), not {k.shape}")
    if z.shape not in (k.shape, k.shape[:1]):
        turned = " Is k transposed?" if z.shape == k.shape[1:] else ""
        raise InputError(
            f"z has the shape {z.shape}, but k needs {k.shape[:1]} or {k.shape}.{turned}"
        )
    _limits.require("k: the number of levels", k.shape[0], _limits.LEVELS)
    z, xp = z[:, None] if len(z.shape) == 1 else z, library(k)
    order = slice(None, None, -1 if _falls(z) else 1)
    rows, z, k = range(k.shape[0])[order], z[order], k[order]
    first, extremes = xp.zeros(k.shape[1], np.float32), (LARGEST_K, 0.0)
    for part in _parts(k):
        own = unmasked(z if z.shape[1] == 1 else z[:, part])
        first[part], low, high = _check(own, unmasked(k[:, part]), rows, part.start)
        extremes = min(extremes[0], low), max(extremes[1], high)
    z, k = (each.data if isinstance(each, np.ma.MaskedArray) else each for each in (z, k))
    deepest = float(first.max()) if k.shape[1] else 0
    if deepest == 0:
        return OwnColumns(z, k, xp.zeros(1, np.float32), z[0], z[-1], extremes)
    level = first.clip(0, len(rows) - 1).astype(np.int64)
    bottom = z[level, 0] if z.shape[1] == 1 else z[level, xp.arange(k.shape[1])]
    return OwnColumns(z, k, first, bottom, z[-1], extremes, deepest == len(rows))


def _floats(name: str, values: object) -> Array:
    array = numbers(name, values)
    plain = array.dtype.kind == "f" and array.dtype.isnative
    return array if plain and (on_gpu(array) or array.flags.aligned) else array.astype(np.float64)


def _parts(array: Array) -> Iterator[slice]:
    """Yield slices of the particles that are small enough to check at once."""
    size = max((64 if on_gpu(array) else 1) * _VALUES_AT_ONCE // array.shape[0], 1)
    return (slice(start, start + size) for start in range(0, array.shape[1], size))


def _falls(z: Array) -> bool:
    """Return whether the levels run downward."""
    for part in _parts(z):
        lower, upper = unmasked(z[:-1, part]), unmasked(z[1:, part])
        rises, falls = int((upper > lower).sum()), int((upper < lower).sum())
        if rises or falls:
            return falls > rises
    return False


def _check(z: Array, k: Array, rows: range, start: int) -> tuple[Array, float, float]:
    """Check some columns, and return each one's first level and the extremes of K. `rows` and
    `start` turn indices back into the caller's, for messages."""

    def refuse(name: str, values: Array, bad: Array, cause: str, shift: int = 0) -> None:
        if (index := first_true(bad)) is not None:
            row, column = divmod(index, bad.shape[1])
            alone = name == "z" and values.shape[1] == 1 < k.shape[1]
            where = f"{rows[row + shift]}{'' if alone else f', {start + column}'}"
            value = float(values[row + shift, 0 if alone else column])
            raise InputError(f"{name}[{where}] = {value:g} {cause}")

    low, high, farthest = float(k.min()), float(k.max()), float(abs(z).max())
    whole = low >= 0 and high < LARGEST_K and farthest <= _limits.LENGTH
    disorder, first = z[1:] < z[:-1], 0
    if not whole:
        present = (k == k) & (z == z)
        refuse("k", k, k < 0, "is negative")
        refuse("k", k, k >= LARGEST_K, "is not a finite diffusivity; use NaN under the bed")
        refuse("z", z, present & (abs(z) > _limits.LENGTH), "is not a finite height")
        cause = "has a level under it; only those under the bed may be missing, and z points up"
        refuse("k", k, present[:-1] & (k[1:] != k[1:]), cause, 1)
        refuse("z", z, present[:-1] & ~present[1:], cause, 1)
        disorder, first = disorder & present[:-1], len(rows) - present.sum(axis=0)
        high = float(library(k).where(present, k, 0).max())
        low = float(library(k).where(present, k, high).min())
    refuse(
        "z", z, disorder, "is out of order; in all columns, heights must only rise or only fall", 1
    )
    return first, low, high
