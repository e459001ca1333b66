"""A few prepared series, with the quantities that several views need. Each is computed once, when first asked for.

A series' observed steps are cut into equal stretches. The even ones are its first half and the odd ones its second,
so both halves see every season, and their difference shows how much of a feature is chance.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qcdstream.features.indicators import indicator_rows
from qcdstream.features.preparation import Prepared
from qcdstream.features.views.summaries import moments_of, standard_quantiles, standardised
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
        observed = self.rows[:, -self.prepared.values.shape[1] :]
        return _edges(np.bitwise_or.reduce(observed, axis=1), self.n_stretches)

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
        halves = self._halves
        moments = moments_of(halves.values, halves.observed, halves.observed > 1)
        return with_halves(np.broadcast_to([0.0, 1.0], self.moments.shape), moments)

    @property
    def unevenness(self) -> np.ndarray:
        """(series,): 0 where the halves vary alike, and 1 where one is constant, as a mean over the variables."""
        first, second = np.nan_to_num(self.half_moments[:, 1:, :, 1]).swapaxes(0, 1)
        each = np.abs(first - second) / np.maximum(first + second, 1e-9)
        return each.sum(axis=1) / np.maximum(np.count_nonzero(self.prepared.observed, axis=1), 1)

    @cached_property
    def quantiles(self) -> np.ndarray:
        """(series, 3, variable, quantile) of `standard`."""
        return with_halves(self._quantiles[0], _quantiles_of(self._halves))

    @cached_property
    def change_quantiles(self) -> np.ndarray:
        """(series, 3, variable, quantile) of the first differences of `standard`."""
        halves = _quantiles_of(_split(self.standard, self.edges, differenced=True))
        return with_halves(self._change_quantiles[0], halves)

    @cached_property
    def _halves(self) -> Prepared:
        return _split(self.standard, self.edges, differenced=False)

    @cached_property
    def _changes(self) -> Prepared:
        return self.prepared.differenced()

    @cached_property
    def _quantiles(self) -> tuple[np.ndarray, np.ndarray]:
        return standard_quantiles(self.prepared, self.moments, self.levels)

    @cached_property
    def _change_quantiles(self) -> tuple[np.ndarray, np.ndarray]:
        return standard_quantiles(self._changes, self.moments * [0, 1], self.levels)


def stretch_count(length: int) -> int:
    """Short records get few, so that a stretch still holds some lags."""
    return 2 * int(np.clip(length // 128, 2, 8))


def with_halves(whole: np.ndarray, halves: np.ndarray) -> np.ndarray:
    """(series, 3, variable, …) from (series, variable, …) and (series, half × variable, …)."""
    return np.concatenate([whole[:, None], halves.reshape(len(whole), 2, *whole.shape[1:])], axis=1)


def _split(standard: np.ndarray, edges: np.ndarray, *, differenced: bool) -> Prepared:
    """Each half of each variable as a variable of its own."""
    values = _gather_halves(standard, edges, differenced)
    return Prepared.of(values, np.zeros(values.shape[:2], bool), np.zeros(values.shape[:2]))


def _quantiles_of(halves: Prepared) -> np.ndarray:
    return standard_quantiles(halves, np.broadcast_to([0.0, 1.0], (*halves.observed.shape, 2)), [])[0]


def _plain_edges(observed: np.ndarray, n_stretches: int) -> np.ndarray:
    seen = np.unpackbits(observed.view(np.uint8), axis=1, bitorder="little").cumsum(axis=1, dtype=np.int64)
    wanted = np.arange(n_stretches + 1) * seen[:, -1:] // n_stretches
    edges = (seen[:, None] <= wanted[..., None]).sum(axis=2)
    edges[:, -1] = (seen < seen[:, -1:]).sum(axis=1) + 1
    return edges


@entry("uint64[2], int", plain=_plain_edges, work=lambda observed, count: 4 * observed.size * count)
def _edges(observed: np.ndarray, n_stretches: int) -> np.ndarray:
    edges, steps = (
        np.empty((len(observed), n_stretches + 1), np.int64),
        np.empty(64 * observed.shape[1] + 1, np.int64),
    )
    for series in range(len(observed)):
        total = 0
        for word in range(observed.shape[1]):
            for bit in range(64):
                steps[total] = 64 * word + bit
                total += observed[series, word] >> np.uint64(bit) & np.uint64(1) != 0
        for stretch in range(n_stretches):
            edges[series, stretch] = steps[stretch * total // n_stretches]
        edges[series, n_stretches] = steps[total - 1] + 1
    return edges


def _plain_gather_halves(standard: np.ndarray, edges: np.ndarray, differenced: bool) -> np.ndarray:
    n_series, n_variables, _ = standard.shape
    sizes = np.diff(edges)
    longest = max(sizes[:, 0::2].sum(axis=1).max(), sizes[:, 1::2].sum(axis=1).max())
    halves = np.full((n_series, 2, n_variables, longest), np.nan, np.float32)
    for series, half in np.ndindex(n_series, 2):
        pieces = np.split(standard[series], edges[series], axis=1)[1 + half : -1 : 2]
        joined = np.hstack([np.diff(piece) if differenced else piece for piece in pieces])
        halves[series, half, :, : joined.shape[1]] = joined
    return halves.reshape(n_series, 2 * n_variables, longest)


@entry("float32[3], int64[2], bool", plain=_plain_gather_halves)
def _gather_halves(standard: np.ndarray, edges: np.ndarray, differenced: bool) -> np.ndarray:
    """(series, half × variable, step): the stretches of each half end to end, and then gaps."""
    n_series, n_variables, _ = standard.shape
    n_stretches, longest = edges.shape[1] - 1, 0
    for series in range(n_series):
        for half in range(2):
            size = 0
            for stretch in range(half, n_stretches, 2):
                size += edges[series, stretch + 1] - edges[series, stretch]
            longest = max(longest, size)
    halves = np.empty((n_series, 2 * n_variables, longest), np.float32)
    for series in range(n_series):
        for variable in range(n_variables):
            for half in range(2):
                out = halves[series, half * n_variables + variable]
                for stretch in range(half, n_stretches, 2):
                    piece = standard[series, variable, edges[series, stretch] : edges[series, stretch + 1]]
                    size = len(piece) - differenced
                    if differenced:
                        later = piece[1:]
                        for step in range(size):
                            out[step] = later[step] - piece[step]
                    else:
                        for step in range(size):
                            out[step] = piece[step]
                    out = out[size:]
                out[:] = np.nan
    return halves
