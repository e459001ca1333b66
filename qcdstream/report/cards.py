"""What the report says and shows of each cluster."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from markupsafe import Markup

from qcdstream.analysis.display import given_names, listed, percent, precise_enough, subjects
from qcdstream.analysis.examples import has_examples, prepared_medoids
from qcdstream.analysis.findings.cycles import timing
from qcdstream.analysis.findings.finding import Finding
from qcdstream.analysis.summary import cluster_verdicts
from qcdstream.analysis.traits import TRAITS, measure
from qcdstream.report import tables
from qcdstream.report.reading_charts import ReadingCharts
from qcdstream.schema import CONFIDENT_FROM

MOST_OPEN = 12  # of more clusters, the cards are folded and show fewer variables
_N_SENTENCES = 4
_NOTICEABLE = 0.1  # share of the variance, or of the time
_QUIET = 0.4  # deviations


@dataclass(frozen=True)
class Card:
    number: int
    name: str
    is_named: bool  # by the user
    size: int
    n_measured: int  # the members behind its figures and plots
    typical_series: Any  # the id of the member whose readings are shown
    sentences: list[str]
    variables: list[int]  # those that its pictures show
    composition: dict[str, dict[str, int]]
    trust: dict[str, Any] | None
    medoid_in_words: str  # where the result has no examples
    typical: list[tuple[str, list[Markup]]]  # a row of pictures for each variable
    stretches: list[Markup]


def cards(readings: ReadingCharts, names: list[str], findings: list[list[Finding]]) -> list[Card]:
    result, found = readings.result, []
    composition, sizes, named = tables.composition(result), result["cluster_size"].values, given_names(result)
    trust, numbers = _trust(result), result["cluster"].values.tolist()
    for at, (number, own) in enumerate(zip(numbers, findings, strict=True)):
        variables = variables_told(own, len(readings.titles), 3 if len(numbers) <= MOST_OPEN else 2)
        stretch, ink = readings.of_typical(at), readings.colors[at]
        found.append(
            Card(
                number,
                names[at],
                number in named,
                int(sizes[at]),
                _n_examples(result, at) if has_examples(result) else int(sizes[at]),
                readings.typical[at],
                [finding.sentence for finding in own[:_N_SENTENCES]],
                variables,
                composition[number],
                trust[at],
                "" if has_examples(result) else _medoids_in_words(result.isel(cluster=[at]), variables)[0],
                [
                    (
                        readings.titles[each],
                        [*readings.cycle_charts(at, each), readings.spread_chart(at, each)],
                    )
                    for each in variables
                ],
                [readings.stretch_chart(stretch, each, ink, 1050 // len(variables)) for each in variables],
            )
        )
    return found


def _medoids_in_words(result: xr.Dataset, variables: list[int]) -> list[str]:
    """For each cluster, what a plot of its medoid shows. Nothing here says that it sets the cluster apart."""
    names, measured = subjects(result), measure(*prepared_medoids(result))
    sentences = []
    for cluster in range(result.sizes["cluster"]):
        clauses = []
        for variable in variables:
            traits = dict(zip(TRAITS, measured["trait"][cluster, variable], strict=True))
            if np.isnan(level := traits["mean"]):
                continue
            facts = [f"averages {precise_enough(level, level + 5 * traits['deviation'])(level)}"]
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


def _n_examples(result: xr.Dataset, at: int) -> int:
    return int(np.isfinite(result["example_trait"].values[at]).any(axis=(1, 2)).sum())


def variables_told(findings: list[Finding], n_variables: int, most: int) -> list[int]:
    """Positions of up to `most` variables: first those of the findings, in their order, and then the others."""
    named = (variable for finding in findings for variable in finding.variables)
    return list(dict.fromkeys([*named, *range(n_variables)]))[:most]


def _trust(result: xr.Dataset) -> list[dict[str, Any] | None]:
    """For each cluster, its verdict and the figures behind it, or None if the result has no verdict."""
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
