"""Draws a case from its seed."""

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
    return dice.pick(_FAMILIES)(dice)
