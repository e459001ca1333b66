"""The steps of c-means in plain NumPy, which `kernels` compiles under the same names.

Where `centers` is a stack, (start, cluster, dimension), all starts take each step together.
"""

from typing import Any

import numpy as np


def squared_distances(points: np.ndarray, centers: np.ndarray) -> np.ndarray:
    from scipy.spatial.distance import cdist  # slow to import, and not needed with compiled kernels

    distances = cdist(centers.reshape(-1, centers.shape[-1]), points, "sqeuclidean")
    return distances.reshape(*centers.shape[:-1], len(points))


def _weigh(points: np.ndarray, missed: np.ndarray, centers: np.ndarray, rule: Any) -> Any:
    """Memberships u and weights uᵐ, as (cluster, point), and each point's cost Σuᵐd²."""
    fuzziness, beta, noise, cutoff, allowance = rule
    distances = squared_distances(points, centers)
    distances += np.maximum(missed - allowance, 0)
    if beta:
        distances = -np.expm1(-beta * distances)
    # Ratios to the nearest distance are at most 1, so no power of them overflows.
    nearest = distances.min(axis=-2, keepdims=True, initial=noise)
    ratios = np.fmin(nearest / distances, 1)  # which makes 0 / 0 into 1
    shares = ratios ** (1 / (fuzziness - 1))
    total = shares.sum(axis=-2, keepdims=True) + (nearest / noise) ** (1 / (fuzziness - 1))
    shares /= total
    # uᵐ = u · ratio · total^(1 − m)
    factor = total ** (1 - fuzziness)
    costs = nearest * factor
    weights = np.multiply(shares, ratios, out=ratios)
    weights *= np.where(costs <= cutoff, factor, 0)
    if beta:
        weights *= 1 - distances
    return shares, weights, costs[..., 0, :]


def weighted_sums(points: np.ndarray, missed: np.ndarray, centers: np.ndarray, rule: Any) -> Any:
    _, weights, costs = _weigh(points, missed, centers, rule)
    return weights @ points, weights.sum(axis=-1), np.where(costs <= rule[3], costs, 0).sum(axis=-1)


def memberships(points: np.ndarray, missed: np.ndarray, centers: np.ndarray, rule: Any) -> Any:
    shares, _, costs = _weigh(points, missed, centers, rule)
    return shares.T.copy(), costs


def spread_out(points: np.ndarray, draws: np.ndarray, by_distance: np.ndarray) -> np.ndarray:
    centers = np.empty((*draws.shape, points.shape[1]))
    odds = np.where(by_distance[:, None], np.inf, np.ones(len(points)))
    for cluster, draw in enumerate(draws.T):
        running = odds.cumsum(axis=1)
        total = running[:, -1]
        by_odds = (running[:, :-1] <= (draw * total)[:, None]).sum(axis=1)
        chosen = np.where((total > 0) & (total < np.inf), by_odds, (draw * len(points)).astype(int))
        centers[:, cluster] = points[chosen]
        distances = squared_distances(points, points[chosen])
        odds = np.where(by_distance[:, None], np.minimum(odds, distances), odds * (distances > 0))
    return centers


def move_centers(centers: np.ndarray, sums: np.ndarray, totals: np.ndarray) -> Any:
    means = np.where(totals[..., None] > 0, sums / totals[..., None], centers)
    largest = np.abs(means - centers).max(axis=(-2, -1))
    centers[:] = means
    return largest


def descend(
    points: np.ndarray, missed: np.ndarray, centers: np.ndarray, rule: Any, max_iter: int, threshold: float
) -> Any:
    objectives, iterations = np.full(len(centers), np.inf), np.zeros(len(centers), np.int64)
    is_moving = np.ones(len(centers), bool)
    for _ in range(max_iter):
        moving = centers[is_moving]
        sums, totals, objectives[is_moving] = weighted_sums(points, missed, moving, rule)
        moves = move_centers(moving, sums, totals)
        centers[is_moving] = moving
        iterations += is_moving
        is_moving[is_moving] = moves > threshold
        if not is_moving.any():
            break
    return objectives, iterations, ~is_moving
