"""This checkout beside the first release's own code, in turn, on one core."""

import contextlib
import os
import pickle
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import gpurdm

from . import peers
from .cases import (
    DATA,
    ROOT,
    bin_masses,
    column,
    fjord,
    north_sea,
    prairie_grass_case,
    total_variation,
    z_edges,
)
from .report import best_times, require, table
from .work_precision import PARTICLES, TARGET

FIRST_RELEASE = "3cea88e"
_SCATTER = 1.2  # between the distances of two runs whose only error is noise
# It keeps each K, as a user's loop would.
_FUNCTIONS = """
import functools, warnings, numpy as np, gpurdm
warnings.simplefilter("ignore")
table, one_core = functools.cache(gpurdm.Diffusivity.table), {"backend": "cpu", "threads": 1}
def advance(k, z, particles, dt, steps, scheme="geodesic", edges=None):
    k = table(*k) if k else gpurdm.Diffusivity.linear(1.0)
    z = gpurdm.advance(np.full(particles, z, np.float32), k, dt, steps, scheme, 1, **one_core)
    return edges and np.histogram(z, edges)[0]
def run(case):
    gpurdm.run(case, **one_core)
"""
_LOOP = """
import pickle, sys
while sys.stdin.buffer.peek():
    name, arguments = pickle.load(sys.stdin.buffer)
    pickle.dump(globals()[name](*arguments), sys.stdout.buffer)
    sys.stdout.flush()
"""


@contextlib.contextmanager
def checked_out(commit: str) -> Iterator[str]:
    """Yield a folder that holds the code of a commit."""
    with tempfile.TemporaryDirectory() as folder:
        archive = Path(folder) / "release.tar"
        subprocess.run(["git", "archive", "-o", archive, commit], cwd=ROOT, check=True)
        with tarfile.open(archive) as files:
            files.extractall(folder, filter="data")
        yield folder


@contextlib.contextmanager
def serving(code: Path | str, functions: str = _FUNCTIONS) -> Iterator[Callable[..., Any]]:
    """Yield a way to call some functions by name, in a process that runs the code of a folder."""
    environment, pipe = os.environ | {"PYTHONPATH": str(code)}, subprocess.PIPE
    command = [sys.executable, "-c", functions + _LOOP]
    with subprocess.Popen(command, cwd=code, env=environment, stdin=pipe, stdout=pipe) as server:

        def call(name: str, *arguments: Any) -> Any:
            pickle.dump((name, arguments), server.stdin)
            server.stdin.flush()
            return pickle.load(server.stdout)

        yield call


def _fewest_steps(distance: Callable[[int], float], target: float = TARGET) -> int:
    steps = 1
    while (found := distance(steps)) > target:
        steps = max(steps + 1, round(steps * np.clip((found / target) ** 0.3, 1.05, 2)))
    return steps


def _to_an_answer(name: str, k: gpurdm.Diffusivity, codes: list[Any]) -> Iterator[list[object]]:
    case, nodes = column(k, -2.0, [7200]), (tuple(k._curve.z), tuple(k._curve.k[0]))
    solution = gpurdm.finite_volume(case)
    edges, start = z_edges(solution).tolist(), np.full(PARTICLES, -2, np.float32)

    def walk(code: Any, steps: int, counted: list[float] | None = None) -> Any:
        if code:
            return code("advance", nodes, -2, PARTICLES, 7200 / steps, steps, "geodesic", counted)
        z = peers.numba_table(start, k, 7200 / steps, steps)
        return counted and np.histogram(z, counted)[0]

    def distance(code: Any, steps: int) -> float:
        return total_variation(walk(code, steps, edges) / PARTICLES, bin_masses(solution)[0])

    counts = [_fewest_steps(partial(distance, code)) for code in (*codes, None)]
    case |= {"diffusivity": k._as_case(), "particles": PARTICLES}
    reached = total_variation(bin_masses(gpurdm.run(case))[0], bin_masses(solution)[0])
    counts.append(_fewest_steps(partial(distance, None), _SCATTER * reached))
    times = best_times(
        *map(partial(partial, walk), (*codes, None, None), counts),
        *(partial(code, "run", case) for code in codes),
        rounds=5,
    )
    labels = [f"`advance`, {FIRST_RELEASE}", "`advance`", "Numba loop"]
    labels += [f"Numba loop, to the distance of `run`, {reached:.2g}"]
    labels += [f"`run`, which chooses its steps, {FIRST_RELEASE}", "`run`, which chooses its steps"]
    if DATA.exists():  # else the profiles are made up
        require(counts[1] <= 5 and counts[2] >= 95, "4 or 5 steps do what Euler's 99 or 864 do")
        require(times[2] > 1.3 * times[1], "`advance` is 1.5 to 8 times faster than Numba")
        speed = 3 if name == "fjord" else 1 / 6
        require(times[3] / times[5] > 0.6 * speed, "`run` has 3 and 1/6 times Numba's speed")
    for label, steps, seconds in zip(labels, [*counts, "", ""], times, strict=True):
        yield [f"{name}: {label}", steps, seconds, times[0] / seconds, times[2] / seconds]


def against_release(_: Path) -> None:
    with checked_out(FIRST_RELEASE) as folder, serving(folder) as then, serving(ROOT) as now:
        table(
            [
                f"To a distance of {TARGET}",
                "Steps",
                "Seconds",
                "Speed over the first",
                "Over Numba",
            ],
            (
                row
                for name, k in (fjord(), north_sea())
                for row in _to_an_answer(name, k, [then, now])
            ),
        )
        k = fjord()[1]._curve
        nodes, even = (tuple(k.z), tuple(k.k[0])), ((-20, 0), (1e-3, 1e-3))
        tasks = {
            f"`{scheme}`, {name}, dt = {dt} s": ("advance", given, z, 2**17, dt, 40, scheme)
            for scheme in ("geodesic", "gaussian", "ermak-nasstrom")
            for name, given, z, dt in (
                ("K = z", None, 1, 1),
                ("even K", even, -2, 5),
                *(("a table", nodes, -2, dt) for dt in (0.1, 5, 500)),
            )[:: 1 if scheme == "geodesic" else 3]
        }
        tasks["`langevin`, Prairie Grass"] = (
            "run",
            prairie_grass_case("21", scheme="langevin", particles=2**17),
        )

        def row(name: str) -> list[object]:
            calls = (partial(code, *tasks[name]) for code in (then, now))
            times = best_times(*calls, rounds=2 if "langevin" in name else 40)
            return [name, *times, times[0] / times[1]]

        table(["The same call", f"Seconds at {FIRST_RELEASE}", "Now", "Speed"], map(row, tasks))
