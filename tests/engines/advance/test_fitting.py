"""K fitted to the step in a particle's own column."""

import re
import tracemalloc
import warnings

import numpy as np
import pytest
from support import assert_mean

import gpurdm
from bench.cases import bin_masses, column
from gpurdm import Diffusivity, advance
from gpurdm._backends import BACKENDS
from gpurdm._engines.advance import accuracy, call, fitting
from gpurdm._mixing.numpy_reference.fitting import fit_to_step

LEVELS = np.arange(-20, 1, 2.0)
QUIET_WATER = np.where(LEVELS <= -10, 1e-5, 1e-2)
MINIMUM = np.where(LEVELS == -10, 1e-5, 1e-2)
STEPS = [1e-6, 1.0, 300.0, 1e5, 1e12]
quiet = pytest.mark.filterwarnings("ignore::gpurdm.AccuracyWarning")


@pytest.fixture(params=["cpu", "numpy", "cuda"])
def backend(request):
    if request.param == "cuda":
        request.getfixturevalue("emulated_gpu")
    return request.param


def own(k, count):
    return Diffusivity.columns(LEVELS, np.tile(k[:, None], count))


def fraction_below(k, seconds, bins=20):
    """Of a release in the top 5 m, by finite volumes; 20 bins reach up to -10 m."""
    expected = gpurdm.finite_volume(column(k, [-5.0, 0.0], [seconds]))
    return bin_masses(expected)[0, :bins].sum()


def wild_columns(count=3000, nodes=14):
    """They have jumps, zeros, K over 18 decades, and NaN under beds that leave 0 to 14 nodes."""
    rng = np.random.default_rng(5)
    z = np.cumsum(rng.choice([0, 1e-3, 0.3, 1, 3], (nodes, count)), axis=0) - 20
    k = rng.choice([0, 1e-12, 1e-5, 1e-2, 1, 1e6], (nodes, count))
    k = np.where(np.arange(count) % 2, k, 10 ** rng.uniform(-6, -1, k.shape))
    first = rng.integers(0, nodes + 1, count) * (rng.random(count) < 0.3)
    k[np.arange(nodes)[:, None] < first] = np.nan
    return z.astype(np.float32).astype(float), k.astype(np.float32).astype(float), first


@pytest.mark.slow
@quiet
@pytest.mark.parametrize("shared", [False, True], ids=["columns", "walls"])
@pytest.mark.parametrize(
    ("k", "seconds", "steps"),
    [(QUIET_WATER, 43200, 30), (MINIMUM, 21600, 200)],
    ids=["jump", "minimum"],
)
def test_the_mass_that_passes_is_right_where_unfitted_steps_miss_it(k, seconds, steps, shared):
    """A speed too small to matter leaves the same columns unfitted."""
    z, table = np.linspace(-5, 0, 200_000, dtype=np.float32), Diffusivity.table(LEVELS, k)
    given = (table if shared else own(k, len(z)), seconds / steps, steps)
    expected, keys = fraction_below(table, seconds), {"seed": 1, "top": 0 * z}
    allowed = 0.02 * expected + 4.4 * np.sqrt(expected * (1 - expected) / len(z))
    assert abs(np.mean(advance(z, *given, **keys) < -10) - expected) < allowed
    assert expected - np.mean(advance(z, *given, settling_velocity=1e-12, **keys) < -10) > allowed


@pytest.mark.slow
@quiet
def test_k_beyond_a_wall_plays_no_part():
    z, k = np.full(100_000, -7.9), np.where(LEVELS < -8, 1e-9, 1e-2)
    moved = advance(z, own(k, len(z)), 50, seed=1, bottom=-8.0)
    assert_mean((moved + 8) ** 2, 0.1**2 + 2 * 1e-2 * 50)


@pytest.mark.parametrize("dt", STEPS)
def test_what_the_fit_keeps(dt):
    z, k, first = wild_columns()
    moved, fitted = fit_to_step(z, k, first, dt)
    n = np.arange(len(z))[:, None]
    fixed = (n <= first) | (n == len(z) - 1) | (k == 0)
    np.testing.assert_array_equal(moved[fixed], z[fixed])
    np.testing.assert_array_equal(fitted[fixed], k[fixed])
    assert (fitted[~fixed] > 0).all() and np.isfinite(fitted[~fixed]).all()
    half = np.diff(z, axis=0) / 2
    assert ((moved - z)[:-1] <= half).all() and ((z - moved)[1:] <= half).all()


@pytest.mark.parametrize("dt", STEPS)
def test_the_fit_leaves_straight_lines_alone(dt):
    z = wild_columns(300)[0]
    k = (z - z[0]) * np.resize([0, 1e-7, 1e-2, 1e3], 300) + np.resize([0, 1e-5, 1], 300)
    moved, fitted = fit_to_step(z, k, 0, dt)
    np.testing.assert_allclose(moved, z, atol=1e-9)
    np.testing.assert_allclose(fitted, k, rtol=1e-9)


@pytest.mark.parametrize("dt", STEPS)
def test_the_fit_is_continuous_and_has_no_direction(dt):
    z, k, _ = wild_columns()
    k = np.nan_to_num(k)
    moved, fitted = fit_to_step(z, k, 0, dt)
    nudged = k * (1 + 1e-9 * np.random.default_rng(1).normal(size=k.shape))
    heights, values = fit_to_step(-z[::-1], nudged[::-1], 0, dt * (1 + 1e-9))
    np.testing.assert_allclose(-heights[::-1], moved, atol=1e-5)
    np.testing.assert_allclose(values[::-1], fitted, rtol=1e-4)


def test_the_fit_fades_with_the_step():
    z, k, first = wild_columns()
    z, k, first = z[:, ::2], k[:, ::2], first[::2]
    z = z + 1e-3 * np.arange(len(z))[:, None]  # so that no two are at one height
    moved, fitted = fit_to_step(z, k, first, 1e-14)
    np.testing.assert_allclose(moved, z, atol=1e-7)
    np.testing.assert_allclose(fitted, k, rtol=1e-3)
    for nodes in (1, 2):
        np.testing.assert_array_equal(fit_to_step(z[-nodes:], k[-nodes:], 0, 60)[1], k[-nodes:])


@pytest.mark.slow
@pytest.mark.parametrize("name", ["cpu", "cuda"])
@pytest.mark.parametrize(("precision", "error"), [("float32", 2e-3), ("float64", 1e-8)])
def test_the_kernel_fits_as_numpy_does(request, name, precision, error):
    if name == "cuda":
        request.getfixturevalue("emulated_gpu")
    z, k, first = wild_columns(700)
    first, k[-1] = np.minimum(first, len(z) - 1), np.nan_to_num(k[-1])
    walls = np.sort(np.random.default_rng(2).uniform(-25, 0, (2, 700)), axis=0).astype(precision)
    heights = np.zeros(700, precision)
    fields = fitting.OwnFields(heights, heights, z, k, first.astype(float), *walls, heights)
    for dt in STEPS:
        found = []
        for each in (name, "numpy"):
            ((_, job, fitted),) = fitting.in_chunks(fields, dt)
            BACKENDS[each]().launch(job, 0, 700)
            found.append(fitted)
        np.testing.assert_allclose(found[0].levels, found[1].levels, atol=error)
        np.testing.assert_allclose(found[0].k, found[1].k, rtol=error)


@pytest.mark.slow
@quiet
@pytest.mark.parametrize("dt", [20.0, 3000.0])
def test_the_same_bits_whether_layers_or_whole_columns_are_fitted(dt, backend, monkeypatch):
    """Whole columns go in three chunks, the last of one particle. Some particles settle."""
    levels, k, first = wild_columns(601)
    k[-1], rng = np.nan_to_num(k[-1]), np.random.default_rng(4)
    bottom, z, top = np.sort(rng.uniform(-25, 0, (3, 601)), axis=0).astype(np.float32)
    settling = np.where(first % 3 == 1, 1e-4, 0)
    keys = {"bottom": bottom, "top": top, "settling_velocity": settling}
    keys |= {"K": Diffusivity.columns(levels, k), "dt": dt, "seed": 3, "backend": backend}
    monkeypatch.setattr(fitting, "_SCRATCH_BYTES", 300 * 2 * 16 * 4)
    monkeypatch.setattr(call, "meets_few_layers", lambda *_: False)
    whole = advance(z, steps=3, **keys)
    assert np.mean(whole != z) > 0.8
    monkeypatch.setattr(call, "meets_few_layers", lambda *_: True)
    np.testing.assert_array_equal(advance(z, steps=3, **keys), whole)
    if backend != "numpy":  # which steps in float64, and rounds once in each call
        for step in range(3):
            z = advance(z, first_step=step, **keys)
        np.testing.assert_array_equal(z, whole)


@quiet
def test_whole_columns_are_fitted_on_the_device(cupy):
    z, k = np.linspace(-20, 0, 700, dtype=np.float32), np.outer(MINIMUM, np.linspace(1, 2, 700))
    expected = advance(z, Diffusivity.columns(LEVELS, k), 100, 4, seed=2, backend="numpy")
    found = advance(cupy.asarray(z), Diffusivity.columns(LEVELS, cupy.asarray(k)), 100, 4, seed=2)
    assert np.quantile(np.abs(found.get() - expected), 0.99) < 2e-3


@quiet
def test_whole_columns_are_fitted_in_bounded_memory(monkeypatch):
    monkeypatch.setattr(fitting, "_SCRATCH_BYTES", 2**20)
    z, k = np.full(200_000, -1, np.float32), own(MINIMUM, 200_000)
    advance(z[:1], own(MINIMUM, 1), 60, 5)
    tracemalloc.start()
    try:
        advance(z, k, 60, 5)
        assert tracemalloc.get_traced_memory()[1] < 2**20 + 6 * z.nbytes
    finally:
        tracemalloc.stop()


@pytest.mark.slow
@pytest.mark.parametrize("k", [QUIET_WATER, MINIMUM], ids=["jump", "minimum"])
def test_a_step_that_the_fit_makes_good_is_not_warned_of(k):
    jump = Diffusivity.table([-20, -10, -10, 0], [1e-5, 1e-5, 1e-2, 1e-2])
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        advance(np.full(9, -2.0), own(k, 9), 60)
        advance(np.full(9, -2.0), jump, 60)


@pytest.mark.slow
@pytest.mark.parametrize(("shared", "dt", "settling"), [(True, 720, 0), (False, 200, 1e-9)])
def test_a_warning_states_the_error_to_a_factor_of_two(shared, dt, settling, monkeypatch):
    monkeypatch.setattr(accuracy, "_work_to_next_check", {})
    z, table = np.linspace(-5, 0, 50_000, dtype=np.float32), Diffusivity.table(LEVELS, MINIMUM)
    k, keys = table if shared else own(MINIMUM, len(z)), {"seed": 1, "settling_velocity": settling}
    with pytest.warns(gpurdm.AccuracyWarning, match="would do") as caught:
        passed = np.mean(advance(z, k, dt, 14400 // dt, **keys) < -10)
    stated = float(re.search(r"about (\d+)%", str(caught[0].message))[1]) / 100
    assert 0.5 < stated / abs(passed - fraction_below(table, 14400)) < 2
