"""A result in a few facts, for people and for programs."""

import json
from typing import Any

import numpy as np
import xarray as xr

from qcdstream.analysis.queries import Queries

_N_AMBIGUOUS_SHOWN = 5
_ATTRIBUTES = (
    "run",
    "method",
    "algorithm",
    "n_clusters",
    "fuzziness",
    "n_used",
    "iterations",
    "structure_ratio",
)


def summarise(result: xr.Dataset) -> dict[str, Any]:
    """Plain values only, ready for JSON."""
    attrs = result.attrs
    ambiguous = Queries(result).ambiguous()
    shown = ambiguous["membership"][:_N_AMBIGUOUS_SHOWN]
    numbers = result["cluster"].values.tolist()
    left_out = result["status"].values[result["label"].values < 0]
    reasons, counts = np.unique(left_out.astype(str), return_counts=True)
    clusters = zip(
        numbers, result["cluster_size"].values.tolist(), result["medoid"].values.tolist(), strict=True
    )
    return {
        **{name: attrs.get(name) for name in _ATTRIBUTES},
        "converged": bool(attrs["converged"]),
        "n_series": result.sizes["series"],
        "left_out": dict(zip(reasons.tolist(), counts.tolist(), strict=True)),
        "clusters": [
            {"cluster": number, "size": size, "medoid": medoid} for number, size, medoid in clusters
        ],
        "view_share": result["view_share"].to_series().to_dict() if "view_share" in result else None,
        "n_ambiguous": ambiguous.sizes["series"],
        "most_ambiguous": [
            {"series": series, "membership": dict(zip(map(str, numbers), row, strict=True))}
            for series, row in zip(shown["series"].values.tolist(), shown.values.tolist(), strict=True)
        ],
        "changes": {name: attrs[name] for name in ("previous_run", "n_arrived", "n_left", "n_moved")}
        if "previous_run" in attrs
        else None,
        "warnings": json.loads(attrs["warnings"]),
    }
