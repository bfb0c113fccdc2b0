"""Small functions that the modules of the flow's NumPy reference share."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

TINY = 1e-30


def members(struct: np.ndarray) -> Any:
    """Return a packed struct as nested dicts of Python's own numbers."""
    names = struct.dtype.names
    return {name: members(struct[name]) for name in names} if names else struct.tolist()


def at_time(field: np.ndarray, time_weight: ArrayLike) -> np.ndarray:
    """Return the values of a field that is linear in time. `time_weight` goes with the first
    axis."""
    first, change = field["start"].astype(float), field["change"]
    return first + np.reshape(time_weight, (-1, *[1] * (first.ndim - 1))) * change


def exprel(x: np.ndarray) -> np.ndarray:
    """Return (e^x - 1) / x."""
    from scipy import special

    return special.exprel(np.minimum(x, 80))


def along(values: np.ndarray, index: np.ndarray) -> np.ndarray:
    """Return one item of each row."""
    return values[np.arange(len(values)), index]


def cell_of(nodes: np.ndarray, values: np.ndarray, first: ArrayLike = 0) -> np.ndarray:
    """Return the cell between each row's rising nodes that holds its value, or else the nearest."""
    return np.maximum((nodes[:, 1:-1] <= values[:, None]).sum(axis=1), first)
