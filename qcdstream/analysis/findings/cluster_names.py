"""Name each cluster by the tags of its findings, so that the name fits no other cluster."""

from collections import Counter

import numpy as np
import xarray as xr

from qcdstream.analysis.display import capitalised, given_names
from qcdstream.analysis.examples import with_examples
from qcdstream.analysis.findings.finding import Finding, Tag
from qcdstream.analysis.findings.ranking import Ranking, are_related, comparative, rank_findings

_NAMELESS = "Nothing distinctive"
_N_FOR_NAMES = 5  # findings
_LONGEST_NAME = 48
_MOST_TAGS = 3


def cluster_names(result: xr.Dataset) -> dict[int, str]:
    """The `name` of `explain` by cluster number. It reads nothing that grows with the number of series."""
    given = given_names(result)
    if len(given) == result.sizes["cluster"]:
        return given
    names, _ = names_and_findings(with_examples(result))
    return dict(zip(result["cluster"].values.tolist(), names, strict=True))


def names_and_findings(result: xr.Dataset, n: int = _N_FOR_NAMES) -> tuple[list[str], list[list[Finding]]]:
    """For each cluster of a result `with_examples`, its name and up to `n` findings. A name from `known` is kept."""
    ranked, given = rank_findings(result, max(n, _N_FOR_NAMES)), given_names(result)
    made = zip(result["cluster"].values, _from_findings(result, ranked), strict=True)
    return [given.get(number, name) for number, name in made], [own.best[:n] for own in ranked]


def _from_findings(result: xr.Dataset, ranked: list[Ranking]) -> list[str]:
    """Each cluster's name, in up to three steps.

    It is made of the tags of the cluster's best findings. Where two names then agree, each says how its cluster
    differs from the nearest of that name. Where nothing does, each ends with the id of its cluster's medoid.
    """
    true_of = [{finding.tag for finding in own.every if finding.tag} for own in ranked]
    tags = _chosen_tags(ranked, true_of)
    if any(own.every for own in ranked):
        tags = _with_comparatives(result, tags)
    names = [_joined(own) for own in tags]
    return [
        f"{_joined(own[:1]) or _NAMELESS}, like {medoid}"
        if (name or any(true_of)) and names.count(name) > 1
        else name or _NAMELESS
        for name, own, medoid in zip(names, tags, result["medoid"].values, strict=True)
    ]


def _chosen_tags(ranked: list[Ranking], true_of: list[set[Tag]]) -> list[list[Tag]]:
    """For each cluster: its first finding's tag, the next if it fits, and more while another cluster has the same.

    `true_of` has the tags of all the findings of each cluster, where those are known.
    """
    tags, counts = [], []
    for cluster, own in enumerate(ranked):
        telling, spare = _tags(own.best[:_N_FOR_NAMES])
        needed = _ruling_out_others(telling[:1], cluster, own.every, true_of)
        tags.append(list(dict.fromkeys(needed + telling + spare)))
        two_fit = len(telling) > 1 and len(_joined(telling[:2])) <= _LONGEST_NAME
        counts.append(max(len(needed), 1 + two_fit))
    for _ in range(_MOST_TAGS - 1):
        sets = [frozenset(own[:count]) for own, count in zip(tags, counts, strict=True)]
        counts = [
            min(_MOST_TAGS, count + (sets.count(each) > 1)) for count, each in zip(counts, sets, strict=True)
        ]
    chosen = [own[:count] for own, count in zip(tags, counts, strict=True)]
    # A name that has grown too long is cut to a tag that no other cluster has, if there is one.
    n_clusters_with = Counter(tag for each in (true_of if any(true_of) else chosen) for tag in each)
    return [
        [tag for tag in own if n_clusters_with[tag] == 1][:1] or own
        if len(_joined(own)) > 1.25 * _LONGEST_NAME
        else own
        for own in chosen
    ]


def _ruling_out_others(
    tags: list[Tag], cluster: int, findings: list[Finding], true_of: list[set[Tag]]
) -> list[Tag]:
    """Add to `tags` while all of them are true of another cluster too: each time, the one that rules out the most."""
    while 0 < len(tags) < _MOST_TAGS:
        told = {(each.topic, each.variables) for each in findings if each.tag in tags}
        alike = {at for at, theirs in enumerate(true_of) if at != cluster and theirs.issuperset(tags)}
        gains = [
            # Among many clusters, a weak finding may be chance.
            (
                sum(tag not in true_of[at] for at in alike & each.others)
                * each.visibility
                * each.strength**0.5,
                tag,
            )
            for each in findings
            if (tag := each.tag) and (each.topic, each.variables) not in told
        ]
        if not any(gain for gain, _ in gains):
            break
        tags = [*tags, max(gains, key=lambda each: each[0])[1]]
    return tags


def _with_comparatives(result: xr.Dataset, tags: list[list[Tag]]) -> list[list[Tag]]:
    """Where clusters have the same tags, each gets one such as "smoother than in cluster 2", of the nearest of them."""
    centers, numbers, extended = result["center"].values, result["cluster"].values, []
    for cluster, own in enumerate(tags):
        namesakes = [at for at, theirs in enumerate(tags) if at != cluster and set(theirs) == set(own)]
        namesakes.sort(key=lambda at: np.linalg.norm(centers[at] - centers[cluster]))
        for other in namesakes[:1]:
            if tag := comparative(result, cluster, other):
                own = [
                    *own[: _MOST_TAGS - 1],
                    tag._replace(words=f"{tag.words} than in cluster {numbers[other]}"),
                ]
        extended.append(own)
    return extended


def _tags(found: list[Finding]) -> tuple[list[Tag], list[Tag]]:
    """The tags that each add something to a name, and the others, which serve only to tell two names apart."""
    told: list[Finding] = []
    telling: list[Tag] = []
    spare: list[Tag] = []
    for finding in found:
        if not finding.tag or not finding.strength:
            continue
        repeats = any(finding.topic == each.topic or are_related(finding, each) for each in told)
        # "Moving as one" says nothing of what the members do, so it leads only if nothing else is nearly as strong.
        is_aside = finding.topic == "comovement" and (finding is not found[0] or _has_good_second(found))
        if repeats or is_aside:
            spare.append(finding.tag)
        else:
            told.append(finding)
            telling.append(finding.tag)
    return telling, spare


def _has_good_second(found: list[Finding]) -> bool:
    return len(found) > 1 and found[1].strength >= 0.6 * found[0].strength


def _joined(tags: list[Tag]) -> str:
    """The tags as one phrase, which does not repeat a subject or the word "peaks".

    >>> _joined([Tag("peaks at 08:00", "rain"), Tag("peaks in May", "rain"), Tag("smooth", "wind")])
    'rain peaks at 08:00 and in May, wind smooth'
    """
    name = ""
    for before, tag in zip([None, *tags], tags, strict=False):
        is_same = before is not None and before.subject == tag.subject
        phrase = f"{tag.subject} {tag.words}" if tag.subject and not is_same else tag.words
        if before is None:
            name = phrase if tag.subject else capitalised(phrase)  # a variable's name keeps its case
        elif is_same and tag.words.startswith("peaks ") and before.words.startswith("peaks "):
            name += f" and {tag.words.removeprefix('peaks ')}"
        else:
            name += f", {phrase}"
    return name
