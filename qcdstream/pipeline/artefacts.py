"""Checks on a fit: whether its clusters follow the gaps of the series, and whether it has passed over a clear kind."""

import numpy as np

from qcdstream.clustering.graph import group_means
from qcdstream.clustering.kinds import STRAY, Kinds
from qcdstream.features.completion import N_AXES
from qcdstream.features.indicators import unpack
from qcdstream.features.method import Encoded, Method
from qcdstream.features.multiview.periods import coverage, period_starts
from qcdstream.pipeline.model import Model
from qcdstream.schema import NO_CLUSTER

_LEAST_MISSING = 0.05  # of a series' readings
_LEAST_GAPPY = 0.25  # of a cluster's members
_MOST_TRIED, _FEWEST_TRIED_EACH = 200, 30
_FEWEST_AFFORDED = 10  # fewer could not be beyond chance
_LEAST_GAIN = 0.2  # of the series tried
_BEYOND_CHANCE = 2.8  # McNemar's z
_FEWEST_MEMBERS, _LEAST_COMMON = 5, 0.2  # the second is a share of the shorter record
FOLLOW_THE_PERIOD = (
    "Some clusters were recorded at nearly separate times, so they may follow the season and not the kind. "
    "Choose a period that the series share with start and end, or use discover, which discounts the period recorded."
)
_MOST_SEARCHED = 600  # series
_SMALL_SHARE = 1 / 3


def clusters_drawn_by_gaps(
    model: Model,
    sample: Encoded,
    clusters: np.ndarray,
    readings: np.ndarray | None,
    block_bytes: int,
    most_values: int = 2**62,
) -> list[int]:
    """The clusters into which other series move when they are given the gaps of its members.

    That gaps and clusters go together would prove little, as kinds of sensor differ in both. `clusters` are those of
    the `sample`, and `readings` the values of some series. About `most_values` of them are placed again.
    """
    method = model.method
    if readings is None or not len(readings) or not method.takes_gaps:
        return []
    observed = sample.observed(method.n_variables)
    counts = np.bitwise_count(observed).sum(axis=(1, 2))
    is_gappy = counts < (1 - _LEAST_MISSING) * counts.max()
    suspects = [own for own in np.unique(clusters) if is_gappy[clusters == own].mean() >= _LEAST_GAPPY]
    if not suspects:
        return []
    fullest = np.argsort(np.isnan(readings).sum(axis=(1, 2)), kind="stable")
    count = min(-(-len(readings) // 2), max(_FEWEST_TRIED_EACH, _MOST_TRIED // (1 + len(suspects))))
    count = min(count, max(_FEWEST_AFFORDED, most_values // (readings[0].size * (1 + len(suspects)))))
    values, lenient = readings[fullest[:count]], model.lenient()
    before, drawn = lenient.place(values, block_bytes)["label"], []
    for own in suspects:
        lenders = np.resize(np.flatnonzero(is_gappy & (clusters == own)), count)
        is_seen = unpack(np.ascontiguousarray(observed[lenders]), method.length).transpose(0, 2, 1)
        is_seen = np.pad(is_seen, ((0, 0), (values.shape[1] - method.length, 0), (0, 0)), mode="edge")
        after = lenient.place(np.where(is_seen, values, np.nan), block_bytes)["label"]
        has_moved = (before != after) & (before != NO_CLUSTER) & (after != NO_CLUSTER)
        n_in, n_out = (np.count_nonzero(has_moved & (each == model.numbers[own])) for each in (after, before))
        if n_in - n_out >= max(_LEAST_GAIN * count, _BEYOND_CHANCE * np.sqrt(n_in + n_out)):
            drawn.append(int(model.numbers[own]))
    return drawn


def follow_the_period(method: Method, sample: Encoded, clusters: np.ndarray) -> bool:
    """Whether some two clusters were recorded at nearly separate times."""
    starts = period_starts(method.timeline.times)
    shares = coverage(sample.observed(method.n_variables), method.timeline, starts, method.length)
    means = group_means(shares, clusters, clusters.max() + 1)[np.bincount(clusters) >= _FEWEST_MEMBERS]
    totals = means.sum(axis=1)
    common = np.minimum(means[:, None], means).sum(axis=2)
    return bool((common < _LEAST_COMMON * np.minimum.outer(totals, totals)).any())


def warning_of_gaps(clusters: list[int], *, has_options: bool = True) -> str:
    which = f"cluster{'s' * (len(clusters) > 1)} {', '.join(map(str, clusters))}"
    return (
        f"Gaps, and not only behaviour, draw series into {which}: other series move there when they are given the "
        "gaps of its members, or lack the same variables. Choose a period and variables that the series share, with "
        f"start, end and variables{', or raise min_coverage' * has_options}."
    )


def clear_kinds(method: Method, sample: Encoded) -> np.ndarray | None:
    """For a method with views, the kinds with wide gaps between them among the first of the sample, if it has any."""
    if not method.names:
        return None
    points = method.undamped().shaping_features(sample[:_MOST_SEARCHED])[:, :-1]
    if not np.ptp(points, axis=0).any():
        return None
    kinds = Kinds(points - points.mean(axis=0), np.zeros_like(points), N_AXES, 0)
    return kinds.clear_kinds if kinds.is_far_apart and kinds.is_natural else None


def natural_count(kinds: np.ndarray | None) -> int | None:
    return None if kinds is None else int(kinds.max()) + 1


def passed_over_kind(kinds: np.ndarray | None, labels: np.ndarray) -> float | None:
    """The share of the largest small kind that is a minority in its cluster, while a larger kind is cut up."""
    if kinds is None:
        return None
    labels = labels[: len(kinds)]
    common = np.array(
        [np.bincount(labels[kinds == kind], minlength=labels.max() + 1) for kind in range(kinds.max() + 1)]
    )
    sizes, homes = common.sum(axis=1), common.argmax(axis=1)
    is_lost = (2 * common.max(axis=1) < np.bincount(labels)[homes]) & (
        sizes < _SMALL_SHARE * np.count_nonzero(kinds != STRAY)
    )
    is_cut = np.bincount(common.argmax(axis=0)[common.any(axis=0)], minlength=len(sizes)) > 1
    return float(sizes[is_lost].max() / len(kinds)) if is_lost.any() and is_cut.any() else None
