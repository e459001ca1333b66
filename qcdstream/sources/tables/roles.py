"""The layout that all the tables of a source share, and the role of each column in one of them."""

from dataclasses import dataclass, field

from qcdstream.errors import InputError
from qcdstream.settings.input import ColumnOptions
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
from qcdstream.sources.formats.base import INDEX, UNNAMED, Table
from qcdstream.sources.tables.infer import Preview, guess_id, guess_time


@dataclass(frozen=True)
class TableLayout:
    """Columns are named as in the first table."""

    wide: bool
    time: list[str]
    series: list[str] = field(default_factory=list)  # none where the header or the file's name has the id
    variable: list[str] = field(default_factory=list)  # one, in a table with one value a row
    value: list[str] = field(default_factory=list)
    variable_name: str | None = None  # what `variables` calls the one variable of a wide table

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


def find_layout(preview: Preview, options: ColumnOptions, n_tables: int) -> TableLayout:
    table = preview.table
    series, time = table.find(options.series, "series"), table.find(options.time, "time")
    variable = table.find(options.variable_column, "variable_column")
    value = table.find(options.value_column, "value_column")
    chosen = [column for column in match(options.variables or [], table.columns).values() if column]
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
        series = guess_id(preview, time, {*time, *variable, *value, *chosen}, alone=n_tables == 1)
    if series or is_named or value or chosen or table.origin.is_listed or options.layout == "long":
        return TableLayout(False, time, series, variable, value)
    if n_tables > 1 and "variable" not in table.origin.fields and not table.origin.partitions:
        raise InputError(
            f"Cannot tell what each of the {n_tables:,} files holds, such as {table.name}. For a series, "
            "give file_pattern='{series}'. For a variable, give file_pattern='{variable}'. For a period of "
            "all series, give layout='wide', or the column of ids as series."
        )
    if options.variables and "variable" not in table.origin.fields:
        raise not_found(options.variables[0], table.columns, "variables", table.name)
    return TableLayout(True, time)


def _variable_and_value(
    preview: Preview, variable: list[str], value: list[str], free: list[str]
) -> tuple[list[str], list[str]]:
    """The two columns of a table with one value a row. For any other table, those that were given."""
    values = value or list(filter(names_value, free))
    if variable:
        values = values or [name for name in free if preview.kind(name) == "number"]
        if len(values) != 1:
            raise InputError(
                f"Cannot tell which column of {preview.table.name} holds the values: "
                f"{listing(values or free)}. Give it as value_column."
            )
        return variable, values
    variables = [name for name in free if names_variable(name) and preview.kind(name) == "text"]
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

    @property
    def keys(self) -> list[str]:
        return [*self.series, *self.variable, *self.time]

    @property
    def values(self) -> list[str]:
        return [*self.chosen, *self.optional]


def find_roles(table: Table, layout: TableLayout, options: ColumnOptions) -> Roles:
    series, time = table.find(layout.series, "series"), table.find(layout.time, "time")
    variable = table.find(layout.variable, "variable_column")
    keys = {*series, *time, *variable}
    rest = [name for name in table.columns if name not in keys]
    chosen = _chosen(table, rest, layout, options)
    stored = [name for name in rest if name not in table.constants] if chosen is None else []
    passed_over = [
        name
        for name in stored
        if (names_row_number(name) and name in table.stored[:2])
        or (time and restates_time(name))
        or (names_id(name) and not layout.wide)
    ]
    optional = [name for name in stored if name not in passed_over]
    chosen = chosen or {}
    for name in table.stored:
        original, repeated, _ = name.partition("\0")
        if repeated and original in {*keys, *chosen, *optional}:
            raise InputError(f"{table.name} has more than one column named {original!r}. Rename one.")
    described = [name for name in rest if not (layout.wide or name in chosen or "\0" in name)]
    return Roles(series, time, variable, chosen, optional, described, passed_over)


def _chosen(
    table: Table, columns: list[str], layout: TableLayout, options: ColumnOptions
) -> dict[str, str] | None:
    """None where the options leave the choice open."""
    if layout.value:
        return {column: column for column in table.find(layout.value, "value_column")}
    if not options.variables or "variable" in table.origin.fields or layout.variable_name:
        return None
    found = match(options.variables, columns)
    return {column: name for name, column in found.items() if column}
