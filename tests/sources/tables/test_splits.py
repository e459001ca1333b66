"""Files and partitions that tasks read apart give what one pass over them gives."""

import logging

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import qcdstream as qs
from qcdstream.sources.series import labelled
from qcdstream.sources.tables import ids, pool, scan, sort


@pytest.mark.parametrize("order", ["time", "station", "shuffled"])
@pytest.mark.parametrize("how", ["first", "last", "mean"])
def test_files_and_partitions_agree_with_one_frame(tmp_path, monkeypatch, order, how):
    random = np.random.default_rng(0)
    station = random.integers(23, size=700)
    frame = pd.DataFrame(
        {
            "station": [f"s{number}" for number in station],
            "time": np.datetime64("2024-01-01") + random.integers(30, size=700),
            "x": random.normal(size=700),
            "height": station * 10.0,
        }
    )
    frame = frame if order == "shuffled" else frame.sort_values(order, ignore_index=True)
    for number in range(7):
        frame[100 * number : 100 * number + 100].to_parquet(tmp_path / f"{number}.parquet")
    expected = qs.open_series(frame, duplicates=how)
    assert "height" in expected.coords
    monkeypatch.setattr(sort, "MEMORY_BYTES", 3000)
    monkeypatch.setattr(ids, "FEWEST_PACKED", 10)
    monkeypatch.setattr(sort, "SEGMENT_BYTES", 3000)
    monkeypatch.setattr(labelled, "CHUNK_BYTES", 3000)
    monkeypatch.setattr(pool, "TASKS_A_THREAD", 1)
    for source in (tmp_path, dd.from_pandas(frame, npartitions=7)):
        xr.testing.assert_allclose(qs.open_series(source, duplicates=how).load(), expected)


def days(header, *cells):
    return [f"{header}\na,2024-01-{day:02},{cell}" for day, cell in enumerate(cells, 1)]


def test_units_that_first_come_in_later_files(read_files):
    array = read_files(*days("id,date,power", "", "950 W", "1.5 kW", "2.5 kW"))
    np.testing.assert_allclose(array.values.ravel()[-3:], [950, 1500, 2500])


def test_a_column_that_turns_from_words_to_numbers_in_later_files(read_files):
    with pytest.raises(qs.QcdstreamError, match=r"'y' holds numbers in .*2\.csv, but began with words"):
        read_files(*days("id,date,x,y", "1,", "2,off", "3,5"), series="id")


def test_a_coordinate_that_changes_between_files_is_a_variable(read_files):
    array = read_files(*days("id,date,x,height", "1,5", "1,5", "2,5"))
    assert (list(array["variable"].values), list(array.height.values)) == (["x"], [5])


def test_the_first_fault_in_the_order_of_the_files_is_raised(read_files):
    with pytest.raises(qs.QcdstreamError, match=r"2\.csv holds 'one'"):
        read_files(*days("id,date,x", 1, 2, "one", "two", "three"), variables="x")


def test_warnings_of_tasks_point_at_the_caller_and_progress_is_logged(tmp_path, caplog):
    for number, text in enumerate(days("id,date,x", 1, 2, "3\na,,4")):
        (tmp_path / f"{number}.csv").write_text(text)
    with (
        caplog.at_level(logging.INFO, "qcdstream"),
        pytest.warns(qs.QcdstreamWarning, match="no time") as seen,
    ):
        qs.open_series(tmp_path)
    assert [warning.filename for warning in seen] == [__file__]
    assert "Reading the tables" in caplog.text


def test_each_file_keeps_its_own_heading(read_files):
    def text(name, *above, delimiter=","):
        rows = [f"{name},2024-01-{1 + h // 24:02} {h % 24:02}:00,{h}.5" for h in range(100)]
        return "\n".join([*above, *rows]).replace(",", delimiter)

    array = read_files(
        text("a", "Site A", "id,time,power"),
        text("b", "Site B", "id,time,power"),
        text("c", "id,time,power"),
        text("d", "Site D", "id,time,power", ",,kW"),
        text("e", "Site E", "id,time,power", delimiter=";"),
        text("f", *["a note"] * 80, "id,time,power"),
    )
    assert array["series"].values.tolist() == list("abcdef")
    np.testing.assert_array_equal(array.values[..., 0], np.tile(np.arange(100) + 0.5, (6, 1)))


@pytest.mark.parametrize(
    ("last", "expected"), [("2,5", 2.5), ("", np.nan), ("NA", np.nan), ("7", np.nan), ("1.234,5", 1234.5)]
)
def test_many_short_columns_are_read_as_each_would_be(read_text, last, expected):
    rows = [f"a;{step};{step};1,{step:03};{step},5;{step}" for step in range(99)]
    array = read_text("id;time;w;x;y;z", *rows, f"a;99;99;1,099;{last};99", missing_values="y=7")
    steps = np.arange(100)
    columns = [steps, 1 + steps / 1000, [*steps[:-1] + 0.5, expected], steps]
    np.testing.assert_allclose(array.values[0].T, columns)


def test_a_marker_in_one_of_many_files_is_reported(tmp_path):
    values = np.random.default_rng(0).normal(10, 2, (20, 6000)).round(1)
    values[13, 1000:1600] = -999
    for number, own in enumerate(values):
        pd.DataFrame({"id": f"s{number}", "time": range(6000), "v": own}).to_parquet(
            tmp_path / f"{number}.parquet"
        )
    with pytest.warns(qs.QcdstreamWarning, match=r"-999 makes up 0\.5% of 'v'"):
        qs.open_series(tmp_path)


@pytest.fixture
def reads(monkeypatch):
    """The names of the files of each task, where there are two tasks."""
    names, original = [], scan.read_splits
    monkeypatch.setattr(pool, "TASKS_A_THREAD", 1)
    monkeypatch.setattr(pool, "N_THREADS", 1)
    monkeypatch.setattr(
        scan,
        "read_splits",
        lambda splits, told: names.append("".join(own.file.stem for own in splits)) or original(splits, told),
    )
    return names


@pytest.mark.parametrize(
    ("cells", "expected", "again"),
    [
        (["950 W", "1 W", "1.5 kW", "2 kW"], [950, 1, 1500, 2000], []),  # which the first rows settle
        (["", "950 W", "1.5 kW", "2 kW"], [950, 1500, 2000], ["23"]),
        (["", "1", "", "2"], [1, np.nan, 2], ["23"]),
        (["1.236", "1", "2", "7,5"], [1236, 1, 2, 7.5], ["01"]),
    ],
)
def test_only_what_a_revision_bears_on_is_read_again(read_files, reads, cells, expected, again):
    texts = [f"id;day;x\na;{day};{cell}" for day, cell in enumerate(cells)]
    np.testing.assert_allclose(read_files(*texts, series="id").values.ravel(), expected)
    assert reads == ["01", "23", *again]


@pytest.mark.parametrize("n_tasks", [1, 4])
def test_the_repeated_hour_within_and_between_tasks(read_files, monkeypatch, n_tasks):
    monkeypatch.setattr(pool.ReaderPool, "grouped", lambda _, splits: np.array_split(splits, n_tasks))
    hours = ["01", "02", "02", "03"]
    texts = [
        f"id,time,x\na,2024-10-27 {hour}:00,{n}\nb,2024-10-27 {hour}:00,{n}" for n, hour in enumerate(hours)
    ]
    np.testing.assert_array_equal(read_files(*texts, timezone="Europe/Paris")[..., 0], [range(4)] * 2)


def test_a_sensor_is_one_series_in_any_spelling_unless_a_table_has_two(read_files, reads):
    texts = ["day,a,A,North\n1,1,2,3", "day,a,North\n2,1,3", "day,a,north\n3,1,3", "day,A,NORTH\n4,2,3"]
    with pytest.warns(qs.QcdstreamWarning, match="'a', 'A' differ only in case"):
        array = read_files(*texts, layout="wide")
    assert array["series"].values.tolist() == ["a", "A", "North"]
    np.testing.assert_array_equal(array[..., 0], [[1, 1, 1, np.nan], [2, np.nan, np.nan, 2], [3] * 4])
    assert reads == ["01", "23"]
