"""Headers that come again inside a file."""

import numpy as np
import pandas as pd
import pytest

import qcdstream as qs
from qcdstream.sources.formats import text

ORDERS = [
    ["station", "time", "temp", "load"],
    ["station", "time", "load", "temp"],
    ["load", "time", "temp", "station"],
]


def blocks(long):
    return [rows[order] for order, (_, rows) in zip(ORDERS, long.groupby("station"), strict=True)]


@pytest.mark.parametrize("block_bytes", [97, 1001, 2**20])
@pytest.mark.parametrize(
    "frame_block",
    [
        lambda head, rows: f"{head}\n{rows}",
        lambda head, rows: f"#\n# Data for the next site\n{head}\n5s,20d,14n,14n\n{rows}",
        lambda head, rows: f"\nReport\n\n{head}\n{rows}",
        lambda head, rows: f"{head.upper() if head[0] == 'l' else head}\n{rows}",
    ],
)
def test_columns_that_change_places(
    long, truth, assert_same, read_text, monkeypatch, frame_block, block_bytes
):
    monkeypatch.setattr(text, "FIRST_BLOCK_BYTES", block_bytes)
    monkeypatch.setattr(text, "BLOCK_BYTES", block_bytes)
    joined = "".join(frame_block(*rows[:30].to_csv(index=False).split("\n", 1)) for rows in blocks(long))
    assert_same(read_text(joined), truth[:, :30])
    assert read_text(joined, last="1d").shape == (3, 24, 2)


def test_columns_that_change_places_in_a_sheet(long, assert_same, tmp_path):
    with pd.ExcelWriter(tmp_path / "a.xlsx") as book:
        for number, rows in enumerate(blocks(long)):
            rows.to_excel(book, index=False, startrow=75 * number)
    assert_same(qs.open_series(tmp_path / "a.xlsx"))


@pytest.mark.parametrize(
    ("time", "a", "b", "c"), [("date", "a", "b", "c"), ("date", 11, 12, 13), ("", 11, 12, 13)]
)
def test_sensors_of_a_wide_table_that_change(read_text, time, a, b, c):
    first = [f"{time},{a},{b}", "2024-01-01,1.5,2.5", "2024-01-02,1.5,2.5"]
    array = read_text(*first, f"{time},{b},{c},{a}", "2024-01-03,2.5,3.5,1.5", "2024-01-04,2.5,3.5,1.5")
    np.testing.assert_array_equal(array.values[..., 0], [[1.5] * 4, [2.5] * 4, [np.nan, np.nan, 3.5, 3.5]])


def test_without_a_time_column(read_text):
    array = read_text("a,b", "1,2", "1,2", "b,a", "2,1", "2,1")
    np.testing.assert_array_equal(array.values[..., 0], [[1] * 4, [2] * 4])


@pytest.mark.parametrize(
    ("later", "message"),
    [
        (["Ort,Tag,Wert", "b,2024-01-01,3", "b,2024-01-02,4"], r"\(from line 42\) has no 'id'"),
        (["id;date;x", *(f"b;2024-01-0{day};3" for day in range(1, 6))], "From line 43.*another delimiter"),
    ],
)
def test_a_change_that_cannot_be_followed_names_its_line(read_text, later, message):
    rows = (f"a,{day:%F},{day.day}" for day in pd.date_range("2024", periods=40))
    with pytest.raises(qs.QcdstreamError, match=message):
        read_text("id,date,x", *rows, *later)


def titled(*titles):
    for month, title in enumerate(titles, 1):
        yield from (title, "date,temp", *(f"2024-{month:02}-{day:02},{day}.5" for day in range(1, 29)), "")


@pytest.mark.parametrize(
    "titles",
    [("Station: Oxford", "Station: Leeds"), ("# site 2001", "# site 2002")],
)
def test_stations_that_only_titles_name_are_not_joined(read_text, tmp_path, titles):
    with pytest.raises(qs.QcdstreamError, match=r"line 33 has the title '.*(Leeds|2002)"):
        read_text(*titled(*titles))
    pd.DataFrame([[*line.split(","), ""][:2] for line in titled(*titles)]).to_excel(
        tmp_path / "a.xlsx", index=False, header=False
    )
    with pytest.raises(qs.QcdstreamError, match="has the title"):
        qs.open_series(tmp_path / "a.xlsx")


def test_periods_of_one_station_are_joined(read_text):
    assert read_text(*titled("Oxford January 2024 page 1", "Oxford February 2024 page 2")).shape == (1, 59, 1)
    with pytest.warns(qs.QcdstreamWarning, match="Both were read as the series 'readings'"):
        assert read_text(*titled("Oxford", "Oxford (moved)"), file_pattern="{series}").shape == (1, 59, 1)
