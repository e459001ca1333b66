"""A fitted model: all that places a series, and its form inside a result."""

import json
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np
import xarray as xr

from qcdstream.clustering.partition import Partition, Points
from qcdstream.errors import InputError, warn
from qcdstream.features import completion
from qcdstream.features.adaptive import Adaptive
from qcdstream.features.catalogue import method_for
from qcdstream.features.completion import completed_features, needs_completion
from qcdstream.features.method import Method
from qcdstream.features.preparation import Status, steps_lost, transformed_length
from qcdstream.features.views.joining import Views
from qcdstream.features.views.timeline import Timeline
from qcdstream.pca.matrix import Components, RowReader
from qcdstream.schema import NOT_WHOLE, VARIABLES, labels_of, stored_settings
from qcdstream.settings.fit import FeatureOptions

_STATUS_NAMES = np.array([status.name for status in Status], dtype=object)


def feature_reader(method: Method, block_bytes: int) -> RowReader:
    expand = partial(completed_features, method) if needs_completion(method) else method.features
    return RowReader(expand, method.n_features, 4 * block_bytes)


def project(block: Any, reader: RowReader, components: Components) -> Points:
    nothing = Points.of(np.empty((0, len(components.loadings))))
    return Points.join(nothing, *(Points(*components.project(rows)) for _, rows in reader.batches(block)))


def place(
    points: Points, status: np.ndarray, partition: Partition, numbers: np.ndarray
) -> dict[str, np.ndarray]:
    """The per-series variables of a result, with a row also for each series that has no point."""
    placed = {}
    for name, values in (partition.describe(points) | {"score": points.coordinates}).items():
        placed[name] = np.full(
            (len(status), *values.shape[1:]), values.dtype != bool and np.nan, values.dtype
        )
        placed[name][status == Status.ok] = values
    return placed | {"label": labels_of(placed["membership"], numbers), "status": _STATUS_NAMES[status]}


def placed_like(partition: Partition) -> dict[str, np.ndarray]:
    """The names, types and widths that `place` returns."""
    nothing = Points.of(np.empty((0, partition.centers.shape[1])))
    return place(nothing, np.empty(0, np.int8), partition, np.arange(len(partition.centers)))


def _state_names(method: Method) -> tuple[str, ...]:
    return method.learns + completion.STATE * needs_completion(method)


def _as_fitted(result: xr.Dataset, method: Method, variables: list[str]) -> xr.Dataset:
    """The model's arrays in the order that the features have, however the user has sorted or transposed them."""
    names = ["center", "feature_mean", "loading", "explained_variance_ratio", *_state_names(method)]
    levels = method.options.levels
    labels: dict[str, Any] = {
        "variable": variables,
        "variable2": variables,
        "level": levels,
        "level2": levels,
        "lag": method.lags,
    }
    labels["view"] = json.loads(result.attrs.get("views", "[]"))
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
    partition: Partition
    numbers: np.ndarray
    n_steps: int  # of the fitted series

    @classmethod
    def from_result(cls, result: xr.Dataset, timeline: Timeline) -> Self:
        """The model, ready for series at these times."""
        options = FeatureOptions.among(stored_settings(result))
        fitted_steps, variables = result.attrs["n_steps"], json.loads(result.attrs["variables"])
        if options.views:
            length = transformed_length(fitted_steps, options.transform, options.period)
            method: Method = Views(
                options, length, len(variables), json.loads(result.attrs["views"]), timeline
            )
        else:
            method = method_for(options, fitted_steps, len(variables))
        result = _as_fitted(result, method, variables)
        method = method.with_state({name: result[name].values for name in _state_names(method)})
        _suit_length(method, len(timeline.times), fitted_steps)
        ratios = result["explained_variance_ratio"].values
        components = Components(result["feature_mean"].values, result["loading"].values, ratios, 1.0)
        partition = Partition.restore(result["center"].values, result.attrs)
        return cls(method, components, partition, result["cluster"].values, fitted_steps).during(timeline)

    def during(self, timeline: Timeline) -> Self:
        """The model for series at other times. Only views know of time."""
        if not isinstance(self.method, Views):
            return self
        options = self.method.options
        method = self.method.during(timeline[steps_lost(options.transform, options.period) :])
        if not method.applicable:
            raise InputError(
                f"The clusters rest on {' and '.join(method.names[at] for at in method.learned_views)} alone, which "
                "cannot place series at these times: comovement needs the period of the fit, and calendar needs dates. "
                "Fit with more views, or give series of that period."
            )
        return replace(self, method=method)

    def lenient(self) -> Self:
        """The model for series that are known to be usable, and are now seen in part."""
        return replace(self, method=self.method.lenient())

    @property
    def idle_views(self) -> list[str]:
        """Those that have a say, and cannot judge series at these times."""
        if not isinstance(method := self.method, Views):
            return []
        return [method.names[at] for at, each in method.learned_views.items() if not each.view.applies]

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

    def place(self, values: np.ndarray, block_bytes: int) -> dict[str, Any]:
        """Place a (series, time, variable) block. Its census comes along, under "census"."""
        encoded, census = self.method.encode(self.padded(values))
        points = project(encoded, feature_reader(self.method, block_bytes), self.components)
        return place(points, census.status, self.partition, self.numbers) | {
            "census": census,
            "variable_used": census.variables_used,
        }
