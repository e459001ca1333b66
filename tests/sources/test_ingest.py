import json
import tempfile
import uuid

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from fsspec.implementations.memory import MemoryFileSystem

import qcdstream as qs
from qcdstream.settings.input import InputOptions
from qcdstream.sources.formats import base
from qcdstream.sources.open import read_series
from qcdstream.sources.series import labelled, rechunk
from qcdstream.sources.tables import assemble, sort


@pytest.fixture
def tiny_memory(monkeypatch, tmp_path):
    """Limits under which a small table goes the way of a lake. Returns the folder for temporary files."""
    monkeypatch.setattr(base, "BATCH_CELLS", 400)
    monkeypatch.setattr(sort, "SEGMENT_BYTES", 3000)
    monkeypatch.setattr(sort, "MEMORY_BYTES", 5000)
    monkeypatch.setattr(sort, "_SIGNPOST_ROWS", 4)
    monkeypatch.setattr(assemble, "_READINGS_AT_ONCE", 100)
    monkeypatch.setattr(labelled, "CHUNK_BYTES", 4000)
    (folder := tmp_path / "temporary").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(folder))
    return folder


@pytest.mark.parametrize("order", ["time", "series", "shuffled"])
@pytest.mark.parametrize("how", ["error", "mean", "first", "last"])
def test_out_of_core_agrees_with_pandas(tiny_memory, tmp_path, order, how):
    random = np.random.default_rng(0)
    frame = pd.MultiIndex.from_product(
        [[f"s{n}" for n in range(23)], range(40)], names=["id", "day"]
    ).to_frame(index=False)
    frame = frame.sample(frac=0.8, replace=how != "error", random_state=0)
    frame[["x", "y"]] = random.normal(size=(len(frame), 2))
    frame = frame.sort_values({"time": "day", "series": "id"}[order]) if order != "shuffled" else frame
    options = InputOptions.parse({"duplicates": how})
    array = read_series(frame, options, staging=lambda: str(tmp_path / "staged"))

    merged = frame.groupby(["id", "day"]).agg("mean" if how == "error" else how)
    expected = merged.to_xarray().to_dataarray().transpose("id", "day", ...).sel(id=list(frame.id.unique()))
    np.testing.assert_allclose(array, expected)
    assert array.chunks == ((6, 6, 6, 5), (40,), (2,))
    assert list((tmp_path / "staged").iterdir())
    assert not list(tiny_memory.iterdir())


def test_a_large_table_is_staged_in_a_temporary_folder(long, assert_same, tiny_memory):
    assert_same(qs.open_series(long))
    assert len(list(tiny_memory.glob("*/series.zarr"))) == 1


def test_a_small_table_is_not_staged(long, assert_same):
    assert_same(read_series(long, InputOptions(), staging=pytest.fail))


def test_more_series_than_a_short_sort_key_holds():
    ids = np.random.default_rng(0).permutation(np.repeat(np.arange(70_000), 2))
    frame = pd.DataFrame(
        {"id": ids, "x": ids + 0.5, "day": pd.Series(ids).groupby(ids).cumcount() * (1 + ids % 5)}
    )
    array = qs.open_series(frame, variables="x")
    np.testing.assert_array_equal(array.values[:, 0, 0], array.series.values.astype(int) + 0.5)


@pytest.fixture(params=["local", "remote"])
def output(request, tmp_path):
    return (
        str(tmp_path / "new" / "a.zarr")
        if request.param == "local"
        else f"memory://{uuid.uuid4().hex}/a.zarr"
    )


@pytest.mark.filterwarnings("error")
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


@pytest.mark.filterwarnings("ignore:Object at .* is not recognized")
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
