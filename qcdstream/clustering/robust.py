"""The scales of the robust variants, and the screen that keeps outliers out of the PCA."""

import math

import numpy as np

from qcdstream.clustering import kernels
from qcdstream.clustering.partition import Points, Rule
from qcdstream.settings.fit import PartitionOptions

MAD_TO_DEVIATION = 1.4826
_FENCE_DEVIATIONS = 3


def rule_for(sample: Points, fuzziness: float, options: PartitionOptions) -> Rule:
    if options.robust == "none":
        return Rule(fuzziness)
    squares = np.sum((sample.coordinates - np.median(sample.coordinates, axis=0)) ** 2, axis=1)
    squared_radius = np.sort(squares)[: _n_kept(len(sample), options.trim)].mean() or squares.mean() or 1.0
    outlier_square = float(options.outlier_distance**2 * squared_radius)
    return Rule(
        fuzziness,
        beta=1 / outlier_square if options.robust == "metric" else 0.0,
        noise=outlier_square if options.robust == "noise" else np.inf,
        allowance=_fence(np.sqrt(sample.missed), options.trim) ** 2,
    )


def with_cutoff(rule: Rule, points: Points, centers: np.ndarray, trim: float) -> Rule:
    """The rule that trims the costliest share `trim` of `points`."""
    costs = np.sort(kernels.memberships(points.coordinates, points.missed, centers, tuple(rule))[1])
    n_kept = _n_kept(len(points), trim)
    # Half-way to the first trimmed point, so that rounding cannot move a point across.
    return rule._replace(cutoff=float(costs[n_kept - 1 : n_kept + 1].mean()))


def inliers(gram: np.ndarray, trim: float) -> np.ndarray:
    """Positions of the rows that have a share `trim` of all rows nearby.

    Counting that many neighbours also exposes sensors that share one fault, and so resemble each other.
    """
    norms = np.diag(gram)
    squares = np.maximum(norms[:, None] + norms - 2 * gram, 0)
    n_neighbours = math.ceil(trim * len(gram))
    isolation = np.sqrt(np.partition(squares, n_neighbours, axis=1)[:, n_neighbours])
    return np.flatnonzero(isolation <= _fence(isolation, trim))


def _fence(values: np.ndarray, trim: float) -> float:
    """Where outlying values begin. At most a share `trim` lies beyond."""
    median = np.median(values)
    by_spread = median + _FENCE_DEVIATIONS * MAD_TO_DEVIATION * np.median(np.abs(values - median))
    return float(max(by_spread, np.sort(values)[_n_kept(len(values), trim) - 1]))


def _n_kept(n_points: int, trim: float) -> int:
    return n_points - math.floor(trim * n_points + 1e-9)
