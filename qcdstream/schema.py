"""The variables of a result, and the version of the stored format."""

import json
from collections.abc import Mapping
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from qcdstream.errors import InputError, QcdstreamError

FORMAT_VERSION = 2  # the newest. A result that needs no more than format 1 is written as that.
NO_CLUSTER = -1
CONFIDENT_FROM = 0.95
DISSOLVED_BELOW = 0.5  # of `cluster_stability`
OVERLAPPING_FROM = 0.45  # of `cluster_overlap`
UNITS = "variable_units"  # an attribute of series and results: JSON, by the variable's name
SEVERAL_UNITS = "several units"


NOT_WHOLE = "This is not a whole result. Give what `cluster` or `open_result` returned."


class Spec(NamedTuple):
    dims: tuple[str, ...]
    dtype: Any
    description: str


_SERIES = ("series",)
_PAIR = ("lag", "variable", "level", "variable2", "level2")
_CANDIDATE = ("candidate_clusters", "candidate_fuzziness")

_FORMAT_1 = {
    "membership": Spec(("series", "cluster"), "f8", "Rows sum to 1; NaN for a series left out"),
    "label": Spec(_SERIES, "i4", "The cluster with the largest membership; -1 for a series left out"),
    "status": Spec(_SERIES, object, "ok, or why the series was left out: too_few_observations, constant"),
    "score": Spec(("series", "component"), "f8", "Position on the principal components"),
    "outlier_score": Spec(
        _SERIES, "f8", "Distance to the nearest centre, with what the components miss; 1 is the median"
    ),
    "noise_membership": Spec(_SERIES, "f8", "Membership of the noise cluster, under robust noise"),
    "trimmed": Spec(_SERIES, bool, "Whether the series had no say in the centres, under robust trimmed"),
    "center": Spec(("cluster", "component"), "f8", "The centre of the cluster among the scores"),
    "cluster_size": Spec(("cluster",), "i8", "How many series have this label"),
    "medoid": Spec(("cluster",), None, "Id of the most typical series"),
    "medoid_series": Spec(("cluster", "time", "variable"), None, "The medoid's readings"),
    "profile": Spec(
        ("cluster", *_PAIR), "f4", "Members' mean covariance of two indicators, the second lagged"
    ),
    "profile_spread": Spec(("cluster", *_PAIR), "f4", "Its standard deviation among the members"),
    "profile_size": Spec(("cluster",), "f8", "The sum of the memberships of the sampled members behind it"),
    "explained_variance_ratio": Spec(("component",), "f8", "Share of the features' variance"),
    "feature_mean": Spec(("feature",), "f8", "Mean of the features"),
    "loading": Spec(("component", "feature"), "f4", "Direction of the component among the features"),
    "feature_weight": Spec(
        _PAIR, "f8", "The adaptive method's window; the entries that are not 0 are its features"
    ),
    "feature_fallback": Spec(_PAIR, "f8", "Stands in for a covariance with no observed pair"),
    "vpca_mean": Spec(("variable", "step"), "f8", "The vpca method's mean series"),
    "vpca_axes": Spec(("variable", "step", "axis"), "f8", "The vpca method's axes for each variable"),
    "validity": Spec(
        (*_CANDIDATE, "validity_index"), "f8", "Validity indices of the search; smaller is better"
    ),
    "validity_mean": Spec(_CANDIDATE, "f8", "Mean of the standardised indices; the smallest was chosen"),
    "change": Spec(
        _SERIES, object, "Since the previous run: stayed, moved, arrived, left, or none if left out of both"
    ),
    "previous_label": Spec(_SERIES, "i4", "The label in the previous run; -1 if there was none"),
    "membership_shift": Spec(
        _SERIES, "f8", "Share of membership that has changed cluster since the previous run"
    ),
    "departed_label": Spec(("departed",), "i4", "Last label of a series that is no longer in the input"),
}
_OF_VIEWS = {
    "view_share": Spec(("view",), "f8", "The view's share of the separation between the clusters"),
    "view_repeatability": Spec(
        ("view",), "f8", "Rank correlation of the view's scores between alternate stretches of time"
    ),
    "view_weight": Spec(("view",), "f8", "Multiplies the view's scores; 0 if it holds only noise"),
    "view_scale": Spec(("view_measure",), "f4", "Multiplies each measure; those that are not 0 are features"),
    "view_mean": Spec(("view_feature",), "f4", "Mean of the views' features"),
    "view_loading": Spec(
        ("view_axis", "view_feature"), "f4", "Direction of each view's axes among its features"
    ),
    "view_variance": Spec(
        ("view", "view_rank"), "f8", "Variance along each axis, and along the first one left out"
    ),
    "view_median": Spec(("view", "view_axis"), "f8", "Median score on each axis"),
    "view_reach": Spec(
        ("view", "view_distance"), "f8", "Median distance from that median, and from the axes"
    ),
    "view_covariance": Spec(("view_score", "view_score2"), "f8", "Covariance of the scores of all the views"),
    "level_unit": Spec(("variable",), "f8", "The size below which levels are compared on a linear scale"),
    "anchor_band": Spec(
        ("anchor", "variable", "anchor_step"),
        "i1",
        "Quantiles that an anchor series is at or below; -1 in a gap",
    ),
    "anchor_time": Spec(("anchor_step",), None, "The moments at which comovement is compared"),
}
_EXAMPLE = ("cluster", "example", "variable")
_OF_EXAMPLES = {
    "example_trait": Spec((*_EXAMPLE, "trait"), "f8", "Level, time at 0, cycles and so on of some members"),
    "example_quantile": Spec((*_EXAMPLE, "value_level"), "f8", "Quantiles of their values"),
    "example_day": Spec((*_EXAMPLE, "day_hour"), "f8", "Their means by local hour"),
    "example_week": Spec((*_EXAMPLE, "week_hour"), "f8", "Their means by local hour from Monday 00:00"),
    "example_year": Spec((*_EXAMPLE, "year_month"), "f8", "Their means by month"),
    "example_link": Spec((*_EXAMPLE, "variable2"), "f4", "Correlations between their variables"),
    "example_change_link": Spec((*_EXAMPLE, "variable2"), "f4", "The same, of their changes"),
}
_OF_USE_REST = {
    "variable_used": Spec(("series", "variable"), bool, "Whether the series was placed with this variable"),
    "completion_mean": Spec(
        ("feature",), "f4", "Mean of the features of the series that have every variable"
    ),
    "completion_loading": Spec(("completion_axis", "feature"), "f4", "Their principal axes"),
    "completion_variance": Spec(
        ("completion_rank",), "f8", "Variance along each, and along the first one left out"
    ),
}
_OF_STABILITY = {
    "confidence": Spec(_SERIES, "f8", "Share of random halves of the record on which the label holds"),
    "membership_low": Spec(("series", "cluster"), "f8", "Lower end of a 90% interval for the membership"),
    "membership_high": Spec(("series", "cluster"), "f8", "Upper end of that interval"),
    "cluster_stability": Spec(
        ("cluster",), "f8", "Mean Jaccard index with its likeness in fits to resampled series and stretches"
    ),
    "cluster_overlap": Spec(
        ("cluster",),
        "f8",
        "Density half-way to the cluster that it most runs into, over that at their centres",
    ),
    "change_is_real": Spec(
        _SERIES, bool, "Whether the series moved since the previous run by more than its noise"
    ),
}
VARIABLES = _FORMAT_1 | _OF_STABILITY | _OF_VIEWS | _OF_EXAMPLES | _OF_USE_REST


def _groups(settings: Mapping[str, Any]) -> list[dict[str, Spec]]:
    """The variables of later formats that a job with these settings may give."""
    asked = [
        (_OF_VIEWS | _OF_EXAMPLES, settings.get("views")),
        (_OF_STABILITY, settings.get("stability")),
        (_OF_USE_REST, settings.get("missing_variables") == "use_rest"),
    ]
    return [group for group, is_asked in asked if is_asked]


def format_version(settings: Mapping[str, Any]) -> int:
    return 2 if _groups(settings) or settings["transform"] == "counter-difference" else 1


def reserved_names(settings: Mapping[str, Any]) -> set[str]:
    """What a user's coordinate may not be called. A name is taken only from those who use the option behind it."""
    specs = [item for group in (_FORMAT_1, *_groups(settings)) for item in group.items()]
    return {each for name, spec in specs for each in (name, *spec.dims)}


def labelled(**arrays: Any) -> dict[str, xr.Variable]:
    """Give NumPy or dask arrays the dimensions, type and description of the result variables so named."""
    variables = {}
    for name, array in arrays.items():
        spec = VARIABLES[name]
        typed = array if spec.dtype is None else array.astype(spec.dtype, copy=False)
        variables[name] = xr.Variable(spec.dims, typed, {"description": spec.description}, fastpath=True)
    return variables


def labels_of(membership: np.ndarray, numbers: np.ndarray) -> np.ndarray:
    return np.where(np.isnan(membership[..., 0]), NO_CLUSTER, numbers[membership.argmax(axis=-1)]).astype(
        "i4"
    )


def zone_of(result: xr.Dataset) -> str | None:
    """Whose clock its hours and weekdays follow. None where the times had no zone."""
    settings = stored_settings(result)
    zone: str | None = (
        result.attrs.get("calendar_zone") or settings.get("calendar_zone") or settings.get("timezone")
    )
    return zone


def known_units(data: xr.Dataset | xr.DataArray | xr.Variable) -> dict[str, str]:
    units = given = data.attrs.get(UNITS, {})
    with suppress(TypeError, ValueError):
        units = json.loads(given)
    if not isinstance(units, dict) or not all(isinstance(unit, str) for unit in units.values()):
        raise InputError(
            f"The attribute {UNITS} is {given!r}. Give a unit for each name, as in {{'load': 'kW'}}."
        )
    return units


def stored_settings(result: xr.Dataset) -> dict[str, Any]:
    if not isinstance(result, xr.Dataset) or "settings" not in result.attrs or "center" not in result:
        raise InputError(NOT_WHOLE)
    if result.attrs["format_version"] > FORMAT_VERSION:
        raise QcdstreamError(
            f"The result has format_version {result.attrs['format_version']}. Upgrade qcdstream."
        )
    return json.loads(result.attrs["settings"])
