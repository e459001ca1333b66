"""The fuzzy fit of `discover`: clusters of any weights that share one covariance.

It is Gath and Geva's clustering (1989) with a tied covariance, fitted by expectation-maximisation. The weights let a
rare kind keep its cluster, and the covariance lets every kind be long in one direction, such as calibration. Each step
is a sum over blocks of points.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from qcdstream.caching import cached_property
from qcdstream.clustering.graph import group_means, pairwise_squares
from qcdstream.clustering.partition import FuzzyModel, Points
from qcdstream.execution.blocks import add
from qcdstream.execution.runner import Handle, Runner
from qcdstream.slices import spans

SHRINKAGE = 0.4  # of the covariance, towards a sphere
FUZZINESS = 2.0
_FENCE = 4.0  # typical distances from its centre, at which a point counts half
_CORE = 0.3  # of the way to another centre, at which it counts half too
_MOST_STEPS, _MOST_PASSES = 20, 4
_SETTLED = 3e-3  # of the typical distance
_ROWS_AT_ONCE = 4096


class Sums(NamedTuple):
    """Of some points, each weighted by its probability of each cluster and by how little it is an outlier."""

    mass: np.ndarray  # (cluster,)
    totals: np.ndarray  # (cluster, dimension)
    scatter: np.ndarray  # (dimension, dimension), about the origin
    sizes: np.ndarray  # (cluster,): how many are likeliest there

    @classmethod
    def of(cls, coordinates: np.ndarray, shares: np.ndarray, labels: np.ndarray) -> Self:
        rooted = coordinates * np.sqrt(shares.sum(axis=1, keepdims=True))
        sizes = np.bincount(labels, minlength=shares.shape[1])
        return cls(shares.sum(axis=0), shares.T @ coordinates, rooted.T @ rooted, sizes)


@dataclass(frozen=True)
class Mixture(FuzzyModel):
    centers: np.ndarray
    weights: np.ndarray
    covariance: np.ndarray
    typical_distance: float  # the unit of the outlier score
    temperature: float = 1.0  # above 1 where known series have shown the probabilities to be too sure
    iterations: int = 0
    converged: bool = False
    has_gaps: bool = False  # while it is fitted: whether its clusters are clear kinds

    @classmethod
    def of_labels(cls, coordinates: np.ndarray, labels: np.ndarray) -> Self:
        count = labels.max() + 1
        distances = np.linalg.norm(coordinates - group_means(coordinates, labels, count)[labels], axis=1)
        # Where most series are the same, or alone in their cluster, the rest still need a unit.
        typical = max(
            np.median(distances), distances.mean() / 2, 1e-3 * np.sqrt(coordinates.var(axis=0).sum())
        )
        return cls.of_sums(Sums.of(coordinates, np.eye(count)[labels], labels), float(typical) or 1.0)

    @classmethod
    def of_sums(cls, sums: Sums, typical_distance: float, shrinkage: float = SHRINKAGE) -> Self:
        mass, width = sums.mass + 1e-12, len(sums.scatter)
        centers = sums.totals / mass[:, None]
        within = (sums.scatter - (centers.T * mass) @ centers) / mass.sum()
        sphere = max(np.trace(within), 1e-4 * typical_distance**2) / width * np.eye(width)
        return cls(
            centers, mass / mass.sum(), (1 - shrinkage) * within + shrinkage * sphere, typical_distance
        )

    @classmethod
    def restore(cls, arrays: Mapping[str, np.ndarray], attributes: Mapping[Any, Any]) -> Self:
        own = {name: attributes[name] for name in ("typical_distance", "temperature")}
        return cls(arrays["center"], arrays["cluster_weight"], arrays["cluster_covariance"], **own)

    @property
    def arrays(self) -> dict[str, np.ndarray]:
        return {"center": self.centers, "cluster_weight": self.weights, "cluster_covariance": self.covariance}

    @property
    def attributes(self) -> dict[str, Any]:
        return {
            "algorithm": "mixture",
            "n_clusters": len(self.centers),
            "fuzziness": FUZZINESS,
            "iterations": self.iterations,
            "converged": int(self.converged),  # netCDF has no boolean attributes
            "typical_distance": self.typical_distance,
            "temperature": self.temperature,
        }

    def reordered(self, order: np.ndarray) -> Self:
        return replace(self, centers=self.centers[order], weights=self.weights[order])

    @cached_property
    def slopes(self) -> np.ndarray:
        """(dimension, cluster): of the log-probabilities, which are linear in a point."""
        return np.linalg.solve(self.covariance, self.centers.T)

    @cached_property
    def separations(self) -> np.ndarray:
        """(cluster, cluster): squared Mahalanobis distances between the centres."""
        products = self.centers @ self.slopes
        return np.maximum(np.diag(products)[:, None] + np.diag(products) - 2 * products, 1e-12)

    def logits(self, coordinates: np.ndarray) -> np.ndarray:
        """(point, cluster): log-probabilities, but for a constant of each point."""
        return coordinates @ self.slopes + (np.log(self.weights) - np.vecdot(self.centers, self.slopes.T) / 2)

    def labels(self, coordinates: np.ndarray) -> np.ndarray:
        return self.logits(coordinates).argmax(axis=1)

    def memberships(self, points: Points) -> np.ndarray:
        return self.memberships_at(self.logits(points.coordinates))

    def memberships_at(self, logits: np.ndarray) -> np.ndarray:
        """Softer than the probabilities, which are 0 or 1 even for a series half-way between two clear kinds.

        A point has come a share t of the way from its own centre to another, where a half is the border. The odds of
        that cluster are those of c-means on the line, (t / (1 − t))², or those of the probabilities if they are
        larger. Clusters that it has not moved towards get nothing, however many there are.
        """
        behind = logits.max(axis=-1, keepdims=True) - logits
        way = np.maximum(0.5 - behind / self.separations[logits.argmax(axis=-1)], 0)
        odds = np.maximum((way / (1 - way)) ** FUZZINESS, np.exp(-np.minimum(behind / self.temperature, 100)))
        return odds / odds.sum(axis=-1, keepdims=True)

    def distances(self, points: Points) -> np.ndarray:
        """From each point to its nearest centre, counting what the coordinates miss."""
        return np.sqrt(pairwise_squares(points.coordinates, self.centers).min(axis=1) + points.missed)

    def describe(self, points: Points) -> dict[str, np.ndarray]:
        return {
            "membership": self.memberships(points),
            "outlier_score": self.distances(points) / self.typical_distance,
        }

    def shares(self, coordinates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(point, cluster): the probabilities, and the likeliest cluster of each.

        They are scaled down for an outlier and, where the clusters have gaps between them, for a point in a gap. A few
        of those would bend the covariance until they seemed clear members.
        """
        logits = self.logits(coordinates)
        labels = logits.argmax(axis=1)
        shares = np.exp(np.maximum(logits - logits.max(axis=1, keepdims=True), -100))
        squares = pairwise_squares(coordinates, self.centers)
        own = np.take_along_axis(squares, labels[:, None], axis=1)
        weights = 1 / (1 + (own[:, 0] / (_FENCE * self.typical_distance) ** 2) ** 2)
        if self.has_gaps:
            lengths = pairwise_squares(self.centers, self.centers)[labels]
            way = np.where(lengths > 1e-9 * own, 0.5 - (squares - own) / (2 * lengths + 1e-100), 0).max(
                axis=1
            )
            weights /= 1 + (np.clip(way, 0, 0.5) / _CORE) ** 6
        return shares * (weights / shares.sum(axis=1))[:, None], labels

    def sums(self, coordinates: np.ndarray) -> Sums:
        batches = (coordinates[span] for span in spans(len(coordinates), _ROWS_AT_ONCE))
        return Sums(*add(*(Sums.of(batch, *self.shares(batch)) for batch in batches)))

    def log_likelihood(self, coordinates: np.ndarray) -> float:
        """The mean over the points, but for a constant."""
        logits, factor = self.logits(coordinates), np.linalg.cholesky(self.covariance)
        largest, standard = logits.max(axis=1), coordinates @ np.linalg.inv(factor).T
        each = (
            largest
            + np.log(np.exp(logits - largest[:, None]).sum(axis=1))
            - np.vecdot(standard, standard) / 2
        )
        return float(each.mean() - np.log(np.diag(factor)).sum())


def _settle(start: Mixture, sums_of: Any, most_steps: int) -> tuple[Mixture, np.ndarray]:
    """The last model that leaves no cluster empty, and its clusters' sizes."""
    model, sums = start, sums_of(start)
    for step in range(1, most_steps + 1):
        if not sums.sizes.all():
            break
        following = replace(Mixture.of_sums(sums, start.typical_distance), has_gaps=start.has_gaps)
        if np.abs(following.centers - model.centers).max() < _SETTLED * start.typical_distance and step > 1:
            return replace(model, converged=True), sums.sizes
        if not (next_sums := sums_of(following)).sizes.all():
            break
        model, sums = replace(following, iterations=step), next_sums
    return model, sums.sizes


def fit_in_memory(
    coordinates: np.ndarray, labels: np.ndarray, most_steps: int = _MOST_STEPS, *, has_gaps: bool = False
) -> Mixture:
    """Starting from these labels. Where their weights or covariance would empty a cluster, it does without."""
    start = replace(Mixture.of_labels(coordinates, labels), has_gaps=has_gaps)
    even = replace(start, weights=np.full(len(start.centers), 1 / len(start.centers)))
    round_ = replace(even, covariance=np.eye(len(start.covariance)) * np.diag(start.covariance).mean())
    for each in (start, even, round_):
        model, sizes = _settle(each, lambda model: model.sums(coordinates), most_steps)
        if sizes.all():
            break
    return model


def _block_sums(points: Points, model: Mixture) -> tuple:
    return tuple(model.sums(points.coordinates))


def fit_on_blocks(runner: Runner, blocks: list[Handle], start: Mixture) -> tuple[Mixture, np.ndarray]:
    """A few passes over all the points, as the sample has done the rest. Also returns the clusters' sizes."""

    def sums_of(model: Mixture) -> Sums:
        return Sums(*runner.compute(runner.reduce(add, runner.map(_block_sums, blocks, runner.share(model)))))

    model, sizes = _settle(start, sums_of, _MOST_PASSES)
    return replace(model, iterations=start.iterations + model.iterations, converged=start.converged), sizes
