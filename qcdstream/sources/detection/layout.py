"""Telling whether a table is long or wide, and which columns hold its ids, times, variables and values."""

import re
from collections import Counter
from dataclasses import replace

from qcdstream.errors import Ambiguity, InputError
from qcdstream.settings.input import InputOptions
from qcdstream.sources.columns.flags import find_flags, is_surely_flag
from qcdstream.sources.columns.names import (
    listing,
    names_id,
    names_measurement,
    names_row_number,
    names_value,
    names_variable,
    not_found,
)
from qcdstream.sources.columns.notices import warn
from qcdstream.sources.columns.units import are_one_unit, measure
from qcdstream.sources.description.roles import TableLayout, find_time, units_of, variable_columns
from qcdstream.sources.detection.keys import guess_id, guess_time, is_surely_id
from qcdstream.sources.detection.sample import SourceSample
from qcdstream.sources.detection.zone_column import find_zone_column, holds_zones

_SMALL_NUMBER = re.compile(r"-?\d{1,7}([.,]\d+)?")  # which is no time
_MOST_FLAGS = 12  # distinct numbers in a column of flags


def find_layout(sample: SourceSample, options: InputOptions, n_tables: int) -> TableLayout:
    unflagged = _readings_named_as_flags(sample)
    layout = _find_keys(sample, options, n_tables, list(find_flags(sample.table.columns, unflagged)))
    keys = {*layout.series, *layout.time, *layout.variable}
    columns = [name for name in sample.table.readings or sample.table.stored if name not in keys]
    flags = find_flags(columns, unflagged, wide=layout.wide)
    if layout.wide and layout.time and not options.variables:
        _check_has_one_time(sample, layout.time, columns)
    if flags and not any(
        sample.kind(name) in ("number", "quantity", "empty") for name in columns if name not in flags
    ):
        unflagged += flags  # there is nothing else to read
    return replace(layout, zone=find_zone_column(sample, layout.time, options), unflagged=unflagged)


def _check_has_one_time(sample: SourceSample, time: list[str], columns: list[str]) -> None:
    """Other times between the series' columns may be their own, in a way that no shape has paired."""
    if all(_SMALL_NUMBER.fullmatch(sample.first_cell(name)) for name in columns):
        return
    values = [name for name in columns if sample.kind(name) in ("number", "quantity")]
    between = columns[columns.index(values[0]) : columns.index(values[-1])] if values else []
    times = [
        name for name in between if sample.kind(name) in set(map(sample.kind, time)) - {"number", "text"}
    ]
    differing = [
        name for name in times if not any(sample.rows[name].equals(sample.rows[own]) for own in time)
    ]
    if differing and len(times) >= len(time) * max(1, len(values) // 3):
        fact = f"{sample.table.name} has other times in {listing(differing, most=3)}, among its columns of readings."
        remedy = "If each series has its own, save them as a long table, with the columns id, time and value."
        if len(times) > 1:
            raise InputError(f"{fact} {remedy} If not, list the columns to read as variables.")
        warn(f"{fact} All were read at the times in {listing(time)}. {remedy}")


def _readings_named_as_flags(sample: SourceSample) -> list[str]:
    return [
        name
        for name in find_flags(sample.table.columns)
        if not is_surely_flag(name)
        and sample.kind(name) in ("number", "quantity")
        and (not sample.is_whole(name) or sample.count_distinct(name) > _MOST_FLAGS)
    ]


def _find_keys(sample: SourceSample, options: InputOptions, n_tables: int, flags: list[str]) -> TableLayout:
    table = sample.table
    series, time = table.find(options.series, "series"), find_time(table, options.time or [])
    variable = table.find(options.variable_column, "variable_column")
    value = table.find(options.value_column, "value_column")
    chosen = list(variable_columns(table, table.columns, options.variables or []))
    is_named = "series" in table.origin.fields
    if (series or is_named) and options.layout == "wide":
        raise InputError("With layout='wide' the header names the series, so nothing else may name them.")
    if series and is_named:
        raise InputError("Both series and the names of the files or frames give the id. Use one of them.")
    if len(set(given := [*series, *time, *variable, *value])) < len(given):
        raise InputError(f"A column of {table.name} is given twice: {listing(given)}. Give each one role.")

    order = table.find(options.order_by, "order_by")
    time = time or guess_time(sample, {*given, *chosen, *order})
    if options.layout == "wide":
        names = [] if chosen or "variable" in table.origin.fields else options.variables or []
        return TableLayout(True, time, variable_name=names[0] if len(names) == 1 else None)
    if variable or not chosen:
        free = [name for name in table.columns if name not in (*given, *time, *order)]
        variable, value = _variable_and_value(sample, variable, value, free)
    is_id_guessed = False
    if not series and not is_named:
        # Of two columns such as 'site' and 'site code', neither is a flag.
        flags = [name for name in flags if not names_id(name)]
        flags += [name for name in table.columns if time and holds_zones(sample, name)]
        series = guess_id(
            sample,
            time,
            {*time, *variable, *value, *chosen, *flags, *order, *(table.readings or ())},
            alone=n_tables == 1,
        )
        is_id_guessed = len(series) == 1 and series[0] in table.stored and not is_surely_id(sample, series[0])
        is_id_guessed = is_id_guessed and series[0] not in table.index and sample.kind(series[0]) == "text"
    if table.readings and not series and not is_named and n_tables > 1 and not table.origin.is_listed:
        raise Ambiguity(
            f"Cannot tell which series {table.name} holds. Give the column of ids as series, or the part of "
            "the file's name in file_pattern, such as '{series}'.",
            file_pattern="{series}",
        )
    if (
        table.readings
        or series
        or is_named
        or value
        or chosen
        or table.origin.is_listed
        or options.layout == "long"
    ):
        return TableLayout(False, time, series, variable, value, is_id_guessed=is_id_guessed)
    if n_tables > 1 and "variable" not in table.origin.fields and not table.origin.partitions:
        raise Ambiguity(
            f"Cannot tell what each of the {n_tables:,} files holds, such as {table.name}. For a series, "
            "give file_pattern='{series}'. For a variable, give file_pattern='{variable}'. For a period of "
            "all series, give layout='wide', or the column of ids as series.",
            **_likeliest_meaning(sample, {*time, *flags}),
        )
    if options.variables and "variable" not in table.origin.fields:
        raise not_found(options.variables[0], table.columns, "variables", table.name)
    return TableLayout(not _units_show_variables(sample, {*time, *flags}, n_tables), time)


def _likeliest_meaning(sample: SourceSample, taken: set[str]) -> dict[str, str]:
    names = [name for name in sample.table.stored if name not in taken]
    are_variables = (
        sample.table.facts or len(names) < 3 or 4 * sum(map(names_measurement, names)) >= len(names)
    )
    return {"file_pattern": "{series}"} if are_variables else {"layout": "wide"}


def _units_show_variables(sample: SourceSample, taken: set[str], n_tables: int) -> bool:
    """Whether a table that would pass for wide is one logger's, with a column for each quantity."""
    table = sample.table
    units = {
        name: unit
        for name, unit in next(iter(units_of(table).values()), {}).items()
        if name in table.stored and name not in taken and not names_row_number(name)
    }
    if all(are_one_unit(unit, next(iter(units.values()))) for unit in units.values()):
        return False
    kinds = Counter(measure(unit).kind for unit in units.values())
    is_mixed = len({measure(unit).kind for unit in units.values() if measure(unit).is_known}) > 1
    is_alone = n_tables == 1 and "variable" not in table.origin.fields
    if is_alone and is_mixed and 3 * max(kinds.values()) <= 2 * len(units):
        return True
    warn(
        f"The columns of {table.name} are in {listing(dict.fromkeys(units.values()), most=4)}, yet each was read "
        "as a series of one variable. Give layout='wide' if that is right, or layout='long' if each is a variable."
    )
    return False


def _variable_and_value(
    sample: SourceSample, variable: list[str], value: list[str], free: list[str]
) -> tuple[list[str], list[str]]:
    """The two columns of a table with one value a row. For any other table, those that were given."""
    values = value or list(filter(names_value, free))
    if variable:
        values = values or [
            name
            for name in free
            if sample.kind(name) in ("number", "quantity") and name not in find_flags(free)
        ]
        if len(values) != 1:
            raise Ambiguity(
                f"Cannot tell which column of {sample.table.name} holds the values: "
                f"{listing(values or free)}. Give it as value_column.",
                value_column=next(iter(values or free), None),
            )
        return variable, values
    kinds = ("text", "number") if sample.table.readings else ("text",)
    variables = [name for name in free if names_variable(name) and sample.kind(name) in kinds]
    if len(variables) > 1 and sample.count_distinct(*variables) == min(map(sample.count_distinct, variables)):
        variables = variables[:1] if sample.table.readings else variables  # its name and its code
    if len(variables) > 1 and values:
        raise Ambiguity(
            f"Cannot tell which of the columns {listing(variables)} of {sample.table.name} names the "
            "variable. Give it as variable_column.",
            variable_column=variables[0],
        )
    return (variables, values) if len(variables) == len(values) == 1 else ([], value)
