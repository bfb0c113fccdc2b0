"""The flow engine's speed on each family of files, and on a large grid."""

import resource
import tempfile
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import numpy as np

import gpurdm
from gpurdm._backends.cpu import CpuBackend
from gpurdm._backends.job import Job
from gpurdm._engines import load
from gpurdm._engines.flow.case.resolve import resolve
from gpurdm._engines.flow.plan.packing import FlowPlan
from gpurdm._engines.flow.plan.schedule import Schedule, Steps
from gpurdm._engines.flow.plan.segments import make_segments
from gpurdm._engines.flow.plan.sorting import ParticleArray
from gpurdm._engines.flow.shard import Workshop
from gpurdm._engines.flow.state import Row
from gpurdm._engines.flow.table_spec import SubsegmentTables
from gpurdm._execution.device import Device

from .cases import DATA, ROOT
from .made_up import METRES, cf_ocean, roms, wrf
from .release import checked_out, serving
from .report import best_times, table

FJORD = DATA / "flows" / "roms_norfjords_aks.nc"
LAST_RELEASE = "c4e16b3"
_TIMER = """
import time
from bench.flows import _launcher
def prepare(*arguments):
    global launch
    launch = _launcher(*arguments)
    return getattr(launch, "steps", None)
def seconds():
    began = time.thread_time()
    launch()
    return time.thread_time() - began
"""


def _launcher(
    files: Any, k: Any, seconds: float, dt: float, particles: int
) -> Callable[[], object]:
    """Return a function that takes a mixed tracer through one segment, with its tables made."""
    flow = {"files": files, "vertical_diffusivity": k, "horizontal_diffusivity": 1.0}
    source = {"everywhere": True, "mass": 1}
    problem = resolve(
        load({"dt": dt, "flow": flow, "source": source, "output": {"times": [seconds]}})
    )
    segment, device = make_segments(problem)[0], Device(CpuBackend())
    workshop, plan = Workshop(problem, device), FlowPlan(problem, False)
    cloud = ParticleArray(device, Row.CURRENT, particles, problem.spec.precision)
    device.run(workshop.releaser.assignment(cloud.state, 1, 0, 0), particles)
    device.run(workshop.releaser.release(cloud.state, 1, 0, segment.span), particles)
    workshop.sort(cloud)

    def jobs_of(schedule: Schedule) -> Iterator[Job]:
        for each in schedule.subsegments:
            arrays = tuple(array.copy() for array in workshop.tables.arrays(each.tables))
            yield plan.job(schedule, each, 1, 0, (cloud.state,), lambda _, own=arrays: own, False)

    # The kernel gives new particles their heights, which is no part of a step.
    still = Schedule(problem, [replace(segment, span=(0.0, 0.0), output=None)], Steps(dt=dt))
    device.run(next(jobs_of(still)), particles)
    schedule = Schedule(problem, [segment], Steps(dt=dt))
    jobs = list(jobs_of(schedule))

    def take_segment() -> None:
        fields = (cloud.state.copy(),)
        for job in jobs:
            device.run(replace(job, fields=fields), particles)

    take_segment.steps = schedule.count  # the periods of K may add some to seconds / dt
    return take_segment


def families(_: Path) -> None:
    """Steps a second in each family of files, beside those of the last release."""
    size, z = 100, np.linspace(0, 400, 21)
    lat, lon = np.mgrid[:size, :size] * 1000 / METRES
    files = {
        "ROMS": roms(np.full((size, size), 400.0), [0, 36_000], 20, 1000, 1000, u=1.0, v=0.5),
        "WRF": wrf(lon, lat, z, 1000, U=1.0, V=0.5),
        "CF": cf_ocean(lon[0], lat[:, 0], (z[1:] + z[:-1]) / 2, 1.0, 0.5),
    }
    cases = {f"Made-up {name}": (each, 0.1, 1800, 60) for name, each in files.items()}
    real = {
        "ROMS, a fjord": (FJORD, None, 1800, 60),
        "The same, in long steps": (FJORD, None, 3600, 600),
        "WRF, Tibet": (FJORD.with_name("wrf_tibet_lambert.nc"), None, 8100, 270),
        "CF, the Arctic": (FJORD.with_name("cf_arctic20_z.nc"), 0.01, 36_000, 1200),
    }
    cases |= real if FJORD.exists() else {}
    particles = 200_000
    with (
        checked_out(LAST_RELEASE) as folder,
        serving(folder, _TIMER) as then,
        serving(ROOT, _TIMER) as now,
    ):

        def row(name: str) -> list[object]:
            *_, seconds, dt = cases[name]
            steps = [
                code("prepare", *cases[name], particles) or seconds / dt for code in (then, now)
            ]
            old, new = np.transpose([[then("seconds"), now("seconds")] for _ in range(15)])
            speed = particles * steps[1] / np.median(new) / 1e6
            return [name, dt, float(speed), float(np.median(old / new) * steps[1] / steps[0])]

        table(["One core", "dt", "Million steps/s", f"Over {LAST_RELEASE}"], map(row, cases))


def write_gyres(folder: Path, side: int, layers: int, records: int) -> None:
    """Write hourly ROMS files of a square sea with an island, packed as such files usually are."""
    y, x = np.mgrid[:side, :side] / side
    h = (60 + 40 * np.sin(9 * x) * np.cos(7 * y)) * (np.hypot(x - 0.3, y - 0.6) > 0.05)
    layer = np.linspace(0.3, 1, layers, dtype=np.float32)[:, None, None]
    packed = {"dtype": "i2", "scale_factor": np.float32(1e-4), "_FillValue": -32767}
    for hour in range(records):
        psi = (
            np.float32(0.3 * np.cos(hour / 4))
            * (np.sin(12 * x) * np.sin(12 * y)).astype("f4")
            * (0.08 * side)
        )
        record = roms(
            h, [3600 * hour], layers, 200, 200, zeta=0.5 * np.sin(hour / 2 + x),
            u=layer * np.gradient(psi, axis=0)[:, 1:], v=-layer * np.gradient(psi, axis=1)[1:],
            AKs=(0.02 * np.sin(np.linspace(0.1, 3, layers + 1)) ** 2).astype("f4")[:, None, None],
        )  # fmt: skip
        record.to_netcdf(
            folder / f"{hour:02}.nc", encoding=dict.fromkeys(("u", "v", "AKs"), packed)
        )


def _run_large(folder: Path) -> list[list[object]]:
    particles, hours = 500_000, 23
    case = {
        "particles": particles,
        "dt": 600,
        "flow": {"files": folder / "*.nc", "horizontal_diffusivity": 1.0},
        "source": {"everywhere": True, "mass": 1},
        "output": {"times": [3600 * hours], "lon": {"min": 0, "max": 0.9, "bins": 100}},
    }
    began = time.perf_counter()
    gpurdm.run(case, backend="cpu", threads=1)
    whole, peak = (
        time.perf_counter() - began,
        resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3,
    )
    problem = resolve(load(case))
    prepare = Workshop(problem, Device(CpuBackend())).tables.arrays
    prepare(SubsegmentTables(problem.interval(0)))
    (reading,) = best_times(
        lambda: [prepare(SubsegmentTables(problem.interval(n)))[0].size for n in (1, 2, 3)],
        rounds=1,
    )
    (moving,) = best_times(_launcher(folder / "*.nc", None, 600, 60, 10**7), rounds=1)
    return [
        ["Seconds to read and balance a record", reading / 3],
        ["Million steps/s, with ten million particles at dt = 60", 100 / moving],
        ["Seconds to move those through a record's hour, at that speed", 6 * moving],
        [f"Seconds for all 24 records, with {particles:,} particles at dt = 600", whole],
        ["Peak MB of that run", peak],
    ]


def large_flow(_: Path) -> None:
    with (
        tempfile.TemporaryDirectory() as folder,
        ProcessPoolExecutor(1, get_context("spawn")) as pool,
    ):
        write_gyres(Path(folder), 500, 35, 24)
        table(
            ["500 x 500 x 35 cells, one core", "Value"],
            pool.submit(_run_large, Path(folder)).result(),
        )
