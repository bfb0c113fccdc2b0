"""The exact paths of puffs that do not mix."""

import numpy as np
from scipy.integrate import cumulative_trapezoid

from .case import Case, Numbers, Source
from .currents import LinearCurrents
from .gaussian import Propagator
from .grid import at_time


def solve(case: Case, lead: float = 0.0) -> Numbers:
    """Returns each path's place at each output, and how far it has gone along and up or down.

    A path's height jumps where it crosses a step of the bed, so it may be read in the column that
    lies ahead by the share `lead` of its travel.
    """
    places, travels, outputs = [], [], np.array(case.output.times)
    carry = Propagator(case) if isinstance(case.currents, LinearCurrents) else None
    for source in case.sources:
        times = np.union1d(np.linspace(source.times[0], outputs[-1], 400), outputs)
        times = times[times >= source.times[0]]
        path = _linear(carry, source, times) if carry else _in_bay(case, source, times, lead)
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


def _in_bay(case: Case, source: Source, times: np.ndarray, lead: float) -> np.ndarray:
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
    read_at = x + lead * np.abs(np.diff(x, prepend=x[0])).cumsum()
    if grid.layout == "CF":  # level layers do not say where in a cell the water climbs a step
        read_at = x + np.sign(lead) * grid.plan.dx
    column = (read_at / grid.plan.dx).astype(int).clip(0, grid.plan.columns - 1)
    depth = depths[np.arange(len(times)), column]
    floor = np.broadcast_to(grid.floor[0], grid.plan.columns)[column]
    return np.column_stack([x, source.y[0] + 0 * x, floor + depth * (1 - source.z[0] / depth[0])])
