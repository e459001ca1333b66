"""polars, Arrow, Feather and JSON."""

import json

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import qcdstream as qs
from qcdstream.sources.formats import text

IDS = [pl.String, pl.Categorical, pl.Enum(["unused", "São Paulo", "NA", "007"])]


@pytest.mark.parametrize("ids", IDS, ids=["text", "categorical", "enum"])
def test_polars(long, assert_same, tmp_path, ids):
    frame = pl.from_pandas(long.assign(region="north")).cast({"station": ids, "region": pl.Categorical})
    frame.write_parquet(tmp_path / "a.parquet")
    frame.write_ipc(tmp_path / "a.arrow")
    frame.write_ipc_stream(tmp_path / "a.ipc")
    frame.write_ndjson(tmp_path / "a.ndjson")
    lazy = pl.scan_parquet(tmp_path / "a.parquet").with_columns(nested=pl.lit([1]))
    for source in (frame, lazy, [frame[:100], frame[100:]], *tmp_path.iterdir()):
        assert_same(array := qs.open_series(source))
        assert set(array.region.values) == {"north"}


def test_views_of_text_and_streams(long, assert_same, tmp_path):
    table = pa.Table.from_pandas(long.astype({"time": str}))
    table = table.cast(
        pa.schema({n: pa.string_view() if n in ("station", "time") else pa.float64() for n in long})
    )
    pq.write_table(table, tmp_path / "a.parquet")
    for source in (table, tmp_path, [table[:9].to_reader(), table[9:].to_reader()]):
        assert_same(qs.open_series(source, last="3d"))


def test_feather_in_many_small_batches(long, assert_same, tmp_path):
    long.to_feather(tmp_path / "a.feather", chunksize=7)
    assert_same(qs.open_series(tmp_path))


@pytest.mark.parametrize(
    "options", [{"lines": True}, {"lines": True, "date_format": "epoch"}, {}, {"indent": 2}]
)
def test_json(long, assert_same, tmp_path, options):
    if options.pop("date_format", None):
        long["time"] = (long.time - pd.Timestamp(0)) // pd.Timedelta("1ms")
    long.to_json(tmp_path / "a.json.gz", orient="records", date_format="iso", **options)
    assert_same(qs.open_series(tmp_path / "a.json.gz"))


@pytest.mark.parametrize("block_bytes", [150, 2**20])
def test_json_lines_with_nested_late_and_mixed_keys(read_text, monkeypatch, block_bytes):
    monkeypatch.setattr(text, "FIRST_BLOCK_BYTES", block_bytes)
    monkeypatch.setattr(text, "BLOCK_BYTES", block_bytes)
    records = [
        {"id": "007", "time": f"2024-01-01T{9 + n:02}:00:00+09:00", "m": {"x": n + 0.125}} for n in range(10)
    ]
    records[5]["m"]["x"] = "n/a"
    for record in records[4:]:
        record["y"] = int(record["time"][11:13])
    array = read_text(*map(json.dumps, records))
    assert (array.series.item(), list(array["variable"].values)) == ("007", ["m.x", "y"])
    assert array.time.values[0] == pd.Timestamp("2024-01-01")
    np.testing.assert_array_equal(array.values[0, 3:6], [[3.125, np.nan], [4.125, 13], [np.nan, 14]])
    with pytest.raises(qs.QcdstreamError, match=r"Line 11 .* no JSON object"):
        read_text(*map(json.dumps, records), '{"id": "007", "ti')


@pytest.mark.parametrize("orient", ["list", "records"])
def test_json_as_a_service_wraps_it(long, assert_same, read_text, orient):
    assert_same(
        read_text(json.dumps({"units": {"temp": "C"}, "data": long.astype({"time": str}).to_dict(orient)}))
    )
