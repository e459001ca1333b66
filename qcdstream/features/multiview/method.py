"""The feature method of `discover`: each part's scores, evened out, weighted by their reliability, and joined."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Self

import numpy as np

from qcdstream.caching import cached_property
from qcdstream.execution.runner import Handle, Runner
from qcdstream.features.bitcounts import N_LANES
from qcdstream.features.completion import N_AXES, PrincipalAxes, completed_scores, score_covariance
from qcdstream.features.indicators import unpack
from qcdstream.features.lagged import spaced_lags
from qcdstream.features.method import Encoded, Method, Training
from qcdstream.features.multiview import periods
from qcdstream.features.multiview.batch import Batch
from qcdstream.features.multiview.choices import Choices
from qcdstream.features.multiview.periods import PeriodEffect
from qcdstream.features.multiview.reduction import Reduction
from qcdstream.features.multiview.variables import copy_strengths, feature_weights
from qcdstream.features.multiview.view import Layout, Part, all_parts
from qcdstream.features.multiview.views.comovement import shared_moments
from qcdstream.features.preparation import Prepared, Status, prepare
from qcdstream.features.timeline import Timeline
from qcdstream.settings.fit import FeatureOptions
from qcdstream.slices import spans

_ENOUGH_READINGS, _ENOUGH_SHARE = 96, 0.05  # either shows a habit
_BATCH_BYTES = 2**22
# Axes are scaled to this power of their deviation, so that the first does not drown the rest.
_FLATTENING = 0.5
_LINEAR_UP_TO = 2.0  # median radii; beyond, distances grow as their logarithm
_LEAST_OUTLIER_WEIGHT = 0.3  # a part that tells no kinds apart can still show a broken sensor
_FEWEST_DONORS, _MOST_TRANSPLANTS = 5, 96
_TRANSPLANT_BYTES = 2**24
_STATE = (
    *("measure_unit", "measure_scale", "measure_mean", "measure_loading"),
    *("part_variance", "part_covariance", "part_median", "part_radius", "part_weight", "part_repeatability"),
    *("period_landmark", "period_shift", "variable_weight", "variable_copy", "moment_time", "period_start"),
)


class MultiView(Method):
    """Its features are the parts' scores side by side, and last how far a series lies outside their axes."""

    is_quantile_based = True
    completes_itself = True
    learns_from_whole_series = False
    encoded_at_once = N_LANES
    probe_limits = 2000, 3 * 2**25

    def __init__(self, options: FeatureOptions, length: int, choices: Choices, timeline: Timeline) -> None:
        super().__init__(options, length, len(choices.variable_weights))
        self.choices, self.timeline = choices, timeline
        self.options = self._options_for(len(timeline.times))

    def _options_for(self, length: int) -> FeatureOptions:
        return self.options.model_copy(update={"min_coverage": min(_ENOUGH_SHARE, _ENOUGH_READINGS / length)})

    @cached_property
    def layout(self) -> Layout:
        """Beyond 64 there is one lag to an octave."""
        moments = (
            self.state["moment_time"] if self.state else shared_moments(self.timeline.times, self.n_variables)
        )
        lags = np.array(
            [0, *(lag for lag in spaced_lags(self.length // 4) if lag <= 64 or lag.bit_count() > 1)]
        )
        return Layout(
            self.n_variables, len(self.options.levels), self.length, lags, moments, self.choices.facts
        )

    @cached_property
    def parts(self) -> list[Part]:
        kinds = {kind.name: kind for kind in all_parts()}
        return [kinds[name](self.layout, self.timeline) for name in self.choices.parts]

    @property
    def names(self) -> list[str]:
        return list(dict.fromkeys(part.view for part in self.parts))

    @property
    def learns(self) -> tuple[str, ...]:
        return _STATE

    @property
    def n_features(self) -> int:
        return N_AXES * len(self.parts) + 1

    @cached_property
    def _record(self) -> np.dtype:
        fields = [(part.name, part.stored_as, part.stored_shape) for part in self.parts]
        return np.dtype([*fields, ("unevenness", np.float32, ())], align=True)

    @property
    def encoded_bytes(self) -> int:
        return self.n_variables * -(-self.length // 64) * 8 + self._record.itemsize

    @property
    def recipe(self) -> object:
        dated = "calendar" in self.names and self.timeline.cells.tobytes()
        return super().recipe, self._record.descr, dated, self.ignored_variables.tolist()

    @property
    def ignored_variables(self) -> np.ndarray:
        return (self.state["variable_weight"] if self.state else self.choices.variable_weights) == 0

    @property
    def depends_on_units(self) -> bool:
        return "level" in self.weighted_views

    @property
    def weighted_views(self) -> list[str]:
        weights = zip(self.parts, self.state["part_weight"], strict=True)
        return list(dict.fromkeys(part.view for part, weight in weights if weight))

    @property
    def fact_names(self) -> tuple[str, ...]:
        return self.choices.facts

    @property
    def view_repeatability(self) -> np.ndarray:
        """That of each view's best part."""
        owners = np.array([part.view for part in self.parts])
        return np.array([self.state["part_repeatability"][owners == name].max() for name in self.names])

    @property
    def idle_views(self) -> list[str]:
        return [
            name for name in self.weighted_views if not all(p.applies for p in self.parts if p.view == name)
        ]

    def with_state(self, state: dict[str, np.ndarray]) -> Self:
        method = super().with_state(state)
        for name in ("layout", "parts", "reductions"):
            vars(method).pop(name, None)
        return method

    def during(self, timeline: Timeline) -> Self:
        moved = super().during(timeline)
        moved.options = self._options_for(len(timeline.times))
        return moved

    def without_variables(self, is_dropped: np.ndarray) -> Self:
        method = self.with_state(self.state)
        method.choices = replace(self.choices, variable_weights=self.choices.variable_weights * ~is_dropped)
        return method

    def encode_usable(self, prepared: Prepared) -> Encoded:
        """Of the indicator rows only the masks are kept, as every feature is measured at once."""
        records, batch = np.zeros(len(prepared.values), self._record), Batch(prepared, self.options.levels)
        if not len(batch):
            return Encoded(
                np.empty((0, self.n_variables, -(-prepared.values.shape[2] // 64)), np.uint64), records
            )
        records["unevenness"] = batch.unevenness
        for part in self.parts:
            records[part.name] = part.measure(batch).reshape(len(batch), *part.stored_shape)
        return Encoded(batch.rows[:, -self.n_variables :].copy(), records)

    def with_facts(self, block: Encoded, facts: np.ndarray) -> Encoded:
        if "facts" not in self.choices.parts:
            return block
        records = block.extra.copy()
        records["facts"] = facts
        return Encoded(block.rows, records)

    def learn(self, runner: Runner, training: Training) -> Handle:
        shared, sample = runner.share(self), training.whole
        copies = runner.task(MultiView._copies, shared, training.readings)
        each = [
            runner.task(MultiView._learn_part, shared, at, sample, copies) for at in range(len(self.parts))
        ]
        return runner.task(MultiView._joining, shared, each, copies, sample, training.readings)

    def _copies(self, readings: np.ndarray) -> np.ndarray:
        if self.n_variables == 1:
            return np.ones((1, 1))
        return copy_strengths(prepare(readings[:32], self.options.transform, self.options.period))

    def rough_weights(self, part: Part) -> np.ndarray:
        """(feature,): the weights that the user gave the variables, with no discount yet for near copies."""
        return feature_weights(part.variables, self.choices.variable_weights, np.eye(self.n_variables))

    def _learn_part(self, at: int, sample: Encoded, copies: np.ndarray) -> tuple[Reduction, float, float]:
        """Its reduction, its split-half correlation, and its reliability."""
        part = self.parts[at]
        stored, has_variable = sample.extra[part.name], sample.has_variables(self.n_variables)
        weights = feature_weights(part.variables, self.choices.variable_weights, copies)
        reduction = Reduction.learn(part, stored, weights)
        correlation, n_checked = reduction.repeatability(stored, weights)
        beyond_chance = max(np.nan_to_num(correlation, nan=1) - 1 / np.sqrt(max(n_checked, 4)), 0)
        # Spearman and Brown's step from a half to the whole. Series that show different features cannot be compared.
        reliability = (
            2 * beyond_chance / (1 + beyond_chance) * reduction.observed_share(stored, has_variable) ** 2
        )
        return reduction, correlation, reliability

    def _joining(
        self,
        learned: Sequence[tuple[Reduction, float, float]],
        copies: np.ndarray,
        sample: Encoded,
        readings: np.ndarray,
    ) -> Self:
        reductions, correlations, reliabilities = zip(*learned, strict=True)
        none = PeriodEffect.none(len(learned), N_AXES)
        state = {
            "measure_unit": np.concatenate([each.units for each in reductions]),
            "measure_scale": np.concatenate([each.scales for each in reductions]),
            "measure_mean": np.concatenate([each.axes.mean for each in reductions]),
            "measure_loading": np.hstack([each.axes.loadings for each in reductions]),
            "part_variance": np.array([each.axes.variances for each in reductions]),
            "part_repeatability": np.array(correlations),
            "variable_weight": self.choices.variable_weights,
            "variable_copy": copies,
            "moment_time": self.layout.moments,
            "period_start": periods.period_starts(self.timeline.times),
            "period_landmark": none.landmarks,
            "period_shift": none.shifts,
        }
        projections = [each.project(sample.extra[each.part.name]) for each in reductions]
        covariance, axes = (
            np.diag(state["part_variance"][:, :N_AXES].ravel()),
            [each.axes for each in reductions],
        )
        for _ in range(2):  # the first round completes each part by itself, and the second by the others too
            scores = completed_scores(axes, projections, covariance)
            covariance = score_covariance(scores.reshape(len(scores), -1))
        state["part_covariance"] = covariance
        scores, draft = completed_scores(axes, projections, covariance), self.with_state(state)
        effect, left = draft._period_effect(sample, scores, readings)
        scores -= effect.of(draft._coverage(sample))

        median = np.median(scores, axis=0)
        radii = np.linalg.norm((scores - median) * draft._stretch, axis=2)
        # Where most series are the same, the others still need room.
        radius = np.where(
            np.median(radii, axis=0) > 0.05 * radii.mean(axis=0), np.median(radii, axis=0), radii.mean(axis=0)
        )
        residual = np.array([np.median(each.residual) for each in projections])
        state |= {"period_landmark": effect.landmarks, "period_shift": effect.shifts, "part_median": median}
        state["part_radius"] = np.column_stack([np.where(radius > 0, radius, 1), residual])
        deviations = np.sqrt(self.with_state(state)._damped(scores).var(axis=0).sum(axis=1))
        shares = np.array(reliabilities) * left * (deviations > 0)
        asked = np.array(
            [part.importance * self.choices.view_weights.get(part.view, 1) ** 2 for part in self.parts]
        )
        variances = asked * (shares if shares.any() else deviations > 0)
        return self.with_state(
            state | {"part_weight": np.sqrt(variances) / np.where(deviations > 0, deviations, 1)}
        )

    def _coverage(self, block: Encoded) -> np.ndarray:
        return periods.coverage(block.rows, self.timeline, self.state["period_start"], self.length)

    def recorded(self, block: Encoded) -> np.ndarray:
        """(series, period + variable): the share of readings in each period, and which variables there are."""
        return np.hstack(
            [self._coverage(block), block.has_variables(self.n_variables) & ~self.ignored_variables]
        )

    def _period_effect(
        self, sample: Encoded, scores: np.ndarray, readings: np.ndarray
    ) -> tuple[PeriodEffect, np.ndarray]:
        """With the share of each part's variance that does not come from the period recorded."""
        coverages = self._coverage(sample)
        if not periods.differ(coverages):
            return PeriodEffect.none(*scores.shape[1:]), np.ones(len(self.parts))
        is_partial = periods.is_unusual(coverages, coverages.max(axis=0))
        donors = np.flatnonzero(~is_partial[: len(readings)])
        if len(donors) < _FEWEST_DONORS or not is_partial.any():
            effect, left = PeriodEffect.by_comparison(coverages, scores)
        else:
            count = int(np.clip(_TRANSPLANT_BYTES // readings[0].nbytes, 24, _MOST_TRANSPLANTS))
            donors, lenders = np.resize(donors, count), np.resize(np.flatnonzero(is_partial), count)
            is_seen = unpack(np.bitwise_or.reduce(sample.rows[lenders], axis=1), self.length)
            is_seen = np.pad(is_seen, ((0, 0), (readings.shape[1] - self.length, 0)), mode="edge")
            moved, usability = self.lenient().encode(np.where(is_seen[..., None], readings[donors], np.nan))
            donors = donors[usability.status == Status.ok]
            if len(donors) < _FEWEST_DONORS:
                return PeriodEffect.none(*scores.shape[1:]), np.ones(len(self.parts))
            moves = self._scores(moved)[0] - scores[donors]
            effect, left = PeriodEffect.by_transplant(
                coverages, scores, coverages[donors], self._coverage(moved), moves
            )
        is_measured = np.array([part.per_variable > 0 for part in self.parts])
        return replace(effect, shifts=effect.shifts * is_measured[:, None]), np.where(is_measured, left, 1)

    @cached_property
    def reductions(self) -> list[Reduction]:
        ends = np.cumsum([part.width for part in self.parts])[:-1]
        arrays = (np.split(self.state[name], ends, axis=-1) for name in _STATE[:4])
        return [
            Reduction(part, units, scales, PrincipalAxes(mean, np.ascontiguousarray(loadings), variances))
            for part, variances, units, scales, mean, loadings in zip(
                self.parts, self.state["part_variance"], *arrays, strict=True
            )
        ]

    @property
    def _stretch(self) -> np.ndarray:
        """(part, axis): what each score is multiplied by."""
        deviations = np.sqrt(self.state["part_variance"][:, :N_AXES])
        return np.power(deviations, _FLATTENING - 1, out=np.zeros_like(deviations), where=deviations > 0)

    def _scores(self, block: Encoded) -> tuple[np.ndarray, np.ndarray]:
        """Scores (series, part, axis), and the distances (series, part) from the space of the axes."""
        projections = [each.project(block.extra[each.part.name]) for each in self.reductions]
        scores = completed_scores(
            [each.axes for each in self.reductions], projections, self.state["part_covariance"]
        )
        if self.state["period_shift"].any():
            scores -= PeriodEffect(self.state["period_landmark"], self.state["period_shift"]).of(
                self._coverage(block)
            )
        return scores, np.column_stack([each.residual for each in projections])

    def _damped(self, scores: np.ndarray) -> np.ndarray:
        """In median radii from the median. Far series stay the furthest, but no longer take all the variance."""
        offsets = (scores - self.state["part_median"]) * (self._stretch / self.state["part_radius"][:, :1])
        radii = np.maximum(np.sqrt(np.vecdot(offsets, offsets)) / _LINEAR_UP_TO, 1e-12)
        return offsets * (np.arcsinh(radii) / radii)[..., None]

    def batches(self, block: Encoded) -> list[Encoded]:
        size = max(
            16, _BATCH_BYTES // (4 * max(N_AXES**2 * len(self.parts), *(part.width for part in self.parts)))
        )
        return [block[span] for span in spans(len(block), size)]

    def features(self, block: Encoded) -> np.ndarray:
        return np.vstack(
            [
                np.empty((0, self.n_features)),
                *(self._features(*self._scores(each)) for each in self.batches(block)),
            ]
        )

    def _features(self, scores: np.ndarray, residuals: np.ndarray) -> np.ndarray:
        damped, weights = self._damped(scores), self.state["part_weight"]
        radius, usual = self.state["part_radius"].T
        outside = np.arcsinh(
            np.maximum(residuals - usual, 0) / np.maximum(usual, radius / self._stretch[:, 0].clip(1e-30))
        )
        unseen = np.maximum(np.sqrt(np.vecdot(damped, damped)) - _LINEAR_UP_TO, 0)
        least = _LEAST_OUTLIER_WEIGHT * weights.max() * (self._stretch[:, 0] > 0)
        beyond = np.hypot(outside * np.maximum(weights, least), unseen * np.maximum(least - weights, 0))
        return np.column_stack(
            [(damped * weights[:, None]).reshape(len(scores), -1), np.linalg.norm(beyond, axis=1)]
        )

    def features_and_noise(self, block: Encoded) -> tuple[np.ndarray, np.ndarray]:
        """With half the difference between the features of the two halves of each record."""
        features, moves = [np.empty((0, self.n_features))], [np.empty((0, self.n_features - 1))]
        for batch in self.batches(block):
            scores, residuals = self._scores(batch)
            noise = np.stack([each.noise(batch.extra[each.part.name]) for each in self.reductions], axis=1)
            # What a series lacks shows no noise, but makes it less certain.
            noise *= (~self.ignored_variables).sum() / batch.has_variables(self.n_variables).sum(axis=1)[
                :, None, None
            ]
            # Where all happens in one half, as in a day of a washing machine, another record could show anything.
            noise += batch.extra["unevenness"][:, None, None] * (scores - self.state["part_median"]) * 1.5
            change = (self._damped(scores + noise) - self._damped(scores - noise)) / 2
            features.append(self._features(scores, residuals))
            moves.append((change * self.state["part_weight"][:, None]).reshape(len(batch), -1))
        return np.vstack(features), np.pad(np.vstack(moves), ((0, 0), (0, 1)))

    def shares(self, offsets: np.ndarray, sizes: np.ndarray) -> dict[str, np.ndarray]:
        """Each view's and each variable's part of the sum of squares between clusters whose features are `offsets`."""
        offsets = (offsets - np.average(offsets, axis=0, weights=sizes))[:, :-1].reshape(
            len(sizes), -1, N_AXES
        )
        by_view, by_variable = dict.fromkeys(self.names, 0.0), np.zeros(self.n_variables + 1)
        for reduction, own in zip(self.reductions, offsets.swapaxes(0, 1), strict=True):
            between = (own.T * sizes) @ own
            by_view[reduction.part.view] += np.trace(between)
            by_feature = np.einsum("af,af->f", between @ reduction.axes.loadings, reduction.axes.loadings)
            for owners in reduction.part.variables:
                np.add.at(by_variable, owners, by_feature / 2)
        views, variables = np.array(list(by_view.values())), np.maximum(by_variable[:-1], 0)
        return {
            "view_share": views / (views.sum() or 1),
            "variable_share": variables / (variables.sum() or 1),
        }
