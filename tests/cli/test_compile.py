"""After `qcdstream compile`, no job compiles anything."""

import numba
import numpy as np
import pytest
from numba.core import event

import qcdstream as qs
from qcdstream.cli import compiling
from qcdstream.jit import entry

pytestmark = pytest.mark.filterwarnings("ignore::qcdstream.QcdstreamWarning")  # the series are few and short

JOBS = [
    {"transform": "log-difference", "robust": "trimmed", "missing_variables": "use_rest"},
    {"views": "all", "algorithm": "cmedoids"},
    {"method": "paper", "fuzziness": [2, 3], "robust": "noise"},
    *({"method": method} for method in ("wavelet", "correlation", "structure", "vpca")),
]


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_no_job_compiles_afterwards(command, dtype):
    code, printed, _ = command("compile")
    assert code == 0
    assert "compiled kernels in" in printed
    with event.install_recorder("numba:compile") as compiled:
        series = qs.simulate("sensors", n_per_cluster=5, length=200)[:12].fillna(1).astype(dtype)
        series = series.copy(data=np.asfortranarray(series.values))
        series.values.flags.writeable = False
        results = [qs.cluster(series, n_clusters=2, n_init=2, **options) for options in JOBS]
        for result in results[:2]:
            qs.assign(result, series.where(series["variable"] != series["variable"][0]))
            qs.track(result, series, window=100)
            qs.stability(result, series)
    assert [each.data["dispatcher"] for _, each in compiled.buffer] == []
    for kernel in compiling.entry_kernels():  # nor did an earlier test compile something for these jobs
        assert set(kernel.signatures) <= {signature.types for signature in kernel.takes}, kernel


def test_code_that_cannot_be_kept_is_an_error(command, tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "file" / "kernels"))
    for name in ("HOME", "XDG_CACHE_HOME"):
        monkeypatch.setenv(name, str(tmp_path / "file"))
    monkeypatch.setattr(compiling, "entry_kernels", lambda: [entry("int")(lambda number: number)])
    code, _, error = command("compile")
    assert code == 1
    assert "NUMBA_CACHE_DIR" in error
