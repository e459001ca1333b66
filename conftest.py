"""The suite's plugins, and what the examples in docstrings need."""

import gc
import os
import sys

import pytest

import qcdstream as qs

# Small jobs would otherwise take the plain routes, which have tests of their own, and leave the kernels untried.
os.environ.setdefault("QCDSTREAM_ALWAYS_COMPILE", "1")

gc.set_threshold(100_000)  # as the command does: the libraries are a million objects to search

pytest_plugins = ["pytester", "tests.prerequisites"]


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
