"""A matrix whose rows are produced block by block, and the components found in it."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from qcdstream.execution.runner import Handle
from qcdstream.slices import spans

_BATCH_BYTES = 2**22
_ROWS_FOR_FAST_PRODUCTS = 128
_PANEL_COLUMNS = 4096


@dataclass(frozen=True)
class RowReader:
    """Expands a block, which is anything with a length and slices, into rows of the matrix a batch at a time."""

    expand: Callable[[Any], np.ndarray]
    n_columns: int
    max_bytes: int

    @property
    def batch_size(self) -> int:
        preferred = max(_BATCH_BYTES // (4 * self.n_columns), _ROWS_FOR_FAST_PRODUCTS)
        return max(1, min(preferred, self.max_bytes // (4 * self.n_columns)))

    def batches(self, block: Any) -> Iterator[tuple[slice, np.ndarray]]:
        for span in spans(len(block), self.batch_size):
            yield span, self.expand(block[span])


@dataclass(frozen=True)
class BlockMatrix:
    blocks: list[Handle]  # none of them empty
    sizes: list[int]
    reader: RowReader

    @property
    def shape(self) -> tuple[int, int]:
        return sum(self.sizes), self.reader.n_columns


def centred_panels(rows: np.ndarray, mean: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
    """`rows − mean` in double precision, a panel of columns at a time, so that wide rows are never copied whole."""
    for columns in spans(rows.shape[1], _PANEL_COLUMNS):
        yield columns, rows[:, columns] - mean[columns]


@dataclass(frozen=True)
class Components:
    mean: np.ndarray
    loadings: np.ndarray  # (component, column), float32
    variances: np.ndarray
    total_variance: float
    converged: bool = True

    @classmethod
    def oriented(
        cls,
        mean: np.ndarray,
        loadings: np.ndarray,
        variances: np.ndarray,
        total: float,
        converged: bool = True,
    ) -> Self:
        """Make the largest loading of each component positive."""
        signs = np.array([np.sign(row[np.abs(row).argmax()]) for row in loadings], dtype=np.float32)
        oriented = np.multiply(loadings, signs[:, None], dtype=np.float32, order="C")
        return cls(mean, oriented, variances, total, converged)

    def project(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Scores, and the squared distance from each row to the space of the components."""
        scores, squares = np.zeros((len(rows), len(self.loadings))), np.zeros(len(rows))
        for columns, panel in centred_panels(rows, self.mean):
            scores += panel @ self.loadings[:, columns].T
            squares += np.einsum("ij,ij->i", panel, panel)
        missed = squares - np.einsum("ij,ij->i", scores, scores)
        return scores, np.where(missed > 1e-6 * squares, missed, 0)  # the rest is rounding

    def __sizeof__(self) -> int:
        return self.loadings.nbytes + self.mean.nbytes


def leading(symmetric: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The largest eigenvalues with their vectors as rows. Null ones are dropped, but one always remains."""
    values, vectors = np.linalg.eigh(symmetric)
    count = max(1, min(count, int(np.count_nonzero(values > 1e-13 * values[-1]))))
    return np.maximum(values[::-1][:count], 0), vectors.T[::-1][:count]
