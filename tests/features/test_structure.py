"""Regular outages, counters, and the warning of no structure."""

import warnings

import numpy as np
import pytest
import xarray as xr
from hypothesis import example, given, settings
from hypothesis import strategies as st
from scipy.signal import lfilter

import qcdstream as qs
from tests.incidental import undescribed
from tests.tolerances import REFIT, assert_close

pytestmark = undescribed


@pytest.fixture(scope="module")
def long_record():
    return qs.simulate(2, n_per_cluster=40, length=1500)


@settings(derandomize=True, deadline=None, max_examples=25, database=None)
@given(period=st.floats(6, 400), share_on=st.floats(0.5, 0.8), phase=st.floats(0, 1), step=st.just(4))
@example(period=1500 / 16, share_on=0.5, phase=0, step=1)  # one lag has a handful of pairs
@example(
    period=1500 / 8, share_on=0.5, phase=0, step=1
)  # the outages fall in step with the stretches that show the noise
def test_a_duty_cycle_neither_misleads_nor_warns(long_record, period, share_on, phase, step):
    """The cycles that once misled get every series, and the others every fourth."""
    is_on = xr.DataArray((np.arange(1500) / period + phase) % 1 < share_on, dims="time")
    result = qs.cluster(long_record[::step].where(is_on), n_clusters=3, n_init=6, min_coverage=0.4)
    assert qs.metrics.adjusted_rand(result.truth, result.membership) > 0.9


def warns_of_no_structure(series, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        qs.cluster(series, n_clusters=2, n_init=1, **options)
    return any("no structure" in str(item.message) for item in caught)


def test_one_process_is_told_however_persistent():
    random, warned = np.random.default_rng(0), []
    for carry_over in (0, 0.7, 0.9, 0.99, 1):
        for shape, views in (
            [((15, 500, 2), None)] * 8 + [((120, 700, 1), None)] * 3 + [((40, 600, 1), "all")]
        ):
            series = lfilter([1], [1, -carry_over], random.standard_normal(shape), axis=1)[:, 300:]
            warned.append(warns_of_no_structure(series, views=views))
    assert np.mean(warned) >= 0.95


def test_persistent_series_of_two_kinds_are_not_taken_for_noise():
    shocks = np.random.default_rng(0).standard_normal((2, 30, 2000))
    series = np.vstack(
        [lfilter([1], [1, -0.995], shocks[0]), lfilter([1], [1, -0.995], shocks[1]) + 4 * shocks[0]]
    )
    assert not warns_of_no_structure(series)


def test_rivers_over_twenty_years_have_structure(real_data):
    assert not warns_of_no_structure(real_data.parent / "labelled" / "mopex_rivers.nc")


def test_counters_are_noticed_and_differenced_across_resets(three_kinds):
    amounts = np.exp(three_kinds[::2, :400] / 10)
    counters = amounts.cumsum("time")
    with pytest.raises(qs.QcdstreamError, match=r"same features.*counter-difference"):
        qs.cluster(counters, n_clusters=3)
    for row in range(30):
        counters[row, 50 + 9 * row :] -= counters.values[row, 49 + 9 * row]
        amounts[row, 50 + 9 * row] = np.nan
    with pytest.warns(qs.QcdstreamWarning) as caught:
        qs.cluster(counters, n_clusters=3, n_init=1)
    assert any(
        "'x1' in 30" in str(item.message) and "counter-difference" in str(item.message) for item in caught
    )
    found = qs.cluster(counters, n_clusters=3, transform="counter-difference")
    assert_close(
        np.sort(found.membership), np.sort(qs.cluster(amounts[:, 1:], n_clusters=3).membership), REFIT
    )
