"""Indicator rows: for each variable and level, one bit a step that says "at or below this quantile".

A series is a (row, word) array of uint64, with step t in bit t % 64 of word t // 64. The first
variables × levels rows are the indicators, zero in gaps. One mask of observed steps a variable follows.
"""

from collections.abc import Sequence

import numpy as np

from qcdstream.features.preparation import Prepared
from qcdstream.features.ranks import count_below, count_up_to
from qcdstream.jit import entry


def indicator_rows(prepared: Prepared, levels: Sequence[float]) -> np.ndarray:
    values = prepared.values
    n_series, n_variables, length = values.shape
    shares = np.asarray(levels, dtype=np.float64)
    nearest = prepared.at_ranks((shares * prepared.observed[..., None]).astype(np.int64))
    thresholds, is_unsure = _thresholds(values, nearest, prepared.observed, prepared.tolerance, shares)
    for series, variable, index in np.argwhere(is_unsure):
        row, tolerance = values[series, variable], prepared.tolerance[series, variable]
        thresholds[series, variable, index] = _threshold_by_sorting(row, tolerance, shares[index])
    below = values[:, :, None, :] <= thresholds[..., None]
    below = below.reshape(n_series, n_variables * len(levels), length)
    return np.concatenate([pack(below), pack(values == values)], axis=1)


def pack(flags: np.ndarray) -> np.ndarray:
    packed = np.packbits(flags, axis=-1, bitorder="little")
    padded = np.zeros((*flags.shape[:-1], -(-flags.shape[-1] // 64) * 8), dtype=np.uint8)
    padded[..., : packed.shape[-1]] = packed
    return padded.view(np.uint64)


def unpack(rows: np.ndarray, length: int) -> np.ndarray:
    return np.unpackbits(rows.view(np.uint8), axis=-1, count=length, bitorder="little")


def _plain_thresholds(
    values: np.ndarray, nearest: np.ndarray, observed: np.ndarray, tolerances: np.ndarray, levels: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    rows, count, tolerance = values[:, :, None, :], observed[..., None], tolerances[..., None]
    lower, upper, beyond = ((nearest + reach * tolerance).astype(values.dtype) for reach in (-1, 1, -2.5))
    first, stop = (rows < lower[..., None]).sum(axis=3), (rows <= upper[..., None]).sum(axis=3)
    is_in = (count == 0) | ((first + 1 + stop) / 2 / count <= levels)
    reaches_on = (rows < beyond[..., None]).sum(axis=3) < first
    return np.where(is_in, upper, np.nextafter(lower, -np.inf)), ~is_in & (
        reaches_on | (first / count > levels)
    )


@entry("real[3], real[3], int64[2], float64[2], float64[1]", plain=_plain_thresholds)
def _thresholds(
    values: np.ndarray, nearest: np.ndarray, observed: np.ndarray, tolerances: np.ndarray, levels: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """A bound on the values whose midrank / count is at most the level, from the value `nearest` to that rank.

    That value's ties are all in or all out. Where ties reach on to yet lower values, the bound is marked as unsure.
    """
    number = values.dtype.type
    thresholds, is_unsure = np.empty_like(nearest), np.zeros(nearest.shape, np.bool_)
    for series in range(len(values)):
        for variable in range(values.shape[1]):
            row, count, tolerance = (
                values[series, variable],
                observed[series, variable],
                tolerances[series, variable],
            )
            for index, level in enumerate(levels):
                value = nearest[series, variable, index]
                lower, upper = number(value - tolerance), number(value + tolerance)
                first, stop = count_below(row, lower), count_up_to(row, upper)
                if count == 0 or (first + 1 + stop) / 2 / count <= level:
                    thresholds[series, variable, index] = upper
                    continue
                thresholds[series, variable, index] = np.nextafter(lower, number(-np.inf))
                reaches_on = tolerance > 0 and count_below(row, number(value - 2.5 * tolerance)) < first
                is_unsure[series, variable, index] = reaches_on or first / count > level
    return thresholds, is_unsure


def _threshold_by_sorting(row: np.ndarray, tolerance: float, level: float) -> float:
    ordered = np.sort(row[~np.isnan(row)])
    position = min(int(level * len(ordered)), len(ordered) - 1)
    while position >= 0:
        first = int(np.searchsorted(ordered, ordered[position] - tolerance, side="left"))
        stop = int(np.searchsorted(ordered, ordered[position] + tolerance, side="right"))
        if (first + 1 + stop) / 2 / len(ordered) <= level:
            return ordered[stop - 1]
        position = first - 1
    return np.nan
