"""A column, walls, a settling speed and a number for each particle."""

import tracemalloc
import warnings

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import cumulative_trapezoid
from scipy.special import gammaincc
from support import DT_SCHEMES, assert_law, assert_mean

import gpurdm
from bench.cases import K_EQUALS_Z, PYCNOCLINE, bin_masses, column, z_edges
from gpurdm import Diffusivity, advance
from gpurdm._engines.advance import accuracy

pytestmark = pytest.mark.filterwarnings("ignore::gpurdm.AccuracyWarning")
EDGES = np.linspace(0, 1, 21)
LEVELS = np.array([0, -1, -3, -3, -6, -10, -25, -40.0])


@pytest.fixture(params=["cpu", "numpy", "cuda"])
def backend(request):
    if request.param == "cuda":
        request.getfixturevalue("emulated_gpu")
    return request.param


def ocean(count, dtype=np.float32):
    """Rough K with a jump, NaN under each bed, and walls that cut layers or lie past the levels."""
    rng = np.random.default_rng(3)
    bottom, top = -rng.uniform(4, 50, count), rng.uniform(-2, 1, count)
    k = 10 ** rng.uniform(-4, -1, (len(LEVELS), count))
    k[LEVELS[:, None] < bottom] = np.nan
    z = np.clip(rng.uniform(bottom, top).astype(dtype), bottom.astype(dtype), top.astype(dtype))
    return z, k, {"bottom": bottom, "top": top}


@pytest.mark.parametrize("dt", [10.0, 3000.0, 1e7])
def test_a_mixed_tracer_stays_mixed_in_each_column(dt):
    """All share K's shape, so a bias could not average out over the columns."""
    z, _, walls = ocean(400_000)
    k = np.outer([0, 0.02, 0.05, 1e-4, 1e-3, 0.01, 1e-4, 1e-3], np.linspace(0.5, 2, len(z)))
    walls = {"bottom": np.where(np.arange(len(z)) % 2, -8.0, -45.0), "top": 0}
    z = walls["bottom"] * np.random.default_rng(1).random(len(z))
    moved = advance(z.astype(np.float32), Diffusivity.columns(LEVELS, k), dt, 5, seed=1, **walls)
    assert np.abs(moved - z).mean() > 0.1
    for part in (slice(0, None, 2), slice(1, None, 2)):
        assert_law((moved / walls["bottom"])[part], EDGES, EDGES)


@pytest.mark.slow
@pytest.mark.parametrize("dt", [30.0, 1000.0, 1e5])
@pytest.mark.parametrize("settling", [-5e-4, 3e-4])
def test_a_rising_or_sinking_tracer_keeps_its_balance(dt, settling):
    """Each has its own multiple of one K and one speed, and so the same balance."""
    levels, shape = np.array([-12, -8, -6, -6, -2, 0.0]), np.array([1, 3, 2, 8, 20, 0.6]) * 1e-3
    fine = np.linspace(-12, 0, 240_001)
    potential = cumulative_trapezoid(settling / np.interp(fine, levels, shape), fine, initial=0)
    law = cumulative_trapezoid(np.exp(-potential), fine, initial=0)
    rng = np.random.default_rng(2)
    scale, z = rng.uniform(0.3, 3, 300_000), np.interp(rng.random(300_000), law / law[-1], fine)
    k = Diffusivity.columns(levels, np.outer(shape, scale))
    moved = advance(z.astype(np.float32), k, dt, 8, seed=1, settling_velocity=settling * scale)
    edges = np.linspace(-12, 0, 41)
    assert np.abs(moved - z).mean() > 0.3
    assert_law(moved, edges, np.interp(edges, fine, law / law[-1]))


@pytest.mark.slow
@pytest.mark.parametrize("scheme", ["geodesic", "milstein"])
def test_a_sinking_cloud_follows_the_equation(scheme):
    k = Diffusivity.table([0, 4, 10], [0.002, 0.02, 0.01])
    material = {"settling_velocity": 0.004, "deposition_velocity": 0}
    expected = gpurdm.finite_volume(column(k, 7, [600], material=material))
    moved = advance(np.full(60_000, 7.0), k, 2.0, 300, scheme, 1, settling_velocity=0.004)
    assert_law(moved, z_edges(expected), np.append(0, np.cumsum(bin_masses(expected)[0])))


@pytest.mark.slow
def test_with_no_mixing_particles_fall_at_their_own_speeds(backend):
    speeds = np.linspace(-0.01, 0.01, 101)
    k = Diffusivity.columns([0, -100], np.zeros((2, 101)))
    moved = advance(np.full(101, -50.0), k, 100, 10, settling_velocity=speeds, backend=backend)
    np.testing.assert_allclose(moved, -50 - 1000 * speeds, atol=0.2)
    assert moved[50] == -50


@pytest.mark.slow
@pytest.mark.parametrize("flip", [1, -1])
def test_settling_carries_particles_through_a_zero_of_k(flip, backend):
    """The time to reach it has an inverse gamma law."""
    k, count = Diffusivity.table(flip * np.array([-20, -10, 0]), [0.01, 0, 0.02]), 3000
    keys = {"settling_velocity": flip * 5e-4, "backend": backend, "seed": 1}
    moved = advance(np.full(count, -9.0 * flip), k, 30, 120, **keys)
    assert_mean(flip * moved < -10, gammaincc(0.25, 1 / 7.2))


@pytest.mark.slow
@pytest.mark.parametrize("k", [0, 1e-7, 1e-5])
def test_a_pile_forms_in_weak_k(k):
    z, own = np.linspace(-20, 0, 20_000), Diffusivity.columns([0, -20], np.full((2, 20_000), k))
    moved = advance(z, own, 60, 80, seed=1, settling_velocity=-0.01)
    assert_mean(-moved, max(k / 0.01, 1e-6 * 0.6))


@pytest.mark.slow
@pytest.mark.parametrize("scheme", DT_SCHEMES)
def test_the_backends_agree(scheme, emulated_gpu):
    z, k, walls = ocean(700, np.float64)
    keys = walls | {"settling_velocity": np.linspace(-1e-3, 1e-3, 700), "scheme": scheme, "seed": 2}
    expected = advance(z, Diffusivity.columns(LEVELS, k), 200, 3, backend="numpy", **keys)
    assert np.abs(expected - z).mean() > 1
    for name in ("cpu", "cuda") if scheme == "geodesic" else ("cpu",):
        found = advance(z, Diffusivity.columns(LEVELS, k), 200, 3, backend=name, **keys)
        np.testing.assert_allclose(found, expected, atol=1e-5)


def test_device_arrays_stay_on_the_device(cupy):
    z, k, walls = ocean(700)
    arrays = walls | {"settling_velocity": np.linspace(-1e-3, 0, 700), "ids": np.arange(700)[::-1]}
    z[5] = np.nan
    expected = advance(z, Diffusivity.columns(LEVELS, k), 50, seed=2, backend="numpy", **arrays)
    there = Diffusivity.columns(LEVELS, cupy.asarray(k))
    keys = {name: cupy.asarray(each) for name, each in arrays.items()} | {"top": walls["top"]}
    found = advance(cupy.asarray(z), there, 50, seed=2, **keys)
    np.testing.assert_allclose(found.get(), expected, atol=2e-3)
    k[3, 9] = -1
    with pytest.raises(ValueError, match=r"k\[3, 9\] = -1 is negative"):
        Diffusivity.columns(LEVELS, cupy.asarray(k))


def test_every_layout_of_one_k_gives_the_same_bits():
    z, k, walls = ocean(1000)
    k = k.astype(np.float32)
    each = np.where(np.isnan(k), np.nan, LEVELS[:, None])
    hidden = np.ma.array(np.nan_to_num(k, nan=1e37), mask=np.isnan(k))
    layouts = [
        (LEVELS, k), (LEVELS[::-1], k[::-1]), (each, k.T.copy().T), (list(LEVELS), hidden),
        (each.astype(">f4"), np.nan_to_num(k, nan=7).astype(float)),
    ]  # fmt: skip
    moved = [advance(z, Diffusivity.columns(*given), 60, 3, seed=1, **walls) for given in layouts]
    assert all(np.array_equal(other, moved[0]) for other in moved)


@pytest.mark.slow
def test_k_keeps_its_end_values_and_its_ends_are_the_walls():
    k = Diffusivity.columns([-1, -2, -3], np.tile([[0.5], [0.02], [np.nan]], 100_000))
    np.testing.assert_allclose(k(np.resize([0, -1.5, -9], 100_000))[:3], [0.5, 0.26, 0.02])
    for start, value in ((50.0, 0.5), (-50.0, 0.02)):
        moved = advance(np.full(100_000, start), k, 10, seed=1, bottom=-1e4, top=np.inf)
        assert_mean((moved - start) ** 2, 20 * value)
    assert_law(-1 - advance(np.full(100_000, -1.0), k, 10, 40, seed=1), EDGES, EDGES)


@pytest.mark.slow
@pytest.mark.parametrize("wall", [0.0, -10.0])
def test_a_release_on_a_wall_where_k_is_zero(wall, backend):
    k = Diffusivity.columns([0, -5, -10], np.tile([[0], [0.05], [0]], 5000))
    assert_mean(np.abs(advance(np.full(5000, wall), k, 5, 2, seed=1, backend=backend) - wall), 0.1)


@pytest.mark.slow
@given(
    k=st.lists(st.sampled_from([0, 1e-12, 1e-5, 1, 1e4]), min_size=8, max_size=8),
    dt=st.sampled_from([1e-6, 1.0, 1e4, 1e9]),
    settling=st.sampled_from([0, 1e-12, -1e-4, 10]),
)
def test_heights_stay_finite_and_between_their_walls(k, dt, settling):
    z, _, walls = ocean(64)
    z[:8], walls["bottom"][:8], walls["top"][:8], walls["bottom"][0] = LEVELS, -40, 0, 0
    columns = Diffusivity.columns(LEVELS, np.tile(np.array(k)[:, None], 64))
    moved = advance(z, columns, dt, 3, seed=1, settling_velocity=settling, **walls)
    assert (moved >= np.float32(walls["bottom"])).all() and (
        moved <= np.float32(walls["top"])
    ).all()


@pytest.mark.parametrize("kind", ["columns", "table", "line", "even"])
def test_ids_follow_particles_through_chunks_and_deletions(kind, backend):
    z, k, walls = ocean(600)
    ids = np.arange(600) * 2**30 + 5
    shared = {"table": PYCNOCLINE, "line": K_EQUALS_Z, "even": Diffusivity.linear(0, 1e-7)}
    z = (
        z
        if kind == "columns"
        else np.sort(z / 3 * (1 if kind == "table" else -1))
        + np.float32(-0.5 if kind == "table" else 0.5)
    )

    def moved(who):
        keys = {"seed": 4, "ids": ids[who], "backend": backend}
        if kind != "columns":
            return advance(z[who], shared[kind], 1.0, 3, **keys)
        keys |= {name: wall[who] for name, wall in walls.items()}
        return advance(z[who], Diffusivity.columns(LEVELS, k[:, who]), 60, 3, **keys)

    whole = moved(slice(None))
    for who in (slice(590, None), np.random.default_rng(1).permutation(600)[:333]):
        np.testing.assert_array_equal(moved(who), whole[who])


def test_ids_are_by_default_the_indices(backend):
    z, keys = np.ones(50), {"seed": 1, "backend": backend}
    np.testing.assert_array_equal(
        advance(z, K_EQUALS_Z, 1, ids=np.arange(50)[::-1], **keys)[::-1],
        advance(z, K_EQUALS_Z, 1, **keys),
    )


@pytest.mark.slow
@pytest.mark.parametrize("keys", [{}, {"scheme": "gaussian"}, {"settling_velocity": 1e-3}])
def test_nan_and_masked_heights_come_back_as_they_went_in(keys, backend):
    z, keys = np.linspace(-15, -1, 40), keys | {"seed": 1, "backend": backend}
    expected, gone = advance(z, PYCNOCLINE, 60, 2, **keys), np.arange(40) % 3 == 0
    moved = advance(np.where(gone, np.nan, z), PYCNOCLINE, 60, 2, **keys)
    np.testing.assert_array_equal(moved, np.where(gone, np.nan, expected))
    moved = advance(np.ma.array(np.where(gone, 1e37, z), mask=gone), PYCNOCLINE, 60, 2, **keys)
    np.testing.assert_array_equal(moved.mask, gone)
    np.testing.assert_array_equal(moved.data, np.where(gone, 1e37, expected))
    assert np.isnan(advance([np.nan], PYCNOCLINE, 60, **keys)).all()


@pytest.mark.slow
@pytest.mark.parametrize("keys", [{}, {"top": np.full(100_000, 100.0)}], ids=["shared", "own"])
def test_time_says_when_a_call_starts(keys):
    growing = Diffusivity.table([0, 100], [[0, 0], [0, 60], [0, 200]], times=[0, 0.3, 1])  # 2 t z
    z, now = np.zeros(100_000), 0.0
    for call, dt in enumerate([0.1, 0.05, 0.1]):
        z = advance(z, growing, dt, 4, seed=1, first_step=4 * call, time=now, **keys)
        now += 4 * dt
        assert_mean(z, now**2)
    with pytest.raises(ValueError, match="time: K is needed from t = 1"):
        advance(z, growing, 0.1, time=1.0)


@pytest.mark.slow
def test_no_copy_of_k_is_made():
    count = 500_000
    k, z = np.full((40, count), 0.01, np.float32), np.full(count, -1, np.float32)
    k[30:, ::2] = np.nan
    advance(z[:1], Diffusivity.columns(-np.arange(40), k[:, :1]), 60)
    tracemalloc.start()
    try:
        advance(z, Diffusivity.columns(-np.arange(40), k), 60)
        assert tracemalloc.get_traced_memory()[1] < k.nbytes / 5
    finally:
        tracemalloc.stop()


@pytest.mark.slow
@pytest.mark.parametrize("own", [False, True])
def test_float32_that_is_too_coarse_is_warned_of(own, monkeypatch):
    """At 4000 m it counts in 2.4e-4 m."""
    k = Diffusivity.table([-5000, 0], [1e-8, 1e-8])
    k = Diffusivity.columns([-5000, 0], np.full((2, 9), 1e-8)) if own else k
    with pytest.warns(gpurdm.AccuracyWarning, match="float32 is too coarse.*1000 m"):
        advance(np.full(9, -4000, np.float32), k, 1.0)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        for height, dtype, dt in ((-4000, np.float64, 1), (-4000, np.float32, 99), (-9, "f4", 1)):
            monkeypatch.setattr(accuracy, "_work_to_next_check", {})
            advance(np.full(9, height, dtype), k, dt)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("least_k", "dt", "settling"), [(1e-6, 300, 0), (1e-4, 20, 1e-5), (1e-6, 9, 5e-4)]
)
def test_a_dt_too_long_for_a_minimum_of_k_in_some_columns_is_warned_of(least_k, dt, settling):
    k = np.full((5, 11), 0.01)
    advance(np.full(11, -2.0), Diffusivity.columns([0, -9, -10, -11, -20], k), dt)
    k[2, 7:] = least_k
    own = Diffusivity.columns([0, -9, -10, -11, -20], k)
    with pytest.warns(gpurdm.AccuracyWarning, match=f"dt = {dt} is too long"):
        advance(np.full(11, -2.0), own, dt, settling_velocity=settling)


@pytest.mark.slow
def test_one_particles_array_is_treated_as_any_other():
    line, bottom = Diffusivity.linear(-1e-3, 1e-4), np.array([-30.0, -7])
    for k, keys in (
        (PYCNOCLINE, {"settling_velocity": np.array([1e-3, 0])}),
        (line, {"bottom": bottom}),
    ):
        both = advance([-5.0, -5], k, 30, 5, seed=1, ids=[0, 1], top=0, **keys)
        keys = {name: each[1:] for name, each in keys.items()}
        assert advance([-5.0], k, 30, 5, seed=1, ids=[1], top=0, **keys) == both[1]


def changed(array, index, value):
    array = np.array(array, float)
    array[index] = value
    return array


ONES = np.ones((3, 4))


@pytest.mark.parametrize(
    ("z", "k", "message"),
    [
        ([0, -1, -2], ONES.T, "Is k transposed"),
        ([0, -1, -2], [1, 1, 1], r"\(levels, particles\)"),
        ([0, -1, -2], changed(ONES, (0, 2), -1e-9), r"k\[0, 2\] = -1e-09 is negative"),
        ([0, -1, -2], changed(ONES, (2, 1), 1e37), r"k\[2, 1\] = 1e\+37 is not a finite"),
        ([0, -1, -2], changed(ONES, (1, 3), np.nan), r"k\[1, 3\] = nan has a level under it"),
        ([0, 1, 2], changed(ONES, (2, 3), np.nan), r"k\[2, 3\] = nan .* z points up"),
        ([0, -2, -1], ONES, r"z\[\d\] = .* is out of order"),
        (changed(ONES * [[1], [2], [3]], (2, 1), 0), ONES, r"z\[2, 1\] = 0 is out of order"),
        ([0, -1, -np.inf], ONES, r"z\[2\] = -inf is not a finite"),
    ],
)
def test_bad_columns_are_refused_with_the_index(z, k, message):
    with pytest.raises(ValueError, match=message):
        Diffusivity.columns(z, k)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"z": [-1.0] * 5}, "z has 5 heights, but K has 4 columns"),
        ({"z": [-1, -1, -2.5, -1]}, r"z\[2\] = -2.5 is outside the walls \(bottom -2, top 0\)"),
        ({"bottom": [-2, -0.5, -2, -2]}, r"z\[1\] = -1 is outside the walls \(bottom -0.5"),
        ({"bottom": [-2, -2]}, r"bottom has the shape \(2,\)"),
        ({"bottom": [-2, -2, np.nan, -2]}, r"bottom\[2\] = nan is not a finite"),
        ({"top": [0, 0, 0, -3]}, r"top\[3\] = -3 is not at or above the bottom"),
        ({"settling_velocity": [0, np.inf, 0, 0]}, r"settling_velocity\[1\] = inf"),
        ({"K": Diffusivity.columns([-1], ONES[:1])}, r"z\[0\].* has one level"),
        ({"ids": [0, 1, -2, 3]}, r"ids\[2\] = -2 is negative"),
        ({"ids": [0.0, 1, 2, 3]}, "ids must be integers"),
        ({"ids": np.ma.masked_equal([0, 1, 2, 3], 3)}, r"ids\[3\].* is masked"),
        ({"K": Diffusivity.columns([0, -2], [[1, np.nan, 1, 1]] * 2)}, r"z\[1\].* has no K"),
        ({"K": PYCNOCLINE, "bottom": [-5, -5, -500, -5]}, r"bottom\[2\].* outside the diffusivity"),
        ({"K": Diffusivity.linear(1, 2), "bottom": [-2, -3, -2, -2]}, r"bottom\[1\].* negative"),
    ],
)
def test_bad_particles_are_refused_with_the_index(change, message):
    with pytest.raises(ValueError, match=message):
        advance(**{"z": [-1.0] * 4, "K": Diffusivity.columns([0, -1, -2], ONES), "dt": 1} | change)


def test_a_run_refuses_columns():
    with pytest.raises(ValueError, match="only for `advance`"):
        gpurdm.run(column(Diffusivity.columns([0, -1, -2], ONES), -1, [1], (-2, 0)))


def test_like_calls_are_checked_again_after_an_amount_of_work_that_doubles_to_a_limit(monkeypatch):
    monkeypatch.setattr(accuracy, "_work_to_next_check", {})
    monkeypatch.setattr(accuracy, "_WORK_PER_CHECK", 20 * (accuracy._CALL_WORK + 9))
    k, warned = Diffusivity.columns([-5000, 0], np.full((2, 9), 1e-8)), []
    for call in range(75):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            advance(np.full(9, -4000, np.float32), k, 1.0, backend="numpy")
        warned += [call] * len(caught)
    assert warned == [0, 1, 3, 7, 15, 31, 51, 71]
