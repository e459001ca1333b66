"""Telling from a table's first rows which columns give the time and the series, where no option names them."""

import re
from collections.abc import Collection
from itertools import takewhile

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from qcdstream.errors import InputError
from qcdstream.sources.columns import cells
from qcdstream.sources.columns.cells import as_text, matches
from qcdstream.sources.columns.names import listing, names_calendar, names_id, names_time, plain, time_part
from qcdstream.sources.columns.notices import warn
from qcdstream.sources.columns.numbers import NumberConventions, NumberReader
from qcdstream.sources.formats.base import INDEX, UNNAMED, Table
from qcdstream.sources.timestamps.numeric import find_scale, to_numbers
from qcdstream.sources.timestamps.text import ORDERS, take_apart

_ROWS = 50_000
_GLANCE = 200
_ALSO_MEASURED = ("t", "ts", "dt", "data", "period", "step")  # T is a temperature as often as a time


class Preview:
    def __init__(self, table: Table, batch: pa.Table, numbers: NumberConventions) -> None:
        self.table, self.rows = table, batch.slice(0, _ROWS)
        self._reader = NumberReader(numbers, table.delimiter, table.name)
        self._kinds: dict[str, str] = {}

    def kind(self, name: str) -> str:
        """One of instant, date, clock, number, quantity (a number and its unit), text and empty."""
        if name not in self._kinds:
            self._kinds[name] = self._find_kind(name)
        return self._kinds[name]

    def numbers(self, name: str) -> np.ndarray:
        """The finite numbers among the column's first cells."""
        column = cells.decoded(self.rows[name][: 10 * _GLANCE])
        if cells.is_numeric(column):
            numbers = column.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)
        else:
            numbers = to_numbers(cells.as_text(column))
        return numbers[np.isfinite(numbers)]

    def is_whole(self, name: str) -> bool:
        return not (self.numbers(name) % 1).any()

    def count_distinct(self, *names: str) -> int:
        codes = [cells.factorize(self.rows[name])[0] for name in names]
        return len(np.unique(np.column_stack(codes), axis=0) if len(codes) > 1 else np.unique(codes[0]))

    def _find_kind(self, name: str) -> str:
        column = self.rows[name][:_GLANCE]
        if pa.types.is_time(cells.value_type(column)) or pa.types.is_duration(cells.value_type(column)):
            return "clock"
        if cells.is_temporal(column) and column.null_count < len(column):
            return _kind_of_stamps(cells.decoded(column).drop_null())
        numeric = self._reader.holds_numbers(column)
        if numeric is None:
            return "empty"
        if numeric:
            return self._kind_of_numbers(name)
        text = cells.as_text(column)
        text = text.filter(~cells.is_gap(text))
        # Most ids look nothing like a time, and the patterns of times are slow to compile.
        if matches(text, r"^\d|\d\D+\d|\d{4}").any():
            spelled = take_apart(text)
            if are_dates(text).mean() > 0.5:
                return "instant" if (spelled.clock > 0).any() else "date"
            if ((spelled.dates == "") & (spelled.clock >= 0)).mean() > 0.5:
                return "clock"
        return "quantity" if self._reader.holds_numbers(column, units=True) else "text"

    def _kind_of_numbers(self, name: str) -> str:
        if not re.match(r"\s*[12]\d{7}", str(self.rows[name][0].as_py())):
            return "number"
        scale = find_scale(self.numbers(name), name, None)
        return "date" if scale == "digits 8" else "instant" if scale.startswith("digits") else "number"


def _kind_of_stamps(column: pa.Array) -> str:
    if pa.types.is_date(column.type):
        return "date"
    stamps = (pc.local_timestamp(column) if column.type.tz else column).to_numpy()
    return "instant" if (stamps != stamps.astype("datetime64[D]")).any() else "date"


def are_dates(text: pa.Array) -> np.ndarray:
    """Which cells spell a date. Bare numbers do not count."""
    spelled = take_apart(text)
    readable = np.logical_or.reduce([~np.isnat(spelled.wall(order)) for order in ORDERS])
    return readable & np.isnan(to_numbers(text))


def guess_time(preview: Preview, taken: Collection[str]) -> list[str]:
    free = [name for name in preview.table.columns if name not in taken]
    stored = [name for name in free if name not in preview.table.constants]
    found = time_among(preview, stored)
    # A folder's date=… yields to a full time inside the files, but completes an hour.
    if len(stored) < len(free) and (not found or preview.kind(found[0]) == "clock" or time_part(found[0])):
        found = time_among(preview, free)
    found = found or _time_in_index(preview, free)
    if not found:
        _warn_of_counter(preview, stored[:3])
    return found


def time_among(preview: Preview, names: list[str]) -> list[str]:
    def of_kind(*kinds: str) -> list[str]:
        return [name for name in names if preview.kind(name) in kinds]

    parts = {part: name for name in of_kind("number", "text") if (part := _part(preview, name))}
    clock = of_kind("clock")[:1] or [
        parts[part] for part in takewhile(parts.get, ("hour", "minute", "second"))
    ]
    named = [name for name in names if names_time(name) and _behaves_as_time(preview, name)]
    counted = [name for name in of_kind("number") if name in named]
    if dated := of_kind("date", "instant"):
        dated = [name for name in dated if name in named] or dated
        date = _only(preview, [name for name in dated if preview.kind(name) == "instant"] or dated)
        if preview.kind(date) == "instant":
            return [date]
        clock = clock or [name for name in of_kind("text") if name in named][:1]
        rivals = [] if clock else [name for name in counted if plain(name) not in (*_ALSO_MEASURED, "day")]
        return [_only(preview, [date, *rivals]), *clock]
    if "year" in parts and ("month" in parts or "dayofyear" in parts):
        calendar = ("year", "month", "day") if "month" in parts else ("year", "dayofyear")
        return [parts[part] for part in calendar if part in parts] + clock
    if counted:
        return [_only(preview, counted), *clock]
    for candidates in (
        of_kind("clock"),
        [
            n
            for n in of_kind("text")
            if n in named or (n in parts.values() and preview.count_distinct(n) > 12)
        ],
        [name for name in names if plain(name) in ("year", "hour")],
        [name for name in of_kind("number") if name == f"{INDEX}0" and f"{INDEX}1" not in names],
    ):
        if candidates:
            return [_only(preview, candidates)]
    return []


def _time_in_index(preview: Preview, free: list[str]) -> list[str]:
    """Of several levels that tell all rows apart, the innermost that counts."""
    index = preview.table.index
    counted = [
        name for name in index if name in free and preview.kind(name) == "number" and not names_id(name)
    ]
    return counted[-1:] if len(index) > 1 and preview.count_distinct(*index) == len(preview.rows) else []


def _only(preview: Preview, names: list[str]) -> str:
    if len(names) > 1:
        raise InputError(
            f"Cannot tell which of the columns {listing(names)} of {preview.table.name} is the time. "
            "Give it as time, or list several there if they make up the time together."
        )
    return names[0]


def _part(preview: Preview, name: str) -> str | None:
    """The part of a date that the column holds, by its name and values: 'hr' may be a heart rate."""
    part = time_part(name)
    if part is None or len(name.strip()) > 3:
        return part
    numbers = preview.numbers(name)
    if part == "hour":
        return part if preview.is_whole(name) and (numbers <= 24).all() else None
    return part if preview.is_whole(name) and (numbers >= 0).all() else None


def _behaves_as_time(preview: Preview, name: str) -> bool:
    if plain(name) not in _ALSO_MEASURED or preview.kind(name) in ("date", "instant", "clock"):
        return True
    if preview.kind(name) != "number":
        return False
    rises = np.diff(preview.numbers(name))
    is_ordered = not len(rises) or max((rises >= 0).mean(), (rises <= 0).mean()) > 0.8
    return is_ordered or (name != "T" and preview.is_whole(name))


def _warn_of_counter(preview: Preview, names: list[str]) -> None:
    for name in names:
        rises = np.diff(preview.numbers(name))
        if name.startswith(UNNAMED) or len(rises) < 16 or (usual := np.median(rises)) <= 0:
            continue
        if np.isclose(rises, usual).mean() > 0.9:
            warn(
                f"The column {name!r} of {preview.table.name} rises in equal steps, but was not taken as "
                f"the time. If it is the time, give time={name!r}."
            )
            return


def guess_id(preview: Preview, time: list[str], taken: Collection[str], *, alone: bool) -> list[str]:
    """The column of ids, or none. `alone` says that the source has no other table."""
    table = preview.table
    free = [name for name in table.columns if name not in taken and not names_calendar(name)]
    n_times = preview.count_distinct(*time) if time else None
    repeats = n_times is not None and n_times < len(preview.rows)
    named = _named_as_ids(preview, free, n_times)
    levels = [name for name in table.index if name in free]
    if repeats and len(table.index) > 1 and levels and set(named) <= set(levels) and len(named) != 1:
        return levels
    candidates = (
        named
        or [
            name
            for name in free
            if _holds_words(preview, name) and not (alone and _never_changes(table, name))
        ]
        or [name for name in free if name.startswith(INDEX) or _is_partition_by_id(preview, name)]
        or [name for name in free if repeats and _holds_heights(preview, name)]
    )
    if len(candidates) > 1:
        raise InputError(
            f"Cannot tell which of the columns {listing(candidates)} of {table.name} identifies a series. "
            "Give it as series, or layout='wide' if each column is a series."
        )
    for name in candidates:
        # Where no time comes twice, a column that varies may as well be a flag, or a sensor called 'Station'.
        is_certain = names_id(name) and (preview.kind(name) == "text" or plain(name).endswith("id"))
        if not is_certain and n_times == len(preview.rows) > preview.count_distinct(name) > 1:
            raise InputError(
                f"Cannot tell whether the column {name!r} of {table.name} identifies a series. "
                f"Give series={name!r} if it does, or layout='wide' if each column is a series."
            )
    return candidates


def _named_as_ids(preview: Preview, names: list[str], n_times: int | None) -> list[str]:
    named = [name for name in names if names_id(name) and preview.is_whole(name)]
    numeric = [name for name in named if preview.kind(name) == "number"]
    if len(numeric) == len(named) > 2:
        return []  # the columns of a wide table, such as 'id 1', 'id 2' and so on
    if n_times == 1:  # as in the first file of a lake
        return named
    row_numbers = [name for name in numeric if preview.count_distinct(name) == len(preview.rows)]
    return [name for name in named if name not in row_numbers]


def _holds_words(preview: Preview, name: str) -> bool:
    """A column that is mostly blank, or only says true or false, is a remark."""
    return (
        preview.kind(name) == "text"
        and matches(as_text(preview.rows[name]), "(?i)^(true|false|)$").mean() <= 0.5
    )


def _holds_heights(preview: Preview, name: str) -> bool:
    """A few quantities that come again and again, such as 10 m and 50 m, are labels."""
    return preview.kind(name) == "quantity" and 1 < preview.count_distinct(name) <= len(preview.rows) / 8


def _never_changes(table: Table, name: str) -> bool:
    """One word throughout is a unit or a note."""
    seen: set[str] = set()
    for batch in table.batches([name]):
        seen.update(as_text(batch[name]).unique().to_pylist())
        if len(seen - {""}) > 1:
            return False
    return not table.is_continued()


def _is_partition_by_id(preview: Preview, name: str) -> bool:
    is_time = names_time(name) or time_part(name) or preview.kind(name) in ("date", "instant")
    return name in preview.table.origin.partitions and not is_time
