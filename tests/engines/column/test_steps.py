"""The step that chooses itself, the warning about one that is too long, and error bars."""

import contextlib
import re

import numpy as np
import pytest
from scipy import stats
from support import FALSE_ALARM, assert_same_bits

import gpurdm
from bench.cases import K_EQUALS_Z, PYCNOCLINE, bin_masses, column, random_profile, total_variation
from bench.convergence import ORDER_CASE, bias_of_mean, fitted_order
from gpurdm import Diffusivity
from gpurdm._engines.column.accuracy import steps


def distance(case):
    result = gpurdm.run(case)
    return total_variation(bin_masses(result), bin_masses(gpurdm.finite_volume(case))).max(), result


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "source", "times"),
    [
        ("roms_fjord.csv", -2, [60, 1800, 7200, 86400]),
        ("gotm_north_sea.csv", -5, [60, 600, 6000, 60000]),
        ("kzz_km_cm2s.txt", 10e3, [1e5, 1e7, 1e10]),
    ],
)
def test_real_profiles_with_no_dt(shared, name, source, times):
    assert (
        distance(
            column(Diffusivity.from_file(shared / "data" / name), source, times, particles=500_000)
        )[0]
        < 0.01
    )


@pytest.mark.slow
@pytest.mark.parametrize("seed", [1, 3, 4])
def test_random_profiles_with_no_dt(seed):
    """The second has a barrier far thinner than any step that can be afforded, and says so."""
    case = column(random_profile(seed), 0.55, [0.003, 0.2, 3000], particles=400_000)
    with pytest.warns(gpurdm.AccuracyWarning) if seed == 3 else contextlib.nullcontext():
        assert distance(case)[0] < 0.01


def test_a_smooth_table_of_100000_nodes():
    z = np.linspace(0, 1, 100_000)
    k = Diffusivity.table(z, 0.01 + np.sin(3 * z) ** 2)
    assert distance(column(k, 0.2, [0.01, 0.5], particles=500_000))[0] < 0.01


@pytest.mark.slow
def test_the_tolerance_sets_the_steps_and_the_result_records_them():
    case = column(PYCNOCLINE, -2, [86400], particles=1_000_000)
    (loose, coarse), (tight, fine) = (
        distance(case | {"tolerance": tolerance}) for tolerance in (0.1, 0.004)
    )
    assert tight < 0.004 and loose < 0.1
    assert coarse.attrs["steps"] < fine.attrs["steps"] < 300
    # Steps are graded, so the longest is about twice the mean.
    assert fine.attrs["dt"] == fine.dt.item()
    assert 1.5 < fine.attrs["dt"] * fine.attrs["steps"] / 86400 < 2.5
    assert fine.attrs["step_error"] <= 0.004


def test_an_exact_case_takes_one_step_to_each_output():
    assert gpurdm.run(column(K_EQUALS_Z, 2, [1, 5, 100], (0, 9), particles=10)).attrs["steps"] == 3


@pytest.mark.parametrize("others", [[], [{"z": 3, "mass": 1.0}]])
def test_material_held_still_needs_no_steps(others):
    case = column(Diffusivity.table([0, 2, 2, 4], [0, 0, 1, 1]), 1.03, [5], particles=1000)
    result = gpurdm.run(case | {"source": case["source"] + others})
    assert result.attrs["steps"] <= 3 and bin_masses(result)[0, 10] > 0.9


@pytest.mark.slow
def test_many_outputs_do_not_hide_a_step_that_is_too_long():
    """Here the outputs alone give 150 steps, and the scheme needs more."""
    case = column(K_EQUALS_Z, 0, np.arange(1, 151) / 150, (0, 4), scheme="gaussian", tolerance=0.01)
    assert distance(case | {"particles": 200_000})[0] < 0.015


def test_the_steps_of_small_runs_depend_on_neither_seed_nor_particles():
    case = column(PYCNOCLINE, -2, [7200])
    assert (
        gpurdm.run(case | {"particles": 10}).dt
        == gpurdm.run(case | {"particles": 9999, "seed": 5}).dt
    )


@pytest.mark.slow
def test_a_run_that_outgrows_its_steps_is_as_if_unbroken(tmp_path):
    case = column(PYCNOCLINE, -2, [86400], seed=3)
    small = gpurdm.run(case | {"particles": 50_000}, checkpoint=tmp_path)
    for particles in (100_000, 100_001, 400_000):
        extended = gpurdm.run(case | {"particles": particles}, checkpoint=tmp_path)
        assert_same_bits(extended, gpurdm.run(case | {"particles": particles}))
    assert small.dt != extended.dt


@pytest.mark.slow
@pytest.mark.parametrize(("scheme", "dt"), [("gaussian", 0.1), ("visser", 0.1)])
def test_a_dt_too_long_warns_and_names_one_that_does(scheme, dt):
    case = column(K_EQUALS_Z, 0, [1], (0, 4), scheme=scheme, particles=500_000)
    with pytest.warns(
        gpurdm.AccuracyWarning, match=f"dt = 0.1 is too long for the scheme '{scheme}': it takes K"
    ) as caught:
        gpurdm.run(case | {"dt": dt})
    named = float(re.search(r"dt = (\S+) would do", str(caught[0].message))[1])
    assert distance(case | {"dt": named})[0] < 0.006


@pytest.mark.slow
def test_a_local_scheme_with_no_dt_gets_short_enough_steps():
    assert distance(column(K_EQUALS_Z, 0, [1], (0, 4), scheme="gaussian"))[0] < 0.01


@pytest.mark.slow
def test_a_local_scheme_cannot_see_a_jump():
    case = column(
        Diffusivity.table([0, 1, 1, 2], [1, 1, 0.1, 0.1]),
        0.5,
        [1],
        scheme="gaussian",
        particles=100,
    )
    with pytest.raises(ValueError, match="jumps at z = 1.*geodesic"):
        gpurdm.run(case)
    with pytest.warns(gpurdm.AccuracyWarning, match="at every dt"):
        gpurdm.run(case | {"dt": 0.01})


@pytest.mark.slow
def test_advance_warns_too():
    with pytest.warns(gpurdm.AccuracyWarning, match="would do") as caught:
        gpurdm.advance([-2.0], PYCNOCLINE, 60, scheme="gaussian")
    assert caught[0].filename == __file__
    named = float(re.search(r"dt = (\S+) would do", str(caught[0].message))[1])
    gpurdm.advance([-2.0], PYCNOCLINE, named, scheme="gaussian")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::gpurdm.AccuracyWarning")
@pytest.mark.parametrize(
    "scheme", ["geodesic", "ermak-nasstrom", "double-block", "gaussian", "milstein", "visser"]
)
def test_first_order_convergence_on_a_smooth_profile(scheme):
    # The geodesic error is too small to measure at the steps where the others become first order.
    steps = np.array(ORDER_CASE.steps[:3] if scheme == "geodesic" else ORDER_CASE.steps[2:])
    bias, noise = np.transpose([bias_of_mean(scheme, count, 3_000_000) for count in steps])
    order, uncertainty = fitted_order(steps, bias, noise)
    assert uncertainty < 0.1
    assert 0.75 < order < 1.4


CONTINUOUS = column(K_EQUALS_Z, 0, [0.5, 2], (0, 3), material={"half_life": 1.0}) | {
    "source": [{"z": 0, "rate": 1.0}, {"z": [2, 3], "mass": 0.5, "start": 0.2}]
}
PLUME = {
    "tolerance": 0.05,
    "surface_layer": {"friction_velocity": 0.4, "roughness_length": 0.1},
    "material": {"deposition_velocity": 0.05},
    "source": [{"z": 0.5, "rate": 1.0}],
    "output": {"x": {"min": 10, "max": 70, "bins": 3}, "z": {"edges": [0, 0.5, 2, 10]}},
}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::gpurdm.AccuracyWarning")
@pytest.mark.parametrize(
    "case",
    [column(K_EQUALS_Z, 1, [1], (0, 5)), CONTINUOUS, PLUME],
    ids=["instant", "continuous", "plume"],
)
def test_standard_errors_match_the_scatter_over_seeds(case):
    seeds = 60
    result = gpurdm.run(case | {"particles": 20_000}, cases={"seed": range(seeds)})
    for name in {"concentration", "deposition"} & set(result):
        ratio = (
            result[name].var("case", ddof=1) / (result[f"{name}_stderr"] ** 2).mean("case")
        ).values
        low, high = stats.chi2.ppf(
            [FALSE_ALARM / ratio.size, 1 - FALSE_ALARM / ratio.size], seeds - 1
        ) / (seeds - 1)
        assert ((low < ratio) & (ratio < high)).all()
        # Cells of one output are nearly independent, so their mean is a much sharper test.
        assert abs(ratio.mean() - 1) < 4.4 * np.sqrt(2 / (seeds - 1) / ratio.shape[-1])


def test_no_trial_asks_for_more_steps_than_a_run_may_take():
    """An error that hardly falls can ask for any refinement level at all."""
    case = column(PYCNOCLINE, -2, [7200], particles=1000, tolerance=0.05)
    with pytest.MonkeyPatch.context() as patch:
        update = steps.Convergence.update_pair

        def greedy(convergence, *arguments):
            lost = update(convergence, *arguments)
            convergence.needed[:] = 1e12
            return lost

        patch.setattr(steps.Convergence, "update_pair", greedy)
        patch.setattr(steps.levels, "most_steps", lambda _: 300)
        assert 100 < gpurdm.run(case).attrs["steps"] < 400
