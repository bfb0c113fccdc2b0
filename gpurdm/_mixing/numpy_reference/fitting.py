"""K fitted to a geodesic step in columns that keep their number of nodes, as in
kernels/mixing/fitting.h, which explains the terms."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from gpurdm._backends.packing import real_constants

_HEADER = "mixing/fitting.h"  # which explains these numbers
_REACH, _SLIGHT, _SHARP, _LOWEST = real_constants(_HEADER, "REACH SLIGHT SHARP LOWEST")
_FARTHEST, _LEAST_GAIN, _FLAT, _FADE = real_constants(_HEADER, "FARTHEST LEAST_GAIN FLAT FADE")
_SHORTEST, _LONGEST = real_constants(_HEADER, "SHORTEST LONGEST")
_TINY = 1e-30


class _Side(NamedTuple):
    """What each node sees to one side: the layer beside it, and the integrals over its window."""

    width: np.ndarray
    k: np.ndarray
    r: np.ndarray
    span: np.ndarray
    length: np.ndarray
    rise: np.ndarray
    resistance: np.ndarray


def fit_to_step(
    z: ArrayLike, k: ArrayLike, first: ArrayLike, dt: ArrayLike
) -> tuple[np.ndarray, np.ndarray]:
    """Return the heights and K with which geodesic steps of length dt best follow the given ones.

    The arrays are (nodes, columns), and heights rise. `first` and `dt` are numbers, or have an item
    for each column. Nodes below `first` are no part of a column, and come back as they are.
    """
    z, k = (np.array(each, float, order="C") for each in np.broadcast_arrays(z, k))
    first, dt = np.broadcast_to(np.maximum(first, 0), z.shape[1:]), np.broadcast_to(dt, z.shape[1:])
    n = np.arange(len(z))[:, None]
    at = row, column = np.nonzero((first < n) & (n < len(z) - 1) & (k > _TINY) & (dt > 0))
    reach = _REACH * np.sqrt(np.maximum(dt[column], _TINY, dtype=float))
    below, above = (_look(z, k, row, column, way, first[column], reach) for way in (-1, 1))
    z[at], k[at] = _moved(z[at], k[at], below, above, reach)
    return z, k


def _look(
    z: np.ndarray,
    k: np.ndarray,
    row: np.ndarray,
    column: np.ndarray,
    way: int,
    first: np.ndarray,
    reach: np.ndarray,
) -> _Side:
    """Walk up or down from the given nodes, to the reach, an end of the column or a zero of K."""
    own = np.sqrt(k[row, column])
    length, rise, resistance = np.zeros((3, len(row)))
    who, r, beside = np.arange(len(row)), own, None
    while beside is None or len(who):
        width, k_far = np.abs(z[row + way, column] - z[row, column]), k[row + way, column]
        far = np.sqrt(np.maximum(k_far, _TINY))
        span = np.minimum(2 * width / (r + far) / reach[who], _LONGEST)
        left = np.maximum(1 - length[who], 0)
        taken = np.minimum(span, left)
        fraction = np.divide(left, span, np.ones(len(who)), where=span > left)
        end = r * (1 - fraction) + far * fraction
        length[who] += taken
        rise[who] += taken * ((r + end) / 2 - own[who])
        mean = (np.abs(np.log(end / r)) + 0.01) / (np.abs(end - r) + 0.005 * (r + end))
        resistance[who] += taken * mean
        beside, row = beside or (width, k_far, far, span), row + way
        goes = (span < left) & (k_far > _TINY) & (row > first[who]) & (row < len(z) - 1)
        who, row, column, r = who[goes], row[goes], column[goes], far[goes]
    return _Side(*beside, length, rise, resistance)


def _target(r: np.ndarray, below: _Side, above: _Side) -> np.ndarray:
    """Return the sqrt(K) that each node would take if the levels were fine."""
    a, b = np.maximum(below.length, _SHORTEST), np.maximum(above.length, _SHORTEST)
    down, up = below.rise / a, above.rise / b
    fade = np.minimum(_FADE * (np.minimum(a, b) - _SHORTEST) / (a + b), 1)
    mean = r + fade * (down * b + up * a) / (a + b)
    depth = np.maximum(np.minimum(down, up) - _FLAT * r, 0)
    easier = np.minimum(below.resistance, above.resistance)
    difference = np.abs(above.resistance - below.resistance)
    most = (depth + r) / np.maximum(depth * difference / 2 + easier * (depth + r), _SHORTEST)
    return np.clip(mean, _LOWEST * r, np.maximum(most, r))


def _moved(
    z: np.ndarray, k: np.ndarray, below: _Side, above: _Side, reach: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Slide each node, and then raise or lower it by what the slide has left to do."""
    r = np.sqrt(k)
    aim = _target(r, below, above)
    excess = (aim - r) / np.maximum(aim, r)
    extra = excess * (_SLIGHT + (_SHARP - _SLIGHT) * np.maximum(excess, 0))
    holds = np.array([side.span * r / np.maximum(side.r, r) for side in (below, above)])

    down = holds[0] > holds[1]
    into, other = _Side(*np.where(down, below, above)), _Side(*np.where(down, above, below))
    evenness = np.maximum(holds.min(axis=0), 1) / np.maximum(holds.max(axis=0), 1)
    kink = other.r - r + (into.r - r) * other.span / np.maximum(into.span, 1)
    gain = np.clip(kink / np.maximum(other.r, r), -4, 4)
    wanted = (1 - evenness**2) * extra * gain / (gain**2 + _LEAST_GAIN**2)
    layer = np.maximum(into.width / (r * reach), _SHORTEST)
    slide = np.clip(wanted, 0, np.minimum(_FARTHEST * layer, 1))

    hold, done = np.maximum(holds.sum(axis=0) - slide, _SHORTEST), slide * gain
    balance = (hold + extra - np.minimum(done, 0)) / (hold + np.maximum(done, 0))
    ratio = np.clip(balance, np.minimum(aim / r, 1), np.maximum(aim / r, 1))
    fraction = slide / layer
    return z + np.where(down, -fraction, fraction) * into.width, (
        k + fraction * (into.k - k)
    ) * ratio**2
