"""Take out of the scores what is due to when a series was recorded.

A series' coverage is its share of readings in each twelfth of the grid. The shift that a coverage causes is a kernel
ridge regression. Where some series cover the whole grid, it is learned by giving them the gaps of the others, which
leaves a kind that merely was installed late as it is. Otherwise it is learned from the series as they are.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from qcdstream.features.bitcounts import common_bits
from qcdstream.features.indicators import pack
from qcdstream.features.timeline import Timeline

N_PERIODS, N_LANDMARKS = 12, 24
_UNLIKE = 0.7  # two coverages this far apart differ by half a period or more
_FEWEST_UNLIKE = 2
_KERNEL_WIDTH = 1.2
_RIDGES = 10.0 ** np.arange(-3, 4)
_LEAST_GAIN = 0.05  # of the variance, by leaving each series out


def period_starts(times: np.ndarray) -> np.ndarray:
    """The first time of each period, and the last time of all."""
    return times[np.minimum(np.arange(N_PERIODS + 1) * len(times) // N_PERIODS, len(times) - 1)]


def coverage(observed: np.ndarray, timeline: Timeline, starts: np.ndarray, length: int) -> np.ndarray:
    """(series, period) from the masks (series, variable, word). NaN for series that are mostly of another time."""
    times = timeline.times
    is_inside = (
        (times >= starts[0]) & (times <= starts[-1]) if times.dtype.kind == starts.dtype.kind else np.zeros(1)
    )
    if is_inside.mean() < 0.5:
        return np.full((len(observed), N_PERIODS), np.nan)
    periods = np.searchsorted(starts[1:-1], times, side="right")
    windows = pack(is_inside & (periods == np.arange(N_PERIODS)[:, None]))
    sizes = np.diff(np.arange(N_PERIODS + 1) * length // N_PERIODS)
    return common_bits(np.bitwise_or.reduce(observed, axis=1), windows) / sizes


def is_unusual(coverages: np.ndarray, usual: np.ndarray) -> np.ndarray:
    return np.linalg.norm(coverages - usual, axis=1) >= _UNLIKE


def differ(coverages: np.ndarray) -> bool:
    return bool(np.count_nonzero(is_unusual(coverages, np.median(coverages, axis=0))) >= _FEWEST_UNLIKE)


@dataclass(frozen=True)
class PeriodEffect:
    landmarks: np.ndarray  # (landmark, period): coverages that are spread over the sample's
    shifts: np.ndarray  # (landmark, part, axis)

    @classmethod
    def none(cls, n_parts: int, n_axes: int) -> Self:
        return cls(np.zeros((N_LANDMARKS, N_PERIODS)), np.zeros((N_LANDMARKS, n_parts, n_axes)))

    @classmethod
    def by_comparison(cls, coverages: np.ndarray, scores: np.ndarray) -> tuple[Self, np.ndarray]:
        """From (series, part, axis) as they are. Also returns the share of each part's variance that is left."""
        landmarks = _spread_over(coverages)
        basis = _basis(coverages, landmarks)
        shifts, errors = _ridge(basis - basis.mean(axis=0), scores - scores.mean(axis=0))
        return cls(landmarks, shifts), np.minimum(errors / _variance(scores), 1)

    @classmethod
    def by_transplant(
        cls,
        coverages: np.ndarray,
        scores: np.ndarray,
        before: np.ndarray,
        after: np.ndarray,
        moves: np.ndarray,
    ) -> tuple[Self, np.ndarray]:
        """From the `moves` of some series whose coverage went from `before` to `after`.

        Also returns the share of each part's variance that is due neither to the shift nor to the rest of the moves.
        """
        landmarks = _spread_over(coverages)
        shifts, errors = _ridge(_basis(after, landmarks) - _basis(before, landmarks), moves)
        effect, affected = cls(landmarks, shifts), is_unusual(coverages, before.mean(axis=0)).mean()
        left = _variance(scores - effect.of(coverages)) - affected * errors
        return effect, np.clip(left / _variance(scores), 0, 1)

    def of(self, coverages: np.ndarray) -> np.ndarray:
        """(series, part, axis). It fades to 0 for a coverage that is unlike all those of the fit."""
        return np.tensordot(np.nan_to_num(_basis(coverages, self.landmarks)), self.shifts, axes=1)


def _variance(scores: np.ndarray) -> np.ndarray:
    return np.maximum(scores.var(axis=0).sum(axis=1), 1e-100)


def _spread_over(coverages: np.ndarray) -> np.ndarray:
    """`N_LANDMARKS` of the coverages: the most usual one, and then each time the furthest from those taken."""
    chosen, nearest = [], np.linalg.norm(coverages - np.median(coverages, axis=0), axis=1)
    at = int(nearest.argmin())
    for _ in range(N_LANDMARKS):
        chosen.append(at)
        distances = np.linalg.norm(coverages - coverages[at], axis=1)
        nearest = np.minimum(nearest, distances) if len(chosen) > 1 else distances
        at = int(nearest.argmax())
    return coverages[chosen]


def _basis(coverages: np.ndarray, landmarks: np.ndarray) -> np.ndarray:
    squares = (
        np.vecdot(coverages, coverages)[:, None]
        + np.vecdot(landmarks, landmarks)
        - 2 * coverages @ landmarks.T
    )
    return np.exp(-squares / (2 * _KERNEL_WIDTH**2))


def _ridge(basis: np.ndarray, targets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Coefficients (landmark, part, axis), and each part's mean squared error when each series is left out.

    Each part gets the penalty with the least such error, or no coefficients if they gain too little.
    """
    left, lengths, right = np.linalg.svd(basis, full_matrices=False)
    projected = np.tensordot(left.T, targets, axes=1)
    errors = (targets**2).mean(axis=0).sum(axis=1)
    coefficients, to_beat = np.zeros((basis.shape[1], *targets.shape[1:])), (1 - _LEAST_GAIN) * errors
    for ridge in _RIDGES:
        kept = lengths**2 / (lengths**2 + ridge)
        residuals = (targets - np.tensordot(left * kept, projected, axes=1)) / (1 - left**2 @ kept)[
            :, None, None
        ]
        own = (residuals**2).mean(axis=0).sum(axis=1)
        is_better = own < to_beat
        fitted = np.tensordot(right.T * (lengths / (lengths**2 + ridge)), projected, axes=1)
        coefficients[:, is_better] = fitted[:, is_better]
        errors[is_better] = to_beat[is_better] = own[is_better]
    return coefficients, errors
