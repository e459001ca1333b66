"""Autocorrelations and cross-correlations (after D'Urso and Maharaj)."""

from collections.abc import Sequence

import numpy as np

from qcdstream.features.method import SummaryMethod
from qcdstream.features.preparation import Prepared


class Correlation(SummaryMethod):
    @property
    def n_features(self) -> int:
        return self.n_variables * (self.n_variables - 1) // 2 + len(self._own_lags) * self.n_variables**2

    @property
    def _own_lags(self) -> list[int]:
        return [lag for lag in self.options.lags or [1] if lag]

    @property
    def variable_pairs(self) -> np.ndarray:
        ordered = np.indices((self.n_variables,) * 2).reshape(2, -1)
        return np.hstack([np.triu_indices(self.n_variables, 1), *[ordered] * len(self._own_lags)])

    def summarise(self, prepared: Prepared) -> np.ndarray:
        return correlation_features(prepared.by_time, self._own_lags)


def correlation_features(values: np.ndarray, lags: Sequence[int]) -> np.ndarray:
    """The correlation of each pair of distinct variables at lag 0, then of each ordered pair at each lag.

    Each is a mean over the steps at which both values are observed, and 0 if there are none.
    """
    n_series, length, n_variables = values.shape
    rows = np.ascontiguousarray(values.transpose(0, 2, 1))
    observed = (~np.isnan(rows)).astype(np.float64)
    rows = standardise(rows)

    def at(lag: int) -> np.ndarray:
        later, earlier = np.s_[..., lag:], np.s_[..., : max(length - lag, 0)]
        pairs = observed[later] @ observed[earlier].mT
        # The pairs are a subset of what was standardised, so their mean can stray beyond ±1.
        return np.clip(rows[later] @ rows[earlier].mT / np.maximum(pairs, 1), -1, 1)

    a, b = np.triu_indices(n_variables, 1)
    return np.hstack([at(0)[:, a, b], *(at(lag).reshape(n_series, n_variables**2) for lag in lags if lag)])


def standardise(rows: np.ndarray) -> np.ndarray:
    """Give the observed values along the last axis mean 0 and variance 1. Gaps and constant rows become 0."""
    gaps = np.isnan(rows)
    count = np.maximum(rows.shape[-1] - gaps.sum(axis=-1, keepdims=True), 1)
    rows = np.where(gaps, 0.0, rows)
    # Dividing by the peak keeps squares in range, and makes the mean of a constant row exact.
    peak = abs(rows).max(axis=-1, keepdims=True)
    rows /= np.where(peak > 0, peak, 1)
    rows -= rows.sum(axis=-1, keepdims=True) / count
    rows[gaps] = 0
    spread = np.sqrt(np.vecdot(rows, rows)[..., None] / count)
    return rows / np.where(spread > 0, spread, 1)
