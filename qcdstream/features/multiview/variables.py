"""How much each variable counts: near copies share one weight, and one that few series have gets little or none."""

import numpy as np

from qcdstream.features.preparation import Prepared

_MOST_SERIES, _MOST_STEPS = 32, 2048
_FEWEST_PAIRS = 8
_UNRELATED_UP_TO, _COPY_FROM = 0.92, 0.96  # of the correlation
_FEWEST_HOLDERS = 5


def copy_strengths(prepared: Prepared) -> np.ndarray:
    """(variable, variable), from 0 to 1: how far two variables say the same in at least three series of four."""
    _, n_variables, length = prepared.values.shape
    steps = np.sort(np.random.default_rng(0).permutation(length)[:_MOST_STEPS])
    each = np.abs([correlations(_standard(values[:, steps])) for values in prepared.values[:_MOST_SERIES]])
    ordered = np.sort(each.reshape(-1, n_variables, n_variables), axis=0)
    if not len(ordered):
        return np.eye(n_variables)
    usual = np.take_along_axis(ordered, np.isfinite(ordered).sum(axis=0, keepdims=True) // 4, axis=0)[0]
    strengths = np.clip((np.nan_to_num(usual) - _UNRELATED_UP_TO) / (_COPY_FROM - _UNRELATED_UP_TO), 0, 1)
    return np.maximum(strengths, np.eye(n_variables))


def _standard(values: np.ndarray) -> np.ndarray:
    count = np.maximum((values == values).sum(axis=1, keepdims=True), 1)
    offsets = values - np.nansum(values, axis=1, keepdims=True, dtype=np.float64) / count
    size = np.nansum(np.abs(offsets), axis=1, keepdims=True) / count
    return (offsets / np.where(size > 0, size, 1)).astype(np.float32)


def correlations(rows: np.ndarray) -> np.ndarray:
    """Pearson's, of each pair of standardised rows over the steps at which both are observed."""
    is_seen = rows == rows
    seen, values = is_seen.astype(np.float32), np.where(is_seen, rows, np.float32(0))
    pairs = seen @ seen.T
    pairs[pairs < _FEWEST_PAIRS] = np.nan
    means = values @ seen.T / pairs
    variances = values**2 @ seen.T / pairs - means**2
    variances[variances < 1e-10] = np.nan
    return np.clip((values @ values.T / pairs - means * means.T) / np.sqrt(variances * variances.T), -1, 1)


def too_rare(has_variable: np.ndarray) -> np.ndarray:
    """Which variables too few series have to learn anything from. One on which some series depends is kept."""
    holders = has_variable.sum(axis=0)
    is_rare = holders < min(_FEWEST_HOLDERS, len(has_variable) / 2)
    return is_rare & ~has_variable[~has_variable[:, ~is_rare].any(axis=1)].any(axis=0)


def feature_weights(variables: np.ndarray, asked: np.ndarray, copies: np.ndarray) -> np.ndarray:
    """For features that are about the pairs `variables`, of which -1 is none. `asked` has each variable's weight."""
    first, second = variables
    asked, shared = np.append(asked, 1), np.append(1 / np.sqrt(copies @ (asked > 0) + (asked == 0)), 1)
    return (
        np.sqrt(asked[first] * asked[second]) * shared[first] * np.where(first == second, 1, shared[second])
    )
