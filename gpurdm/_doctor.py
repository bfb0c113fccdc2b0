"""Checks each kind of kernel on each backend, and measures its speed."""

import contextlib
import math
import platform
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache

import numpy as np

from . import exact
from ._advance import advance
from ._backends import BACKENDS, select, thread_count
from ._backends.base import Backend
from ._errors import BackendError
from ._execution.pools import LocalPool
from ._execution.ranges import fill
from ._execution.tally import Tally
from ._plan.variant import Variant
from ._results.estimates import Estimates, estimate
from ._run import run
from ._samples import PYCNOCLINE, SAMPLES, plan_of
from ._schemes import Scheme
from ._version import __version__

# Counter, key and output, from Random123 (D. E. Shaw Research, BSD licence).
PHILOX_KNOWN_ANSWERS = (
    ((0, 0, 0, 0), (0, 0), (0x6627E8D5, 0xE169C58D, 0xBC57AC4C, 0x9B00DBD8)),
    ((0xFFFFFFFF,) * 4, (0xFFFFFFFF,) * 2, (0x408F276D, 0x41C83B0E, 0xA20BC7C6, 0x6D5451FD)),
    (
        (0x243F6A88, 0x85A308D3, 0x13198A2E, 0x03707344),
        (0xA4093822, 0x299F31D0),
        (0xD16CFE09, 0x94FDCCEB, 0x5001E420, 0x24126EA1),
    ),
)
_PARTICLES, _SAMPLE_PARTICLES = 400_000, 2000
_TIMED_SECONDS = 0.3
_KINDS = [(name, "float32") for name in SAMPLES] + [("puff", "float64")]


def doctor(say: Callable[[str], None]) -> bool:
    """False if a backend that is present gives wrong answers or cannot be used."""
    say(
        f"gpurdm {__version__}, Python {platform.python_version()}, {platform.system()} "
        f"{platform.machine()}. The first check compiles a dozen kernels, in about a minute."
    )
    healthy, working = True, []
    for name in BACKENDS:
        troubles: list[str] = []
        try:
            backends = select(name, Variant("philox", Scheme("gaussian")), troubles.append)
            findings = [finding for backend in backends for finding in _examine(backend)]
            findings += [_against_exact(name), _advance_agrees(name)]
            speeds = _speed(name, "open column"), _speed(name, "table")
        except (BackendError, RuntimeError, MemoryError) as error:
            absent = isinstance(error, BackendError) and error.absent
            healthy &= absent
            say(f"{name:6} {'missing' if absent else 'FAILED':8} {error.__cause__ or error}")
            continue
        findings += [(False, trouble) for trouble in troubles]
        passed = all(good for good, _ in findings)
        healthy &= passed
        working += [name] * passed
        hardware = "; ".join(backend.description for backend in backends)
        say(f"{name:6} {'ok' if passed else 'FAILED':8} {hardware}")
        for words in dict.fromkeys(words for _, words in findings if words):
            say(f"{'':15} {words}")
        say("{:15} {:,.1f} million steps a second in K = z, {:,.1f} in a table".format("", *speeds))
    say(f"best working backend: {working[0] if working else 'none'}")
    return healthy


def philox_matches(backend: Backend, precision: str = "float32") -> bool:
    variant = Variant("philox", Scheme("gaussian"), precision=precision)
    backend.prepare(variant)
    return all(
        backend.philox(
            variant, key[0] | key[1] << 32, low | high << 32, 1, index, purpose, 1
        ).tolist()
        == [list(words)]
        for (low, high, index, purpose), key, words in PHILOX_KNOWN_ANSWERS
    )


def _examine(backend: Backend) -> list[tuple[bool, str]]:
    known = philox_matches(backend)
    findings = [(known, f"Philox known answers {'match' if known else 'DO NOT MATCH'}")]
    if backend.name == "numpy":
        return findings
    with ThreadPoolExecutor(thread_count(None) if backend.name == "cpu" else 1) as threads:
        agreed = threads.map(
            lambda kind: _agrees(_sample(backend, *kind), _reference(*kind)), _KINDS
        )
        wrong = [" in ".join(kind) for kind, good in zip(_KINDS, agreed, strict=True) if not good]
    words = f"DIFFERS from numpy: {', '.join(wrong)}"
    return [
        *findings,
        (not wrong, words if wrong else f"{len(_KINDS)} kinds of run agree with numpy"),
    ]


def _sample(backend: Backend, name: str, precision: str) -> Estimates:
    plan = plan_of(SAMPLES[name], precision)
    tally = Tally.empty(plan.walk)
    backend.prepare(plan.walk.variant)
    tally.add(backend.walk(plan.walk, 0, _SAMPLE_PARTICLES), 0, _SAMPLE_PARTICLES)
    return estimate(plan, tally)


@cache
def _reference(name: str, precision: str) -> Estimates:
    return _sample(BACKENDS["numpy"](), name, precision)


def _agrees(found: Estimates, reference: Estimates) -> bool:
    """On the same random words, only rounding moves a particle over an edge. Other words would
    leave a gap of about 1.1 standard errors in each cell."""
    return all(
        np.abs(found[name].value - field.value).sum() <= 0.3 * field.stderr.sum()
        for name, field in reference.items()
        if name in ("concentration", "deposition")
    )


def _advance_agrees(backend: str) -> tuple[bool, str]:
    z = np.linspace(-20, 0, 2000, dtype=np.float32)
    found, reference = (
        advance(z, PYCNOCLINE, 1.0, 3, seed=1, backend=b) for b in (backend, "numpy")
    )
    good = np.quantile(np.abs(found - reference), 0.99) < 1e-3 < np.abs(found - z).mean()
    return bool(good), "" if good else "advance DIFFERS from numpy"


def _against_exact(backend: str) -> tuple[bool, str]:
    """The total variation distance of a run may be its mean under noise, plus five deviations."""
    edges = np.linspace(0, 8, 41)
    case = {
        "particles": _PARTICLES,
        "seed": 1,
        "dt": 0.1,
        "diffusivity": {"kind": "linear", "slope": 1.0},
        "source": [{"z": 1.0, "mass": 1.0}],
        "output": {"times": [1.0], "z": {"edges": edges}},
    }
    found = run(case, backend=backend)["concentration"].values[0] * np.diff(edges)
    expected = np.diff(exact.linear_diffusivity(edges, 1.0, source=1.0, cumulative=True))
    limit = np.sqrt(expected / (2 * math.pi * _PARTICLES)).sum() + 1.5 / math.sqrt(_PARTICLES)
    distance = np.abs(found - expected).sum() / 2
    words = f"distance from the exact solution for K = z: {distance:.4f} (noise allows {limit:.4f})"
    return bool(distance < limit), words


def _speed(backend: str, name: str) -> float:
    """In millions of particle-steps a second, on every core or GPU."""
    case = SAMPLES[name]
    walk = plan_of(case | {"dt": case["output"]["times"][-1] / 500}).walk
    count, steps = 256, int(walk.segments["steps"].sum())
    with contextlib.closing(LocalPool(backend, walk.variant, thread_count(None))) as pool:
        while True:
            began = time.perf_counter()
            fill(pool, walk, Tally.empty(walk), count)
            if (seconds := time.perf_counter() - began) > _TIMED_SECONDS and count > 256:
                return count * steps / seconds / 1e6
            count *= 4 if seconds < _TIMED_SECONDS / 2 else 2
