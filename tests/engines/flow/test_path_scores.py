"""Time means and exposure, which are scored along the particles' paths."""

import numpy as np
import pytest
import shapely
import xarray as xr
from scipy.integrate import quad_vec
from scipy.special import ndtr
from support import SIGMAS
from support.flows import EVERYWHERE, assert_within, at, flow_case, run_flow

import gpurdm
from bench.made_up import METRES, roms, rough_basin
from gpurdm._api.files import write_result
from gpurdm._engines.flow.geometry import _fraction_in_box
from gpurdm._engines.flow.results.summary import summarise

EDGES = np.arange(400, 3300, 200.0)


def test_the_mean_and_the_exposure_of_a_decaying_puff_in_a_current():
    sea, life = roms(np.full((3, 60), 10.0), [0, 9000], u=0.3), 4000
    flow = {"horizontal_diffusivity": 4.0, "vertical_diffusivity": 0}
    output = {"lon": {"edges": (EDGES / METRES).tolist()}, "average": 3000, "exposure": True}
    puff, material = at(900, 100, depth=5, mass=2, start=500), {"half_life": life}
    result = run_flow(sea, puff, [2000, 6000], flow, output, material=material)

    def mass(age):
        return 2 * 0.5 ** (age / life) * np.diff(ndtr((EDGES - 900 - 0.3 * age) / np.sqrt(8 * age)))

    for n, time in enumerate(result.time.values):
        for name, window, seconds in (("concentration", 3000, 3000), ("exposure", time, 1)):
            found = (result[name] * result.volume)[n].values
            exact = quad_vec(mass, max(time - window - 500, 0), time - 500)[0] / seconds
            # A particle is in a bin for about 700 s. Two more of them cover the tail of a small
            # count.
            one = 2 / result.attrs["particles"] * 700 / seconds
            assert_within(found, exact, np.sqrt(one * (exact + 2 * one)), 0.005)


@pytest.mark.filterwarnings("ignore:dt = ")
def test_the_exposure_of_a_mixed_tracer_follows_the_tide():
    """The tide doubles a bay's depth, and leaves the concentration at its head as it was."""
    zeta = np.array([0.0, 5, 10])[:, None, None]
    x = np.arange(5) * 100.0 + 50
    h = np.zeros((3, 6))
    h[1, 1:] = 10
    u = -(x - 50) * (10 / 7200) / (10 + zeta[..., None])
    sea, output = roms(h, [0, 3600, 7200], zeta=zeta, u=u), {"exposure": True}
    result = run_flow(sea, EVERYWHERE, [3600, 7200], {"vertical_diffusivity": 0}, output, dt=300)
    head = result.isel(row=1, column=1)  # which the clean water does not reach
    start = 1 / float(result.volume[0].sum() / 1.5)
    assert_within(head.exposure, start * result.time, head.exposure_stderr, 0.01)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the flow's files do not conserve", "ignore:dt = ")
def test_each_sources_errors_match_the_scatter_over_seeds(tmp_path):
    sources = [at(450, 450, depth=1, rate=1e-3), EVERYWHERE | {"mass": 0.1}]
    output, seeds = {"average": 2400, "exposure": True, "by_source": True}, 16
    material = {"settling_velocity": 1e-3, "half_life": 9000}
    case = flow_case(rough_basin(), sources, [3000, 7200], {"horizontal_diffusivity": 2.0}, output)
    case |= {"material": material, "dt": 600}
    runs = [gpurdm.run(case | {"seed": seed}) for seed in range(seeds)]
    stacked = xr.concat(runs, "seed")
    for name in ("concentration", "exposure", "deposition"):
        values, errors = stacked[name], stacked[f"{name}_stderr"]
        full = values.mean("seed") > 3 * errors.mean("seed")
        ratios = (values.var("seed", ddof=1) / (errors**2).mean("seed")).where(full)
        for source in range(2):  # the cells of one column share their particles
            own = ratios.isel(source=source)
            columns = int(own.notnull().sum()) / own.sizes.get("layer", 1) / 2
            assert abs(own.mean() - 1) < SIGMAS * np.sqrt(2 / (seeds - 1) / columns), name
    together = gpurdm.run(case | {"seed": 0, "output": case["output"] | {"by_source": False}})
    apart = abs(runs[0].exposure.sum("source", min_count=1) - together.exposure)
    assert (apart.fillna(0) <= together.exposure_stderr.fillna(0)).all()
    gpurdm.plot(runs[0]).savefig(tmp_path / "map.png")
    write_result(runs[0], tmp_path / "result.csv")
    assert "peaks at" in summarise(runs[0], 1.0, 0)


def test_the_part_of_a_cell_in_a_bin_is_that_which_shapely_finds():
    rng = np.random.default_rng(1)
    square = np.array([[0, 1, 1, 0], [0, 0, 1, 1]])[..., None]
    ring = square + rng.uniform(-0.2, 0.2, (2, 4, 500)) * (np.arange(500) % 2)
    low = rng.uniform(-1, 1.2, (2, 500)).round(1)
    high = low + rng.uniform(0.1, 2, (2, 500)).round(1)
    cells = shapely.polygons(ring.T)
    expected = shapely.area(cells & shapely.box(*low, *high)) / shapely.area(cells)
    for way in (1, -1):
        np.testing.assert_allclose(_fraction_in_box(ring[:, ::way], low, high), expected, 0, 1e-12)
