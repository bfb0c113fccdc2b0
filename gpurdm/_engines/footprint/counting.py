"""Follows the trajectories of a block of runs, and returns their sums.

Backward trajectories give C/E. One forward trajectory for every few of them, which are called the
stride, gives the flux. With deposition, a region's flux comes from the backward ones.
"""

from collections.abc import Callable

import numpy as np

from gpurdm._execution.pools import Pool
from gpurdm._execution.ranges import fill
from gpurdm._execution.tally import Tally

from .case.resolve import FootprintProblem
from .numpy_reference import WORDS
from .packing import FootprintPlan
from .results.estimates import FLUX, Sums

_JOB_VALUES = 2**18  # in a job's tables and counters, besides the map


def choose_stride(problem: FootprintProblem) -> int:
    """Return the stride at which forward trajectories add under half to a run's time.

    Both kinds walk at random in ln z, so a forward one costs more, in proportion to ln(z / z0). The
    backward flux's variance grows at least as fast, so the forward one's stays the smaller.
    """
    heights = [sensor.points[:, 2].mean() for sensor in problem.sensors]
    z0 = problem.records.z0[problem.records.usable]
    return round(1.6 + 0.7 * max(float(np.log(heights).mean() - np.log(z0).mean()), 0))


def forward_share(backward: np.ndarray | int, stride: int) -> np.ndarray:
    """Return the number of forward trajectories that go with so many backward ones."""
    return -(-np.asarray(backward) // stride)


def make_sums(
    problem: FootprintProblem,
    stride: int,
    regions: np.ndarray,
    counted: np.ndarray,
    cells: np.ndarray,
    mapped: int,
) -> tuple[Sums, Sums]:
    """Return the sums of the regions and of the map, with the numbers of their trajectories.

    Each run has `counted` backward ones for its regions, and `mapped` on the map. A stride of 0
    means that there are no forward ones.
    """
    counted, records = counted[:, None], problem.records.usable.sum()
    crossed = forward_share(counted, stride) if stride and not problem.deposition else None
    on_map = forward_share(mapped, stride) * records if stride else None
    return Sums(regions, counted, crossed), Sums(cells, np.array(mapped * records), on_map)


def drop_backward_flux(problem: FootprintProblem, regions: np.ndarray, cells: np.ndarray) -> None:
    """Clear the backward trajectories' flux wherever forward ones are to give it."""
    cells[FLUX] = 0
    if not problem.deposition:
        regions[FLUX] = 0


def block_size(plan: FootprintPlan, wanted: int) -> int:
    """Return how many of the runs wanted can share a job: a power of two, and at least 1."""
    room = _JOB_VALUES // (WORDS * plan.slots + 9 * plan.segments)
    return 1 << max(min(wanted, room), 1).bit_length() - 1


def count_block(
    plan: FootprintPlan,
    pool: Pool,
    runs: np.ndarray,
    trajectories: range,
    on_range: Callable[[int], object],
    *,
    scored: bool,
    mapped: bool,
    forward: bool,
) -> tuple[np.ndarray, np.ndarray]:
    """Follow these trajectories of each run, and return the sums by run and region, and those of
    the map. The first are 0 unless `scored`, and the second unless `mapped`."""
    problem = plan.problem
    sums = np.zeros((len(runs), len(problem.regions), WORDS), np.uint64)
    cells = np.zeros((*problem.map_shape, WORDS), np.uint64)
    regions = len(problem.regions) * (scored and not (forward and problem.deposition))
    for start in range(0, max(regions, 1), plan.slots):
        part = range(start, min(start + plan.slots, regions))
        job = plan.job(runs, trajectories.start, part, mapped and not start, forward)
        tally = Tally.empty(job.counters)
        fill(pool, job, tally, len(runs) * len(trajectories), None if start else on_range)
        size = len(runs) * len(part) * WORDS
        sums[:, part.start : part.stop] = tally.words[:size].reshape(len(runs), len(part), WORDS)
        if len(tally.words) > size:
            cells = tally.words[size:].reshape(cells.shape)
    return sums, cells
