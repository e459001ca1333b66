"""The suite's own checks can fail."""

import warnings

import numpy as np
import pytest

import qcdstream as qs
from tests.incidental import may_find_no_structure
from tests.tolerances import assert_close

TESTS = """
import pytest

@pytest.fixture
def browser():
    pytest.skip("chromium is not on PATH")

def test_browser(browser): ...

def test_library():
    pytest.importorskip("absent_library")

@pytest.mark.skipif(True, reason="no tool")
def test_marked(): ...

def test_published(real_data): ...

@pytest.mark.xfail
def test_known_fault():
    raise ValueError

def test_sound(): ...
"""


@pytest.mark.parametrize(
    ("ci", "outcomes"),
    [("true", {"errors": 3, "failed": 1, "skipped": 1}), ("false", {"skipped": 5}), ("", {"skipped": 5})],
)
def test_in_ci_only_absent_data_excuses_a_skip(pytester, monkeypatch, ci, outcomes):
    monkeypatch.setenv("CI", ci)
    monkeypatch.setenv("PYTEST_DISABLE_PLUGIN_AUTOLOAD", "1")
    pytester.makepyfile(test_some=TESTS, test_module="import pytest; pytest.importorskip('absent_library')")
    run = pytester.runpytest("-p", "tests.prerequisites", "--continue-on-collection-errors", "-rs")
    run.assert_outcomes(passed=1, xfailed=1, **outcomes)
    assert run.ret == (ci == "true")
    run.stdout.fnmatch_lines(["*chromium is not on PATH*"])
    run.stdout.fnmatch_lines(["SKIPPED*shared/data"])


def test_that_rule_holds_in_this_suite(pytestconfig):
    assert pytestconfig.pluginmanager.has_plugin("tests.prerequisites")


@may_find_no_structure
def test_only_the_named_warning_is_let_through():
    warnings.warn("There is no structure here.", qs.QcdstreamWarning, stacklevel=1)
    for message, category in [("Left out 1", qs.QcdstreamWarning), ("no structure", RuntimeWarning)]:
        with pytest.raises(category):
            warnings.warn(message, category, stacklevel=1)


def test_rounding_is_close():
    assert_close([0.1 + 0.2, 1e9 + 1e-6, np.nan, np.inf], [0.3, 1e9, np.nan, np.inf])


@pytest.mark.parametrize("found", [[1, 1 + 1e-10], [1, np.nan], [1, np.inf], [[1, 1]], 1])
def test_another_value_or_shape_is_not_close(found):
    with pytest.raises(AssertionError):
        assert_close(found, [1, 1])
