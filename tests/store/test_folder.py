"""Creating a file only if it is absent, on disks with no hard links."""

import errno
import os
from concurrent.futures import ThreadPoolExecutor

import pytest

import qcdstream as qs
from qcdstream.store.folder import Folder


def failing_with(code):
    def fail(*args, **kwargs):
        raise OSError(code, os.strerror(code))

    return fail


@pytest.mark.parametrize("code", ["EPERM", "ENOTSUP", "EINVAL", "EACCES", "EXDEV"])
def test_one_of_many_writers_wins(tmp_path, monkeypatch, code):
    monkeypatch.setattr(os, "link", failing_with(getattr(errno, code)))
    folder, contents = Folder.at(tmp_path), [bytes([n]) * 1000 for n in range(6)]
    with ThreadPoolExecutor(6) as pool:
        for name in "abcdefgh":
            won = list(pool.map(folder.create, [name] * 6, contents))
            assert [content for content, ours in zip(contents, won, strict=True) if ours] == [
                folder.read(name)
            ]
    assert folder.names() == list("abcdefgh")


@pytest.mark.parametrize("step", range(3))
def test_a_write_that_fails_leaves_nothing(tmp_path, monkeypatch, step):
    monkeypatch.setattr(os, "link", failing_with(errno.EPERM))
    steps = iter([os.rename] * step + [failing_with(errno.ENOSPC)])
    monkeypatch.setattr(os, "rename", lambda *paths: next(steps)(*paths))
    with pytest.raises(qs.StorageError, match="No space"):
        Folder.at(tmp_path).create("1.json", b"whole")
    assert not list(tmp_path.iterdir())


def test_a_writer_that_stalls_on_its_claim_blocks_no_one(tmp_path, monkeypatch):
    monkeypatch.setattr(os, "link", failing_with(errno.EPERM))
    folder, listdir, rival = Folder.at(tmp_path), os.listdir, []

    def stalled(path):
        monkeypatch.setattr(os, "listdir", listdir)
        rival.append((folder.create("1.json", b"second"), folder.read("1.json")))
        return listdir(path)

    monkeypatch.setattr(os, "listdir", stalled)
    assert folder.create("1.json", b"first")
    assert rival == [(False, b"first")]
