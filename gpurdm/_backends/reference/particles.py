"""The particles of a range: their births, and what they gather along their paths."""

import numpy as np

from ..._plan.jobs import Walk
from . import random
from .column import Profile

AGE, X, Y_VARIANCE = range(3)


class Particles:
    def __init__(self, walk: Walk, first: int, count: int) -> None:
        self.stream = stream = random.Stream.of_range(walk.seed, first, count)
        words = np.concatenate([stream.block(index, random.BIRTH) for index in range(3)])
        u = random.uniform(words)
        box = walk.sources[np.searchsorted(walk.shares, u[0], "right") - 1]
        self.z, self.birth, x, self.y = box[:, :, 0].T + box[:, :, 1].T * u[[1, 2, 4, 5]]
        self.z = np.clip(self.z, 0, walk.column.depth)
        steady, decay_rate = walk.variant.steady, walk.material.decay_rate
        self.gains = np.array([0 * x, self.birth if steady else x, 0 * x])
        self.plane = u[4] * steady
        self.lifetime = -np.log(u[3]) / decay_rate if decay_rate else np.inf
        self.stamina, self.landing_phase = -np.log(u[6]), u[7]
        self.velocity = random.normal_pair(words[8:10])[0]
        self.dt, self.wait = np.zeros((2, count))
        self.landed, self.stalled = np.zeros((2, count), bool)


def gain_rates(walk: Walk, leg: np.void, profile: Profile, z: np.ndarray) -> np.ndarray:
    """Age, x and the variance of y, per unit of the step."""
    one = np.ones(len(z))
    if not walk.variant.wind:
        return np.array([one, one, 0 * one])
    k, wind = profile.k_and_slope(z)[0], np.interp(z, *walk.wind.T)
    constant, ratio, _ = walk.lateral
    if walk.variant.steady and not walk.variant.paced:  # k is u K, and wind is 1 / u
        wind = np.where(z < leg["calm_depth"], leg["calm_slowness"], wind)
        return np.array([wind, one, 2 * (constant + ratio * k * wind) * wind])
    return np.array([one, wind, 2 * (constant + ratio * k)])


def sink_charge(walk: Walk, leg: np.void, z: np.ndarray) -> np.ndarray:
    levels, charges = walk.charges[leg["charges"]]
    return charges[np.searchsorted(levels, z, "right") - 1] * (z < leg["sink_depth"])
