"""Lagged covariances of indicator rows, their sampling noise, and what a sample of series says about both."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from qcdstream.features.bitcounts import N_LANES, lagged_covariances, stretch_edges
from qcdstream.slices import spans

_N_STRETCHES = 16
_BATCH_BYTES = 2**21


def covariances(rows: np.ndarray, n_variables: int, lags: np.ndarray) -> np.ndarray:
    """(series, lag, a, b): row a now with row b `lag` steps later. NaN where too few such pairs are observed."""
    return lagged_covariances(rows, n_variables, lags, np.zeros((len(rows), 2), np.int64))[0]


def with_noise(rows: np.ndarray, n_variables: int, lags: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Covariances, and a copy of them in which the signal cancels.

    The copy is the mean of ±(product − covariance), with the sign alternating between stretches of time. Taking off
    the covariance makes it cancel even where gaps leave more pairs under one sign than under the other. It is NaN
    where all are under one.
    """
    edges = stretch_edges(rows[:, -n_variables:], _N_STRETCHES)
    whole, contrast = lagged_covariances(rows, n_variables, lags, edges)
    return whole, contrast


def noise(rows: np.ndarray, n_variables: int, lags: np.ndarray) -> np.ndarray:
    return np.nan_to_num(with_noise(rows, n_variables, lags)[1], copy=False)


def per_deviation(rows: np.ndarray, n_variables: int) -> np.ndarray:
    """(series, 1, a, b): what turns a covariance into a correlation; 0 for a constant row."""
    counts = np.bitwise_count(rows).sum(axis=2)
    observed = counts[:, -n_variables:].repeat(rows.shape[1] // n_variables - 1, axis=1)
    shares = counts[:, :-n_variables] / np.maximum(observed, 1)
    deviation = np.sqrt(shares * (1 - shares)).astype(np.float32)
    inverse = np.divide(1, deviation, out=np.zeros_like(deviation), where=deviation > 0)
    return inverse[:, None, :, None] * inverse[:, None, None, :]


def distinct(lags: np.ndarray, n_rows: int) -> np.ndarray:
    """Which (lag, a, b) are features: at lag 0, (a, b) repeats (b, a) and (a, a) says nothing of dynamics."""
    return (lags > 0)[:, None, None] | np.triu(np.ones((n_rows, n_rows), dtype=bool), k=1)


def spaced_lags(longest: int) -> list[int]:
    """Every lag up to 8, and then two to an octave.

    >>> spaced_lags(50)
    [1, 2, 3, 4, 5, 6, 7, 8, 11, 16, 23, 32, 45]
    """
    lags = [*range(1, 8), *(round(8 * 2 ** (half_octaves / 2)) for half_octaves in range(60))]
    return [lag for lag in lags if lag <= longest]


def batches(rows: np.ndarray, n_lags: int) -> Iterator[slice]:
    """Runs of series whose covariances fit in the cache."""
    yield from spans(len(rows), N_LANES * max(1, _BATCH_BYTES // (4 * N_LANES * n_lags * rows.shape[1] ** 2)))


@dataclass(frozen=True)
class Moments:
    """Weighted count, sum and sum of squares of each feature, over the series in which it is defined."""

    totals: np.ndarray

    @classmethod
    def of(cls, values: np.ndarray, weights: np.ndarray) -> Self:
        """`weights` is (series,), or (group, series) for moments by group."""
        defined = ~np.isnan(values)
        filled = np.where(defined, values, 0).astype(np.float64)
        return cls(np.stack([np.tensordot(weights, term, axes=1) for term in (defined, filled, filled**2)]))

    def __add__(self, other: Self) -> Self:
        return type(self)(self.totals + other.totals)

    @property
    def count(self) -> np.ndarray:
        return self.totals[0]

    @property
    def mean(self) -> np.ndarray:
        return self._per_series(self.totals[1])

    @property
    def variance(self) -> np.ndarray:
        square = self._per_series(self.totals[2])
        variance = square - self.mean**2
        return np.where(variance > 1e-12 * square, variance, 0)  # the rest is rounding

    def _per_series(self, total: np.ndarray) -> np.ndarray:
        return np.divide(total, self.count, out=np.zeros_like(total), where=self.count > 0)


@dataclass(frozen=True)
class LagEvidence:
    """How much each covariance varies across series, and how much its noise copy does."""

    signal: Moments
    noise: Moments

    @property
    def variances(self) -> tuple[np.ndarray, np.ndarray]:
        """Of the covariances and of their noise. Where the noise is mostly unknown, it is taken to be all."""
        variance = self.signal.variance
        return variance, np.where(2 * self.noise.count < self.signal.count, variance, self.noise.variance)

    def __add__(self, other: Self) -> Self:
        return type(self)(self.signal + other.signal, self.noise + other.noise)

    @classmethod
    def of(
        cls, rows: np.ndarray, n_variables: int, lags: np.ndarray, factors: np.ndarray | None = None
    ) -> Self:
        """Each series' covariances are first multiplied by its `factors`, if there are any."""

        def of_batch(span: slice) -> Any:
            copies = with_noise(rows[span], n_variables, lags)
            scaled = copies if factors is None else [copy * factors[span] for copy in copies]
            return cls(*(Moments.of(copy, np.ones(len(copy))) for copy in scaled))

        parts = map(of_batch, batches(rows, len(lags)))
        return sum(parts, start=next(parts))
