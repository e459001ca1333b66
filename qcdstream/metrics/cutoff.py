"""The cut-off rule: a series belongs to a cluster only if its membership there exceeds a threshold."""

from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from qcdstream.errors import InputError
from qcdstream.metrics.inputs import align, read_membership


def cutoff_labels(membership: Any, *, cutoff: float = 0.7) -> Any:
    """Each series' cluster, or -1 if no membership exceeds `cutoff` or the series was left out.

    Parameters
    ----------
    membership : array-like
        A matrix (series, cluster).
    cutoff : float, default 0.7
        The membership that a series must exceed to belong to a cluster.

    Returns
    -------
    DataArray, Series or ndarray
        A DataArray gives a DataArray of its cluster numbers. A frame gives a Series, and anything else a NumPy
        array, of column positions.

    Examples
    --------
    >>> qs.metrics.cutoff_labels([[0.9, 0.1], [0.4, 0.6], [0.2, 0.8]]).tolist()
    [0, -1, 1]
    """
    values, ids = read_membership(membership)
    labels = _labels(values, cutoff)
    if isinstance(membership, xr.DataArray):
        clusters = "cluster" if "cluster" in membership.dims else membership.dims[1]
        if (numbers := membership[clusters].values).dtype.kind in "iu":
            labels = np.where(labels < 0, -1, numbers[labels])
        rows = membership.isel({clusters: 0}, drop=True)
        return xr.DataArray(labels, coords=rows.coords, dims=rows.dims, name="label")
    return labels if ids is None else pd.Series(labels, index=ids, name="label")


def cutoff_success(truth: Any, membership: Any, *, cutoff: float = 0.7) -> bool:
    """Whether the cut-off rule recovers the truth exactly: the paper's test on its switching scenarios.

    Parameters
    ----------
    truth : array-like
        A label for each series.
    membership : array-like
        A matrix (series, cluster).
    cutoff : float, default 0.7
        The membership that a series must exceed to belong to a cluster.

    Returns
    -------
    bool
        Whether each true class fills one cluster of its own, and each series whose truth is -1 is in none.

    Examples
    --------
    >>> qs.metrics.cutoff_success([0, 1, -1], [[0.1, 0.9], [0.8, 0.2], [0.4, 0.6]])
    True
    """
    classes, values = align(truth, membership)
    clusters = _labels(values, cutoff)
    if not np.array_equal(classes == -1, clusters == -1):
        return False
    matches = set(zip(classes.tolist(), clusters.tolist(), strict=True))
    return len(matches) == len(pd.unique(classes)) == len(pd.unique(clusters))


def _labels(values: np.ndarray, cutoff: float) -> np.ndarray:
    if not (isinstance(cutoff, Real) and 0 < cutoff < 1):
        raise InputError(f"Invalid cutoff={cutoff!r}: it should be a number between 0 and 1.")
    return np.where(values.max(axis=1) > cutoff, values.argmax(axis=1), -1)
