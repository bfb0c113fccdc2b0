"""Flows that are easy to get wrong. The tests hold them to their right values, and this module
times them: python -m bench.hard_flows"""

import time
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr

import gpurdm

from .cases import DATA
from .made_up import METRES, cf_ocean, roms, wrf
from .report import table

Case = dict[str, Any]
M2 = 2 * np.pi / 44_712  # the tide's angular frequency
IBI = DATA / "flows" / "cf_cmems_ibi.nc"
AIR_LEVELS = np.array([0, 50, 114, 195, 298, 427, 587, 783, 1021, 1305, 1638, 2023, 3000, 5000.0])
_QUIET = {"vertical_diffusivity": 1e-6}


def _case(files: Any, source: Any, seconds: float, flow: Any = (), **output: Any) -> Case:
    return {
        "seed": 1,
        "particles": 100_000,
        "flow": {"files": files, **dict(flow)},
        "source": source,
        "output": {"times": [seconds], **output},
    }


def _puff(x: float, y: float, **level: Any) -> Case:
    return {"lon": x / METRES, "lat": y / METRES, "mass": 1, **level}


def boundary_layer(hours: int, **fields: Any) -> xr.Dataset:
    """Return nine columns of WRF's, 3 km wide, whose K is built from the fields given."""
    lat, lon = np.mgrid[:3, :3] * 3000 / METRES
    return wrf(lon, lat, AIR_LEVELS, 3000, hours, ZNT=0.1, **fields)


def _inlet() -> np.ndarray:
    """Return the depths of a channel of one cell's width that opens on to a deep sea."""
    depth = np.where(np.arange(50) > 20, 50.0, np.zeros((21, 1)))
    depth[10, 1:21] = 8
    return depth


def _tidal_channel(times: np.ndarray, depth: float, amplitude: float) -> xr.Dataset:
    """Return a channel, closed in the west, whose currents fill it exactly as its surface rises."""
    h, phase = np.pad(np.full((1, 61), depth), ((1, 1), (1, 0))), M2 * times[:, None, None, None]
    rise, surface = amplitude * M2 * np.cos(phase), amplitude * np.sin(phase)
    u = -rise * 200 * np.arange(61) / (depth + surface)
    return roms(h, times, 10, 200, 200, zeta=surface[:, 0], u=u)


def wavy_bed() -> Case:
    """A level current in the top 35 m carries a puff over hills, with horizontal mixing."""
    h = np.pad(np.tile(70 + 25 * np.sin(np.arange(80) * np.pi / 10), (3, 1)), ((1, 1), (0, 0)))
    faces = np.linspace(-1, 0, 31)[:, None, None] * (h[2, 1:] + h[2, :-1]) / 2
    u = 0.2 * np.diff(np.maximum(faces, -35), axis=0) / np.diff(faces, axis=0)
    flow = {"vertical_diffusivity": 1e-5, "horizontal_diffusivity": 10}
    sea, bins = roms(h, [0, 43_200], 30, 200, 200, u=u), {"min": 0, "max": 50, "bins": 100}
    return _case(sea, _puff(2000, 400, depth=15), 43_200, flow, depth=bins)


def ground_release() -> Case:
    air = boundary_layer(6, UST=0.35, HFX=250, PBLH=1000)
    case = _case(air, _puff(3000, 3000, height=0), 21_600, height={"edges": [0, 10]})
    return case | {"material": {"deposition_velocity": 0.002}}


def mixed_layer() -> Case:
    k = np.repeat([1e-5, 1e-2], [6, 5])[:, None, None]
    sea = roms(np.full((3, 3), 20.0), [0, 43_200], 10, 200, 200, AKs=k)
    return _case(sea, _puff(200, 200, depth=[0, 5]), 43_200, depth={"edges": [0, 10, 20]})


def tidal_inlet() -> Case:
    """A CF file, in which the tide fills the inlet from low water for six hours."""
    times, levels, x = np.arange(13) * 1800.0, np.arange(1, 50, 2), np.arange(50) * 500.0
    depth, phase = _inlet(), M2 * times[:, None, None, None]
    wet, surface = np.where(levels[:, None, None] < depth, 1, np.nan), -np.cos(phase)
    u = (depth == 8) * (250 - x) * M2 * np.sin(phase) / (8 + surface)
    sea = cf_ocean(x / METRES, x[:21] / METRES, levels, u * wet, 0.3 * (depth == 50) * wet, times)
    sea["zos"] = ("time", "latitude", "longitude"), surface[:, 0] * wet[0], {"units": "m"}
    return _case(sea, _puff(8250, 5000, depth=3), 21_600, _QUIET, paths=200)


def volume_source() -> Case:
    """A river of 200 m3/s enters the head of the inlet through no face, as ROMS's LwSrc has it."""
    depth, u = _inlet(), np.zeros((21, 49))
    u[10, 1:] = 0.4 / ((depth[10, 1:-1] + depth[10, 2:]) / 2)
    sea = roms(depth, [0, 86_400], 5, 500, 500, u=u, v=0.3 * (depth[1:] == 50))
    return _case(sea, _puff(2000, 5000, depth=3), 86_400, _QUIET, paths=200)


def hourly_tide() -> Case:
    sea = _tidal_channel(np.arange(25) * 3600.0, 10, 1.5)
    return _case(sea, _puff(7000, 200, depth=5), 86_400, {"vertical_diffusivity": 1e-3})


def values_on_land() -> Case:
    """A closed basin has one current on all its faces, those of its shores included."""
    sea = roms(np.pad(np.full((12, 16), 20.0), 1), [0, 43_200], 4, 200, 200, u=0.2)
    case = _case(sea, {"everywhere": True, "mass": 1}, 43_200, {"vertical_diffusivity": 1e-3})
    return case | {"dt": 1800}


def source_under_a_tide() -> Case:
    source = {"lon": 6100 / METRES, "lat": 200 / METRES, "depth": 4, "rate": 1 / 3600}
    sea, bins = _tidal_channel(np.arange(3) * 3600.0, 5, 2), {"min": 3.5, "max": 5.5, "bins": 8}
    return _case(sea, source, 3600, _QUIET, depth=bins)


def quiet_level() -> Case:
    """A CF file's K is a thousand times weaker at one level than at the others."""
    levels, axis = np.arange(0, 21, 2), np.arange(3) * 1e4 / METRES
    sea = cf_ocean(axis, axis, levels, 0.0, 0.0)
    sea["K"] = sea.uo.copy(data=sea.uo.values + np.where(levels == 10, 1e-5, 1e-2)[:, None, None])
    sea["K"].attrs = {"standard_name": "ocean_vertical_tracer_diffusivity", "units": "m2 s-1"}
    return _case(sea, _puff(1e4, 1e4, depth=[0, 5]), 21_600, depth={"edges": [0, 10, 22]})


def stepped_bed() -> Case:
    x, levels = np.arange(40) * 500.0, np.arange(1, 60, 2)
    depth = 40 + 15 * np.cos(x * np.pi / 5000)
    wet = np.where(levels[:, None, None] < depth, 1, np.nan)
    sea = cf_ocean(x / METRES, x[:3] / METRES, levels, 8 / depth * wet, 0 * wet)
    return _case(sea, _puff(0, 500, depth=53), 50_000, _QUIET, paths=200)


def real_a_grid() -> Case:
    """Particles start at 200 random points of a real file from Copernicus Marine."""
    sea = xr.load_dataset(IBI)
    low, high = np.transpose([sea[name].values[[3, -3]] for name in ("longitude", "latitude")])
    points = np.random.default_rng(1).uniform(low, high, (200, 2)).tolist()
    sources = [{"lon": lon, "lat": lat, "depth": 0.5, "mass": 1} for lon, lat in points]
    return _case(sea, sources, 3600, {"vertical_diffusivity": 0}, paths=len(points))


def growing_layer() -> Case:
    """A puff lies at 300 m, and the boundary layer has only grown to 253 m by the output."""
    air = boundary_layer(3, UST=0.3, HFX=100, PBLH=np.array([120, 600])[:, None, None])
    return _case(air, _puff(3000, 3000, height=300), 3000, height={"edges": [0, 10]})


HARD: dict[str, Callable[[], Case]] = {
    "horizontal mixing over a wavy bed": wavy_bed,
    "deposit of a ground release": ground_release,
    "mixed layer over quiet water": mixed_layer,
    "tidal inlet in a CF file": tidal_inlet,
    "river that enters as a volume source": volume_source,
    "tide that was saved hourly": hourly_tide,
    "basin with values on its land faces": values_on_land,
    "continuous source under a tide": source_under_a_tide,
    "one quiet level in a CF file": quiet_level,
    "current over a stepped bed": stepped_bed,
    "real A grid": real_a_grid,
    "puff over a growing boundary layer": growing_layer,
}


def _row(name: str) -> list[object]:
    case = HARD[name]()
    gpurdm.run(case | {"particles": 1000, "dt": 1e5})  # which may compile
    began = time.process_time()
    result = gpurdm.run(case)
    return [name, result.attrs["steps"], time.process_time() - began]


if __name__ == "__main__":
    warnings.simplefilter("ignore", gpurdm.AccuracyWarning)
    names = [name for name, make in HARD.items() if make is not real_a_grid or IBI.exists()]
    table(["100,000 particles", "Steps", "CPU seconds, with the choice of step"], map(_row, names))
