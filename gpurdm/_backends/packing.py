"""Lays out parameters and tables as a kernel's header declares them.

The layout of each struct and the members of each enum are read from the C++ source, so they are
declared only once.
"""

import ctypes
import re
from functools import cache, lru_cache
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np
from numpy.lib.recfunctions import flatten_descr, structured_to_unstructured
from numpy.typing import ArrayLike

from .._bundled import bundled

_WORDS = {"int": "i4", "u32": "u4", "i64": "i8", "u64": "u8"}
_WEYL = np.array([0x9E3779B9, 0xBB67AE85], np.uint64)  # Philox adds these to its key each round


@cache
def _declarations(header: str) -> str:
    """Return the text of a header after that of all that it includes, without the comments."""
    text = re.sub(r"//.*", "", (bundled("kernels") / header).read_text())
    included = re.findall(r'#include "(.*)"', text)
    return "".join(_declarations(str(Path(header).parent / name)) for name in included) + text


@cache
def structs(header: str, precision: str) -> dict[str, np.dtype]:
    """Return the layout of each struct that a header declares or includes, if that holds only
    numbers, arrays and other such structs. A vec4's type T stands for the precision."""
    found: dict[str, np.dtype] = {}
    text = _declarations(header).replace("<T>", "")
    for name, body in re.findall(r"^struct (\w+) {([\w\s,;\[\]]*)};", text, re.M):
        types: dict[str, Any] = _WORDS | {"Scalar": precision, "T": precision} | found
        declared = re.findall(r"(\w+) ([^;]*);", body)
        if all(kind in types for kind, _ in declared):
            members = [
                (member, types[kind], (int(size),) if size else ())
                for kind, names in declared
                for member, size in re.findall(r"(\w+)(?:\[(\d+)\])?", names)
            ]
            found[name] = np.dtype(members, align=True)
    return found


def struct_type(header: str, name: str, precision: str = "float64") -> np.dtype:
    """Return the layout of a table's vec4, which kernels/core/vec4.h explains."""
    return structs(header, precision)[name]


def pack_structs(header: str, struct: str, /, **fields: ArrayLike) -> np.ndarray:
    """Return a table of one of a header's structs, as plain numbers along a last axis.

    The fields broadcast, and one that is left out is 0. The fields of a nested struct go by their
    own names.
    """
    kind = np.dtype(list(flatten_descr(struct_type(header, struct))))
    table = np.zeros(np.broadcast_shapes(*map(np.shape, fields.values())), kind)
    for name, values in fields.items():
        table[name] = values
    return structured_to_unstructured(table)


@cache
def enumeration(header: str, name: str) -> SimpleNamespace:
    """Return the members of a header's enum, which must count up from 0."""
    (body,) = set(re.findall(rf"enum {name}\b[^{{]*{{([\w\s,]*)}}", _declarations(header)))
    return SimpleNamespace(**{each: n for n, each in enumerate(re.findall(r"\w+", body))})


def constant(header: str, name: str) -> int:
    """Return the value of a whole number that a header declares."""
    return int(real_constant(header, name))


def real_constant(header: str, name: str) -> float:
    """Return the value of a number, or of a power of two, that a header declares."""
    pattern = rf"\b{name} = (?:Scalar\()?(-?\d[-\d.e]*)(?: << (\d+))?[,;)]"
    ((value, shift),) = set(re.findall(pattern, _declarations(header)))
    return float(value) * 2.0 ** int(shift or 0)


def real_constants(header: str, names: str) -> list[float]:
    """Return the values of several of a header's numbers, whose names are separated by spaces."""
    return [real_constant(header, name) for name in names.split()]


PARKING_SCALARS = constant("core/launch.h", "PARKING_SCALARS")  # the room for a parked particle


class Packer:
    """Fills a header's `struct Params` by name, and joins a job's tables into one array."""

    def __init__(self, header: str, precision: str) -> None:
        self.precision, self.params = precision, np.zeros((), structs(header, precision)["Params"])
        self._parts, self.size = [np.zeros(4, precision)], 4

    def set(self, path: str, **members: object) -> None:
        """Set members of the params. `path` names the nested struct that holds them, such as "grid
        x", or is "" for Params itself."""
        struct = self.params
        for name in path.split():
            struct = struct[name]
        for name, value in members.items():
            struct[name] = value

    def add(self, values: np.ndarray) -> int:
        """Append a table, and return its offset in Scalars. Each table starts at a multiple of
        four, so that a kernel can load whole vec4s from it."""
        offset, padding = self.size, np.zeros(-values.size % 4, self.precision)
        self._parts += [values.astype(self.precision).ravel(), padding]
        self.size += values.size + len(padding)
        return offset

    @property
    def tables(self) -> np.ndarray:
        """This array holds all the tables that have been added, after four zeros."""
        return np.concatenate(self._parts)


_LAUNCH = structs("core/launch.h", "float32")["Launch"]
_Launch: Any = np.ctypeslib.as_ctypes_type(_LAUNCH)  # far quicker to fill than an array


@lru_cache(maxsize=16)
def _blank_launch(seed: int) -> bytes:
    """Return the bytes of a Launch that is empty but for the Philox round keys of a seed."""
    launch = np.zeros((), _LAUNCH)
    key = np.array([seed & 0xFFFFFFFF, seed >> 32], np.uint64)
    launch["round_keys"] = (key + np.arange(10, dtype=np.uint64)[:, None] * _WEYL).ravel()
    return launch.tobytes()


def pack_launch(seed: int, fields: list[tuple[int, Any]], **members: int) -> ctypes.Structure:
    """Return the Launch of kernels/core/launch.h, with the given members set.

    `fields` holds an (address, array) pair for each field. A field with a single item on its last
    axis gets a stride of 0, so that every particle reads that item.
    """
    launch = _Launch.from_buffer_copy(_blank_launch(seed))
    for name, value in members.items():
        setattr(launch, name, value)
    for number, (address, field) in enumerate(fields):
        stride = field.strides[-1] * (field.shape[-1] > 1)
        launch.fields[number] = address, stride, field.strides[0], field.dtype.itemsize
    return launch


def as_argument(launch: ctypes.Structure) -> np.ndarray:
    """Return a Launch as an array of no dimensions, because CuPy 14.0 takes no struct scalar."""
    return np.ndarray((), _LAUNCH, bytearray(launch))


def quick_copy(struct: np.ndarray) -> np.ndarray:
    """Return a copy of a struct, made from its bytes. NumPy's own copy goes member by member."""
    return np.ndarray((), struct.dtype, bytearray(struct.tobytes()))
