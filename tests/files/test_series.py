import subprocess
import sys
from contextlib import nullcontext
from itertools import product
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import avsga_jax as av

DATA = Path(__file__).parents[3] / "shared" / "data"
HEADER = "Date,Débit moyen\n"
ROWS = ["2024-01-30,1234.5\n", "2024-01-31,\n", "2024-02-02,-0.25\n"]
CLEAN = HEADER + "".join(ROWS)
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "series.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return av.read_series(path, **{"time": "t", "columns": ["x"]} | options)

    return read


def dated(*dates):
    return HEADER + "".join(f'"{date}"{row[10:]}' for date, row in zip(dates, ROWS, strict=True))


SAME = {
    "clean": CLEAN,
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-32", "cp1252")},
    "utf-16, big-endian": ("\ufeff" + CLEAN).encode("utf-16-be"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "decimal commas": "sep=;\n" + EUROPEAN,
    "thousands": EUROPEAN.replace("1234", "1.234"),
    "quoted thousands": CLEAN.replace("1234.5", '"1,234.5"'),
    "titles": 'Flow, by "date\n# Date,Débit moyen\n\n' + CLEAN + '# the "end\n,\n  \n',
    "commented header": "# " + CLEAN,
    "names": " DATE , de\u0301bit_Moyen \n" + "".join(ROWS),
    "newest first": HEADER + "".join(ROWS[::-1]),
    "typography": CLEAN.replace("-0.25", " −2.5E-1").replace("31,", "31,#N/A"),
    "labels": "id," + HEADER + "".join(f"#{i},{row}" for i, row in enumerate(ROWS)),
    "error first": "Débit moyen,Date\n1234.5,2024-01-30\n#N/A,2024-01-31\n-.25,2024-02-02",
    "spaces": "Date  Débit_moyen\n" + "".join(ROWS).replace("31,", "31,NaN").replace(",", "   "),
    "month first": dated("1/30/2024", "1/31/2024", "2/2/2024"),
    "day first": dated("30.01.2024", "31.01.2024", "02.02.2024"),
    "two-digit years": dated("12/30/68", "12/31/68", "1/2/69"),
    "month names": dated("30 Jan 2024", "January 31, 2024", "02-Feb-24"),
    "compact": dated("20240130", "20240131", "20240202"),
    "clocks": dated("1/30/2024 1:30 PM", "1/31/2024 13:30", "2024-02-02T13:30:00.0"),
    "zones": dated("2024-01-30T00:00Z", "2024-01-31 01:00+01:00", "2024-02-01 19:00:00-05"),
}


@pytest.mark.parametrize("form", SAME)
def test_every_form_gives_the_same_series(form, read):
    ts, xs = read(SAME[form], time="Date", columns="Débit moyen", unit="day")
    assert_array_equal(ts, [0, 1, 3])
    assert_array_equal(xs, [[1234.5], [np.nan], [-0.25]])


@pytest.mark.parametrize(
    ("name", "encoding"),
    [
        *product(["°C", "T (°C)", "µg/m³", "Höhe", "€"], ["utf-8", "utf-16", "cp1252"]),
        *product(["Δt", "σ", "δ18O", "温度"], ["utf-8", "utf-8-sig", "utf-16"]),
    ],
)
def test_one_symbol_in_a_short_file_is_read_right(name, encoding, read):
    for header in f"{name},t", f"t,{name}":
        ts, xs = read(f"{header}\r\n1,1\r\n2,2\r\n".encode(encoding), columns=name)
        assert_array_equal([ts, xs[:, 0]], [[1, 2], [1, 2]])


@pytest.mark.parametrize(
    ("content", "message", "options", "ts", "xs"),
    [
        ("t,x\n1/2/2024,1\n1/3/2024,2", "line 2.*dayfirst", {"dayfirst": True}, [0, 29], [1, 2]),
        ("t,x\n21/01/13,1\n21/01/14,2", "line 2.*dayfirst", {"dayfirst": True}, [0, 365], [1, 2]),
        ("t;x\n0;1,234\n1;2", "line 2.*decimal=", {"decimal": ","}, [0, 1], [1.234, 2]),
        ("t;x\n0;1.234\n1;2", "line 2.*decimal=", {"decimal": ","}, [0, 1], [1234, 2]),
        ("t,x\n0,1\n\n1,lost", "line 4.*missing=", {"missing": "lost"}, [0, 1], [1, np.nan]),
        ("t,x\n0,1\n0,2", "line 3.*line 2.*duplicates=", {"duplicates": "mean"}, [0], [1.5]),
        ("t,x\n0,1\n2,2\n1,3", "line 4.*sort=", {"sort": True}, [0, 1, 2], [1, 3, 2]),
    ],
)
def test_an_ambiguity_names_the_option_that_settles_it(content, message, options, ts, xs, read):
    unit = "day" if "/" in content else None
    with pytest.raises(ValueError, match=message):
        read(content, unit=unit)
    assert_array_equal(np.column_stack(read(content, unit=unit, **options)).T, [ts, xs])


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("", {}, "empty"),
        (b"PK\x03\x04", {}, "workbook"),
        (b"t,x\n0,1\0\0\0\0", {}, "damaged"),
        (CLEAN.encode("utf-16-be"), {}, "without a byte-order mark; save it again as UTF-8"),
        ("t,x\n", {}, "no rows"),
        ("t,x\n0,\n", {}, "no values"),
        ("Title\nt,rate\n0,1", {"columns": ["rat"]}, "line 2.*did you mean 'rate'"),
        ("t,x,x\n0,1,2", {}, "both called"),
        ("t,x\n0,1,5\n1,2,5", {}, "line 2 has 3 cells"),
        ('t,x,note\n0,1,"a\n1,2,b', {}, "line 2.*quotation"),
        ("t;x\n0;1,5\n1;2.5", {}, "line 2.*comma.*line 3.*point"),
        ("t,x\n0,1\n1,1e999", {}, "line 3.*finite"),
        ("t,x\n0,1\n1,10²", {}, "line 3"),
        ("t,x\n0,1\n1,2\nTotal,3", {}, "line 4.*not a time"),
        ("t,x\n0,1\n,2", {}, "line 3.*not a time"),
        ("t,x\n45321,1", {"unit": "year"}, "serial"),
        ("t,x\n2024-01-30,1", {}, "unit='day'"),
        ("t,x\n2024-01-30,1\n2024-13-01,1", {"step": 1}, "line 3.*not a date"),
        ("t,x\n2024-01-30,1\ntoday,1", {"step": 1}, "line 3.*not a date"),
        ("t,x\n13/1/2024,1\n1/14/2024,1", {"step": 1}, "line 2.*day first.*line 3"),
        ("t,x\n2024-01-30 10:00Z,1\n2024-01-31 10:00,1", {"step": 1}, "line 3.*zone"),
        ("t,x,note\n0,1,\n1,1,234,\n2,5,", {}, "line 3 has 4 cells"),
        ("t x\n7 0 1\n8 1 2", {}, "give all by number"),
        ("0 1 5\n1 2\n2 3 5", {"time": 0, "columns": 1}, "line 2 has 2 cells but most"),
        ("t,x\n0,1", {"columns": 2}, "no column 2"),
        ("0,1", {"time": 0, "columns": 2}, "counted from 0"),
        ("t,x\n0,1", {"time": None}, "give `step`"),
        ("1,5\n2,5", {"time": None, "step": 1, "columns": 0}, "one number or two"),
        ("t,x\n0,1", {"step": 0}, "positive"),
        ("t,x\n0,1", {"unit": "yr"}, "'year'"),
    ],
)
def test_refused(content, options, message, read):
    with pytest.raises(ValueError, match=message):
        read(content, **options)


UNTIMED, NUMBERED = {"time": None, "step": 0.5}, {"time": 0, "columns": [1]}


@pytest.mark.parametrize(
    ("content", "options", "skipped"),
    [
        ("t\tx\n0\t1.5\n0.5\t\t\t\n1\t3\t", {}, ""),
        ("t,x\n0,1.5,\n0.5,\n1,3,,", {}, ""),
        ('t,x\ns,"\n\n# ours\ntaken in May, by two, at home\n0,1.5\n.5\n1,3', {}, "2.*line 5"),
        ("t,x\n,9\n0,1.5\n.5\n1,3", {}, "2 .',9'"),
        ("n;t;x\n7;0;1,5\n8;0,5;\n9;1;3", {"time": 1}, ""),
        ("0,1.5\n0.5,NA\n1,3", NUMBERED, ""),
        ("0,0;1,5\n0,5;\n1,0;3,0", NUMBERED, ""),
        ("0,0 1,5\n0,5 NaN\n1,0 3,0", NUMBERED, ""),
        ("A title\nt,x,note\n0,1.5\n0.5,,lost\n1,3", NUMBERED, ""),
        ("t,x\ns,m\n0,1.5\n0.5,\n1,3", NUMBERED, "2"),
        ("O.1,7\n0,1.5\n0.5,\n1,3", NUMBERED, "1"),
        ("#  t  x\n7 0 1.5\n8 .5 -99\n9 1 3", {"time": 1, "columns": 2, "missing": -99}, ""),
        ("t\tx\tnote\n\t1,5\n\t\n\t3\n\t\n", UNTIMED, ""),
        ("t\tx\ns\t-\n\t1,5\n\t\n\t3\n", UNTIMED, "2"),
        ("x\n1,5\nNaN\n\n3\n\n", UNTIMED, "4 .blank"),
        ("t,x\n-,-\n0,1.5\n  \n1,\n2,3", UNTIMED, "2.*line 4"),
        ("Title,\n,\nt,x\n0,1.5\n1,\n2,3", UNTIMED | {"columns": 1}, "3"),
        ("1.5\nNaN\n3", UNTIMED | {"columns": 0}, ""),
        ("1,5\nNaN\n3,0", UNTIMED | {"columns": 0, "decimal": ","}, ""),
    ],
)
def test_files_as_they_are_saved(content, options, skipped, read):
    with pytest.warns(match=f"skipped line {skipped}") if skipped else nullcontext():
        ts, xs = read(content, **options)
    assert_array_equal([ts, xs[:, 0]], [[0, 0.5, 1], [1.5, np.nan, 3]])


def test_ages_steps_and_sentinels(read):
    content = "t;x;y\n10;1,500;0,5\n30;-999,0;1"
    ts, xs = read(content, columns=["y", "x"], backwards=True, missing=-999)
    assert_array_equal(ts, [-30, -10])
    assert_array_equal(xs, [[1, np.nan], [0.5, 1.5]])
    ts, xs = read(content, step=0.25)
    assert_array_equal(ts, [0, 0.25])
    assert_array_equal(xs, [[1.5], [-999]])


def test_no_jax_is_imported():
    code = "import sys, avsga_jax; avsga_jax.read_series; sys.exit('jax' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.skipif(not DATA.is_dir(), reason="the public data sets are not beside the checkout")
def test_public_data():
    ts, xs = av.read_series(DATA / "10yrCMrate.csv", time="Date", columns=["Rate"], unit="year")
    days = (np.datetime64("2021-04-08") - np.datetime64("1962-01-02")).astype(int)
    assert_allclose([len(ts), ts[-1], xs[0, 0], xs[-1, 0]], [14_802, days / 365.25, 4.06, 1.64])
    path = DATA / "NGRIP_10yr.csv"
    ts, xs = av.read_series(path, time="Age_BP", columns=["Ca", "Na"], backwards=True)
    plain = np.genfromtxt(path, delimiter=",", skip_header=18, encoding="utf-8")[::-1]
    assert_array_equal(ts, -plain[:, 0])
    assert_array_equal(xs, plain[:, [2, 1]])


def test_a_numpy_number_can_stand_for_a_missing_value(read):
    assert_array_equal(read("t,x\n0,-999\n1,2", missing=np.int64(-999))[1], [[np.nan], [2]])


@pytest.mark.parametrize(
    "time, rows",
    [
        ("Date;Time", ["1/2/2007;23:59:00", "2/2/2007;00:01:00"]),
        ("Date;Time", ["01.02.2007;23.59.00", "02.02.2007;00.01.00"]),
        ("Date;Time", ["2007-02-01;11:59 PM", "2007-02-02;12:01 AM"]),
        ("Date;Time", ["20070201;23:58", "20070201;24:00"]),
        ("Date;h;min", ["2007-02-01;23;59", "2007-02-02;0;1"]),
        ("y;m;d;Time", ["2007;1;31;23:59", "2007;2;1;0:01"]),
        ("y;m;d;h;min;s", ["2007;January;31;23;59;0,5", "2007;February;1;0;1;0,5"]),
        ("y;m;d;h;min", ["2006.0;12.0;31.0;23.0;59.0", "2007.0;1.0;1.0;0.0;1.0"]),
    ],
)
def test_a_time_in_several_columns(read, time, rows):
    content = f"{time};x\n{rows[0]};1\n{rows[1]};2\n"
    ts, xs = read(content, time=time.split(";"), unit="minute", dayfirst=True)
    assert_allclose([ts, xs[:, 0]], [[0, 2], [1, 2]])


def test_a_year_and_a_month(read):
    assert read("y,m,x\n2007,12,1\n2008,1,2\n", time=["y", "m"], unit="day")[0].tolist() == [0, 31]


@pytest.mark.parametrize(
    "rows, time, message",
    [
        ("2007-02-01,1:00,1\n2007-02-01,2:00,2", "a", r"time=\['Date', 'Time'\]"),
        ("2007-02-01,1:00,1\n2007-02-01,,2", ["a", "b"], "line 3.*is missing"),
        ("2007-02-01,1:00,1\n2007-02-01,noon,2", ["a", "b"], "line 3.*not a time of day"),
        ("1/2/2007,1:00,1\n2/2/2007,1:00,2", ["a", "b"], "dayfirst"),
        ("2,2007,1\n3,2007,2", ["a", "b"], "line 2.*not a year.*in the order"),
        ("2007-02-01,2359,1\n2007-02-02,1,2", ["a", "b"], "line 2.*not an hour"),
    ],
)
def test_what_is_unclear_in_several_columns_is_named(read, rows, time, message):
    with pytest.raises(ValueError, match=message):
        read(f"a,b,x\n{rows}\n", time=time, unit="minute")
