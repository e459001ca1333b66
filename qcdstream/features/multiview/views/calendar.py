"""When in the day, the week and the year a series is high."""

import numpy as np

from qcdstream.features.multiview.batch import Batch
from qcdstream.features.multiview.view import Part
from qcdstream.features.ranks import is_odd_stretch
from qcdstream.features.standardising import FURTHEST
from qcdstream.features.timeline import N_CELLS
from qcdstream.jit import entry


class Calendar(Part):
    """The mean of the standardised series by hour, by weekday and by month."""

    view = name = "calendar"

    @property
    def per_variable(self) -> int:
        return N_CELLS

    @property
    def applies(self) -> bool:
        return self.timeline.has_dates

    def measure(self, batch: Batch) -> np.ndarray:
        if not self.applies:
            return np.full((len(batch), *self.stored_shape), np.nan)
        sums = _cell_sums(batch.standard, batch.edges, self.timeline.cells)
        totals, counts = np.concatenate([sums.sum(axis=2, keepdims=True), sums], axis=2)
        counts[counts == 0] = np.nan
        return totals / counts - totals.sum(axis=3, keepdims=True) / np.fmax(
            np.nansum(counts, 3, keepdims=True), 1
        )

    def scales(self, rows: np.ndarray, noise: np.ndarray) -> np.ndarray:
        """Each cycle that the record holds twice gets equal weight, however many cells it has."""
        is_seen, scales = (
            np.bincount(self.timeline.cells.ravel(), minlength=N_CELLS) > 0,
            np.zeros(N_CELLS, "f4"),
        )
        for cells in self.timeline.cycles:
            scales[cells] = is_seen[cells] / np.sqrt(is_seen[cells].sum())
        scales = np.tile(scales, self.layout.n_variables)
        return scales * super().scales(rows * scales, noise * scales)


def _plain_cell_sums(standard: np.ndarray, edges: np.ndarray, cells: np.ndarray) -> np.ndarray:
    is_in = (cells[..., None] == np.arange(N_CELLS)).any(axis=1).astype(np.float32)  # (step, cell)
    in_half = is_odd_stretch(edges, len(cells))[:, None, None] == np.arange(2)[:, None, None]
    terms = np.array([np.nan_to_num(np.clip(standard, -FURTHEST, FURTHEST)), standard == standard])
    return (terms[:, :, None] * in_half) @ is_in


@entry("float32[3], int64[2], uint8[2]", plain=_plain_cell_sums, work=lambda rows, *_: 8 * rows.size)
def _cell_sums(standard: np.ndarray, edges: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """(2, series, half, variable, cell): the total and the count."""
    n_series, n_variables, length = standard.shape
    sums, bound = np.zeros((2, n_series, 2, n_variables, N_CELLS), np.float32), np.float32(FURTHEST)
    # The steps of one day share two of their cells.
    day_ends, hours = np.full(length, length), cells[:, 0].copy()
    for step in range(length - 2, -1, -1):
        is_same = cells[step, 1] == cells[step + 1, 1] and cells[step, 2] == cells[step + 1, 2]
        day_ends[step] = day_ends[step + 1] if is_same else step + 1
    for series in range(n_series):
        for variable in range(n_variables):
            row = standard[series, variable]
            for stretch in range(edges.shape[1] - 1):
                totals, counts = (
                    sums[0, series, stretch % 2, variable],
                    sums[1, series, stretch % 2, variable],
                )
                start, stop = edges[series, stretch], edges[series, stretch + 1]
                while start < stop:
                    end, total, count = min(stop, day_ends[start]), np.float32(0), np.float32(0)
                    for step in range(np.uint64(start), np.uint64(end)):
                        if row[step] == row[step]:
                            value = min(max(row[step], -bound), bound)
                            totals[hours[step]] += value
                            counts[hours[step]] += np.float32(1)
                            total += value
                            count += np.float32(1)
                    for cell in (cells[start, 1], cells[start, 2]):
                        totals[cell] += total
                        counts[cell] += count
                    start = end
    return sums
