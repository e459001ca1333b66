"""Twelve measures of each variable's structure (after Wang, Wirth and Wang), each scaled to [0, 1].

The statistics, and the constants that map them to [0, 1], are those of Hyndman's version,
https://robjhyndman.com/hyndsight/tscharacteristics/. No measure depends on the other series.

- Trend and seasonality are each 1 − var(remainder) / var(that part + remainder). The trend is a least-squares cubic and
  the season the mean at each phase, in place of splines and STL. There is no Box-Cox step, and the period is given.
- Self-similarity is the Hurst exponent, and chaos the Lyapunov exponent over one period or one step.
- Serial correlation (Box-Pierce, lags 1 to 10), nonlinearity (Teräsvirta, lag 1), skewness and kurtosis are measured
  on the series and on its remainder.

The helpers take `rows` of shape (row, time), one row for each variable of each series.
"""

import numpy as np
from scipy.special import expit

from qcdstream.errors import InputError
from qcdstream.features.method import SummaryMethod
from qcdstream.features.preparation import Prepared
from qcdstream.features.rivals.correlation import standardise

_STRUCTURE_FEATURES = 12


_TREND_DEGREE = 3
_BOX_PIERCE_LAGS = 10
_NEGLIGIBLE = 1e-12  # a variance below this, in a standardised row, is rounding error


class Structure(SummaryMethod):
    takes_gaps = False

    @property
    def n_features(self) -> int:
        return _STRUCTURE_FEATURES * self.n_variables

    def summarise(self, prepared: Prepared) -> np.ndarray:
        return structure_features(prepared.by_time, self.options.period)


def structure_features(values: np.ndarray, period: int | None) -> np.ndarray:
    """For each variable in turn: trend, seasonality, self-similarity, chaos, and then serial correlation,
    nonlinearity, skewness and kurtosis, before and after trend and season are removed. No gaps.
    """
    n_series, length, n_variables = values.shape
    if period is not None and not 1 <= period <= length // 2:
        raise InputError(
            f"Series of {length} steps must hold two full seasons: the period can be from 1 to "
            f"{length // 2}, not {period}."
        )
    rows = standardise(values.transpose(0, 2, 1).reshape(-1, length))
    season = _season(rows - _trend(rows), period or 1)
    trend = _trend(rows - season)
    remainder = rows - trend - season
    remainder[remainder.var(axis=1) < _NEGLIGIBLE] = 0

    measures = [
        _strength(trend, remainder),
        _strength(season, remainder),
        _hurst_exponent(rows),
        expit(_lyapunov_exponent(rows, period or 1)),
        *_shape_measures(rows),
        *_shape_measures(standardise(remainder)),
    ]
    return np.clip(np.column_stack(measures), 0, 1).reshape(n_series, n_variables * len(measures))


def _trend(rows: np.ndarray) -> np.ndarray:
    basis = np.linalg.qr(np.vander(np.linspace(-1, 1, rows.shape[1]), _TREND_DEGREE + 1)).Q
    return rows @ basis @ basis.T


def _season(rows: np.ndarray, period: int) -> np.ndarray:
    if period == 1:
        return np.zeros_like(rows)
    means = np.column_stack([rows[:, phase::period].mean(axis=1) for phase in range(period)])
    return means[:, np.arange(rows.shape[1]) % period]


def _strength(part: np.ndarray, remainder: np.ndarray) -> np.ndarray:
    together = (part + remainder).var(axis=1)
    return np.where(together > _NEGLIGIBLE, 1 - remainder.var(axis=1) / (together + _NEGLIGIBLE**2), 0)


def _hurst_exponent(rows: np.ndarray) -> np.ndarray:
    """d + 1/2, where d in [0, 1/2] maximises Whittle's likelihood of fractionally integrated noise."""
    candidates = np.linspace(0, 0.5, 101)
    power = abs(np.fft.rfft(rows)[:, 1:]) ** 2
    log_gain = np.log(2 * np.sin(np.pi * np.fft.rfftfreq(rows.shape[1])[1:]))
    whitening = np.exp(2 * np.outer(log_gain - log_gain.mean(), candidates))
    return candidates[(power @ whitening).argmin(axis=1)] + 0.5


def _lyapunov_exponent(rows: np.ndarray, horizon: int) -> np.ndarray:
    """The mean rate at which each value and the one nearest to it part over `horizon` steps."""
    order = rows[:, :-horizon].argsort(axis=1, kind="stable")
    # Gaps between neighbours in sorted order. Each value takes the smaller of the two beside it.
    now = np.diff(np.take_along_axis(rows, order, axis=1), prepend=-np.inf, append=np.inf)
    later = abs(np.diff(np.take_along_axis(rows, order + horizon, axis=1), prepend=0, append=0))
    below = now[:, :-1] <= now[:, 1:]
    now, later = np.where(below, now[:, :-1], now[:, 1:]), np.where(below, later[:, :-1], later[:, 1:])

    distinct = (now > 0) & (later > 0)
    growth = np.log(np.where(distinct, later, 1)) - np.log(np.where(distinct, now, 1))
    return growth.sum(axis=1) / np.maximum(distinct.sum(axis=1), 1) / horizon


def _shape_measures(rows: np.ndarray) -> list[np.ndarray]:
    """Serial correlation, nonlinearity, skewness and kurtosis, on the published scales."""
    length, squares = rows.shape[1], rows * rows
    lags = range(1, _BOX_PIERCE_LAGS + 1)
    box_pierce = np.mean([(np.vecdot(rows[:, lag:], rows[:, :-lag]) / length) ** 2 for lag in lags], axis=0)
    return [
        _squash(box_pierce, 7.53, 0.103) / _squash(np.ones(1), 7.53, 0.103),
        _squash(_terasvirta_statistic(rows), 0.069, 2.304),
        _squash(abs(np.vecdot(squares, rows)) / length, 1.510, 5.993),
        _squash(np.vecdot(squares, squares) / length, 2.273, 11567),
    ]


def _terasvirta_statistic(rows: np.ndarray) -> np.ndarray:
    """How much the square and cube of the last value add to a linear forecast of the next."""
    last, following = rows[:, :-1], rows[:, 1:]
    residual = following - following.mean(axis=1, keepdims=True)
    regressors: list[np.ndarray] = []
    errors = []
    for power in (last, last * last, last * last * last):
        new = power - power.mean(axis=1, keepdims=True)
        for earlier in regressors:
            new = _without(new, earlier)
        regressors.append(new)
        residual = _without(residual, new)
        errors.append(residual.var(axis=1) + _NEGLIGIBLE)
    return rows.shape[1] * np.log(errors[0] / errors[-1])


def _without(rows: np.ndarray, directions: np.ndarray) -> np.ndarray:
    slope = np.vecdot(rows, directions) / (np.vecdot(directions, directions) + _NEGLIGIBLE)
    return rows - slope[:, None] * directions


def _squash(statistic: np.ndarray, a: float, b: float) -> np.ndarray:
    """(e^ax − 1) / (e^ax + b), which maps [0, ∞) to [0, 1), in a form that cannot overflow."""
    decay = np.exp(-a * statistic)
    return (1 - decay) / (1 + b * decay)
