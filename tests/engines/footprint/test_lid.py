"""The top of the boundary layer: the lid, and the flags of records that it bears on."""

import numpy as np
import pandas as pd
import pytest
from support import SIGMAS, assert_same_bits

import gpurdm
from bench import random_towers, towers

pytestmark = pytest.mark.filterwarnings("ignore:.*records were (run but are doubtful|not run)")
TOWER = {"friction_velocity": 0.35, "obukhov_length": -30, "wind_direction": 270}
TALL = {"height": 100, "roughness_length": 0.5}
LOW = {"height": 2, "roughness_length": 0.1}


def run(tower, near=0, far=40, **keys):
    strip = [[-far, -2e4], [-near, -2e4], [-near, 2e4], [-far, 2e4]]
    tower = tower if "file" in tower else TOWER | tower
    usual = {"seed": 1, "particles": 200, "tower": tower, "region": {"polygon": strip}}
    return gpurdm.run(usual | keys)


def reasons(result):
    names = np.array(result.flag.flag_meanings.split())
    return [" ".join(names[bits & result.flag.flag_masks > 0]) for bits in result.flag.values]


def assert_close(result, name, expected, error=0.0, share=0.0):
    noise = np.hypot(result[f"{name}_stderr"].values, error)
    assert (np.abs(result[name].values - expected) <= share * expected + SIGMAS * noise).all()


@pytest.mark.slow
@pytest.mark.parametrize(("length", "near"), [(-2, 150), (np.inf, 400), (30, 1000)])
def test_far_downwind_the_layer_is_well_mixed(length, near):
    """All that a strip emits is carried by the wind under the lid, at one concentration."""
    tower = LOW | {"obukhov_length": length, "boundary_layer_height": 10}
    sensors = [{"z": z} for z in (0.3, 5, 9.9)]
    result = run(tower, near, near + 300, sensor=sensors, particles=6000)
    mixed = 300 / (0.35 * towers.carried((0.1, 1 / length, 2.5, 2.0, 1.25), 10))
    assert_close(result, "concentration_per_flux", mixed, share=0.02)  # 4 x tolerance
    assert_close(result, "flux_fraction", 0)


@pytest.mark.slow
def test_particles_that_go_forward_under_a_lid_agree():
    layer, box = (0.1, -1 / 6, 2.5, 2.0, 1.25), (1.0, 40.0, 2e4)
    scores = towers.forward(4000, 1, layer, (1.5, 2.5), box, 3.0)
    tower = LOW | {"friction_velocity": 1.0, "obukhov_length": -6, "boundary_layer_height": 3}
    result = run(tower, 1, 40, sensor={"path": [[0, 0, 1.5], [0, 0, 2.5]]}, particles=50_000)
    for name, each in zip(random_towers.NAMES, scores, strict=True):
        # Each way has its own error of first order in the step, of about alpha.
        assert_close(result, name, each.mean(), each.std() / np.sqrt(len(each)), 0.02)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_a_random_tower_agrees_with_the_scalar_loop(seed):
    expected, differences, errors = random_towers.differences(seed, 4000)
    assert (np.abs(differences) <= 0.02 * np.abs(expected) + SIGMAS * errors).all()


def test_a_tall_tower_is_flagged_and_its_lid_matters():
    """An independent program gave 4.8 s/m with the lid, and 1.9 with none."""
    flagged = run(TALL | {"obukhov_length": [-30, 10]}, 0, 500)
    assert reasons(flagged) == ["outside_surface_layer"] * 2
    result = run(TALL | {"boundary_layer_height": 1200}, 0, 15_000, particles=40_000)
    assert_close(result, "concentration_per_flux", 4.8, share=0.02)
    assert "lid" not in result.assumed and result.boundary_layer_height == 1200


def test_the_surface_layer_is_a_tenth_of_the_boundary_layer():
    tower = {"height": 30, "roughness_length": 0.1, "obukhov_length": np.inf}
    result = run(tower | {"boundary_layer_height": [400, 250, 30]}, 0, 500)
    assert reasons(result) == ["", "outside_surface_layer", "sensor_above_lid"]
    assert result.concentration_per_flux.notnull().values.ravel().tolist() == [True, True, False]
    # With no lid, these layers are about 1,000 and 170 m deep.
    assert reasons(run(tower | {"obukhov_length": [-100, 60]}, 0, 500)) == [
        "",
        "outside_surface_layer",
    ]


def test_a_long_fetch_with_no_lid_warns():
    with pytest.warns(gpurdm.AccuracyWarning, match="boundary_layer_height is needed"):
        result = run(LOW | {"obukhov_length": [-30, np.inf]}, 0, 5000)
    assert reasons(result) == ["needs_lid", ""] and "there is no lid" in result.assumed


def test_a_lid_that_nothing_reaches_changes_nothing():
    with_lid = run(LOW | {"boundary_layer_height": 900}).drop_vars("boundary_layer_height")
    assert_same_bits(with_lid, run(LOW))


def test_the_lid_is_a_list_or_a_column_and_a_checkpoint_knows_it(tmp_path):
    frame = pd.DataFrame({"USTAR": 0.35, "L": -30, "WD": 270, "zi (km)": [0.004, 0.008, -9999]})
    tower = LOW | {"file": frame, "boundary_layer_height": "zi"}
    result = run(tower)
    listed = run(LOW | {"boundary_layer_height": [4, 8, 8]})
    np.testing.assert_array_equal(result.flux_fraction[:2], listed.flux_fraction[:2])
    assert reasons(result)[2] == "missing_value"
    assert 'boundary_layer_height = "zi (km)"' in run(LOW | {"file": frame}).assumed

    case = {"particles": 50, "tower": tower, "region": {"circle": {"radius": 9}}}
    gpurdm.run(case, checkpoint=tmp_path)
    frame["zi (km)"] *= [2, 1, 1]
    with pytest.raises(ValueError, match="differs in tower"):
        gpurdm.run(case, checkpoint=tmp_path)


@pytest.mark.parametrize(
    ("lid", "message"),
    [
        (1.2, "a sensor is not under boundary_layer_height"),
        (-5, "tower.boundary_layer_height must be greater than 0"),
        ("PBLH", "names a column, and so goes with tower.file"),
        (2.5, "too low for a fetch of 30,000 m"),
    ],
)
def test_a_bad_lid_is_refused_by_name(lid, message):
    with pytest.raises(ValueError, match=message):
        run(LOW | {"boundary_layer_height": lid}, 0, 30_000)
