"""Small jobs on which the backends are compared, one for each feature of the kernel."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from gpurdm._case.load import read_case
from gpurdm._execution.samples import Sample
from gpurdm._execution.tally import Tally

from .case.resolve import resolve
from .numpy_reference import WORDS
from .packing import FootprintPlan
from .results.estimates import Sums

_PARTICLES = 2000


def _sample(precision: str, keys: dict[str, Any], lid: list[float] | None, forward: bool) -> Sample:
    tower = {
        "friction_velocity": [0.3, 0.2],
        "obukhov_length": [-8, 30],
        "wind_direction": [250, 300],
        "roughness_length": 0.1,
        "height": 0.4,
        "fetch": 9,
        "boundary_layer_height": lid,
    }
    plan = FootprintPlan(
        resolve(
            read_case({"precision": precision, "seed": 3, "tolerance": 0.02, "tower": tower} | keys)
        )
    )
    problem = plan.problem
    regions = range(0 if forward and problem.deposition else len(problem.regions))
    job = plan.job(problem.runs, 2**31 - 100, regions, bool(problem.axes), forward)

    def observe(tally: Tally) -> tuple[np.ndarray, np.ndarray]:
        values, errors = Sums(
            tally.words.reshape(-1, WORDS), np.array(_PARTICLES), None
        ).estimates()
        return values.ravel(), 0.5 * errors.ravel() + 0.003

    return Sample(job, _PARTICLES, observe)


def samples(precision: str) -> dict[str, Callable[[], Sample]]:
    """Return the makers of the sample jobs, by name."""
    yard = {"polygon": [[-6, -3], [0, -2], [-3, 0], [0, 3], [-6, 2]]}
    sensors = [{"x": 0.5}, {"path": [[0, -2, 0.3], [0.5, 0, 0.3], [0, 2, 0.5]]}]
    tanks = [{"circle": {"x": -x, "radius": 1.5}} for x in (1, 4)]
    axis = {"min": -5, "max": 1, "bins": 3}
    mapped, deposition = {"output": {"x": axis, "y": axis}}, {"deposition_velocity": 0.05}
    cases: dict[str, dict[str, Any]] = {
        "paths": {"sensor": sensors, "region": yard} | mapped,
        "deposition": {
            "sensor": sensors,
            "region": [yard, *tanks],
            "material": deposition,
        },
        "lid": {"region": yard},
        "forward": {"sensor": sensors, "region": [yard, *tanks]} | mapped,
        # These sensors are within a step of the ground and of the lid.
        "forward_lid": {"sensor": [{"z": 0.101}, {"z": 0.695}], "material": deposition} | mapped,
    }
    return {
        name: partial(
            _sample, precision, keys, [0.7, 1.1] if "lid" in name else None, "forward" in name
        )
        for name, keys in cases.items()
    }
