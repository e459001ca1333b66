"""Which name a series resembles, part by part: kernel ridge regression on some known series.

A discriminant draws straight borders, and needs many known series to learn which parts matter. This is the second
opinion. A name may cover several unlike habits, and a part counts for more where it puts series of one name together,
by its kernel-target alignment (Cristianini and others, 2001).
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from qcdstream.clustering.graph import pairwise_squares, varied_parts

MOST_ANCHORS = 300
_LEAST_ALIGNMENT = 0.2  # what every part starts from, as a few known series can mislead
_RIDGE = 0.1


@dataclass(frozen=True)
class KernelRidge:
    kernels: np.ndarray  # (part, point, anchor): Laplacian, and centred. The anchors are the first points.
    weights: np.ndarray  # (part,), before any name is known
    names: np.ndarray  # (anchor,)

    @classmethod
    def of(cls, points: np.ndarray, part_width: int, names: np.ndarray) -> Self:
        """`points` has the parts' scores side by side, and `names` is for its first rows."""
        names, parts = names[:MOST_ANCHORS], varied_parts(points - points.mean(axis=0), part_width)
        deviations = np.array([np.sqrt(part.var(axis=0).sum()) for part in parts])
        kernels = np.empty((len(parts), len(points), len(names)), np.float32)
        for kernel, part, deviation in zip(kernels, parts, deviations, strict=True):
            kernel[:] = np.exp(-np.sqrt(pairwise_squares(part, part[: len(names)]) / 2) / deviation)
            kernel -= kernel.mean(axis=0)
        return cls(kernels, deviations, names)

    def scores(self, is_used: np.ndarray, n_names: int) -> np.ndarray:
        """(point, name), from the anchors that are used. The highest is the likeliest name."""
        used = np.flatnonzero(is_used[: len(self.names)])
        targets = np.eye(n_names)[self.names[used]]
        among = _centred(self.kernels[:, used[:, None], used].astype(float))
        weights = self.weights * (_LEAST_ALIGNMENT + np.maximum(_alignments(among, targets), 0))
        joined = np.tensordot(weights, among, axes=1)
        joined += _RIDGE * (np.diag(joined).mean() + 1e-12) * np.eye(len(used))
        targets /= np.maximum(targets.sum(axis=0), 1)
        coefficients = np.zeros((len(self.names), n_names), np.float32)
        coefficients[used] = np.linalg.solve(joined, targets - targets.mean(axis=0))
        return np.tensordot(weights.astype(np.float32), self.kernels, axes=1) @ coefficients


def _centred(kernels: np.ndarray) -> np.ndarray:
    kernels = kernels - kernels.mean(axis=-1, keepdims=True)
    return kernels - kernels.mean(axis=-2, keepdims=True)


def _alignments(kernels: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """The cosine between each kernel and that of the names, over pairs of different series."""
    is_pair = ~np.eye(len(targets), dtype=bool)
    pairs, ideal = kernels[:, is_pair], _centred(targets @ targets.T)[is_pair]
    return pairs @ ideal / (np.linalg.norm(pairs, axis=1) * np.linalg.norm(ideal) + 1e-100)
