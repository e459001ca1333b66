"""Kernels on disk."""

import runpy

import numba
import numpy as np
import pytest

SOURCE = """
from qcdstream.jit import kernel

@kernel
def width(values):
    return values.itemsize + {offset}
"""


@pytest.fixture
def fresh(tmp_path, monkeypatch):
    """The kernel as a new process would find it."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))
    (tmp_path / "kernels.py").write_text(SOURCE.format(offset=0))
    return lambda: runpy.run_path(str(tmp_path / "kernels.py"), run_name=__name__)["width"]


def widths(kernel):
    return [kernel(np.zeros(1, dtype)) for dtype in ("f4", "f8")]


@pytest.mark.parametrize("harm", ["none", "emptied", "cut short", "swapped"])
def test_a_harmed_cache_is_compiled_again_and_mended(fresh, tmp_path, harm):
    widths(fresh())
    files = list((tmp_path / "cache").glob("*/*"))
    contents = [file.read_bytes() for file in files]
    for file, own, other in zip(files, contents, contents[::-1], strict=True):
        file.write_bytes({"none": own, "emptied": b"", "cut short": own[:-9], "swapped": other}[harm])
    for hits in (2 if harm == "none" else 0, 2):
        kernel = fresh()
        assert widths(kernel) == [4, 8]
        assert kernel.stats.cache_hits.total() == hits


def test_changed_source_is_compiled_again(fresh, tmp_path):
    widths(fresh())
    (tmp_path / "kernels.py").write_text(SOURCE.format(offset=10))
    assert widths(fresh()) == [14, 18]
