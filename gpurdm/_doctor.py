"""Checks each backend against known answers."""

import math
import platform
from collections.abc import Callable

import numpy as np

from . import exact
from ._backends import BACKENDS
from ._backends.base import Backend
from ._backends.cuda import CudaBackend, device_count
from ._errors import BackendError
from ._plan.variant import Variant
from ._run import run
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
_PARTICLES = 400_000


def doctor(say: Callable[[str], None]) -> bool:
    """False if a backend that is present gives wrong answers or cannot be built."""
    say(
        f"gpurdm {__version__}, Python {platform.python_version()}, {platform.system()} "
        f"{platform.machine()}"
    )
    healthy, working = True, []
    for name, make in BACKENDS.items():
        try:
            backend = make()
            backends = (
                [CudaBackend(device) for device in range(device_count())]
                if name == "cuda"
                else [backend]
            )
            known = all(philox_matches(each) for each in backends)
            distance, limit = _distance_from_exact(name)
        except (BackendError, RuntimeError, MemoryError) as error:
            absent = isinstance(error, BackendError) and error.absent
            healthy &= absent
            say(f"{name:6} {'missing' if absent else 'FAILED':8} {error}")
            continue
        passed = known and distance < limit
        healthy &= passed
        working += [name] * passed
        say(
            f"{name:6} {'ok' if passed else 'FAILED':8} "
            f"{'; '.join(each.description for each in backends)}"
        )
        say(f"{'':15} Philox known answers {'match' if known else 'DO NOT MATCH'}")
        say(
            f"{'':15} distance from the exact solution for K = z: {distance:.4f} (noise allows "
            f"{limit:.4f})"
        )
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


def _distance_from_exact(backend: str) -> tuple[float, float]:
    """The total variation distance of a run, and its mean under pure noise plus five deviations."""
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
    noise = np.sqrt(expected / (2 * math.pi * _PARTICLES)).sum()
    return float(np.abs(found - expected).sum() / 2), float(noise + 1.5 / math.sqrt(_PARTICLES))
