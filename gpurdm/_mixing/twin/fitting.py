"""K fitted to a geodesic step in columns that keep their number of nodes, as in
kernels/mixing/fitting.h, which explains the terms."""

from typing import Any, NamedTuple

import numpy as np

REACH = 0.9
_SLIGHT, _SHARP = 1.65, 0.92
_FARTHEST = 0.45
_LEAST_YIELD = 0.1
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


def fit_to_step(z: Any, k: Any, first: Any, dt: Any) -> tuple[np.ndarray, np.ndarray]:
    """Returns the heights and K with which geodesic steps of length dt best follow the given ones.

    The arrays are (nodes, columns), and heights rise. `first` and `dt` are numbers, or have an item
    for each column. Nodes below `first` are no part of a column, and come back as they are.
    """
    z, k = (np.array(each, float, order="C") for each in np.broadcast_arrays(z, k))
    first = np.broadcast_to(first, z.shape[1:])
    reach = np.broadcast_to(REACH * np.sqrt(dt), z.shape[1:])
    n = np.arange(len(z))[:, None]
    at = row, column = np.nonzero((first < n) & (n + 1 < len(z)) & (k > _TINY) & (reach > 0))
    below, above = (_look(z, k, row, column, way, first[column], reach[column]) for way in (-1, 1))
    z[at], k[at] = _fitted(z[at], k[at], below, above, reach[column])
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
    """Walks from the given nodes, up or down, to the reach, a wall or a zero of K."""
    own = np.sqrt(k[row, column])
    length, rise, resistance = np.zeros((3, len(row)))
    who, r, beside = np.arange(len(row)), own, None
    while beside is None or len(who):
        width, k_far = np.abs(z[row + way, column] - z[row, column]), k[row + way, column]
        far = np.sqrt(np.maximum(k_far, _TINY))
        span, left = 2 * width / (r + far), reach[who] - length[who]
        taken = np.minimum(span, left)
        end = r + np.divide(left, span, np.ones(len(who)), where=span > left) * (far - r)
        length[who] += taken
        rise[who] += taken * ((r + end) / 2 - own[who])
        gain = np.maximum(end / r, 1e-6) - 1
        mean = np.divide(np.log1p(gain), gain, np.ones(len(who)), where=gain != 0)
        resistance[who] += taken * mean / r
        beside, row = beside or (width, k_far, far, span), row + way
        goes = (span < left) & (k_far > _TINY) & (row > first[who]) & (row + 1 < len(z))
        who, row, column, r = who[goes], row[goes], column[goes], far[goes]
    return _Side(*beside, length, rise, resistance)


def _target(r: np.ndarray, below: _Side, above: _Side, reach: np.ndarray) -> np.ndarray:
    """Returns the sqrt(K) that each node would take if the levels were fine."""
    a, b = np.maximum(below.length, _TINY), np.maximum(above.length, _TINY)
    down, up = below.rise / a, above.rise / b
    fade = np.minimum(20 * np.minimum(below.length, above.length) / (a + b), 1)
    mean = r + fade * (down * b + up * a) / (a + b)
    neck = np.maximum(np.minimum(down, up), 0)
    resistance = np.minimum(below.resistance, above.resistance)
    resistance += neck / (neck + r) * np.abs(above.resistance - below.resistance) / 2
    return np.clip(mean, r / 2, np.maximum(reach / np.maximum(resistance, _TINY), r))


def _leverage(r: np.ndarray, far: np.ndarray) -> np.ndarray:
    return np.where(far > r, r / far, 2 - far / r)


def _fitted(
    z: np.ndarray, k: np.ndarray, below: _Side, above: _Side, reach: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Slides each node, and then raises or lowers it by what the slide has left to do."""
    r = np.sqrt(k)
    aim = _target(r, below, above, reach)
    excess = (aim - r) / np.maximum(aim, r)
    extra = reach * excess * (_SLIGHT - (_SLIGHT - _SHARP) * np.abs(excess))
    holds = np.array([side.span * _leverage(r, side.r) for side in (below, above)])

    down = holds[0] > holds[1]
    long, short = _Side(*np.where(down, below, above)), _Side(*np.where(down, above, below))
    evenness = np.maximum(holds.min(axis=0), reach) / np.maximum(holds.max(axis=0), reach)
    kink = short.r - r + (long.r - r) * short.span / np.maximum(long.span, reach)
    gain = np.clip(kink * _leverage(r, short.r) / r, -4, 4)
    wanted = (1 - evenness**2) * extra * gain / (gain**2 + _LEAST_YIELD**2)
    shift = np.minimum(np.clip(wanted, 0, reach) * r, _FARTHEST * long.width)

    rest = (extra - gain * shift / r) / np.maximum(holds.sum(axis=0) - shift / r, _TINY)
    lift = np.clip(rest, np.minimum(excess, 0), np.maximum(excess, 0))
    ratio = np.where(lift > 0, 1 / np.maximum(1 - lift, r / np.maximum(aim, r)), 1 + lift)
    k = k + shift / np.maximum(long.width, _TINY) * (long.k - k)
    return z + np.where(down, -shift, shift), k * ratio**2
