"""How far a series moves over each length of time, in its own deviations."""

import numpy as np

from qcdstream.features.multiview.batch import Batch
from qcdstream.features.multiview.view import Part, signal_by_feature, variances
from qcdstream.features.standardising import QUANTILES, sum_distances
from qcdstream.jit import entry, kernel

# In deviations. Below these sizes the scale turns from logarithmic to linear.
_SMALL_CHANGE, _SMALL_DISTANCE, _SMALL_DETAIL = 1 / 30, 0.01, 0.003
_FEWEST_PAIRS = 8
_LEAST_PAIRS = 0.02  # as a share of the readings
_N_SUMS = 6
_DECIMATED_FROM, _DENSE_OCTAVES = 256, 1  # a longer series is halved at each octave after the first


class Variogram(Part):
    """The mean absolute difference at each lag, and the quantiles of the single steps."""

    view, name = "roughness", "variogram"

    @property
    def per_variable(self) -> int:
        return len(self.layout.lags) - 1 + len(QUANTILES)

    def measure(self, batch: Batch) -> np.ndarray:
        totals, counts = _by_half(_distance_sums(batch.standard, batch.edges, self.layout.lags[1:]), batch)
        deviation = _deviations(batch)
        distances = np.log(_SMALL_DISTANCE + totals / counts / deviation)
        steps = np.arcsinh(batch.change_quantiles.astype(np.float32) / (_SMALL_CHANGE * deviation))
        return np.concatenate([distances, steps], axis=3)

    def scales(self, rows: np.ndarray, noise: np.ndarray) -> np.ndarray:
        """The two kinds of feature get equal variance."""
        variance = variances(rows).reshape(self.layout.n_variables, -1)
        for kind in np.split(variance, [len(self.layout.lags) - 1], axis=1):
            kind[:] = max(kind.sum(), 1e-6 * kind.size)
        scales = 1 / np.sqrt(variance.ravel(), dtype=np.float32)
        return scales * super().scales(rows * scales, noise * scales)


class Wavelets(Part):
    """At each octave, the size, spikiness and skew of the Haar details, and the size and skew of their changes.

    Skew tells a quick rise and a slow fall from the reverse, which no measure of size can.
    """

    view, name = "roughness", "wavelets"

    @property
    def _n_octaves(self) -> int:
        return max(1, int(np.log2(self.layout.length // 4)))

    @property
    def per_variable(self) -> int:
        return 5 * self._n_octaves

    def measure(self, batch: Batch) -> np.ndarray:
        octaves = np.arange(self._n_octaves)
        is_halved = (octaves >= _DENSE_OCTAVES) & (
            self.layout.length >> np.maximum(octaves - 1, 0) > _DECIMATED_FROM
        )
        sums = _by_half(_detail_sums(batch.standard, batch.edges, is_halved), batch, least_share=0.0)
        size, square, signed, change_square, change_signed = sums[:-1] / sums[-1]
        deviation, floor = _deviations(batch), np.float32(1e-4)
        spread, change_spread = np.sqrt(square) + floor, np.sqrt(change_square) + floor
        # The factors give the five about the same spread on real collections.
        features = [
            np.log(_SMALL_DETAIL + spread / deviation),
            2 * np.log((size + floor) / spread),
            3 * signed / spread**2,
            3 * np.log(change_spread / spread),
            2 * change_signed / change_spread**2,
        ]
        return np.concatenate(features, axis=3)

    def scales(self, rows: np.ndarray, noise: np.ndarray) -> np.ndarray:
        return signal_by_feature(rows, noise)


def _deviations(batch: Batch) -> np.ndarray:
    deviation = batch.half_moments[..., 1:].astype(np.float32)
    return np.where(deviation > 1e-3, deviation, np.float32(np.nan))


def _by_half(sums: np.ndarray, batch: Batch, least_share: float = _LEAST_PAIRS) -> np.ndarray:
    """Add the halves to the terms that straddle them, and make the last sum, a count, NaN where it is too small."""
    sums[:, :, 0] += sums[:, :, 1] + sums[:, :, 2]
    least = np.maximum(_FEWEST_PAIRS, least_share * batch.prepared.observed)[:, None, :, None]
    sums[-1][sums[-1] < least] = np.nan
    return sums


def _plain_sums(terms: np.ndarray, edges: np.ndarray, span: int) -> np.ndarray:
    """(sum, series, 3, variable) from (sum, series, variable, step), for terms that reach `span` steps ahead."""
    steps = np.arange(terms.shape[3])
    first, last = ((at[:, None] >= edges[:, None]).sum(axis=2) for at in (steps, steps + span))
    groups = np.where(first == last, 2 - first % 2, 0)
    return np.einsum("ksvt,sgt->ksgv", np.nan_to_num(terms), groups[:, None] == np.arange(3)[:, None])


def _plain_distance_sums(standard: np.ndarray, edges: np.ndarray, lags: np.ndarray) -> np.ndarray:
    sums = []
    for lag in lags:
        later = standard[..., lag:]
        distances = np.abs(later - standard[..., : later.shape[2]])
        sums.append(_plain_sums(np.array([distances, distances == distances]), edges, lag))
    return np.stack(sums, axis=4)


@entry("float32[3], int64[2], int64[1]", plain=_plain_distance_sums, work=lambda rows, _, lags: 4 * rows.size)
def _distance_sums(standard: np.ndarray, edges: np.ndarray, lags: np.ndarray) -> np.ndarray:
    """(2, series, 3, variable, lag): the total and the count, of pairs that straddle stretches and of each half."""
    n_series, n_variables, _ = standard.shape
    sums = np.zeros((2, n_series, 3, n_variables, len(lags)), np.float32)
    for series in range(n_series):
        for variable in range(n_variables):
            row, end = standard[series, variable], edges[series, -1]
            for index, lag in enumerate(lags):
                for stretch in range(edges.shape[1] - 1):
                    start, stop = edges[series, stretch], edges[series, stretch + 1]
                    inner = max(start, stop - lag)
                    for group, first, last in (
                        (1 + stretch % 2, start, inner),
                        (0, inner, min(stop, end - lag)),
                    ):
                        if first < last:
                            total, count = sum_distances(row, first, last, lag)
                            sums[0, series, group, variable, index] += total
                            sums[1, series, group, variable, index] += count
    return sums


def _plain_detail_sums(standard: np.ndarray, edges: np.ndarray, is_halved: np.ndarray) -> np.ndarray:
    sums, smooth, lag, stride = [], standard, 1, 1
    for halves in is_halved:
        n_terms, n_means = (max(smooth.shape[2] - n_lags * lag, 0) for n_lags in (2, 1))
        first, second, third = (smooth[..., at * lag :][..., :n_terms] for at in range(3))
        change = (third - second) - (second - first)
        detail = np.where(change == change, second - first, np.nan)
        terms = [
            abs(detail),
            detail**2,
            detail * abs(detail),
            change**2,
            change * abs(change),
            change == change,
        ]
        sums.append(_plain_sums(np.array(terms), -(-edges // stride), 3 * lag - 1))
        one, other = smooth[..., :n_means], smooth[..., lag:]
        smooth = (np.fmin(one, other) + np.fmax(one, other))[..., :: 1 + halves] / 2
        lag, stride = (lag, 2 * stride) if halves else (2 * lag, stride)
    return np.stack(sums, axis=4)


@entry("float32[3], int64[2], bool[1]", plain=_plain_detail_sums, work=lambda rows, *_: 8 * rows.size)
def _detail_sums(standard: np.ndarray, edges: np.ndarray, is_halved: np.ndarray) -> np.ndarray:
    """(sum, series, 3, variable, octave), grouped as `_distance_sums`. A mean of two takes the one that is there."""
    n_series, n_variables, length = standard.shape
    sums = np.zeros((_N_SUMS, n_series, 3, n_variables, len(is_halved)), np.float32)
    buffers, n_stretches = np.empty((2, length), np.float32), edges.shape[1] - 1
    for series in range(n_series):
        for variable in range(n_variables):
            smooth, lag, stride = standard[series, variable], 1, 1
            for octave, halves in enumerate(is_halved):
                end = len(smooth) - 2 * lag
                for stretch in range(-1, n_stretches):
                    start = 0 if stretch < 0 else -(-edges[series, stretch] // stride)
                    stop = -(-edges[series, stretch + 1] // stride)
                    inner = start if stretch < 0 else max(start, stop - 3 * lag + 1)
                    for group, first, last in (
                        (1 + stretch % 2, start, min(inner, end)),
                        (0, inner, min(stop, end)),
                    ):
                        if first < last:
                            found = _sum_details(smooth, np.uint64(first), np.uint64(last), np.uint64(lag))
                            for index in range(_N_SUMS):
                                sums[index, series, group, variable, octave] += found[index]
                later, means = smooth[lag:], buffers[octave % 2]
                for step in range(len(later)):
                    one, other = smooth[step], later[step]
                    mean = other if one != one else one if other != other else (one + other) * np.float32(0.5)
                    means[step] = mean
                if halves:
                    for step in range(np.uint64((len(later) + 1) // 2)):
                        means[step] = means[step + step]
                smooth = means[: (len(later) + halves) // (1 + halves)]
                lag, stride = (lag, 2 * stride) if halves else (2 * lag, stride)
    return sums


@kernel
def _sum_details(row: np.ndarray, first: int, last: int, lag: int) -> tuple[np.float32, ...]:
    zero = size = square = signed = change_square = change_signed = count = np.float32(0)
    for step in range(first, last):
        detail = row[step + lag] - row[step]
        change = (row[step + lag + lag] - row[step + lag]) - detail
        is_seen = change == change
        detail, change = detail if is_seen else zero, change if is_seen else zero
        size += abs(detail)
        square += detail * detail
        signed += detail * abs(detail)
        change_square += change * change
        change_signed += change * abs(change)
        count += np.float32(1) if is_seen else zero
    return size, square, signed, change_square, change_signed, count
