import numpy as np
import pandas as pd
import pytest
import xarray as xr

import gpurdm
from gpurdm import Diffusivity

DEPTH = ("depth", [0.0, 10, 20, 30], {"units": "m"})


@pytest.fixture(params=["NETCDF4", "NETCDF3_CLASSIC", "in memory"])
def read(request, tmp_path):
    def read(dataset, **options):
        if request.param == "in memory":
            return Diffusivity.from_file(dataset, **options)
        dataset.to_netcdf(tmp_path / "k.nc", format=request.param)
        return Diffusivity.from_file(tmp_path / "k.nc", **options)

    return read


def test_units_direction_and_fill_values_under_the_sea_bed(read):
    k = xr.Variable("depth", [1e4, 2e4, 3e4, np.nan], {"units": "cm2 s-1"}, {"_FillValue": -999.0})
    profile = read(xr.Dataset({"mixing": k, "salt": ("depth", [1.0] * 4)}, {"depth": DEPTH}))
    np.testing.assert_allclose(profile([-20, -5, 0]), [3, 1.5, 1])
    assert profile.bottom == -20 and "1 levels of fill values" in profile.description


def test_a_gotm_file_with_dates_and_a_moving_surface(read):
    dims, times = ("time", "zi", "lat", "lon"), pd.date_range("2020-01-01", periods=3, freq="h")
    zi = np.array([[-10, -5, 0.1], [-10, -5, 0], [-10, -5, -0.1]], np.float32)[..., None, None]
    k = np.array([[0, 1, 0], [0, 2, 0], [0, 4, 0.0]])[..., None, None]
    variables = {
        name: (dims, k * factor, {"units": "m2/s"})
        for name, factor in (("num", 9), ("nuh", 1), ("nus", 7))
    }
    heights = xr.Variable(
        dims, zi, {"units": "m", "positive": "up", "long_name": "interface depth"}
    )
    dataset = xr.Dataset(variables, {"time": times, "zi": heights})
    profile = read(dataset)
    assert (profile.bottom, profile.top, profile(-5, time=5400)) == (-10, 0, 3)
    assert "move by up to 0.2 m" in profile.description
    assert read(dataset, variable="nus", select={"time": 1})(-5) == 14


def test_a_data_array_serves_wherever_a_diffusivity_does():
    array = xr.DataArray([0.0, 2.0], {"z": ("z", [0, 0.002], {"units": "km"})}, "z")
    table = Diffusivity.table([0, 2], [0, 2])
    np.testing.assert_array_equal(
        gpurdm.advance([1.0], array, 0.1, seed=1), gpurdm.advance([1.0], table, 0.1, seed=1)
    )
    case = {"particles": 99, "seed": 1, "source": [{"z": 1, "mass": 1}], "output": {"times": [1]}}
    assert (
        gpurdm.run(case | {"diffusivity": array}).z_mean
        == gpurdm.run(case | {"diffusivity": table}).z_mean
    )


@pytest.mark.parametrize(
    ("variables", "coords", "message"),
    [
        ({"K": ("depth", [1, np.nan, 1, 1])}, {"depth": DEPTH}, "level 1: K is a fill value"),
        ({"K": ("depth", [1, 9.96921e36, 1, 1])}, {"depth": DEPTH}, "level 1: K is a fill value"),
        ({"K": ("depth", [1, 1, -1.0, 1])}, {"depth": DEPTH}, "level 2: .*negative"),
        ({"K": ("depth", [1.0] * 4, {"units": "kelvin"})}, {"depth": DEPTH}, "Set variable"),
        (
            {"AKs": ("depth", [1.0] * 4), "AKt": ("depth", [1.0] * 4)},
            {"depth": DEPTH},
            "AKs, AKt could each be",
        ),
        ({"K": (("lat", "depth"), np.ones((3, 4)))}, {"depth": DEPTH}, r"lat \(3\).*select"),
        ({"K": ("n", [1.0, 2])}, {}, "no vertical coordinate"),
        (
            {"K": ("s_w", [1.0, 2])},
            {"s_w": ("s_w", [-1.0, 0], {"positive": "up"})},
            "may be no height",
        ),
        ({"K": ("lev", [1.0, 2])}, {"lev": ("lev", [900.0, 800], {"units": "hPa"})}, "'hPa'"),
    ],
)
def test_refusals(read, variables, coords, message):
    with pytest.raises(ValueError, match=message):
        read(xr.Dataset(variables, coords))


@pytest.mark.parametrize("format", ["NETCDF4", "NETCDF3_CLASSIC"])
def test_a_file_cut_short(tmp_path, format):
    path = tmp_path / "k.nc"
    xr.Dataset({"z": np.arange(2000.0), "K": ("z", np.ones(2000))}).to_netcdf(path, format=format)
    path.write_bytes(path.read_bytes()[:-3000])
    with pytest.raises(ValueError, match="k.nc is (cut short|not a readable)"):
        Diffusivity.from_file(path)


def test_gotms_own_file_gives_the_profile_of_its_extract(shared):
    z, k = np.loadtxt(shared / "data" / "gotm_north_sea.csv", delimiter=",", skiprows=1).T
    profile = Diffusivity.from_file(shared / "data" / "gotm_north_sea.nc")
    assert (profile.bottom, profile.top) == (-65, 0)
    np.testing.assert_allclose(profile(z), k, rtol=1e-6)
