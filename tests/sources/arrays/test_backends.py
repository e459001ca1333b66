import subprocess
import sys

import cloudpickle
import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr

import qcdstream as qs
from qcdstream.sources.arrays import netcdf


@pytest.mark.parametrize("zarr_format", [2, 3])
def test_zarr_stays_lazy_and_keeps_its_chunks(truth, assert_same, tmp_path, zarr_format):
    data = truth.assign_coords(series=truth.series.astype(object), variable=truth["variable"].astype(object))
    data.chunk(series=2, time=30).to_dataset(name="x").to_zarr(
        tmp_path, zarr_format=zarr_format, consolidated=False
    )
    with dask.config.set(scheduler=lambda *_, **__: pytest.fail("values were computed")):
        array = qs.open_series(tmp_path)
    assert array.chunks == ((2, 1), (30, 30, 12), (2,))
    assert not any(variable.encoding for variable in (array, *array.coords.values()))
    assert_same(array)


def test_bare_arrays_in_files(truth, tmp_path):
    zarr.create_array(tmp_path / "a.zarr", data=truth.values)
    np.save(tmp_path / "a.npy", truth.values)
    for name in ("a.zarr", "a.npy"):
        np.testing.assert_array_equal(qs.open_series(tmp_path / name), truth)


@pytest.mark.parametrize("engine", ["h5netcdf", "scipy"])
def test_netcdf_gets_chunks_of_whole_series(truth, assert_same, tmp_path, engine, monkeypatch):
    truth = truth.reindex(time=pd.date_range("2024-01-11", periods=720, freq="h"))
    monkeypatch.setattr(netcdf, "CHUNK_BYTES", 2 * truth[0].nbytes)
    truth.to_dataset("variable").to_netcdf(tmp_path / "a.nc", engine=engine)
    array = qs.open_series(tmp_path / "a.nc")
    assert array.chunks[:2] == ((2, 1), (720,))
    assert_same(array, truth)


def test_netcdf_files_by_period_or_by_series(truth, assert_same, tmp_path):
    data = truth.to_dataset("variable")
    for day, part in data.groupby("time.day"):
        part.to_netcdf(tmp_path / f"day{day}.nc")
    for name in data.series.values:
        data.sel(series=name, drop=True).to_netcdf(tmp_path / f"site_{name}.nc")
    assert_same(qs.open_series(tmp_path / "day*.nc"))
    assert_same(qs.open_series(tmp_path / "site*.nc", file_pattern="site_{series}"))


def test_another_process_reads_netcdf_and_opens_a_store_without_table_machinery(truth, tmp_path):
    for engine in ("h5netcdf", "scipy"):
        truth.to_netcdf(tmp_path / engine, engine=engine)
        (tmp_path / f"{engine}.pickle").write_bytes(cloudpickle.dumps(qs.open_series(tmp_path / engine).data))
    qs.ingest(truth, tmp_path / "a.zarr")
    script = """
import pickle, sys, numpy, qcdstream
stored = qcdstream.open_series("a.zarr")
assert not {"dask.dataframe", "pyarrow.parquet", "pyarrow.csv", "qcdstream.sources.tables"} & set(sys.modules)
for engine in ("h5netcdf", "scipy"):
    numpy.testing.assert_array_equal(pickle.load(open(f"{engine}.pickle", "rb")), stored)
"""
    assert subprocess.run([sys.executable, "-c", script], cwd=tmp_path).returncode == 0


def test_packed_netcdf_is_unpacked(tmp_path):
    data = xr.Dataset({"level": (("id", "time"), [[-99.9, 1.5, np.nan]])})
    data.to_netcdf(
        tmp_path / "a.nc", encoding={"level": {"dtype": "int16", "scale_factor": 0.1, "_FillValue": 9}}
    )
    array = qs.open_series(tmp_path / "a.nc", missing_values=[-99.9])
    np.testing.assert_allclose(array.values.ravel(), [np.nan, 1.5, np.nan])


def test_netcdf_files_that_each_describe_their_one_series(truth, assert_same, tmp_path):
    for index in range(3):
        station = truth.to_dataset("variable").isel(series=index).rename(series="station")
        station.assign(lat=index / 2).to_netcdf(tmp_path / f"{index}.nc")
    for options in ({}, {"series": "station"}):
        array = qs.open_series(tmp_path, **options)
        assert_same(array)
        assert list(array.lat.values) == [0, 0.5, 1]
