"""The command's own process: it takes shortcuts through the imports, and gives the same result."""

import json
import subprocess
import sys

import qcdstream as qs
from tests.tolerances import REFIT, assert_close

COMMAND = """
import json, sys
from qcdstream.__main__ import start
try:
    start()
finally:
    print(json.dumps([name for name, module in sys.modules.items() if module is not None]), file=sys.stderr)
"""


def imported_by(*arguments):
    done = subprocess.run(
        [sys.executable, "-c", COMMAND, *map(str, arguments)], capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return set(json.loads(done.stderr.splitlines()[-1]))


def test_a_cluster_can_still_be_started(three_kinds, fitted, tmp_path):
    """Its worker is a new interpreter too, where those of the other tests are forks."""
    qs.ingest(three_kinds, source := tmp_path / "in.zarr")
    assert "distributed" in imported_by(
        "cluster", source, "--n-clusters", 3, "--workers", 1, "-o", tmp_path / "out"
    )
    assert_close(qs.open_result(tmp_path / "out").membership, fitted.membership, REFIT)


def test_a_job_and_show_import_only_what_they_use(three_kinds, fitted, tmp_path):
    qs.ingest(three_kinds, source := tmp_path / "in.zarr")
    job = imported_by("cluster", source, "--n-clusters", 3, "--block-size", 20, "-o", tmp_path / "out")
    assert {"numba", "zarr"} <= job
    # The last is part of the compiler, which code from disk does not need.
    assert not job & {
        "distributed",
        "jinja2",
        "numpy.f2py.crackfortran",
        "numba.np.polynomial.polynomial_core",
    }
    assert_close(qs.open_result(tmp_path / "out").membership, fitted.membership, REFIT)
    assert not imported_by("show", tmp_path / "out") & {"distributed", "numba", "scipy.special", "zarr"}
