"""Times that lie along the columns: reading them from names such as hh_7, 07:30, Jan or 2024-01-31."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import pairwise

import numpy as np
import pyarrow as pa

from qcdstream.sources.columns.names import names_value, words_of
from qcdstream.sources.formats.base import UNNAMED
from qcdstream.sources.timestamps.text import are_dates, read_day

MINUTES_A_DAY = 1440
_CLOCK = re.compile(
    r"(\D*?)(\d\d?)(?:[:h.](\d\d)(?::00)?\s*([ap]m)?|\s*([ap]m))(?:\s*(?:-|–|to)\s*\d[\d:h.]*(?: ?[ap]m)?)?(\D*)",
    re.IGNORECASE,
)
_NUMBERED = re.compile(r"(.*?)(\d+)(?:\.0)?(\D*)")
_OF_CLOCK = (
    r"h|hh|hr|he|hb|hour (ending|beginning)|hours?|half ?hour|hora|heure|stunde|ora|uur"
    r"|qh|sp|(settlement )?period|interval|slot"
)
_OF_VALUES = r"|values?|val|readings?|kwh?|mwh?|load|consumption|usage|volume|count|wert|valor"
_TIME_WORD = re.compile(r"(?i)(?<![a-z])(date ?time|time ?stamp|time|date|ts|zeit(stempel)?|datum)(?![a-z])")
_ANOTHER_TIME = re.compile(r"\b(start|begin|end|stop|from|to|created|updated|received|local)\b")
_OF_FLAGS = r"[a-z]|.*(flag|qc|qa|qual|quality|status|valid|code).*"
# The minutes of a step, by the steps of a day. The night on which clocks go back has an hour more.
_STEPS = {MINUTES_A_DAY // minutes: minutes for minutes in (60, 30, 15, 10, 5, 1)}
_LONG_DAY_STEPS = {25: 60, 50: 30, 100: 15}


@dataclass(frozen=True)
class ColumnRun:
    """Columns whose names differ in one number or time of day alone."""

    words: str  # the rest of their names
    columns: list[str]
    numbers: list[int]  # minutes, for times of day
    is_clock: bool

    @property
    def names_clock(self) -> bool:
        return self.is_clock or bool(re.search(rf"(^| )({_OF_CLOCK})( |$)", self.words))

    @property
    def names_values(self) -> bool:
        return bool(re.fullmatch(_OF_VALUES, self.words))

    @property
    def names_flags(self) -> bool:
        return bool(re.fullmatch(_OF_FLAGS, self.words)) and self.words != "h"

    @property
    def variable(self) -> str:
        rest = re.sub(rf"(^| )({_OF_CLOCK}|x|d|day)( |$)", " ", self.words).strip()
        return "value" if re.fullmatch(r"[a-z]?|values?|val", rest) else rest

    @property
    def counts_up(self) -> bool:
        return not self.is_clock and sorted(self.numbers) == list(
            range(min(self.numbers), max(self.numbers) + 1)
        )

    def minutes(self, usual_step: int | None = None) -> list[int] | None:
        """The time of day of each column, if they make up a day. Step 1 of 24 ends at 01:00, as hour 1 does."""
        numbers = np.array(self.numbers)
        if self.counts_up and min(self.numbers) <= 1:
            step = (_STEPS | _LONG_DAY_STEPS).get(len(numbers), usual_step)
            return None if step is None else (numbers * step).tolist()
        if not self.is_clock:  # 0030, 0100, …
            minutes = numbers // 100 * 60 + numbers % 100
            jumps = set((np.diff(minutes) % MINUTES_A_DAY).tolist())
            if (numbers % 100 > 59).any() or numbers.max() > 2400 or jumps != {_STEPS.get(len(numbers))}:
                return None
            numbers = minutes
        falls = np.flatnonzero(np.diff(numbers) < 0)
        if len(falls) == 1 and numbers[-1] <= numbers[0]:  # past midnight
            numbers[falls[0] + 1 :] += MINUTES_A_DAY
        return numbers.tolist()

    @property
    def is_a_month(self) -> bool:
        return self.counts_up and min(self.numbers) == 1 and 28 <= len(self.numbers) <= 31

    @property
    def has_spare_hour(self) -> bool:
        return self.counts_up and len(self.numbers) in _LONG_DAY_STEPS


def find_runs(columns: Sequence[str]) -> list[ColumnRun]:
    """The longest first; among equals, first the likeliest to hold the values."""
    found: dict[tuple[str, bool], list[tuple[str, int]]] = {}
    for name in columns:
        if parsed := _parse(name):
            found.setdefault(parsed[:2], []).append((name, parsed[2]))
    runs = [
        ColumnRun(words, [name for name, _ in members], [number for _, number in members], is_clock)
        for (words, is_clock), members in found.items()
        if len(members) >= 4
    ]
    return sorted(runs, key=lambda run: (-len(run.columns), run.names_flags, not run.names_clock))


@lru_cache(maxsize=2**16)
def _parse(name: str) -> tuple[str, bool, int] | None:
    if "\0" in name:
        return None
    if (clock := _CLOCK.fullmatch(name)) and int(clock[2]) <= 24 and int(clock[3] or 0) < 60:
        words = words_of(f"{clock[1]} {clock[6]}")
        if "." not in name or words in ("", "x"):  # pm2.50 is no time
            half = (clock[4] or clock[5] or "").lower()
            hour = int(clock[2]) % 12 + 12 * (half == "pm") if half else int(clock[2])
            return words, True, 60 * hour + int(clock[3] or 0)
    if numbered := _NUMBERED.fullmatch(re.sub(r"^(\d{4}) \[YR\1\]$", r"\1", name)):
        return words_of(f"{numbered[1]} {numbered[3]}"), False, int(numbered[2])
    return None


def groups_beside(runs: Sequence[ColumnRun], columns: Sequence[str]) -> dict[str, Sequence[str | None]]:
    """The first run, with those that have a column for each of its own: more variables, or flags."""
    main = runs[0]
    groups: dict[str, Sequence[str | None]] = {main.variable: main.columns}
    for run in runs[1:]:
        if set(run.numbers) <= set(main.numbers) and len(run.numbers) >= len(main.numbers) - 1:
            by_number = dict(zip(run.numbers, run.columns, strict=True))
            name = run.variable
            if run.names_flags or name in groups:
                name = run.words if "flag" in run.words else f"{run.words} flag".strip()
            groups[name] = [by_number.get(number) for number in main.numbers]
    # Flags that are all named alike, or not at all, go by their place.
    used = {name for group in groups.values() for name in group}
    following = dict(pairwise(columns))
    if all(following.get(name, name) not in used for name in main.columns):
        groups["flag"] = [following[name] for name in main.columns]
    return groups


def dated_columns(columns: Sequence[str]) -> dict[str, str]:
    """The columns that are named by a date, each with that date."""
    if sum(bool(re.search(r"\d\d", name)) for name in columns[-20:]) < min(3, len(columns)):
        return {}
    dates = [re.sub(r"^([Xd]|[A-Za-z]+_)(?=\d{4}[-./_]\d)", "", name) for name in columns]
    # sensor 2101 and 101-1-12 are no times, though they can be read as such.
    shaped = [
        bool(re.search(r"(1[6-9]|2[01])\d\d|\d\d?[/.]\d\d?[/.]\d\d|[a-z]{3}-\d\d$", date, re.I))
        for date in dates
    ]
    if sum(shaped) < 3:
        return {}
    readable = are_dates(pa.array(dates, pa.string())) & shaped
    readable |= [bool(re.fullmatch(r"(19|20)\d\d(0[1-9]|1[0-2])[0-3]\d", date)) for date in dates]
    found = {name: date for name, date, fits in zip(columns, dates, readable, strict=True) if fits}
    return found if len(found) >= 3 and 2 * readable[-20:].sum() > len(readable[-20:]) - 4 else {}


def month_columns(columns: Sequence[str]) -> list[str]:
    """Twelve columns from January to December, or none."""
    days = {name: read_day(f"1 {name} 1970", "dmy") for name in columns if name.isalpha() and len(name) > 2}
    named = [name for name, day in days.items() if day is not None]
    firsts = (
        np.arange("1970-01", "1971-01", dtype="datetime64[M]").astype("datetime64[D]").view(np.int64).tolist()
    )
    return next(
        (named[at : at + 12] for at in range(len(named)) if [days[n] for n in named[at : at + 12]] == firsts),
        [],
    )


def tags_with_times(columns: Sequence[str], known: Sequence[str] = ()) -> dict[str, list[str]]:
    """If each tag has a time column of its own: the time, value and flag columns of each, by its name.

    The time columns are `known`, or else told by their names.

    >>> tags_with_times(["a Time", "b Time", "a", "b"]), tags_with_times(["Time", "a", "Time.1", "b"])
    ({'a': ['a Time', 'a'], 'b': ['b Time', 'b']}, {'a': ['Time', 'a'], 'b': ['Time.1', 'b']})
    """
    times = [name for name in columns if (name in known if known else _TIME_WORD.search(_spaced(name)))]
    if len(times) < 2 or any(_ANOTHER_TIME.search(_spaced(name)) for name in times):
        return {}
    named = [name for name in columns if name in known or not name.startswith(UNNAMED)]
    for groups in (_paired_by_name(named, times), _paired_by_place(named, times, are_known=bool(known))):
        if len(set(map(len, groups))) == 1 and len(groups[0]) > 1:
            names = [group[1].partition("\0")[0] for group in groups]
            if len({re.sub(r"\.\d+$", "", name) for name in names}) == 1:  # then the times have the tags
                names = [_TIME_WORD.sub("", group[0].partition("\0")[0]).strip(" _.-") for group in groups]
            is_distinct = len(set(names)) == len(names) and all(names)
            return dict(
                zip(names if is_distinct else map(str, range(1, len(names) + 1)), groups, strict=True)
            )
    return {}


def _paired_by_name(columns: list[str], times: list[str]) -> list[list[str]]:
    """'a Time' goes with 'a' or 'a Value', wherever they stand."""
    groups = {tuple(_TIME_WORD.sub("", _spaced(name)).split()): [name] for name in times}
    if () in groups or len(groups) < len(times):
        return []
    for name in columns:
        words = tuple(_spaced(name).split())
        tags = (tag for size in range(len(words), 0, -1) for tag in (words[:size], words[-size:]))
        if (tag := next(filter(groups.__contains__, tags), None)) and name != groups[tag][0]:
            groups[tag].append(name)
    return list(groups.values())


def _paired_by_place(columns: list[str], times: list[str], *, are_known: bool) -> list[list[str]]:
    """Each time comes before its values, or each after. 'time' and 'time of peak' are not alike enough."""
    is_time, groups = set(times).__contains__, list[list[str]]()
    for name in columns[::-1] if (is_reversed := is_time(columns[-1])) else columns:
        if is_time(name):
            groups.append([name])
        elif groups and not (is_reversed and len(groups[-1]) == 2):
            groups[-1].append(name)
    groups = [group[: min(map(len, groups))] if group is groups[-1] else group for group in groups]
    rests = {
        frozenset(word for word in _spaced(group[0]).split() if not word.isdigit())
        - set(_spaced(group[-1]).split())
        for group in groups
    }
    is_value_alike = all(
        len(group) > 1 and names_value(_spaced(group[1]).rstrip(" 0123456789")) for group in groups
    )
    return groups[:: -1 if is_reversed else 1] if are_known or len(rests) == 1 or is_value_alike else []


def _spaced(name: str) -> str:
    return re.sub(r"(?<=\d)(?=\D)|(?<=\D)(?=\d)", " ", words_of(name.partition("\0")[0]))
