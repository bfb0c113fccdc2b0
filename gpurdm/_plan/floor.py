"""The layers over the floor, about a step deep, in which a leg treats particles specially.

Deposition is a thin absorbing layer over a reflecting floor. A particle in the layer is removed at
a rate tuned so that, above the layer, a steady flux has the very profile that the deposition
velocity would give. The tuning counts the resistance of the air in the layer, so it holds for a
perfect absorber and where K is tiny at the floor. docs/methods.md derives it.
"""

import math
from dataclasses import dataclass

import numpy as np

from .._case.problem import Problem
from .._profiles.curve import Curve, resistances
from .jobs import CHARGE_LEVELS

# The layer is this many sqrt(K dt) deep, so that few particles step right across it.
_DEPTH_IN_STEPS = 2.5
_FRACTIONS = np.union1d(np.geomspace(1e-12, 1, 97), np.linspace(0, 1, 33))


@dataclass(frozen=True, eq=False)
class Sink:
    depth: float
    rate: float
    charges: np.ndarray  # heights over the floor, and the charge from each up to the next


NO_SINK = Sink(0.0, 0.0, np.zeros((2, CHARGE_LEVELS)))


def add_sinks(
    problem: Problem,
    curve: Curve,
    walls: tuple[float, float],
    legs: np.ndarray,
    heights: np.ndarray,
) -> tuple[np.ndarray, bool]:
    """Fills in each leg's layer. Returns the charges that the legs point to, and whether
    settling itself takes particles out through the floor. `heights` has each source's range."""
    velocity, drift = problem.material.deposition, problem.material.settling
    if velocity == 0:
        return NO_SINK.charges[None], False
    dt = _steps(problem, curve, walls[0], legs)
    outflow = 0 < drift <= velocity and not _released_at_floor(problem, curve, walls, heights)
    if outflow:  # settling removes w C; the rest is the same problem, mirrored
        velocity, drift = velocity - drift, -drift
    if velocity == 0:
        return NO_SINK.charges[None], outflow

    kinds, legs["charges"] = np.unique(
        np.stack([dt, legs["frame"]], axis=1), axis=0, return_inverse=True
    )
    middles = problem.sources.first + legs["start"] + legs["length"] / 2
    sinks = [
        _sink(curve.thinned.at_time(middles[int(frame)]), walls, velocity, drift, step)
        for step, frame in kinds
    ]
    legs["sink_depth"] = np.array([sink.depth for sink in sinks])[legs["charges"]]
    legs["sink_rate"] = np.array([sink.rate for sink in sinks])[legs["charges"]]
    return np.array([sink.charges for sink in sinks]), outflow


def _released_at_floor(
    problem: Problem, curve: Curve, walls: tuple[float, float], heights: np.ndarray
) -> bool:
    """Outflow needs fewer steps than a layer, but cannot tell how much of such a release is lost
    within its first step. The answer must not depend on the steps that a pilot tries."""
    ages, envelope = problem.output.stops[1] - problem.sources.first, curve.thinned.envelope
    if ages[-1] <= 0 or envelope(walls[0]) == 0:
        return False
    depth = _depth(envelope, walls, float(ages[ages > 0][0]) / 1000, 0)
    return bool(heights[:, 1].min() - walls[0] < depth)


def add_calm_layers(
    problem: Problem, curve: Curve, walls: tuple[float, float], legs: np.ndarray
) -> None:
    """For a march in x: the air that a step carries a particle out of, and its mean 1 / u."""
    steps, which = np.unique(_steps(problem, curve, walls[0], legs), return_inverse=True)
    stream = problem.stream
    top = stream.height([_depth(curve, walls, step, 0) / 2 for step in steps])
    depth = stream(top)
    legs["calm_depth"] = depth[which]
    legs["calm_slowness"] = ((top - stream.z[0]) / np.maximum(depth, 1e-300))[which]


def _steps(problem: Problem, curve: Curve, floor: float, legs: np.ndarray) -> np.ndarray:
    """Each leg's step at the floor, rounded up so that legs of nearly one length share a layer."""
    scheme = problem.scheme
    dt = (legs["length"] + np.maximum(legs["length_spread"], 0)) / np.maximum(legs["steps"], 1)
    if problem.paced:
        dt = np.where(dt > 0, legs["longest"], 0)
    if scheme.eddy_step:  # the layer must be deeper than an eddy, too
        dt = np.minimum(dt / scheme.gamma, curve.envelope(floor) / scheme.sigma_w**2)
    return np.where(dt > 0, 2 ** (np.ceil(8 * np.log2(np.maximum(dt, 1e-300))) / 8), 0)


def _sink(
    curve: Curve, walls: tuple[float, float], velocity: float, drift: float, dt: float
) -> Sink:
    if dt == 0 or curve(walls[0]) == 0:
        return NO_SINK

    depth = _depth(curve, walls, dt, abs(drift))
    z = np.unique(walls[0] + depth * _FRACTIONS)
    resistance = np.minimum(resistances(curve, z), 1e100)
    # With settling, weights exp(-w r) turn the problem into one of diffusion alone.
    exponent = np.clip(drift * (np.cumsum(resistance) - resistance / 2), -200, 200)
    capacity, resistance = np.diff(z) * np.exp(-exponent), resistance * np.exp(exponent)
    # Under a unit flux the true profile is 1 / velocity plus the resistance from the floor. With
    # the layer, the flux at each height is only the share that is absorbed below it.
    true = flattened = 1 / velocity + np.append(0, np.cumsum(resistance))
    for _ in range(6):
        held = capacity * (flattened[1:] + flattened[:-1]) / 2
        absorbed_above = (np.cumsum(held[::-1])[::-1] - held / 2) / held.sum()
        flattened = true + np.append(np.cumsum((absorbed_above * resistance)[::-1])[::-1], 0)
    rate = 1 / held.sum()

    # Inside the layer, the profile and the chance of survival are both too high by this ratio.
    ratio = np.maximum.accumulate(true / flattened)
    rungs = np.linspace(ratio[0], 1, CHARGE_LEVELS + 1)
    levels = np.append(0, np.interp(rungs[1:-1], ratio, z - z[0]))
    middles = (levels + np.append(levels[1:], z[-1] - z[0])) / 2
    charges = -np.log(np.clip(np.interp(middles, z - z[0], ratio), 1e-30, 1))
    # A layer as deep as the column includes the top wall.
    return Sink(math.inf if z[-1] >= walls[1] else depth, float(rate), np.array([levels, charges]))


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
