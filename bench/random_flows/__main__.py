"""Tries the error tolerance on random flows, against exact solutions and finite volumes."""

import argparse
import math
import sys
from collections import Counter
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np

from ..report import table
from .trial import FAILED, STATES, WARNED, WRONG, try_seed


def sweep(seeds: Sequence[int], particles: int, jobs: int) -> bool:
    """Returns False if any case fails or is silently wrong, or if over one in a hundred warns."""
    outcomes, count = [], len(seeds)
    with ProcessPoolExecutor(jobs) as pool:
        for outcome in pool.map(partial(try_seed, particles=particles), seeds):
            outcomes.append(outcome)
            print(outcome, flush=True)
    states = Counter(each.state for each in outcomes)
    verdicts = [each.verdict for each in outcomes if each.verdict]
    numbers = sum(each.numbers for each in verdicts)
    unjudged = sum(each.unjudged for each in verdicts) / max(numbers, 1)
    seconds = np.quantile([each.seconds for each in outcomes], [0.5, 0.9, 1])
    heading = ["Cases", "Agree", "Warned", "Silently wrong", "Failed to run", "Numbers", "Unjudged"]
    table(
        [*heading, "CPU s: median", "90%", "most"],
        [[count, *(states[state] for state in STATES), numbers, f"{unjudged:.1%}", *seconds]],
    )
    return not states[WRONG] and not states[FAILED] and states[WARNED] <= math.ceil(count / 100)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("seeds", type=int, nargs="*", help="of the cases, in place of a range")
    parser.add_argument("--first", type=int, default=0, help="the first case's seed")
    parser.add_argument("--count", type=int, default=200)
    parser.add_argument("--particles", type=int, default=100_000)
    parser.add_argument("--jobs", type=int, default=2, help="cases at a time, each on one thread")
    given = parser.parse_args()
    sys.exit(
        not sweep(
            given.seeds or range(given.first, given.first + given.count),
            given.particles,
            given.jobs,
        )
    )
