"""Draws columns, sections and boxes of sea, and puffs that ride the water of a bay."""

from dataclasses import replace

import numpy as np

from ..case import Case, Material, Output, Source
from ..currents import Currents, Profile, Surface
from ..diffusivity import Constant
from ..grid import Grid, Plan, middles
from . import outputs, releases, sea
from .dice import Dice

# The weakest K and its sharpest fall that each mesh resolves. The reference smears what settles
# through a cell faster than it mixes across it, so settling needs more mixing.
_K = {"column": (0.02, 1000), "section": (0.02, 200), "box": (0.02, 20)}
_K_IF_SETTLING = {"column": (0.02, 1000), "section": (0.15, 25), "box": (0.4, 4)}


def eastward(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Is the stream function of a unit of transport through each metre of width."""
    return y


def _case(
    dice: Dice,
    kind: str,
    grid: Grid,
    currents: Currents,
    places: list[Source],
    output: Output,
    mixing: float,
) -> Case:
    duration, backward = grid.seconds[-1], dice.chance(0.18, "backward")
    material = releases.material(
        dice, -0.6 * grid.floor.mean() / duration, duration, backward, False
    )
    k = sea.diffusivity(dice, grid, *(_K_IF_SETTLING if material.settling else _K)[kind])
    sources = releases.timed(dice, places, duration)
    return Case(kind, dice.features, grid, currents, k, sources, output, material, mixing, backward)


def _mixing(dice: Dice, plan: Plan, duration: float, cells: tuple[float, float]) -> float:
    """Draws a horizontal diffusivity that spreads a puff over some cells."""
    dice.note("horizontal mixing")
    return (plan.dx * dice.even(*cells)) ** 2 / (2 * duration)


def column(dice: Dice) -> Case:
    """Nothing varies along the level, and nothing reaches an edge."""
    seconds, h, own = dice.records(3, 24), dice.log(8, 80), dice.chance(0.3, "own cells")
    plan = Plan(3, 3, 20_000, 20_000)
    grid = sea.layers(dice, sea.layout(dice), plan, seconds, np.full((1, 1), h))
    speed = 0 * seconds if own else dice.wandering(seconds, -0.1, 0.15)
    currents = Currents(eastward, h * speed, sea.profile(dice, grid, 1), 0 * seconds, 0 * seconds)
    places = [releases.in_column(dice, grid, h, own) for _ in range(releases.count(dice))]
    axes = {} if own else outputs.vertical(dice, h, False, 36)
    output = Output(**outputs.times(dice, seconds[-1], 0.05), **axes)
    mixing = _mixing(dice, plan, seconds[-1], (0.01, 0.05)) if dice.chance(0.3) else 0.0
    return _case(dice, "column", grid, currents, places, output, mixing)


def _channel(dice: Dice, name: str, bay: bool) -> tuple[Grid, Currents]:
    """Draws a bay with a tide or a river or both, or a channel that is open at both ends."""
    river = ""
    if bay and name == "ROMS":
        river = dice.feature({"": 1, "river through a face": 1, "river as a volume source": 1})
    tidal = bay and (not river or dice.chance(0.5))
    depth, seconds = dice.log(6, 60), dice.records(4, 24)
    zeta = rise = 0 * seconds
    if tidal:
        dice.note("tide")
        depth = dice.log(6, 25)
        seconds, zeta, rise = sea.tide(dice, depth)
    dx, coasts = round(dice.log(150, 500), -1), "WSN" if bay else dice.pick({"SN": 1, "": 1})
    plan = Plan(3, dice.whole(24, 36), dx, dx * dice.pick({1: 2, 1.5: 1}), coasts)
    h = np.full((1, plan.columns), depth)
    if name == "ROMS" and dice.chance(0.75, "bathymetry"):
        cells = np.arange(plan.columns)
        h *= 1 + dice.even(0.1, 0.3) * dice.wave(cells, 20, 45) + 0.3 * (cells / len(cells) - 0.5)
    grid = sea.layers(dice, name, plan, seconds, h, zeta)
    if name == "CF":
        grid = _over_columns(grid)
    transport = depth * plan.x[-1] / seconds[-1] * dice.even(0.25, 0.7)
    varying = dice.wandering(seconds, 0.6, 1.4) if dice.chance(0.6) and not tidal else 1 + 0 * rise
    flow, reach = transport * varying, dx * (river == "river as a volume source")
    even = Profile(np.array([0, 1.0]), np.ones((len(seconds), 2)))
    return grid, Currents(eastward, flow * (not bay), even, flow * bool(river), rise, reach)


def _over_columns(grid: Grid) -> Grid:
    """Repeats a CF grid's one column along x."""
    z = np.repeat(grid.z, grid.plan.columns, axis=2)
    return replace(grid, z=z, q=z)


def section(dice: Dice) -> Case:
    """Nothing varies across the channel."""
    grid, currents = _channel(dice, sea.layout(dice), bay=dice.chance(0.55))
    plan, duration, h = grid.plan, grid.seconds[-1], -grid.floor.mean()
    currents = replace(currents, profile=sea.profile(dice, grid, 1))
    if dice.chance(0.4, "overturning"):
        size = dice.sign() * h * plan.x[-1] / duration * dice.even(0.2, 0.6)
        wavenumber = np.pi / plan.x[-1] * dice.pick({0.5: 1, 1: 1})
        currents = replace(
            currents,
            overturning=lambda x: size * np.sin(wavenumber * x),
            overturning_profile=sea.profile(dice, grid, 0),
        )
    mixing = _mixing(dice, plan, duration, (1, 3)) if dice.chance(0.7) else 0.0
    own, shallowest = dice.chance(0.3, "own cells"), grid.z[..., -1].min()
    across, along = None if own else (0, 0.3), (0.08, 0.8 if grid.tidal else 0.55)
    places = [
        releases.placed(dice, grid, along, across, shallowest, point=mixing > 0)
        for _ in range(releases.count(dice))
    ]
    when = outputs.times(dice, duration, 0.25)
    output = outputs.of_section(dice, plan, when, grid.z.max(), False, own)
    return _case(dice, "section", grid, currents, places, output, mixing)


def box(dice: Dice) -> Case:
    """A gyre fills a closed basin, or a current meanders through a strait."""
    name, seconds, depth = sea.layout(dice), dice.records(6, 24), dice.log(10, 60)
    dx, closed = round(dice.log(200, 800), -1), dice.feature({"gyre": 1, "meander": 1}) == "gyre"
    dy, coasts = dx * dice.even(0.8, 1.25), "SNWE" if closed else "SN"
    plan = Plan(dice.whole(12, 14), dice.whole(14, 18), dx, dy, coasts)
    length, width, bend = plan.x[-1], plan.y[-1], dice.even(0.08, 0.2) * dice.sign()
    lean = dice.even(-0.6, 0.6)

    def stream(x: np.ndarray, y: np.ndarray) -> np.ndarray:
        gyre = np.sin(np.pi * x / length) * np.sin(np.pi * y / width)
        return width * (
            gyre / 2 if closed else y / width * (1 + lean * (y / width - 1)) + bend * gyre
        )

    h = np.full((plan.rows, plan.columns), depth)
    if name == "ROMS" and dice.chance(0.7, "bathymetry"):
        x, y = np.meshgrid(middles(plan.x) / dx, middles(plan.y) / dy)
        h *= 1 + 0.15 * dice.wave(x, 20, 40) + 0.15 * dice.wave(y, 20, 40)
    if name == "ROMS" and dice.chance(0.4, "island"):
        middle = plan.rows // 2, 3 * plan.columns // 5
        plan = replace(plan, island=tuple(slice(n - 1, n + 1) for n in middle))
        stream = _around_island(stream, plan)
    grid = sea.layers(dice, name, plan, seconds, h, count=(5, 9))
    if name == "CF":
        z = np.broadcast_to(grid.z, (len(seconds), *h.shape, grid.layers + 1))
        grid = replace(grid, z=z, q=z)
    speed = length / seconds[-1] * dice.even(0.25, 0.55) * dice.wandering(seconds, 0.6, 1.4)
    currents = Currents(stream, depth * speed, sea.profile(dice, grid, 1), 0 * speed, 0 * speed)
    places = [
        releases.placed(dice, grid, (0.1, 0.3), (0.1, 0.75), h.min(), point=True)
        for _ in range(min(releases.count(dice), 2))
    ]
    when, heights = outputs.times(dice, seconds[-1], 0.4), outputs.vertical(dice, h.max(), False, 7)
    output, mixing = (
        outputs.of_box(dice, plan, when, heights),
        _mixing(dice, plan, seconds[-1], (1.5, 3)),
    )
    return _case(dice, "box", grid, currents, places, output, mixing)


def _around_island(stream: Surface, plan: Plan) -> Surface:
    """Bends a stream function, so that it is constant along the island's shore."""
    rows, columns = plan.island
    x0, y0 = plan.x[columns.start + 1], plan.y[rows.start + 1]

    def bent(x: np.ndarray, y: np.ndarray) -> np.ndarray:
        away = (np.abs([(x - x0) / plan.dx, (y - y0) / plan.dy]) - 1).clip(0, 4.5)
        near = np.prod(np.cos(np.pi * away / 9) ** 2, axis=0)
        return stream(x, y) + near * (stream(x0, y0) - stream(x, y))

    return bent


def bay_paths(dice: Dice) -> Case:
    """Puffs that do not mix ride a tide or a river without shear."""
    grid, currents = _channel(dice, sea.layout(dice), bay=True)
    backward = not currents.river.any() and dice.chance(0.3, "backward")
    slow = replace(currents, river=0.45 * currents.river)  # so that every puff stays in the bay
    return _paths(dice, grid, slow, backward)


def stepped_bed(dice: Dice) -> Case:
    """Puffs that do not mix ride a current without shear over the steps of a CF file's bed."""
    dice.note("stepped bed")
    grid, currents = _channel(dice, "CF", bay=False)
    wanted = grid.z.max() * (0.8 + 0.2 * dice.wave(np.arange(grid.plan.columns), 20, 45))
    steps = middles(grid.header["depth"])
    h = steps[np.abs(wanted[:, None] - steps).argmin(axis=1)][None]
    z = grid.z * h[..., None] / grid.z.max()
    slow = replace(currents, strength=0.45 * currents.strength)
    return _paths(dice, replace(grid, floor=-h, z=z, q=z), slow, False)


def _paths(dice: Dice, grid: Grid, currents: Currents, backward: bool) -> Case:
    plan, duration = grid.plan, grid.seconds[-1]
    sources = []
    for _ in range(6):
        x, y = plan.x[-1] * dice.even(0.1, 0.33), plan.y[-1] * dice.even(0.1, 0.9)
        depth, start = (
            grid.z[..., -1].min() * dice.even(0.05, 0.95),
            round(dice.even(0, duration / 3)),
        )
        sources.append(Source((x, x), (y, y), (depth, depth), True, (start,), dice.log(0.1, 1)))
    output = Output(tuple((duration * np.array([0.25, 0.5, 0.75, 1])).tolist()), paths=True)
    material = Material(half_life=releases.half_life(dice, duration))
    return Case(
        "paths",
        dice.features,
        grid,
        currents,
        Constant(0),
        tuple(sources),
        output,
        material,
        0.0,
        backward,
    )
