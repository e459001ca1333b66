"""Which series' names would teach a result of `discover` the most."""

import numpy as np
import xarray as xr

from qcdstream import ids
from qcdstream.clustering.graph import WardTree, group_means, pairwise_squares
from qcdstream.errors import InputError

_DOUBTFUL_SHARE, _CANDIDATES_FOR_EACH = 0.4, 4
_LEAST_DOUBT = 1e-3


def rows_to_label(result: xr.Dataset, count: int) -> np.ndarray:
    """Rows of the result. Each is the most typical of one of `count` groups of like series by Ward's method.

    At first the groups cover the whole sample, with at least one in each cluster. Once some series are known, they
    cover the kinds that nobody has named, and then the series whose memberships are the most doubtful, and within a
    group doubt counts beside being typical.
    """
    if "sample_series" not in result:
        raise InputError("to_label needs a whole result of `discover`.")
    index = result.indexes["series"]
    exemplars = ids.positions(index, result["exemplar_series"].to_index())
    rows = ids.positions(index, result["sample_series"].to_index())
    rows = np.concatenate([rows, exemplars[~np.isin(exemplars, rows)]])
    rows = rows[rows >= 0]
    if "known_name" in result:
        rows = rows[result["known_name"].values[rows] == ""]
    names = [name for name in ("score", "membership", "label", "is_unfamiliar") if name in result]
    pool = result[names].reset_coords(drop=True).isel(series=rows).compute()
    points, strata = pool["score"].values.astype(float), pool["label"].values.astype(np.int64)
    doubts = np.ones(len(rows))
    if "known_name" in result and len(rows):
        is_new = pool["is_unfamiliar"].values | np.isin(
            strata, result["cluster"].values[result["cluster_name"].values == ""]
        )
        largest = np.where(is_new, 0, pool["membership"].values.max(axis=1))
        n_kept = max(_CANDIDATES_FOR_EACH * count, round(_DOUBTFUL_SHARE * len(rows)), is_new.sum())
        kept = np.argsort(largest, kind="stable")[:n_kept]
        doubts = 1 + _LEAST_DOUBT - largest[kept]
        rows, points, strata = (
            rows[kept],
            points[kept],
            np.where(pool["is_unfamiliar"].values, -2, strata)[kept],
        )
    if count >= len(rows):
        return rows
    # Those that the result keeps a picture of come first, unless another is much more typical.
    handicap = np.where(np.isin(rows, exemplars), 1, 4)
    groups = WardTree.of(points).cut(count)
    squares = pairwise_squares(group_means(points, groups, groups.max() + 1), points)
    own = squares[groups, np.arange(len(groups))]
    costs = (own + 1e-12) * handicap / doubts
    picks = np.where(groups == np.arange(len(squares))[:, None], costs, np.inf).argmin(axis=1)
    picks = picks[np.argsort(-np.bincount(groups, doubts), kind="stable")]
    # One of each cluster comes first, even of a cluster that is too small to be one of the groups.
    firsts = [
        picks[strata[picks] == stratum][0]
        if stratum in strata[picks]
        else _most_typical(points, strata == stratum)
        for stratum in _largest_first(strata)
    ]
    order = dict.fromkeys([*firsts, *picks, *range(len(rows))])  # series that coincide give fewer groups
    return rows[list(order)[:count]]


def _largest_first(strata: np.ndarray) -> np.ndarray:
    values, sizes = np.unique(strata, return_counts=True)
    return values[np.argsort(-sizes, kind="stable")]


def _most_typical(points: np.ndarray, is_member: np.ndarray) -> int:
    distances = np.linalg.norm(points - points[is_member].mean(axis=0), axis=1)
    return int(np.where(is_member, distances, np.inf).argmin())
