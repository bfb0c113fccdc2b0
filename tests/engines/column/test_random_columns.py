"""Every number is right to 2% or its standard error, with no dt and no warning."""

import numpy as np
import pytest
from support import SIGMAS

import gpurdm
from bench.random_columns.draw import draw
from bench.random_columns.hard import HARD
from bench.random_columns.reference import solution_and_error
from bench.random_columns.trial import compare, try_case

pytestmark = pytest.mark.filterwarnings("ignore:this case is outside the range of similarity")

# Exact, or from converged finite volumes: the variable, its values (NaN for none), the particles.
CELLS = {
    "deposit that lands long before the output": (
        "deposition",
        [9.93e-4, 57.35e-4, 44.27e-4, 10.05e-4, 0.496e-4],
        1e6,
    ),
    "steady rain of sediment": ("concentration", [100], 2e6),
    "short-lived gas under an inversion": ("concentration", [42.12, np.nan, 2.024], 1e6),
    "weak source under a minimum of K": ("concentration", [0.1597, 0.0303], 8e6),
    "ground source, two outputs": ("concentration", [np.nan, 42.94], 3e6),
    "ground source, K in time": ("concentration", [42.94], 3e6),
    "edge of a plume": ("concentration", [3.436e-4, np.nan, 2.988e-5], 2e6),
    "thin bin on a river bed": ("concentration", [1.385], 1e6),
    "bin that the ground cuts": ("concentration", [0.00528, np.nan], 3e6),
    "source a million times weaker": ("concentration", [2e4, 0.02], 1e5),
    "one second after a year": ("concentration", [0.360], 1e5),
}


def assert_cells(result, name, expected):
    found, error = result[name].values.ravel(), result[f"{name}_stderr"].values.ravel()
    known = np.isfinite(expected)
    assert (error < 0.03 * found)[known].all()
    assert (np.abs(found - expected) <= 0.02 * np.abs(expected) + SIGMAS * error)[known].all()


@pytest.mark.slow
@pytest.mark.parametrize("name", CELLS)
def test_cells(name):
    variable, expected, particles = CELLS[name]
    assert_cells(gpurdm.run(HARD[name] | {"particles": particles}), variable, np.array(expected))


@pytest.mark.slow
def test_a_short_release_leaves_the_steady_plumes_deposit():
    case = HARD["deposit of a short release"]
    steady = case | {"source": [{"z": 2, "rate": 1}], "output": {"x": case["output"]["x"]}}
    expected = solution_and_error(steady)[0]["deposition"].ravel()
    assert_cells(gpurdm.run(case | {"particles": 300_000}), "deposition", expected)


@pytest.mark.slow
def test_a_deposit_long_after_its_puff_takes_few_steps():
    """The cloud's mean x would ask for 15,000 steps if it lagged in the floor's sink."""
    outcome = try_case(HARD["deposit long after the puff has passed"], 50_000)
    assert outcome.warning is None and outcome.wrong == []
    assert outcome.steps < 1500


@pytest.mark.slow
def test_the_deposit_behind_a_field():
    case = HARD["deposit behind a field"]
    expected = solution_and_error(case)[0]["deposition"].ravel()
    assert_cells(gpurdm.run(case | {"particles": 2e6}), "deposition", expected)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "variable", "expected", "spread"),
    [
        ("sheared channel after 3600 s", "x_std", 154.0, 154.0),  # Aris (1956)
        ("sheared channel after 21600 s", "x_std", 379.1, 379.1),
        ("sheared channel after 86400 s", "x_std", 758.8, 758.8),
        ("puff under a lid", "x_std", 2019, 2019),
        ("slick far thinner than its bin", "z_mean", -0.02, 0.02),  # K / w
        ("falling through still water", "z_std", 0.072**0.5, 0.072**0.5),  # sqrt(2 K t)
    ],
)
def test_moments(name, variable, expected, spread):
    result, count = gpurdm.run(HARD[name] | {"particles": 60_000}), 60_000
    noise = spread / np.sqrt(count if variable.endswith("mean") else 2 * count)
    assert abs(result[variable].item() - expected) < 0.01 * spread + SIGMAS * noise


def test_what_is_left_after_25_half_lives():
    result = gpurdm.run(HARD["25 half-lives"] | {"particles": 1000})
    assert result.mass_remaining.item() == pytest.approx(1e12 / 2**25, rel=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "most"),
    [
        ("rising in a fjord", 100),
        ("slick far thinner than its bin", 150),
        ("sand piled on a river bed", 200),
        ("falling through still water", 100),
        ("lasting gas under an inversion", 300),
    ],
)
def test_piles_and_necks_take_few_steps(name, most):
    case = HARD[name]
    result = gpurdm.run(case | {"particles": 100_000})
    assert result.attrs["steps"] < most
    if "still water" not in name:  # whose front no grid resolves
        found, error = result.concentration.values, result.concentration_stderr.values
        expected = gpurdm.finite_volume(case).concentration.values
        assert (np.abs(found - expected) <= 0.02 * expected + SIGMAS * error).all()


# Cases whose expected is quick to solve. Between them:
# steady and snapshot, lids, jumps, K(z, t), series, averages, y, and `langevin`.
@pytest.mark.slow
@pytest.mark.parametrize("seed", [4, 5, 6, 7, 8, 11, 12, 13, 14, 16, 17, 21, 25, 34])
def test_a_random_case(seed):
    outcome = try_case(draw(seed), 100_000)
    assert outcome.warning is None and outcome.wrong == []
    assert outcome.vague <= outcome.numbers / 10


@pytest.mark.slow
def test_that_comparison_fails_steps_that_are_too_long():
    case = HARD["deposit that lands long before the output"] | {"particles": 20_000}
    case |= {
        "output": case["output"] | {"times": [3000]},
        "wind": {"speed": [0.3, 0.7], "z": [0, 10]},
    }
    with pytest.warns(gpurdm.AccuracyWarning):
        result = gpurdm.run(case | {"dt": 1000})
    assert any(
        each.startswith("deposition") for each in compare(result, *solution_and_error(case))[0]
    )
