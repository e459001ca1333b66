import numpy as np
from scipy import stats

from qcdstream.features.rivals.correlation import correlation_features
from tests.tolerances import assert_close


def test_correlations_use_the_observed_pairs(rng):
    values = rng.normal(5, 2, size=(3, 80, 2))
    values[rng.random(values.shape) < 0.2] = np.nan
    for series, features in zip(values, correlation_features(values, [1, 7]), strict=True):
        z = stats.zscore(series, nan_policy="omit")
        lagged = [np.nanmean(z[lag:, a] * z[:-lag, b]) for lag in (1, 7) for a in (0, 1) for b in (0, 1)]
        np.testing.assert_allclose(features, [np.nanmean(z[:, 0] * z[:, 1]), *lagged])


def test_correlations_without_pairs_or_variance_are_zero(rng):
    values = rng.normal(size=(3, 40, 2))
    values[0, ::2], values[1], values[2] = np.nan, np.nan, 0.1
    features = correlation_features(values, [1, 50])
    assert_close(features[:, 1:], 0)
    assert_close(features[1:], 0)
