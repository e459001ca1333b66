"""Shapes in which times or ids lie along the columns. Each turns its tables into long ones."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
import pyarrow as pa

from qcdstream.errors import InputError
from qcdstream.sources.columns.names import listing
from qcdstream.sources.description.column_times import (
    MINUTES_A_DAY,
    dated_columns,
    find_runs,
    groups_beside,
    month_columns,
    tags_with_times,
)
from qcdstream.sources.description.derived_tables import Melted, Melting
from qcdstream.sources.formats.base import Table

ELAPSED = "time since midnight"
HOUR_COLUMN, DAY_COLUMN, MONTH_COLUMN, TIME_COLUMN = "hour of day", "day of month", "month", "time of column"
ROW_COLUMN, TAG_COLUMN, TAG_TIME = "row number", "name of tag", "time of tag"


@dataclass(frozen=True)
class Shape:
    """`series` and `time` are the columns that a shape settles."""

    series: tuple[str, ...] = ()
    time: tuple[str, ...] = ()

    def __str__(self) -> str:
        return ""

    def apply(self, table: Table) -> Table:
        return table


@dataclass(frozen=True)
class Plain(Shape):
    """A row has one time."""

    kind: Literal["plain"] = "plain"


@dataclass(frozen=True)
class TimePairs(Shape):
    """Each tag has a time column of its own, before its values."""

    columns: tuple[str, ...] = ()  # of times, where their names do not tell
    kind: Literal["pairs"] = "pairs"

    def __str__(self) -> str:
        return "a time column for each tag"

    def apply(self, table: Table) -> Table:
        if not (tags := tags_with_times(table.stored, self.columns)):
            raise _unlike(table, "the times of each tag")
        names = [
            TAG_TIME,
            "value",
            *(f"flag {number}" for number in range(1, min(map(len, tags.values())) - 1)),
        ]
        groups = {name: [columns[at] for columns in tags.values()] for at, name in enumerate(names)}
        return Melted(table, Melting(TAG_COLUMN, pa.array(tags), groups))


@dataclass(frozen=True)
class TwoLevels(Shape):
    level: int = 0  # of the ids
    kind: Literal["levels"] = "levels"

    def __str__(self) -> str:
        return "a header of several levels"

    def apply(self, table: Table) -> Table:
        if table.levels is None:
            return table
        names = table.levels.names
        level = names.index(self.series[0]) if self.series[0] in names else self.level
        cells: dict[tuple[str, str], str] = {}
        for column, labels in table.levels.labels.items():
            variable = "_".join(label for index, label in enumerate(labels) if index != level and label)
            if cells.setdefault((labels[level], variable), column) != column:
                raise InputError(f"{table.name} has more than one column for {listing(labels)}. Rename one.")
        ids, variables = (list(dict.fromkeys(labels)) for labels in zip(*cells, strict=True))
        groups = {variable: [cells.get((name, variable)) for name in ids] for variable in variables}
        return Melted(table, Melting(self.series[0], pa.array(ids), groups))


@dataclass(frozen=True)
class DayRows(Shape):
    step: int | None = None  # in minutes
    has_zone: bool = False
    kind: Literal["days"] = "days"

    def __str__(self) -> str:
        return "a row a day"

    def apply(self, table: Table) -> Table:
        runs = find_runs(table.stored)
        if not runs or (minutes := runs[0].minutes(self.step)) is None:
            raise _unlike(table, "the times of a day")
        groups, order = groups_beside(runs, table.stored), np.argsort(minutes).tolist()
        if self.time[-1] == ELAPSED:  # a day has 23 to 25 hours
            spare = [at for at in order if minutes[at] - min(minutes) >= MINUTES_A_DAY - 60]
            return Melted(
                table, Melting(ELAPSED, pa.array(np.array(minutes, "m8[m]").astype("m8[us]")), groups, spare)
            )
        if max(minutes) > MINUTES_A_DAY and not runs[0].has_spare_hour:
            raise InputError(
                f"The columns of {table.name} run past midnight, unlike those before. Read it apart."
            )
        clocks = pa.array([f"{minute // 60:02}:{minute % 60:02}" for minute in minutes])
        if runs[0].has_spare_hour:
            refusal = (
                f"{table.name} has readings for a 25th hour, as when clocks go back. Give the zone as timezone, "
                "and begin the source with a table that has those columns."
            )
            return Melted(
                table, Melting(HOUR_COLUMN, clocks, groups, order[len(order) * 24 // 25 :], refusal)
            )
        # The hour that clocks skip is left empty.
        spare = [at for at in order if minutes[at] <= 4 * 60] if self.has_zone else []
        return Melted(table, Melting(HOUR_COLUMN, clocks, groups, spare))


@dataclass(frozen=True)
class MonthRows(Shape):
    kind: Literal["months"] = "months"

    def __str__(self) -> str:
        return "a row a month"

    def apply(self, table: Table) -> Table:
        runs = find_runs(table.stored)
        if not runs or not runs[0].is_a_month:
            raise _unlike(table, "the days of a month")
        spare = [at for at, day in enumerate(runs[0].numbers) if day > 28]
        return Melted(
            table, Melting(DAY_COLUMN, pa.array(runs[0].numbers), groups_beside(runs, table.stored), spare)
        )


@dataclass(frozen=True)
class YearRows(Shape):
    kind: Literal["years"] = "years"

    def __str__(self) -> str:
        return "a row a year"

    def apply(self, table: Table) -> Table:
        if not (months := month_columns(table.stored)):
            raise _unlike(table, "the months of a year")
        return Melted(table, Melting(MONTH_COLUMN, pa.array(range(1, 13)), {"value": months}))


@dataclass(frozen=True)
class SeriesRows(Shape):
    named_by: str = "place"  # or "date", or "number": what gives the time of a column
    others: tuple[str, ...] = ()  # columns that hold no readings
    class_column: str | None = None
    is_alone: bool = True  # the source has no other table, so row numbers suffice as ids
    kind: Literal["series"] = "series"

    def __str__(self) -> str:
        return "a row a series"

    def apply(self, table: Table) -> Table:
        free = [name for name in table.stored if name not in self.others]
        groups: Mapping[str, Sequence[str | None]] = {"value": free}
        labels: list[str] | list[int] = list(range(len(free)))
        if self.named_by == "date":
            dated = dated_columns(free)
            groups, labels = {"value": list(dated)}, list(dated.values())
        elif self.named_by == "number" and (runs := find_runs(free)):
            groups, labels = groups_beside(runs, free), runs[0].numbers
            if runs[0].is_clock:
                labels = [f"{minute // 60}:{minute % 60:02}" for minute in runs[0].minutes() or ()]
        elif self.named_by == "number":
            labels = []
        if not labels:
            raise _unlike(table, "times")
        prefix = "" if self.is_alone else f"{table.origin.stem}_"
        numbering = (ROW_COLUMN, prefix) if self.series == (ROW_COLUMN,) else None
        renamed = {self.class_column: "class"} if self.class_column else {}
        melting = Melting(
            TIME_COLUMN,
            pa.array(labels),
            groups,
            numbering=numbering,
            renamed=renamed,
            has_footer=table.is_text,
        )
        return Melted(table, melting)


def _unlike(table: Table, what: str) -> InputError:
    return InputError(
        f"{table.name} has no columns for {what}. It has: {listing(table.columns)}. "
        "Give the right layout, or leave it out of the source."
    )
