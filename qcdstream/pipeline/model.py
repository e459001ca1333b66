"""A fitted model: all that places a series, and its form inside a result."""

import json
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np
import xarray as xr

from qcdstream.clustering.known import NamedMixture
from qcdstream.clustering.mixture import Mixture
from qcdstream.clustering.partition import FuzzyModel, Partition, Points
from qcdstream.errors import InputError, warn
from qcdstream.features import completion
from qcdstream.features.adaptive import Adaptive
from qcdstream.features.catalogue import method_for
from qcdstream.features.completion import completed_features, needs_completion
from qcdstream.features.method import Encoded, Method
from qcdstream.features.multiview.choices import Choices, feature_options
from qcdstream.features.multiview.method import MultiView
from qcdstream.features.multiview.view import all_parts
from qcdstream.features.preparation import Status, steps_lost, transformed_length
from qcdstream.features.timeline import Timeline
from qcdstream.features.usability import Usability
from qcdstream.features.views.joining import Views
from qcdstream.pca.matrix import Components, RowReader
from qcdstream.schema import NOT_WHOLE, VARIABLES, from_discover, labels_of, stored_settings
from qcdstream.settings.fit import FeatureOptions

_STATUS_NAMES = np.array([status.name for status in Status], dtype=object)


def feature_reader(method: Method, block_bytes: int) -> RowReader:
    expand = partial(completed_features, method) if needs_completion(method) else method.features
    return RowReader(expand, method.n_features, 4 * block_bytes)


def project(block: Any, reader: RowReader, components: Components) -> Points:
    nothing = Points.of(np.empty((0, len(components.loadings))))
    return Points.join(nothing, *(Points(*components.project(rows)) for _, rows in reader.batches(block)))


def on_all_rows(arrays: dict[str, np.ndarray], status: np.ndarray) -> dict[str, np.ndarray]:
    """Arrays of the usable series, with a row of NaN or False for each of the others."""
    placed = {}
    for name, values in arrays.items():
        placed[name] = np.full(
            (len(status), *values.shape[1:]), values.dtype != bool and np.nan, values.dtype
        )
        placed[name][status == Status.ok] = values
    return placed


def place(
    points: Points, status: np.ndarray, partition: FuzzyModel, numbers: np.ndarray
) -> dict[str, np.ndarray]:
    """The per-series variables of a result, with a row also for each series that has no point."""
    placed = on_all_rows(partition.describe(points) | {"score": points.coordinates}, status)
    return placed | {"label": labels_of(placed["membership"], numbers), "status": _STATUS_NAMES[status]}


def placed_like(partition: FuzzyModel) -> dict[str, np.ndarray]:
    """The names, types and widths that `place` returns."""
    nothing = Points.of(np.empty((0, partition.centers.shape[1])))
    return place(nothing, np.empty(0, np.int8), partition, np.arange(len(partition.centers)))


def facts_of(series: xr.DataArray, method: Method) -> np.ndarray:
    """(series, fact): the user's numbers that the method compares."""
    facts = np.empty((len(series), len(method.fact_names)))
    for column, name in zip(facts.T, method.fact_names, strict=True):
        if (
            name not in series.coords
            or series[name].dims != ("series",)
            or series[name].dtype.kind not in "fiub"
        ):
            raise InputError(
                f"The result compares the fact {name!r}, and these series have no such coordinate of numbers. "
                "Give it with metadata."
            )
        column[:] = series[name].values
    return np.where(np.isfinite(facts), facts, np.nan)


def _unlearned_method(result: xr.Dataset, n_variables: int) -> Method:
    settings, fitted_steps = stored_settings(result), result.attrs["n_steps"]
    length = transformed_length(fitted_steps, settings["transform"], settings["period"])
    anytime = Timeline(np.arange(length))
    if from_discover(result):
        parts, facts = (tuple(json.loads(result.attrs[name])) for name in ("parts", "facts"))
        if unknown := set(parts) - {kind.name for kind in all_parts()}:
            raise InputError(
                f"The result was fitted with {min(unknown)!r}, which this qcdstream lacks. Upgrade it."
            )
        options = feature_options(settings["transform"], settings["period"])
        return MultiView(options, length, Choices(parts, facts, {}, np.ones(n_variables)), anytime)
    options = FeatureOptions.among(settings)
    if options.views:
        return Views(options, length, n_variables, json.loads(result.attrs["views"]), anytime)
    return method_for(options, fitted_steps, n_variables)


def stored_components(result: xr.Dataset) -> Components:
    ratios = result["explained_variance_ratio"].values
    return Components(result["feature_mean"].values, result["loading"].values, ratios, 1.0)


def _partition(model: xr.Dataset) -> FuzzyModel:
    if not from_discover(model):
        return Partition.restore(model["center"].values, model.attrs)
    arrays = {str(name): array.values for name, array in model.items()}
    return (NamedMixture if "familiar_up_to" in model.attrs else Mixture).restore(arrays, model.attrs)


def _state_names(method: Method) -> tuple[str, ...]:
    return method.learns + completion.STATE * needs_completion(method)


def _as_fitted(result: xr.Dataset, method: Method, variables: list[str]) -> xr.Dataset:
    """The model's arrays in the order that the features have, however the user has sorted or transposed them."""
    names = ["center", "feature_mean", "loading", "explained_variance_ratio", *_state_names(method)]
    if from_discover(result):
        names += [
            "cluster_weight",
            "cluster_covariance",
            *["unfamiliar_center"] * ("unfamiliar_center" in result),
        ]
    levels = method.options.levels
    labels: dict[str, Any] = {
        "variable": variables,
        "variable2": variables,
        "level": levels,
        "level2": levels,
        "lag": method.lags,
    }
    labels["view"] = json.loads(result.attrs.get("views", "[]"))
    labels["part"] = json.loads(result.attrs.get("parts", "[]"))
    labels["component"] = np.arange(result.attrs["n_components"])
    try:
        model = xr.Dataset({name: result[name].transpose(*VARIABLES[name].dims) for name in names})
        model = model.sel({dim: order for dim, order in labels.items() if dim in model.dims})
        if model.sizes["cluster"] == result.attrs["n_clusters"]:
            return model.assign_attrs(result.attrs)
    except (KeyError, ValueError):
        pass
    raise InputError(NOT_WHOLE)


def _suit_length(method: Method, n_steps: int, fitted_steps: int) -> None:
    options = method.options
    length = transformed_length(n_steps, options.transform, options.period)
    if isinstance(method, Adaptive) and length <= method.longest_lag:
        warn(
            f"The result weighs lags up to {method.longest_lag}, which {n_steps} steps cannot show. "
            "Those lags have no say in these memberships."
        )
    if method.takes_any_length or n_steps == fitted_steps:
        return
    if n_steps > fitted_steps or not method.takes_gaps:
        raise InputError(
            f"The {options.method!r} method was fitted to {fitted_steps} time steps, and cannot compare series of "
            f"{n_steps}. Use that length, or fit the 'adaptive' method."
        )
    # They will be padded with gaps, which must not count against them.
    method.options = options.model_copy(
        update={"min_coverage": options.min_coverage * length / method.length}
    )


@dataclass(frozen=True)
class Model:
    method: Method
    components: Components
    partition: FuzzyModel
    numbers: np.ndarray
    n_steps: int  # of the fitted series

    @classmethod
    def from_result(cls, result: xr.Dataset, timeline: Timeline) -> Self:
        """The model, ready for series at these times."""
        stored_settings(result)
        fitted_steps, variables = result.attrs["n_steps"], json.loads(result.attrs["variables"])
        method = _unlearned_method(result, len(variables))
        result = _as_fitted(result, method, variables)
        method = method.with_state({name: result[name].values for name in _state_names(method)})
        _suit_length(method, len(timeline.times), fitted_steps)
        components = stored_components(result)
        return cls(method, components, _partition(result), result["cluster"].values, fitted_steps).during(
            timeline
        )

    def during(self, timeline: Timeline) -> Self:
        """The model for series at other times."""
        options = self.method.options
        method = self.method.during(timeline[steps_lost(options.transform, options.period) :])
        if method.names and method.idle_views == method.weighted_views:
            raise InputError(
                f"The clusters rest on {' and '.join(method.weighted_views)} alone, which "
                "cannot place series at these times: comovement needs the period of the fit, and calendar needs dates. "
                "Fit with more views, or give series of that period."
            )
        return replace(self, method=method)

    def lenient(self) -> Self:
        """The model for series that are known to be usable, and are now seen in part."""
        return replace(self, method=self.method.lenient())

    def like(self) -> dict[str, np.ndarray]:
        """The names, types and widths of the result variables that `place` gives."""
        like = placed_like(self.partition)
        if self.method.options.missing_variables == "use_rest":
            like["variable_used"] = np.empty((0, self.method.n_variables), bool)
        return like

    def padded(self, values: np.ndarray) -> np.ndarray:
        if self.method.takes_any_length:
            return values
        return np.pad(values, ((0, 0), (0, self.n_steps - values.shape[1]), (0, 0)), constant_values=np.nan)

    def encode(self, values: np.ndarray, facts: np.ndarray | None = None) -> tuple[Encoded, Usability]:
        encoded, usability = self.method.encode(self.padded(values))
        if facts is not None and len(encoded):
            encoded = self.method.with_facts(encoded, facts[usability.status == Status.ok])
        return encoded, usability

    def place(self, values: np.ndarray, block_bytes: int, facts: np.ndarray | None = None) -> dict[str, Any]:
        """Place a (series, time, variable) block. Its `Usability` comes along, under "usability"."""
        encoded, usability = self.encode(values, facts)
        return self.placed(
            project(encoded, feature_reader(self.method, block_bytes), self.components), usability
        )

    def placed(self, points: Points, usability: Usability) -> dict[str, Any]:
        more = {"usability": usability, "variable_used": usability.variables_used}
        return place(points, usability.status, self.partition, self.numbers) | more
