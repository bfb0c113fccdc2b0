"""Draws a case from its seed."""

from dataclasses import replace

from ..case import Case
from . import air, linear, water
from .dice import Dice

_FAMILIES = {
    water.column: 13,
    water.section: 28,
    water.box: 12,
    water.bay_paths: 4,
    water.stepped_bed: 1,
    air.column: 10,
    air.section: 13,
    linear.clouds: 10,
    linear.level_current: 5,
    linear.paths: 4,
}


def draw(seed: int) -> Case:
    dice = Dice(seed)
    case = dice.pick(_FAMILIES)(dice)
    if not case.output.paths:
        chances = {"exposure": 0.4, "by_source": 0.5 * (len(case.sources) > 1)}
        grids = {name: True for name, chance in chances.items() if dice.chance(chance)}
        output, features = replace(case.output, **grids), (*case.features, *grids)
        case = replace(case, output=output, features=features)
    if case.kind != "section":
        return case
    # A section's solution knows no y, so each region must span the width.
    width = 0, case.grid.plan.y[-1]
    sources = (
        replace(each, y=width) if each.given_as == "region" else each for each in case.sources
    )
    return replace(case, sources=tuple(sources))
