"""gpurdm.opendrift.Mixing inside the real OpenDrift, on made-up water."""

import numpy as np
import pytest
from support import assert_law, assert_mean, python

import gpurdm
from bench.cases import bin_masses, column, z_edges
from bench.hosts import drift

pytest.importorskip("opendrift")
from opendrift.models.oceandrift import OceanDrift
from opendrift.models.pelagicegg import PelagicEggDrift
from opendrift.models.plastdrift import PlastDrift
from opendrift.models.sedimentdrift import SedimentDrift

pytestmark = pytest.mark.filterwarnings("ignore")
K = gpurdm.Diffusivity.table([-20, -8, -6, -1, 0], [1e-3, 2e-4, 0.01, 0.02, 0.004])
EDGES = np.linspace(-20, 0, 21)


def mixing(model):
    return type("Drift", (gpurdm.opendrift.Mixing, model), {})


def test_gpurdm_does_not_import_opendrift():
    code = "import sys, gpurdm.opendrift; assert 'opendrift' not in sys.modules"
    assert python(code).returncode == 0


@pytest.mark.slow
def test_a_mixed_tracer_stays_mixed_where_the_stock_step_gathers_it():
    z = np.random.default_rng(1).uniform(-20, 0, 20_000)
    assert_law(drift(mixing(OceanDrift), K, z, 7200).z, EDGES, (EDGES + 20) / 20)
    with pytest.raises(AssertionError):
        assert_law(drift(OceanDrift, K, z, 7200).z, EDGES, (EDGES + 20) / 20)


@pytest.mark.slow
def test_plastdrift_takes_the_step_and_a_setting_that_skips_it_is_warned_of():
    z = np.full(5000, -3.0)
    expected = gpurdm.finite_volume(column(K, -3, [1200]))
    settings = {"vertical_mixing:diffusivitymodel": "environment"}
    found = drift(mixing(PlastDrift), K, z, 1200, settings=settings, terminal_velocity=0).z
    assert_law(found, z_edges(expected), np.append(0, np.cumsum(bin_masses(expected)[0])))
    for key, value in {
        "vertical_mixing:mixingmodel": "analytical",
        "drift:vertical_mixing": False,
    }.items():
        with pytest.warns(UserWarning, match=f"does nothing unless {key}"):
            drift(mixing(PlastDrift), K, z[:9], 600, settings={key: value})


@pytest.mark.slow
def test_a_release_follows_the_equation_and_the_models_seed():
    expected = gpurdm.finite_volume(column(K, -3, [3600]))
    first, again, other = (
        drift(mixing(OceanDrift), K, np.full(10_000, -3.0), 3600, seed=seed).z for seed in (1, 1, 2)
    )
    assert_law(first, z_edges(expected), np.append(0, np.cumsum(bin_masses(expected)[0])))
    assert (first == again).all() and (first != other).all()


@pytest.mark.slow
@pytest.mark.parametrize("model", ["constant", "windspeed_Sundby1983"])
def test_its_other_diffusivities_and_a_step_under_a_minute(model):
    settings = {
        "vertical_mixing:diffusivitymodel": model,
        "environment:fallback:ocean_vertical_diffusivity": 0.003,
        "environment:constant:x_wind": 5,
    }
    z = drift(mixing(OceanDrift), K, np.full(10_000, -10.0), 60, 20, settings).z
    # Sundby (1983): K = 76.1e-4 + 2.26e-4 W^2 in the mixed layer.
    assert_mean((z + 10) ** 2, 120 * (0.003 if model == "constant" else 76.1e-4 + 2.26e-4 * 25))


@pytest.mark.slow
def test_buoyant_eggs_reach_their_balance():
    even = gpurdm.Diffusivity.table([-20, 0], [0.004, 0.004])
    eggs = drift(mixing(PelagicEggDrift), even, np.full(10_000, -1.0), 36_000, 3600)
    rising = eggs.terminal_velocity.mean()
    assert rising > 5e-4
    assert_law(eggs.z, EDGES, np.expm1((EDGES + 20) * rising / 0.004) / np.expm1(5000 * rising))


@pytest.mark.slow
@pytest.mark.parametrize(("model", "speed"), [(SedimentDrift, -0.004), (OceanDrift, 0.004)])
def test_sediment_still_settles_and_a_slick_still_forms(model, speed):
    """With even K the stock step is sound, so the two must agree."""
    even, z = gpurdm.Diffusivity.table([-20, 0], [0.004, 0.004]), np.full(10_000, -10.0)
    ours, stock = (
        drift(kind, even, z, 2400, terminal_velocity=speed) for kind in (mixing(model), model)
    )
    held = [each.moving == 0 if speed < 0 else each.z == 0 for each in (ours, stock)]
    assert 0.2 < held[0].mean() < 0.8
    assert_mean(1.0 * held[0] - held[1], 0)
