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
    forward: bool
    z0: np.ndarray
    inverse_length: np.ndarray
    u_variance: np.ndarray
    v_variance: np.ndarray
    bw: np.ndarray
    largest_sigma: np.ndarray
    noise_scale: np.ndarray
    bearing: np.ndarray
    fetch: np.ndarray
    cutoff: float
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
    block: Block, row: np.ndarray, stream: Stream, turn: int, state: np.ndarray, sensor: np.ndarray
) -> np.ndarray:
    """Take up to 16 steps in place, stopping at the ground or the lid, or going forward after a
    step that passes the sensor's height.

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
    way, above = -1 if block.forward else 1, height[0] > sensor
    blocks = [stream.block(turn * _BLOCKS_PER_TURN + n, STEP) for n in range(_BLOCKS_PER_TURN)]
    for words in np.concatenate(blocks):
        z, wind, shear, third, six, _ = height
        sigma = bw * (1 - 3 * np.minimum(z * inverse, 0)) * third**2
        dissipation = (sigma**4 + 1) / (bw**4 + 1) * third * six + 5 * np.maximum(z * inverse, 0)
        noise = noise_scale * np.minimum(sigma, block.largest_sigma[row])
        h, damping = noise**2 * karman_over_c0 * z / dissipation, -(noise**2) / 2
        fluctuation, determinant = u - wind, u_variance * sigma**2 - 1
        up = (u_variance * w + way * fluctuation) / determinant
        u += (
            noise * _increment(words, 0)
            + damping * (sigma**2 * fluctuation + way * w) / determinant
            - h * w * shear
        )
        v += noise * _increment(words, 10) + damping * v / block.v_variance[row]
        w += (
            noise * _increment(words, 20)
            + damping * up
            + h * bw**2 * np.minimum(inverse, 0) * third * (1 + w * up)
        )
        if block.forward:
            capped = np.where(sigma > block.largest_sigma[row], np.minimum(z * inverse, 0), 0)
            slope = h * (1 - capped) / (z * (1 - 3 * capped + 5 * np.maximum(z * inverse, 0)))
            h = h * np.maximum(1 - w * slope / 2, 0.5)
        x -= h * u
        y -= h * v
        lands = (h * w > z - z0) & (h * w > 0)
        leaves = (h * w < z - lid) & (h * w < 0)
        depth = np.select([lands, leaves], [h * w - (z - z0), h * w - (z - lid)], depth)
        height[:] = _risen(height, inverse, np.where(lands | leaves, 0, np.minimum(-h * w, 2 * z)))
        passes = block.forward & (above != (height[0] > sensor))
        noise_scale = np.where(lands | leaves | passes, 0, noise_scale)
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


def _touchdowns(block: Block, row: np.ndarray, w: np.ndarray) -> np.ndarray:
    """Return what touchdowns at these speeds score, and what they add to the exposure."""
    sigma = block.bw[row] * profiles.sigma_growth(block.z0[row], block.inverse_length[row])
    slow = math.sqrt(2 * math.pi) * math.erf(32**-0.5) / -math.expm1(-1 / 32)
    amount = 0 * w if block.forward else np.where(w < sigma / 4, slow / sigma, 2 / w)
    return np.array([amount, np.minimum(2 * block.deposition[row] / w, 60)])


def _crossings(
    going: np.ndarray, state: np.ndarray, start: np.ndarray, end: np.ndarray, farthest: np.ndarray
) -> np.ndarray:
    """Return the events of the straight flights that cross the sensor's height, no farther upwind
    than `farthest`. Each went from `start` to `end`, which are heights above the sensor."""
    crossed = (start > 0) != (end > 0)
    x, y, u, v, w = state[:5, crossed]
    since, sign = -end[crossed] / w, np.where(end[crossed] > 0, 1, -1)
    events = np.array([going[crossed], x + since * u, y + since * v, sign, 0 * sign])
    return events[:, -events[1] < farthest[crossed]]


def _events(
    block: Block, row: np.ndarray, stream: Stream, state: np.ndarray, sensor: np.ndarray
) -> np.ndarray:
    """Follow trajectories to their ends, and return their touchdowns and crossings as rows of the
    trajectory's index, x, y, the score and the loss. Each trajectory's are in the order of time."""
    going, found, turn = np.arange(len(row)), [np.zeros((5, 0))], 0
    strayed = np.zeros(len(row))
    while len(going):
        own_stream, level = Stream(block.seed, stream.particles[going]), sensor[going]
        began = state[5] - level
        depth = _turn(block, row[going], own_stream, turn, state, level)
        if block.forward:
            lid = np.inf if block.lid is None else block.lid[row[going]]
            wall = np.select([depth > 0, depth < 0], [block.z0[row[going]], lid], state[5])
            reached, farthest = wall - depth - level, block.cutoff - strayed[going]
            found.append(_crossings(going, state, began, reached, farthest))
        if block.lid is not None and (leaves := depth < 0).any():
            layer = (
                each[row[going[leaves]]] for each in (block.lid, block.z0, block.inverse_length)
            )
            state[:, leaves] = _reflect_at_lid(state[:, leaves], depth[leaves], *layer)
        if (landed := depth > 0).any():
            own, depth, part = row[going[landed]], depth[landed], state[:, landed]
            left = depth / part[4]
            part[:2] += left * part[2:4]
            events = np.array([going[landed], *part[:2], *_touchdowns(block, own, part[4])])
            found.append(events[:, part[0] > -block.fetch[own]])
            part[2:5] = 2 * part[6] - part[2], -part[3], -part[4]
            part[:2] -= left * part[2:4]
            part[5:] = _risen(part[5:], block.inverse_length[own], block.z0[own] + depth - part[5])
            state[:, landed] = part
        if block.forward:
            found.append(_crossings(going, state, reached, state[5] - level, farthest))
            strayed[going] = np.maximum(strayed[going], state[0])
        goes = (state[0] > -block.fetch[row[going]]) & (state[5] < block.top)
        going, state, turn = going[goes], state[:, goes], turn + 1
    events = np.concatenate(found, axis=1)
    return events[:, np.argsort(events[0], kind="stable")]


def _release(block: Block, row: np.ndarray, stream: Stream, segment: np.ndarray) -> np.ndarray:
    """Return the state of new trajectories, as rows of x, y, u, v, w and the rows of `_height`."""
    words = stream.block(0, BIRTH)
    normals = np.concatenate([random.normal_pair(words[:2]), random.normal_pair(words[2:])])
    if block.forward:
        z, wind, rise = block.z0[row], np.zeros(len(row)), np.abs(normals[0])
    else:
        z, wind, rise = block.segments[row, segment, 2], block.winds[row, segment], normals[0]
    inverse = block.inverse_length[row]
    sigma = block.bw[row] * profiles.sigma_growth(z, inverse)
    u = wind - rise / sigma + np.sqrt(block.u_variance[row] - sigma**-2) * normals[2]
    v = normals[1] * np.sqrt(block.v_variance[row])
    w = sigma * (-rise if block.forward else rise)
    return np.array([0 * z, 0 * z, u, v, w, *_height(z, wind, inverse)])


def _before(values: np.ndarray, owner: np.ndarray) -> np.ndarray:
    """Return, for each event, the sum of the values of its trajectory's earlier events."""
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
        held, flux = (
            (0 * values, values) if block.forward else (values * scale, values * first_w[who])
        )
        for kind, value in ((0, held), (np.where(flux > 0, 1, 2), np.abs(flux))):
            logarithm = np.log(np.maximum(value, 1e-30) / LARGEST_SCORE)
            score(tallies, 3 * place + kind, weigh(BANDS, logarithm, dither[who]), value > 0)

    number, x, y, amount, loss = _events(block, row, stream, state, block.segments[row, segment, 2])
    owner = number.astype(int)
    own = row[owner]
    *start, _, east, north, length = block.segments[own, segment[owner]].T
    sine, cosine = np.sin(block.bearing[own]), np.cos(block.bearing[own])
    near = np.stack([start[0] - x * sine + y * cosine, start[1] - x * cosine - y * sine], axis=1)
    span = length[:, None] * np.stack([east, north], axis=1)
    point = near + along[owner, None] * span
    whole = (length > 0) & (block.deposition[own] == 0)
    lines = shapely.linestrings(np.stack([near, near + span], axis=1)[whole])
    for n, shape in enumerate(block.regions):
        share = 1.0 * shapely.contains_xy(shape, *point.T)
        share[whole] = shapely.length(shapely.intersection(lines, shape)) / length[whole]
        values = share * amount * np.exp(-np.minimum(_before((1 - share) * loss, owner), 60))
        add(row * len(block.regions) + n, np.bincount(owner, values, count), 1.0, np.arange(count))
    if block.axes:
        cell, inside = block.sensor[own], amount != 0
        for edges, values in zip(block.axes.values(), point.T, strict=True):
            inside &= (values >= edges[0]) & (values <= edges[-1])
            cell = cell * (len(edges) - 1) + np.searchsorted(edges[1:-1], values, "right")
        values = (amount * np.exp(-np.minimum(_before(loss, owner), 60)))[inside]
        cell, owner = cell[inside], owner[inside]
        new = np.flatnonzero((np.diff(cell, prepend=-1) != 0) | (np.diff(owner, prepend=-1) != 0))
        who = owner[new]
        add(
            len(block.runs) * len(block.regions) + cell[new],
            np.add.reduceat(values, new),
            block.map_scale[row[who]],
            who,
        )
