"""The report's tables. Each is of a bounded size, whatever the size of the result."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from markupsafe import Markup

from qcdstream.analysis.display import variable_names
from qcdstream.analysis.queries import Queries
from qcdstream.schema import CONFIDENT_FROM, NO_CLUSTER

_MOST_ROWS = 2000
_MOST_NOTABLE = 10
_FEWEST_OF_A_CLUSTER = 10
_MOST_COORDINATES = 8
_MOST_CATEGORIES = 30
_NAMED_CATEGORIES = 3
_FACTS = (
    "status",
    "outlier_score",
    "noise_membership",
    "trimmed",
    "change",
    "previous_label",
    "membership_shift",
    "confidence",
    "change_is_real",
    "known_name",
    "left_out_name",
)


@dataclass(frozen=True)
class SeriesList:
    rows: list[dict[str, Any]]  # id, label, shares, coordinates and those of `_FACTS` that the result has
    total: int  # with the rows that are not shown


def notable(result: xr.Dataset) -> dict[str, SeriesList]:
    """The series that deserve a look, by the reason why."""
    queries, is_left_out = Queries(result), result["label"].values == NO_CLUSTER
    chosen = {
        "ambiguous": queries.ambiguous(),
        "outlying": queries.outliers(n=_MOST_NOTABLE),
        "left_out": result.isel(series=is_left_out),
    }
    if "confidence" in result:
        confidence = result["confidence"].values
        unsure = np.flatnonzero(confidence < CONFIDENT_FROM)
        chosen["unsure"] = result.isel(series=unsure[np.argsort(confidence[unsure], kind="stable")])
    departed = []
    if "change" in result:
        change, shift = result["change"].values, result["membership_shift"].values
        is_real = (
            result["change_is_real"].values if "change_is_real" in result else np.zeros(len(shift), bool)
        )
        moved = np.flatnonzero((change == "moved") | is_real)
        chosen["moved"] = result.isel(series=moved[np.lexsort((-shift[moved], ~is_real[moved]))])
        chosen |= {name: result.isel(series=change == name) for name in ("arrived", "left")}
        departed = result["departed_label"][:_MOST_NOTABLE].to_series().items()
    tables = {name: series_list(part, slice(_MOST_NOTABLE)) for name, part in chosen.items()}
    rows = [{"id": series, "previous_label": label} for series, label in departed]
    return tables | {"departed": SeriesList(rows, result.sizes.get("departed", 0))}


def rows_shown(result: xr.Dataset, notable: dict[str, SeriesList], typical: list[Any]) -> np.ndarray:
    """Rows of all series or, of too many, the notable and `typical` ones, a few of each cluster and a sample."""
    named = [
        *result["medoid"].values,
        *typical,
        *(row["id"] for table in notable.values() for row in table.rows),
    ]
    is_named = result.indexes["series"].isin(named)
    labels = result["label"].values
    for number in result["cluster"].values:  # an even sample would miss a rare kind
        is_named[np.flatnonzero(labels == number)[:_FEWEST_OF_A_CLUSTER]] = True
    rest = np.flatnonzero(~is_named)
    n_sampled = np.clip(_MOST_ROWS - is_named.sum(), 0, len(rest))
    sample = rest[np.linspace(0, len(rest) - 1, n_sampled).round().astype(int)]
    return np.union1d(np.flatnonzero(is_named), sample)


def series_list(result: xr.Dataset, rows: slice | np.ndarray) -> SeriesList:
    """The facts about some series, as the templates read them."""
    facts = [name for name in ("label", *_FACTS) if name in result]
    others = [name for name in ("membership_low", "membership_high", "variable_used") if name in result]
    shown = _coordinates(result)[:_MOST_COORDINATES]
    # Plain variables, as a Dataset is slow to index and the page has many such lists.
    part = {name: result.variables[name][rows].values for name in ("membership", *facts, *others)}
    columns = {name: part[name].tolist() for name in facts}
    columns |= {"interval": _intervals(part), "lacks": _lacking(part, result)}
    coordinates = {name: result.variables[name][rows].to_index() for name in shown}
    numbers = result.variables["cluster"].values.tolist()
    listed = [
        {
            "id": series,
            "shares": dict(zip(numbers, shares, strict=True)),
            "coordinates": {name: _plain(values[row]) for name, values in coordinates.items()},
            **{name: values[row] for name, values in columns.items()},
        }
        for row, (series, shares) in enumerate(
            zip(result.indexes["series"][rows], part["membership"].tolist(), strict=True)
        )
    ]
    return SeriesList(listed, result.sizes["series"])


def number_cell(value: float) -> Markup:
    """Shown to two decimals, and sorted by more. It is no macro, as a table has many thousands."""
    if value != value:
        return Markup('<td class="number"></td>')
    return Markup(f'<td class="number" data-value="{value:.6g}">{value:.2f}</td>')


def _intervals(part: dict[str, np.ndarray]) -> list[tuple[float, float] | None]:
    """For each series, that of its membership of its own cluster."""
    shares = part["membership"]
    if "membership_low" not in part:
        return [None] * len(shares)
    own = np.arange(len(shares)), np.nan_to_num(shares).argmax(axis=1)
    ends = zip(part["membership_low"][own], part["membership_high"][own], strict=True)
    return [None if np.isnan(low) else (low, high) for low, high in ends]


def _lacking(part: dict[str, np.ndarray], result: xr.Dataset) -> list[list[str]]:
    """The variables without which each series was placed."""
    if "variable_used" not in part or part["variable_used"].all():
        return [[]] * len(part["membership"])
    variables = np.array(variable_names(result), object)
    return [variables[~used].tolist() if used.any() else [] for used in part["variable_used"]]


def unusable(result: xr.Dataset) -> list[tuple[str, int, int]]:
    """For each variable at fault: the series left out, and those placed without it."""
    if "variable_used" not in result:
        return []
    is_unused, is_placed = ~result["variable_used"].values, result["label"].values != NO_CLUSTER
    counts = (is_unused[which].sum(axis=0).tolist() for which in (~is_placed, is_placed))
    return [row for row in zip(variable_names(result), *counts, strict=True) if any(row[1:])]


def _coordinates(result: xr.Dataset) -> list[str]:
    coordinates = result.coords.variables.items()
    return [str(name) for name, each in coordinates if name != "series" and each.dims == ("series",)]


def _plain(value: Any) -> Any:
    if pd.isna(value):
        return ""
    is_fraction = isinstance(value, float | np.floating) and not float(value).is_integer()
    return f"{value:.7g}" if is_fraction else value


def composition(result: xr.Dataset) -> dict[int, dict[str, dict[str, int]]]:
    """For each cluster, and each coordinate that names a few categories, its members' commonest ones.

    They are left out unless they hold most of the members, and the first has more than one.
    """
    labels = result["label"].values
    found: dict[int, dict[str, dict[str, int]]] = {number: {} for number in result["cluster"].values.tolist()}
    for name in _coordinates(result)[:_MOST_COORDINATES]:
        if result[name].dtype.kind not in "OUT":
            continue
        codes, categories = pd.factorize(result[name].values, use_na_sentinel=False)
        if not 1 < len(categories) <= min(_MOST_CATEGORIES, len(labels) / 2):
            continue
        for number, coordinates in found.items():
            counts = np.bincount(codes[labels == number])
            commonest = np.argsort(-counts, kind="stable")[:_NAMED_CATEGORIES]
            if 2 * counts[commonest].sum() > counts.sum() and counts.max() > 1:
                coordinates[name] = {
                    categories[code]: int(counts[code]) for code in commonest if counts[code]
                }
    return found


def moves(result: xr.Dataset) -> list[tuple[int, int, int]]:
    """The commonest moves between clusters since the previous run, as (from, to, count)."""
    labels = result[["previous_label", "label"]].reset_coords(drop=True).drop_vars("series").to_pandas()
    moved = labels[(labels >= 0).all(axis=1) & (labels["previous_label"] != labels["label"])]
    return [(*pair, count) for pair, count in moved.value_counts().head(_MOST_NOTABLE).items()]
