"""Arrays of either NumPy or CuPy."""

import sys
from typing import Any

import numpy as np

from ._errors import InputError


def on_gpu(array: Any) -> bool:
    return type(array).__module__.startswith("cupy")


def library(array: Any) -> Any:
    return sys.modules["cupy"] if on_gpu(array) else np


def on_host(array: Any) -> np.ndarray:
    return array.get() if on_gpu(array) else array


def beside(model: Any, array: Any) -> Any:
    """The array, moved if need be to where the model is."""
    return library(model).asarray(array) if on_gpu(model) else on_host(array)


def numbers(name: str, values: Any, kinds: str = "fiu") -> Any:
    """As an array, with no copy of one. A masked array stays masked."""
    if type(values) is not np.ndarray and not on_gpu(values):
        try:
            values = values if isinstance(values, np.ma.MaskedArray) else np.asarray(values)
        except ValueError:
            raise InputError(
                f"{name} must be an array of numbers, with rows of one length"
            ) from None
    dtype = values.dtype
    if dtype.kind not in kinds or (dtype.kind == "f" and dtype.itemsize not in (4, 8)):
        wanted = "float32 or float64" if "f" in kinds else "integers"
        raise InputError(f"{name} must be {wanted}, not {dtype}")
    return values


def unmasked(array: Any) -> Any:
    """Floats, with NaN where they were masked."""
    return array.filled(np.nan) if isinstance(array, np.ma.MaskedArray) else array


def first_true(mask: Any) -> int | None:
    """Its index in the flattened array."""
    return int(mask.argmax()) if mask.any() else None
