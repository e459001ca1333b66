"""Simulated meters with the flaws of a real network: unequal kinds, a level of their own, seasons and late starts."""

import itertools

import numpy as np
import pandas as pd
import xarray as xr
from scipy.signal import lfilter

HABITS = list(itertools.product(range(0, 24, 2), (1.2, 2.4, 4.0), (1.0, 0.3, 2.0)))  # hour, width, weekend


def meters(sizes, *, days=28, seed=0, season=0.0, noise=0.15):
    """Hourly readings. A kind is the hour and width of a daily peak, and its height at weekends."""
    random, truth = np.random.default_rng(seed), np.repeat(np.arange(len(sizes)), sizes)
    hour, width, weekend = np.hsplit(np.array(HABITS, "f4")[random.permutation(len(HABITS))][truth], 3)
    steps = np.arange(24 * days, dtype="f4")
    from_peak = (steps - hour - random.normal(0, 0.2, hour.shape).astype("f4") + 12) % 24 - 12
    values = 0.4 + np.exp(-((from_peak / width) ** 2) / 2) * np.where(steps // 24 % 7 >= 5, weekend, 1)
    values *= np.exp(lfilter([noise], [1, -0.6], random.standard_normal(values.shape, "f4")))
    values *= random.lognormal(0, 0.5, hour.shape) * (1 + season * np.cos(2 * np.pi * steps / len(steps)))
    return xr.DataArray(
        values[..., None],
        dims=("series", "time", "variable"),
        coords={
            "series": np.array([f"m{row}" for row in range(len(truth))], object),
            "time": pd.date_range("2024-01-01", periods=len(steps), freq="h"),
            "variable": np.array(["load"], object),
            "truth": ("series", truth),
        },
    )


def with_own_periods(series, share, *, seed=0):
    """That share of the series is recorded for a sixth to a third of the time only."""
    random, n_steps = np.random.default_rng(seed), series.sizes["time"]
    lengths = (
        np.where(random.random(len(series)) < share, random.uniform(1 / 6, 1 / 3, len(series)), 1) * n_steps
    )
    starts = random.uniform(0, n_steps - lengths)[:, None]
    steps = np.arange(n_steps)
    return series.where(((steps >= starts - 1) & (steps < starts + lengths[:, None]))[..., None])


def with_broken(series, count, *, seed=0):
    """The first few wander, spike, jump about or switch on and off. Their `truth` is -1."""
    random, values, n_steps = np.random.default_rng(seed), series.values.copy(), series.sizes["time"]
    faults = (
        lambda row: random.normal(size=n_steps).cumsum(),
        lambda row: np.where(random.random(n_steps) < 0.02, 1e4, row),
        lambda row: 1000 * random.random(n_steps),
        lambda row: np.arange(n_steps) // random.integers(5, 90) % 2,
    )
    for row, fault in zip(range(count), itertools.cycle(faults)):
        values[row, :, 0] = fault(values[row, :, 0])
    return series.copy(data=values).assign_coords(
        truth=series.truth.where(np.arange(len(series)) >= count, -1)
    )


def worst_f1(result):
    """Of each planted kind with the cluster that matches it best."""
    common = pd.crosstab(result.truth.values, result.label.values).drop(index=-1, errors="ignore").to_numpy()
    return (2 * common / (common.sum(axis=0) + common.sum(axis=1, keepdims=True))).max(axis=1).min()
