"""Checks a tower's case, and fills in its defaults."""

import hashlib
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from gpurdm import _limits
from gpurdm._case.axes import axis_edges, axis_size
from gpurdm._case.load import RawCase
from gpurdm._case.regions import Regions, as_json, make_regions
from gpurdm._case.sections import make_seed, validate
from gpurdm._errors import InputError, choice, warn

from .boundary_layer import distance_to_top, require_room, usual_depth
from .flags import BITS
from .records import Records, make_table
from .schema import TYPED, Case, TowerSection
from .sensors import Sensor, make_sensors
from .sources import open_source, with_stated_heights

PARTICLES, CAP = 50_000, 10_000_000  # by default, for each record and sensor
# The steps, in Lagrangian time scales, over the tolerance. A forward step is the more accurate.
STEP, FORWARD_STEP = 4, 8
_MOST_TOLERANCE = 0.025
_FARTHEST = 50_000.0
_MOST_RUNS, _MOST_CELLS = 2**24, 4_000_000


@dataclass(frozen=True, eq=False)
class FootprintProblem:
    """A tower's case with its records read, in SI units and with nothing left open."""

    records: Records
    sensors: list[Sensor]
    regions: Regions
    axes: dict[str, np.ndarray]  # the map's edges, if there is one
    fetch: np.ndarray  # by record and sensor
    forward_fetch: np.ndarray  # how far a forward trajectory goes, likewise
    cutoff: float  # the case's own fetch, or infinity
    reaches_top: np.ndarray  # by record: whether its farthest source's plume feels the layer's top
    deposition: float
    tolerance: float
    alpha: float  # the backward step, over the Lagrangian time scale
    forward_alpha: float
    precision: str
    seed: int
    particles: int
    target_error: float | None
    case_json: dict[str, Any]

    @property
    def runs(self) -> np.ndarray:
        """The numbers of the usable runs. A run's number is record x sensors + sensor."""
        return np.flatnonzero(np.repeat(self.records.usable, len(self.sensors)))

    @property
    def map_shape(self) -> tuple[int, ...]:
        """The number of sensors and of the map's cells in x and y, or (0,) if there is no map."""
        return (
            (len(self.sensors), *(len(edges) - 1 for edges in self.axes.values()))
            if self.axes
            else (0,)
        )


def resolve(raw: RawCase, as_format_2: bool = False) -> FootprintProblem:
    """Return a case's problem, with its file read as today or as the release of format 2 did."""
    case = validate(Case, raw.data)
    if case.dt is not None:
        raise InputError(
            "dt does not apply to a tower: each step is 4 x tolerance of the eddies' time scale"
        )
    if case.tolerance > _MOST_TOLERANCE:
        raise InputError(
            f"tolerance must be at most {_MOST_TOLERANCE} for a tower, not {case.tolerance:g}"
        )
    source = open_source(case.tower, raw.folder, as_format_2)
    tower = with_stated_heights(case.tower, source)
    if tower.height is not None and tower.height <= tower.displacement_height:
        raise InputError(
            f"tower.height ({tower.height:g} m) is not above z0 + d: d alone is "
            f"{tower.displacement_height:g} m"
        )
    particles = (
        case.particle_limit
        if case.particles or case.max_particles
        else CAP
        if case.target_error
        else PARTICLES
    )
    _limits.require("particles, for each record and sensor", particles, 4e9)
    sensors, axes = make_sensors(case.sensor, tower), _axes(case)
    regions = make_regions(case.region, raw.folder, partial(_from_degrees, tower))
    if not regions and not axes:
        raise InputError("a tower's case needs a [[region]], or [output] x and y for a map")
    records = make_table(tower, source, sensors)
    runs = len(records.flag) * len(sensors)
    _limits.require("records x sensors", runs, _MOST_RUNS)
    _limits.require("records x sensors x regions", runs * len(regions), _limits.GRID_CELLS)
    fetch, reach = _fetch(tower.fetch, records, sensors, regions, axes)
    reaches_top = _reaches_top(records, reach.max(axis=1))
    if records.lid is None:
        records = replace(records, flag=records.flag | np.int32(BITS["needs_lid"]) * reaches_top)

    precision = choice("precision", case.precision, ["float32", "float64"])
    seed = make_seed(case.seed)
    case_json = case.model_dump(exclude_none=True, exclude={"tower", "region", "output"})
    case_json |= {
        "seed": seed,
        "precision": precision,
        "tower": _tower_json(tower, records),
        "region": as_json(regions),
    }
    case_json |= {"output": case.output.model_dump(exclude_unset=True)} if case.output else {}
    case_json["particles" if case.target_error is None else "max_particles"] = particles
    return FootprintProblem(
        records=records,
        sensors=sensors,
        regions=regions,
        axes=axes,
        fetch=fetch,
        forward_fetch=_with_margin(reach, sensors),
        cutoff=tower.fetch or np.inf,
        reaches_top=reaches_top,
        deposition=case.material.deposition_velocity,
        tolerance=case.tolerance,
        alpha=STEP * case.tolerance,
        forward_alpha=min(FORWARD_STEP * case.tolerance, STEP * _MOST_TOLERANCE),
        precision=precision,
        seed=seed,
        particles=particles,
        target_error=case.target_error,
        case_json=case_json,
    )


def _axes(case: Case) -> dict[str, np.ndarray]:
    """Return the edges of the map's cells by axis, or nothing if the case has no map."""
    if case.output is None:
        return {}
    cells = axis_size("x", case.output.x) * axis_size("y", case.output.y) * max(len(case.sensor), 1)
    _limits.require("sensors x the map's cells", cells, _MOST_CELLS)
    return {name: np.asarray(axis_edges(name, axis)) for name, axis in case.output}


def _from_degrees(tower: TowerSection, points: np.ndarray) -> np.ndarray:
    """Convert longitudes and latitudes to metres east and north of the tower."""
    import pyproj

    if tower.lon is None or tower.lat is None:
        raise InputError("regions from a file need tower.lon and tower.lat, to place them")
    chart = pyproj.Proj(proj="aeqd", lon_0=tower.lon, lat_0=tower.lat, ellps="WGS84")
    return np.stack(chart(*points.T), axis=1)


def _tower_json(tower: TowerSection, records: Records) -> dict[str, Any]:
    """Return the tower's section as JSON values, for the result and the checkpoint.

    JSON has no NaN or infinity, so those become text. A file is represented by a hash of the values
    that it gave, so that it may be moved.
    """
    case_json = tower.model_dump(exclude_none=True, exclude={"file"})
    for key in case_json.keys() & TYPED:
        case_json[key] = [value if np.isfinite(value) else str(value) for value in case_json[key]]
    if tower.file is not None:
        used = records.friction_velocity, records.inverse_length, records.direction, records.z0
        lids = [] if records.lid is None else [records.lid]
        values = np.array([*used, *records.ratios.values(), *lids])[:, records.usable]
        content = values.astype(np.float32).tobytes() + records.usable.tobytes()
        case_json["records_sha256"] = hashlib.sha256(content).hexdigest()
    return case_json


def _reaches_top(records: Records, reach: np.ndarray) -> np.ndarray:
    """Return the records in which a plume from so far upwind feels the boundary layer's top."""
    usable, reaches_top = records.usable, np.zeros(len(reach), bool)
    inverse, z0 = records.inverse_length[usable], records.z0[usable]
    if records.lid is None:
        depth = usual_depth(records.friction_velocity[usable], inverse)
    else:
        require_room(depth := records.lid[usable], z0, inverse, reach[usable])
    reaches_top[usable] = reach[usable] > distance_to_top(
        depth, z0, inverse, records.ratios["w"][usable]
    )
    return reaches_top


def _with_margin(reach: np.ndarray, sensors: list[Sensor]) -> np.ndarray:
    """Return distances that exceed these by more than eddies carry a trajectory back."""
    heights = np.array([sensor.points[:, 2].max() for sensor in sensors])
    return np.maximum(reach, 0) * 1.1 + np.maximum(20 * heights, 30)


def _fetch(
    given: float | None, records: Records, sensors: list[Sensor], regions: Regions, axes: dict
) -> tuple[np.ndarray, np.ndarray]:
    """Return the fetch of each record and sensor, and the farthest distance upwind that scores."""
    import shapely

    shapes = {f"the region {name!r}": shape for name, shape in regions.items()}
    if axes:
        shapes["the map"] = shapely.box(axes["x"][0], axes["y"][0], axes["x"][-1], axes["y"][-1])
    bearing = np.radians(np.where(records.usable, records.direction, 0))
    upwind = np.array([np.sin(bearing), np.cos(bearing)])

    def reach(points: np.ndarray, way: int) -> np.ndarray:
        hull = shapely.get_coordinates(shapely.multipoints(points[:, :2]).convex_hull)
        farthest = np.full(len(bearing), -np.inf)
        for corner in hull:
            farthest = np.maximum(farthest, way * corner @ upwind)
        return farthest

    places = np.concatenate([sensor.points for sensor in sensors])
    for name, shape in shapes.items():
        far = np.hypot(*(np.reshape(shape.bounds, (2, 1, 2)) - places[:, :2]).T).max()
        if far > _FARTHEST and not given:
            raise InputError(
                f"{name} reaches {far / 1000:,.0f} km from a sensor, far beyond a surface layer. x "
                "and y are metres from the tower; check them, and tower.lon and lat. Or cut it off "
                "with tower.fetch."
            )
    corners = shapely.get_coordinates(list(shapes.values()))
    needed = reach(corners, 1)[:, None] + np.array([reach(each.points, -1) for each in sensors]).T
    if given is None:
        return _with_margin(needed, sensors), needed
    _limits.require("tower.fetch", given, _FARTHEST)
    scored = np.minimum(needed, given)
    if regions:
        needed = (
            reach(shapely.get_coordinates(list(regions.values())), 1)[:, None]
            + needed
            - reach(corners, 1)[:, None]
        )
    if (most := needed[records.usable].max()) > given * 1.001:
        what = "the regions reach" if regions else "the map reaches"
        warn(
            f"tower.fetch is {given:g} m, but {what} {most:,.0f} m upwind. What lies beyond it "
            "counts for nothing."
        )
    return np.full(needed.shape, given), scored
