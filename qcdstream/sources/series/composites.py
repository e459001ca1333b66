"""Steps that start again each year or month: satellite composites of 8 or 16 days, pentads, dekads and half months."""

from collections.abc import Iterator

import numpy as np

from qcdstream.timestep import DATES, DAY, Step, is_dates, to_ticks

_FEWEST_DATES = 3
_SHORTEST, _LONGEST = 4, 32  # days
_LEAP_DAY = 59  # counted from 0
# The days of a month on which its parts begin or end, by their usual length. 31 stands for its last day.
_PARTS_OF_A_MONTH = (
    (15, (1, 16)),
    (15, (1, 15)),
    (15, (15, 31)),
    (10, (1, 11, 21)),
    (10, (10, 20, 31)),
    (5, (1, 6, 11, 16, 21, 26)),
)


def composite_dates(observed: np.ndarray) -> tuple[Step, np.ndarray] | None:
    """The usual step, and every date from the first to the last, if the sorted `observed` follow such a calendar."""
    if not is_dates(observed) or len(observed) < _FEWEST_DATES:
        return None
    jumps = np.diff(to_ticks(observed))
    if (jumps % DAY).any() or np.median(jumps) < _SHORTEST * DAY:
        return None
    days = observed.astype("datetime64[D]")
    for size, dates in _calendars(days):
        dates = dates[(dates >= days[0]) & (dates <= days[-1])]
        if 2 * len(days) > len(dates) and np.isin(days, dates).all():
            return Step(size * DAY, "us"), (dates + (observed[0] - days[0])).astype(DATES)
    return None


def _calendars(days: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    every = np.arange(days[0], days[-1] + 1)
    into_year = (every - every.astype("datetime64[Y]")).astype(int)
    lengths, counts = np.unique(np.diff(days).astype(int), return_counts=True)
    for size in lengths[np.argsort(-counts)][:2].tolist():
        if _SHORTEST <= size <= _LONGEST:
            # By the day of the year, as MODIS does, or by the same dates in leap years too.
            years = every.astype("datetime64[Y]")
            is_leap = ((years + 1).astype("datetime64[D]") - years).astype(int) == 366
            for counted in (into_year, into_year - (is_leap & (into_year > _LEAP_DAY))):
                is_start = (counted % size == counted[0] % size) & (np.diff(counted, append=-1) != 0)
                yield size, every[is_start]
    day = (every - every.astype("datetime64[M]")).astype(int) + 1
    is_last = (every + 1).astype("datetime64[M]") != every.astype("datetime64[M]")
    for size, starts in _PARTS_OF_A_MONTH:
        yield size, every[np.isin(day, starts) | (is_last & (31 in starts))]
