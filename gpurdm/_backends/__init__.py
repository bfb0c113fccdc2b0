"""The three backends, and the choice among them."""

import os
from collections.abc import Callable
from typing import Any

from .._errors import BackendError, choice, warn, whole
from .._plan.variant import Variant
from .base import Backend
from .cpu import CpuBackend
from .cuda import CudaBackend
from .reference import NumpyBackend

# Best first.
BACKENDS: dict[str, Callable[[], Backend]] = {
    "cuda": CudaBackend,
    "cpu": CpuBackend,
    "numpy": NumpyBackend,
}


def backend_name(name: Any) -> str:
    return choice("backend", name, ["auto", *BACKENDS])


def thread_count(threads: Any) -> int:
    """By default, every core that this process may use."""
    if threads is not None:
        return whole("threads", threads, 1, 4096)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def select(name: str, variant: Variant) -> Backend:
    """The named backend, or the best one that can build this kernel."""
    reason = ""
    for candidate in BACKENDS if name == "auto" else [name]:
        try:
            backend = BACKENDS[candidate]()
            backend.prepare(variant)
        except BackendError as error:
            if name != "auto":
                raise BackendError(f"the backend {name!r} cannot run: {error}") from None
            reason = str(error).splitlines()[0]
            if candidate == "cuda" and not error.absent:
                warn(f"not using the GPU: {reason} See `gpurdm doctor`.", UserWarning)
            continue
        if name == "auto" and candidate == "numpy":
            warn(f"using the slow numpy backend: {reason}", UserWarning)
        return backend
    raise AssertionError("the numpy backend always works")
