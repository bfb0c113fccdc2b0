"""Ordinary ways to say a thing give the run that the usual way gives."""

import datetime
import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from support import assert_same_bits

import gpurdm
from gpurdm import Diffusivity
from gpurdm._engines import load
from gpurdm._engines.column.case.resolve import resolve

COLUMN = {
    "particles": 2000,
    "seed": 1,
    "diffusivity": {"kind": "linear", "slope": 0, "value": 0.01},
    "source": [{"z": 1.0, "mass": 1.0}],
    "output": {"times": [600], "z": {"min": 0, "max": 10, "bins": 5}},
}
AIR = {
    "particles": 2000,
    "seed": 1,
    "surface_layer": {"friction_velocity": 0.3, "roughness_length": 0.1},
    "source": [{"z": 1.0, "rate": 1.0}],
    "output": {"x": {"at": [20]}, "z": {"edges": [0, 1, 2]}},
}
TEN_MINUTES = [
    np.timedelta64(600_000_000_000, "ns"),
    np.timedelta64(10, "m"),
    datetime.timedelta(minutes=10),
    pd.Timedelta("10min"),
    xr.DataArray(np.timedelta64(600_000_000_000, "ns")),
]


@pytest.mark.parametrize("duration", TEN_MINUTES, ids=repr)
def test_a_duration_is_its_seconds_wherever_a_time_goes(duration):
    def everywhere(time):
        k = Diffusivity.table([0, 10], [[1, 1], [2, 2]], times=[0, time])
        case = COLUMN | {
            "dt": time,
            "diffusivity": k,
            "source": [{"z": 1, "rate": 1, "end": time}],
            "material": {"half_life": time},
            "output": {"times": {"every": time, "until": time}, "average": time},
        }
        return (
            resolve(load(case)).case_json,
            k(5, time),
            gpurdm.advance([1.0], Diffusivity.linear(1), time, seed=1).item(),
            gpurdm.exact.linear_diffusivity(1, time),
            gpurdm.exact.puff_moments(time, 0.3, 0.1),
        )

    assert everywhere(duration) == everywhere(600.0)


@pytest.mark.parametrize("kind", [list, np.array, pd.TimedeltaIndex, pd.Series, xr.DataArray])
def test_durations_in_a_row(kind):
    times = kind(list(np.array([300, 600], "timedelta64[s]").astype("timedelta64[ns]")))
    problem = resolve(load(COLUMN | {"output": {"times": times}}))
    assert problem.output.times.tolist() == [300, 600]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"output": {"times": np.array(["2024-01-01"], "datetime64[ns]")}}, "times takes no date"),
        ({"dt": np.timedelta64(1, "M")}, "no fixed length"),
        ({"source": [{"z": np.timedelta64(1, "ns"), "mass": 1}]}, "z is not a time"),
    ],
)
def test_what_is_no_duration(change, message):
    with pytest.raises(ValueError, match=message):
        gpurdm.run(COLUMN | change)


def test_the_unit_of_an_array_is_not_passed_over():
    with pytest.warns(UserWarning, match="k says that it is in 'cm2/s'"):
        Diffusivity.table([0, 1], xr.DataArray([1, 2], attrs={"units": "cm2/s"}))


@pytest.mark.parametrize(
    "section", [{"kind": "constant", "value": 0.01}, {"kind": "constant", "k": 0.01}, {"k": 0.01}]
)
def test_a_constant_diffusivity(section):
    assert_same_bits(gpurdm.run(COLUMN | {"diffusivity": section}), gpurdm.run(COLUMN))


@pytest.mark.parametrize("nothing", [{"rate": 0}, {"mass": 0}])
def test_a_source_that_is_switched_off(nothing):
    off = [{"z": 5, **nothing}]
    assert_same_bits(gpurdm.run(COLUMN | {"source": COLUMN["source"] + off}), gpurdm.run(COLUMN))
    alone = gpurdm.run(COLUMN | {"source": off})
    assert not alone.concentration.any() and not alone.mass_released.any()


@pytest.mark.slow
@pytest.mark.parametrize(("typed", "meant"), [(0, 0.1), ([0, 2], [0.1, 2])])
def test_0_is_the_ground_of_a_surface_layer(typed, meant):
    assert_same_bits(*(gpurdm.run(AIR | {"source": [{"z": z, "rate": 1}]}) for z in (typed, meant)))


@pytest.mark.parametrize(
    ("edges", "message"),
    [
        ([-9, -5], "output.z, from -9 to -5 m, lies outside the column"),
        ([500, 600], r"no particle is on the output grid .the cloud ends round z = 2"),
    ],
)
def test_a_grid_that_holds_nothing_says_why(edges, message):
    with pytest.warns(gpurdm.AccuracyWarning, match=message):
        gpurdm.run(COLUMN | {"output": {"times": [600], "z": {"edges": edges}}})


def test_from_function_names_its_own_option():
    with pytest.raises(ValueError, match="give a larger thinning"):
        Diffusivity.from_function(lambda z: 2 + np.sin(1e9 * z), 0, 1)


@pytest.mark.parametrize(
    ("change", "doubtful"),
    [
        ({}, True),
        ({"material": {"settling_velocity": 1.0}}, False),
        ({"output": {"times": [3600], "z": {"edges": [0, 2, 10]}}}, False),
        ({"output": {"times": [3600], "x": {"edges": [0, 100]}}}, False),
    ],
)
def test_similarity_is_doubted_only_at_heights_that_matter(change, doubtful):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        resolve(load(AIR | {"output": {"times": [3600]}} | change))
    assert ["above the surface layer" in str(each.message) for each in caught] == [True] * doubtful
