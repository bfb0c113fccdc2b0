"""Small cases that between them reach every path of the kernels, for comparing backends."""

import numpy as np

from bench.cases import K_EQUALS_Z, PYCNOCLINE, column
from gpurdm import Diffusivity
from gpurdm._backends import BACKENDS
from gpurdm._case.load import load
from gpurdm._case.resolve import resolve
from gpurdm._execution.tally import Tally
from gpurdm._plan.build import Planner
from gpurdm._plan.schedule import Steps
from gpurdm._results.dataset import make_dataset
from gpurdm._results.estimates import estimate

_LAYER = {"friction_velocity": 0.3, "roughness_length": 0.05, "obukhov_length": 400.0}
_MATERIAL = {"settling_velocity": 0.01, "deposition_velocity": 0.03, "half_life": 40.0}
_GRID = {
    "x": {"min": 0, "max": 120, "bins": 4},
    "y": {"min": -20, "max": 20, "bins": 4},
    "z": {"edges": [0, 0.5, 2, 8]},
}
_PUFF = {
    "surface_layer": _LAYER,
    "material": _MATERIAL,
    "source": [
        {"z": [0.05, 1], "x": [0, 5], "y": [-2, 2], "mass": 2},
        {"z": 2, "rate": 0.1, "start": 3},
    ],
    "output": {"times": [10, 30], **_GRID},
}
_PLUME = _PUFF | {"source": [{"z": [0.05, 1], "x": [-5, 40], "rate": 2}], "output": _GRID}
_CHANGING = Diffusivity.table([0, 1, 1, 2], [[0.1, 1, 0.2, 0], [1, 0.1, 0.3, 0.1]], times=[0, 1])

FEATURES = {
    "open column": column(K_EQUALS_Z, [0, 2], [0.5, 1], (0, 6), dt=0.1),
    "ermak-nasstrom": column(PYCNOCLINE, -2, [600, 3000], dt=200, scheme="ermak-nasstrom"),
    "parabolic": column(
        Diffusivity.parabolic(1, 1), 0.3, [0.2, 1], dt=0.05, material={"settling_velocity": 0.3}
    ),
    "changing K": column(_CHANGING, 0.2, [0.3, 1], dt=0.04, material={"deposition_velocity": 0.5}),
    "graded steps": column(PYCNOCLINE, -2, [600, 30000]),
    "rising in flight": column(PYCNOCLINE, -5, [600, 3000], material={"settling_velocity": -0.002}),
    "sinking in flight through a changing K": column(
        _CHANGING, 1.5, [0.3, 1], material={"settling_velocity": 1.0, "deposition_velocity": 0.2}
    ),
    "averages of a series": {
        "diffusivity": _CHANGING,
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
    "plume in flight": _PLUME | {"material": _MATERIAL | {"deposition_velocity": 0.005}},
    "puff": _PUFF,
    "plume": _PLUME,
    "plume on arcs": _PLUME | {"material": {}, "output": {"x": {"at": [20, 90]}, "z": _GRID["z"]}},
    "plume in time": _PLUME | {"scheme": "gaussian", "dt": 0.5},
    "langevin": _PUFF | {"scheme": "langevin", "scheme_options": {"gamma": 0.2}},
    "log-height": _PLUME | {"scheme": "log-height", "scheme_options": {"gamma": 0.3}},
}


def plan_of(case, precision="float32"):
    problem = resolve(load(case | {"seed": 2**40 + 7, "precision": precision}))
    planner, resolution = Planner(problem), np.full(len(problem.output.stops[1]), 8.0)
    return planner.plan(Steps() if problem.dt else Steps(resolution, planner.can_settle_in_flight))


def result_of(plan, backend, ranges):
    """With no trials, and with ranges of the caller's choosing."""
    worker, tally = BACKENDS[backend](), Tally.empty(plan.walk)
    for first, count in ranges:
        tally.add(worker.walk(plan.walk, first, count), first, count)
    return dataset_of(plan, tally)


def dataset_of(plan, tally):
    return make_dataset(plan.problem, plan.grid, estimate(plan, tally), plan.steps_taken, {})


def assert_agree(found, reference, precision):
    """float64 particles land in the same bins. In float32 a few cross an edge by rounding, which
    is far less than the sampling error that other random words would give."""
    for name in ("concentration", "deposition"):
        if name in reference:
            gap, noise = (
                np.abs(found[name] - reference[name]).sum(),
                reference[f"{name}_stderr"].sum(),
            )
            assert gap <= (1e-9 if precision == "float64" else 0.25) * noise, name
    if precision == "float64":
        for name in reference.data_vars:
            np.testing.assert_allclose(
                found[name], reference[name], rtol=1e-6, atol=1e-7, err_msg=name
            )
