"""How well a fuzzy partition agrees with true classes: Campello's indices, with the minimum t-norm."""

import math
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from qcdstream.jit import kernel
from qcdstream.metrics.inputs import align

_MOST_CLUSTERS_TO_SWEEP = 24  # the sweep keeps 2^C counters


class PairCounts(NamedTuple):
    """Pairs of series, by whether they share a true class and whether the partition joins them."""

    rightly_together: float
    wrongly_apart: float
    wrongly_together: float
    rightly_apart: float


def fuzzy_rand(truth: Any, membership: Any) -> float:
    """The share of pairs that the partition rightly joins or rightly parts.

    Parameters
    ----------
    truth : array-like
        A label for each series.
    membership : array-like
        A matrix (series, cluster).

    Returns
    -------
    float
        From 0 to 1.

    Examples
    --------
    >>> round(qs.metrics.fuzzy_rand(["a", "a", "b"], [[0.9, 0.1], [0.8, 0.2], [0.0, 1.0]]), 2)
    0.83
    """
    a, b, c, d = _fuzzy_counts(truth, membership)
    return _ratio(a + d, a + b + c + d)


def fuzzy_adjusted_rand(truth: Any, membership: Any) -> float:
    """The fuzzy Rand index corrected for chance (FARI).

    Parameters
    ----------
    truth : array-like
        A label for each series.
    membership : array-like
        A matrix (series, cluster).

    Returns
    -------
    float
        1 for the true partition, and near 0 for a random one.

    Examples
    --------
    >>> round(qs.metrics.fuzzy_adjusted_rand(["a", "a", "b"], [[0.9, 0.1], [0.8, 0.2], [0.0, 1.0]]), 2)
    0.63
    """
    return _adjusted_rand(_fuzzy_counts(truth, membership))


def fuzzy_jaccard(truth: Any, membership: Any) -> float:
    """Of the pairs that the truth or the partition joins, the share that both do.

    Parameters
    ----------
    truth : array-like
        A label for each series.
    membership : array-like
        A matrix (series, cluster).

    Returns
    -------
    float
        From 0 to 1.

    Examples
    --------
    >>> round(qs.metrics.fuzzy_jaccard(["a", "a", "b"], [[0.9, 0.1], [0.8, 0.2], [0.0, 1.0]]), 2)
    0.62
    """
    a, b, c, _ = _fuzzy_counts(truth, membership)
    return _ratio(a, a + b + c) if b + c else 1.0


def fuzzy_fowlkes_mallows(truth: Any, membership: Any) -> float:
    """The geometric mean of the precision and the recall with which the partition joins pairs.

    Parameters
    ----------
    truth : array-like
        A label for each series.
    membership : array-like
        A matrix (series, cluster).

    Returns
    -------
    float
        From 0 to 1.

    Examples
    --------
    >>> round(qs.metrics.fuzzy_fowlkes_mallows(["a", "a", "b"], [[0.9, 0.1], [0.8, 0.2], [0.0, 1.0]]), 2)
    0.76
    """
    a, b, c, _ = _fuzzy_counts(truth, membership)
    return _ratio(a, math.sqrt((a + b) * (a + c))) if b + c else 1.0


def adjusted_rand(truth: Any, membership: Any) -> float:
    """The ordinary adjusted Rand index, with each series in the cluster of its largest membership.

    Parameters
    ----------
    truth : array-like
        A label for each series.
    membership : array-like
        A matrix (series, cluster).

    Returns
    -------
    float
        1 for the true partition, and near 0 for a random one.

    Examples
    --------
    >>> round(qs.metrics.adjusted_rand(["a", "a", "b"], [[0.9, 0.1], [0.8, 0.2], [0.0, 1.0]]), 2)
    1.0
    """
    labels, values = align(truth, membership)
    classes, clusters = pd.factorize(labels)[0], values.argmax(axis=1)
    both = _equal_pairs(classes * values.shape[1] + clusters)
    same_class, same_cluster = _equal_pairs(classes), _equal_pairs(clusters)
    neither = math.comb(len(classes), 2) - same_class - same_cluster + both
    return _adjusted_rand(PairCounts(both, same_class - both, same_cluster - both, neither))


def _fuzzy_counts(truth: Any, membership: Any) -> PairCounts:
    labels, values = align(truth, membership)
    classes = pd.factorize(labels)[0]
    by_class = np.split(values[np.argsort(classes, kind="stable")], np.cumsum(np.bincount(classes))[:-1])
    within = np.sum([pair_sums(rows) for rows in by_class], axis=0)
    across = np.maximum(pair_sums(values) - within, 0)  # rounding may leave a zero just below it
    return PairCounts(*within.tolist(), *across.tolist())


def _equal_pairs(codes: np.ndarray) -> int:
    sizes = np.unique_counts(codes).counts
    return int((sizes * (sizes - 1) // 2).sum())


def _adjusted_rand(counts: PairCounts) -> float:
    a, b, c, d = counts
    return _ratio(2 * (a * d - b * c), (a + b) * (b + d) + (a + c) * (c + d)) if b + c else 1.0


def _ratio(numerator: float, denominator: float) -> float:
    return numerator / denominator if denominator else 0.0


def pair_sums(membership: np.ndarray) -> np.ndarray:
    """The sums (together, apart), by the quicker of two exact routes. Neither stores the pairs."""
    n_series, n_clusters = membership.shape
    if n_clusters <= _MOST_CLUSTERS_TO_SWEEP and 2**n_clusters < n_series * n_clusters:
        return np.array(_sweep(membership, np.argsort(membership, axis=None)[::-1]))
    return np.array(_visit_pairs(membership))


@kernel
def _sweep(membership: np.ndarray, descending: np.ndarray) -> tuple[float, float]:
    """Lower a threshold through all memberships, in O(n·2^C) after the sort.

    A series *holds* the clusters in which its membership has been passed. A pair's degree is the threshold
    at which the two first hold a common cluster (together), or two different ones (apart).
    """
    n_series, n_clusters = membership.shape
    held = np.zeros(n_series, np.int64)  # a set of clusters, as bits
    # For each set, the series that hold all of it, with the sign that inclusion-exclusion gives the set.
    holders = np.zeros(1 << n_clusters, np.int64)
    sign = np.ones(1 << n_clusters, np.int8)
    for clusters in range(1, len(sign)):
        sign[clusters] = -sign[clusters & (clusters - 1)]
    holding_only = np.zeros(1 << n_clusters, np.int64)
    holding_any = 0

    together = apart = 0.0
    for position in descending:
        i, cluster = divmod(position, n_clusters)
        threshold, old, new = membership[i, cluster], held[i], 1 << cluster
        held[i] |= new

        # Series that hold the new cluster but none of the old ones join series i at this threshold.
        joining, subset = 0, old
        while True:
            joining += holders[subset | new]
            holders[subset | new] += sign[subset]
            if subset == 0:
                break
            subset = (subset - 1) & old
        together += threshold * joining

        if old == 0:
            apart += threshold * (holding_any - holding_only[new])
            holding_any += 1
            holding_only[new] += 1
        elif old & (old - 1) == 0:
            holding_only[old] -= 1
            apart += threshold * holding_only[old]
    return together, apart


@kernel
def _visit_pairs(membership: np.ndarray) -> tuple[float, float]:
    """Take each pair in turn, in O(n²·C). Being apart depends on the two largest memberships alone."""
    n_series, n_clusters = membership.shape
    label, first, second = np.empty(n_series, np.int64), np.empty(n_series), np.zeros(n_series)
    together = apart = 0.0
    for i in range(n_series):
        label[i] = membership[i].argmax()
        first[i] = membership[i, label[i]]
        for c in range(n_clusters):
            if c != label[i]:
                second[i] = max(second[i], membership[i, c])

        for j in range(i):
            if label[i] == label[j]:
                together += min(first[i], first[j])
                apart += max(min(first[i], second[j]), min(second[i], first[j]))
            else:
                shared = 0.0
                for c in range(n_clusters):
                    shared = max(shared, min(membership[i, c], membership[j, c]))
                together += shared
                apart += min(first[i], first[j])
    return together, apart
