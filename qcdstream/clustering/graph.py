"""A nearest-neighbour graph on a sample, and its normalised spectral embedding.

The edge weights are locally scaled (Zelnik-Manor and Perona, 2004), so that a tight small kind and a wide large one
are each well connected. The embedding follows Ng, Jordan and Weiss (2001).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from qcdstream.slices import spans

MOST_NEIGHBOURS = 20
_SCALE_NEIGHBOUR = 7
_SPREAD_EVENLY = 0.01  # of the weight, so that a stray pair is no component of its own
_DENSE_UP_TO = 300
_ROWS_AT_ONCE = 256


def pairwise_squares(points: np.ndarray, others: np.ndarray) -> np.ndarray:
    """(point, other). Quick in many dimensions, and exact enough for centred points."""
    squares = points @ (-2 * others.T)
    squares += np.vecdot(others, others)
    squares += np.vecdot(points, points)[:, None]
    return np.maximum(squares, 0, out=squares)


@dataclass(frozen=True)
class Neighbours:
    positions: np.ndarray  # (point, rank), the nearest first
    squares: np.ndarray  # their squared distances

    @classmethod
    def of(cls, points: np.ndarray) -> Self:
        centred, count = (
            (points - points.mean(axis=0)).astype(np.float32),
            min(MOST_NEIGHBOURS, len(points) - 1),
        )
        positions = np.empty((len(points), count), np.int64)
        for span in spans(len(points), _ROWS_AT_ONCE):
            squares = pairwise_squares(centred[span], centred)
            np.fill_diagonal(squares[:, span], np.inf)
            # With the position in the low half, one partition of integers finds both, and breaks ties alike everywhere.
            keys = squares.view(np.int32).astype(np.int64) << 32 | np.arange(len(points))
            keys.partition(count - 1, axis=1)
            positions[span] = np.sort(keys[:, :count], axis=1) & 0xFFFFFFFF
        offsets = centred[positions] - centred[:, None]
        return cls(positions, np.vecdot(offsets, offsets).astype(np.float64))

    def weights(self, counts: Sequence[int]) -> np.ndarray:
        """(point, rank): the sum over graphs with each of these numbers of neighbours, which is steadier than one."""
        weights, floor = np.zeros(self.squares.shape), 1e-6 * np.sqrt(self.squares.mean()) + 1e-100
        for count in np.minimum(counts, self.squares.shape[1]):
            scale = (
                np.sqrt(self.squares[:, _SCALE_NEIGHBOUR - 1 if count >= _SCALE_NEIGHBOUR else count // 2])
                + floor
            )
            scaled = self.squares[:, :count] / (scale[:, None] * scale[self.positions[:, :count]])
            weights[:, :count] += np.exp(-np.minimum(scaled, 30)) / count
        return weights


@dataclass(frozen=True)
class Graph:
    """The graph of the joined features, plus the mean of each part's own graph, weighted by its variance."""

    neighbours: list[Neighbours]
    shares: np.ndarray

    @classmethod
    def of(cls, points: np.ndarray, part_width: int) -> Self:
        parts = varied_parts(points, part_width)
        variances = np.array([part.var(axis=0).sum() for part in parts])
        return cls(
            [Neighbours.of(each) for each in (points, *parts)], np.append(1, variances / variances.sum())
        )

    def affinity(self, n_clusters: int) -> Any:
        """A symmetric sparse matrix. The smaller the clusters, the fewer the neighbours."""
        from scipy.sparse import csr_array

        n_points = len(self.neighbours[0].positions)
        usual = int(np.clip(n_points // (4 * n_clusters), 3, MOST_NEIGHBOURS // 2))
        counts = [max(2, round(0.6 * usual)), usual, 2 * usual]
        pairs = zip(self.neighbours, self.shares, strict=True)
        weights = np.hstack([share * each.weights(counts)[:, : counts[-1]] for each, share in pairs])
        columns = np.hstack([each.positions[:, : counts[-1]] for each in self.neighbours])
        starts = np.arange(n_points + 1) * weights.shape[1]
        matrix = csr_array((weights.ravel(), columns.ravel(), starts), (n_points, n_points))
        matrix.sum_duplicates()
        return matrix + matrix.T


def varied_parts(points: np.ndarray, part_width: int) -> list[np.ndarray]:
    """The columns of each part in which the points differ."""
    parts = np.split(points, points.shape[1] // part_width, axis=1)
    return [part for part in parts if np.ptp(part, axis=0).any()]


def embedding(affinity: Any, n_clusters: int) -> np.ndarray:
    """Rows of length 1. Eigenvectors beyond the number of clusters fade out, so that a near tie decides little."""
    from scipy.sparse.linalg import LinearOperator, eigsh

    n_points = affinity.shape[0]
    count = min(n_points, max(n_clusters, min(n_points // 2, n_clusters + min(n_clusters, 16) + 4)))
    spread = _SPREAD_EVENLY * affinity.sum() / n_points
    scale = 1 / np.sqrt(affinity.sum(axis=1) + spread)
    if n_points <= _DENSE_UP_TO or 6 * count > n_points:
        values, vectors = np.linalg.eigh((affinity.toarray() + spread / n_points) * np.outer(scale, scale))
    else:

        def times(vector: np.ndarray) -> np.ndarray:
            return scale * (affinity @ (scale * vector) + spread / n_points * (scale @ vector))

        start = np.random.default_rng(0).random(n_points)
        values, vectors = eigsh(
            LinearOperator(affinity.shape, times, dtype=float), count, which="LA", v0=start, tol=1e-5
        )
    rates, vectors = 1 - values[::-1][:count], vectors[:, ::-1][:, :count]
    rows = vectors * np.exp(-rates / max(rates[min(n_clusters, count - 1)], 1e-3))
    return rows / np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1e-100)


def smoothed(points: np.ndarray, affinity: Any, n_steps: int) -> np.ndarray:
    """Each point moved, again and again, half-way to the mean of its neighbours."""
    degrees = affinity.sum(axis=1)[:, None]
    for _ in range(n_steps):
        points = (points + affinity @ points / degrees) / 2
    return points


def modularity(affinity: Any, labels: np.ndarray) -> tuple[float, float]:
    """Newman's: the share of the weight within clusters, less that by chance. Also over the most that it could be."""
    edges, count = affinity.tocoo(), labels.max() + 1
    within = edges.data[labels[edges.row] == labels[edges.col]].sum() / edges.data.sum()
    volumes = np.bincount(labels[edges.row], edges.data, count) / edges.data.sum()
    by_chance = volumes @ volumes
    return within - by_chance, (within - by_chance) / max(1 - by_chance, 1e-9)


@dataclass(frozen=True)
class WardTree:
    linkage: np.ndarray

    @classmethod
    def of(cls, points: np.ndarray) -> Self:
        from scipy.cluster.hierarchy import linkage
        from scipy.spatial.distance import squareform

        centred = points - points.mean(axis=0)
        return cls(linkage(np.sqrt(squareform(pairwise_squares(centred, centred), checks=False)), "ward"))

    def cut(self, count: int) -> np.ndarray:
        """Points that coincide can leave fewer groups."""
        from scipy.cluster.hierarchy import fcluster

        return renumbered(fcluster(self.linkage, count, "maxclust"))


def renumbered(labels: np.ndarray) -> np.ndarray:
    """From 0, with no number unused."""
    return np.unique(labels, return_inverse=True)[1]


def group_means(points: np.ndarray, labels: np.ndarray, count: int) -> np.ndarray:
    belongs = (labels == np.arange(count)[:, None]).astype(points.dtype)
    return belongs @ points / np.maximum(belongs.sum(axis=1, keepdims=True), 1)


def kmeans(points: np.ndarray, count: int, seed: int, n_starts: int = 4) -> np.ndarray:
    """Labels from the best of some greedy k-means++ starts. Points that coincide can leave fewer than `count`."""
    random, best, least = np.random.default_rng(seed), np.zeros(len(points), np.int64), np.inf
    for _ in range(n_starts):
        chosen = [random.integers(len(points))]
        nearest = pairwise_squares(points[chosen], points)[0] + 1e-30
        for _ in range(count - 1):
            totals = np.cumsum(nearest, dtype=np.float64)
            tried = np.searchsorted(totals, totals[-1] * random.random(2 + int(np.log(count))))
            after = np.minimum(pairwise_squares(points[tried], points) + 1e-30, nearest)
            chosen.append(tried[at := after.sum(axis=1).argmin()])
            nearest = after[at]
        labels = pairwise_squares(points, points[chosen]).argmin(axis=1)
        for _ in range(30):
            labels = renumbered(labels)
            squares = pairwise_squares(points, group_means(points, labels, labels.max() + 1))
            before, labels = labels, squares.argmin(axis=1)
            if (labels == before).all():
                break
        if (cost := squares.min(axis=1).sum()) < least * (1 - 1e-9):
            best, least = renumbered(labels), cost
    return best
