"""Each plain route against its kernel, on whatever real jobs pass to them, and which of the two a process takes."""

import copy
import os
import runpy
import subprocess
import sys
import time
from types import SimpleNamespace

import numba
import numpy as np
import pytest

import qcdstream as qs
from qcdstream.jit import budget
from tests.promises import program
from tests.promises.test_programs import RELEASED, differences
from tests.routes import reroute, run_plain
from tests.tolerances import SINGLE_PRECISION, assert_close

MANY_ROUNDINGS = 1e-9  # over the iterations of a fit
SLOW_PARTS = {"jobs", "outputs", "commands"}  # which spend their time on files, not in kernels

JOBS = [
    {"views": "all"},
    {"transform": "difference", "robust": "noise", "missing_variables": "use_rest", "lags": [1, 63, 64, 130]},
    {"transform": "log-difference", "robust": "trimmed", "fuzziness": 1.3},
    {"method": "paper", "robust": "metric", "fuzziness": 3.0},
    {"method": "paper", "transform": "counter-difference", "algorithm": "cmedoids"},
]


def messy_series(seed, dtype, length):
    random = np.random.default_rng(seed)
    series = qs.simulate("sensors", n_per_cluster=7, length=length, seed=seed)[:20]
    values = series.values.copy()
    values[0] = values[0].round()
    values[1] = 950 + values[1].round(1)
    values[2, :, 0] = random.random(length) > 0.95
    values[3, :, 0], values[4, :, 1], values[5, :, 0], values[6] = 0, 7.5, np.nan, np.nan
    values[7] = random.random(values[7].shape).cumsum(axis=0) % 40
    values[8, : length // 3] = np.nan
    values[9, np.arange(length) % 3 > 0, 1] = np.nan
    values[10][random.random(values[10].shape) < 0.3] = np.nan
    values[11, 5], values[11, 9] = np.inf, 1e30
    values[12] = values[13]
    return series.copy(data=values.astype(dtype))


def assert_same(plain, compiled, single=SINGLE_PRECISION):
    if isinstance(compiled, tuple | list):
        for pair in zip(plain, compiled, strict=True):
            assert_same(*pair, single)
        return
    plain, compiled = np.asarray(plain), np.asarray(compiled)
    assert (plain.dtype, plain.shape) == (compiled.dtype, compiled.shape)
    if plain.tobytes() == compiled.tobytes():  # as most arguments are, and far quicker to see
        return
    if compiled.dtype.kind == "f":
        assert_close(plain, compiled, single if compiled.dtype == np.float32 else MANY_ROUNDINGS)
    else:
        np.testing.assert_array_equal(plain, compiled)


def both_ways(kernel, *arguments):
    copies = copy.deepcopy(arguments)
    plain, compiled = run_plain(kernel, *copies), kernel(*arguments)
    # Signed terms in single precision cancel, so the error of their sum is not relative to it.
    single = 1e-3 if kernel.py_func.__name__ in ("_detail_sums", "_cell_sums") else SINGLE_PRECISION
    assert_same([plain, copies], [compiled, arguments], single)  # some write to their arguments
    return compiled


@pytest.mark.filterwarnings("ignore::qcdstream.QcdstreamWarning")
@pytest.mark.parametrize(("seed", "dtype", "length"), [(0, "float32", 192), (1, "float64", 401)])
def test_each_plain_route_returns_what_its_kernel_does(monkeypatch, seed, dtype, length):
    series, checked = messy_series(seed, dtype, length), set()
    kernels = reroute(monkeypatch, lambda kernel, *given: checked.add(kernel) or both_ways(kernel, *given))
    for options in JOBS:
        qs.cluster(series, n_clusters=3, n_init=2, min_coverage=0.2, **options)
    longer = messy_series(seed, dtype, length + 500)[:14]  # whose quantiles are found without sorting
    qs.discover(longer.where(abs(longer) < 1e6), n_clusters=3)
    qs.discover(series[14:], n_clusters=2)
    assert checked == set(kernels)


@pytest.mark.parametrize("part", sorted(RELEASED.keys() - SLOW_PARTS))
def test_the_released_program_returns_the_same_by_the_plain_routes(monkeypatch, part):
    reroute(monkeypatch, run_plain)
    assert list(differences(RELEASED[part], program.outcome(part))) == []


def compiled_in(folder):
    return {path.name.split(".")[1] for path in folder.glob("*/*.kernel")}


def test_a_small_job_compiles_nothing(tmp_path):
    qs.ingest(qs.simulate("sensors", n_per_cluster=6, length=654), tmp_path / "series.zarr")
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache"), "QCDSTREAM_ALWAYS_COMPILE": "0"}
    job = [sys.executable, "-m", "qcdstream", "cluster", tmp_path / "series.zarr", "--views", "all"]
    subprocess.run(job, env=environment, check=True)
    assert not compiled_in(tmp_path / "cache")


@pytest.fixture
def run_cold(tmp_path, monkeypatch):
    """Runs `SCRIPT` with the budget of a new process. Returns the names of the kernels that are then on disk."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))

    def run(then):
        (tmp_path / "script.py").write_text(SCRIPT.format(then=then))
        monkeypatch.setenv("QCDSTREAM_ALWAYS_COMPILE", "0")
        monkeypatch.setattr(budget, "_spent", 0.0)
        monkeypatch.setattr(budget, "_is_exhausted", False)
        monkeypatch.setattr(budget, "time", clock := SimpleNamespace(thread_time=time.thread_time))
        runpy.run_path(str(tmp_path / "script.py"), {"time": clock}, __name__)
        return compiled_in(tmp_path / "cache")

    return run


SCRIPT = """
import itertools, os
import numpy as np
from qcdstream.jit import entry, expect_values

@entry("real[1]", plain=lambda values: False)
def is_compiled(values):
    return True

small = np.zeros(3)
assert not is_compiled(small)
{then}
"""
REASONS = {
    "a large call": "assert is_compiled(np.zeros(10**7))",
    "a large block": "expect_values(10**7); assert is_compiled(small)",
    "the setting": "os.environ['QCDSTREAM_ALWAYS_COMPILE'] = '1'; assert is_compiled(small)",
    "time spent": "time.thread_time = itertools.count().__next__; assert any(map(is_compiled, [small] * 9))",
}


@pytest.mark.parametrize("reason", REASONS)
def test_what_ends_the_plain_route(run_cold, reason):
    assert run_cold(REASONS[reason]) == {"is_compiled"}


def test_a_slow_job_that_is_repeated_compiles_in_the_end(run_cold):
    slow = "time.thread_time = itertools.count(step=1.2).__next__; is_compiled(small); is_compiled(small)"
    assert [len(run_cold(slow)) for _ in range(5)] == [0, 0, 0, 0, 1]
