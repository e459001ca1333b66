"""`to_label`: choose the series whose names would teach a result of `discover` the most."""

from collections.abc import Iterator

import numpy as np
import xarray as xr

from qcdstream import ids
from qcdstream.clustering.graph import group_means, pairwise_squares
from qcdstream.errors import InputError

_DOUBTFUL_SHARE, _CANDIDATES_FOR_EACH = 0.4, 4
_LEAST_DOUBT = 1e-3
_COST_WITHOUT_READINGS = 4  # the report can draw only an exemplar, so another must be much more typical
_UNFAMILIAR = -2  # the stratum of the series that resemble no known kind


def rows_to_label(result: xr.Dataset, count: int) -> np.ndarray:
    """Up to `count` rows of the result, the most useful first.

    Ward's method cuts the candidates into `count` groups of like series, and each group gives its most typical
    one, so that every name teaches something new. At first the candidates are the whole sample. Once some series are
    known, they are the kinds that nobody has named and the series with the most doubtful memberships, and within a
    group doubt counts beside being typical.
    """
    if "sample_series" not in result:
        raise InputError("to_label needs a whole result of `discover`.")
    exemplars = ids.positions(result.indexes["series"], result["exemplar_series"].to_index())
    rows, points, strata, doubts = _candidates(result, exemplars, count)
    if count >= len(rows):
        return rows
    groups = ward_groups(points, count)
    squares = pairwise_squares(group_means(points, groups, groups.max() + 1), points)
    own = squares[groups, np.arange(len(groups))]
    costs = (own + 1e-12) * np.where(np.isin(rows, exemplars), 1, _COST_WITHOUT_READINGS) / doubts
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


def _candidates(result: xr.Dataset, exemplars: np.ndarray, count: int) -> tuple[np.ndarray, ...]:
    """Their rows, scores and strata (mostly their clusters), and the doubt about each, from 0 to 1."""
    rows = ids.positions(result.indexes["series"], result["sample_series"].to_index())
    rows = np.concatenate([rows, exemplars[~np.isin(exemplars, rows)]])
    rows = rows[rows >= 0]
    if "known_name" in result:
        rows = rows[result["known_name"].values[rows] == ""]
    names = [name for name in ("score", "membership", "label", "is_unfamiliar") if name in result]
    pool = result[names].reset_coords(drop=True).isel(series=rows).compute()
    points, labels = pool["score"].values.astype(float), pool["label"].values.astype(np.int64)
    if "known_name" not in result or not len(rows):
        return rows, points, labels, np.ones(len(rows))
    is_unfamiliar = pool["is_unfamiliar"].values
    is_new = is_unfamiliar | np.isin(labels, result["cluster"].values[result["cluster_name"].values == ""])
    largest = np.where(is_new, 0, pool["membership"].values.max(axis=1))
    n_kept = max(_CANDIDATES_FOR_EACH * count, round(_DOUBTFUL_SHARE * len(rows)), is_new.sum())
    kept = np.argsort(largest, kind="stable")[:n_kept]
    strata = np.where(is_unfamiliar, _UNFAMILIAR, labels)
    return rows[kept], points[kept], strata[kept], 1 + _LEAST_DOUBT - largest[kept]


def _largest_first(strata: np.ndarray) -> np.ndarray:
    values, sizes = np.unique(strata, return_counts=True)
    return values[np.argsort(-sizes, kind="stable")]


def _most_typical(points: np.ndarray, is_member: np.ndarray) -> int:
    distances = np.linalg.norm(points - points[is_member].mean(axis=0), axis=1)
    return int(np.where(is_member, distances, np.inf).argmin())


def ward_groups(points: np.ndarray, count: int) -> np.ndarray:
    """Each point's group, as `WardTree.of(points).cut(count)` numbers it, for a `count` below the number of points.

    That imports SciPy, which takes longer than all of this and would add a sixth to the time of a report.
    """
    merges, n_points = sorted(_ward_merges(points), key=lambda merge: merge[0]), len(points)
    cut = merges[n_points - count - 1][0]  # merges that tie with this one are made too
    # For each point, the newest node above it: its number in the tree, and its groups as lists of points.
    nodes, groups = np.arange(n_points), {point: [[point]] for point in range(n_points)}
    for node, (height, *ends) in enumerate(merges, n_points):
        pair = sorted(nodes[ends].tolist(), key=lambda each: (each < n_points, each))  # SciPy's order
        first, second = map(groups.pop, pair)
        groups[node] = [first[0] + second[0]] if height <= cut else first + second
        nodes[(nodes == pair[0]) | (nodes == pair[1])] = node
    numbers = np.empty(n_points, np.int64)
    for number, members in enumerate(groups[node]):
        numbers[members] = number
    return numbers


def _ward_merges(points: np.ndarray) -> Iterator[tuple[float, int, int]]:
    """Each merge's height, and a point on either side, by the nearest-neighbour chain (Müllner, 2011)."""
    centred = points - points.mean(axis=0)
    distances = np.sqrt(np.triu(pairwise_squares(centred, centred), 1))
    distances += distances.T
    np.fill_diagonal(distances, np.inf)
    sizes = np.ones(len(points))
    chain: list[int] = []
    for _ in range(len(points) - 1):
        chain = chain or [int(np.argmax(sizes > 0))]
        # Follow nearest neighbours until two are each other's.
        while True:
            row = distances[chain[-1]]
            nearest = int(row.argmin())
            if len(chain) > 1 and row[chain[-2]] <= row[nearest]:
                break
            chain.append(nearest)
        pair = gone, kept = sorted((chain.pop(), chain.pop()))
        height, size = distances[gone, kept], sizes[gone] + sizes[kept]
        # Lance and Williams's update, rounded as in SciPy. What is merged away stays infinitely far.
        scale = 1 / (sizes + size)
        first, second = ((sizes + sizes[at]) * scale * distances[at] * distances[at] for at in pair)
        distances[kept] = distances[:, kept] = np.sqrt(first + second - sizes * scale * height * height)
        distances[:, gone], sizes[gone], sizes[kept] = np.inf, 0, size
        yield height, gone, kept
