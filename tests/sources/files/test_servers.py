"""Web and FTP servers on 127.0.0.1: failures, secrets, and what may be written there."""

import http.server
import re
import subprocess
import sys
import threading
import traceback
import uuid
from contextlib import suppress

import fsspec
import numpy as np
import pytest
from fsspec.implementations.local import LocalFileSystem
from fsspec.spec import AbstractFileSystem

import qcdstream as qs
from qcdstream.errors import InputError
from qcdstream.locations import locate
from qcdstream.redaction import redact

FTP_SERVER = """
import sys
from pyftpdlib.authorizers import DummyAuthorizer
from pyftpdlib.handlers import FTPHandler
from pyftpdlib.servers import FTPServer
FTPHandler.authorizer = DummyAuthorizer()
FTPHandler.authorizer.add_user("me", "hunter2", sys.argv[1], perm="elradfmw")
server = FTPServer(("127.0.0.1", 0), FTPHandler)
print(server.address[1], flush=True)
server.serve_forever()
"""


@pytest.fixture
def web(three_kinds, tmp_path):
    """Serves one netCDF file under any name, in ranges, or fails with its `status`."""
    three_kinds.to_netcdf(tmp_path / "a.nc", engine="h5netcdf")
    body = (tmp_path / "a.nc").read_bytes()

    class Handler(http.server.BaseHTTPRequestHandler):
        def log_message(self, *args):
            pass

        def do_GET(self):
            if server.status:
                return self.send_error(server.status)
            asked = re.match(r"bytes=(\d+)-(\d+)", self.headers.get("Range", ""))
            part = body[int(asked[1]) : int(asked[2]) + 1] if asked else body
            self.send_response(206 if asked else 200)
            self.send_header("Content-Length", str(len(part)))
            self.end_headers()
            with suppress(OSError):
                self.wfile.write(part if self.command == "GET" else b"")
            return None

        do_HEAD = do_GET

    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.status, server.url = None, f"http://127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        yield server
        server.shutdown()


@pytest.mark.parametrize("name", ["a.nc?sig=hunter2", "a.nc?hunter2", "a b.nc?sig=hunter2"])
def test_a_signature_that_expires_shows_nowhere(web, name):
    url = f"{web.url}/{name}"
    opened = qs.open_series(url)
    assert opened.source == url.partition("?")[0] + "?***"
    web.status = 403
    for attempt in (opened.load, lambda: qs.cluster(opened), lambda: qs.cluster(url)):
        with pytest.raises(qs.QcdstreamError) as caught:
            attempt()
        assert "hunter2" not in "".join(traceback.format_exception(caught.value))
        assert not isinstance(caught.value, qs.StorageError)
        assert caught.value.__context__ is None  # which could not be sent back from a worker


@pytest.mark.parametrize(("status", "exit_code"), [(503, 1), (429, 1), (404, 2)])
def test_a_server_that_is_down_is_no_missing_file(web, command, status, exit_code):
    web.status = status
    code, _, errors = command("cluster", f"{web.url}/a.nc?v=1")
    assert code == exit_code, errors


@pytest.mark.parametrize(
    ("text", "shown"),
    [
        ("ftp://me:two words@host/a", "ftp://***@host/a"),
        ("https://host/a?name=my file&sig=abc", "https://host/a?***"),
        ("az://lake/a b.csv?longSASt0ken", "az://lake/a b.csv?***"),
        ("s3://lake/part?.csv", "s3://lake/part?.csv"),
        ("https://host/a has no 'x'. Did you mean 'y'? Give time=z.", None),
    ],
)
def test_what_is_masked(text, shown):
    assert redact(text) == (shown or text)


def test_ftp_is_a_source_and_takes_single_files(three_kinds, fitted, long, assert_same, tmp_path):
    qs.ingest(three_kinds, tmp_path / "a.zarr")
    (tmp_path / "lake").mkdir()
    for number, (_, rows) in enumerate(long.groupby("station")):
        rows.to_csv(tmp_path / f"lake/{number}.csv", index=False)
    arguments = [sys.executable, "-c", FTP_SERVER, tmp_path]
    with subprocess.Popen(arguments, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as server:
        try:
            url = f"ftp://me:hunter2@127.0.0.1:{int(server.stdout.readline())}"
            np.testing.assert_array_equal(qs.open_series(f"{url}/a.zarr"), three_kinds)
            assert_same(qs.open_series(f"{url}/lake"))
            qs.export(fitted, f"{url}/new/folder/out.csv")
            for attempt in (
                lambda: qs.cluster(three_kinds, output=f"{url}/out"),
                lambda: qs.ingest(three_kinds, f"{url}/b.zarr"),
            ):
                with pytest.raises(InputError, match="that protocol cannot"):
                    attempt()
        finally:
            server.kill()
    assert len((tmp_path / "new/folder/out.csv").read_text().splitlines()) == 61


def test_sftp_is_given_no_option_that_it_would_pass_to_ssh(monkeypatch):
    class Sftp(AbstractFileSystem):
        protocol = "sftp"

        def __init__(self, **ssh_options):
            self.ssh_options = ssh_options

    monkeypatch.setattr(fsspec.core, "filesystem", lambda protocol, **options: Sftp(**options))
    monkeypatch.setattr(fsspec.core, "get_filesystem_class", lambda protocol: Sftp)
    assert locate("sftp://127.0.0.1/a", {"username": "me"})[0].ssh_options == {"username": "me"}


def test_an_unknown_protocol_works_with_a_warning(three_kinds, tmp_path):
    name, disk = f"x{uuid.uuid4().hex}", LocalFileSystem()

    class Plain(AbstractFileSystem):
        """It has folders, which must be made first."""

        protocol, root_marker = name, "/"
        ls, info, makedirs, rm, cat_file = disk.ls, disk.info, disk.makedirs, disk.rm, disk.cat_file

        def open(self, path, mode, **options):
            return disk.open(path, mode)

    fsspec.register_implementation(name, Plain)
    with pytest.warns(qs.QcdstreamWarning, match="one job at a time"):
        run = qs.cluster(three_kinds, n_clusters=3, output=f"{name}://{tmp_path}/out").run
    assert qs.open_result(tmp_path / "out").run == run
