"""Advances particles through one segment, as kernels/engines/flow/kernel.h does."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from gpurdm._backends import random
from gpurdm._backends.base import Backend, NumpyBackend
from gpurdm._mixing.numpy_reference.own import OwnSteps

from ..layout import named
from ..state import Block, Fate
from ..table_spec import TableSpec
from .advection import STAYS, THROUGH_THE_FLOOR, advect, on_grid, on_lattice
from .horizontal import displace
from .numerics import at_time
from .particles import Particles
from .tally import OutputTally

_NODES_AT_ONCE = 2**17


@dataclass(frozen=True, eq=False)
class NumpyReference:
    """Does in NumPy what the kernel does in one subsegment, with the same random numbers."""

    seed: int
    params: np.ndarray
    own_tables: np.ndarray
    spec: TableSpec
    nodes: int  # of K
    load_arrays: Callable[[Backend], tuple[np.ndarray, ...]]
    output_tally: OutputTally

    def __call__(
        self, _first: int, count: int, counters: np.ndarray, state: np.ndarray, *fluid: np.ndarray
    ) -> None:
        arrays = self.own_tables, *self.load_arrays(NumpyBackend())
        size = max(_NODES_AT_ONCE // max(self.spec.layout.grid.layers, self.nodes), 1)
        for start in range(0, count, size):
            own = state[:, start : start + size]
            particles = Particles(self.spec, self.seed, self.params, arrays, own)
            who, step = np.flatnonzero(particles.span > 0), 0
            while len(who):
                who, step = _take_step(particles, who, step), step + 1
                if particles.params["steps"]["scored"]:
                    _advect(particles, who, particles.start[who] + particles.done[who])
                    who = who[particles.fate[who] == Fate.IN_FLUID]
                    self.output_tally.score(particles, who, step, fluid, counters)
            particles.save()
            if (
                particles.params["tallies"]["has_budget"]
                or particles.params["tallies"]["has_cells"]
            ):
                self.output_tally.add(particles, counters)


def _take_step(particles: Particles, who: np.ndarray, step: int) -> np.ndarray:
    """Take one step, or the last half of the one before. Return the particles that go on."""
    physics, dt = particles.params["physics"], particles.begin_step(who)
    lands, mixing = np.zeros(len(who), bool), dt
    if physics["longest_sink"]:
        words = particles.words(who, step, Block.FOR_SINK)
        lands = particles.sink_takes(who, particles.clock[who], dt, words)
        mixing = np.where(lands, dt * random.uniform(words[2]), dt)
    newborn = (particles.done[who] <= dt) & (particles.start[who] <= particles.birth[who])
    mixes_first = newborn & (particles.spec.advected_settling > 0)
    remainder = np.where(lands, dt - mixing, np.where(mixes_first, dt, dt / 2))
    _advect(particles, who, particles.start[who] + particles.done[who] - remainder)

    if particles.params["probes"]:
        particles.mark_cuts(who)
    goes = (particles.fate[who] == Fate.IN_FLUID) & (dt + particles.usual[who] > 0)
    who, dt, lands, mixing = (each[goes] for each in (who, dt, lands, mixing))
    words = particles.words(who, step, Block.FOR_MIXING)
    if particles.params["probes"]:
        particles.probe(who, dt)
    if physics["horizontal"]:
        _mix_horizontally(particles, who, mixing, words)
    particles.leave(who[lands], particles.floor_fate(who[lands]), particles.clock[who[lands]])
    if (mixes := ~lands & (dt > 0)).any():
        _mix_vertically(particles, who[mixes], dt[mixes], words[:, mixes])
    return who[~lands]


def _advect(particles: Particles, who: np.ndarray, until: np.ndarray) -> None:
    """Advect particles up to their own times `until`, and remove those that leave the fluid."""
    layout, tables = particles.layout, particles.tables
    until = np.maximum(until, particles.clock[who])
    left, place = until - particles.clock[who], on_lattice(layout, tables, particles.place[who])
    pace, end = particles.params["subsegment"]["flow"]["rate"], particles.time_weight("flow", until)
    fate = advect(tables["cells"], layout.lattice.row, pace, place, left, end)
    particles.place[who], particles.clock[who] = on_grid(layout, tables, place), until
    gone = fate != STAYS
    fate = np.where(fate == THROUGH_THE_FLOOR, particles.floor_fate(who), Fate.EXITED)
    particles.leave(who[gone], fate[gone], (until - left)[gone])


def _mix_horizontally(
    particles: Particles, who: np.ndarray, seconds: np.ndarray, words: np.ndarray
) -> None:
    """Displace particles by sqrt(2 K_h dt) times a normal variate along each axis."""
    place, time_weight = particles.place[who], particles.time_weight("flow", particles.clock[who])
    wet = place.layer >= particles.tables["columns"]["widths"]["lowest_open"][place.column]
    size = np.sqrt(2 * particles.params["physics"]["horizontal"] * seconds) * wet
    spare = np.bitwise_or.reduce((words & 0xFF) << np.array([[24], [16], [8], [0]], np.uint32))
    ways, threshold = size * random.normal_pair(words[2:]), random.uniform(spare)
    displace(particles.layout, particles.tables, place, ways, threshold, time_weight)
    particles.place[who] = place


def _mix_vertically(
    particles: Particles, who: np.ndarray, dt: np.ndarray, words: np.ndarray
) -> None:
    """Take the geodesic step in each particle's own column, with K fitted to its dt."""
    spec, steps, clock = particles.spec, particles.params["steps"], particles.clock[who]
    fit = np.zeros(len(who), int)
    if steps["fits"]:
        fit = np.rint(np.sqrt(np.minimum(dt / steps["fitted_step"], 1)) * steps["fits"]).astype(int)
    table = particles.profiles.reshape(steps["fits"] + 1, spec.layout.grid.columns, -1)
    table = table[fit, particles.place.column[who]]
    time_weight = particles.time_weight("mixing", clock)
    vec4s = named(table, "ProfileNode")[:, 1 :: spec.node_parts]
    nodes, k = at_time(vec4s["q"], time_weight), at_time(vec4s["k"], time_weight)
    nodes, k = np.maximum.accumulate(nodes, axis=1), np.maximum(k, 0)
    densities = named(table, "ProfileDensity")["density"][:, 2:-1:2]
    density = at_time(densities, time_weight) if spec.node_parts > 1 else 1.0
    layers = (nodes[:, :-1], nodes[:, 1:], k[:, :-1], k[:, 1:])
    interfaces = particles.interfaces(who, "q", clock)
    cutoff = at_time(named(table, "ProfileHead")["cutoff"][:, 0], time_weight)
    step = OwnSteps(layers, spec.in_flight, dt, cutoff, density)
    q = particles.value_at(who, interfaces).clip(nodes[:, 0], nodes[:, -1])
    particles.move_to(who, interfaces, step(q, words))
