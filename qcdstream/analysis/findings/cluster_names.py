"""Name each cluster by the tags of its findings, so that the name fits no other cluster."""

import xarray as xr

from qcdstream.analysis.display import capitalised, given_names, variable_names
from qcdstream.analysis.examples import described
from qcdstream.analysis.findings.finding import Finding
from qcdstream.analysis.findings.ranking import Ranking, are_related, rank_findings

_NAMELESS = "Nothing distinctive"
_N_FOR_NAMES = 5  # findings
_LONGEST_NAME = 48
_MOST_TAGS = 3


def cluster_names(result: xr.Dataset) -> dict[int, str]:
    """The `name` of `explain` by cluster number. It reads nothing that grows with the number of series."""
    given = given_names(result)
    if len(given) == result.sizes["cluster"]:
        return given
    names, _ = names_and_findings(described(result))
    return dict(zip(result["cluster"].values.tolist(), names, strict=True))


def names_and_findings(result: xr.Dataset, n: int = _N_FOR_NAMES) -> tuple[list[str], list[list[Finding]]]:
    """For each cluster of a `described` result, its name and up to `n` findings. A name from `known` is kept."""
    ranked, given = rank_findings(result, max(n, _N_FOR_NAMES)), given_names(result)
    made = zip(result["cluster"].values, _from_findings(result, ranked), strict=True)
    return [given.get(number, name) for number, name in made], [own.best[:n] for own in ranked]


def _from_findings(result: xr.Dataset, ranked: list[Ranking]) -> list[str]:
    """The first finding's tag, the next if it fits, and more until no two names are the same.

    If that fails, the name ends with the id of the cluster's medoid.
    """
    variables, true_of = variable_names(result), [{finding.tag for finding in own.every} for own in ranked]
    tags, counts = [], []
    for cluster, own in enumerate(ranked):
        fresh, spare = _tags(own.best[:_N_FOR_NAMES])
        needed = _telling_apart(fresh[:1], cluster, own.every, true_of)
        tags.append(list(dict.fromkeys(needed + fresh + spare)))
        counts.append(
            max(len(needed), 1 + (len(fresh) > 1 and len(_joined(fresh[:2], variables)) <= _LONGEST_NAME))
        )
    for _ in range(_MOST_TAGS - 1):
        chosen = [frozenset(own[:count]) for own, count in zip(tags, counts, strict=True)]
        counts = [
            min(_MOST_TAGS, count + (chosen.count(each) > 1))
            for count, each in zip(counts, chosen, strict=True)
        ]
    shown = [own[:count] for own, count in zip(tags, counts, strict=True)]
    names = []
    for words in shown:
        unique = [
            tag for tag in words if sum(tag in each for each in (true_of if any(true_of) else shown)) == 1
        ]
        is_long = len(_joined(words, variables)) > 1.25 * _LONGEST_NAME
        names.append(_joined(unique[:1] if is_long and unique else words, variables))
    return [
        f"{_joined(words[:1], variables) or _NAMELESS}, like {medoid}"
        if (name or any(true_of)) and names.count(name) > 1
        else name or _NAMELESS
        for name, words, medoid in zip(names, shown, result["medoid"].values, strict=True)
    ]


def _telling_apart(
    tags: list[str], cluster: int, findings: list[Finding], true_of: list[set[str]]
) -> list[str]:
    """Add to `tags` while all of them are true of another cluster too: each time, the one that rules out the most.

    `true_of` has the tags of all the findings of each cluster.
    """
    while 0 < len(tags) < _MOST_TAGS:
        told = {(each.topic, each.variables) for each in findings if each.tag in tags}
        untold = [each for each in findings if each.tag and (each.topic, each.variables) not in told]
        alike = {at for at, theirs in enumerate(true_of) if at != cluster and theirs.issuperset(tags)}
        gains = [
            # Among many clusters, a weak finding may be chance.
            sum(each.tag not in true_of[at] for at in alike & each.rivals)
            * each.visibility
            * each.strength**0.5
            for each in untold
        ]
        if not any(gains):
            break
        tags = [*tags, untold[gains.index(max(gains))].tag]
    return tags


def _tags(found: list[Finding]) -> tuple[list[str], list[str]]:
    """The tags that each add something to a name, and the others, which serve only to tell two names apart."""
    fresh: list[Finding] = []
    spare: list[Finding] = []
    for finding in found:
        if finding.tag and finding.strength:
            is_told = any(finding.topic == told.topic or are_related(finding, told) for told in fresh)
            is_aside = finding.topic == "comovement" and (finding is not found[0] or _has_good_second(found))
            (spare if is_told or is_aside else fresh).append(finding)
    return [finding.tag for finding in fresh], [finding.tag for finding in spare]


def _has_good_second(found: list[Finding]) -> bool:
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
