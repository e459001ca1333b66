"""Each cluster's examples, which are its measured members, and the typical day, week, year and values that they give.

A result of `cluster` with views stores the examples. One of `discover` stores exemplars, which `with_examples` groups
by cluster, so that `refine` can change the clusters without the source. In any other, the medoids stand in.
"""

import math
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr

from qcdstream.analysis.display import ALL_VARIABLES
from qcdstream.analysis.nanstats import QUARTILES, median, quartiles
from qcdstream.analysis.traits import CALENDAR_SIZES, FEWEST_PAIRS, TRAITS, VALUE_LEVELS, calendar_cells
from qcdstream.features.timeline import Timeline
from qcdstream.schema import labelled, stored_settings, zone_of

if TYPE_CHECKING:
    from qcdstream.features.preparation import Prepared

EXAMPLES_OF_EACH = 48
OUTLYING_FROM = 2.5  # the `outlier_score` from which a series is an outlier, and may be kept as an exemplar
# `exemplar_irregular` is stored in bytes: so many units to a standard deviation, and this value for a gap.
IRREGULAR_RESOLUTION, IRREGULAR_GAP = 32, -128
_MEASUREMENTS = ("trait", "quantile", "day", "week", "year", "link", "change_link")
_LONGEST_LAG = 48
_WIDE_RATIO = 20  # between the clusters' high values, beyond which a linear axis would hide the smallest


def with_examples(result: xr.Dataset) -> xr.Dataset:
    """The result as findings and plots read it: cut to the described variables, with each cluster's examples.

    A result of `cluster` needs neither step, and comes back as it is.
    """
    if not isinstance(result, xr.Dataset) or "exemplar_trait" not in result or "example_trait" in result:
        return result
    members = exemplars_by_cluster(result)
    measurements = {
        name: result[f"exemplar_{name}"].values for name in _MEASUREMENTS if f"exemplar_{name}" in result
    }
    measurements["trait"] = measurements["trait"].copy()
    together = [result.indexes["trait"].get_loc(name) for name in ("with_own", "with_nearest")]
    measurements["trait"][..., together] = _comovement(result["exemplar_irregular"].values, members)
    arrays = {f"example_{name}": _by_cluster(values, members) for name, values in measurements.items()}

    variables, every = result["described"].values, [str(name) for name in result["variable"].values]
    cut = result.sel(variable=variables).assign_coords(variable2=variables)
    return cut.assign(labelled(**arrays)).assign_attrs({ALL_VARIABLES: every})


def with_profile(result: xr.Dataset) -> xr.Dataset:
    """The result `with_examples`, and with each cluster's `profile` too, which takes longer to work out."""
    result = with_examples(result)
    if not isinstance(result, xr.Dataset) or "exemplar_bits" not in result or "profile" in result:
        return result
    rows, levels = (
        np.ascontiguousarray(result["exemplar_bits"].values).view(np.uint64),
        result["level"].values,
    )
    lags = np.arange(min(_LONGEST_LAG, result.attrs["n_steps"] // 4) + 1)
    arrays = _profiles(rows, exemplars_by_cluster(result), lags, (result.sizes["described"], len(levels)))
    return result.assign_coords(level2=levels, lag=lags).assign(labelled(**arrays))


def exemplars_by_cluster(result: xr.Dataset) -> list[np.ndarray]:
    """For each cluster, the positions of the exemplars that describe it."""
    shares = result["exemplar_membership"].transpose("exemplar", "cluster").values
    # A selection of clusters leaves exemplars that belong to none of them.
    belongs = (shares == shares.max(axis=1, keepdims=True)) & (
        shares >= result["exemplar_largest"].values[:, None]
    )
    return [np.flatnonzero(own)[:EXAMPLES_OF_EACH] for own in belongs.T]


def _by_cluster(values: np.ndarray, members: list[np.ndarray]) -> np.ndarray:
    """(cluster, example, …), with NaN where a cluster has fewer examples than another."""
    padded = np.full((len(members), max(1, *map(len, members)), *values.shape[1:]), np.nan)
    for out, own in zip(padded, members, strict=True):
        out[: len(own)] = values[own]
    return padded


def _comovement(irregular: np.ndarray, members: list[np.ndarray]) -> np.ndarray:
    """(exemplar, variable, 2): the mean correlation with its own cluster, and with the other that it follows most.

    It pools the products of standardised values, in time linear in the exemplars. `traits.comovement` correlates
    each pair on the steps that both have, which is quadratic, and stays because `cluster` stores its numbers.
    """
    belongs = np.zeros((len(irregular), len(members)), np.float32)
    for cluster, own in enumerate(members):
        belongs[own, cluster] = 1
    found = np.full((*irregular.shape[:2], 2), np.nan)
    for variable in range(irregular.shape[1]):
        seen = (irregular[:, variable] != IRREGULAR_GAP).astype(np.float32)
        values = irregular[:, variable] * seen / IRREGULAR_RESOLUTION
        products, pairs = (
            each @ (each.T @ belongs) - belongs * np.vecdot(each, each)[:, None] for each in (values, seen)
        )
        means = np.clip(products / np.where(pairs >= FEWEST_PAIRS, pairs, np.nan), -1, 1)
        found[:, variable, 0] = np.fmax.reduce(np.where(belongs, means, np.nan), axis=1)
        found[:, variable, 1] = np.fmax.reduce(np.where(belongs, np.nan, means), axis=1)
    return found


def _profiles(
    rows: np.ndarray, members: list[np.ndarray], lags: np.ndarray, shape: tuple[int, int]
) -> dict[str, np.ndarray]:
    """The `profile` variables, from the exemplars' packed indicator rows. `shape` is (variables, levels)."""
    from qcdstream.features import lagged  # late, as it brings numba

    mean, spread = np.full((2, len(members), len(lags), *shape, *shape), np.nan, np.float32)
    for cluster, own in enumerate(members):
        if len(own):
            moments = lagged.Moments.of(lagged.covariances(rows[own], shape[0], lags), np.ones(len(own)))
            mean[cluster].flat = np.where(moments.count > 0, moments.mean, np.nan)
            spread[cluster].flat = np.where(moments.count > 0, np.sqrt(moments.variance), np.nan)
    return {
        "profile": mean,
        "profile_spread": spread,
        "profile_size": np.array([len(own) for own in members]),
    }


def has_examples(result: xr.Dataset) -> bool:
    return "example_trait" in result


def cycles_shown(result: xr.Dataset) -> list[str]:
    """Which of "day", "week" and "year" the record can show."""
    if has_examples(result):
        return [name for name in CALENDAR_SIZES if f"example_{name}" in result]
    return list(prepared_medoids(result)[1])


def typical_cycle(result: xr.Dataset, cycle: str, variable: int) -> np.ndarray:
    """(cluster, quartile, cell): among the examples' means in each cell, or else among the medoid's readings."""
    if has_examples(result):
        curves = result[f"example_{cycle}"].values[:, :, variable]
        means = result["example_trait"].values[:, :, variable, [TRAITS.index("mean")]]
        lowest = result["example_quantile"].values[:, :, variable, :1]
        # Members differ in level, often by more than their cycles are high, so each is brought to the median level.
        usual = median(means, 1)[:, None]
        can_scale = (means > 0) & (lowest >= -0.05 * means)
        curves = np.where(can_scale, curves * usual / np.where(can_scale, means, 1), curves - means + usual)
        return quartiles(curves)
    prepared, cells = prepared_medoids(result)
    by_cell = pd.DataFrame(prepared.values[:, variable].T).groupby(cells[cycle])
    tables = [by_cell.quantile(level).reindex(range(CALENDAR_SIZES[cycle])) for level in QUARTILES]
    return np.array(tables).transpose(2, 0, 1)


def typical_values(result: xr.Dataset, variable: int) -> np.ndarray:
    """(cluster, level): each of `VALUE_LEVELS`, as the median among the examples, or else of the medoid."""
    if has_examples(result):
        return median(result["example_quantile"].values[:, :, variable], 1)
    return pd.DataFrame(prepared_medoids(result)[0].values[:, variable].T).quantile(VALUE_LEVELS).to_numpy().T


def typical_exemplars(result: xr.Dataset) -> list[int | None]:
    """For each cluster, the position of the exemplar whose traits rank nearest the middle of its examples.

    The medoid is central in all the features, and may still be an exception to the findings, which give medians.
    """
    found: list[int | None] = []
    for own in exemplars_by_cluster(result):
        traits = result["exemplar_trait"].values[own]
        traits = traits.reshape(len(own), math.prod(traits.shape[1:]))
        higher_less_lower = np.nansum(np.sign(traits[:, None] - traits), axis=1)
        # Squares, so that one trait far from the middle counts for more than several near it.
        costs = (np.where(np.isnan(traits), len(own), higher_less_lower) ** 2).sum(axis=1)
        found.append(int(own[costs.argmin()]) if len(own) else None)
    return found


def linear_limit(values: np.ndarray) -> float | None:
    """If the `typical_values` need a logarithmic axis, the power of ten below which it is linear, to hold 0."""
    tops = values[:, -1][values[:, -1] > 0]
    if len(tops) and tops.max() > _WIDE_RATIO * tops.min() and np.nanmin(values[:, 1]) >= -0.05 * tops.min():
        return 10 ** np.floor(np.log10(tops.min()))
    return None


def prepared_medoids(result: xr.Dataset) -> tuple["Prepared", dict[str, np.ndarray]]:
    """The medoids' readings after the fit's transform, and their `calendar_cells`."""
    from qcdstream.features.preparation import prepare  # late, as it brings numba

    settings, times = stored_settings(result), result["time"].values
    prepared = prepare(result["medoid_series"].values, settings["transform"], settings["period"])
    timeline = Timeline(times[len(times) - prepared.values.shape[2] :], zone_of(result))
    return prepared, calendar_cells(timeline)
