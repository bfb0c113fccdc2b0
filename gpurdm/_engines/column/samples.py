"""Small cases that between them use every kind of kernel, for comparing backends."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from gpurdm._case.load import read_case
from gpurdm._execution.samples import Sample
from gpurdm._execution.tally import Tally
from gpurdm._mixing.diffusivity import Diffusivity
from gpurdm.exact._column import linear_diffusivity

from .case.resolve import resolve
from .plan.build import ColumnPlan, Planner
from .plan.schedule import Steps
from .results.estimates import MAPS, estimate

# Made up: a mixed layer over a sharp pycnocline, and a stirred bottom layer.
PYCNOCLINE = Diffusivity.table(
    [-20, -19, -17, -15, -14, -6, -5, -4, -1.5, -0.5, 0],
    [1e-6, 1e-3, 1.5e-3, 2e-4, 2e-5, 4e-5, 1e-4, 8e-4, 1.3e-3, 3e-3, 1e-6],
)
CHANGING = Diffusivity.table([0, 1, 1, 2], [[0.1, 1, 0.2, 0], [1, 0.1, 0.3, 0.1]], times=[0, 1])
GRID = {
    "x": {"min": 0, "max": 120, "bins": 4},
    "y": {"min": -20, "max": 20, "bins": 4},
    "z": {"edges": [0, 0.5, 2, 8]},
}
PUFF: dict[str, Any] = {
    "surface_layer": {"friction_velocity": 0.3, "roughness_length": 0.05, "obukhov_length": 400.0},
    "material": {"settling_velocity": 0.01, "deposition_velocity": 0.03, "half_life": 40.0},
    "source": [
        {"z": [0.05, 1], "x": [0, 5], "y": [-2, 2], "mass": 2},
        {"z": 2, "rate": 0.1, "start": 3},
    ],
    "output": {"times": [10, 30], **GRID},
}
PLUME = PUFF | {"source": [{"z": [0.05, 1], "x": [-5, 40], "rate": 2}], "output": GRID}


def column(k: Diffusivity, z: object, times: list[float], **keys: object) -> dict[str, Any]:
    """Return a case with a unit mass released at z, and 40 bins at each of the times."""
    bins = {"min": k.bottom or 0, "max": 6 if k.top is None else k.top, "bins": 40}
    source = [{"z": z, "mass": 1.0}]
    return {"diffusivity": k, "source": source, "output": {"times": times, "z": bins}, **keys}


SAMPLES: dict[str, dict[str, Any]] = {
    "open column": column(Diffusivity.linear(1), [0, 2], [0.5, 1], dt=0.1),
    "parabolic": column(
        Diffusivity.parabolic(1, 1), 0.3, [0.2, 1], dt=0.05, material={"settling_velocity": 0.3}
    ),
    "table": column(PYCNOCLINE, -2, [600, 30000]),
    "ermak-nasstrom": column(PYCNOCLINE, -2, [600, 3000], dt=200, scheme="ermak-nasstrom"),
    "double-block": column(PYCNOCLINE, -2, [600, 3000], dt=200, scheme="double-block"),
    "sinking in flight through a changing K": column(
        CHANGING, 1.5, [0.3, 1], material={"settling_velocity": 1.0, "deposition_velocity": 0.2}
    ),
    "puff": PUFF,
    "means and exposure by source": PUFF
    | {"output": PUFF["output"] | {"average": 25, "exposure": True, "by_source": True}},
    "plume": PLUME,
    "plume in time": PLUME | {"scheme": "gaussian", "dt": 0.5},
    "langevin": PUFF | {"scheme": "langevin", "scheme_options": {"gamma": 0.2}},
}


def plan_of(case: dict[str, Any], precision: str = "float32") -> ColumnPlan:
    """Return a case's plan with a fixed seed and fixed steps, so that no trial is run."""
    problem = resolve(read_case(case | {"seed": 2**40 + 7, "precision": precision}))
    planner, refinement = Planner(problem), np.full(len(problem.ages), 8.0)
    return planner.plan(Steps() if problem.dt else Steps(refinement, planner.can_settle_in_flight))


def samples(precision: str) -> dict[str, Callable[[], Sample]]:
    """Return a function that makes each sample, by name. The two of 500 equal steps serve to
    measure speed."""
    timed = {
        f"{name}, 500 steps": SAMPLES[name] | {"dt": SAMPLES[name]["output"]["times"][-1] / 500}
        for name in ("open column", "table")
    }
    made = {name: partial(sample_of, case, precision) for name, case in (SAMPLES | timed).items()}
    return {**made, "the exact solution for K = z": partial(_exact_sample, precision)}


def _exact_sample(precision: str) -> Sample:
    sample = sample_of(column(Diffusivity.linear(1), 1, [1], dt=0.1), precision)
    below = linear_diffusivity(np.linspace(0, 6, 41), 1, source=1, cumulative=True)
    return replace(sample, particles=200_000, exact=np.diff(below))


def sample_of(case: dict[str, Any], precision: str) -> Sample:
    """Return a case as a sample, which is observed by its maps."""
    plan = plan_of(case, precision)

    def observe(tally: Tally) -> tuple[np.ndarray, np.ndarray]:
        found = estimate(plan, tally)
        fields = [found[name] for name in MAPS if name in found]
        values, errors = zip(*((f.value.ravel(), f.stderr.ravel()) for f in fields), strict=True)
        return np.concatenate(values), np.concatenate(errors)

    steps = int(plan.walk.segments["steps"].sum())
    return Sample(plan.job, 2000, observe, steps if steps >= 500 else 0)
