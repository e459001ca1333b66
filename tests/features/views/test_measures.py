"""Each view's features against a plain statement of their definition."""

import numpy as np
import pandas as pd
import pytest

from qcdstream.features.catalogue import method_for
from qcdstream.features.standardising import QUANTILES
from qcdstream.features.timeline import HOURS, MONTHS, WEEKDAYS, Timeline
from qcdstream.settings.fit import FeatureOptions
from tests.tolerances import SINGLE_PRECISION, assert_close

TIMES = pd.date_range("2024-03-20", periods=500, freq="h")  # clocks in Paris go forward on the 31st
LEVELS = [0.1, 0.5, 0.9]


@pytest.fixture(scope="module")
def values():
    random = np.random.default_rng(0)
    values = np.exp(0.1 * random.standard_normal((6, len(TIMES), 2)).cumsum(axis=1))
    values[:4][random.random(values[:4].shape) < 0.1] = np.nan
    return values


@pytest.fixture(scope="module")
def measured(values):
    method = method_for(FeatureOptions(views="all"), len(TIMES), 2, Timeline(TIMES.values, "Europe/Paris"))
    encoded, _ = method.encode(values)
    found = {name: method.view(name).referring_to(encoded).measure(encoded) for name in method.names}
    return found | {"lags": method.view_lags}


def standard(values):
    return (values - np.nanmean(values, axis=1, keepdims=True)) / np.nanstd(values, axis=1, keepdims=True)


def quantiles(values):
    return np.moveaxis(np.nanquantile(values, QUANTILES, axis=1), 0, -1)


def indicators(series):
    shares = pd.DataFrame(series).rank(pct=True)
    return pd.concat(
        [shares[name].le(level).where(shares[name].notna()) for name in shares for level in LEVELS], axis=1
    )


def test_shape_and_level(values, measured):
    assert_close(measured["shape"], np.arcsinh(quantiles(standard(values))), SINGLE_PRECISION)
    unit = np.median(np.nanstd(values, axis=1), axis=0) / 10
    assert_close(measured["level"], np.arcsinh(quantiles(values) / unit[:, None]), SINGLE_PRECISION)


def test_roughness(values, measured):
    z = standard(values)
    distances = np.stack(
        [np.nanmean(abs(z[:, lag:] - z[:, :-lag]), axis=1) for lag in measured["lags"][1:]], axis=-1
    )
    expected = np.concatenate(
        [np.log(0.01 + distances), np.arcsinh(30 * quantiles(np.diff(z, axis=1)))], axis=2
    )
    assert_close(measured["roughness"], expected, SINGLE_PRECISION)


@pytest.mark.parametrize("view", ["dynamics", "changes"])
def test_lagged_correlations(values, measured, view):
    rows = standard(
        indicators(values[1] if view == "dynamics" else np.diff(values[1], axis=0)).to_numpy(float)[None]
    )[0]
    for index, lag in enumerate(measured["lags"]):
        expected = np.nanmean(rows[: len(rows) - lag, :, None] * rows[lag:, None, :], axis=0)
        assert_close(measured[view][1, index], expected, SINGLE_PRECISION)


def test_the_calendar_is_in_local_time(values, measured):
    local = TIMES.tz_localize("UTC").tz_convert("Europe/Paris")
    z = pd.Series(standard(values)[2, :, 1]).clip(-3, 3)
    z, found = z - z.mean(), measured["calendar"][2, 1]
    assert_close(found[HOURS], z.groupby([local.day_of_week >= 5, local.hour]).mean(), SINGLE_PRECISION)
    assert_close(found[WEEKDAYS], z.groupby(local.day_of_week).mean(), SINGLE_PRECISION)
    assert_close(found[MONTHS], z.groupby(local.month).mean().reindex(range(1, 13)), SINGLE_PRECISION)


def test_comovement_is_over_the_steps_that_both_have(values, measured):
    bands = standard(np.array([indicators(each[:, :1]).to_numpy(float).sum(axis=1) for each in values]))
    expected = np.nanmean(bands[:, None] * bands, axis=2)
    np.fill_diagonal(expected, np.sort(expected)[:, -2])
    assert_close(measured["comovement"][:, 0], expected, SINGLE_PRECISION)


@pytest.mark.parametrize(
    ("step", "length", "cycles"),
    [
        ("h", 47, []),
        ("h", 48, [HOURS]),
        ("D", 14, [WEEKDAYS]),
        ("D", 730, [WEEKDAYS, MONTHS]),
        ("MS", 24, [MONTHS]),
    ],
)
def test_a_cycle_must_be_resolved_and_come_twice(step, length, cycles):
    assert Timeline(pd.date_range("2021-01-01", periods=length, freq=step).values).cycles == cycles
