"""Tables read by a worker process on 127.0.0.1."""

import asyncio
import contextlib
import functools
import os
import shutil

import dask.dataframe as dd
import fsspec
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr
from deltalake import DeltaTable, write_deltalake
from distributed import Client, LocalCluster, get_task_stream
from distributed.comm import tcp

import qcdstream as qs
from qcdstream.execution import schedulers
from qcdstream.execution.schedulers import ClusterRunner
from qcdstream.pipeline.workspace import workspace
from qcdstream.settings.input import InputOptions
from qcdstream.sources.arrays.tiles import Tiling
from qcdstream.sources.description import source
from qcdstream.sources.open import read_series
from qcdstream.sources.series import labelled
from qcdstream.sources.tables import pool, splits


@pytest.fixture(scope="module")
def client():
    loopback = {"dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=1, threads_per_worker=2, host="127.0.0.1", **loopback) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


def read(client, source, scratch=None, **options):
    with workspace(ClusterRunner(client), scratch, {}) as space:
        options = InputOptions.parse(options)
        array = read_series(source, options, staging=space.staging, resources=space.for_tables())
        return array.compute(), space.has_staged


@pytest.fixture
def opened_here(monkeypatch):
    names, original = [], source.open_table
    monkeypatch.setattr(source, "open_table", lambda item, *rest: names.append(item) or original(item, *rest))
    return names


@pytest.mark.parametrize("last", [None, "2d"])
def test_a_lake(client, long, tmp_path, monkeypatch, opened_here, last):
    monkeypatch.setattr(labelled, "CHUNK_BYTES", 1200)
    shuffled = long.sample(frac=1, random_state=0)
    shuffled.assign(date=long.time.dt.date).to_parquet(tmp_path / "lake", partition_cols=["date"])
    array, was_staged = read(client, tmp_path / "lake", str(tmp_path / "scratch"), last=last)
    assert was_staged
    assert len(opened_here) == 1
    xr.testing.assert_equal(array, qs.open_series(tmp_path / "lake", last=last))


def test_one_parquet_file_is_shared_out(client, long, assert_same, tmp_path, monkeypatch):
    monkeypatch.setattr(splits, "ROWS_A_TASK", 60)
    long.to_parquet(tmp_path / "a.parquet", row_group_size=25)
    with get_task_stream(client) as stream:
        assert_same(read(client, tmp_path)[0])
    assert sum(str(task["key"]).startswith("parse") for task in stream.data) >= 4


def test_a_dask_frame_that_the_workers_hold(client, long, assert_same, opened_here):
    frame = client.persist(dd.from_pandas(long, npartitions=4))
    with client.as_current(), get_task_stream(client) as stream:
        assert_same(read(client, frame)[0])
    assert len(opened_here) == 1
    assert any(str(task["key"]).startswith("parse") for task in stream.data)


def test_warnings_and_refusals_reach_the_client(client, long, tmp_path):
    long[(long.station != "NA") | (long.time.dt.hour % 3 == 0)].to_csv(tmp_path / "0.csv", index=False)
    with pytest.warns(qs.QcdstreamWarning, match="'NA' has a reading every 3 steps"):
        read(client, tmp_path)
    long[:1].to_csv(tmp_path / "1.csv", index=False)
    with pytest.raises(qs.QcdstreamError, match="'007' has 2 readings"):
        read(client, tmp_path)


def test_a_file_among_those_of_one_task_is_read_again(client, tmp_path):
    cells = ["", "", "", "950 W", *(f"{n} kW" for n in range(8))]
    for day, cell in enumerate(cells, 1):
        (tmp_path / f"{day}.csv").write_text(f"id,date,power\na,2024-01-{day:02},{cell}")
    np.testing.assert_allclose(read(client, tmp_path)[0].values.ravel(), [950, *range(0, 8000, 1000)])


def test_the_lost_order_of_a_lake_is_told(client, long, tmp_path):
    for more in (0, 1):
        write_deltalake(tmp_path, long.assign(temp=long.temp + more), mode="append")
    DeltaTable(tmp_path).optimize.compact()
    with pytest.warns(qs.QcdstreamWarning, match="may have kept the wrong one"):
        read(client, tmp_path, duplicates="last")


def test_files_that_only_the_client_sees(client, long, assert_same):
    long.to_csv(url := "memory://only-here/a.csv", index=False)
    try:
        assert_same(read(client, url)[0])
    finally:
        fsspec.filesystem("memory").rm("/only-here", recursive=True)


def test_ingest_and_append_on_a_named_cluster(client, long, assert_same, tmp_path, opened_here):
    lake, store, address = tmp_path / "lake", tmp_path / "a.zarr", client.scheduler.address
    long.assign(date=long.time.dt.date).to_parquet(lake, partition_cols=["date"])
    *earlier, newest = sorted(lake.iterdir())
    with get_task_stream(client) as stream:
        assert qs.ingest(earlier, store, scheduler=address).sizes["time"] == 48
        assert_same(qs.ingest(newest, store, append=True, scheduler=address))
    assert sum(str(task["key"]).startswith("parse") for task in stream.data) == 3
    assert len({file.name for file in opened_here}) == 2  # the first of each
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a.zarr", "lake"]


def test_an_append_of_several_blocks_is_compared_on_the_workers(client, long, tmp_path, monkeypatch):
    monkeypatch.setattr(labelled, "CHUNK_BYTES", 100)
    store, file, options = tmp_path / "a.zarr", tmp_path / "a.parquet", {"resample": "12h"}
    qs.ingest(long[long.time.dt.day == 11].assign(temp=np.arange(72)), store, **options)
    with monkeypatch.context() as patch:  # so that one stripe of the store has rows of several blocks
        patch.setattr(Tiling, "ideal", classmethod(lambda cls, shape, dtype: cls(4, 4)))
        long[5:].to_parquet(file)
        with pytest.raises(
            qs.QcdstreamError, match=r"'007' for the step of 12h from 2024-01-11.* only a part"
        ):
            qs.ingest(file, store, append=True, scheduler=client.scheduler.address)
        long.to_parquet(file)
        found = qs.ingest(file, store, append=True, scheduler=client.scheduler.address)
    xr.testing.assert_allclose(found, qs.open_series(long, **options))


def test_ingest_refuses_an_output_that_the_workers_do_not_see(client, long):
    with pytest.raises(qs.QcdstreamError, match=r"workers cannot reach .* Set output"):
        qs.ingest(long, "memory://only-mine/a.zarr", scheduler=client.scheduler.address)
    assert not fsspec.filesystem("memory").find("/only-mine")


@pytest.fixture
def own_disks(client, tmp_path, monkeypatch):
    """A path that names one folder here, and another on the worker."""
    if not os.path.exists("/proc/self/cwd"):
        pytest.skip("needs /proc")
    (before,) = client.run(os.getcwd).values()
    for name in ("client", "node"):
        (tmp_path / name).mkdir()
    monkeypatch.chdir(tmp_path / "client")
    client.run(os.chdir, tmp_path / "node")
    yield "/proc/self/cwd/data", lambda: shutil.copytree(tmp_path / "client/data", tmp_path / "node/data")
    client.run(os.chdir, before)


def test_a_stale_copy_of_any_table_is_not_believed(client, long, assert_same, own_disks):
    folder, copy = own_disks
    os.mkdir(folder)
    days = [rows for _, rows in long.groupby(long.time.dt.day)]
    for number, rows in enumerate(days):
        rows.assign(temp=rows.temp + (number == 1)).to_parquet(f"{folder}/{number}.parquet")
    copy()
    days[1].to_parquet(f"{folder}/1.parquet")
    assert_same(read(client, folder)[0])


def test_a_stale_copy_of_a_zarr_chunk_is_refused(client, truth, own_disks):
    folder, copy = own_disks
    truth.drop_vars(["series", "variable"]).to_dataset(name="x").to_zarr(folder, consolidated=False)
    copy()
    os.utime(f"{folder}/x/c/0/0/0", (1, 1))  # another date alone is no fault
    runner = ClusterRunner(client)
    assert len(runner.blocks(qs.open_series(folder).data)) == 1
    zarr.open_array(f"{folder}/x")[0, 0, 0] = 7
    with pytest.raises(qs.StorageError, match=r"has a copy of .* that differs"):
        runner.blocks(qs.open_series(folder).data)


@pytest.fixture
def traffic(client, monkeypatch):
    """The bytes that the client of an ingest sends and receives."""
    moved, own = [], Client(client.scheduler.address, set_as_default=False, heartbeat_interval="1h")

    async def counted(original, *args, **options):
        """The scheduler runs in this process too, but on another loop."""
        result = await original(*args, **options)
        if asyncio.get_running_loop() is own.loop.asyncio_loop:
            frames = result if original.__name__ == "to_frames" else args[0]
            moved.extend(memoryview(frame).nbytes for frame in frames)
        return result

    def of_ingest(source, store, **options):
        moved.clear()
        stored = qs.ingest(source, store, append=True, scheduler="ours", **options)
        return sum(moved), stored

    for name in ("from_frames", "to_frames"):
        monkeypatch.setattr(tcp, name, functools.partial(counted, getattr(tcp, name)))
    monkeypatch.setattr(schedulers, "_join", lambda address: contextlib.nullcontext(own))
    monkeypatch.setattr(pool, "TASKS_A_THREAD", 1)
    with own:
        yield of_ingest


@pytest.mark.parametrize(("kind", "options"), [("files", {"last": "30d"}), ("delta", {"duplicates": "last"})])
def test_only_the_names_of_the_files_pass_through_the_client(traffic, tmp_path, kind, options):
    """The same series and times, in a few files and in many. Each file has some of all series, in its own order."""
    random, times, sizes = np.random.default_rng(0), pd.date_range("2024-01-01", periods=64, freq="h"), {}
    ids = np.concatenate([random.permutation(300) for _ in times])
    rows = pd.DataFrame({"id": ids, "time": times.repeat(300), "x": random.normal(size=len(ids))})
    for count in (4, 64):
        lake, parts = (
            tmp_path / f"lake{count:02}",
            rows.assign(part=np.arange(len(rows)) * count // len(rows)),
        )
        if kind == "delta":
            write_deltalake(lake, parts, partition_by="part")
        else:
            parts.to_parquet(lake, partition_cols=["part"])
        sizes[count], stored = traffic(lake, tmp_path / f"{count}.zarr", series="id", time="time", **options)
        np.testing.assert_array_equal(
            stored.sel(series=ids[:300].astype(str))[..., 0],
            rows.pivot(index="id", columns="time").loc[ids[:300]],
        )
    assert 0 < (sizes[64] - sizes[4]) / 60 < 80, sizes


def test_held_values_and_wandering_clocks_on_the_workers(client, tmp_path):
    seconds = np.arange(48) * 300 + np.random.default_rng(0).integers(-3, 4, (2, 48))
    times = pd.Timestamp("2024-01-01") + pd.to_timedelta(seconds.ravel(), "s")
    rows = pd.DataFrame({"id": np.repeat(["a", "b"], 48), "time": times, "heading": np.arange(96.0)})
    files, is_early = [tmp_path / f"{n}.parquet" for n in range(2)], rows.time < "2024-01-01 02:32"
    for file, part in zip(files, (rows[is_early], rows[~is_early]), strict=True):
        part.to_parquet(file)
    for name, options in {"clock": {}, "held": {"hold": True, "resample": "1h"}}.items():
        for file in files:
            stored = qs.ingest(
                file, tmp_path / f"{name}.zarr", append=True, scheduler=client.scheduler.address, **options
            )
        xr.testing.assert_allclose(stored, qs.open_series(rows, **options))
