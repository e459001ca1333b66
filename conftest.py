"""The suite's plugins, and what the examples in docstrings need."""

import gc
import multiprocessing
import os
import sys

import pytest

import qcdstream as qs

# Small jobs would otherwise take the plain routes, which have tests of their own, and leave the kernels untried.
os.environ.setdefault("QCDSTREAM_ALWAYS_COMPILE", "1")
os.environ["AWS_EC2_METADATA_DISABLED"] = "true"  # here, as forked workers do not see what a test sets

gc.set_threshold(100_000)  # as the command does: the libraries are a million objects to search

pytest_plugins = ["pytester", "tests.prerequisites"]

# These start first, so that no process is left alone with one at the end.
SLOWEST = (
    *("test_distributed.py", "test_clouds.py", "test_on_workers.py", "test_programs.py", "test_s3.py"),
    *("test_studies.py", "test_docs.py", "test_discover.py", "test_plain_routes.py", "test_append.py"),
    *("test_commits.py", "test_views_studies.py", "test_planted_views.py", "test_packaging.py"),
)


def pytest_collection_modifyitems(items):
    items.sort(key=lambda item: item.path.name not in SLOWEST)


def pytest_collection_finish():
    # hypothesis would parse the whole package for constants to try. That takes 4 s, and any edit changes its examples.
    if providers := sys.modules.get("hypothesis.internal.conjecture.providers"):
        providers._get_local_constants = lambda: providers._local_constants
    gc.freeze()  # dask and some tests collect garbage, and would search all that is imported each time


@pytest.fixture(scope="session", autouse=True)
def forked_workers():
    """The workers of all clusters are forks of one process that has done the imports, which take each 4 s."""
    if "distributed" not in sys.modules or "forkserver" not in multiprocessing.get_all_start_methods():
        yield
        return
    import dask
    from distributed.utils import get_mp_context

    options = {"multiprocessing-method": "forkserver", "profile.enabled": False}
    with dask.config.set({f"distributed.worker.{name}": value for name, value in options.items()}):
        get_mp_context().set_forkserver_preload(["distributed", "qcdstream.pipeline.job"])
        yield


@pytest.fixture(autouse=True)
def example_setting(request, doctest_namespace):
    """An example has `qs`, and an empty folder to write in."""
    is_example = isinstance(request.node, pytest.DoctestItem)
    if is_example:
        doctest_namespace["qs"] = qs
        request.getfixturevalue("monkeypatch").chdir(request.getfixturevalue("tmp_path"))
    yield
    if is_example and (pyplot := sys.modules.get("matplotlib.pyplot")):
        pyplot.close("all")
