import csv

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import qcdstream as qs
from qcdstream.errors import InputError
from qcdstream.store import export

IDS = ["=1+1", "+SUM(A1)", "-2", "@me", "\t=x", "a\r=b", "007", "a=b"]


@pytest.fixture
def result(fitted, monkeypatch):
    monkeypatch.setattr(export, "ROWS_PER_BATCH", 25)
    ids = np.array([*IDS, *fitted.series.values[len(IDS) :]], dtype=object)
    return fitted.assign_coords(
        {"series": ids, "=site": ("series", ids), "lat": ("series", np.full(60, -3.5))}
    )


def test_csv_cells_cannot_run_as_formulas(result, tmp_path):
    qs.export(result, tmp_path / "out.csv")
    with open(tmp_path / "out.csv", newline="") as file:
        rows = list(csv.DictReader(file))
    expected = ["'=1+1", "'+SUM(A1)", "'-2", "'@me", "'\t=x", "a\r=b", "007", "a=b"]
    assert [row["series"] for row in rows[:8]] == [row["'=site"] for row in rows[:8]] == expected
    assert rows[0]["lat"] == "-3.5"
    assert [float(row["membership_2"]) for row in rows] == result.membership[:, 2].values.tolist()


def test_parquet_and_netcdf_keep_ids_as_they_are(result, tmp_path):
    qs.export(result, tmp_path / "out.parquet")
    qs.export(result, tmp_path / "out.nc")
    frame = pd.read_parquet(tmp_path / "out.parquet")
    assert frame.series.tolist() == result.series.values.tolist()
    np.testing.assert_array_equal(frame.label, result.label)
    xr.testing.assert_equal(xr.load_dataset(tmp_path / "out.nc"), result)


def test_a_failed_export_keeps_the_old_file(result, tmp_path, monkeypatch):
    (tmp_path / "out.csv").write_text("old")

    def full(*args, **kwargs):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(pd.DataFrame, "to_csv", full)
    with pytest.raises(qs.StorageError, match="No space"):
        qs.export(result, tmp_path / "out.csv")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_unknown_formats_and_used_folders_are_refused(result, tmp_path):
    with pytest.raises(qs.QcdstreamError, match=r"\.parquet, \.csv"):
        qs.export(result, tmp_path / "out.xls")
    qs.export(result, tmp_path / "out.zarr")
    with pytest.raises(qs.QcdstreamError, match="not empty"):
        qs.export(result, tmp_path / "out.zarr")


@pytest.mark.parametrize(
    "thing", [xr.Dataset({"x": ("y", [1.0])}), xr.DataArray([1.0]), pd.DataFrame(), None]
)
def test_what_is_no_result_is_bad_input(thing, tmp_path):
    with pytest.raises(InputError, match="is no result"):
        qs.export(thing, tmp_path / "out.csv")
