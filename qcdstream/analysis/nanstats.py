"""Averages that skip NaN. NumPy's own warn where every value is NaN, and some of them loop in Python."""

import math

import numpy as np

QUARTILES = [0.25, 0.5, 0.75]
DEVIATIONS_PER_MAD = 1.48  # a normal distribution's standard deviation over its median absolute deviation


def median(values: np.ndarray, axis: int = 0) -> np.ndarray:
    """The median of the values that are not NaN, or NaN if none is."""
    lanes = np.moveaxis(values, axis, -1)
    ordered = np.sort(lanes).reshape(math.prod(lanes.shape[:-1]), lanes.shape[-1])
    rows, counts = np.arange(len(ordered)), (ordered == ordered).sum(axis=1)
    return ((ordered[rows, (counts - 1) // 2] + ordered[rows, counts // 2]) / 2).reshape(lanes.shape[:-1])


def mean(values: np.ndarray, axis: int = 0) -> np.ndarray:
    """The mean of the values that are not NaN, or NaN if none is."""
    is_seen = values == values
    counts = is_seen.sum(axis)
    return np.where(is_seen, values, 0).sum(axis) / np.where(counts, counts, np.nan)


def quartiles(values: np.ndarray) -> np.ndarray:
    """The `QUARTILES` along axis 1 of an array with three axes."""
    ordered = np.sort(values, axis=1)
    last = np.maximum(np.isfinite(ordered).sum(axis=1, keepdims=True) - 1, 0)
    ranks = last * np.array(QUARTILES)[:, None]
    low, high = (np.take_along_axis(ordered, end(ranks).astype(int), 1) for end in (np.floor, np.ceil))
    return low + (high - low) * (ranks % 1)
