"""Runs ranges of particles on a dask.distributed cluster.

A job is sent to the cluster once, and each range returns its counters. If the job has fields, each
range takes its own slice of them along, and returns that of the first field.
"""

import asyncio
import contextlib
import itertools
import threading
import time
import uuid
from collections.abc import Callable, Collection
from concurrent.futures import CancelledError
from dataclasses import dataclass, field, replace
from functools import partial
from types import ModuleType
from typing import TYPE_CHECKING, Any

import numpy as np

from .._backends import BACKENDS, select
from .._backends.base import kernel_digest
from .._backends.job import Job, Kernel
from .._errors import BackendError, InputError, warn
from .._version import __version__
from .pools import LocalPool, Pool, RangeFuture

if TYPE_CHECKING:
    from distributed import Client, Future

_SECONDS_BETWEEN_SURVEYS = 2.0
_SECONDS_TO_RETURN = 120.0  # the wait for workers that had the run's backend to come back
_SECONDS_TO_FETCH = 2.0  # the first timeout in fetching a value, whose worker may have died
_MOST_DEATHS = 3  # the times that Dask may give a task up because its workers died


def import_distributed() -> ModuleType:
    """Return the dask.distributed module, or raise an InputError that says how to get it."""
    try:
        import distributed
    except ImportError:
        raise InputError(
            "a cluster needs dask.distributed: install gpurdm's extra `dask`"
        ) from None
    return distributed


@dataclass(frozen=True)
class _Capability:
    """A worker's reply gives the backend that it can run, and its warnings from choosing that."""

    backend: str
    description: str
    smallest_range: int
    warnings: tuple[str, ...]


@dataclass(eq=False)
class _Work:
    """Wraps a Dask task, so that the task can be submitted again if it is lost with its workers."""

    submit: Callable[[tuple[str, ...]], Any]  # submits the task to one of the given workers
    finish: Callable[[Any], Any]  # makes the result from the task's value
    task: Any = None  # Dask's future
    workers: tuple[str, ...] = ()  # the addresses that the task is restricted to
    value: list[Any] = field(default_factory=list)  # holds the task's value once it is fetched
    timeout: float = _SECONDS_TO_FETCH
    deaths: int = 0

    def result(self) -> Any:
        return self.finish(self.value[0] if self.value else self.task.result())

    def cancel(self) -> None:
        self.task.cancel()

    def fetch(self) -> bool:
        """Try to fetch the value of a finished task, and return whether the value is here."""
        if not self.value and self.task.status == "finished":
            try:
                self.value.append(self.task.result(self.timeout))
            except Exception:  # its worker has just died, and the task's status will show the rest
                self.timeout *= 2
        return bool(self.value)


class ClusterPool(Pool):
    """Runs ranges on the workers of a Dask client.

    Only a single backend keeps the bits the same. A run therefore takes the best backend that any
    worker has, and leaves the workers that lack it idle.
    """

    range_seconds = 2.0

    def __init__(self, client: "Client", name: str, kernel: Kernel) -> None:
        if not isinstance(client, import_distributed().Client) or client.asynchronous:
            raise InputError(
                f"client must be a dask.distributed.Client, not asynchronous, but is {client!r:.60}"
            )
        if client.status in ("closed", "closing"):
            raise InputError("client has been closed")
        self._client, self._kernel, self._build_id = client, kernel, _build_id()
        self._replies: dict[str, _Capability | Exception] = {}
        # The latest job's token and workers, and the future that holds the job on the cluster.
        self._sent_job: tuple[tuple, Any] | None = None
        self._reported: set[str] = set()
        self._task_ended, self._last_served = threading.Event(), time.monotonic()
        while not self._replies:
            client.submit(int, pure=False).result()  # a cluster that adapts starts a worker for it
            self._survey(name)
        replies = [reply for reply in self._replies.values() if isinstance(reply, _Capability)]
        if not replies:
            raise next(error for error in self._replies.values() if isinstance(error, Exception))
        best = min(replies, key=lambda reply: list(BACKENDS).index(reply.backend))
        self.backend, self.smallest_range = best.backend, best.smallest_range
        self._count_slots()
        threads = f"{self.slots} thread{'s' * (self.slots > 1)}"
        self.description = f"{best.description}; Dask cluster, {threads}"
        self._report()

    def submit(self, job: Job, first: int, count: int) -> RangeFuture:
        def finish(value: tuple) -> tuple[np.ndarray, float]:
            words, seconds, changed = value
            if changed is not None:
                job.fields_of(first, count)[0][...] = changed
            return words, seconds

        return self._start(_Work(partial(self._submit_range, job, first, count), finish))

    def wait(self, futures: Collection[_Work]) -> Collection[RangeFuture]:
        """Wait up to a second, and return the work that has finished or has failed for good.

        Work that was lost, by the death or the refusal of its worker, is submitted again.
        """
        if not any(each.task.done() for each in futures):
            self._task_ended.wait(1.0)
        self._task_ended.clear()
        errors = {each: _error_of(each.task) for each in futures if not each.fetch()}
        refusals = [error for error in errors.values() if isinstance(error, _WorkerUnable)]
        for refusal in refusals:
            self._replies[refusal.args[0]] = BackendError(refusal.args[1])
        if any(errors.values()) or time.monotonic() - self._surveyed > _SECONDS_BETWEEN_SURVEYS:
            self._survey(self.backend)
            self._count_slots()
            self._report()
            self._require_a_worker(bool(refusals))
        failed = []
        for each, error in errors.items():
            killed = isinstance(error, import_distributed().KilledWorker)
            each.deaths += killed
            lost = isinstance(error, _WorkerUnable | CancelledError) or killed
            if (error and not lost) or each.deaths > _MOST_DEATHS:
                failed.append(each)
            elif lost or (self._usable and not set(each.workers) & set(self._usable)):
                each.cancel()
                self._sent_job = None if lost else self._sent_job
                self._start(each)
        return [each for each in futures if each.value] + failed

    def call(self, function: Callable[[], Any]) -> Any:
        def submit(workers: tuple[str, ...]) -> "Future":
            return self._client.submit(function, pure=False, workers=workers)

        work = self._start(_Work(submit, lambda value: value))
        try:
            while not self.wait([work]):
                pass
            return work.result()
        finally:
            work.cancel()

    def call_everywhere(self, function: Callable[[], Any]) -> None:
        with contextlib.suppress(Exception):  # a worker or a cluster that is gone holds nothing
            alive = [address for address in self._client.nthreads() if address in self._usable]
            self._client.run(asyncio.to_thread, function, workers=alive, on_error="ignore")

    def close(self) -> None:
        self._sent_job = None

    def _start(self, work: _Work) -> _Work:
        """Submit work to the usable workers, or to no real address while there are none.

        Only workers that have replied get anything, because one that cannot unpickle a task dies.
        """
        work.workers = tuple(self._usable or ["none"])
        work.task = work.submit(work.workers)
        work.task.add_done_callback(lambda _: self._task_ended.set())
        return work

    def _submit_range(self, job: Job, first: int, count: int, workers: tuple[str, ...]) -> "Future":
        """Return Dask's future of a range, after sending the job if these workers lack it."""
        submit = partial(self._client.submit, workers=workers)
        if self._sent_job is None or self._sent_job[0] != (job.token, workers):
            # A task's result can be made again if its worker dies; scattered data cannot.
            held = submit(_identity, replace(job, fields=()), key=f"gpurdm-job-{uuid.uuid4().hex}")
            self._sent_job = (job.token, workers), held
        arguments = self._sent_job[1], self.backend, self._build_id, first, count
        fields = map(np.array, job.fields_of(first, count))
        return submit(_launch, *arguments, *fields, key=f"gpurdm-range-{uuid.uuid4().hex}")

    def _survey(self, name: str) -> None:
        """Ask each new worker whether it can run the named backend.

        The client cannot tell for itself: it often has no GPU, and workers come and go.
        """
        self._threads, self._surveyed = self._client.nthreads(), time.monotonic()
        if new := [address for address in self._threads if address not in self._replies]:
            replies = self._client.run(
                _capability, name, self._kernel, self._build_id, workers=new, on_error="return"
            )
            for address, reply in replies.items():
                if isinstance(reply, _Capability | BackendError):
                    self._replies[address] = reply
                elif not isinstance(reply, OSError):  # an OSError means that the worker has died
                    self._replies[address] = BackendError(
                        f"a worker lacks gpurdm {self._build_id} ({reply!r:.80}): "
                        "install the same on both"
                    )

    def _count_slots(self) -> None:
        """List the workers that have the run's backend, and count their threads."""
        self._usable = [
            address
            for address in self._threads
            if getattr(self._replies.get(address), "backend", None) == self.backend
        ]
        self.slots = max(sum(self._threads[address] for address in self._usable), 1)

    def _require_a_worker(self, refused: bool) -> None:
        """Raise a BackendError if there are workers but none is usable, and one has just refused a
        range or the wait has been too long. An empty cluster is waited for without limit."""
        if self._usable or not self._threads:
            self._last_served = time.monotonic()
        elif refused or time.monotonic() - self._last_served > _SECONDS_TO_RETURN:
            causes = [
                str(reply) for reply in self._replies.values() if isinstance(reply, Exception)
            ]
            raise BackendError(
                f"no worker is left with the backend {self.backend!r}. {''.join(causes[-1:])}"
            )

    def _report(self) -> None:
        """Pass on the workers' warnings, and warn of idle workers. Give each message only once."""
        replies = [self._replies[address] for address in self._threads if address in self._replies]
        messages = [f"on a worker, {w}" for each in replies for w in getattr(each, "warnings", ())]
        if idle := [reply for reply in replies if getattr(reply, "backend", None) != self.backend]:
            cause = f"they lack the backend {self.backend!r}"
            if isinstance(idle[0], Exception):
                cause = str(idle[0]).splitlines()[0]
            messages.append(f"{len(idle)} of {len(replies)} workers stay idle: {cause}")
        for message in dict.fromkeys(messages):
            if message not in self._reported:
                self._reported.add(message)
                warn(message, UserWarning)


def _error_of(task: "Future") -> BaseException | None:
    """Return the exception that ended a Dask task, or None if it has not failed."""
    if task.status == "cancelled":  # as by Client.restart
        return CancelledError()
    return task.exception() if task.status == "error" else None


# The rest of this module runs on the workers.

_gpu_pools: dict[tuple[str, ...], LocalPool] = {}
_gpu_pools_lock = threading.Lock()


class _WorkerUnable(Exception):
    """A worker cannot run a range. The arguments are its address and the reason."""


def _build_id() -> str:
    """Return gpurdm's version and the hash of its kernels, which client and workers must share."""
    return f"{__version__}+{kernel_digest()[:8]}"


def _require_build(build_id: str) -> None:
    if _build_id() != build_id:
        raise BackendError(
            f"a worker has gpurdm {_build_id()} and the client {build_id}: install the same on both"
        )


async def _capability(name: str, kernel: Kernel, build_id: str) -> _Capability:
    """Compile a kernel on this worker, and return the backend that will run it."""
    _require_build(build_id)
    warnings: list[str] = []
    # A compile must not hold up the worker's heartbeat.
    backends = await asyncio.to_thread(select, name, kernel, warnings.append)
    smallest = sum(backend.smallest_range for backend in backends)
    each = f", {len(backends)} on a worker" * (len(backends) > 1)
    return _Capability(backends[0].name, backends[0].description + each, smallest, tuple(warnings))


def _identity(job: Job) -> Job:
    return job


def _launch(job: Job, name: str, build_id: str, first: int, count: int, *fields: object) -> tuple:
    """Run a range, and return its counters, the seconds that it took, and any first field."""
    # A task may be run again, so it leaves its arguments as they were.
    job = replace(job, fields=tuple(map(np.array, fields)), first_in_fields=first)
    try:
        _require_build(build_id)
        if name == "cuda":
            work = partial(_on_every_gpu, _gpus_for(job.kernel))
        else:
            work = partial(select(name, job.kernel)[0].launch)
        began = time.perf_counter()
        words = work(job, first, count)
        return words, time.perf_counter() - began, job.fields[0] if fields else None
    except BackendError as error:
        raise _WorkerUnable(import_distributed().get_worker().address, str(error)) from None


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
