"""How things are shown in sentences, plots and the report: clusters, views, variables, numbers and lengths of time."""

import re
from collections import Counter
from collections.abc import Callable, Sequence

import numpy as np
import xarray as xr

from qcdstream.errors import InputError
from qcdstream.schema import SEVERAL_UNITS, known_units, stored_settings
from qcdstream.timestep import DAY, HOUR, SECOND, parse_step

ALL_VARIABLES = "all_variables"  # an attribute of a result that has been cut down to its described variables
YEAR = 365.25 * DAY
MONTH_NAMES = (
    *("January", "February", "March", "April", "May", "June", "July"),
    *("August", "September", "October", "November", "December"),
)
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
_MOST_CLUSTERS_NAMED = 5
_UNITS = {
    "day": DAY,
    "hour": HOUR,
    "minute": 60 * SECOND,
    "second": SECOND,
    "millisecond": 1000,
    "microsecond": 1,
}
_ROUGH_UNITS = {"year": YEAR, "month": 30.44 * DAY, "week": 7 * DAY, **_UNITS}
_PLAIN_UNITS = {"percent": "%", "degree": "°", "degrees": "°"} | dict.fromkeys(
    ("1", "-", "none", "unitless", SEVERAL_UNITS), ""
)
_MULTIPLES = {2: "twice", 3: "three times", 4: "four times", 5: "five times"}
_FRACTIONS = {2: "half", 3: "a third of", 4: "a quarter of", 5: "a fifth of"}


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


def view_title(view: str) -> str:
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
    """The name's first word, those needed to tell it from the `others`, and then what uncommon words fit."""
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
        best = min(words, key=lambda word: (sum(word in other for other in alike), _is_stop_word(word)))
        if all(best in other for other in alike):
            break
        kept, alike = [*kept, best], [other for other in alike if best in other]
    for word in in_stem:
        is_filler = _is_stop_word(word) or counts[word] > max(3, len(others) / 4)
        if word not in kept and not is_filler:
            if len(" ".join([*kept, word])) > _LONGEST_NAME:
                break
            kept.append(word)
    return " ".join(word for word in words if word in kept)


def _is_stop_word(word: str) -> bool:
    return word.isalpha() and (len(word) < 3 or word.lower() in ("the", "and", "for"))


def subjects(result: xr.Dataset) -> list[str]:
    """What was clustered of each variable: itself, or its changes."""
    settings = stored_settings(result)
    names = variable_names(result)
    transform = settings["transform"]
    if transform == "none":
        return names
    from qcdstream.features.preparation import steps_lost  # late, as it brings numba

    length = duration(steps_lost(transform, settings["period"]), result.attrs.get("time_step"))
    what = {"log-difference": "log change", "counter-difference": "increase"}.get(transform, "change")
    return [f"the {length.removesuffix('s').replace(' ', '-')} {what} in {name}" for name in names]


def units(result: xr.Dataset) -> list[str]:
    """The unit of each of the `subjects`, or "" where it is not known."""
    known = {} if stored_settings(result)["transform"] == "log-difference" else known_units(result)
    return [unit_name(known.get(str(name), "")) for name in result["variable"].values]


def axis_titles(result: xr.Dataset) -> list[str]:
    """Each of the `subjects` with its unit, unless its name ends in that."""
    labels = []
    for subject, unit in zip(subjects(result), units(result), strict=True):
        name = subject.removeprefix("the ")
        is_told = not unit or name.removesuffix(")").removesuffix("]").split()[-1].lstrip("([") == unit
        labels.append(name if is_told else f"{name} ({unit})")
    return labels


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def listed(items: Sequence[object]) -> str:
    """
    >>> listed([0, 2, 3])
    '0, 2 and 3'
    """
    *first, last = map(str, items)
    return f"{', '.join(first)} and {last}" if first else last


def capitalised(text: str) -> str:
    return text[:1].upper() + text[1:]


def unit_name(unit: str) -> str:
    """A unit of the CF conventions, as people write it.

    >>> [unit_name(unit) for unit in ("degC", "m s-1", "ug m-3", "percent", "1", "kWh")]
    ['°C', 'm/s', 'ug/m3', '%', '', 'kWh']
    """
    unit = re.sub(r"^deg(?:rees?)?[ _]?([CF])(?:elsius|ahrenheit)?$", r"°\1", unit)
    unit = re.sub(r"^(\w+) ([a-zA-Z]+)-(\d)$", lambda it: f"{it[1]}/{it[2]}{it[3].strip('1')}", unit)
    return _PLAIN_UNITS.get(unit.lower(), unit)


def cluster_list(numbers: np.ndarray, others: np.ndarray) -> str:
    """The clusters at the positions `others`, as in "clusters 1 and 3" or "the other clusters"."""
    if len(others) == 1:
        return f"cluster {numbers[others[0]]}"
    if len(others) == len(numbers) - 1:
        return "the other clusters"
    if len(others) > _MOST_CLUSTERS_NAMED:
        return f"{len(others)} of the other clusters"
    return f"clusters {listed(numbers[others].tolist())}"


def span(values: np.ndarray, spell: Callable[[float], str]) -> str:
    """From the least to the most, as in "3 to 5"."""
    least, most = spell(values.min()), spell(values.max())
    return least if least == most else f"{least} to {most}"


def number(value: float, digits: int = 2) -> str:
    """
    >>> number(0.012345), number(9.99), number(1013.2), number(1013.24, 5), number(3e-9)
    ('0.012', '10', '1,013', '1,013.2', '3e-09')
    """
    if not 1e-4 <= abs(value) < 1e12:
        return f"{value + 0.0:.{digits}g}"
    exponent = int(f"{value:.{digits - 1}e}".partition("e")[2])  # once it is rounded
    return f"{value:,.{max(0, digits - 1 - exponent)}f}"


def precise_enough(one: float, others: np.ndarray | float) -> Callable[[float], str]:
    """A function that writes numbers with enough digits to show how `one` differs from the `others`."""
    gap = np.abs(np.asarray(others) - one).min()
    digits = int(np.clip(np.ceil(np.log10(max(abs(one) / gap, 1)) + 1), 2, 12)) if gap else 2
    return lambda value: number(value, digits)


def percent(share: float) -> str:
    """
    >>> percent(0.704), percent(0.004), percent(0), percent(0.998)
    ('70%', '0.4%', '0%', '99.8%')
    """
    return f"{share:.1%}" if 0.0005 <= min(share, abs(1 - share)) < 0.0095 else f"{share:.0%}"


def correlation(value: float) -> str:
    return f"{round(value, 2) + 0.0:.2f}"


def multiple(ratio: float) -> str:
    """
    >>> multiple(3.1), multiple(0.32), multiple(12.4), multiple(0.04), multiple(2.5)
    ('three times', 'a third of', '12 times', '4% of', '2.5 times')
    """
    size, words = (ratio, _MULTIPLES) if ratio >= 1 else (1 / max(ratio, 1e-9), _FRACTIONS)
    if round(size) in words and abs(size / round(size) - 1) < 0.12:
        return words[round(size)]
    return f"{number(ratio)} times" if ratio >= 1 else f"{percent(ratio)} of"


def step_length(time_step: str | None) -> float | None:
    """The time step in microseconds, or None if the times are not dates."""
    if not time_step or not time_step[-1].isalpha():
        return None
    step = parse_step(time_step, "time_step", dates=True)
    return step.size * (YEAR / 12 if step.unit == "month" else 1)


def duration(steps: int, time_step: str | None) -> str:
    """Steps in the units of the data, where its times are dates.

    >>> duration(24, "1h"), duration(168, "1h"), duration(8, "15min"), duration(1, "3MS"), duration(5, "0.5")
    ('24 hours', '7 days', '2 hours', '3 months', '5 steps')
    """
    if not time_step or not time_step[-1].isalpha():
        return counted(steps, "step")
    step = parse_step(time_step, "time_step", dates=True)
    length = int(steps * step.size)
    if step.unit == "month":
        return counted(length, "month")
    if length == DAY and step.size < DAY:
        return "24 hours"
    unit = next(unit for unit, size in _UNITS.items() if length % size == 0)
    return counted(length // _UNITS[unit], unit)


def rough_duration(steps: float, time_step: str | None) -> str:
    """
    >>> rough_duration(500, "1h"), rough_duration(1.4, "1D"), rough_duration(12.4, None)
    ('3 weeks', '1.4 days', '12 steps')
    """
    unit, step = rough_unit(steps, time_step), step_length(time_step)
    count = steps * step / _ROUGH_UNITS[unit] if step else steps
    shown = f"{count:,.0f}" if count >= 3 else f"{count:.2g}"
    return f"{shown} {unit}{'s' * (shown != '1')}"


def rough_unit(steps: float, time_step: str | None) -> str:
    """The longest unit of which so many steps make two, or which is no longer than one step."""
    if not (step := step_length(time_step)):
        return "step"
    return next(name for name, size in _ROUGH_UNITS.items() if steps * step >= 2 * size or size <= step)
