"""Find the lagged covariances that most set a cluster apart from the others."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import xarray as xr

from qcdstream.analysis.cycles import find_cycles, periods_by_pair, telling_lags
from qcdstream.features.lagged import distinct

_LONGEST_LAG_DISCOUNT = 0.1  # of lags that tell the same, the shortest reads best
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
    gap: float  # from the nearest of those clusters, in the members' deviations
    reach: float  # their share of the other clusters


class Contrasts:
    """Clusters compared two at a time, since a cluster can match the mean of the rest and none of them."""

    def __init__(self, result: xr.Dataset) -> None:
        levels, self._lags = result["level"].values, result["lag"].values
        deviation = np.sqrt(levels * (1 - levels))
        # As correlations, the tails count as much as the median.
        scale = deviation[:, None, None] * deviation
        self._mean, self.spread = (result[name].values / scale for name in ("profile", "profile_spread"))
        self._size = np.maximum(result["profile_size"].values, 1)
        self._least_variance = 1 / result.attrs["n_steps"]  # that of a correlation of pure noise
        self.cycles = find_cycles(self._mean, self._lags, result.attrs.get("time_step"))
        self._periods = periods_by_pair(self.cycles, result.sizes["variable"])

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

    def findings(self, cluster: int, n: int, *, delays_only: bool = False) -> list[Finding]:
        """The strongest that do not repeat each other. A delay is a lag that stands out from its neighbours."""
        return self._strongest(cluster, n, 1, delays_only)

    def nearest_finding(self, cluster: int) -> list[Finding]:
        """The one least like chance, for a cluster that has none."""
        return self._strongest(cluster, 1, 0.5) or self._strongest(cluster, 1, 0)

    def _strongest(self, cluster: int, n: int, caution: float, delays_only: bool = False) -> list[Finding]:
        margins, gaps = self._margins(cluster, caution, delays_only)
        if not margins.any():
            return []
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
            gap, reach = float(gaps[others, *feature].min()), len(others) / (len(margins) - 1)
            found.append(
                Finding(cluster, others, feature, float(strength[feature]) * (caution == 1), gap, reach)
            )
            priority = priority * self._novelty(feature)
        return found

    def _margins(self, cluster: int, caution: float, delays_only: bool) -> tuple[np.ndarray, np.ndarray]:
        """The signed difference from each cluster, less the members' deviation, and its size in deviations.

        The first is 0 if chance or a cycle explains it.
        """
        difference = np.nan_to_num(self._mean[cluster] - self._mean)
        size = self._size.reshape(-1, 1, 1, 1, 1, 1)
        squares = size * np.nan_to_num(self.spread) ** 2
        variance = (squares[cluster] + squares) / np.maximum(size[cluster] + size - 2, 1)
        deviation = np.sqrt(np.maximum(variance, self._least_variance))
        chance = self._reach_of_chance * deviation * np.sqrt(1 / size[cluster] + 1 / size)
        # Among many members any difference is beyond chance, so it must also exceed their deviation.
        noise = np.maximum(chance, deviation)
        is_telling, is_delay = telling_lags(difference, noise, self._lags, self._periods)
        is_clear = (np.abs(difference) > caution * noise) & (is_delay if delays_only else is_telling)
        margins = is_clear * (difference - np.sign(difference) * caution * deviation)
        return margins, np.abs(difference) / deviation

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
