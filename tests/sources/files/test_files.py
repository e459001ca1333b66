import functools
import http.server
import os
import threading
import uuid
import zipfile

import fsspec
import pyarrow as pa
import pytest

import qcdstream as qs
from qcdstream.sources.files.file import File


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
    save = {"a.csv": long.to_csv, "a.parquet": long.to_parquet, "a.nc": truth.to_netcdf}[name]
    save(tmp_path / name)
    array = qs.open_series(f"http://{served}/{name}?token=hunter2")
    assert_same(array)
    assert array.source == f"http://{served}/{name}?***"
    fsspec.filesystem("memory").put(str(tmp_path / name), url := f"memory://{uuid.uuid4().hex}/{name}")
    assert_same(qs.open_series(url))


def test_errors_hide_secrets(served):
    with pytest.raises(qs.QcdstreamError, match="No such file") as caught:
        qs.open_series(f"http://me:hunter2@{served}/absent.csv")
    assert "hunter2" not in str(caught.value)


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


@pytest.fixture
def lake(long, tmp_path):
    for day, rows in long.groupby(long.time.dt.day):
        (tmp_path / f"lake/day={day}").mkdir(parents=True)
        rows.to_parquet(tmp_path / f"lake/day={day}/part.parquet")
    return tmp_path / "lake"


LAKE_PATTERNS = ["", "day=*", "day=*/*.parquet", "*/part.parquet", "**/*.parquet"]


@pytest.mark.parametrize("pattern", LAKE_PATTERNS)
def test_partitions_that_are_links_are_read(lake, assert_same, tmp_path, pattern):
    (lake / "day=13").symlink_to((lake / "day=13").rename(tmp_path / "cold"))
    assert_same(qs.open_series(lake / pattern, variables="temp,load"))
    (tmp_path / "cold").rename(tmp_path / "unmounted")
    with pytest.raises(qs.QcdstreamError, match=r"day=13 is a link to .*cold, which is not there"):
        qs.open_series(lake / pattern)


def test_links_repeat_nothing_and_strays_are_passed_over(lake, assert_same, tmp_path):
    for name, target in {
        "latest": "day=13",
        "day=11/up": "../..",
        "day=12/again": "..",
        "plot.png": "gone",
    }.items():
        (lake / name).symlink_to(target)
    (lake / "schema.json").write_text("{}")
    assert_same(qs.open_series(lake, variables="temp,load"))


@pytest.mark.parametrize("pattern", ["", "day=*", "day=*/*.parquet", "**/*.parquet"])
def test_a_partition_that_cannot_be_listed_is_an_error(lake, assert_same, monkeypatch, pattern):
    scandir, closed = os.scandir, ["lost+found"]

    def guarded(path):  # permissions would not stop root
        if os.path.basename(path) in closed:
            raise PermissionError(13, "Permission denied", path)
        return scandir(path)

    (lake / "lost+found").mkdir()
    monkeypatch.setattr(os, "scandir", guarded)
    assert_same(qs.open_series(lake / pattern, variables="temp,load"))
    closed.append("day=12")
    with pytest.raises(qs.QcdstreamError, match=r"Permission denied.*day=12"):
        qs.open_series(lake / pattern)


@pytest.mark.parametrize("change", ["rows added", "written again", "removed"])
def test_a_table_may_only_grow_while_it_is_read(long, assert_same, tmp_path, monkeypatch, change):
    path, kind = tmp_path / "a.csv", File.kind
    long[:-5].to_csv(path, index=False)

    def then_changed(file):
        monkeypatch.setattr(File, "kind", kind)
        found = kind(file)
        if change == "removed":
            path.unlink()
        else:
            (long if change == "rows added" else long[::-1]).to_csv(path, index=False)
        return found

    monkeypatch.setattr(File, "kind", then_changed)
    if change == "rows added":
        assert_same(qs.open_series(path))
    else:
        with pytest.raises(qs.StorageError, match=r"a\.csv was (changed|there)"):
            qs.open_series(path)


def test_a_store_on_a_web_server(truth, assert_same, tmp_path, served):
    truth.to_dataset(name="x").to_zarr(tmp_path / "a.zarr", zarr_format=2, consolidated=True)
    assert_same(qs.open_series(f"http://{served}/a.zarr"))
