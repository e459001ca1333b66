"""A password or signature in a URL reaches no error, warning, log or stored file, whichever option holds it."""

import http.server
import json
import threading
import traceback
from functools import partial

import fsspec
import pytest

import qcdstream as qs
from qcdstream.pipeline import job

SECRET = "hunter22"
LAKE = f"memory://me:{SECRET}@lake"


@pytest.fixture(scope="module")
def series():
    return qs.simulate(2, n_per_cluster=6, length=600)


@pytest.fixture
def web(tmp_path):
    """Serves a folder of its own, whatever the query."""

    class Handler(http.server.SimpleHTTPRequestHandler):
        def log_message(self, *args):
            pass

    (folder := tmp_path / "served").mkdir()
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), partial(Handler, directory=folder)) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield folder, f"http://127.0.0.1:{server.server_port}"
        server.shutdown()


def test_a_signed_url_of_known_series_is_neither_shown_nor_stored(series, web, command, tmp_path):
    (folder, url), out = web, tmp_path / "out"
    (folder / "names.csv").write_text("series,name\ns00,calm\ns06,gusty\ns12,stormy\nnobody,calm\n")
    (folder / "sites.csv").write_text("series,height\n" + "".join(f"s{n:02},{n}\n" for n in range(18)))
    qs.ingest(series, tmp_path / "in.zarr")
    (tmp_path / "job.toml").write_text(
        f'job = "discover"\nsource = "in.zarr"\noutput = "out"\nmetadata = "{url}/sites.csv?sig={SECRET}"\n'
        f'known = "{url}/names.csv?sig={SECRET}"\n'
    )
    said = [
        command("run", tmp_path / "job.toml", "--json"),
        command("run", tmp_path / "job.toml", "--json", "--known", f"{url}/names.csv?sig={SECRET}renewed"),
        command("refine", out, "--known", f"{url}/names.csv?v=2&sig={SECRET}"),
    ]
    assert [code for code, _, _ in said] == [0, 0, 0], said
    assert "nobody" in said[0][2]
    assert not json.loads(said[1][1])["committed"]  # a new signature is no change
    assert SECRET not in repr(said)
    for run in (1, 2):
        assert json.loads(qs.open_result(out, run=run).settings)["known"] == f"{url}/names.csv?***"
    assert not [path for path in out.rglob("*.json") if SECRET in path.read_text()]


@pytest.mark.parametrize("option", ["known", "metadata"])
@pytest.mark.parametrize("content", [None, b"", b"a,b,c\n1,2,3\n"])
def test_a_table_that_cannot_be_used_is_named_without_its_password(series, option, content):
    url = f"{LAKE}/{option}-{len(content or '')}-{content is None}.csv"
    if content is not None:
        with fsspec.open(url, "wb") as file:
            file.write(content)
    with pytest.raises(qs.QcdstreamError) as caught:
        qs.discover(series, **{option: url})
    assert SECRET not in "".join(traceback.format_exception(caught.value))


@pytest.mark.parametrize("option", ["known", "metadata", "output", "scratch", "scheduler"])
def test_a_library_that_quotes_a_bare_password_is_masked(series, option, monkeypatch):
    def refuse(settings):
        raise RuntimeError(f"{SECRET} was refused")

    monkeypatch.setattr(job, "connect", refuse)
    with pytest.raises(qs.StorageError, match=r"\*\*\* was refused") as caught:
        qs.discover(series, **{option: f"{LAKE}/{option}"})
    assert SECRET not in "".join(traceback.format_exception(caught.value))


def test_names_of_known_series_are_no_secrets(discovered):
    """An id may look like the name of a storage option."""
    with pytest.raises(qs.QcdstreamError, match="no series named 'quiet'"):
        qs.refine(discovered, known={"bypass": "quiet", discovered.series.item(0): "busy"})


@pytest.mark.parametrize(
    "arguments",
    [
        ["run", f"{LAKE}/job.toml"],
        ["show", "out", f"{LAKE}/extra"],
        ["discover", "in.zarr", "--seed", f"{LAKE}/misplaced"],
    ],
)
def test_a_misplaced_url_is_quoted_without_its_password(command, arguments):
    code, _, logged = command(*arguments)
    assert code == 2
    assert "memory://***@lake" in logged
    assert SECRET not in logged


def test_inspect_takes_no_url_for_its_job_file(series):
    with pytest.raises(qs.QcdstreamError, match="local path") as raised:
        qs.inspect(series, output=f"{LAKE}/job.toml")
    assert SECRET not in str(raised.value)
