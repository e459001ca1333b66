"""Real Iceberg tables, in a SQLite catalog."""

import os
import shutil
import uuid

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from pyiceberg.catalog.sql import SqlCatalog
from pyiceberg.manifest import DataFile, DataFileContent, FileFormat
from pyiceberg.typedef import Record
from pyiceberg.types import DoubleType
from pyiceberg.utils.config import Config

import qcdstream as qs


def arrow(frame):
    return pa.Table.from_pandas(frame.astype({"time": "datetime64[us]"}), preserve_index=False)


@pytest.fixture
def table(long, tmp_path):
    catalog = SqlCatalog("plant", uri=f"sqlite:///{tmp_path}/catalog.db", warehouse=tmp_path.as_uri())
    catalog.create_namespace("site")
    table = catalog.create_table("site.readings", arrow(long).schema)
    table.append(arrow(long))
    yield table
    catalog.engine.dispose()


def paths(table):
    return [task.file.file_path for task in table.scan().plan_files()]


def add_deletes(table, path, rows, content, file_format=FileFormat.PARQUET):
    """As engines that merge on reading do. `pyiceberg` itself rewrites files."""
    pq.write_table(rows, path)
    file = DataFile.from_args(
        content=content,
        file_path=str(path),
        file_format=file_format,
        partition=Record(),
        record_count=len(rows),
        file_size_in_bytes=path.stat().st_size,
    )
    file.spec_id = 0
    with table.transaction() as transaction, transaction.update_snapshot().fast_append() as append:
        append.append_data_file(file)


def test_each_snapshot_is_read_as_it_was(table, long, truth, assert_same):
    first = table.current_snapshot().snapshot_id
    table.overwrite(arrow(long.assign(temp=long.temp + 1)))
    table.manage_snapshots().create_tag(table.current_snapshot().snapshot_id, "warmer").commit()
    table.delete("station = 'NA'")
    with table.update_schema() as update:
        update.add_column("wind", DoubleType())
        update.rename_column("load", "power")
    later = long[long.station == "NA"].rename(columns={"load": "power"})
    table.append(arrow(later.assign(temp=later.temp + 1, wind=np.arange(72.0))))

    newest, warmer = qs.open_series(table), truth + np.array([1, 0])
    assert newest.attrs["snapshot"] == str(table.current_snapshot().snapshot_id)
    assert_same(newest[[0, 2, 1], :, :2], warmer.assign_coords(variable=["temp", "power"]))
    assert newest.sel(variable="wind").count("time").values.tolist() == [0, 0, 72]
    assert_same(qs.open_series(table, snapshot=first))
    assert_same(qs.open_series(table.metadata_location, snapshot="warmer"), warmer)
    assert qs.open_series(table, snapshot="2200-01-01").attrs["snapshot"] == newest.attrs["snapshot"]
    for absent in (7, "2001-01-01"):
        with pytest.raises(qs.QcdstreamError, match="no snapshot"):
            qs.open_series(table, snapshot=absent)


def test_a_branch_has_the_present_names(table):
    table.update_schema().rename_column("load", "power").commit()
    assert qs.open_series(table, snapshot="main")["variable"].values.tolist() == ["temp", "power"]


def test_uuids_are_ids_in_their_usual_spelling(table, long, truth, assert_same, tmp_path):
    ids = {name: uuid.uuid5(uuid.NAMESPACE_OID, name) for name in truth.series.values}
    rows = arrow(long).set_column(
        0, "station", pa.array([ids[name].bytes for name in long.station], pa.uuid())
    )
    rows = rows.append_column(
        "event", pa.array([None, *(uuid.uuid4().bytes for _ in long.index[1:])], pa.uuid())
    )
    (other := table.catalog.create_table("site.uuids", rows.schema)).append(rows)
    pq.write_table(rows, tmp_path / "a.parquet")
    with pa.ipc.new_file(tmp_path / "a.arrow", rows.schema) as writer:
        writer.write_table(rows)
    for source in (other, tmp_path / "a.parquet", tmp_path / "a.arrow", rows):
        assert_same(qs.open_series(source), truth.assign_coords(series=list(map(str, ids.values()))))


def test_a_dropped_column_does_not_come_back_under_its_name(table, long):
    table.update_schema().delete_column("load").commit()
    table.update_schema().add_column("load", DoubleType()).commit()
    assert qs.open_series(table)["variable"].values.tolist() == ["temp"]


def test_later_commits_come_later(table, long, truth, assert_same):
    table.append(arrow(long.assign(temp=long.temp + 1)))
    assert_same(qs.open_series(table, duplicates="first"))


def test_a_folder_is_read_only_where_its_metadata_is_plain(table, assert_same):
    with pytest.warns(qs.QcdstreamWarning, match="Only its catalog"):
        assert_same(qs.open_series(table.location()))
    current = table.metadata_location.removeprefix("file://")
    shutil.copy(current, f"{os.path.dirname(current)}/00001-{'0' * 36}.metadata.json")
    with pytest.raises(qs.QcdstreamError, match="Only its catalog"):
        qs.open_series(table.location())


def test_a_catalog_is_named_in_a_url(table, assert_same, command, tmp_path, monkeypatch):
    monkeypatch.setenv("PYICEBERG_CATALOG__PLANT__URI", f"sqlite:///{tmp_path}/catalog.db")
    monkeypatch.setattr("pyiceberg.catalog._ENV_CONFIG", Config())  # it reads the environment when imported
    assert command("ingest", "iceberg://plant/site.readings", "-o", tmp_path / "a.zarr")[0] == 0
    assert_same(qs.open_series(tmp_path / "a.zarr"))


def test_files_outside_the_window_are_not_opened(table, long, truth, assert_same):
    (old,) = paths(table)
    table.append(arrow(long.assign(time=long.time + pd.Timedelta(weeks=1))))
    os.remove(old.removeprefix("file://"))
    found = qs.open_series(table, time="time", last="3d", as_of="2024-01-20")
    assert_same(found, truth.assign_coords(time=truth.time + np.timedelta64(7, "D")))


def test_position_deletes_hide_their_rows(table, truth, assert_same, tmp_path):
    rows = pa.table({"file_path": paths(table) * 2, "pos": [10, 72 + 20]})
    add_deletes(table, tmp_path / "deletes.parquet", rows, DataFileContent.POSITION_DELETES)
    truth[0, 10] = truth[1, 20] = np.nan
    assert_same(qs.open_series(table), truth)


@pytest.mark.parametrize(
    ("content", "file_format", "name"),
    [
        (DataFileContent.EQUALITY_DELETES, FileFormat.PARQUET, "equality deletes"),
        (DataFileContent.POSITION_DELETES, FileFormat.PUFFIN, "deletion vectors"),
        (DataFileContent.DATA, FileFormat.ORC, "ORC files"),
    ],
)
def test_what_cannot_be_read_is_refused_by_name(table, tmp_path, content, file_format, name):
    add_deletes(table, tmp_path / "deletes", pa.table({"station": ["NA"]}), content, file_format)
    with pytest.raises(qs.QcdstreamError, match=name):
        qs.open_series(table)
