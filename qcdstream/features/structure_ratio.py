"""How far a collection's features stand out from their own sampling noise."""

import numpy as np

from qcdstream.features import lagged
from qcdstream.features.adaptive import Adaptive
from qcdstream.features.method import Encoded, Method
from qcdstream.pca.fit import components_of

_MOST_SERIES = 1000
_MATRIX_BYTES = 2**26
_TOLERANCE = 0.05  # on the direction; the variance is far nearer
_MOST_SEARCH_COMPONENTS = 10


def structure_ratio(sample: Encoded, method: Method) -> float:
    """The largest eigenvalue of the unweighted covariances over that of their noise copy."""
    columns = np.flatnonzero(lagged.distinct(method.lags, method.n_rows))
    rows = _affordable(sample, len(columns)).rows
    signal, noise = (
        _largest_variance(_gaps_at_mean(copy.reshape(len(rows), -1).take(columns, axis=1)))
        for copy in lagged.with_noise(rows, method.n_variables, method.lags)
    )
    return signal / max(noise, 1e-12)


def is_only_noise(ratio: float, n_series: int) -> bool:
    """Noise gives about the same ratio at any size, while real structure needs some series to show."""
    return bool(ratio < np.interp(n_series, [15, 150], [1.4, 2.0]))


def search_space(sample: Encoded, method: Adaptive, n_components: int | None) -> np.ndarray:
    """Scores in which to compare numbers of clusters: by default, on the components that rise above noise."""
    sample = _affordable(sample, method.n_features)
    features = method.features(sample)
    components = components_of(features, n_components or _MOST_SEARCH_COMPONENTS, tolerance=1e-3)
    if n_components is None:
        floor = 2 * _largest_variance(method.noise_features(sample))
        n_components = max(2, int(np.count_nonzero(components.variances > floor)))
    return components.project(features)[0][:, :n_components]


def _affordable(sample: Encoded, n_columns: int) -> Encoded:
    return sample[: int(np.clip(_MATRIX_BYTES // (4 * max(n_columns, 1)), 32, _MOST_SERIES))]


def _gaps_at_mean(matrix: np.ndarray) -> np.ndarray:
    undefined = np.isnan(matrix)
    if undefined.any():
        np.copyto(
            matrix, lagged.Moments.of(matrix, np.ones(len(matrix))).mean, where=undefined, casting="same_kind"
        )
    return matrix


def _largest_variance(matrix: np.ndarray) -> float:
    return float(components_of(matrix, 1, _TOLERANCE).variances[0]) if matrix.size else 0.0
