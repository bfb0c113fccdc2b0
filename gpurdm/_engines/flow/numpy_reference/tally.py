"""Tallies particles at the end of a segment, as kernels/engines/flow/tally.h does."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from gpurdm._backends.counters import score, weigh
from gpurdm._case.regions import Regions, contains
from gpurdm._execution.tally import Parts

from ..geometry import wrapped
from ..state import TERMS, Block, Fate
from .particles import Particles


@dataclass(frozen=True, eq=False)
class OutputTally:
    parts: Parts
    regions: Regions
    origin: tuple[float, float]  # of the tables' longitudes and latitudes

    def add(self, particles: Particles, counters: np.ndarray) -> None:
        """Add the particles to one output's counters."""
        to, fate, (a, b, _) = particles.params["tallies"], particles.fate, particles.place.at
        sampled = (particles.phase >= to["first_phase"]) & (particles.phase < to["end_phase"])
        released = sampled & (fate != Fate.WAITING) & (particles.birth <= particles.end)
        in_fluid, deposited = (released & (fate == own) for own in (Fate.IN_FLUID, Fate.DEPOSITED))
        entries = particles.tables["columns"][particles.place.column]
        lon, lat = (
            terms["constant"] + terms["a"] * a + terms["b"] * b + terms["ab"] * (a * b)
            for terms in (entries["lon"], entries["lat"])
        )
        log_weight = particles.release["log_weight"]
        (ground, on_map), (cell, on_grid) = _bins(particles, lon, lat)
        age = np.where(in_fluid, particles.end - particles.birth, particles.age_or_weight)
        lives = age * particles.params["physics"]["decay_rate"] + in_fluid * to["log_scale"]
        weight = weigh(to["bands"], log_weight - lives, particles.dither)

        def add(
            part: str, index: ArrayLike, mask: np.ndarray, less: np.ndarray | float = lives
        ) -> None:
            """Score the releases' weights, `less` a logarithm, and any products for the errors."""
            index, logarithm = np.broadcast_to(index, len(a)), log_weight - less
            own = weigh(to["bands"], logarithm, particles.dither)
            score(self.parts.of(counters, part), index, own, mask)
            if to["products"] and (part != "terms" or TERMS[index[0]] not in ("released", "shown")):
                own = weigh(to["bands"], logarithm + less / 2, particles.dither)
                score(self.parts.of(counters, f"{part}_products"), index, own, mask)

        def total(term: str, mask: np.ndarray, less: np.ndarray | float = lives) -> None:
            add("terms", TERMS.index(term), mask, less)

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
        source = particles.release["source"].astype(np.int64)
        if self.regions:
            score(self.parts.of(counters, "sources"), source, whole, released)
        for number, shape in enumerate(self.regions.values()):
            inside = in_fluid & contains(shape, lon + self.origin[0], lat + self.origin[1], 360)
            index = source * len(self.regions) + number
            score(self.parts.of(counters, "regions"), index, weight, inside)


def _bins(
    particles: Particles, lon: np.ndarray, lat: np.ndarray
) -> list[tuple[np.ndarray, np.ndarray]]:
    """Return each particle's index on the map and in the grid, and whether it lies there."""
    to, tables, place = particles.params["tallies"], particles.own_tables, particles.place
    each = np.arange(len(lon))
    if to["own_cells"]:
        layer = tables[to["layer_in_file"] + place.layer].astype(np.int64)
        return [
            (index, each >= 0) for index in (place.column, place.column * to["file_layers"] + layer)
        ]
    interfaces = particles.interfaces(each, "z", np.maximum(particles.end, 0))
    z = particles.value_at(each, interfaces)
    vertical = z - interfaces[:, 0] if to["from_far_wall"] else np.abs(z)
    values = {"lon": wrapped(lon, to["middle_lon"]), "lat": lat, "vertical": vertical}
    index, inside, found = 0 * each, each >= 0, []
    for name, value in values.items():
        if bins := to[name]["bins"]:
            edges = tables[to[name]["edges"] :][: bins + 1]
            index = index * bins + edges[1:-1].searchsorted(value, "right")
            inside = inside & (value >= edges[0]) & (value <= edges[-1])
        found.append((index, inside))
    return found[1:]
