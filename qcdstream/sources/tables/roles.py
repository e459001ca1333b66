"""The layout that all the tables of a source share, and the role of each column in one of them."""

from collections import Counter
from dataclasses import dataclass, field, replace

from qcdstream.errors import InputError
from qcdstream.settings.input import ColumnOptions, InputOptions
from qcdstream.sources.columns.flags import find_flags, flagged_columns, is_surely_flag
from qcdstream.sources.columns.names import (
    listing,
    match,
    names_id,
    names_row_number,
    names_value,
    names_variable,
    not_found,
    restates_time,
)
from qcdstream.sources.columns.notices import warn
from qcdstream.sources.formats.base import INDEX, UNNAMED, Table
from qcdstream.sources.formats.declared import are_one_unit, measure
from qcdstream.sources.tables.infer import Preview, guess_id, guess_time
from qcdstream.sources.tables.variables import general_name
from qcdstream.sources.tables.views import Renamed, View
from qcdstream.sources.tables.zone_column import find_zone_column, holds_zones
from qcdstream.sources.timestamps.zones import hours_in_name, without_zone

_MOST_FLAGS = 12  # distinct numbers in a column of flags


@dataclass(frozen=True)
class TableLayout:
    """Columns are named as in the first table."""

    wide: bool
    time: list[str]
    series: list[str] = field(default_factory=list)  # none where the header or the file's name has the id
    variable: list[str] = field(default_factory=list)  # one, in a table with one value a row
    value: list[str] = field(default_factory=list)
    variable_name: str | None = None  # what `variables` calls the one variable of a wide table
    zone: list[str] = field(default_factory=list)  # one, with cells such as EST, +09:00 or Asia/Tokyo
    unflagged: list[str] = field(default_factory=list)  # named as flags may be, but holding readings

    def __str__(self) -> str:
        if self.wide:
            shape = "wide, a series per column"
        else:
            shape = f"long, ids in {_spell(self.series)}" if self.series else "a series per table"
        if self.variable:
            shape += f", variables in {_spell(self.variable)}, values in {_spell(self.value)}"
        return f"{shape}, time in {_spell(self.time)}" if self.time else f"{shape}, no time column"


def _spell(columns: list[str]) -> str:
    return " + ".join(
        "the index" if name.startswith(INDEX) else "an unnamed column" if UNNAMED in name else repr(name)
        for name in columns
    )


def find_layout(preview: Preview, options: InputOptions, n_tables: int) -> TableLayout:
    unflagged = _readings_named_as_flags(preview)
    layout = _find_keys(preview, options, n_tables, list(find_flags(preview.table.columns, unflagged)))
    keys = {*layout.series, *layout.time, *layout.variable}
    columns = [name for name in preview.table.readings or preview.table.stored if name not in keys]
    flags = find_flags(columns, unflagged, wide=layout.wide)
    if flags and not any(
        preview.kind(name) in ("number", "quantity", "empty") for name in columns if name not in flags
    ):
        unflagged += flags  # there is nothing else to read
    return replace(layout, zone=find_zone_column(preview, layout.time, options), unflagged=unflagged)


def _readings_named_as_flags(preview: Preview) -> list[str]:
    return [
        name
        for name in find_flags(preview.table.columns)
        if not is_surely_flag(name)
        and preview.kind(name) in ("number", "quantity")
        and (not preview.is_whole(name) or preview.count_distinct(name) > _MOST_FLAGS)
    ]


def _find_keys(preview: Preview, options: ColumnOptions, n_tables: int, flags: list[str]) -> TableLayout:
    table = preview.table
    series, time = table.find(options.series, "series"), _find_time(table, options.time or [])
    variable = table.find(options.variable_column, "variable_column")
    value = table.find(options.value_column, "value_column")
    chosen = list(_matched(table, table.columns, options.variables or []))
    is_named = "series" in table.origin.fields
    if (series or is_named) and options.layout == "wide":
        raise InputError("With layout='wide' the header names the series, so nothing else may name them.")
    if series and is_named:
        raise InputError("Both series and the names of the files or frames give the id. Use one of them.")
    if len(set(given := [*series, *time, *variable, *value])) < len(given):
        raise InputError(f"A column of {table.name} is given twice: {listing(given)}. Give each one role.")

    time = time or guess_time(preview, {*given, *chosen})
    if options.layout == "wide":
        names = [] if chosen or "variable" in table.origin.fields else options.variables or []
        return TableLayout(True, time, variable_name=names[0] if len(names) == 1 else None)
    if variable or not chosen:
        free = [name for name in table.columns if name not in (*given, *time)]
        variable, value = _variable_and_value(preview, variable, value, free)
    if not series and not is_named:
        # Of two columns such as 'site' and 'site code', neither is a flag.
        flags = [name for name in flags if not names_id(name)]
        flags += [name for name in table.columns if time and holds_zones(preview, name)]
        series = guess_id(
            preview,
            time,
            {*time, *variable, *value, *chosen, *flags, *(table.readings or ())},
            alone=n_tables == 1,
        )
    if table.readings and not series and not is_named and n_tables > 1 and not table.origin.is_listed:
        raise InputError(
            f"Cannot tell which series {table.name} holds. Give the column of ids as series, or the part of "
            "the file's name in file_pattern, such as '{series}'."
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
        return TableLayout(False, time, series, variable, value)
    if n_tables > 1 and "variable" not in table.origin.fields and not table.origin.partitions:
        raise InputError(
            f"Cannot tell what each of the {n_tables:,} files holds, such as {table.name}. For a series, "
            "give file_pattern='{series}'. For a variable, give file_pattern='{variable}'. For a period of "
            "all series, give layout='wide', or the column of ids as series."
        )
    if options.variables and "variable" not in table.origin.fields:
        raise not_found(options.variables[0], table.columns, "variables", table.name)
    return TableLayout(not _units_show_variables(preview, {*time, *flags}, n_tables), time)


def units_of(table: Table) -> dict[str, dict[str, str]]:
    """As `Table.units`, under the names that a view gives the columns."""
    if not isinstance(table, View):
        return table.units
    units = units_of(table.inner)
    if not isinstance(table, Renamed):
        return units
    new = dict(zip(table.inner.stored, table.stored, strict=True))
    return {where: {new.get(old, old): unit for old, unit in row.items()} for where, row in units.items()}


def _units_show_variables(preview: Preview, taken: set[str], n_tables: int) -> bool:
    """Whether a table that would pass for wide is one logger's, with a column for each quantity."""
    table = preview.table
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
    preview: Preview, variable: list[str], value: list[str], free: list[str]
) -> tuple[list[str], list[str]]:
    """The two columns of a table with one value a row. For any other table, those that were given."""
    values = value or list(filter(names_value, free))
    if variable:
        values = values or [
            name
            for name in free
            if preview.kind(name) in ("number", "quantity") and name not in find_flags(free)
        ]
        if len(values) != 1:
            raise InputError(
                f"Cannot tell which column of {preview.table.name} holds the values: "
                f"{listing(values or free)}. Give it as value_column."
            )
        return variable, values
    kinds = ("text", "number") if preview.table.readings else ("text",)
    variables = [name for name in free if names_variable(name) and preview.kind(name) in kinds]
    if len(variables) > 1 and preview.count_distinct(*variables) == min(
        map(preview.count_distinct, variables)
    ):
        variables = variables[:1] if preview.table.readings else variables  # its name and its code
    if len(variables) > 1 and values:
        raise InputError(
            f"Cannot tell which of the columns {listing(variables)} of {preview.table.name} names the "
            "variable. Give it as variable_column."
        )
    return (variables, values) if len(variables) == len(values) == 1 else ([], value)


@dataclass(frozen=True)
class Roles:
    series: list[str]
    time: list[str]
    variable: list[str]
    chosen: dict[str, str]  # columns of values that were asked for, and what to call them
    optional: list[str]  # values, if they prove to be numbers
    described: list[str]  # coordinates, if they prove constant within each series
    passed_over: list[str]  # what their names show to be no readings
    zone: list[str]
    flags: list[str]
    flagged: dict[str, list[str]]  # the flags of each column of values, where bad_flags makes them matter

    @property
    def keys(self) -> list[str]:
        return [*self.series, *self.variable, *self.time, *self.zone]

    @property
    def values(self) -> list[str]:
        return [*self.chosen, *self.optional]


def find_roles(table: Table, layout: TableLayout, options: InputOptions) -> Roles:
    series, time = table.find(layout.series, "series"), _find_time(table, layout.time)
    variable = table.find(layout.variable, "variable_column")
    zone = [name for name in layout.zone if name in table.columns]
    keys = {*series, *time, *variable, *zone}
    rest = [name for name in table.columns if name not in keys]
    chosen = _chosen(table, rest, layout, options)
    flags = find_flags(rest, {*layout.unflagged, *(chosen or ())}, wide=layout.wide)
    stored = (
        [name for name in rest if name not in table.constants and name not in flags] if chosen is None else []
    )
    passed_over = [
        name
        for name in stored
        if (name not in table.readings if table.readings else _is_no_reading(name, table, layout))
    ]
    optional = [name for name in stored if name not in passed_over]
    chosen = chosen or {}
    for name in table.stored:
        original, repeated, _ = name.partition("\0")
        if repeated and original in {*keys, *chosen, *optional}:
            raise InputError(f"{table.name} has more than one column named {original!r}. Rename one.")
    described = [name for name in rest if not (layout.wide or name in chosen or "\0" in name)]
    values = [*chosen, *optional]
    flagged = flagged_columns(flags, rest, values) if options.bad_flags else {}
    flagged = {name: flagged[name] for name in values if name in flagged}
    return Roles(series, time, variable, chosen, optional, described, passed_over, zone, list(flags), flagged)


def _is_no_reading(name: str, table: Table, layout: TableLayout) -> bool:
    return bool(
        # pandas and dask store their index last.
        (names_row_number(name) and (name in (*table.stored[:2], *table.index) or name.startswith("__")))
        or (layout.time and restates_time(name))
        or (not layout.wide and names_id(name))
    )


def _find_time(table: Table, names: list[str]) -> list[str]:
    """'Time, GMT-08:00' is the column that another table calls 'Time, GMT-07:00'."""
    if all(match(names, table.columns).values()):
        return table.find(names, "time")
    bare = {without_zone(name): name for name in table.columns if hours_in_name(name) is not None}
    wanted = list(filter(None, map(without_zone, names)))
    found = match(wanted, list(dict.fromkeys([*table.columns, *bare])))
    return (
        [bare.get(name, name) for name in map(str, found.values())]
        if all(found.values())
        else table.find(names, "time")
    )


def _chosen(
    table: Table, columns: list[str], layout: TableLayout, options: ColumnOptions
) -> dict[str, str] | None:
    """None where the options leave the choice open."""
    if layout.value:
        return {column: column for column in table.find(layout.value, "value_column")}
    if not options.variables or "variable" in table.origin.fields or layout.variable_name:
        return None
    return _matched(table, columns, options.variables)


def _matched(table: Table, columns: list[str], variables: list[str]) -> dict[str, str]:
    """The column of each variable, also where its name has a serial number or the table's id added."""
    found = {column: name for name, column in match(variables, columns).items() if column}
    if len(found) < len(match(variables, columns)):
        general = {
            name: general_name(name, table.origin.fields.get("series", ""))
            for name in columns
            if name not in found
        }
        for name, short in match(variables, list(dict.fromkeys([*found, *general.values()]))).items():
            rivals = [column for column in general if general[column] == short]
            if len(rivals) > 1:
                raise InputError(f"{name!r} could be any of {listing(rivals)} in {table.name}. Use rename.")
            found |= dict.fromkeys(rivals, name)
    return found
