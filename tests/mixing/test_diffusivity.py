import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gpurdm import Diffusivity


def test_values():
    np.testing.assert_allclose(Diffusivity.linear(2, 1)([0, 3]), [1, 7])
    np.testing.assert_allclose(Diffusivity.parabolic(2, 4)([0, 1, 4, 5]), [0, 1.5, 0, np.nan])
    np.testing.assert_allclose(
        Diffusivity.table([2, 1, 1, 0], [4, 2, 1, 0])([0.5, 1, 1.5]), [0.5, 2, 3]
    )
    np.testing.assert_allclose(
        Diffusivity.table([0, 1], [[0, 2], [2, 4]], times=[0, 10])(0.5, time=5), 2
    )


@pytest.mark.parametrize(
    "function",
    [
        lambda z: 1e-4 + np.exp(-((z - 0.3) ** 2) / 1e-5),
        lambda z: math.sqrt(z) * (1.001 - z),
        lambda z: 1.0 if z < 0.337 else 0.01,
        lambda z: 0.3,
    ],
    ids=["spike", "scalar only", "step", "constant"],
)
def test_a_function_is_followed_to_the_thinning(function):
    z = np.random.default_rng(1).uniform(0, 1, 20_000)
    kernel = Diffusivity.from_function(function, 0, 1)._curve.thinned
    np.testing.assert_allclose(kernel(z), [function(height) for height in z], rtol=1.5e-3)
    assert len(kernel.z) < 600


@given(
    seed=st.integers(0, 999),
    noise=st.sampled_from([0, 1e-3, 0.1]),
    thinning=st.sampled_from([0, 1e-3, 0.05]),
)
def test_thinning_keeps_k_within_its_tolerance_and_every_jump(seed, noise, thinning):
    rng = np.random.default_rng(seed)
    z = np.sort([*rng.uniform(0, 1, 300), 0.5, 0.5])
    k = (
        np.maximum(np.sin(9 * z), 0)
        * (1 + noise * rng.uniform(-1, 1, (2, 302)))
        * np.where(np.arange(302) <= z.searchsorted(0.5), 1, 3)
        + (z > 0.4) * np.arange(302) / 300
    )
    table = Diffusivity.table(z, k, times=[0, 1], thinning=thinning)._curve
    for side in ("above", "below"):
        np.testing.assert_allclose(
            table.thinned.rows(z, side), table.rows(z, side), rtol=thinning + 1e-9
        )
    assert (len(table.thinned.z) == 302) == (thinning == 0)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Diffusivity.table([0, 1, 2], [1, -1, 1]), r"row 2.*K = -1 at z = 1 is negative"),
        (lambda: Diffusivity.table([0, 1], [1, np.nan]), "row 2.*not a finite"),
        (lambda: Diffusivity.table([0, np.inf], [1, 1]), "row 2.*z is inf"),
        (lambda: Diffusivity.table([0, 2, 1, 3], [1] * 4), "row 3.*out of order"),
        (lambda: Diffusivity.table([0, 1, 1, 1, 2], [1] * 5), "three times"),
        (lambda: Diffusivity.table([0, 1], [1]), "shape"),
        (lambda: Diffusivity.table([1, 1], [1, 2]), "two different heights"),
        (lambda: Diffusivity.table([0, 1], ["a", "b"]), "numbers only"),
        (lambda: Diffusivity.table([0, 1], [[1, 1]] * 2, times=[1, 0]), "times"),
        (
            lambda: Diffusivity.table(np.arange(1_000_001), np.ones(1_000_001)),
            "1,000,001 is over the limit",
        ),
        (lambda: Diffusivity.linear(np.nan), "slope"),
        (lambda: Diffusivity.linear(0, -1), "negative"),
        (lambda: Diffusivity.parabolic(1, 0), "height"),
        (lambda: Diffusivity.from_function(lambda z: 0.5 - z, 0, 1), "is negative"),
        (lambda: Diffusivity.from_function(np.exp, 1, 0), "top"),
    ],
)
def test_bad_profiles_are_refused_with_the_cause(make, message):
    with pytest.raises(ValueError, match=message):
        make()
