"""Kernels on disk."""

import json
import os
import pickle
import runpy
import subprocess
import sys

import numba
import numpy as np
import pytest
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult

from qcdstream.clustering.kernels import squared_distances
from qcdstream.jit import declare
from qcdstream.jit.fallback import UncachedKernel

SOURCE = """
from qcdstream.jit import entry, kernel

@kernel
def width(values):
    return values.itemsize + {offset}

@entry("real[1], float, out real[1]")
def scale(values, factor, out):
    for i in range(len(values)):
        out[i] = factor * values[i]

@entry("int", plain=lambda number: False)
def is_compiled(number):
    return True
"""
CALLER = """
from qcdstream.jit import kernel

@kernel
def twice(values):
    return 2 * width(values)
"""


@pytest.fixture
def fresh(tmp_path, monkeypatch):
    """The kernel as a new process would find it."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))
    (tmp_path / "kernels.py").write_text(SOURCE.format(offset=0))
    return lambda name="width": runpy.run_path(str(tmp_path / "kernels.py"), run_name=__name__)[name]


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


def test_a_change_to_an_imported_kernel_compiles_its_callers_again(fresh, tmp_path):
    (tmp_path / "caller.py").write_text(CALLER)
    for offset in (0, 10):
        (tmp_path / "kernels.py").write_text(SOURCE.format(offset=offset))
        width = fresh()
        width.py_func.__module__ = "kernels"
        twice = runpy.run_path(str(tmp_path / "caller.py"), {"width": width}, __name__)["twice"]
        assert twice(np.zeros(1)) == 2 * (8 + offset)


def test_a_folder_that_cannot_be_written_is_still_read(fresh, monkeypatch):
    widths(fresh())
    monkeypatch.setattr(os, "access", lambda *_: False)  # permissions would not stop root
    kernel = fresh()
    assert widths(kernel) == [4, 8]
    assert kernel.stats.cache_hits.total() == 2


def test_code_for_another_processor_is_not_used(fresh, monkeypatch):
    widths(fresh())
    kernel = fresh()
    monkeypatch.setattr(kernel.targetctx.codegen(), "magic_tuple", lambda: ("another", "processor", ""))
    assert widths(kernel) == [4, 8]
    assert kernel.stats.cache_hits.total() == 0


def test_other_layouts_and_types_are_converted_and_not_compiled(fresh):
    scale = fresh("scale")
    table = np.arange(6.0).reshape(3, 2)
    frozen = np.frombuffer(table[:, 0].tobytes())
    for values, factor in [(table[:, 0], 2.0), (frozen, 2), (np.array([0, 2, 4]), np.float32(2))]:
        out = np.empty(3)
        scale(values, factor, out)
        assert out.tolist() == [0, 4, 8]
    assert len(scale.signatures) == 1


def test_an_output_is_never_swapped_for_a_copy(fresh):
    table = np.zeros((3, 2))
    fresh("scale")(np.ones(3), 2.0, table[:, 1])
    assert table.tolist() == [[0, 2]] * 3


def test_code_on_disk_is_preferred_to_the_plain_route(fresh):
    kernel = fresh("is_compiled")
    kernel.compile_ahead(*kernel.takes)
    assert fresh("is_compiled")(1)


def test_a_kernel_can_be_sent_to_a_worker():
    assert pickle.loads(pickle.dumps(squared_distances)) is squared_distances


JOB = """
import json, sys
import numba.core.caching, numba.core.ccallback  # numba has all that it needs itself
del numba.core.caching.NullCache
import numpy as np
from qcdstream.features.preparation import prepare, _varies
from qcdstream.jit import Kernel
import pickle
assert pickle.loads(pickle.dumps(_varies)) is _varies
values = np.array([[1.0, 2, np.nan], [3, 3, 3]])[..., None]
found = prepare(values)  # one of its kernels calls another, from another module
print(json.dumps([Kernel.__name__, found.observed.ravel().tolist(), found.varies.ravel().tolist()]))
"""


def test_kernels_run_on_a_numba_whose_private_interface_has_changed():
    environment = os.environ | {"QCDSTREAM_ALWAYS_COMPILE": "1"}
    done = subprocess.run([sys.executable, "-c", JOB], env=environment, capture_output=True, text=True)
    assert json.loads(done.stdout or "null") == ["UncachedKernel", [2, 3], [True, False]], done.stderr
    assert done.stderr.count("cannot be kept on disk") == 1


def test_a_hook_that_takes_other_arguments_is_such_a_change(monkeypatch):
    monkeypatch.setattr(NullCache, "load_overload", lambda self, signature, context, flags=None: None)
    assert declare._best_kind() is UncachedKernel


def test_this_numba_keeps_code_and_one_that_fails_to_is_no_error(fresh, monkeypatch):
    assert type(fresh()).__name__ == "CachedKernel"
    widths(fresh())
    monkeypatch.delattr(CompileResult, "_rebuild")
    monkeypatch.delattr(CompileResult, "_reduce")
    kernel = fresh()
    assert widths(kernel) == [4, 8]
    assert kernel.stats.cache_hits.total() == 0
