"""Exact components, through whichever of the covariance and Gram matrices is small."""

from typing import Any

import numpy as np

from qcdstream.execution.blocks import add
from qcdstream.execution.runner import Handle, Runner
from qcdstream.pca.matrix import BlockMatrix, Components, RowReader, centred_panels, leading


def by_covariance(runner: Runner, matrix: BlockMatrix, n_components: int) -> Handle:
    """One pass, for few columns."""
    parts = runner.map(_scatter, matrix.blocks, runner.share(matrix.reader))
    return runner.task(_from_scatter, runner.reduce(_merge_scatters, parts, fan_in=4), n_components)


def by_gram(runner: Runner, matrix: BlockMatrix, n_components: int) -> Handle:
    """Exact components from the rows' inner products, which suits few rows however long they are."""
    mean, gram = centred_gram(runner, matrix)
    spectrum = runner.keep_one(runner.task(_gram_spectrum, gram, n_components))
    reader, starts = runner.share(matrix.reader), np.cumsum([0, *matrix.sizes]).tolist()
    parts = [
        runner.task(_loadings_share, block, reader, mean, spectrum, start)
        for block, start in zip(matrix.blocks, starts, strict=False)
    ]
    return runner.task(_from_gram, mean, spectrum, runner.reduce(add, parts, fan_in=2))


def centred_gram(runner: Runner, matrix: BlockMatrix) -> tuple[Handle, Handle]:
    """The column means, and the inner products of all centred rows."""
    reader, blocks = runner.share(matrix.reader), matrix.blocks
    sums = runner.reduce(add, runner.map(_column_sums, blocks, reader))
    mean = runner.keep_one(runner.task(np.divide, sums, matrix.shape[0]))
    tiles = [
        [runner.task(inner_products, block, other, reader, mean) for other in blocks[:index]]
        + [runner.task(inner_products, block, None, reader, mean)]
        for index, block in enumerate(blocks)
    ]
    return mean, runner.task(_symmetric, tiles)


def inner_products(block: Any, other: Any, reader: RowReader, mean: np.ndarray) -> np.ndarray:
    """Products of centred rows. With no `other`, of the block with itself: only the lower triangle is complete."""
    products = np.zeros((len(block), len(block if other is None else other)))
    for rows, left in reader.batches(block):
        if other is None:
            products[rows, rows] = sum(panel @ panel.T for _, panel in centred_panels(left, mean))
        for columns, right in reader.batches(block[: rows.start] if other is None else other):
            panels = zip(centred_panels(left, mean), centred_panels(right, mean), strict=True)
            products[rows, columns] = sum(first @ second.T for (_, first), (_, second) in panels)
    return products


Scatter = tuple[int, np.ndarray, np.ndarray]  # count, mean, and sums of centred products


def _scatter(block: Any, reader: RowReader) -> Scatter:
    merged: list[Scatter] = []
    for _, rows in reader.batches(block):
        mean = rows.mean(axis=0, dtype=np.float64)
        centred = rows - mean
        merged = [_merge_scatters(*merged, (len(rows), mean, centred.T @ centred))]
    return merged[0]


def _merge_scatters(*parts: Scatter) -> Scatter:
    counts, means, scatters = zip(*parts, strict=True)
    mean = np.average(means, axis=0, weights=counts)
    offsets = np.sqrt(counts)[:, None] * (means - mean)
    return sum(counts), mean, add(*scatters, offsets.T @ offsets)


def _from_scatter(whole: Scatter, n_components: int) -> Components:
    count, mean, scatter = whole
    values, vectors = leading(scatter, n_components)
    return Components.oriented(mean, vectors, values / (count - 1), np.trace(scatter) / (count - 1))


def _column_sums(block: Any, reader: RowReader) -> Any:
    return sum(rows.sum(axis=0, dtype=np.float64) for _, rows in reader.batches(block))


def _symmetric(tiles: list[list[np.ndarray]]) -> np.ndarray:
    strips = [np.hstack(strip) for strip in tiles]
    size = strips[-1].shape[1]
    lower = np.tril(np.vstack([np.pad(strip, ((0, 0), (0, size - strip.shape[1]))) for strip in strips]))
    return lower + np.tril(lower, k=-1).T


GramSpectrum = tuple[np.ndarray, np.ndarray, float]  # how rows mix into loadings, variances, and their total


def _gram_spectrum(gram: np.ndarray, n_components: int) -> GramSpectrum:
    values, vectors = leading(gram, n_components)
    mixtures = vectors / np.sqrt(np.where(values > 0, values, 1))[:, None]
    return mixtures, values / (len(gram) - 1), np.trace(gram) / (len(gram) - 1)


def _loadings_share(
    block: Any, reader: RowReader, mean: np.ndarray, spectrum: GramSpectrum, start: int
) -> Any:
    mixtures = spectrum[0][:, start : start + len(block)]
    share = np.zeros((len(mixtures), reader.n_columns), dtype=np.float32)
    for span, rows in reader.batches(block):
        for columns, panel in centred_panels(rows, mean):
            share[:, columns] += mixtures[:, span] @ panel
    return share


def _from_gram(mean: np.ndarray, spectrum: GramSpectrum, loadings: np.ndarray) -> Components:
    return Components.oriented(mean, loadings, *spectrum[1:])
