import json
import uuid

import pandas as pd
import pytest
import xarray as xr
from fsspec.implementations.memory import MemoryFileSystem

import qcdstream as qs
from qcdstream.settings.input import InputOptions
from qcdstream.sources.series import labelled, rechunk


@pytest.fixture(params=["local", "remote"])
def output(request, tmp_path):
    return (
        str(tmp_path / "new" / "a.zarr")
        if request.param == "local"
        else f"memory://{uuid.uuid4().hex}/a.zarr"
    )


def test_the_store_reopens_to_the_same_array(long, output):
    long = long[long.time.dt.hour != 3].assign(region=long.station.str[0], lat=long.station.str.len() / 2)
    options = {"series": "station", "consecutive": True}
    written = qs.ingest(long, output, **options)
    xr.testing.assert_identical(written, qs.open_series(long, **options).assign_attrs(source=str(output)))
    xr.testing.assert_identical(written, qs.open_series(output))


@pytest.mark.parametrize("slab_bytes", [500, 10**6])
def test_an_array_is_regrouped_into_whole_series(truth, assert_same, tmp_path, monkeypatch, slab_bytes):
    monkeypatch.setattr(rechunk, "SLAB_BYTES", slab_bytes)
    monkeypatch.setattr(labelled, "CHUNK_BYTES", 2 * truth[0].nbytes)
    written = qs.ingest(truth.chunk(series=(1, 2), time=5), tmp_path / "a.zarr")
    assert written.chunks == ((2, 1), (72,), (2,))
    assert_same(written)


def test_a_store_is_replaced_only_by_a_whole_one(long, truth, assert_same, output, tmp_path):
    qs.ingest(long.assign(region="north"), output)
    with pytest.raises(qs.QcdstreamError, match="2 readings"):
        qs.ingest(pd.concat([long, long[-1:]]), output)
    assert_same(qs.open_series(output))
    assert_same(qs.ingest(output, output, last="1d"), truth[:, -24:])
    assert "region" not in qs.ingest(long, output).coords
    assert not list(tmp_path.glob("new/.*"))


def test_other_files_are_never_overwritten(long, truth, tmp_path):
    qs.ingest(long, tmp_path / "ours")
    (tmp_path / "ours" / "notes.txt").write_text("mine")
    truth.to_dataset(name="x").drop_vars(["series", "variable"]).to_zarr(
        tmp_path / "theirs", consolidated=False
    )
    before = sorted(tmp_path.rglob("*"))
    for name, message in (
        ("ours", "'notes.txt'"),
        ("theirs", "did not write"),
        ("ours/notes.txt", "is a file"),
    ):
        with pytest.raises(qs.QcdstreamError, match=message):
            qs.ingest(long, tmp_path / name)
    assert sorted(tmp_path.rglob("*")) == before


def test_options_can_be_stored_without_their_secrets():
    given = {"metadata": "s3://me:hunter2@lake/sites.csv", "storage_options": {"secret": "hunter2"}}
    dumped = InputOptions.parse({**given, "start": pd.Timestamp("2024"), "missing_values": [-1]}).model_dump(
        mode="json"
    )
    assert "hunter2" not in json.dumps(dumped)
    assert (dumped["start"], dumped["missing_values"]) == ("2024-01-01T00:00:00", ["-1"])
    assert (
        InputOptions.parse({"metadata": pd.DataFrame()}).model_dump(mode="json")["metadata"] == "<DataFrame>"
    )


def test_an_interrupted_copy_cannot_be_opened_and_a_rerun_mends_it(long, assert_same, monkeypatch):
    output = f"memory://{uuid.uuid4().hex}/a.zarr"
    qs.ingest(long, output)

    def fail(*args, **kwargs):
        raise OSError("connection lost")

    with monkeypatch.context() as patch:
        patch.setattr(MemoryFileSystem, "cp_file", fail)
        with pytest.raises(qs.StorageError, match="connection lost"):
            qs.ingest(long, output)
    with pytest.raises(qs.QcdstreamError, match="ingest"):
        qs.open_series(output)
    assert_same(qs.ingest(long, output))


def test_of_two_ingests_at_once_no_mix_can_be_opened(truth, monkeypatch):
    output, copy = f"memory://{uuid.uuid4().hex}/a.zarr", MemoryFileSystem.cp_file

    def overtaken(*args, **kwargs):
        monkeypatch.setattr(MemoryFileSystem, "cp_file", copy)
        qs.ingest(truth[::-1], output)
        copy(*args, **kwargs)

    monkeypatch.setattr(MemoryFileSystem, "cp_file", overtaken)
    with pytest.raises(qs.StorageError, match="at the same time"):
        qs.ingest(truth, output)
    with pytest.raises(qs.StorageError, match="run ingest again"):
        qs.open_series(output)
