"""A job reads one version of its input, whole, or stops."""

import json
import os
import shutil
import time

import numpy as np
import pytest
import xarray as xr
import zarr

import qcdstream as qs
from qcdstream.pipeline import job
from qcdstream.pipeline.cluster import plan as cluster_plan
from qcdstream.sources.series import labelled
from qcdstream.sources.tables import sort
from tests.tolerances import REFIT, assert_close

HOMES = {"encode_collection": job, "fit_collection": cluster_plan, "build_result": cluster_plan}


@pytest.fixture
def store(three_kinds, tmp_path, monkeypatch):
    monkeypatch.setattr(labelled, "CHUNK_BYTES", 10 * three_kinds[0].nbytes)
    qs.ingest(three_kinds, tmp_path / "in.zarr")
    return tmp_path / "in.zarr"


def as_first_released(store):
    """Such a store has no edition."""
    root = json.loads((store / "zarr.json").read_text())
    root["attributes"] = {
        "qcdstream_series": [n for n in root["attributes"]["qcdstream_series"] if n[0] != "_"]
    }
    (store / "zarr.json").write_text(json.dumps(root))
    shutil.rmtree(next(store.glob("_*")))


def save(series, path):
    series = series.reset_coords(drop=True).assign_coords(series=np.arange(len(series)), variable=[0, 1])
    if path.suffix == ".zarr":
        series.chunk(series=10).to_dataset(name="x").to_zarr(path, mode="w", consolidated=False)
    elif path.suffix == ".nc":
        series.to_netcdf(path, engine="h5netcdf")
    else:
        np.save(path, np.tile(series, (3, 1, 1)))
    for file in [path, *path.rglob("*")]:  # a disk's clock is coarse
        os.utime(file, ns=(time.time_ns(),) * 2)


@pytest.mark.parametrize("is_older", [False, True])
@pytest.mark.parametrize("member", ["", "readings"])
def test_a_lost_chunk_of_an_ingested_store_is_an_error(store, three_kinds, is_older, member):
    if is_older:
        as_first_released(store)
    np.testing.assert_array_equal(qs.open_series(store / member), three_kinds)
    shutil.rmtree(store / "readings/c/3")
    with pytest.raises(qs.StorageError, match="readings/c/3/0/0 is missing"):
        qs.cluster(store / member, n_clusters=3)


def test_a_copy_by_xarray_may_leave_out_empty_chunks(three_kinds, tmp_path):
    qs.ingest(series := three_kinds.where(three_kinds.time < 500), tmp_path / "ours")
    ours = xr.open_zarr(tmp_path / "ours", consolidated=False).drop_encoding()
    ours.chunk(time=500).to_zarr(tmp_path / "copy", consolidated=False)
    assert not (tmp_path / "copy/readings/c/0/1").exists()
    np.testing.assert_array_equal(qs.open_series(tmp_path / "copy"), series)


def test_a_chunk_behind_a_broken_link_is_no_gap(three_kinds, tmp_path):
    save(three_kinds, tmp_path / "a.zarr")
    shutil.rmtree(tmp_path / "a.zarr/x/c/2")
    (tmp_path / "a.zarr/x/c/2").symlink_to("not-fetched")
    with pytest.raises(qs.StorageError, match="leads nowhere"):
        qs.open_series(tmp_path / "a.zarr").load()


@pytest.mark.parametrize("is_older", [False, True])
@pytest.mark.parametrize("stage", ["encode_collection", "build_result"])
def test_ingest_during_a_job_stops_it(store, three_kinds, tmp_path, monkeypatch, stage, is_older):
    original = getattr(HOMES[stage], stage)

    def overtaken(*args):
        qs.ingest(three_kinds[::-1], store)
        return original(*args)

    if is_older:
        as_first_released(store)
    monkeypatch.setattr(HOMES[stage], stage, overtaken)
    with pytest.raises(qs.StorageError, match="changed or removed"):
        qs.cluster(store, n_clusters=3, block_size=10, output=tmp_path / "out")
    assert not (tmp_path / "out/commits").exists()


@pytest.mark.parametrize("name", ["a.zarr", "a.nc", "a.npy"])
@pytest.mark.parametrize("harm", ["written again", "removed"])
def test_other_sources_are_pinned_too(three_kinds, tmp_path, name, harm):
    save(three_kinds, tmp_path / name)
    opened = qs.open_series(tmp_path / name)
    if harm == "removed":
        (tmp_path / name).rename(tmp_path / "gone")
    else:
        save(three_kinds[::-1], tmp_path / name)
    with pytest.raises(qs.StorageError, match="changed or removed"):
        opened.load()


def test_a_chunk_that_is_written_in_place_is_noticed(three_kinds, tmp_path):
    save(three_kinds, tmp_path / "a.zarr")
    opened = qs.open_series(tmp_path / "a.zarr")
    time.sleep(0.02)
    zarr.open_array(tmp_path / "a.zarr/x", mode="r+")[15] = 0
    with pytest.raises(qs.StorageError, match="changed or removed"):
        opened.load()


def test_a_file_server_whose_clock_is_ahead_raises_no_alarm(store, three_kinds):
    for file in store.rglob("*"):
        os.utime(file, (time.time() + 0.2,) * 2)
    opened = qs.open_series(store)
    time.sleep(0.25)
    np.testing.assert_array_equal(opened, three_kinds)


@pytest.mark.parametrize("stage", ["encode_collection", "fit_collection", "build_result"])
def test_a_staged_table_that_is_deleted_is_read_again(three_kinds, fitted, tmp_path, monkeypatch, stage):
    original, deleted = getattr(HOMES[stage], stage), []

    def after_deleting(*args):
        monkeypatch.setattr(HOMES[stage], stage, original)
        deleted.extend(tmp_path.glob("features/*/table/series.zarr"))
        shutil.rmtree(tmp_path / "features")
        return original(*args)

    monkeypatch.setattr(sort, "MEMORY_BYTES", 1000)
    monkeypatch.setattr(HOMES[stage], stage, after_deleting)
    table = three_kinds.reset_coords(drop=True).to_dataset("variable").to_dataframe().reset_index()
    result = qs.cluster(table, n_clusters=3, block_size=13, output=tmp_path)
    assert deleted
    assert_close(result.membership, fitted.membership, REFIT)
    assert_close(result.medoid_series, fitted.medoid_series)
