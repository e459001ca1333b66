import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import qcdstream as qs


@pytest.mark.parametrize("partitions", [["date"], ["station"], ["year", "month", "day"]])
def test_hive_partitions(long, assert_same, tmp_path, partitions):
    times = long.time.dt
    keys = {"date": times.date, "year": times.year, "month": times.month, "day": times.day}
    long.assign(**{key: keys[key] for key in partitions if key in keys}).to_parquet(
        tmp_path, partition_cols=partitions
    )
    (tmp_path / "_SUCCESS").touch()
    assert_same(qs.open_series(tmp_path))
    assert_same(qs.open_series(tmp_path / "**" / "*.parquet", series="station", time="time"))


def test_a_partition_can_be_part_of_the_time(long, assert_same, tmp_path):
    frame = long.assign(date=long.time.dt.date, hour=long.time.dt.hour).drop(columns="time")
    frame.to_parquet(tmp_path, partition_cols=["date"])
    assert_same(qs.open_series(tmp_path))


def test_a_window_skips_row_groups_outside_it(long, truth, assert_same, tmp_path):
    long.to_parquet(tmp_path / "new.parquet")
    long.assign(time=long.time - pd.Timedelta(days=30)).to_parquet(old := tmp_path / "old.parquet")
    old.write_bytes(b"PAR1" + bytes(1000) + old.read_bytes()[1004:])  # only its footer is still sound
    assert_same(qs.open_series(tmp_path, last="2d", as_of="2024-01-13"), truth[:, 24:])
    with pytest.raises(qs.QcdstreamError, match=r"Cannot read .*old\.parquet"):
        qs.open_series(tmp_path)


def test_row_numbers_that_pandas_stored_are_no_variable(long, assert_same, tmp_path):
    long.set_axis(long.index**2).to_parquet(tmp_path, partition_cols=["station"])
    assert_same(qs.open_series(tmp_path))


def test_extension_types_are_read_as_what_they_hold(tmp_path):
    months = pd.period_range("2024-01", periods=3, freq="M")
    rows = pa.table(pd.DataFrame({"id": "a", "month": months, "x": [1.0, 2, 4]}))
    rows = rows.append_column("notes", pa.array(['{"a": 1}', "{}", "[]"], pa.json_()))
    pq.write_table(rows, tmp_path / "a.parquet")
    found = qs.open_series(tmp_path / "a.parquet")
    assert found.values.ravel().tolist() == [1, 2, 4]
    np.testing.assert_array_equal(found.time, months.to_timestamp())
