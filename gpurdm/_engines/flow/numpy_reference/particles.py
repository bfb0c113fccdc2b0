"""Particles during one segment, as in kernels/engines/flow/walker.h, floor.h and probe.h."""

import numpy as np

from gpurdm._backends import random
from gpurdm._backends.packing import struct_type
from gpurdm._mixing.grading import even_step, graded_step

from ..layout import FloorKind
from ..state import FATE_BITS, HEADER, Fate, Row, fates, integers, release_numbers
from ..table_spec import TableSpec
from .advection import Positions, on_lattice
from .numerics import TINY, along, at_time, cell_of, members
from .sink import chance_to_deposit


class Particles:
    """Some particles' state in float64, with the tables that they read.

    `arrays` are the segment's own tables, the flow's, the profiles of K, and the sink's table. In
    the methods, `who` holds the indices of the particles to act on.
    """

    def __init__(
        self, spec: TableSpec, seed: int, params: np.ndarray, arrays: tuple, state: np.ndarray
    ) -> None:
        self.spec, self.seed, self.params, self.state = spec, seed, members(params), state
        self.own_tables, flow, self.profiles, self.sinks = arrays
        self.layout, self.tables = spec.layout, spec.layout.split(flow)
        segment = self.params["subsegment"]
        words = integers(state)
        layer_and_c = state[Row.LAYER_AND_C].astype(float)
        layer = layer_and_c.astype(np.int64).clip(0, self.layout.grid.layers - 1)
        at = np.array([state[Row.A], state[Row.B], layer_and_c - layer], float)
        self.place = Positions(words[Row.COLUMN].astype(np.int64), layer, at)
        self.fate, self.age_or_weight = fates(state), state[Row.AGE_OR_WEIGHT].astype(float)
        kind = struct_type(HEADER, "ReleaseEntry")
        size = kind.itemsize // 8
        index = segment["releases"] + size * release_numbers(state)[:, None] + np.arange(size)
        entries = self.own_tables[index].astype(float).view(kind)[:, 0]
        self.release, self._heights = entries["release"], entries["heights"]
        self.birth = self.release["start"] + state[Row.BIRTH_TIME]
        self._place_in_column(np.flatnonzero(layer_and_c < 0), -1 - layer_and_c[layer_and_c < 0])

        self.numbers = words[Row.OFFSET].astype(np.uint64) + np.uint64(segment["first_particle"])
        drawn = random.Stream(seed, self.numbers).block(0, random.BIRTH)
        self.phase, self.dither = (drawn[0] >> 9) / 2**23, (drawn[1] >> 16) / 2**16
        self.start = np.maximum(np.maximum(self.birth, self.time_of(segment["from"])), 0)
        self.end = np.minimum(self.time_of(segment["to"]), segment["length"])
        self.clock = self.start.copy()
        self.span = np.maximum(self.end - self.start, 0) * (self.fate == Fate.IN_FLUID)
        self.done, self.covered, self.usual, self.last_dt = np.zeros((4, len(layer_and_c)))

    def time_of(self, stop: dict[str, float]) -> np.ndarray:
        """Return each particle's own time of a Stop."""
        return stop["time"] - self.phase * stop["spread"]

    def time_weight(self, pace: str, time: np.ndarray) -> np.ndarray:
        """Return the part of the records' interval ("flow") or of K's ("mixing") that has gone."""
        given = self.params["subsegment"][pace]
        return given["start"] + time * given["rate"]

    def interfaces(self, who: np.ndarray, field: str, time: np.ndarray) -> np.ndarray:
        """Return the field "q" or "z" at the interfaces in each particle's column."""
        interfaces = self.tables["interfaces"][field][self.place.column[who]]
        return at_time(interfaces, self.time_weight("flow", time))

    def value_at(self, who: np.ndarray, interfaces: np.ndarray) -> np.ndarray:
        """Return each particle's own value, between those of its column's interfaces."""
        layer = self.place.layer[who]
        return along(interfaces, layer) + self.place.at[2, who] * along(np.diff(interfaces), layer)

    def _column_places(self, who: np.ndarray) -> np.ndarray:
        return self.tables["columns"]["place"][self.place.column[who]]

    def move_to(self, who: np.ndarray, interfaces: np.ndarray, q: np.ndarray) -> None:
        """Set each particle's layer and its fraction c from a value of q."""
        first = self._column_places(who)["lowest_layer"].astype(np.int64)
        self.place.layer[who] = layer = cell_of(interfaces, q, first)
        fraction = (q - along(interfaces, layer)) / along(np.diff(interfaces), layer)
        self.place.at[2, who] = fraction.clip(0, 1)

    def words(self, who: np.ndarray, step: int, block: int) -> np.ndarray:
        """Return a step's four random words: block 0 to mix, 1 for the sink, or 2 for a tally."""
        purpose = random.SEGMENT_STEP | block << 4 | self.params["subsegment"]["number"] << 8
        return random.Stream(self.seed, self.numbers[who]).block(step, purpose)

    def _place_in_column(self, who: np.ndarray, variate: np.ndarray) -> None:
        """Place new particles uniformly in q over their sources' heights."""
        start, rate = (self.params["subsegment"]["flow"][name] for name in ("start", "rate"))
        time, heights = self.birth[who].clip(-start / rate, (1 - start) / rate), self._heights[who]
        q, z = self.interfaces(who, "q", time), self.interfaces(who, "z", time)
        ends = np.array([heights["low"], heights["high"]]) + heights["from_bed"] * z[:, 0]
        if self.spec.air:
            parts = ((ends[..., None] - z[:, :-1]) / np.diff(z)).clip(0, 1)
            ends = (parts * np.diff(q)).sum(axis=-1)
        low, high = ends.clip(q[:, 0], q[:, -1])
        self.move_to(who, q, low + variate * (high - low))
        if densest := self.params["physics"]["densest"]:
            density = along(np.diff(q) / np.diff(z), self.place.layer[who])
            self.age_or_weight[who] = np.minimum(np.log(density / densest), 0)

    def begin_step(self, who: np.ndarray) -> np.ndarray:
        """Return the length of each particle's next step, or 0."""
        steps, covered, span = self.params["steps"], self.covered[who], self.span[who]
        left, now = span - covered, self.start[who] + covered
        wanted = steps["longest"]
        if steps["coarseness"]:
            age, sample = now - self.birth[who], self.time_of(steps["sample"])[who] - now
            to_go = np.minimum(np.where(sample > left / 2, sample, np.inf), steps["output"] - now)
            to_go = np.maximum(to_go, left)
            horizon = np.maximum(age + to_go, TINY)
            coarseness = steps["coarseness"] * (1 + (2 * self.dither[who] - 1) * steps["stagger"])
            fractions = np.array([np.full(len(who), steps["youngest"]), age, to_go]) / horizon
            graded = horizon * graded_step(coarseness, *fractions)
            wanted = graded.clip(1e-6 * covered + TINY, wanted)
        dt = even_step(left, wanted)
        self.covered[who] = end = np.where(dt < left, covered + dt, span)
        if steps["scored"]:
            self.usual[who], end = dt, np.minimum(covered + self.phase[who] * dt, end)
            dt = end - self.done[who]
        self.done[who] = end
        self.last_dt[who] = np.where(dt > 0, dt, self.last_dt[who])
        return dt

    def leave(self, who: np.ndarray, fate: np.ndarray, time: np.ndarray) -> None:
        """Take particles out of the fluid, and keep their ages."""
        self.fate[who], self.age_or_weight[who] = fate, np.maximum(time - self.birth[who], 0)

    def sink_takes(
        self, who: np.ndarray, time: np.ndarray, dt: np.ndarray, words: np.ndarray
    ) -> np.ndarray:
        """Return whether the floor takes each particle in a step of dt from where it is."""
        q = self.interfaces(who, "q", time)
        time_weight = np.clip(self.time_weight("mixing", time), 0, 1)
        density = np.ones(len(who))
        if self.spec.air:
            density = np.diff(q)[:, 0] / np.diff(self.interfaces(who, "z", time))[:, 0]
        tables = self.sinks.reshape(self.layout.grid.columns, 2, -1)[self.place.column[who]]
        height = np.maximum(self.value_at(who, q) - q[:, 0], 0)
        physics, cut = self.params["physics"], self.floor_fate(who) == Fate.EXITED
        velocity = np.where(cut, physics["through_cut"], physics["deposition"])
        physics = physics | {
            "in_flight": self.spec.in_flight,
            "deposition": np.maximum(velocity, TINY),
            "sink_fraction": np.where(cut, 1, physics["sink_fraction"]) * (velocity > 0),
        }
        variate = random.uniform(words[1])
        chance = chance_to_deposit(tables, physics, time_weight, variate, height, density, dt)
        return random.uniform(words[0]) < chance

    def floor_fate(self, who: np.ndarray) -> np.ndarray:
        """Return what becomes of each particle if it passes through the floor."""
        cut = self._column_places(who)["floor_kind"] == FloorKind.CUT
        return np.where(cut, Fate.EXITED, Fate.DEPOSITED)

    def mark_cuts(self, who: np.ndarray) -> None:
        """Mark the probes that have passed the last level before a cut."""
        floor, top = (self._column_places(who)[name] for name in ("floor_kind", "open_top"))
        layer_and_c = self.place.layer[who] + self.place.at[2, who]
        over_last = layer_and_c > self.layout.grid.layers - 0.5
        past = ((floor > 0) & (layer_and_c < 0.5)) | ((top > 0) & over_last)
        self.state[Row.AT_CUT, who[past]] = 1

    def probe(self, who: np.ndarray, dt: np.ndarray) -> None:
        """Add a step to the integrals of the current, its correction and its blocked part."""
        at = on_lattice(self.layout, self.tables, self.place[who])
        now = self.time_weight("flow", self.clock[who])
        cells, about = self.tables["cells"], self.tables["lattice_columns"][at.column]
        halved, row = self.layout.lattice.row > self.layout.grid.row, self.layout.lattice.row
        fluxes = [
            sum(at_time(cells[side]["flux"][at.column + n, at.layer], now) for n in (0, step)) / 2
            for side, step in (("side_a", 1), ("side_b", row))
        ]
        own, added = self.tables["columns"]["widths"][self.place.column[who]], about["correction"]
        widths = 1 / np.array([own["per_dx"], own["per_dy"]]) / (1 + halved)
        speeds = fluxes * widths / at_time(cells["content"]["mass"][at.column, at.layer], now)
        correction = np.array([added["u"], added["v"]])
        lost = speeds * (at.layer < np.array([added["step_a"], added["step_b"]]))
        squares = np.square([speeds + lost - correction, correction, lost]).sum(axis=1)
        squares[1] += about["parent"]["squared_swing"]
        self.state[Row.CURRENT : Row.AT_CUT, who] += squares * dt

    def save(self) -> None:
        """Write the particles back to their state array."""
        state, words, place = self.state, integers(self.state), self.place
        words[Row.COLUMN], words[Row.TAG] = (
            place.column,
            (words[Row.TAG] >> FATE_BITS << FATE_BITS) + self.fate,
        )
        state[Row.A], state[Row.B], state[Row.AGE_OR_WEIGHT] = *place.at[:2], self.age_or_weight
        state[Row.LAYER_AND_C] = (place.layer + place.at[2]) * (self.fate == Fate.IN_FLUID)
