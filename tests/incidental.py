"""Marks for what is not a test's subject, such as a warning that its data may give. Any other still fails it."""

import pytest


def may_warn(phrase):
    """`phrase` is a regular expression with no colon."""
    return pytest.mark.filterwarnings(f"ignore:.*{phrase}:qcdstream.QcdstreamWarning")


may_find_no_structure = may_warn("no structure")
may_leave_out = may_warn("Left out")

# For tests of the fit alone, which neither explain nor draw it.
undescribed = pytest.mark.usefixtures("no_examples")
# For tests that only score fits, with the number of clusters given.
undiagnosed = pytest.mark.usefixtures("no_diagnostics")
