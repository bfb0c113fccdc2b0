"""Runs one seed's case, and judges it."""

import time
import warnings
from dataclasses import dataclass

import gpurdm

from .draw import draw
from .finite_volume import solve
from .judge import Verdict, judge
from .keys import keys_of
from .mesh import EFFORTS
from .readings import read
from .reference import Solution, stored_solution

STATES = AGREES, WARNED, WRONG, FAILED = "agrees", "warned", "SILENTLY WRONG", "FAILED TO RUN"


@dataclass(frozen=True)
class Outcome:
    seed: int
    features: str
    steps: int
    seconds: float  # of CPU
    said: str  # the first warning, or the exception
    verdict: Verdict | None

    @property
    def state(self) -> str:
        if self.verdict is None:
            return FAILED
        return WARNED if self.said else WRONG if self.verdict.wrong else AGREES

    def __str__(self) -> str:
        line = f"case {self.seed} ({self.features}): {self.steps} steps, {self.seconds:.1f} s, "
        line += f"{self.state}."
        if verdict := self.verdict:
            line += f" Of {verdict.numbers} numbers, {verdict.wrong} wrong, {verdict.unjudged} "
            line += f"unjudged. Worst, at {verdict.worst:.2f} of its limit: {verdict.place}."
        return f"{line} {self.said}".rstrip()


def try_seed(seed: int, particles: int) -> Outcome:
    case = draw(seed)
    keys = keys_of(case) | {"particles": particles, "seed": seed}
    features = ", ".join([f"{case.grid.layout} {case.kind}", *case.features])
    began = time.process_time()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            result = gpurdm.run(keys, threads=1)
        except Exception as error:  # an ordinary case that does not run counts as wrong
            return Outcome(seed, features, 0, time.process_time() - began, repr(error), None)
    seconds = time.process_time() - began
    said = [str(each.message) for each in caught if issubclass(each.category, UserWarning)]
    found, solution = read(result, case), stored_solution(seed, case)
    verdict = judge(found, solution, case, particles)
    if verdict.wrong and case.kind in EFFORTS:
        # Beside a sharp front, two coarse meshes can agree with each other and both be wrong.
        finer = Solution(solve(case, 4), solution.best, solve(case, 2, smooth=False))
        verdict, features = judge(found, finer, case, particles), f"{features}; on a finer mesh"
    return Outcome(seed, features, result.attrs["steps"], seconds, "".join(said[:1]), verdict)
