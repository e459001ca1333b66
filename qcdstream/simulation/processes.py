"""Stochastic processes. Each turns shocks of shape (series, time, variable) into series of that shape.

The first `BURN_IN` steps let a process forget its start, and are for the caller to drop.
"""

import numpy as np
from numpy.typing import ArrayLike

from qcdstream.jit import entry

BURN_IN = 500


def draw_shocks(rng: np.random.Generator, shape: tuple[int, int, int], innovations: str) -> np.ndarray:
    """Standard normal or multivariate t shocks, for `shape` and a burn-in before it."""
    n_series, length, n_variables = shape
    shocks = rng.standard_normal((n_series, BURN_IN + length, n_variables))
    if innovations == "t3":
        shocks /= np.sqrt(rng.chisquare(3, (n_series, BURN_IN + length, 1)) / 3)
    return shocks


def white_noise(shocks: np.ndarray) -> np.ndarray:
    return shocks


def varma(shocks: np.ndarray, ar: ArrayLike = 0.0, ma: ArrayLike = 0.0) -> np.ndarray:
    """x[t] = ar @ x[t-1] + ma @ e[t-1] + e[t]. A number stands for a matrix filled with it."""
    square = (shocks.shape[2], shocks.shape[2])
    return _varma(shocks, np.full(square, ar), np.full(square, ma))


@entry("float64[3], float64[2], float64[2]")
def _varma(shocks: np.ndarray, ar: np.ndarray, ma: np.ndarray) -> np.ndarray:
    x = shocks.copy()
    n_series, length, n_variables = x.shape
    for i in range(n_series):
        for t in range(1, length):
            for a in range(n_variables):
                past = 0.0
                for b in range(n_variables):
                    past += ar[a, b] * x[i, t - 1, b] + ma[a, b] * shocks[i, t - 1, b]
                x[i, t, a] += past
    return x


@entry("float64[3]")
def nonlinear_ar(shocks: np.ndarray) -> np.ndarray:
    x = shocks.copy()
    for i in range(len(x)):
        for t in range(1, x.shape[1]):
            for a in range(2):
                x[i, t, a] += 0.7 * abs(x[i, t - 1, a]) / (abs(x[i, t - 1, 1 - a]) + 1)
    return x


@entry("float64[3]")
def threshold_ar(shocks: np.ndarray) -> np.ndarray:
    x = shocks.copy()
    for i in range(len(x)):
        for t in range(1, x.shape[1]):
            for a in range(2):
                own, other = x[i, t - 1, a], x[i, t - 1, 1 - a]
                x[i, t, a] += 0.9 * other if abs(own) <= 1 else -0.3 * own
    return x


@entry("float64[3]")
def bilinear(shocks: np.ndarray) -> np.ndarray:
    x = shocks.copy()
    for i in range(len(x)):
        for t in range(2, x.shape[1]):
            for a in range(2):
                x[i, t, a] += 0.7 * x[i, t - 1, a] * shocks[i, t - 2, 1 - a]
    return x


def nonlinear_ma(shocks: np.ndarray, sign: int) -> np.ndarray:
    x = shocks.copy()
    x[:, 1:] += sign * (0.1 * shocks[:, :-1] + 0.6 * shocks[:, :-1, ::-1] ** 2)
    return x


def correlated_garch(shocks: np.ndarray, early: float, late: float) -> np.ndarray:
    """Two GARCH(1, 1) variables whose shocks have one correlation in each half of the series."""
    step = np.arange(shocks.shape[1]) - BURN_IN
    rho = np.where(step < (step[-1] + 1) // 2, early, late)
    first, second = shocks[..., 0], rho * shocks[..., 0] + np.sqrt(1 - rho**2) * shocks[..., 1]
    return np.stack([_garch(first.copy(), 0.01, 0.05, 0.94), _garch(second, 0.5, 0.2, 0.5)], axis=-1)


@entry("float64[2], float, float, float")
def _garch(shocks: np.ndarray, omega: float, alpha: float, beta: float) -> np.ndarray:
    x = np.empty_like(shocks)
    for i in range(len(x)):
        variance = omega / (1 - alpha - beta)
        for t in range(x.shape[1]):
            x[i, t] = np.sqrt(variance) * shocks[i, t]
            variance = omega + alpha * x[i, t] ** 2 + beta * variance
    return x
