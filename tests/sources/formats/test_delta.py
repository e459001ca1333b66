"""Real Delta tables, as sources and as the place for memberships."""

import json
import os
import pickle
import struct
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from deltalake import DeltaTable, write_deltalake
from pyroaring import BitMap

import qcdstream as qs
from qcdstream.settings.input import InputOptions
from qcdstream.sources.formats.opening import open_table
from qcdstream.sources.open import resolve

Z85 = "0123456789abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ.-:+=^!/*?&<>()[]{}@%$#"


@pytest.fixture
def lake(tmp_path):
    return tmp_path / "a lake"


def actions(lake, version, kind):
    lines = (lake / "_delta_log" / f"{version:020}.json").read_text().splitlines()
    return [action[kind] for action in map(json.loads, lines) if kind in action]


def commit(lake, version, *entries):
    """For what other engines write, and `deltalake` does not."""
    (lake / "_delta_log" / f"{version:020}.json").write_text("\n".join(map(json.dumps, entries)))


def inline_vector(rows):
    content = struct.pack("<IQI", 1681511377, 1, 0) + BitMap(rows).serialize()
    words = np.frombuffer(content + bytes(-len(content) % 4), ">u4").tolist()
    text = "".join(Z85[word // 85**power % 85] for word in words for power in range(4, -1, -1))
    return {"storageType": "i", "pathOrInlineDv": text, "sizeInBytes": len(content), "cardinality": len(rows)}


def test_each_version_is_read_as_it_was(long, truth, assert_same, lake):
    write_deltalake(lake, long.assign(temp=long.temp + 1))
    write_deltalake(lake, long, mode="overwrite")
    DeltaTable(lake).delete("station = 'NA'")
    later = long[long.station == "NA"].assign(wind=np.arange(72.0))
    write_deltalake(lake, later, mode="append", schema_mode="merge")

    newest = qs.open_series(lake)
    assert newest.attrs["snapshot"] == "3"
    assert_same(newest.sel(series=truth.series, variable=truth["variable"]))
    assert newest.sel(variable="wind").count("time").values.tolist() == [0, 0, 72]
    assert_same(qs.open_series(lake, snapshot=2), truth[[0, 2]])
    assert_same(qs.open_series(DeltaTable(lake, version=1)))
    assert_same(qs.open_series(lake, snapshot=0), truth + np.array([1, 0]))
    assert qs.open_series(lake, snapshot="2200-01-01").attrs["snapshot"] == "3"
    for absent in (4, "2001-01-01"):
        with pytest.raises(qs.QcdstreamError, match="newest version is 3"):
            qs.open_series(lake, snapshot=absent)
    with pytest.raises(qs.QcdstreamError, match="Invalid snapshot"):
        qs.open_series(lake, snapshot="yesterday")
    DeltaTable(lake).vacuum(0, dry_run=False, enforce_retention_duration=False)
    with pytest.raises(qs.QcdstreamError, match="vacuumed"):
        qs.open_series(lake, snapshot=0)


def test_partitions_keep_their_values(long, truth, assert_same, lake):
    names = {"007": "007", "NA": "a b/%20", "São Paulo": "São Paulo"}
    write_deltalake(lake, long.assign(station=long.station.map(names)), partition_by="station")
    expected = truth.assign_coords(series=list(names.values()))
    assert_same(qs.open_series(lake).sel(series=expected.series), expected)


def test_files_outside_the_window_are_not_opened(long, truth, assert_same, lake):
    for weeks in (1, 0, -1):
        rows = long.assign(time=long.time + pd.Timedelta(weeks=weeks))
        write_deltalake(lake, rows, mode="append")
    window = {"start": "2024-01-11", "end": "2024-01-13"}
    (lake / actions(lake, 2, "add")[0]["path"]).unlink()
    assert_same(qs.open_series(lake, **window))
    (lake / actions(lake, 0, "add")[0]["path"]).unlink()  # the first, which shows what the columns are
    assert_same(qs.open_series(lake, time="time", **window))


@pytest.mark.parametrize("mode", ["name", "id"])
def test_column_mapping_follows_a_rename(long, truth, assert_same, lake, mode):
    write_deltalake(lake, long, partition_by="station", configuration={"delta.columnMapping.mode": mode})
    (described,) = actions(lake, 0, "metaData")
    schema = json.loads(described["schemaString"])
    for field in schema["fields"]:
        field["name"] = {"temp": "load", "load": "temp"}.get(field["name"], field["name"])
    commit(lake, 1, {"metaData": described | {"schemaString": json.dumps(schema)}})
    assert_same(qs.open_series(lake, snapshot=0).sel(series=truth.series))
    assert_same(qs.open_series(lake).sel(series=truth.series), truth.assign_coords(variable=["load", "temp"]))


def test_deletion_vectors_hide_their_rows_also_beyond_a_skipped_row_group(long, truth, assert_same, lake):
    earlier = long.assign(time=long.time - pd.Timedelta(days=30))
    write_deltalake(
        lake,
        pd.concat([earlier, long], ignore_index=True),
        configuration={"delta.enableDeletionVectors": "true"},
    )
    (added,) = actions(lake, 0, "add")
    path = lake / added["path"]
    # The library writes batches in any order, and a vector counts rows.
    order = pd.concat([earlier, long], ignore_index=True)
    pq.write_table(pa.Table.from_pandas(order, pq.read_schema(path)), path, row_group_size=50)
    gone = [3, len(long) + 10, len(long) + 72 + 20]
    removed = {"path": added["path"], "dataChange": True, "deletionTimestamp": 1}
    commit(lake, 1, {"remove": removed}, {"add": added | {"deletionVector": inline_vector(gone)}})
    assert_same(qs.open_series(lake, start="2024-01-11", snapshot=0))
    truth[0, 10] = truth[1, 20] = np.nan
    assert_same(qs.open_series(lake, start="2024-01-11"), truth)

    plain = InputOptions.parse({})
    ((_, file),) = resolve(lake, plain).items
    table = pickle.loads(pickle.dumps(open_table(file, None, plain)))
    assert sum(map(len, table.batches(["temp"]))) == 2 * len(long) - len(gone)


def test_what_cannot_be_read_rightly_is_refused(long, lake, tmp_path):
    write_deltalake(lake, long)
    with pytest.raises(qs.QcdstreamError, match=r"holds a Delta or Iceberg table.*a lake"):
        qs.open_series(tmp_path)
    with pytest.raises(qs.QcdstreamError, match="source has none"):
        qs.open_series(long, snapshot=0)
    DeltaTable(lake).delete()
    with pytest.raises(qs.QcdstreamError, match="no rows"):
        qs.open_series(lake)
    features = ["timestampNtz", "fromTheFuture"]
    protocol = {"minReaderVersion": 3, "minWriterVersion": 7}
    commit(lake, 2, {"protocol": protocol | {"readerFeatures": features, "writerFeatures": features}})
    with pytest.raises(qs.QcdstreamError, match="fromTheFuture"):
        qs.open_series(lake)
    (tmp_path / "hudi" / ".hoodie").mkdir(parents=True)
    (tmp_path / "hudi" / ".hoodie" / "hoodie.properties").touch()
    with pytest.raises(qs.QcdstreamError, match="Hudi"):
        qs.open_series(tmp_path / "hudi")


def test_a_time_finds_its_version_though_commits_lack_their_info_or_a_clock_was_wrong(long, lake):
    for _ in range(5):
        write_deltalake(lake, long, mode="append")
    for version, day in enumerate([1, None, 10, 3, None]):  # the fourth writer's clock was behind
        path = lake / "_delta_log" / f"{version:020}.json"
        entries = [
            entry for entry in map(json.loads, path.read_text().splitlines()) if "commitInfo" not in entry
        ]
        info = [{"commitInfo": {"timestamp": day * 86_400_000}}] if day else []
        commit(lake, version, *info, *entries)
        if version == 1:
            os.utime(path, (2 * 86_400, 2 * 86_400))
    read = {
        day: qs.open_series(lake, snapshot=f"1970-01-{day:02}T12:00", duplicates="mean").attrs["snapshot"]
        for day in (2, 5, 20)
    }
    assert read == {2: "0", 5: "1", 20: "3"}


def rows_of(table):
    return pa.table(DeltaTable(table).scan().read_all()).to_pandas()


def test_a_job_records_its_version_and_each_run_is_exported_once(
    three_kinds, cluster, command, lake, tmp_path
):
    rows = three_kinds[::4, :300].reset_coords(drop=True).to_dataset("variable").to_dataframe().reset_index()
    write_deltalake(lake, rows.rename(columns=str))
    out, table, results = tmp_path / "out", tmp_path / "memberships.delta", []
    for n_clusters in (2, 3):
        results.append(cluster(lake, series="series", time="time", n_clusters=n_clusters, output=out))
        assert [command("export", out, "-o", table)[0] for _ in range(2)] == [0, 0]
    assert command("export", out, "-o", table, "--run", 1)[0] == 0
    assert qs.open_result(out).attrs["snapshot"] == "0"
    runs = [entry.get("qcdstream_run") for entry in DeltaTable(table).history()]
    assert runs == [results[1].run, results[0].run, None]
    found = rows_of(table).set_index(["run", "series"])
    assert len(found) == 30
    for result in results:
        mine = found.loc[result.run].loc[result.series.values]
        np.testing.assert_allclose(
            mine[[f"membership_{n}" for n in result.cluster.values]], result.membership
        )
    assert found.loc[results[0].run].membership_2.isna().all()


def test_racing_exports_add_each_result_once(result, tmp_path):
    table = tmp_path / "memberships.delta"
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda part: qs.export(part, table), [result, result.isel(series=slice(5))] * 2))
    assert sorted(rows_of(table).run.value_counts()) == [5, result.sizes["series"]]


def test_export_leaves_other_tables_alone(result, long, lake):
    write_deltalake(lake, long)
    with pytest.raises(qs.QcdstreamError, match="export did not create"):
        qs.export(result, lake)
    assert DeltaTable(lake).version() == 0


@pytest.mark.parametrize(
    ("first", "second", "column"),
    [
        ([12, 15], ["007", "015"], "code_string"),
        ([12, 15], [12.5, 15.0], "code_double"),
        ([0.5, 1.5], [2**60 + 1, 3], "code_int64"),
        ([True, False], [2, 0], "code_int64"),
        (np.float32([1, 2]), [0.1, 0.2], "code_double"),
    ],
)
def test_values_that_a_column_would_change_get_their_own(result, tmp_path, first, second, column):
    table, pair = tmp_path / "a.delta", result.isel(series=[0, 1])
    qs.export(pair.assign_coords(code=("series", first)), table)
    with pytest.warns(qs.QcdstreamWarning, match=f"They are in '{column}'"):
        qs.export(pair.assign_coords(code=("series", second)), table)
    found = pa.table(DeltaTable(table).scan().read_all())
    rows = sorted(found.to_pylist(), key=lambda row: (row["exported"], row["series"]))
    assert [row["code"] for row in rows] == [*first, None, None]
    assert [row[column] for row in rows] == [None, None, *second]


def test_coordinates_of_any_name_and_type_are_exported(result, tmp_path):
    moments = np.array(["2024-01-01T00:00:00.000000001", "2024-01-02"], "datetime64[ns]")
    given = {
        "Label": ["x", "y"],
        "Run": [1, 2],
        "run": [3, 4],
        "SERIES": [5, 6],
        "a b": [7, 8],
        "at": moments,
    }
    given |= {"serial": np.uint64([2**64 - 1, 1]), "age": np.array([1, 2], "timedelta64[h]")}
    pair = result.isel(series=[0, 1]).assign_coords({name: ("series", v) for name, v in given.items()})
    qs.export(pair, tmp_path / "a.delta")
    qs.export(pair.rename({"a b": "A B"}), tmp_path / "a.delta")
    found = rows_of(tmp_path / "a.delta").sort_values(["exported", "series"])
    names = ["input_Label", "input_input_Run", "input_run", "input_SERIES", "a b", "label"]
    assert found[names].iloc[1].tolist() == ["y", 2, 4, 6, 8, pair.label[1]]
    assert found["input_A B"].tolist()[2:] == [7, 8]
    assert int(found.serial.iloc[0]) == 2**64 - 1
    assert np.datetime64(found["at"].iloc[0]) == moments[0]
    assert pd.Timedelta(found.age.iloc[1]) == pd.Timedelta("2h")


def test_neither_a_selection_nor_a_restore_blocks_a_run(sensors, cluster, tmp_path):
    result, table = cluster(sensors, n_clusters=3, output=tmp_path / "out"), tmp_path / "a.delta"

    def counts():
        runs = rows_of(table).run
        return (runs == result.run).sum() / result.sizes["series"], runs[runs != result.run].nunique()

    qs.export(result.sel(cluster=[0]), table)
    for same in (result, tmp_path / "out", result.compute()):
        qs.export(same, table)
    assert counts() == (1, 1)
    DeltaTable(table).restore(1)
    assert counts() == (0, 1)
    qs.export(result, table)
    assert counts() == (1, 1)
    noted = result.assign_coords(note=("series", np.arange(result.sizes["series"])))
    with pytest.warns(qs.QcdstreamWarning, match="other values or columns"):
        qs.export(noted, table)
    qs.export(noted, table)
    assert counts() == (1, 2)
