"""Footprints against bLSmodelR's figures, a scalar loop, a forward run and real releases."""

import numpy as np
import pytest
import xarray as xr
from matplotlib.path import Path
from scipy import stats
from support import FALSE_ALARM, SIGMAS

import gpurdm
from bench import towers

NAMES = "concentration_per_flux", "flux_fraction"
TOWER = {"friction_velocity": 0.4, "obukhov_length": -6, "wind_direction": 270}
TOWER |= {"height": 1.0, "roughness_length": 0.1}
BOX = {"polygon": [[-12, -3], [-1, -3], [-1, 3], [-12, 3]]}


def run(tower=(), **keys):
    usual = {"seed": 1, "particles": 100_000, "tower": TOWER | dict(tower), "region": BOX}
    return gpurdm.run(usual | keys)


def assert_close(result, expected, errors, share=0.0):
    for name, value, error in zip(NAMES, expected, errors, strict=True):
        noise = np.hypot(result[f"{name}_stderr"].values, error)
        assert (np.abs(result[name].values - value) <= share * np.abs(value) + SIGMAS * noise).all()


def means(scores):
    return scores.mean(axis=1), scores.std(axis=1) / np.sqrt(scores.shape[1])


def both(result):
    return ([result[name + end].values for name in NAMES] for end in ("", "_stderr"))


@pytest.mark.slow
@pytest.mark.parametrize("row", towers.references(), ids=lambda row: f"{row['case']:g}")
def test_the_reference_is_met(row):
    found = gpurdm.run(towers.reference_case(row, 67 * row["case"] % 360) | {"particles": 100_000})
    for name, key in zip(NAMES, ("CE", "flux"), strict=True):
        noise = np.hypot(found[f"{name}_stderr"].item(), row[f"{key}_se"])
        assert abs(found[name].item() - row[key]) <= 0.02 * row[key] + 4 * noise


@pytest.mark.slow
def test_a_scalar_loop_with_true_normals_agrees_backward_and_forward():
    layer, box = (0.1, -1 / 6, 2.5, 2.0, 1.25), (1.0, 12.0, 3.0)
    plain = np.inf, 0.0, (0.0, 0.0, 0.0)  # spelt out, so that one compiled loop serves all tests
    result = run({"friction_velocity": 1.0}, particles=400_000)
    assert_close(result, *means(towers.backward(20_000, 1, layer, 1.0, 35.0, box, *plain)))
    mast = run({"friction_velocity": 1.0}, sensor={"path": [[0, 0, 0.8], [0, 0, 1.2]]})
    # Each way has its own error of first order in the step, of about alpha.
    assert_close(mast, *means(towers.forward(30_000, 1, layer, (0.8, 1.2), box, np.inf)), 0.02)


@pytest.mark.slow
@pytest.mark.parametrize("deposition", [0, 0.1])
def test_a_bent_sloping_path_is_the_mean_of_its_points(deposition):
    ring = {"polygon": [[-12, -5], [-2, -5], [-2, 5], [-12, 5], [-12, 2], [-5, 0], [-12, -2]]}
    keys = {"region": ring, "material": {"deposition_velocity": deposition}}
    corners, shares = (
        np.array([[0, -6, 0.5], [3, -2, 0.5], [3, 2, 3.5]]),
        (np.arange(20) + 0.5) / 20,
    )
    places = [a + share * (b - a) for a, b in (corners[:2], corners[1:]) for share in shares]
    points = run(
        sensor=[dict(zip("xyz", each, strict=True)) for each in places], particles=10_000, **keys
    )
    values, errors = both(points)
    expected = [each.mean() for each in values], [np.linalg.norm(each) / 40 for each in errors]
    assert_close(run(sensor={"path": corners}, particles=400_000, **keys), *expected)


def test_heights_count_from_d_and_places_from_anywhere():
    east, north = 500_000, 5_700_000
    moved = run(
        {"height": 21.0, "displacement_height": 20.0},
        sensor={"x": east, "y": north},
        region={"polygon": np.add(BOX["polygon"], [east, north])},
    )
    np.testing.assert_allclose(*(each.flux_fraction for each in (moved, run())), rtol=1e-3)


@pytest.mark.slow
def test_many_regions_and_the_map_hold_the_same_touchdowns():
    strips = [{"polygon": [[x, -3], [x + 1, -3], [x + 1, 3], [x, 3]]} for x in range(-12, 0)]
    output = {"x": {"min": -12, "max": 0, "bins": 12}, "y": {"edges": [-3, 3]}}
    tower = {"friction_velocity": [0.2, 0.6, np.nan]}
    with pytest.warns(UserWarning, match="1 of 3 records were not run"):
        result = run(tower, region=strips, output=output, particles=30_000)
    for name, cells in zip(NAMES, ("concentration_footprint", "flux_footprint"), strict=True):
        np.testing.assert_allclose(
            6 * result[cells].squeeze(), result[name].mean("record").squeeze(), 5e-3, 1e-4
        )
        errors = np.sqrt((result[f"{name}_stderr"] ** 2).sum("record")).squeeze() / 2
        # A trajectory that comes back to a cell counts as two, which the manual puts at 1%.
        assert float(6 * result[f"{cells}_stderr"].sum()) == pytest.approx(
            float(errors.sum()), 0.02
        )


@pytest.mark.slow
def test_the_stated_errors_match_the_scatter_over_seeds():
    output = {"x": {"edges": [-8, -4]}, "y": {"edges": [0, 2]}}
    keys = {"output": output, "sensor": {"path": [[0, -2, 1], [0, 2, 1]]}, "particles": 3000}
    runs = xr.concat([run(seed=seed, **keys) for seed in range(150)], "seed", data_vars="all")
    for name in (*NAMES, "concentration_footprint", "flux_footprint"):
        ratio = float(runs[name].var(ddof=1) / (runs[f"{name}_stderr"] ** 2).mean())
        assert FALSE_ALARM < stats.chi2.cdf(149 * ratio, 149) < 1 - FALSE_ALARM, name


@pytest.mark.slow
def test_the_default_fetch_loses_nothing():
    light = {"sigma_u": 2.4}  # gusts as strong as the wind carry trajectories back
    assert_close(
        run(light, particles=300_000), *both(run(light | {"fetch": 300}, particles=300_000))
    )
    with pytest.warns(gpurdm.AccuracyWarning, match="the regions reach 12 m upwind"):
        run({"fetch": 5}, particles=1000)


@pytest.mark.slow
def test_turbulence_at_the_edge_of_the_possible_is_stepped_finely_enough():
    edge = {"sigma_u": 0.36, "sigma_v": 0.1, "obukhov_length": np.inf}
    assert_close(
        run(edge, particles=30_000), *both(run(edge, particles=30_000, tolerance=0.001)), 0.02
    )


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*records were run but are doubtful")
def test_the_chilbolton_releases_are_recovered(shared):
    apart, as_one = towers.chilbolton_recovery(15_000)
    # The second is the figure of an independent program, which least squares misses.
    assert len(apart) == 26 and abs(apart.mean() - 0.84) < 0.05 and abs(as_one.mean() - 0.90) < 0.05
    for recovery in (apart, as_one):
        assert recovery.std(ddof=1) < 0.14 * 1.3  # sampling adds about 0.06 in quadrature


@pytest.mark.slow
def test_the_contour_holds_its_share_of_the_true_flux():
    output = {"x": {"min": -150, "max": 10, "bins": 40}, "y": {"min": -60, "max": 60, "bins": 40}}
    keys = {"tower": {"obukhov_length": np.inf}, "output": output, "tolerance": 0.025}
    expected, held = run(particles=400_000, **keys).flux_footprint.squeeze(), []
    cells = np.stack(np.meshgrid(expected.x, expected.y, indexing="ij"), axis=-1).reshape(-1, 2)
    for seed in range(2, 8):
        axes = gpurdm.plot(run(seed=seed, particles=20_000, **keys)).axes[0]
        rings = axes.collections[-1].get_paths()[0].to_polygons()
        inside = sum(Path(ring).contains_points(cells) for ring in rings) % 2
        held.append(12 * expected.values.ravel() @ inside)
    # The line lies between the centres of cells, and the expected has a noise of its own.
    assert abs(np.mean(held) - 0.5) < 0.03 + SIGMAS * np.std(held) / np.sqrt(6)
