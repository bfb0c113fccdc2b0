"""Time means and exposure, which are scored along the particles' paths."""

import numpy as np
import pytest
import shapely
import xarray as xr
from scipy.integrate import quad_vec
from scipy.linalg import solve_banded
from scipy.special import ndtr
from support import SIGMAS
from support.flows import EVERYWHERE, assert_within, at, flow_case, run_flow

import gpurdm
from bench.made_up import METRES, roms, rough_basin
from gpurdm._api.files import write_result
from gpurdm._engines.flow.geometry import _fraction_in_box
from gpurdm._engines.flow.results.summary import summarise

HEIGHTS = [0, 0.25, 1, 3, 6, 10]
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


@pytest.mark.parametrize("axis", ["height", "depth"])
def test_a_mixed_tracer_keeps_its_concentration_in_bins_that_the_tide_empties(axis):
    """The ebb lowers a bay's surface from 11.5 m to 8.5 m, and takes the tracer out with the
    water."""
    h, zeta = (
        np.pad(np.full((1, 4), 10.0), [(1, 1), (1, 0)]),
        np.array([1.5, 0, -1.5])[:, None, None],
    )
    u = 100 * np.arange(4) * (3 / 7200) / (10 + zeta[..., None]) * (h[:, 1:] > 0)
    edges, bay = np.array([0, 9, 9.5, 10.9, 11.2, 12]), roms(h, [0, 3600, 7200], zeta=zeta, u=u)
    output = {"exposure": True, "average": 5400, axis: {"edges": edges.tolist()}}
    source, flow = EVERYWHERE | {"mass": 11.5 * 3e4}, {"vertical_diffusivity": 0.01}
    result = run_flow(bay, source, [7200], flow, output, particles=100_000).isel(time=0)
    wet = 2400 * (11.5 - edges[:-1]).clip(0, 3)
    assert_within(result.exposure, wet, result.exposure_stderr, 0.01)
    depths = np.linspace(10.75, 8.5, 10_001)[:, None]
    thickness = np.diff(np.minimum(edges, depths)).mean(axis=0)
    np.testing.assert_allclose(result.volume, 3e4 * thickness, 1e-3)
    assert_within(result.concentration[:3], 1, result.concentration_stderr[:3], 0.005)
    assert result.concentration[3:].isnull().all()


def pond(k, source, material, output, **keys):
    """Return the result of a unit of mass per area in 10 m of still water, at 80,000 s."""
    sea = roms(np.full((3, 3), 10.0), [0, 90_000], AKs=np.reshape(k, (-1, 1, 1)))
    output |= {"height": {"edges": HEIGHTS}}
    source = EVERYWHERE | {"height": source, "mass": 1e4}
    return run_flow(sea, source, [80_000], {}, output, material=material, **keys).isel(time=0)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["exposure", "concentration"])
def test_chosen_steps_resolve_a_puff_that_decays_long_before_the_output(name):
    """The exposure E solves (decay rate - d/dz K d/dz) E = the first concentration."""
    k, count = np.array([1e-4, 1e-4, 0.02, 0.03, 0.03, 0.03, 0.02, 0.005, 0.005]), 40_000
    faces = np.linspace(0, 10, count + 1)
    rates = np.pad(np.interp(faces[1:-1], np.linspace(0, 10, 9), k), 1) * (count / 10) ** 2
    bands = [-rates[:-1], np.log(2) / 400 + rates[:-1] + rates[1:], -rates[1:]]
    solved = solve_banded((1, 1), bands, np.diff(faces.clip(1.2, 1.3)) * count)
    exact = np.diff(np.interp(HEIGHTS, faces[1:], solved.cumsum())) * 10 / count / np.diff(HEIGHTS)
    output, seconds = ({"exposure": True}, 1) if name == "exposure" else ({"average": 8e4}, 8e4)
    result = pond(k, [1.2, 1.3], {"half_life": 400}, output, particles=100_000)
    assert_within(result[name], exact / seconds, result[f"{name}_stderr"], 0.02)


@pytest.mark.slow
def test_a_dt_that_is_too_long_for_the_exposure_is_warned_of():
    with pytest.warns(gpurdm.AccuracyWarning, match="dt = 900 is too long.*exposure"):
        pond(0.01, [0, 0.5], {"deposition_velocity": 0.01}, {"exposure": True}, dt=900)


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
