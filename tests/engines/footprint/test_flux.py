"""The flux from forward trajectories: exact limits, the backward flux, and its noise."""

import itertools

import numpy as np
import pytest
from scipy import stats
from support import FALSE_ALARM, SIGMAS

import gpurdm
from gpurdm._engines.footprint import accuracy

pytestmark = pytest.mark.filterwarnings("ignore:.*records were run but are doubtful")
TOWER = {"friction_velocity": 0.3, "obukhov_length": -20, "wind_direction": 270}
TOWER |= {"height": 1.0, "roughness_length": 0.2}
# So little deposits that nothing changes, except that backward trajectories give the flux.
BACKWARD = {"material": {"deposition_velocity": 1e-12}}


def strips(*edges, half=1e4):
    """Return regions that lie between these distances upwind."""
    pairs = itertools.pairwise(edges)
    return [{"polygon": [[-a, -half], [-b, -half], [-b, half], [-a, half]]} for a, b in pairs]


def run(tower=(), **keys):
    return gpurdm.run({"seed": 1, "particles": 20_000, "tower": TOWER | dict(tower)} | keys)


def flux(result, name="flux_fraction"):
    return result[name].values.ravel(), result[f"{name}_stderr"].values.ravel()


def test_an_unbounded_field_gives_all_the_flux():
    """Nearly every trajectory scores 1, and the error stays that of a few that might not."""
    (value,), (error,) = flux(run({"obukhov_length": -2}, region=strips(-100, 1000)))
    assert 0 < error < 1e-3 and 1 - SIGMAS * error < value < 1 + 1e-5


def test_under_a_lid_the_flux_is_what_the_wind_carries_above_the_sensor():
    """The outer sensors are within a step of the ground and of the lid."""
    heights = np.array([0.202, 1.0, 2.98])
    tower = {"obukhov_length": np.inf, "boundary_layer_height": 3}
    result = run(tower, sensor=[{"z": z} for z in heights], region=strips(-30, 120))
    below, whole = (z * np.log(z / 0.2) - z + 0.2 for z in (heights, 3))
    values, errors = flux(result)
    assert (np.abs(values - (1 - below / whole)) < SIGMAS * errors).all()


def test_the_flux_is_far_less_noisy_than_the_backward_one_and_c_per_e_is_the_same():
    keys = {"tower": {"height": 4, "roughness_length": 0.03}, "region": {"circle": {"radius": 200}}}
    forward, backward = run(**keys), run(**keys | BACKWARD)
    assert flux(forward)[1] < flux(backward)[1] / 5
    held = (each.concentration_per_flux for each in (forward, backward))
    np.testing.assert_allclose(*held, rtol=1e-6)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:tower.fetch is")
def test_both_ways_agree_downwind_on_a_slope_and_where_the_fetch_cuts_a_region():
    keys = {"tower": {"sigma_u": 1.2, "fetch": 6}, "particles": 500_000}
    keys |= {"region": strips(-6, 0, 3, 20) + strips(0, 5, half=0.5)}
    keys |= {"sensor": [{}, {"path": [[0, -1, 0.4], [1, 0, 0.4], [0, 2, 1.5]]}]}
    (forward, error), (backward, other) = flux(run(**keys)), flux(run(**keys | BACKWARD))
    allowed = 0.02 * np.abs(backward)  # 4 x tolerance
    assert (np.abs(forward - backward) < allowed + SIGMAS * np.hypot(error, other)).all()


@pytest.mark.slow
def test_with_deposition_a_narrow_cell_is_like_a_region():
    """Few touchdowns fall in it again, so it hardly matters that a region spares those."""
    keys = {"material": {"deposition_velocity": 0.1}, "particles": 1_000_000}
    cell = {"x": {"edges": [-8, -2]}, "y": {"edges": [0, 0.1]}}
    result = run(region={"polygon": [[-8, 0], [-2, 0], [-2, 0.1], [-8, 0.1]]}, output=cell, **keys)
    (backward, error), (forward, other) = (
        flux(result),
        0.6 * np.array(flux(result, "flux_footprint")),
    )
    assert abs(forward - backward) < 0.02 * backward + SIGMAS * np.hypot(error, other)
    assert forward < 0.6 * flux(run(output=cell), "flux_footprint")[0]


@pytest.mark.slow
def test_a_step_that_is_too_long_for_the_flux_warns(monkeypatch):
    """The forward step is at its worst in free convection."""
    monkeypatch.setattr(accuracy, "_COST", 0.7)
    keys = {"tower": {"obukhov_length": -0.05, "roughness_length": 0.01}, "region": strips(3, 30)}
    fine = run(**keys, particles=200_000, tolerance=0.002)
    with pytest.warns(gpurdm.AccuracyWarning, match="misstate flux_fraction"):
        rough = run(**keys, particles=500_000, tolerance=0.01)
    error = abs(flux(fine)[0] / flux(rough)[0] - 1)
    assert error > 4 * 0.01 and 0.5 < 4 * rough.attrs["step_error"] / error < 2


def test_the_long_steps_of_the_check_end_in_free_convection():
    """One such step can carry a trajectory to four times its height."""
    tower = {"obukhov_length": -0.2, "height": 4, "roughness_length": 0.03}
    assert run(tower, region=strips(0, 30), particles=200_000).flux_fraction > 0.9


@pytest.mark.slow
def test_the_errors_of_a_map_of_several_records_match_the_scatter_over_seeds():
    axis, seeds = {"min": -6, "max": 6, "bins": 6}, 60
    keys = {"tower": {"wind_direction": [240, 45]}, "output": {"x": axis, "y": axis}}
    runs = [run(seed=seed, particles=3000, **keys) for seed in range(seeds)]
    values, errors = np.transpose([flux(each, "flux_footprint") for each in runs], (1, 0, 2))
    seen = (values != 0).mean(axis=0) > 0.9
    ratios = values[:, seen].var(axis=0, ddof=1) / np.mean(errors[:, seen] ** 2, axis=0)
    freedom = (seeds - 1) * seen.sum()
    assert FALSE_ALARM < stats.chi2.cdf(freedom * ratios.mean(), freedom) < 1 - FALSE_ALARM
