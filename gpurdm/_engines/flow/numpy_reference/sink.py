"""The deposition sink of kernels/engines/flow/sink.h, and the tables that it reads."""

import numpy as np

from gpurdm._backends.packing import real_constant, real_constants
from gpurdm._mixing.cutoff import mean_inverse

from ..layout import SINK_OCTAVES, blank, named
from .numerics import TINY, along, cell_of, exprel

_OCTAVE_DELAY, _UNREACHABLE = real_constants("engines/flow/sink.h", "OCTAVE_DELAY UNREACHABLE")
_FAINTEST, _LEAST_GROWTH = real_constants("engines/flow/table_mixing.h", "FAINTEST LEAST_GROWTH")
_MOST_SCALE = real_constant("engines/flow/sink.h", "MOST_SCALE")


def _onward(
    s: np.ndarray, resistance: np.ndarray, rise: np.ndarray, low: np.ndarray, high: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return s and R at a height over a node, given K at both."""
    blocked = (low <= TINY) | (s >= _UNREACHABLE)
    low, high = np.maximum(low, TINY), np.maximum(high, TINY)
    s = np.minimum(s + 2 * rise / (np.sqrt(low) + np.sqrt(high)), _UNREACHABLE)
    resistance = np.minimum(resistance + rise * mean_inverse(low, high), 1 / TINY)
    return np.where(blocked, _UNREACHABLE, s), resistance


def sink_table(
    q: np.ndarray, k: np.ndarray, first: np.ndarray, settling: np.ndarray, longest: float
) -> np.ndarray:
    """Return the table of some columns at one time, from their nodes as (columns, nodes)."""
    node = np.maximum(np.arange(q.shape[1]), first[:, None])
    q, k = (np.take_along_axis(each, node, 1) for each in (q, k))
    rise, s, resistance = np.maximum(np.diff(q), 0), np.zeros(q.shape), np.zeros(q.shape)
    for n in range(1, q.shape[1]):
        found = _onward(s[:, n - 1], resistance[:, n - 1], rise[:, n - 1], k[:, n - 1], k[:, n])
        s[:, n], resistance[:, n] = np.where(first < n, found, 0)
    nodes = blank(q.shape, "SinkNode")
    nodes["height"], nodes["k"], nodes["s"], nodes["resistance"] = q - q[:, :1], k, s, resistance

    r, points = np.sqrt(np.maximum(k, TINY)), np.polynomial.legendre.leggauss(6)
    whole = 2 * rise / (r[:, 1:] + r[:, :-1])
    slope, whole = np.diff(r) / np.maximum(whole, TINY), whole * (k[:, :-1] > TINY)
    if settling.any():
        headroom = (_FAINTEST / settling[:, None] - resistance[:, :-1]).clip(0, 1e15)
        whole = np.minimum(whole, r[:, :-1] * headroom * exprel(np.minimum(slope * headroom, 30)))
    volumes = np.zeros((len(q), SINK_OCTAVES + 1))
    widths = longest / 2.0 ** np.arange(-1, SINK_OCTAVES)
    for octave, time in enumerate(widths * _OCTAVE_DELAY):
        lengths = np.minimum(whole, np.sqrt(4 * _FAINTEST * time) - s[:, :-1])
        at = np.nonzero(lengths > 0)
        distance = lengths[at] * (1 + points[0][:, None]) / 2
        here = r[at] + slope[at] * distance
        exponent = -((s[at] + distance) ** 2) / (4 * time)
        exponent -= settling[at[0]] * (resistance[at] + distance * mean_inverse(r[at], here))
        parts = points[1] / 2 @ (here * np.exp(exponent)) * lengths[at]
        volumes[:, octave] = np.bincount(at[0], parts, len(q))
    inverse = np.divide(1, volumes, 0 * volumes, where=volumes > TINY)[:, 1:]
    return np.hstack([nodes.view(float), inverse, _starts(volumes, widths[1:])])


def _starts(volumes: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """Return the time at which each octave starts. The volumes begin with one more, wider one."""
    growth = np.maximum(-np.diff(np.log(np.maximum(volumes, TINY))), _LEAST_GROWTH)
    earlier = np.pad(growth[:, 2:], ((0, 0), (0, 2)), "edge")
    lengths = (2 * np.sqrt(growth / earlier) - 1).clip(0.5, 2) * widths / np.sqrt(2)
    lengths[:, -1] *= 2
    return np.pad(lengths[:, :0:-1].cumsum(axis=1)[:, ::-1], ((0, 0), (0, 1)))


def chance_to_deposit(
    tables: np.ndarray,
    physics: dict[str, float],
    time_weight: np.ndarray,
    variate: np.ndarray,
    height: np.ndarray,
    density: np.ndarray,
    dt: np.ndarray,
) -> np.ndarray:
    """Return G / (h + G) for each particle. `tables` is (particles, the two times of K, values)."""
    on_floor = np.maximum(named(tables, "SinkNode")["k"][:, :, 0].astype(float), TINY)
    now = (1 - time_weight) * on_floor[:, 0] + time_weight * on_floor[:, 1]
    chosen = np.arange(len(tables)), (variate * now <= time_weight * on_floor[:, 1]).astype(int)
    table, scale = tables[chosen], (now / on_floor[chosen]).clip(1 / _MOST_SCALE, _MOST_SCALE)
    # A K that is `scale` times the table's acts as the table's would in a step that much longer.
    dt = scale * dt
    inverse_volumes, starts = np.hsplit(table[:, -2 * SINK_OCTAVES :].astype(float), 2)
    nodes = named(table[:, : -2 * SINK_OCTAVES].astype(float), "SinkNode")
    z, k, s, resistance = nodes["height"], nodes["k"], nodes["s"], nodes["resistance"]
    cell = cell_of(z, height)
    width, k_low = np.maximum(along(np.diff(z), cell), 1e-12), along(k, cell)
    rise = (height - along(z, cell)).clip(0, width)
    k_here = k_low + along(np.diff(k), cell) * rise / width
    s, resistance = _onward(along(s, cell), along(resistance, cell), rise, k_low, k_here)

    longest, octaves = physics["longest_sink"], np.arange(SINK_OCTAVES)
    first = np.rint(np.log2(longest / np.maximum(dt, TINY)) - 1).clip(0, SINK_OCTAVES - 1)[:, None]
    times = longest / 2.0**octaves
    bounds = np.where(octaves < first, dt[:, None], np.minimum(starts, dt[:, None]))
    weights = -np.diff(bounds, prepend=dt[:, None])
    gaussians = np.exp(-(s[:, None] ** 2) / (4 * _OCTAVE_DELAY * times))
    # The sum stops after the first octave whose Gaussian is faint.
    weights[:, 1:] *= (gaussians[:, :-1] >= 1e-3) | (octaves[1:] == first)
    added = (weights * gaussians * inverse_volumes).sum(axis=1) * physics["sink_fraction"]

    settling, deposition = (physics[name] * density / scale for name in ("settling", "deposition"))
    fall = -settling * resistance
    steady = resistance * exprel(fall) + np.exp(fall.clip(-80, 60)) / deposition
    if physics["in_flight"] > 0:
        added *= np.exp(fall * scale)
    elif physics["settling"] > 0:
        floor = cell_of(z, 0 * height)
        k_low = np.maximum(along(k, floor), TINY)
        slope = np.maximum(
            (along(k, floor + 1) - k_low) / np.maximum(along(z, floor + 1), 1e-12), 0
        )
        drop = np.minimum(settling * dt, z[:, -1])
        inverse = mean_inverse(k_low, k_low + slope * drop)
        added *= k_low * inverse * exprel((slope - settling) * drop * inverse)
    return np.where(s**2 < 64 * dt, added / (steady + added), 0)
