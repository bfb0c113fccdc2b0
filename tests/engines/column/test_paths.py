"""Means and exposure, which are scored along paths, and the maps of separate sources."""

import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import integrate, stats
from support import FALSE_ALARM, SIGMAS, assert_same_bits
from support.features import FEATURES, plan_of, result_of

import gpurdm
from bench.random_columns.draw import draw
from bench.random_columns.trial import try_case
from gpurdm._cli import main

K, KY, WIND, HALF_LIFE = 0.5, 2.0, 3.0, 4.0
EDGES = {"x": [-5, 2, 12, 40], "y": [-9, -1, 1, 4], "z": [92, 99, 101, 104]}
# Even turbulence far from any wall, in which one step of any length is exact.
OPEN = {
    "seed": 1,
    "particles": 60_000,
    "diffusivity": {"kind": "constant", "value": K},
    "wind": {"speed": WIND, "lateral_diffusivity": KY, "longitudinal_ratio": 0.5},
    "material": {"half_life": HALF_LIFE},
    "source": [{"z": 100, "mass": 2, "start": 1}, {"name": "weak", "z": 100, "rate": 1e-7}],
    "output": {"times": [4, 10], "average": 7, "exposure": True, "by_source": True}
    | {axis: {"edges": edges} for axis, edges in EDGES.items()},
}


def puff(age):
    """The concentration of a unit mass in each cell."""
    centres, ks = (WIND * age, 0, 100), (KY / 2, KY, K)
    x, y, z = (
        np.diff(stats.norm.cdf(edges, centre, np.sqrt(2 * k * age))) / np.diff(edges)
        for edges, centre, k in zip(EDGES.values(), centres, ks, strict=True)
    )
    return np.einsum("x,y,z->xyz", x, y, z) * 2 ** (-age / HALF_LIFE)


def exposure(time):
    """Of each of OPEN's sources."""
    if time <= 1:
        return np.zeros((2, 3, 3, 3))
    sudden = integrate.quad_vec(puff, 0, time - 1, epsrel=1e-5)[0]
    steady = integrate.quad_vec(lambda age: puff(age) * (time - age), 0, time, epsrel=1e-5)[0]
    return np.array([2 * sudden, 1e-7 * steady])


@pytest.mark.parametrize("dt", [{}, {"dt": 100}], ids=["chosen steps", "one step"])
def test_means_and_exposure_of_each_source_are_exact_at_any_step(dt):
    result = gpurdm.run(OPEN | dt)
    assert result.exposure.dims == result.concentration.dims == ("time", "source", "x", "y", "z")
    assert result.source.values.tolist() == ["source 1", "weak"]
    assert result.exposure.units == result.exposure_stderr.units == "kg s m-3"
    early, before, late = exposure(4), exposure(3), exposure(10)
    means = np.array([early, late - before]) / 7
    for name, expected in (("exposure", [early, late]), ("concentration", means)):
        error = result[f"{name}_stderr"]
        limit = stats.t.isf(FALSE_ALARM / error.size, 31)
        assert (np.abs(result[name] - expected) <= limit * error).all()
        assert (error.sum([*"xyz"]) < 0.06 * result[name].sum([*"xyz"])).all()


def test_a_window_holds_exactly_what_was_released_and_has_not_decayed():
    """The half-life is a millionth of the run, and far shorter than any step."""
    output = {"times": [1, 1000], "average": 1000, "exposure": True, "by_source": True}
    result, life = (
        gpurdm.run(OPEN | {"material": {"half_life": 1e-3}, "output": output}),
        1e-3 / np.log(2),
    )
    expected = [[0, 1e-7 * life * (1 - life)], [2 * life, 1e-7 * life * (1000 - life)]]
    np.testing.assert_allclose(result.exposure, expected, rtol=1e-9)
    np.testing.assert_allclose(result.concentration * 1000, expected, rtol=1e-9)


def test_scores_along_a_path_beat_one_at_a_random_moment():
    """One score would leave a binomial error. The tracer is mixed afresh many times over."""
    case = {
        "seed": 1,
        "particles": 10_000,
        "diffusivity": {"z": [0, 1], "k": [1, 1]},
        "source": [{"z": [0, 1], "mass": 1}],
        "output": {"times": [100], "average": 100, "z": {"min": 0, "max": 1, "bins": 10}},
    }
    binomial = np.sqrt(0.1 * 0.9 / 10_000) / 0.1
    assert gpurdm.run(case).concentration_stderr.mean() < binomial / 4


PLUMES = FEATURES["plume by source"]
DEPOSITING = FEATURES["means and exposure by source"]


@pytest.mark.slow
@pytest.mark.parametrize("case", [OPEN, DEPOSITING, PLUMES], ids=["exact", "depositing", "plumes"])
def test_standard_errors_match_the_scatter_over_seeds(case):
    """Other particles are as independent as another seed's, and need no new choice of step."""
    seeds, plan = 60, plan_of(case)
    runs = [result_of(plan, "cpu", [(8000 * n, 8000)]) for n in range(seeds)]
    result = xr.concat(runs, "case", data_vars="all")
    for name in {"concentration", "exposure", "deposition"} & set(result):
        stated = (result[f"{name}_stderr"] ** 2).mean("case")
        filled = result[name].mean("case") ** 2 > 100 * stated
        ratio = (result[name].var("case", ddof=1) / stated).values[filled.values]
        low, high = stats.chi2.ppf(
            [FALSE_ALARM / ratio.size, 1 - FALSE_ALARM / ratio.size], seeds - 1
        )
        assert ((low < ratio * (seeds - 1)) & (ratio * (seeds - 1) < high)).all()
        # Cells share particles, so only one in four is taken as independent.
        assert abs(ratio.mean() - 1) < SIGMAS * np.sqrt(2 / (seeds - 1) / (ratio.size / 4))


@pytest.mark.slow
@pytest.mark.parametrize(
    "changes",
    [
        {"material": {"settling_velocity": 0.05}},
        {"material": {"deposition_velocity": 0.5, "half_life": 20}},
        {"diffusivity": {"z": [0, 10], "times": [0, 60], "k": [[0.1, 1], [2, 0.3]]}},
    ],
    ids=["settling", "a strong sink", "changing K"],
)
def test_against_the_independent_solver(changes):
    case = {
        "seed": 1,
        "diffusivity": {"z": [0, 4, 10], "k": [0.1, 1, 0.5]},
        "source": [{"z": 2, "mass": 1}, {"z": 8, "rate": [1e-4, 0, 3e-4], "times": [0, 10, 30]}],
        "output": {"times": [20, 60], "average": 45, "exposure": True, "by_source": True}
        | {"z": {"edges": [0, 0.1, 1, 4, 10]}},
    }
    outcome = try_case(case | changes, 100_000)
    assert outcome.warning is None and outcome.wrong == [] and outcome.vague == 0


def test_finite_volumes_give_the_same_variables():
    output = {key: value for key, value in OPEN["output"].items() if key not in "xy"}
    result, solved = (
        gpurdm.run(OPEN | {"output": output}),
        gpurdm.finite_volume(OPEN | {"output": output}),
    )
    for name in ("concentration", "exposure"):
        assert solved[name].dims == result[name].dims and solved[name].units == result[name].units
        limit = stats.t.isf(FALSE_ALARM / result[name].size, 31) * result[f"{name}_stderr"]
        assert (np.abs(solved[name] - result[name]) <= limit).all()


def test_a_target_holds_for_exposure_after_the_cloud_has_left(tmp_path):
    case = {key: value for key, value in OPEN.items() if key != "particles"} | {
        "source": OPEN["source"][:1],
        "output": {"times": [100], "exposure": True, "x": {"min": 0, "max": 30, "bins": 30}},
    }
    loose = gpurdm.run(case | {"target_error": 0.5}, checkpoint=tmp_path)
    target = {"target_error": 0.7 * loose.attrs["relative_error"]}
    result = gpurdm.run(case | target, checkpoint=tmp_path)
    assert not result.concentration.any()
    assert result.exposure_stderr.sum() / result.exposure.sum() <= target["target_error"]
    assert_same_bits(result, gpurdm.run(case | target))


def test_a_case_without_the_new_keys_does_not_record_them():
    case = OPEN | {"particles": 100, "output": {"times": [4], "average": 2}}
    assert json.loads(gpurdm.run(case).attrs["case"])["output"] == {"times": [4], "average": 2}


def test_sources_need_names_of_their_own():
    twice = OPEN | {"source": [{"z": 1, "mass": 1}, {"z": 2, "mass": 1, "name": "source 1"}]}
    with pytest.raises(ValueError, match=r"source\[2\]: there are two sources named 'source 1'"):
        gpurdm.run(twice)
    with pytest.raises(ValueError, match="cannot share a result"):
        gpurdm.run([OPEN, OPEN | {"source": OPEN["source"][::-1]}])


def test_the_command_prints_draws_and_tabulates_them(tmp_path, capsys):
    (tmp_path / "case.toml").write_text(
        'particles = 2000\ndiffusivity = {kind = "constant", value = 1}\n'
        'source = [{name = "stack", z = 5, mass = 1}, {z = 2, rate = 1}]\n'
        "[output]\ntimes = [1, 2]\nexposure = true\nby_source = true\nz = {edges = [0, 3, 9]}\n"
    )
    files = "-o", tmp_path / "result.csv", "--plot", tmp_path / "figure.png"
    assert main(list(map(str, ["run", tmp_path / "case.toml", *files]))) == 0
    printed = " ".join(capsys.readouterr().out.split())
    assert "the exposure peaks at" in printed and "stack" in printed
    table = pd.read_csv(tmp_path / "result.csv")
    assert len(table) == 8 and {"source", "exposure", "exposure_stderr"} <= set(table)


@pytest.mark.slow
def test_a_years_exposure_within_seconds_of_a_source_in_an_even_wind():
    output = {"times": [3e7], "exposure": True, "x": {"edges": [0, 2, 5, 10, 20]}}
    case = {
        "seed": 17,
        "particles": 100_000,
        "diffusivity": {"kind": "constant", "value": 0.1},
        "domain": {"bottom": 0, "top": 10},
        "wind": {"speed": 5},
        "source": {"z": 1, "rate": 1},
    }
    result = gpurdm.run(case | {"output": output})
    assert (result.exposure_stderr < 0.03 * 6e6).all()
    assert (abs(result.exposure - 3e7 / 5) < SIGMAS * result.exposure_stderr).all()


@pytest.mark.parametrize("mean", [{}, {"average": 2}], ids=str)
def test_a_source_that_has_decayed_away_leaves_the_others_known(mean):
    sources = [{"z": 100, "mass": 1}, {"z": 100, "rate": 1}]
    output = {"times": [100 * HALF_LIFE], "by_source": True, "z": {"edges": [0, 200]}} | mean
    case = {key: OPEN[key] for key in ("seed", "particles", "diffusivity", "material")}
    result = gpurdm.run(case | {"source": sources, "output": output})
    held = HALF_LIFE / np.log(2)
    np.testing.assert_allclose(200 * result.concentration.squeeze(), [0, held], 1e-6, 1e-12)
    assert result.mass_remaining.item() == pytest.approx(held)


def test_a_mean_that_rests_on_a_few_particles_is_warned_of():
    output = OPEN["output"] | {"times": {"every": 10, "until": 1000}, "exposure": False}
    output = {key: value for key, value in output.items() if key not in "xy"}
    with pytest.warns(gpurdm.AccuracyWarning) as caught:
        gpurdm.run(OPEN | {"particles": 1000, "output": output})
    assert any("fewer than 10 particles" in str(each.message) for each in caught)


def test_a_mean_over_an_instant_is_the_snapshot():
    case = OPEN | {
        "source": OPEN["source"][:1],
        "output": {"times": [10], "z": {"edges": [0, 200]}},
    }
    mean = gpurdm.run(case | {"output": case["output"] | {"average": 1e-20}})
    xr.testing.assert_allclose(mean.concentration, gpurdm.run(case).concentration, rtol=1e-3)


@pytest.mark.slow
def test_an_unvisited_cell_has_an_error_when_all_particles_stay_in_another():
    outcome = try_case(draw(8198), 100_000, 1)
    assert not outcome.wrong and outcome.warning is None
