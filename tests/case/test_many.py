import json

import numpy as np
import pandas as pd
import pytest

import gpurdm
from gpurdm._backends import cpu

CASE = {
    "particles": 3000,
    "seed": 1,
    "surface_layer": {"friction_velocity": 0.3, "roughness_length": 0.01},
    "source": [{"z": 1.0, "rate": 1.0}],
    "output": {"x": {"at": [20, 50]}, "z": {"edges": [0, 1, 2]}},
}
ROWS = {
    "name": ["calm", "=night", "noon"],
    "friction_velocity": [0.2, 0.25, 0.5],
    "obukhov_length": [None, 40, -90],
}


def test_each_row_is_its_own_run_and_none_compiles(monkeypatch):
    last = gpurdm.run(
        CASE
        | {
            "surface_layer": {
                "friction_velocity": 0.5,
                "roughness_length": 0.01,
                "obukhov_length": -90,
            }
        },
        backend="cpu",
    )
    monkeypatch.setattr(cpu.cache, "load", lambda *_: pytest.fail("another kernel was needed"))
    result = gpurdm.run(CASE, cases=pd.DataFrame(ROWS), backend="cpu")
    assert result.concentration.dims == ("case", "x", "z") and result.z_bounds.dims == (
        "z",
        "bound",
    )
    np.testing.assert_array_equal(result.concentration[2], last.concentration)
    np.testing.assert_array_equal(result.obukhov_length, [np.nan, 40, -90])
    assert list(result.case_name.values) == ROWS["name"]
    again = gpurdm.run(json.loads(result.attrs["case"]), backend="cpu")
    np.testing.assert_array_equal(again.concentration, result.concentration)


@pytest.mark.parametrize(
    "text",
    [
        "name,friction_velocity_m_s,obukhov_length_m\ncalm,0.2,\n=night,0.25,40\nnoon,0.5,-90\n",
        "\ufeffMast 3\r\n\r\nRun;u* (m/s);L (m);Notes\r\ncalm;0,2;;fog\r\n"
        "=night;0,25;40;\r\nnoon;0,5;-90;\r\n",
        "# comment\nid surface_layer.friction_velocity L\ncalm 0.2 inf\n=night 0.25 40\n"
        "noon 0.5 -90\n",
    ],
)
def test_the_table_may_be_a_file(tmp_path, text):
    (tmp_path / "rows.csv").write_bytes(text.encode())
    found, expected = (gpurdm.run(CASE, cases=table) for table in (tmp_path / "rows.csv", ROWS))
    np.testing.assert_array_equal(found.concentration, expected.concentration)


def test_cases_may_differ_in_scheme_and_material():
    result = gpurdm.run(
        [CASE, CASE | {"scheme": "log-height", "material": {"deposition_velocity": 0.01}}]
    )
    assert list(result.scheme.values) == ["geodesic", "log-height"]
    assert result.flux_deposited[0].sum() == 0 < result.flux_deposited[1].sum()


@pytest.mark.parametrize(
    ("case", "table", "message"),
    [
        (CASE, {"friction_velocty": [1]}, "Did you mean 'friction_velocity'"),
        (CASE, {"friction_velocity (cm/s)": [1]}, "in SI units"),
        (CASE, {"z": [1]}, "could be .*source.z"),
        (CASE, {"friction_velocity": [0.3, -1]}, "row 2: surface_layer.friction_velocity"),
        (CASE, {"seed": []}, "there are none"),
        ([CASE, CASE | {"output": {"x": {"at": [9]}}}], None, "case 2: .output. differs"),
    ],
)
def test_every_row_is_checked_before_any_runs(monkeypatch, case, table, message):
    monkeypatch.setattr("gpurdm._run.LocalPool", lambda *_: pytest.fail("work began"))
    with pytest.raises(ValueError, match=message):
        gpurdm.run(case, cases=table)
