"""Every ordinary way to save one profile gives that profile; a broken file gives its line."""

import datetime

import numpy as np
import openpyxl
import pytest

from gpurdm import Diffusivity

Z, K = [-1500.0, -2.5, 0.0], [0.001, 0.25, 0.0]
PLAIN = "z,K\n-1500,0.001\n-2.5,0.25\n0,0\n"


def assert_profile(k):
    np.testing.assert_allclose(k._curve.z, Z, rtol=1e-15)
    np.testing.assert_allclose(k._curve.k, [K], rtol=1e-15)


FORMS = {
    **{
        f"separator {mark!r}": PLAIN.replace(",", mark)
        for mark in (",", ", ", ";", "\t", "\t\t", " ", "    ", "|")
    },
    **{f"line end {end!r}": PLAIN.replace("\n", end) for end in ("\r\n", "\r", "\r\r\n", "\n\n")},
    **{
        name: PLAIN.encode(name)
        for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")
    },
    **{
        f"decimal comma with {mark!r}": PLAIN.replace(",", mark).replace(".", ",")
        for mark in ";\t "
    },
    "quoted decimal comma": 'z,K\n"-1500","0,001"\n"-2,5","0,25"\n"0","0"\n',
    "thousands": 'z,K\n"-1,500.0",0.001\n-2.5,0.25\n0,0\n',
    "european thousands": "z;K\n-1.500;0,001\n-2,5;0,25\n0;0\n",
    "legacy code page": "z (m);K (m²/s);T (°C)\n-1500;0.001;4\n-2.5;0.25;5\n0;0;6\n".encode(
        "cp1252"
    ),
    "no heading": PLAIN[4:],
    "title and no heading": "A profile from the fjord\n" + PLAIN[4:],
    "title, comments, footer": (
        "Cruise 12, station 4\n# by hand\n\nz,K\n-----\n-1500,0.001 # bed\n! mid\n-2.5,0.25\n"
        ",\n0,0\nEnd of data\n"
    ),
    "numpy.savetxt": "# depth K\n1.5e+03 1.0e-03\n2.5e+00 2.5e-01\n0.0e+00 0.0e+00\n",
    "fortran": " z  K\n-0.15D+04 1.0d-3\n-.25E1 0.25+000\n 0. 0.\n",
    "falling": "z,K\n0,0\n-2.5,0.25\n-1500,0.001\n",
    "excel hint and padding": "sep=;\nz;K;;\n-1500;0.001;;\n-2.5;0.25;;\n0;0;;\n;;;\n",
    "pandas index": ",K,z\n0,0.001,-1500\n1,0.25,-2.5\n2,0,0\n",
    "extra columns": "site,T,Kz,height,time\nA b,4,0.001,-1500,1\nA b,,0.25,-2.5,2\nA b,6,0,0,3\n",
    "depth": "Depth [m],Diffusivity [m^2 s^-1]\n0,0\n2.5,0.25\n1500,0.001\n",
    "km and cm2/s": (
        "Altitude (km)  Temperature (K)  Eddy Diffusion (cm^2/s)\n-1.5 280 10\n-0.0025 281 "
        "2500\n0 282 0\n"
    ),
    "below the surface": "z (m below surface),K\n0,0\n2.5,0.25\n1500,0.001\n",
    "downwards": "z (m; downwards)\tK\n0\t0\n2.5\t0.25\n1500\t0.001\n",
    "units in names": "depth_cm,K_mm2_s\n150000,1000\n250,250000\n0,0\n",
    "a row of units": "z K\nkm m2/h\n-1.5 3.6\n-0.0025 900\n0 0\n",
    "scaled unit": "z/m,K (10^-3 m2/s)\n-1500,1\n\u22122.5,250\n0,0\n",
    "known by unit alone": "h (m),mixing (m2 s-1)\n" + PLAIN[4:],
    "gaps at the ends": "z,K\n-1600,NaN\n-1550,\n" + PLAIN[4:] + "1,#N/A\nnan,nan\n",
    "a declared fill value": "# missing = 9999\nz,K\n-1600,9999\n" + PLAIN[4:],
    "negative depths": PLAIN.replace("z", "Depth (m)"),
    "a note over two lines": 'z,K,note\n-1500,0.001,"mud,\nsoft"\n-2.5,0.25,\n0,0,\n',
    "subscript": "z (m above MSL),K_h\n" + PLAIN[4:],
}


@pytest.mark.parametrize("form", FORMS)
def test_ordinary_forms(read, form):
    assert_profile(read(FORMS[form]))


def test_what_the_user_states_settles_what_the_file_does_not(read):
    assert_profile(
        read(
            "a,b,c\n1500,9,10\n2.5,9,2500\n0,9,0\n",
            z_column="a",
            k_column=3,
            k_units="cm2/s",
            positive="down",
        )
    )
    assert_profile(read(PLAIN.replace("z", "depth"), positive="up"))
    assert read("z;K\n1,000;1,500\n2,000;2,500\n", decimal=",").top == 2


def test_the_description_says_how_the_file_was_understood(read):
    words = read("Depth (km);Kz\n0;0,5\n1;0,25\n").description
    for part in (
        "k.txt",
        "semicolons",
        "decimal commas",
        "'Depth (km)' in km, positive down",
        "'Kz' in m2/s as no unit",
    ):
        assert part in words


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "no table was found"),
        ("z,K\n", "line 1: no table was found"),
        ("z,K\n0,1\n", "line 2: .*at least two"),
        ("z,K\n0,1\n1,-2\n2,1\n", "line 3: K = -2 at z = 1 is negative"),
        ("z,K\n0,1\n1,NaN\n2,1\n", "line 3: K 'NaN' is not a number"),
        ("z,K\n0,1\n1,1\n2,9.97e36\n", "line 4: .*not a finite"),
        ("z,K\n0,1\n\n1,\n2,1\n", "line 4: K is empty"),
        ("z,K\n0,1\n1,2\n2", "line 4: K is empty"),
        ("z,K\n0,1\n1,2\n2,#DIV/0!", "line 4: K '#DIV/0!' is not"),
        ("z,K\nO,1\n1,2\n2,3\n", "line 2: z 'O' is not a number"),
        ("0,x\n1,2\n2,3\n", "line 1: K 'x' is not a number"),
        ("z,K\n0,1\noops\n2,3\n", "line 3: z 'oops'"),
        ("z,K\n0,1\n2,1\n1,1\n3,1\n", "line 4: .*out of order"),
        ("z T K\n0 5 1\n1 2\n2 5 3\n3 5 3\n", "line 3: found 2 cells"),
        ("z,K\n0,5,1,5\n1,5,2,5\n", "line 1: .*does not split"),
        ("z,K\n0,1\n1,2,5\n2,1\n", "line 3: found 3 cells"),
        ("z;K\n1,000;1,500\n2,000;2,500\n", "line 2: the comma in '1,000' could mark"),
        ("z;K\n0;0,5\n1;0.25\n", "line 3: .*different decimal marks"),
        ("0,1,2\n1,2,3\n", "line 1: .*3 columns with no heading. Set z_column"),
        ("z,Kz,Kv\n0,1,2\n1,2,3\n", "line 1: 'Kz' and 'Kv' could each be"),
        ("z,temperature\n0,1\n1,2\n", "line 1: the diffusivity cannot be told"),
        ("z (hPa),K\n0,1\n1,2\n", "line 1: the unit 'hPa'"),
        ("z,K (m/s)\n0,1\n1,2\n", "line 1: the unit 'm/s'"),
        ("depth,K\n-5,1\n3,2\n", "line 1: .*most of its range is negative"),
        ("z,K\n0,\n1,2\n2,NaN\n", "line 2: K is empty, and fewer than two levels"),
        ("z,K\n,1\n1,2\n2,3\n", "line 2: z is empty"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", "not a text, Excel"),
        (b"PK\x03\x04broken", "not a readable Excel"),
        (b"\xd0\xcf\x11\xe0", "save it as .xlsx"),
    ],
)
def test_broken_files(read, content, message):
    with pytest.raises(ValueError, match=f"k.txt.*{message}"):
        read(content)


def test_a_file_over_the_limit_is_not_read(tmp_path):
    with open(tmp_path / "huge.csv", "wb") as file:
        file.truncate(300_000_000)
    with pytest.raises(ValueError, match="300,000,000 is over the limit"):
        Diffusivity.from_file(tmp_path / "huge.csv")


@pytest.mark.parametrize(
    "content",
    [
        "time (h),z,K\n0,0,1\n0,10,2\n1.5,0,3\n1.5,10,4\n",
        "z,t,K\n10,0,2\n10,5400,4\n0,0,1\n0,5400,3\n",
        "date,z,K\n2024-03-31 06:00,0,1\n2024-03-31 06:00,10,2\n2024-03-31 07:30,0,3\n"
        "2024-03-31 07:30,10,4\n",
        "date;z;K\n31.03.2024 6:00;0;1\n31.03.2024 6:00;10;2\n"
        "31 Mar 2024 7:30;0;3\n31 Mar 2024 7:30;10;4\n",
        "day,z,K\n0,0,1\n0,10,2\n0.0625,0,3\n0.0625,10,4\n",
        "time,date,z,K\n23:00,2024-03-30,0,1\n23:00,2024-03-30,10,2\n0:30,2024-03-31,0,3\n"
        "0:30,2024-03-31,10,4\n",
        "time,z,K\n0,0,1\n0,5,1.5\n0,10,2\n5400,0,3\n5400,10,4\n",
    ],
)
def test_k_that_changes_in_time(read, content):
    np.testing.assert_allclose(read(content)([0, 5, 10], time=2700), [2, 2.5, 3])


def test_an_ambiguous_date_is_refused(read):
    with pytest.raises(ValueError, match="line 2: the time '01/02/2024'"):
        read("date,z,K\n01/02/2024,0,1\n01/02/2024,1,1\n02/02/2024,0,1\n02/02/2024,1,1\n")


def test_a_spreadsheets_serial_dates_are_not_taken_for_seconds(read):
    with pytest.raises(ValueError, match="line 1: 'date' holds plain numbers"):
        read("date,z,K\n45352,0,1\n45352,1,1\n45353,0,1\n45353,1,1\n")


def test_excel(tmp_path):
    book, path = openpyxl.Workbook(), tmp_path / "k.xlsx"
    book.active.append(["Notes on the cruise"])
    sheet = book.create_sheet("Profile")
    for row in (
        ["Station 4"],
        [],
        [None, "Depth (m)", "Kz (cm²/s)"],
        [None, 0, 0],
        [None, 2.5, "2500"],
        [None, 1500, 10.0],
    ):
        sheet.append(row)
    book.save(path)
    assert_profile(Diffusivity.from_file(path))

    sheet = book.create_sheet("Day")
    sheet.append(["time", "z", "K"])
    for hour, z in ((6, 0), (6, 1), (7, 0), (7, 1)):
        sheet.append([datetime.datetime(2024, 1, 1, hour), z, 1.125 * hour])
    book["Profile"]["C5"] = -1
    book.save(path)
    assert Diffusivity.from_file(path, sheet="Day")(0.5, time=3600) == 7.875
    with pytest.raises(ValueError, match="each hold a profile. Set sheet"):
        Diffusivity.from_file(path)
    with pytest.raises(ValueError, match="sheet 'Profile', row 5: K = .* is negative"):
        Diffusivity.from_file(path, sheet="Profile")


def test_the_real_table_in_km_and_cm2_per_s(shared):
    path = shared / "data" / "kzz_km_cm2s.txt"
    height, _, k = np.loadtxt(path, skiprows=1).T
    np.testing.assert_allclose(Diffusivity.from_file(path)(height * 1e3), k * 1e-4, rtol=1e-12)


@pytest.mark.parametrize(
    "content",
    [
        "Datetime,-10.000,0.000\n14610.0000,1.0000E+000,2.0000E+000\n14610.0625,3,4\n",
        "Datetime,-20,-10,0,1\n14610,NaN,1,2,NaN\n14610.0625,NaN,3,4,7\n",
        "time (h);0;-10\n1,5;4;3\n0;2;1\n",
        ",-10 m,0 m\n2024-03-31 06:00,1,2\n2024-03-31 07:30,3,4\n",
        "# K in cm2/s\ntime/depth 0 10\n0 2e4 1e4\n5400 4e4 3e4\n",
        "time,z=-10,z=0\n0:00:00,1,2\n1:30:00,3,4\n",
        "depth (cm),2024-03-31 06:00,2024-03-31 07:30\n0,2,4\n1000,1,3\n",
        "time (h)/depth (cm),z=0,z=1000\n0,2,1\n1.5,4,3\n",
        "Kz (m2/s) at depth (m)\ntime (h),0,10\n0,2,1\n1.5,4,3\n",
        f"time (h),lnK_-10m,lnK_0m\n0,0,{np.log(2)}\n1.5,{np.log(3)},{np.log(4)}\n",
        "z,K_0h,K_1.5h\n-10,1,3\n0,2,4\n",
    ],
)
def test_k_in_time_as_a_matrix(read, content):
    k = read(content)
    assert (k.bottom, k.top) == (-10, 0)
    np.testing.assert_allclose(k([-10, -5, 0], time=2700), [2, 2.5, 3])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("time,0,1,2\n0,1,,1\n9,1,1,1\n", "line 2, column 3: K is empty inside"),
        ("time,0,1,2\n0,1,1,1\n9,1,1\n", "line 3: found 3 cells"),
        ("time,0,1\n0,1,1\n0,1,1\n", "line 3: the time '0' appears twice"),
        ("time,0,1,9\n0,1,1,1\n9,1,1,NaN\n", "line 3, column 4: K 'NaN'"),
        ("Temperature (degC)\ntime,0,1\n0,1,1\n9,1,1\n", "'Temperature .degC.'"),
        ("time,0,1\n22:00:00,1,1\n23:00:00,1,1\n0:00:00,1,1\n", "line 4: .*midnight"),
        ("depth,101,102\n0,1,1\n9,1,1\n", "line 1: '101'.*time_units"),
        ("date,0,1\n20240101,1,1\n20240102,1,1\n", "line 1: 'date' holds plain numbers"),
    ],
)
def test_broken_matrices(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


def test_a_formula_with_no_value_is_not_taken_for_a_gap(tmp_path):
    book = openpyxl.Workbook()
    for row in (["z", "K"], [0, 1], [1, 2], [2, "=B3*2"]):
        book.active.append(row)
    book.save(tmp_path / "k.xlsx")
    with pytest.raises(ValueError, match="row 4: K .*a formula with no stored value"):
        Diffusivity.from_file(tmp_path / "k.xlsx")
