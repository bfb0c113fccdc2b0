"""The interface of a pool of workers, and the pool of this machine's cores or GPUs."""

import queue
import threading
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Mapping
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np

from .._backends import select
from .._backends.base import Backend
from .._backends.job import Job, Kernel
from .._errors import BackendError, warn
from .device import Device

T = TypeVar("T")


class RangeFuture(Protocol):
    """A range of particles that has been handed to a pool."""

    def result(self) -> tuple[np.ndarray, float]:
        """Return the range's counters and the seconds that it took, or raise its error."""

    def cancel(self) -> object: ...


class Site(NamedTuple):
    """A device of a pool, on which an engine may keep things from one call to the next."""

    worker: str  # its address, or "" for this process
    number: int
    threads: int


class Lost(Exception):
    """A site has died or failed, with all that it held."""


class Shared(Protocol):
    """Something that calls at many sites need, and that is to be sent to a cluster only once."""

    @property
    def token(self) -> str: ...


# A call takes the site's device, a store that lasts as long as the site, and what is shared.
SiteCall = Callable[[Device, dict[object, Any], Any], T]


class Pool(ABC):
    """A pool runs ranges of particles on several workers, which all use the same backend.

    An engine whose particles must outlast a launch keeps them at the pool's `sites` instead.
    """

    backend: str
    description: str
    slots: int  # the number of ranges that can run at once
    smallest_range: int
    # A range should take this long: enough to hide its overhead, little enough to lose to Ctrl-C.
    range_seconds = 0.1

    @abstractmethod
    def submit(self, job: Job, first: int, count: int) -> RangeFuture:
        """Start `count` particles of a job, numbered from `first`."""

    @abstractmethod
    def wait(self, futures: Collection[Any]) -> Collection[RangeFuture]:
        """Wait for a while, and return the futures that are done. There may be none, so that the
        caller regains control now and then."""

    @abstractmethod
    def close(self) -> None:
        """Release the threads or the data that the pool holds."""

    @abstractmethod
    def sites(self) -> list[Site]:
        """Return the sites that are alive, once there is one."""

    @abstractmethod
    def call_at(self, calls: Mapping[Site, SiteCall[T]], shared: Shared) -> dict[Site, T | Lost]:
        """Make a call at each of some sites, all at once, and return their values."""

    @abstractmethod
    def close_sites(self) -> None:
        """Free all that the sites hold. Whatever has a method `close` is closed first."""

    def call_everywhere(self, function: Callable[[], Any]) -> None:  # noqa: B027
        """Call a function in each of the other processes that do the work, if there are any."""


class LocalPool(Pool):
    """Runs ranges in this process, with one thread for each core or for each GPU."""

    def __init__(self, name: str, kernel: Kernel, threads: int) -> None:
        workers = select(name, kernel)
        first = workers[0]
        threads = threads if first.name == "cpu" else 1
        self._devices = {
            Site("", n, threads): Device(each, threads) for n, each in enumerate(workers)
        }
        self._stores: dict[Site, dict[object, Any]] = {site: {} for site in self._devices}
        workers *= threads
        self.backend = first.name
        self.slots = len(workers)
        self.smallest_range = first.smallest_range
        unit = "GPU" if first.name == "cuda" else "thread"
        self.description = f"{first.description}; {self.slots} {unit}{'s' * (self.slots > 1)}"
        if first.name == "cuda":
            self.range_seconds = 0.5
        self._idle: queue.SimpleQueue[Backend] = queue.SimpleQueue()
        for worker in workers:
            self._idle.put(worker)
        self._retiring = threading.Lock()
        self._threads = ThreadPoolExecutor(self.slots, "gpurdm")

    def submit(self, job: Job, first: int, count: int) -> RangeFuture:
        if self.slots > 1:
            return self._threads.submit(self._timed, job, first, count)
        future: Future[tuple[np.ndarray, float]] = Future()  # one worker needs no thread
        future.set_result(self._timed(job, first, count))
        return future

    def _timed(self, job: Job, first: int, count: int) -> tuple[np.ndarray, float]:
        """Run a range on an idle backend, and return its counters and the seconds that it took.

        A GPU that fails is dropped and its range goes to another, unless it is the last.
        """
        while True:
            backend, began, dropped = self._idle.get(), time.perf_counter(), False
            try:
                return backend.launch(job, first, count), time.perf_counter() - began
            except BackendError as error:
                with self._retiring:
                    if self.backend != "cuda" or self.slots == 1:
                        raise
                    self.slots, dropped = self.slots - 1, True
                warn(f"going on with the other GPUs: {error}", UserWarning)
            finally:
                if not dropped:
                    self._idle.put(backend)

    def wait(self, futures: Collection[Any]) -> Collection[RangeFuture]:
        return wait(futures, 1.0, FIRST_COMPLETED).done

    def sites(self) -> list[Site]:
        return list(self._stores)

    def call_at(self, calls: Mapping[Site, SiteCall[T]], shared: Shared) -> dict[Site, T | Lost]:
        def call(site: Site) -> T | Lost:
            if site not in self._stores:
                return Lost("its GPU has failed")
            try:
                return calls[site](self._devices[site], self._stores[site], shared)
            except BackendError as error:
                with self._retiring:
                    if len(self._stores) == 1:
                        raise
                    del self._stores[site]
                warn(f"going on with the other GPUs: {error}", UserWarning)
                return Lost(str(error))

        found = self._threads.map(call, calls) if len(calls) > 1 else map(call, calls)
        return dict(zip(calls, found, strict=True))

    def close_sites(self) -> None:
        for store in self._stores.values():
            while store:
                getattr(store.popitem()[1], "close", tuple)()

    def close(self) -> None:
        self._threads.shutdown(cancel_futures=True)
        self.close_sites()
        for device in self._devices.values():
            device.close()
