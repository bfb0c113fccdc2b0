"""The solver and the exact solutions check each other."""

from functools import partial

import numpy as np
import pytest
from scipy import integrate

import gpurdm
from bench.cases import K_EQUALS_Z, bin_masses, column, total_variation, z_edges
from gpurdm import Diffusivity, exact

CONSTANT, PARABOLIC = Diffusivity.linear(0, 2.0), Diffusivity.parabolic(0.008, 10)
SOLUTIONS = {
    "linear, from the floor": (
        column(K_EQUALS_Z, 0, [1], (0, 4)),
        partial(exact.linear_diffusivity, t=1),
    ),
    "linear": (
        column(K_EQUALS_Z, 4, [1], (0, 20)),
        partial(exact.linear_diffusivity, t=1, source=4),
    ),
    "constant": (
        column(CONSTANT, 1, [0.5], (0, 6)),
        partial(exact.constant_diffusivity, t=0.5, source=1, k=2),
    ),
    **{
        f"constant under a top, t = {t}": (
            column(CONSTANT, 2.9, [t], (0, 3), domain={"top": 3}),
            partial(exact.constant_diffusivity, t=t, source=2.9, k=2, top=3),
        )
        for t in (0.02, 0.5)
    },
    "parabolic": (
        column(PARABOLIC, 1, [300]),
        partial(exact.parabolic_diffusivity, t=300, source=1, slope=0.008, height=10),
    ),
    "absorbing": (
        column(CONSTANT, 1, [0.5], (0, 3), domain={"top": 3}, material={"deposition_velocity": 4}),
        partial(exact.absorbing_floor, t=0.5, source=1, k=2, top=3, deposition_velocity=4),
    ),
    **{
        f"rouse, w = {w}": (
            column(
                PARABOLIC,
                5,
                [1e5],
                (0.1, 10),
                domain={"bottom": 0.1},
                material={"settling_velocity": w, "deposition_velocity": 0},
            ),
            partial(exact.rouse_profile, slope=0.008, height=10, settling_velocity=w, bottom=0.1),
        )
        for w in (-0.002, 0.002, 0.012)
    },
}


@pytest.mark.parametrize("name", SOLUTIONS)
def test_against_the_exact_solutions(name):
    case, solution = SOLUTIONS[name]
    result = gpurdm.finite_volume(case)
    assert (
        total_variation(bin_masses(result)[0], np.diff(solution(z_edges(result), cumulative=True)))
        < 2e-4
    )


@pytest.mark.parametrize("name", SOLUTIONS)
def test_each_density_integrates_to_its_cumulative_form(name):
    case, solution = SOLUTIONS[name]
    low, high = 0.3, 0.9 * case["output"]["z"]["max"]
    assert integrate.quad(solution, low, high)[0] == pytest.approx(
        np.diff(solution([low, high], cumulative=True))[0]
    )


def test_moments_budget_and_a_continuous_decaying_source():
    moments = gpurdm.finite_volume(column(K_EQUALS_Z, 0, [2], (0, 4)))
    np.testing.assert_allclose([moments.z_mean, moments.z_std, moments.z_skewness], 2, rtol=2e-3)
    case = column(K_EQUALS_Z, 0, [1, 3], (0, 4), material={"half_life": np.log(2)})
    result = gpurdm.finite_volume(case | {"source": [{"z": 1, "rate": 2.0, "end": 2}]})
    np.testing.assert_allclose(
        result.mass_remaining, 2 * np.array([1 - np.exp(-1), np.exp(-1) - np.exp(-3)]), rtol=5e-4
    )
    np.testing.assert_allclose(result.mass_remaining + result.mass_decayed, [2, 4], rtol=1e-9)


def test_k_that_changes_in_time_is_a_stretched_clock():
    growing = Diffusivity.table([0, 60], [[0, 0], [0, 120]], times=[0, 1])  # K = 2 t z
    result = gpurdm.finite_volume(column(growing, 2, [1], (0, 12)))
    expected = np.diff(exact.linear_diffusivity(z_edges(result), 1, 2, cumulative=True))
    assert total_variation(bin_masses(result)[0], expected) < 2e-4


def test_a_plume_in_a_uniform_wind_is_a_column_in_time():
    case = column(K_EQUALS_Z, 0, [], (0, 12), wind={"speed": 4.0}, source=[{"z": 2, "rate": 3.0}])
    case["output"] = {"x": {"at": [4.0]}, "z": case["output"]["z"]}
    result = gpurdm.finite_volume(case)
    expected = np.diff(exact.linear_diffusivity(z_edges(result), 1, 2, cumulative=True))
    assert total_variation(bin_masses(result)[0] * 4 / 3, expected) < 2e-4
