"""The exact solution in a linear flow, far from any wall: each release becomes a Gaussian cloud.

Sobol points integrate it over the sources, the output cells and the times of release.
"""

from collections import defaultdict
from dataclasses import replace
from functools import cache

import numpy as np
import shapely
from scipy.integrate import cumulative_trapezoid, solve_ivp
from scipy.interpolate import make_interp_spline
from scipy.special import ndtri
from scipy.stats import qmc

from .bins import overlaps
from .case import Case, Numbers, Range, Source
from .currents import on_faces
from .grid import SCALE_HEIGHT, middles
from .keys import regions_of

_MOMENTS = 1024  # pairs of a time of release and a time of sampling


class Propagator:
    """Carries points (x, y, z, 1) from one time to another, and gives their covariance."""

    def __init__(self, case: Case) -> None:
        currents, k = case.currents, case.diffusivity.value
        sign, times = -1 if case.backward else 1, np.linspace(0, case.output.times[-1], 1001)
        level, vertical = np.zeros((2, 4, 4))
        level[:2] = sign * np.column_stack([currents.gradient, currents.drift])
        # A tracer that mixes by mass of air drifts towards the denser air.
        vertical[2, 3] = -sign * case.material.settling - case.grid.air * k / SCALE_HEIGHT

        def change(time: float, matrix: np.ndarray) -> np.ndarray:
            strength = np.interp(case.clock(time), case.grid.seconds, currents.strength)
            return ((strength * level + vertical) @ matrix.reshape(4, 4)).ravel()

        solved = solve_ivp(change, times[[0, -1]], np.eye(4).ravel(), t_eval=times, rtol=1e-8)
        forth = solved.y.T.reshape(-1, 4, 4)
        back = np.linalg.inv(forth)
        noise = back * 2 * np.array([*[case.horizontal_diffusivity] * 2, k, 0]) @ back.mT
        gathered = cumulative_trapezoid(noise, times, axis=0, initial=0)
        self._forth, self._back, self._gathered = (
            make_interp_spline(times, each) for each in (forth, back, gathered)
        )

    def matrix(self, start: np.ndarray, end: np.ndarray) -> np.ndarray:
        return self._forth(end) @ self._back(start)

    def covariance(self, start: np.ndarray, end: np.ndarray) -> np.ndarray:
        forth = self._forth(end)
        return (forth @ (self._gathered(end) - self._gathered(start)) @ forth.mT)[..., :3, :3]


@cache
def _sobol(count: int, each: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Returns uniform pairs for the moments, and for each moment uniform and normal triples."""
    # In their own order, the two sequences would tie the tails of the clouds to particular times.
    moments = np.random.default_rng(0).permutation(qmc.Sobol(2, seed=1).random(count))
    points = qmc.Sobol(6, seed=2).random(count * each).reshape(count, each, 6)
    return moments, points[..., 3:], ndtri(points[..., :3].clip(1e-12))


def cloud(
    case: Case, carry: Propagator, source: Source, time: float, window: float, each: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Returns the places and masses of points that make up a source's mean cloud over a window, and
    what each adds to the concentration. Heights are over sea level."""
    # Over a window, the cells at the source are filled by a few very young clouds.
    count, each = (64 * each, _MOMENTS // 64) if window else (_MOMENTS, each)
    moments, uniform, normal = _sobol(count, each)
    seen, released = time - window * moments[:, 1], source.released(time)
    born = np.full(count, source.times[0])
    if source.rates:
        totals = [source.released(change) for change in source.times]
        born = np.interp(released * moments[:, 0], totals, source.times)
    mass = released * (born <= seen) * np.exp(-case.material.decay * np.maximum(seen - born, 0))
    born = np.minimum(born, seen)
    low, high = np.transpose([source.x, source.y, np.multiply(source.z, 1 - 2 * source.downward)])
    start = low + (high - low) * uniform
    weight = np.exp(-start[..., 2] / SCALE_HEIGHT * case.grid.air)
    variances, axes = np.linalg.eigh(carry.covariance(born, seen))
    matrix, root = carry.matrix(born, seen), axes * np.sqrt(variances.clip(0))[:, None] @ axes.mT
    points = start @ matrix[:, :3, :3].mT + matrix[:, None, :3, 3] + normal @ root
    if case.grid.plan.coasts:  # the images in the two shores of a channel
        width = case.grid.plan.y[-1]
        points[..., 1] = np.abs((points[..., 1] + width) % (2 * width) - width)
    counted = mass = mass[:, None] * weight / weight.sum()
    if case.backward and case.grid.air:  # reciprocity weighs by the ratio of the two densities
        counted = mass * weight / _mean_density(case, points[..., 2])
    return points.reshape(-1, 3), mass.ravel(), counted.ravel()


def _mean_density(case: Case, z: np.ndarray) -> np.ndarray:
    """Returns the air's mean density in the output cells at some heights, over the ground's."""
    edges, output = case.grid.z[0, 0, 0], case.output
    if not output.own_cells:
        edges = edges[[0, -1]] if output.z is None else output.z
    means = -SCALE_HEIGHT * np.diff(np.exp(-edges / SCALE_HEIGHT)) / np.diff(edges)
    return means[np.searchsorted(edges[1:-1], z)]


def solve(case: Case, each: int, between_faces: bool = False) -> Numbers:
    """Over a wavy bed, the smooth layers run straight between the cells' centres or their faces."""
    carry, output, found = Propagator(case), case.output, defaultdict(list)
    plan = case.grid.plan
    polygons = [shapely.Polygon(corners) for corners in regions_of(case).values()]
    for time in output.times:
        for source in case.sources:
            source = replace(source, z=_smooth_depths(case, source, between_faces))
            points, mass, counted = cloud(case, carry, source, time, 0, each)
            binned = _binned(case, points, mass, between_faces)
            inside = [shapely.contains_xy(polygon, *points.T[:2]) for polygon in polygons]
            found["region_mass"].append([mass @ within for within in inside])
            found["mass_released"].append(source.released(time))
            found["mass_remaining"].append(mass.sum())
            found["mass_decayed"].append(source.released(time) - mass.sum())
            found["mass_outside"].append(mass.sum() - binned.sum())
            # The plane has no edge. What lies past the file's says roughly how much has left it.
            beyond = (points[:, :2] < 0) | (points[:, :2] > [plan.x[-1], plan.y[-1]])
            found["mass_exited"].append(0 if between_faces else mass @ beyond.any(axis=1))
            if output.average:
                points, _, counted = cloud(case, carry, source, time, output.average, each)
            if output.average or (case.backward and case.grid.air):
                binned = _binned(case, points, counted, between_faces)
            found["mass"].append(binned)
            if output.exposure:  # as the mass that would give the mean concentration since time 0
                points, _, counted = cloud(case, carry, source, time, time, each)
                found["exposed"].append(_binned(case, points, counted, between_faces))
    shape = len(output.times), len(case.sources)
    numbers = {name: np.reshape(v, (*shape, *np.shape(v)[1:])) for name, v in found.items()}
    volume, area = _sizes(case)
    return numbers | {
        "volume": np.array([volume] * shape[0]),
        "area": area,
        "deposit": np.zeros((*shape, *area.shape)),
        "mass_deposited": np.zeros(shape),
    }


def _floors(case: Case, x: np.ndarray, between_faces: bool) -> tuple[np.ndarray, np.ndarray]:
    """Returns the floor of the cells at some places, and the smooth floor there."""
    plan = case.grid.plan
    floor = np.broadcast_to(case.grid.floor[0], plan.columns)
    nodes = (plan.x, on_faces(floor, 0)) if between_faces else (middles(plan.x), floor)
    return floor[(x / plan.dx).astype(int).clip(0, len(floor) - 1)], np.interp(x, *nodes)


def _smooth_depths(case: Case, source: Source, between_faces: bool) -> Range:
    """A source's depth is in the layers of its own cell, as the depths of the bins are."""
    own, smooth = _floors(case, np.mean(source.x), between_faces)
    return source.z if case.grid.air else tuple(np.multiply(source.z, smooth / own))


def _binned(case: Case, points: np.ndarray, mass: np.ndarray, between_faces: bool) -> np.ndarray:
    grid, output, (x, y, z) = case.grid, case.output, points.T
    own, smooth = _floors(case, x, between_faces)
    z = z if grid.air else z * own / smooth
    if output.own_cells:
        edges = grid.z[0, 0, 0]
        z = z if grid.air else (1 - z / own) * edges[-1]
    else:
        edges = np.array([-np.inf, np.inf]) if output.z is None else output.z
        z = -z if output.downward else z - own
    return np.histogramdd((y, x, z), (*case.plan_edges(), edges), weights=mass)[0]


def _sizes(case: Case) -> tuple[np.ndarray, np.ndarray]:
    """Returns the volume of each output cell, and the area under it."""
    grid, plan, output, (y, x) = case.grid, case.grid.plan, case.output, case.plan_edges()
    z = np.broadcast_to(grid.z[0, 0], (plan.columns, grid.layers + 1))
    if not output.own_cells:
        z = z[:, [0, -1]] if output.z is None else np.clip(output.z, 0, z[:, -1:])
    width, length = plan.dy * overlaps(y, plan.y).sum(axis=1), plan.dx * overlaps(x, plan.x)
    return width[:, None, None] * (length @ np.diff(z)), np.outer(width, length.sum(axis=1))
