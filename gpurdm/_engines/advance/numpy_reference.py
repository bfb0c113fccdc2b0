"""The NumPy reference of the kernels of `advance`."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from gpurdm import _limits
from gpurdm._backends.random import STEP, Stream
from gpurdm._mixing.column import Column
from gpurdm._mixing.cutoff import find_cutoff
from gpurdm._mixing.numpy_reference.fitting import fit_to_step
from gpurdm._mixing.numpy_reference.own import OwnProfile, OwnSteps, cut_by_walls
from gpurdm._mixing.numpy_reference.profile import Profile, Stack
from gpurdm._mixing.numpy_reference.stepper import Stepper
from gpurdm._mixing.schemes import Scheme

from .plan import OwnFields

_LAYERS_AT_ONCE = 2**16


class Steps(NamedTuple):
    """The steps of one job. Its methods take the arguments of a job's NumPy reference, and move z
    in place."""

    scheme: Scheme
    seed: int
    dt: float
    first_step: int
    steps: int
    has_ids: bool

    def in_one_column(
        self,
        column: Column,
        top: float,
        clock: tuple[float, float],
        first: int,
        count: int,
        *arrays: np.ndarray,
    ) -> None:
        """Move particles that share a column. `clock` gives the fraction of K's interval that has
        gone at the first step, and that of one step."""
        z, alive = arrays[1], ~np.isnan(arrays[1])
        profile, stepper = Profile(Stack([column])), Stepper(self.scheme)
        heights = np.clip(z[alive].astype(float), profile.floor, profile.top)
        numbers = self._numbers(first, count, arrays[-1])[alive]
        for step, variates in enumerate(self._draws(numbers)):
            profile.time_weight = np.full(len(heights), min(max(clock[0] + step * clock[1], 0), 1))
            heights = stepper.step(profile, heights, np.full(len(heights), self.dt), variates, None)
        z[alive] = profile.rounded(np.minimum(heights, top), z.dtype)

    def in_own_columns(
        self, features: Mapping[str, object], first: int, count: int, _: object, *fields: np.ndarray
    ) -> None:
        """Move particles through their own columns, as a kernel with these features does."""
        own = _for_each_particle(fields, count)
        z, numbers, stepper = fields[0], self._numbers(first, count, own.ids), Stepper(self.scheme)
        chosen = (own.settling != 0) == features["IN_FLIGHT"] if self.scheme.follows_k else True
        movable = np.flatnonzero(~np.isnan(z) & (own.bottom < own.top) & chosen)
        for who, (levels, k, lowest, bottom, top, settling) in _batches(own, movable):
            if features["FITS"]:
                fitted = _fitted(levels, k, lowest, bottom, top, self.dt)
                levels, k = (each.astype(z.dtype).astype(float) for each in fitted)
            layers = cut_by_walls(levels, k, lowest.astype(np.int64), bottom, top)
            heights, dt = z[who].astype(float), np.full(len(who), self.dt)
            if self.scheme.follows_k:
                step = OwnSteps(layers, settling, self.dt, find_cutoff(layers, settling, self.dt))
                for variates in self._draws(numbers[who]):
                    heights = step(heights, variates)
            else:
                profile = OwnProfile(layers)
                for variates in self._draws(numbers[who]):
                    heights = np.clip(heights - settling * self.dt, bottom, top)
                    heights = stepper.step(profile, heights, dt, variates, None)
            z[who] = heights

    def _numbers(self, first: int, count: int, ids: np.ndarray) -> np.ndarray:
        return ids if self.has_ids else np.arange(first, first + count, dtype=np.uint64)

    def _draws(self, numbers: np.ndarray) -> Iterator[np.ndarray]:
        stream = Stream(self.seed, numbers)
        return Stepper(self.scheme).draws(stream, self.first_step, self.steps, STEP)


def _for_each_particle(fields: tuple[np.ndarray, ...], count: int) -> OwnFields:
    return OwnFields(*(np.broadcast_to(each, (*each.shape[:-1], count)) for each in fields))


def _batches(own: OwnFields, particles: np.ndarray) -> Iterator[tuple[np.ndarray, list]]:
    """Yield a few of the particles at a time, with their columns rounded as the kernel's are."""
    size = max(_LAYERS_AT_ONCE // len(own.levels), 1)
    given = own.levels, own.k, own.first, own.bottom, own.top, own.settling
    for who in (particles[start : start + size] for start in range(0, len(particles), size)):
        *column, top, settling = (
            each[..., who].astype(own.z.dtype).astype(float) for each in given
        )
        yield who, [*column, np.minimum(top, _limits.LENGTH), settling]


def fit_columns(dt: float, _first: int, count: int, _: object, *fields: np.ndarray) -> None:
    """Fill the first field with the heights of the fitted nodes, and then with their K."""
    own = _for_each_particle(fields, count)
    for who, (levels, k, lowest, bottom, top, _) in _batches(own, np.arange(count)):
        with np.errstate(invalid="ignore"):  # the walls of a particle with no height are unchecked
            fields[0][:, who] = np.concatenate(_fitted(levels, k, lowest, bottom, top, dt))


def _fitted(
    z: np.ndarray, k: np.ndarray, first: np.ndarray, bottom: np.ndarray, top: np.ndarray, dt: float
) -> tuple[np.ndarray, np.ndarray]:
    """Fit the columns between their walls, which become two more nodes."""
    low, high, k_low, k_high = (
        each.T for each in cut_by_walls(z, k, first.astype(np.int64), bottom, top)
    )
    under_bed = np.arange(len(low))[:, None] < first
    low, high = np.where(under_bed, bottom, low), np.where(under_bed, bottom, high)
    low[first.astype(np.int64), np.arange(len(first))] = bottom
    z, none = np.concatenate([low, high[-1:]]), np.zeros((1, len(bottom)))
    # A node has the K of the layer above it, or at the top of that below; 0 if it bounds neither.
    from_above = np.concatenate([np.where(high > bottom, k_low, 0), none])
    from_below = np.concatenate([none, np.where(low < top, k_high, 0)])
    return fit_to_step(z, np.where(z < top, from_above, from_below), first, dt)
