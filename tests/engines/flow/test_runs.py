"""A flow's run as a whole: its keys, its result, and the same bits every way."""

import datetime
import json
import tracemalloc
from unittest import mock

import numpy as np
import pytest
import xarray as xr
from support import SIGMAS, assert_same_bits
from support.flows import EVERYWHERE, at, box, flow_case, run_flow

import gpurdm
from bench.made_up import METRES, roms, rough_basin
from gpurdm._api.files import write_result
from gpurdm._cli import main
from gpurdm._engines.flow import shard, simulation
from gpurdm._engines.flow.accuracy.steps import Choice
from gpurdm._engines.flow.results.summary import summarise

pytestmark = pytest.mark.filterwarnings("ignore:the flow's files do not conserve", "ignore:dt = ")
COVE = box("cove", [400, 900], [300, 700])


@pytest.fixture(scope="module")
def case(tmp_path_factory):
    path = tmp_path_factory.mktemp("flow") / "basin.nc"
    rough_basin(closed=False, records=4).to_netcdf(path)
    sources = [{"region": "cove", "depth": [0, 3], "rate": 1e-3, "name": "farm"}, EVERYWHERE]
    return flow_case(
        str(path),
        sources,
        [1800, 9000],
        {"horizontal_diffusivity": 1.0},
        {"paths": 6, "average": 2400},
        region=[COVE],
        material={"settling_velocity": 1e-3, "half_life": 9000},
        particles=5000,
        tolerance=0.05,
    )


@pytest.fixture(scope="module")
def whole(case):
    return gpurdm.run(case, threads=1)


def test_the_budget_closes_and_the_deposit_is_all_on_the_map(whole):
    parts = sum(whole[f"mass_{name}"] for name in ("remaining", "deposited", "decayed", "exited"))
    np.testing.assert_allclose(parts, [2.8, 10])
    assert min(whole[f"mass_{name}"][-1] for name in ("deposited", "decayed", "exited")) > 0.1
    np.testing.assert_allclose(
        (whole.deposition * whole.area).sum(["row", "column"]), whole.mass_deposited
    )
    assert (whole.concentration.isnull() == (whole.volume == 0)).all()
    assert whole.path_source.values.tolist() == [0, 1] * 3


@pytest.mark.slow
def test_threads_batches_and_workers_give_the_same_bits(case, whole, client, monkeypatch):
    assert_same_bits(gpurdm.run(case, client=client), whole)
    monkeypatch.setattr(simulation, "BATCH", 1777)
    assert_same_bits(gpurdm.run(case, threads=3), whole)


@pytest.mark.slow
@pytest.mark.parametrize("fatal", [4, 11])
def test_a_killed_run_resumes_in_mid_run(case, monkeypatch, tmp_path, fatal):
    case, launches, take = case | {"dt": 300}, [], shard._Resident.take
    expected = gpurdm.run(case)

    def counted(self, *arguments):
        launches.append(take(self, *arguments))
        if len(launches) == fatal:
            self.particles.state[:] = 0
            raise KeyboardInterrupt
        return launches[-1]

    monkeypatch.setattr(shard._Resident, "take", counted)
    monkeypatch.setattr("gpurdm._execution.pools.LocalPool.range_seconds", 0.0)
    monkeypatch.setattr(
        "gpurdm._driver.checkpoint.Checkpoint.save_if_due",
        lambda self, progress, update: (update(), self.save(progress)),
    )
    with pytest.raises(KeyboardInterrupt):
        gpurdm.run(case, checkpoint=tmp_path)
    assert_same_bits(gpurdm.run(case, checkpoint=tmp_path), expected)
    resumed = len(launches)
    gpurdm.run(case)
    assert len(launches) - resumed == resumed - 1  # one launch was lost
    more = case | {"particles": 7000}
    assert_same_bits(gpurdm.run(more, checkpoint=tmp_path), gpurdm.run(more))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["u", "v", "zeta", "AKs", "pm", "Cs_w"])
def test_a_checkpoint_knows_the_contents_of_every_file(tmp_path, name):
    basin = rough_basin(records=5).copy(deep=True)
    case = flow_case(tmp_path / "?.nc", EVERYWHERE, [10_000], dt=3600, particles=100)

    def run():
        for n in range(5):
            basin.isel(ocean_time=[n]).to_netcdf(tmp_path / f"{n}.nc")
        return gpurdm.run(case, checkpoint=tmp_path / "saved")

    first = run()
    basin.u[4] = 0  # the run does not use this record
    assert_same_bits(run(), first)
    changes = "ocean_time" in basin[name].dims
    basin[name][1] *= 1.01
    with pytest.raises(ValueError, match="other contents of flow.files" + ".*1.nc" * changes):
        run()


def test_a_checkpoints_files_may_move_but_their_units_may_not_change(tmp_path):
    def run(name, files):
        files.to_netcdf(tmp_path / name)
        case = flow_case(tmp_path / name, EVERYWHERE, [600], dt=600, particles=100)
        return gpurdm.run(case, checkpoint=tmp_path / "saved")

    basin = rough_basin()
    assert_same_bits(run("a.nc", basin), run("b.nc", basin))
    with pytest.raises(ValueError, match="other contents of flow.files"):
        run("b.nc", basin.assign(u=basin.u.assign_attrs(units="cm/s")))


@pytest.mark.slow
def test_the_backends_give_one_result(case, emulated_gpu):
    results = [
        gpurdm.run(case | {"dt": 900, "precision": "float64", "particles": 600}, backend=name)
        for name in ("numpy", "cpu", "cuda")
    ]
    for other in results[1:]:
        xr.testing.assert_allclose(other, results[0], rtol=1e-3)


def test_a_target_error_is_met(case):
    keys = {key: value for key, value in case.items() if key != "particles"}
    result = gpurdm.run(keys | {"target_error": 0.06, "dt": 1800})
    assert 0.04 < result.attrs["relative_error"] <= 0.06 and result.attrs["particles"] > 2**16


@pytest.mark.slow
def test_the_stated_errors_match_the_scatter_over_seeds(case):
    runs = xr.concat([gpurdm.run(case | {"dt": 1800, "seed": seed}) for seed in range(12)], "seed")
    for name in ("concentration", "deposition"):
        full = runs[name].mean("seed") > 2 * runs[f"{name}_stderr"].mean("seed")
        ratios = (
            runs[name].var("seed", ddof=1) / (runs[f"{name}_stderr"] ** 2).mean("seed")
        ).where(full)
        assert abs(ratios.mean() - 1) < 4.4 * np.sqrt(2 / 11 / full.sum()) + 0.05


@pytest.mark.slow
def test_the_stated_errors_of_regions_match_the_scatter_over_seeds(case):
    """Its sources are a continuous one and a puff, of unequal strength."""
    keys, seeds = case | {"dt": 3000, "particles": 2000}, 100
    keys["output"] = {"times": [3000], "concentration": False}
    keys["region"] = [COVE, box("east", [900, 2000], [0, 1000])]
    runs = xr.concat([gpurdm.run(keys | {"seed": seed}) for seed in range(seeds)], "seed")
    ratios = runs.region_mass.var("seed", ddof=1) / (runs.region_mass_stderr**2).mean("seed")
    assert abs(ratios.mean(skipna=False) - 1) < SIGMAS * np.sqrt(2 / (seeds - 1) / ratios.size)


@pytest.mark.slow
@pytest.mark.parametrize(
    "material", [{"half_life": 14_400}, {"deposition_velocity": 1e-4}], ids=str
)
def test_the_stated_errors_match_the_scatter_where_a_cell_holds_much(material):
    """An old, strong puff and a young, weak one each fill a cell."""
    pond, seeds = roms(np.full((3, 3), 20.0), [0, 86_400]), 150
    sources = [at(100, 100, depth=18, mass=10), at(100, 100, depth=5, mass=1, start=80_000)]
    flow, output = {"vertical_diffusivity": 1e-4}, {"depth": {"edges": [0, 10, 20]}}
    keys = flow_case(pond, sources, [86_400], flow, output, material=material, particles=2000)
    with mock.patch.object(simulation, "judge_source_columns", lambda *_: simulation.Verdict()):
        runs = [gpurdm.run(keys | {"seed": seed, "dt": 43_200}) for seed in range(seeds)]
    runs = xr.concat(runs, "seed")
    ratios = runs.concentration.var("seed", ddof=1) / (runs.concentration_stderr**2).mean("seed")
    assert (abs(ratios - 1) < SIGMAS * np.sqrt(2 / (seeds - 1))).all()


@pytest.mark.slow
def test_steps_too_short_for_float32_still_reach_the_output(monkeypatch):
    """Graded steps end in ones of 1 / 20,000^2 of the age, which is under float32's spacing."""
    choice = Choice(20_000.0, {}, simulation.Verdict())
    monkeypatch.setattr(simulation, "choose_steps", lambda *_: choice)
    pond, flow = roms(np.full((3, 3), 20.0), [0, 3600]), {"vertical_diffusivity": 1e-3}
    result = run_flow(pond, at(100, 100, depth=5, rate=1), [3600], flow, particles=200)
    assert result.attrs["steps"] > 40_000 and result.mass_remaining.item() == pytest.approx(3600)


@pytest.mark.slow
def test_memory_holds_few_bytes_a_particle_however_long_the_run():
    def peak(particles, records):
        sea = roms(np.full((40, 40), 10.0), 60 * np.arange(records))
        tracemalloc.start()
        try:
            run_flow(
                sea,
                EVERYWHERE,
                [60 * records - 60],
                {"vertical_diffusivity": 0},
                particles=particles,
                dt=60,
            )
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    peak(10, 2)
    assert peak(3_000_000, 2) - peak(1_000_000, 2) < 64 * 2_000_000
    assert peak(1000, 60) < 1.1 * peak(1000, 6)


def test_bins_hold_the_fluid_that_lies_in_them():
    h = np.pad([[10.0, 4], [0, 20]], 1)
    output = {"lon": {"edges": [0, 180 / METRES, 1]}, "height": {"edges": [0, 5, 50]}}
    result = run_flow(roms(h, [0, 100]), EVERYWHERE, [0], {"vertical_diffusivity": 0}, output)
    np.testing.assert_allclose(
        result.volume[0] / 1e4, [[5 + 0.3 * 9, 5 + 0.3 * 15], [0.7 * 9, 0.7 * 15]], rtol=1e-6
    )
    assert (abs(result.concentration - 1 / 34e4) < 4.4 * result.concentration_stderr).all()


def test_dates_and_regions_from_geojson(tmp_path):
    feature = {
        "type": "Feature",
        "properties": {"Name": "cove"},
        "geometry": {"type": "Polygon", "coordinates": [COVE["polygon"] + COVE["polygon"][:1]]},
    }
    (tmp_path / "cove.json").write_text(
        json.dumps({"type": "FeatureCollection", "features": [feature]})
    )
    keys = {"dt": 600, "particles": 500}
    zone = datetime.timezone(datetime.timedelta(hours=1))
    dated = run_flow(
        rough_basin(),
        EVERYWHERE | {"start": datetime.datetime(2020, 1, 1, 1, 40, tzinfo=zone)},
        np.array(["2020-01-01T01:00"], "M8[ns]"),
        {"start": "2020-01-01 00:30"},
        region={"file": str(tmp_path / "cove.json")},
        **keys,
    )
    typed = run_flow(
        rough_basin(),
        EVERYWHERE | {"start": 600},
        [1800],
        {"start": np.datetime64("2020-01-01T00:30")},
        region=COVE,
        **keys,
    )
    assert_same_bits(dated, typed)
    assert dated.date[0] == np.datetime64("2020-01-01T01:00") and dated.region_mass > 0


def test_files_plots_and_trajectories(whole, tmp_path):
    for name in ("result.nc", "result.csv"):
        write_result(whole, tmp_path / name)
    saved = xr.load_dataset(tmp_path / "result.nc")
    assert_same_bits(saved, whole)
    assert len((tmp_path / "result.csv").read_text().splitlines()) == 1 + whole.concentration.size
    gpurdm.plot(saved).savefig(tmp_path / "map.png")
    paths = gpurdm.trajectories(saved)
    assert paths.attrs["featureType"] == "trajectory" and paths.lon.dims == ("trajectory", "time")
    assert paths.time.dtype.kind == "M" and paths.source[0] == "farm"


@pytest.mark.slow
@pytest.mark.parametrize(
    "output",
    [
        {"concentration": False},
        {"depth": {"edges": [0, 2, 9]}},
        {
            name: {"min": 0, "max": 20 if name == "depth" else 0.02, "bins": 5}
            for name in ("lon", "lat", "depth")
        },
    ],
    ids=len,
)
def test_each_layout_of_many_cases_plots_and_sums_up(case, output, tmp_path):
    keys = case | {
        "dt": 1800,
        "particles": 500,
        "material": {},
        "output": {"times": [1800], **output},
    }
    for result in (gpurdm.run(keys), gpurdm.run(keys, cases={"horizontal_diffusivity": [0, 3]})):
        gpurdm.plot(result).savefig(tmp_path / "map.png")
        assert "remaining (kg)" in summarise(result, 1.0, 0)
        write_result(result, tmp_path / "result.csv")


@pytest.mark.slow
@pytest.mark.parametrize("name", ["fjord_farm", "tibet_release"])
def test_the_shared_cases_run_as_they_stand(shared, name, tmp_path, capsys):
    assert (
        main(
            [
                "run",
                str(shared / "cases" / "flows" / f"{name}.toml"),
                "--plot",
                str(tmp_path / "map.png"),
            ]
        )
        == 0
    )
    assert capsys.readouterr().err == ""


WET = at(450, 450, depth=1, mass=1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("change", "message"),
    [
        (
            {"source": at(0, 0, depth=1, mass=1)},
            r"on land or outside the grid. The nearest water is at lon = 0.0\d+, lat = 0.0\d+, "
            r"\d+ m away",
        ),
        (
            {"source": WET | {"depth": 90}},
            r"source\[1\].depth = 90 is outside the fluid, which is at most",
        ),
        ({"source": WET | {"depth": -1}}, "must not be negative"),
        ({"source": WET | {"height": 1}}, "either depth below the surface or height"),
        ({"source": WET | {"everywhere": True}}, "needs one of"),
        ({"source": {"region": "cov", "depth": 1, "mass": 1}}, "Did you mean 'cove'"),
        ({"source": WET | {"start": -5}}, "needs the flow from 2019-12-31 23:59:55"),
        (
            {"output": {"times": [9000]}},
            "its records cover 2020-01-01 00:00:00 to 2020-01-01 02:00:00",
        ),
        ({"output": {"times": ["1 Jan"]}}, "not a date like"),
        ({"output": {"times": [9], "z": {}}}, "unknown key output.z"),
        ({"flow": {"files": "no*.nc"}}, "no file matches"),
        ({"flow": {"files": rough_basin(), "vertical_diffusivity": "Kz"}}, "has no 'Kz'"),
        ({"flow": {"files": rough_basin(), "start": 60}}, "must be a date"),
        (
            {
                "flow": {"files": rough_basin(), "backward": True},
                "material": {"settling_velocity": -1},
            },
            "Run it forward",
        ),
        ({"region": {"polygon": [[0, 0], [1, 1], [1, 0], [0, 1]]}}, "crosses itself"),
        ({"region": [COVE, COVE]}, "two regions named"),
    ],
)
def test_bad_input_is_refused_by_name(change, message):
    with pytest.raises(ValueError, match=message):
        gpurdm.run(flow_case(rough_basin(), WET, [600], region=COVE) | change)
