"""Releases and sorts particles, as kernels/engines/flow/particle_kernel.h does."""

from typing import Any

import numpy as np

from gpurdm._backends import random
from gpurdm._backends.packing import constant, struct_type

from ..state import FATE_BITS, KEY_BITS, PARTICLE_HEADER, Fate, Row, Task, fates, integers
from .numerics import members

_FOR_RELEASE = constant("engines/flow/particle_kernel.h", "FOR_RELEASE")
_FOR_PIECE, _FOR_PLACE = _FOR_RELEASE + 1, _FOR_RELEASE + 2


def do_task(
    seed: int,
    packed: np.ndarray,
    arrays: tuple[np.ndarray, ...],
    first: int,
    _count: int,
    counters: np.ndarray,
    state: np.ndarray,
    *others: np.ndarray,
) -> None:
    """Do one of the kernel's tasks for a range of particles."""
    params = members(packed)
    if params["task"] == Task.ASSIGN:
        _assign(seed, params, arrays[0], first, state)
    elif params["task"] == Task.RELEASE:
        _release(seed, params, arrays, state)
    elif params["task"] == Task.MOVE:
        integers(others[1])[integers(others[0])[0], 0] = integers(state)[0]
    else:
        rank = arrays[0][integers(state)[Row.COLUMN]].astype(np.int64)
        rank = np.where(fates(state) == Fate.IN_FLUID, rank, params["last_rank"])
        if params["task"] == Task.PLACE:
            order = rank.argsort(kind="stable")
            before = np.arange(len(rank)) - rank[order].searchsorted(rank[order])
            integers(others[0])[0, order] = counters[rank[order]].astype(np.int64) + before
        counters += np.bincount(rank, minlength=len(counters)).astype(np.uint64)


def _entries(table: np.ndarray, offset: int, struct: str, index: np.ndarray) -> np.ndarray:
    """Return some entries of a table of one of the header's structs, in float64."""
    kind = struct_type(PARTICLE_HEADER, struct)
    size = kind.itemsize // 8
    return table[offset + size * index[:, None] + np.arange(size)].astype(float).view(kind)[:, 0]


def _whole(key: np.ndarray) -> np.ndarray:
    return (key["high"].astype(np.int64) << KEY_BITS) + key["low"].astype(np.int64)


def _draw(seed: int, params: dict[str, Any], offset: np.ndarray, index: int) -> np.ndarray:
    numbers = offset.astype(np.uint64) + np.uint64(params["first_particle"])
    return random.Stream(seed, numbers).block(index, random.BIRTH)


def _choose(
    keys: np.ndarray, first: np.ndarray, count: np.ndarray, words: np.ndarray
) -> np.ndarray:
    """Return the last of `count` Keys from `first` on that is at most the variate of two words."""
    high, low = words[:2].astype(np.int64) >> (32 - KEY_BITS)
    found = 0 * high
    while (count > 1).any():
        middle = found + count // 2
        key = _whole(_entries(keys, 0, "Key", first + middle))
        found, count = np.where(key <= (high << KEY_BITS) + low, middle, found), count - count // 2
    return found


def _assign(
    seed: int, params: dict[str, Any], tables: np.ndarray, first: int, state: np.ndarray
) -> None:
    """Give each particle its release and its time within that."""
    offset = params["first_offset"] + first + np.arange(state.shape[1])
    words, count = _draw(seed, params, offset, _FOR_RELEASE), np.array(params["release_count"])
    number = _choose(tables[params["release_keys"] :], 0 * count, count, words)
    duration = _entries(tables, params["releases"], "ReleaseTimes", number)["duration"]
    state[Row.BIRTH_TIME] = random.uniform(words[2]) * duration
    integers(state)[Row.COLUMN], integers(state)[Row.OFFSET] = params["wet_column"], offset
    integers(state)[Row.TAG] = (number << FATE_BITS) + Fate.WAITING


def _release(
    seed: int, params: dict[str, Any], arrays: tuple[np.ndarray, ...], state: np.ndarray
) -> None:
    """Put each particle that is due at a uniformly random point of its source."""
    (tables, pieces, keys), words = arrays, integers(state)
    own = _entries(tables, params["releases"], "ReleaseTimes", words[Row.TAG] >> FATE_BITS)
    birth = own["start"] + np.minimum(state[Row.BIRTH_TIME], own["duration"])
    who = np.flatnonzero((fates(state) == Fate.WAITING) & (birth <= 0))
    source = _entries(tables, params["sources"], "SourceEntry", own["source"][who].astype(int))
    times, count = source["times"], source["times"]["pieces"].astype(np.int64)
    drawn = _draw(seed, params, words[Row.OFFSET, who], _FOR_PIECE)
    time = (birth[who] - times["start"]) * times["per_second"] + random.uniform(drawn[2])
    first = (
        _whole(source["tables"]["first_key"]) + time.clip(0, times["last_time"]).astype(int) * count
    )
    piece = _whole(source["tables"]["first_piece"]) + _choose(keys, first, count, drawn)
    entry = _entries(pieces, 0, "PieceEntry", piece)
    origin, sides = entry["origin"], entry["sides"]
    r, s, height, _ = random.uniform(_draw(seed, params, words[Row.OFFSET, who], _FOR_PLACE))
    r, s = np.where((origin["is_triangle"] > 0) & (r + s > 1), [1 - r, 1 - s], [r, s])
    for row, axis in ((Row.A, "a"), (Row.B, "b")):
        state[row, who] = (
            origin[axis] + r * sides[f"first_{axis}"] + s * sides[f"second_{axis}"]
        ).clip(0, 1)
    state[Row.LAYER_AND_C, who], words[Row.COLUMN, who] = -1 - height, origin["column"]
    words[Row.TAG, who] += Fate.IN_FLUID - Fate.WAITING
