"""Checks the nodes of a table, wherever they came from, and samples functions into nodes."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from .. import _limits
from .._errors import InputError
from .curve import Table

LARGEST_K = 1e20  # above any real diffusivity and below the usual fill values


def numeric_array(name: str, values: object, most: int) -> np.ndarray:
    """Return an argument of at most `most` numbers as floats, with NaN where it was masked."""
    size = math.prod(getattr(values, "shape", [len(values) if hasattr(values, "__len__") else 1]))
    _limits.require(f"the number of values in {name}", size, most)
    try:
        # A masked array looks at every item of a list.
        may_be_masked = hasattr(values, "mask") or size < 9999
        array = np.ma.asarray(values) if may_be_masked else np.asarray(values)
    except ValueError:
        raise InputError(f"{name} must have rows of one length") from None
    if array.dtype.kind not in "fiu":
        raise InputError(f"{name} must hold numbers only")
    return np.array(np.ma.filled(array.astype(float), np.nan))


def ascending_order(z: np.ndarray, where: Callable[[int], str]) -> slice:
    """Check that z only rises or only falls, and return the slice that makes it rise."""
    if not np.isfinite(z).all():
        row = int(np.argmin(np.isfinite(z)))
        raise InputError(f"{where(row)}: z is {z[row]}, not a finite number")
    steps = np.sign(np.diff(z))
    if not steps.any():
        raise InputError(f"{where(0)}: a profile needs at least two different heights")
    direction = 1 if (steps.sum() or steps[steps != 0][0]) > 0 else -1
    if (steps == -direction).any():
        row = int(np.argmax(steps == -direction)) + 1
        raise InputError(
            f"{where(row)}: z = {z[row]:g} after {z[row - 1]:g} is out of order; "
            "heights must only rise or only fall"
        )
    return slice(None, None, direction)


def make_table(
    z: np.ndarray,
    k: np.ndarray,
    times: np.ndarray | None,
    tolerance: float,
    where: Callable[[int], str],
) -> Table:
    """Check the nodes and return their table. `k` is (times, nodes), and `where` names a node for a
    message, by its row or its line in a file."""
    _limits.require(f"{where(0)}: the number of nodes", len(z), _limits.NODES)
    _limits.require(f"{where(0)}: nodes x times", k.size, _limits.TABLE_VALUES)
    order = ascending_order(z, where)
    _limits.require(f"{where(int(np.abs(z).argmax()))}: |z|", np.abs(z).max(), _limits.LENGTH)
    bad = ~((k >= 0) & (k < LARGEST_K))
    if bad.any():
        frame, row = np.argwhere(bad)[0]
        value = k[frame, row]
        cause = "is negative" if value < 0 else "is not a finite diffusivity"
        when = "" if times is None else f", t = {times[frame]:g}"
        raise InputError(f"{where(int(row))}: K = {value:g} at z = {z[row]:g}{when} {cause}")
    thrice = z[2:] == z[:-2]
    if thrice.any():
        row = int(np.argmax(thrice)) + 2
        raise InputError(f"{where(row)}: z = {z[row]:g} appears three times; a jump needs two")
    if times is not None and not (np.isfinite(times).all() and (np.diff(times) > 0).all()):
        raise InputError(f"{where(0)}: the times of K must be finite and rise")
    z, k = z[order] + 0.0, k[:, order]
    # The outer side of a jump at either end lies beyond the wall.
    inner = slice(int(z[0] == z[1]), len(z) - int(z[-1] == z[-2]))
    changing = times is not None and len(times) > 1
    return Table(z[inner].copy(), k[:, inner].copy(), times if changing else None, tolerance)


def sample(
    function: Callable[[Any], Any], bottom: float, top: float, tolerance: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return z and K at nodes that follow a function. Intervals are halved until the line across
    each is within the tolerance at its midpoint."""
    z = np.linspace(bottom, top, 2049)
    k = _evaluate(function, z)
    narrowest = max(1e-9 * (top - bottom), 8 * np.spacing(max(abs(bottom), abs(top))))
    unsettled = np.arange(len(z) - 1)
    while len(unsettled) and len(z) + len(unsettled) <= _limits.NODES:
        middle = (z[unsettled] + z[unsettled + 1]) / 2
        value = _evaluate(function, middle)
        missed = np.abs(value - (k[unsettled] + k[unsettled + 1]) / 2) > tolerance * np.abs(value)
        missed &= (middle - z[unsettled] > narrowest) & (value >= 0)
        z, k = np.insert(z, unsettled + 1, middle), np.insert(k, unsettled + 1, value)
        left = (unsettled + np.arange(len(unsettled)))[missed]
        unsettled = np.sort(np.concatenate([left, left + 1]))
    if len(unsettled):
        raise InputError(
            f"from_function: {_limits.NODES:,} nodes cannot follow this function; "
            "give a larger thinning"
        )
    # A function meant to vanish at a wall, such as a sine, can round to either side of 0 there.
    for end, neighbour in ((0, 1), (-1, -2)):
        if -1e-12 * np.abs(k).max() < k[end] < 0 <= k[neighbour]:
            k[end] = 0.0
    return z, k


def _evaluate(function: Callable[[Any], Any], z: np.ndarray) -> np.ndarray:
    try:
        return np.broadcast_to(np.asarray(function(z.copy()), float), z.shape).copy()
    except (TypeError, ValueError):  # written for one height at a time
        return np.array([float(function(float(height))) for height in z])
