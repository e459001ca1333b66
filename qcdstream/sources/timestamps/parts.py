"""Times that are spread over columns: year, month and day, or a date and a time of day."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from qcdstream.errors import InputError
from qcdstream.sources.columns.cells import as_text, decoded, factorize, is_numeric, matches, remembered
from qcdstream.sources.columns.names import listing, plain, time_part
from qcdstream.sources.timestamps.numeric import from_parts, into_day, microseconds, to_numbers
from qcdstream.sources.timestamps.text import read_day
from qcdstream.timestep import DAY, is_dates

_CALENDAR = ("year", "month", "day")
_CLOCK = ("hour", "minute", "second")
# Each may look like those before it, in a stretch of early times of day.
_CLOCK_KINDS = ("fraction", "hours", "hhmm", "hhmmss")
_PERIOD = r"period|interval|slot|half.?hour|^(sp|hh|qh|ptu|isp)$"

WallTimes = tuple[np.ndarray, np.ndarray | None]  # times as written, and their offsets from UTC


@dataclass(frozen=True)
class HourScale:
    """What the numbers in a column of times of day mean: 15 is 15:00 among hours, and 00:15 beside 1230."""

    kind: str = "fraction"  # of a day, as spreadsheets keep it
    grain: int = 1  # what the last two digits of every hhmm or hhmmss are a multiple of

    @classmethod
    def shown_by(cls, text: pa.Array, counts: np.ndarray) -> "HourScale":
        """The coarsest scale that fits the distinct cells `text`, which occur `counts` times."""
        numbers = to_numbers(text)
        known = np.isfinite(numbers) & (counts > 0)
        for kind, pattern in (("hhmmss", r"^\d{5,6}$"), ("hhmm", r"^\d{3,4}$")):
            long = matches(text, pattern) & known
            if counts[long].sum() > 0.4 * counts.sum() or long.sum() > 2:
                return cls(kind, int(np.gcd.reduce([60, *(numbers[long] % 100).astype(int)])))
        if ((numbers[known] > 24) & (numbers[known] < 60)).sum() > 1:
            return cls("hhmm", int(np.gcd.reduce([60, *numbers[known].astype(int)])))
        return cls("hours" if (numbers[known] >= 1).any() else "fraction")

    def is_beyond(self, other: "HourScale") -> bool:
        """Whether this scale is finer, so that cells on it may have been mistaken for ones on the `other`."""
        return _CLOCK_KINDS.index(self.kind) > _CLOCK_KINDS.index(other.kind)

    def hours(self, numbers: np.ndarray, shown: "HourScale") -> np.ndarray:
        """Hours since midnight. `shown` is the table's own scale, which it keeps if this one does not fit its cells."""
        kind, distinct = self.kind, numbers[np.isfinite(numbers)]
        if self.is_beyond(shown):
            off_grain = len(distinct) > 12 if kind == "hours" else (distinct % 100 % self.grain).any()
            kind = shown.kind if off_grain else kind
        if kind == "hhmmss":
            return numbers // 10_000 + _sixtieths(numbers // 100) / 60 + _sixtieths(numbers) / 3600
        if kind == "hhmm":
            return numbers // 100 + _sixtieths(numbers) / 60
        return np.rint(numbers * 86_400) / 3600 if kind == "fraction" else numbers


def date_column(columns: pa.Table) -> str | None:
    """The column with whole dates. None if year, month and day have a column each."""
    names = columns.column_names
    if len(names) == 1:
        return names[0]
    if "year" in map(time_part, names):
        return None
    first = next((name for name in names if time_part(name) not in _CLOCK), names[0])
    return None if len(names) > 2 and (_numbers(columns[first][:100]) < 3000).any() else first


def join_parts(
    columns: pa.Table,
    read_dates: Callable[[Any], WallTimes],
    read_hours: Callable[[Any, np.ndarray], WallTimes],
    in_century: Callable[[np.ndarray, np.ndarray], np.ndarray],
    where: str,
) -> WallTimes:
    """Wall-clock times and their offsets, from a date column or year, month and day, and any hour, minute and second.

    The three functions are the parser's, which knows the source's conventions.
    """
    date = date_column(columns)
    parts = _columns_by_part(columns, date, where)
    days, offset = _from_calendar(parts) if date is None else read_dates(columns[date])
    if not is_dates(days):
        raise _unclear(columns, where)
    if date is None:
        days = in_century(days, _numbers(parts["year"]) < 100)
    if "hour" not in parts:
        return days, offset
    if "minute" not in parts:
        name = next((name for name in reversed(columns.column_names) if name != date), "")
        _refuse_periods(parts["hour"], name, days, where)
    hours, hour_offset = read_hours(parts["hour"], days)
    minute, second = (_numbers(parts[name]) if name in parts else 0.0 for name in _CLOCK[1:])
    midnights = days.astype("datetime64[D]")
    return midnights + into_day(hours, minute, second), offset if hour_offset is None else hour_offset


def _refuse_periods(column: pa.ChunkedArray, name: str, days: np.ndarray, where: str) -> None:
    """The half hours 1 to 48 would pass for 00:01 to 00:48."""
    if re.search(r":|\d ?[A-Za-z]", str(column[:1].to_pylist())):  # spares a pass over clock times
        return
    numbers = to_numbers(as_text(factorize(column)[1]))
    numbers = np.unique(numbers[np.isfinite(numbers)])
    if len(numbers) < 2 or not 25 < numbers[-1] <= 100 or (np.diff(numbers) != 1).any():
        return
    fills_days = (
        numbers[-1] in (46, 47, 48, 50, 95, 96, 100) and len(numbers) >= 46 and (days != days[0]).any()
    )
    if fills_days or re.search(_PERIOD, plain(name)):
        raise InputError(
            f"The column {name!r} of {where} seems to number the periods of a day, up to {numbers[-1]:.0f}, and "
            "holds no times of day. Turn them into times such as 00:30, or give each period a column of its own "
            "and use layout='days'."
        )


def _columns_by_part(columns: pa.Table, date: str | None, where: str) -> dict[str, pa.ChunkedArray]:
    """Columns by the part that they hold: by name, or failing that from the largest unit to the smallest."""
    roles = list(_CLOCK if date is not None else (*_CALENDAR, *_CLOCK))
    names = [name for name in columns.column_names if name != date]
    parts = {}
    for name in names:
        if time_part(name) == "dayofyear" and date is None:
            roles[1:3] = ["dayofyear"]
    for name in names:
        named = time_part(name)
        free = [role for role in roles if role not in parts and role not in map(time_part, names)]
        role = named if named in roles and named not in parts else next(iter(free), None)
        if role is None or name.lower().startswith(("week", "quarter")):
            raise _unclear(columns, where)
        parts[role] = columns[name]
    if set(parts) != set(roles[: len(parts)]):
        raise _unclear(columns, where)
    return parts


def _unclear(columns: pa.Table, where: str) -> InputError:
    return InputError(
        f"Cannot make a time of the columns {listing(columns.column_names)} of {where}. Give year, month, day, "
        "hour and minute in that order, or a date and an hour, or a time_format for the cells joined by spaces."
    )


def _numbers(column: pa.ChunkedArray) -> np.ndarray:
    if is_numeric(column):
        return decoded(column).cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)
    codes, distinct = factorize(column)
    return to_numbers(as_text(distinct))[codes]


def _from_calendar(parts: dict[str, pa.ChunkedArray]) -> WallTimes:
    year = _numbers(parts["year"])
    year = np.where(year < 100, year + np.where(year < 69, 2000, 1900), year)
    one = np.ones_like(year)
    if "dayofyear" in parts:
        day = _numbers(parts["dayofyear"])
        days_before = np.where((day >= 1) & (day < 367), day - 1, np.nan)
        return from_parts(year, one, one) + microseconds(days_before * DAY), None
    return from_parts(year, _months(parts["month"]), _numbers(parts["day"]) if "day" in parts else one), None


def _months(column: pa.ChunkedArray) -> np.ndarray:
    codes, distinct = factorize(column)
    days = [read_day(f"1 {month} 1970", "dmy") for month in as_text(distinct).to_pylist()]
    months = np.array(days, "datetime64[D]").astype("datetime64[M]")
    return np.where(np.isnat(months), np.nan, months.view(np.int64) + 1)[codes]


def clock_cells(column: pa.ChunkedArray) -> tuple[np.ndarray, pa.Array]:
    """As `factorize`, with the start of a span such as 07:00-08:00, and 07:30:00 for 07.30.00."""
    codes, distinct = factorize(column)
    return codes, _plain_clocks(as_text(distinct))


@remembered
def _plain_clocks(text: pa.Array) -> pa.Array:
    text = pc.replace_substring_regex(text, r"^(\d\d?:\d\d)(?: - |-)\d\d?:\d\d$", r"\1")
    return pc.replace_substring_regex(text, r"^(\d\d?)\.(\d\d)\.(\d\d)$", r"\1:\2:\3")


def _sixtieths(numbers: np.ndarray) -> np.ndarray:
    return np.where(numbers % 100 < 60, numbers % 100, np.nan)
