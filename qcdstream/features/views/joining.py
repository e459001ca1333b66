"""The method behind `views`: each view gets a few axes, a bounded reach, and a say that follows how well it repeats."""

import operator
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from qcdstream.execution.runner import Handle, Runner
from qcdstream.features.completion import (
    N_AXES,
    PrincipalAxes,
    affordable,
    completed_scores,
    score_covariance,
)
from qcdstream.features.method import Encoded, Lesson, Method
from qcdstream.features.preparation import Prepared
from qcdstream.features.stretches import Halves, standard_ranks
from qcdstream.features.views.measures import VIEWS, Comovement, View
from qcdstream.features.views.summaries import summarise_series, summary_type
from qcdstream.features.views.timeline import Timeline
from qcdstream.settings.fit import FeatureOptions
from qcdstream.slices import spans

_BATCH_BYTES, _MOST_IN_BATCH = 2**23, 256
_AXES_CHECKED = 3
_FEWEST_CHECKED = 5


@dataclass(frozen=True)
class LearnedView:
    view: View
    scales: np.ndarray
    axes: PrincipalAxes

    @classmethod
    def of(cls, view: View, sample: Encoded) -> tuple[Self, np.ndarray]:
        """With the features that it was learned from."""
        sample = affordable(sample, view.width)
        view = view.referring_to(sample)
        scales = view.scales(sample).astype(np.float32)
        rows = np.vstack([view.features(part, scales) for part in _batches(sample, view.width)])
        return cls(view, scales, PrincipalAxes.of(rows)), rows

    @property
    def stretch(self) -> np.ndarray:
        """What each score is multiplied by."""
        deviations = np.sqrt(self.axes.variances[:N_AXES])
        return np.power(deviations, self.view.flattening - 1, out=np.zeros(N_AXES), where=deviations > 0)


def repeatability(learned: LearnedView, halves: Halves) -> float:
    """How well the order of the series along axes found on one half of the record holds on the other half."""
    if len(halves) < _FEWEST_CHECKED:
        return np.nan
    view, agreements = learned.view, []
    both = [affordable(half, view.width) for half in (halves.first, halves.second)]
    if isinstance(view, Comovement):
        matrices = [view.among_themselves(half) for half in both]
    else:
        matrices = [
            np.vstack([view.features(part, learned.scales) for part in _batches(half, view.width)])
            for half in both
        ]
    for rows in matrices:
        axes = PrincipalAxes.of(rows)
        weights = axes.variances[:_AXES_CHECKED]
        first, second = (standard_ranks(axes.see(each).scores[:, :_AXES_CHECKED]) for each in matrices)
        agreements.append((first * second).sum(axis=0) @ weights / (weights.sum() or 1))
    return float(np.mean(agreements))


def _batches(block: Encoded, width: int) -> list[Encoded]:
    series_bytes = max(4 * width, 8 * block.rows[:1].nbytes)
    return [
        block[span]
        for span in spans(len(block), int(np.clip(_BATCH_BYTES // series_bytes, 8, _MOST_IN_BATCH)))
    ]


class Views(Method):
    """Its features are the views' scores side by side, and last how far out the series lay before it was pulled in."""

    is_quantile_based = True
    completes_itself = True

    def __init__(
        self, options: FeatureOptions, length: int, n_variables: int, names: Sequence[str], timeline: Timeline
    ) -> None:
        super().__init__(options, length, n_variables)
        self.names = list(names)
        self.timeline = timeline
        self.view_lags = np.union1d([0], options.lags or _spaced_lags(length // 4)).astype(np.int64)
        self.pulls_in = True

    @property
    def learns(self) -> tuple[str, ...]:
        common = (
            "scale",
            "mean",
            "loading",
            "variance",
            "covariance",
            "median",
            "reach",
            "weight",
            "repeatability",
        )
        return (
            *(f"view_{name}" for name in common),
            *(kept for name in self.names for kept in VIEWS[name].keeps),
        )

    @property
    def n_features(self) -> int:
        return N_AXES * len(self.names) + 1

    @property
    def encoded_bytes(self) -> int:
        return super().encoded_bytes + self._record(self.length).itemsize

    @property
    def recipe(self) -> object:
        return super().recipe, self.names, "calendar" in self.names and self.timeline.cells.tobytes()

    def default_components(self, n_series: int, n_clusters: int) -> int:
        return max(2, n_clusters)

    def during(self, timeline: Timeline) -> Self:
        """The same method, for series at other times."""
        moved = self.with_state(self.state)
        moved.timeline = timeline
        return moved

    def with_state(self, state: dict[str, np.ndarray]) -> Self:
        method = super().with_state(state)
        vars(method).pop("learned_views", None)
        return method

    def view(self, name: str) -> View:
        reference = {kept: self.state[kept] for kept in VIEWS[name].keeps if self.state}
        return VIEWS[name](
            self.n_variables, len(self.options.levels), self.view_lags, self.timeline, reference
        )

    def summarise(self, prepared: Prepared) -> np.ndarray:
        record = self._record(prepared.values.shape[2])
        return summarise_series(
            prepared, record, self.options.levels, self.view_lags[1:], self.timeline.cells
        )

    def _record(self, length: int) -> np.dtype:
        n_levels, n_lags = len(self.options.levels), len(self.view_lags) - 1
        return summary_type(self.names, self.n_variables, n_levels, n_lags, length - 1)

    def learn(self, runner: Runner, lesson: Lesson) -> Handle:
        shared = runner.share(self)
        halves = runner.task(Halves.alternating, shared, lesson.readings)
        views = [runner.share(self.view(name)) for name in self.names]
        learned = [runner.task(_learned_with_glimpse, view, lesson.whole) for view in views]
        repeats = [
            runner.task(repeatability, runner.task(operator.getitem, each, 0), halves) for each in learned
        ]
        return runner.task(Views.joining, shared, runner.task(len, halves), learned, repeats)

    def joining(
        self,
        n_checked: int,
        found: Sequence[tuple[LearnedView, np.ndarray, np.ndarray]],
        repeats: Sequence[float],
    ) -> Self:
        learned = [each for each, _, _ in found]
        medians, reaches, spreads = [], [], []
        for each, scores, residuals in found:
            medians.append(np.median(scores, axis=0))
            offsets = (scores - medians[-1]) * each.stretch
            radii = np.linalg.norm(offsets, axis=1)
            # Where most series are the same, the others still need room.
            reach = np.median(radii) if np.median(radii) > 1e-3 * radii.mean() else radii.mean()
            reaches.append((reach, np.median(residuals)))
            spreads.append(np.sqrt((offsets * _pull(radii, reach)[:, None]).var(axis=0).sum()))
        says = _says(np.array(repeats), n_checked, np.array(spreads) > 0)
        n_common = min(len(scores) for _, scores, _ in found)
        state = {
            "view_scale": np.concatenate([each.scales for each in learned]),
            "view_mean": np.concatenate([each.axes.mean for each in learned]),
            "view_loading": np.hstack([each.axes.loadings for each in learned]),
            "view_variance": np.array([each.axes.variances for each in learned]),
            "view_covariance": score_covariance(np.hstack([scores[:n_common] for _, scores, _ in found])),
            "view_median": np.array(medians),
            "view_reach": np.array(reaches),
            "view_weight": np.divide(says, spreads, out=np.zeros(len(says)), where=says > 0),
            "view_repeatability": np.array(repeats),
        }
        return self.with_state(
            state | {name: kept for each in learned for name, kept in each.view.reference.items()}
        )

    @cached_property
    def learned_views(self) -> dict[int, LearnedView]:
        """Those that have a say, by their position."""
        state, views = self.state, [self.view(name) for name in self.names]
        scales = np.split(state["view_scale"], np.cumsum([view.width for view in views])[:-1])
        ends = np.cumsum([np.count_nonzero(each) for each in scales])[:-1]
        means, loadings = (np.split(state[name], ends, axis=-1) for name in ("view_mean", "view_loading"))
        return {
            at: LearnedView(
                views[at],
                scales[at],
                PrincipalAxes(means[at], np.ascontiguousarray(loadings[at]), state["view_variance"][at]),
            )
            for at in np.flatnonzero(state["view_weight"]).tolist()
        }

    @property
    def applicable(self) -> list[str]:
        """The views with a say that can judge series at this method's times."""
        return [self.names[at] for at, each in self.learned_views.items() if each.view.applies]

    def features(self, block: Encoded) -> np.ndarray:
        width = max((each.view.width for each in self.learned_views.values()), default=0)
        if not width or not len(block):
            return np.zeros((len(block), self.n_features))
        return np.vstack([self._joined(part) for part in _batches(block, width)])

    def _joined(self, block: Encoded) -> np.ndarray:
        used, learned = list(self.learned_views), list(self.learned_views.values())
        median, reach, weight = (self.state[f"view_{name}"][used] for name in ("median", "reach", "weight"))
        glimpses = [each.axes.see(each.view.features(block, each.scales)) for each in learned]
        own = (N_AXES * np.array(used)[:, None] + np.arange(N_AXES)).ravel()
        covariance = self.state["view_covariance"][np.ix_(own, own)]
        stretch = np.array([each.stretch for each in learned])
        offsets = (completed_scores([each.axes for each in learned], glimpses, covariance) - median) * stretch

        # A few odd series would otherwise take a cluster for themselves.
        radii = np.linalg.norm(offsets, axis=2)
        pull = _pull(radii, reach[:, 0]) if self.pulls_in else np.ones_like(radii)
        residuals = np.column_stack([seen.residual for seen in glimpses])
        beyond = np.hypot(radii * (1 - pull), np.maximum(residuals - reach[:, 1], 0) * stretch[:, 0])
        features = np.zeros((len(block), self.n_features))
        features[:, own] = (offsets * (pull * weight)[..., None]).reshape(len(block), -1)
        features[:, -1] = np.linalg.norm(beyond * weight, axis=1)
        return features

    def shaping_features(self, block: Encoded) -> np.ndarray:
        """With the last column at 0, no component takes it up, and it all goes to `outlier_score`."""
        features = self.features(block)
        features[:, -1] = 0
        return features

    def shares(self, loadings: np.ndarray, centers: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        """Each view's part of the sum of squares between the clusters."""
        offsets = (centers - np.average(centers, axis=0, weights=sizes)) @ loadings[:, :-1]
        squares = (sizes @ offsets**2).reshape(len(self.names), N_AXES).sum(axis=1)
        return squares / (squares.sum() or 1)


def _learned_with_glimpse(view: View, sample: Encoded) -> tuple[LearnedView, np.ndarray, np.ndarray]:
    learned, rows = LearnedView.of(view, sample)
    seen = learned.axes.see(rows)
    scores = completed_scores([learned.axes], [seen], np.diag(learned.axes.variances[:N_AXES]))[:, 0]
    return replace(learned, view=replace(learned.view)), scores, seen.residual


def _says(repeats: np.ndarray, n_checked: int, varies: np.ndarray) -> np.ndarray:
    """A view must repeat better than chance would. If none does, or none could be checked, all count alike."""
    of_half = np.maximum(np.nan_to_num(repeats) - 1 / np.sqrt(max(n_checked, 1)), 0)
    says = varies * np.sqrt(2 * of_half / (1 + of_half))  # Spearman and Brown's step from a half to the whole
    return says if says.any() else varies.astype(np.float64)


def _pull(radii: np.ndarray, reach: np.ndarray | float) -> np.ndarray:
    return np.divide(reach, radii, out=np.ones_like(radii), where=radii > reach)


def _spaced_lags(longest: int) -> list[int]:
    """Every lag up to 8, and then two to an octave.

    >>> _spaced_lags(50)
    [1, 2, 3, 4, 5, 6, 7, 8, 11, 16, 23, 32, 45]
    """
    lags = [*range(1, 8), *(round(8 * 2 ** (half_octaves / 2)) for half_octaves in range(60))]
    return [lag for lag in lags if lag <= longest]
