"""How long a user waits for a column's answer, beside release c4e16b3, on one core."""

import os
import resource
import subprocess
import sys
import tempfile
import tomllib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from .cases import ROOT
from .random_columns.hard import HARD
from .release import checked_out, serving
from .report import table

RELEASE = "c4e16b3"
EXAMPLES = ROOT / "examples"
_COLUMNS = (
    "pycnocline",
    "channel_sediment",
    "microplastic",
    "stack_series",
    "puff",
    "prairie_grass",
    "decaying_gas",
)
# `run` returns the CPU seconds of a run, its steps and its concentration.
_FUNCTIONS = """
import os, time, warnings, gpurdm
warnings.simplefilter("ignore")
def run(case, folder):
    os.chdir(folder)
    began = time.process_time()
    result = gpurdm.run(case, backend="cpu", threads=1)
    return time.process_time() - began, result.attrs["steps"], result.concentration.values
"""


def _example(name: str, particles: int) -> dict[str, Any]:
    case = tomllib.loads((EXAMPLES / f"{name}.toml").read_text())
    case.pop("target_error", None)
    return case | {"particles": particles}


def _best_runs(codes: list[Any], case: dict[str, Any], rounds: int) -> list[tuple[float, int]]:
    """Return each code's least CPU seconds, and its steps. They take turns."""
    runs = [[code("run", case, EXAMPLES)[:2] for code in codes] for _ in range(rounds)]
    return [min(each) for each in zip(*runs, strict=True)]


def small_columns(_: Path) -> None:
    """Time each example of a column with 100,000 particles and no dt."""
    with (
        checked_out(RELEASE) as folder,
        serving(folder, _FUNCTIONS) as then,
        serving(ROOT, _FUNCTIONS) as now,
    ):

        def rows() -> Iterator[list[object]]:
            speeds = []
            for name in _COLUMNS:
                old, new = _best_runs([then, now], _example(name, 100_000), 3)
                speeds.append(old[0] / new[0])
                yield [name, old[1], new[1], old[0], new[0], speeds[-1]]
            yield ["geometric mean", "", "", "", "", float(np.exp(np.log(speeds).mean()))]

        heading = f"Steps at {RELEASE}", "Steps now", f"CPU s at {RELEASE}", "CPU s now", "Speed"
        table(["100,000 particles", *heading], rows())


def first_example(_: Path) -> None:
    """Time the README's first command as a whole, with the bytecode that an installation has."""
    with checked_out(RELEASE) as folder, tempfile.TemporaryDirectory() as scratch:
        line = [sys.executable, "-m", "gpurdm", "run", str(EXAMPLES / "pycnocline.toml")]
        line += ["-o", "dye.nc", "--plot", "dye.png", "--threads", "1"]
        cached = {"PYTHONDONTWRITEBYTECODE": "", "PYTHONPYCACHEPREFIX": f"{scratch}/bytecode"}

        def seconds(code: Path | str) -> float:
            environment = os.environ | cached | {"PYTHONPATH": str(code)}
            before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
            subprocess.run(line, cwd=scratch, env=environment, check=True, capture_output=True)
            return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before

        old, new = np.min([[seconds(folder), seconds(ROOT)] for _ in range(4)], axis=0).tolist()
        heading = ["The README's first example", f"CPU s at {RELEASE}", "CPU s now", "Speed"]
        table(heading, [["`gpurdm run`, with its figure", old, new, old / new]])


def late_deposit(_: Path) -> None:
    """Time a puff's deposit long after the puff has passed. The release takes minutes over it, and
    is not run."""
    case = HARD["deposit long after the puff has passed"] | {"particles": 200_000}
    with serving(ROOT, _FUNCTIONS) as now:
        ((seconds, steps),) = _best_runs([now], case, 2)
    table(["200,000 particles", "Steps", "CPU s"], [["a deposit at 20,000 s", steps, seconds]])


def column_means(_: Path) -> None:
    """Time a mean to a given noise, which is measured by the scatter over seeds. That time goes as
    a run's CPU seconds times its variance."""
    dye, puff = _example("pycnocline", 100_000), _example("puff", 100_000)
    cases = {
        "hourly means of a stack's series": _example("stack_series", 100_000),
        "a day's mean of a dye": dye
        | {"output": dye["output"] | {"times": [86400], "average": 86400}},
        "a map of a passing puff's mean": puff
        | {"output": puff["output"] | {"times": [90], "average": 90}},
    }
    with (
        checked_out(RELEASE) as folder,
        serving(folder, _FUNCTIONS) as then,
        serving(ROOT, _FUNCTIONS) as now,
    ):

        def measure(code: Any, case: dict[str, Any]) -> tuple[float, float]:
            runs = [code("run", case | {"seed": seed}, EXAMPLES) for seed in range(8)]
            values = np.array([run[2] for run in runs])
            noise = values.std(axis=0, ddof=1).sum() / values.mean(axis=0).sum()
            return min(run[0] for run in runs), float(noise)

        def row(name: str) -> list[object]:
            (old, was), (new, noise) = (measure(code, cases[name]) for code in (then, now))
            return [name, 100 * was, 100 * noise, old, new, old * was**2 / (new * noise**2)]

        heading = f"Noise at {RELEASE}, %", "Now", f"CPU s at {RELEASE}", "Now"
        table(["100,000 particles", *heading, "Speed to a given noise"], map(row, cases))
