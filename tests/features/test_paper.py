import json

import numpy as np
import pytest
from scipy.spatial.distance import pdist, squareform
from scipy.stats import rankdata

import qcdstream as qs

CASES = ["even", "window_edge", "odd_three_variables", "one_variable", "ties", "mostly_zero", "epanechnikov"]


@pytest.mark.parametrize("name", CASES)
def test_spectrum_matches_quantspec(reference, name):
    case = json.loads((reference / "periodogram.json").read_text())[name]
    options = {key: case[key] for key in ("levels", "kernel", "bandwidth")}
    found = qs.spectrum(np.array([case["x"]], dtype=float), **options)
    assert found.dims == ("series", "frequency", "variable", "level", "variable2", "level2")
    np.testing.assert_allclose(
        found[0], np.array(case["real"]) + 1j * np.array(case["imag"]), rtol=0, atol=1e-10
    )


@pytest.mark.parametrize(("length", "bandwidth"), [(60, 0.1), (61, 0.3), (40, 1.0), (41, 1.0)])
def test_gaps_are_corrected_lag_by_lag(length, bandwidth):
    random = np.random.default_rng(length)
    values = np.where(random.random((length, 2)) < 0.2, np.nan, random.standard_normal((length, 2)))
    seen = np.isfinite(values).T
    rows = (rankdata(values, axis=0, nan_policy="omit") / seen.sum(axis=1)).T <= 0.5
    rows = (rows - rows.sum(axis=1, keepdims=True) / seen.sum(axis=1, keepdims=True)) * seen
    covariances = [
        np.roll(rows, -lag, axis=1) @ rows.T / (np.roll(seen, -lag, axis=1) * 1.0 @ seen.T)
        for lag in range(length)
    ]
    periodogram = np.fft.fft(covariances, axis=0) / (2 * np.pi)
    steps = np.arange(length)
    distance = np.minimum((steps - steps[:, None]) % length, (steps[:, None] - steps) % length)
    windows = (distance <= bandwidth * length / 2) & (steps > 0)
    expected = [periodogram[window].mean(axis=0) for window in windows[: length // 2 + 1]]
    found = qs.spectrum(values[None], levels=[0.5], bandwidth=bandwidth)
    np.testing.assert_allclose(found[0, :, :, 0, :, 0], expected, atol=1e-12)


def test_spectra_and_distances_are_lazy_and_agree(three_kinds, no_compute):
    series = three_kinds[::10, :200].copy()
    series[1] = np.nan
    with no_compute():
        spectra, distances = qs.spectrum(series), qs.distances(series)
    parts = spectra.values.reshape(6, -1).view(float)
    expected = squareform(pdist(parts))
    expected[1, 1] = np.nan
    assert np.isnan(spectra[1]).all()
    np.testing.assert_allclose(distances, expected, atol=1e-12)
    assert distances.series2.values.tolist() == series.series.values.tolist()


def test_all_components_give_the_distances_without_pca(three_kinds):
    series = three_kinds[::4, :300]
    result = qs.cluster(series, method="paper", n_clusters=3, fuzziness=1.2, n_components="all")
    np.testing.assert_allclose(qs.distances(result), qs.distances(series), rtol=1e-5, atol=1e-9)


def test_coherency_is_the_normalised_spectrum(three_kinds):
    spectrum, coherency = (function(three_kinds[:1]).values[0] for function in (qs.spectrum, qs.coherency))
    expected = spectrum[:, 0, 0, 1, 2] / np.sqrt(spectrum[:, 0, 0, 0, 0] * spectrum[:, 1, 2, 1, 2])
    np.testing.assert_allclose(coherency[:, 0, 0, 1, 2], expected)
    assert np.abs(coherency).max() == pytest.approx(1)
