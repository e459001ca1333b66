"""Variables that describe readings and are none: CF flags and ancillary variables."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import xarray as xr

from qcdstream.errors import InputError, warn
from qcdstream.sources.arrays.conventions import blockwise, numbers_in
from qcdstream.sources.columns.names import listing, plain

STORED_NAME = "qcdstream_stored_name"  # in the encoding of a variable that `rename` applied to

_QUALITY = r"(?:qc|qa|flags?|quality|(?:qc|quality)[_ ](?:flags?|control))"
_OF_ONE = re.compile(rf"{_QUALITY}[_ ](.+)|(.+?)[_ ]{_QUALITY}", re.IGNORECASE)
_OF_ALL = re.compile(r"qc|qa|flag|quality|status", re.IGNORECASE)


def stored_name(data: xr.Dataset, name: Any) -> Any:
    return data.variables[name].encoding.get(STORED_NAME, name)


def ancillaries(data: xr.Dataset) -> dict[Any, list[Any]]:
    """Each variable that only describes others, such as a quality flag, with those others where they are known."""
    names = {str(stored_name(data, name)): name for name in data.variables}
    found: dict[Any, list[Any]] = {}
    for name, variable in data.variables.items():
        for listed in re.split(r"[\s,]+", str(variable.attrs.get("ancillary_variables", ""))):
            if names.get(listed, name) != name:
                found.setdefault(names[listed], []).append(name)
    for stored, name in names.items():
        spelled = _OF_ONE.fullmatch(stored)
        subject = names.get(spelled[1] or spelled[2]) if spelled else None
        if name not in found and subject is not None:
            found[name] = [subject]
        elif _declares_flags(data.variables[name]):
            found.setdefault(name, [])
    return found


def _declares_flags(variable: xr.Variable) -> bool:
    is_named_so = str(variable.attrs.get("standard_name")).endswith(("status_flag", "quality_flag"))
    return is_named_so or any(key in variable.attrs for key in ("flag_values", "flag_masks", "flag_meanings"))


@dataclass(frozen=True)
class BadFlags:
    """The states of one flag variable that make a reading a gap."""

    name: Any
    words: tuple[str, ...]
    numbers: tuple[float, ...]
    bits: tuple[tuple[int, int | None], ...]  # a mask, and the value under it or None for any but 0

    @classmethod
    def of(cls, name: Any, variable: xr.Variable, bad: Sequence[str]) -> Self:
        values, masks = (
            numbers_in(variable.attrs.get(key)).tolist() for key in ("flag_values", "flag_masks")
        )
        meanings = _meanings(variable)
        numbers = [number for text in bad for number in numbers_in(text).tolist()]
        places = [place for place, meaning in enumerate(meanings) if plain(meaning) in map(plain, bad)]
        if masks:
            places += [place for place, state in enumerate(values or masks) if state in numbers]
            bits = [
                (int(masks[p]), int(values[p]) if p < len(values) else None) for p in places if p < len(masks)
            ]
            return cls(name, (), tuple(numbers), tuple(bits))
        letters = re.split(r"[\s,]+", str(variable.attrs.get("flag_values", "")).strip())
        states = values or letters
        if any(place >= len(states) or states[place] == "" for place in places):
            raise InputError(f"{name!r} has more flag_meanings than flag_values. Give bad_flags as numbers.")
        words = [*bad, *(str(states[place]) for place in places)]
        return cls(name, tuple(words), (*numbers, *(values[place] for place in places if values)), ())

    def mask(self, variable: xr.Variable) -> xr.Variable:
        return xr.Variable(variable.dims, blockwise(self._test, variable.data, bool))

    def _test(self, states: np.ndarray) -> np.ndarray:
        if states.dtype.kind not in "fiub":
            text = np.strings.decode(states, "latin-1") if states.dtype.kind == "S" else states.astype(str)
            return np.isin(np.strings.strip(text), self.words)
        hit = np.isin(states, self.numbers)
        for mask, value in self.bits:
            under = np.nan_to_num(states).astype(np.int64) & mask
            hit |= under != 0 if value is None else (under == value) & ~np.isnan(states)
        return hit


def bad_flags_of(
    data: xr.Dataset, fields: Sequence[Any], bad: Sequence[str], where: str
) -> dict[Any, list[BadFlags]]:
    """For each field, the flags that blank it."""
    found: dict[Any, list[BadFlags]] = {field: [] for field in fields}
    if not bad:
        return found
    for name, subjects in ancillaries(data).items():
        flag = data.variables[name]
        # An ancillary variable may also be an error or a count, and flags may be a class such as the type of cloud.
        is_quality = _OF_ALL.search(f"{stored_name(data, name)} {flag.attrs.get('standard_name', '')}")
        is_asked_for = {*map(plain, bad)} & {*map(plain, _meanings(flag))}
        if is_quality or is_asked_for or (subjects and _declares_flags(flag)):
            for field in fields:
                if (
                    field != name
                    and field in (subjects or fields)
                    and {*flag.dims} <= {*data.variables[field].dims}
                ):
                    found[field].append(BadFlags.of(name, flag, bad))
    used = [data.variables[test.name] for tests in found.values() for test in tests]
    if not used:
        warn(f"bad_flags has no effect on {where}, where no flag describes the variables that are read.")
    elif all(flag.dtype.kind in "fiub" for flag in used):
        meanings = list(dict.fromkeys(m for flag in data.variables.values() for m in _meanings(flag)))
        for text in bad:
            if not numbers_in(text).size and plain(text) not in map(plain, meanings):
                known = f"Give numbers, or any of {listing(meanings)}." if meanings else "Give numbers."
                raise InputError(f"No flag of {where} means {text!r}, given in bad_flags. {known}")
    return found


def _meanings(variable: xr.Variable) -> list[str]:
    meanings = variable.attrs.get("flag_meanings", "")
    return meanings.replace(",", " ").split() if isinstance(meanings, str) else list(map(str, meanings))
