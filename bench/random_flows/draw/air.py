"""Draws columns and sections of air, under a boundary layer."""

from dataclasses import replace

import numpy as np

from ..case import Case, Output, Source
from ..currents import Currents, Profile
from ..diffusivity import ROUGHNESS, BoundaryLayer, Diffusivity, Exchange, Table, psi_m
from ..grid import Grid, Plan, wrf_grid
from . import outputs, releases
from .dice import Dice
from .water import eastward


def levels(dice: Dice) -> np.ndarray:
    """Draws the heights of the interfaces, up to a lid at about 4 km."""
    heights = np.cumsum(np.minimum(dice.even(30, 60) * dice.even(1.15, 1.3) ** np.arange(40), 500))
    return np.append(0, heights[heights < 4200])


def _weather(dice: Dice, seconds: np.ndarray) -> BoundaryLayer:
    state = dice.feature({"stable": 3, "neutral": 3, "convective": 4})
    friction, heat, depth = {
        "stable": (dice.even(0.18, 0.35), -dice.even(5, 25), dice.even(120, 350)),
        "neutral": (dice.even(0.25, 0.6), 0.0, dice.even(400, 900)),
        "convective": (dice.even(0.25, 0.5), dice.even(80, 300), dice.even(600, 1300)),
    }[state]
    steady = np.ones(len(seconds))
    if not dice.chance(0.5, "growing boundary layer"):
        return BoundaryLayer(friction * steady, heat * steady, depth * steady)
    growth = np.interp(seconds, seconds[[0, -1]], (dice.even(0.2, 0.5), 1)) ** dice.even(0.6, 1.3)
    return BoundaryLayer(
        friction * dice.wandering(seconds, 0.85, 1.15), heat * growth, depth * growth
    )


def _diffusivity(dice: Dice, grid: Grid, weather: BoundaryLayer) -> Diffusivity:
    if np.ptp(weather.depth) or not dice.chance(0.5):
        dice.note("PBLH")
        return weather
    if dice.feature({"EXCH_H": 2, "[diffusivity]": 1}) == "EXCH_H":
        k = weather.at(grid, np.arange(grid.layers + 1), grid.z[0], 0.0)
        k[..., [0, -1]] = 0
        return Exchange(k * dice.wandering(grid.seconds, 0.6, 1.4)[:, None, None, None], weather)
    z = np.append(weather.depth[0] * np.array([0, 0.1, 0.5, 0.95, 1]), 5000)
    most = 0.06 * weather.friction[0] * weather.depth[0]
    return Table(z, most * np.array([0.01, 0.5, 1, 0.3, 0.005, 0.005]))


def _wind(grid: Grid, weather: BoundaryLayer | None) -> Profile:
    """Follows the logarithmic law at every height. Without the weather's fluxes it is neutral."""
    q, z = grid.q[0, 0, 0], grid.z[0, 0, 0]
    heights = np.append(0, np.geomspace(0.01, z[-1], 150))
    inverse = np.zeros((len(grid.seconds), 1))
    if weather:
        inverse[:, 0] = [weather.inverse_length(grid, time).mean() for time in grid.seconds]
    above = heights + ROUGHNESS
    speeds = np.log(above / ROUGHNESS) - psi_m(above * inverse) + psi_m(ROUGHNESS * inverse)
    return Profile(np.interp(heights, z, q / q[-1]), speeds).with_mean(1)


def _case(
    dice: Dice,
    kind: str,
    grid: Grid,
    speed: np.ndarray,
    weather: BoundaryLayer,
    places: list[Source],
) -> Case:
    """Leaves the output to the caller, but for its times. An eddy diffusivity cannot be right for
    young material in convective air, so there the sources mostly stop long before the outputs."""
    duration, backward = grid.seconds[-1], dice.chance(0.15, "backward")
    k = _diffusivity(dice, grid, weather)
    wind = _wind(grid, None if isinstance(k, Table) else weather)
    currents = Currents(eastward, speed * grid.q[..., -1].mean(), wind, 0 * speed, 0 * speed)
    material = releases.material(dice, 0.01, duration, backward, True)
    old = weather.heat_flux[0] > 0 and not dice.chance(0.08, "young material")
    sources = releases.timed(dice, places, round(duration * (0.1 if old else 1)))
    output = Output(**outputs.times(dice, duration, 0.65 if old else 0.2))
    return Case(kind, (), grid, currents, k, sources, output, material, 0.0, backward)


def column(dice: Dice) -> Case:
    seconds, own = dice.records(3, 8), dice.chance(0.25, "own cells")
    terrain = np.full((1, 1), dice.pick({0.0: 1, 600.0: 1}))
    grid = wrf_grid(Plan(5, 5, 40_000, 40_000), seconds, terrain, levels(dice))
    weather = _weather(dice, seconds)
    depth = weather.depth.max()
    places = [releases.in_column(dice, grid, depth, own) for _ in range(releases.count(dice))]
    speed = 0 * seconds if own else dice.wandering(seconds, 0.5, 2)
    case = _case(dice, "column", grid, speed, weather, places)
    axes = {} if own else outputs.vertical(dice, 1.3 * depth, True, 30)
    return replace(case, features=dice.features, output=replace(case.output, **axes))


def section(dice: Dice) -> Case:
    seconds, own = dice.records(3, 6), dice.chance(0.25, "own cells")
    dx = dice.pick({2000: 1, 3000: 2, 4000: 1})
    plan = Plan(3, dice.whole(24, 34), dx, dx)
    terrain = np.zeros((1, plan.columns))
    if dice.chance(0.6, "terrain"):
        terrain += dice.even(50, 250) * (1 + dice.wave(np.arange(plan.columns), 16, 40))
    grid, weather = wrf_grid(plan, seconds, terrain, levels(dice)), _weather(dice, seconds)
    mixing = 0.0
    if dice.chance(0.65, "horizontal mixing"):
        mixing = (dx * dice.even(0.8, 2)) ** 2 / (2 * seconds[-1])
    depth, across = weather.depth.max(), None if own else (0, 0.3)
    places = [
        releases.placed(dice, grid, (0.1, 0.45), across, depth, point=mixing > 0)
        for _ in range(releases.count(dice))
    ]
    speed = plan.x[-1] / seconds[-1] * dice.even(0.4, 0.9) * dice.wandering(seconds, 0.75, 1.25)
    case = _case(dice, "section", grid, speed, weather, places)
    when = {"times": case.output.times, "average": case.output.average}
    output = outputs.of_section(dice, plan, when, 1.3 * depth, True, own)
    return replace(case, features=dice.features, output=output, horizontal_diffusivity=mixing)
