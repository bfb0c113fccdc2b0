"""Draws linear flows, in which clouds and paths stay far from every wall."""

from dataclasses import replace

import numpy as np

from ..case import Case, Material, Output, Source
from ..currents import LinearCurrents
from ..diffusivity import Constant
from ..gaussian import Propagator, cloud
from ..grid import Plan, wrf_grid
from . import outputs, releases, sea
from .dice import Dice


def _currents(dice: Dice, seconds: np.ndarray, length: float, z: float) -> LinearCurrents:
    """Draws a flow that moves material by about `length`, and is sheared about the height z."""
    a, gradient = dice.sign() / seconds[-1], np.zeros((2, 3))
    gradient[:, :2] = {
        "rotation": dice.even(1.5, 5) * np.array([[0, -a], [a, 0]]),
        "strain": dice.even(0.3, 0.9) * np.array([[a, 0], [0, -a]]),
        "lateral shear": dice.even(1, 3) * np.array([[0, a], [0, 0]]),
        "elliptic eddy": dice.even(1.5, 3) * np.array([[0.3 * a, -1.4 * a], [0.7 * a, -0.3 * a]]),
    }[dice.feature({"rotation": 1, "strain": 1, "lateral shear": 1, "elliptic eddy": 1})]
    if dice.chance(0.7, "shear"):
        gradient[:, 2] = dice.rng.uniform(-2, 2, 2) * length * a / z
    drift = dice.rng.uniform(-1, 1, 2) * length * a - gradient[:, 2] * z
    strength = dice.wandering(seconds, 0.5, 1.5) if dice.chance(0.6) else np.ones(len(seconds))
    return LinearCurrents(drift, gradient, strength)


def _open_water_or_air(dice: Dice, places: int, mixed: bool) -> Case:
    """Draws a case about the origin, with neither an output nor a plan that holds it yet."""
    name = dice.pick({"ROMS": 1, "CF": 1, "WRF": 1})
    air, plan = name == "WRF", Plan(1, 1, 1, 1)
    if air:
        seconds, length, z = dice.records(1, 3), dice.log(4000, 12_000), dice.even(1200, 1600)
        grid = wrf_grid(plan, seconds, np.zeros((1, 1)), np.linspace(0, 3000, dice.whole(21, 31)))
    else:
        seconds, length, h = dice.records(4, 24), dice.log(1000, 5000), dice.log(20, 200)
        grid = sea.layers(dice, name, plan, seconds, np.full((1, 1), h), sigma=True)
        z = h * dice.even(0.42, 0.5)
    duration, backward = seconds[-1], dice.chance(0.25, "backward")
    currents = _currents(dice, seconds, length, z if air else -z)
    settling = 0.0
    if not air and dice.chance(0.4):
        sinks = dice.feature({"settling": 1, "rising": 1 - backward}) == "settling"
        settling = z / duration * dice.even(0.05, 0.15) * (1 if sinks else -1)
    material = Material(settling, max(settling, 0), releases.half_life(dice, duration))
    sources = []
    for _ in range(places):
        corner = dice.rng.uniform([-length / 2, -length / 2, 0.88 * z], [length / 2, length / 2, z])
        size = np.array([length / 3, length / 4, z / 8])
        size *= mixed and dice.feature({"point": 3, "box": 2}) == "box"
        sources.append(Source(*zip(corner, corner + size, strict=True), downward=not air))
    k, mixing = (
        mixed * spread**2 / (2 * duration)
        for spread in (z * dice.even(0.04, 0.11), length * dice.even(0.08, 0.25))
    )
    output = Output((duration,))
    return Case(
        "exact", (), grid, currents, Constant(k), tuple(sources), output, material, mixing, backward
    )


def _enclosed(dice: Dice, case: Case) -> Case:
    """Lays a plan around all the places that the material visits."""
    carry, times = Propagator(case), np.linspace(0, case.output.times[-1], 25)
    visited = np.concatenate(
        [cloud(case, carry, each, time, 0, 4)[0][:, :2] for each in case.sources for time in times]
    )
    low, size = visited.min(axis=0), np.ptp(visited, axis=0)
    cells, corner = np.array([dice.whole(14, 24), dice.whole(14, 24)]), low - 0.25 * size
    plan = Plan(*cells[::-1].tolist(), *np.ceil(1.5 * size / cells).tolist())
    currents = case.currents
    return replace(
        case,
        features=dice.features,
        grid=replace(case.grid, plan=plan),
        currents=replace(currents, drift=currents.drift + currents.gradient[:, :2] @ corner),
        sources=tuple(
            replace(each, x=tuple(each.x - corner[0]), y=tuple(each.y - corner[1]))
            for each in case.sources
        ),
    )


def clouds(dice: Dice) -> Case:
    case = _open_water_or_air(dice, releases.count(dice), mixed=True)
    duration, grid = case.output.times[-1], case.grid
    dice.note("horizontal mixing")
    case = _enclosed(
        dice, replace(case, sources=releases.timed(dice, list(case.sources), duration))
    )
    middle = np.mean([source.z for source in case.sources])
    heights = {"z": middle * np.linspace(0.6, 1.4, dice.whole(7, 13)), "downward": not grid.air}
    output = outputs.of_box(dice, case.grid.plan, outputs.times(dice, duration, 0.3), heights)
    return replace(case, features=dice.features, output=output)


def paths(dice: Dice) -> Case:
    case = _open_water_or_air(dice, 6, mixed=False)
    duration = case.output.times[-1]
    sources = tuple(
        replace(each, times=(round(dice.even(0, duration / 3)),), mass=dice.log(0.1, 1))
        for each in case.sources
    )
    output = Output(tuple((duration * np.array([0.25, 0.5, 0.75, 1])).tolist()), paths=True)
    return _enclosed(dice, replace(case, kind="paths", sources=sources, output=output))


def level_current(dice: Dice) -> Case:
    """A level current crosses the layers of a wavy bed, above which it has faded away."""
    seconds, depth, dx = dice.records(6, 18), dice.log(40, 150), round(dice.log(150, 400), -1)
    plan, duration = Plan(3, 80, dx, dx, "SN"), seconds[-1]
    h = depth * (1 + dice.even(0.15, 0.35) * dice.wave(np.arange(80), 24, 40))[None]
    grid = sea.layers(dice, "ROMS", plan, seconds, h, count=(24, 36), sigma=True)
    shallowest, backward = h.min(), dice.chance(0.2, "backward")
    speed = dx * dice.even(15, 28) / duration
    shear = speed / shallowest * dice.even(0.3, 1.2) * dice.chance(0.6, "shear")
    currents = LinearCurrents(
        np.array([speed + 0.28 * shallowest * shear, 0]),
        np.array([[0, 0, shear], [0, 0, 0]]),
        dice.wandering(seconds, 0.8, 1.2),
        (-0.9 * shallowest, -0.6 * shallowest),
    )
    places = []
    for _ in range(min(releases.count(dice), 2)):
        x, z = dx * (dice.whole(16, 22) + 0.5), shallowest * dice.even(0.24, 0.32)
        x = plan.x[-1] - x if backward else x
        places.append(Source((x, x), (1.5 * dx,) * 2, (z, z), downward=True))
    k, mixing = (
        spread**2 / (2 * duration)
        for spread in (shallowest * dice.even(0.02, 0.045), dx * dice.even(1, 3.2))
    )
    axes = {"z": shallowest * np.linspace(0.1, 0.46, dice.whole(13, 31)), "downward": True}
    axes |= {"x": outputs.horizontal(dice, 80, dx, 30)} if dice.chance(0.6) else {}
    output = Output(
        **outputs.times(dice, duration, 0.3), **axes, regions=outputs.strips(dice, plan)
    )
    sources = releases.timed(dice, places, duration)
    material = Material(half_life=releases.half_life(dice, duration))
    features = "level current", "bathymetry", "horizontal mixing", *dice.features
    return Case(
        "exact", features, grid, currents, Constant(k), sources, output, material, mixing, backward
    )
