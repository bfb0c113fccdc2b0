"""The check of a tower's step, against runs at far shorter steps."""

import re
from dataclasses import replace

import pytest

import gpurdm
from gpurdm._engines.footprint import accuracy

# The error grows with the logarithm of the sensor's height over z0.
TOWER = {"friction_velocity": 0.3, "obukhov_length": -5, "wind_direction": 270, "height": 2}
FIELD = {"name": "field", "polygon": [[-40, -40], [0, -40], [0, 40], [-40, 40]]}
SMOOTH = {"seed": 1, "tower": TOWER | {"roughness_length": 2e-4}, "region": FIELD}
ROUGH = SMOOTH | {"tower": TOWER | {"roughness_length": 0.2}}


@pytest.fixture
def large_checks(monkeypatch):
    """Make the checks as large as the run, so that the error stands far out from their noise."""
    monkeypatch.setattr(accuracy, "_COST", 0.7)


def warning_of(case):
    """Return a case's result, the error that its warning states, and the tolerance it names."""
    with pytest.warns(gpurdm.AccuracyWarning, match="was not met") as caught:
        result = gpurdm.run(case)
    words = str(caught[0].message)
    size = re.search(r"misstate concentration_\w+ by about (\S+)% at the sensor 'sonic'", words)
    return result, float(size[1]) / 100, float(re.search(r"tolerance = (\S+) would", words)[1])


@pytest.mark.slow
@pytest.mark.usefixtures("large_checks")
def test_a_step_that_is_too_long_warns_with_the_size_of_its_error():
    case = SMOOTH | {"particles": 800_000, "tolerance": 0.02}
    rough, size, enough = warning_of(case)
    fine = gpurdm.run(case | {"tolerance": enough, "particles": 200_000})
    exact = fine.concentration_per_flux.item()
    error = 1 - exact / rough.concentration_per_flux.item()
    assert error > 4 * case["tolerance"] and 0.5 < size / error < 2
    assert 4 * rough.attrs["step_error"] == pytest.approx(size, rel=0.05)
    assert fine.attrs["step_error"] <= enough


@pytest.mark.usefixtures("large_checks")
def test_a_map_is_checked_too():
    axes = {"x": {"min": -40, "max": 0, "bins": 2}, "y": {"min": -40, "max": 40, "bins": 2}}
    case = SMOOTH | {"region": None, "output": axes, "particles": 800_000, "tolerance": 0.02}
    assert 0.08 < warning_of(case)[1] < 0.4


def test_the_check_is_the_same_over_threads_and_restarts(tmp_path):
    case = ROUGH | {"particles": 100_000, "tolerance": 0.015}
    whole = gpurdm.run(case, threads=1).attrs["step_error"]
    assert 0.5 < whole / case["tolerance"] < 1.5
    gpurdm.run(case | {"particles": 700}, checkpoint=tmp_path)
    assert gpurdm.run(case, checkpoint=tmp_path, threads=3).attrs["step_error"] == whole


@pytest.mark.parametrize("seed", range(4))
def test_noise_is_not_taken_for_an_error(seed, monkeypatch):
    """With all three runs at one step, any error that is seen is noise."""
    count, axis = accuracy._count, {"min": -20, "max": 4, "bins": 48}
    monkeypatch.setattr(
        "gpurdm._engines.footprint.accuracy._count",
        lambda problem, *rest: count(replace(problem, alpha=0.1, forward_alpha=0.1), *rest),
    )
    case = SMOOTH | {"seed": seed, "tolerance": 0.025, "output": {"x": axis, "y": axis}}
    case["tower"] = ROUGH["tower"] | {"wind_direction": [270, 200, 90], "roughness_length": 0.02}
    assert gpurdm.run(case | {"particles": 30_000}).attrs["step_error"] == 0
