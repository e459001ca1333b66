"""Distinct points nearest to the centres, found block by block.

The point that minimises Σuᵐ‖xᵢ − x‖² is the one nearest to the weighted mean, so no distance matrix is needed.
"""

from dataclasses import dataclass

import numpy as np

from qcdstream.clustering.kernels import squared_distances
from qcdstream.clustering.partition import Points
from qcdstream.execution.runner import Handle, Runner


@dataclass(frozen=True)
class Shortlist:
    positions: np.ndarray
    points: Points


def nearest_distinct(
    points: Points, targets: np.ndarray, weights: np.ndarray, allowance: float
) -> np.ndarray:
    """One point for each target, none used twice, at the least weighted sum of squared distances."""
    distances = _distances(points, targets, allowance)
    nearest = distances.argmin(axis=1)
    if len(set(nearest.tolist())) == len(nearest):
        return nearest
    from scipy.optimize import linear_sum_assignment  # slow to import, and seldom needed

    return linear_sum_assignment(distances * weights[:, None])[1]


def find_medoids(
    runner: Runner, blocks: list[Handle], targets: np.ndarray, weights: np.ndarray, allowance: float
) -> Shortlist:
    """`nearest_distinct` over all blocks. Positions count from the first point of the first block."""
    parts = runner.map(_shortlist, blocks, targets, allowance)
    _, candidates = runner.compute(runner.reduce(lambda *some: _merge(some, targets, allowance), parts))
    chosen = nearest_distinct(candidates.points, targets, weights, allowance)
    return Shortlist(candidates.positions[chosen], candidates.points[chosen])


def _distances(points: Points, targets: np.ndarray, allowance: float) -> np.ndarray:
    distances = squared_distances(points.coordinates, targets)
    return distances if allowance == np.inf else distances + np.maximum(points.missed - allowance, 0)


def _shortlist(points: Points, targets: np.ndarray, allowance: float) -> tuple[int, Shortlist]:
    """The block's size, and each target's C nearest points: the others can take at most C − 1 of them."""
    positions = np.arange(len(points))
    if len(points) > len(targets):
        distances = _distances(points, targets, allowance)
        positions = np.unique(np.argpartition(distances, len(targets) - 1, axis=1)[:, : len(targets)])
    return len(points), Shortlist(positions, points[positions])


def _merge(
    parts: tuple[tuple[int, Shortlist], ...], targets: np.ndarray, allowance: float
) -> tuple[int, Shortlist]:
    sizes, lists = zip(*parts, strict=True)
    starts = np.cumsum([0, *sizes])
    positions = np.concatenate([item.positions + start for item, start in zip(lists, starts, strict=False)])
    _, best = _shortlist(Points.join(*(item.points for item in lists)), targets, allowance)
    return int(starts[-1]), Shortlist(positions[best.positions], best.points)
