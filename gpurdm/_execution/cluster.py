"""Runs ranges of particles on a dask.distributed cluster.

A job is sent to the cluster once, and each range returns its counters. Particles that outlast a
launch stay at a site, which is one device of one worker.
"""

import asyncio
import contextlib
import threading
import time
import uuid
import warnings
from collections.abc import Callable, Collection, Mapping
from concurrent.futures import CancelledError
from dataclasses import dataclass, field
from functools import partial
from types import ModuleType
from typing import TYPE_CHECKING, Any

from .._backends import BACKENDS
from .._backends.job import Job, Kernel
from .._errors import BackendError, InputError, warn
from .pools import Lost, Pool, RangeFuture, Shared, Site, SiteCall, T
from .worker import (
    Capability,
    SiteCalls,
    WorkerUnable,
    capability,
    close_sites,
    identity,
    launch_range,
    own_build_id,
)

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


@dataclass(eq=False)
class _Work:
    """Wraps a Dask task, so that the task can be submitted again if it is lost with its workers."""

    submit: Callable[[tuple[str, ...]], Any]  # submits the task to one of the given workers
    task: Any = None  # Dask's future
    workers: tuple[str, ...] = ()  # the addresses that the task is restricted to
    value: list[Any] = field(default_factory=list)  # holds the task's value once it is fetched
    timeout: float = _SECONDS_TO_FETCH
    deaths: int = 0

    def result(self) -> Any:
        return self.value[0] if self.value else self.task.result()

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
    _has_sites = False

    def __init__(self, client: "Client", name: str, kernel: Kernel) -> None:
        if not isinstance(client, import_distributed().Client) or client.asynchronous:
            raise InputError(
                f"client must be a dask.distributed.Client, not asynchronous, but is {client!r:.60}"
            )
        if client.status in ("closed", "closing"):
            raise InputError("client has been closed")
        self._client, self._kernel, self._build_id = client, kernel, own_build_id()
        self._replies: dict[str, Capability | Exception] = {}
        # The latest job's token and workers, and the future that holds the job on the cluster.
        self._sent_job: tuple[tuple, Any] | None = None
        self._token = uuid.uuid4().hex
        self._shared: dict[str, Future] = {}  # by token: the futures that hold what sites share
        self._reported: set[str] = set()
        self._task_ended, self._last_served = threading.Event(), time.monotonic()
        while not self._replies:
            client.submit(int, pure=False).result()  # a cluster that adapts starts a worker for it
            self._survey(name)
        replies = [reply for reply in self._replies.values() if isinstance(reply, Capability)]
        if not replies:
            raise next(error for error in self._replies.values() if isinstance(error, Exception))
        best = min(replies, key=lambda reply: list(BACKENDS).index(reply.backend))
        self.backend, self.smallest_range = best.backend, best.smallest_range
        self._count_slots()
        threads = f"{self.slots} thread{'s' * (self.slots > 1)}"
        self.description = f"{best.description}; Dask cluster, {threads}"
        self._report()

    def submit(self, job: Job, first: int, count: int) -> RangeFuture:
        return self._start(_Work(partial(self._submit_range, job, first, count)))

    def wait(self, futures: Collection[_Work]) -> Collection[RangeFuture]:
        """Wait up to a second, and return the work that has finished or has failed for good.

        Work that was lost, by the death or the refusal of its worker, is submitted again.
        """
        errors = self._errors_after_a_while(futures)
        failed = []
        for each, error in errors.items():
            each.deaths += isinstance(error, import_distributed().KilledWorker)
            lost = _is_loss(error)
            if (error and not lost) or each.deaths > _MOST_DEATHS:
                failed.append(each)
            elif lost or (self._usable and not set(each.workers) & set(self._usable)):
                each.cancel()
                self._sent_job = None if lost else self._sent_job
                self._start(each)
        return [each for each in futures if each.value] + failed

    def _errors_after_a_while(
        self, futures: Collection[_Work]
    ) -> dict[_Work, BaseException | None]:
        """Wait up to a second, and return the error, if any, of each work that has no value yet.
        The list of usable workers is brought up to date now and then, and after any error."""
        if not any(each.task.done() for each in futures):
            self._task_ended.wait(1.0)
        self._task_ended.clear()
        errors = {each: _error_of(each.task) for each in futures if not each.fetch()}
        refusals = [error for error in errors.values() if isinstance(error, WorkerUnable)]
        for refusal in refusals:
            self._replies[refusal.args[0]] = BackendError(refusal.args[1])
        if any(errors.values()) or time.monotonic() - self._surveyed > _SECONDS_BETWEEN_SURVEYS:
            self._review_workers(bool(refusals))
        return errors

    def _review_workers(self, refused: bool) -> None:
        self._survey(self.backend)
        self._count_slots()
        self._report()
        self._require_a_worker(refused)

    def sites(self) -> list[Site]:
        self._review_workers(False)
        while not self._usable:
            with contextlib.suppress(TimeoutError, CancelledError):
                self._client.submit(int, pure=False).result(1.0)  # makes an adaptive cluster grow
            time.sleep(0.2)
            self._review_workers(False)
        return [
            Site(address, number, self._threads[address] if self.backend == "cpu" else 1)
            for address in sorted(self._usable)
            for number in range(getattr(self._replies[address], "devices", 0))
        ]

    def call_at(self, calls: Mapping[Site, SiteCall[T]], shared: Shared) -> dict[Site, T | Lost]:
        self._has_sites, running = True, {}
        found: dict[Site, T | Lost] = {}
        try:
            for address in dict.fromkeys(site.worker for site in calls):
                own = {site: call for site, call in calls.items() if site.worker == address}
                task = SiteCalls(self._token, self.backend, self._kernel, self._build_id, own)
                running[self._start(_Work(partial(self._submit_calls, task, shared)), address)] = (
                    own
                )
            while running:
                errors = self._errors_after_a_while(running)
                for work in list(running):
                    if work not in errors:
                        found |= work.result()
                    elif (error := errors[work]) and not _is_loss(error):
                        raise error
                    elif error or work.workers[0] not in self._usable:
                        found |= dict.fromkeys(running[work], Lost(f"its worker died ({error!r})"))
                        self._shared.clear()  # that worker may have held the only copy
                    else:
                        continue
                    work.cancel()
                    del running[work]
        finally:
            for work in running:
                work.cancel()
        return found

    def _submit_calls(self, calls: SiteCalls, shared: Shared, workers: tuple[str, ...]) -> "Future":
        """Return Dask's future of one worker's calls, after sending what they share if it is new.
        The workers pass that on to each other."""
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")  # which is sent only once
            if shared.token not in self._shared:
                key, holders = f"gpurdm-shared-{uuid.uuid4().hex}", self._usable or workers
                self._shared[shared.token] = self._client.submit(
                    partial(identity, shared), key=key, workers=holders
                )
            key = f"gpurdm-site-{uuid.uuid4().hex}"
            return self._client.submit(calls, self._shared[shared.token], key=key, workers=workers)

    def call_everywhere(self, function: Callable[[], Any]) -> None:
        with contextlib.suppress(Exception):  # a worker or a cluster that is gone holds nothing
            alive = [address for address in self._client.nthreads() if address in self._usable]
            self._client.run(asyncio.to_thread, function, workers=alive, on_error="ignore")

    def close_sites(self) -> None:
        if self._has_sites:
            self._has_sites, self._shared = False, {}
            self.call_everywhere(partial(close_sites, self._token))

    def close(self) -> None:
        self._sent_job = None
        self.close_sites()

    def _start(self, work: _Work, address: str | None = None) -> _Work:
        """Submit work to one worker or to the usable ones, or to no real address while there are
        none.

        Only workers that have replied get anything, because one that cannot unpickle a task dies.
        """
        work.workers = (address,) if address else tuple(self._usable or ["none"])
        work.task = work.submit(work.workers)
        work.task.add_done_callback(lambda _: self._task_ended.set())
        return work

    def _submit_range(self, job: Job, first: int, count: int, workers: tuple[str, ...]) -> "Future":
        """Return Dask's future of a range, after sending the job if these workers lack it."""
        submit = partial(self._client.submit, workers=workers)
        if self._sent_job is None or self._sent_job[0] != (job.token, workers):
            # A task's result can be made again if its worker dies; scattered data cannot.
            held = submit(identity, job, key=f"gpurdm-job-{uuid.uuid4().hex}")
            self._sent_job = (job.token, workers), held
        arguments = self._sent_job[1], self.backend, self._build_id, first, count
        return submit(launch_range, *arguments, key=f"gpurdm-range-{uuid.uuid4().hex}")

    def _survey(self, name: str) -> None:
        """Ask each new worker whether it can run the named backend.

        The client cannot tell for itself: it often has no GPU, and workers come and go.
        """
        self._threads, self._surveyed = self._client.nthreads(), time.monotonic()
        if new := [address for address in self._threads if address not in self._replies]:
            replies = self._client.run(
                capability, name, self._kernel, self._build_id, workers=new, on_error="return"
            )
            for address, reply in replies.items():
                if isinstance(reply, Capability | BackendError):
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


def _is_loss(error: BaseException | None) -> bool:
    """Return whether an error comes from the death or the refusal of a worker, and not the work."""
    return isinstance(error, WorkerUnable | CancelledError | import_distributed().KilledWorker)


def _error_of(task: "Future") -> BaseException | None:
    """Return the exception that ended a Dask task, or None if it has not failed."""
    if task.status == "cancelled":  # as by Client.restart
        return CancelledError()
    return task.exception() if task.status == "error" else None
