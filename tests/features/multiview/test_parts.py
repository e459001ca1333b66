"""Each part's features against a direct computation, and the kernels against their plain routes."""

import numpy as np
import pandas as pd
import pytest

from qcdstream.features.bitcounts import stretch_edges
from qcdstream.features.multiview import batch as batches
from qcdstream.features.multiview.batch import WHOLE, Batch
from qcdstream.features.multiview.view import Layout, all_parts
from qcdstream.features.multiview.views import calendar, roughness
from qcdstream.features.preparation import prepare
from qcdstream.features.standardising import QUANTILES
from qcdstream.features.timeline import Timeline
from tests.tolerances import OTHER_ROUTE, assert_close

LENGTH, LAGS = 1100, np.array([0, 1, 5, 90])
TIMELINE = Timeline(pd.date_range("2024-01-01", periods=LENGTH, freq="h").values)


@pytest.fixture(scope="module")
def batch():
    random = np.random.default_rng(0)
    values = random.standard_normal((3, LENGTH, 2)).cumsum(axis=1) + random.gamma(2, 1, (3, LENGTH, 2))
    values[1, :700], values[2, random.random(LENGTH) < 0.1, 0] = np.nan, np.nan
    return Batch(prepare(values), [0.1, 0.5, 0.9])


def features(name, batch, half=WHOLE):
    kind = next(kind for kind in all_parts() if kind.name == name)
    part = kind(Layout(2, 3, LENGTH, LAGS, TIMELINE.times, ()), TIMELINE)
    stored = part.measure(batch).reshape(len(batch), *part.stored_shape).astype(part.stored_as)
    return part.features(stored, half, np.ones(part.width))


def test_each_half_has_its_own_quantiles_and_moments(batch):
    for series in range(3):
        row = batch.standard[series, 0]
        is_odd = np.searchsorted(batch.edges[series, 1:-1], np.arange(LENGTH), "right") % 2 == 1
        is_seen = np.isfinite(batch.standard[series]).any(axis=0)
        assert abs((is_seen & is_odd).sum() - (is_seen & ~is_odd).sum()) <= batch.n_stretches
        for half, is_in in ((1, ~is_odd), (2, is_odd)):
            own, changes = row[is_in], np.diff(row)[is_in[:-1]]
            assert_close(batch.quantiles[series, half, 0], np.nanquantile(own, QUANTILES), OTHER_ROUTE)
            assert_close(
                batch.change_quantiles[series, half, 0], np.nanquantile(changes, QUANTILES), OTHER_ROUTE
            )
            assert_close(batch.half_moments[series, half, 0], [np.nanmean(own), np.nanstd(own)], OTHER_ROUTE)


def test_features_are_what_their_names_say(batch):
    values = batch.prepared.values[1, 0]
    standard = (values - np.nanmean(values)) / np.nanstd(values)
    assert_close(features("level", batch)[1, :11], np.arcsinh(np.nanquantile(values, QUANTILES)), OTHER_ROUTE)
    assert_close(
        features("shape", batch)[1, :11], np.arcsinh(np.nanquantile(standard, QUANTILES)), OTHER_ROUTE
    )
    distances = [np.nanmean(np.abs(standard[lag:] - standard[:-lag])) for lag in LAGS[1:]]
    assert_close(features("variogram", batch)[1, :3], np.log(0.01 + np.array(distances)), OTHER_ROUTE)
    assert_close(features("curve", batch)[1, :LENGTH], np.clip(standard, -3, 3), 0.02)
    is_low = pd.Series(np.where(values == values, values <= np.nanmedian(values), np.nan))
    assert_close(features("dynamics", batch)[1, 4], is_low.autocorr(1), 0.01)
    is_monday = TIMELINE.local.day_of_week == 0
    assert_close(
        features("calendar", batch)[1, 48], np.nanmean(standard[is_monday]) - np.nanmean(standard), 0.01
    )


def test_wavelets_tell_a_quick_rise_from_a_quick_fall():
    saw = np.tile(np.arange(LENGTH) % 20.0, (2, 2, 1)).transpose(0, 2, 1)
    saw[1] = saw[1, ::-1]
    falling, rising = features("wavelets", Batch(prepare(saw), [0.5])).reshape(2, 2, 5, -1)[:, 0, :, 0]
    assert_close(falling[0], rising[0], 0.01)
    assert falling[2] < -2 < 2 < rising[2]


def test_the_plain_routes_give_what_the_kernels_do(batch):
    standard, edges, masks = batch.standard, batch.edges, np.ascontiguousarray(batch.rows[:, -2:])
    calls = [
        (stretch_edges, (masks, 16)),
        (batches._half_moments, (standard, edges)),
        (roughness._distance_sums, (standard, edges, LAGS[1:])),
        (roughness._detail_sums, (standard, edges, np.array([False, True, True, False, False, False]))),
        (calendar._cell_sums, (standard, edges, TIMELINE.cells)),
    ]
    for kernel, arguments in calls:
        assert_close(kernel.plain(*arguments), kernel(*arguments), 10 * OTHER_ROUTE)
