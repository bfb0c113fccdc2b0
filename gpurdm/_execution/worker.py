"""The side of a Dask cluster that runs on its workers."""

import asyncio
import itertools
import threading
import time
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from .._backends import select
from .._backends.base import kernel_digest
from .._backends.job import Job, Kernel
from .._errors import BackendError
from .._version import __version__
from .pools import LocalPool, Shared, Site, SiteCall

_SECONDS_TO_KEEP = 6 * 3600.0  # the sites of a client that has fallen silent

_gpu_pools: dict[tuple[str, ...], LocalPool] = {}
_gpu_pools_lock = threading.Lock()


@dataclass(frozen=True)
class Capability:
    """A worker's reply gives the backend that it can run, and its warnings from choosing that."""

    backend: str
    description: str
    smallest_range: int
    devices: int
    warnings: tuple[str, ...]


class WorkerUnable(Exception):
    """A worker cannot run a range. The arguments are its address and the reason."""


def own_build_id() -> str:
    """Return gpurdm's version and the hash of its kernels, which client and workers must share."""
    return f"{__version__}+{kernel_digest()[:8]}"


def _require_build(build_id: str) -> None:
    if own_build_id() != build_id:
        raise BackendError(
            f"a worker has gpurdm {own_build_id()} and the client {build_id}: "
            "install the same on both"
        )


async def capability(name: str, kernel: Kernel, build_id: str) -> Capability:
    """Compile a kernel on this worker, and return the backend that will run it."""
    _require_build(build_id)
    warnings: list[str] = []
    # A compile must not hold up the worker's heartbeat.
    backends = await asyncio.to_thread(select, name, kernel, warnings.append)
    smallest = sum(backend.smallest_range for backend in backends)
    each = f", {len(backends)} on a worker" * (len(backends) > 1)
    return Capability(
        backends[0].name, backends[0].description + each, smallest, len(backends), tuple(warnings)
    )


def identity(value: object) -> object:
    return value


def launch_range(job: Job, name: str, build_id: str, first: int, count: int) -> tuple:
    """Run a range, and return its counters and the seconds that it took."""
    try:
        _require_build(build_id)
        if name == "cuda":
            work = partial(_on_every_gpu, _gpus_for(job.kernel))
        else:
            work = partial(select(name, job.kernel)[0].launch)
        began = time.perf_counter()
        words = work(job, first, count)
        return words, time.perf_counter() - began
    except BackendError as error:
        raise WorkerUnable(_own_address(), str(error)) from None


def _gpus_for(kernel: Kernel) -> LocalPool:
    """Return the pool of this worker's GPUs for a kernel, which all its threads share."""
    with _gpu_pools_lock:
        if kernel.defines not in _gpu_pools:
            _gpu_pools[kernel.defines] = LocalPool("cuda", kernel, 1)
        return _gpu_pools[kernel.defines]


def _on_every_gpu(pool: LocalPool, job: Job, first: int, count: int) -> np.ndarray:
    """Split a range evenly among a worker's GPUs, and return the sum of their counters."""
    cuts = np.unique(np.linspace(0, count, pool.slots + 1).astype(np.int64)).tolist()
    parts = [pool.submit(job, first + a, b - a) for a, b in itertools.pairwise(cuts)]
    return np.sum([part.result()[0] for part in parts], axis=0)


def _own_address() -> str:
    from distributed import get_worker

    return str(get_worker().address)


_sites: dict[tuple[str, str], tuple[LocalPool, float]] = {}  # by run and worker, with the last use


@dataclass(frozen=True, eq=False)
class SiteCalls:
    """The calls that one worker is to make at its sites, for the run that has this `token`."""

    token: str
    backend: str
    kernel: Kernel
    build_id: str
    calls: Mapping[Site, SiteCall[Any]]

    def __call__(self, shared: Shared) -> dict[Site, Any]:
        key, now = (self.token, _own_address()), time.monotonic()
        for (token, _), (_, used) in list(_sites.items()):
            if token != self.token and now - used > _SECONDS_TO_KEEP:
                close_sites(token)
        own = {site._replace(worker=""): call for site, call in self.calls.items()}
        try:
            _require_build(self.build_id)
            threads = next(iter(own)).threads
            pool = (
                _sites[key][0] if key in _sites else LocalPool(self.backend, self.kernel, threads)
            )
            _sites[key] = pool, now
            return dict(zip(self.calls, pool.call_at(own, shared).values(), strict=True))
        except BackendError as error:
            raise WorkerUnable(key[1], str(error)) from None


def close_sites(token: str) -> None:
    """Free all that this process keeps for one run."""
    for key in [key for key in list(_sites) if key[0] == token]:
        if held := _sites.pop(key, None):
            held[0].close()
