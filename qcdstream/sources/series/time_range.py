"""Which stretch of time is read: `start`, `end`, `last`, `as_of`, and stray dates."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from qcdstream.errors import InputError, warn
from qcdstream.settings.input import InputOptions, TimeOptions
from qcdstream.timestep import DAY, is_dates, parse_step, spell, to_ticks

_TICK = np.timedelta64(1, "us")
_AGES = 3000 * 365 * DAY
_STRAY_SHARE = 0.01  # of the distinct times, at either end
_STRAY_STEPS = 100  # the least distance from the rest


class InvalidBoundError(InputError):
    """The `option` that bounds the window is not a time of the source's kind."""

    def __init__(self, message: str, option: str = "") -> None:
        super().__init__(message)
        self.option = option


@dataclass(frozen=True)
class TimeRange:
    """The first and last time to keep. None leaves that side open."""

    first: Any = None
    last: Any = None
    held_until: Any = None  # under hold: the start that was asked for. Earlier readings only last into it

    @property
    def is_open(self) -> bool:
        return self.first is None and self.last is None

    def holds(self, stamps: np.ndarray) -> np.ndarray:
        inside = np.ones(len(stamps), bool)
        if self.first is not None:
            inside &= stamps >= self.first
        if self.last is not None:
            inside &= stamps <= self.last
        return inside


def needs_newest(options: TimeOptions) -> bool:
    """Whether the window depends on the newest reading."""
    return options.last is not None and options.as_of is None and options.end is None


def find_time_range(options: InputOptions, *, dates: bool, observed: np.ndarray | None = None) -> TimeRange:
    """The window that `options` ask for. `observed`, the sorted distinct times, serves `needs_newest`."""
    first = None if options.start is None else _bound(options, "start", dates)
    ending = "end" if options.as_of is None else "as_of"
    last = None if getattr(options, ending) is None else _bound(options, ending, dates)
    if options.last is not None:
        if last is None:
            assert observed is not None
            last = without_strays(observed, TimeRange(first=observed[0]))[-1]
        first = _count_back(last, options.last, dates)
    if first is not None and last is not None and first > last:
        raise InputError(f"start={options.start!r} is later than {ending}={getattr(options, ending)!r}.")
    if first is None or (hold := longest_hold(options, dates)) is None:
        return TimeRange(first, last)
    if not dates:
        return TimeRange(max(first - hold, -1e300), last, first)
    return TimeRange(first - np.timedelta64(int(min(hold, _AGES)), "us"), last, first)


def length_in_ticks(text: str, option: str, dates: bool) -> float:
    step = parse_step(text, option, dates=dates)
    return step.size * (31 * DAY if step.unit == "month" else 1)


def longest_hold(options: InputOptions, dates: bool) -> float | None:
    """In ticks, and infinite where there is no limit. None if values are not held."""
    if isinstance(options.hold, str):
        return length_in_ticks(options.hold, "hold", dates)
    return np.inf if options.hold else None


def times_on_grid(observed: np.ndarray, window: TimeRange, options: InputOptions) -> np.ndarray:
    """The sorted times that need a slot on the grid. Values held from before the window make its start one of them."""
    if (start := window.held_until) is None:
        return observed
    inside = observed[observed >= start]
    if len(inside) == len(observed) or not options.resample:
        return inside
    return np.union1d(np.array([start]).astype(observed.dtype if is_dates(observed) else float), inside)


def nothing_inside(options: TimeOptions, observed: np.ndarray) -> InputError:
    given = {name: getattr(options, name) for name in ("start", "end", "last", "as_of")}
    asked = ", ".join(f"{name}={value!r}" for name, value in given.items() if value is not None)
    span = (
        f"The readings run from {spell(observed.min())} to {spell(observed.max())}. " if len(observed) else ""
    )
    return InputError(f"No reading lies within {asked}. {span}Widen the window.")


def without_strays(observed: np.ndarray, window: TimeRange, *, quietly: bool = False) -> np.ndarray:
    """The sorted times without the few that lie further from the rest than the rest is long, as 1970 may.

    It warns of them, unless `quietly`. A side that `window` closes is left alone, as the user has chosen it.
    """
    few = max(min(2, (len(observed) - 2) // 4), int(len(observed) * _STRAY_SHARE), 1)
    if len(observed) < 5:
        return observed
    ticks = to_ticks(observed)
    jumps = np.diff(ticks)
    far = jumps > ticks[-1 - few] - ticks[few]
    if not far.any():
        return observed
    far &= jumps > _STRAY_STEPS * np.median(jumps)
    early = np.flatnonzero(far[:few] & (window.first is None))
    late = np.flatnonzero(far[-few:] & (window.last is None))
    begin = early[-1] + 1 if len(early) else 0
    stop = len(observed) - few + late[0] if len(late) else len(observed)
    strays = [*observed[:begin], *observed[stop:]]
    if strays and not quietly:
        warn(
            f"Left out the readings at {some_of(strays)}: all others lie between {spell(observed[begin])} "
            f"and {spell(observed[stop - 1])}. Give start and end to choose the span yourself."
        )
    return observed[begin:stop]


def some_of(times: Any) -> str:
    return ", ".join(map(spell, times[:3])) + f" and {len(times) - 3:,} more" * (len(times) > 3)


def _bound(options: TimeOptions, name: str, dates: bool) -> Any:
    text = getattr(options, name).strip()
    try:
        return _date(text, options.timezone, closing=name != "start") if dates else _number(text)
    except ValueError:
        wanted = "a date such as 2024-01-31 or 2024-01-31T12:00" if dates else "a number, as the times are"
        raise InvalidBoundError(f"Invalid {name}={text!r}: give {wanted}.", name) from None


def _number(text: str) -> float:
    if not np.isfinite(number := float(text)):
        raise ValueError(text)
    return number


def _date(text: str, timezone: str | None, *, closing: bool) -> np.datetime64:
    if not re.match(r"\d{4}($|[-/]\d|\d{4})", text):  # 01/02/2024 could be either of two days
        raise ValueError(text)
    moment = pd.Timestamp(text).as_unit("us")
    whole_period = closing and re.fullmatch(r"[\d/-]{4,10}", text)
    if whole_period:
        moment = (pd.Period(text) + 1).start_time.as_unit("us")
    if moment.tz is None and timezone:
        moment = moment.tz_localize(timezone, ambiguous=not closing, nonexistent="shift_forward")
    stamp = (moment if moment.tz is None else moment.tz_convert(None)).to_datetime64()
    return stamp - _TICK if whole_period else stamp


def _count_back(last: Any, length: str, dates: bool) -> Any:
    """The first time of a stretch that ends with `last`."""
    step = parse_step(length, "last", dates=dates)
    if not dates:
        return last - step.size * (1 - 1e-12)
    if step.unit == "month":
        return (pd.Timestamp(last + _TICK) - pd.DateOffset(months=int(step.size))).to_datetime64()
    return last + _TICK - np.timedelta64(int(step.size), "us")
