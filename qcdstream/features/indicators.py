"""Indicator rows: for each variable and level, one bit a step that says "at or below this quantile".

A series is a (row, word) array of uint64, with step t in bit t % 64 of word t // 64. The first
variables × levels rows are the indicators, zero in gaps. One mask of observed steps a variable follows.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from qcdstream.features.preparation import Prepared
from qcdstream.features.ranks import count_below, count_up_to
from qcdstream.jit import entry, kernel


def level_ranks(prepared: Prepared, levels: Sequence[float]) -> np.ndarray:
    return (np.asarray(levels, dtype=np.float64) * prepared.observed[..., None]).astype(np.int64)


def indicator_rows(
    prepared: Prepared, levels: Sequence[float], nearest: np.ndarray | None = None
) -> np.ndarray:
    """`nearest` are the values at the `level_ranks`, if they have been found already."""
    values, shares = prepared.values, np.asarray(levels, dtype=np.float64)
    nearest = prepared.at_ranks(level_ranks(prepared, levels)) if nearest is None else nearest
    thresholds, is_unsure = _thresholds(values, nearest, prepared.observed, prepared.tolerance, shares)
    for series, variable, index in np.argwhere(is_unsure):
        row, tolerance = values[series, variable], prepared.tolerance[series, variable]
        thresholds[series, variable, index] = _threshold_by_sorting(row, tolerance, shares[index])
    return _packed_rows(values, thresholds)


def observed_rows(values: np.ndarray) -> np.ndarray:
    """(series, variable, word): the masks alone."""
    return _packed_rows(values, np.empty((*values.shape[:2], 0), values.dtype))


def pack(flags: np.ndarray) -> np.ndarray:
    packed = np.packbits(flags, axis=-1, bitorder="little")
    padded = np.zeros((*flags.shape[:-1], -(-flags.shape[-1] // 64) * 8), dtype=np.uint8)
    padded[..., : packed.shape[-1]] = packed
    return padded.view(np.uint64)


def unpack(rows: np.ndarray, length: int) -> np.ndarray:
    return np.unpackbits(rows.view(np.uint8), axis=-1, count=length, bitorder="little")


def _plain_packed_rows(values: np.ndarray, thresholds: np.ndarray) -> np.ndarray:
    n_series, n_variables, length = values.shape
    below = values[:, :, None, :] <= thresholds[..., None]
    below = below.reshape(n_series, n_variables * thresholds.shape[2], length)
    return np.concatenate([pack(below), pack(values == values)], axis=1)


@entry("real[3], real[3]", plain=_plain_packed_rows)
def _packed_rows(values: np.ndarray, thresholds: np.ndarray) -> np.ndarray:
    n_series, n_variables, length = values.shape
    n_levels = thresholds.shape[2]
    rows = np.zeros((n_series, n_variables * (n_levels + 1), -(-length // 64)), np.uint64)
    for series in range(n_series):
        for variable in range(n_variables):
            row, own = values[series, variable], rows[series]
            for level in range(n_levels):
                _pack_up_to(row, thresholds[series, variable, level], own[variable * n_levels + level])
            _pack_up_to(row, values.dtype.type(np.inf), own[n_variables * n_levels + variable])
    return rows


@kernel
def _pack_up_to(row: np.ndarray, bound: float, words: np.ndarray) -> None:
    for word in range(len(row) // 64):
        words[word] = _word_up_to(row, 64 * word, bound)
    for step in range(len(row) // 64 * 64, len(row)):
        words[-1] |= np.uint64(row[step] <= bound) << np.uint64(step % 64)


def _compare_word(typing: Any, row: Any, start: Any, bound: Any) -> Any:
    """A bit for each of 64 values. No loop is compiled to one comparison of vectors, so it is spelled out."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        vector, lane = ir.VectorType(args[2].type, 64), ir.IntType(32)
        first = builder.gep(context.make_array(row)(context, builder, args[0]).data, [args[1]])
        values = builder.load(builder.bitcast(first, vector.as_pointer()), align=row.dtype.bitwidth // 8)
        one = builder.insert_element(ir.Constant(vector, None), args[2], lane(0))
        bounds = builder.shuffle_vector(one, one, ir.Constant(ir.VectorType(lane, 64), None))
        return builder.bitcast(builder.fcmp_ordered("<=", values, bounds), ir.IntType(64))

    return types.uint64(row, types.intp, row.dtype), generate


_word_up_to: Any = intrinsic(_compare_word)


def _plain_thresholds(
    values: np.ndarray, nearest: np.ndarray, observed: np.ndarray, tolerances: np.ndarray, levels: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    rows, count, tolerance = values[:, :, None, :], observed[..., None], tolerances[..., None]
    lower, upper, beyond = ((nearest + times * tolerance).astype(values.dtype) for times in (-1, 1, -2.5))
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
