"""What the report says and shows of each cluster."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from qcdstream.analysis.typical import has_examples, medoids_in_words
from qcdstream.report import tables
from qcdstream.report.pictures import card_pictures
from qcdstream.schema import CONFIDENT_FROM

_MOST_DRAWN = 12
_MOST_VARIABLES = 3


@dataclass(frozen=True)
class Card:
    number: int
    name: str
    size: int
    n_measured: int  # the members behind its figures and plots
    medoid: Any
    sentences: list[str]
    makeup: dict[str, dict[str, int]]
    trust: dict[str, float] | None
    medoid_in_words: str  # where the result has no examples
    pictures: dict[str, str] | None  # for the largest clusters


def cards(result: xr.Dataset, explanation: xr.Dataset) -> list[Card]:
    makeup, sizes = tables.makeup(result), result["cluster_size"].values
    largest = np.argsort(-sizes, kind="stable")[:_MOST_DRAWN]
    found = []
    for at, number in enumerate(result["cluster"].values.tolist()):
        own = explanation.isel(cluster=at)
        columns = _telling_variables(result, own)
        variables = result["variable"].values[columns].tolist()
        found.append(
            Card(
                number,
                own["name"].item(),
                int(sizes[at]),
                _n_examples(result, at) if has_examples(result) else int(sizes[at]),
                result["medoid"].values[at],
                [sentence for sentence in own["sentence"].values if sentence],
                makeup[number],
                _trust(result, at) if "confidence" in result else None,
                "" if has_examples(result) else medoids_in_words(result.isel(cluster=[at]), columns)[0],
                card_pictures(result, number, variables) if at in largest else None,
            )
        )
    return found


def _n_examples(result: xr.Dataset, at: int) -> int:
    return int(np.isfinite(result["example_trait"][at].values).any(axis=(1, 2)).sum())


def _telling_variables(result: xr.Dataset, findings: xr.Dataset) -> list[int]:
    """Positions of the variables in the first findings, made up with the first of the others."""
    variables = result["variable"].values.tolist()
    named = np.column_stack([findings["first_variable"].values, findings["second_variable"].values]).ravel()
    chosen = dict.fromkeys([*(name for name in named if name in variables), *variables])
    return sorted(variables.index(name) for name in list(chosen)[:_MOST_VARIABLES])


def _trust(result: xr.Dataset, at: int) -> dict[str, float]:
    is_member = result["label"].values == result["cluster"].values[at]
    return {
        "n_confident": int((result["confidence"].values[is_member] >= CONFIDENT_FROM).sum()),
        "stability": result["cluster_stability"].values[at],
        "overlap": result["cluster_overlap"].values[at],
    }
