"""gpurdm beside OceanTracker, on a made-up ROMS file that both read right, against finite volumes
that share no code with either."""

import contextlib
import io
import tempfile
import time
import warnings
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np

import gpurdm

from .cases import total_variation
from .random_flows import finite_volume
from .random_flows.case import Case, Output, Source
from .random_flows.currents import Currents, Profile
from .random_flows.diffusivity import OnInterfaces
from .random_flows.draw.water import eastward
from .random_flows.grid import Plan, middles, roms_grid
from .random_flows.keys import keys_of
from .random_flows.layouts import DEGREE, write
from .report import best_times, require, table

_SECONDS, _PARTICLES, _TRANSPORT, _LAYERS = 14_400, 100_000, 5.0, 20
_SHEAR = Profile(np.array([0, 1.0]), np.array([[0.5, 1.5]] * 2))
_SHARES = np.linspace(0, 1, _LAYERS + 1)
_PROFILES = {
    "K = 2e-4 m2/s": np.full(_LAYERS + 1, 2e-4),
    "K from 2e-5 to 1.5e-3 m2/s": 2e-5 + 1.48e-3 * np.sin(np.pi * _SHARES) ** 2,
}


def _channel(k: np.ndarray) -> Case:
    """A sheared current carries a puff over a wavy bed, with K on the layers' interfaces.

    The layers are even, since OceanTracker ignores their stretching. The channel runs east, since
    it takes u and v as east and north.
    """
    plan, still = Plan(9, 40, 200, 200, "SN"), np.zeros(2)
    h = 30 + 5 * np.sin(middles(plan.x) / 700)[None]
    return Case(
        "section",
        (),
        roms_grid(plan, np.array([0, _SECONDS + 3600.0]), h, still, _SHARES - 1),
        Currents(eastward, still + _TRANSPORT, _SHEAR, still, still),
        OnInterfaces(np.broadcast_to(k, (2, 1, 1, len(k)))),
        (Source((1100, 1100), (900, 900), (10, 10), downward=True, mass=1),),
        Output((_SECONDS,), x=plan.x[10::2], z=np.arange(0, 26, 2.0), downward=True),
        horizontal_diffusivity=1.0,
    )


def _write(case: Case, path: Path) -> None:
    """Write the case's file, with the vertical velocity and the corners that OceanTracker needs."""
    sea, s = write(case), _SHARES[:, None, None]
    h, mask = sea.h.values, sea.mask_rho.values
    w = _TRANSPORT / h * _SHEAR.speed(0, s) * (s - 1) * np.gradient(h, case.grid.plan.dx, axis=1)
    sea["w"] = sea.AKs.dims, np.broadcast_to(w, sea.AKs.shape)
    sea["AKs"][:, [0, -1]] = sea.AKs.values[:, [1, -2]]
    for name in ("lon", "lat", "mask"):
        corners = middles(middles(sea[f"{name}_rho"].values).T).T
        sea[f"{name}_psi"] = ("eta_psi", "xi_psi"), np.floor(corners) if name == "mask" else corners
    sea["mask_u"] = ("eta_u", "xi_u"), mask[:, 1:] * mask[:, :-1]
    sea["mask_v"] = ("eta_v", "xi_v"), mask[1:] * mask[:-1]
    path.parent.mkdir()
    sea.assign_coords(s_w=s.ravel() - 1, s_rho=middles(s.ravel()) - 1).to_netcdf(path)


def _ours(case: Case, path: Path, particles: int, dt: float | None) -> np.ndarray:
    keys = keys_of(case) | {"particles": particles, "seed": 1, "dt": dt}
    keys["flow"]["files"] = path
    with warnings.catch_warnings(action="ignore", category=gpurdm.AccuracyWarning):
        result = gpurdm.run(keys, backend="cpu", threads=1)
    return (result.concentration * result.volume).fillna(0).values.ravel()


def _theirs(case: Case, path: Path, particles: int, dt: float) -> np.ndarray:
    from oceantracker.main import OceanTracker
    from oceantracker.read_output.python.load_output_files import load_track_data

    (source,) = case.sources
    point = [source.x[0] / DEGREE, source.y[0] / DEGREE, -source.z[0]]
    with contextlib.redirect_stdout(io.StringIO()):
        tracker = OceanTracker()
        tracker.settings(
            run_output_dir=str(path.parent.with_name("out")), time_step=dt,
            max_run_duration=_SECONDS, processors=1, use_A_Z_profile=True, use_resuspension=False,
        )  # fmt: skip
        names = {"A_Z_profile": "AKs"}
        tracker.add_class(
            "reader", input_dir=str(path.parent), file_mask="*.nc", field_variable_map=names
        )
        tracker.add_class("dispersion", A_H=case.horizontal_diffusivity)
        tracker.add_class("tracks_writer", update_interval=_SECONDS)
        tracker.add_class(
            "release_groups", points=[point], pulse_size=particles, release_interval=0
        )
        tracks = load_track_data(tracker.run(), ["x"])
    lon, _, z = tracks["x"][-1].T
    return np.histogram2d(lon * DEGREE, -z, (case.output.x, case.output.z))[0].ravel() / particles


def _rows(case: Case, path: Path, solution: np.ndarray) -> Iterator[list[object]]:
    programs = {"OceanTracker": _theirs, "gpurdm": _ours}
    for name, program in programs.items():
        run = partial(program, case, path)
        (idle,) = best_times(partial(run, 10, 1800), rounds=3)
        for dt in (1800, 600, 200, 60, *[None] * (program is _ours)):
            began = time.perf_counter()
            distance = float(total_variation(run(_PARTICLES, dt), solution))
            seconds = time.perf_counter() - began - idle
            speed = _PARTICLES * _SECONDS / dt / seconds / 1e6 if dt else ""
            yield [name, dt or "chosen", seconds, speed, distance, seconds + idle]


def against_oceantracker(_: Path) -> None:
    try:
        import oceantracker  # noqa: F401
    except ImportError:
        print("\nNot measured: this needs the extra `peers`.")
        return
    for name, k in _PROFILES.items():
        case = _channel(k)
        rough, solution = (finite_volume.solve(case, n)["mass"].ravel() for n in (2, 4))
        with tempfile.TemporaryDirectory() as folder:
            _write(case, path := Path(folder) / "in" / "channel.nc")
            heading = [name, "dt", "Seconds", "Million steps/s", "Distance from finite volumes"]
            table(
                [*heading, "Seconds with the start-up"], rows := list(_rows(case, path, solution))
            )
        theirs, chosen = rows[:4], rows[-1]
        require(rows[-2][3] > 10 * theirs[-1][3], "gpurdm makes over ten times the steps a second")
        is_ahead = all(row[2] > 3 * chosen[2] and row[4] > chosen[4] for row in theirs)
        require(is_ahead, "a run is sooner and closer than OceanTracker's at any of its steps")
        noise = np.sqrt(solution * (1 - solution) / (2 * np.pi * _PARTICLES)).sum()
        apart = total_variation(rough, solution)
        print(f"\nNoise alone gives {noise:.2g}, and half as fine a mesh lies {apart:.2g} away.")
