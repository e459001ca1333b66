import tempfile

import numpy as np
import pandas as pd
import pytest

import qcdstream as qs
from qcdstream.settings.input import InputOptions
from qcdstream.sources.formats import base
from qcdstream.sources.open import read_series
from qcdstream.sources.series import labelled
from qcdstream.sources.tables import by_series, sort


@pytest.fixture
def tiny_memory(monkeypatch, tmp_path):
    """Limits under which a small table goes the way of a lake. Returns the folder for temporary files."""
    monkeypatch.setattr(base, "BATCH_CELLS", 400)
    monkeypatch.setattr(sort, "SEGMENT_BYTES", 3000)
    monkeypatch.setattr(sort, "MEMORY_BYTES", 5000)
    monkeypatch.setattr(sort, "INDEX_STRIDE", 4)
    monkeypatch.setattr(by_series, "READINGS_AT_ONCE", 100)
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
