"""The layout that all the tables of a source share, and the role of each column in one of them."""

from dataclasses import dataclass, field

from qcdstream.errors import InputError
from qcdstream.settings.input import ColumnOptions, InputOptions
from qcdstream.sources.columns.flags import find_flags, flagged_columns
from qcdstream.sources.columns.names import (
    general_name,
    identity,
    listing,
    match,
    names_id,
    names_row_number,
    renaming_key,
    restates_time,
)
from qcdstream.sources.description.derived_tables import DerivedTable, Renamed
from qcdstream.sources.formats.base import INDEX, UNNAMED, Table
from qcdstream.sources.timestamps.zones import hours_in_name, without_zone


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
    is_id_guessed: bool = False  # from its cells alone, so the whole pass has to bear it out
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


def units_of(table: Table) -> dict[str, dict[str, str]]:
    """As `Table.units`, under the names that a derived table gives the columns."""
    if not isinstance(table, DerivedTable):
        return table.units
    units = units_of(table.inner)
    if not isinstance(table, Renamed):
        return units
    new = dict(zip(table.inner.stored, table.stored, strict=True))
    return {where: {new.get(old, old): unit for old, unit in row.items()} for where, row in units.items()}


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
    order: list[str]  # one, where order_by is given

    @property
    def keys(self) -> list[str]:
        return [*self.series, *self.variable, *self.time, *self.zone, *self.order]

    @property
    def values(self) -> list[str]:
        return [*self.chosen, *self.optional]

    @property
    def undecided(self) -> tuple[str, ...]:
        """Those of a long table that may be variables or coordinates."""
        return tuple(dict.fromkeys([*self.described, *self.optional]))


def find_roles(table: Table, layout: TableLayout, options: InputOptions) -> Roles:
    series, time = table.find(layout.series, "series"), find_time(table, layout.time)
    variable = table.find(layout.variable, "variable_column")
    zone = [name for name in layout.zone if name in table.columns]
    order = table.find(options.order_by, "order_by")
    keys = {*series, *time, *variable, *zone, *order}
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
    return Roles(
        series, time, variable, chosen, optional, described, passed_over, zone, list(flags), flagged, order
    )


def _is_no_reading(name: str, table: Table, layout: TableLayout) -> bool:
    return bool(
        # pandas and dask store their index last.
        (names_row_number(name) and (name in (*table.stored[:2], *table.index) or name.startswith("__")))
        or (layout.time and restates_time(name))
        or (not layout.wide and names_id(name))
    )


def find_time(table: Table, names: list[str]) -> list[str]:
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
    return variable_columns(table, columns, options.variables)


@dataclass(frozen=True)
class NamedVariable:
    """One that a cell or a file's name gives."""

    key: str
    name: str
    is_wanted: bool
    renamed_by: str | None  # the entry of rename that applies

    @classmethod
    def of(cls, name: str, options: ColumnOptions) -> "NamedVariable":
        if (old := renaming_key(name, options.rename)) is not None:
            name = options.rename[old]
        key = identity(name) if len(name) > 2 else name  # T and t, or Co and CO, are different things
        return cls(key, name, not options.variables or any(match(options.variables, [name]).values()), old)


def variable_columns(table: Table, columns: list[str], variables: list[str]) -> dict[str, str]:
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
