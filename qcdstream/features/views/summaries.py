"""What the views keep of each series in the one pass over its values, besides its indicator rows."""

from collections.abc import Collection, Sequence

import numpy as np

from qcdstream.features.bitcounts import LEAST_EVIDENCE
from qcdstream.features.indicators import indicator_rows, level_ranks
from qcdstream.features.method import Encoded
from qcdstream.features.preparation import Prepared
from qcdstream.features.timeline import N_CELLS
from qcdstream.jit import entry, kernel

QUANTILES = np.array([0.001, 0.01, 0.05, 0.1, 0.25, 0.5, 0.75, 0.9, 0.95, 0.99, 0.999])
_FURTHEST = 3.0  # deviations: in a mean by hour, a spike counts for no more


def summary_type(
    views: Collection[str], n_variables: int, n_levels: int, n_lags: int, length: int
) -> np.dtype:
    """A record for each series. Values are in the deviations of their own variable, unless they are its moments."""
    fields: list[tuple[str, type, tuple[int, ...]]] = [
        ("moments", np.float64, (n_variables, 2)),
        ("quantiles", np.float32, (n_variables, len(QUANTILES))),
    ]
    if "changes" in views:
        fields.append(("change_rows", np.uint64, (n_variables * (n_levels + 1), -(-length // 64))))
    if "roughness" in views:
        fields.append(("change_quantiles", np.float32, (n_variables, len(QUANTILES))))
        fields.append(("distances", np.float32, (n_variables, n_lags)))
    if "calendar" in views:
        fields.append(("calendar", np.float32, (n_variables, N_CELLS)))
    return np.dtype(fields, align=True)


def encode_series(
    prepared: Prepared, record: np.dtype, levels: Sequence[float], lags: np.ndarray, cells: np.ndarray
) -> Encoded:
    summaries, fields = np.zeros(len(prepared.values), record), record.names or ()
    summaries["moments"] = moments = moments_of(prepared.values, prepared.observed, prepared.varies)
    summaries["quantiles"], nearest = standard_quantiles(prepared, moments, levels)
    if "change_rows" in fields or "distances" in fields:
        changes = prepared.differenced()
        change_quantiles, nearest_changes = standard_quantiles(changes, moments * [0, 1], levels)
    if "change_rows" in fields:
        summaries["change_rows"] = indicator_rows(changes, levels, nearest_changes)
    if "distances" in fields or "calendar" in fields:
        standard = standardised(prepared.values, moments)
    if "distances" in fields:
        summaries["change_quantiles"] = change_quantiles
        summaries["distances"] = _mean_distances(standard, prepared.observed, lags)
    if "calendar" in fields:
        summaries["calendar"] = _cell_means(standard, cells)
    return Encoded(indicator_rows(prepared, levels, nearest), summaries)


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
            row, count, total, squares = values[series, variable], observed[series, variable], 0.0, 0.0
            for step in range(len(row)):
                total += 0.0 if np.isnan(row[step]) else np.float64(row[step])
            mean = total / count
            unit = 0.0  # in which to square, so that no size of reading overflows
            for step in range(len(row)):
                unit += np.fmax(abs(row[step] - mean), 0.0)
            unit = unit if unit > 0 else 1.0
            per_unit = 1 / unit
            for step in range(len(row)):
                offset = np.fmax(abs(row[step] - mean) * per_unit, 0.0)
                squares += offset * offset
            moments[series, variable, 0] = mean
            moments[series, variable, 1] = varies[series, variable] * unit * np.sqrt(squares / count)
    return moments


def standard_quantiles(
    prepared: Prepared, moments: np.ndarray, levels: Sequence[float]
) -> tuple[np.ndarray, np.ndarray]:
    """The standardised `QUANTILES`, and the values at the ranks of the `levels`, which the same search finds."""
    below, fraction = np.divmod(QUANTILES * np.maximum(prepared.observed[..., None] - 1, 0), 1)
    below = below.astype(np.int64)
    found = prepared.at_ranks(np.concatenate([below, below + 1, level_ranks(prepared, levels)], axis=2))
    lower, upper, nearest = np.split(found, [len(QUANTILES), 2 * len(QUANTILES)], axis=2)
    mean, deviation = np.split(moments, 2, axis=2)
    offsets = lower + fraction * (upper.astype(np.float64) - lower) - mean
    return offsets / np.where(deviation == 0, np.inf, deviation), nearest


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


def _plain_mean_distances(standard: np.ndarray, observed: np.ndarray, lags: np.ndarray) -> np.ndarray:
    distances = np.empty((*observed.shape, len(lags)), np.float32)
    least = np.maximum(1, LEAST_EVIDENCE * observed**2 / standard.shape[2])
    for index, lag in enumerate(lags):
        later = standard[..., lag:]
        changes = np.abs(later - standard[..., : later.shape[2]])
        count = np.count_nonzero(changes == changes, axis=2)
        distances[..., index] = np.where(count >= least, np.fmax(changes, 0).sum(axis=2) / count, np.nan)
    return distances


@entry("float32[3], int64[2], int64[1]", plain=_plain_mean_distances)
def _mean_distances(standard: np.ndarray, observed: np.ndarray, lags: np.ndarray) -> np.ndarray:
    """The mean absolute difference at each lag, or NaN where too few pairs are observed."""
    n_series, n_variables, length = standard.shape
    distances = np.full((n_series, n_variables, len(lags)), np.nan, np.float32)
    for series in range(n_series):
        for variable in range(n_variables):
            least = max(1.0, LEAST_EVIDENCE * observed[series, variable] ** 2 / length)
            for index, lag in enumerate(lags):
                total, count = sum_distances(standard[series, variable], standard[series, variable, lag:])
                if count >= least:
                    distances[series, variable, index] = total / count
    return distances


@kernel
def sum_distances(earlier: np.ndarray, later: np.ndarray) -> tuple[np.float32, int]:
    total, count = np.float32(0), np.int32(0)
    for step in range(len(later)):
        size = abs(later[step] - earlier[step])
        total += size if size > 0 else np.float32(0)  # skips NaN in one instruction, and vectorises
        count = np.int32(count + (size == size))
    return total, int(count)


def _plain_cell_means(standard: np.ndarray, cells: np.ndarray) -> np.ndarray:
    is_in = (cells[..., None] == np.arange(N_CELLS)).any(axis=1).astype(np.float64)  # (step, cell)
    values = np.clip(standard[..., : len(cells)], -_FURTHEST, _FURTHEST)
    totals, counts = np.nan_to_num(values) @ is_in, ~np.isnan(values) @ is_in
    overall = totals.sum(axis=2, keepdims=True) / counts.sum(axis=2, keepdims=True)
    return (totals / counts - overall).astype(np.float32)


@entry(
    "float32[3], uint8[2]",
    plain=_plain_cell_means,
    work=lambda standard, cells: standard.size + len(cells) * N_CELLS,
)
def _cell_means(standard: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """The mean in each cell of the calendar, less the mean over all of them."""
    n_series, n_variables, _ = standard.shape
    means = np.empty((n_series, n_variables, N_CELLS), np.float32)
    totals, counts = np.empty(N_CELLS), np.empty(N_CELLS)
    for series in range(n_series):
        for variable in range(n_variables):
            row, step = standard[series, variable], 0
            totals[:], counts[:] = 0, 0
            while step < len(cells):
                # The steps of one day share two of their cells.
                weekday, month, total, count = cells[step, 1], cells[step, 2], 0.0, 0
                while step < len(cells) and cells[step, 1] == weekday and cells[step, 2] == month:
                    if not np.isnan(row[step]):
                        value = min(max(row[step], -_FURTHEST), _FURTHEST)
                        totals[cells[step, 0]] += value
                        counts[cells[step, 0]] += 1
                        total += value
                        count += 1
                    step += 1
                for cell in (weekday, month):
                    totals[cell] += total
                    counts[cell] += count
            overall = totals.sum() / counts.sum()
            for cell in range(N_CELLS):
                means[series, variable, cell] = totals[cell] / counts[cell] - overall
    return means
