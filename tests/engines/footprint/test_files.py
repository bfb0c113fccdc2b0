"""Towers' files, as people save them."""

import io

import numpy as np
import pandas as pd
import pytest

from gpurdm._engines import load
from gpurdm._engines.footprint.case.flags import FLAGS
from gpurdm._engines.footprint.case.resolve import resolve
from gpurdm._readers.stamps import read_stamps

PLAIN = """TIMESTAMP_END,USTAR,MO_LENGTH,WD,V_SIGMA
202401020030,0.25,-40.5,270,0.5
202401020100,0.5,120.5,10,1.5
"""
EDDYPRO = """file_info,,,turbulence,,,variances
filename,date,time,u*,L,wind_dir,v_var
,[yyyy-mm-dd],[HH:MM],[m+1s-1],[m],[deg_from_north],[m+2s-2]
a.ghg,2024-01-02,00:30,0.250000,-0.405000E+02,270.000,0.250000
b.ghg,2024-01-02,01:00,0.500000,120.500,10.0000,2.25000
"""


def read(source, tmp_path=None, **tower):
    if isinstance(source, str):
        (tmp_path / "tower.csv").write_text(source)
        source = tmp_path / "tower.csv"
    tower = {"file": source, "height": 2.0, "roughness_length": 0.01} | tower
    return resolve(load({"tower": tower, "region": {"circle": {"radius": 50}}})).records


def reasons(records):
    return [
        " ".join(name for bit, name in enumerate(FLAGS) if flag >> bit & 1) for flag in records.flag
    ]


def assert_plain(records):
    found = records.friction_velocity, 1 / records.inverse_length, records.direction
    np.testing.assert_allclose(
        [*found, records.ratios["v"]], [[0.25, 0.5], [-40.5, 120.5], [270, 10], [2, 3]]
    )
    assert list(map(str, records.stamps.readings[0])) == [
        "2024-01-02T00:30:00",
        "2024-01-02T01:00:00",
    ]


@pytest.mark.parametrize(
    "text",
    [
        PLAIN,
        EDDYPRO,
        EDDYPRO.replace("b.ghg", EDDYPRO[: EDDYPRO.index("a.ghg")] + "b.ghg"),
        "# Site: XX-Xxx,,,,\n# Version: 1-1,,,,\n" + PLAIN.replace("USTAR", "USTAR_1_1_1"),
        PLAIN.replace(",", ";").replace(".", ","),
        PLAIN.replace(",", "\t"),
        PLAIN.replace("202401020030", "1,202401020030").replace("202401020100", "2,202401020100"),
        PLAIN.replace("TIMESTAMP_END", "").replace("USTAR", "u."),
        EDDYPRO.replace("2024-01-02", "2024-01-02 00:00:00"),
        PLAIN.replace("USTAR", "u* (cm/s)").replace(",0.25,", ",25,").replace("0,0.5,", "0,50,"),
        PLAIN.replace("202401020030", "45293.02083").replace("202401020100", "45293.04167"),
        EDDYPRO.replace("2024-01-02", "45293")
        .replace("00:30", "0.020833")
        .replace("01:00", "0.041667"),
        PLAIN.replace("202401020030", "2024-01-02 00:29:59.997"),
        PLAIN.replace("V_SIGMA", "Var[v]").replace(",0.5\n", ",0.25\n").replace("1.5", "2.25"),
        PLAIN.replace("202401020030", '"202,401,020,030"').replace(
            "202401020100", '"202,401,020,100"'
        ),
        PLAIN.replace("V_SIGMA", "sigma(v) [m/s]"),
        PLAIN.replace("USTAR", "ustar_m_s").replace("MO_LENGTH", "L [m]"),
    ],
)
def test_forms_of_one_file(text, tmp_path):
    assert_plain(read(text, tmp_path))


def test_a_dataframe_a_workbook_and_odd_names(tmp_path):
    frame = pd.read_csv(io.StringIO(PLAIN))
    frame.to_excel(tmp_path / "tower.xlsx", index=False)
    assert_plain(read(tmp_path / "tower.xlsx"))
    frame.index = pd.to_datetime(frame.pop("TIMESTAMP_END").astype(str))
    assert_plain(read(frame.rename(columns={"USTAR": "ust"}), columns={"friction_velocity": "ust"}))


@pytest.mark.filterwarnings("ignore:.*is not a number")
def test_each_rough_row_keeps_its_place_and_says_why(tmp_path):
    rows = {
        "0.3,-50,270,3,0.8,0.4": "",
        "-9999,-50,270,3,0.8,0.4": "missing_value",
        "0.3,-9999.9003906,270,3,0.8,0.4": "missing_value",
        "0.3,NaN,270,3,0.8,0.4": "missing_value",
        "Error,-50,270,3,0.8,0.4": "unreadable_row",
        "0.3,-50,27": "unreadable_row",
        "0.3,-50,270,3,0.8,0.4,7": "unreadable_row",
        "Total,-50,270,3,0.8,0.4": "unreadable_row",
        "0,0,270,0,0,0": "calm",
        "-0.3,-50,270,3,0.8,0.4": "impossible_value",
        "0.3,0,270,3,0.8,0.4": "impossible_value",
        "0.3,-50,999,3,0.8,0.4": "impossible_value",
        "0.3,50,270,3,0.3,0.2": "impossible_turbulence",
        "0.3,50,270,30,0.8,0.4": "no_roughness_fits",
        "0.1,1.5,270,3,0.25,0.13": "weak_turbulence extreme_stability outside_surface_layer",
        "0.3,50,270,3,0.8,0.7": "odd_sigma_w",
        "0.3,50,270,3,0.8,-9999": "assumed_sigma",
    }
    text = "\n".join(["USTAR,MO_LENGTH,WD,WS,U_SIGMA,W_SIGMA", *rows])
    assert reasons(read(text, tmp_path, roughness_length=None)) == list(rows.values())


def test_l_from_the_heat_flux_and_z0_from_the_wind(tmp_path):
    text = f"USTAR,WD,H_F_MDS,PA_F,WS_F\n0.4,0,0,100,{np.log(200)}\n0.4,0,100,100,4\n"
    records, density = read(text, tmp_path, roughness_length=None), 1e5 / (287 * 290)
    assert records.z0[0] == pytest.approx(0.01)
    assert 1 / records.inverse_length[1] == pytest.approx(
        -density * 1005 * 290 * 0.4**2 / 981, 1e-3
    )


@pytest.mark.parametrize(
    ("text", "tower", "message"),
    [
        (PLAIN.replace("USTAR", "ust"), {}, "no column for friction_velocity"),
        (PLAIN.replace("USTAR", "USTAR (K)"), {}, "cannot be converted"),
        (
            PLAIN.replace("WD,V_SIGMA", "WD_1_1_1,WD_1_2_1"),
            {},
            "several columns for wind_direction",
        ),
        (PLAIN, {"columns": {"friction_velocity": "ust"}}, "has no column 'ust'"),
        (EDDYPRO, {"columns": {"sigma_v": "v_var"}}, "is a variance"),
        (PLAIN + PLAIN.replace("USTAR,MO_LENGTH", "MO_LENGTH,USTAR"), {}, "other headings begin"),
        (PLAIN, {"columns": {"v_variance": "V_SIGMA"}}, "is a standard deviation"),
        ("USTAR,WD,H,PA (inHg)\n0.3,270,50,29.9", {}, "cannot be converted"),
        (PLAIN, {"file": "nowhere/*.csv"}, "no file matches"),
        ("USTAR,L,WD\n0.3,(40),270", {}, r"line 2: L '\(40\)' is not a number"),
        (PLAIN.splitlines()[0], {}, "no row of numbers"),
        ("", {}, "is empty"),
    ],
)
def test_files_that_cannot_serve(text, tower, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        read(text, tmp_path, **tower)


def test_dates_are_read_only_where_their_order_is_plain():
    for cells, first in (
        (["7/12/2020 23:30", "7/13/2020 0:00"], ["2020-07-12T23:30:00"]),
        (["1/7/20 11:30 PM", "2/7/20 12:00 AM"], ["2020-07-01T23:30:00"]),
        (["7/12/2020 0:30", "7/12/2020 1:00"], ["2020-07-12T00:30:00", "2020-12-07T00:30:00"]),
    ):
        assert [str(each[0]) for each in read_stamps("", cells).readings] == first


def test_a_first_row_of_gaps_is_a_record_and_an_hour_is_no_heat_flux(tmp_path):
    assert reasons(read("USTAR,L,WD\nNA,NA,NA\n0.3,-30,270", tmp_path)) == ["missing_value", ""]
    assert read("h,USTAR,Hs,WD\n3,0.3,-20,270", tmp_path).inverse_length[0] > 0


@pytest.mark.parametrize(
    ("name", "height", "rows"),
    [
        ("ameriflux_base_US-CRT.csv", 2.0, 96),
        ("eddypro_full_output_CH-FRU.csv", 2.23, 96),
        ("eddypro_extract_YKD.csv", 2.5, 47),
        ("fluxnet_eddypro_CH-FRU.csv", 2.3, 25),
        ("fluxnet_eddypro_CH-FRU.csv", None, 25),
        ("easyflux_toa5.dat", 3.0, 100),
        ("chilbolton_intervals.csv", 1.5, 26),
    ],
)
def test_real_files(shared, name, height, rows):
    records = read(shared / "data" / "towers" / name, height=height, roughness_length=None)
    assert len(records.flag) == rows and "unreadable_row" not in reasons(records)
    assert records.usable.any() and "sigma_v is 2 u*" not in records.assumed


def test_a_real_file_with_no_ustar_or_another_height(shared):
    with pytest.raises(ValueError, match="no usable row: USTAR has a number in none"):
        read(shared / "data" / "towers" / "fluxnet_fullset_CH-Cha.csv")
    with pytest.warns(UserWarning, match="made with z - d = 1.99 m"):
        read(shared / "data" / "towers" / "ameriflux_base_US-CRT.csv", height=3)


def test_tk3s_names_are_read(tmp_path):
    text = """T_begin,T_end,p_ref[hPa],Var[u],Var[v],Var[w],dir[°],ustar[m/s],HTs[W/m²],z/L
02.01.2024 00:00,02.01.2024 00:30,950,0.81,0.36,0.16,250,0.3,-20,0.1
"""
    for columns in (None, {"w_variance": "Var[w]"}):
        records = read(text, tmp_path, columns=columns)
        np.testing.assert_allclose(np.ravel(list(records.ratios.values())), [3, 2, 4 / 3])
        assert (records.direction, records.inverse_length) == (250, 0.05)
        assert (records.stamps.marks, records.stamps.seconds) == ("end", 1800)


def test_campbells_sigmas_are_read_but_not_taken_to_lie_along_the_wind(tmp_path):
    text = """"TOA5","1","CR6"
"TIMESTAMP","USTAR","L","WD_SONIC","WD","Ux_SIGMA","Uy_SIGMA","Uz_SIGMA","WS","WS_RSLT"
"TS","m s-1","m","deg","deg","m s-1","m s-1","m s-1","m s-1","m s-1"
"","Smp","Smp","Smp","Smp","Smp","Smp","Smp","Smp","Smp"
"2024-01-02 00:30:00",0.4,"INF",80,200,1.0,0.8,0.6,6,5.298317
"2024-01-02 01:00:00",0.4,"INF",170,110,0.8,1.0,0.6,6,5.298317
"""
    records = read(text, tmp_path, roughness_length=None)
    np.testing.assert_allclose(list(records.ratios.values()), [[2.5] * 2, [2] * 2, [1.5] * 2])
    np.testing.assert_allclose(records.z0, 0.01, 1e-5)
    assert records.direction.tolist() == [200, 110] and records.stamps.marks == "end"


def test_all_that_is_assumed_is_listed(tmp_path):
    text = "time,USTAR,USTAR_1_2_1,H_F_MDS,WD\n1/7/20 23:30,0.3,0.4,50,9\n2/7/20 0:00,0.3,0.4,5,9"
    assumed = "; ".join(read(text, tmp_path).assumed)
    for words in (
        *("d is 0", "north", "101.3 kPa", "sigma_w is 1.25", "no lid", "day first"),
        *("USTAR, and not USTAR_1_2_1", "gaps of H_F_MDS", "USTAR in m s-1"),
    ):
        assert words in assumed
    assumed = "; ".join(read(EDDYPRO, tmp_path, displacement_height=0).assumed)
    assert "as EddyPro's do" in assumed and "d is 0" not in assumed and "units" not in assumed


def test_a_files_own_height_serves_only_if_the_case_has_none(tmp_path):
    text = "USTAR,ZL,WD,BADM_INST_HEIGHT_SA,DISPLACEMENT_HEIGHT\n0.3,0.1,270,3,0.5"
    assert 1 / read(text, tmp_path, height=None).inverse_length == pytest.approx(25)
    assert 1 / read(text, tmp_path).inverse_length == pytest.approx(20)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (PLAIN.replace("0100,", "0030,"), "stand more than once"),
        (
            PLAIN.replace("202401020030", "2.02401E+11").replace("202401020100", "2.02401E+11"),
            "no dates",
        ),
        (PLAIN.replace("-40.5", "40.5-"), "line 2: MO_LENGTH '40.5-' is not a number"),
        ("time,USTAR,L,WD\n36000,0.3,9,9\n37800,0.3,9,9", "no dates"),
        ("USTAR,L,WD" + "".join(f"\n0.3,9,{n / 2}" for n in range(12)), "marks radians"),
    ],
)
def test_what_is_doubtful_warns(text, message, tmp_path):
    with pytest.warns(UserWarning, match=message):
        read(text, tmp_path)


def test_a_typed_length_that_looks_like_a_gap_warns():
    with pytest.warns(UserWarning, match="marks a gap"):
        read(None, friction_velocity=0.3, obukhov_length=[-9999, 20], wind_direction=0)


def several(tmp_path, *texts):
    for number, text in enumerate(texts):
        (tmp_path / f"part{number}.csv").write_text(text)
    return read(tmp_path / "part*.csv")


HEAD, FIRST, SECOND = PLAIN.splitlines(keepends=True)


@pytest.mark.parametrize(
    "texts",
    [
        (HEAD + SECOND, HEAD + FIRST),
        (PLAIN, HEAD + SECOND),
        (HEAD + FIRST + SECOND[:-8], HEAD + SECOND),
        (HEAD + FIRST, EDDYPRO),
        (
            "TIMESTAMP_START," + HEAD + "202401020000," + FIRST,
            f"TIMESTAMP_START,u*,ZL,wind_dir,v_var\n202401020030,0.5,{2 / 120.5},10,2.25",
        ),
        (
            "time,USTAR,L\n2024-01-02 00:30Z,0.25,-40.5\n2024-01-02 01:00Z,0.5,120.5",
            "time (UTC+1),WD,V_SIGMA\n2024-01-02 02:00,10,1.5\n2024-01-02 01:30,270,0.5",
        ),
    ],
    ids=["unordered", "overlap", "cut short", "two layouts", "other ends", "split columns"],
)
def test_several_files_are_joined_by_time(texts, tmp_path):
    assert_plain(records := several(tmp_path, *texts))
    assert reasons(records) == ["", ""] and "2 files" in records.read
    assert_plain(read(sorted(tmp_path.glob("*.csv"))))


def test_files_that_disagree_or_have_no_times_are_never_joined_in_silence(tmp_path):
    records = several(tmp_path, PLAIN, HEAD + SECOND.replace(",10,", ",50,"))
    assert reasons(records) == ["", "rows_disagree"] and records.usable.tolist() == [True, False]
    with pytest.warns(UserWarning, match="have no time that can be read"):
        assert len(several(tmp_path, PLAIN, "USTAR,L,WD\n0.3,9,9").flag) == 3
    with pytest.warns(UserWarning, match="nothing in .*part1.csv is used"):
        several(tmp_path, PLAIN, "TIMESTAMP_END,TA\n202401020030,9")


def test_daily_files_settle_the_order_of_day_and_month_together(tmp_path):
    days = [f"time,USTAR,L,WD\n{day}/02/2024 10:00,0.3,9,9" for day in (12, 13)]
    assert str(several(tmp_path, *days).stamps.readings[0][0]) == "2024-02-12T10:00:00"
    with pytest.raises(ValueError, match="could have the day or the month first"):
        several(tmp_path, days[0], days[0].replace("10:00", "10:30"))


def test_a_checkpoint_of_c4e16b3_knows_its_file(tmp_path):
    (tmp_path / "tower.csv").write_text(EDDYPRO)
    tower = {"file": tmp_path / "tower.csv", "height": 2.0, "roughness_length": 0.01}
    record = resolve(load({"tower": tower, "region": {"circle": {"radius": 50}}})).case_json[
        "tower"
    ]
    assert record.pop("records_sha256").startswith("1332619569bbeb70")
    assert record == {"height": 2.0, "displacement_height": 0.0, "roughness_length": [0.01]}
