"""A tower's run: its bits, its checkpoints, its files and its refusals."""

import json

import numpy as np
import pandas as pd
import pyproj
import pytest
import xarray as xr
from support import assert_same_bits

import gpurdm
from bench.cases import ROOT
from gpurdm._api.files import write_result
from gpurdm._cli import main
from gpurdm._engines.footprint import counting, simulation
from gpurdm._engines.footprint.results.summary import summarise

TOWER = {"friction_velocity": [0.3, 0.4, 0.5], "obukhov_length": [-9, np.inf, 20]}
TOWER |= {"wind_direction": [270, 250, 280], "height": 0.6, "roughness_length": 0.1}
AXIS = {"min": -10, "max": 6, "bins": 4}
CASE = {
    "seed": 1,
    "particles": 2000,
    "tower": TOWER,
    "sensor": [{"name": "mast"}, {"name": "beam", "path": [[2, -3, 0.5], [2, 3, 0.7]]}],
    "region": {"name": "pond", "circle": {"x": -5, "radius": 3}},
    "output": {"x": AXIS, "y": AXIS},
}
TARGET = {key: value for key, value in CASE.items() if key != "particles"} | {"target_error": 0.03}


@pytest.fixture(scope="module")
def whole():
    return gpurdm.run(CASE)


def test_threads_jobs_and_workers_give_the_same_bits(whole, client, monkeypatch):
    assert_same_bits(gpurdm.run(CASE, client=client), whole)
    monkeypatch.setattr(simulation, "FIRST_JOB", 77)
    monkeypatch.setattr(simulation, "_JOB_SECONDS", 0)
    assert_same_bits(gpurdm.run(CASE, threads=3), whole)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("case", "jobs"), [(CASE, 3), (CASE, 14), (TARGET, 3)], ids=["particles", "forward", "target"]
)
def test_a_killed_run_resumes(case, jobs, monkeypatch, tmp_path):
    expected, fill, left = gpurdm.run(case), counting.fill, iter(range(jobs))

    def dying(*arguments):
        if next(left, None) is None:
            raise KeyboardInterrupt
        fill(*arguments)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(counting, "fill", dying)
        patch.setattr(simulation, "FIRST_JOB", 1000)
        patch.setattr(simulation, "_JOB_SECONDS", 0)
        gpurdm.run(case, checkpoint=tmp_path)
    assert (tmp_path / "checkpoint.npz").exists()
    assert_same_bits(gpurdm.run(case, checkpoint=tmp_path), expected)


def test_a_checkpoint_extends_and_knows_its_records(whole, tmp_path):
    gpurdm.run(CASE | {"particles": 700}, checkpoint=tmp_path)
    assert_same_bits(gpurdm.run(CASE, checkpoint=tmp_path), whole)
    with pytest.raises(ValueError, match="differs in tower"):
        gpurdm.run(CASE | {"tower": TOWER | {"wind_direction": 90}}, checkpoint=tmp_path)


def test_the_stored_checkpoint_and_result_of_format_2_open_whole(tmp_path):
    stored = ROOT / "tests" / "data" / "format_2"
    (tmp_path / "checkpoint.npz").write_bytes((stored / "tower.npz").read_bytes())
    expected = xr.load_dataset(stored / "tower.nc")
    xr.testing.assert_allclose(gpurdm.run(CASE, checkpoint=tmp_path), expected, rtol=1e-12)
    assert gpurdm.plot(expected).axes

    # Its trajectories are pooled with further ones for C/E, and forward ones take over the flux.
    more = CASE | {"particles": 2001}
    extended, afresh = gpurdm.run(more, checkpoint=tmp_path), gpurdm.run(more)
    for name in ("flux_fraction", "flux_footprint", "flux_footprint_stderr"):
        np.testing.assert_array_equal(extended[name], afresh[name])
    held = (each.concentration_per_flux for each in (extended, expected))
    np.testing.assert_allclose(*held, rtol=0.05)  # what the one further trajectory may add


@pytest.mark.slow
def test_a_target_is_met_and_a_wind_from_elsewhere_costs_little():
    case = {key: value for key, value in TARGET.items() if key != "output"} | {"target_error": 0.02}
    result = gpurdm.run(case | {"tower": TOWER | {"wind_direction": [270, 250, 90]}})
    errors = (result.concentration_per_flux_stderr / result.concentration_per_flux)[:2]
    assert errors.min() > 0.01 and errors.max() <= 0.02
    assert result.trajectories[2].max() < result.trajectories[:2].min()
    assert (result.concentration_per_flux_stderr[2] > 0).all()
    with pytest.warns(gpurdm.AccuracyWarning, match="was not met"):
        gpurdm.run(case | {"max_particles": 1000})


@pytest.mark.slow
@pytest.mark.parametrize("dropped", ["", "output", "region"])
@pytest.mark.parametrize("cases", [None, {"z0": [0.1, 0.05]}])
def test_each_layout_is_saved_plotted_and_summed_up(dropped, cases, tmp_path):
    result = gpurdm.run({key: value for key, value in CASE.items() if key != dropped}, cases=cases)
    for name in ("result.nc", "result.csv"):
        write_result(result, tmp_path / name)
    assert_same_bits(stored := xr.load_dataset(tmp_path / "result.nc"), result)
    gpurdm.plot(stored).draw_without_rendering()
    assert "d is 0" in summarise(stored, 1, 0)
    if dropped != "region":
        column = pd.read_csv(tmp_path / "result.csv")["flux_fraction:beam:pond"]
        np.testing.assert_allclose(column, result.flux_fraction.sel(sensor="beam").values.ravel())


@pytest.mark.slow
def test_a_geojson_region_with_a_hole_lies_where_it_should(tmp_path):
    def square(half):
        return np.array([[-1, -1], [-1, 1], [1, 1], [1, -1], [-1, -1]]) * half + [-5, 0]

    def degrees(points):
        bearing, far = np.degrees(np.arctan2(*points.T)), np.hypot(*points.T)
        found = pyproj.Geod(ellps="WGS84").fwd(
            [8.5] * 5, [47.1] * 5, bearing.tolist(), far.tolist()
        )
        return np.transpose(found[:2]).tolist()

    shape = {"type": "Polygon", "coordinates": [degrees(square(4)), degrees(square(2))]}
    (tmp_path / "ring.geojson").write_text(json.dumps(shape))
    regions = [{"file": tmp_path / "ring.geojson"}, *({"polygon": square(n)} for n in (4, 2))]
    result = gpurdm.run(CASE | {"tower": TOWER | {"lon": 8.5, "lat": 47.1}, "region": regions})
    ring, outer, inner = result.concentration_per_flux.transpose("region", ...).values
    np.testing.assert_allclose(ring, outer - inner, 5e-3)
    np.testing.assert_allclose(result.area, [48, 64, 16], 1e-5)

    named = json.dumps({"geometry": shape, "properties": {"name": "Åker"}}, ensure_ascii=False)
    (tmp_path / "ring.geojson").write_text(named, "cp1252")
    with pytest.warns(UserWarning, match="not UTF-8"):
        again = gpurdm.run(CASE | {"tower": TOWER | {"lon": 8.5, "lat": 47.1}, "region": regions})
    assert again.region[0] == "Åker"


@pytest.mark.slow
@pytest.mark.filterwarnings("default::gpurdm.AccuracyWarning")
def test_the_shared_case_runs_as_it_stands(shared, tmp_path, capsys):
    case = shared / "cases" / "towers" / "cropland.toml"
    assert main(["run", str(case), "-o", str(tmp_path / "out.csv")]) == 0
    table = pd.read_csv(tmp_path / "out.csv")
    assert len(table) == 96 and table["flux_fraction:field"].count() == 53
    assert "43 of 96 records were not run" in capsys.readouterr().err


@pytest.mark.slow
@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"region": {"polygon": [[0, 0], [5, 5], [5, 0], [0, 4]]}}, "crosses itself"),
        ({"sensor": {"name": "low", "z": 0.05}}, "'low', at 0.05 m, is not above z0 . d = 0.1"),
        ({"tower": TOWER | {"displacement_height": 0.55}}, "'beam', at 0.5 m, is not above z0"),
        ({"tower": TOWER | {"friction_velocity": 0.01}}, "no usable row.*in 3, u. is under"),
        ({"tower": TOWER | {"wind_direction": [1, 2]}}, "wind_direction has 2 values"),
        ({"tower": TOWER | {"roughness_length": None}}, "no wind_speed to solve it from"),
        ({"tower": TOWER | {"obukhov_length": None}}, "tower.obukhov_length is missing"),
        ({"tower": TOWER | {"file": "a.csv"}}, "a file or typed records"),
        ({"region": {"circle": {"x": 5e5, "y": 5e6, "radius": 9}}}, "metres from the tower"),
        ({"region": None, "output": None}, "needs a ..region"),
        ({"sensor": [{"name": "a"}, {"name": "a"}]}, "two sensors named 'a'"),
        ({"dt": 0.1}, "dt does not apply"),
    ],
)
def test_bad_input_is_refused_by_name(change, message):
    with pytest.raises(ValueError, match=message):
        gpurdm.run(CASE | change)
