"""How the times of a source are written. It is detected once, and holds for all its tables."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyarrow as pa

from qcdstream.sources.columns import cells
from qcdstream.sources.timestamps import numeric
from qcdstream.sources.timestamps.numeric import to_numbers
from qcdstream.sources.timestamps.parts import HourScale


@dataclass(frozen=True)
class TimeColumns:
    """The time columns of a batch of rows."""

    cells: pa.Table
    where: str
    owners: Sequence[Any] = ()  # columns or constants that tell each row's series, for the repeated hour
    zones: pa.ChunkedArray | None = None  # a column of zones, such as EST, +09:00 or Asia/Tokyo
    elapsed: np.ndarray | None = None  # time since the moment that the cells give
    have_readings: Callable[[np.ndarray], bool] = lambda rows: True  # whether any of these rows does


@dataclass(frozen=True)
class TimeConventions:
    time_format: str | None = None
    timezone: str | None = None
    order: str = "dmy"
    order_in_words: str = ""  # empty where it makes no difference
    scale: str | None = None  # for a column that is not dates already
    is_native: bool = False  # the columns have a type of dates, so nothing is parsed
    clock: HourScale = field(default_factory=HourScale)
    # The one time of day of daily readings. They keep their local dates: in UTC, days last 23 to 25 hours.
    daily_at: int | None = None
    short_years: tuple[int, ...] = ()  # two-digit years, once they have shown that the usual century is wrong

    @property
    def gives_dates(self) -> bool:
        return self.scale not in ("number", "time of day")


class Revision(Exception):
    """A later batch has shown what the first could not. Whatever was read must be read again."""

    def __init__(self, conventions: TimeConventions) -> None:
        super().__init__(conventions)
        self.conventions = conventions


def holds_dates(column: pa.ChunkedArray | pa.Array) -> bool:
    """Whether its type is one of dates or time stamps."""
    kind = cells.value_type(column)
    return bool(pa.types.is_timestamp(kind) or pa.types.is_date(kind))


def scale_of(column: pa.ChunkedArray, name: str, time_format: str | None, *, alone: bool) -> str | None:
    """What a time column counts, as `find_scale` names it, or 'time of day'. None if it holds or spells dates.

    It is `alone` if no other column adds to the time.
    """
    if holds_dates(column) or "%" in (time_format or ""):
        return None
    if pa.types.is_duration(cells.value_type(column)):
        return "number"
    text = cells.as_text(cells.factorize(column)[1][:100_000])
    text = text.filter(~cells.is_gap(text))
    numbers = to_numbers(text)
    if not len(text):
        return None
    if np.isfinite(numbers).mean() >= 0.5:
        scale = numeric.find_scale(numbers[np.isfinite(numbers)], name, time_format)
        return "excel" if scale == "number" and not alone and 3e4 < np.nanmedian(numbers) < 6e4 else scale
    return (
        "time of day" if alone and cells.matches(text, r"(?i)^\d+:\d\d[\d:., apm]*$").mean() > 0.5 else None
    )
