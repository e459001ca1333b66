"""The job of `discover`, from its options to its result."""

import fnmatch
import json
from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr
import xxhash

from qcdstream.analysis.traits import trait_coordinates
from qcdstream.clustering.known import MOST_IN_GRAPH
from qcdstream.errors import InputError, warn
from qcdstream.execution.progress import stage
from qcdstream.execution.runner import Handle, Runner
from qcdstream.features.multiview.choices import choose, feature_options
from qcdstream.features.multiview.method import MultiView
from qcdstream.features.multiview.structure import shows_structure
from qcdstream.features.multiview.variables import too_rare
from qcdstream.features.preparation import IGNORED, transformed_length
from qcdstream.pipeline.artefacts import clusters_drawn_by_gaps, warning_of_gaps
from qcdstream.pipeline.discover import scoring
from qcdstream.pipeline.discover.assembly import assemble, choose_medoids, feature_shares
from qcdstream.pipeline.discover.exemplars import (
    choose_exemplars,
    described_variables,
    measure_exemplars,
    readings_of,
)
from qcdstream.pipeline.discover.known import Known
from qcdstream.pipeline.discover.partitioning import Clusters, find_clusters
from qcdstream.pipeline.encode import Collection, Sample
from qcdstream.pipeline.input_labels import input_attributes
from qcdstream.pipeline.model import Model
from qcdstream.pipeline.plan import Blocking, Plan, timeline_of
from qcdstream.pipeline.workspace import Workspace
from qcdstream.schema import FORMAT_VERSION, labelled, with_warnings
from qcdstream.settings.discover import NEWEST_RECIPE, DiscoverOptions, DiscoverSettings
from qcdstream.settings.input import InputOptions
from qcdstream.sources.columns.names import listing
from qcdstream.sources.series.labelled import storable

_USUAL_CLUSTERS = 10  # for an estimate of the size, under auto


@dataclass(frozen=True)
class DiscoverPlan(Plan):
    settings: DiscoverSettings
    method: MultiView
    known: Known | None

    @classmethod
    def of(cls, series: xr.DataArray, settings: DiscoverSettings, n_threads: int) -> Self:
        if settings.period and settings.transform != "seasonal-difference":
            warn("period has no effect here: it is the season of transform='seasonal-difference'.")
        settings = settings.model_copy(update={"recipe": settings.recipe or NEWEST_RECIPE})
        length = transformed_length(series.sizes["time"], settings.transform, settings.period)
        timeline = timeline_of(series, settings)[series.sizes["time"] - length :]
        coordinates = {
            name: each.variable for name, each in series.coords.items() if each.dims == ("series",)
        }
        choices = choose(
            settings, series["variable"].values.tolist(), _fact_names(settings, coordinates), timeline
        )
        method = MultiView(feature_options(settings.transform, settings.period), length, choices, timeline)
        known = Known.of(settings.known, series.indexes["series"], coordinates, settings.storage_options)
        if known:
            known.check_count(settings.n_clusters)
        plan = cls(series, settings, method, Blocking.of(series.data, settings, n_threads), n_threads, known)
        plan.check_enough_series(len(series))
        return plan

    @property
    def chosen(self) -> dict[str, Any]:
        return self.settings.only(DiscoverOptions)

    @property
    def other_inputs(self) -> bytes:
        return known_digest(self.known)

    def fewest_series(self, n_usable: int) -> int:
        return self.settings.n_clusters if isinstance(self.settings.n_clusters, int) else 2

    @property
    def sizes(self) -> dict[str, int]:
        clusters = self.settings.n_clusters if isinstance(self.settings.n_clusters, int) else _USUAL_CLUSTERS
        n_features = sum(part.width for part in self.method.parts)
        sampled = min(len(self.series), Sample.size_for(self.method))
        return {
            "n_features": n_features,
            "n_components": (
                width := min(
                    scoring.most_components(len(self.series)), self.method.n_features, len(self.series) - 1
                )
            ),
            "per_series": 8 * (clusters + 4) + 4 * width * (1 + self.settings.stability),
            "in_memory": 32,
            "model": 52 * n_features + 2**24,
            "fitting": 3 * sampled * self.method.encoded_bytes
            + min(self.series.nbytes, self.method.probe_limits[1]),
            "scores": 4 * len(self.series) * width,
        }

    def input_warnings(self, collection: Collection) -> list[str]:
        return collection.usability.warnings(self.method.options, self.variables, has_options=False)

    def reviewed(self, collection: Collection) -> tuple[Self, Collection]:
        """Pass over the variables that too few series have."""
        usability = collection.usability
        is_rare = too_rare(usability.variables_used[collection.usable]) & ~self.method.ignored_variables
        if not is_rare.any() or not collection.usable.any():
            return self, collection
        holders = usability.variables_used.sum(axis=0)
        named = listing([f"{self.variables[at]} ({holders[at]})" for at in np.flatnonzero(is_rare)], most=8)
        note = f"Passed over variables that too few series have to learn from, or that never change: {named}."
        usability = replace(usability, faults=np.where(is_rare, IGNORED, usability.faults).astype(np.int8))
        plan = replace(self, method=self.method.without_variables(is_rare))
        return plan, replace(collection, usability=usability, notes=[note])

    def fit(
        self,
        runner: Runner,
        source_blocks: list[Handle],
        collection: Collection,
        space: Workspace,
        coordinates: dict[Hashable, xr.Variable],
        notes: list[str],
    ) -> xr.Dataset:
        settings, known = self.settings, self.known and self.known.among(collection.usable)
        rows = known.positions[known.first_of_each(collection.hashes, MOST_IN_GRAPH)] if known else []
        required = np.searchsorted(np.flatnonzero(collection.usable), rows)
        sample, n_random = scoring.draw_sample(runner, collection, self.method, required)
        method = scoring.learn_features(runner, collection, sample, n_random, self.method)
        scored = scoring.score(
            runner, collection, sample, method, self.blocking, space, with_noise=settings.stability
        )
        has_structure = runner.run(shows_structure, runner.share(method), collection.readings, len(sample))
        clusters = find_clusters(runner, scored, settings, known, collection.hashes, has_structure)

        with stage("Describing the clusters"):
            shares = feature_shares(method, scored, clusters)
            variables = described_variables(
                shares["variable_share"], *(method.state[f"variable_{n}"] for n in ("copy", "weight"))
            )
            rows = choose_exemplars(clusters, collection, method.length * len(variables))
            points = scored.coordinates(runner, rows)
            medoids, used = choose_medoids(clusters, rows, points), collection.usability.variables_used
            groups = readings_of(runner, rows, collection, self.blocking, source_blocks)
            checking = self._drawn_by_gaps(runner, collection, sample, method, scored, clusters)
            measuring = measure_exemplars(runner, groups, used[rows], variables, medoids, method)
            drawn, measured = runner.gather([checking, measuring])

        ids, names = coordinates["series"], storable(self.series["variable"].values)
        arrays = {
            "medoid": ids[rows[medoids]].values,
            **shares,
            **measured,
            "variable_used": used,
            "explained_variance_ratio": scored.components.variances,
            "feature_mean": scored.components.mean,
            "loading": scored.components.loadings,
            "view_repeatability": method.view_repeatability,
            **method.state,
            "sample_series": ids[scored.sample_rows].values,
            "sample_feature": scored.sample_features,
            "sample_noise": scored.sample_noise,
            "sample_coverage": scored.sample_coverage,
            "exemplar_series": ids[rows].values,
        }
        coords: dict[Any, Any] = {
            **coordinates,
            **trait_coordinates(measured),
            "variable": names,
            "described": names[variables],
            "level": np.array(method.options.levels),
            "component": np.arange(len(scored.components.loadings)),
            "time": self.series["time"].values,
            "view": np.array(method.names, object),
            "part": np.array(method.choices.parts, object),
        }
        attributes = input_attributes(self, collection, method) | {
            "format_version": FORMAT_VERSION,
            "method": "discover",
            "recipe": settings.recipe,
            "parts": json.dumps(method.choices.parts),
            "facts": json.dumps(method.choices.facts, ensure_ascii=False),
            "n_components": len(scored.components.loadings),
            "has_structure": int(has_structure),
            "settings": json.dumps(self.chosen | settings.only(InputOptions)),
            "input_warnings": json.dumps(notes),
        }
        result = assemble(
            runner,
            xr.Dataset(labelled(**arrays), coords, attributes),
            scored,
            clusters,
            (rows, points),
            settings.seed,
        )
        return with_warnings(result, warning_of_gaps(drawn, has_options=False)) if drawn else result

    def _drawn_by_gaps(
        self,
        runner: Runner,
        collection: Collection,
        sample: Sample,
        method: MultiView,
        scored: scoring.Scored,
        clusters: Clusters,
    ) -> Handle:
        count = len(clusters.model.centers)
        model = Model(method, scored.components, clusters.model, np.arange(count), self.series.sizes["time"])
        evidence = sample.whole, clusters.labels[scored.sample_rows], collection.readings
        return runner.task(
            clusters_drawn_by_gaps, runner.share(model), *evidence, self.blocking.block_bytes, 2**22
        )


def known_digest(known: Known | None) -> bytes:
    if known is None:
        return b""
    return xxhash.xxh3_128_digest(
        json.dumps(known.names).encode() + known.positions.tobytes() + known.codes.tobytes()
    )


def _fact_names(settings: DiscoverSettings, coordinates: dict[Hashable, xr.Variable]) -> tuple[str, ...]:
    names, found = [str(name) for name in coordinates if name != "series"], []
    for wanted in settings.facts or ():
        if not (matches := [wanted] if wanted in names else fnmatch.filter(names, wanted)):
            raise InputError(
                f"Invalid facts: the series have no coordinate {wanted!r}. They have "
                f"{listing(names or ['none'], most=12)}; metadata adds the columns of a table."
            )
        found += matches
    for name in found:
        if coordinates[name].dtype.kind not in "fiub":
            raise InputError(
                f"Invalid facts: the coordinate {name!r} holds no numbers. Names of kinds go in known."
            )
        if pd.Series(coordinates[name].values).replace([np.inf, -np.inf], np.nan).nunique() < 2:
            raise InputError(
                f"Invalid facts: the coordinate {name!r} is the same for all series that have it."
            )
    return tuple(dict.fromkeys(found))
