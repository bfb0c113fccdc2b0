"""Cuts a run into legs, each with one step length and one K."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from .. import _limits
from .._case.problem import Problem
from .._profiles.walls import TYPICAL

# kernels/layout.h explains the fields.
LEG_REALS = (
    "start",
    "start_spread",
    "end",
    "end_spread",
    "length",
    "length_spread",
    "longest",
    "sink_depth",
    "sink_rate",
    "calm_depth",
    "calm_slowness",
)
LEG_INTEGERS = (
    ("first_step", "u4"),
    ("steps", "u4"),
    ("frame", "i4"),
    ("charges", "i4"),
    ("pays", "u4"),
    ("refunds", "u4"),
    ("output", "i4"),
    ("ground", "i4"),
)
LEG = np.dtype([*((name, "f8") for name in LEG_REALS), *LEG_INTEGERS])

_FRAMES_PER_RUN = 256  # of a K that changes in time, beyond one for each of its own times


def steps_per_leg(cells: int) -> int:
    """Short legs bound float32 sums and GPU launches; a step may cross every cell."""
    return int(np.clip(2**20 // cells, 1, 4096))


def make_legs(
    problem: Problem,
    resolution: np.ndarray | None,
    stops: tuple[np.ndarray, np.ndarray],
    outputs: np.ndarray,
    most_steps: int,
) -> np.ndarray:
    """Legs that end on every stop, with the clock counted from the first release.

    `outputs` gives each stop's row in the tallies, or -1. With a `resolution`, a step is the age
    of the youngest release at the next stop over that stop's number; else it is the case's dt.
    """
    origin = problem.sources.first
    pieces = np.array(list(_pieces(problem, resolution, stops)), float)
    start, end, step, stop = pieces[:, 0:2], pieces[:, 2:4], pieces[:, 4], pieces[:, 5].astype(int)
    length = (end - start).max(axis=1)
    longest = step
    if problem.paced:
        longest, step = _paced_steps(problem, step, np.maximum(end[:, 1] - origin, 0))
    # The slack keeps 1 / 0.1 at ten steps.
    steps = np.ceil(length / step * (1 - 1e-12))
    steps = np.where(length > 0, np.maximum(steps, 1), 0)
    advice = "Use a longer dt, or leave it out." if problem.dt else "Shorten the run."
    _limits.require("the number of steps per particle", steps.sum(), _limits.STEPS, advice)
    steps = steps.astype(np.int64)

    parts = np.maximum(-(-steps // most_steps), 1)
    if problem.curve.times is not None:
        share = np.ceil(_FRAMES_PER_RUN * length / max(length.sum(), 1e-300)).astype(np.int64)
        parts = np.maximum(parts, np.minimum(steps, np.maximum(share, _fewest_frames(problem))))
    _limits.require("the number of legs (steps x table nodes / 2^20)", parts.sum(), 2**23, advice)
    piece = np.repeat(np.arange(len(parts)), parts)
    part = np.arange(len(piece)) - np.repeat(np.cumsum(parts) - parts, parts)
    done = [steps[piece] * (part + later) // parts[piece] for later in (0, 1)]
    closes = part + 1 == parts[piece]
    span, whole = (end - start)[piece], np.maximum(steps[piece], 1)[:, None]
    first = start[piece] + span * (done[0][:, None] / whole) - origin
    last = (
        np.where(closes[:, None], end[piece], start[piece] + span * (done[1][:, None] / whole))
        - origin
    )

    legs = np.zeros(len(piece), LEG)
    for name, ends in (("start", first), ("end", last), ("length", last - first)):
        legs[name], legs[f"{name}_spread"] = ends[:, 0], ends[:, 1] - ends[:, 0]
    legs["longest"], legs["steps"] = longest[piece], done[1] - done[0]
    draws = legs["steps"] + (problem.material.settling != 0)  # settling splits one step in two
    legs["first_step"] = np.cumsum(draws) - draws
    legs["output"] = np.where(closes & (stop[piece] >= 0), outputs[stop[piece]], -1)
    legs["ground"] = -1
    # Settling charges when the absorbing layer changes would put spikes in a steady deposit, so a
    # plume does that only on the way to its first output, while it is shallow.
    legs["refunds"] = (np.cumsum(closes & (stop[piece] >= 0)) == 0) | (not problem.steady)
    legs["pays"] = np.append(True, legs["refunds"][:-1])
    return legs


def _fewest_frames(problem: Problem) -> int:
    times = problem.curve.times
    return 1 if times is None else max(1, 32 // (len(times) - 1))


def _pieces(
    problem: Problem, resolution: np.ndarray | None, stops: tuple[np.ndarray, np.ndarray]
) -> Iterator[tuple[Any, ...]]:
    """(start and end, each for the nearest and the farthest plane; step; the stop reached or -1)"""
    low, high = stops
    clock = problem.sources.clock
    starts = np.unique(clock[:, 0])
    number = np.arange(len(low))
    if (low == high).all():
        cuts = starts if problem.curve.times is None else np.union1d(starts, problem.curve.times)
        cuts = cuts[(cuts > starts[0]) & (cuts < low[-1])]
        ends = np.union1d(low, cuts if low[0] >= starts[0] else [starts[0], *cuts])
        number = np.where(np.isin(ends, low), np.searchsorted(low, ends), -1)
        near = far = ends
    else:
        near, far = low, high
    following = np.searchsorted(high, far)
    emitting = clock[clock[:, 1] > clock[:, 0]]
    windy = problem.wind is not None and not (
        problem.wind.uniform and problem.scheme.name == "geodesic"
    )

    a0 = a1 = min(starts[0], near[0])
    for b0, b1, stop, ahead in zip(near, far, number, following, strict=True):
        length = max(b0 - a0, b1 - a1)
        if resolution is None or length == 0 or b1 <= starts[0]:
            yield a0, a1, b0, b1, problem.dt or math.inf, stop
        else:
            count = resolution[min(ahead, len(resolution) - 1)]
            young = max(a0 - starts[np.searchsorted(starts, b1) - 1], 0.0)
            horizon = young + length + high[ahead] - b1
            if windy and ((emitting[:, 0] < b1) & (emitting[:, 1] > a0)).any():
                since = low[ahead - 1] if ahead else starts[0]
                horizon = min(horizon, max(high[ahead] - since, length))
            # Wind shear is sharpest while a cloud is small, so steps grow as sqrt(age).
            ages = [(young + length) / 4**k for k in range(4, 0, -1)] if windy else []
            begin = a0, a1
            for age in (age for age in ages if age > 1.5 * young):
                share = (age - young) / length
                until = a0 + share * (b0 - a0), a1 + share * (b1 - a1)
                yield *begin, *until, math.sqrt(age * horizon) / count, -1
                begin = until
            yield *begin, b0, b1, horizon / count, stop
        a0, a1 = b0, b1


def _paced_steps(
    problem: Problem, step: np.ndarray, ages: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The longest step in seconds, and a typical one on the run's own clock."""
    low, high = problem.reach(ages, TYPICAL)
    heights = low[:, None] + (high - low)[:, None] * (np.arange(16) + 0.5) / 16
    speed = np.ones(len(ages))
    if problem.steady:
        assert problem.wind is not None
        speed = np.maximum(problem.wind(heights).mean(axis=1), 1e-12)
    longest = np.minimum(step / speed if problem.dt is None else step, 1e30)
    typical, scheme = longest, problem.scheme
    if problem.dt is not None and scheme.eddy_step:
        typical = longest = np.minimum(step / speed, problem.dt)
    if scheme.eddy_step:
        eddy = scheme.gamma * problem.curve.envelope(heights) / scheme.sigma_w**2
        typical = 1 / (1 / np.minimum(eddy, longest[:, None])).mean(axis=1)
    return longest, typical * speed
