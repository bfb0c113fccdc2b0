"""Writes particles' own columns out as tables end to end, for the same flight as any table's."""

import numpy as np

from gpurdm._backends.packing import real_constant

from ..cells import Cells
from ..column import Column
from ..cutoff import least_k
from ..schemes import DEFAULT, SCHEMES
from .profile import Profile, Stack
from .stepper import Stepper

_PIECE_ERROR = real_constant("mixing/flight_own.h", "PIECE_ERROR")


def cut_by_walls(
    z: np.ndarray, k: np.ndarray, first: np.ndarray, bottom: np.ndarray, top: np.ndarray
) -> tuple[np.ndarray, ...]:
    """Return each layer's two heights and two K between the walls, each as (particles, levels + 1).
    `z` and `k` are (levels, particles)."""
    level = np.maximum(np.arange(-1, len(z) + 1)[:, None], first).clip(0, len(z) - 1)
    z, k = (np.take_along_axis(each, level, 0).T for each in (z, k))
    slope = np.divide(np.diff(k), np.diff(z), 0 * k[:, 1:], where=np.diff(z) > 0)
    cut = np.clip(z, bottom[:, None], top[:, None])
    cut[:, 0], cut[:, -1] = bottom, top
    low, high = cut[:, :-1], cut[:, 1:]
    k_low, k_high = k[:, :-1] + slope * (low - z[:, :-1]), k[:, 1:] + slope * (high - z[:, 1:])
    return low, high, np.maximum(k_low, 0), np.maximum(k_high, 0)


class OwnProfile(Profile):
    """A profile with a table for each particle, from `layers` as `cut_by_walls` returns them. Every
    particle must have some room between its walls."""

    def __init__(
        self,
        layers: tuple[np.ndarray, ...],
        settling: np.ndarray | float = 0.0,
        dt: np.ndarray | float = 0.0,
        density: np.ndarray | float = 1.0,
    ) -> None:
        wide = layers[1] > layers[0]
        owner, (low, high, k_low, k_high) = np.nonzero(wide)[0], (each[wide] for each in layers)
        speed, step = (np.broadcast_to(each, len(wide))[owner] for each in (settling, dt))
        density = np.broadcast_to(density, wide.shape)[wide]
        speed = speed * density
        least = least_k(speed, step)
        k_low, k_high = np.maximum(k_low, least), np.maximum(k_high, least)
        with np.errstate(divide="ignore", invalid="ignore"):
            contrast = np.where(speed == 0, 0, np.log(k_high / k_low))
            peclet = np.abs(speed * (high - low) / (k_high - k_low))
            widest = np.clip(np.sqrt(8 * _PIECE_ERROR / peclet), 0.03, 0.3)
            count = np.fmax(np.rint(np.abs(contrast) / widest + 0.5), 1).astype(np.int64)

            # Each column ends in a cell of K = 0, which no particle can enter.
            closes = np.append(np.diff(owner) > 0, True)
            layer = np.repeat(np.arange(len(count)), count + closes)
            index = np.arange(len(layer)) - (np.cumsum(count + closes) - count - closes)[layer]
            low, high, k_low, k_high, contrast, count = (
                each[layer] for each in (low, high, k_low, k_high, contrast, count)
            )
            k = [k_low * np.exp(contrast * n / count) for n in (index, index + 1)]
            fraction = np.where(index == 0, 0, (k[0] - k_low) / (k_high - k_low))
        filler = index == count
        k = [np.where(filler, 0, each) for each in (k[0], np.where(count == 1, k_high, k[1]))]
        nodes = np.where(filler, high, np.minimum(low + fraction * (high - low), high))

        stack = Stack([Column("table", 0.0, 0.0)])
        stack.nodes, stack.k = nodes, (k[0][None], k[1][None])
        stack.firsts = np.append(0, np.flatnonzero(filler) + 1)
        stack.lowest, stack.highest = nodes, np.roll(nodes, -1)
        with np.errstate(divide="ignore", invalid="ignore"):
            stack.conductances = Cells(np.append(nodes, 0), *stack.k).conductances / density[layer]
        super().__init__(stack, settling=settling)
        self.floor, self.top = nodes[stack.firsts[:-1]], nodes[stack.firsts[1:] - 1]

    def cell(self, z: np.ndarray) -> np.ndarray:
        low, end = self.stack.firsts[:-1], self.stack.firsts[1:] - 1
        while (end - low > 1).any():
            middle = (low + end) // 2
            node = self.stack.nodes[middle]
            under = ((node <= z) & (node < self.top)) | (middle == low)
            low, end = np.where(under, middle, low), np.where(under, end, middle)
        return low

    def reflect(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        period = 2 * (self.top - self.floor)
        height = z - self.floor - period * np.round((z - self.floor) / period)
        return np.minimum(self.floor + np.abs(height), self.top), height < 0


class OwnSteps:
    """Takes geodesic steps in particles' own columns. Particles past the settling `cutoff` are
    mixed and then fall."""

    def __init__(
        self,
        layers: tuple[np.ndarray, ...],
        settling: np.ndarray | float,
        dt: np.ndarray | float,
        cutoff: np.ndarray | float,
        density: np.ndarray | float = 1.0,
    ) -> None:
        self._given = layers, settling, dt, cutoff, np.broadcast_to(density, layers[0].shape)
        self._made: tuple[np.ndarray, OwnProfile] | None = None

    def __call__(self, z: np.ndarray, words: np.ndarray) -> np.ndarray:
        """Return the heights after one step with these random words."""
        layers, settling, dt, cutoff, density = self._given
        past = (z - cutoff) * np.sign(settling) > 0
        if self._made is None or (self._made[0] != past).any():
            self._made = past, OwnProfile(layers, np.where(past, 0, settling), dt, density)
        profile, layer = self._made[1], (layers[0][:, 1:] <= z[:, None]).sum(axis=1)
        fall = past * settling * dt * density[np.arange(len(z)), layer]
        moved = Stepper(SCHEMES[DEFAULT]).geodesic(profile, z, np.broadcast_to(dt, len(z)), words)
        return np.clip(moved - fall, profile.floor, profile.top)
