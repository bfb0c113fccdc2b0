"""Ranges of particles on a dask.distributed cluster. A Job goes out once; tallies come back.
Any fields go out with their range, and the first comes back.
"""

import asyncio
import itertools
import threading
import time
import uuid
from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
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

    job: Job
    first: int
    count: int
    task: Any = None
    workers: tuple[str, ...] = ()

    def result(self) -> tuple[np.ndarray, float]:
        words, seconds, field = self.task.result()
        if field is not None:
            self.job.fields_of(self.first, self.count)[0][...] = field
        return words, seconds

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
        if client.status in ("closed", "closing"):
            raise InputError("client has been closed")
        self._client, self._kernel, self._release = client, kernel, _release()
        self._offers: dict[str, _Offer | Exception] = {}
        self._sent: tuple[tuple, Any] | None = None
        self._said: set[str] = set()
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
        self._report()

    def submit(self, job: Job, first: int, count: int) -> Any:
        return self._start(_Range(job, first, count))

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
            self._report()
            self._require_a_worker(bool(refused))
        for each in futures:
            stranded = not set(each.workers) & set(self._able)
            if each in refused or (stranded and self._able and not each.task.done()):
                each.cancel()
                self._start(each)
        return [each for each in futures if each.task.done()]

    def call(self, function: Callable[[], Any]) -> Any:
        task = self._client.submit(function, pure=False, workers=self._able or None)
        return task.result()

    def close(self) -> None:
        self._sent = None

    def _start(self, each: _Range) -> _Range:
        """Only workers that have answered get anything: one that cannot unpickle a task dies."""
        each.workers, submit = tuple(self._able or ["none"]), self._client.submit
        if self._sent is None or self._sent[0] != (each.job.token, each.workers):
            # A task's result can be made again if its worker dies; scattered data cannot.
            held = submit(
                _hold,
                replace(each.job, fields=()),
                key=f"gpurdm-job-{uuid.uuid4().hex}",
                workers=each.workers,
            )
            self._sent = (each.job.token, each.workers), held
        arguments = self._sent[1], self.backend, self._release, each.first, each.count
        fields = tuple(map(np.array, each.job.fields_of(each.first, each.count)))
        key = f"gpurdm-range-{uuid.uuid4().hex}"
        each.task = submit(_launch, *arguments, *fields, key=key, workers=each.workers)
        each.task.add_done_callback(lambda _: self._news.set())
        return each

    def _survey(self, name: str) -> None:
        """Workers come and go on a shared cluster, and the client often has no GPU."""
        self._threads, self._surveyed = self._client.nthreads(), time.monotonic()
        if new := [address for address in self._threads if address not in self._offers]:
            replies = self._client.run(
                _offer, name, self._kernel, self._release, workers=new, on_error="return"
            )
            for address, reply in replies.items():
                if isinstance(reply, _Offer | BackendError):
                    self._offers[address] = reply
                elif not isinstance(reply, OSError):  # else it died meanwhile
                    self._offers[address] = BackendError(
                        f"a worker lacks gpurdm {self._release} ({reply!r:.80}): "
                        "install the same on both"
                    )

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

    def _report(self) -> None:
        """Each thing once."""
        offers = [self._offers[address] for address in self._threads if address in self._offers]
        news = [
            f"on a worker, {each}" for offer in offers for each in getattr(offer, "remarks", ())
        ]
        if idle := [offer for offer in offers if getattr(offer, "backend", None) != self.backend]:
            cause = (
                str(idle[0]).splitlines()[0]
                if isinstance(idle[0], Exception)
                else f"they lack the backend {self.backend!r}"
            )
            news.append(f"{len(idle)} of {len(offers)} workers stay idle: {cause}")
        for message in dict.fromkeys(news):
            if message not in self._said:
                self._said.add(message)
                warn(message, UserWarning)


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


def _launch(job: Job, name: str, release: str, first: int, count: int, *fields: Any) -> tuple:
    # A task may be run again, so it leaves its arguments as they were.
    job = replace(job, fields=tuple(map(np.array, fields)), first_in_fields=first)
    try:
        _require_release(release)
        if name == "cuda":
            work = partial(_on_every_gpu, _gpus_for(job.kernel))
        else:
            work = partial(select(name, job.kernel)[0].launch)
        began = time.perf_counter()
        words = work(job, first, count)
        return words, time.perf_counter() - began, job.fields[0] if fields else None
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
