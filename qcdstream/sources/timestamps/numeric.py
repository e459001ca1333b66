"""Times in numbers: counters, epochs, spreadsheet days, dates such as 20240131, and a column for each part."""

import re
from collections.abc import Callable
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from qcdstream.errors import InputError
from qcdstream.sources.columns.cells import as_text, decoded, factorize, is_numeric, matches
from qcdstream.sources.columns.names import listing, time_part
from qcdstream.sources.timestamps.text import read_day, take_apart
from qcdstream.timestep import DATES, DAY, HOUR, NO_DATE, ONE_MONTH, SECOND, is_dates

_EPOCH_UNITS = {"epoch s": SECOND, "epoch ms": 1000, "epoch us": 1, "epoch ns": 0.001}
_LIKELY_SECONDS = (3e8, 4.2e9)  # 1979 to 2103
_EXCEL_EPOCH = 25569


_CALENDAR = ("year", "month", "day")
_CLOCK = ("hour", "minute", "second")

WallTimes = tuple[np.ndarray, np.ndarray | None]  # times as written, and their offsets from UTC


def find_scale(numbers: np.ndarray, name: str, time_format: str | None) -> str:
    """What the finite `numbers` of a time column count."""
    if time_format in ("number", "excel"):
        return time_format
    typical = float(np.median(np.abs(numbers))) if len(numbers) else 0.0
    if time_format == "epoch":
        return next(
            (unit for unit, size in _EPOCH_UNITS.items() if typical * size < 1e11 * SECOND), "epoch ns"
        )
    digits = len(str(int(typical)))
    if digits in (6, 8, 10, 12, 14) and 1800 <= typical // 10 ** (digits - 4) < 2100:
        dates = to_dates(np.unique(numbers), f"digits {digits}")
        if np.isnat(dates).mean() <= 0.02:
            return f"digits {digits}"
    for unit, size in _EPOCH_UNITS.items():
        if _LIKELY_SECONDS[0] <= typical * size / SECOND <= _LIKELY_SECONDS[1]:
            return unit
    if 30_000 < typical < 60_000 and re.search(r"date|datum|timestamp|fecha", name, re.IGNORECASE):
        return "excel"
    return "number"


def to_dates(numbers: np.ndarray, scale: str) -> np.ndarray:
    """NaT stands for a number that is no date on this scale."""
    if scale.startswith("digits"):
        padded = numbers * 10.0 ** (14 - int(scale[7:])) + (1e6 if scale == "digits 6" else 0)
        year, month, day, hour, minute, second = (
            padded // 10**power % size
            for power, size in ((10, np.inf), (8, 100), (6, 100), (4, 100), (2, 100), (0, 100))
        )
        year[(numbers % 1 != 0) | (year < 1000)] = np.nan
        return from_parts(year, month, day) + into_day(hour, minute, second)
    if (
        scale == "excel"
    ):  # days as floats are good to well under a millisecond, when printed to under a second
        return microseconds(np.rint((numbers - _EXCEL_EPOCH) * (DAY / SECOND)) * SECOND).view(DATES)
    size = _EPOCH_UNITS[scale]
    if numbers.dtype.kind == "i" and size <= 1:
        return (numbers // round(1 / size)).astype(np.int64).view(DATES)
    return microseconds(numbers * float(size)).view(DATES)


def microseconds(numbers: np.ndarray) -> np.ndarray:
    sane = np.abs(numbers) < 2**62
    return np.where(sane, np.rint(np.where(sane, numbers, 0)).astype(np.int64), np.iinfo(np.int64).min).view(
        "m8[us]"
    )


def from_parts(year: np.ndarray, month: np.ndarray, day: np.ndarray) -> np.ndarray:
    valid = (year >= 1) & (year <= 9999) & (month >= 1) & (month <= 12) & (day >= 1) & (day <= 31)
    valid &= (year % 1 == 0) & (month % 1 == 0) & (day % 1 == 0)
    months = np.where(valid, (year - 1970) * 12 + month - 1, 0).astype(np.int64).view("datetime64[M]")
    days = months + np.where(valid, day - 1, 0).astype(np.int64).view("timedelta64[D]")
    return np.where(valid & (days < months + ONE_MONTH), days.astype(DATES), NO_DATE)


def into_day(hour: np.ndarray, minute: np.ndarray | float = 0, second: np.ndarray | float = 0) -> np.ndarray:
    """Hour 24 is the midnight that ends the day."""
    valid = (hour >= 0) & (hour <= 24) & (minute >= 0) & (minute <= 60) & (second >= 0) & (second <= 60)
    return microseconds(np.where(valid, (hour * 3600 + minute * 60 + second) * SECOND, np.nan))


def to_numbers(text: pa.Array) -> np.ndarray:
    """NaN where the text is no number."""
    numeric = matches(text, r"^[-+]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?$")
    digits = pc.replace_substring(pc.if_else(numeric, text, None), ",", ".")
    return digits.cast(pa.float64()).to_numpy(zero_copy_only=False)


def date_column(columns: pa.Table) -> str | None:
    """The column with whole dates. None if year, month and day have a column each."""
    names = columns.column_names
    if len(names) == 1:
        return names[0]
    if "year" in map(time_part, names):
        return None
    first = next((name for name in names if time_part(name) not in _CLOCK), names[0])
    numbers = _numbers(columns[first][:100])
    return None if len(names) > 2 and (numbers < 3000).any() else first


def join_parts(columns: pa.Table, read_dates: Callable[[Any], WallTimes], where: str) -> WallTimes:
    date = date_column(columns)
    parts = _assign(columns, date, where)
    days, offset = _from_calendar(parts) if date is None else read_dates(columns[date])
    if not is_dates(days):
        raise _unclear(columns, where)
    if "hour" not in parts:
        return days, offset
    hours, hour_offset = _hours(parts["hour"])
    minute, second = (_numbers(parts[name]) if name in parts else 0.0 for name in _CLOCK[1:])
    midnights = days.astype("datetime64[D]")
    return midnights + into_day(hours, minute, second), offset if hour_offset is None else hour_offset


def _assign(columns: pa.Table, date: str | None, where: str) -> dict[str, pa.ChunkedArray]:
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
        return from_parts(year, one, one) + microseconds(
            np.where((day >= 1) & (day < 367), day - 1, np.nan) * DAY
        ), None
    return from_parts(year, _months(parts["month"]), _numbers(parts["day"]) if "day" in parts else one), None


def _months(column: pa.ChunkedArray) -> np.ndarray:
    codes, distinct = factorize(column)
    days = [read_day(f"1 {month} 1970", "dmy") for month in as_text(distinct).to_pylist()]
    months = np.array(days, "datetime64[D]").astype("datetime64[M]")
    return np.where(np.isnat(months), np.nan, months.view(np.int64) + 1)[codes]


def _hours(column: pa.ChunkedArray) -> WallTimes:
    """Hours from 7, 07:30, 0730, 7 PM, or a span such as 07:00-08:00."""
    codes, distinct = factorize(column)
    text = pc.replace_substring_regex(as_text(distinct), r"^(\d\d?:\d\d)(?: - |-)\d\d?:\d\d$", r"\1")
    text = pc.replace_substring_regex(text, r"^(\d\d?)\.(\d\d)\.(\d\d)$", r"\1:\2:\3")
    numbers = to_numbers(text)
    if matches(text, r"^\d{5,6}$")[codes].mean() > 0.4:
        numbers = numbers // 10_000 + _sixtieths(numbers // 100) / 60 + _sixtieths(numbers) / 3600
    elif matches(text, r"^\d{3,4}$")[codes].mean() > 0.4:
        numbers = numbers // 100 + _sixtieths(numbers) / 60
    elif np.nanmax(numbers, initial=0) < 1:  # a spreadsheet's fraction of a day
        numbers = np.rint(numbers * 86_400) / 3600
    spelled = take_apart(text)
    hours = np.where(np.isnan(numbers), spelled.clock / HOUR, numbers)
    return hours[codes], None if np.isnan(spelled.offset).all() else microseconds(spelled.offset)[codes]


def _sixtieths(numbers: np.ndarray) -> np.ndarray:
    return np.where(numbers % 100 < 60, numbers % 100, np.nan)
