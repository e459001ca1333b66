"""What the views keep of each series in the one pass over its values, besides its indicator rows."""

from collections.abc import Collection, Sequence

import numpy as np

from qcdstream.features.bitcounts import LEAST_EVIDENCE
from qcdstream.features.indicators import indicator_rows
from qcdstream.features.method import Encoded
from qcdstream.features.preparation import Prepared
from qcdstream.features.standardising import (
    FURTHEST,
    QUANTILES,
    moments_of,
    standard_quantiles,
    standardised,
    sum_distances,
)
from qcdstream.features.timeline import N_CELLS
from qcdstream.jit import entry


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
    quantiles, nearest = standard_quantiles(prepared, moments, levels)
    summaries["quantiles"] = quantiles[:, 0]
    if "change_rows" in fields or "distances" in fields:
        changes = prepared.differenced()
        change_quantiles, nearest_changes = standard_quantiles(changes, moments * [0, 1], levels)
    if "change_rows" in fields:
        summaries["change_rows"] = indicator_rows(changes, levels, nearest_changes)
    if "distances" in fields or "calendar" in fields:
        standard = standardised(prepared.values, moments)
    if "distances" in fields:
        summaries["change_quantiles"] = change_quantiles[:, 0]
        summaries["distances"] = _mean_distances(standard, prepared.observed, lags)
    if "calendar" in fields:
        summaries["calendar"] = _cell_means(standard, cells)
    return Encoded(indicator_rows(prepared, levels, nearest), summaries)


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
                total, count = sum_distances(standard[series, variable], 0, length - lag, lag)
                if count >= least:
                    distances[series, variable, index] = total / count
    return distances


def _plain_cell_means(standard: np.ndarray, cells: np.ndarray) -> np.ndarray:
    is_in = (cells[..., None] == np.arange(N_CELLS)).any(axis=1).astype(np.float64)  # (step, cell)
    values = np.clip(standard[..., : len(cells)], -FURTHEST, FURTHEST)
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
                        value = min(max(row[step], -FURTHEST), FURTHEST)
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
