"""Series in their own deviations from their own mean, on which most views are measured."""

from collections.abc import Sequence

import numpy as np

from qcdstream.features.indicators import level_ranks
from qcdstream.features.preparation import Prepared
from qcdstream.features.ranks import count_up_to, is_odd_stretch, one_stretch, values_at_ranks
from qcdstream.jit import entry, kernel

QUANTILES = np.array([0.001, 0.01, 0.05, 0.1, 0.25, 0.5, 0.75, 0.9, 0.95, 0.99, 0.999])
FURTHEST = 3.0  # deviations: in a mean by hour, a spike counts for no more


def _plain_moments(values: np.ndarray, observed: np.ndarray, varies: np.ndarray) -> np.ndarray:
    mean = np.nansum(values, axis=2, dtype=np.float64) / observed
    offsets = np.fmax(np.abs(values - mean[..., None]), 0)
    unit = np.where(offsets.any(axis=2), offsets.sum(axis=2), 1)
    squares = np.sum((offsets / unit[..., None]) ** 2, axis=2)
    return np.stack([mean, varies * unit * np.sqrt(squares / observed)], axis=2)


@entry("real[3], int64[2], bool[2]", plain=_plain_moments)
def moments_of(values: np.ndarray, observed: np.ndarray, varies: np.ndarray) -> np.ndarray:
    """The mean and the deviation, which is exactly 0 for a constant. NaN for a variable with no value."""
    moments = np.empty((*observed.shape, 2))
    for series in range(len(values)):
        for variable in range(values.shape[1]):
            row, count = values[series, variable], observed[series, variable]
            total = unit = squares = 0.0
            for step in range(len(row)):
                value = np.float64(row[step] if row[step] == row[step] else values.dtype.type(0))
                total += value
                unit += abs(value)  # in which to square, so that no size of reading overflows
            mean, unit = total / count, unit if unit > 0 else 1.0
            per_unit = 1 / unit
            for step in range(len(row)):
                offset = (row[step] - mean) * per_unit
                squares += offset * offset if offset == offset else 0.0
            moments[series, variable, 0] = mean
            moments[series, variable, 1] = varies[series, variable] * unit * np.sqrt(squares / count)
    return moments


def _plain_standardised(values: np.ndarray, moments: np.ndarray) -> np.ndarray:
    mean, deviation = np.split(moments, 2, axis=2)
    return ((values - mean) * np.where(deviation > 0, 1 / deviation, 0)).astype(np.float32)


@entry("real[3], float64[3]", plain=_plain_standardised)
def standardised(values: np.ndarray, moments: np.ndarray) -> np.ndarray:
    standard = np.empty(values.shape, np.float32)
    for series in range(len(values)):
        for variable in range(values.shape[1]):
            mean, deviation = moments[series, variable, 0], moments[series, variable, 1]
            scale = 1 / deviation if deviation > 0 else 0.0
            row, out = values[series, variable], standard[series, variable]
            for step in range(len(row)):
                out[step] = (row[step] - mean) * scale
    return standard


def standard_quantiles(
    prepared: Prepared, moments: np.ndarray, levels: Sequence[float], edges: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """The standardised `QUANTILES`, and the values at the ranks of the `levels`, which the same search finds.

    The first is (series, span, variable, quantile). There is one span, the whole record. With `edges`
    (series, stretch + 1), the even and the odd stretches are two more.
    """
    n_series, n_variables, length = prepared.values.shape
    rows, count = prepared.values.reshape(-1, length), len(QUANTILES)
    edges = one_stretch(rows) if edges is None else edges.repeat(n_variables, axis=0)
    ranks, fractions = _quantile_ranks(rows, edges, level_ranks(prepared, levels).reshape(-1, len(levels)))
    found = values_at_ranks(rows, ranks, edges).reshape(n_series, n_variables, *ranks.shape[1:])
    lower, upper = found[..., : 2 * count : 2], found[..., 1 : 2 * count : 2]
    mean, deviation = moments[:, :, None, :1], moments[:, :, None, 1:]
    offsets = lower + fractions.reshape(lower.shape) * (upper.astype(np.float64) - lower) - mean
    return (offsets / np.where(deviation == 0, np.inf, deviation)).swapaxes(1, 2), found[:, :, 0, 2 * count :]


def _plain_quantile_ranks(
    rows: np.ndarray, edges: np.ndarray, of_levels: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    spans = [rows == rows]
    if edges.shape[1] > 2:
        is_odd = is_odd_stretch(edges, rows.shape[1])
        spans += [spans[0] & ~is_odd, spans[0] & is_odd]
    last = np.stack(spans, axis=1).sum(axis=2, keepdims=True) - 1
    below, fractions = np.divmod(QUANTILES * np.maximum(last, 0), 1)
    around = below.repeat(2, axis=2) + np.tile([0, 1], len(QUANTILES))
    of_levels = np.where(np.arange(len(spans))[:, None] == 0, of_levels[:, None], -1)
    return np.minimum(np.concatenate([around, of_levels], axis=2), last).astype(np.int64), fractions


@entry("real[2], int64[2], int64[2]", plain=_plain_quantile_ranks)
def _quantile_ranks(
    rows: np.ndarray, edges: np.ndarray, of_levels: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """(row, span, rank): the two around each quantile, then the levels'. Also where each lies between its two."""
    count, counts, n_spans = len(QUANTILES), np.empty(3, np.int64), 3 if edges.shape[1] > 2 else 1
    ranks = np.full((len(rows), n_spans, 2 * count + of_levels.shape[1]), -1, np.int64)
    fractions = np.empty((len(rows), n_spans, count))
    for row in range(len(rows)):
        counts[:] = 0
        for stretch in range(edges.shape[1] - 1):
            piece = rows[row, edges[row, stretch] : edges[row, stretch + 1]]
            counts[1 + stretch % 2] += count_up_to(piece, rows.dtype.type(np.inf))
        counts[0] = counts[1] + counts[2]
        for span in range(n_spans):
            last = counts[span] - 1
            for at in range(count):
                place = QUANTILES[at] * max(last, 0)
                ranks[row, span, 2 * at] = min(int(place), last)
                ranks[row, span, 2 * at + 1] = min(int(place) + 1, last)
                fractions[row, span, at] = place - int(place)
        for at in range(of_levels.shape[1]):
            ranks[row, 0, 2 * count + at] = min(of_levels[row, at], counts[0] - 1)
    return ranks, fractions


@kernel
def sum_distances(row: np.ndarray, start: int, stop: int, lag: int) -> tuple[np.float32, int]:
    """The sum of the absolute changes over `lag` steps from each of start..stop, and the number that are known."""
    total, count, later = np.float32(0), np.int32(0), np.uint64(lag)
    for step in range(np.uint64(start), np.uint64(max(start, stop))):  # unsigned, or it would not vectorise
        size = abs(row[step + later] - row[step])
        total += size if size > 0 else np.float32(0)  # skips NaN in one instruction
        count = np.int32(count + (size == size))
    return total, int(count)
