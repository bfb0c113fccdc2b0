"""Emissions from concentrations."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats
from support import FALSE_ALARM, SIGMAS

import gpurdm
from bench import inversions
from gpurdm._cli import main

EMISSION = np.array([3.0, 8.0])


def run(records=2, direction=270, **keys):
    times = pd.date_range("2024-06-01", periods=records, freq="30min")
    file = pd.DataFrame({"USTAR": 0.3, "L": -20, "WD": direction}, times)
    usual = {
        "seed": 1,
        "particles": 20_000,
        "tolerance": 0.02,
        "tower": {"file": file, "height": 0.5, "roughness_length": 0.1},
        "sensor": [{"name": name, "x": x} for name, x in (("up", -30), ("mid", -6), ("down", 0))],
        "region": [
            {"name": name, "circle": {"x": x, "radius": 2}} for name, x in (("a", -9), ("b", -3))
        ],
    }
    return gpurdm.run(usual | keys)


def measured(result):
    return result.concentration_per_flux.values @ EMISSION + 5


def reasons(found):
    names = np.array(found.flag.flag_meanings.split())
    return [" ".join(names[bits & found.flag.flag_masks > 0]) for bits in found.flag.values]


@pytest.fixture(scope="module")
def result():
    return run()


def test_two_sources_and_the_background_come_back(result):
    labelled = xr.DataArray(measured(result), {"record": [0, 1], "sensor": result.sensor.values})
    forms = measured(result), labelled[::-1, ::-1].T, labelled.to_pandas().iloc[:, ::-1]
    for concentration, background in zip(forms, (None, 5, [5, 5]), strict=True):
        found = gpurdm.invert(result, concentration, background)
        np.testing.assert_allclose(found.emission, [EMISSION] * 2)
        np.testing.assert_allclose(found.emission_rate, found.emission * 4 * np.pi)
    np.testing.assert_allclose(gpurdm.invert(result, labelled).background, 5)


@pytest.mark.slow
@pytest.mark.parametrize("noise", [None, 1.0])
def test_the_errors_carry_through(noise):
    expected, many = measured(run(1, particles=200_000, seed=2)), run(200, particles=5000)
    concentration = expected + np.random.default_rng(1).normal(0, noise or 0, (200, 3))
    found = gpurdm.invert(many, concentration, concentration_stderr=noise)
    ratios = found.emission.var("record", ddof=1) / (found.emission_stderr**2).mean("record")
    assert (np.abs(stats.chi2.cdf(199 * ratios, 199) - 0.5) < 0.5 - FALSE_ALARM).all()


def test_what_cannot_be_known_is_flagged_and_not_made_up(result):
    gaps = np.where([[0, 1, 0], [0, 0, 0]], np.nan, measured(result))
    with pytest.warns(gpurdm.AccuracyWarning, match="fewer measurements than unknowns"):
        found = gpurdm.invert(result, gaps)
    assert reasons(found) == ["too_few_sensors", ""] and found.emission[0].isnull().all()

    with pytest.warns(gpurdm.AccuracyWarning, match="are infinite, and are left out"):
        found = gpurdm.invert(result, measured(result), 5, concentration_stderr=[np.inf, 1, 1])
    np.testing.assert_allclose(found.emission, [EMISSION] * 2)

    together = run(sensor=[{"name": name, "y": y} for name, y in (("p", -0.5), ("q", 0.5))])
    with pytest.warns(gpurdm.AccuracyWarning, match="cannot tell the sources apart"):
        assert gpurdm.invert(together, measured(together), 5).emission.isnull().all()

    aside = run(region=[{"circle": {"x": -3, "y": y, "radius": 2}} for y in (0, 200)])
    with pytest.warns(gpurdm.AccuracyWarning, match="too few trajectories reach a region"):
        np.testing.assert_allclose(gpurdm.invert(aside, measured(aside)).emission[0], [3, np.nan])


def test_bad_arrays_are_refused(result):
    for concentration, message in (
        (np.ones((3, 2)), r"\(record, sensor\) is \(2, 3\)"),
        (pd.DataFrame({"up": [1, 2]}), "no column for the sensor 'mid'"),
        (
            xr.DataArray(measured(result), dims=("record", "sensor"), attrs={"units": "ppm"}),
            "molar",
        ),
    ):
        with pytest.raises(ValueError, match=message):
            gpurdm.invert(result, concentration)
    with pytest.raises(ValueError, match="give the background"):
        gpurdm.invert(result.isel(sensor=0), [1, 2])


@pytest.mark.parametrize("spell", [str, str.upper])
def test_the_command_matches_rows_by_time_and_reads_units(
    result, spell, tmp_path, monkeypatch, capsys
):
    monkeypatch.chdir(tmp_path)
    result.to_netcdf("result.nc")
    table = pd.DataFrame(measured(result), result.time.values, ["up (ug/m3)", "Mid (ug m-3)", "d"])
    table["down [mg/m3]"] = table.pop("d") / 1000
    table[::-1].rename(columns=spell).to_csv("measured.csv", index_label="time")
    assert main(["invert", "result.nc", "measured.csv", "-o", "out.csv"]) == 0
    np.testing.assert_allclose(pd.read_csv("out.csv")[["emission:a", "emission:b"]], [EMISSION] * 2)
    assert "ug s-1" in capsys.readouterr().out
    table.iloc[:1].to_csv("measured.csv", index=False)
    assert main(["invert", "result.nc", "measured.csv"]) == 2
    assert "1 rows, for 2 records" in capsys.readouterr().err


def test_labels_are_never_ignored(result):
    times, expected = result.time.values, np.outer([1, 2], EMISSION)
    values = np.einsum("nsr,nr->ns", result.concentration_per_flux, expected) + 5
    table = pd.DataFrame(values, pd.Index(times, name="time"), result.sensor.values)[::-1]
    for form in (
        xr.DataArray(table, dims=("time", "sensor")).sortby("sensor"),
        table.reset_index().assign(RECORD=[0, 1]),
        table.set_axis(table.index.astype(str).rename(None)),
        table.reset_index(names="Date/Time").rename(columns={"up": "up (ug N/m3)"}),
        table.set_axis(pd.Index([1, 0], name="record")),
    ):
        found = gpurdm.invert(result, form, concentration_stderr=[1, 1, 0.001])
        np.testing.assert_allclose(found.emission, expected)
    gpurdm.plot(found).draw_without_rendering()
    zoned = result.assign_coords(time=result.time.assign_attrs(hours_ahead_of_utc=2))
    elsewhere = table.tz_localize("Etc/GMT-2").tz_convert("UTC")
    np.testing.assert_allclose(gpurdm.invert(zoned, elsewhere).emission, expected)
    ends = result.assign_coords(time=result.time.assign_attrs(long_name="TIMESTAMP_END"))
    starts = table.shift(-30, "min").rename_axis("TIMESTAMP_START")
    np.testing.assert_allclose(gpurdm.invert(ends, starts).emission, expected)


def test_one_sensor_one_region_or_one_record_may_be_chosen(result):
    part = result.sel(sensor="mid", region="a")
    for each in (part, part.isel(record=0)):
        found = gpurdm.invert(each, 3 * each.concentration_per_flux + 5, 5)
        np.testing.assert_allclose(found.emission, 3)


@pytest.fixture(scope="module")
def eddypro():
    """Return a result whose times, as EddyPro's, do not say which end of an interval they mark."""
    columns = {"date": "2024-06-01", "time": ["10:30", "11:00", "11:30"], "u*": [0.2, 0.4, 0.8]}
    file = pd.DataFrame(columns | {"L": -20, "wind_dir": 270})
    return run(tower={"file": file, "height": 0.5, "roughness_length": 0.1}, particles=5000)


@pytest.mark.parametrize("stored_by_c4e16b3", [False, True])
@pytest.mark.parametrize(
    ("heading", "early"), [("TIMESTAMP_START", 30), ("T_mid", 15), ("end", 0), ("time", 0)]
)
def test_either_end_of_an_interval_finds_its_record(eddypro, heading, early, stored_by_c4e16b3):
    times = pd.Index(eddypro.time.values - np.timedelta64(early, "m"), name=heading)
    table = pd.DataFrame(measured(eddypro), times, eddypro.sensor.values)
    result = eddypro.copy(deep=True)
    if stored_by_c4e16b3:
        result.time.attrs = {"long_name": result.time.long_name}
    found = gpurdm.invert(result, table, 5)
    np.testing.assert_allclose(found.emission, [EMISSION] * 3)
    assert ("is moved to the end" in found.assumed) == bool(early)


@pytest.mark.filterwarnings("ignore:.*(fewer measurements|match no record)")
def test_times_that_may_mean_another_thing_warn(eddypro, result):
    def table(start, every, heading):
        times = pd.date_range(f"2024-06-01 {start}", periods=3, freq=every, name=heading)
        return pd.DataFrame(measured(eddypro), times, eddypro.sensor.values)

    with pytest.warns(UserWarning, match="are taken to do the same"):
        gpurdm.invert(eddypro, table("10:00", "30min", "time"), 5)
    with pytest.warns(gpurdm.AccuracyWarning, match="mark the start of each interval"):
        gpurdm.invert(result, table("00:00", "30min", "start"), 5)
    with pytest.warns(gpurdm.AccuracyWarning, match="intervals of 10 min, and the records of 30"):
        gpurdm.invert(eddypro, table("10:10", "10min", "end"), 5)
    with pytest.raises(ValueError, match="counts its records from 1"):
        gpurdm.invert(
            eddypro, table("10:00", "30min", "").set_axis([1, 2, 3]).rename_axis("record")
        )


def test_the_command_lists_what_it_assumed(result, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    result.to_netcdf("result.nc")
    table = pd.DataFrame(measured(result), columns=["up (ug/m3)", "mid", "down"])
    table.assign(backgrund=5).to_csv("measured.csv", index=False)
    assert main(["invert", "result.nc", "measured.csv"]) == 0
    said = capsys.readouterr()
    summary = " ".join(said.out.split())
    for words in ("order of the records", "backgrund", "mid, down is ug/m3", "no error", "d is 0"):
        assert words in summary
    assert "no sensor to spare" in summary and "only one has times" in said.err


def test_one_sources_emission_is_the_ratio_of_the_sums(result):
    part, excess = result.sel(region=["a"]), np.array([[0.1, 9, 1], [0, 2, 3]])
    expected = excess.sum(axis=1) / part.concentration_per_flux.sum(["sensor", "region"])
    np.testing.assert_allclose(gpurdm.invert(part, excess + 5, 5).emission[:, 0], expected)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*See `flag`")
@pytest.mark.parametrize("name", ["One source", "A solved background", "All three"])
def test_a_plume_off_its_line_keeps_its_emission_and_its_error_covers_it(name):
    layout, sites = inversions.LAYOUTS[name], 100
    values, errors, plain = inversions.trial(layout, sites, 4).reshape(3, sites, 4, -1)
    # A site's records share their sensors, so the sites are the independent samples.
    totals, plain = (
        np.average(each, -1, layout.emissions).mean(axis=1) for each in (values, plain)
    )
    assert abs(totals.mean() - 1) < SIGMAS * stats.sem(totals) < 1 - plain.mean()
    for width in (1, 2):
        covered = (np.abs(values - 1) < width * errors).mean(axis=(1, 2))
        # Errors that are right to a factor of 1.5 cover between these shares.
        least, most = 2 * stats.norm.cdf([width / 1.5, width * 1.5]) - 1
        assert least - SIGMAS * stats.sem(covered) < covered.mean() < most


@pytest.mark.parametrize("odd", [0, np.nan])
def test_one_error_that_is_zero_or_missing_leaves_the_others_their_weights(result, odd):
    both = xr.concat([result.isel(record=[0])] * 2, "sensor", data_vars="minimal")
    both = both.assign_coords(sensor=list("abcdef"))
    values, errors = measured(both), np.array([[odd, 1e-3, 1e-3, 1e-3, 1e-3, 500]])
    values[0, -1] += 300
    found = gpurdm.invert(both, values, 5, concentration_stderr=errors)
    np.testing.assert_allclose(found.emission[0], EMISSION, rtol=0.01)


@pytest.fixture(scope="module")
def turning():
    """Its records differ, so a wrong match shows. Their times are ends of intervals, in UTC."""
    ends = pd.date_range("2024-06-01 06:00", periods=6, freq="30min")
    file = pd.DataFrame({"end (UTC)": ends, "USTAR": np.linspace(0.2, 0.7, 6), "L": -20, "WD": 270})
    return run(tower={"file": file, "height": 0.5, "roughness_length": 0.1}, particles=4000)


@pytest.mark.parametrize(
    ("heading", "hours"),
    [
        ("end (UTC + 1)", 1),
        ("end (UTC+5.5)", 5.5),
        ("end (CEST)", 2),
        ("interval_start (UTC)", -0.5),
    ],
)
def test_a_zone_or_a_start_in_a_heading_is_read(turning, heading, hours):
    table = pd.DataFrame(measured(turning), columns=turning.sensor.values)
    table[heading] = (turning.time.to_index() + pd.Timedelta(hours=hours)).astype(str)
    np.testing.assert_allclose(gpurdm.invert(turning, table[::-1], 5).emission, [EMISSION] * 6)


def test_a_start_may_have_a_date_and_a_time_of_its_own(turning):
    table = pd.DataFrame(measured(turning), columns=turning.sensor.values)
    starts = turning.time.to_index() - pd.Timedelta("30min")
    table["start date"], table["start time (UTC)"] = starts.strftime("%F"), starts.strftime("%R")
    np.testing.assert_allclose(gpurdm.invert(turning, table[::-1], 5).emission, [EMISSION] * 6)


@pytest.mark.filterwarnings("ignore:.*only one has a time zone")
def test_an_arrays_times_count_before_its_order(turning):
    coords = {"time": ("record", turning.time.values[::-1]), "sensor": turning.sensor.values}
    array = xr.DataArray(measured(turning)[::-1], coords, ("record", "sensor"))
    np.testing.assert_allclose(gpurdm.invert(turning, array, 5).emission, [EMISSION] * 6)


def test_hourly_rows_for_half_hourly_records_are_warned_of(turning):
    table = pd.DataFrame(measured(turning), columns=turning.sensor.values)
    with pytest.warns(gpurdm.AccuracyWarning) as said:
        gpurdm.invert(turning, table.assign(**{"end (UTC)": turning.time.values})[::2], 5)
    assert any("60 min apart" in str(each.message) for each in said)
