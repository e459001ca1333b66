"""Whether a collection has any structure beyond noise."""

import numpy as np
from scipy.special import betaincinv

from qcdstream.execution.runner import Runner
from qcdstream.features import lagged
from qcdstream.features.adaptive import Adaptive
from qcdstream.features.method import Encoded, Method, Training
from qcdstream.features.stretches import N_STRETCHES, Halves, standard_ranks
from qcdstream.pca.fit import components_of, largest_variance

_MOST_SERIES = 1000
_TOLERANCE = 0.05  # on the direction; the variance is far nearer
_FEWEST_COMPARED, _ENOUGH_COMPARED, _FEW = 6, 12, 40
_FAIR_RATIO, _CLEAR_RATIO = 1.5, 5.0
_FALSE_ALARMS = 0.01
_LASTING_CORRELATION = 0.05
_LEAST_AGREEMENT = 0.05  # summed squared correlations: among many series, even less would be beyond chance


def structure_ratio(sample: Encoded, method: Method) -> float:
    """The largest eigenvalue of the unweighted covariances over that of their noise copy."""
    columns = np.flatnonzero(lagged.distinct(method.lags, method.n_rows))
    rows = _affordable(sample, len(columns)).rows
    signal, noise = (
        largest_variance(_gaps_at_mean(copy.reshape(len(rows), -1).take(columns, axis=1)))
        for copy in lagged.with_noise(rows, method.n_variables, method.lags)
    )
    return signal / max(noise, 1e-12)


def shows_structure(method: Method, readings: np.ndarray, ratio: float) -> bool:
    """Whether series that are alike at one end of the record are alike at the other, or the `ratio` is clear.

    Each end is ranked, weighted and reduced on its own, so that one process gives two independent sets of scores.
    The ratio is the sharper test among few series, but it takes the slow swings of persistent ones for structure.
    """
    if not method.is_quantile_based:
        return True
    tested = method if method.names else Adaptive(method.options, method.length, method.n_variables)
    halves = Halves.apart(tested, readings)
    ends, can_compare = (halves.first, halves.second), len(halves) >= _FEWEST_COMPARED
    is_persistent = can_compare and _is_persistent(halves.first, method)
    if not is_persistent and ratio >= (_CLEAR_RATIO if len(halves) >= _ENOUGH_COMPARED else _FAIR_RATIO):
        return True
    if not can_compare:
        return False
    if not tested.names:
        return _agree([_own_scores(tested, end) for end in ends], _FALSE_ALARMS)
    # Series that wander are at different levels, though one process made them.
    names = [name for name in tested.names if not (is_persistent and name == "level")] or tested.names
    return any(
        _agree([tested.view_scores(name, end) for end in ends], _FALSE_ALARMS / len(names)) for name in names
    )


def _is_persistent(sample: Encoded, method: Method) -> bool:
    """Whether some variable is still like itself half a stretch later, and at every lag on the way."""
    n_observed = np.bitwise_count(sample.rows[:, -1]).sum(
        axis=1
    )  # of one end, which is under half the record
    lags = np.unique(
        np.linspace(0, max(1, np.quantile(n_observed, 0.25) // N_STRETCHES), 12).astype(np.int64)
    )
    rows = _affordable(sample, len(lags) * method.n_rows**2).rows
    moments = lagged.Moments.of(lagged.covariances(rows, method.n_variables, lags), np.ones(len(rows)))
    own = np.einsum("haa->ha", moments.mean).reshape(len(lags), method.n_variables, -1).sum(axis=2)
    return bool((own > _LASTING_CORRELATION * own[0]).all(axis=0).any())


def _own_scores(method: Method, end: Encoded) -> np.ndarray:
    end = _affordable(end, method.n_features)
    rows = method.learn(Runner(), Training(end, [end], None)).features(end)
    return components_of(rows, 3, _TOLERANCE).project(rows)[0]


def _agree(ends: list[np.ndarray], false_alarms: float) -> bool:
    """Whether the leading scores depend on each other, whichever way round: a series may change at half-time."""
    n_series = len(ends[0])
    tests = [[standard_ranks(scores[:, : 2 if n_series < _FEW else 3]) for scores in ends]]
    if n_series < _FEW:  # their ranks could not show even a perfect split to be more than chance
        tests.append([scores[:, :1] - scores[:, 0].mean() for scores in ends])
    return any(
        _is_beyond_chance(_orthonormal(one), _orthonormal(other), false_alarms) for one, other in tests
    )


def _is_beyond_chance(first: np.ndarray, second: np.ndarray, false_alarms: float) -> bool:
    correlations = first.T @ second
    if not correlations.size:
        return False
    # Pillai's trace of independent sets is very nearly a scaled beta variable.
    size, most = correlations.size, min(correlations.shape)
    by_chance = most * betaincinv(size / 2, (most * (len(first) - 1) - size) / 2, 1 - false_alarms)
    return bool(np.sum(correlations**2) > max(by_chance, _LEAST_AGREEMENT))


def _orthonormal(columns: np.ndarray) -> np.ndarray:
    basis, lengths, _ = np.linalg.svd(columns, full_matrices=False)
    return basis[:, lengths > 1e-6 * lengths.max(initial=0)]


def _affordable(sample: Encoded, n_columns: int) -> Encoded:
    return sample.affordable(n_columns, 32, _MOST_SERIES)


def _gaps_at_mean(matrix: np.ndarray) -> np.ndarray:
    undefined = np.isnan(matrix)
    if undefined.any():
        np.copyto(
            matrix, lagged.Moments.of(matrix, np.ones(len(matrix))).mean, where=undefined, casting="same_kind"
        )
    return matrix
