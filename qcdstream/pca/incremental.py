"""Components of a matrix that is large both ways: merged sketches, then passes that refine them.

Each pass multiplies a few directions by the covariance matrix, as a sum over blocks. The next directions are the
residuals of the best estimates so far (block Davidson), which needs far fewer passes than power iteration.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from qcdstream.execution.blocks import add
from qcdstream.execution.runner import Handle, Runner
from qcdstream.pca.matrix import BlockMatrix, Components, RowReader, leading

SPARE_DIRECTIONS = 8
PASSES_REMEMBERED = 6
_MAX_PASSES = 60
_ROUNDING = 1e-7  # of single-precision products, relative to the largest variance


@dataclass(frozen=True)
class Sketch:
    """The count, mean and sum of squares are exact. `factor.T @ factor` approximates the centred scatter matrix."""

    count: int
    mean: np.ndarray
    sum_of_squares: float
    factor: np.ndarray
    rank: int


def sketch_block(block: Any, reader: RowReader, rank: int) -> Sketch:
    merged: list[Sketch] = []
    for _, rows in reader.batches(block):
        mean = rows.mean(axis=0, dtype=np.float64)
        centred = rows - mean.astype(rows.dtype)
        # A random range, sharpened by one power step. Refinement makes up for what it misses.
        mixture = np.random.default_rng(0).standard_normal((rank, len(rows))).astype(rows.dtype)
        basis = np.linalg.qr(centred @ (mixture @ centred).T)[0]
        squares = np.einsum("ij,ij->i", centred, centred).sum(dtype=np.float64)
        merged = [merge_sketches(*merged, Sketch(len(rows), mean, squares, basis.T @ centred, rank))]
    return merged[0]


def merge_sketches(*parts: Sketch) -> Sketch:
    counts, means = np.array([part.count for part in parts]), np.array([part.mean for part in parts])
    mean = counts @ means / counts.sum()
    offsets = np.sqrt(counts)[:, None] * (means - mean)
    stacked = np.vstack([*(part.factor for part in parts), offsets])
    squares = sum(part.sum_of_squares for part in parts) + np.sum(offsets**2)
    rank = parts[0].rank
    return Sketch(int(counts.sum()), mean, squares, leading(stacked @ stacked.T, rank)[1] @ stacked, rank)


@dataclass(frozen=True)
class Estimate:
    """An orthonormal basis (rows), best estimates first, and what the covariance matrix does to it."""

    sketch: Sketch
    basis: np.ndarray
    images: np.ndarray
    variances: np.ndarray
    next_directions: np.ndarray
    settled: bool


def by_refinement(runner: Runner, matrix: BlockMatrix, n_components: int, tolerance: float) -> Handle:
    reader = runner.share(matrix.reader)
    sketches = runner.map(sketch_block, matrix.blocks, reader, n_components + SPARE_DIRECTIONS)
    estimate = runner.keep_one(runner.task(_begin, runner.reduce(merge_sketches, sketches)))
    for _ in range(_MAX_PASSES):
        probe = runner.task(_probe, estimate)
        images = runner.reduce(add, runner.map(_scatter_times, matrix.blocks, reader, probe))
        estimate = runner.keep_one(runner.task(_advance, estimate, images, n_components, tolerance))
        if runner.run(getattr, estimate, "settled"):
            break
    return runner.task(_finish, estimate, n_components)


def _begin(sketch: Sketch) -> Estimate:
    nothing = np.empty((0, len(sketch.mean)))
    return Estimate(sketch, nothing, nothing, np.empty(0), np.linalg.qr(sketch.factor.T)[0].T, settled=False)


def _probe(estimate: Estimate) -> tuple[np.ndarray, np.ndarray]:
    return estimate.sketch.mean, estimate.next_directions


def _scatter_times(block: Any, reader: RowReader, probe: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
    mean, directions = probe
    images = np.zeros_like(directions)
    for _, rows in reader.batches(block):
        centred = rows - mean.astype(rows.dtype)
        images += (directions.astype(rows.dtype) @ centred.T) @ centred
    return images


def _advance(estimate: Estimate, new_images: np.ndarray, n_components: int, tolerance: float) -> Estimate:
    basis = np.vstack([estimate.basis, estimate.next_directions])
    images = np.vstack([estimate.images, new_images / (estimate.sketch.count - 1)])
    small = basis @ images.T
    rank = estimate.sketch.rank
    variances, rotation = leading((small + small.T) / 2, rank * (PASSES_REMEMBERED - 1))
    basis, images = rotation @ basis, rotation @ images
    residuals = images[:rank] - variances[:rank, None] * basis[:rank]

    # A component can still move by at most its residual over its gap to the first one left out.
    kept = variances[:n_components]
    gaps = np.maximum(kept - variances[n_components:].max(initial=0), 0.01 * kept)
    errors = np.linalg.norm(residuals[:n_components], axis=1)
    settled = bool(np.all(errors <= tolerance * gaps + _ROUNDING * variances[0]))
    directions = residuals[: basis.shape[1] - len(basis)]
    for _ in range(2):  # once leaves rounding errors along the basis
        directions = np.linalg.qr((directions - directions @ basis.T @ basis).T)[0].T
    return Estimate(estimate.sketch, basis, images, variances, directions, settled)


def _finish(estimate: Estimate, n_components: int) -> Components:
    sketch = estimate.sketch
    total = sketch.sum_of_squares / (sketch.count - 1)
    is_real = estimate.variances[:n_components] > _ROUNDING**1.5 * estimate.variances[0]
    kept = slice(max(1, int(is_real.sum())))
    return Components.oriented(
        sketch.mean, estimate.basis[kept], estimate.variances[kept], total, estimate.settled
    )
