"""Settling, deposition, decay and K(z, t), all with no dt given."""

import numpy as np
import pytest
from support import SIGMAS

import gpurdm
from bench.cases import K_EQUALS_Z, PYCNOCLINE, bin_masses, column, total_variation, z_edges
from gpurdm import Diffusivity, exact

CONSTANT, CHANNEL = Diffusivity.table([0, 1], [1, 1]), Diffusivity.parabolic(0.008, 10)
_Z, _HOURS = np.linspace(0, 1000, 41), np.linspace(0, 43200, 13)
_DEPTH = (100 + 900 * _HOURS / 43200)[:, None]
GROWING = Diffusivity.table(_Z, 0.1 + 0.4 * _Z * np.maximum(1 - _Z / _DEPTH, 0) ** 2, times=_HOURS)


def run(case):
    result = gpurdm.run({"particles": 400_000} | case)
    parts = result.mass_remaining + result.mass_deposited + result.mass_decayed
    np.testing.assert_allclose(parts, result.mass_released, rtol=1e-12)
    np.testing.assert_allclose(
        bin_masses(result).sum(axis=1) + result.mass_outside, result.mass_remaining, rtol=1e-9
    )
    return result


@pytest.mark.slow
def test_the_rouse_profile():
    result = run(
        column(
            CHANNEL,
            [0, 10],
            [6000],
            material={"settling_velocity": 0.002, "deposition_velocity": 0},
        )
    )
    expected = np.diff(exact.rouse_profile(z_edges(result), 0.008, 10, 0.002, cumulative=True))
    assert total_variation(bin_masses(result)[0], expected) < 0.01
    assert result.mass_deposited == 0


@pytest.mark.slow
@pytest.mark.parametrize(("velocity", "source"), [(0.5, 0.3), (5, 0), (1e6, 0.3)])
def test_a_partly_absorbing_floor(velocity, source):
    result = run(column(CONSTANT, source, [0.02, 0.3], material={"deposition_velocity": velocity}))
    for time, found, deposited in zip(
        result.time.values, bin_masses(result), result.mass_deposited, strict=True
    ):
        expected = np.diff(
            exact.absorbing_floor(z_edges(result), time, source, 1, 1, velocity, cumulative=True)
        )
        assert total_variation(found, expected) < 0.01
        assert abs(deposited - (1 - expected.sum())) < 0.01


CASES = {
    "sediment": column(CHANNEL, [0, 10], [600, 1800, 3600], material={"settling_velocity": 0.002}),
    "slower deposition than settling": column(
        CONSTANT, 0.5, [0.3], material={"settling_velocity": 2, "deposition_velocity": 0.7}
    ),
    "faster deposition than settling": column(
        CONSTANT, 0.5, [0.2], material={"settling_velocity": 1, "deposition_velocity": 4}
    ),
    "nearly all deposited": column(
        CONSTANT, 0.5, [0.2, 1], material={"settling_velocity": 2, "deposition_velocity": 8}
    ),
    "rising and sticking": column(
        CONSTANT, 0.2, [0.1], material={"settling_velocity": -2, "deposition_velocity": 1}
    ),
    "sinking through a pycnocline": column(
        PYCNOCLINE, -2, [3600, 60000], material={"settling_velocity": 3e-4, "half_life": 1e5}
    ),
    "a release on a floor that keeps what settles": column(
        CONSTANT, 0, [0.05], material={"settling_velocity": 2}
    ),
    "a growing boundary layer": column(GROWING, 20, [3600, 14400, 43200]),
    "a gas in a growing layer": column(
        GROWING, 20, [7200, 43200], material={"deposition_velocity": 0.005, "half_life": 2e4}
    )
    | {"source": [{"z": 20, "rate": 1 / 7200, "end": 7200}]},
    "a ground release over grass": {
        "seed": 1,
        "surface_layer": {"friction_velocity": 0.3, "roughness_length": 0.05},
        "material": {"deposition_velocity": 0.01},
        "source": [{"z": 0.05, "mass": 1}],
        "output": {"times": [60], "z": {"min": 0, "max": 40, "bins": 40}},
    },
}


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_against_finite_volumes(name):
    result, reference = run(CASES[name]), gpurdm.finite_volume(CASES[name])
    assert total_variation(bin_masses(result), bin_masses(reference)).max() < 0.01
    for moment in ("z_mean", "z_std"):
        noise = 2 * SIGMAS / np.sqrt(400_000 * (1 - reference.mass_deposited))
        assert (np.abs(result[moment] - reference[moment]) < (0.01 + noise) * reference.z_std).all()
    for part in ("mass_deposited", "mass_decayed"):
        assert np.abs(result[part] - reference[part]).max() < 0.01


@pytest.mark.slow
def test_decay_follows_the_half_life():
    result = run(column(K_EQUALS_Z, 1, [1, 2, 6], (0, 9), material={"half_life": 2.0}))
    share = 2 ** (-result.time / 2)
    assert (
        np.abs(result.mass_remaining - share) < SIGMAS * np.sqrt(share * (1 - share) / 400_000)
    ).all()


def test_settling_through_still_water_is_plain_falling():
    still = Diffusivity.table([0, 10], [0, 0])
    result = run(column(still, [4, 8], [1, 3, 5], material={"settling_velocity": 2.0}, dt=0.5))
    np.testing.assert_allclose(
        result.mass_deposited, [0, 0.5, 1], atol=SIGMAS * 0.5 / np.sqrt(400_000)
    )
    assert result.z_mean[0] == pytest.approx(4, abs=0.01) and np.isnan(result.z_mean[2])


@pytest.mark.filterwarnings("ignore::gpurdm.AccuracyWarning")
def test_mixing_alone_deposits_nothing_and_the_deposit_converges_with_dt():
    """OpenDrift 1418."""
    assert run(column(CONSTANT, 0, [1], dt=0.1)).mass_deposited == 0
    case = column(CONSTANT, 0.5, [0.2], material={"settling_velocity": 3.0})
    expected = gpurdm.finite_volume(case).mass_deposited.item()
    errors = [
        abs(run(case | {"dt": dt}).mass_deposited.item() - expected) for dt in (0.2, 0.05, 0.002)
    ]
    assert errors[0] > errors[1] > errors[2]
    assert errors[2] < SIGMAS * 0.5 / np.sqrt(400_000)


@pytest.mark.slow
def test_a_deposition_velocity_means_nothing_where_k_is_zero():
    case = column(CHANNEL, 5, [60], particles=100)
    with pytest.raises(ValueError, match="deposition_velocity = 0.01.*K is 0.*raise domain.bottom"):
        gpurdm.run(case | {"material": {"settling_velocity": 0.002, "deposition_velocity": 0.01}})
    with pytest.warns(gpurdm.AccuracyWarning, match="All that settles deposits"):
        gpurdm.run(case | {"material": {"settling_velocity": 0.002, "deposition_velocity": 0.001}})


def test_k_is_never_stretched_past_its_last_time():
    with pytest.raises(ValueError, match="covers only 0 to 43200"):
        gpurdm.run(column(GROWING, 20, [50000]))
