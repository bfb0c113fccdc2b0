"""Small cases that between them reach every path of the kernels, for comparing backends."""

import numpy as np

from gpurdm._backends import BACKENDS
from gpurdm._engines.column.results.dataset import make_dataset
from gpurdm._engines.column.results.estimates import estimate
from gpurdm._engines.column.samples import (
    CHANGING,
    GRID,
    PLUME,
    PUFF,
    PYCNOCLINE,
    SAMPLES,
    column,
    plan_of,
)
from gpurdm._execution.tally import Tally

__all__ = ["FEATURES", "assert_agree", "dataset_of", "plan_of", "result_of"]

SINKING = SAMPLES["sinking in flight through a changing K"]
FEATURES = SAMPLES | {
    "changing K": column(CHANGING, 0.2, [0.3, 1], dt=0.04, material={"deposition_velocity": 0.5}),
    "rising in flight": column(PYCNOCLINE, -5, [600, 3000], material={"settling_velocity": -0.002}),
    "averages of a series": {
        "diffusivity": CHANGING,
        "material": {"half_life": 0.02},
        "source": [
            {"z": 0.5, "rate": [1, 0, 3], "times": [0, 0.2, 0.5]},
            {"z": 1.7, "mass": 1e-7, "start": 0.1},
        ],
        "output": {
            "times": {"every": 0.25, "until": 1},
            "average": 0.4,
            "z": {"edges": [0, 1, 1.5, 2]},
        },
    },
    "exposure with a dt": column(PYCNOCLINE, -2, [600, 3000], dt=200)
    | {"output": {"times": [600, 3000], "exposure": True, "z": {"edges": [-20, -3, -1, 0]}}},
    "means in flight": SINKING | {"output": SINKING["output"] | {"average": 0.5}},
    "langevin's means": SAMPLES["langevin"] | {"output": PUFF["output"] | {"average": 8}},
    "plume by source": PLUME
    | {"source": [*PLUME["source"], {"z": 3, "rate": 1e-5}], "output": GRID | {"by_source": True}},
    "plume in flight": PLUME | {"material": PLUME["material"] | {"deposition_velocity": 0.005}},
    "plume on arcs": PLUME | {"material": {}, "output": {"x": {"at": [20, 90]}, "z": GRID["z"]}},
    "log-height": PLUME | {"scheme": "log-height", "scheme_options": {"gamma": 0.3}},
}


def result_of(plan, backend, ranges):
    """With no trials, and with ranges of the caller's choosing."""
    worker, tally = BACKENDS[backend](), Tally.empty(plan.walk.parts.size)
    for first, count in ranges:
        tally.add(worker.launch(plan.job, first, count), first, count)
    return dataset_of(plan, tally)


def dataset_of(plan, tally):
    return make_dataset(plan.problem, plan.grid, estimate(plan, tally), plan.steps_taken, {})


def assert_agree(found, reference, precision):
    """float64 particles land in the same bins. In float32 a few cross an edge by rounding, which
    is far less than the sampling error that other random words would give."""
    for name in ("concentration", "exposure", "deposition"):
        if name in reference:
            difference, noise = (
                np.abs(found[name] - reference[name]).sum(),
                reference[f"{name}_stderr"].sum(),
            )
            assert difference <= (1e-9 if precision == "float64" else 0.25) * noise, name
    if precision == "float64":
        for name in reference.data_vars:
            np.testing.assert_allclose(
                found[name], reference[name], rtol=1e-6, atol=1e-7, err_msg=name
            )
