"""The default method: the quantile cross-spectrum's Fourier coefficients, under a window learned from the data."""

from collections.abc import Callable
from typing import Self

import numpy as np

from qcdstream.execution.blocks import add
from qcdstream.execution.runner import Handle, Runner
from qcdstream.features import lagged
from qcdstream.features.method import Encoded, Method, Training
from qcdstream.pca.fit import components_of, largest_variance

# Features that together hold this share of the weighted variance are not worth computing.
_NEGLIGIBLE_SHARE = 1e-4
_MOST_SEARCH_COMPONENTS = 10


class Adaptive(Method):
    is_quantile_based = True
    searches_first = True

    @property
    def learns(self) -> tuple[str, ...]:
        return "feature_weight", "feature_fallback"

    @property
    def n_features(self) -> int:
        kept = self.state["feature_weight"] if self.state else lagged.distinct(self.lags, self.n_rows)
        return int(np.count_nonzero(kept))

    @property
    def longest_lag(self) -> int:
        return int(self.lags[self.state["feature_weight"].reshape(len(self.lags), -1).any(axis=1)].max())

    @property
    def variable_pairs(self) -> np.ndarray:
        weight = self.state["feature_weight"].reshape(len(self.lags), self.n_rows, self.n_rows)
        return np.array(np.nonzero(weight)[1:]) // len(self.options.levels)

    def default_components(self, n_series: int, n_clusters: int) -> int:
        return max(2, n_clusters - 1)

    def learn(self, runner: Runner, training: Training) -> Handle:
        shared = runner.share(self)
        evidence = runner.reduce(
            add, [runner.task(Adaptive._evidence, shared, part) for part in training.parts]
        )
        return runner.task(Adaptive._learned, shared, evidence, runner.task(len, training.whole))

    def _evidence(self, part: Encoded) -> lagged.LagEvidence:
        return lagged.LagEvidence.of(part.rows, self.n_variables, self.lags)

    def _learned(self, evidence: lagged.LagEvidence, n_series: int) -> Self:
        weights = lag_window(*evidence.variances, self.lags, n_series)
        return self.with_state({"feature_weight": weights, "feature_fallback": evidence.signal.mean})

    def features(self, block: Encoded) -> np.ndarray:
        return self._weighted(block, lagged.covariances)

    def noise_features(self, block: Encoded) -> np.ndarray:
        """The same features of the noise copy."""
        return self._weighted(block, lagged.noise)

    def search_space(self, sample: Encoded, n_components: int | None) -> np.ndarray:
        """By default, on the components that rise above noise."""
        sample = sample.affordable(self.n_features, 32, 1000)
        features = self.features(sample)
        components = components_of(features, n_components or _MOST_SEARCH_COMPONENTS, tolerance=1e-3)
        if n_components is None:
            floor = 2 * largest_variance(self.noise_features(sample))
            n_components = max(2, int(np.count_nonzero(components.variances > floor)))
        return components.project(features)[0][:, :n_components]

    def _weighted(self, block: Encoded, measure: Callable[..., np.ndarray]) -> np.ndarray:
        weight, fallback = (self.state[name].reshape(len(self.lags), -1) for name in self.learns)
        needed = weight.any(axis=1)
        columns = np.flatnonzero(weight[needed])
        weight, fallback = (table[needed].ravel()[columns].astype(np.float32) for table in (weight, fallback))
        features = np.empty((len(block), len(columns)), dtype=np.float32)
        for span in lagged.batches(block.rows, int(needed.sum())):
            values = measure(block.rows[span], self.n_variables, self.lags[needed])
            values = values.reshape(len(values), -1).take(columns, axis=1)
            # A covariance with few observed pairs says little, so it sits at the collection's mean.
            np.copyto(values, fallback, where=np.isnan(values))
            np.multiply(values, weight, out=features[span])
        return features


def lag_window(variance: np.ndarray, noise: np.ndarray, lags: np.ndarray, n_series: int) -> np.ndarray:
    """Shrink each (lag, a, b) to the variance of its signal, and weigh it by its lag's share of signal."""
    is_feature = lagged.distinct(lags, variance.shape[1])
    variance, noise = variance * is_feature, noise * is_feature
    lag_variance, lag_noise = variance.sum(axis=(1, 2)), noise.sum(axis=(1, 2))
    # Without a margin, half of the lags that are pure noise would get a weight.
    by_lag = _signal_share(lag_variance, (1 + 1 / np.sqrt(n_series)) * lag_noise)
    if not by_lag.any():
        by_lag = _signal_share(lag_variance, lag_noise)
    weights = np.sqrt(_signal_share(variance, noise)) * by_lag[:, None, None]
    if not weights.any():
        return np.sinc(0.1 * lags)[:, None, None] * is_feature
    shares = np.sort(weights**2 * variance, axis=None)
    smallest_kept = shares[np.searchsorted(np.cumsum(shares), _NEGLIGIBLE_SHARE * shares.sum())]
    return np.where(weights**2 * variance >= smallest_kept, weights, 0)


def _signal_share(variance: np.ndarray, noise: np.ndarray) -> np.ndarray:
    return 1 - np.divide(noise, variance, out=np.ones_like(variance), where=variance > noise)
