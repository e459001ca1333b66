"""An option that has no effect gets a warning, and one that has an effect gets none."""

import numpy as np
import pytest

import qcdstream as qs
from tests.incidental import may_find_no_structure

pytestmark = may_find_no_structure

POINTS = np.random.default_rng(0).normal(size=(30, 2)) + 9 * np.arange(2).repeat(15)[:, None]
QUICK = {"n_clusters": 2, "fuzziness": 1.2, "n_init": 2}


@pytest.fixture(scope="module")
def series(three_kinds):
    return three_kinds[::5, :200]


@pytest.mark.parametrize(
    ("name", "value", "others"),
    [("trim", 0.2, {}), ("outlier_distance", 3, {}), ("outlier_distance", 3, {"robust": "trimmed"})],
)
def test_an_option_of_the_partition(name, value, others):
    with pytest.warns(qs.QcdstreamWarning, match=f"{name} has no effect.*robust"):
        found = qs.fuzzy_partition(POINTS, **QUICK, **others, **{name: value})
    np.testing.assert_array_equal(found.membership, qs.fuzzy_partition(POINTS, **QUICK, **others).membership)


@pytest.mark.parametrize(
    "option",
    [{"trim": 0.2}, {"outlier_distance": 3}, {"period": 24}, {"kernel": "epanechnikov"}, {"bandwidth": 0.2}],
    ids=lambda option: next(iter(option)),
)
def test_an_option_of_cluster(series, option):
    with pytest.warns(qs.QcdstreamWarning, match=f"{next(iter(option))} has no effect"):
        found = qs.cluster(series, **QUICK, **option)
    np.testing.assert_allclose(found.membership, qs.cluster(series, **QUICK).membership, atol=1e-9)


def test_the_period_of_a_spectrum(series):
    with pytest.warns(qs.QcdstreamWarning, match="period has no effect"):
        qs.spectrum(series, period=24, bandwidth=0.2)


@pytest.mark.parametrize(
    ("option", "others"),
    [
        ({"trim": 0.4}, {"robust": "trimmed"}),
        ({"outlier_distance": 0.7}, {"robust": "metric"}),
        ({"period": 24}, {"method": "structure"}),
        ({"period": 24}, {"transform": "seasonal-difference", "period": 2}),
        ({"bandwidth": 0.3}, {"method": "paper"}),
    ],
)
def test_an_option_that_counts_passes_in_silence(series, option, others):
    """Any warning fails a test."""
    given, usual = (qs.cluster(series, **QUICK | others | each) for each in (option, {}))
    assert not np.allclose(given.outlier_score, usual.outlier_score)
