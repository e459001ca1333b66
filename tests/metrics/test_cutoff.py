import numpy as np
import pytest
import xarray as xr

from qcdstream import QcdstreamError, metrics


def test_cutoff_labels_keep_the_ids():
    values = [[0.9, 0.1], [0.7, 0.3], [np.nan, np.nan], [0.2, 0.8]]
    membership = xr.DataArray(values, {"series": list("abcd")}, ("series", "cluster"))
    expected = {"a": 0, "b": -1, "c": -1, "d": 1}
    assert metrics.cutoff_labels(membership.T).to_series().to_dict() == expected
    assert metrics.cutoff_labels(membership.to_pandas()).to_dict() == expected
    assert metrics.cutoff_labels(values, cutoff=0.6).tolist() == [0, 0, -1, 1]
    with pytest.raises(QcdstreamError, match="cutoff=70"):
        metrics.cutoff_labels(values, cutoff=70)


@pytest.mark.parametrize(
    ("first_column", "success"),
    [
        ([0.1, 0.2, 0.9, 0.8, 0.5], True),
        ([0.1, 0.2, 0.9, 0.8, 0.75], False),  # the switching series is placed
        ([0.1, 0.4, 0.9, 0.8, 0.5], False),  # a member is not
        ([0.1, 0.9, 0.9, 0.8, 0.5], False),  # a class is split
        ([0.9, 0.9, 0.9, 0.8, 0.5], False),  # the classes are merged
    ],
)
def test_success_needs_every_series_in_its_place(first_column, success):
    membership = np.column_stack([first_column, 1 - np.array(first_column)])
    assert metrics.cutoff_success([0, 0, 1, 1, -1], membership) is success
