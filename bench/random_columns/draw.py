"""Ordinary cases at random, with every feature in combination."""

import math
from typing import Any

import numpy as np

Case = dict[str, Any]


class Dice:
    def __init__(self, seed: int) -> None:
        self._rng = np.random.default_rng(seed)

    def chance(self, probability: float) -> bool:
        return bool(self._rng.random() < probability)

    def between(self, low: float, high: float) -> float:
        return float(f"{self._rng.uniform(low, high):.4g}")

    def around(self, low: float, high: float) -> float:
        """Evenly in the logarithm."""
        return float(f"{math.exp(self._rng.uniform(math.log(low), math.log(high))):.3g}")

    def one_of(self, *options: Any) -> Any:
        return options[self._rng.integers(len(options))]


def draw(seed: int) -> Case:
    """What is scored along paths or by source has dice of its own."""
    case, dice = _draw(seed), Dice(seed + 2**32)
    output = case["output"]
    if times := output.get("times"):
        last = times["until"] if isinstance(times, dict) else times[-1]
        if dice.chance(0.2):
            output.setdefault("average", last * dice.one_of(0.01, 0.25, 1, 1.5))
        if dice.chance(0.35):
            output["exposure"] = True
    if dice.chance(0.35) and len(case["source"]) > 1:
        output["by_source"] = True
    return case


def _draw(seed: int) -> Case:
    dice = Dice(seed)
    if dice.chance(0.06):
        return _langevin(dice) | {"seed": seed}
    case, floor, depth, k, speed = _air(dice) if dice.chance(0.35) else _column(dice)
    steady = speed > 0 and dice.chance(0.45)
    bounded = "surface_layer" not in case or "mixing_height" in case["surface_layer"]
    # The last output, from a small part of the time to mix the column to several times that.
    time = float(
        f"{depth**2 / k * (dice.around(0.003, 3) if bounded else dice.around(0.03, 0.3)):.3g}"
    )
    cloud = min(depth, math.sqrt(4 * k * time))
    if not steady and "k" in case.get("diffusivity", {}) and dice.chance(0.25):
        _let_k_change(dice, case["diffusivity"], time)

    output: Case = {}
    reach = speed * time
    if steady and dice.chance(0.5):
        output["x"] = {
            "at": [reach * share for share in dice.one_of([1], [0.25, 1], [0.1, 0.3, 1])]
        }
    elif steady or (speed > 0 and dice.chance(0.5)):
        shares = dice.one_of([0, 0.25, 0.5, 0.75, 1], [0, 0.02, 0.05, 0.15, 0.4, 1])
        output["x"] = {"edges": [1.17 * reach * share for share in shares]}
    if not steady:
        output["times"] = [
            time * share for share in dice.one_of([1], [1], [0.1, 1], [0.05, 0.3, 1])
        ]
        if dice.chance(0.12):
            output["times"] = {"every": time / 6, "until": time}
        if dice.chance(0.2):
            output["average"] = time * dice.one_of(0.04, 1 / 6, 0.5)
    if speed > 0 and dice.chance(0.35):
        lateral = case.get("wind", {"lateral_ratio": 6.25})
        width = math.sqrt(
            2 * time * (lateral.get("lateral_diffusivity") or lateral["lateral_ratio"] * k)
        )
        output["y"] = {"edges": [width * share for share in (-2.5, -1, -0.2, 0.2, 0.6, 1.2, 2.5)]}
        if not steady and "x" in output:  # the reference solution is slow for such a grid
            output["x"] = {"edges": [0, 0.2 * reach, 0.9 * reach]}
    top = floor + depth if bounded else floor + 2 * cloud
    if dice.chance(0.4):  # thin bins at a wall
        steps = (top - floor) * np.array([0, 0.002, 0.01, 0.04, 0.15, 0.4, 1])
        edges = top - steps[::-1] if "diffusivity" in case and dice.chance(0.3) else floor + steps
        output["z"] = {"edges": edges.tolist()}
    elif dice.chance(0.85):
        output["z"] = {"min": floor, "max": top, "bins": dice.one_of(5, 10, 20, 40)}
    if "wind" in case and "x" not in output and "y" not in output and dice.chance(0.3):
        case["wind"]["longitudinal_ratio"] = 1.0

    heights = (floor, floor + (depth if "diffusivity" in case else cloud / 4))
    sources = [
        _source(dice, heights, time, reach, steady, first=not n)
        for n in range(dice.one_of(1, 1, 2, 3))
    ]
    if "y" in output and dice.chance(0.3):
        for source in sources:
            source["y"] = [0.0, output["y"]["edges"][-3]]
    material = _material(dice, k / depth, time, _can_deposit(case))
    return case | {"seed": seed, "source": sources, "material": material, "output": output}


def _air(dice: Dice) -> tuple[Case, float, float, float, float]:
    """The sections; the floor, the depth, and a typical K and wind."""
    friction, roughness = dice.between(0.15, 0.7), dice.around(0.003, 0.5)
    layer = {"friction_velocity": friction, "roughness_length": roughness}
    if dice.chance(0.6):
        layer["obukhov_length"] = dice.one_of(-1, 1) * dice.around(30, 500)
    depth = dice.around(30, 300)
    if dice.chance(0.5):
        layer["mixing_height"] = depth
    zeta = depth / 4 / layer.get("obukhov_length", math.inf)
    k = 0.63 * friction * depth / 4 * (1 / (1 + 5 * zeta) if zeta > 0 else (1 - 16 * zeta) ** 0.5)
    speed = friction / 0.4 * math.log(depth / 8 / roughness + 1)
    return {"surface_layer": layer}, roughness, depth - roughness, k, speed


def _column(dice: Dice) -> tuple[Case, float, float, float, float]:
    depth, k = dice.around(2, 1000), dice.around(1e-3, 10)
    floor, shape = dice.one_of(0.0, -depth), dice.one_of(*range(6))
    weak, middle = dice.around(0.003, 0.3), dice.between(0.2, 0.7)
    if shape == 0:
        z, values = [0, 1], [1, dice.one_of(1, weak, 3)]
    elif shape == 1:  # a channel, with a wall layer at each end
        z = np.linspace(0, 1, 21).tolist()
        values = [weak / 5 + 5 * at * (1 - at) for at in z]
    elif shape == 2:  # a pycnocline or an inversion
        z = [0, 0.1, middle, middle + 0.05, middle + 0.2, 1]
        values = [dice.around(0.02, 1), 1, weak, weak, dice.around(0.1, 3), dice.around(0.02, 1)]
    elif shape == 3:
        z, values = [0, middle, middle, 1], dice.one_of([1, 1, weak, weak], [weak, weak, 1, 1])
    else:
        z = [0, *sorted({round(dice.between(0.05, 0.95), 2) for _ in range(5)}), 1]
        values = [dice.around(0.02, 3) for _ in z]
    case: Case = {
        "diffusivity": {"z": [floor + depth * at for at in z], "k": [k * v for v in values]}
    }
    if shape == 5 and dice.chance(0.5):
        floor, case = (
            0.0,
            {"diffusivity": {"kind": "parabolic", "slope": 5 * k / depth, "height": depth}},
        )
    speed = 0.0
    if dice.chance(0.5):
        speed = dice.around(0.1, 10)
        z, shares = dice.one_of(
            ([0, 1], [0, 2]), ([0, 0.05, 0.3, 1], [0.2, 0.7, 1, 1.3]), ([0], [1])
        )
        case["wind"] = {"z": [floor + depth * at for at in z], "speed": [speed * v for v in shares]}
        case["wind"] |= dice.one_of({"lateral_ratio": 3.0}, {"lateral_diffusivity": 2 * k})
    return case, floor, depth, k, speed


def _let_k_change(dice: Dice, table: Case, time: float) -> None:
    count = dice.one_of(2, 3, 7)
    table["times"] = np.linspace(0, time, count).tolist()
    factors = [dice.around(0.3, 3) for _ in range(count)]
    table["k"] = [[k * factor * dice.around(0.7, 1.4) for k in table["k"]] for factor in factors]


def _source(
    dice: Dice, heights: tuple[float, float], time: float, reach: float, steady: bool, first: bool
) -> Case:
    low, high = heights
    at = low + (high - low) * dice.between(0.02, 0.9)
    source: Case = {
        "z": dice.one_of(at, at, low, [at, min(at + (high - low) / 5, high)], [low, high])
    }
    if reach and dice.chance(0.25):
        source["x"] = [0.0, reach * dice.between(0.1, 0.6)]
    amount = 1.0 if first else dice.around(1e-3, 10)
    start = 0.0 if first else time * dice.one_of(0, dice.between(0, 0.8))
    kind = "steady" if steady else dice.one_of("mass", "mass", "rate", "spell", "series")
    if kind == "steady":
        return source | {"rate": amount}
    if kind == "mass":
        return source | {"mass": amount, "start": start}
    if kind == "series":
        times = np.linspace(start, time, 5)[:-1].tolist()
        return source | {
            "times": times,
            "rate": [amount / time * v for v in (1, 0, dice.around(0.1, 10), 0.5)],
        }
    end = {"end": start + time * dice.around(0.01, 0.5)} if kind == "spell" else {}
    return source | {"rate": amount / time, "start": start} | end


def _can_deposit(case: Case) -> bool:
    return case.get("diffusivity", {}).get("kind") != "parabolic"


def _material(dice: Dice, velocity: float, time: float, can_deposit: bool) -> Case:
    """`velocity` is K over the depth."""
    material: Case = {}
    if dice.chance(0.4):
        settling = velocity * dice.around(0.3, 20 if can_deposit else 3)
        material["settling_velocity"] = settling * dice.one_of(1, 1, -1)
        if dice.chance(0.45):
            share = dice.one_of(0, 0, 0.3, 3) if can_deposit else 0
            material["deposition_velocity"] = settling * share
    elif can_deposit and dice.chance(0.4):
        material["deposition_velocity"] = velocity * dice.around(0.03, 100)
    if dice.chance(0.3):
        material["half_life"] = time * dice.around(0.03, 5)
    return material


def _langevin(dice: Dice) -> Case:
    """A release in even turbulence has Taylor's law, and a mixed tracer stays so in any."""
    depth, k, sigma_w = dice.around(10, 300), dice.around(0.1, 10), dice.around(0.2, 1)
    time = k / sigma_w**2 * dice.around(0.3, 30)
    even = dice.chance(0.6)
    return {
        "scheme": "langevin",
        "scheme_options": {"sigma_w": sigma_w},
        "diffusivity": {"z": [0, depth], "k": [k, k if even else k * dice.around(0.2, 5)]},
        "source": [{"z": depth * dice.between(0, 1) if even else [0, depth], "mass": 1.0}],
        "material": {"half_life": time} if dice.chance(0.3) else {},
        "output": {"times": [time / 4, time], "z": {"min": 0, "max": depth, "bins": 40}},
    }
