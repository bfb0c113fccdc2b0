"""Draws what a case asks for."""

import numpy as np

from ..case import Output
from ..grid import Plan
from ..keys import rectangle
from .dice import Dice


def times(dice: Dice, duration: float, earliest: float = 0.15) -> dict:
    shares = {1: [1], 2: [dice.even(max(earliest, 0.3), 0.7), 1], 3: [earliest, 0.7, 1]}
    found = (duration * np.array(shares[dice.whole(1, 3)])).round()
    average = round(found[0] * dice.even(0.1, 0.5)) if dice.chance(0.3, "average") else 0
    return {"times": tuple(found.tolist()), "average": average}


def vertical(dice: Dice, reach: float, air: bool, most: int) -> dict:
    """Draws bins of depth or height, which may be thin at the wall and may stop short."""
    count, reach = dice.whole(most // 3, most), reach * dice.pick({1.02: 3, 0.7: 1})
    edges = reach * np.linspace(0, 1, count + 1) ** dice.pick({1: 2, 1.7: 3 if air else 1})
    return {"z": edges, "downward": not air and dice.chance(0.7)}


def horizontal(dice: Dice, cells: int, width: float, most: int) -> np.ndarray:
    """Draws bins that need not line up with the cells, nor cover them all."""
    first, last = (0, cells) if dice.chance(0.6) else (dice.whole(1, 5) / 2, cells - 1.5)
    return width * np.linspace(first, last, dice.whole(most // 2, most) + 1)


def strips(dice: Dice, plan: Plan) -> tuple[np.ndarray, ...]:
    """Draws regions that cross the whole width."""
    if not dice.chance(0.5, "regions"):
        return ()
    starts = plan.x[-1] * dice.rng.uniform(0, 0.7, dice.whole(1, 3))
    across = -plan.dy / 4, plan.y[-1] + plan.dy / 4
    return tuple(rectangle((x, x + plan.x[-1] * dice.even(0.1, 0.3)), across) for x in starts)


def polygons(dice: Dice, plan: Plan) -> tuple[np.ndarray, ...]:
    if not dice.chance(0.6, "regions"):
        return ()
    found = []
    for _ in range(dice.whole(1, 3)):
        corners = dice.whole(3, 6)
        angle = 2 * np.pi * (np.arange(corners) + dice.rng.uniform(0, 0.45, corners)) / corners
        around = dice.rng.uniform(0.15, 0.3, corners) * [np.cos(angle), np.sin(angle)]
        found.append((dice.rng.uniform(0.3, 0.7, 2) + around.T) * [plan.x[-1], plan.y[-1]])
    return tuple(found)


def of_section(dice: Dice, plan: Plan, when: dict, reach: float, air: bool, own: bool) -> Output:
    axes = {}
    if not own:
        which = dice.pick({"xz": 6, "x": 1, "z": 1})
        axes = vertical(dice, reach, air, 15) if "z" in which else {}
        axes |= {"x": horizontal(dice, plan.columns, plan.dx, 24)} if "x" in which else {}
    return Output(**when, **axes, regions=strips(dice, plan))


def of_box(dice: Dice, plan: Plan, when: dict, heights: dict) -> Output:
    axes = {}
    if not dice.chance(0.3, "own cells"):
        which = dice.pick({"xyz": 5, "xy": 2, "xz": 1, "yz": 1})
        axes = dict(heights) if "z" in which else {}
        axes |= {"x": horizontal(dice, plan.columns, plan.dx, 14)} if "x" in which else {}
        axes |= {"y": horizontal(dice, plan.rows, plan.dy, 12)} if "y" in which else {}
    return Output(**when, **axes, regions=polygons(dice, plan))
