"""A result in a few facts, for people and for programs."""

import json
from typing import Any

import numpy as np
import xarray as xr

from qcdstream.analysis.display import listed
from qcdstream.analysis.findings.cluster_names import cluster_names
from qcdstream.analysis.queries import AMBIGUOUS_UP_TO
from qcdstream.schema import CONFIDENT_FROM, DISSOLVED_BELOW, OVERLAPPING_FROM

_N_SHOWN = 5
_MOST_LISTED = 8
_TRUST = ("cluster_stability", "cluster_overlap")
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


def summarise(result: xr.Dataset, names: dict[int, str] | None = None) -> dict[str, Any]:
    """The result's main facts, ready for JSON. `names` are the clusters', if the caller has them already."""
    attrs = result.attrs
    largest = result["membership"].variable.max("cluster", skipna=False).values
    ambiguous = np.flatnonzero(largest <= AMBIGUOUS_UP_TO)
    shown = result["membership"][ambiguous[np.argsort(largest[ambiguous], kind="stable")[:_N_SHOWN]]]
    numbers = result["cluster"].values.tolist()
    left_out = result["status"].values[result["label"].values < 0]
    reasons, counts = np.unique(left_out.astype(str), return_counts=True)
    clusters = zip(
        numbers, result["cluster_size"].values.tolist(), result["medoid"].values.tolist(), strict=True
    )
    names = (names or cluster_names(result)) if "view_share" in result else None
    return {
        **{name: attrs.get(name) for name in _ATTRIBUTES},
        "converged": bool(attrs["converged"]),
        "n_series": result.sizes["series"],
        "left_out": dict(zip(reasons.tolist(), counts.tolist(), strict=True)),
        "clusters": [
            {"cluster": number, "size": size, "medoid": medoid} | ({"name": names[number]} if names else {})
            for number, size, medoid in clusters
        ],
        "view_share": result["view_share"].to_series().to_dict() if "view_share" in result else None,
        **_of_discover(result),
        "n_ambiguous": len(ambiguous),
        "most_ambiguous": [
            {"series": series, "membership": dict(zip(map(str, numbers), row, strict=True))}
            for series, row in zip(shown["series"].values.tolist(), shown.values.tolist(), strict=True)
        ],
        "changes": {name: attrs[name] for name in ("previous_run", "n_arrived", "n_left", "n_moved")}
        if "previous_run" in attrs
        else None,
        **summarise_trust(result),
        "warnings": json.loads(attrs["warnings"]),
    }


def _of_discover(result: xr.Dataset) -> dict[str, Any]:
    """The facts that only a result of `discover` has."""
    if "recipe" not in result.attrs:
        return {}
    attrs, known = result.attrs, None
    if "n_known" in attrs:
        misnamed = result["series"][result["looks_misnamed"].values].values
        known = {
            **{name: attrs.get(name) for name in ("n_known", "accuracy", "accuracy_low", "accuracy_high")},
            "confused_names": json.loads(attrs["confused_names"]),
            "misnamed": misnamed[: 4 * _N_SHOWN].tolist(),
            "n_unfamiliar": int(result["is_unfamiliar"].sum()),
        }
    return {
        "recipe": attrs["recipe"],
        "variable_share": result["variable_share"].to_series().to_dict(),
        "good_counts": result["candidate_clusters"].values[result["candidate_is_good"].values].tolist(),
        "known": known,
    }


def summarise_trust(result: xr.Dataset) -> dict[str, Any]:
    """The verdict and what it rests on, as plain values. Each is None if the result has no verdict."""
    if "verdict" not in result.attrs:
        return dict.fromkeys(["verdict", "verdict_sentence", "n_confident", "cluster_trust", "really_moved"])
    numbers = result["cluster"].values.tolist()
    figures = (
        [None if np.isnan(value) else value for value in result[name].values.tolist()] for name in _TRUST
    )
    moved = result["series"][result["change_is_real"].values].values if "change_is_real" in result else None
    return {
        "verdict": result.attrs["verdict"],
        "verdict_sentence": _verdict_sentence(result),
        "n_confident": int((result["confidence"].values >= CONFIDENT_FROM).sum())
        if "confidence" in result
        else None,
        "cluster_trust": [
            {"cluster": number, "stability": stability, "overlap": overlap}
            for number, stability, overlap in zip(numbers, *figures, strict=True)
        ],
        "really_moved": None if moved is None else {"count": len(moved), "first": moved[:_N_SHOWN].tolist()},
    }


def cluster_verdicts(result: xr.Dataset) -> list[str]:
    """One word for each cluster, which never says more than the verdict on the whole.

    It is "unstable" if it does not come back in refits, "overlapping" if it runs into another, or else "distinct".
    """
    is_stable = (result["cluster_stability"].values >= DISSOLVED_BELOW) & (
        result.attrs["verdict"] != "unrepeatable"
    )
    is_apart = result["cluster_overlap"].values < OVERLAPPING_FROM
    if result.attrs["verdict"] == "distinct":
        return ["distinct"] * len(is_apart)
    return np.where(is_stable, np.where(is_apart, "distinct", "overlapping"), "unstable").tolist()


def _verdict_sentence(result: xr.Dataset) -> str:
    if result.attrs["verdict"] == "unrepeatable":
        return "The groups do not repeat: other stretches of the record give other groups, so do not rely on these."
    if result.attrs["verdict"] == "distinct":
        return "The groups are distinct: they come back on other stretches of the record, with few series between them."
    verdicts = np.array(cluster_verdicts(result))
    apart, overlapping, unstable = (
        result["cluster"].values[verdicts == word].tolist()
        for word in ("distinct", "overlapping", "unstable")
    )
    continuum = (
        "of a continuum: the differences between series are real, but where the borders lie is a choice."
    )
    sentences = [
        f"{_clusters_are(apart, len(verdicts))} distinct." if apart else f"The groups are slices {continuum}"
    ]
    if apart and overlapping:
        slices = "slices" if len(overlapping) > 1 else "a slice"
        sentences.append(f"{_clusters_are(overlapping, len(verdicts))} {slices} {continuum}")
    if unstable:
        sentences.append(f"{_clusters_are(unstable, len(verdicts))} unstable when the fit is repeated.")
    return " ".join(sentences)


def _clusters_are(numbers: list[int], total: int) -> str:
    if len(numbers) > _MOST_LISTED:
        return f"{len(numbers)} of the {total} clusters are"
    return f"Cluster {numbers[0]} is" if len(numbers) == 1 else f"Clusters {listed(numbers)} are"
