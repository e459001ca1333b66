"""A few components of a matrix in memory, by randomized subspace iteration (Halko, Martinsson and Tropp, 2011)."""

import numpy as np

from qcdstream.pca.matrix import Components, leading

_SPARE_DIRECTIONS = 9
_N_PASSES = 3
_EXACT_UP_TO = 100  # rows or columns


def by_subspace_iteration(centred: np.ndarray, n_components: int) -> Components:
    """`centred` is in single precision, with columns of mean 0. Null components are dropped."""
    n_rows, n_columns = centred.shape
    if n_columns <= min(_EXACT_UP_TO, n_rows):
        exact = centred.astype(np.float64)
        squares, loadings = leading(exact.T @ exact, n_components)
    else:
        sketch = centred
        if n_rows > _EXACT_UP_TO:
            basis = np.random.default_rng(0).standard_normal(
                (n_components + _SPARE_DIRECTIONS, n_rows), np.float32
            )
            for _ in range(_N_PASSES):
                basis = np.ascontiguousarray(np.linalg.qr(centred @ (basis @ centred).T)[0].T)
            sketch = basis @ centred
        exact = sketch.astype(np.float64)
        squares, mixtures = leading(exact @ exact.T, n_components)
        loadings = mixtures @ exact / np.sqrt(squares)[:, None]
    variances = squares / (n_rows - 1)
    return Components.oriented(np.zeros(n_columns), loadings, variances, variances.sum())
