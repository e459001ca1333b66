"""The century of two-digit years. They are first read as 1969 to 2068, and moved if the record shows otherwise."""

import datetime
from collections.abc import Collection
from itertools import pairwise

import numpy as np

USUAL_FIRST_YEAR = 1969
_NEAR = 10  # years


def years_of(stamps: np.ndarray) -> np.ndarray:
    return stamps.astype("datetime64[Y]").view(np.int64) + 1970


def usual_year(short: int) -> int:
    """The year from 1969 to 2068 that ends in these two digits."""
    return USUAL_FIRST_YEAR + (short - USUAL_FIRST_YEAR) % 100


def placed(years: Collection[int]) -> dict[int, int]:
    """The year that each of a source's two-digit years stands for.

    >>> placed([68, 69]), placed([99, 0]), placed([70, 20])
    ({68: 1968, 69: 1969}, {0: 2000, 99: 1999}, {20: 2020, 70: 1970})
    """
    first = first_year(years)
    return {year: first + (year - first) % 100 for year in sorted(years)}


def first_year(years: Collection[int]) -> int:
    """The first of the hundred years in which these two-digit `years` lie.

    That is 1969, unless it would put some of them over ten years from now. Then the hundred years begin after a long
    break in the record, so that 50 to 99 are read as 1950 to 1999.
    """
    now = datetime.date.today().year
    usual = sorted(map(usual_year, years))
    if not usual or usual[-1] <= now + _NEAR:
        return USUAL_FIRST_YEAR
    breaks = {later: later - earlier for earlier, later in pairwise(usual)}
    if (around := usual[0] + 100 - usual[-1]) <= _NEAR:  # the record runs on from 68 to 69
        start = max(breaks, key=lambda year: (breaks[year], -abs(year - now - 1)))
        return start - 100 if breaks[start] >= around else USUAL_FIRST_YEAR
    start = max((year for year, length in breaks.items() if length > _NEAR), default=usual[0])
    return start - 100 if start > now else USUAL_FIRST_YEAR


def moved(stamps: np.ndarray, is_short: np.ndarray, first: int) -> np.ndarray:
    """`stamps`, with those whose year had two digits in the hundred years from `first`."""
    if first == USUAL_FIRST_YEAR:
        return stamps
    months = stamps.astype("datetime64[M]")
    centuries = np.where(is_short & ~np.isnat(stamps), (years_of(stamps) - first) // 100, 0)
    return months - (1200 * centuries).astype("m8[M]") + (stamps - months)


def doubt(years: Collection[int]) -> str | None:
    """A warning, if the years as they were placed fill a whole century or reach far into the future."""
    taken = placed(years).values()
    if not taken or (len(taken) < 100 and max(taken) <= datetime.date.today().year + _NEAR):
        return None
    return (
        f"Years of two digits were read as {min(taken)} to {max(taken)}. If the century is wrong, write them "
        "with four digits."
    )
