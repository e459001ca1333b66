"""The method behind `cluster(views=…)`: each view gets a few axes, a bounded radius, and a weight."""

from collections.abc import Sequence
from typing import Self

import numpy as np

from qcdstream.caching import cached_property
from qcdstream.execution.runner import Handle, Runner
from qcdstream.features.completion import N_AXES, PrincipalAxes, completed_scores, score_covariance
from qcdstream.features.lagged import spaced_lags
from qcdstream.features.method import Encoded, Method, Training
from qcdstream.features.preparation import Prepared
from qcdstream.features.stretches import Halves
from qcdstream.features.timeline import Timeline
from qcdstream.features.views.learning import LearnedView, ViewFit, batches, pull, repeatability, weights
from qcdstream.features.views.measures import VIEWS, BaseView
from qcdstream.features.views.summaries import encode_series, summary_type
from qcdstream.pca.fit import components_of
from qcdstream.settings.fit import FeatureOptions

_SEARCH_COMPONENTS = 4


class Views(Method):
    """Its features are the views' scores side by side, and last how far out the series lay before it was pulled in."""

    is_quantile_based = True
    completes_itself = True
    searches_first = True

    def __init__(
        self, options: FeatureOptions, length: int, n_variables: int, names: Sequence[str], timeline: Timeline
    ) -> None:
        super().__init__(options, length, n_variables)
        self._names = list(names)
        self.timeline = timeline
        self.view_lags = np.union1d([0], options.lags or spaced_lags(length // 4)).astype(np.int64)
        self.pulls_in = True

    @property
    def names(self) -> list[str]:
        return self._names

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
    def depends_on_units(self) -> bool:
        return "level" in self.weighted_views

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

    def undamped(self) -> Self:
        method = self.with_state(self.state)
        method.pulls_in = False
        return method

    def with_state(self, state: dict[str, np.ndarray]) -> Self:
        method = super().with_state(state)
        vars(method).pop("learned_views", None)
        return method

    def view(self, name: str) -> BaseView:
        reference = {kept: self.state[kept] for kept in VIEWS[name].keeps if self.state}
        return VIEWS[name](
            self.n_variables, len(self.options.levels), self.view_lags, self.timeline, reference
        )

    def encode_usable(self, prepared: Prepared) -> Encoded:
        if not len(prepared.values):
            return super().encode_usable(prepared)
        record = self._record(prepared.values.shape[2])
        return encode_series(prepared, record, self.options.levels, self.view_lags[1:], self.timeline.cells)

    def _record(self, length: int) -> np.dtype:
        n_levels, n_lags = len(self.options.levels), len(self.view_lags) - 1
        return summary_type(self.names, self.n_variables, n_levels, n_lags, length - 1)

    def learn(self, runner: Runner, training: Training) -> Handle:
        shared = runner.share(self)
        halves = runner.task(Halves.alternating, shared, training.readings)
        fits = [runner.task(ViewFit.of, runner.share(self.view(name)), training.whole) for name in self.names]
        repeats = [runner.task(repeatability, each, halves) for each in fits]
        return runner.task(Views._joining, shared, fits, repeats, runner.task(len, halves))

    def _joining(self, fits: Sequence[ViewFit], repeats: Sequence[float], n_checked: int) -> Self:
        learned = [each.learned for each in fits]
        n_common = min(len(each.scores) for each in fits)
        state = {
            "view_scale": np.concatenate([each.scales for each in learned]),
            "view_mean": np.concatenate([each.axes.mean for each in learned]),
            "view_loading": np.hstack([each.axes.loadings for each in learned]),
            "view_variance": np.array([each.axes.variances for each in learned]),
            "view_covariance": score_covariance(np.hstack([each.scores[:n_common] for each in fits])),
            "view_median": np.array([each.median for each in fits]),
            "view_reach": np.array([each.radius for each in fits], np.float64),
            "view_weight": weights(fits, repeats, n_checked),
            "view_repeatability": np.array(repeats),
        }
        references = {name: kept for each in learned for name, kept in each.view.reference.items()}
        return self.with_state(state | references)

    @cached_property
    def learned_views(self) -> dict[int, LearnedView]:
        """Those that have a weight, by their position."""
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
    def weighted_views(self) -> list[str]:
        return [self.names[at] for at in self.learned_views]

    @property
    def idle_views(self) -> list[str]:
        return [self.names[at] for at, each in self.learned_views.items() if not each.view.applies]

    def features(self, block: Encoded) -> np.ndarray:
        width = max((each.view.width for each in self.learned_views.values()), default=0)
        if not width or not len(block):
            return np.zeros((len(block), self.n_features))
        return np.vstack([self._joined(part) for part in batches(block, width)])

    def _joined(self, block: Encoded) -> np.ndarray:
        used, learned = list(self.learned_views), list(self.learned_views.values())
        median, radius, weight = (self.state[f"view_{name}"][used] for name in ("median", "reach", "weight"))
        projections = [each.axes.project(each.view.features(block, each.scales)) for each in learned]
        own = (N_AXES * np.array(used)[:, None] + np.arange(N_AXES)).ravel()
        covariance = self.state["view_covariance"][np.ix_(own, own)]
        stretch = np.array([each.stretch for each in learned])
        offsets = (
            completed_scores([each.axes for each in learned], projections, covariance) - median
        ) * stretch

        # A few odd series would otherwise take a cluster for themselves.
        radii = np.linalg.norm(offsets, axis=2)
        kept = pull(radii, radius[:, 0]) if self.pulls_in else np.ones_like(radii)
        residuals = np.column_stack([seen.residual for seen in projections])
        beyond = np.hypot(radii * (1 - kept), np.maximum(residuals - radius[:, 1], 0) * stretch[:, 0])
        features = np.zeros((len(block), self.n_features))
        features[:, own] = (offsets * (kept * weight)[..., None]).reshape(len(block), -1)
        features[:, -1] = np.linalg.norm(beyond * weight, axis=1)
        return features

    def shaping_features(self, block: Encoded) -> np.ndarray:
        """With the last column at 0, no component takes it up, and it all goes to `outlier_score`."""
        features = self.features(block)
        features[:, -1] = 0
        return features

    def search_space(self, sample: Encoded, n_components: int | None) -> np.ndarray:
        features = self.shaping_features(sample[:1000])
        return components_of(features, n_components or _SEARCH_COMPONENTS).project(features)[0]

    def view_scores(self, name: str, block: Encoded) -> np.ndarray:
        learned, rows = LearnedView.of(self.view(name), block)
        return learned.axes.project(rows).scores

    def shares(self, offsets: np.ndarray, sizes: np.ndarray) -> dict[str, np.ndarray]:
        offsets = (offsets - np.average(offsets, axis=0, weights=sizes))[:, :-1]
        squares = (sizes @ offsets**2).reshape(len(self.names), N_AXES).sum(axis=1)
        return {"view_share": squares / (squares.sum() or 1)}
