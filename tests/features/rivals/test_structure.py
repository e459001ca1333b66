import numpy as np
import pytest
from scipy import stats
from scipy.special import expit

from qcdstream import QcdstreamError
from qcdstream.features.rivals.structure import structure_features

TREND, SEASON, HURST, CHAOS, SERIAL, NONLINEAR, SKEW, KURTOSIS, ADJUSTED_SERIAL = range(9)


def structure_of(row, period=None):
    return structure_features(np.asarray(row, float)[None, :, None], period)[0]


def test_structure_measures_equal_their_definitions(rng):
    x = rng.gamma(8, size=200)
    x[1:] += 0.03 * x[:-1] ** 2
    z = stats.zscore(x)

    def scaled(statistic, a, b):
        return np.expm1(a * statistic) / (np.exp(a * statistic) + b)

    def forecast_error(degree):
        return np.polyfit(z[:-1], z[1:], degree, full=True)[1][0]

    autocorrelation = np.correlate(z, z, "full")[200:210] / 200
    apart = abs(z[:-1, None] - z[:-1]) + np.diag([np.inf] * 199)
    expected = {
        TREND: 1 - np.polyfit(np.arange(200), z, 3, full=True)[1][0] / 200,
        SEASON: 0,
        CHAOS: expit(np.log(abs(z[1:] - z[apart.argmin(axis=1) + 1]) / apart.min(axis=1)).mean()),
        SERIAL: scaled((autocorrelation**2).mean(), 7.53, 0.103) / scaled(1, 7.53, 0.103),
        NONLINEAR: scaled(200 * np.log(forecast_error(1) / forecast_error(3)), 0.069, 2.304),
        SKEW: scaled(abs(stats.skew(x)), 1.510, 5.993),
        KURTOSIS: scaled(stats.kurtosis(x, fisher=False), 2.273, 11567),
    }
    np.testing.assert_allclose(structure_of(x)[list(expected)], list(expected.values()), atol=1e-9)


def test_structure_finds_a_season_and_removes_it(rng):
    x = 3 * np.sin(np.arange(2400) * 2 * np.pi / 24) + rng.normal(size=2400)
    features = structure_of(x, period=24)
    assert features[SEASON] == pytest.approx(4.5 / 5.5, abs=0.02)
    assert features[SERIAL] > 0.8
    assert features[[TREND, ADJUSTED_SERIAL]].max() < 0.02
    with pytest.raises(QcdstreamError, match="two full seasons"):
        structure_of(x[:40], period=24)


def test_structure_recovers_known_exponents(rng):
    steps = np.arange(1, 4000)
    long_memory = np.convolve(rng.normal(size=8000), np.cumprod([1, *(steps - 0.7) / steps]), "valid")
    assert structure_of(long_memory)[HURST] == pytest.approx(0.8, abs=0.03)

    logistic_map = [0.3]
    for _ in range(2000):
        logistic_map.append(4 * logistic_map[-1] * (1 - logistic_map[-1]))
    assert structure_of(logistic_map)[CHAOS] == pytest.approx(expit(np.log(2)), abs=0.01)


@pytest.mark.parametrize("period", [None, 8])
def test_structure_of_awkward_series_is_in_range_and_their_own(rng, period):
    steps = np.arange(16.0)
    rows = [steps, steps % 2, steps == 15, 0 * steps + 0.1, 1e300 * rng.normal(size=16), np.exp(9 * steps)]
    features = structure_features(np.array(rows).reshape(3, 2, 16).mT, period)
    assert ((features >= 0) & (features <= 1)).all()
    np.testing.assert_allclose(features[2, :12], structure_of(rows[4] / 1e300, period), atol=1e-9)
