"""Stores that are written and read without zarr are those that xarray and zarr write and read."""

import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import qcdstream as qs
from qcdstream.execution.schedulers import ThreadRunner
from qcdstream.store import plain_arrays, zarr_store
from qcdstream.store.checksums import checksum
from qcdstream.store.folder import Folder


def written(dataset, path):
    checksums = zarr_store.write_dataset(ThreadRunner(), dataset, Folder.at(path))
    files = {file.relative_to(path).as_posix(): file for file in path.rglob("*") if file.is_file()}
    assert checksums == {name: checksum(file.read_bytes()) for name, file in files.items()}
    return json.loads((path / "zarr.json").read_text()), checksums.keys()


def opened(path):
    return xr.open_zarr(path, chunks=None).load()


@pytest.fixture
def awkward():
    words = np.array(["", "é", "long " * 9, "b", "c"], object)
    times = np.array(["2024-01-01", "NaT", "2024-01-01T00:00:00.25", "1960-01-01", "NaT"], "M8[ns]")
    return xr.Dataset(
        {
            "label": ("series", np.array([-1, 0, 1, 1, 0], "i4"), {"limits": np.arange(2)}),
            "turned": (("series", "x"), np.arange(15, dtype="f4").reshape(3, 5).T),
            "gaps": ("series", [np.nan, np.inf, 0, -0.0, 1]),
            "flag": ("series", [True, False, True, True, False]),
            "status": ("series", words),
            "table": (("x", "series"), np.tile(words, (3, 1))),
            "one": 2.5,
            "empty": (("series", "none"), np.empty((5, 0), "u1")),
        },
        {
            "series": words,
            "built": ("series", times),
            "alone": ("other", [1, 2]),
            "none": np.empty(0, object),
        },
        {"count": np.int64(3), "ratio": np.nan},
    )


@pytest.mark.parametrize("which", ["awkward", "lazy", "discovered"])
def test_the_files_are_those_of_xarray(which, request, tmp_path, monkeypatch):
    dataset = request.getfixturevalue("awkward" if which == "lazy" else which)
    if which == "lazy":
        dataset = dataset.assign(
            {name: dataset[name].variable.chunk(2) for name in ("gaps", "turned", "status")}
        )
    assert plain_arrays.cf_encoded(dataset)
    ours, our_names = written(dataset, tmp_path / "ours")
    monkeypatch.setattr(zarr_store, "cf_encoded", lambda dataset: None)
    theirs, their_names = written(dataset, tmp_path / "theirs")
    xr.testing.assert_identical(opened(tmp_path / "ours"), opened(tmp_path / "theirs"))
    if which != "discovered":  # whose larger arrays are cut in other places
        for root in (ours, theirs):  # versions of zarr differ on the chunks of an empty array
            for name in ("empty", "none"):
                del root["consolidated_metadata"]["metadata"][name]["chunk_grid"]
            root["consolidated_metadata"]["metadata"]["none"]["attributes"].pop("_FillValue", None)
        assert ours["consolidated_metadata"] == theirs["consolidated_metadata"]
        assert our_names == their_names


def test_uneven_and_many_chunks_hold_the_same_values(awkward, tmp_path, monkeypatch):
    monkeypatch.setattr(plain_arrays, "_CHUNK_BYTES", 24)
    monkeypatch.setattr("qcdstream.ids.PIECE", 2)
    root, names = written(awkward.assign(gaps=awkward.gaps.variable.chunk({"series": (1, 3, 1)})), tmp_path)
    assert {"turned/c/2/0", "series/c/2", "gaps/c/1"} <= names
    for name, document in root["consolidated_metadata"]["metadata"].items():
        loaded = plain_arrays.ArrayLayout.stored(name, document).load(
            lambda key: (tmp_path / key).read_bytes()
        )
        decoded = plain_arrays.cf_decoded({name: loaded}, {name: document})[name]
        xr.testing.assert_equal(decoded, awkward[name].variable.to_base_variable())


@pytest.mark.parametrize(
    "coordinate",
    [
        pd.to_timedelta(np.arange(12), "h").to_numpy(),
        np.arange(12, dtype="f2"),
        pd.date_range("2020", periods=11).insert(0, pd.NaT).to_numpy(),
        np.arange(12) % 2 == 0,
    ],
    ids=lambda values: values.dtype.name,
)
def test_a_result_reads_as_through_xarray(three_kinds, coordinate, tmp_path, monkeypatch):
    series = three_kinds[::5].assign_coords(fact=("series", coordinate))
    ours = qs.cluster(series, n_clusters=3, n_init=2, output=tmp_path)
    monkeypatch.setattr(plain_arrays.ArrayLayout, "stored", lambda *_: None)
    theirs = qs.open_result(tmp_path)
    xr.testing.assert_identical(ours, theirs)
    assert {name: ours[name].dtype for name in ours.variables} == {
        name: theirs[name].dtype for name in theirs.variables
    }
    assert "fact" in ours.coords
