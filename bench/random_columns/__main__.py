"""Tries the error tolerance on random cases, and times what it costs."""

import argparse
import math
import os
import subprocess
import sys
import time
from concurrent.futures import ProcessPoolExecutor, as_completed
from functools import partial
from pathlib import Path

import numpy as np

import gpurdm

from ..cases import ROOT
from ..release import FIRST_RELEASE, checked_out
from ..report import best_times, table
from .draw import draw
from .hard import HARD
from .trial import try_case


def sweep(first: int, count: int, particles: int, workers: int | None) -> bool:
    """False if any case is silently wrong, or over one in a hundred warns."""
    outcomes = []
    with ProcessPoolExecutor(workers) as pool:
        seeds = {
            pool.submit(try_case, draw(seed), particles, 1): seed
            for seed in range(first, first + count)
        }
        for future in as_completed(seeds):
            outcomes.append(outcome := future.result())
            news = "; ".join([*outcome.wrong, *filter(None, [outcome.warning])])
            print(
                f"case {seeds[future]}: {outcome.seconds:.1f} s, {outcome.steps} steps. {news}",
                flush=True,
            )
    warned = sum(each.warning is not None for each in outcomes)
    silent = sum(bool(each.wrong) and each.warning is None for each in outcomes)
    numbers, vague = (
        sum(getattr(each, name) for each in outcomes) for name in ("numbers", "vague")
    )
    seconds = np.quantile([each.seconds for each in outcomes], [0.5, 0.9, 1])
    table(
        [
            "Cases",
            "Silently wrong",
            "Warned",
            "Numbers",
            "Reference too coarse",
            "CPU s: median",
            "90%",
            "most",
        ],
        [[count, silent, warned, numbers, vague, *seconds]],
    )
    return silent == 0 and warned <= math.ceil(count / 100)


def hard_cases() -> None:
    def row(name: str) -> list[object]:
        seconds = []
        for _ in range(2):  # the first may compile
            began = time.process_time()
            result = gpurdm.run(HARD[name] | {"particles": 100_000})
            seconds.append(time.process_time() - began)
        return [name, result.attrs["steps"], seconds[1]]

    table(["100,000 particles", "Steps", "CPU seconds, with the choice of step"], map(row, HARD))


def against_first_release(cases: list[Path]) -> None:
    """Whole commands, in turn, with this checkout and with that commit's own code."""
    with checked_out(FIRST_RELEASE) as folder:

        def command(case: Path, code: Path | str) -> None:
            line = [sys.executable, "-m", "gpurdm", "run", case.resolve(), "-o", f"{folder}/out.nc"]
            environment = os.environ | {"PYTHONPATH": str(code)}
            subprocess.run(line, cwd=code, env=environment, check=True, capture_output=True)

        def row(case: Path) -> list[object]:
            then, now = best_times(
                partial(command, case, folder), partial(command, case, ROOT), rounds=3
            )
            return [case.name, then, now, now / then]

        table(["Case", f"Seconds at {FIRST_RELEASE}", "Seconds now", "Ratio"], map(row, cases))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    commands = parser.add_subparsers(dest="command", required=True)
    random = commands.add_parser("random", help="random cases against an independent solver")
    random.add_argument("--first", type=int, default=0, help="the first case's seed")
    random.add_argument("--count", type=int, default=200)
    random.add_argument("--particles", type=int, default=200_000)
    random.add_argument("--workers", type=int, help="by default, one for each core")
    commands.add_parser("hard", help="the time of each hard case")
    commands.add_parser("release", help="case files, timed beside the first release").add_argument(
        "cases", type=Path, nargs="+"
    )
    given = parser.parse_args()
    if given.command == "random":
        sys.exit(not sweep(given.first, given.count, given.particles, given.workers))
    hard_cases() if given.command == "hard" else against_first_release(given.cases)
