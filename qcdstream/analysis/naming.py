"""What variables and clusters are called, and the clusters' colours, in sentences, plots and the report."""

import re
from collections import Counter
from collections.abc import Sequence

import numpy as np
import xarray as xr

from qcdstream.analysis import wording
from qcdstream.errors import InputError
from qcdstream.schema import known_units, stored_settings

ALL_VARIABLES = "all_variables"  # an attribute of a result that has been cut down to its described variables
_LONGEST_NAME = 26
_WORD = re.compile(r"[^\W_]+(?:\.\d+)?")
_BRACKETED_END = re.compile(r"\s+[(\[].*[)\]]\s*$")
# The first four are Okabe and Ito's, for colour-blind readers. No hue comes twice until the tenth.
_PALETTE = (
    *("#0072b2", "#e69f00", "#009e73", "#cc79a7", "#222222", "#d7191c"),
    *("#7b2fbe", "#7f4f24", "#b5cc18", "#33d6e0", "#800040", "#708090"),
)
_VIEWS = {
    "dynamics": "How it follows its own past",
    "changes": "How it rises and falls",
    "roughness": "How smooth it is",
    "shape": "How spiky, or often off",
    "level": "How much it reads",
    "calendar": "When it is high",
    "comovement": "What it moves with",
    "facts": "Your own facts",
}


def color(cluster: int) -> str:
    """The colour of a cluster in every plot. Colours repeat after twelve.

    Parameters
    ----------
    cluster : int
        The cluster's number.

    Returns
    -------
    str
        The colour in hexadecimal.

    Examples
    --------
    >>> qs.plot.color(0)
    '#0072b2'
    """
    if not isinstance(cluster, int | np.integer) or cluster < 0:
        raise InputError(f"Invalid cluster={cluster!r}: clusters are numbered from 0.")
    return _PALETTE[cluster % len(_PALETTE)]


def given_names(result: xr.Dataset | xr.DataArray) -> dict[int, str]:
    """By cluster number, the names that came from `known`."""
    if "cluster_name" not in result.coords or result["cluster_name"].dims != ("cluster",):
        return {}
    pairs = zip(result["cluster"].values.tolist(), result["cluster_name"].values.tolist(), strict=True)
    return {number: name for number, name in pairs if name}


def view_label(view: str) -> str:
    return f"{_VIEWS[view]} ({view})" if view in _VIEWS else view


def variable_names(result: xr.Dataset) -> list[str]:
    """A short name for each of the result's variables."""
    own = [str(name) for name in result["variable"].values]
    every = list(dict.fromkeys([*result.attrs.get(ALL_VARIABLES, ()), *own]))
    short = dict(zip(every, shortened(every), strict=True))
    return [f"variable {name}" if name.isdecimal() else short[name] for name in own]


def shortened(names: Sequence[str]) -> list[str]:
    """Each long name cut to a few of its words, among them those that tell it from the other names.

    >>> shortened(["Air pressure, least in the hour before (mB)", "Air pressure, most in the hour before (mB)", "rain"])
    ['Air pressure least hour', 'Air pressure most hour', 'rain']
    """
    words = [set(_WORD.findall(name)) for name in names]
    counts = Counter(word for own in words for word in own)
    short = [
        name if len(name) <= _LONGEST_NAME else _cut(name, words[:at] + words[at + 1 :], counts)
        for at, name in enumerate(names)
    ]
    taken = Counter([*short, *(name for name, cut in zip(names, short, strict=True) if cut != name)])
    return [cut if cut and taken[cut] == 1 else name for name, cut in zip(names, short, strict=True)]


def _cut(name: str, others: list[set[str]], counts: Counter[str]) -> str:
    words, stem = list(dict.fromkeys(_WORD.findall(name))), _BRACKETED_END.sub("", name)
    in_stem = list(dict.fromkeys(_WORD.findall(stem)))
    if set(words) in others:  # only the order of the words tells them apart
        return name
    if len(stem) <= _LONGEST_NAME and not any(other.issuperset(in_stem) for other in others):
        return stem
    kept = words[:1]
    alike = [other for other in others if other.issuperset(kept)]
    while alike and words:
        # The word that the fewest of the names that are still alike have. "of" and "in" come last.
        best = min(words, key=lambda word: (sum(word in other for other in alike), _is_slight(word)))
        if all(best in other for other in alike):
            break
        kept, alike = [*kept, best], [other for other in alike if best in other]
    for word in in_stem:
        is_filler = _is_slight(word) or counts[word] > max(3, len(others) / 4)
        if word not in kept and not is_filler:
            if len(" ".join([*kept, word])) > _LONGEST_NAME:
                break
            kept.append(word)
    return " ".join(word for word in words if word in kept)


def _is_slight(word: str) -> bool:
    return word.isalpha() and (len(word) < 3 or word.lower() in ("the", "and", "for"))


def subjects(result: xr.Dataset) -> list[str]:
    """What was clustered of each variable: itself, or its changes."""
    settings = stored_settings(result)
    names = variable_names(result)
    transform = settings["transform"]
    if transform == "none":
        return names
    from qcdstream.features.preparation import steps_lost  # late, as it brings numba

    length = wording.duration(steps_lost(transform, settings["period"]), result.attrs.get("time_step"))
    what = {"log-difference": "log change", "counter-difference": "increase"}.get(transform, "change")
    return [f"the {length.removesuffix('s').replace(' ', '-')} {what} in {name}" for name in names]


def units(result: xr.Dataset) -> list[str]:
    """The unit of each of the `subjects`, or "" where it is not known."""
    known = {} if stored_settings(result)["transform"] == "log-difference" else known_units(result)
    return [wording.unit_name(known.get(str(name), "")) for name in result["variable"].values]


def axis_labels(result: xr.Dataset) -> list[str]:
    """Each of the `subjects` with its unit, unless its name ends in that."""
    labels = []
    for subject, unit in zip(subjects(result), units(result), strict=True):
        name = subject.removeprefix("the ")
        is_told = not unit or name.removesuffix(")").removesuffix("]").split()[-1].lstrip("([") == unit
        labels.append(name if is_told else f"{name} ({unit})")
    return labels
