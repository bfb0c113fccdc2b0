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
    assert profile.bottom == -20 and "1 level with no K" in profile.description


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
            "its heights need 'h'",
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


def profile_of(k_attrs=(), z_attrs=(), k=(20.0, 20, 20), z=(0.0, 10, 30), name="K"):
    return xr.Dataset({name: ("z", list(k), dict(k_attrs))}, {"z": ("z", list(z), dict(z_attrs))})


@pytest.mark.parametrize(
    ("sign", "attrs"),
    [
        (-1, {"positive": "down"}),
        (1, {"long_name": "depth"}),
        (1, {"standard_name": "depth"}),
        (1, {"standard_name": "depth_below_geoid"}),
        (1, {"Long_Name": "distance below the surface"}),
        (1, {"Positive": "Down"}),
        (-1, {"long_name": "interface depth"}),
    ],
)
def test_a_depth_lies_under_the_surface_however_it_is_marked(read, sign, attrs):
    k = read(profile_of(z_attrs=attrs, z=sign * np.array([0, 10, 30.0]), k=[1.0, 2, 3]))
    assert (k.bottom, k.top, k(-10)) == (-30, 0, 2)


@pytest.mark.parametrize(
    "attrs",
    [
        {"Units": "cm2/s"},
        {"comment": "in cm2/s"},
        {"UNIT": "cm^2 s^-1"},
        {"long_name": "diffusivity (cm2/s)"},
        {"units": "m2/s", "long_name": "Kz x 10^-4"},
        {"units": "m2/s", "Scale_Factor": 1e-4},
    ],
)
def test_every_attribute_that_scales_k_is_honoured(read, attrs):
    assert read(profile_of(attrs))(5) == pytest.approx(0.002)


@pytest.mark.parametrize(
    "attrs",
    [
        {"valid_max": 10},
        {"valid_range": [0.0, 10.0]},
        {"Missing_Value": 9999},
        {"FillValue": "9999"},
    ],
)
def test_every_attribute_that_marks_a_gap_is_honoured(read, attrs):
    assert read(profile_of(attrs, k=[1.0, 10, 9999])).top == 10


@pytest.mark.parametrize("limit", [np.int16(1000), 1.0])
def test_a_limit_on_packed_values(tmp_path, limit):
    dataset = profile_of({"valid_max": limit}, k=[0.5, 1, 9])
    packing = {"dtype": "int16", "scale_factor": 1e-3, "_FillValue": -1}
    dataset.to_netcdf(tmp_path / "k.nc", encoding={"K": packing})
    assert Diffusivity.from_file(tmp_path / "k.nc").top == 10


@pytest.mark.parametrize(
    ("dataset", "message"),
    [
        (profile_of({"long_name": "horizontal eddy diffusivity"}), "is a horizontal"),
        (profile_of({"units": "m2/s"}, name="Ky"), "'Ky' is a horizontal"),
        (profile_of({"units": "m2/s"}, name="K_cm2_s"), "is given the units"),
        (profile_of({"units": "m2/s", "Units": "cm2/s"}), "is given the units"),
        (profile_of({"units": "m2/s", "long_name": "Kz * 1e4"}), "multiply or divide"),
        (profile_of(z_attrs={"positive": "yes"}), "positive = 'yes'"),
    ],
)
def test_attributes_in_doubt(read, dataset, message):
    with pytest.raises(ValueError, match=message):
        read(dataset)


def test_a_horizontal_k_serves_only_by_name(read):
    dataset = profile_of({"units": "m2/s"}, name="Kh").assign(Kvert=("z", [1.0] * 3))
    assert read(dataset)(5) == 1
    sideways = profile_of({"long_name": "horizontal diffusivity"})
    with pytest.raises(ValueError, match="is a horizontal"):
        Diffusivity.from_file(sideways.K)
    assert read(sideways, variable="K")(5) == 20


@pytest.mark.parametrize(
    ("extra", "middle"),
    [
        ({}, -5 - 30 * 0.2 + (1 - 11 / 40)),
        ({"Vtransform": 2}, 1 + 41 * (-5 - 40 * 0.2) / 50),
    ],
)
def test_a_roms_column_gets_its_depths(read, extra, middle):
    variables = {"AKs": ("s_w", [1.0, 2, 3]), "Cs_w": ("s_w", [-1, -0.2, 0]), "h": 40.0, "hc": 10.0}
    dataset = xr.Dataset(variables | {"zeta": 1.0} | extra, {"s_w": [-1, -0.5, 0]})
    for options in ({}, {"z_units": "m"}):
        np.testing.assert_allclose(read(dataset, **options)._curve.z, [-40, middle, 1])
    with pytest.raises(ValueError, match="its heights need 'h'"):
        read(dataset.drop_vars("h"), z_units="m")


def test_a_sigma_coordinate(read):
    terms = {"standard_name": "ocean_sigma_coordinate", "formula_terms": "sigma: z eta: e depth: d"}
    dataset = profile_of(z_attrs=terms, z=[-1, -0.25, 0]).assign(e=2.0, d=18.0)
    assert read(dataset)._curve.z.tolist() == [-18, -3, 2]


def test_a_column_of_a_real_roms_file(shared):
    """The extract is of the same model's levels, with the surface at 0."""
    z = np.loadtxt(shared / "data" / "roms_fjord.csv", delimiter=",", skiprows=1)[:, 0]
    place = {"eta_rho": 2, "xi_rho": 3}
    with xr.open_dataset(shared / "data" / "flows" / "roms_norfjords_aks.nc") as whole:
        level = Diffusivity.from_file(whole.drop_vars("zeta").assign(h=-z.min()), select=place)
        own, column = Diffusivity.from_file(whole, select=place), whole.isel(place).load()
    np.testing.assert_allclose(level._curve.z, np.sort(z), atol=1e-3)
    np.testing.assert_allclose([own.bottom, own.top], [-column.h, column.zeta.mean()], atol=1e-6)
    np.testing.assert_array_equal(own._curve.k, column.AKs)


def test_nemos_two_clocks(read):
    clock = ("time_counter", [1800.0, 5400], {"units": "seconds since 1900-01-01", "axis": "T"})
    dataset = xr.Dataset(
        {"avt": (("time_counter", "depthw"), [[1.0, 1], [3, 3]], {"units": "m2/s"})},
        {
            "time_counter": clock,
            "time_centered": clock,
            "depthw": ("depthw", [0.0, 9], {"units": "m"}),
        },
    )
    assert read(dataset)(-4, time=1800) == 2


@pytest.mark.parametrize(
    "prose",
    [
        "Vertical eddy diffusivity on 1/4 degree grid",
        "vertical diffusivity, winter 2019/2020",
        "Eddy diffusivity (ln_zdftke)",
        "zonal mean eddy diffusivity",
        "Vertical diffusivity (daily mean, 24 h)",
        "diffusivity from Thorpe scaled overturns",
    ],
)
def test_a_description_may_say_other_things(read, prose):
    assert read(profile_of({"units": "m2 s-1", "long_name": prose, "scale": "linear"}))(5) == 20
