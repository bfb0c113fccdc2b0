"""The kernels and NumPy are two statements of one physics, which agree in every variable."""

import pytest
from support.features import FEATURES, assert_agree, plan_of, result_of

from gpurdm._engines import engine

# Across the boundary of 2^32, and off the SIMD lanes' and the warps' alignment.
RANGE = [(2**32 - 1237, 2500)]


@pytest.mark.slow
@pytest.mark.parametrize("feature", FEATURES)
@pytest.mark.parametrize("precision", ["float32", "float64"])
def test_cpu_runs_match_numpy(feature, precision):
    plan = plan_of(FEATURES[feature], precision)
    assert_agree(result_of(plan, "cpu", RANGE), result_of(plan, "numpy", RANGE), precision)
    assert plan.job.kernel in set(engine("column").kernels())


@pytest.mark.slow
@pytest.mark.parametrize(
    "feature", ["averages of a series", "langevin's means", "plume in flight", "log-height"]
)
@pytest.mark.parametrize("precision", ["float32", "float64"])
def test_cuda_runs_match_numpy(cupy, feature, precision):
    plan = plan_of(FEATURES[feature], precision)
    assert_agree(result_of(plan, "cuda", RANGE), result_of(plan, "numpy", RANGE), precision)


def test_particles_past_two_to_the_32_have_streams_of_their_own():
    plan = plan_of(FEATURES["open column"])
    low, high = (result_of(plan, "cpu", [(first, 1000)]) for first in (0, 2**32))
    assert (low.z_mean != high.z_mean).all()
