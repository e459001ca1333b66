"""Small tables in the manner of well-known publishers and loggers, read with few options or none."""

import numpy as np
import pandas as pd
import pytest

import qcdstream as qs

X = [(7 * hour) % 11 + 0.5 for hour in range(20)]

# The lines above the data, the form of a row, and options.
DIALECTS = {
    "buoy": (
        ["#YY  MM DD hh mm  x", "#yr  mo dy hr mn m/s"],
        "2020 01 13 {h:02} 00  {x}",
        {"layout": "long"},
    ),
    "logger": (
        ['"TOA5","Mast","CR1000"', '"TIMESTAMP","RECORD","x"', '"TS","RN","Deg C"', '"","","Avg"'],
        '"2020-01-13 {h:02}:00:00",{h},{x}',
        {"layout": "long"},
    ),
    "river gauge": (
        ["# Retrieved, for one site", "agency_cd\tsite_no\tdatetime\tx\tx_cd", "5s\t15s\t20d\t14n\t10s"],
        "USGS\t01646500\t2020-01-13 {h:02}:00\t{x}\tA",
        {},
    ),
    "padded": (["STATIONS_ID;MESS_DATUM;QN;x;eor"], "    44;20200113{h:02};  3;  {x};eor", {}),
    "commented header": (
        ["# STN,YYYYMMDD,   HH,    x", "#"],
        "  260,20200113,{h:5},{x:5}",
        {"series": "STN"},
    ),
    "numbered rows": (["No,year,month,day,hour,x,station"], "{h},2020,1,13,{h},{x},Aoti", {}),
    "dotted hours": (["Date;Time;x;T;;"], "13/01/2020;{h:02}.00.00;{x};-200;;", {"layout": "long"}),
    "three header rows": (
        ["Price,x,Volume", "Ticker,A,A", "Date,,"],
        "2020-01-13 {h}:00,{x},3",
        {"layout": "long"},
    ),
    "spans": (["id,MTU,x"], "a,13.01.2020 {h:02}:00 - 13.01.2020 23:59,{x}", {}),
    "no header": ([], "US1,20200113{h:02},x,{x},,N", {"series": 1, "variable_column": 3, "value_column": 4}),
    "long title": (
        [*(f"key {n}: value, {n}" for n in range(50)), "id,time,x"],
        "a,2020-01-13 {h}:00,{x}",
        {},
    ),
    "lone quote": (["id,time,x"], '5" pipe,2020-01-13 {h}:00,{x}', {}),
    "semicolons in cells": (["id,time,x"], "a;b,2020-01-13 {h}:00,{x}", {}),
}


@pytest.mark.parametrize(("head", "row", "options"), DIALECTS.values(), ids=DIALECTS)
def test_dialects(read_text, head, row, options):
    array = read_text(*head, *(row.format(h=hour, x=x) for hour, x in enumerate(X)), **options)
    assert list(array["variable"].values) == ["x"]
    np.testing.assert_array_equal(array.time.values, pd.date_range("2020-01-13", periods=20, freq="h").values)
    np.testing.assert_array_equal(array.values.ravel(), X)


def test_measurements_named_like_parts_of_a_time(read_text):
    rows = (f"2020-01-{day + 1:02},a,{60 + day % 7},{day % 4},{x}" for day, x in enumerate(X))
    array = read_text("date,id,hr,min,T", *rows)
    assert list(array["variable"].values) == ["hr", "min", "T"]


def test_variables_choose_columns_of_a_wide_table_or_name_its_variable(read_text):
    lines = ["date,a,b,Total", "2020-01-01,1,2,3", "2020-01-02,4,5,9"]
    assert list(read_text(*lines, layout="wide", variables="a,b").series.values) == ["a", "b"]
    assert list(read_text(*lines, layout="wide", variables="speed")["variable"].values) == ["speed"]
    with pytest.raises(qs.QcdstreamError, match="no 'c'"):
        read_text(*lines, layout="wide", variables="a,c")


@pytest.mark.parametrize(
    ("header", "row", "message"),
    [
        ("day,Station,Park", lambda n: f"{n},{n % 3},{n % 4}", "whether the column 'Station'"),
        ("time,a,b", lambda n: f"{(n + 20) % 24}:00,{n % 3},{n % 4}", "seem to pass midnight"),
        ("name,a,b", lambda n: f"row {n},{n % 3},{n % 4}", "every series .* has a single reading"),
        (
            "month,a",
            lambda n: f"{pd.Timestamp(2020 + n // 12, n % 12 + 1, 1):%b-%y},1",
            "'Jan-20'.*time_format",
        ),
    ],
)
def test_likely_misreadings_are_refused(read_text, header, row, message):
    with pytest.raises(qs.QcdstreamError, match=message):
        read_text(header, *map(row, range(14)))


def test_ids_that_differ_in_case_are_pointed_out(read_text):
    with pytest.warns(qs.QcdstreamWarning, match="'ab', 'AB' differ only in case"):
        read_text("id,day,x", "ab,1,1", "ab,2,2", "AB,3,4")


def test_a_file_without_a_chosen_variable_is_pointed_out(tmp_path):
    (tmp_path / "a.csv").write_text("day,x,y\n1,1,2\n2,3,4\n")
    (tmp_path / "b.csv").write_text("day,x,why\n1,1,2\n2,3,4\n")
    with pytest.warns(qs.QcdstreamWarning, match=r"b\.csv has no column 'y'"):
        qs.open_series(tmp_path, file_pattern="{series}", variables="x,y")


def test_a_loggers_jitter_is_rounded_away():
    times = pd.date_range("2020", periods=20, freq="h")
    late = pd.to_timedelta(np.random.default_rng(0).integers(-3, 4, 20), "s")
    array = qs.open_series(pd.DataFrame({"a": X}, times + late))
    np.testing.assert_array_equal(array.time.values, times.values)
    np.testing.assert_array_equal(array.values.ravel(), X)


def test_unnamed_indexes():
    index = pd.MultiIndex.from_product([[7, 8], pd.date_range("2020", periods=10)])
    assert list(qs.open_series(pd.DataFrame({"x": X}, index)).series.values) == ["7", "8"]
    assert qs.open_series(pd.DataFrame({"x": X}, np.arange(20) / 2)).time_step == "0.5"
    assert qs.open_series([pd.DataFrame({"x": X, "y": X})]).shape == (1, 20, 2)


@pytest.mark.parametrize("block_bytes", [64, 2**20])
def test_three_decimals_throughout(read_text, monkeypatch, block_bytes):
    monkeypatch.setattr("qcdstream.sources.formats.text.BLOCK_BYTES", block_bytes)
    monkeypatch.setattr("qcdstream.sources.formats.text.FIRST_BLOCK_BYTES", block_bytes)
    rows = [f"a,{day},230.{day:03}" for day in range(100)]
    np.testing.assert_allclose(read_text("id,day,x", *rows).values.ravel(), 230 + np.arange(100) / 1000)
    grouped = read_text("id;day;x;y", *(f"{row.replace(',', ';')};{day},5" for day, row in enumerate(rows)))
    np.testing.assert_allclose(grouped.values[0, :, 0], 230_000 + np.arange(100))
