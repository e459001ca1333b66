"""Gather each cluster's findings, put them in order, and name the cluster after them."""

import json
from dataclasses import replace

import numpy as np
import xarray as xr
from scipy.special import erf

from qcdstream.analysis.amounts import about_amounts
from qcdstream.analysis.cycles import about_cycles
from qcdstream.analysis.findings import Contrasts, Finding
from qcdstream.analysis.portraits import Portraits, Remark, subjects
from qcdstream.analysis.rhythms import about_rhythms
from qcdstream.analysis.sentences import Narrator
from qcdstream.analysis.separation import WIDEST_CUT
from qcdstream.analysis.wording import capitalised, variable_name

NAMELESS = "Nothing distinctive"
_WEAKEST = 0.25
_SAY_OF_VIEWS = 0.25  # among findings that separate alike, prefer those by which the clusters were formed
_LINK_APPEAL = 0.7
_CYCLE_APPEAL = (
    4  # its size is half the swing that a link at the best lag would show, and it is plain in a plot
)
_MOST_LINKS = 2
_SAME_TOPIC = 0.6
_TOLD_ONCE = ("daily", "yearly", "weekend", "cycle", "company")
# Of one variable, the second of such a pair says little that the first did not.
_AKIN = [{"level", "range"}, {"off", "floor", "spikes"}, {"jitter", "memory"}, {"link", "delay"}]
_AKIN_DISCOUNT = 0.5
_LONGEST_NAME = 48
_MOST_TAGS = 3


def has_structure(result: xr.Dataset) -> bool:
    if "has_structure" in result.attrs:
        return bool(result.attrs["has_structure"])
    # Results of the first two releases kept only the warning.
    return not any("no structure" in message for message in json.loads(result.attrs.get("warnings", "[]")))


def remarks(result: xr.Dataset, n: int) -> list[list[Remark]]:
    """For each cluster, up to `n` findings that do not repeat each other, the best first."""
    if result.sizes["cluster"] < 2:
        return [[] for _ in range(result.sizes["cluster"])]
    return _from_examples(result, n) if "example_trait" in result else _from_profile(result, n)


def _from_profile(result: xr.Dataset, n: int) -> list[list[Remark]]:
    is_structured = has_structure(result)
    contrasts, narrator, found = Contrasts(result), Narrator(result), []
    for cluster in range(result.sizes["cluster"]):
        cycles: dict[str, Remark] = {}
        if is_structured:
            every = about_cycles(result, contrasts.cycles, contrasts.spread, cluster, subjects(result))
            for remark in sorted(every, key=lambda remark: -remark.strength):
                cycles.setdefault(remark.topic, remark)
        links = contrasts.findings(cluster, n)
        if not is_structured:
            links = _beyond_any_cut(contrasts, cluster, n, result.sizes["cluster"])
        elif not links and not cycles:
            links = contrasts.nearest_finding(cluster)
        told = [narrator.remark(link) for link in links]
        for cycle in reversed(cycles.values()):
            weaker = (at for at, each in enumerate(told) if each.strength < _CYCLE_APPEAL * cycle.strength)
            told.insert(next(weaker, len(told)), cycle)
        found.append(told[:n])
    return found


def _beyond_any_cut(contrasts: Contrasts, cluster: int, n: int, n_clusters: int) -> list[Finding]:
    """The test of structure can miss one link among few series, but cutting up noise gives no gap as wide as these."""
    links = [link for link in contrasts.findings(cluster, n) if link.gap > WIDEST_CUT * (n_clusters - 1)]
    return links or [
        link for link in contrasts.findings(cluster, n, delays_only=True) if link.gap > WIDEST_CUT
    ]


def _from_examples(result: xr.Dataset, n: int) -> list[list[Remark]]:
    is_structured = has_structure(result)
    portraits = Portraits(result, may_be_noise=not is_structured)
    contrasts, narrator = Contrasts(result), Narrator(result)
    shares, repeats = (result[name].to_series() for name in ("view_share", "view_repeatability"))
    says = 1 - _SAY_OF_VIEWS * (1 - shares / (shares.max() or 1))
    # Clusters are cut to differ in a view that has a say, even where its differences are noise.
    is_noise = repeats < min(0.5, 2 / np.sqrt(min(result.attrs["n_used"], 300)))
    if is_structured and shares[~is_noise].any():  # or else a few members carry the structure
        says[is_noise & (shares > 0)] = 0
    found = []
    for cluster in range(result.sizes["cluster"]):
        candidates = [*about_rhythms(portraits, cluster), *about_amounts(portraits, cluster)]
        candidates += [
            # Cliff's delta of two normal distributions so many deviations apart.
            replace(narrator.remark(link), strength=link.reach * erf(link.gap / 2), appeal=_LINK_APPEAL)
            for link in contrasts.findings(cluster, _MOST_LINKS, delays_only=True)
            if is_structured or link.gap > WIDEST_CUT
        ]
        priorities = [
            each.strength * each.appeal * says.get(each.view, 1 - _SAY_OF_VIEWS) * (each.strength >= _WEAKEST)
            for each in candidates
        ]
        found.append(_in_order(candidates, np.array(priorities), n))
    return found


def _in_order(candidates: list[Remark], priorities: np.ndarray, n: int) -> list[Remark]:
    told: list[Remark] = []
    while len(told) < n and priorities.any():
        best = priorities.argmax()
        told.append(candidates[best])
        priorities = priorities * [_novelty(each, told[-1]) for each in candidates]
        priorities[best] = 0
    return told


def _novelty(remark: Remark, told: Remark) -> float:
    if remark.topic == told.topic and (told.topic in _TOLD_ONCE or remark.variables == told.variables):
        return 0
    if remark.variables == told.variables and any({remark.topic, told.topic} <= kin for kin in _AKIN):
        return _AKIN_DISCOUNT
    return _SAME_TOPIC if remark.topic == told.topic else 1


def names(result: xr.Dataset, found: list[list[Remark]]) -> list[str]:
    """The first finding in a few words, the next if it fits, and more until no two names are the same."""
    variables = [variable_name(name) for name in result["variable"].values]
    tags, counts = [], []
    for own in found:
        fresh, spare = _tags(own)
        tags.append(fresh + spare)
        counts.append(1 + (len(fresh) > 1 and len(_joined(fresh[:2], variables)) <= _LONGEST_NAME))
    for _ in range(_MOST_TAGS - 1):
        chosen = [frozenset(own[:count]) for own, count in zip(tags, counts, strict=True)]
        counts = [
            min(_MOST_TAGS, count + (chosen.count(each) > 1))
            for count, each in zip(counts, chosen, strict=True)
        ]
    shown = [own[:count] for own, count in zip(tags, counts, strict=True)]
    titles = []
    for words in shown:
        unique = [tag for tag in words if sum(tag in each for each in shown) == 1]
        is_long = len(_joined(words, variables)) > 1.25 * _LONGEST_NAME
        titles.append(_joined(unique[:1] if is_long and unique else words, variables))
    return [
        f"{_joined(words[:1], variables)}, like {medoid}"
        if title and titles.count(title) > 1
        else title or NAMELESS
        for title, words, medoid in zip(titles, shown, result["medoid"].values, strict=True)
    ]


def _tags(found: list[Remark]) -> tuple[list[str], list[str]]:
    """Those that each add something, and the rest. That members move together says little of what they are like."""
    fresh: list[Remark] = []
    spare: list[Remark] = []
    for remark in found:
        if remark.tag and remark.strength:
            is_told = any(
                remark.topic == told.topic or any({remark.topic, told.topic} <= kin for kin in _AKIN)
                for told in fresh
            )
            is_aside = remark.topic == "company" and (remark is not found[0] or _has_good_second(found))
            (spare if is_told or is_aside else fresh).append(remark)
    return [remark.tag for remark in fresh], [remark.tag for remark in spare]


def _has_good_second(found: list[Remark]) -> bool:
    return len(found) > 1 and found[1].strength >= 0.6 * found[0].strength


def _joined(tags: list[str], variables: list[str]) -> str:
    """
    >>> _joined(["rain peaks at 08:00", "rain peaks in May"], ["rain", "wind"])
    'rain peaks at 08:00 and in May'
    """
    name, subject, before = "", None, ""
    for tag in tags:
        own = next((variable for variable in variables if tag.startswith(f"{variable} ")), None)
        words = (
            tag.removeprefix(f"{own} ")
            if own and own == subject and not tag.startswith(f"{own} and ")
            else tag
        )
        if not name:
            name = tag if own else capitalised(tag)  # a variable's name keeps its case
        elif words.startswith("peaks ") and "peaks " in before:
            name += f" and {words.removeprefix('peaks ')}"
        else:
            name += f", {words}"
        subject, before = own, tag
    return name
