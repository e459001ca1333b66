"""Marks for a test whose data may give a warning that is not its subject. Any other warning still fails it."""

import pytest


def may_warn(phrase):
    """`phrase` is a regular expression with no colon."""
    return pytest.mark.filterwarnings(f"ignore:.*{phrase}:qcdstream.QcdstreamWarning")


may_find_no_structure = may_warn("no structure")
may_leave_out = may_warn("Left out")
