"""What a run costs besides its steps: starting, compiling, reading files and using a cluster."""

import os
import subprocess
import sys
import tempfile
import tracemalloc
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import openpyxl
import xarray as xr

import gpurdm
from gpurdm._execution.cluster import ClusterPool

from .cases import K_EQUALS_Z, ROOT, column
from .report import best_times, table


def command_line(folder: Path) -> None:
    cases = sorted((ROOT.parent / "shared" / "cases").glob("*.toml")) or sorted(
        (ROOT / "examples").glob("*.toml")
    )

    def rows() -> Iterator[list[object]]:
        for case in cases:
            with tempfile.TemporaryDirectory() as cache:
                line = [sys.executable, "-m", "gpurdm", "run", case, "-o", folder / "result.nc"]
                environment = os.environ | {"GPURDM_CACHE_DIR": cache, "CUPY_CACHE_DIR": cache}
                task = partial(
                    subprocess.run, line, env=environment, check=True, capture_output=True
                )
                yield [case.name, *best_times(task, rounds=1), *best_times(task, rounds=3)]
        (folder / "result.nc").unlink()

    table(["`gpurdm run`", "Seconds, first run with its compile", "Seconds, cached"], rows())


def _write_profile(path: Path, rows: int) -> None:
    z = np.linspace(-100, 0, rows)
    k = 0.01 + np.sin(z / 9) ** 2
    if path.suffix == ".csv":
        np.savetxt(path, np.transpose([z, k]), "%.8g", ",", header="z,K", comments="")
    elif path.suffix == ".nc":
        xr.Dataset({"K": ("z", k)}, {"z": z}).to_netcdf(path)
    else:
        book = openpyxl.Workbook(write_only=True)
        sheet = book.create_sheet()
        for row in [("z", "K"), *zip(z.tolist(), k.tolist(), strict=True)]:
            sheet.append(row)
        book.save(path)


def reading(_: Path) -> None:
    def rows() -> Iterator[list[object]]:
        for suffix, usual in ((".csv", 10_000), (".xlsx", 2_000), (".nc", 100_000)):
            costs = []
            for count in (usual, 10 * usual):
                with tempfile.TemporaryDirectory() as folder:
                    path = Path(folder) / f"k{suffix}"
                    _write_profile(path, count)
                    (seconds,) = best_times(partial(gpurdm.Diffusivity.from_file, path), rounds=3)
                    tracemalloc.start()
                    gpurdm.Diffusivity.from_file(path)
                    costs.append((seconds, tracemalloc.get_traced_memory()[1] / 1e6))
                    tracemalloc.stop()
            yield [
                suffix,
                f"{usual:,}",
                *costs[0],
                costs[1][0] / costs[0][0],
                costs[1][1] / costs[0][1],
            ]

    table(
        ["File", "Rows", "Seconds", "Peak MB", "Time for 10 times the rows", "Memory for them"],
        rows(),
    )


def cluster(_: Path) -> None:
    import distributed

    def case(particles: float) -> dict:
        return column(K_EQUALS_Z, 1, [1], (0, 8), particles=particles, dt=0.01)

    (trial,) = best_times(partial(gpurdm.run, case(4e6), backend="cpu", threads=1), rounds=2)
    long = case(round(4e6 * 30 / trial))
    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    seconds = {}
    for workers in (1, 2):
        with (
            distributed.LocalCluster(n_workers=workers, **options) as local,
            distributed.Client(local) as client,
        ):
            run = partial(gpurdm.run, backend="cpu", client=client)
            run(case(2e6))
            (seconds[workers],) = best_times(partial(run, long), rounds=1)
            if workers == 2:
                per_task = _seconds_per_task(run, case(64 * 1500))
    table(
        ["Dask on loopback", "Value"],
        [
            ["Seconds with one worker", seconds[1]],
            ["Seconds with two", seconds[2]],
            ["Speed of two over one", seconds[1] / seconds[2]],
            ["Milliseconds per task, with next to no work in it", per_task * 1e3],
        ],
    )


def _seconds_per_task(run: partial, case: dict) -> float:
    """Client, scheduler and workers all share this machine's cores, so this is an upper bound."""
    from unittest.mock import patch

    with (
        patch.object(
            ClusterPool, "submit", autospec=True, side_effect=ClusterPool.submit
        ) as submit,
        patch("gpurdm._execution.ranges.LARGEST_RANGE", 64),
    ):
        (seconds,) = best_times(partial(run, case), rounds=1)
    return seconds / submit.call_count


def five_billion(_: Path) -> None:
    """Past 2^32 particles, with one bin that holds more than 2^32 of them."""
    import resource

    case = column(
        K_EQUALS_Z, 0, [1], output={"times": [1], "z": {"edges": [0, 2, 4, 8]}}, particles=5.2e9
    )
    gpurdm.run(case | {"particles": 1e7})
    before, results = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss, []
    (seconds,) = best_times(lambda: results.append(gpurdm.run(case)), rounds=1)
    result, after = results[0].isel(time=0), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    exact = -np.diff(np.exp(-np.array([0, 2, 4, 8]))) / [2, 2, 4]
    table(
        ["5.2 billion particles, K = z, one step", "Value"],
        [
            ["Seconds", seconds],
            [
                "Peak MB after 10 million particles, and after these",
                f"{before / 1024:.0f}, {after / 1024:.0f}",
            ],
            ["Particles in the first bin", f"{result.concentration[0].item() * 2 * 5.2e9:,.0f}"],
            [
                "Largest error of a bin, in standard errors",
                float(abs((result.concentration - exact) / result.concentration_stderr).max()),
            ],
            [
                "Error of the mean height, in standard errors",
                abs(result.z_mean.item() - 1) * 5.2e9**0.5,
            ],
        ],
    )
