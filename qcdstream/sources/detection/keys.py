"""Telling from a table's first rows which columns give the time and the series, where no option names them."""

import re
from collections.abc import Collection
from itertools import product, takewhile

import numpy as np

from qcdstream.errors import Ambiguity
from qcdstream.sources.columns import cells
from qcdstream.sources.columns.cells import as_text, matches
from qcdstream.sources.columns.names import (
    listing,
    names_calendar,
    names_id,
    names_time,
    plain,
    time_part,
    words_of,
)
from qcdstream.sources.columns.notices import warn
from qcdstream.sources.detection.sample import SourceSample
from qcdstream.sources.formats.base import INDEX, UNNAMED, Table
from qcdstream.sources.timestamps.numeric import find_scale, may_be_serial_dates

_CALENDAR = ((1800, 2100), (1, 12), (1, 31), (0, 24), (0, 59))
_STATUS = r"\b(status|quality|flag|mode|qc|estado|etat|statut|stato|zustand|tariff?a?)\b"
_METER = r"contador|medidor|compteur|contatore|za(e)?hler(nummer)?|nmi|mpan|cups"
_ALSO_MEASURED = ("t", "ts", "dt", "data", "period", "step")  # T is a temperature as often as a time


def guess_time(sample: SourceSample, taken: Collection[str]) -> list[str]:
    free = [name for name in sample.table.columns if name not in taken]
    stored = [name for name in free if name not in sample.table.constants]
    found = time_among(sample, stored)
    # A folder's date=… yields to a full time inside the files, but completes an hour.
    if len(stored) < len(free) and (not found or sample.kind(found[0]) == "clock" or time_part(found[0])):
        found = time_among(sample, free)
    found = found or _time_in_index(sample, free) or _unnamed_calendar(sample, stored)
    found = found or _serial_dates(sample, stored[:3])
    if not found:
        _warn_of_counter(sample, stored[:3])
    return found


def time_among(sample: SourceSample, names: list[str]) -> list[str]:
    def of_kind(*kinds: str) -> list[str]:
        return [name for name in names if sample.kind(name) in kinds]

    parts = {part: name for name in of_kind("number", "text") if (part := _part(sample, name))}
    clock = of_kind("clock")[:1] or [
        parts[part] for part in takewhile(parts.get, ("hour", "minute", "second"))
    ]
    named = [name for name in names if names_time(name) and _behaves_as_time(sample, name)]
    counted = [name for name in of_kind("number") if name in named]
    if dated := of_kind("date", "instant"):
        dated = [name for name in dated if name in named] or dated
        date = _only(sample, [name for name in dated if sample.kind(name) == "instant"] or dated)
        if sample.kind(date) == "instant":
            return [date]
        clock = clock or [name for name in of_kind("text") if name in named][:1]
        rivals = [] if clock else [name for name in counted if plain(name) not in (*_ALSO_MEASURED, "day")]
        return [_only(sample, [date, *rivals]), *clock]
    if "year" in parts and ("month" in parts or "dayofyear" in parts):
        calendar = ("year", "month", "day") if "month" in parts else ("year", "dayofyear")
        return [parts[part] for part in calendar if part in parts] + clock
    if counted:
        return [_only(sample, counted), *clock]
    for candidates in (
        of_kind("clock"),
        [n for n in of_kind("text") if n in named or (n in parts.values() and sample.count_distinct(n) > 12)],
        [name for name in names if plain(name) in ("year", "hour")],
        [name for name in of_kind("number") if name == f"{INDEX}0" and f"{INDEX}1" not in names],
    ):
        if candidates:
            return [_only(sample, candidates)]
    return []


def _time_in_index(sample: SourceSample, free: list[str]) -> list[str]:
    """Of several levels that tell all rows apart, the innermost that counts."""
    index = sample.table.index
    counted = [
        name for name in index if name in free and sample.kind(name) == "number" and not names_id(name)
    ]
    return counted[-1:] if len(index) > 1 and sample.count_distinct(*index) == len(sample.rows) else []


def _unnamed_calendar(sample: SourceSample, names: list[str]) -> list[str]:
    """In a table without a header, neighbouring columns that count years, months, days and hours."""
    if sample.table.has_header:
        return []

    def holds(name: str, limits: tuple[int, int]) -> bool:
        numbers = sample.numbers(name)
        is_whole = sample.kind(name) == "number" and sample.is_whole(name) and len(numbers) > 0
        return is_whole and limits[0] <= numbers.min() <= numbers.max() <= limits[1]

    found = []
    for at, order in product(range(min(4, len(names) - 3)), ((0, 1, 2), (2, 1, 0), (2, 0, 1))):
        columns = [*(names[at + place] for place in order), *names[at + 3 : -1]]
        parts = [
            name for name, _ in takewhile(lambda pair: holds(*pair), zip(columns, _CALENDAR, strict=False))
        ]
        for count in range(3, len(parts) + 1):  # the fewest that put the first rows in order
            numbers = [sample.numbers(name)[:50] for name in parts[:count]]
            weights = 100.0 ** np.arange(count)[::-1]
            if (
                len(set(map(len, numbers))) == 1 < len(numbers[0])
                and (np.diff(weights @ numbers) > 0).mean() > 0.9
            ):
                found.append(parts[:count])
                break
    return _only_one(found, sample)


def _only_one(orders: list[list[str]], sample: SourceSample) -> list[str]:
    if len(orders) > 1:
        raise Ambiguity(
            f"The columns {listing(sorted(orders[0]))} of {sample.table.name} look like a date. Give them as time, "
            "in the order year, month, day.",
            time=orders[0],
        )
    return orders[0] if orders else []


def _serial_dates(sample: SourceSample, names: list[str]) -> list[str]:
    """A column of any name whose numbers rise as a spreadsheet's dates and times of day do."""
    for name in names:
        numbers = sample.numbers(name) if sample.kind(name) == "number" else np.zeros(0)
        if (
            len(numbers) > 2
            and find_scale(numbers, "", None) == "excel"
            and (np.diff(numbers) >= 0).mean() > 0.9
        ):
            return [name]
    return []


def _only(sample: SourceSample, names: list[str]) -> str:
    if len(names) > 1:
        raise Ambiguity(
            f"Cannot tell which of the columns {listing(names)} of {sample.table.name} is the time. "
            "Give it as time, or list several there if they make up the time together.",
            time=names[:1],
        )
    return names[0]


def _part(sample: SourceSample, name: str) -> str | None:
    """The part of a date that the column holds, by its name and values: 'hr' may be a heart rate."""
    part = time_part(name)
    if part is None or len(name.strip()) > 3:
        return part
    numbers = sample.numbers(name)
    if part == "hour":
        return part if sample.is_whole(name) and (numbers <= 24).all() else None
    return part if sample.is_whole(name) and (numbers >= 0).all() else None


def _behaves_as_time(sample: SourceSample, name: str) -> bool:
    if plain(name) not in _ALSO_MEASURED or sample.kind(name) in ("date", "instant", "clock"):
        return True
    if sample.kind(name) != "number":
        return False
    rises = np.diff(sample.numbers(name))
    is_ordered = not len(rises) or max((rises >= 0).mean(), (rises <= 0).mean()) > 0.8
    return is_ordered or (name != "T" and sample.is_whole(name))


def _warn_of_counter(sample: SourceSample, names: list[str]) -> None:
    for name in names:
        rises = np.diff(sample.numbers(name))
        if len(rises) < 16 or (usual := np.median(rises)) <= 0:
            continue
        if name.startswith(UNNAMED) and not may_be_serial_dates(sample.numbers(name)):
            continue
        if np.isclose(rises, usual).mean() > 0.9:
            warn(
                f"The column {name!r} of {sample.table.name} rises in equal steps, but was not taken as "
                f"the time. If it is the time, give time={name!r}."
            )
            return


def guess_id(sample: SourceSample, time: list[str], taken: Collection[str], *, alone: bool) -> list[str]:
    """The column of ids, or none. `alone` says that the source has no other table."""
    table = sample.table
    free = [name for name in table.columns if name not in taken and not names_calendar(name)]
    n_times = sample.count_distinct(*time) if time else None
    repeats = n_times is not None and n_times < len(sample.rows)
    named = _named_as_ids(sample, free, n_times)
    levels = [name for name in table.index if name in free]
    if repeats and len(table.index) > 1 and levels and set(named) <= set(levels) and len(named) != 1:
        return levels
    candidates = (
        named
        or [
            name
            for name in free
            if _holds_words(sample, name) and not (alone and _never_changes(table, name))
        ]
        or [name for name in free if name.startswith(INDEX) or _is_partition_by_id(sample, name)]
        or [name for name in free if repeats and _holds_heights(sample, name)]
    )
    meters = [name for name in free if re.fullmatch(_METER, words_of(name)) or _holds_one_code(sample, name)]
    if len(candidates) == len(meters) == 1 and re.search(_STATUS, words_of(candidates[0])):
        return meters if not (repeats and sample.count_distinct(*meters) == 1) else candidates
    if len(candidates) > 1:
        raise Ambiguity(
            f"Cannot tell which of the columns {listing(candidates)} of {table.name} identifies a series. "
            "Give it as series, or layout='wide' if each column is a series.",
            series=[max(candidates, key=sample.count_distinct)],
        )
    for name in candidates:
        # Where no time comes twice, a column that varies may as well be a flag, or a sensor called 'Station'.
        is_status = n_times == len(sample.rows) > sample.count_distinct(name) > 1
        if not is_surely_id(sample, name) and (is_status or (not time and _comes_and_goes(sample, name))):
            if len(codes := [other for other in free if _holds_one_code(sample, other)]) == 1:
                return codes
            raise doubtful_id(name, table.name)
    return candidates


def is_surely_id(sample: SourceSample, name: str) -> bool:
    """'status_id' is named as an id, and is none."""
    is_named = names_id(name) and (sample.kind(name) == "text" or plain(name).endswith("id"))
    return is_named and not re.search(rf"{_STATUS}|\bstate\b", words_of(name))


def doubtful_id(name: str, where: str) -> Ambiguity:
    return Ambiguity(
        f"Cannot tell whether the column {name!r} of {where} identifies a series. Give series={name!r} if it "
        "does. If it is a status, give the column of ids as series, or file_pattern='{series}' if each file is "
        "a series, or layout='wide' if each column is one.",
        series=[name],
    )


def _comes_and_goes(sample: SourceSample, name: str) -> bool:
    """Without times, ids come in blocks or take turns. A flag returns now and then, and some are rare."""
    codes = cells.factorize(sample.rows[name])[0]
    counts = np.unique(codes, return_counts=True)[1]
    runs = np.diff(np.flatnonzero(np.diff(codes, prepend=-1, append=-1)))
    return (
        len(runs) > 2 * len(counts) and len(set(runs.tolist())) > 1 and counts.max() > 1.5 * counts.min() + 1
    )


def _holds_one_code(sample: SourceSample, name: str) -> bool:
    """No reading is a long run of digits that begins with 0, and never changes."""
    return bool(re.fullmatch(r"0\d{4,}", sample.first_cell(name))) and sample.count_distinct(name) == 1


def _named_as_ids(sample: SourceSample, names: list[str], n_times: int | None) -> list[str]:
    named = [name for name in names if names_id(name) and sample.is_whole(name)]
    numeric = [name for name in named if sample.kind(name) == "number"]
    if len(numeric) == len(named) > 2:
        return []  # the columns of a wide table, such as 'id 1', 'id 2' and so on
    if n_times == 1:  # as in the first file of a lake
        return named
    row_numbers = [name for name in numeric if sample.count_distinct(name) == len(sample.rows)]
    return [name for name in named if name not in row_numbers]


def _holds_words(sample: SourceSample, name: str) -> bool:
    """A column that is mostly blank, or only says true or false, is a remark."""
    return (
        sample.kind(name) == "text"
        and matches(as_text(sample.rows[name]), "(?i)^(true|false|)$").mean() <= 0.5
    )


def _holds_heights(sample: SourceSample, name: str) -> bool:
    """A few quantities that come again and again, such as 10 m and 50 m, are labels."""
    return sample.kind(name) == "quantity" and 1 < sample.count_distinct(name) <= len(sample.rows) / 8


def _never_changes(table: Table, name: str) -> bool:
    """One word throughout is a unit or a note."""
    seen: set[str] = set()
    for batch in table.batches([name]):
        seen.update(as_text(batch[name]).unique().to_pylist())
        if len(seen - {""}) > 1:
            return False
    return not table.is_continued()


def _is_partition_by_id(sample: SourceSample, name: str) -> bool:
    is_time = names_time(name) or time_part(name) or sample.kind(name) in ("date", "instant")
    return name in sample.table.origin.partitions and not is_time
