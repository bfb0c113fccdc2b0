"""Bad cases are refused by name, and before any work."""

import copy
import tracemalloc

import numpy as np
import pytest

import gpurdm

COLUMN = {
    "particles": 1000,
    "diffusivity": {"kind": "linear", "slope": 1.0},
    "source": [{"z": 1.0, "mass": 1.0}],
    "output": {"times": [1.0], "z": {"min": 0, "max": 4, "bins": 4}},
}
PLUME = {
    "particles": 1000,
    "surface_layer": {"friction_velocity": 0.3, "roughness_length": 0.01},
    "source": [{"z": 1.0, "rate": 1.0}],
    "output": {"x": {"at": [50]}},
}
SERIES = COLUMN | {"source": [{"z": 1.0, "rate": [1.0, 2.0], "times": [0.0, 0.5]}]}
WINDY = PLUME | {"surface_layer": None, "diffusivity": COLUMN["diffusivity"], "wind": {"speed": 2}}


def changed(case, changes):
    case = copy.deepcopy(case)
    for dotted, value in changes.items():
        *sections, key = dotted.split(".")
        target = case
        for section in sections:
            target = target.setdefault(section, {})
            target = target[0] if isinstance(target, list) else target
        target[key] = value
    return case


@pytest.fixture
def no_work(monkeypatch):
    monkeypatch.setattr("gpurdm._api.run.LocalPool", lambda *_: pytest.fail("work began"))


@pytest.mark.parametrize(
    ("case", "changes", "message"),
    [
        (COLUMN, {"partciles": 5}, "unknown key partciles. Did you mean 'particles'"),
        (COLUMN, {"diffusivity.slop": 1}, "diffusivity.slop. Did you mean 'slope'"),
        (COLUMN, {"output.z.bin": 1}, "output.z.bin. Did you mean 'bins'"),
        (COLUMN, {"source.Mass": 1}, r"source\[1\].Mass. Did you mean 'mass'"),
        (COLUMN, {"output.dt": 1}, "belongs at the top"),
        (COLUMN, {"half_life": 1}, "material.half_life"),
        (COLUMN, {"source.times": [0, 1]}, r"source\[1\].times goes with rate"),
        (SERIES, {"source.times": None}, "rate is a list, so it needs times"),
        (SERIES, {"source.times": [0, 1, 2]}, "2 rates and 3 times"),
        (SERIES, {"source.times": [1, 0]}, r"source\[1\].times must rise"),
        (SERIES, {"source.rate": [1, -1]}, r"source\[1\].rate must be greater than or equal to 0"),
        (SERIES, {"source.start": 0.1}, "start does not go with times"),
        (SERIES, {"source.end": 0.2}, "after the last of its times"),
        (PLUME, {"source.rate": [1, 2], "source.times": [0, 1]}, "series of rates has no steady"),
        (PLUME, {"output.average": 60}, "output.average is a mean over time"),
        (PLUME, {"output.exposure": True}, "output.exposure is an integral over time"),
        (COLUMN, {"output.by_source": "yes"}, "output.by_source"),
        (COLUMN, {"output.average": 0}, "output.average must be greater than 0"),
        (COLUMN, {"output.times": {"every": 2, "until": 1}}, r"until \(1\) must be at least"),
        (COLUMN, {"output.times": {"every": 2}}, "output.times.until is missing"),
        (COLUMN, {"output.times": {"evry": 2, "until": 4}}, "times.evry. Did you mean 'every'"),
        (COLUMN, {"output.times": {"every": 1e-9, "until": 1e9}}, "the length of output.times"),
        (COLUMN, {"dt": -1}, "dt must be greater than 0"),
        (COLUMN, {"dt": np.nan}, "dt must be a finite"),
        (COLUMN, {"dt": True}, "dt must be a valid number"),
        (COLUMN, {"particles": 1.5}, "particles"),
        (COLUMN, {"particles": 0}, "particles"),
        (COLUMN, {"seed": -3}, "seed"),
        (COLUMN, {"scheme": "geodesik"}, "Did you mean 'geodesic'"),
        (COLUMN, {"scheme_options.m": 3}, "scheme_options.m is not an option"),
        (COLUMN, {"scheme": "langevin"}, "sigma_w"),
        (COLUMN, {"scheme": "langevin", "scheme_options.sigma_w": 1}, "which is 0 at z = 0"),
        (COLUMN, {"precision": "half"}, "precision"),
        (COLUMN, {"target_error": 0.01}, "particles or target_error"),
        (COLUMN, {"diffusivity.slope": -1}, "K is negative"),
        (COLUMN, {"diffusivity.slope": np.nan}, "slope must be a finite"),
        (COLUMN, {"diffusivity.height": 3}, "height does not go with a linear"),
        (COLUMN, {"diffusivity.kind": "parabolic"}, "diffusivity.height is missing"),
        (COLUMN, {"diffusivity": None}, r"\[diffusivity\] or \[surface_layer\]"),
        (COLUMN, {"diffusivity": {"file": "absent.csv"}}, "absent.csv cannot be read"),
        (COLUMN, {"diffusivity.slope": 1e30}, "could rise past"),
        (COLUMN, {"source.z": -1}, r"source\[1\].z = -1 is outside the walls"),
        (COLUMN, {"source.z": [0, 3], "domain.top": 2}, "z = 3 is outside the walls"),
        (COLUMN, {"source.z": [3, 1]}, "range"),
        (COLUMN, {"source.z": np.nan}, r"source\[1\].z must be a finite"),
        (COLUMN, {"source.rate": 1}, "either mass or rate"),
        (COLUMN, {"source.start": 5}, "must end after a source has started"),
        (COLUMN, {"source.x": 5}, "need a .wind."),
        (COLUMN, {"source": []}, "source"),
        (COLUMN, {"output.times": [2, 1]}, "output.times must rise"),
        (COLUMN, {"output.times": [-1, 1]}, "output.times must not be negative"),
        (COLUMN, {"output.times": None}, "steady state needs a wind"),
        (COLUMN, {"output.z.log": True}, "min must be positive"),
        (COLUMN, {"output.z.edges": [0, 1]}, "edges alone"),
        (COLUMN, {"output.x": {"edges": [0, 1]}}, "output.x needs a .wind."),
        (COLUMN, {"material.half_life": 0}, "material.half_life"),
        (PLUME, {"surface_layer.friction_velocity": 0}, "friction_velocity must be greater than 0"),
        (PLUME, {"surface_layer.obukhov_length": 0}, "obukhov_length must not be 0"),
        (PLUME, {"surface_layer.obukhov_length": np.nan}, "obukhov_length must not be nan"),
        (PLUME, {"source.z": 0.001}, "under surface_layer.roughness_length"),
        (PLUME, {"surface_layer.mixing_height": 0.5}, "outside the walls"),
        (PLUME, {"source.rate": None, "source.mass": 1}, "mass has no steady state"),
        (PLUME, {"output.times": [1]}, "at is only for x in a case with no times"),
        (PLUME, {"source.x": 100}, "upwind"),
        (PLUME, {"wind.speed": 3}, "sets the wind itself"),
        (WINDY, {"wind.speed": 0}, "wind.speed is 0"),
        (WINDY, {"wind.speed": [1, -1], "wind.z": [0, 9]}, "wind.speed is -1 at z = 9"),
        (WINDY, {"wind.speed": [1, 2]}, "wind.z must have as many"),
        (WINDY, {"output.y": {"edges": [0, 1]}}, "lateral_diffusivity"),
    ],
)
def test_refusals(no_work, case, changes, message):
    with pytest.raises(ValueError, match=message):
        gpurdm.run(changed(case, changes))


BINS = {"min": 0, "max": 1, "bins": 10_000}


@pytest.mark.parametrize(
    ("case", "changes", "number"),
    [
        (COLUMN, {"output.z.bins": 10**12}, "1,000,000,000,000 is over the limit of 1,000,000"),
        (
            PLUME,
            {"output.x": BINS, "output.y": BINS, "output.z": BINS},
            "1,000,000,000,000 is over",
        ),
        (COLUMN, {"output.times": range(10**10)}, "10,000,000,000 is over"),
        (COLUMN, {"output.times": np.arange(100_001)}, "100,001 is over the limit of 100,000"),
        (COLUMN, {"dt": 1e-12}, "steps per particle: .* is over the limit of 100,000,000"),
        (COLUMN, {"particles": 1e16}, "over the limit of 1,000,000,000,000,000"),
    ],
)
def test_limits_give_the_number_and_allocate_nothing(no_work, case, changes, number):
    case = changed(case, changes)
    tracemalloc.start()
    with pytest.raises(ValueError, match=number):
        gpurdm.run(case)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 20e6


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"surface_layer.obukhov_length": 0.5}, "z/L = "),
        ({"surface_layer.obukhov_length": -0.05}, "under 10 roughness lengths"),
        ({"output.x.at": [1e5]}, "above the surface layer"),
        ({"surface_layer.friction_velocity": 0.01}, "friction_velocity"),
    ],
)
def test_a_case_outside_similarity_theory_warns(changes, cause):
    with pytest.raises(gpurdm.AccuracyWarning, match=f"similarity theory.*{cause}"):
        gpurdm.run(changed(PLUME, changes))


@pytest.mark.slow
def test_a_plume_that_stalls_in_calm_air_is_an_error_not_a_hang():
    material = {"settling_velocity": 50.0, "deposition_velocity": 0}
    case = changed(PLUME, {"scheme": "gaussian", "dt": 1, "material": material, "particles": 8})
    with pytest.raises(ValueError, match="stopped making headway"):
        gpurdm.run(case)
