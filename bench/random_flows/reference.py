"""Finds a case's right values three times over, and keeps them on disk."""

import hashlib
import os
import pickle
from functools import cache
from pathlib import Path
from typing import NamedTuple

from . import finite_volume, gaussian, paths
from .case import Case, Numbers

_HERE = Path(__file__).parent
_JUDGING = {"__main__.py", "judge.py", "readings.py", "trial.py"}


class Solution(NamedTuple):
    """The differences between the three solutions are the reference's own error."""

    best: Numbers
    coarse: Numbers  # with half the resolution
    reread: Numbers  # the same, under another reading of what happens within the file's cells


def solution_of(case: Case) -> Solution:
    if case.kind == "paths":
        return Solution(best := paths.solve(case), best, paths.solve(case, reread=True))
    if case.kind == "exact":
        return Solution(*(gaussian.solve(case, *each) for each in ((256,), (128,), (128, True))))
    solve = finite_volume.solve
    return Solution(solve(case, 2), solve(case, 1), solve(case, 1, smooth=False))


def stored_solution(seed: int, case: Case) -> Solution:
    """Solves a seed's case, unless this version of the benchmark has done so before."""
    path = _HERE.parent / "out" / "random_flows" / _version() / f"{seed}.pickle"
    if path.exists():
        return pickle.loads(path.read_bytes())
    solution, partial = solution_of(case), path.with_suffix(f".{os.getpid()}")
    path.parent.mkdir(parents=True, exist_ok=True)
    partial.write_bytes(pickle.dumps(solution))
    partial.replace(path)
    return solution


@cache
def _version() -> str:
    sources = [each for each in sorted(_HERE.rglob("*.py")) if each.name not in _JUDGING]
    return hashlib.sha256(b"".join(each.read_bytes() for each in sources)).hexdigest()[:12]
