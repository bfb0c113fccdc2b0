"""The exact paths of puffs that do not mix."""

from itertools import pairwise

import numpy as np
from scipy.integrate import cumulative_trapezoid

from .case import Case, Numbers, Source
from .currents import LinearCurrents
from .gaussian import Propagator
from .grid import at_time


def solve(case: Case, reread: bool = False) -> Numbers:
    """Returns each path's place at each output, and how far it has gone along and up or down.

    A file does not say how its layers lie within a cell. With `reread`, each height is as far off
    as that allows.
    """
    places, travels, outputs = [], [], np.array(case.output.times)
    carry = Propagator(case) if isinstance(case.currents, LinearCurrents) else None
    for source in case.sources:
        times = np.union1d(np.linspace(source.times[0], outputs[-1], 400), outputs)
        times = times[times >= source.times[0]]
        path = _linear(carry, source, times) if carry else _in_bay(case, source, times, reread)
        moves = np.diff(path, axis=0, prepend=path[:1])
        travel = np.cumsum([np.hypot(*moves.T[:2]), np.abs(moves[:, 2])], axis=1).T
        for found, values in ((places, path), (travels, travel)):
            found.append([np.interp(outputs, times, each, left=np.nan) for each in values.T])
    released = np.array([[source.released(time) for source in case.sources] for time in outputs])
    ages = outputs[:, None] - [source.times[0] for source in case.sources]
    remaining = released * np.exp(-case.material.decay * ages)
    return {
        "path": np.swapaxes(places, 0, 1),
        "travel": np.swapaxes(travels, 0, 1),
        "mass_released": released,
        "mass_remaining": remaining,
        "mass_decayed": released - remaining,
        "mass_deposited": 0 * released,
        "mass_exited": 0 * released,
    }


def _linear(carry: Propagator, source: Source, times: np.ndarray) -> np.ndarray:
    start = [source.x[0], source.y[0], -source.z[0] if source.downward else source.z[0], 1]
    return (carry.matrix(times[0], times) @ start)[:, :3]


def _in_bay(case: Case, source: Source, times: np.ndarray, reread: bool) -> np.ndarray:
    """In a current without shear, the water landward of a particle grows only by what flows in at
    the head, and the particle keeps its share of the depth."""
    grid, currents, clock = case.grid, case.currents, case.clock(times)
    inflow = np.interp(clock, grid.seconds, currents.river + currents.strength)
    entered = cumulative_trapezoid(inflow, clock, initial=0)
    depths = np.array([at_time(grid.z[:, 0, :, -1], grid.seconds, time) for time in clock])
    depths = np.broadcast_to(depths, (len(times), grid.plan.columns))
    landward = np.pad(grid.plan.dx * depths.cumsum(axis=1), ((0, 0), (1, 0)))
    first = np.interp(source.x[0], grid.plan.x, landward[0])
    x = np.array(
        [np.interp(first + more, v, grid.plan.x) for more, v in zip(entered, landward, strict=True)]
    )
    floors = np.broadcast_to(grid.floor[0], grid.plan.columns)

    def column(places: np.ndarray) -> np.ndarray:
        return (places / grid.plan.dx).astype(int).clip(0, grid.plan.columns - 1)

    def height(start: np.ndarray, places: np.ndarray) -> np.ndarray:
        depth = depths[np.arange(len(times)), column(places)]
        return floors[column(places)] + depth * (1 - source.z[0] / depths[0, column(start)])

    z = height(x[0], x)
    if reread and grid.layout == "CF":  # the water may climb a step anywhere in the cells beside it
        shifts = grid.plan.dx * np.array([-1, 0, 1])
        z = z + np.max([np.abs(height(x[0] + a, x + b) - z) for a in shifts for b in shifts], 0)
        change = np.max([np.abs(floors[column(x + a)] / floors[column(x)] - 1) for a in shifts], 0)
        x = x + change * np.minimum(np.abs(x - x[0]), grid.plan.dx / 2)
    elif reread:  # the height jumps at a face, which a path may reach 2% sooner or later
        lead = 0.02 * np.abs(np.diff(x, prepend=x[0])).cumsum()
        jump = np.maximum(*(np.abs(height(x[0], x + way * lead) - z) for way in (-1, 1)))
        tilts = _tilts(case, 1 - source.z[0] / depths[0, column(x[0])])
        z = z + jump + (tilts[column(x[0])] + tilts[column(x)]) * depths[0, column(x)]
    return np.column_stack([x, source.y[0] + 0 * x, z])


def _tilts(case: Case, share: float) -> np.ndarray:
    """Returns how far the level at a share of the depth moves, as a share, from each column's
    centre to its faces. Stretched layers take other shares of shallow water than of deep."""
    z = np.broadcast_to(case.grid.z[0, 0], (case.grid.plan.columns, case.grid.layers + 1))
    shares = z / z[:, -1:]
    steps = np.abs([np.interp(share, *pair) - share for pair in pairwise(shares)]) / 2
    return np.maximum(np.append(steps, 0), np.append(0, steps))
