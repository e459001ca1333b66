"""Points, what every fitted model offers, and the partition of c-means and c-medoids."""

import json
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np

from qcdstream.clustering import kernels


@dataclass(frozen=True)
class Points:
    coordinates: np.ndarray  # (point, dimension), C-ordered float64
    missed: np.ndarray  # squared distance to the space of the coordinates

    @classmethod
    def of(cls, matrix: np.ndarray) -> Self:
        return cls(np.require(matrix, np.float64, ["C", "W"]), np.zeros(len(matrix)))

    @classmethod
    def join(cls, *parts: Self) -> Self:
        return cls(
            np.vstack([part.coordinates for part in parts]), np.hstack([part.missed for part in parts])
        )

    def __len__(self) -> int:
        return len(self.missed)

    def __getitem__(self, which: slice | np.ndarray) -> Self:
        return type(self)(self.coordinates[which], self.missed[which])

    def __sizeof__(self) -> int:  # dask spills by size
        return self.coordinates.nbytes + self.missed.nbytes

    @property
    def radius(self) -> float:
        """The root mean squared distance to the mean."""
        return float(np.sqrt(self.coordinates.var(axis=0).sum()))


class FuzzyModel(ABC):
    """A fit that gives memberships to any point. Nothing that places series asks which kind it has."""

    centers: np.ndarray  # (cluster, dimension)

    @property
    @abstractmethod
    def attributes(self) -> dict[str, Any]:
        """Its part of a result's attributes."""

    @property
    def arrays(self) -> dict[str, np.ndarray]:
        """Its result variables."""
        return {"center": self.centers}

    @abstractmethod
    def memberships(self, points: Points) -> np.ndarray:
        """(point, cluster). Rows sum to 1."""

    @abstractmethod
    def describe(self, points: Points) -> dict[str, np.ndarray]:
        """Each result variable that follows from a point's position."""


class Rule(NamedTuple):
    """How distances become memberships and weights. The defaults give the plain fit."""

    fuzziness: float
    beta: float = 0.0  # metric variant: d² becomes 1 − exp(−βd²)
    noise: float = np.inf  # noise variant: every point is this d² from one more cluster
    cutoff: float = np.inf  # trimmed variant: a point that costs more has no weight
    allowance: float = np.inf  # all variants: what the coordinates miss of a point beyond this adds to its d²


@dataclass(frozen=True)
class Partition(FuzzyModel):
    centers: np.ndarray
    rule: Rule
    objective: float = np.nan
    iterations: int = 0
    converged: bool = False
    typical_distance: float = np.nan  # the unit of the outlier score

    @property
    def attributes(self) -> dict[str, Any]:
        finite = {name: value for name, value in self.rule._asdict().items() if np.isfinite(value)}
        return {
            "n_clusters": len(self.centers),
            "fuzziness": self.rule.fuzziness,
            "iterations": int(self.iterations),
            "converged": int(self.converged),  # netCDF has no boolean attributes
            "objective": float(self.objective),
            "rule": json.dumps(finite),
            "typical_distance": self.typical_distance,
        }

    @classmethod
    def restore(cls, centers: np.ndarray, attributes: Mapping[Any, Any]) -> Self:
        rule = Rule(**json.loads(attributes["rule"]))
        return cls(np.array(centers, order="C"), rule, typical_distance=attributes["typical_distance"])

    def memberships(self, points: Points) -> np.ndarray:
        """Rows sum to 1: under the noise variant, these are the shares of what is not noise."""
        rule = self.rule._replace(noise=np.inf)
        return kernels.memberships(points.coordinates, points.missed, self.centers, tuple(rule))[0]

    def distances(self, points: Points) -> np.ndarray:
        """From each point to its nearest centre, counting what the coordinates miss."""
        return np.sqrt(
            kernels.squared_distances(points.coordinates, self.centers).min(axis=0) + points.missed
        )

    def describe(self, points: Points) -> dict[str, np.ndarray]:
        described = {
            "membership": self.memberships(points),
            "outlier_score": self.distances(points) / self.typical_distance,
        }
        if np.isfinite(self.rule.noise) or np.isfinite(self.rule.cutoff):
            shares, costs = kernels.memberships(
                points.coordinates, points.missed, self.centers, tuple(self.rule)
            )
            if np.isfinite(self.rule.noise):
                described["noise_membership"] = np.maximum(1 - shares.sum(axis=1), 0)
            else:
                described["trimmed"] = costs > self.rule.cutoff
        return described
