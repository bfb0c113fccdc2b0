"""The NumPy reference of kernels/engines/footprint/, in float64 on the same random words.

The headers there state the equations.
"""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from gpurdm._backends import random
from gpurdm._backends.counters import score, weigh
from gpurdm._backends.packing import constant
from gpurdm._backends.random import BIRTH, STEP, Stream

from . import profiles
from .profiles import KARMAN

if TYPE_CHECKING:
    from shapely import Geometry

_HEADER = "engines/footprint/kernel.h"
BANDS = constant(_HEADER, "BANDS")
WORDS = 6 * BANDS  # for C/E, the flux up and the flux down: a sum and squares in each band
LARGEST_SCORE = 2.0 ** constant(_HEADER, "LARGEST_SCORE_BITS")
MAP_SPEED = 0.1  # m/s: the map's records differ in u*, so its C/E is tallied in units of this
_BLOCKS_PER_TURN = constant(_HEADER, "BLOCKS_PER_TURN")


def _noise_coefficients() -> np.ndarray:
    """Return a and b such that s (a + b s^2) has the variance and the kurtosis of a standard normal
    variate, if s is uniform between -1 and 1."""
    s = (np.arange(512) + 0.5) / 512
    low, high = 0.0, 1.0
    for _ in range(60):
        values = s * ((middle := (low + high) / 2) + s**2)
        heavy = np.mean(values**4) > 3 * np.mean(values**2) ** 2
        low, high = (middle, high) if heavy else (low, middle)
    return np.array([low, 1]) / np.sqrt(np.mean(values**2))


NOISE_CUBIC = _noise_coefficients()


@dataclass(frozen=True, eq=False)
class Block:
    """The parameters of some runs, each of which is one sensor in one record.

    Most fields have an item for each run, and mean what they do in params.h. Velocities are in
    units of the record's u*.
    """

    seed: int
    runs: np.ndarray
    first: int  # trajectory
    z0: np.ndarray
    inverse_length: np.ndarray
    u_variance: np.ndarray
    v_variance: np.ndarray
    bw: np.ndarray
    largest_sigma: np.ndarray
    noise_scale: np.ndarray
    bearing: np.ndarray
    fetch: np.ndarray
    lid: np.ndarray | None
    deposition: np.ndarray
    map_scale: np.ndarray
    sensor: np.ndarray
    segments: np.ndarray
    fractions: np.ndarray
    winds: np.ndarray  # at each segment
    regions: list["Geometry"]
    axes: dict[str, np.ndarray]

    @property
    def top(self) -> float:
        """Return the height at which a trajectory ends."""
        return profiles.TOP if self.lid is None else math.inf


def _increment(words: np.ndarray, shift: int) -> np.ndarray:
    """Return the random variate of a step, made from ten bits of each word."""
    s = ((words << shift) & 0xFFC00000).astype(np.int32) / 2**31 + 1 / 1024
    return s * (NOISE_CUBIC[0] + NOISE_CUBIC[1] * s**2)


def _height(z: np.ndarray, wind: np.ndarray, inverse_length: np.ndarray) -> np.ndarray:
    """Return the profiles at a height, as rows of z, the wind, the shear, and the roots (1 - 3 z /
    L)^(-1/3), (1 - 6 z / L)^(-1/4) and (1 - 16 z / L)^(-1/4)."""
    q = np.minimum(z * inverse_length, 0)
    roots = (1 - 3 * q) ** (-1 / 3), (1 - 6 * q) ** -0.25, (1 - 16 * q) ** -0.25
    shear = (roots[2] + 4.8 * np.maximum(z * inverse_length, 0)) / (KARMAN * z)
    return np.array([z, wind, shear, *roots])


def _risen(height: np.ndarray, inverse_length: np.ndarray, by: np.ndarray) -> np.ndarray:
    """Return the rows of `_height` after a small rise, with one Newton step for each root."""
    z, wind, before, third, *fourths = height
    z = z + by
    q = np.minimum(z * inverse_length, 0)
    third = third * (4 - (1 - 3 * q) * third**3) / 3
    six, sixteen = (
        root * (5 - (1 - n * q) * root**4) / 4 for n, root in zip((6, 16), fourths, strict=True)
    )
    shear = (sixteen + 4.8 * np.maximum(z * inverse_length, 0)) / (KARMAN * z)
    return np.array([z, wind + by * (before + shear) / 2, shear, third, six, sixteen])


def _turn(
    block: Block, row: np.ndarray, stream: Stream, turn: int, state: np.ndarray
) -> np.ndarray:
    """Take up to 16 steps in place, stopping at the ground or the lid.

    Return how far under the ground each last step would have ended, or as a negative number how far
    over the lid.
    """
    (x, y, u, v, w), height = state[:5], state[5:]
    inverse = block.inverse_length[row]
    bw = block.bw[row]
    z0 = block.z0[row]
    u_variance = block.u_variance[row]
    noise_scale = block.noise_scale[row]
    depth = np.zeros(len(row))
    karman_over_c0 = KARMAN / profiles.kolmogorov(bw)
    lid = np.inf if block.lid is None else block.lid[row]
    blocks = [stream.block(turn * _BLOCKS_PER_TURN + n, STEP) for n in range(_BLOCKS_PER_TURN)]
    for words in np.concatenate(blocks):
        z, wind, shear, third, six, _ = height
        sigma = bw * (1 - 3 * np.minimum(z * inverse, 0)) * third**2
        dissipation = (sigma**4 + 1) / (bw**4 + 1) * third * six + 5 * np.maximum(z * inverse, 0)
        noise = noise_scale * np.minimum(sigma, block.largest_sigma[row])
        h, damping = noise**2 * karman_over_c0 * z / dissipation, -(noise**2) / 2
        fluctuation, determinant = u - wind, u_variance * sigma**2 - 1
        up = (u_variance * w + fluctuation) / determinant
        u += (
            noise * _increment(words, 0)
            + damping * (sigma**2 * fluctuation + w) / determinant
            - h * w * shear
        )
        v += noise * _increment(words, 10) + damping * v / block.v_variance[row]
        w += (
            noise * _increment(words, 20)
            + damping * up
            + h * bw**2 * np.minimum(inverse, 0) * third * (1 + w * up)
        )
        x -= h * u
        y -= h * v
        lands = (h * w > z - z0) & (h * w > 0)
        leaves = (h * w < z - lid) & (h * w < 0)
        depth = np.select([lands, leaves], [h * w - (z - z0), h * w - (z - lid)], depth)
        noise_scale = np.where(lands | leaves, 0, noise_scale)
        height[:] = _risen(height, inverse, np.where(lands | leaves, 0, -h * w))
    return depth


def _reflect_at_lid(
    state: np.ndarray, depth: np.ndarray, lid: np.ndarray, z0: np.ndarray, inverse: np.ndarray
) -> np.ndarray:
    """Return the state after a reflection at the lid, which reverses u' and w."""
    x, y, u, v, w, z, wind, shear = state[:8]
    at_lid = _height(lid, profiles.wind(lid, z0, inverse), inverse)
    height = _risen(at_lid, inverse, np.maximum(depth, (z0 - lid) / 2))
    turned = height[1] - (u - wind - (lid - depth - z) * shear)
    return np.array([x + depth / w * (u - turned), y, turned, v, -w, *height])


def _touchdowns(block: Block, row: np.ndarray, stream: Stream, state: np.ndarray) -> np.ndarray:
    """Follow trajectories to their ends, and return their touchdowns as rows of the trajectory's
    index, x, y and w. Each trajectory's touchdowns are in the order in which it made them."""
    going, found, turn = np.arange(len(row)), [np.zeros((4, 0))], 0
    while len(going):
        depth = _turn(block, row[going], Stream(block.seed, stream.particles[going]), turn, state)
        if block.lid is not None and (leaves := depth < 0).any():
            layer = (
                each[row[going[leaves]]] for each in (block.lid, block.z0, block.inverse_length)
            )
            state[:, leaves] = _reflect_at_lid(state[:, leaves], depth[leaves], *layer)
        if (landed := depth > 0).any():
            own, depth, part = row[going[landed]], depth[landed], state[:, landed]
            left = depth / part[4]
            part[:2] += left * part[2:4]
            found.append(
                np.array([going[landed], *part[:2], part[4]])[:, part[0] > -block.fetch[own]]
            )
            part[2:5] = 2 * part[6] - part[2], -part[3], -part[4]
            part[:2] -= left * part[2:4]
            part[5:] = _risen(part[5:], block.inverse_length[own], block.z0[own] + depth - part[5])
            state[:, landed] = part
        goes = (state[0] > -block.fetch[row[going]]) & (state[5] < block.top)
        going, state, turn = going[goes], state[:, goes], turn + 1
    touchdowns = np.concatenate(found, axis=1)
    return touchdowns[:, np.argsort(touchdowns[0], kind="stable")]


def _release(block: Block, row: np.ndarray, stream: Stream, segment: np.ndarray) -> np.ndarray:
    """Return the state of new trajectories, as rows of x, y, u, v, w and the rows of `_height`."""
    words = stream.block(0, BIRTH)
    normals = np.concatenate([random.normal_pair(words[:2]), random.normal_pair(words[2:])])
    z = block.segments[row, segment, 2]
    wind = block.winds[row, segment]
    inverse = block.inverse_length[row]
    sigma = block.bw[row] * profiles.sigma_growth(z, inverse)
    u = wind - normals[0] / sigma + np.sqrt(block.u_variance[row] - sigma**-2) * normals[2]
    v = normals[1] * np.sqrt(block.v_variance[row])
    return np.array([0 * z, 0 * z, u, v, sigma * normals[0], *_height(z, wind, inverse)])


def _before(values: np.ndarray, owner: np.ndarray) -> np.ndarray:
    """Return, for each touchdown, the sum of the values of its trajectory's earlier touchdowns."""
    sums = np.zeros(len(values))
    rank = np.arange(len(owner)) - np.searchsorted(owner, owner)
    for n in range(1, rank.max(initial=0) + 1):
        at = np.flatnonzero(rank == n)
        sums[at] = sums[at - 1] + values[at - 1]
    return sums


def follow(block: Block, first: int, count: int, counters: np.ndarray) -> None:
    """Follow a range of trajectories, and add their scores to the counters as the kernel does."""
    import shapely

    trajectory, row = np.divmod(first + np.arange(count), len(block.runs))
    stream = Stream(
        block.seed,
        (block.runs[row].astype(np.uint64) << 32) + (block.first + trajectory).astype(np.uint64),
    )
    choice, along, dither, _ = random.uniform(stream.block(1, BIRTH))
    segment = (block.fractions[row] <= choice[:, None]).sum(axis=1) - 1
    state = _release(block, row, stream, segment)
    first_w, tallies = state[4].copy(), counters.reshape(-1, 2 * BANDS)

    def add(
        place: np.ndarray, values: np.ndarray, scale: np.ndarray | float, who: np.ndarray
    ) -> None:
        for kind, amount in ((0, scale), (np.where(first_w[who] > 0, 1, 2), np.abs(first_w[who]))):
            logarithm = np.log(np.maximum(values * amount, 1e-30) / LARGEST_SCORE)
            score(tallies, 3 * place + kind, weigh(BANDS, logarithm, dither[who]), values > 0)

    number, x, y, w = _touchdowns(block, row, stream, state)
    owner = number.astype(int)
    own = row[owner]
    *start, _, east, north, length = block.segments[own, segment[owner]].T
    sine, cosine = np.sin(block.bearing[own]), np.cos(block.bearing[own])
    near = np.stack([start[0] - x * sine + y * cosine, start[1] - x * cosine - y * sine], axis=1)
    span = length[:, None] * np.stack([east, north], axis=1)
    point = near + along[owner, None] * span
    sigma = block.bw[own] * profiles.sigma_growth(block.z0[own], block.inverse_length[own])
    slow = math.sqrt(2 * math.pi) * math.erf(32**-0.5) / -math.expm1(-1 / 32)
    residence_time = np.where(w < sigma / 4, slow / sigma, 2 / w)
    loss = np.minimum(2 * block.deposition[own] / w, 60)
    whole = (length > 0) & (block.deposition[own] == 0)
    lines = shapely.linestrings(np.stack([near, near + span], axis=1)[whole])
    for n, shape in enumerate(block.regions):
        share = 1.0 * shapely.contains_xy(shape, *point.T)
        share[whole] = shapely.length(shapely.intersection(lines, shape)) / length[whole]
        values = (
            share * residence_time * np.exp(-np.minimum(_before((1 - share) * loss, owner), 60))
        )
        add(row * len(block.regions) + n, np.bincount(owner, values, count), 1.0, np.arange(count))
    if block.axes:
        cell, inside = block.sensor[own], np.ones(len(own), bool)
        for edges, values in zip(block.axes.values(), point.T, strict=True):
            inside &= (values >= edges[0]) & (values <= edges[-1])
            cell = cell * (len(edges) - 1) + np.searchsorted(edges[1:-1], values, "right")
        values = (residence_time * np.exp(-np.minimum(_before(loss, owner), 60)))[inside]
        cell, owner = cell[inside], owner[inside]
        new = np.flatnonzero((np.diff(cell, prepend=-1) != 0) | (np.diff(owner, prepend=-1) != 0))
        who = owner[new]
        add(
            len(block.runs) * len(block.regions) + cell[new],
            np.add.reduceat(values, new),
            block.map_scale[row[who]],
            who,
        )
