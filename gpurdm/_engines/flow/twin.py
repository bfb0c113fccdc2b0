"""A move in NumPy. The kernel's headers explain each part."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpurdm._backends import random
from gpurdm._backends.counters import score, weigh
from gpurdm._case.regions import Regions, holds
from gpurdm._execution.tally import Parts
from gpurdm._mixing.brink import mean_inverse
from gpurdm._mixing.twin.own import OwnSteps

from .geometry import wrapped
from .plan.births import (
    AFLOAT,
    BIRTH_TIME,
    COLUMN,
    DEPOSITED,
    EXITED,
    LEVEL,
    NOTE,
    OFFSET,
    TAG,
    WAITING,
    A,
    B,
    integers,
)
from .plan.tables import GHOST, NO_FLUID

_LAYERS_AT_ONCE = 2**17


def _numbers(struct: np.ndarray) -> Any:
    """As nested dicts of Python's own."""
    names = struct.dtype.names
    return {name: _numbers(struct[name]) for name in names} if names else struct.item()


def _blend(pair: np.ndarray, share: Any) -> np.ndarray:
    first = pair[..., 0].astype(float)
    return first + np.reshape(share, (-1, *[1] * (first.ndim - 1))) * (pair[..., 1] - first)


def _exprel(x: np.ndarray) -> np.ndarray:
    from scipy.special import exprel

    return exprel(np.minimum(x, 80))


@dataclass(frozen=True, eq=False)
class Twin:
    seed: int
    params: np.ndarray
    tables: np.ndarray
    flow: Callable[[], tuple[np.ndarray, ...]]
    parts: Parts
    regions: Regions
    origin: tuple[float, float]

    def __call__(self, _first: int, count: int, counters: np.ndarray, state: np.ndarray) -> None:
        size = max(_LAYERS_AT_ONCE // int(self.params["layers"]), 1)
        for start in range(0, count, size):
            particles = _Particles(self, state[:, start : start + size])
            particles.move()
            particles.save()
            if len(counters):
                particles.record(counters)


class _Particles:
    def __init__(self, twin: Twin, state: np.ndarray) -> None:
        self.twin, self.state, self.params = twin, state, _numbers(twin.params)
        self.cells, self.levels, self.columns = (
            each.reshape(-1, *each.shape[2:]) for each in twin.flow()
        )
        move, words, self.row = self.params["move"], integers(state), self.params["row"]
        self.column, self.fate = words[COLUMN].astype(np.int64), words[TAG] & 3
        self.layer = np.minimum(state[LEVEL].astype(np.int64), self.params["layers"] - 1)
        self.at = np.array([state[A], state[B], state[LEVEL] - self.layer], float)
        self.release = twin.tables[
            move["releases"] + 4 * (words[TAG] >> 2) + np.arange(3)[:, None]
        ].astype(float)
        self.birth, self.note = self.release[0] + state[BIRTH_TIME], state[NOTE].astype(float)
        self.numbers = words[OFFSET].astype(np.uint64) + np.uint64(move["first_particle"])
        drawn = random.Stream(twin.seed, self.numbers).block(0, random.BIRTH)
        self.plane, self.dither = (drawn[0] >> 9) / 2**23, (drawn[1] >> 16) / 2**16
        after, until = (
            move[name]["time"] - self.plane * move[name]["spread"] for name in ("from", "to")
        )
        self.clock, self.end = (
            np.maximum(np.maximum(self.birth, after), 0),
            np.minimum(until, move["length"]),
        )

    def share(self, time: np.ndarray) -> np.ndarray:
        return self.params["move"]["share"] + time * self.params["move"]["pace"]

    def move(self) -> None:
        move, span = self.params["move"], np.maximum(self.end - self.clock, 0)
        steps = np.where(span > 0, np.maximum(np.rint(span / move["longest"] + 0.499), 1), 0)
        dt = span / np.maximum(steps, 1)
        for step in range(int(steps.max()) + 1):
            who = np.flatnonzero((self.fate == AFLOAT) & (step <= steps) & (steps > 0))
            self.carry(who, (self.end - np.maximum(steps - step - 0.5, 0) * dt)[who])
            if len(who := np.flatnonzero((self.fate == AFLOAT) & (step < steps))):
                self.mix(who, dt[who], move["first_step"] + step)

    def leave(self, who: np.ndarray, fate: Any, time: np.ndarray) -> None:
        self.fate[who], self.note[who] = fate, np.maximum(time - self.birth[who], 0)

    def carry(self, who: np.ndarray, until: np.ndarray) -> None:
        left, middle = until - self.clock[who], self.share((until + self.clock[who]) / 2)
        self.clock[who], cells = until, self.cells
        for _ in range(2**14 + 1):
            if not len(who):
                break
            column, layer, at, each = (
                self.column[who],
                self.layer[who],
                self.at[:, who],
                np.arange(len(who)),
            )
            beyond = (column + 1, layer), (column + self.row, layer), (column, layer + 1)
            low = np.array(
                [_blend(cells[column, layer, 2 * n : 2 * n + 2], middle) for n in range(3)]
            )
            high = np.array(
                [_blend(cells[*cell, 2 * n : 2 * n + 2], middle) for n, cell in enumerate(beyond)]
            )
            flux = low + at * (high - low)
            ahead, masses = np.where(flux > 0, high, low), cells[column, layer, 6:]
            with np.errstate(invalid="ignore"):
                to_face = np.where(
                    flux * ahead > 0, ((flux > 0) - at) * mean_inverse(flux, ahead), np.inf
                )
            mass, last = (
                _blend(masses, self.share(time))
                for time in (self.clock[who] - left, self.clock[who])
            )
            whole, axis = left * mean_inverse(mass, last), to_face.argmin(axis=0)
            s, leaves = np.minimum(to_face[axis, each], whole), to_face[axis, each] < whole
            at = (at + flux * s * _exprel((high - low) * s)).clip(0, 1)
            growth = np.diff(masses.astype(float))[:, 0] * self.params["move"]["pace"]
            left = np.maximum(left - mass * s * _exprel(growth * s), 0)

            way = np.where(flux[axis, each] > 0, 1, -1) * leaves
            at[axis, each] = np.where(leaves, way < 0, at[axis, each])
            column, layer = (
                column + way * np.array([1, self.row, 0])[axis],
                layer + way * (axis == 2),
            )
            kind, offset = cells[column, layer, 6:].T
            ends, self.at[:, who] = kind == NO_FLUID, at
            fate = np.where((axis == 2) & (way < 0), DEPOSITED, EXITED)
            self.leave(who[ends], fate[ends], (self.clock[who] - left)[ends])
            goes = leaves & ~ends
            who, left, middle = who[goes], left[goes], middle[goes]
            self.column[who], self.layer[who] = (
                (column + (kind == GHOST) * offset.astype(np.int64))[goes],
                layer[goes],
            )

    def heights(self, who: np.ndarray, share: np.ndarray) -> np.ndarray:
        return _blend(self.levels[self.column[who]][..., -4:-2], share)

    def mix(self, who: np.ndarray, dt: np.ndarray, step: int) -> None:
        physics, share, each = (
            self.params["physics"],
            self.share(self.clock[who]),
            np.arange(len(who)),
        )
        purpose = random.SEGMENT_STEP | self.params["move"]["number"] << 8
        words = random.Stream(self.twin.seed, self.numbers[who]).words(step, purpose, 8)
        low, high = (
            _blend(self.levels[self.column[who], self.layer[who] + n, :2], share) for n in (0, 1)
        )
        q = low + self.at[2, who] * (high - low)
        wet = _blend(self.columns[self.column[who], 1, :2], share) > 0
        ways = np.sqrt(2 * physics["horizontal"] * dt) * wet * random.normal_pair(words[2:4])
        self.roll(who, ways, random.exponential(words[5]), np.abs(q), share)

        own, about = self.levels[self.column[who]], self.columns[self.column[who]]
        levels, k, first = (
            _blend(own[..., :2], share),
            _blend(own[..., 2:4], share),
            about[:, 1, 2].astype(np.int64),
        )
        rise = np.diff(self.heights(who, share))
        density = np.divide(np.diff(levels), rise, np.ones(rise.shape), where=rise > 0)
        gathers = not 0 <= physics["settling"] <= physics["deposition"]
        layers, settling = (
            (levels[:, :-1], levels[:, 1:], k[:, :-1], k[:, 1:]),
            physics["settling"] * gathers,
        )
        q = OwnSteps(layers, settling, dt, _blend(about[:, 4, :2], share), density)(
            q.clip(levels[:, 0], levels[:, -1]), words
        )
        self.layer[who] = layer = (levels[:, 1:-1] <= q[:, None]).sum(axis=1)
        self.at[2, who] = ((q - levels[each, layer]) / np.diff(levels)[each, layer]).clip(0, 1)
        if physics["sink_share"]:
            floor = each, first
            slope = np.maximum(np.diff(k)[floor] / np.diff(levels)[floor], 0)
            sinks, deposits = (
                physics[name] * density[floor] for name in ("settling", "deposition")
            )
            added, steady = _sink(
                q - levels[:, 0],
                np.ptp(levels, axis=1),
                k[floor],
                slope,
                sinks,
                deposits,
                dt,
                gathers,
            )
            added = added * physics["sink_share"]
            lands = who[random.uniform(words[4]) < added / (added + steady)]
            self.leave(lands, DEPOSITED, self.clock[lands])

    def roll(
        self,
        who: np.ndarray,
        ways: np.ndarray,
        purse: np.ndarray,
        reach: np.ndarray,
        share: np.ndarray,
    ) -> None:
        while len(who):
            column, at, each = self.column[who], self.at[:2, who], np.arange(len(who))
            here = self.columns[column, 0].T.astype(float)
            widths = ways * here[:2]
            to_face = np.divide(
                (widths > 0) - at, widths, np.full(at.shape, 2.0), where=widths != 0
            )
            axis = to_face.argmin(axis=0)
            part, up = np.minimum(to_face[axis, each], 1), widths[axis, each] > 0
            at, meets = (at + widths * part).clip(0, 1), part < 1
            beyond = column + np.where(up, 1, -1) * np.array([1, self.row])[axis]
            there = self.columns[beyond]
            paid = purse + there[each, 0, 3 - axis] - here[3 - axis, each]
            enters = meets & (paid > 0) & (reach <= _blend(there[:, 1, :2], share))
            at[axis, each] = np.where(meets, up != enters, at[axis, each])
            self.at[:2, who] = at
            self.column[who] = np.where(enters, beyond + there[:, 1, 3].astype(np.int64), column)
            ways = ways * (1 - part)
            ways[axis, each] *= np.where(enters, 1, -1)
            who, ways, purse, reach, share = (
                values[..., meets]
                for values in (who, ways, np.where(enters, paid, purse), reach, share)
            )

    def save(self) -> None:
        state, words = self.state, integers(self.state)
        words[COLUMN], words[TAG] = self.column, (words[TAG] & ~3) + self.fate
        state[A], state[B], state[LEVEL], state[NOTE] = (
            *self.at[:2],
            (self.layer + self.at[2]) * ~np.isin(self.fate, (DEPOSITED, EXITED)),
            self.note,
        )

    def record(self, counters: np.ndarray) -> None:
        to, twin, (a, b, c) = self.params["tallies"], self.twin, self.at
        sampled = (self.plane >= to["first_plane"]) & (self.plane < to["end_plane"])
        released = sampled & (self.fate != WAITING) & (self.birth <= self.end)
        afloat, deposited = (released & (self.fate == fate) for fate in (AFLOAT, DEPOSITED))
        lon, lat = (
            (self.columns[self.column, 2:4] * np.array([1 + 0 * a, a, b, a * b]).T[:, None])
            .sum(axis=2)
            .T
        )
        (ground, on_map), (cell, on_grid) = self.bins(lon, lat, c)
        age = np.where(afloat, self.end - self.birth, self.note)
        decayed = (
            self.release[1]
            - age * self.params["physics"]["decay_rate"]
            - afloat * to["afloat_scale"]
        )
        weight = weigh(to["bands"], decayed, self.dither)
        if to["has_cells"]:
            shown = weigh(to["bands"], decayed + afloat * self.note, self.dither)
            score(twin.parts.of(counters, "cells"), cell, shown, afloat & on_grid)
        if not to["has_budget"]:
            return
        masks = released, afloat, afloat & ~on_grid, deposited, released & (self.fate == EXITED)
        for term, mask in enumerate(masks):
            own = weight if term else weigh(to["bands"], self.release[1], self.dither)
            score(twin.parts.of(counters, "terms"), np.full(len(a), term), own, mask)
        if to["ground"]:
            score(twin.parts.of(counters, "ground"), ground, weight, deposited & on_map)
        for number, shape in enumerate(twin.regions.values()):
            index = self.release[2].astype(np.int64) * len(twin.regions) + number
            inside = holds(shape, lon + twin.origin[0], lat + twin.origin[1], 360)
            score(twin.parts.of(counters, "regions"), index, weight, afloat & inside)

    def bins(
        self, lon: np.ndarray, lat: np.ndarray, c: np.ndarray
    ) -> list[tuple[np.ndarray, np.ndarray]]:
        """On the map and in the grid: each one's index, and whether it lies there."""
        to, tables, each = self.params["tallies"], self.twin.tables, np.arange(len(c))
        if to["own_cells"]:
            layer = tables[to["layer_in_file"] + self.layer].astype(np.int64)
            return [
                (index, each >= 0)
                for index in (self.column, self.column * to["file_layers"] + layer)
            ]
        levels = self.heights(each, self.share(np.maximum(self.end, 0)))
        z = levels[each, self.layer] + c * np.diff(levels)[each, self.layer]
        values = {
            "lon": wrapped(lon, to["middle_lon"]),
            "lat": lat,
            "vertical": z - levels[:, 0] if to["from_far_wall"] else np.abs(z),
        }
        index, inside, found = 0 * each, each >= 0, []
        for name, value in values.items():
            if bins := to[name]["bins"]:
                edges = tables[to[name]["edges"] :][: bins + 1]
                index = index * bins + edges[1:-1].searchsorted(value, "right")
                inside = inside & (value >= edges[0]) & (value <= edges[-1])
            found.append((index, inside))
        return found[1:]


def _sink(
    height: Any,
    depth: Any,
    k: Any,
    slope: Any,
    settling: Any,
    deposition: Any,
    dt: Any,
    gathers: bool,
) -> tuple[Any, Any]:
    """G and h."""
    k = np.maximum(k, 1e-30)
    length, share = np.maximum(slope * dt / 2 + 0.752 * np.sqrt(k * dt), 1e-18), 1.0
    if np.any(settling > 0) and gathers:
        b = k + (settling - slope) * length
        root = np.sqrt(b**2 + 4 * slope * k * length)
        with np.errstate(all="ignore"):
            length = np.where(b > 0, 2 * k * length / (b + root), (root - b) / (2 * slope))
        length = np.maximum(length, 1e-18)
    elif np.any(settling > 0):
        drop = np.minimum(settling * dt, depth)
        inverse = mean_inverse(k, k + slope * drop)
        share = k * inverse * _exprel((slope - settling) * drop * inverse)
    resistance = height * mean_inverse(k, k + slope * height)
    fall = -settling * resistance
    steady = resistance * _exprel(fall) + np.exp(np.minimum(fall, 60)) / deposition
    return share * dt * np.exp(-height / length) / (depth * _exprel(-depth / length)), steady
