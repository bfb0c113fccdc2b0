"""Ranges of particles on a dask.distributed cluster. A Walk goes out once; tallies come back."""

import contextlib
import threading
import time
import uuid
from collections.abc import Collection
from typing import Any

import numpy as np

from .._backends import select
from .._backends.base import Backend, kernel_digest
from .._errors import BackendError, InputError
from .._plan.jobs import Walk
from .._plan.variant import Variant
from .._version import __version__
from .pools import Pool

_of_this_thread = threading.local()


def import_distributed() -> Any:
    try:
        import distributed
    except ImportError:
        raise InputError(
            "a cluster needs dask.distributed: install gpurdm's extra `dask`"
        ) from None
    return distributed


class ClusterPool(Pool):
    range_seconds = 2.0

    def __init__(self, client: Any, name: str, variant: Variant) -> None:
        self._dask = import_distributed()
        if not isinstance(client, self._dask.Client):
            raise InputError(f"client must be a dask.distributed.Client, not {client!r:.60}")
        self._client, self._release = client, f"{__version__}+{kernel_digest()[:8]}"
        # A worker makes the choice: the machine that submits the run often has no GPU.
        survey = client.submit(_survey, name, variant, self._release, pure=False)
        self.backend, description, self.smallest_range = survey.result()
        self._sent: tuple[Walk, Any] | None = None
        self._count_slots()
        self.description = (
            f"{description}; Dask cluster, {self.slots} thread{'s' * (self.slots > 1)}"
        )

    def submit(self, walk: Walk, first: int, count: int) -> Any:
        if self._sent is None or self._sent[0] is not walk:
            # A task's result can be made again if its worker dies; scattered data cannot.
            self._sent = walk, self._client.submit(_hold, walk, key=f"gpurdm-plan-{walk.token}")
        key = f"gpurdm-range-{uuid.uuid4().hex}"
        return self._client.submit(
            _walk, self._sent[1], self.backend, self._release, first, count, key=key
        )

    def wait(self, futures: Collection[Any]) -> Collection[Any]:
        if time.monotonic() - self._counted > 2:
            self._count_slots()
        with contextlib.suppress(TimeoutError):
            self._dask.wait(list(futures), timeout=1.0, return_when="FIRST_COMPLETED")
        return [future for future in futures if future.done()]

    def close(self) -> None:
        self._sent = None

    def _count_slots(self) -> None:
        """Workers come and go on a shared cluster."""
        self.slots, self._counted = max(sum(self._client.nthreads().values()), 1), time.monotonic()


def _backend(name: str, variant: Variant, release: str) -> Backend:
    own = f"{__version__}+{kernel_digest()[:8]}"
    if own != release:
        raise BackendError(
            f"a worker has gpurdm {own} and the client {release}: install the same on both"
        )
    backends = vars(_of_this_thread)
    if name not in backends:
        backends[name] = select(name, variant)
    return backends[name]


def _survey(name: str, variant: Variant, release: str) -> tuple[str, str, int]:
    backend = _backend(name, variant, release)
    return backend.name, backend.description, backend.smallest_range


def _hold(walk: Walk) -> Walk:
    return walk


def _walk(walk: Walk, name: str, release: str, first: int, count: int) -> tuple[np.ndarray, float]:
    backend = _backend(name, walk.variant, release)
    backend.prepare(walk.variant)
    began = time.perf_counter()
    return backend.walk(walk, first, count), time.perf_counter() - began
