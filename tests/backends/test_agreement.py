"""The three backends are two independent statements of one physics, on the same random words."""

import numpy as np
import pytest
from support import DT_SCHEMES, assert_same_bits
from support.features import FEATURES, assert_agree, plan_of, result_of

import gpurdm
from bench.cases import K_EQUALS_Z, random_profile
from gpurdm._backends import BACKENDS
from gpurdm._doctor import PHILOX_KNOWN_ANSWERS, philox_matches
from gpurdm._plan.variant import every_variant

pytestmark = pytest.mark.filterwarnings("ignore::gpurdm.AccuracyWarning")

PROFILES = {
    "open": K_EQUALS_Z,
    "parabolic": gpurdm.Diffusivity.parabolic(1, 1),
    "table": random_profile(1),
}
# Across the boundary of 2^32, and off the SIMD lanes' and the warps' alignment.
RANGE = [(2**32 - 1237, 2500)]
STEPS = [(scheme, "table", {}) for scheme in DT_SCHEMES] + [
    ("geodesic", "open", {}),
    ("geodesic", "parabolic", {}),
    ("ermak-nasstrom", "open", {"m": 0, "uniforms": 6}),
    ("double-block", "parabolic", {"m": 9, "terms": 1}),
]


def compare_steps(backend, scheme, profile, options, dtype, tolerance):
    z = np.random.default_rng(1).uniform(0, 1, 3001).astype(dtype)
    found, reference = (
        gpurdm.advance(z, PROFILES[profile], 0.05, 3, scheme, 2**63 + 5, 7, backend=name, **options)
        for name in (backend, "numpy")
    )
    assert found.dtype == reference.dtype == dtype
    # float32 rounding can send a rare particle the other way at a node.
    assert np.quantile(np.abs(found - reference), 1 if dtype is np.float64 else 0.99) < tolerance
    assert np.abs(found - z).mean() > 0.01


@pytest.mark.parametrize(("scheme", "profile", "options"), STEPS)
@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-6), (np.float32, 2e-4)])
def test_cpu_steps_match_numpy(scheme, profile, options, dtype, tolerance):
    compare_steps("cpu", scheme, profile, options, dtype, tolerance)


@pytest.mark.parametrize(("scheme", "profile", "options"), STEPS)
def test_cuda_steps_match_numpy(cupy, scheme, profile, options):
    compare_steps("cuda", scheme, profile, options, np.float32, 2e-4)


@pytest.mark.parametrize("feature", FEATURES)
@pytest.mark.parametrize("precision", ["float32", "float64"])
def test_cpu_runs_match_numpy(feature, precision):
    plan = plan_of(FEATURES[feature], precision)
    assert_agree(result_of(plan, "cpu", RANGE), result_of(plan, "numpy", RANGE), precision)
    assert plan.walk.variant.defines in {variant.defines for variant in every_variant()}


@pytest.mark.parametrize("feature", FEATURES)
@pytest.mark.parametrize("precision", ["float32", "float64"])
def test_cuda_runs_match_numpy(cupy, feature, precision):
    plan = plan_of(FEATURES[feature], precision)
    assert_agree(result_of(plan, "cuda", RANGE), result_of(plan, "numpy", RANGE), precision)


@pytest.mark.parametrize("feature", FEATURES)
@pytest.mark.parametrize("backend", ["cpu", "numpy"])
def test_the_same_bits_for_any_range_size(feature, backend):
    plan = plan_of(FEATURES[feature])
    cuts = [0, 1, 8, 45, 110, 333, 700]
    pieces = list(zip(cuts[:-1], np.diff(cuts).tolist(), strict=True))[::-1]
    assert_same_bits(result_of(plan, backend, [(0, 700)]), result_of(plan, backend, pieces))


def test_particles_past_two_to_the_32_have_streams_of_their_own():
    plan = plan_of(FEATURES["open column"])
    low, high = (result_of(plan, "cpu", [(first, 1000)]) for first in (0, 2**32))
    assert (low.z_mean != high.z_mean).all()


@pytest.mark.parametrize("precision", ["float32", "float64"])
@pytest.mark.parametrize("backend", ["cpu", "numpy"])
def test_philox_known_answers(backend, precision):
    assert philox_matches(BACKENDS[backend](), precision)


def test_philox_known_answers_on_cuda(cupy):
    assert philox_matches(BACKENDS["cuda"]())


def test_the_known_answers_are_random123s(shared):
    lines = (shared / "data" / "philox4x32_10.txt").read_text().splitlines()
    published = [[int(word, 16) for word in line.split()[2:]] for line in lines]
    assert published == [[*counter, *key, *words] for counter, key, words in PHILOX_KNOWN_ANSWERS]
