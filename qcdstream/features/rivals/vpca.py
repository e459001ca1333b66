"""Variable-based PCA with a spatially weighted matrix distance (He and Tan).

A PCA across series reduces each variable to p components, which gives each series a d × p matrix. The squared
distance is vec(Δ)ᵀ S vec(Δ), where Δ is the difference of two such matrices and S weights each pair of entries by a
Gaussian density of their offset. The features are multiplied by a root of S, so Euclidean distance equals it.

As in `mlmts`, p is the fewest components with which any variable reaches 90% of its variance, and the Gaussian's
standard deviation is 1 − 1/p.
"""

from typing import Self

import numpy as np

from qcdstream.execution.runner import Handle, Runner
from qcdstream.features.method import Encoded, Method, Training
from qcdstream.features.preparation import Prepared

_KEPT_VARIANCE = 0.9


class Vpca(Method):
    takes_gaps = False
    depends_on_units = True
    takes_any_length = False

    @property
    def learns(self) -> tuple[str, ...]:
        return "vpca_mean", "vpca_axes"

    @property
    def n_features(self) -> int:
        return self.n_variables * (self.state["vpca_axes"].shape[2] if self.state else self.length)

    @property
    def encoded_bytes(self) -> int:
        return super().encoded_bytes + 8 * self.length * self.n_variables

    def summarise(self, prepared: Prepared) -> np.ndarray:
        return prepared.by_time

    def learn(self, runner: Runner, training: Training) -> Handle:
        return runner.task(Vpca._learned, runner.share(self), training.whole)

    def _learned(self, sample: Encoded) -> Self:
        return self.with_state(dict(zip(self.learns, fit_vpca(sample.extra), strict=True)))

    def features(self, block: Encoded) -> np.ndarray:
        return vpca_features(block.extra, self.state["vpca_mean"], self.state["vpca_axes"])


def fit_vpca(sample_values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean (variable, time), and each variable's principal axes (variable, time, component). No gaps.

    All variables keep as many axes as the one that reaches 90% of its variance soonest.
    """
    by_variable = sample_values.transpose(2, 0, 1)
    mean = by_variable.mean(axis=1)
    _, singular_values, axes = np.linalg.svd(by_variable - mean[:, None], full_matrices=False)
    variance = np.cumsum(singular_values**2, axis=1)
    axes = axes[:, : 1 + (variance < _KEPT_VARIANCE * variance[:, -1:]).sum(axis=1).min()]

    # The distance mixes neighbouring components, so their signs matter: make each largest entry positive.
    signs = np.sign(np.take_along_axis(axes, abs(axes).argmax(axis=2, keepdims=True), axis=2))
    return mean, np.ascontiguousarray((signs * axes).mT)


def vpca_features(values: np.ndarray, mean: np.ndarray, projection: np.ndarray) -> np.ndarray:
    """Each series' reduced matrix, weighted so that Euclidean distance is the spatially weighted one."""
    n_variables, _, n_components = projection.shape
    reduced = ((values.transpose(2, 0, 1) - mean[:, None]) @ projection).transpose(1, 0, 2)
    if n_components > 1:  # with one component the Gaussian has no width, and entries do not mix
        width = 1 - 1 / n_components
        reduced = _gaussian_root(n_variables, width).T @ reduced @ _gaussian_root(n_components, width)
    return reduced.reshape(len(values), n_variables * n_components)


def _gaussian_root(size: int, width: float) -> np.ndarray:
    """A root of the weights along one side of the matrix. A Gaussian of two offsets is a product of two."""
    offsets = np.subtract.outer(np.arange(size), np.arange(size))
    return np.linalg.cholesky(np.exp(-0.5 * (offsets / width) ** 2) / (np.sqrt(2 * np.pi) * width))
