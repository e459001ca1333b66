"""The job of `cluster`, from its options to its result."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any, Self

import xarray as xr
from dask.utils import format_bytes

from qcdstream.clustering.fit import POINTS_PER_BLOCK
from qcdstream.clustering.search import cluster_counts
from qcdstream.errors import InputError
from qcdstream.execution.runner import Handle, Runner
from qcdstream.features.catalogue import method_for
from qcdstream.features.usability import faults_in_words
from qcdstream.pca.fit import memory_needed
from qcdstream.pipeline.cluster.fitting import Fitted, fit_collection, rare_variables
from qcdstream.pipeline.cluster.resampling import Resampling, check_can_resample
from qcdstream.pipeline.cluster.result import build_result
from qcdstream.pipeline.encode import Collection, Sample, first_by_hash
from qcdstream.pipeline.plan import Blocking, Plan, timeline_of
from qcdstream.pipeline.workspace import Workspace
from qcdstream.schema import labelled
from qcdstream.settings.fit import FitOptions
from qcdstream.settings.ineffective import warn_of_ineffective
from qcdstream.settings.job import Settings
from qcdstream.sources.files.file import reading_lazily

_MODEL_BYTES_ALWAYS_ALLOWED = 2**31


@dataclass(frozen=True)
class ClusterPlan(Plan):
    settings: Settings

    @classmethod
    def of(cls, series: xr.DataArray, settings: Settings, n_threads: int) -> Self:
        timeline = timeline_of(series, settings)
        method = method_for(settings, series.sizes["time"], series.sizes["variable"], timeline)
        warn_of_ineffective(settings)
        plan = cls(series, settings, method, Blocking.of(series.data, settings, n_threads), n_threads)
        plan.check_enough_series(len(series))
        allowed = max(plan.blocking.memory_limit, _MODEL_BYTES_ALWAYS_ALLOWED)
        if plan._model_bytes > allowed:
            raise InputError(
                f"{plan._most_components:,} components of {method.n_features:,} features, with {plan._most_clusters} "
                f"clusters, would need about {format_bytes(plan._model_bytes)}, over the limit of "
                f"{format_bytes(allowed)}. Use a smaller n_components, fewer variables, levels or clusters, "
                "or a larger memory_limit."
            )
        if settings.stability:
            check_can_resample(method)
        return plan

    @property
    def chosen(self) -> dict[str, Any]:
        return self.settings.only(FitOptions)

    def fewest_series(self, n_usable: int) -> int:
        return cluster_counts(self.settings, n_usable)[-1]

    def n_components(self, n_series: int, n_clusters: int) -> int:
        asked = self.settings.n_components
        count = self.method.n_features if asked == "all" else asked
        count = count or self.method.default_components(n_series, n_clusters)
        return min(count, n_series - 1, self.method.n_features)

    @property
    def _most_clusters(self) -> int:
        return cluster_counts(self.settings, len(self.series))[-1]

    @property
    def _most_components(self) -> int:
        return self.n_components(len(self.series), self._most_clusters)

    @property
    def _profile_size(self) -> int:
        return self._most_clusters * len(self.method.lags) * self.method.n_rows**2

    @property
    def _model_bytes(self) -> int:
        components = memory_needed(len(self.series), self.method.n_features, self._most_components)
        return max(components, 48 * self._profile_size)

    @property
    def sizes(self) -> dict[str, int]:
        per_series = 8 * (self._most_clusters + self._most_components + 3)
        return {
            "n_features": self.method.n_features,
            "n_components": self._most_components,
            "per_series": per_series,
            "in_memory": per_series,
            "model": 4 * self._most_components * self.method.n_features + 8 * self._profile_size,
            "fitting": self._model_bytes,
            "scores": 4 * len(self.series) * self.method.n_features,
        }

    def input_warnings(self, collection: Collection) -> list[str]:
        return collection.usability.warnings(self.settings, self.variables)

    def reviewed(self, collection: Collection) -> tuple[Self, Collection]:
        """Pass over the variables that too few series have. Each block must then be encoded again without them."""
        if (n_usable := sum(collection.sizes)) < self.fewest_series(n_usable):
            return self, collection
        sampled = first_by_hash(collection.hashes[collection.usable], Sample.size_for(self.method))
        faults = collection.usability.faults[collection.usable][sampled]
        if not (is_rare := rare_variables(self, faults)).any():
            return self, collection
        kept = [name for name, rare in zip(self.variables, is_rare, strict=True) if not rare]
        named = faults_in_words(faults * is_rare, self.variables)
        note = f"Passed over variables that too few series have to learn from: {named}."
        settings = self.settings.model_copy(update={"variables": kept})
        return self.of(self.series.sel(variable=kept), settings, self.n_threads), replace(
            collection, notes=[note]
        )

    def fit(
        self,
        runner: Runner,
        source_blocks: list[Handle],
        collection: Collection,
        space: Workspace,
        coordinates: dict[Hashable, xr.Variable],
        notes: list[str],
    ) -> xr.Dataset:
        fitted = fit_collection(runner, self, collection, space)
        trust = self._resample(runner, source_blocks, collection, fitted) if self.settings.stability else None
        result = build_result(
            runner, self, source_blocks, collection, fitted, coordinates, notes + fitted.warnings
        )
        return result if trust is None else result.assign(trust.data_vars).assign_attrs(trust.attrs)

    def _resample(
        self, runner: Runner, blocks: list[Handle], collection: Collection, fitted: Fitted
    ) -> xr.Dataset:
        resampling = Resampling(runner.compute(fitted.model), self.settings)
        with reading_lazily(self.series.attrs["source"]):
            _, arrays, verdict = resampling.run(runner, self.blocking, blocks, collection.hashes)
        trust = xr.Dataset(labelled(**arrays), attrs={"verdict": verdict})
        return trust.assign(
            {name: array.chunk(series=POINTS_PER_BLOCK) for name, array in trust.items() if array.chunks}
        )
