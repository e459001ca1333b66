"""Times in numbers: counters, epochs, spreadsheet days, and dates such as 20240131."""

import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from qcdstream.sources.columns.cells import matches, remembered
from qcdstream.timestep import DATES, DAY, NO_DATE, ONE_MONTH, SECOND

_EPOCH_UNITS = {"epoch s": SECOND, "epoch ms": 1000, "epoch us": 1, "epoch ns": 0.001}
_LIKELY_SECONDS = (3e8, 4.2e9)  # 1979 to 2103
_EXCEL_EPOCH = 25569


def find_scale(numbers: np.ndarray, name: str, time_format: str | None) -> str:
    """What the finite `numbers` of a time column count.

    That is 'digits 8' for 20240131, and so on for other lengths; 'epoch s' to 'epoch ns'; 'excel' for a spreadsheet's
    days; or 'number' for a plain counter. They are told apart by the range that plausible dates have on each scale.
    """
    if time_format in ("number", "excel"):
        return time_format
    typical = float(np.median(np.abs(numbers))) if len(numbers) else 0.0
    if time_format == "epoch":
        return next(
            (unit for unit, size in _EPOCH_UNITS.items() if typical * size < 1e11 * SECOND), "epoch ns"
        )
    is_named = bool(re.search(r"date|datum|timestamp|fecha|yyyy", name, re.IGNORECASE))
    digits = len(str(int(typical)))
    if digits in (6, 8, 10, 12, 14) and 1000 <= (year := typical // 10 ** (digits - 4)) <= 2300:
        dates = to_dates(np.unique(numbers), f"digits {digits}")
        # A short run of counts or epoch seconds may look like dates of another age by chance.
        is_likely = (
            1800 <= year < 2100 or _passes_into_next_unit(numbers, digits) or (digits == 8 and is_named)
        )
        if np.isnat(dates).mean() <= 0.02 and is_likely:
            return f"digits {digits}"
    for unit, size in _EPOCH_UNITS.items():
        if _LIKELY_SECONDS[0] <= typical * size / SECOND <= _LIKELY_SECONDS[1]:
            return unit
    if 30_000 < typical < 60_000 and (
        is_named or (may_be_serial_dates(numbers) and _are_times_of_day(numbers))
    ):
        return "excel"
    return "number"


def may_be_serial_dates(numbers: np.ndarray) -> bool:
    """Whether they are all days of 1990 to 2035, as spreadsheets count them. Modified Julian dates are larger."""
    return bool(len(numbers)) and 32_874 <= numbers.min() <= numbers.max() < 49_675


def _are_times_of_day(numbers: np.ndarray) -> bool:
    """Whether the fractions are whole minutes of a day, some with more than three decimals: .04167 is 01:00."""
    minutes, thousandths = numbers % 1 * 1440, numbers % 1 * 1000
    are_minutes = np.abs(minutes - np.rint(minutes)) < 0.08
    return bool(are_minutes.all() and (np.abs(thousandths - np.rint(thousandths)) > 0.05).any())


def _passes_into_next_unit(numbers: np.ndarray, digits: int) -> bool:
    """Whether there are many, and they jump as dates do: from 0131 to 0201, or from hour 23 to the next day."""
    return len(np.unique(numbers)) >= 12 and len(np.unique(numbers // 10 ** max(2, digits - 8))) > 1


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
    if scale == "excel":  # days are seldom printed finely enough for parts of a second
        return microseconds(np.rint((numbers - _EXCEL_EPOCH) * (DAY / SECOND)) * SECOND).view(DATES)
    size = _EPOCH_UNITS[scale]
    if numbers.dtype.kind == "i" and size <= 1:
        return (numbers // round(1 / size)).astype(np.int64).view(DATES)
    return microseconds(numbers * float(size)).view(DATES)


def in_one_unit(numbers: np.ndarray, scale: str) -> np.ndarray:
    """Epoch times, all in the unit of `scale`. One in another unit is known by its size."""
    low, high = (seconds * SECOND / _EPOCH_UNITS[scale] for seconds in _LIKELY_SECONDS)
    if not len(numbers) or low <= np.fmin.reduce(numbers) <= np.fmax.reduce(numbers) <= high:
        return numbers
    for factor in (1e-9, 1e-6, 1e-3, 1e3, 1e6, 1e9):
        if (
            other := (numbers * factor >= low) & (numbers * factor <= high) & (numbers >= _LIKELY_SECONDS[0])
        ).any():
            numbers = np.where(
                other, numbers * factor if factor > 1 else numbers / round(1 / factor), numbers
            )
    return numbers


def microseconds(numbers: np.ndarray) -> np.ndarray:
    """Numbers of microseconds as timedelta64, with NaT for NaN and for what overflows."""
    sane = np.abs(numbers) < 2**62
    return np.where(sane, np.rint(np.where(sane, numbers, 0)).astype(np.int64), np.iinfo(np.int64).min).view(
        "m8[us]"
    )


def from_parts(year: np.ndarray, month: np.ndarray, day: np.ndarray) -> np.ndarray:
    """Dates, with NaT where there is no such day."""
    valid = (year >= 1) & (year <= 9999) & (month >= 1) & (month <= 12) & (day >= 1) & (day <= 31)
    valid &= (year % 1 == 0) & (month % 1 == 0) & (day % 1 == 0)
    months = np.where(valid, (year - 1970) * 12 + month - 1, 0).astype(np.int64).view("datetime64[M]")
    days = months + np.where(valid, day - 1, 0).astype(np.int64).view("timedelta64[D]")
    return np.where(valid & (days < months + ONE_MONTH), days.astype(DATES), NO_DATE)


def into_day(hour: np.ndarray, minute: np.ndarray | float = 0, second: np.ndarray | float = 0) -> np.ndarray:
    """The time since midnight, or NaT. Hour 24 is the midnight that ends the day."""
    valid = (hour >= 0) & (hour <= 24) & (minute >= 0) & (minute <= 60) & (second >= 0) & (second <= 60)
    return microseconds(np.where(valid, (hour * 3600 + minute * 60 + second) * SECOND, np.nan))


@remembered
def to_numbers(text: pa.Array) -> np.ndarray:
    """NaN where the text is no number."""
    numeric = matches(text, r"^[-+]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?$")
    digits = pc.replace_substring(pc.if_else(numeric, text, None), ",", ".")
    return digits.cast(pa.float64()).to_numpy(zero_copy_only=False)
