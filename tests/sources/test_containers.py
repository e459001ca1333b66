import functools
import http.server
import subprocess
import sys
import threading
import uuid
import zipfile

import cloudpickle
import dask
import fsspec
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import xarray as xr
import zarr

import qcdstream as qs
from qcdstream.sources.arrays import backends


@pytest.mark.parametrize(
    "name", ["a.csv.gz", "a.csv.bz2", "a.csv.xz", "a.csv.zip", "a [1].CSV", "a.tsv", "a"]
)
def test_text_files(long, assert_same, tmp_path, name):
    long.to_csv(tmp_path / name, index=False, sep="\t" if name.endswith("tsv") else ",")
    assert_same(qs.open_series(tmp_path / name))


def test_zstd(long, assert_same, tmp_path):
    with pa.CompressedOutputStream(tmp_path / "a.csv.zst", "zstd") as stream:
        stream.write(long.to_csv(index=False).encode())
    assert_same(qs.open_series(tmp_path / "a.csv.zst"))


def test_globs_lists_and_archives_are_read_in_natural_order(long, assert_same, tmp_path):
    paths = [tmp_path / f"part{number}.csv" for number in (1, 2, 10)]
    with zipfile.ZipFile(tmp_path / "all.zip", "w") as archive:
        for path, (_, rows) in zip(paths, long.groupby("station"), strict=True):
            rows.to_csv(path, index=False)
            archive.write(path, path.name)
    for source in (paths, tmp_path / "part*.csv", tmp_path / "all.zip"):
        assert_same(qs.open_series(source))


@pytest.mark.parametrize("partitions", [["date"], ["station"], ["year", "month", "day"]])
def test_hive_partitions(long, assert_same, tmp_path, partitions):
    times = long.time.dt
    keys = {"date": times.date, "year": times.year, "month": times.month, "day": times.day}
    long.assign(**{key: keys[key] for key in partitions if key in keys}).to_parquet(
        tmp_path, partition_cols=partitions
    )
    (tmp_path / "_SUCCESS").touch()
    assert_same(qs.open_series(tmp_path))
    assert_same(qs.open_series(tmp_path / "**" / "*.parquet", series="station", time="time"))


def test_a_partition_can_be_part_of_the_time(long, assert_same, tmp_path):
    frame = long.assign(date=long.time.dt.date, hour=long.time.dt.hour).drop(columns="time")
    frame.to_parquet(tmp_path, partition_cols=["date"])
    assert_same(qs.open_series(tmp_path))


def test_a_window_skips_row_groups_outside_it(long, truth, assert_same, tmp_path):
    long.to_parquet(tmp_path / "new.parquet")
    long.assign(time=long.time - pd.Timedelta(days=30)).to_parquet(old := tmp_path / "old.parquet")
    old.write_bytes(b"PAR1" + bytes(1000) + old.read_bytes()[1004:])  # only its footer is still sound
    assert_same(qs.open_series(tmp_path, last="2d", as_of="2024-01-13"), truth[:, 24:])
    with pytest.raises(qs.QcdstreamError, match=r"Cannot read .*old\.parquet"):
        qs.open_series(tmp_path)


def test_excel(long, assert_same, tmp_path):
    with pd.ExcelWriter(path := tmp_path / "book.xlsx") as book:
        pd.DataFrame({"About": ["Readings from the north mast"]}).to_excel(
            book, sheet_name="Notes", index=False
        )
        long.to_excel(book, sheet_name="2024", index=False, startrow=2, startcol=1)
    assert_same(qs.open_series(path))
    with pd.ExcelWriter(path, mode="a") as book:
        long.to_excel(book, sheet_name="Copy")
    with pytest.raises(qs.QcdstreamError, match=r"'2024', 'Copy'. Choose one with sheet"):
        qs.open_series(path)
    assert_same(qs.open_series(path, sheet="copy"))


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
    monkeypatch.setattr(backends, "CHUNK_BYTES", 2 * truth[0].nbytes)
    truth.to_dataset("variable").to_netcdf(tmp_path / "a.nc", engine=engine)
    array = qs.open_series(tmp_path / "a.nc")
    assert array.chunks[:2] == ((2, 1), (72,))
    assert_same(array)


def test_netcdf_files_by_period_or_by_series(truth, assert_same, tmp_path):
    data = truth.to_dataset("variable")
    for day, part in data.groupby("time.day"):
        part.to_netcdf(tmp_path / f"day{day}.nc")
    for name in data.series.values:
        data.sel(series=name, drop=True).to_netcdf(tmp_path / f"site_{name}.nc")
    assert_same(qs.open_series(tmp_path / "day*.nc"))
    assert_same(qs.open_series(tmp_path / "site*.nc", file_pattern="site_{series}"))


@pytest.fixture
def served(tmp_path):
    class Quiet(http.server.SimpleHTTPRequestHandler):
        def log_message(self, *args):
            pass

    with http.server.ThreadingHTTPServer(
        ("127.0.0.1", 0), functools.partial(Quiet, directory=tmp_path)
    ) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        yield f"127.0.0.1:{server.server_port}"
        server.shutdown()


@pytest.mark.parametrize("name", ["a.csv", "a.parquet", "a.nc"])
def test_urls(long, truth, assert_same, tmp_path, served, name):
    pytest.importorskip("aiohttp")
    save = {"a.csv": long.to_csv, "a.parquet": long.to_parquet, "a.nc": truth.to_netcdf}[name]
    save(tmp_path / name)
    array = qs.open_series(f"http://{served}/{name}?token=hunter2")
    assert_same(array)
    assert array.source == f"http://{served}/{name}?***"
    fsspec.filesystem("memory").put(str(tmp_path / name), url := f"memory://{uuid.uuid4().hex}/{name}")
    assert_same(qs.open_series(url))


def test_errors_hide_secrets(served):
    pytest.importorskip("aiohttp")
    with pytest.raises(qs.QcdstreamError, match="No such file") as caught:
        qs.open_series(f"http://me:hunter2@{served}/absent.csv")
    assert "hunter2" not in str(caught.value)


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


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.parquet", b"PAR1 cut short", r"Cannot read .*a\.parquet"),
        ("a.parquet", b"", "empty, damaged"),
        ("a.nc", b"\x89HDF cut short", r"Cannot read .*a\.nc"),
        ("a.csv.gz", b"\x1f\x8b cut short", r"Cannot read .*a\.csv\.gz"),
        ("a.xlsx", b"PK\x03\x04 cut short", r"Cannot read .*a\.xlsx"),
        ("a.csv", bytes(range(256)), "not text"),
        ("a.zarr/zarr.json", b"{", r"Cannot read .*a\.zarr"),
        ("lake/_delta_log/0.json", b"{}", "Delta"),
        ("folder/photo.png", b"", "holds no CSV"),
    ],
)
def test_damaged_files_are_named(tmp_path, name, content, message):
    (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
    (tmp_path / name).write_bytes(content)
    with pytest.raises(qs.QcdstreamError, match=message):
        qs.open_series(tmp_path / name.split("/")[0])


def test_absent_files(tmp_path):
    for name in ("a.csv", "*.csv"):
        with pytest.raises(qs.QcdstreamError, match="No such file or folder"):
            qs.open_series(tmp_path / name)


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


def test_another_calendar_is_read_as_numbers(tmp_path):
    time = ("time", [0, 30, 60], {"units": "months since 2000-01-01"})
    xr.Dataset({"x": (("id", "time"), [[1.0, 2, 3]])}, {"time": time}).to_netcdf(tmp_path / "a.nc")
    with pytest.warns(qs.QcdstreamWarning, match="plain numbers"):
        assert qs.open_series(tmp_path / "a.nc").time_step == "30"
