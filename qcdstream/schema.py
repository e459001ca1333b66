"""The variables of a result, and the version of the stored format."""

import json
from collections.abc import Mapping
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from qcdstream.errors import InputError, QcdstreamError

FORMAT_VERSION = 3  # the newest. A result that needs no more than an earlier format is written as that.
NO_CLUSTER = -1
CONFIDENT_FROM = 0.95
DISSOLVED_BELOW = 0.5  # of `cluster_stability`
OVERLAPPING_FROM = 0.45  # of `cluster_overlap`
UNITS = "variable_units"  # an attribute of series and results: JSON, by the variable's name
SEVERAL_UNITS = "several units"


NOT_WHOLE = "This is not a whole result. Give what `discover`, `cluster` or `open_result` returned."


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
    "score": Spec(("series", "component"), None, "Position on the principal components"),
    "outlier_score": Spec(
        _SERIES, "f8", "Distance to the nearest centre, with what the components miss; 1 is the median"
    ),
    "noise_membership": Spec(_SERIES, "f8", "Membership of the noise cluster, under robust noise"),
    "trimmed": Spec(_SERIES, bool, "Whether the series had no weight in the centres, under robust trimmed"),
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
    "confidence": Spec(_SERIES, "f8", "How often the label holds under the noise in the record, from 0 to 1"),
    "membership_low": Spec(("series", "cluster"), "f8", "Lower end of a 90% interval for the membership"),
    "membership_high": Spec(("series", "cluster"), "f8", "Upper end of that interval"),
    "cluster_stability": Spec(
        ("cluster",), "f8", "How well the same series come together again in refits, from 0 to 1"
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
_OF_KNOWN = {
    "known_name": Spec(_SERIES, object, "The name that was given in known; empty for the others"),
    "left_out_name": Spec(_SERIES, object, "The name that a known series gets from a fit without it"),
    "looks_misnamed": Spec(_SERIES, bool, "Whether a known series clearly resembles another name's"),
    "is_unfamiliar": Spec(_SERIES, bool, "Whether the series resembles no known kind"),
    "unfamiliar_center": Spec(
        ("unfamiliar", "component"), "f8", "Centre of a clear kind that nobody has named"
    ),
}
_MEASURED, _LINKED = ("exemplar", "described"), ("exemplar", "described", "described2")
_OF_DISCOVER = {
    "variable_share": Spec(
        ("variable",), "f8", "The variable's share of the separation between the clusters"
    ),
    "candidate_score": Spec(
        ("candidate_clusters",), "f8", "How well so many clusters cut the neighbour graph, up to 1"
    ),
    "candidate_is_good": Spec(
        ("candidate_clusters",), bool, "Whether that number of clusters suits the collection"
    ),
    "merged_group": Spec(
        ("merged_clusters", "cluster"), "i4", "Clusters with the same number are one, at that count"
    ),
    "merged_overlap": Spec(
        ("merged_clusters",), "f8", "The largest overlap between two groups, at that count"
    ),
    "cluster_weight": Spec(("cluster",), "f8", "The cluster's weight in the mixture"),
    "cluster_covariance": Spec(("component", "component2"), "f8", "The covariance that all clusters share"),
    "residual": Spec(_SERIES, "f4", "Squared distance from the space of the components"),
    "score_noise": Spec(
        ("series", "component"), "f4", "Half the difference between the scores of the record's halves"
    ),
    "variable_weight": Spec(
        ("variable",), "f8", "As given in weights; 0 for a variable that was passed over"
    ),
    "variable_copy": Spec(
        ("variable", "variable_copied"), "f8", "How far two variables are near copies, from 0 to 1"
    ),
    "part_repeatability": Spec(
        ("part",), "f8", "Correlation of a part of a view between the record's halves"
    ),
    "part_weight": Spec(("part",), "f8", "Multiplies the part's scores; 0 if it holds only noise"),
    "part_variance": Spec(
        ("part", "view_rank"), "f8", "Variance along each axis, and along the first one left out"
    ),
    "part_median": Spec(("part", "view_axis"), "f8", "Median score on each axis"),
    "part_radius": Spec(
        ("part", "view_distance"), "f8", "Median distance from that median, and from the axes"
    ),
    "part_covariance": Spec(("view_score", "view_score2"), "f8", "Covariance of the scores of all the parts"),
    "measure_unit": Spec(("view_measure",), "f8", "What each measure needs to know of the collection"),
    "measure_scale": Spec(("view_measure",), "f4", "Multiplies each measure"),
    "measure_mean": Spec(("view_measure",), "f4", "Mean of the scaled measures"),
    "measure_loading": Spec(
        ("view_axis", "view_measure"), "f4", "Direction of each part's axes among its measures"
    ),
    "moment_time": Spec(("moment",), None, "The moments at which comovement is compared"),
    "period_start": Spec(
        ("period_edge",), None, "Where each twelfth of the grid begins, and where the last ends"
    ),
    "period_landmark": Spec(
        ("landmark", "period_part"), "f8", "Some series' shares of readings in each twelfth"
    ),
    "period_shift": Spec(("landmark", "part", "view_axis"), "f8", "What such a coverage adds to the scores"),
    "sample_series": Spec(
        ("sampled",), None, "Ids of the series from which the features and the kinds were learned"
    ),
    "sample_feature": Spec(("sampled", "view_score"), "f4", "Their features"),
    "sample_noise": Spec(
        ("sampled", "view_score"), "f4", "Half the difference between the features of their halves"
    ),
    "sample_coverage": Spec(
        ("sampled", "coverage"), "f4", "Their shares of readings by period, and their variables"
    ),
    "exemplar_series": Spec(("exemplar",), None, "Ids of the series from which clusters are described"),
    "exemplar_membership": Spec(("exemplar", "cluster"), "f8", "Their memberships"),
    "exemplar_largest": Spec(("exemplar",), "f8", "The largest of those"),
    "exemplar_trait": Spec((*_MEASURED, "trait"), "f8", "Their level, time at 0, cycles and so on"),
    "exemplar_quantile": Spec((*_MEASURED, "value_level"), "f8", "Quantiles of their values"),
    "exemplar_day": Spec((*_MEASURED, "day_hour"), "f8", "Their means by local hour"),
    "exemplar_week": Spec((*_MEASURED, "week_hour"), "f8", "Their means by local hour from Monday 00:00"),
    "exemplar_year": Spec((*_MEASURED, "year_month"), "f8", "Their means by month"),
    "exemplar_link": Spec(_LINKED, "f4", "Correlations between their variables"),
    "exemplar_change_link": Spec(_LINKED, "f4", "The same, of their changes"),
    "exemplar_irregular": Spec(
        (*_MEASURED, "exemplar_moment"), "i1", "What the calendar leaves, in 32nds of a deviation"
    ),
    "exemplar_bits": Spec(("exemplar", "exemplar_row", "exemplar_byte"), "u1", "Their packed indicator rows"),
    "exemplar_excerpt": Spec((*_MEASURED, "exemplar_step"), None, "A stretch of their readings"),
    "exemplar_start": Spec(("exemplar",), "i8", "The time step at which that stretch begins"),
}
VARIABLES = _FORMAT_1 | _OF_STABILITY | _OF_VIEWS | _OF_EXAMPLES | _OF_USE_REST | _OF_KNOWN | _OF_DISCOVER


def _groups(settings: Mapping[str, Any]) -> list[dict[str, Spec]]:
    """The variables of later formats that a job with these settings may give."""
    if "recipe" in settings:
        return [VARIABLES, {"cluster_name": Spec(("cluster",), object, "")}]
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


def from_discover(result: xr.Dataset) -> bool:
    """Whether `discover` or `refine` made it, and not `cluster`."""
    return "recipe" in result.attrs


def with_warnings(result: xr.Dataset, *messages: str) -> xr.Dataset:
    return result.assign_attrs(warnings=json.dumps([*json.loads(result.attrs["warnings"]), *messages]))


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
