"""Deposition as a thin absorbing layer over a reflecting floor.

A particle in the layer is removed at a rate tuned so that, above the layer, a steady flux has
the very profile that the deposition velocity would give. The tuning counts the resistance of
the air in the layer, so it holds for a perfect absorber and where K is tiny at the floor.
docs/methods.md derives it.
"""

import math
from dataclasses import dataclass

import numpy as np

from .._case.problem import Material
from .._profiles.curve import Curve, resistances

# The layer is this many sqrt(K dt) deep, so that few particles step right across it.
_DEPTH_IN_STEPS = 2.5
_FRACTIONS = np.union1d(np.geomspace(1e-12, 1, 97), np.linspace(0, 1, 33))


@dataclass(frozen=True, eq=False)
class Sink:
    depth: float
    rate: float
    hazards: np.ndarray  # by source, for a birth inside the layer


def make_sink(
    curve: Curve, walls: tuple[float, float], material: Material, dt: float, sources: np.ndarray
) -> Sink:
    """`sources` holds the range of heights of each."""
    velocity, drift = material.deposition, material.settling
    if material.outflow:  # settling itself removes w C; the rest is the same problem mirrored
        velocity, drift = velocity - drift, -drift
    if velocity == 0 or dt == 0 or curve(walls[0]) == 0:
        return Sink(0.0, 0.0, np.zeros(len(sources)))

    depth = _depth(curve, walls, dt, abs(drift))
    z = np.unique(walls[0] + depth * _FRACTIONS)
    resistance = np.minimum(resistances(curve, z), 1e100)
    # With settling, weights exp(-w r) turn the problem into one of diffusion alone.
    exponent = np.clip(drift * (np.cumsum(resistance) - resistance / 2), -200, 200)
    capacity, resistance = np.diff(z) * np.exp(-exponent), resistance * np.exp(exponent)
    above = (np.cumsum(capacity[::-1])[::-1] - capacity / 2) / capacity.sum()
    rate = 1 / (capacity.sum() * (1 / velocity + np.sum(above * (2 - above) * resistance)))

    # The layer flattens the chance of survival within it. A birth there pays the difference.
    true = 1 / velocity + np.concatenate([[0], np.cumsum(resistance)])
    excess = np.append(np.cumsum((above * resistance)[::-1])[::-1], 0)
    low, high = np.minimum(sources, z[-1]).T
    births = low[:, None] + (high - low)[:, None] * (np.arange(16) + 0.5) / 16
    survival = np.interp(births, z, true / (true + excess)).mean(axis=1)
    # A layer as deep as the column includes the top wall.
    depth = math.inf if z[-1] >= walls[1] else depth
    return Sink(depth, float(rate), -np.log(np.maximum(survival, 1e-30)))


def _depth(curve: Curve, walls: tuple[float, float], dt: float, drift: float) -> float:
    room = min(walls[1] - walls[0], 1e12)
    heights = np.union1d(np.geomspace(1e-15, 1, 200) * room, np.clip(curve.z - walls[0], 0, room))
    heights = np.union1d(heights, [0.0])
    z = walls[0] + heights
    low, high = curve(z[:-1]), curve(z[1:], "below")
    # The layer stays under any barrier, where its resistance would be infinite.
    blocked = (low <= 0) | (high <= 0)
    clear = int(np.argmax(blocked)) if blocked.any() else len(low)
    path = np.cumsum(2 * np.diff(heights)[:clear] / (np.sqrt(low[:clear]) + np.sqrt(high[:clear])))
    depth = np.interp(_DEPTH_IN_STEPS * math.sqrt(dt), np.append(0, path), heights[: clear + 1])
    smallest = 64 * np.spacing(abs(walls[0]))
    return float(max(min(depth + drift * dt, heights[clear]), smallest))
