"""The atmospheric boundary layer: its similarity profiles, and a K whose top moves with it."""

from dataclasses import dataclass, fields
from functools import cache

import numpy as np

from gpurdm._profiles.similarity import KARMAN, phi_heat, psi_momentum

from .profiles import Profiles

BACKGROUND_K = 0.01  # m2/s, over the boundary layer
# The nodes of K, as fractions of the boundary layer's depth, and then of the air above it.
_LOWER = 0, 0.001, 0.003, 0.008, 0.018, 0.035, 0.06, 0.1, 0.16, 0.24, 0.33, 0.43, 0.53, 0.62
# The last half percent of a convective layer holds most of the resistance to leaving it.
_UPPER = 0.7, 0.77, 0.83, 0.88, 0.92, 0.95, 0.972, 0.987, 0.9935, 0.9965, 0.9982, 1
_WITHIN = np.array([*_LOWER, *_UPPER], np.float32)
_ABOVE = np.array([0, 0.04, 0.1, 0.2, 0.4, 0.7, 1], np.float32)
BUILT_NODES = len(_WITHIN) + len(_ABOVE)
_RAMP = 10.0  # m, over which the background K rises from 0 at the ground
_PRANDTL = 0.5, 2.0  # the range of a model's K over the similarity profile's, near the ground
# Of K between the times of its tables: the relative errors allowed, and where those are judged.
_NEAR_ERROR, _FAR_ERROR, _SAMPLE, _JUDGED_NODES = 0.04, 0.1, 128, [5, 7, 10]
_SHORTEST_PERIOD = 1 / 128  # of the time between the records


@dataclass(frozen=True, eq=False)
class BoundaryLayer:
    """The scales of the boundary layer at one time, each as a map."""

    friction_velocity: np.ndarray
    buoyancy_flux: np.ndarray  # at the ground, in m2/s3
    z0: np.ndarray
    depth: np.ndarray

    @property
    def inverse_length(self) -> np.ndarray:
        """1 / L, where L is the Obukhov length."""
        return -KARMAN * self.buoyancy_flux / self.friction_velocity**3

    def towards(self, later: "BoundaryLayer", fraction: float) -> "BoundaryLayer":
        """Return the layer that lies this fraction of the way to a later one."""
        pairs = ((getattr(self, f.name), getattr(later, f.name)) for f in fields(self))
        return BoundaryLayer(*(first + fraction * (last - first) for first, last in pairs))

    def profiles(self, top: np.ndarray, schmidt: float) -> Profiles:
        """Return K = 0.4 u* z (1 - z / h)^2 / (Sc phi), as in Troen and Mahrt (1986), on nodes
        that follow its depth h."""
        depth = np.maximum(self.depth, 1).astype(np.float32)
        within = np.minimum(np.multiply.outer(_WITHIN, depth), top)
        k = self._k(within, depth)
        # A chord lies to one side of a curve by two thirds of the gap at its middle, on average.
        chords = (k[1:] + k[:-1]) / 2
        middles = self._k((within[1:] + within[:-1]) / 2, depth)
        ratios = np.divide(middles, chords, np.ones_like(chords), where=chords > 0)
        k[1:-1] *= 1 + (ratios[1:] + ratios[:-1] - 2) / 3
        start = np.minimum(np.maximum(1.02 * depth, _RAMP), top)
        z = np.concatenate([within, start + np.multiply.outer(_ABOVE, top - start)])
        k = np.pad(k / schmidt, ((0, len(_ABOVE)), (0, 0), (0, 0)))
        return Profiles(z, np.maximum(k, BACKGROUND_K * np.minimum(z / _RAMP, 1)))

    def under(self, z: np.ndarray, height: np.ndarray, k: np.ndarray, scaled: bool) -> np.ndarray:
        """Return K at the heights z, under the lowest `height` at which a model gives it.

        It is the profile of u*, times a factor that stands for the model's own Prandtl number,
        and it bends to meet the model's value. A layer that hardly reaches that height says
        nothing of the factor. With no u* the profile is simply `scaled` to that value.
        """
        depth = np.where(np.isnan(self.depth), np.inf, np.maximum(self.depth, 1))
        if scaled:
            return k * (z + self.z0) / (height + self.z0)
        ours, theirs = (
            np.maximum(self._k(at, depth), BACKGROUND_K * np.minimum(at / _RAMP, 1))
            for at in (z, height)
        )
        factor = (k / theirs).clip(*_PRANDTL) ** (2 - 2 * height / depth).clip(0, 1)
        return np.maximum(factor * ours + (k - factor * theirs) * (z / height) ** 2, 0)

    def _k(self, z: np.ndarray, depth: np.ndarray) -> np.ndarray:
        """Return 0.4 u* (z + z0) (1 - z / h)^2 / phi at the heights z, for the depth h."""
        inverse, friction, z0 = (
            each.astype(np.float32)
            for each in (self.inverse_length, self.friction_velocity, self.z0)
        )
        # Over the lowest tenth of a convective layer, its velocity scale stays as it is there.
        stability = phi_heat(np.where(inverse < 0, np.minimum(z, 0.1 * depth), z) * inverse)
        return KARMAN * friction * (z + z0) * np.maximum(1 - z / depth, 0) ** 2 / stability


def _interpolated(z: np.ndarray, k: np.ndarray, cell: np.ndarray, at: np.ndarray) -> np.ndarray:
    """Return K at the heights `at`, each of which lies in the given cell between the nodes z."""
    low, high, k_low, k_high = (np.take_along_axis(a, cell + n, 0) for a in (z, k) for n in (0, 1))
    return k_low + (k_high - k_low) * ((at - low) / np.maximum(high - low, 1e-9)).clip(0, 1)


def periods_between(
    first: BoundaryLayer, last: BoundaryLayer, sources: tuple[int, ...]
) -> tuple[float, ...]:
    """Return the fractions of the time between two layers at which K is to be tabulated.

    A period is halved until K that is linear in time is right at its middle: closely in all the
    sources' columns, and roughly in most others. That takes many periods at sunrise.
    """
    others = np.linspace(0, first.depth.size - 1, _SAMPLE).astype(int)
    columns = np.concatenate([sources, others]).astype(int)
    first, last = (
        BoundaryLayer(*(getattr(each, f.name).ravel()[columns][None] for f in fields(each)))
        for each in (first, last)
    )

    @cache
    def table(fraction: float) -> np.ndarray:
        own = first.towards(last, fraction).profiles(np.full(first.depth.shape, 2e4), 1.0)
        return np.array([own.z, own.k])[:, :, 0]

    def edges(start: float, end: float) -> list[float]:
        """Return the ends of the periods that a span must be edge into."""
        middle = (start + end) / 2
        (z, k), (heights, right) = (table(start) + table(end)) / 2, table(middle)[:, _JUDGED_NODES]
        cell = ((z[:, None] <= heights).sum(axis=0) - 1).clip(0, len(z) - 2)
        found = _interpolated(z, k, cell, heights)
        errors = np.nan_to_num(np.abs(found / right - 1)).max(axis=0)
        near, far = errors[: len(sources)].max(initial=0), np.quantile(errors[len(sources) :], 0.75)
        if end - start <= _SHORTEST_PERIOD or (near <= _NEAR_ERROR and far <= _FAR_ERROR):
            return [end]
        return edges(start, middle) + edges(middle, end)

    return 0.0, *edges(0.0, 1.0)


def following_the_top(
    profiles: tuple[Profiles, Profiles], depths: tuple[np.ndarray, np.ndarray]
) -> tuple[Profiles, Profiles]:
    """Return a model's own K at two times, on nodes that move with the boundary layer's top.

    Each node of one time gets a partner at the other time, so both profiles stay as they were.
    """
    top = np.minimum(profiles[0].z[-1], profiles[1].z[-1])
    first, last = (each.clip(1, 0.9 * top).astype(np.float32) for each in depths)
    still = np.minimum(2 * np.maximum(first, last), top)  # nodes above this stay in place

    def moved(z: np.ndarray, start: np.ndarray, end: np.ndarray) -> np.ndarray:
        return z + (end - start) * np.minimum(z / start, (still - z) / (still - start)).clip(0)

    early, late = profiles[0].z, profiles[1].z
    both = np.concatenate([early, moved(late, last, first)])
    order = both.argsort(axis=0, kind="stable")
    heights = both, np.concatenate([moved(early, first, last), late])
    found = []
    for profile, z, own in zip(
        profiles, heights, (order < len(early), order >= len(early)), strict=True
    ):
        z = np.maximum.accumulate(np.take_along_axis(z, order, 0), axis=0)
        cell = (np.cumsum(own, axis=0) - 1).clip(0, len(early) - 2)
        found.append(Profiles(z, _interpolated(profile.z, profile.k, cell, z)))
    return found[0], found[1]


def psi(stability: np.ndarray) -> np.ndarray:
    """Return the correction to the logarithmic wind. Past z / L = 1 the stable form no longer
    holds, and stops growing."""
    return psi_momentum(np.minimum(stability, 1))
