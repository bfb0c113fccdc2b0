"""A flow's physics against exact solutions, finite volumes and other trackers."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy.special import ndtr
from support import SIGMAS, assert_mean
from support.flows import (
    EVERYWHERE,
    assert_mixed,
    assert_nothing_gathers,
    assert_within,
    at,
    box,
    run_flow,
)

import gpurdm
from bench.made_up import METRES, roms, rough_basin

unbalanced = pytest.mark.filterwarnings("ignore:the flow's files do not conserve")
POND = np.pad(np.full((1, 1), 10.0), 1)


@pytest.mark.slow
@unbalanced
@pytest.mark.parametrize("dt", [90, 3600])
@pytest.mark.parametrize("backward", [False, True])
def test_a_mixed_tracer_stays_mixed_in_a_rough_closed_basin(dt, backward):
    flow = {"horizontal_diffusivity": 5.0, "backward": backward}
    basin = rough_basin()
    result = run_flow(basin, EVERYWHERE, [0, 7200], flow, particles=300_000, dt=dt)
    assert_mixed(result)
    assert (
        result.mass_exited[-1] == 0
        and result.volume.values[-1, :, basin.mask_rho.values == 0].sum() == 0
    )


@pytest.mark.slow
@pytest.mark.parametrize("dt", [100, 3600])
@pytest.mark.parametrize(
    ("name", "k", "seconds"),
    [("norfjords_aks", None, 3600), ("norfjords_24h", 1e-3, 3600), ("nordic4km_avg", 1e-3, 86400)],
)
@pytest.mark.filterwarnings("ignore:dt = ")
def test_nothing_gathers_in_real_files(shared, name, k, seconds, dt):
    flow = {"horizontal_diffusivity": 1.0, "vertical_diffusivity": k}
    file = shared / "data" / "flows" / f"roms_{name}.nc"
    result = run_flow(
        file, EVERYWHERE, [0, seconds], flow, particles=200_000, dt=dt * seconds / 3600
    )
    assert_nothing_gathers(result)
    assert 0.02 < result.mass_exited[-1] < 0.6 and result.attrs["flux_correction"] < 0.02


def test_real_paths_end_near_ladims(shared):
    folder = shared / "data" / "flows"
    peer = pd.read_csv(folder / "norfjords_paths.csv").query("tracker == 'ladim'")
    sources = [
        {"lon": row.start_lon, "lat": row.start_lat, "depth": row.start_depth, "mass": 1}
        for row in peer.itertuples()
    ]
    output = {"paths": len(peer), "concentration": False}
    flow = {"vertical_diffusivity": 0}
    ends = run_flow(folder / "roms_norfjords_aks.nc", sources, [3600], flow, output).isel(time=0)
    east, north = ends.path_lon - peer.end_lon.values, ends.path_lat - peer.end_lat.values
    distances = np.nan_to_num(METRES * np.hypot(east * np.cos(np.radians(59)), north), nan=1e9)
    print(f"median distance: {np.median(distances):.0f} m")
    assert np.median(distances) < 60


@pytest.mark.slow
def test_a_sheared_channel_meets_ariss_moments():
    layers, depth, k, sideways, time = 20, 10.0, 0.01, 0.5, 14_400
    u = 0.2 * (np.arange(layers) + 0.5) / layers
    h = np.pad(np.full((1, 60), depth), ((1, 1), (0, 0)))
    channel = roms(h, [0, time], layers, u=u[:, None, None])
    edges = np.linspace(0, 4000, 201)
    result = run_flow(
        channel,
        at(800, 100, depth=[0, depth], mass=1),
        [time],
        {"vertical_diffusivity": k, "horizontal_diffusivity": sideways},
        {"lon": {"edges": (edges / METRES).tolist()}},
        particles=400_000,
    )
    n = np.pi * np.arange(1, 200)[:, None]
    modes = 2 * np.diff(np.sin(n * np.linspace(0, 1, layers + 1)) / n) @ u
    rate = k * (n[:, 0] / depth) ** 2
    variance = (
        2 * sideways * time + (modes**2 * (time / rate + np.expm1(-rate * time) / rate**2)).sum()
    )
    mass, x = (
        (result.concentration * result.volume).fillna(0).values[0],
        (edges[1:] + edges[:-1]) / 2,
    )
    centre = (mass @ x - 800 - u.mean() * time) / np.sqrt(variance)
    spread = np.sqrt((mass @ (x - mass @ x) ** 2 - 20**2 / 12) / variance) - 1
    print(f"errors over the spread: centre {centre:.2%}, spread {spread:.2%}")
    assert abs(centre) < 0.01 and abs(spread) < 0.01


def test_a_rotating_flow_returns_its_blob():
    y, x = np.mgrid[:81, :81] * 100.0 - 4000
    spin = 2 * np.pi / 36_000
    disc = roms(np.full((81, 81), 10.0), [0, 36_000], 1, u=-spin * y[:, 1:], v=spin * x[1:])
    source = at([5800, 6200], [3800, 4200], depth=5, mass=1)
    flow, output = {"vertical_diffusivity": 0}, {"paths": 2000, "concentration": False}
    result = run_flow(disc, source, [0, 18_000, 36_000], flow, output)
    for name in ("path_lon", "path_lat"):
        start, opposite, end = result[name].values.T * METRES - 4000
        # The cells make a polygon of each circle, so a single path is right only to within a cell.
        assert np.abs(end - start).max() < 100 and np.abs(opposite + start).max() < 100
        assert abs(end.mean() - start.mean()) < 10 and end.std() == pytest.approx(start.std(), 0.03)


@pytest.mark.slow
@unbalanced
@pytest.mark.filterwarnings("ignore:dt = ", "ignore:the layers slope")
@pytest.mark.parametrize(
    "material", [{}, {"settling_velocity": 0.001, "deposition_velocity": 0.003, "half_life": 3000}]
)
def test_backward_equals_forward(material):
    """What one whole column receives from another."""
    basin, cells = rough_basin(closed=False), [(4, 4), (4, 5)]
    found = []
    for backward, (start, end) in ((False, cells), (True, cells[::-1])):
        lon, lat = (basin[name].values for name in ("lon_rho", "lat_rho"))
        corners = [
            np.s_[start[0] + j - 1 : start[0] + j + 1, start[1] + i - 1 : start[1] + i + 1]
            for j, i in ((0, 0), (0, 1), (1, 1), (1, 0))
        ]
        region = {
            "name": "cell",
            "polygon": [[lon[each].mean(), lat[each].mean()] for each in corners],
        }
        flow = {
            "horizontal_diffusivity": 2.0,
            "backward": backward,
            "start": f"2020-01-01 0{int(backward)}:00",
        }
        source = {"region": "cell", "depth": [0, 99], "mass": 1}
        # The steps that would put each cell's deposit right on so rough a bed are far shorter.
        keys = {"region": region, "material": material, "particles": 400_000, "dt": 30}
        result = run_flow(basin, source, [3600], flow, **keys)
        column = result.isel(time=0, row=end[0], column=end[1])
        fraction = column.volume / column.volume.sum()
        found.append(
            [
                (column.concentration * fraction).sum(),
                np.hypot.reduce((column.concentration_stderr * fraction).values),
            ]
        )
    print(f"backward over forward: {found[1][0] / found[0][0]:.3f}")
    assert found[0][0] > 50 * found[0][1]
    assert_within(found[1][0], found[0][0], np.hypot(found[0][1], found[1][1]), 0.02)


@pytest.mark.slow
@pytest.mark.parametrize(
    "material",
    [
        {"settling_velocity": 0.003},
        {"settling_velocity": 0.003, "deposition_velocity": 0.02},
        {"settling_velocity": 0.003, "deposition_velocity": 0.0005},
        {"settling_velocity": -0.002, "half_life": 1000},
        {"deposition_velocity": 0.01},
    ],
    ids=str,
)
def test_material_in_still_water_follows_the_columns_equation(material):
    k = gpurdm.Diffusivity.table([-10, -5, 0], [0.001, 0.02, 0.005])
    edges = [0, 1, 2, 4, 6, 8, 9, 10]
    source = {"mass": 1, "start": 100}
    reference = gpurdm.finite_volume(
        {
            "diffusivity": k,
            "material": material,
            "source": source | {"z": -3},
            "output": {"times": [900, 3000], "z": {"edges": (-np.flip(edges)).tolist()}},
        }
    )
    result = run_flow(
        roms(POND, [0, 3600]),
        at(100, 100, depth=3, **source),
        [900, 3000],
        {},
        {"depth": {"edges": edges}},
        diffusivity=k,
        material=material,
        particles=200_000,
    )
    found, noise = (1e4 * result[name].values for name in ("concentration", "concentration_stderr"))
    assert_within(found, reference.concentration.values[:, ::-1], noise, 0.02)
    for name in ("mass_deposited", "mass_decayed"):
        assert_within(
            result[name].values, reference[name].values, np.sqrt(reference[name].values / 2e5), 0.02
        )
    if "deposition" in result:
        np.testing.assert_allclose(result.deposition * result.area, result.mass_deposited)


def test_means_series_and_a_weak_source_in_a_steady_current():
    """Windows overlap, and the weak source gets as many particles as it needs."""
    river = roms(np.pad(np.full((2, 40), 5.0), ((1, 1), (0, 0))), [0, 7200], 2, u=0.5)
    sources = [
        at(500, [50, 250], depth=[0, 5], rate=[2, 0], times=[0, 1000], name="strong"),
        at(2500, [50, 250], depth=[0, 5], mass=1e-9, start=600, name="weak"),
    ]
    edges = np.array([500, 700, 1100, 1500, 2500, 2800, 3200])
    result = run_flow(
        river,
        sources,
        [1200, 1600],
        {"vertical_diffusivity": 0.01},
        {"lon": {"edges": (edges / METRES).tolist()}, "average": 600},
        region=box("far", [2850, 3900], [0, 300]),
        particles=100_000,
    )
    for frame in (result.isel(time=n) for n in range(2)):
        t = float(frame.time) - 600 * (np.arange(6000)[:, None] + 0.5) / 6000
        strong = np.diff(4 * np.clip(edges - 500, 0.5 * np.maximum(t - 1000, 0), 0.5 * t))
        weak = 1e-9 * np.diff(1.0 * (edges > 2500 + 0.5 * (t - 600))) * (t > 600)
        expected = (strong + weak).mean(axis=0) / np.diff(edges) / 1000
        assert_within(frame.concentration.values, expected, frame.concentration_stderr.values, 1e-3)
    assert result.concentration_stderr[0, 4] < 0.02 * result.concentration[0, 4]
    np.testing.assert_allclose(result.region_mass[:, :, 0], [[0, 0], [0, 1e-9]], rtol=0.01)


def test_horizontal_mixing_has_its_true_size_on_uneven_cells():
    sea = roms(
        np.full((60, 60), 10.0),
        [0, 9000],
        1,
        40 * 1.03 ** np.arange(60),
        40 * 1.02 ** np.arange(60)[:, None],
    )
    edges = np.linspace(1000, 4000, 13)
    flow = {"vertical_diffusivity": 0, "horizontal_diffusivity": 5.0}
    output = {"lon": {"edges": (edges / METRES).tolist()}, "paths": 20_000}
    result = run_flow(sea, at(2500, 2200, depth=1, mass=1), [9000], flow, output, particles=200_000)
    found, noise = (
        (result[name] * result.volume).values[0]
        for name in ("concentration", "concentration_stderr")
    )
    assert_within(found, np.diff(ndtr((edges - 2500) / 300)), noise, 0.002)
    assert_mean((result.path_lat * METRES - 2200) ** 2, 300**2)


def test_a_river_flushes_its_cell_and_rubbish_on_land_does_not():
    h = np.pad(np.full((1, 12), 5.0), ((1, 1), (1, 0)))
    v = np.random.default_rng(1).normal(0, 1, (2, 13))
    result = run_flow(
        roms(h, [0, 3600], 2, u=0.1, v=v), EVERYWHERE, [3600], {"vertical_diffusivity": 0}
    )
    assert "1 river" in result.attrs["flow"] and result.attrs["flux_correction"] < 1e-6
    assert result.concentration[0, :, 1, 1:4].max() == 0
    assert abs(result.mass_exited[0] - 360 / 1100) < SIGMAS * np.sqrt(0.25 / 20_000)


@pytest.mark.parametrize("through_a_face", [True, False])
def test_a_river_changes_between_records(through_a_face):
    h, speeds = np.pad(np.full((1, 30), 5.0), ((1, 1), (1, 0))), np.array([0.1, 0.3])
    u = speeds[:, None, None, None] * (np.arange(30) >= 1 - through_a_face)
    flow, output = {"vertical_diffusivity": 0}, {"paths": 1, "concentration": False}
    source = at(500, 100, depth=2, mass=1)
    result = run_flow(roms(h, [0, 7200], 2, u=u), source, [3600], flow, output, particles=100)
    assert result.path_lon.item() * METRES - 500 == pytest.approx(0.15 * 3600, 1e-3)


def test_a_river_may_enter_through_several_cells():
    h, u = np.pad(np.full((1, 40), 5.0), ((1, 1), (1, 0))), 0.1 * np.minimum(np.arange(40) / 4, 1)
    u = u * (1 + 0.002 * np.sin(np.arange(40)))  # the file does not quite balance
    flow, output = {"vertical_diffusivity": 0}, {"paths": 1, "concentration": False}
    source = at(1000, 100, depth=2, mass=1)
    result = run_flow(roms(h, [0, 7200], 2, u=u), source, [7200], flow, output, particles=100)
    assert result.path_lon.item() * METRES - 1000 == pytest.approx(720, 0.005)
    assert "4 rivers" in result.attrs["flow"]


def test_sediment_that_is_released_on_the_bed_is_mixed_up():
    """With v_d = w_s in deep water of even K, the fraction that stays has a closed form."""
    k, settling, seconds = 1e-3, 1e-3, 500
    source, material = at(100, 100, height=0, mass=1), {"settling_velocity": settling}
    pond, flow = roms(POND, [0, 3600]), {"vertical_diffusivity": k}
    result = run_flow(pond, source, [seconds], flow, material=material, particles=100_000)
    x = settling * np.sqrt(seconds / k) / 2
    stays = (1 + 2 * x**2) * 2 * ndtr(-x * np.sqrt(2)) - 2 * x * np.exp(-(x**2)) / np.sqrt(np.pi)
    assert_within(result.mass_remaining.item(), stays, np.sqrt(0.25 / 100_000), 0.02)
    assert result.attrs["steps"] < 1000


@pytest.mark.slow
def test_a_uniform_flow_gives_the_columns_answer_in_like_steps():
    k = gpurdm.Diffusivity.table([-10, -9, -5, -4, 0], [1e-4, 3e-3, 1e-2, 1e-4, 1e-4])
    keys = {"diffusivity": k, "material": {"deposition_velocity": 1e-3}, "particles": 200_000}
    edges, times = np.array([0, 3, 5, 9, 10.0]), [600, 3600]
    bins = {"times": times, "z": {"edges": edges[::-1] * -1}}
    column = gpurdm.run(keys | {"seed": 2, "source": {"z": -10, "mass": 1}, "output": bins})
    source, bins = at(100, 100, height=0, mass=1), {"depth": {"edges": edges}}
    flow = run_flow(roms(POND, [0, 3600]), source, times, {}, bins, **keys)
    found, noise = (1e4 * flow[name].values for name in ("concentration", "concentration_stderr"))
    noise = np.hypot(noise, column.concentration_stderr.values[:, ::-1])
    assert_within(found, column.concentration.values[:, ::-1], noise, 0.02)
    noise = np.sqrt(2 * 0.25 / 200_000)
    assert_within(flow.mass_deposited.values, column.mass_deposited.values, noise, 0.02)
    print(f"steps: {flow.attrs['steps']} in the flow, and {column.attrs['steps']} in the column")
    assert flow.attrs["steps"] < 4 * column.attrs["steps"]


def test_the_sink_follows_a_k_that_grows_a_hundredfold_between_records():
    """An absorbing floor takes 2 sqrt(integral of K dt / pi) of a deep, even column."""
    pond = roms(POND, [0, 3600], AKs=np.array([1e-5, 1e-3])[:, None, None, None])
    keys = {"material": {"deposition_velocity": 10.0}, "particles": 200_000, "dt": 60}
    with warnings.catch_warnings(action="ignore", category=gpurdm.AccuracyWarning):
        result = run_flow(pond, EVERYWHERE, [3600], **keys)
    expected = 2 * np.sqrt(0.505e-3 * 3600 / np.pi) / 10
    assert_within(result.mass_deposited.item(), expected, np.sqrt(expected / 200_000), 0.02)


def test_a_flat_that_falls_dry_gives_up_its_water():
    h = np.pad([[8.0, 6, 4, 2, 0.5, 0.2, -0.3]], ((1, 1), (0, 1)))
    tide = np.array([1, 0, -1, 0, 1.0])[:, None, None]
    zeta = np.maximum(tide, 0.05 - h)
    bay = roms(h, 3600 * np.arange(5), 3, zeta=zeta, wetdry_mask_rho=1.0 * (zeta == tide))
    flow = {"vertical_diffusivity": 0.01, "horizontal_diffusivity": 1.0}
    with pytest.warns(gpurdm.AccuracyWarning, match="do not conserve"):
        result = run_flow(bay, EVERYWHERE, [0, 7200], flow, particles=200_000, dt=300)
    level = result.concentration[1, :, 1, 1:7] * result.volume[0].sum()
    assert_within(
        level.values,
        1,
        (result.concentration_stderr[1, :, 1, 1:7] * result.volume[0].sum()).values,
        0,
    )
    np.testing.assert_allclose(result.volume[1, :, 1, 6].sum(), 500, rtol=1e-5)


def test_a_dt_that_is_too_long_is_warned_of():
    channel = roms(
        np.pad(np.full((1, 60), 10.0), ((1, 1), (0, 0))),
        [0, 9000],
        4,
        u=np.arange(4)[:, None, None] / 10,
    )
    with pytest.warns(gpurdm.AccuracyWarning, match="dt = 3000 is too long. The steps misstate"):
        run_flow(
            channel,
            at(800, 100, depth=[0, 10], mass=1),
            [9000],
            {"vertical_diffusivity": 0.1},
            dt=3000,
        )
