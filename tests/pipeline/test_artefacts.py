"""What would pass for behaviour, and is not: gaps, dead channels, another period, another clock."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.signal import lfilter
from sklearn.metrics import adjusted_rand_score

import qcdstream as qs
from tests.incidental import undescribed

pytestmark = undescribed

KIND, IS_FAULTY = np.arange(90) % 3, np.arange(90) // 3 % 2 == 1
STEPS = np.arange(1000)
lacking_variables = pytest.mark.filterwarnings("ignore:Placed 45 of 90")


def autoregressions(memories=(0.2, 0.5, 0.8), n_variables=1, seed=0):
    noise = np.random.default_rng(seed).normal(size=(len(KIND), len(STEPS), n_variables))
    memory = np.array(memories)[KIND]
    return np.array(
        [lfilter([np.sqrt(1 - a**2)], [1, -a], e, axis=0) for a, e in zip(memory, noise, strict=True)]
    )


def dated(values, start="2024-01-01"):
    times = pd.date_range(start, periods=values.shape[1], freq="h")
    return xr.DataArray(
        values, {"time": times, "variable": list("abc")[: values.shape[2]]}, ("series", "time", "variable")
    )


@pytest.mark.parametrize("views", [None, "all"])
def test_clusters_that_follow_an_outage_are_said_to(views):
    values = autoregressions() + 1.5 * np.sin(2 * np.pi * STEPS / 24)[:, None]
    values[np.ix_(IS_FAULTY, STEPS % 24 < 8)] = np.nan
    with pytest.warns(qs.QcdstreamWarning, match="Gaps, and not only behaviour"):
        qs.cluster(dated(values), n_clusters=3, views=views)


@pytest.mark.parametrize("views", [None, "all"])
def test_gaps_that_merely_go_with_a_kind_are_no_artefact(views):
    values = autoregressions()
    values[KIND == 1, 600:] = np.nan
    assert adjusted_rand_score(KIND, qs.cluster(dated(values), n_clusters=3, views=views).label) > 0.95


@lacking_variables
def test_series_without_the_one_telling_variable_are_not_placed_with_confidence():
    values = np.concatenate([autoregressions(), autoregressions([0.5] * 3, 2, seed=1)], axis=2)
    values[IS_FAULTY, :, 0] = np.nan
    with pytest.warns(qs.QcdstreamWarning, match="lack the same variables"):
        result = qs.cluster(values, n_clusters=3, missing_variables="use_rest", stability=True)
    assert result.confidence[IS_FAULTY].max() < 0.8
    assert result.confidence[~IS_FAULTY].mean() > 0.9


@lacking_variables
def test_a_channel_dead_at_zero_is_a_lacking_variable():
    values = autoregressions(n_variables=3)
    values[IS_FAULTY, :, 0] = 0
    result = qs.cluster(values, n_clusters=3, views="all")
    assert adjusted_rand_score(KIND, result.label) > 0.95
    assert not result.variable_used[IS_FAULTY, 0].any()


def test_a_source_without_a_variable_is_placed_by_the_rest():
    series = dated(autoregressions(n_variables=3))
    result = qs.cluster(series, n_clusters=3, views="all")
    with pytest.warns(qs.QcdstreamWarning, match="'b' in 90"):
        placed = qs.assign(result, series.sel(variable=["c", "a"]))
    assert placed.variable_used.values.tolist() == [[True, False, True]] * 90
    assert (placed.label == result.label).mean() > 0.95


def test_another_period_cannot_use_comovement_and_says_so():
    own = autoregressions([0.5] * 3)
    values = own + autoregressions([0.5] * 3, seed=1)[KIND]
    result = qs.cluster(dated(values), n_clusters=3, views="all")
    with pytest.warns(qs.QcdstreamWarning, match="on comovement, which cannot be used:"):
        qs.assign(result, dated(values, "2025-01-01"))
    with pytest.warns(qs.QcdstreamWarning, match="in 1 of 2 windows"):
        qs.track(result, dated(np.hstack([values, values])), window=1000, stride=1000)


@pytest.fixture(scope="module")
def peaks():
    """A wide table in Tokyo's time, whose kinds peak eight hours apart."""
    values = autoregressions([0.5] * 3)[..., 0] + np.sin(2 * np.pi * (STEPS - 8 * KIND[:, None]) / 24)
    times = pd.date_range("2024-01-01", periods=len(STEPS), freq="h", tz="Asia/Tokyo", name="time")
    return pd.DataFrame(values.T, times, [f"s{index:02}" for index in range(90)])


def test_the_calendar_stays_on_the_clock_of_the_fit(peaks, tmp_path):
    naive, local = peaks.tz_localize(None), {"timezone": "Asia/Tokyo"}
    qs.ingest(naive, tmp_path / "local.zarr", **local)
    for fitted, placed, options in [
        (peaks, peaks, local),
        (peaks, naive, local),
        (naive, peaks, local),
        (tmp_path / "local.zarr", naive, {}),
        (tmp_path / "local.zarr", peaks, {}),
    ]:
        result = qs.cluster(fitted, n_clusters=3, views="calendar")
        assert (qs.assign(result, placed, **options).label == result.label).all()


def test_times_with_and_without_a_zone_are_not_matched_in_silence(peaks):
    both = [peaks, peaks.tz_localize(None)]
    for fitted, placed in (both, both[::-1]):
        result = qs.cluster(fitted, n_clusters=3, views="calendar")
        with pytest.warns(qs.QcdstreamWarning, match="have no zone"):
            qs.assign(result, placed)
