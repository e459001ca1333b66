"""What the views keep of each series in the one pass over its values, besides its indicator rows."""

from collections.abc import Collection, Sequence

import numpy as np

from qcdstream.features.indicators import indicator_rows
from qcdstream.features.lagged import LEAST_EVIDENCE
from qcdstream.features.preparation import Prepared
from qcdstream.features.views.timeline import N_CELLS
from qcdstream.jit import kernel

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


def summarise_series(
    prepared: Prepared, record: np.dtype, levels: Sequence[float], lags: np.ndarray, cells: np.ndarray
) -> np.ndarray:
    summaries, fields = np.zeros(len(prepared.values), record), record.names or ()
    moments = _moments(prepared.ordered, prepared.observed, prepared.tolerance)
    summaries["moments"] = moments
    summaries["quantiles"] = _quantiles(prepared.ordered, prepared.observed, moments)
    if "change_rows" in fields or "distances" in fields:
        changes = prepared.differenced()
    if "change_rows" in fields:
        summaries["change_rows"] = indicator_rows(changes, levels)
    if "distances" in fields or "calendar" in fields:
        standard = _standardised(prepared.values, moments)
    if "distances" in fields:
        summaries["change_quantiles"] = _quantiles(changes.ordered, changes.observed, moments * [0, 1])
        summaries["distances"] = _mean_distances(standard, prepared.observed, lags)
    if "calendar" in fields:
        summaries["calendar"] = _cell_means(standard, cells)
    return summaries


@kernel
def _moments(ordered: np.ndarray, observed: np.ndarray, tolerance: np.ndarray) -> np.ndarray:
    """The mean and the deviation, which is exactly 0 for a constant. NaN for a variable with no value."""
    moments = np.full((*observed.shape, 2), np.nan)
    for series in range(len(ordered)):
        for variable in range(ordered.shape[1]):
            values = ordered[series, variable, : observed[series, variable]]
            if len(values):
                middle, total, squares = np.float64(values[len(values) // 2]), 0.0, 0.0
                for step in range(len(values)):
                    offset = values[step] - middle
                    total += offset
                    squares += offset * offset
                shift = total / len(values)
                varies = values[-1] > values[0] + tolerance[series, variable]
                moments[series, variable, 0] = middle + shift
                moments[series, variable, 1] = varies * np.sqrt(max(squares / len(values) - shift**2, 0.0))
    return moments


@kernel
def _quantiles(ordered: np.ndarray, observed: np.ndarray, moments: np.ndarray) -> np.ndarray:
    quantiles = np.full((*observed.shape, len(QUANTILES)), np.nan, np.float32)
    for series in range(len(ordered)):
        for variable in range(ordered.shape[1]):
            last, values = observed[series, variable] - 1, ordered[series, variable]
            mean, deviation = moments[series, variable, 0], moments[series, variable, 1]
            for index in range(len(QUANTILES) if last >= 0 else 0):
                position = QUANTILES[index] * last
                below = int(position)
                lower, upper = np.float64(values[below]), np.float64(values[min(below + 1, last)])
                value = lower + (position - below) * (upper - lower)
                quantiles[series, variable, index] = (value - mean) / deviation if deviation > 0 else 0.0
    return quantiles


@kernel
def _standardised(values: np.ndarray, moments: np.ndarray) -> np.ndarray:
    standard = np.empty(values.shape, np.float32)
    for series in range(len(values)):
        for variable in range(values.shape[1]):
            mean, deviation = moments[series, variable, 0], moments[series, variable, 1]
            scale = 1 / deviation if deviation > 0 else 0.0
            row, out = values[series, variable], standard[series, variable]
            for step in range(len(row)):
                out[step] = (row[step] - mean) * scale
    return standard


@kernel
def _mean_distances(standard: np.ndarray, observed: np.ndarray, lags: np.ndarray) -> np.ndarray:
    """The mean absolute difference at each lag, or NaN where too few pairs are observed."""
    n_series, n_variables, length = standard.shape
    distances = np.full((n_series, n_variables, len(lags)), np.nan, np.float32)
    for series in range(n_series):
        for variable in range(n_variables):
            least = max(1.0, LEAST_EVIDENCE * observed[series, variable] ** 2 / length)
            for index, lag in enumerate(lags):
                earlier, later = standard[series, variable], standard[series, variable, lag:]
                total, count = np.float32(0), np.float32(0)
                for step in range(len(later)):
                    distance = abs(later[step] - earlier[step])
                    is_seen = distance == distance
                    total += distance if is_seen else np.float32(0)
                    count += np.float32(1) if is_seen else np.float32(0)
                if count >= least:
                    distances[series, variable, index] = total / count
    return distances


@kernel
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
