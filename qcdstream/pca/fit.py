"""Choose the cheapest route to the components."""

from typing import Literal

import numpy as np

from qcdstream.execution.runner import Handle, Runner
from qcdstream.pca.exact import by_covariance, by_gram
from qcdstream.pca.incremental import PASSES_REMEMBERED, SPARE_DIRECTIONS, by_refinement
from qcdstream.pca.matrix import BlockMatrix, Components, RowReader

_SMALL = 400
# Refinement pays only for a few components; for more, an exact route is quicker up to this size.
_FEW_COMPONENTS = 32
_LARGEST_EXACT = 6000


def route(n_rows: int, n_columns: int, n_components: int) -> Literal["covariance", "gram", "refinement"]:
    if min(n_rows, n_columns) > (_SMALL if n_components <= _FEW_COMPONENTS else _LARGEST_EXACT):
        return "refinement"
    return "covariance" if n_columns <= n_rows else "gram"


def memory_needed(n_rows: int, n_columns: int, n_components: int) -> int:
    """Roughly the most bytes that one process holds, apart from blocks."""
    if route(n_rows, n_columns, n_components) == "refinement":
        return 32 * PASSES_REMEMBERED * (n_components + SPARE_DIRECTIONS) * n_columns
    return 32 * min(n_rows, n_columns) ** 2 + 16 * n_components * n_columns


def fit_components(runner: Runner, matrix: BlockMatrix, n_components: int, tolerance: float = 1e-6) -> Handle:
    """Centred, unscaled PCA. There are fewer components than asked for if the matrix has no more."""
    n_components = min(n_components, matrix.shape[0] - 1, matrix.shape[1])
    chosen = route(*matrix.shape, n_components)
    if chosen == "refinement":
        components = by_refinement(runner, matrix, n_components, tolerance)
    else:
        components = (by_covariance if chosen == "covariance" else by_gram)(runner, matrix, n_components)
    return runner.keep_one(components)


def components_of(rows: np.ndarray, n_components: int, tolerance: float = 1e-6) -> Components:
    """The same for a matrix in memory."""
    reader = RowReader(np.asarray, rows.shape[1], rows.nbytes)
    return fit_components(Runner(), BlockMatrix([rows], [len(rows)], reader), n_components, tolerance)


def largest_variance(rows: np.ndarray) -> float:
    # The tolerance is on the direction. The variance is far nearer.
    return float(components_of(rows, 1, tolerance=0.05).variances[0]) if rows.size else 0.0
