"""Fuzzy clustering of multivariate time series by their quantile cross-spectra.

The names in `__all__`, and `qcdstream.estimators`, are the public interface. Every other module is private.
"""

import importlib.util
import sys
from typing import TYPE_CHECKING, Any

from qcdstream._version import __version__
from qcdstream.errors import QcdstreamError, QcdstreamWarning, StorageError

if TYPE_CHECKING:
    from qcdstream import estimators as estimators
    from qcdstream import metrics, plot
    from qcdstream.analysis.explain import explain
    from qcdstream.analysis.queries import scaling
    from qcdstream.inspection.inspection import inspect
    from qcdstream.pipeline.assign import assign, track
    from qcdstream.pipeline.cluster.api import cluster
    from qcdstream.pipeline.discover.api import discover, refine
    from qcdstream.pipeline.fuzzy_partition import fuzzy_partition
    from qcdstream.pipeline.jobfile import run
    from qcdstream.pipeline.spectra import coherency, confidence_bands, distances, spectrum
    from qcdstream.pipeline.stability import stability
    from qcdstream.report.page import write_report
    from qcdstream.simulation.simulate import simulate
    from qcdstream.sources.ingest import ingest
    from qcdstream.sources.open import open_series
    from qcdstream.store.export import export
    from qcdstream.store.history import prune, runs
    from qcdstream.store.results import open_result

# Imported on first use, so that `qcdstream --help` does not wait for xarray, dask and numba.
_HOMES = {
    "assign": "pipeline.assign",
    "cluster": "pipeline.cluster.api",
    "coherency": "pipeline.spectra",
    "confidence_bands": "pipeline.spectra",
    "discover": "pipeline.discover.api",
    "distances": "pipeline.spectra",
    "explain": "analysis.explain",
    "export": "store.export",
    "fuzzy_partition": "pipeline.fuzzy_partition",
    "ingest": "sources.ingest",
    "inspect": "inspection.inspection",
    "open_result": "store.results",
    "open_series": "sources.open",
    "prune": "store.history",
    "refine": "pipeline.discover.api",
    "run": "pipeline.jobfile",
    "runs": "store.history",
    "scaling": "analysis.queries",
    "simulate": "simulation.simulate",
    "spectrum": "pipeline.spectra",
    "stability": "pipeline.stability",
    "track": "pipeline.assign",
    "write_report": "report.page",
}
_MODULES = ("estimators", "metrics", "plot")

__all__ = [
    "QcdstreamError",
    "QcdstreamWarning",
    "StorageError",
    "__version__",
    "assign",
    "cluster",
    "coherency",
    "confidence_bands",
    "discover",
    "distances",
    "explain",
    "export",
    "fuzzy_partition",
    "ingest",
    "inspect",
    "metrics",
    "open_result",
    "open_series",
    "plot",
    "prune",
    "refine",
    "run",
    "runs",
    "scaling",
    "simulate",
    "spectrum",
    "stability",
    "track",
    "write_report",
]

if "xarray" in sys.modules:  # then `.qcd` costs nothing; otherwise it comes with the first result
    importlib.import_module(f"{__name__}.accessor")


def __dir__() -> list[str]:
    # `estimators` is not in `__all__`, so that `import *` and `help` need no extra.
    return __all__ + ["estimators"] * bool(importlib.util.find_spec("sklearn"))


if not TYPE_CHECKING:  # a type checker would take it to define every name

    def __getattr__(name: str) -> Any:
        if name in _MODULES:
            return importlib.import_module(f"{__name__}.{name}")
        if name in _HOMES:
            importlib.import_module(f"{__name__}.accessor")
            return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
