"""Find the lagged covariances that most set a cluster apart from the others."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import xarray as xr

from qcdstream.features.lagged import distinct

_LONGEST_LAG_DISCOUNT = 0.1  # a cycle repeats a finding at many lags, and the shortest reads best
_SAME_VARIABLES_DISCOUNT = 0.5
_ABSENCE_DISCOUNT = 0.5
_FALSE_ALARMS = 0.002  # strict, as the clusters were chosen to differ
_NEARBY_LAGS = 2


class Feature(NamedTuple):
    """Positions along the profile's axes."""

    lag: int
    variable: int
    level: int
    variable2: int
    level2: int


@dataclass(frozen=True)
class Finding:
    cluster: int  # a position, as are the others
    others: np.ndarray  # the clusters that it differs from, all in the same direction
    feature: Feature
    strength: float  # 0 if it may be chance


class Contrasts:
    """Clusters compared two at a time, since a cluster can match the mean of the rest and none of them."""

    def __init__(self, result: xr.Dataset) -> None:
        levels, self._lags = result["level"].values, result["lag"].values
        deviation = np.sqrt(levels * (1 - levels))
        # As correlations, the tails count as much as the median.
        scale = deviation[:, None, None] * deviation
        self._mean, self._spread = (result[name].values / scale for name in ("profile", "profile_spread"))
        self._size = np.maximum(result["profile_size"].values, 1)
        self._least_variance = 1 / result.sizes["time"]  # that of a correlation of pure noise

        shape = self._mean.shape[1:]
        self._axes = Feature(*np.indices(shape, sparse=True))
        self._sides = np.sign(levels - 0.5)
        lags = self._lags[self._axes.lag]
        # At lag 0, the levels of one variable depend on each other by construction.
        telling = (lags > 0) | (self._axes.variable != self._axes.variable2)
        telling = telling & distinct(self._lags, shape[1] * shape[2]).reshape(shape)
        self._weight = telling * (1 - _LONGEST_LAG_DISCOUNT * lags / max(1, lags.max()))
        # How far chance reaches, in standard errors, grows with the comparisons made up to that lag.
        n_compared = np.maximum(telling.sum(axis=(1, 2, 3, 4)).cumsum(), 1) * len(self._size)
        self._reach_of_chance = np.sqrt(2 * np.log(n_compared / _FALSE_ALARMS))[self._axes.lag]

    def findings(self, cluster: int, n: int) -> list[Finding]:
        """The strongest findings that do not repeat each other, or else the one least like chance."""
        for caution, wanted in ((1, n), (0.5, 1), (0, 1)):
            if found := self._strongest(cluster, wanted, caution):
                return found
        return []

    def _strongest(self, cluster: int, n: int, caution: float) -> list[Finding]:
        margins = self._margins(cluster, caution)
        # The mean of roots prefers a difference from every cluster to a larger one from a single cluster.
        above, below = (np.sqrt(np.maximum(sign * margins, 0)).sum(axis=0) for sign in (1, -1))
        signs = np.where(above >= below, 1, -1)
        strength = (np.maximum(above, below) / max(1, len(margins) - 1)) ** 2
        # A link that the cluster has says more about it than one that it merely lacks.
        has_link = signs * self._mean[cluster] > np.abs(margins).max(axis=0) / 2
        priority = strength * self._weight * np.where(has_link, 1, _ABSENCE_DISCOUNT)
        found: list[Finding] = []
        while len(found) < n and priority.max() > 0:
            feature = Feature(*map(int, np.unravel_index(priority.argmax(), priority.shape)))
            others = np.flatnonzero(signs[feature] * margins[:, *feature] > 0)
            found.append(Finding(cluster, others, feature, float(strength[feature]) if caution == 1 else 0))
            priority = priority * self._novelty(feature)
        return found

    def _margins(self, cluster: int, caution: float) -> np.ndarray:
        """The signed difference from each cluster, less the members' deviation; 0 if chance explains it."""
        difference = np.nan_to_num(self._mean[cluster] - self._mean)
        size = self._size.reshape(-1, 1, 1, 1, 1, 1)
        squares = size * np.nan_to_num(self._spread) ** 2
        variance = (squares[cluster] + squares) / np.maximum(size[cluster] + size - 2, 1)
        deviation = caution * np.sqrt(np.maximum(variance, self._least_variance))
        chance = self._reach_of_chance * deviation * np.sqrt(1 / size[cluster] + 1 / size)
        # Among many members any difference is beyond chance, so it must also exceed their deviation.
        is_clear = np.abs(difference) > np.maximum(chance, deviation)
        return is_clear * (difference - np.sign(difference) * deviation)

    def _novelty(self, told: Feature) -> np.ndarray:
        """How much each feature would add to one already told: nothing, if it is the same story."""
        axes, sides = self._axes, self._sides
        mirrored = Feature(told.lag, told.variable2, told.level2, told.variable, told.level)
        novelty = np.ones(self._weight.shape)
        for other, lag in ((told, self._lags[told.lag]), (mirrored, -self._lags[told.lag])):
            same_variables = (axes.variable == other.variable) & (axes.variable2 == other.variable2)
            # The median overlaps both tails.
            same_first = sides[axes.level] * sides[other.level] >= 0
            same_second = sides[axes.level2] * sides[other.level2] >= 0
            nearby = np.abs(self._lags[axes.lag] - lag) <= _NEARBY_LAGS
            repeats = (same_first & same_second) | (nearby & (same_first | same_second))
            novelty = np.minimum(novelty, np.where(same_variables, ~repeats * _SAME_VARIABLES_DISCOUNT, 1))
        return novelty
