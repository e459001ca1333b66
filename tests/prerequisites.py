"""What a machine may lack. In CI only the published data may be absent, and any other skip is a failure."""

import os

import pytest

NO_DATA = "the published data sets are not in ../shared/data"


@pytest.fixture(scope="session")
def real_data(pytestconfig):
    """The folder of published data sets, which are not ours to commit."""
    folder = pytestconfig.rootpath.parent / "shared" / "data"
    if not folder.is_dir():
        pytest.skip(NO_DATA)
    return folder


@pytest.hookimpl(wrapper=True, tryfirst=True)
def pytest_runtest_makereport():
    return fail_a_skip_in_ci((yield))


@pytest.hookimpl(wrapper=True, tryfirst=True)
def pytest_make_collect_report():
    return fail_a_skip_in_ci((yield))


def fail_a_skip_in_ci(report):
    is_ci = os.environ.get("CI", "").lower() in ("true", "1")
    if is_ci and report.skipped and not hasattr(report, "wasxfail"):
        reason = report.longrepr[2].removeprefix("Skipped: ")
        if reason != NO_DATA:
            report.outcome, report.longrepr = "failed", f"CI must run this test, and it was skipped: {reason}"
    return report
