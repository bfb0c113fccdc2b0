"""Runs a case, or many."""

import contextlib
import math
import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ._accuracy.steps import Steps, decide_steps, fewest_steps
from ._backends import backend_name, thread_count
from ._case.load import CaseInput, load
from ._case.many import expand
from ._case.problem import Problem
from ._case.resolve import resolve
from ._errors import InputError, warn
from ._execution.checkpoint import Checkpoint
from ._execution.cluster import ClusterPool
from ._execution.pools import LocalPool, Pool
from ._execution.ranges import fill
from ._execution.tally import Tally
from ._plan.build import Plan, make_plan
from ._results.dataset import make_dataset
from ._results.estimates import relative_error, released
from ._results.stack import stack

if TYPE_CHECKING:
    import xarray as xr

_FIRST_STAGE = 2**16


def run(
    case: CaseInput | Sequence[CaseInput],
    *,
    backend: str = "auto",
    threads: int | None = None,
    client: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
    cases: Any = None,
    progress: bool | None = None,
) -> "xr.Dataset":
    """Run a case, given as the path of a TOML file or as a dict of the same shape.

    backend:     auto, cuda, cpu or numpy. One asked for by name never gives way to another.
    threads:     for the cpu backend; by default, every core.
    client:      a dask.distributed.Client to spread the particles over.
    checkpoint:  a folder in which to save the run as it goes, and from which to resume it.
    cases:       a table whose rows each change some keys of the case: a file, a DataFrame or a
                 dict of columns. This, or a list of cases, gives the result a `case` dimension.
    progress:    whether a long run shows a bar; by default, only on a terminal.
    """
    if client is not None and threads is not None:
        raise InputError("threads does not go with a cluster, whose workers have their own")
    if not isinstance(checkpoint, str | os.PathLike | None):
        raise InputError(f"checkpoint must be the path of a folder, not {checkpoint!r:.60}")
    runner = _Runner(backend_name(backend), thread_count(threads), client, progress)
    folder = None if checkpoint is None else Path(checkpoint).expanduser()
    if cases is None and not isinstance(case, list | tuple):
        problem = resolve(load(case))  # type: ignore[arg-type]
        return runner.run(*_opened(problem, folder))
    batch = expand(case, cases)
    opened = [
        _opened(problem, folder and folder / f"case-{number}")
        for number, problem in enumerate(batch.problems, 1)
    ]
    results = [
        runner.run(*pair, f"case {number}/{len(opened)}") for number, pair in enumerate(opened, 1)
    ]
    return stack(results, batch)


def _opened(problem: Problem, folder: Path | None) -> tuple[Problem, Checkpoint | None]:
    """Everything that can refuse a case, so that it does before any work."""
    _draft(problem)
    checkpoint = None if folder is None else Checkpoint(folder, problem)
    if checkpoint and checkpoint.saved:
        seed = checkpoint.saved.seed
        problem = replace(problem, seed=seed, record=problem.record | {"seed": seed})
    return problem, checkpoint


def _draft(problem: Problem) -> Plan:
    """A plan with the right kernel, before the steps are known."""
    fixed = problem.dt is not None and not problem.scheme.eddy_step
    return make_plan(problem, None if fixed else fewest_steps(problem))


@dataclass(frozen=True)
class _Runner:
    backend: str
    threads: int
    client: Any
    progress: bool | None

    def run(
        self, problem: Problem, checkpoint: Checkpoint | None, label: str | None = None
    ) -> "xr.Dataset":
        plan = _draft(problem)
        variant = plan.walk.variant
        pool: Pool = (
            LocalPool(self.backend, variant, self.threads)
            if self.client is None
            else ClusterPool(self.client, self.backend, variant)
        )
        with contextlib.closing(pool):
            saved = checkpoint and checkpoint.saved
            if saved:
                steps = Steps(saved.resolution, saved.step_error)
            else:
                with self._bar("trying steps") as bar:
                    steps = decide_steps(problem, pool, bar.update)
            if steps.resolution is not None:
                plan = make_plan(problem, steps.resolution)
            tally = Tally.empty(plan.walk)
            if checkpoint:
                tally = checkpoint.begin(plan.walk, steps.resolution, steps.error, pool.backend)
            try:
                self._count(plan, pool, tally, checkpoint, label)
            finally:
                if checkpoint:
                    checkpoint.save(tally)
        _check_census(plan, tally)
        return make_dataset(plan, tally, steps.error, pool.backend, pool.description)

    def _bar(self, label: str | None, **counts: int) -> Any:
        from tqdm import tqdm

        hidden = None if self.progress is None else not self.progress
        return tqdm(
            desc=label,
            unit=" particles",
            unit_scale=True,
            delay=2,
            leave=False,
            disable=hidden,
            **counts,
        )

    def _count(
        self, plan: Plan, pool: Pool, tally: Tally, checkpoint: Checkpoint | None, label: str | None
    ) -> None:
        problem = plan.problem
        total = problem.particles
        if problem.target_error is not None:
            total = min(_stage(max((end for _, end in tally.done), default=0)), total)
        with self._bar(label, total=total, initial=tally.particles) as bar:

            def on_range(count: int) -> None:
                bar.update(count)
                if checkpoint:
                    checkpoint.save_if_due(tally)

            fill(pool, plan.walk, tally, total, on_range)
            while (
                problem.target_error
                and (error := relative_error(plan, tally)) > problem.target_error
            ):
                if total == problem.particles:
                    warn(
                        f"target_error = {problem.target_error:g} was not met: the relative error "
                        f"is {error:.2g} at the cap, max_particles = {total:,}"
                    )
                    break
                bar.total = total = min(_stage(total + 1), problem.particles)
                fill(pool, plan.walk, tally, total, on_range)


def _stage(particles: int) -> int:
    """The error is looked at only at these fixed totals, so that timing, workers and restarts
    cannot change where a run stops."""
    total = _FIRST_STAGE
    while total < particles:
        total = math.ceil(total * 1.25 / 1024) * 1024
    return total


def _check_census(plan: Plan, tally: Tally) -> None:
    unseen = (tally.census("released") == 0) & (released(plan.problem) > 0)
    if unseen.any():
        first = plan.problem.output.stops[1][unseen][0]
        warn(
            f"no particle was released by the output at {first:g}, which is NaN: use more particles"
        )
