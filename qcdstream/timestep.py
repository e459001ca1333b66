"""Lengths of time: reading them from options, and giving equal ones one name."""

import re
from dataclasses import dataclass

import numpy as np

from qcdstream.errors import InputError

# Dates are datetime64[us] throughout: nanoseconds would overflow on a stray year 9999.
DATES = np.dtype("datetime64[us]")
NO_DATE = np.datetime64("NaT", "us")
ONE_DAY = np.timedelta64(1, "D")
ONE_MONTH = np.timedelta64(1, "M")
SECOND = 1_000_000
HOUR = 3600 * SECOND
DAY = 24 * HOUR

_NAMED = {"D": DAY, "h": HOUR, "min": 60 * SECOND, "s": SECOND, "ms": 1000, "us": 1}
_MICROSECONDS = {
    spelling: length
    for spellings, length in {
        "w week weeks": 7 * DAY,
        "d day days": DAY,
        "h hr hour hours": HOUR,
        "t min mins minute minutes": 60 * SECOND,
        "s sec second seconds": SECOND,
        "ms millisecond milliseconds": 1000,
        "us microsecond microseconds": 1,
    }.items()
    for spelling in spellings.split()
}
_MONTHS = {
    "MS": 1,
    "ME": 1,
    "mo": 1,
    "month": 1,
    "months": 1,
    "QS": 3,
    "YS": 12,
    "y": 12,
    "year": 12,
    "years": 12,
}


@dataclass(frozen=True)
class Step:
    """A number of microseconds, of calendar months, or of the units of a numeric time."""

    size: float
    unit: str  # "us", "month" or "number"

    def __str__(self) -> str:
        if self.unit == "month":
            return f"{self.size}MS"
        if self.unit == "number":
            return str(int(self.size)) if self.size == int(self.size) else f"{self.size:.6g}"
        name = next(name for name, length in _NAMED.items() if self.size % length == 0)
        return f"{self.size // _NAMED[name]}{name}"


def parse_step(text: str, option: str, *, dates: bool) -> Step:
    """Read the value of `option` as a length of time.

    >>> str(parse_step("60 minutes", "resample", dates=True))
    '1h'
    """
    match = re.fullmatch(r"(\d+\.?\d*|\.\d+)?\s*([A-Za-z]*)", text.strip())
    count, unit = (float(match[1] or 1), match[2]) if match and match[0] else (0.0, "")
    if not dates:
        if count > 0 and not unit:
            return Step(int(count) if count.is_integer() else count, "number")
        raise InputError(
            f"Invalid {option}={text!r}: the times are plain numbers, so give a positive number such as 10."
        )
    months = _MONTHS.get(unit, _MONTHS.get(unit.lower(), 0)) * count
    if 1 <= months < 1e5 and months.is_integer():
        return Step(int(months), "month")
    length = 0 if unit in _MONTHS else round(_MICROSECONDS.get(unit.lower(), 0) * count)
    if 0 < length < 2**60:
        return Step(length, "us")
    raise InputError(f"Invalid {option}={text!r}: give a length such as 30s, 15min, 1h, 90d, 2w or 1month.")


def is_dates(stamps: np.ndarray) -> bool:
    return stamps.dtype.kind == "M"


def to_ticks(stamps: np.ndarray) -> np.ndarray:
    """Microseconds since 1970 for dates. Numbers stay as they are."""
    return stamps.view(np.int64) if is_dates(stamps) else stamps


def to_months(dates: np.ndarray) -> np.ndarray:
    return dates.astype("datetime64[M]").view(np.int64)


def spell(stamp: np.generic) -> str:
    """A time as it is shown in messages."""
    if isinstance(stamp, np.datetime64):
        return str(np.datetime_as_string(stamp, unit="auto")).replace("T", " ")
    return f"{stamp:.15g}" if isinstance(stamp, np.floating) else str(stamp)
