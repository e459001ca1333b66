"""A cluster's typical day, week, year and values: of its examples or, in a result without views, of its medoid."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr

from qcdstream.analysis.findings.calendar import timing
from qcdstream.analysis.findings.comparison import median
from qcdstream.analysis.naming import subjects
from qcdstream.analysis.traits import CALENDAR_SIZES, TRAITS, VALUE_LEVELS, calendar_cells, measure
from qcdstream.analysis.wording import listed, percent, telling_apart
from qcdstream.features.views.timeline import Timeline
from qcdstream.schema import stored_settings, zone_of

if TYPE_CHECKING:
    from qcdstream.features.preparation import Prepared

QUARTILES = [0.25, 0.5, 0.75]
_NOTICEABLE = 0.1  # share of the variance, or of the time
_QUIET = 0.4  # deviations


def has_examples(result: xr.Dataset) -> bool:
    return "example_trait" in result


def cycles_shown(result: xr.Dataset) -> list[str]:
    """Which of "day", "week" and "year" the record can show."""
    if has_examples(result):
        return [name for name in CALENDAR_SIZES if f"example_{name}" in result]
    return list(_medoids(result)[1])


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
        return _quartiles(curves)
    prepared, cells = _medoids(result)
    by_cell = pd.DataFrame(prepared.values[:, variable].T).groupby(cells[cycle])
    tables = [by_cell.quantile(level).reindex(range(CALENDAR_SIZES[cycle])) for level in QUARTILES]
    return np.array(tables).transpose(2, 0, 1)


def _quartiles(values: np.ndarray) -> np.ndarray:
    """The quartiles along axis 1, without NaN. `nanquantile` loops in Python, and warns where nothing is."""
    ordered = np.sort(values, axis=1)
    last = np.maximum(np.isfinite(ordered).sum(axis=1, keepdims=True) - 1, 0)
    ranks = last * np.array(QUARTILES)[:, None]
    low, high = (np.take_along_axis(ordered, end(ranks).astype(int), 1) for end in (np.floor, np.ceil))
    return low + (high - low) * (ranks % 1)


def typical_values(result: xr.Dataset, variable: int) -> np.ndarray:
    """(cluster, level): each of `VALUE_LEVELS`, as the median among the examples, or else of the medoid."""
    if has_examples(result):
        return median(result["example_quantile"].values[:, :, variable], 1)
    return pd.DataFrame(_medoids(result)[0].values[:, variable].T).quantile(VALUE_LEVELS).to_numpy().T


def medoids_in_words(result: xr.Dataset, variables: list[int]) -> list[str]:
    """For each cluster, what a plot of its medoid shows. Nothing here says that it sets the cluster apart."""
    names, measured = subjects(result), measure(*_medoids(result))
    sentences = []
    for cluster in range(result.sizes["cluster"]):
        clauses = []
        for variable in variables:
            traits = dict(zip(TRAITS, measured["trait"][cluster, variable], strict=True))
            if np.isnan(level := traits["mean"]):
                continue
            facts = [f"averages {telling_apart(level, level + 5 * traits['deviation'])(level)}"]
            if traits["zero"] >= _NOTICEABLE:
                facts.append(f"is at 0 for {percent(traits['zero'])} of the time")
            for cycle, trait in (("day", "daily"), ("year", "yearly")):
                if traits[trait] >= _NOTICEABLE:
                    facts.append(timing(measured[cycle][cluster, variable], cycle)[0])
            if abs(traits["weekend"]) >= _QUIET:
                facts.append(f"is {'lower' if traits['weekend'] < 0 else 'higher'} at weekends")
            clauses.append(f"{names[variable]} {listed(facts)}")
        sentences.append("; ".join(clauses))
    return sentences


def _medoids(result: xr.Dataset) -> tuple["Prepared", dict[str, np.ndarray]]:
    from qcdstream.features.preparation import prepare  # late, as it brings numba

    settings, times = stored_settings(result), result["time"].values
    prepared = prepare(result["medoid_series"].values, settings["transform"], settings["period"])
    timeline = Timeline(times[len(times) - prepared.values.shape[2] :], zone_of(result))
    return prepared, calendar_cells(timeline)
