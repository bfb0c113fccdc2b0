"""Small jobs of each kind of kernel, in a made-up bay."""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from gpurdm._arrays import Array
from gpurdm._backends.base import Backend, NumpyBackend
from gpurdm._case.load import read_case
from gpurdm._execution.device import Device
from gpurdm._execution.samples import Sample
from gpurdm._execution.tally import Tally
from gpurdm._mixing.diffusivity import Diffusivity
from gpurdm._results.batches import batch_sums

from .case.resolve import resolve
from .plan.births import Releaser
from .plan.packing import FlowPlan
from .plan.schedule import Schedule, Steps
from .plan.segments import make_segments
from .shard import Workshop
from .state import Row
from .tables.maker import TableMaker

if TYPE_CHECKING:
    import xarray as xr

_PARTICLES = 1500


def _bay() -> "xr.Dataset":
    """Return a ROMS file with land, a rough bed, a moving surface and unbalanced currents."""
    import xarray as xr

    rng, (y, x) = np.random.default_rng(1), np.mgrid[:7, :8]
    plane, s = ("eta_rho", "xi_rho"), np.linspace(-1, 0, 5)
    fixed = {
        "lon_rho": 5 + 0.002 * x + 0.0003 * y,
        "lat_rho": 59 + 0.001 * y,
        "pm": 1 / (100 + 4 * y),
        "pn": 1 / (100 + 3 * x),
        "h": rng.uniform(8, 20, x.shape),
        "mask_rho": 1.0 * (x > 0) * ((x != 3) | (y != 3)),
    }
    return xr.Dataset(
        {name: (plane, values) for name, values in fixed.items()}
        | {
            "zeta": (("time", *plane), rng.uniform(-0.3, 0.3, (2, 7, 8))),
            "u": (("time", "s_rho", "eta_rho", "xi_u"), rng.normal(0.05, 0.1, (2, 4, 7, 7))),
            "v": (("time", "s_rho", "eta_v", "xi_rho"), rng.normal(0, 0.1, (2, 4, 6, 8))),
            "AKs": (("time", "s_w", *plane), 10 ** rng.uniform(-3, -1.5, (2, 5, 7, 8))),
            "Cs_w": ("s_w", -(s**2)),
            "hc": 5.0,
        },
        {"time": ("time", [0.0, 3600], {"units": "s"})},
    )


def still_walls() -> dict[str, Any]:
    """Return the keys of a flat bay whose K falls to 0 at the bed and at the surface."""
    bay = _bay().drop_vars("AKs")
    bay["h"][:], bay["zeta"][:] = 12, 0
    k = Diffusivity.table([-12, -11, -4, 0], [0, 0.003, 0.02, 0])
    return {"flow": {"files": bay}, "diffusivity": k}


def make_sample(precision: str, refinement: float, keys: dict[str, Any]) -> Sample:
    """Return one subsegment at a refinement level, in the bay's case with some keys replaced."""
    case = {
        "precision": precision,
        "flow": {"files": _bay(), "horizontal_diffusivity": 2.0},
        "source": [
            {"everywhere": True, "mass": 1},
            {"region": "cove", "depth": [1, 4], "rate": 1e-4},
        ],
        "region": {"name": "cove", "polygon": [[5.003, 59.001], [5.009, 59.002], [5.005, 59.005]]},
        "output": {"times": [600]},
    }
    problem = resolve(read_case(case | keys))
    segment, first, backend = make_segments(problem)[-1], 2**32 - 700, NumpyBackend()
    state, releaser = np.zeros((Row.CURRENT, _PARTICLES), precision), Releaser(problem, backend)
    for job in (
        releaser.assignment(state, 3, first, 0),
        releaser.release(state, 3, first, segment.span),
    ):
        assert job is not None
        backend.launch(job, 0, _PARTICLES)
    plan, schedule = FlowPlan(problem, True), Schedule(problem, [segment], Steps(refinement, 100))
    (subsegment,), fields = schedule.subsegments, [state]
    if problem.output.exposure:
        fields.append(Workshop(problem, Device(backend)).fluid(0))

    def load_arrays(own: Backend) -> tuple[Array, ...]:
        maker = TableMaker(problem.model, problem.geometry, problem.spec, Device(own))
        return maker.arrays(subsegment.tables)

    def observe(tally: Tally) -> tuple[np.ndarray, np.ndarray]:
        scores = [
            batch_sums(plan.parts.of(tally.words, name)).sum(axis=-1).ravel() for name in plan.bins
        ]
        counts = np.concatenate([tally.words[: plan.snapshot_size : plan.width] / 2**15, *scores])
        found = np.concatenate([state[[Row.A, Row.B, Row.LAYER_AND_C]].ravel(), counts])
        return found, np.concatenate([np.full(3 * _PARTICLES, 0.02), 0.1 * np.sqrt(counts)])

    job = plan.job(schedule, subsegment, 3, first, tuple(fields), load_arrays, True)
    return Sample(job, _PARTICLES, observe)


def samples(precision: str) -> dict[str, Callable[[], Sample]]:
    """Return a maker of each sample, by name."""
    axes = {"lon": {"min": 5, "max": 5.012, "bins": 5}, "lat": {"edges": [59, 59.003, 59.1]}}
    sinking = {
        "material": {"settling_velocity": 0.002, "deposition_velocity": 0.004, "half_life": 900}
    }
    rising = {
        "material": {"settling_velocity": -0.006, "deposition_velocity": 0.01},
        "output": {"times": [600], "height": {"edges": [0, 3, 9, 15]}, **axes},
    }
    still = sinking | still_walls()
    scored = sinking | {
        "output": {
            "times": [600],
            "average": 600,
            "exposure": True,
            "by_source": True,
            "height": {"edges": [0, 9, 12, 15, 18]},
        }
    }
    cases = (
        ("sinking", 2.0, sinking),
        ("rising", 0.0, rising),
        ("K = 0 at the walls", 2.0, still),
        ("scored along paths", 2.0, scored),
    )
    return {
        name: partial(make_sample, precision, refinement, keys) for name, refinement, keys in cases
    }
