"""Name each cluster after its first findings."""

import xarray as xr

from qcdstream.analysis.findings.finding import Finding
from qcdstream.analysis.findings.ranking import are_related
from qcdstream.analysis.naming import given_names, variable_names
from qcdstream.analysis.wording import capitalised

NAMELESS = "Nothing distinctive"
N_FOR_TITLES = 5  # findings
_LONGEST_NAME = 48
_MOST_TAGS = 3


def titles(result: xr.Dataset, found: list[list[Finding]]) -> list[str]:
    """For each cluster, the name that the user gave it, or else one made from its findings."""
    made, given = _from_findings(result, [own[:N_FOR_TITLES] for own in found]), given_names(result)
    return [given.get(number, title) for number, title in zip(result["cluster"].values, made, strict=True)]


def _from_findings(result: xr.Dataset, found: list[list[Finding]]) -> list[str]:
    """The first finding in a few words, the next if it fits, and more until no two names are the same."""
    variables = variable_names(result)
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
    names = []
    for words in shown:
        unique = [tag for tag in words if sum(tag in each for each in shown) == 1]
        is_long = len(_joined(words, variables)) > 1.25 * _LONGEST_NAME
        names.append(_joined(unique[:1] if is_long and unique else words, variables))
    return [
        f"{_joined(words[:1], variables)}, like {medoid}"
        if title and names.count(title) > 1
        else title or NAMELESS
        for title, words, medoid in zip(names, shown, result["medoid"].values, strict=True)
    ]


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
