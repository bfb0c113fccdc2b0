import numpy as np
import pytest
from support import SIGMAS

import gpurdm
from bench.cases import prairie_grass, prairie_grass_case, scores

pytestmark = pytest.mark.filterwarnings("ignore:.*similarity theory")


def test_finite_volumes_give_the_reference_values_of_run_21():
    found = gpurdm.finite_volume(prairie_grass_case("21")).concentration.values[:, 0]
    np.testing.assert_allclose(found, [0.04314, 0.02811, 0.01668, 0.00950, 0.00538], rtol=2e-3)


@pytest.mark.slow
def test_every_run_against_finite_volumes_and_the_measurements():
    data = prairie_grass()
    # A looser tolerance shortens the trials, and its longer steps make this the harder test.
    cases = [
        prairie_grass_case(run, particles=100_000, tolerance=0.01) for run in data.run.unique()
    ]
    result = gpurdm.run(cases)
    reference = np.array([gpurdm.finite_volume(case).concentration.values for case in cases])
    assert (
        np.abs(result.concentration - reference)
        <= 0.03 * reference + SIGMAS * result.concentration_stderr
    ).all()
    np.testing.assert_allclose(result.flux_remaining, 1, rtol=1e-12)
    observed = data.cy_over_q_s_m2.values
    assert scores(observed, result.concentration.values.ravel())["FAC2"] >= 0.95
    assert list(scores(observed, reference.ravel()).values()) == pytest.approx(
        [0.96, 0.10, 0.33], abs=0.01
    )
