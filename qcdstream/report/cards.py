"""What the report says and shows of each cluster."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from markupsafe import Markup

from qcdstream.analysis.findings.finding import Finding
from qcdstream.analysis.naming import given_names
from qcdstream.analysis.summary import cluster_verdicts
from qcdstream.analysis.typical import has_examples, medoids_in_words
from qcdstream.report import tables
from qcdstream.report.readings import KeptReadings
from qcdstream.schema import CONFIDENT_FROM

MOST_OPEN = 12  # of more clusters, the cards are folded and show fewer variables
_N_SENTENCES = 4


@dataclass(frozen=True)
class Card:
    number: int
    name: str
    is_named: bool  # by the user
    size: int
    n_measured: int  # the members behind its figures and plots
    medoid: Any
    sentences: list[str]
    variables: list[int]  # those that its pictures show
    makeup: dict[str, dict[str, int]]
    trust: dict[str, Any] | None
    medoid_in_words: str  # where the result has no examples
    typical: list[tuple[str, list[Markup]]]  # a row of pictures for each variable
    stretches: list[Markup]


def cards(readings: KeptReadings, names: list[str], findings: list[list[Finding]]) -> list[Card]:
    result, found = readings.result, []
    makeup, sizes, named = tables.makeup(result), result["cluster_size"].values, given_names(result)
    trust, numbers = _trust(result), result["cluster"].values.tolist()
    for at, (number, own) in enumerate(zip(numbers, findings, strict=True)):
        variables = variables_told(own, len(readings.labels), 3 if len(numbers) <= MOST_OPEN else 2)
        stretch, ink = readings.of_medoid(at), readings.colors[at]
        found.append(
            Card(
                number,
                names[at],
                number in named,
                int(sizes[at]),
                _n_examples(result, at) if has_examples(result) else int(sizes[at]),
                result["medoid"].values[at],
                [finding.sentence for finding in own[:_N_SENTENCES]],
                variables,
                makeup[number],
                trust[at],
                "" if has_examples(result) else medoids_in_words(result.isel(cluster=[at]), variables)[0],
                [
                    (
                        readings.labels[each],
                        [*readings.cycle_charts(at, each), readings.spread_chart(at, each)],
                    )
                    for each in variables
                ],
                [readings.stretch_chart(stretch, each, ink, 1050 // len(variables)) for each in variables],
            )
        )
    return found


def _n_examples(result: xr.Dataset, at: int) -> int:
    return int(np.isfinite(result["example_trait"].values[at]).any(axis=(1, 2)).sum())


def variables_told(findings: list[Finding], n_variables: int, most: int) -> list[int]:
    """Positions of the variables in the first findings, made up with the first of the others."""
    named = (variable for finding in findings for variable in finding.variables)
    return list(dict.fromkeys([*named, *range(n_variables)]))[:most]


def _trust(result: xr.Dataset) -> list[dict[str, Any] | None]:
    if "cluster_stability" not in result:
        return [None] * result.sizes["cluster"]
    firm = (
        result["label"].values[result["confidence"].values >= CONFIDENT_FROM]
        if "confidence" in result
        else None
    )
    return [
        {
            "verdict": verdict,
            "n_confident": None if firm is None else np.count_nonzero(firm == result["cluster"].values[at]),
            "stability": result["cluster_stability"].values[at],
            "overlap": result["cluster_overlap"].values[at],
        }
        for at, verdict in enumerate(cluster_verdicts(result))
    ]
