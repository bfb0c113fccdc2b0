"""Draws what is released, where and when."""

from dataclasses import replace

import numpy as np

from ..case import Material, Range, Source
from ..grid import Grid
from .dice import Dice


def material(dice: Dice, speed: float, duration: float, backward: bool, air: bool) -> Material:
    """Draws velocities of about `speed`. What gathers at a wall cannot be run backward."""
    kinds = {"": 4, "depositing": 2, "settling": 2, "settling and depositing": 1}
    if not backward:
        kinds |= {"settling on a slow floor": 1, "rising": 0 if air else 1.5}
    elif air:
        kinds = {"": 1, "depositing": 1}
    w = speed * dice.log(0.15, 1.5)
    settling, deposition = {
        "": (0, 0),
        "depositing": (0, w * dice.log(0.5, 4)),
        "settling": (w, w),
        "settling and depositing": (w, w * dice.log(1.5, 8)),
        "settling on a slow floor": (w, w * dice.pick({0: 1, 0.3: 2})),
        "rising": (-w, 0),
    }[dice.feature(kinds)]
    return Material(settling, deposition, half_life(dice, duration))


def half_life(dice: Dice, duration: float) -> float:
    return duration * dice.log(0.4, 3) if dice.chance(0.3, "decay") else np.inf


def timed(dice: Dice, places: list[Source], until: float) -> tuple[Source, ...]:
    """Gives each source a puff, a spell or a series that is over by a time, and its strength."""
    if len(places) > 1:
        dice.note(f"{len(places)} sources")
    sources = []
    for n, place in enumerate(places):
        mass = dice.log(1e-3, 1) if n else 1.0
        start = round(until * dice.even(0, 0.3)) if dice.chance(0.3) else 0
        kind = dice.feature({"puff": 5, "continuous": 3, "series": 2})
        if kind == "puff":
            sources.append(replace(place, times=(start,), mass=mass))
            continue
        end = until if dice.chance(0.6) else round(until * dice.even(0.5, 1))
        rates = (
            [1.0] if kind == "continuous" else [1.0, dice.pick({0: 1, 0.3: 1}), dice.log(0.3, 3)]
        )
        times = np.linspace(start, end, len(rates) + 1).round().tolist()
        rates = (np.multiply(rates, mass) / (end - start)).tolist()
        sources.append(replace(place, times=tuple(times), rates=tuple(rates)))
    return tuple(sources)


def count(dice: Dice) -> int:
    return dice.pick({1: 5, 2: 3, 3: 1})


def vertical(dice: Dice, reach: float, air: bool, point: float = 0.5) -> dict:
    """Draws a depth or a height, or a range of them, that lies within `reach` of its wall."""
    downward = not air and dice.chance(0.7)
    low = 0.0 if dice.chance(0.3) else reach * dice.even(0.05, 0.7)
    if dice.chance(point):
        dice.note("at a wall" if low == 0 else "at one level")
        return {"z": (low, low), "downward": downward}
    dice.note("layer")
    return {"z": (low, low + reach * dice.even(0.1, 0.28)), "downward": downward}


def placed(dice: Dice, grid: Grid, x: Range, y: Range | None, reach: float, point: bool) -> Source:
    """Draws a source that starts between two shares of the plan's length, and of its width. With
    no y, it spans the width."""
    plan = grid.plan
    shape = dice.feature({"point": 5 * point, "box": 3, "region": 1.5, "everywhere": 0.7})
    z = vertical(dice, reach, grid.air, point=0.7 if shape == "point" else 0.25)
    if shape == "everywhere":
        z = {"z": None} if dice.chance(0.3) else z
        return Source((0, plan.x[-1]), (0, plan.y[-1]), **z, given_as=shape)

    def along(shares: Range, cells: int, width: float) -> Range:
        cell = int(cells * dice.even(*shares))
        if shape == "point":
            return (width * (cell + dice.even(0.3, 0.7)),) * 2
        return width * cell, width * min(cell + dice.whole(4, 8) / 2, cells)

    across = along(y, plan.rows, plan.dy) if y else (0, plan.y[-1])
    given_as = "region" if shape == "region" else "ranges"
    return Source(along(x, plan.columns, plan.dx), across, **z, given_as=given_as)


def in_column(dice: Dice, grid: Grid, reach: float, even: bool) -> Source:
    """Draws a source in the middle of the plan, or one that covers it evenly."""
    plan, z = grid.plan, vertical(dice, reach, grid.air)
    if even:
        dice.note("everywhere")
        return Source((0, plan.x[-1]), (0, plan.y[-1]), **z, given_as="everywhere")
    return Source((plan.x[-1] / 2,) * 2, (plan.y[-1] / 2,) * 2, **z)
