"""A handful of the benchmark's random flows, and checks on its references and its judge."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import brentq

from bench.random_flows import finite_volume, gaussian, paths
from bench.random_flows.case import Case, Material, Output, Source
from bench.random_flows.currents import Currents, LinearCurrents, Profile
from bench.random_flows.diffusivity import Constant
from bench.random_flows.draw import draw
from bench.random_flows.draw.water import eastward
from bench.random_flows.grid import Plan, middles, roms_grid
from bench.random_flows.judge import judge
from bench.random_flows.reference import Solution
from bench.random_flows.trial import AGREES, try_seed

SEEDS = range(10)
SECONDS, STILL = np.array([0, 20_000.0]), np.zeros(2)
PLAN = Plan(3, 30, 200, 200, "SN")
EVEN = Profile(np.array([0, 1.0]), np.ones((2, 2)))
PUFF = Source((1900, 1900), (300, 300), (16, 16), downward=True, mass=1)
SECTION = Output((20_000.0,), x=PLAN.x[::2], z=np.arange(4, 33, 2.0), downward=True)


def sea(h, zeta=STILL):
    return roms_grid(PLAN, SECONDS, np.reshape(h, (1, -1)), zeta, np.linspace(-1, 0, 11))


def difference(ours, theirs):
    """The largest difference in a cell, over the fullest cell."""
    return np.abs(ours["mass"] - theirs["mass"]).max() / theirs["mass"].max()


@pytest.mark.slow
@pytest.mark.parametrize("seed", SEEDS)
def test_a_random_flow_agrees_with_its_reference(seed):
    outcome = try_seed(seed, 50_000)
    assert outcome.state == AGREES, str(outcome)


@pytest.mark.slow
def test_the_right_amount_leaves_through_the_top_of_a_convective_layer():
    outcome = try_seed(7132, 100_000)
    assert outcome.state == AGREES, str(outcome)


def test_the_handful_covers_every_layout():
    assert {draw(seed).grid.layout for seed in SEEDS} == {"ROMS", "CF", "WRF"}


@pytest.fixture(scope="module")
def sheared():
    """A puff that sinks and decays in a sheared current, solved exactly and by finite volumes."""
    strength = np.array([0.5, 1.5])
    linear = LinearCurrents(np.array([0.12, 0]), np.array([[0, 0, 0.002], [0, 0, 0]]), strength)
    grid, material = sea(np.full(30, 40.0)), Material(1e-4, 1e-4, 30_000)
    case = Case("section", (), grid, linear, Constant(3e-4), (PUFF,), SECTION, material, 4.0)
    profile = Profile(EVEN.s, np.array([[0.5, 1.5]] * 2))
    meshed = replace(case, currents=Currents(eastward, 3.2 * strength, profile, STILL, STILL))
    meshes = [finite_volume.solve(meshed, *each) for each in ((2, True), (1, True), (1, False))]
    return case, gaussian.solve(case, 256), Solution(*meshes)


def test_finite_volumes_converge_to_a_gaussian_cloud_in_shear(sheared):
    _, exact, expected = sheared
    assert expected.best["mass"].min() >= 0
    assert difference(expected.best, exact) < min(0.01, difference(expected.coarse, exact) / 2)


def test_finite_volumes_mix_along_the_level_over_a_wavy_bed():
    grid = sea(50 + 10 * np.sin(np.arange(30) / 5))
    still = LinearCurrents(STILL, np.zeros((2, 3)), STILL)
    case = Case("section", (), grid, still, Constant(3e-4), (PUFF,), SECTION, Material(), 6.0)
    meshed = replace(case, currents=Currents(eastward, STILL, EVEN, STILL, STILL))
    assert difference(finite_volume.solve(meshed, 2), gaussian.solve(case, 256)) < 0.015


def test_finite_volumes_deposit_as_the_series_solution_does():
    h, k, velocity, still = 10.0, 2e-3, 1e-3, Currents(eastward, STILL, EVEN, STILL, STILL)
    source, output = replace(PUFF, z=None), Output((20_000.0,), z=np.array([0, h]))
    case = Case(
        "column", (), sea([h]), still, Constant(k), (source,), output, Material(0, velocity)
    )
    biot = velocity * h / k
    roots = np.array(
        [brentq(lambda r: r * np.tan(r) - biot, n * np.pi, (n + 0.499) * np.pi) for n in range(5)]
    )
    terms = 2 * biot**2 / (roots**2 * (roots**2 + biot**2 + biot))
    remaining = terms @ np.exp(-(roots**2) * k * SECONDS[1] / h**2)
    assert finite_volume.solve(case, 2)["mass_remaining"].item() == pytest.approx(remaining, 1e-3)


def test_finite_volumes_carry_a_puff_as_far_as_a_river_and_a_tide_must():
    grid = sea(np.linspace(18, 30, 30), np.array([2.0, -2]))
    currents = Currents(eastward, STILL, EVEN, np.array([1.0, 3]), STILL - 2e-4, 200)
    case = Case("section", (), grid, currents, Constant(0), (PUFF,), Output((20_000.0,), x=PLAN.x))
    centre = finite_volume.solve(replace(case, horizontal_diffusivity=0.5), 1)["mass"].ravel()
    assert centre @ middles(PLAN.x) == pytest.approx(paths.solve(case)["path"][0].item(), abs=10)


@pytest.mark.parametrize(("factor", "wrong"), [(1, False), (0.9, True), (1.1, True)])
@pytest.mark.parametrize("name", ["concentration", "mass_decayed", "volume"])
def test_the_judge_rejects_a_result_that_is_a_tenth_off(sheared, name, factor, wrong):
    case, exact, expected = sheared
    found = {key: values.sum(axis=1) for key, values in exact.items() if key.startswith("mass")}
    found["concentration_stderr"] = np.sqrt(found["mass"] / 100_000) / exact["volume"]
    found |= {"concentration": found["mass"] / exact["volume"], "volume": exact["volume"]}
    found |= dict.fromkeys(("deposition", "deposition_stderr"), exact["deposit"][:, 0])
    found |= {key: found[key][:, None] for key in found if key.startswith(("conc", "depo"))}
    found["area"] = exact["area"]
    verdict = judge(found | {name: factor * found[name]}, expected, case, 100_000)
    assert bool(verdict.wrong) == wrong
    assert verdict.unjudged == 0
