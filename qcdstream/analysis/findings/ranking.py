"""Gather each cluster's findings and put them in order."""

import json
import math
from collections.abc import Callable
from dataclasses import replace
from functools import cache
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import xarray as xr

from qcdstream.analysis.display import subjects
from qcdstream.analysis.examples import with_profile
from qcdstream.analysis.findings.comparison import WIDEST_CUT, Examples
from qcdstream.analysis.findings.cycles import cycle_findings
from qcdstream.analysis.findings.finding import Finding, Tag
from qcdstream.analysis.findings.lagged.periods import period_findings
from qcdstream.analysis.findings.values import value_findings
from qcdstream.analysis.nanstats import median
from qcdstream.schema import from_discover

if TYPE_CHECKING:
    from qcdstream.analysis.findings.lagged.links import Link, LinkSearch, LinkWording

# The first two releases stored this fact only as a warning. The text is part of their format, and never changes.
_NO_STRUCTURE_AS_FIRST_STORED = "The collection shows no structure beyond noise"
_WEAKEST = 0.25  # the least strength that is worth telling
_VIEW_PREFERENCE = 0.25  # among findings that separate alike, prefer those by which the clusters were formed
_LINK_VISIBILITY = 0.7
_CYCLE_VISIBILITY = 4  # a cycle's size is half of what a link at the best lag shows, and a plot shows it
_MOST_LINKS = 2
_SAME_TOPIC = 0.6  # the discount on a topic that has been told of another variable
_NEAR_COPY = 0.9  # the correlation from which findings on two variables repeat each other
# Topics that are told of one variable only.
_TOLD_ONCE = ("daily", "yearly", "weekend", "cycle", "comovement", "width")
# Of one variable, the second of such a pair says little that the first did not.
_RELATED_TOPICS = [{"level", "range"}, {"off", "floor", "spikes"}, {"jitter", "memory"}, {"link", "delay"}]
_RELATED_DISCOUNT = 0.5
# For `discover`. No plot of one series shows these topics, so they give way to findings that separate less well.
_HARD_TO_SEE, _HARD_TO_SEE_DISCOUNT = ("link", "comovement", "memory"), 0.6
_CONVINCING = 0.4  # a priority from which a cluster of `discover` needs no search for delays


class Ranking(NamedTuple):
    """One cluster's findings, the best first."""

    best: list[Finding]  # those worth telling, which do not repeat each other
    every: list[Finding]  # for `discover`, with those that set it apart from only a few clusters


def has_structure(result: xr.Dataset) -> bool:
    """Whether the fit's test found that the series differ by more than noise."""
    if "has_structure" in result.attrs:
        return bool(result.attrs["has_structure"])
    warnings = json.loads(result.attrs.get("warnings", "[]"))
    return not any(message.startswith(_NO_STRUCTURE_AS_FIRST_STORED) for message in warnings)


def rank_findings(result: xr.Dataset, n: int) -> list[Ranking]:
    """For each cluster of a result `with_examples`, its best `n` findings or fewer.

    Every candidate gets a priority: its strength, times how plainly a plot shows it, times a weight for its view.
    They are then taken greedily, and each lowers the priority of those that would repeat it.
    """
    if result.sizes["cluster"] < 2:
        return [Ranking([], []) for _ in range(result.sizes["cluster"])]
    if "example_trait" in result:
        return _from_examples(result, n)
    return [Ranking(best, []) for best in _from_profile(result, n)]


def _link_tools(result: xr.Dataset) -> tuple["LinkSearch", "LinkWording"]:
    from qcdstream.analysis.findings.lagged.links import LinkSearch, LinkWording  # late, as it brings numba

    result = with_profile(result)
    return LinkSearch(result), LinkWording(result)


def _from_profile(result: xr.Dataset, n: int) -> list[list[Finding]]:
    """For a result without examples: each cluster's links, with its cycles put among them by their strength."""
    is_structured = has_structure(result)
    (search, wording), found = _link_tools(result), []
    for cluster in range(result.sizes["cluster"]):
        cycles: dict[str, Finding] = {}
        if is_structured:
            every = period_findings(result, search.cycles, search.spread, cluster, subjects(result))
            for finding in sorted(every, key=lambda finding: -finding.strength):
                cycles.setdefault(finding.topic, finding)
        links = search.links(cluster, n)
        if not is_structured:
            links = _links_beyond_noise(search, cluster, n, result.sizes["cluster"])
        elif not links and not cycles:
            links = search.nearest_link(cluster)
        told = [wording.finding(link) for link in links]
        for cycle in reversed(cycles.values()):
            weaker = (
                at for at, each in enumerate(told) if each.strength < _CYCLE_VISIBILITY * cycle.strength
            )
            told.insert(next(weaker, len(told)), cycle)
        found.append(told[:n])
    return found


def _links_beyond_noise(search: "LinkSearch", cluster: int, n: int, n_clusters: int) -> list["Link"]:
    """Links whose gap is wider than clustering noise would give. The test of structure can miss one such link."""
    links = [link for link in search.links(cluster, n) if link.gap > WIDEST_CUT * (n_clusters - 1)]
    return links or [link for link in search.links(cluster, n, delays_only=True) if link.gap > WIDEST_CUT]


def comparative(result: xr.Dataset, cluster: int, other: int) -> Tag | None:
    """The plainest way in which a cluster differs from one other, such as "smoother". Both are positions."""
    pair = result.isel(cluster=[cluster, other])
    examples, priority = Examples(pair, may_be_noise=not has_structure(pair)), _priority(pair)
    found = [each for each in _from_traits(examples, 0) if each.comparative and priority(each)]
    return max(found, key=priority).comparative if found else None


def _from_traits(examples: Examples, cluster: int) -> list[Finding]:
    return [*cycle_findings(examples, cluster), *value_findings(examples, cluster)]


def _priority(result: xr.Dataset) -> Callable[[Finding], float]:
    weights, discounted = _view_weights(result), _HARD_TO_SEE if from_discover(result) else ()

    def priority(finding: Finding) -> float:
        discount = _HARD_TO_SEE_DISCOUNT if finding.topic in discounted else 1
        weight = weights.get(finding.view, 1 - _VIEW_PREFERENCE) * discount
        return finding.strength * finding.visibility * weight

    return priority


def _from_examples(result: xr.Dataset, n: int) -> list[Ranking]:
    """Findings from the examples' traits, and delays from the profile."""
    is_structured = has_structure(result)
    examples, priority = Examples(result, may_be_noise=not is_structured), _priority(result)
    is_of_discover, link_tools = examples.is_of_discover, cache(lambda: _link_tools(result))
    copies = _near_copies(examples)

    def priorities(findings: list[Finding]) -> np.ndarray:
        return np.array([priority(each) * (each.strength >= _WEAKEST) for each in findings])

    found = []
    for cluster in range(result.sizes["cluster"]):
        candidates = _from_traits(examples, cluster)
        if not is_of_discover or priorities(candidates).max(initial=0) < _CONVINCING:
            search, wording = link_tools()
            for link in search.links(cluster, _MOST_LINKS, delays_only=True):
                if is_structured or link.gap > WIDEST_CUT:
                    # Cliff's delta of two normal distributions so many deviations apart.
                    strength = link.share * math.erf(link.gap / 2)
                    candidates.append(
                        replace(wording.finding(link), strength=strength, visibility=_LINK_VISIBILITY)
                    )
        best = _in_order(candidates, priorities(candidates), n, copies)
        every = sorted(filter(priority, candidates), key=priority, reverse=True) if is_of_discover else []
        # A cluster in the middle of the others may differ from each of them in another way.
        found.append(Ranking(best or _in_order(every, np.array([*map(priority, every)]), n, copies), every))
    return found


def _view_weights(result: xr.Dataset) -> dict[str, float]:
    """By view, what multiplies the priority of its findings: more for a view that separates the clusters."""
    shares, repeats = (result[name].to_series() for name in ("view_share", "view_repeatability"))
    weights = 1 - _VIEW_PREFERENCE * (1 - shares / (shares.max() or 1))
    # Clusters are cut to differ in any view that has weight, even where its differences are noise.
    is_noise = repeats < min(0.5, 2 / np.sqrt(min(result.attrs["n_used"], 300)))
    if has_structure(result) and shares[~is_noise].any():  # or else a few members carry the structure
        weights[is_noise & (shares > 0)] = 0
    return weights.to_dict()


def are_related(one: Finding, other: Finding) -> bool:
    return any({one.topic, other.topic} <= topics for topics in _RELATED_TOPICS)


def _near_copies(examples: Examples) -> np.ndarray:
    """For each variable, the first that it follows closely in most examples.

    The fit asks more of a near copy, so a few may be left among the described variables.
    """
    if not examples.is_of_discover:
        return np.arange(len(examples.names))
    links = examples.arrays["link"]
    is_copy = median(links.reshape(-1, *links.shape[2:])) >= _NEAR_COPY
    return (is_copy | np.eye(len(is_copy), dtype=bool)).argmax(axis=1)


def _in_order(candidates: list[Finding], priorities: np.ndarray, n: int, copies: np.ndarray) -> list[Finding]:
    """Take the best, lower the priority of those that would repeat it, and so on."""
    about = [copies[list(each.variables)].tolist() for each in candidates]
    told: list[Finding] = []
    while len(told) < n and priorities.any():
        best = priorities.argmax()
        told.append(candidates[best])
        priorities = priorities * [
            _novelty(each, told[-1], subject == about[best])
            for each, subject in zip(candidates, about, strict=True)
        ]
        priorities[best] = 0
    return told


def _novelty(finding: Finding, told: Finding, has_same_subject: bool) -> float:
    """What multiplies a finding's priority once another has been told: 0 if it would only repeat that."""
    if finding.topic == told.topic and (told.topic in _TOLD_ONCE or has_same_subject):
        return 0
    if has_same_subject and are_related(finding, told):
        return _RELATED_DISCOUNT
    return _SAME_TOPIC if finding.topic == told.topic else 1
