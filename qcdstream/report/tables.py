"""The report's tables. Each is of a bounded size, whatever the size of the result."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from qcdstream.analysis.queries import Queries
from qcdstream.schema import NO_CLUSTER

_MOST_ROWS = 2000
_MOST_NOTABLE = 10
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
    departed = []
    if "change" in result:
        change, shift = result["change"].values, result["membership_shift"].values
        moved = np.flatnonzero(change == "moved")
        chosen["moved"] = result.isel(series=moved[np.argsort(-shift[moved], kind="stable")])
        chosen |= {name: result.isel(series=change == name) for name in ("arrived", "left")}
        departed = result["departed_label"][:_MOST_NOTABLE].to_series().items()
    tables = {name: _table(part, slice(_MOST_NOTABLE)) for name, part in chosen.items()}
    rows = [{"id": series, "previous_label": label} for series, label in departed]
    return tables | {"departed": SeriesList(rows, result.sizes.get("departed", 0))}


def everything(result: xr.Dataset, notable: dict[str, SeriesList]) -> SeriesList:
    """All series or, of too many, the medoids and the notable ones among an even sample."""
    named = [*result["medoid"].values, *(row["id"] for table in notable.values() for row in table.rows)]
    is_named = result.indexes["series"].isin(named)
    rest = np.flatnonzero(~is_named)
    n_sampled = min(len(rest), _MOST_ROWS - is_named.sum())
    sample = rest[np.linspace(0, len(rest) - 1, n_sampled).round().astype(int)]
    return _table(result, np.union1d(np.flatnonzero(is_named), sample))


def _table(result: xr.Dataset, rows: slice | np.ndarray) -> SeriesList:
    facts = [name for name in ("label", *_FACTS) if name in result]
    part = result[["membership", *facts]].isel(series=rows).compute()
    columns = {name: part[name].values.tolist() for name in facts}
    coordinates = {name: part[name].to_index() for name in _coordinates(result)[:_MOST_COORDINATES]}
    shown = [
        {
            "id": series,
            "shares": dict(zip(part["cluster"].values.tolist(), shares, strict=True)),
            "coordinates": {name: _plain(values[row]) for name, values in coordinates.items()},
            **{name: values[row] for name, values in columns.items()},
        }
        for row, (series, shares) in enumerate(
            zip(part.indexes["series"], part["membership"].values.tolist(), strict=True)
        )
    ]
    return SeriesList(shown, result.sizes["series"])


def _coordinates(result: xr.Dataset) -> list[str]:
    return [str(name) for name in result.coords if name != "series" and result[name].dims == ("series",)]


def _plain(value: Any) -> Any:
    if pd.isna(value):
        return ""
    is_fraction = isinstance(value, float | np.floating) and not float(value).is_integer()
    return f"{value:.7g}" if is_fraction else value


def makeup(result: xr.Dataset) -> dict[int, dict[str, dict[str, int]]]:
    """For each cluster, and each coordinate that names a few categories, its members' commonest ones."""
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
            coordinates[name] = {categories[code]: int(counts[code]) for code in commonest if counts[code]}
    return found


def moves(result: xr.Dataset) -> list[tuple[int, int, int]]:
    """The commonest moves between clusters since the previous run, as (from, to, count)."""
    labels = result[["previous_label", "label"]].reset_coords(drop=True).drop_vars("series").to_pandas()
    moved = labels[(labels >= 0).all(axis=1) & (labels["previous_label"] != labels["label"])]
    return [(*pair, count) for pair, count in moved.value_counts().head(_MOST_NOTABLE).items()]
