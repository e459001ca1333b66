"""The paper's choice of the number of clusters and the fuzziness, by four validity indices."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from qcdstream.clustering.fit import in_canonical_order, rough_fits, starts
from qcdstream.clustering.kernels import squared_distances
from qcdstream.clustering.partition import Partition, Points
from qcdstream.clustering.robust import rule_for
from qcdstream.execution.runner import Handle, Runner
from qcdstream.settings.fit import PartitionOptions

_AUTO_MOST_CLUSTERS = 10
_AUTO_FUZZINESS = [tenths / 10 for tenths in range(11, 31)]
_MOST_POINTS = 1000
_START_BUDGET = 400_000  # points × candidates × starts


INDICES = ("xie_beni", "kwon", "tang", "bensaid")


@dataclass(frozen=True)
class Search:
    n_clusters: list[int]
    fuzziness: list[float]
    indices: np.ndarray  # (n_clusters, fuzziness, index): the least over the starts
    is_allowed: np.ndarray  # (n_clusters, fuzziness)

    @property
    def combined(self) -> np.ndarray:
        """The mean of the standardised indices. NaN for a candidate whose centres always coincide."""
        valid = np.isfinite(self.indices).all(axis=2)
        combined = np.full(valid.shape, np.nan)
        if valid.any():
            values = self.indices[valid]
            spread = values.std(axis=0)
            combined[valid] = ((values - values.mean(axis=0)) / np.where(spread > 0, spread, 1)).mean(axis=1)
        return combined

    @property
    def variables(self) -> dict[str, np.ndarray]:
        return {"validity": self.indices, "validity_mean": self.combined}

    @property
    def coordinates(self) -> dict[str, np.ndarray]:
        return {
            "candidate_clusters": np.array(self.n_clusters),
            "candidate_fuzziness": np.array(self.fuzziness),
            "validity_index": np.array(INDICES, dtype=object),
        }

    @property
    def best(self) -> tuple[int, float]:
        scores = np.nan_to_num(self.combined, nan=np.inf)
        if np.isfinite(scores[self.is_allowed]).any():
            scores[~self.is_allowed] = np.inf
        row, column = divmod(int(scores.argmin()), len(self.fuzziness))
        return self.n_clusters[row], self.fuzziness[column]

    def limited_to(self, n_kinds: int | None) -> Self:
        """With no more clusters than there are clear kinds. The indices reward slicing a large kind."""
        if n_kinds is None or n_kinds not in self.n_clusters or self.best[0] <= n_kinds:
            return self
        return replace(self, is_allowed=self.is_allowed & (np.array(self.n_clusters) == n_kinds)[:, None])


def cluster_counts(options: PartitionOptions, n_points: int) -> list[int]:
    if options.n_clusters == "auto":
        return list(range(2, max(2, min(_AUTO_MOST_CLUSTERS, options.most_clusters(n_points))) + 1))
    return np.unique(options.n_clusters).tolist()


def search(runner: Runner, sample: Handle, n_points: int, options: PartitionOptions) -> Search:
    """`sample` is in random order, and stands for `n_points` points."""
    counts = cluster_counts(options, n_points)
    exponents = _AUTO_FUZZINESS if options.fuzziness == "auto" else np.unique(options.fuzziness).tolist()
    rows = [runner.task(_indices, sample, count, exponents, len(counts), options) for count in counts]
    indices, is_filled = map(np.array, zip(*runner.gather(rows), strict=True))
    return Search(counts, exponents, indices, is_filled)


def _indices(
    sample: Points, n_clusters: int, exponents: list[float], n_rows: int, options: PartitionOptions
) -> tuple[np.ndarray, np.ndarray]:
    """For each exponent, the indices, and whether the best fit leaves no cluster empty."""
    points = in_canonical_order(sample[:_MOST_POINTS])
    affordable = _START_BUDGET // (len(points) * n_rows * len(exponents))
    centers = starts(points, n_clusters, options.n_init or int(np.clip(affordable, 4, 100)), options.seed)
    least, is_filled = [], []
    for fuzziness in exponents:
        fits = rough_fits(points, centers, rule_for(points, fuzziness, options), options)
        least.append(np.fmin.reduce(validity(points, fits)))
        is_filled.append(len(np.unique(fits[0].memberships(points).argmax(axis=1))) == n_clusters)
    return np.array(least), np.array(is_filled)


def validity(points: Points, fits: list[Partition]) -> np.ndarray:
    """(fit, index), in the order of `INDICES`. Infinite or NaN where centres coincide."""
    centers = np.array([fit.centers for fit in fits])
    shares, n_clusters = np.array([fit.memberships(points).T for fit in fits]), centers.shape[1]
    squares = squared_distances(points.coordinates, np.concatenate(centers)).reshape(shares.shape)
    compactness = np.vecdot(shares**2, squares)
    between = np.array([squared_distances(own, own) for own in centers])
    pairs = between[:, ~np.eye(n_clusters, dtype=bool)]
    total, closest = compactness.sum(axis=1), pairs.min(axis=1)
    to_mean = np.sum((centers - points.coordinates.mean(axis=0)) ** 2, axis=(1, 2)) / n_clusters
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.column_stack(
            [
                total / (len(points) * closest),
                (total + to_mean) / closest,
                (total + pairs.mean(axis=1)) / (closest + 1 / n_clusters),
                np.sum(compactness / (shares.sum(axis=2) * between.sum(axis=2)), axis=1),
            ]
        )
