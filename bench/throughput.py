"""Particle-steps per second, and the ratios between ways of taking the same steps."""

import itertools
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np

import gpurdm
from gpurdm._backends import BACKENDS, thread_count
from gpurdm._backends.known_answers import philox_job
from gpurdm._errors import BackendError
from gpurdm._mixing.schemes import SCHEMES

from . import peers
from .cases import K_EQUALS_Z, column, fjord, job_of
from .report import best_times, table

STEPS = 100
PARTICLES = {"cuda": 2**24, "cpu": 2**18, "numpy": 2**12}


def setups() -> Iterator[tuple[str, int | None, str]]:
    """Each backend that works here, its threads, and a label."""
    for name, make in BACKENDS.items():
        try:
            make()
        except BackendError:
            continue
        if name == "cpu":
            yield from (
                (name, n, f"cpu, {n} core{'s' * (n > 1)}") for n in sorted({1, thread_count(None)})
            )
        else:
            yield name, None, name


def _stepper(
    scheme: str, tabulated: bool, dtype: str, backend: str, threads: int | None
) -> Callable[[], object]:
    k, z, dt = (fjord()[1], -2.0, 5.0) if tabulated else (K_EQUALS_Z, 1.0, 0.01)
    start = np.full(PARTICLES[backend], z, dtype)
    if backend == "cuda":
        import cupy

        start = cupy.asarray(start)
    return partial(gpurdm.advance, start, k, dt, STEPS, scheme, 1, backend=backend, threads=threads)


def steps_per_second(_: Path) -> None:
    found = list(setups())
    print(
        f"\nMillions of particle-steps a second through `advance`; the table is the {fjord()[0]}."
    )

    def rows() -> Iterator[list[object]]:
        for scheme in (name for name in SCHEMES if not SCHEMES[name].eddy_step):
            for tabulated in (False, True):
                row: list[object] = [scheme, "table" if tabulated else "K = z"]
                for dtype in ("float32", "float64"):
                    times = best_times(
                        *(_stepper(scheme, tabulated, dtype, *setup[:2]) for setup in found)
                    )
                    row += [
                        PARTICLES[setup[0]] * STEPS / time / 1e6
                        for setup, time in zip(found, times, strict=True)
                    ]
                yield row

    table(
        [
            "Scheme",
            "K",
            *(f"{dtype}, {setup[2]}" for dtype in ("float32", "float64") for setup in found),
        ],
        rows(),
    )

    ceilings = []
    for name in dict.fromkeys(setup[0] for setup in found):
        job = philox_job(1, np.zeros((4, PARTICLES[name] // 8), np.uint32), 0, 0, 8 * STEPS)
        (time,) = best_times(partial(BACKENDS[name]().launch, job, 0, PARTICLES[name] // 8))
        blocks = PARTICLES[name] * STEPS / time / 1e6
        ceilings.append(
            [f"{name}, 1 core" if name == "cpu" else name, blocks, 2 * blocks, 4 * blocks]
        )
    table(
        ["Philox alone", "Million blocks/s", "Ceiling for `geodesic`", "Ceiling for `gaussian`"],
        ceilings,
    )

    def eddy_rows() -> Iterator[list[object]]:
        # Uniform turbulence, where the step gamma T_L is known: 0.05 s.
        case = column(
            gpurdm.Diffusivity.table([1, 201], [1, 1]), 100, [100], scheme_options={"sigma_w": 1.0}
        )
        for scheme in ("langevin", "log-height"):
            row: list[object] = [scheme]
            for dtype, name in itertools.product(("float32", "float64"), names):
                job = job_of(case | {"scheme": scheme, "precision": dtype}, 1)
                count = PARTICLES[name] // 16
                (time,) = best_times(partial(BACKENDS[name]().launch, job, 0, count))
                row.append(count * 2000 / time / 1e6)
            yield row

    names = list(dict.fromkeys(setup[0] for setup in found))
    heading = (f"{dtype}, {name}" for dtype in ("float32", "float64") for name in names)
    table(["One launch, one core", *heading], eddy_rows())


def against_peers(_: Path) -> None:
    z, k = np.ones(PARTICLES["cpu"], np.float32), fjord()[1]
    tasks = {
        "NumPy loop, K = z": partial(peers.numpy_gaussian, z, 0.01, STEPS),
        **{
            f"`{name}`, K = z": _stepper(name, False, "float32", "cpu", 1)
            for name in ("geodesic", "gaussian", "ermak-nasstrom")
        },
        "Numba loop, K = z": partial(peers.numba_linear, z, 0.01, STEPS),
        "`geodesic`, table": _stepper("geodesic", True, "float32", "cpu", 1),
        "Numba loop, table": partial(peers.numba_table, -2 * z, k, 5.0, STEPS),
    }
    times = best_times(*tasks.values(), rounds=15)
    rows = (
        [name, z.size * STEPS / time / 1e6, times[0] / time]
        for name, time in zip(tasks, times, strict=True)
    )
    table(["One core, float32", "Million steps/s", "Over the NumPy loop"], rows)


def scaling(_: Path) -> None:
    def run(
        particles: float, steps: int, threads: int, scheme: str = "geodesic"
    ) -> Callable[[], object]:
        case = column(K_EQUALS_Z, 1, [1], (0, 8), particles=particles, dt=1 / steps, scheme=scheme)
        return partial(gpurdm.run, case, backend="cpu", threads=threads)

    def advance(scheme: str) -> Callable[[], object]:
        return partial(
            gpurdm.advance,
            np.ones(4_000_000, np.float32),
            K_EQUALS_Z,
            1 / 200,
            200,
            scheme,
            1,
            backend="cpu",
            threads=1,
        )

    def ratio(first: Callable[[], object], second: Callable[[], object]) -> float:
        times = best_times(first, second)
        return times[0] / times[1]

    table(
        ["Measure", "Ratio"],
        [
            ["Speed of two cores over one", ratio(run(8e6, 100, 1), run(8e6, 100, 2))],
            *(
                [
                    f"Speed of `run` over `advance`, `{name}`",
                    ratio(advance(name), run(4e6, 200, 1, name)),
                ]
                for name in ("geodesic", "gaussian")
            ),
            ["Time for ten times the particles", ratio(run(1e7, 100, 1), run(1e6, 100, 1))],
            ["Time for ten times the steps", ratio(run(1e6, 1000, 1), run(1e6, 100, 1))],
        ],
    )
