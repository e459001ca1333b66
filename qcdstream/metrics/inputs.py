"""True labels and memberships, from whatever holds them to plain arrays that line up."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from qcdstream.errors import InputError


def read_membership(membership: Any) -> tuple[np.ndarray, pd.Index | None]:
    """The matrix (series, cluster), and its series ids if it has any."""
    if isinstance(membership, xr.Dataset):
        raise InputError("Expected memberships but got a Dataset. Pass result.membership.")
    if isinstance(membership, xr.DataArray) and "cluster" in membership.dims:
        membership = membership.transpose(..., "cluster")
    membership = _computed(membership)
    try:
        values = np.ascontiguousarray(membership, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"Memberships must be a matrix of numbers: {error}.") from None
    if values.ndim != 2 or not values.size:
        raise InputError(f"Memberships must be a matrix (series, cluster), not of shape {values.shape}.")

    gaps = np.isnan(values)
    invalid = ((values < 0) | (values > 1 + 1e-6)).any(axis=1) | (gaps.any(axis=1) & ~gaps.all(axis=1))
    if invalid.any():
        row = invalid.argmax()
        raise InputError(
            f"Row {row} of the memberships is {values[row].tolist()}. A row must lie between 0 and 1, "
            "or be all NaN for a series left out."
        )
    return values, _ids(membership)


def align(truth: Any, membership: Any) -> tuple[np.ndarray, np.ndarray]:
    """The true labels and the memberships of the series that have both."""
    values, ids = read_membership(membership)
    truth = _computed(truth)
    labels, truth_ids = np.asarray(truth, dtype=object if isinstance(truth, list) else None), _ids(truth)
    if labels.ndim != 1:
        raise InputError(
            f"The truth must be one label per series, not of shape {labels.shape}. "
            "The order of arguments is (truth, membership)."
        )
    if ids is not None and truth_ids is not None and not ids.equals(truth_ids):
        common = _common_ids(truth_ids, ids)
        labels, values = labels[truth_ids.get_indexer(common)], values[ids.get_indexer(common)]
    elif len(labels) != len(values):
        raise InputError(f"There are {len(labels)} true labels but {len(values)} rows of memberships.")

    known = ~pd.isna(labels) & ~np.isnan(values[:, 0])
    if known.sum() < 2:
        raise InputError(
            f"Agreement needs at least 2 series with a true label and memberships, but found {known.sum()}."
        )
    return labels[known], values[known]


def _computed(data: Any) -> Any:
    return data.compute() if hasattr(data, "compute") else data


def _ids(data: Any) -> pd.Index | None:
    if isinstance(data, xr.DataArray) and data.ndim:
        return data.indexes.get(data.dims[0])
    return data.index if isinstance(data, pd.Series | pd.DataFrame) else None


def _common_ids(truth_ids: pd.Index, ids: pd.Index) -> pd.Index:
    for name, index in (("truth", truth_ids), ("memberships", ids)):
        if index.has_duplicates:
            raise InputError(f"Series {index[index.duplicated()][0]!r} appears twice in the {name}.")
    fewer, more = sorted((ids, truth_ids), key=len)
    if not (found := fewer.isin(more)).all():
        raise InputError(
            f"The truth and the memberships name different series: only one has {fewer[~found][0]!r}. "
            "Give them the same ids, or pass plain arrays to match them by position."
        )
    return fewer
