"""Draws the sea's layers, shear and vertical diffusivity."""

import numpy as np

from ..currents import Profile
from ..diffusivity import Constant, Diffusivity, OnDepths, OnInterfaces, Table
from ..grid import Grid, Plan, cf_grid, middles, roms_grid
from .dice import Dice

_M2 = 2 * np.pi / 44712  # radians a second


def layout(dice: Dice) -> str:
    return dice.pick({"ROMS": 3, "CF": 2})


def tide(dice: Dice, depth: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Draws the times of records, and the surface's elevation and rate of rise at each."""
    seconds = np.arange(0, 3600 * dice.whole(5, 13) + 1.0, dice.pick({1800: 1, 3600: 2}))
    amplitude, phase = min(depth * dice.even(0.04, 0.18), 3), _M2 * seconds + dice.even(0, 6.3)
    return seconds, amplitude * np.sin(phase), amplitude * _M2 * np.cos(phase)


def layers(
    dice: Dice,
    name: str,
    plan: Plan,
    seconds: np.ndarray,
    h: np.ndarray,
    zeta: np.ndarray | float = 0.0,
    count: tuple[int, int] = (8, 20),
    sigma: bool = False,
) -> Grid:
    """A CF grid takes a flat bed. With `sigma`, each layer has one share of every column."""
    zeta, s = zeta + 0 * seconds, np.linspace(-1, 0, dice.whole(*count) + 1)
    stretched = dice.chance(0.65, "stretched")
    if name == "CF":
        spacing = np.geomspace(1, dice.even(2, 6) if stretched else 1, len(s) - 2)
        depths = np.cumsum([dice.pick({0: 1, 0.5: 2}), *spacing, spacing[-1]])
        return cf_grid(plan, seconds, depths * h.mean() / middles(depths)[-1], zeta)
    if not stretched:
        return roms_grid(plan, seconds, h, zeta, s)
    surface, bed = dice.even(1, 4), dice.even(0.1, 2)
    curve = (1 - np.cosh(surface * s)) / (np.cosh(surface) - 1)
    curve = np.expm1(bed * curve) / -np.expm1(-bed)
    if sigma:
        return roms_grid(plan, seconds, h, zeta, (curve + s) / 2)
    return roms_grid(plan, seconds, h, zeta, curve, h.min() * dice.even(0.3, 0.9), dice.whole(1, 2))


def profile(dice: Dice, grid: Grid, mean: float) -> Profile:
    """Draws a sheared profile with a mean of 1, or an overturning one with a mean of 0.

    Fixed levels say what lies between them, so there it may bend at each. Layers give only their
    means, so there it is straight or gently curved.
    """
    s, bend = np.linspace(0, 1, 41), dice.even(0, 0.5) * (grid.layers >= 12)
    if grid.layout == "CF":
        s, bend = np.unique([0, *grid.header["shares"], 1]), dice.even(0, 1)
    at = s.clip(*grid.header["shares"][[-1, 0]]) if grid.layout == "CF" else s
    shape = 2 * at - 1 - bend * (2 * at - 1) ** 2
    if mean and not dice.chance(0.75, "shear"):
        shape = 0 * shape
    strength = dice.wandering(grid.seconds, 0.25, 0.7)[:, None]
    return Profile(s, mean + strength * shape).with_mean(mean)


def diffusivity(dice: Dice, grid: Grid, weakest: float, sharpest: float) -> Diffusivity:
    """Draws a K from `weakest` to 1 times h^2 over the duration, which falls by up to the factor
    `sharpest` from one node to the next."""
    seconds, h = grid.seconds, -grid.floor.mean()
    scale = h**2 / seconds[-1] * dice.log(weakest, 1)
    given = dice.feature({"constant K": 1, "[diffusivity]": 2, "K in the file": 7})
    if given == "constant K":
        return Constant(scale / 5)
    if given == "[diffusivity]":
        depths = np.unique([0, *dice.rng.uniform(0.05, 0.95, 6).round(2), 1])
    elif grid.layout == "CF":
        depths = 1 - grid.header["shares"]
    else:
        depths = 1 - grid.z[0, 0, 0] / grid.z[0, 0, 0, -1]
    changing = given == "K in the file" and dice.chance(0.5, "K in time")
    edge = dice.wandering(seconds, 0.25, 0.65)[:, None]
    edge = edge if changing else edge[:1] + 0 * edge
    gaps = np.abs(depths - edge)
    kind = dice.feature({"parabolic K": 2, "mixed layer": 3, "pycnocline": 2, "bottom layer": 1})
    quiet = 1 / dice.log(min(10, sharpest / 2), sharpest)
    k = (
        scale
        * {
            "parabolic K": 0.02 + 2 * depths * (1 - depths) + 0 * edge,
            "mixed layer": np.where(depths < edge, 1, quiet),
            "pycnocline": np.where(gaps == gaps.min(axis=1, keepdims=True), quiet, 1),
            "bottom layer": np.where(depths > edge, 1, quiet),
        }[kind]
    )
    if changing:
        k *= np.exp(dice.rng.uniform(-2, 0.5, edge.shape))
    if given == "[diffusivity]":
        deepest = grid.z[..., -1].max()
        return Table(-deepest * depths[::-1], k[0, ::-1])
    if grid.layout == "CF":
        return OnDepths(k)
    columns = grid.z.shape[2]
    along = np.exp(0.5 * dice.wave(np.arange(columns), 25, 60) * (columns > 1))
    return OnInterfaces(k[:, None, None] * along[:, None])
