"""Columns of quality flags: which they are, which readings they speak of, and which of those are bad."""

import re
from collections.abc import Collection, Sequence
from functools import lru_cache

import numpy as np
import pyarrow as pa

from qcdstream.sources.columns.cells import as_text, factorize
from qcdstream.sources.columns.names import words_of

_SURE = r"[a-z]?flags?|flg|qc|qa|qaqc|qf|qualifiers?|quality codes?|qualitaetsniveau"
_BESIDE = (
    rf"{_SURE}|q|f|cd|codes?|status|quality|qual|qualite|valid|validity|attributes|symbol|grade|approval"
)
_ALONE = (
    r"(data |reading |value )?(quality|status|validity|valid|verification|qualite|qualitat)( codes?| ids?)?"
)


def find_flags(
    columns: Sequence[str], taken: Collection[str] = (), *, wide: bool = False
) -> dict[str, str | None]:
    """The flags among `columns`, each with the column that its name points to, if any.

    >>> find_flags(["temp", "temp_qc", "air_quality", "Flag"])
    {'temp_qc': 'temp', 'Flag': None}
    """
    if not any(map(_may_be_flag, columns)):
        return {}
    words = {name: words_of(name.partition("\0")[0]) for name in columns}
    owners = {spelled: name for name, spelled in reversed(words.items())}
    flags: dict[str, str | None] = {}
    for name, spelled in words.items():
        if name in taken or not _may_be_flag(name):
            continue
        owner = _owner(spelled, owners)
        if owner is not None:
            flags[name] = owner
        elif wide:  # its columns are ids, and QC may be Quebec
            if re.fullmatch(r"(quality |qc )?flags?( \d+)?|quality( code)?", spelled):
                flags[name] = None
        elif is_surely_flag(name) or re.fullmatch(_ALONE, spelled):
            flags[name] = None
    return flags


@lru_cache(maxsize=2**16)
def _may_be_flag(name: str) -> bool:
    return bool(re.search(rf"\b({_BESIDE}|{_ALONE}|qn)\d*\b", words_of(name.partition("\0")[0])))


def is_surely_flag(name: str) -> bool:
    """Columns of other names, such as 'status', hold flags only if their cells look so."""
    return bool(re.search(rf"\b({_SURE})\d*\b|^qn( \d+)?$", words_of(name.partition("\0")[0])))


def _owner(spelled: str, owners: dict[str, str]) -> str | None:
    for ending in (rf" ({_BESIDE})$", rf"( ({_BESIDE}|agg|tests?|level))+$", rf"^(({_BESIDE}) )+"):
        if (rest := re.sub(ending, "", spelled)) != spelled and rest in owners:
            # 'temp F' beside 'temp' is another unit.
            return None if re.fullmatch(r"(air |water )?te?mp\w* f", spelled) else owners[rest]
    return None


def flagged_columns(
    flags: dict[str, str | None], columns: Sequence[str], values: Sequence[str]
) -> dict[str, list[str]]:
    """For each column of values, its flags. Flags that name no column speak of the whole row, unless they
    stand between the values: then each speaks of the one before it."""
    found: dict[str, list[str]] = {}
    before: dict[str, str | None] = {}
    last = None
    for name in columns:
        if name not in flags:
            last = name
        elif flags[name] is None:
            before[name] = last
    kinds = {re.sub(r"[\d ]+$", "", words_of(name.partition("\0")[0])) for name in before}
    alternate = len(set(before.values())) > 1 and len(kinds) < len(before)
    for flag, owner in flags.items():
        for flagged in [owner] if owner else [before[flag]] if alternate else values:
            found.setdefault(str(flagged), []).append(flag)
    return found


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
