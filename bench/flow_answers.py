"""The time from a flow's files to its answer, and where that time goes."""

import contextlib
import tempfile
import time
from collections import Counter
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np

import gpurdm
from gpurdm._backends.cpu import CpuBackend
from gpurdm._engines.flow.models.files import Files
from gpurdm._engines.flow.tables.maker import TableMaker
from gpurdm._execution.cluster import ClusterPool

from .cases import ROOT
from .flows import LAST_RELEASE, write_gyres
from .release import checked_out, serving
from .report import best_times, table

_NOISE = 0.02
_RUN = """
import time, warnings, gpurdm
warnings.simplefilter("ignore")
def run(case):
    began = time.process_time()
    result = gpurdm.run(case, backend="cpu", threads=1)
    return time.process_time() - began, result.attrs["relative_error"]
"""


@contextlib.contextmanager
def _both_codes() -> Iterator[tuple[Path, list[Callable[..., Any]]]]:
    """Yield an empty folder, and a way to time a case in the last release and in this checkout."""
    with (
        tempfile.TemporaryDirectory() as folder,
        checked_out(LAST_RELEASE) as old,
        serving(old, _RUN) as then,
        serving(ROOT, _RUN) as now,
    ):
        yield Path(folder), [partial(code, "run") for code in (then, now)]


def _mixed(folder: Path, seconds: float, particles: int, dt: float | None) -> dict[str, Any]:
    """Return the case of a tracer that fills the gyres."""
    return {
        "particles": particles,
        "seed": 1,
        "dt": dt,
        "flow": {"files": str(folder / "*.nc"), "horizontal_diffusivity": 1.0},
        "source": {"everywhere": True, "mass": 1},
        "output": {"times": [seconds], "lon": {"min": 0, "max": 0.5, "bins": 100}},
    }


def time_mean(_: Path) -> None:
    """The tidal bay example's mean over its last 12 hours, with the steps left to each code."""
    with _both_codes() as (folder, codes), contextlib.chdir(folder):
        script = (ROOT / "examples" / "tidal_bay.py").read_text()
        exec(script[: script.index("result = ")], {})
        case = {
            "seed": 1,
            "flow": {"files": str(folder / "tidal_bay.nc"), "horizontal_diffusivity": 1.0},
            "source": {"lon": 5.09, "lat": 60.027, "depth": 5, "rate": 1.0},
            "output": {"times": [18 * 3600], "average": 12 * 3600},
        }
        rows = []
        for name, run in zip((LAST_RELEASE, "This checkout"), codes, strict=True):
            pilot = 50_000
            particles = round(pilot * (run(case | {"particles": pilot})[1] / _NOISE) ** 2)
            rows.append([name, particles, *run(case | {"particles": particles})])
    table(
        [f"A 12 h mean to a noise of {_NOISE}", "Particles", "Seconds", "Noise", "Speed"],
        [[*row, rows[0][2] / row[2]] for row in rows],
    )


def records(_: Path) -> None:
    """A record's cost is the difference between runs of a few particles over 2 and over 8."""
    with _both_codes() as (folder, codes):
        write_gyres(folder, 300, 30, 8)
        cases = [_mixed(folder, 3600 * hours, 100, 3600) for hours in (1, 7)]
        cases.append(_mixed(folder, 7200, 2_000_000, 900))
        times = np.min([[[run(each)[0] for run in codes] for each in cases] for _ in range(3)], 0)
    rows = {
        "Preparing a record": (times[1] - times[0]) / 6,
        "Two million particles through two records, at dt = 900": times[2],
    }
    table(
        ["300 x 300 x 30 cells, one core", f"Seconds at {LAST_RELEASE}", "Now", "Speed"],
        [[name, old, new, old / new] for name, (old, new) in rows.items()],
    )


def host_share(_: Path) -> None:
    """One core's time from the reading of one record to the reading of the next."""
    spent: Counter[str] = Counter()
    marks = []

    def timed(owner: type, name: str, part: str) -> Any:
        original = getattr(owner, name)

        def wrapper(*arguments: Any) -> Any:
            began = time.process_time()
            found = original(*arguments)
            spent[part] += time.process_time() - began
            return found

        return patch.object(owner, name, wrapper)

    def marked(*arguments: Any, original: Any = TableMaker._read) -> Any:
        marks.append(np.array([time.process_time(), spent["kernels"], spent["reading"]]))
        return original(*arguments)

    with tempfile.TemporaryDirectory() as folder:
        write_gyres(Path(folder), 500, 35, 4)
        case = _mixed(Path(folder), 3660, 10**7, 60)
        case["flow"]["start"] = "2020-01-01 00:59"  # the first interval only sets things up
        case["output"]["times"] = [3720]
        with (
            timed(CpuBackend, "add_to", "kernels"),
            timed(Files, "_read", "reading"),
            patch.object(TableMaker, "_read", marked),
        ):
            gpurdm.run(case, backend="cpu", threads=1)
    whole, kernels, reading = marks[2] - marks[1]
    parts = {"Kernels": kernels, "Reading": reading, "All else": whole - kernels - reading}
    table(
        ["A record of 500 x 500 x 35 cells, ten million particles, dt = 60", "Seconds", "Share"],
        [[name, seconds, f"{seconds / whole:.2%}"] for name, seconds in parts.items()],
    )


def two_cores(_: Path) -> None:
    with tempfile.TemporaryDirectory() as folder:
        write_gyres(Path(folder), 150, 20, 7)
        case = _mixed(Path(folder), 6 * 3600, 10**6, None)
        case["source"] = {"lon": 0.15, "lat": 0.1, "depth": 5, "rate": 1}
        runs = [partial(gpurdm.run, case, backend="cpu", threads=n) for n in (1, 2)]
        one, two = best_times(*runs, rounds=3)
    table(
        ["A whole run", "Seconds on one core", "On two", "Speed"],
        [["150 x 150 x 20 cells, a million particles, no dt", one, two, one / two]],
    )


def client_bytes(_: Path) -> None:
    """The pickled size of what a client sends to its workers for their calls, and gets back."""
    import cloudpickle
    import distributed

    count: Counter[str] = Counter()

    def counted(pool: ClusterPool, calls: Any, shared: Any, call: Any = ClusterPool.call_at) -> Any:
        values = call(pool, calls, shared)
        count.update(calls=len(calls), bytes=len(cloudpickle.dumps((calls, values))))
        return values

    def row(particles: int, hours: int) -> list[object]:
        count.clear()
        began = time.process_time()
        gpurdm.run(_mixed(Path(folder), 3600 * hours, particles, 600), backend="cpu", client=client)
        spent = (time.process_time() - began) / count["calls"]
        return [particles, hours, count["calls"], count["bytes"], 1e3 * spent]

    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with (
        tempfile.TemporaryDirectory() as folder,
        distributed.LocalCluster(n_workers=2, **options) as local,
        distributed.Client(local) as client,
        patch.object(ClusterPool, "call_at", counted),
    ):
        write_gyres(Path(folder), 60, 20, 13)
        row(10**5, 1)
        sizes = (10**5, 3), (10**7, 3), (10**7, 12)
        heading = ["Particles", "Records", "Calls", "Bytes", "Client's and scheduler's ms a call"]
        table(heading, [row(*each) for each in sizes])
