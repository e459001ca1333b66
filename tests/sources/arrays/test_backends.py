import gzip
import subprocess
import sys
import time

import cloudpickle
import dask
import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr

import qcdstream as qs
from qcdstream.errors import InputError
from qcdstream.sources.arrays import netcdf as netcdf_files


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
    monkeypatch.setattr(netcdf_files, "CHUNK_BYTES", 2 * truth[0].nbytes)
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
assert not {"dask.dataframe", "pyarrow.parquet", "pyarrow.csv", "qcdstream.sources.tables.assemble"} & set(sys.modules)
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


def save_named(path, **arrays):
    if path.suffix == ".npz":
        np.savez_compressed(path, **arrays)
    elif path.suffix == ".zarr":
        group = zarr.open_group(path, mode="w")
        for name, values in arrays.items():
            group.create_array(name, data=values)
    else:
        with h5py.File(path, "w") as file:
            file.create_group("run").update(arrays)
    return path


@pytest.mark.parametrize("name", ["a.npz", "a.h5", "a.zarr"])
def test_arrays_that_name_no_dimensions(truth, tmp_path, name):
    path, values, inside = tmp_path / name, truth.values, "run/" if name == "a.h5" else ""
    array = qs.open_series(
        save_named(path, x=values, ids=np.array([7, 8, 9]), time=np.arange(72) * 5, y=np.ones(3))
    )
    np.testing.assert_array_equal(array, values)
    np.testing.assert_array_equal(array[::-1, 3], values[::-1, 3])
    assert (array.series.values.tolist(), array.time_step, array.y.size) == ([7, 8, 9], "5", 3)
    save_named(path, temp=values[..., 0], load=values[..., 1])
    with pytest.raises(InputError, match=r"several arrays.*as variables"):
        qs.open_series(path)
    np.testing.assert_array_equal(qs.open_series(path, variables=f"{inside}temp,{inside}load"), values)


def test_netcdf_data_in_a_group(truth, assert_same, tmp_path):
    truth.to_dataset("variable").to_netcdf(tmp_path / "a.nc", group="obs/hourly")
    assert_same(qs.open_series(tmp_path / "a.nc"))
    truth.to_dataset("variable").to_netcdf(tmp_path / "a.nc", group="model", mode="a")
    with pytest.raises(InputError, match="groups 'model', 'obs/hourly'"):
        qs.open_series(tmp_path / "a.nc")


@pytest.mark.parametrize("format", ["NETCDF4", "NETCDF3_CLASSIC", "NETCDF3_64BIT_DATA"])
def test_a_netcdf_file_that_was_cut_short_is_an_error(netcdf, format):
    path = netcdf(format=format, x=("station time", np.ones((3, 2000))))
    path.write_bytes(path.read_bytes()[:-80])
    with pytest.raises(qs.QcdstreamError, match=r"Cannot read .*a\.nc"):
        qs.open_series(path).load()


@pytest.mark.parametrize("format", ["NETCDF3_CLASSIC", "NETCDF3_64BIT", "NETCDF3_64BIT_DATA"])
@pytest.mark.parametrize("names", ["x", "xy"])
def test_records_are_read_whole_or_not_at_all(tmp_path, format, names):
    values = np.arange(15, dtype="i2").reshape(5, 3)
    data = xr.Dataset({name: (("time", "station"), values, {"note": "odd"}) for name in names})
    data.to_netcdf(tmp_path / "a.nc", format=format, engine="netcdf4", unlimited_dims=["time"])
    content = (tmp_path / "a.nc").read_bytes()
    (tmp_path / "a.nc.gz").write_bytes(gzip.compress(content))
    for name in ("a.nc", "a.nc.gz"):
        np.testing.assert_array_equal(qs.open_series(tmp_path / name)[..., -1], values.T)
    for length in (len(content) - 4, 50):
        (tmp_path / "a.nc").write_bytes(content[:length])
        with pytest.raises(qs.QcdstreamError, match="shorter than its header says"):
            qs.open_series(tmp_path / "a.nc")


def test_a_block_opens_its_file_once_for_all_variables(netcdf, monkeypatch):
    values = np.random.default_rng(0).normal(size=(20, 2, 400))
    array = qs.open_series(netcdf(**{f"v{n}": ("station time", layer) for n, layer in enumerate(values)}))
    openings, open_dataset = [], xr.open_dataset
    monkeypatch.setattr(xr, "open_dataset", lambda *a, **k: openings.append(a) or open_dataset(*a, **k))
    np.testing.assert_array_equal(array, values.transpose(1, 2, 0))
    assert len(openings) == 1


@pytest.mark.parametrize("series", [["lat", "lon"], ["lat"]])
def test_any_part_of_a_lazy_file_is_that_of_the_whole(netcdf, monkeypatch, series):
    monkeypatch.setattr(netcdf_files, "CHUNK_BYTES", 20_000)
    values = np.random.default_rng(0).normal(size=(2, 200, 5, 3))
    path = netcdf(a=("time lat lon", values[0]), b=("time lat lon", values[1]))
    lazy, whole = (
        qs.open_series(path, series=series),
        qs.open_series(xr.load_dataset(path), series=series).values,
    )
    for key in (
        np.s_[:],
        np.s_[3],
        np.s_[1:4, 7],
        np.s_[::-2, 5:50:3, 1],
        np.s_[4, 9, 0],
        np.s_[[4, 0], ::-1],
        np.s_[2:2],
    ):
        np.testing.assert_array_equal(lazy.data[key], whole[key])


def test_a_store_of_one_series_may_have_spaces_in_its_names(tmp_path):
    xr.Dataset({"air temp": ("time", [1.0, 2])}).to_zarr(tmp_path, consolidated=False)
    assert qs.open_series(tmp_path).sel(variable="air temp").values.tolist() == [[1, 2]]


def test_a_sharded_store_is_read_by_ranges(truth, tmp_path):
    zarr.create_array(tmp_path, data=truth.values, chunks=(1, 36, 2), shards=(3, 72, 2))
    np.testing.assert_array_equal(qs.open_series(tmp_path), truth)


def test_threads_never_hold_two_handles_of_an_hdf5_file(netcdf, monkeypatch):
    """With ids as text, that crashes the interpreter now and then."""
    values, ids = np.arange(8000.0).reshape(8, -1), [f"s{number}" for number in range(8)]
    path = netcdf(station=("station", ids), temp=("station time", values))
    monkeypatch.setattr(netcdf_files, "CHUNK_BYTES", 8000)
    array, n_open, original = qs.open_series(path), [], xr.open_dataset

    def counting(*args, **options):
        data = original(*args, **options)
        time.sleep(0.01)
        n_open.append(
            [handle.name for handle in h5py.h5f.get_obj_ids(types=h5py.h5f.OBJ_FILE)].count(bytes(path))
        )
        return data

    monkeypatch.setattr(xr, "open_dataset", counting)
    np.testing.assert_array_equal(array.compute(num_workers=4)[..., 0], values)
    assert n_open == [1] * 8
