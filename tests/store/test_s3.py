"""Everything on S3, through a moto server on 127.0.0.1."""

import json
import logging
import pickle
import threading
import traceback
import uuid

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from aiobotocore.session import AioSession
from deltalake import DeltaTable, write_deltalake
from moto.server import create_backend_app
from pyiceberg.catalog.sql import SqlCatalog
from werkzeug.serving import make_server

import qcdstream as qs
from qcdstream.redaction import hiding_secrets, redact
from qcdstream.settings.input import InputOptions
from qcdstream.sources.open import resolve
from qcdstream.store.delta_options import delta_location
from qcdstream.store.folder import Folder

SECRET = "dummy/secret+key"


RULES = []  # each takes a request, and returns the status and body to answer with, or None


def ruled(app):
    def respond(environ, start):
        for rule in RULES:
            if answer := rule(environ):
                environ["wsgi.input"].read(int(environ.get("CONTENT_LENGTH") or 0))
                start(
                    answer[0], [("Content-Type", "application/xml"), ("Content-Length", str(len(answer[1])))]
                )
                return [answer[1].encode()]
        return app(environ, start)

    return respond


def error_body(code):
    return f"<Error><Code>{code}</Code><Message>{code}</Message></Error>"


@pytest.fixture
def rules():
    yield RULES
    RULES.clear()


@pytest.fixture(scope="module")
def options():
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("AWS_EC2_METADATA_DISABLED", "true")
        logging.getLogger("werkzeug").setLevel(logging.ERROR)
        app = ruled(create_backend_app("s3"))
        server = make_server("127.0.0.1", 0, app, threaded=True)
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        yield {
            "key": "dummy-key",
            "secret": SECRET,
            "endpoint_url": f"http://127.0.0.1:{server.server_port}",
            "config_kwargs": {"retries": {"max_attempts": 0}},
        }
        server.shutdown()
        server.server_close()


@pytest.fixture
def bucket(options):
    folder = Folder.at(f"s3://{uuid.uuid4().hex}", options)
    folder.filesystem.mkdir(folder.path)
    return folder


@pytest.fixture(scope="module")
def local_store(three_kinds, tmp_path_factory):
    qs.ingest(three_kinds, path := tmp_path_factory.mktemp("local") / "in.zarr")
    return path


@pytest.fixture
def store(local_store, bucket):
    """The URL of a store of series. To upload one takes an eighth of the requests that `ingest` does."""
    upload(local_store, bucket / "in.zarr")
    return f"{bucket}/in.zarr"


def upload(path, folder):
    for name in Folder.at(path).files():
        folder.write(name, (path / name).read_bytes())


def test_input_scratch_and_output(three_kinds, fitted, bucket, options, caplog, command):
    caplog.set_level("INFO", "qcdstream")
    source, out = f"{bucket}/in.zarr", f"{bucket}/out"
    qs.ingest(three_kinds, source, storage_options=options)
    job = {"n_clusters": 3, "output": out, "storage_options": options}
    first = qs.cluster(source, **job, block_size=20, scratch=f"{bucket}/scratch")
    np.testing.assert_allclose(first.membership, fitted.membership, atol=1e-6)
    assert len((bucket / "scratch").files()) == 3
    assert qs.cluster(source, **job).run == first.run
    second = qs.cluster(three_kinds[1:].chunk(time=100), **job, memory_limit="4MiB")
    assert second.previous_run == first.run
    assert qs.prune(out, keep=1, storage_options=options) == [first.run]
    assert (bucket / "out/runs").names() == [second.run]

    assert (
        command("export", out, "-o", f"{bucket}/table.parquet", "--storage-options", json.dumps(options))[0]
        == 0
    )
    with bucket.filesystem.open(f"{bucket.path}/table.parquet") as file:
        assert pd.read_parquet(file).label.tolist() == second.label.values.tolist()
    stored = b"".join(bucket.read(name) for name in bucket.files() if name.endswith(".json"))
    assert SECRET.encode() not in stored
    assert SECRET not in caplog.text
    (bucket / f"out/runs/{second.run}/result.zarr/label/c/0").remove()
    with pytest.raises(qs.QcdstreamError, match="missing"):
        qs.open_result(out, storage_options=options)


def test_a_window_of_a_parquet_lake(three_kinds, bucket, options):
    series = three_kinds.assign_coords(time=pd.date_range("2024-01-01", periods=1000, freq="min"))
    table = series.reset_coords(drop=True).to_dataset("variable").to_dataframe().reset_index()
    for shift, rows in table.groupby(table.time.dt.hour // 6):
        bucket.write(f"lake/shift={shift}/part.parquet", rows.to_parquet(index=False))
    found = qs.cluster(f"{bucket}/lake", variables="x1,x2", last="10h", n_clusters=3, storage_options=options)
    np.testing.assert_allclose(
        found.membership, qs.cluster(series[:, 400:], n_clusters=3).membership, atol=1e-6
    )


@pytest.fixture
def decoy(monkeypatch, rules, options):
    """The environment has keys of its own, which the mock refuses."""
    for name, value in {
        "ACCESS_KEY_ID": "ambient",
        "SECRET_ACCESS_KEY": "ambient",
        "REGION": "us-east-1",
    }.items():
        monkeypatch.setenv(f"AWS_{name}", value)
    monkeypatch.setenv("AWS_ENDPOINT_URL", options["endpoint_url"])
    refusal = ("403 Forbidden", error_body("AccessDenied"))
    rules.append(lambda request: refusal if "ambient" in request.get("HTTP_AUTHORIZATION", "") else None)
    times = pd.date_range("2024-01-01", periods=24, freq="h", unit="us").repeat(2)
    return pa.table({"sensor": ["a", "b"] * 24, "time": times, "temp": np.arange(48.0)})


@pytest.mark.parametrize("io", ["fsspec.FsspecFileIO", "pyarrow.PyArrowFileIO"])
def test_iceberg_files_are_read_with_the_keys_that_opened_the_table(bucket, options, decoy, tmp_path, io):
    keys = {"s3.access-key-id": "dummy", "s3.secret-access-key": "dummy", "s3.region": "us-east-1"}
    keys |= {"s3.endpoint": options["endpoint_url"], "py-io-impl": f"pyiceberg.io.{io}"}
    catalog = SqlCatalog("plant", uri=f"sqlite:///{tmp_path}/c.db", warehouse=f"s3a://{bucket.path}", **keys)
    catalog.create_namespace("site")
    (table := catalog.create_table("site.readings", decoy.schema)).append(decoy)
    catalog.engine.dispose()
    metadata = table.metadata_location.replace("s3a://", "s3://")
    for_output = {"key": "ambient", "secret": "ambient", "endpoint_url": options["endpoint_url"]}
    for source, given in [(metadata, options), (metadata, {"s3": options}), (table, {}), (table, for_output)]:
        assert qs.open_series(source, storage_options=given).sum() == sum(range(48))
    ((_, file),) = resolve(table, InputOptions.parse({})).items
    assert pickle.loads(pickle.dumps(file)).version() == file.version()  # as a worker gets it


def test_delta_files_are_read_with_the_keys_that_opened_the_table(bucket, options, decoy):
    uri, theirs = delta_location(bucket.filesystem, f"{bucket.path}/a lake")
    write_deltalake(
        uri,
        decoy.append_column("site", pa.array(["x y/%"] * 48)),
        partition_by="site",
        storage_options=theirs,
    )
    table = DeltaTable(uri, storage_options=theirs)
    for given in ({}, {"snapshot": "2200-01-01", "duplicates": "last"}):
        assert qs.open_series(table, series="sensor", **given).sum() == sum(range(48))
    ((_, file),) = resolve(table, InputOptions.parse({})).items
    assert pickle.loads(pickle.dumps(file)).version() == file.version()
    (bucket / "a lake" / file.path.partition("a lake/")[2]).remove()
    with pytest.raises(qs.QcdstreamError, match="vacuumed"):
        qs.open_series(table)


def test_only_one_writer_creates_a_file(bucket):
    assert [bucket.create("1.json", content) for content in (b"first", b"second")] == [True, False]
    assert bucket.read("1.json") == b"first"


def test_a_missing_bucket_is_bad_input(three_kinds, options):
    with pytest.raises(qs.QcdstreamError, match="s3://no-such-bucket/out") as caught:
        qs.cluster(three_kinds, n_clusters=3, output="s3://no-such-bucket/out", storage_options=options)
    assert not isinstance(caught.value, qs.StorageError)


def test_secrets_inside_urls_reach_no_message_or_result(three_kinds, command):
    source, out = "memory://me:hunter22@lake/in.zarr", "memory://me:hunter22@lake/out"
    missing = command("cluster", source, "-o", out)
    qs.ingest(three_kinds, source)
    done = command("cluster", source, "-o", out, "--n-clusters", 3, "--json")
    mistaken = command("cluster", source, "--storage-options", '["hunter22"]')
    assert (missing[0], done[0], mistaken[0]) == (2, 0, 2)
    assert "hunter22" not in repr([missing, done, mistaken, qs.open_result(out).attrs])


def test_secrets_reach_no_traceback():
    keys = {"client_kwargs": {"aws_secret_access_key": SECRET}}
    url = "https://lake/x?sig=t0ken&v=1"
    with pytest.raises(qs.QcdstreamError) as caught, hiding_secrets(url, keys):
        raise RuntimeError(f"refused {SECRET} and " + url.split("=")[1][:5])
    assert "refused *** and ***" in "".join(traceback.format_exception(caught.value))
    assert SECRET not in "".join(traceback.format_exception(caught.value))
    assert redact(f"s3://key:{SECRET}@lake/x") == "s3://***@lake/x"


def test_a_name_that_looks_like_a_pattern_removes_only_itself(bucket):
    for name in ("run1/a", "run[1]/a", "run[1]/b/c"):
        bucket.write(name, b"1")
    (bucket / "run[1]/a").remove()
    assert bucket.files() == ["run1/a", "run[1]/b/c"]
    (bucket / "run[1]").remove()
    assert bucket.files() == ["run1/a"]


@pytest.mark.parametrize(
    ("status", "code"), [("409 Conflict", "ConditionalRequestConflict"), ("412 Failed", "PreconditionFailed")]
)
def test_a_lost_race_is_no_failure_however_it_is_told(bucket, rules, status, code):
    bucket.write("taken.json", b"first")
    answers = [(status, error_body(code))] * 2
    rules.append(lambda request: request.get("HTTP_IF_NONE_MATCH") and answers and answers.pop())
    assert not bucket.create("taken.json", b"second")
    assert bucket.create("abandoned.json", b"second")  # its rival never finished
    assert (bucket.read("taken.json"), bucket.read("abandoned.json")) == (b"first", b"second")


def test_a_server_that_ignores_the_condition_is_found_out(three_kinds, bucket, options, rules):
    rules.append(lambda request: request.pop("HTTP_IF_NONE_MATCH", None) and None)
    with pytest.warns(qs.QcdstreamWarning, match="one job at a time"):
        qs.cluster(three_kinds, n_clusters=3, output=f"{bucket}/out", storage_options=options)


def test_deletes_that_are_refused_are_an_error(three_kinds, store, bucket, options, rules):
    dead = bucket / "out/runs/20200101T000000Z-0123abcd"
    dead.write("heartbeat", b"")
    refusal = "<DeleteResult><Error><Key>k</Key><Code>AccessDenied</Code></Error></DeleteResult>"
    rules.append(lambda request: request["QUERY_STRING"].startswith("delete") and ("200 OK", refusal))
    qs.cluster(three_kinds, n_clusters=3, output=f"{bucket}/out", storage_options=options)
    with pytest.raises(qs.QcdstreamError, match="still there"):
        qs.prune(f"{bucket}/out", keep=1, storage_options=options)
    with pytest.raises(qs.QcdstreamError, match="still there"):
        qs.ingest(three_kinds[:5], store, storage_options=options)
    np.testing.assert_array_equal(qs.open_series(store, storage_options=options), three_kinds)


@pytest.mark.parametrize(
    ("status", "code", "exit_code"),
    [("503 Busy", "ServiceUnavailable", 1), ("403 Forbidden", "AccessDenied", 2)],
)
def test_the_exit_code_says_whether_to_retry(store, bucket, options, rules, command, status, code, exit_code):
    bucket.write("in.parquet", pd.DataFrame({"a": [1.0]}).to_parquet())
    rules.append(
        lambda request: (
            request["REQUEST_METHOD"] == "GET"
            and ("readings/c" in request["PATH_INFO"] or request["PATH_INFO"].endswith(".parquet"))
            and (status, error_body(code))
        )
    )
    for source in (store, f"{bucket}/in.parquet"):
        assert command("cluster", source, "--storage-options", json.dumps(options))[0] == exit_code


def test_options_may_be_objects(three_kinds, bucket, options):
    options = options | {"session": AioSession()}
    np.testing.assert_array_equal(
        qs.ingest(three_kinds, f"{bucket}/in.zarr", storage_options=options), three_kinds
    )


def test_a_cache_in_front_of_an_output_is_passed_by(bucket, options):
    cached = Folder.at(f"simplecache::{bucket}", {"s3": options})
    bucket.write("1.json", b"first")
    assert not cached.create("1.json", b"second")
    bucket.write("1.json", b"third")
    assert cached.read("1.json") == b"third"


def test_a_store_that_is_replaced_stops_its_readers(three_kinds, store, options):
    opened = qs.open_series(store, storage_options=options)
    qs.ingest(three_kinds[::-1], store, storage_options=options)
    with pytest.raises(qs.StorageError, match="changed or removed"):
        opened.load()


def test_a_delta_table_is_written_and_read_with_the_same_options(result, options, bucket):
    regional = options | {"client_kwargs": {"region_name": "us-east-1"}}
    table = f"{bucket}/memberships.delta"
    for _ in range(2):
        qs.export(result, table, storage_options=regional)
    found = qs.open_series(
        table, series="series", time="exported", variables="membership_0", storage_options=regional
    )
    assert found.attrs["snapshot"] == "1"
    np.testing.assert_allclose(found.values.ravel(), result.membership[:, 0])


def test_a_store_is_appended_to(three_kinds, options, bucket, tmp_path):
    series, store = three_kinds[:4, :50], f"{bucket}/a.zarr"
    qs.ingest(series[:3, :40], tmp_path / "a.zarr")
    upload(tmp_path / "a.zarr", bucket / "a.zarr")
    before = qs.open_series(store, storage_options=options)
    after = qs.ingest(series, store, append=True, storage_options=options)
    np.testing.assert_array_equal(after, series)
    np.testing.assert_array_equal(before, series[:3, :40])
