"""Assemble the result Dataset. Per-series variables stay where the tasks that made them ran."""

import json
import operator
from collections.abc import Hashable
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from qcdstream._version import __version__
from qcdstream.analysis.traits import trait_coordinates
from qcdstream.clustering.fit import POINTS_PER_BLOCK
from qcdstream.clustering.partition import Partition, Points
from qcdstream.execution.blocks import add, joined, pick
from qcdstream.execution.runner import Handle, Runner
from qcdstream.features import lagged
from qcdstream.features.method import Encoded, Method
from qcdstream.pipeline.cluster.examples import examples
from qcdstream.pipeline.cluster.fitting import Fitted
from qcdstream.pipeline.encode import Collection
from qcdstream.pipeline.input_labels import input_attributes, pair_coordinates
from qcdstream.pipeline.model import place, placed_like
from qcdstream.schema import VARIABLES, format_version, labelled
from qcdstream.settings.input import InputOptions
from qcdstream.slices import lengths, spans

if TYPE_CHECKING:
    from qcdstream.pipeline.cluster.plan import ClusterPlan


def build_result(
    runner: Runner,
    plan: "ClusterPlan",
    source_blocks: list[Handle],
    collection: Collection,
    fitted: Fitted,
    coordinates: dict[Hashable, xr.Variable],
    warnings: list[str],
) -> xr.Dataset:
    partition, method = fitted.fit.partition, fitted.method
    numbers = np.arange(len(partition.centers))
    medoids = np.flatnonzero(collection.usable)[fitted.fit.medoids]
    block_sizes = lengths(plan.blocking.spans)
    coords: dict[Any, Any] = {
        **coordinates,
        **pair_coordinates(plan.series, plan.settings.levels),
        "cluster": numbers,
        "component": np.arange(partition.centers.shape[1]),
        "lag": method.lags,
        "time": plan.series["time"].values,
    }
    arrays = {
        **_per_series(runner, collection, fitted, numbers),
        "center": partition.centers,
        "cluster_size": fitted.fit.sizes,
        "medoid": coordinates["series"][medoids].values,
        "medoid_series": runner.compute(pick(runner, source_blocks, block_sizes, medoids, _stack)),
        **profiles(runner, fitted),
        **_components(runner, fitted),
        **method.state,
    }
    if plan.settings.missing_variables == "use_rest":
        arrays["variable_used"] = collection.usability.variables_used
    if method.names:
        coords["view"] = np.array(method.names, dtype=object)
        loadings = runner.run(getattr, fitted.scores.components, "loadings")
        arrays |= method.shares(partition.centers @ loadings, fitted.fit.sizes)
        measured = examples(runner, plan, source_blocks, collection, fitted)
        arrays, coords = arrays | measured, coords | trait_coordinates(measured)
    pair_shape = (method.n_variables, len(plan.settings.levels)) * 2
    for name, array in arrays.items():
        if "level2" in VARIABLES[name].dims:
            arrays[name] = array.reshape(*array.shape[:-2], *pair_shape)
    if found := fitted.search:
        arrays |= found.variables
        coords |= found.coordinates
    return xr.Dataset(labelled(**arrays), coords, _attributes(plan, collection, fitted, warnings))


def _stack(*parts: np.ndarray) -> np.ndarray:
    return np.concatenate(parts)


def _per_series(
    runner: Runner, collection: Collection, fitted: Fitted, numbers: np.ndarray
) -> dict[str, Any]:
    partition, status = fitted.fit.partition, collection.usability.status
    statuses = [status[span] for span in spans(len(status), POINTS_PER_BLOCK)]
    parts = [
        runner.task(place, points, chunk, partition, numbers)
        for points, chunk in zip(fitted.scores.chunks, statuses, strict=True)
    ]
    arrays = joined(runner, parts, [len(chunk) for chunk in statuses], placed_like(partition))
    return {name: arrays[name] for name in VARIABLES if name in arrays}


def _components(runner: Runner, fitted: Fitted) -> dict[str, Any]:
    components, ratios, width = (
        fitted.scores.components,
        fitted.scores.variance_ratios,
        fitted.method.n_features,
    )
    rows = spans(len(ratios), max(1, 2**22 // width))
    loadings = [
        runner.task(operator.getitem, runner.task(getattr, components, "loadings"), span) for span in rows
    ]
    return {
        "explained_variance_ratio": ratios,
        "feature_mean": runner.run(getattr, components, "mean"),
        "loading": runner.array(loadings, lengths(rows), (width,), np.float32),
    }


def _attributes(
    plan: "ClusterPlan", collection: Collection, fitted: Fitted, warnings: list[str]
) -> dict[str, Any]:
    partition, settings = fitted.fit.partition, plan.settings
    return {
        "format_version": format_version(dict(settings)),
        "qcdstream_version": __version__,
        "method": settings.method,
        "algorithm": settings.algorithm,
        **partition.attributes,
        "structure_ratio": fitted.structure_ratio,
        "has_structure": int(fitted.has_structure),
        "n_components": partition.centers.shape[1],
        **input_attributes(plan, collection, fitted.method),
        "settings": json.dumps(plan.chosen | settings.only(InputOptions)),
        "warnings": json.dumps(warnings),
    }


def profiles(runner: Runner, fitted: Fitted) -> dict[str, np.ndarray]:
    """Mean and spread of the unweighted covariances among each cluster's sampled members."""
    weights = runner.run(_member_weights, fitted.scores.sample, fitted.fit.partition)
    parts, sizes = fitted.sample.parts(runner)
    method, shares = runner.share(fitted.method), np.split(weights, np.cumsum(sizes)[:-1], axis=1)
    sums = [runner.task(_moments, part, share, method) for part, share in zip(parts, shares, strict=True)]
    moments = runner.compute(runner.reduce(add, sums, fan_in=2))
    return {
        "profile": np.where(moments.count > 0, moments.mean, np.nan),
        "profile_spread": np.where(moments.count > 0, np.sqrt(moments.variance), np.nan),
        "profile_size": weights.sum(axis=1),
    }


def _member_weights(points: Points, partition: Partition) -> np.ndarray:
    """Members only: the small memberships of everyone else would swamp a small cluster."""
    placed = partition.describe(points)
    shares = placed["membership"].T
    sound = 1 - placed.get("noise_membership", placed.get("trimmed", np.zeros(1)))
    return shares * (shares == shares.max(axis=0)) * sound


def _moments(part: Encoded, weights: np.ndarray, method: Method) -> lagged.Moments:
    batches = (
        lagged.Moments.of(
            lagged.covariances(part.rows[span], method.n_variables, method.lags), weights[:, span]
        )
        for span in lagged.batches(part.rows, len(method.lags))
    )
    return sum(batches, start=next(batches))
