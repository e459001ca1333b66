"""Fuzzy clustering of any matrix."""

from typing import Any, Unpack

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr

from qcdstream.clustering.fit import POINTS_PER_BLOCK, Fit, fit_partition
from qcdstream.clustering.partition import Partition, Points
from qcdstream.clustering.search import Search, cluster_counts, search
from qcdstream.errors import InputError, warn
from qcdstream.execution.blocks import joined, pick
from qcdstream.execution.runner import Runner
from qcdstream.execution.schedulers import connect, suited
from qcdstream.schema import labelled, labels_of
from qcdstream.settings.fit import PartitionOptions
from qcdstream.settings.ineffective import warn_of_ineffective
from qcdstream.settings.job import ExecutionOptions
from qcdstream.settings.keywords import PartitionKeywords, takes
from qcdstream.slices import lengths, spans

_SAMPLE_SIZE = 5000
_BLOCK_VALUES = 2**22


@takes(PartitionOptions)
def fuzzy_partition(points: Any, **options: Unpack[PartitionKeywords]) -> xr.Dataset:
    """Fuzzy c-means or c-medoids on the rows of a matrix.

    Parameters
    ----------
    points : array or DataFrame
        A NumPy, dask, pandas or xarray matrix, with a row for each point.
    **options
        `n_clusters`, `fuzziness`, `algorithm` and `robust` matter most.

    Returns
    -------
    xarray.Dataset
        `membership`, `label`, `center`, `medoid`, `cluster_size` and `outlier_score`, with the rows along `series`.

    Examples
    --------
    >>> qs.fuzzy_partition([[0, 0], [0, 1], [1, 0], [9, 9], [9, 8]], n_clusters=2).label.values
    array([0, 0, 0, 1, 1], dtype=int32)
    """
    settings = PartitionOptions.parse(options)
    warn_of_ineffective(settings)
    matrix, ids = _as_matrix(points)
    with connect(ExecutionOptions.parse({})) as runner:
        pieces = spans(len(matrix), min(POINTS_PER_BLOCK, max(1, _BLOCK_VALUES // matrix.shape[1])))
        runner, sizes = suited(runner, len(pieces)), lengths(pieces)
        blocks = _blocks(runner, matrix, pieces)
        fit, found = _fit_points(runner, blocks, sizes, settings)
        like = _place(Points.of(np.empty((0, matrix.shape[1]))), fit.partition)
        arrays = joined(runner, runner.map(_place, blocks, fit.partition), sizes, like)
        partition = fit.partition
        arrays |= {"center": partition.centers, "cluster_size": fit.sizes, "medoid": ids[fit.medoids]}
        result = xr.Dataset(
            labelled(**arrays, **(found.variables if found else {})),
            {"series": ids, "cluster": np.arange(len(fit.sizes)), **(found.coordinates if found else {})},
            partition.attributes,
        )
        result = runner.compute(result)
    for message in fit.warnings:
        warn(message)
    return result


def _fit_points(
    runner: Runner, blocks: list[Any], sizes: list[int], options: PartitionOptions
) -> tuple[Fit, Search | None]:
    n_points = sum(sizes)
    needed = cluster_counts(options, n_points)[-1]
    if needed > n_points:
        raise InputError(f"{needed} clusters need at least {needed} points, and there are {n_points}.")
    positions = np.random.default_rng(options.seed).choice(
        n_points, min(n_points, _SAMPLE_SIZE), replace=False
    )
    sample = runner.keep_one(pick(runner, blocks, sizes, positions, Points.join))
    found = search(runner, sample, n_points, options) if options.searches else None
    n_clusters, fuzziness = found.best if found else options.only_candidate
    return fit_partition(
        runner, blocks, sample, len(positions) == n_points, n_clusters, fuzziness, options
    ), found


def _as_matrix(points: Any) -> tuple[Any, np.ndarray]:
    ids = None
    if isinstance(points, xr.DataArray):
        ids, points = points[points.dims[0]].values if points.ndim else None, points.data
    elif isinstance(points, pd.DataFrame):
        ids = points.index.to_numpy()
    try:
        if np.iscomplexobj(points):
            raise TypeError("they are complex")
        matrix: Any = (
            points.astype(np.float64) if isinstance(points, da.Array) else np.asarray(points, np.float64)
        )
    except (TypeError, ValueError) as error:
        raise InputError(f"The points must be real numbers: {error}.") from None
    if np.isnan(matrix.shape).any():
        matrix = matrix.compute_chunk_sizes()
    if matrix.ndim != 2 or not matrix.size:
        raise InputError(f"The points must be a matrix with a row for each, not of shape {matrix.shape}.")
    return matrix, np.arange(len(matrix)) if ids is None else ids


def _blocks(runner: Runner, matrix: Any, pieces: list[slice]) -> list[Any]:
    if isinstance(matrix, da.Array):
        parts = runner.blocks(matrix.rechunk((pieces[0].stop, -1), method="tasks"))
    else:
        parts = [runner.share(matrix[piece]) for piece in pieces]
    return runner.keep(
        [runner.task(_checked, part, piece.start) for part, piece in zip(parts, pieces, strict=True)]
    )


def _checked(rows: np.ndarray, first: int) -> Points:
    usable = np.abs(rows) < 1e150  # beyond it, squares overflow
    if not usable.all():
        row, column = np.argwhere(~usable)[0]
        raise InputError(
            f"The points must be finite, and row {first + row} has {rows[row, column]} in column {column}. "
            "Drop such rows first."
        )
    return Points.of(rows)


def _place(points: Points, partition: Partition) -> dict[str, np.ndarray]:
    placed = partition.describe(points)
    return placed | {"label": labels_of(placed["membership"], np.arange(len(partition.centers)))}
