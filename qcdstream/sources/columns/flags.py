"""Columns of quality flags: which they are, which readings they speak of, and which of those are bad."""

import re
from collections.abc import Collection, Sequence
from functools import lru_cache
from itertools import pairwise

import numpy as np
import pyarrow as pa

from qcdstream.sources.columns.cells import as_text, factorize
from qcdstream.sources.columns.names import (
    names_id,
    names_measurement,
    names_row_number,
    restates_time,
    words_of,
)
from qcdstream.sources.columns.notices import warn

_SURE = r"[a-z]?flags?|flg|qc|qa|qaqc|qf|qualifiers?|quality codes?|qualitaetsniveau"
_BESIDE = (
    rf"{_SURE}|q|f|cd|codes?|status|quality|qual|qualite|valid|validity|attributes|symbol|grade|approval"
)
_ALONE = (
    r"(data |reading |value )?(quality|status|validity|valid|verification|qualite|qualitat)( codes?| ids?)?"
)
_UNIT = r"(measured )?in .+|(deg ?)?[cfk]|deg|pct|percent|[ckm]?m|m ?s|[hk]?pa|mbar|[km]?wh?|pp[mb]|ug ?m3"
_OF_THE_ROW = ("data", "record", "row", "obs", "sample", "sensor", "device", "station", "site")
_PLACE = r"(.+ )?(name|lat(itude)?|lon(gitude)?|elev(ation)?|alt(itude)?)"


def find_flags(
    columns: Sequence[str], taken: Collection[str] = (), *, wide: bool = False
) -> dict[str, str | None]:
    """The flags among `columns`, each with the column that its name points to, if any.

    >>> find_flags(["temp", "temp_qc", "air_quality", "Flag"])
    {'temp_qc': 'temp', 'Flag': None}
    """
    lettered = _lettered(columns, wide)
    if not lettered and not any(map(_may_be_flag, columns)):
        return {}
    words = {name: _words(name) for name in columns}
    owners = {spelled: name for name, spelled in reversed(words.items())}
    flags: dict[str, str | None] = {}
    for name, spelled in words.items():
        if name in taken or not (name in lettered or _may_be_flag(name)):
            continue
        owner = lettered.get(name) or _owner(spelled, owners)
        if owner is not None:
            flags[name] = owner
        elif _names_in_part(name, columns, wide):
            flags[name] = None
        elif wide:  # its columns are ids, and QC may be Quebec
            if re.fullmatch(r"(quality |qc )?flags?( \d+)?|quality( code)?", spelled):
                flags[name] = None
        elif is_surely_flag(name) or re.fullmatch(_ALONE, spelled):
            flags[name] = None
    return flags


def _words(name: str) -> str:
    return words_of(name.partition("\0")[0])


def _lettered(columns: Sequence[str], wide: bool) -> dict[str, str]:
    """Météo-France's QT follows T, and the Met Office's wind_j goes with wind and wind_q."""
    found = {name: last for last, name in pairwise(columns) if name in (f"Q{last}", f"q{last}")}
    if wide and len(found) < 2:  # two ids may be so alike by chance
        found = {}
    for name in columns:
        if (
            name.endswith(("_j", "_J"))
            and name[:-2] in columns
            and f"{name[:-2].lower()}_q" in map(str.lower, columns)
        ):
            found[name] = name[:-2]
    return found


@lru_cache(maxsize=2**16)
def _may_be_flag(name: str) -> bool:
    return bool(re.search(rf"\b({_BESIDE}|{_ALONE}|qn)\d*\b", _words(name)))


def is_surely_flag(name: str) -> bool:
    """Columns of other names, such as 'status', hold flags only if their cells look so."""
    return bool(re.search(rf"\b({_SURE})\d*\b|^qn( \d+)?$", _words(name)))


def _owner(spelled: str, owners: dict[str, str]) -> str | None:
    for ending in (rf" ({_BESIDE})$", rf"( ({_BESIDE}|agg|tests?|level))+$", rf"^(({_BESIDE}) )+(of )?"):
        if (rest := re.sub(ending, "", spelled)) != spelled and rest in owners:
            # 'temp F' beside 'temp' is another unit.
            return None if re.fullmatch(r"(air |water )?te?mp\w* f", spelled) else owners[rest]
    return None


def _stem(flag: str) -> str:
    """What the name says besides that it is a flag: 'temp' of 'temp_qc_flag', and nothing of 'QC1'."""
    return re.sub(rf"^(({_BESIDE})\d*( of)?( |$))+|( ({_BESIDE}))+$", "", _words(flag))


def _describes(name: str) -> bool:
    return bool(
        names_id(name) or restates_time(name) or names_row_number(name) or re.fullmatch(_PLACE, _words(name))
    )


def _begun_by(stem: str, columns: Sequence[str]) -> list[str]:
    """The readings whose names begin with the words of `stem`, or failing that with its letters."""
    if stem in _OF_THE_ROW:
        return []
    for start in [f"{stem} "] * (len(stem) > 1) + [stem] * (len(stem) > 2):
        if found := [n for n in columns if f"{_words(n)} ".startswith(start) and not _describes(n)]:
            return found
    return []


def _names_in_part(name: str, columns: Sequence[str], wide: bool) -> bool:
    """'temp_quality' is a flag beside 'temp_C', but 'air_quality' is none beside 'air_temp'."""
    spelled, stem = _words(name), _stem(name)
    if not re.search(r"\b(flags?|quality|status|q)\b", spelled):
        return False
    is_plain = spelled.startswith("quality of ") or bool(re.search(r"\bflags?\b", spelled))
    return any(
        (is_plain and not wide) or re.fullmatch(_UNIT, _words(other)[len(stem) + 1 :])
        for other in _begun_by(stem, columns)
        if _stem(other) != stem
    )


def flagged_columns(
    flags: dict[str, str | None], columns: Sequence[str], values: Sequence[str]
) -> dict[str, list[str]]:
    """For each column of values, the columns of quality flags that apply to it.

    A flag column applies to the column whose name, or first words, its own name contains. Failing that it applies to
    its neighbour where flags and values alternate, and otherwise to the whole row.

    >>> flagged_columns({"QC1": None, "QC2": None}, ["QC1", "temp", "QC2", "rh"], ["temp", "rh"])
    {'temp': ['QC1'], 'rh': ['QC2']}
    """
    others = [name for name in columns if name not in flags]
    named = {flag: [owner] if owner else _begun_by(_stem(flag), others) for flag, owner in flags.items()}
    closest: dict[str, int] = {}  # 'temp_flag' leaves 'temp_soil' to 'temp_soil_flag'
    for flag, names in named.items():
        for name in names:
            closest[name] = max(closest.get(name, 0), len(_stem(flag)))
    beside = _neighbours([flag for flag in flags if not named[flag]], flags, columns)
    found: dict[str, list[str]] = {}
    for flag, names in named.items():
        if flags[flag] and flag.lower() == f"{flags[flag]}_j".lower():
            continue  # it tells how a reading was taken, not how good it is
        own = [name for name in names if closest[name] == len(_stem(flag))] or names
        for name in own or ([beside[flag]] if flag in beside else values):
            found.setdefault(name, []).append(flag)
    return found


def _neighbours(unnamed: Sequence[str], flags: Collection[str], columns: Sequence[str]) -> dict[str, str]:
    """The column of each of the `unnamed` flags, if they stand between the values."""
    others: list[str] = []
    places: dict[str, int] = {}  # how many other columns come before each
    for name in columns:
        if name not in flags:
            others.append(name)
        elif name in unnamed:
            places[name] = len(others)
    spots = sorted(set(places.values()))
    if len(spots) < 2:
        return {}
    first, last = spots[0], spots[-1]
    are_alike = len({re.sub(r"[\d ]+$", "", _words(name)) for name in places}) < len(places)
    if not are_alike and not (last - first < len(spots) and all(map(_stem, places))):
        return {}
    come_first = last < len(others) and (first == 0 or _describes(others[first - 1]))
    if (
        not come_first
        and first
        and last < len(others)
        and names_measurement(others[last])
        and not names_measurement(others[first - 1])
    ):
        flag = next(iter(places)).partition("\0")[0]
        warn(
            f"The flag {flag!r} was taken to speak of {others[first - 1]!r}, before it, and the others likewise. "
            f"If it speaks of {others[first]!r}, name each flag as its column with '_flag' added, with rename."
        )
    shift = 0 if come_first else 1
    return {name: others[place - shift] for name, place in places.items() if place >= shift}


def are_bad(column: pa.ChunkedArray, bad_flags: Sequence[str]) -> np.ndarray:
    """A cell may hold several flags, as 'P,e' does. Case counts in a flag of one letter."""
    bad = set(map(_spelling, bad_flags))
    codes, distinct = factorize(column)
    found = [
        not bad.isdisjoint(map(_spelling, [cell, *re.split(r"\s*[,;:|]\s*", cell)]))
        for cell in as_text(distinct).to_pylist()
    ]
    return np.array(found, bool)[codes]


def _spelling(flag: str) -> str:
    if re.fullmatch(r"[-+]?\d+(\.0*)?", flag):
        return str(int(flag.partition(".")[0]))
    return flag if len(flag) == 1 else re.sub(r"[\s_]+", " ", flag.casefold())
