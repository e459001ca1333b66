"""When each step is, for the views that care."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from qcdstream.caching import cached_property
from qcdstream.errors import InputError

_DAY = np.timedelta64(1, "D")
N_HOURS, N_WEEKDAYS, N_MONTHS = 24, 7, 12
# The cells of the calendar: hours of weekdays, hours of weekends, days of the week, months.
HOURS = slice(0, 2 * N_HOURS)
WEEKDAYS = slice(HOURS.stop, HOURS.stop + N_WEEKDAYS)
MONTHS = slice(WEEKDAYS.stop, WEEKDAYS.stop + N_MONTHS)
N_CELLS = MONTHS.stop


@dataclass(frozen=True)
class Timeline:
    times: np.ndarray  # dates, in UTC where `zone` is known, or numbers
    zone: str | None = None

    def __getitem__(self, steps: slice) -> Self:
        return type(self)(self.times[steps], self.zone)

    @property
    def has_dates(self) -> bool:
        return self.times.dtype.kind == "M"

    @cached_property
    def local(self) -> pd.DatetimeIndex:
        """Daily times are local dates already."""
        dates = pd.DatetimeIndex(self.times)
        return dates.tz_localize("UTC").tz_convert(self.zone) if self.zone and self._step < _DAY else dates

    @cached_property
    def cells(self) -> np.ndarray:
        """(step, 3): each step's cell among the hours, the weekdays and the months. No rows without dates."""
        if not self.has_dates:
            return np.empty((0, 3), np.uint8)
        local = self.local
        hours = local.hour + N_HOURS * (local.day_of_week >= 5)
        cells = np.column_stack([hours, WEEKDAYS.start + local.day_of_week, MONTHS.start + local.month - 1])
        return np.ascontiguousarray(cells, np.uint8)

    @property
    def cycles(self) -> list[slice]:
        """The cells of each cycle that the steps resolve, and that comes round twice."""
        if not self.has_dates:
            return []
        step, span = self._step, self.times[-1] - self.times[0] + self._step
        found = [
            (HOURS, step < _DAY and span >= 2 * _DAY),
            (WEEKDAYS, step <= _DAY and span >= 14 * _DAY),
            (MONTHS, step <= 92 * _DAY and span >= 720 * _DAY),
        ]
        return [cells for cells, is_seen in found if is_seen]

    @cached_property
    def _step(self) -> np.timedelta64:
        return np.diff(self.times).min()

    def find(self, moments: np.ndarray) -> np.ndarray:
        """The step at each of `moments`, or -1."""
        if (moments.dtype.kind == "M") != self.has_dates:
            return np.full(len(moments), -1)
        return pd.Index(self.times).get_indexer(moments)


def need_cycles(timeline: Timeline) -> None:
    if not timeline.cycles:
        lack = "these times hold no such cycle twice" if timeline.has_dates else "these series have no dates"
        raise InputError(
            f"The view 'calendar' compares days, weeks or years, and {lack}. Give a longer record with dates, "
            "or leave that view out."
        )
