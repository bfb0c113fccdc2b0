"""`advance` inside other models: its cost a call, and OpenDrift with and without it."""

import time
from collections.abc import Iterator
from datetime import datetime, timedelta
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import gpurdm
from gpurdm import Diffusivity

from .cases import K_EQUALS_Z, bin_masses, column, fjord, total_variation, z_edges
from .report import best_times, table


def call_sizes(_: Path) -> None:
    name, k = fjord()
    levels = np.linspace(k.bottom, k.top, 40)

    def loop(kind: str, count: int, calls: int) -> Any:
        z = np.random.default_rng(1).uniform(-15, -1, count).astype(np.float32)
        keys: dict[str, Any] = {"z": -z, "K": K_EQUALS_Z} if kind == "K = z" else {"z": z, "K": k}
        if "own" in kind:
            keys["K"] = Diffusivity.columns(levels, np.outer(k(levels), 1 - z / 9).astype("f4"))
            keys |= {"ids": np.arange(count), "settling_velocity": z * 1e-5 if "ris" in kind else 0}
        step = partial(gpurdm.advance, dt=10.0, seed=1, backend="cpu", threads=1, **keys)
        return lambda: [step(first_step=call) is None for call in range(calls)]

    def rows() -> Iterator[list[object]]:
        for kind in ("K = z", f"The {name}", "40 levels of its own", "The same, own rising speed"):
            few, many = best_times(loop(kind, 1000, 200), loop(kind, 10**6, 1), rounds=9)
            yield [kind, few / 200 * 1e6, many * 1e3, few / 200 * 1000 / many]

    heading = ["ns a particle, of 1,000", "Of a million", "Ratio"]
    table(["One step a call, one core", *heading], rows())


def drift(
    model: type, k: Diffusivity, z: np.ndarray, seconds: float, step: float = 600,
    settings: dict[str, Any] | None = None, seed: int = 1, **properties: Any,
) -> Any:  # fmt: skip
    """The elements after a run in still water, with K at its own nodes and at every half metre."""
    from opendrift.readers.basereader.continuous import ContinuousReader

    levels = np.union1d(k._curve.z, np.arange(0, k.bottom, -0.5))[::-1]

    class Water(ContinuousReader):  # type: ignore[misc]
        name, proj4, variables = "water", "+proj=latlong", ["ocean_vertical_diffusivity"]
        xmin, xmax, ymin, ymax = -180, 180, -90, 90
        start_time = end_time = time_step = None

        def get_variables(self, *_: Any, **__: Any) -> None:
            raise NotImplementedError

        def _get_variables_interpolated_(
            self, _names: Any, _profiles: Any, _depth: Any, _time: Any, x: Any, _y: Any, z: Any
        ) -> tuple[dict, dict]:
            profiles = {"z": levels, self.variables[0]: np.tile(k(levels)[:, None], len(x))}
            return {self.variables[0]: k(np.clip(z, k.bottom, 0))}, profiles

    run = model(loglevel=50, seed=seed)
    run.add_reader(Water())
    usual = {
        "general:use_auto_landmask": False,
        "environment:constant:land_binary_mask": 0,
        "environment:constant:sea_floor_depth_below_sea_level": -k.bottom,
        "drift:vertical_mixing": True,
    }
    for key, value in (usual | (settings or {})).items():
        run.set_config(key, value)
    run.seed_elements(4, 60, number=len(z), z=z, time=datetime(2020, 1, 1), **properties)
    run.run(duration=timedelta(seconds=seconds), time_step=step, time_step_output=seconds)
    run.elements.mixing_seconds = run.timing.get("main loop:updating elements:vertical mixing")
    return run.elements


def opendrift(_: Path) -> None:
    try:
        from opendrift.models.oceandrift import OceanDrift
    except ImportError:
        print("\nNot measured: this needs OpenDrift.")
        return

    class Drift(gpurdm.opendrift.Mixing, OceanDrift):  # type: ignore[misc]
        pass

    (name, k), count = fjord(), 100_000
    solution = gpurdm.finite_volume(column(k, -2.0, [7200]))
    starts = np.full(count, -2.0), np.random.default_rng(1).uniform(k.bottom, 0, count)
    print(f"\nThe {name}, {count:,} elements, 7200 s. Noise is about 0.004 and 0.008.")
    drift(Drift, k, starts[0][:9], 600)

    def rows() -> Iterator[list[object]]:
        for model, dt in ((OceanDrift, 60), (OceanDrift, 6), (Drift, 60), (Drift, 600)):
            began = time.perf_counter()
            ends = [drift(model, k, z, 7200, 600, {"vertical_mixing:timestep": dt}) for z in starts]
            took, found = (
                time.perf_counter() - began,
                [np.histogram(e.z, z_edges(solution))[0] / count for e in ends],
            )
            yield [
                "gpurdm" if model is Drift else "Stock",
                dt,
                float(total_variation(found[0], bin_masses(solution)[0])),
                float(total_variation(found[1], 1 / 40)),
                sum(each.mixing_seconds.total_seconds() for each in ends) / 2,
                took / 2,
            ]

    errors = ["Distance, from -2 m", "Distance, mixed"]
    table(["Mixing step", "dt", *errors, "Seconds in mixing", "In all"], rows())
