"""Ranges of particles on a dask.distributed cluster. A Job goes out once; tallies come back."""

import asyncio
import itertools
import threading
import time
import uuid
from collections.abc import Collection
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from .._backends import BACKENDS, select
from .._backends.base import kernel_digest
from .._contract import Job, Kernel
from .._errors import BackendError, InputError, warn
from .._version import __version__
from .pools import LocalPool, Pool

_SECONDS_BETWEEN_SURVEYS = 2.0
_PATIENCE = 120.0  # seconds to wait for the workers that had the run's backend to come back


def import_distributed() -> Any:
    try:
        import distributed
    except ImportError:
        raise InputError(
            "a cluster needs dask.distributed: install gpurdm's extra `dask`"
        ) from None
    return distributed


@dataclass(frozen=True)
class _Offer:
    """What a worker can run, and what it has to say of that."""

    backend: str
    description: str
    smallest_range: int
    remarks: tuple[str, ...]


@dataclass(eq=False)
class _Range:
    """Stands for a task, which is made again if the workers that it was meant for are gone."""

    arguments: tuple
    task: Any = None
    workers: list[str] | None = None

    def result(self) -> tuple[np.ndarray, float]:
        return self.task.result()

    def cancel(self) -> None:
        self.task.cancel()


class ClusterPool(Pool):
    """One backend keeps the bits the same, so a run takes the best that any worker has, and leaves
    the workers that lack it idle."""

    range_seconds = 2.0

    def __init__(self, client: Any, name: str, kernel: Kernel) -> None:
        if not isinstance(client, import_distributed().Client) or client.asynchronous:
            raise InputError(
                f"client must be a dask.distributed.Client, not asynchronous, but is {client!r:.60}"
            )
        self._client, self._variant, self._release = client, kernel, _release()
        self._offers: dict[str, _Offer | Exception] = {}
        self._sent: tuple[Job, Any] | None = None
        self._news, self._last_served = threading.Event(), time.monotonic()
        while not self._offers:
            client.submit(int, pure=False).result()  # a cluster that adapts starts a worker for it
            self._survey(name)
        offers = [offer for offer in self._offers.values() if isinstance(offer, _Offer)]
        if not offers:
            raise next(error for error in self._offers.values() if isinstance(error, Exception))
        best = min(offers, key=lambda offer: list(BACKENDS).index(offer.backend))
        self.backend, self.smallest_range = best.backend, best.smallest_range
        self._count_slots()
        self.description = (
            f"{best.description}; Dask cluster, {self.slots} thread{'s' * (self.slots > 1)}"
        )
        self._report(offers)

    def submit(self, job: Job, first: int, count: int) -> Any:
        if self._sent is None or self._sent[0] is not job:
            # A task's result can be made again if its worker dies; scattered data cannot.
            self._sent = job, self._client.submit(_hold, job, key=f"gpurdm-plan-{job.token}")
        return self._start(_Range((self._sent[1], self.backend, self._release, first, count)))

    def wait(self, futures: Collection[Any]) -> Collection[Any]:
        if not any(each.task.done() for each in futures):
            self._news.wait(1.0)
        self._news.clear()
        refused = [each for each in futures if each.task.status == "error"]
        refused = [each for each in refused if isinstance(each.task.exception(), _Unable)]
        if refused or time.monotonic() - self._surveyed > _SECONDS_BETWEEN_SURVEYS:
            for each in refused:
                self._offers[each.task.exception().args[0]] = BackendError(
                    each.task.exception().args[1]
                )
            self._survey(self.backend)
            self._count_slots()
            self._require_a_worker(bool(refused))
        for each in futures:
            stranded = each.workers is not None and not set(each.workers) & set(self._able)
            if each in refused or (stranded and self._able and not each.task.done()):
                each.cancel()
                self._start(each)
        return [each for each in futures if each.task.done()]

    def close(self) -> None:
        self._sent = None

    def _start(self, each: _Range) -> _Range:
        each.workers = (self._able or ["none"]) if len(self._able) < len(self._threads) else None
        key = f"gpurdm-range-{uuid.uuid4().hex}"
        each.task = self._client.submit(_launch, *each.arguments, key=key, workers=each.workers)
        each.task.add_done_callback(lambda _: self._news.set())
        return each

    def _survey(self, name: str) -> None:
        """Workers come and go on a shared cluster, and the client often has no GPU."""
        self._threads, self._surveyed = self._client.nthreads(), time.monotonic()
        if new := [address for address in self._threads if address not in self._offers]:
            replies = self._client.run(
                _offer, name, self._variant, self._release, workers=new, on_error="return"
            )
            # A worker that died meanwhile has no say.
            self._offers |= {
                at: reply for at, reply in replies.items() if not isinstance(reply, OSError)
            }

    def _count_slots(self) -> None:
        self._able = [
            address
            for address in self._threads
            if getattr(self._offers.get(address), "backend", None) == self.backend
        ]
        self.slots = max(sum(self._threads[address] for address in self._able), 1)

    def _require_a_worker(self, refused: bool) -> None:
        if self._able or not self._threads:
            self._last_served = time.monotonic()
        elif refused or time.monotonic() - self._last_served > _PATIENCE:
            causes = [str(offer) for offer in self._offers.values() if isinstance(offer, Exception)]
            raise BackendError(
                f"no worker is left with the backend {self.backend!r}. {''.join(causes[-1:])}"
            )

    def _report(self, offers: list[_Offer]) -> None:
        for remark in dict.fromkeys(remark for offer in offers for remark in offer.remarks):
            warn(f"on a worker, {remark}", UserWarning)
        if idle := len(self._offers) - len(self._able):
            causes = [str(offer) for offer in self._offers.values() if isinstance(offer, Exception)]
            warn(
                f"{idle} of {len(self._offers)} workers lack the backend {self.backend!r}, and "
                f"stay idle. {''.join(causes[:1])}".strip().splitlines()[0],
                UserWarning,
            )


# The rest runs on the workers.

_gpus: dict[tuple[str, ...], LocalPool] = {}
_one_at_a_time = threading.Lock()


class _Unable(Exception):
    """A worker's address, and why it cannot take a range."""


def _release() -> str:
    return f"{__version__}+{kernel_digest()[:8]}"


def _require_release(release: str) -> None:
    if _release() != release:
        raise BackendError(
            f"a worker has gpurdm {_release()} and the client {release}: install the same on both"
        )


async def _offer(name: str, kernel: Kernel, release: str) -> _Offer:
    _require_release(release)
    remarks: list[str] = []
    # A compile must not hold up the worker's heartbeat.
    backends = await asyncio.to_thread(select, name, kernel, remarks.append)
    smallest = sum(backend.smallest_range for backend in backends)
    each = f", {len(backends)} on a worker" * (len(backends) > 1)
    return _Offer(backends[0].name, backends[0].description + each, smallest, tuple(remarks))


def _hold(job: Job) -> Job:
    return job


def _launch(job: Job, name: str, release: str, first: int, count: int) -> tuple[np.ndarray, float]:
    try:
        _require_release(release)
        if name == "cuda":
            work = partial(_on_every_gpu, _gpus_for(job.kernel))
        else:
            work = partial(select(name, job.kernel)[0].launch)
        began = time.perf_counter()
        return work(job, first, count), time.perf_counter() - began
    except BackendError as error:
        raise _Unable(import_distributed().get_worker().address, str(error)) from None


def _gpus_for(kernel: Kernel) -> LocalPool:
    with _one_at_a_time:
        if kernel.defines not in _gpus:
            _gpus[kernel.defines] = LocalPool("cuda", kernel, 1)
        return _gpus[kernel.defines]


def _on_every_gpu(pool: LocalPool, job: Job, first: int, count: int) -> np.ndarray:
    cuts = np.unique(np.linspace(0, count, pool.slots + 1).astype(np.int64)).tolist()
    parts = [pool.submit(job, first + a, b - a) for a, b in itertools.pairwise(cuts)]
    return np.sum([part.result()[0] for part in parts], axis=0)
