"""The user's own per-series coordinates: which go with the clusters, and which hold positions."""

import math
from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from qcdstream.analysis.display import listed, percent, precise_enough
from qcdstream.errors import InputError

_MOST_SERIES = 50_000
_MOST_CODES = 12  # whole numbers with no more values than this are names of categories
_FALSE_ALARMS = 0.01
_MOST_CLUSTERS_TOLD = 3
_SPELLINGS = {"latitude": ("lat", "latitude"), "longitude": ("lon", "lng", "long", "longitude")}
_ADVERBS = {0.6: "strongly", 0.35: "moderately", 0.0: "weakly"}


@dataclass(frozen=True)
class Association:
    name: str
    strength: float  # from 0 to 1; 0 within chance
    sentence: str


def associations(result: xr.Dataset) -> list[Association]:
    """How closely each per-series coordinate goes with the labels, the strongest first.

    One that is constant, or has another value for nearly every series, is passed over.
    """
    if "label" not in result or result["label"].dims != ("series",):
        return []
    labels = result["label"].values
    rows = np.flatnonzero(labels >= 0)
    if len(rows) > _MOST_SERIES:
        rows = np.random.default_rng(0).choice(rows, _MOST_SERIES, replace=False)
    names = [str(name) for name in result.coords if name != "series" and result[name].dims == ("series",)]
    found = []
    for name in names:
        values = (
            pd.Series(result[name].values[rows], labels[rows]).replace([np.inf, -np.inf], np.nan).dropna()
        )
        values = values[values != ""] if values.dtype.kind in "OUT" else values
        n_values, kind = values.nunique(), values.dtype.kind
        if n_values < 2 or values.index.nunique() < 2:
            continue
        if kind in "Mm" or (kind in "iuf" and (n_values > _MOST_CODES or (values % 1).any())):
            strength, p_value, detail = _of_numbers(values)
        elif n_values <= len(values) / 2:
            strength, p_value, detail = _of_categories(values)
        else:
            continue
        if p_value > _FALSE_ALARMS / len(names) or not strength:
            found.append(Association(name, 0.0, f"{name} goes with the clusters no more than chance would."))
        else:
            adverb = next(word for least, word in _ADVERBS.items() if strength >= least)
            found.append(Association(name, strength, f"{name} goes {adverb} with the clusters: {detail}."))
    return sorted(found, key=lambda each: -each.strength)


def chi_square_tail(freedom: int, statistic: float) -> float:
    """The chance of a larger statistic, as a finite sum. Importing SciPy for it would slow every report.

    >>> round(chi_square_tail(1, 3.841), 3), round(chi_square_tail(4, 9.488), 3), round(chi_square_tail(7, 18.475), 3)
    (0.05, 0.05, 0.01)
    """
    if statistic <= 0:
        return 1.0
    half, powers = statistic / 2, np.arange(freedom % 2 / 2, freedom / 2 - 0.5)
    log_factorials = np.array([math.lgamma(power + 1) for power in powers])
    terms = np.exp(powers * math.log(half) - half - log_factorials)
    return float(terms.sum()) + freedom % 2 * math.erfc(math.sqrt(half))


def _of_categories(values: pd.Series) -> tuple[float, float, str]:
    """Cramér's V, corrected for chance; the p-value of the chi-square test; and the commonest categories in words."""
    table = values.groupby([values.index, values.to_numpy()]).size().unstack(fill_value=0)
    counts, total = table.to_numpy(), len(values)
    expected = np.outer(counts.sum(axis=1), counts.sum(axis=0)) / total
    statistic = float(((counts - expected) ** 2 / expected).sum())
    freedom, most = np.prod(np.subtract(counts.shape, 1)), total * (min(counts.shape) - 1)
    strength = np.sqrt(max(statistic - freedom, 0) / max(most - freedom, 1))
    excess = counts - expected
    telling = np.sort(np.argsort(-excess.max(axis=1), kind="stable")[:_MOST_CLUSTERS_TOLD])
    told = [
        f"{percent(counts[row, column] / counts[row].sum())} of cluster {table.index[row]} is {table.columns[column]} "
        f"({percent(counts[:, column].sum() / total)} of all)"
        for row, column in zip(telling, excess[telling].argmax(axis=1), strict=True)
    ]
    return float(strength), chi_square_tail(int(freedom), statistic), listed(told)


def _of_numbers(values: pd.Series) -> tuple[float, float, str]:
    """The ranks' correlation ratio, corrected for chance; Kruskal and Wallis's p-value; and the medians in words."""
    ranks = values.rank()
    groups = ranks.groupby(level=0)
    statistic = float((groups.size() * (groups.mean() - ranks.mean()) ** 2).sum() / ranks.var())
    freedom = groups.ngroups - 1
    strength = np.sqrt(max(statistic - freedom, 0) / max(len(values) - 1 - freedom, 1))
    medians = values.groupby(level=0).median().sort_values(kind="stable")
    low, high = medians.iloc[0], medians.iloc[-1]
    if values.dtype.kind in "iuf":
        low, high = map(precise_enough(high, low), (low, high))
    detail = (
        f"its median runs from {low} in cluster {medians.index[0]} to {high} in cluster {medians.index[-1]}"
    )
    return float(strength), chi_square_tail(int(freedom), statistic), detail


def degrees(result: xr.Dataset, axis: str, given: str | None = None) -> np.ndarray:
    """Each series' "latitude" or "longitude". NaN for what is not an angle, such as a blank or -9999."""
    names: list[Hashable] = [name for name in result.coords if result[name].dims == ("series",)]
    found = [name for name in names if (name == given if given else str(name).lower() in _SPELLINGS[axis])]
    if not found:
        raise InputError(
            f"The result has no per-series coordinate {given or axis!r}, only {', '.join(map(repr, names))}. "
            f"Name one with {axis}=, or add it with the metadata option."
        )
    angles = pd.to_numeric(result[found[0]].values, errors="coerce").astype(float)
    return np.where(np.abs(angles) <= (90 if axis == "latitude" else 360), angles, np.nan)
