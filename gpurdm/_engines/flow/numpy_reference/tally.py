"""Tallies particles along their paths and at the end of a subsegment, as
kernels/engines/flow/tally.h does."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from gpurdm._backends.counters import score, score_path, weigh
from gpurdm._case.regions import Regions, contains
from gpurdm._execution.tally import Parts

from ..geometry import wrapped
from ..state import TERMS, Block, Fate, PathTerm
from .particles import Particles


@dataclass(frozen=True, eq=False)
class OutputTally:
    parts: Parts
    regions: Regions
    origin: tuple[float, float]  # of the tables' longitudes and latitudes

    def score(
        self, particles: Particles, who: np.ndarray, draw: int, fluid: tuple, counters: np.ndarray
    ) -> None:
        """Score some particles that have ended a step in the time mean and in the exposure."""
        to, physics, who = (
            particles.params["tallies"],
            particles.params["physics"],
            who[particles.usual[who] > 0],
        )
        time, release = particles.clock[who], particles.release[who]
        cell, inside = _locate(particles, who, time)[-1]
        index, counted = np.where(inside, cell + PathTerm.PATH_CELLS, PathTerm.PATH_OUTSIDE), inside
        if physics["longest_sink"]:
            words = particles.words(who, draw, Block.FOR_TALLY)
            hidden = particles.sink_takes(who, time, particles.last_dt[who], words)
            index, counted = np.where(hidden, PathTerm.PATH_HIDDEN, index), np.ones(len(who), bool)
        index += (
            to["by_source"]
            * release["source"].astype(int)
            * (to["cell_count"] + PathTerm.PATH_CELLS)
        )
        logarithm = release["log_weight"] - physics["decay_rate"] * (time - particles.birth[who])
        logarithm += particles.age_or_weight[who]
        seconds = dict.fromkeys(("mean", "exposure"), particles.usual[who])
        if parts := int(to["fluid_parts"]):
            table, when = (
                fluid[0].reshape(parts + 1, -1),
                parts * particles.time_weight("flow", time),
            )
            part = np.floor(when).astype(int).clip(0, parts - 1)
            first, last = (table[part + n, cell * inside] for n in (0, 1))
            now = first + (last - first) * (when - part)
            seconds["exposure"] = seconds["exposure"] / np.where(inside, np.maximum(now, 1e-6), 1)
        for name in (name for name in seconds if to[name]["tally"]["batches"]):
            scores = (
                index,
                logarithm - to[name]["log_scale"],
                seconds[name] * to[name]["per_second"],
            )
            own = (
                each[counted] for each in (particles.numbers[who], *scores, particles.dither[who])
            )
            score_path(self.parts.of(counters, name), *own)

    def add(self, particles: Particles, counters: np.ndarray) -> None:
        """Add the particles to one output's counters."""
        to, fate = particles.params["tallies"], particles.fate
        sampled = (particles.phase >= to["first_phase"]) & (particles.phase < to["end_phase"])
        released = sampled & (fate != Fate.WAITING) & (particles.birth <= particles.end)
        in_fluid, deposited = (released & (fate == own) for own in (Fate.IN_FLUID, Fate.DEPOSITED))
        log_weight, source = (
            particles.release["log_weight"],
            particles.release["source"].astype(int),
        )
        group = source * to["by_source"]
        lon, lat, (ground, on_map), (cell, on_grid) = _locate(
            particles, np.arange(len(fate)), particles.end
        )
        ground, cell = ground + group * to["ground_count"], cell + group * to["cell_count"]
        age = np.where(in_fluid, particles.end - particles.birth, particles.age_or_weight)
        lives = age * particles.params["physics"]["decay_rate"] + in_fluid * to["log_scale"]
        weight = weigh(to["bands"], log_weight - lives, particles.dither)

        def add(
            part: str, index: ArrayLike, mask: np.ndarray, less: np.ndarray | float = lives
        ) -> None:
            """Score the releases' weights, `less` a logarithm, and any products for the errors."""
            index, logarithm = np.broadcast_to(index, len(fate)), log_weight - less
            own = weigh(to["bands"], logarithm, particles.dither)
            score(self.parts.of(counters, part), index, own, mask)
            if to["products"] and (
                part != "terms" or TERMS[index[0] % len(TERMS)] not in ("released", "shown")
            ):
                own = weigh(to["bands"], logarithm + less / 2, particles.dither)
                score(self.parts.of(counters, f"{part}_products"), index, own, mask)

        def total(term: str, mask: np.ndarray, less: np.ndarray | float = lives) -> None:
            add("terms", TERMS.index(term) + group * len(TERMS), mask, less)

        shown = in_fluid.copy()
        if to["has_cells"]:
            if particles.params["physics"]["longest_sink"]:
                who = np.flatnonzero(in_fluid)
                time, dt = particles.end[who], particles.last_dt[who]
                shown[who] = ~particles.sink_takes(
                    who, time, dt, particles.words(who, 0, Block.FOR_TALLY)
                )
                total("sampled", in_fluid)
                total("shown", shown)
            add("cells", cell, shown & on_grid, lives - in_fluid * particles.age_or_weight)
        if not to["has_budget"]:
            return
        whole = weigh(to["bands"], log_weight, particles.dither)
        total("released", released, 0.0)
        total("remaining", in_fluid)
        total("outside", shown & ~on_grid)
        total("deposited", deposited)
        total("exited", released & (fate == Fate.EXITED))
        if to["ground"]:
            add("ground", ground, deposited & on_map)
        if self.regions:
            score(self.parts.of(counters, "sources"), source, whole, released)
        for number, shape in enumerate(self.regions.values()):
            inside = in_fluid & contains(shape, lon + self.origin[0], lat + self.origin[1], 360)
            index = source * len(self.regions) + number
            score(self.parts.of(counters, "regions"), index, weight, inside)


def _locate(particles: Particles, who: np.ndarray, time: np.ndarray) -> tuple:
    """Return some particles' longitudes and latitudes, and then their indices on the map and in the
    grid, each with whether they lie there."""
    to, tables, place = particles.params["tallies"], particles.own_tables, particles.place[who]
    entries, (a, b, _), inside = particles.tables["columns"][place.column], place.at, who >= 0
    lon, lat = (
        terms["constant"] + terms["a"] * a + terms["b"] * b + terms["ab"] * (a * b)
        for terms in (entries["lon"], entries["lat"])
    )
    if to["own_cells"]:
        layer = tables[to["layer_in_file"] + place.layer].astype(np.int64)
        return lon, lat, (place.column, inside), (place.column * to["file_layers"] + layer, inside)
    interfaces = particles.interfaces(who, "z", np.maximum(time, 0))
    z = particles.value_at(who, interfaces)
    vertical = z - interfaces[:, 0] if to["from_far_wall"] else np.abs(z)
    values = {"lon": wrapped(lon, to["middle_lon"]), "lat": lat, "vertical": vertical}
    index, found = 0 * who, []
    for name, value in values.items():
        if bins := to[name]["bins"]:
            edges = tables[to[name]["edges"] :][: bins + 1]
            index = index * bins + edges[1:-1].searchsorted(value, "right")
            inside = inside & (value >= edges[0]) & (value <= edges[-1])
        found.append((index, inside))
    return lon, lat, *found[1:]
