"""Which of repeated readings is the last: by a lake's commits, or by the column that order_by names."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import xarray as xr
from deltalake import DeltaTable, write_deltalake
from pyiceberg.catalog.sql import SqlCatalog

import qcdstream as qs

TIMES = pd.date_range("2024-01-01", periods=4, freq="h", unit="us")
IN_DOUBT = "may have kept the wrong one.*order_by"


def rows(sensors, value):
    frame = pd.MultiIndex.from_product([list(sensors), TIMES], names=["sensor", "time"]).to_frame(index=False)
    frame = frame.assign(temp=value + np.arange(len(frame)) % 4.0, loaded=TIMES[0] + pd.Timedelta(days=value))
    return pa.Table.from_pandas(frame, preserve_index=False)


def kept(table, **options):
    found = qs.open_series(table, series="sensor", time="time", **{"duplicates": "last", **options})
    return found.sel(series="a", variable="temp").values[0]


def test_a_delta_table_keeps_its_order_through_deletes_and_updates(tmp_path):
    write_deltalake(tmp_path, rows("abc", 0))
    write_deltalake(tmp_path, rows("a", 100), mode="append")
    DeltaTable(tmp_path).delete("sensor = 'c'")
    DeltaTable(tmp_path).update({"temp": "temp + 1"}, predicate="sensor = 'b'")
    assert (kept(tmp_path), kept(tmp_path, duplicates="first")) == (100, 0)
    DeltaTable(tmp_path).restore(1)
    assert kept(tmp_path) == 100


def test_a_compaction_loses_the_order_only_of_what_it_joined(tmp_path):
    write_deltalake(tmp_path, rows("ab", 0))
    write_deltalake(tmp_path, rows("c", 0), mode="append")
    DeltaTable(tmp_path).optimize.compact()
    write_deltalake(tmp_path, rows("a", 100), mode="append")
    assert kept(tmp_path) == 100
    DeltaTable(tmp_path).optimize.compact()
    with pytest.warns(qs.QcdstreamWarning, match=f"4 readings .* 'a'.*{IN_DOUBT}"):
        kept(tmp_path)
    assert (kept(tmp_path, order_by="loaded"), kept(tmp_path, order_by="loaded", duplicates="first")) == (
        100,
        0,
    )


def test_a_log_that_was_cleaned_leaves_the_order_in_doubt(tmp_path):
    for value in (0, 100):
        write_deltalake(tmp_path, rows("a", value), mode="append")
    write_deltalake(tmp_path, rows("b", 0), mode="append")
    DeltaTable(tmp_path).create_checkpoint()
    for version in (0, 1):
        (tmp_path / "_delta_log" / f"{version:020}.json").unlink()
    with pytest.warns(qs.QcdstreamWarning, match=IN_DOUBT):
        kept(tmp_path)


@pytest.mark.parametrize("version", "12")
def test_an_iceberg_table_keeps_its_order_through_merged_manifests_and_deletes(tmp_path, version):
    catalog = SqlCatalog("plant", uri=f"sqlite:///{tmp_path}/catalog.db", warehouse=tmp_path.as_uri())
    catalog.create_namespace("site")
    merging = {"commit.manifest-merge.enabled": "true", "commit.manifest.min-count-to-merge": "2"}
    table = catalog.create_table(
        "site.a", rows("a", 0).schema, properties=merging | {"format-version": version}
    )
    for sensors, value in [("abc", 0), ("a", 100), ("a", 200)]:
        table.append(rows(sensors, value))
    assert (kept(table), kept(table, duplicates="first")) == (200, 0)
    table.delete("sensor = 'c'")
    with pytest.warns(qs.QcdstreamWarning, match=IN_DOUBT):  # it might have been a MERGE
        assert kept(table) == 200
    assert kept(table, order_by="loaded") == 200
    table.append(rows("a", 300))
    assert kept(table) == 300
    catalog.engine.dispose()


@pytest.mark.parametrize(
    "order",
    [
        [2, 3, None],
        ["9", "10", ""],
        [2**60, 2**60 + 1, 5],
        ["2024-01-02T01:00+02:00", "2024-01-02T00:00Z", "2023-01-01"],
    ],
)
def test_order_by_chooses_in_any_layout(order):
    long = pd.DataFrame({"id": "a", "time": TIMES[0], "value": [1.0, 2, 3], "version": order})
    wide = long.drop(columns="id")
    for table in (long, wide, long.assign(variable="temp")):
        assert qs.open_series(table, order_by="version").values.tolist() == [[[2]]]


def test_order_by_in_arrays_and_among_files():
    data = xr.Dataset(
        {"x": (("series", "time"), [[1.0, 2, 3]]), "issued": ("time", [2, 1, 1])}, {"time": TIMES[[0, 0, 1]]}
    )
    assert qs.open_series(data, order_by="issued").values.ravel().tolist() == [1, 3]
    files = [
        data.isel(time=[n, 2]).assign(issued=issued).assign_coords(series=["a"])
        for n, issued in enumerate([2, 1])
    ]
    assert qs.open_series(files, order_by="issued").values.ravel().tolist() == [1, 3]


def test_order_by_refuses_what_it_cannot_sort_and_an_append_tells_of_older_rows(tmp_path):
    table = rows("a", 100).to_pandas()
    with pytest.raises(qs.QcdstreamError, match="needs numbers, or times"):
        qs.open_series(table.assign(loaded="01/02/2024"), order_by="loaded")
    with pytest.raises(qs.QcdstreamError, match="duplicates='last' or 'first'"):
        qs.open_series(table, order_by="loaded", duplicates="mean")
    qs.ingest(table, tmp_path / "a.zarr", order_by="loaded")
    both = pa.concat_tables([rows("a", 300), rows("a", 200)])
    assert qs.ingest(both, tmp_path / "a.zarr", append=True).values[0, 0, 0] == 300
    with pytest.warns(qs.QcdstreamWarning, match="not all have a later 'loaded'"):
        qs.ingest(rows("a", 0), tmp_path / "a.zarr", append=True)
