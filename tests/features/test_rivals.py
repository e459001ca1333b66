import json

import numpy as np
import pytest
from scipy import stats
from scipy.special import expit
from sklearn.decomposition import PCA

from qcdstream import QcdstreamError
from qcdstream.features.rivals.correlation import correlation_features
from qcdstream.features.rivals.structure import structure_features
from qcdstream.features.rivals.vpca import fit_vpca, vpca_features
from qcdstream.features.rivals.wavelet import default_scales, wavelet_features

TREND, SEASON, HURST, CHAOS, SERIAL, NONLINEAR, SKEW, KURTOSIS, ADJUSTED_SERIAL = range(9)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def structure_of(row, period=None):
    return structure_features(np.asarray(row, float)[None, :, None], period)[0]


def test_wavelet_features_match_waveslim(reference):
    case = json.loads((reference / "wavelet.json").read_text())
    expected = np.concatenate([case["wavelet_variance"], case["wavelet_correlation"]]).ravel()
    np.testing.assert_allclose(wavelet_features(np.array([case["x"]]), 4)[0], expected, rtol=0, atol=1e-10)


@pytest.mark.parametrize(("length", "default", "most"), [(16, 1, 2), (93, 3, 4), (94, 3, 5), (8760, 8, 11)])
def test_wavelet_scales_must_fit_the_series(rng, length, default, most):
    values = rng.normal(size=(2, length, 2))
    assert default_scales(length) == default
    assert np.isfinite(wavelet_features(values, most)).all()
    with pytest.raises(QcdstreamError, match=f"1 to {most} wavelet scales"):
        wavelet_features(values, most + 1)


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
    assert (features[:, 1:] == 0).all()
    assert (features[1:] == 0).all()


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


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("period", [None, 8])
def test_structure_of_awkward_series_is_in_range_and_their_own(rng, period):
    steps = np.arange(16.0)
    rows = [steps, steps % 2, steps == 15, 0 * steps + 0.1, 1e300 * rng.normal(size=16), np.exp(9 * steps)]
    features = structure_features(np.array(rows).reshape(3, 2, 16).mT, period)
    assert ((features >= 0) & (features <= 1)).all()
    np.testing.assert_allclose(features[2, :12], structure_of(rows[4] / 1e300, period), atol=1e-9)


def test_vpca_distance_is_the_spatially_weighted_one(rng):
    values = rng.normal(size=(12, 30, 3))
    values[..., 1] = values[..., 1].cumsum(axis=1)
    mean, projection = fit_vpca(values)
    kept = min(PCA(0.9).fit(values[..., a]).n_components_ for a in range(3))
    assert projection.shape == (3, 30, kept)

    reduced = np.hstack([PCA(kept).fit_transform(values[..., a]) for a in range(3)])
    places, width = np.array(list(np.ndindex(3, kept))), 1 - 1 / kept
    weights = stats.multivariate_normal([0, 0], width**2).pdf(places[:, None] - places)
    difference, features = reduced[1:] - reduced[0], vpca_features(values, mean, projection)
    np.testing.assert_allclose(
        ((features[1:] - features[0]) ** 2).sum(axis=1), np.vecdot(difference @ weights, difference)
    )


def test_vpca_with_one_component_keeps_plain_distances(rng):
    values = rng.normal(size=(8, 1, 2)) * rng.normal(size=(1, 20, 2))
    features = vpca_features(values, *fit_vpca(values))
    assert features.shape == (8, 2)
    assert np.linalg.norm(features[0] - features[1]) == pytest.approx(np.linalg.norm(values[0] - values[1]))
