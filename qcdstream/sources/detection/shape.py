"""Telling from a table's first rows whether times or ids lie along its columns."""

import re
from collections import Counter

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from qcdstream.errors import Ambiguity, InputError
from qcdstream.settings.input import ColumnOptions
from qcdstream.sources.columns import cells
from qcdstream.sources.columns.flags import find_flags
from qcdstream.sources.columns.names import (
    listing,
    lookup,
    match,
    names_id,
    names_measurement,
    names_row_number,
    names_variable,
    time_part,
)
from qcdstream.sources.columns.notices import warn
from qcdstream.sources.description.column_times import (
    MINUTES_A_DAY,
    ColumnRun,
    dated_columns,
    find_runs,
    groups_beside,
    month_columns,
    tags_with_times,
)
from qcdstream.sources.description.model import AnyShape
from qcdstream.sources.description.shapes import (
    DAY_COLUMN,
    ELAPSED,
    HOUR_COLUMN,
    MONTH_COLUMN,
    ROW_COLUMN,
    TAG_COLUMN,
    TAG_TIME,
    TIME_COLUMN,
    DayRows,
    MonthRows,
    Plain,
    SeriesRows,
    TimePairs,
    TwoLevels,
    YearRows,
)
from qcdstream.sources.detection.keys import time_among
from qcdstream.sources.detection.sample import SourceSample
from qcdstream.sources.formats.base import UNNAMED, Table
from qcdstream.sources.formats.multiindex import Levels
from qcdstream.sources.timestamps.numeric import find_scale

_LEAST_STEPS = 20  # of a row that is taken as a series without being told


def find_shape(sample: SourceSample, options: ColumnOptions, *, n_tables: int, has_zone: bool) -> AnyShape:
    table = sample.table
    if table.levels and table.levels.labels:
        level = _level_of_ids(table.levels, options, table.name)
        return TwoLevels(series=(table.levels.names[level],), level=level)
    if pairs := _time_pairs(sample, options):
        return pairs
    if options.layout == "wide":
        return Plain()
    runs = find_runs(table.stored)
    picked = set(match(options.variables or [], table.stored).values()) | {options.value_column}
    if runs and picked & set(runs[0].columns) and options.layout not in ("days", "rows"):
        return Plain()
    shape = None if options.layout == "rows" else _period_rows(sample, runs, options, has_zone)
    if shape is None and options.layout == "days":
        raise InputError(
            f"With layout='days', {table.name} needs a date, and columns for the times of a day: 24, 48 or 96 "
            f"numbered ones, or names such as 00:30. It has: {listing(table.columns)}."
        )
    return shape or _series_rows(sample, runs, options, n_tables) or Plain()


def _time_pairs(sample: SourceSample, options: ColumnOptions) -> TimePairs | None:
    """Each tag is a series, or a variable where something else names the series."""
    table = sample.table
    unnamed = () if tags_with_times(table.stored) or options.series else _alike_time_columns(sample)
    tags = tags_with_times(table.stored, unnamed)
    first = next(iter(tags.values()), [])
    if not tags or options.variable_column or options.value_column or len(options.time or ()) > 1:
        return None
    if not all(sample.kind(time) in ("instant", "date", "number", "empty") for time, *_ in tags.values()):
        return None
    if any(sample.kind(value) in ("instant", "date", "clock") for _, value, *_ in tags.values()):
        return None
    times, asked = (
        table.find(options.time, "time"),
        set(match(options.variables or [], table.stored).values()),
    )
    if times and (
        not any(times[0] == group[0] for group in tags.values())
        or any(times[0] == group[0] and set() < asked <= set(group) for group in tags.values())
    ):
        return None
    if len(first) > 2 and len(find_flags(first[2:])) < len(first) - 2:  # several values for each time
        if any(not sample.rows[first[0]].equals(sample.rows[time]) for time, *_ in tags.values()):
            raise InputError(
                f"{table.name} has several time columns, such as {listing(group[0] for group in tags.values())}, "
                "each with several columns of values. Give one as time, and its own columns as variables."
            )
        return None
    leading = table.stored[: min(map(table.stored.index, first))]
    has_ids = options.series or "series" in table.origin.fields or options.layout == "long"
    is_variable = has_ids or (options.layout != "wide" and (asked - {None} or any(map(names_id, leading))))
    return TimePairs(() if is_variable else (TAG_COLUMN,), (TAG_TIME,), unnamed)


def _alike_time_columns(sample: SourceSample) -> tuple[str, ...]:
    """Those of a table that begins with one, if they are named alike: t1 and t2, X_a and X_b, or not at all."""
    names = sample.table.stored
    if len(names) < 4 or sample.kind(names[0]) not in ("instant", "date"):
        return ()
    second = next((at for at in (2, 3) if sample.kind(names[at]) == sample.kind(names[0])), None)
    times = [name for name in names[::second] if sample.kind(name) == sample.kind(names[0])] if second else []
    words = [re.findall(r"[^\W\d_]+|\d+", name.partition("\0")[0]) for name in times]
    is_alike = len(set(map(len, words))) == 1 and any(
        len(set(column)) == 1 for column in zip(*words, strict=True)
    )
    return tuple(times) if is_alike else ()


def _level_of_ids(levels: Levels, options: ColumnOptions, where: str) -> int:
    names = list(levels.names)
    refusal = Ambiguity(
        f"The columns of {where} have the levels {listing(names)}. Give the one with the ids as series.",
        series=names[:1],
    )
    if options.series:
        if len(options.series) > 1 or (name := lookup(options.series[0], names)) is None:
            raise refusal
        return names.index(name)
    labels = [list(dict.fromkeys(level)) for level in zip(*levels.labels.values(), strict=True)]
    for are_ids in (
        list(map(names_id, names)),
        [not names_variable(name) for name in names],
        [not all(match(options.variables or [""], level).values()) for level in labels],
        [2 * sum(map(names_measurement, level)) < len(level) for level in labels],
        [len({re.sub(r"\d+", "", label) for label in level}) == 1 < len(level) for level in labels],
    ):
        if sum(are_ids) == 1:
            return are_ids.index(True)
    raise refusal


def _period_rows(
    sample: SourceSample, runs: list[ColumnRun], options: ColumnOptions, has_zone: bool
) -> DayRows | MonthRows | YearRows | None:
    """A row for each day, month or year."""
    table, months = sample.table, month_columns(sample.table.stored)
    minutes = runs[0].minutes() if runs else None
    if not (months or minutes or (runs and runs[0].is_a_month)):
        return None
    groups = [months] if months else groups_beside(runs, table.stored).values()
    members = {name for group in groups for name in group}
    series = table.find(options.series, "series")
    rest = [name for name in table.columns if name not in members and name not in series]
    time = tuple(table.find(options.time, "time") or time_among(sample, rest))
    parts = set(map(time_part, time))
    if months:
        return YearRows(time=(*time, MONTH_COLUMN)) if parts == {"year"} else None
    run = runs[0]
    if parts == {"year", "month"}:
        is_named = run.names_values or run.words in ("d", "day", "dia", "tag", "x")
        return MonthRows(time=(*time, DAY_COLUMN)) if run.is_a_month and is_named else None
    is_daily = parts in ({"year", "month", "day"}, {"year", "dayofyear"}) or (
        len(time) == 1 and _holds_days(sample, time[0])
    )
    if minutes is None or not is_daily:
        if minutes and time and run.names_clock and sample.kind(time[0]) != "instant":
            warn(
                f"The columns from {run.columns[0]!r} of {table.name} look like times of a day, but no column "
                "holds its date, so they were not read as times. Give the date as time."
            )
        return None
    # Without ids, numbers for names may as well be the sensors of a wide table.
    has_ids = (
        bool(series or options.layout or "series" in table.origin.fields)
        or any(map(names_id, rest))
        or sample.count_distinct(*time) < len(sample.rows)
    )
    is_likely = run.names_clock or not run.counts_up or (run.names_values and has_ids)
    if not is_likely and options.layout != "days":
        if has_ids and len(run.columns) in (24, 48, 96):
            warn(
                f"The {len(run.columns)} columns from {run.columns[0]!r} of {table.name} were read as variables. "
                "If they are the times of a day, give layout='days'; if not, list them as variables."
            )
        return None
    if not has_ids and run.counts_up:
        warn(
            f"The columns from {run.columns[0]!r} of {table.name} were read as the times of a day. Give "
            "layout='days' if that is right, or layout='wide' if each column is a series."
        )
    is_elapsed = has_zone if run.has_spare_hour else max(minutes) > MINUTES_A_DAY
    step = int(np.diff(sorted(minutes)).min())
    return DayRows(time=(*time, ELAPSED if is_elapsed else HOUR_COLUMN), step=step, has_zone=has_zone)


def _holds_days(sample: SourceSample, name: str) -> bool:
    if sample.kind(name) == "number":
        return sample.is_whole(name) and find_scale(sample.numbers(name), name, None).startswith(
            ("excel", "epoch")
        )
    return sample.kind(name) == "date"


def _series_rows(
    sample: SourceSample, runs: list[ColumnRun], options: ColumnOptions, n_tables: int
) -> SeriesRows | None:
    table, is_asked = sample.table, options.layout == "rows"
    if options.time and not is_asked:
        return None
    series = table.find(options.series, "series")
    given = [*series, *table.find(options.variable_column, "variable_column")]
    free = [name for name in table.stored if name not in given]
    if texts := [
        name for name in free[:3] if runs and name in runs[0].columns and sample.kind(name) == "text"
    ]:
        free = [name for name in free if name not in texts]  # V1 holds the ids, and V2 the first reading
        runs = find_runs(free)
    class_column = None
    if dated := dated_columns(free):
        named_by, members = "date", set(dated)
    elif table.has_header and runs and (is_asked or _are_steps(sample, runs[0], series)):
        named_by, members = (
            "number",
            {str(name) for group in groups_beside(runs, free).values() for name in group},
        )
    elif is_asked or (not table.has_header and not options.layout and len(free) > _LEAST_STEPS):
        named_by, members = "place", {n for n in free if sample.kind(n) in ("number", "empty")}
        members -= {name for name in free[:2] if names_id(name) or names_row_number(name)}
        if (
            not table.has_header
            and len(members) > 2
            and free[0] in members
            and _are_codes(sample, free[0], free[1:4])
        ):
            members.remove(free[0])
            class_column = free[0] if 2 * sample.count_distinct(free[0]) <= len(sample.rows) else None
        if not is_asked and (class_column is None or len(members) < len(table.stored) - 1):
            return None
    else:
        return None
    others = [name for name in table.stored if name not in members]
    rest = [name for name in table.columns if name not in members and name not in given]
    if not is_asked and (time := time_among(sample, rest)):
        if named_by != "date":
            return None
        raise Ambiguity(
            f"{table.name} has times both in the column {time[0]!r} and in the names of its columns. Give "
            f"layout='rows' if each row is a series, or time={time[0]!r} if each row is a time.",
            layout="rows",
        )
    if class_column and not is_asked:
        warn(
            f"{table.name} has no header, and its first column looks like a class, so each row was read as a "
            "series. Give layout='rows' if that is right, or layout='wide' if each column is one."
        )
    ids = series or _ids_of_rows(sample, [name for name in others if name != class_column], options)
    return SeriesRows(tuple(ids), (TIME_COLUMN,), named_by, tuple(others), class_column, n_tables == 1)


def _are_steps(sample: SourceSample, run: ColumnRun, series: list[str]) -> bool:
    """Whether numbered columns beside an id that no two rows share are its times, as years or d_1 to d_1913 are."""
    are_years = run.counts_up and run.words in ("", "x", "y", "yr") and 1700 < min(run.numbers) < 2100
    if not (run.is_clock or are_years or (run.counts_up and len(run.columns) >= _LEAST_STEPS)):
        return False
    members = set(run.columns)
    others = [name for name in sample.table.stored if name not in members]
    if are_years or run.is_clock:
        return any(sample.kind(name) == "text" for name in others) or bool(series)
    keys = [series] if series else [[name] for name in others if names_id(name)]
    return any(sample.count_distinct(*key) == len(sample.rows) > 1 for key in keys)


def _are_codes(sample: SourceSample, name: str, readings: list[str]) -> bool:
    """Whole numbers beside readings that are not, or that are far more varied."""
    if not sample.is_whole(name) or len(sample.rows) < 2:
        return False
    counts = Counter(sample.numbers(name).tolist())
    is_few = all(3 * len(counts) <= sample.count_distinct(other) for other in readings)
    return is_few or not any(map(sample.is_whole, readings))


def _ids_of_rows(sample: SourceSample, others: list[str], options: ColumnOptions) -> list[str]:
    """None where the usual inference should choose."""
    table = sample.table
    if "series" in table.origin.fields:
        return []
    others = [name for name in others if name not in find_flags(others) and name != options.variable_column]
    variables = table.find(options.variable_column, "variable_column") or list(filter(names_variable, others))
    for name in sorted(others, key=lambda name: not names_id(name)):
        is_label = (
            sample.kind(name) == "text" or names_id(name) or name.startswith(UNNAMED) or not table.has_header
        )
        if (
            is_label
            and name not in variables
            and sample.count_distinct(name, *variables[:1]) == len(sample.rows)
        ):
            return [name]
    return [] if variables or any(map(names_id, others)) else [ROW_COLUMN]


PACKED = r"^[-+]?\d{4,5},[0-9A-Z]$"  # a value and its quality code, as NOAA's hourly files have them


def packed_columns(table: Table, rows: pa.Table) -> tuple[str, ...]:
    """A decimal comma does not come with a sign, leading zeros, and nearly always the same decimal."""
    if table.delimiter != "," or not table.is_text:
        return ()
    packed, is_sure = [], False
    for name in table.stored:
        first = rows[name][:200].drop_null()
        if (
            len(first)
            and re.match(PACKED, first[0].as_py())
            and cells.matches(cells.whole(first), PACKED).all()
        ):
            packed.append(name)
            codes = pc.value_counts(pc.utf8_slice_codeunits(first, -1)).field("counts").to_numpy()
            is_sure |= bool(
                cells.matches(cells.whole(first), r"^[-+]0").any() and codes.max() > len(first) / 2
            )
    return tuple(packed) if is_sure else ()
