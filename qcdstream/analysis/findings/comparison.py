"""How well one number, measured on each cluster's examples, tells a cluster from the others."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np

Side = Literal["high", "low", "between"]

_CRITICAL_VALUE = 2.8  # standard errors of Mann and Whitney's statistic
_FAR_APART = 3.0  # deviations, for clusters too small for ranks to be beyond chance
WIDEST_CUT = 3.5  # deviations between neighbouring slices of one even cloud
_CLEAR = 0.6  # the least delta against one cluster, where the pooled rest is beyond chance
_MOST = 0.6
_BETWEEN_DISCOUNT = 0.9
_DEVIATIONS_PER_MEDIAN_DISTANCE = 1.48


@dataclass(frozen=True)
class Comparison:
    """Where a cluster stands among the others."""

    side: Side
    strength: float  # from 0 to 1, where every member lies beyond every other series
    own: float  # the median of its examples
    rivals: np.ndarray  # positions of the clusters from which it clearly differs in that way
    theirs: np.ndarray  # their medians


def median(values: np.ndarray, axis: int = 0) -> np.ndarray:
    """The median of the values that are not NaN, or NaN if none is. Unlike `nanmedian`, it does not warn."""
    lanes = np.moveaxis(values, axis, -1)
    ordered = np.sort(lanes).reshape(math.prod(lanes.shape[:-1]), lanes.shape[-1])
    rows, counts = np.arange(len(ordered)), (ordered == ordered).sum(axis=1)
    return ((ordered[rows, (counts - 1) // 2] + ordered[rows, counts // 2]) / 2).reshape(lanes.shape[:-1])


def mean(values: np.ndarray, axis: int = 0) -> np.ndarray:
    """The mean of the values that are not NaN, or NaN if none is."""
    is_seen = values == values
    counts = is_seen.sum(axis)
    return np.where(is_seen, values, 0).sum(axis) / np.where(counts, counts, np.nan)


def cliffs_delta(own: np.ndarray, other: np.ndarray, least_gap: float = 0.0) -> float:
    """Cliff's delta: the share of pairs in which `own` is higher, less that in which it is lower.

    It is 0 within chance, or where the two lie fewer than `least_gap` deviations apart.
    """
    own, other = own[own == own], other[other == other]
    n, m = len(own), len(other)
    if not n or not m:
        return 0.0
    if least_gap and (
        min(n, m) < 3 or abs(own.mean() - other.mean()) <= least_gap * max(own.std(), other.std())
    ):
        return 0.0
    delta, is_significant = (each.item() for each in _deltas(own, other[None]))
    if is_significant:
        return delta
    if abs(delta) < 1 or n + m < 6:
        return 0.0
    spread = max(np.median(np.abs(each - np.median(each))) for each in (own, other))
    gap = abs(np.median(own) - np.median(other))
    return delta if gap > _FAR_APART * _DEVIATIONS_PER_MEDIAN_DISTANCE * spread else 0.0


def _deltas(own: np.ndarray, others: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Cliff's delta against each row of `others`, and whether it is beyond chance."""
    own, is_seen = np.sort(own[own == own]), others == others
    wins_less_losses = len(own) - own.searchsorted(others, "right") - own.searchsorted(others)
    n, m = max(len(own), 1), np.maximum(is_seen.sum(axis=1), 1)
    deltas = (wins_less_losses * is_seen).sum(axis=1) / (n * m)
    return deltas, np.abs(deltas) >= _CRITICAL_VALUE * np.sqrt((n + m + 1) / (3 * n * m))


def compare(
    values: np.ndarray,
    cluster: int,
    sizes: np.ndarray,
    is_visible: Callable[[float, float], bool],
    sides: tuple[Side, ...],
    least_gap: float,
) -> Comparison | None:
    """Whether a cluster is high, low or between the others on one measure. None if it clearly differs from none.

    `values` are (cluster, example). `is_visible` says whether a higher and a lower median differ enough to tell.
    Clusters are compared two at a time, since a cluster can match the mean of the rest and none of them.
    """
    medians, deltas = median(values, 1), np.zeros(len(values))
    own = float(medians[cluster])
    visible = [
        (other, theirs)
        for other, theirs in enumerate(medians.tolist())
        if abs(own - theirs) > 0 and is_visible(max(own, theirs), min(own, theirs))
    ]
    if not visible:
        return None
    raw, is_significant = _deltas(values[cluster], values)
    # Small clusters may be too few for any pair of them to be beyond chance, and enough when the rest are pooled.
    pooled = None
    for other, theirs in visible:
        delta = raw[other]
        if least_gap or (not is_significant[other] and abs(delta) == 1):
            delta = cliffs_delta(values[cluster], values[other], least_gap)
        elif not is_significant[other]:
            delta = 0
        if not delta and not least_gap:
            if pooled is None:
                pooled = cliffs_delta(values[cluster], np.delete(values, cluster, axis=0).ravel())
            delta = pooled if pooled * raw[other] >= _CLEAR * abs(pooled) else 0
        deltas[other] = delta if delta * (own - theirs) > 0 else 0
    if not deltas.any():
        return None
    weights = np.where(np.arange(len(sizes)) == cluster, 0, np.maximum(sizes, 1))
    above, below = (np.maximum(sign * deltas, 0) @ weights / weights.sum() for sign in (1, -1))
    # A cluster is not high if most series are in clusters with higher medians, however unclear each difference.
    can_be_high, can_be_low = (
        weights[sign * (medians - own) > 0].sum() <= _MOST * weights.sum() for sign in (1, -1)
    )
    choices: dict[Side, tuple[float, np.ndarray]] = {
        "high": (can_be_high * (above - below), deltas > 0),
        "low": (can_be_low * (below - above), deltas < 0),
        "between": (2 * _BETWEEN_DISCOUNT * min(above, below), deltas != 0),
    }
    side = max(sides, key=lambda each: choices[each][0])
    strength, rivals = choices[side]
    if strength <= 0:
        return None
    return Comparison(side, float(strength), own, np.flatnonzero(rivals), medians[rivals])


def differs_by(least: float) -> Callable[[float, float], bool]:
    """For `is_visible`: two medians must lie at least this far apart."""
    return lambda higher, lower: higher - lower >= least


def exceeds_by(factor: float, least: float = 0.0) -> Callable[[float, float], bool]:
    """For `is_visible`: the higher median must be `factor` times the lower, and `least` above it."""
    return lambda higher, lower: higher >= factor * lower and higher - lower >= least
