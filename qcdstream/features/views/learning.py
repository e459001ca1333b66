"""What is learned of one view: its axes, how far out its series lie, how well it repeats, and so its weight."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from qcdstream.clustering.fit import best_start
from qcdstream.clustering.partition import Points
from qcdstream.features.completion import N_AXES, PrincipalAxes, affordable, completed_scores
from qcdstream.features.method import Encoded
from qcdstream.features.stretches import Halves, standard_ranks
from qcdstream.features.views.measures import BaseView, Comovement
from qcdstream.pca.fit import components_of
from qcdstream.settings.fit import PartitionOptions
from qcdstream.slices import spans

_BATCH_BYTES, _MOST_IN_BATCH = 2**23, 256
_AXES_CHECKED = 3
_FEWEST_CHECKED = 5
_GROUPS_TRIED, _MOST_GROUPED = (2, 3, 4), 300
_CLEAR_GAIN, _ENOUGH_FOR_GROUPS = 0.15, 60


@dataclass(frozen=True)
class LearnedView:
    view: BaseView
    scales: np.ndarray
    axes: PrincipalAxes

    @classmethod
    def of(cls, view: BaseView, sample: Encoded) -> tuple[Self, np.ndarray]:
        """Learn a view's scales and axes from a sample. Also returns the sample's features (series, feature)."""
        sample = affordable(sample, view.width)
        view = view.referring_to(sample)
        scales = view.scales(sample).astype(np.float32)
        rows = np.vstack([view.features(part, scales) for part in batches(sample, view.width)])
        return cls(view, scales, PrincipalAxes.of(rows)), rows

    @property
    def stretch(self) -> np.ndarray:
        """What each score is multiplied by."""
        deviations = np.sqrt(self.axes.variances[:N_AXES])
        return np.power(deviations, self.view.flattening - 1, out=np.zeros(N_AXES), where=deviations > 0)


@dataclass(frozen=True)
class ViewFit:
    """A learned view, and how the sample lies in it."""

    learned: LearnedView
    scores: np.ndarray
    median: np.ndarray
    radius: tuple[float, float]  # the median distance from that, and from the space of the axes
    deviation: float  # once the series beyond that radius are pulled in
    grouping: float

    @classmethod
    def of(cls, view: BaseView, sample: Encoded) -> Self:
        learned, rows = LearnedView.of(view, sample)
        seen = learned.axes.project(rows)
        scores = completed_scores([learned.axes], [seen], np.diag(learned.axes.variances[:N_AXES]))[:, 0]
        median = np.median(scores, axis=0)
        offsets = (scores - median) * learned.stretch
        radii = np.linalg.norm(offsets, axis=1)
        # Where most series are the same, the others still need room.
        radius = np.median(radii) if np.median(radii) > 1e-3 * radii.mean() else radii.mean()
        pulled = offsets * pull(radii, radius)[:, None]
        travelling = replace(learned, view=replace(learned.view))  # without what it has cached
        deviation = float(np.sqrt(pulled.var(axis=0).sum()))
        return cls(
            travelling, scores, median, (radius, np.median(seen.residual)), deviation, _grouping(pulled)
        )


def _grouping(points: np.ndarray) -> float:
    """From 0 to 1: how clearly the points split into a few groups better than an even spread does."""
    points = points[:_MOST_GROUPED]
    if len(points) < 2 * max(_GROUPS_TRIED) or not np.ptp(points, axis=0).any():
        return 0.0
    points = components_of(points, _AXES_CHECKED).project(points)[0]
    even = np.random.default_rng(0).random(points.shape)
    even *= points.std(axis=0) / even.std(axis=0)
    options = PartitionOptions.parse({"n_init": 3, "tol": 1e-3})
    own, by_chance = (
        np.array([best_start(Points.of(each), count, 2.0, options).objective for count in _GROUPS_TRIED])
        for each in (points, even)
    )
    gain = 1 - (own / by_chance).min()
    # A few points fall into groups by chance.
    return float(np.clip(gain / _CLEAR_GAIN, 0, 1) * min(1, len(points) / _ENOUGH_FOR_GROUPS) ** 2)


def repeatability(fit: ViewFit, halves: Halves) -> float:
    """How well the order of the series along axes found on one half of the record holds on the other half."""
    if len(halves) < _FEWEST_CHECKED:
        return np.nan
    learned, view, agreements = fit.learned, fit.learned.view, []
    both = [affordable(half, view.width) for half in (halves.first, halves.second)]
    if isinstance(view, Comovement):
        matrices = [view.among_themselves(half) for half in both]
    else:
        matrices = [
            np.vstack([view.features(part, learned.scales) for part in batches(half, view.width)])
            for half in both
        ]
    for rows in matrices:
        axes = PrincipalAxes.of(rows)
        weights = axes.variances[:_AXES_CHECKED]
        first, second = (standard_ranks(axes.project(each).scores[:, :_AXES_CHECKED]) for each in matrices)
        agreements.append((first * second).sum(axis=0) @ weights / (weights.sum() or 1))
    return float(np.mean(agreements))


def weights(fits: Sequence[ViewFit], repeats: Sequence[float], n_checked: int) -> np.ndarray:
    """A view's weight is its split-half reliability. If no view repeats better than chance, all count alike.

    One that shows groups counts for more: sensors' calibrations repeat very well, and would otherwise drown it.
    """
    deviations, grouping = np.array([(each.deviation, each.grouping) for each in fits]).T
    of_half = (deviations > 0) * np.maximum(np.nan_to_num(repeats) - 1 / np.sqrt(max(n_checked, 1)), 0)
    # Spearman and Brown's step from a half to the whole.
    reliability = 2 * of_half / (1 + of_half) if of_half.any() else 1
    deserved = np.sqrt(reliability * (1 + grouping))
    return np.divide(deserved, deviations, out=np.zeros(len(deserved)), where=deviations > 0)


def pull(radii: np.ndarray, radius: np.ndarray | float) -> np.ndarray:
    return np.divide(radius, radii, out=np.ones_like(radii), where=radii > radius)


def batches(block: Encoded, width: int) -> list[Encoded]:
    series_bytes = max(4 * width, 8 * block.rows[:1].nbytes)
    return [
        block[span]
        for span in spans(len(block), int(np.clip(_BATCH_BYTES // series_bytes, 8, _MOST_IN_BATCH)))
    ]
