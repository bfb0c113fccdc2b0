"""Runs a case, or many."""

import contextlib
import os
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ._backends import backend_name, thread_count
from ._case.load import CaseInput, RawCase, load
from ._case.many import expand
from ._contract import Kernel, Simulation
from ._errors import InputError
from ._execution.checkpoint import Checkpoint
from ._execution.cluster import ClusterPool
from ._execution.pools import LocalPool, Pool
from ._memory import free_memory
from ._results.stack import stack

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
    backend, threads = backend_name(backend), thread_count(threads)
    folder = None if checkpoint is None else Path(checkpoint).expanduser()

    make_pool: Callable[[Kernel], Pool] = partial(ClusterPool, client, backend)
    if client is None:
        make_pool = partial(LocalPool, backend, threads=threads)

    def result(simulation: Simulation, kernel: Kernel, cells: int, label: str = "") -> "xr.Dataset":
        with contextlib.closing(make_pool(kernel)) as pool:
            try:
                return simulation.result(pool, partial(_bar, progress, desc=label))
            except MemoryError:
                raise MemoryError(
                    f"out of memory, with a grid of {cells:,} cells. Use fewer bins or threads"
                ) from None

    if cases is None and not isinstance(case, list | tuple):
        raw = load(case)  # type: ignore[arg-type]
        return result(*_prepared(raw.simulation(), raw, folder))
    batch, simulations = expand(case, cases)
    prepared = [
        _prepared(simulations.pop(0), raw, folder and folder / f"case-{number}")
        for number, raw in enumerate(batch.cases, 1)
    ]
    # Each is let go after its run, with the tables that it made.
    count = len(prepared)
    return stack([result(*prepared.pop(0), f"case {n + 1}/{count}") for n in range(count)], batch)


def _prepared(
    simulation: Simulation, raw: RawCase, folder: Path | None
) -> tuple[Simulation, Kernel, int]:
    """Everything that can refuse a case, so that it does before any work."""
    earlier = getattr(simulation, "earlier_records", ())
    checkpoint = (
        Checkpoint(folder, simulation.record, "seed" in raw.data, earlier) if folder else None
    )
    kernel, cells, needed = simulation.prepare(checkpoint)
    if needed > 1e8 and needed > (free := free_memory()):
        raise InputError(
            f"output: a grid of {cells:,} cells needs over {needed / 1e9:.2g} GB of memory, and "
            f"{max(free, 0) / 1e9:.2g} GB is free. Use fewer bins or times."
        )
    return simulation, kernel, cells


def _bar(shown: bool | None, **options: Any) -> Any:
    from tqdm import tqdm

    style: dict[str, Any] = {"unit": " particles", "unit_scale": True, "delay": 2, "leave": False}
    return tqdm(disable=None if shown is None else not shown, **style | options)
