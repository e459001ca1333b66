"""Compiled steps of fuzzy c-means and c-medoids.

Points are handled a tile at a time, one coordinate after another, so that every inner loop runs over points and
vectorises. `rule` is the tuple of `Rule`. `plain` says the same more briefly.
"""

from typing import Any

import numpy as np

from qcdstream.clustering import plain
from qcdstream.jit import entry, kernel

_TILE = 256
_COORDINATES_PER_PAIR = 8  # that cost as much as the rest of weighing a point against a centre


def _work_of_distances(points: np.ndarray, centers: np.ndarray) -> float:
    return len(points) * centers[..., :1].size * (1 + points.shape[1] / _COORDINATES_PER_PAIR)


def _work_of_step(points: np.ndarray, missed: np.ndarray, centers: np.ndarray, *rest: Any) -> float:
    return _work_of_distances(points, centers)


@kernel
def _workspace(n_points: int, centers: np.ndarray) -> Any:
    size = max(1, min(_TILE, n_points))
    return np.empty((centers.shape[1], size)), np.empty((3, len(centers), size)), np.empty((4, size))


@kernel
def _raise(values: np.ndarray, exponent: float, out: np.ndarray, size: int) -> None:
    if exponent == 1:
        for i in range(size):
            out[i] = values[i]
    elif exponent == 2:
        for i in range(size):
            out[i] = values[i] * values[i]
    else:
        for i in range(size):
            out[i] = 1.0 if values[i] == 1 else values[i] ** exponent


@kernel
def _weigh_tile(points: np.ndarray, missed: np.ndarray, centers: np.ndarray, rule: Any, work: Any) -> None:
    """Fill `work` with the tile's coordinates, memberships u, weights uᵐ, and each point's cost Σuᵐd²."""
    fuzziness, beta, noise, cutoff, allowance = rule
    columns, tables, vectors = work
    distances, shares, weights = tables[0], tables[1], tables[2]
    nearest, total, factor, cost = vectors[0], vectors[1], vectors[2], vectors[3]
    size, n_dimensions = points.shape
    for j in range(n_dimensions):
        for i in range(size):
            columns[j, i] = points[i, j]
    nearest[:] = noise
    for c in range(len(centers)):
        distance = distances[c]
        for i in range(size):
            distance[i] = max(missed[i] - allowance, 0.0)
        for j in range(n_dimensions):
            column, center = columns[j], centers[c, j]
            for i in range(size):
                distance[i] += (column[i] - center) ** 2
        if beta:
            for i in range(size):
                distance[i] = -np.expm1(-beta * distance[i])
        for i in range(size):
            nearest[i] = distance[i] if distance[i] < nearest[i] else nearest[i]

    # Ratios to the nearest distance are at most 1, so no power of them overflows.
    for i in range(size):
        total[i] = nearest[i] / noise
    if noise < np.inf:
        _raise(total, 1 / (fuzziness - 1), total, size)
    for c in range(len(centers)):
        distance, ratio, share = distances[c], weights[c], shares[c]
        for i in range(size):
            ratio[i] = 1.0 if distance[i] == nearest[i] else nearest[i] / distance[i]
        _raise(ratio, 1 / (fuzziness - 1), share, size)
        for i in range(size):
            total[i] += share[i]
    for i in range(size):
        total[i] = 1 / total[i]

    # uᵐ = u · ratio · total^(m − 1) takes one power a point, not one a cluster.
    _raise(total, fuzziness - 1, factor, size)
    for i in range(size):
        cost[i] = nearest[i] * factor[i]
        factor[i] = factor[i] if cost[i] <= cutoff else 0.0
    for c in range(len(centers)):
        distance, weight, share = distances[c], weights[c], shares[c]
        for i in range(size):
            share[i] *= total[i]
            weight[i] *= share[i] * factor[i]
        if beta:
            for i in range(size):
                weight[i] *= 1 - distance[i]


@entry("float64[2], float64[1], float64[2], float*5", plain=plain.weighted_sums, work=_work_of_step)
def weighted_sums(points: np.ndarray, missed: np.ndarray, centers: np.ndarray, rule: Any) -> Any:
    """Σuᵐx and Σuᵐ for each cluster, and the objective over the points that are not trimmed."""
    sums, totals, objective = np.zeros(centers.shape), np.zeros(len(centers)), 0.0
    work = _workspace(len(points), centers)
    columns, weights, cost = work[0], work[1][2], work[2][3]
    for start in range(0, len(points), _TILE):
        size = min(_TILE, len(points) - start)
        _weigh_tile(points[start : start + size], missed[start : start + size], centers, rule, work)
        for i in range(size):
            objective += cost[i] if cost[i] <= rule[3] else 0.0
        for c in range(len(centers)):
            weight, total = weights[c], 0.0
            for i in range(size):
                total += weight[i]
            totals[c] += total
            for j in range(centers.shape[1]):
                column, total = columns[j], 0.0
                for i in range(size):
                    total += weight[i] * column[i]
                sums[c, j] += total
    return sums, totals, objective


@entry("float64[2], float64[1], float64[2], float*5", plain=plain.memberships, work=_work_of_step)
def memberships(points: np.ndarray, missed: np.ndarray, centers: np.ndarray, rule: Any) -> Any:
    """The (point, cluster) memberships, and each point's cost."""
    shares, costs = np.empty((len(points), len(centers))), np.empty(len(points))
    work = _workspace(len(points), centers)
    tile_shares, tile_costs = work[1][1], work[2][3]
    for start in range(0, len(points), _TILE):
        size = min(_TILE, len(points) - start)
        _weigh_tile(points[start : start + size], missed[start : start + size], centers, rule, work)
        for i in range(size):
            costs[start + i] = tile_costs[i]
            for c in range(len(centers)):
                shares[start + i, c] = tile_shares[c, i]
    return shares, costs


@entry("float64[2], float64[2]", plain=plain.squared_distances, work=_work_of_distances)
def squared_distances(points: np.ndarray, centers: np.ndarray) -> np.ndarray:
    """(cluster, point), from differences, so that a point on a centre is at exactly 0."""
    distances = np.empty((len(centers), len(points)))
    for c in range(len(centers)):
        for i in range(len(points)):
            total = 0.0
            for j in range(points.shape[1]):
                total += (points[i, j] - centers[c, j]) ** 2
            distances[c, i] = total
    return distances


@entry(
    "float64[2], float64[2], bool[1]",
    plain=plain.spread_out,
    work=lambda points, draws, _: len(points) * len(draws),
)
def spread_out(points: np.ndarray, draws: np.ndarray, by_distance: np.ndarray) -> np.ndarray:
    """For each start, centres at distinct points: uniformly, or by squared distance to those chosen (k-means++)."""
    centers = np.empty((*draws.shape, points.shape[1]))
    for start in range(len(draws)):
        _choose(points, draws[start], by_distance[start], centers[start])
    return centers


@kernel
def _choose(points: np.ndarray, draws: np.ndarray, by_distance: bool, centers: np.ndarray) -> None:
    odds = np.full(len(points), np.inf if by_distance else 1.0)
    for c, draw in enumerate(draws):
        chosen = int(draw * len(points))
        total = odds.sum()
        if 0 < total < np.inf:
            left = draw * total
            for chosen in range(len(points)):
                left -= odds[chosen]
                if left < 0:
                    break
        for j in range(points.shape[1]):
            centers[c, j] = points[chosen, j]
        distances = squared_distances(points, centers[c : c + 1])[0]
        for i in range(len(points)):
            if distances[i] == 0 or (by_distance and distances[i] < odds[i]):
                odds[i] = distances[i]


@entry("out float64[2], float64[2], float64[1]", plain=plain.move_centers)
def move_centers(centers: np.ndarray, sums: np.ndarray, totals: np.ndarray) -> float:
    """Put each centre on its weighted mean, if it has any weight. Returns the largest move along an axis."""
    largest = 0.0
    for c in range(len(centers)):
        if totals[c] > 0:
            for j in range(centers.shape[1]):
                mean = sums[c, j] / totals[c]
                largest = max(largest, abs(mean - centers[c, j]))
                centers[c, j] = mean
    return largest


@entry("float64[2], float64[1], out float64[3], float*5, int, float", plain=plain.descend, work=_work_of_step)
def descend(
    points: np.ndarray, missed: np.ndarray, centers: np.ndarray, rule: Any, max_iter: int, threshold: float
) -> Any:
    """Run c-means on each start's `centers` in place. Returns the objectives, the iterations, and which converged."""
    objectives, iterations = np.full(len(centers), np.inf), np.zeros(len(centers), np.int64)
    converged = np.zeros(len(centers), np.bool_)
    for start in range(len(centers)):
        while iterations[start] < max_iter and not converged[start]:
            sums, totals, objectives[start] = weighted_sums(points, missed, centers[start], rule)
            converged[start] = move_centers(centers[start], sums, totals) <= threshold
            iterations[start] += 1
    return objectives, iterations, converged
