"""How far computed numbers may differ. Sums are reordered by the block size, the threads and the processor.

Only what is copied, counted or stored is compared exactly.
"""

import numpy as np

ROUNDING = 1e-12  # the same double-precision arithmetic, in another order
REFIT = 1e-6  # two fits of the same features, each of which stops near the optimum
SINGLE_PRECISION = 1e-5  # through the single-precision model that a result keeps
OTHER_ROUTE = 1e-4  # two fits whose components were found in different ways


def assert_close(found, expected, tolerance=ROUNDING):
    """Each number is within `tolerance`, relatively where it is above 1, and NaN stands in the same places."""
    __tracebackhide__ = True
    found, expected = np.asarray(found), np.asarray(expected)
    assert expected.shape in (found.shape, ()), f"the shape is {found.shape}, not {expected.shape}"
    scale = np.where(np.isfinite(expected), np.maximum(abs(expected), 1), 1)
    np.testing.assert_allclose(found / scale, expected / scale, rtol=0, atol=tolerance)
