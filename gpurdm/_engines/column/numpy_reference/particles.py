"""The particles of a range: their births, and what they gather along their paths."""

import numpy as np

from gpurdm._backends import random
from gpurdm._mixing.numpy_reference.profile import Profile

from ..walk import Walk

AGE, X, Y_VARIANCE = range(3)


class Particles:
    """The state of particles `first` to `first + count - 1`. The kernel's particle.h explains each
    member."""

    def __init__(self, walk: Walk, first: int, count: int) -> None:
        self.stream = stream = random.Stream.of_range(walk.seed, first, count)
        words = np.concatenate([stream.block(index, random.BIRTH) for index in range(3)])
        u, cohorts = random.uniform(words), walk.cohorts
        cohort = np.searchsorted(np.cumsum(cohorts.units), words[0] >> 9, "right")
        low, high = cohorts.boxes[cohort].T
        self.z, self.birth, x, self.y = low + (high - low) * [u[1], 1 - u[2], u[4], u[5]]
        self.z = np.clip(self.z, 0, walk.column.depth)
        self.step_class = np.zeros(count, np.int64)
        self.integrals = np.array([0 * x, self.birth if walk.variant.steady else x, 0 * x])
        self.first_x, self.source = x, cohorts.sources[cohort]
        self.log_weight, self.dither = cohorts.log_weights[cohort], (words[3] >> 16) / 2**16
        self.threshold, self.landing_phase = -np.log(u[6]), u[7]
        self.velocity, self.plane = random.normal_pair(words[8:10])[0], u[10]
        self.stagger = 1 + walk.stagger * random.centred_uniform(words[11])
        self.dt, self.wait = np.zeros((2, count))
        self.landed, self.stalled = np.zeros((2, count), bool)


def integrands(walk: Walk, profile: Profile, z: np.ndarray) -> np.ndarray:
    """Return the rates at which age, x and the variance of y grow, per unit of the step."""
    one = np.ones(len(z))
    if not walk.variant.wind:
        return np.array([one, one, 0 * one])
    (constant, ratio, _), wind = walk.lateral, np.interp(z, *walk.wind.T)
    k = profile.k_and_slope(z, true=True)[0] if ratio else 0 * one
    if walk.variant.steady and not walk.variant.local_steps:  # k is u K, and wind is 1 / u
        depth, slowness, lateral = walk.calm_layers[profile.step_classes].T
        rates = np.array([wind, one, 2 * (constant + ratio * k * wind) * wind])
        return np.where(z < depth, [slowness, one, lateral], rates)
    return np.array([one, wind, 2 * (constant + ratio * k)])


def sink_rate(walk: Walk, z: np.ndarray, dt: np.ndarray, time: np.ndarray) -> np.ndarray:
    """Return the rate at which the floor takes particles at z that take steps of dt. `time` is a
    fractional index into K's times."""
    from scipy.ndimage import map_coordinates

    sink = walk.sink
    if sink.depth == 0:
        return np.zeros(len(z))
    places = time, sink.steps.index_of(dt), sink.heights.index_of(z + sink.heights.lowest)
    return map_coordinates(sink.rates, places, order=1, mode="nearest") * (z < sink.depth)
