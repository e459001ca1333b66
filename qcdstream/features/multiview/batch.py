"""A few prepared series, with the quantities that several views need. Each is computed once, when first asked for.

A series' observed steps are cut into equal stretches. The even ones are its first half and the odd ones its second,
so both halves see every season, and their difference shows how much of a feature is chance.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from qcdstream.caching import cached_property
from qcdstream.features.bitcounts import stretch_edges
from qcdstream.features.indicators import indicator_rows, observed_rows
from qcdstream.features.preparation import Prepared
from qcdstream.features.ranks import count_up_to, is_odd_stretch
from qcdstream.features.standardising import moments_of, standard_quantiles, standardised
from qcdstream.jit import entry

WHOLE, FIRST_HALF, SECOND_HALF = range(3)


@dataclass(frozen=True)
class Batch:
    prepared: Prepared
    levels: Sequence[float]

    def __len__(self) -> int:
        return len(self.prepared.values)

    @cached_property
    def moments(self) -> np.ndarray:
        """(series, variable, 2): the mean and the deviation."""
        return moments_of(self.prepared.values, self.prepared.observed, self.prepared.varies)

    @cached_property
    def standard(self) -> np.ndarray:
        """(series, variable, step): the values with mean 0 and deviation 1, in single precision."""
        return standardised(self.prepared.values, self.moments)

    @property
    def n_stretches(self) -> int:
        return stretch_count(self.prepared.values.shape[2])

    @cached_property
    def edges(self) -> np.ndarray:
        """(series, stretch + 1): the step at which each stretch begins."""
        return stretch_edges(observed_rows(self.prepared.values), self.n_stretches)

    @cached_property
    def rows(self) -> np.ndarray:
        """The indicator rows of the values."""
        return indicator_rows(self.prepared, self.levels, self._quantiles[1])

    @cached_property
    def change_rows(self) -> np.ndarray:
        """The indicator rows of the first differences."""
        return indicator_rows(self._changes, self.levels, self._change_quantiles[1])

    @cached_property
    def half_moments(self) -> np.ndarray:
        """(series, 3, variable, 2): the mean and the deviation of `standard`, on the whole record and on each half."""
        return _half_moments(self.standard, self.edges)

    @property
    def unevenness(self) -> np.ndarray:
        """(series,): 0 where the halves vary alike, and 1 where one is constant, as a mean over the variables."""
        first, second = np.nan_to_num(self.half_moments[:, 1:, :, 1]).swapaxes(0, 1)
        each = np.abs(first - second) / np.maximum(first + second, 1e-9)
        return each.sum(axis=1) / np.maximum(np.count_nonzero(self.prepared.observed, axis=1), 1)

    @property
    def quantiles(self) -> np.ndarray:
        """(series, 3, variable, quantile) of `standard`."""
        return self._quantiles[0]

    @property
    def change_quantiles(self) -> np.ndarray:
        """(series, 3, variable, quantile) of the first differences of `standard`."""
        return self._change_quantiles[0]

    @cached_property
    def _changes(self) -> Prepared:
        return self.prepared.differenced()

    @cached_property
    def _quantiles(self) -> tuple[np.ndarray, np.ndarray]:
        return standard_quantiles(self.prepared, self.moments, self.levels, self.edges)

    @cached_property
    def _change_quantiles(self) -> tuple[np.ndarray, np.ndarray]:
        return standard_quantiles(self._changes, self.moments * [0, 1], self.levels, self.edges)


def stretch_count(length: int) -> int:
    """Short records get few, so that a stretch still holds some lags."""
    return 2 * int(np.clip(length // 128, 2, 8))


def _plain_half_moments(standard: np.ndarray, edges: np.ndarray) -> np.ndarray:
    is_odd = is_odd_stretch(edges, standard.shape[2])
    is_taken = np.stack([~is_odd, is_odd], axis=1)[:, :, None] & (standard == standard)[:, None]
    values, count = np.where(is_taken, standard[:, None], 0).astype(np.float64), is_taken.sum(axis=3)
    mean = values.sum(axis=3) / count
    halves = np.stack([mean, np.sqrt(np.maximum(np.vecdot(values, values) / count - mean**2, 0))], axis=3)
    return np.concatenate([np.broadcast_to([0.0, 1.0], halves[:, :1].shape), halves], axis=1)


@entry("float32[3], int64[2]", plain=_plain_half_moments)
def _half_moments(standard: np.ndarray, edges: np.ndarray) -> np.ndarray:
    moments = np.zeros((len(standard), 3, standard.shape[1], 2))
    moments[:, WHOLE, :, 1] = 1
    for series in range(len(standard)):
        for variable in range(standard.shape[1]):
            for half in range(2):
                total, squares, count = 0.0, 0.0, 0
                for stretch in range(half, edges.shape[1] - 1, 2):
                    piece = standard[series, variable, edges[series, stretch] : edges[series, stretch + 1]]
                    count += count_up_to(piece, np.float32(np.inf))
                    for step in range(len(piece)):
                        value = np.float64(piece[step] if piece[step] == piece[step] else np.float32(0))
                        total += value
                        squares += value * value
                mean = total / count
                moments[series, 1 + half, variable, 0] = mean
                moments[series, 1 + half, variable, 1] = np.sqrt(np.maximum(squares / count - mean**2, 0))
    return moments
