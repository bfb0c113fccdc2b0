"""Runs a case, or many."""

import contextlib
import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ._backends import backend_name, thread_count
from ._case.load import CaseInput, load
from ._case.many import expand
from ._case.problem import Problem
from ._case.resolve import resolve
from ._errors import InputError
from ._execution.checkpoint import Checkpoint
from ._execution.cluster import ClusterPool
from ._execution.pools import LocalPool, Pool
from ._memory import free_memory
from ._plan.build import Planner
from ._plan.schedule import Steps
from ._results.stack import stack
from ._simulation import Simulation

if TYPE_CHECKING:
    import xarray as xr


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
    # Each planner is let go after its run, with the tables that it made.
    count = len(opened)
    results = [runner.run(*opened.pop(0), f"case {n}/{count}") for n in range(1, count + 1)]
    return stack(results, batch)


def _opened(problem: Problem, folder: Path | None) -> tuple[Planner, Checkpoint | None]:
    """Everything that can refuse a case, so that it does before any work."""
    checkpoint = None if folder is None else Checkpoint(folder, problem)
    if checkpoint and checkpoint.saved:
        seed = checkpoint.saved.seed
        problem = replace(problem, seed=seed, record=problem.record | {"seed": seed})
    planner = Planner(problem)
    planner.segments(Steps())
    if (needed := planner.least_memory) > 1e8 and needed > (free := free_memory()):
        raise InputError(
            f"output: a grid of {planner.cells:,} cells needs over {needed / 1e9:.2g} GB of "
            f"memory, and {max(free, 0) / 1e9:.2g} GB is free. Use fewer bins or times."
        )
    return planner, checkpoint


@dataclass(frozen=True)
class _Runner:
    backend: str
    threads: int
    client: Any
    progress: bool | None

    def run(
        self, planner: Planner, checkpoint: Checkpoint | None, label: str | None = None
    ) -> "xr.Dataset":
        pool: Pool = (
            LocalPool(self.backend, planner.variant(), self.threads)
            if self.client is None
            else ClusterPool(self.client, self.backend, planner.variant())
        )
        with contextlib.closing(pool):
            try:
                return Simulation(planner, pool, checkpoint, self._bar, label).result()
            except MemoryError:
                raise MemoryError(
                    f"out of memory, with a grid of {planner.cells:,} cells. Use fewer bins, "
                    "times or threads"
                ) from None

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
