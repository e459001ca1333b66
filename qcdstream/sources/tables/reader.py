"""Batches of rows to readings, without the blank rows, notes and totals among them."""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from qcdstream.errors import InputError, warn
from qcdstream.settings.input import InputOptions
from qcdstream.sources.columns.cells import as_labels, as_text, factorize, is_gap, matches
from qcdstream.sources.columns.names import listing, match, plain
from qcdstream.sources.columns.numbers import NumberReader
from qcdstream.sources.formats.base import UNNAMED, Table
from qcdstream.sources.series.time_range import TimeRange
from qcdstream.sources.tables.ids import RowCounter, SeriesCoordinates, SeriesNumbers
from qcdstream.sources.tables.roles import Roles, TableLayout
from qcdstream.sources.tables.sort import Readings
from qcdstream.sources.timestamps.parser import TimeParser

_SUMMARY = re.compile(
    r"(grand |sub)?(totals?|totale|sum|summe|gesamt|mean|average|avg|min|max)\b", re.IGNORECASE
)
_FEW_ROWS = 5


class BatchReader:
    """Takes the batches in order, and remembers what spans them: ids, variables and coordinates."""

    _numbers: NumberReader

    def __init__(
        self, layout: TableLayout, parser: TimeParser | None, window: TimeRange, options: InputOptions
    ) -> None:
        self.ids = SeriesNumbers()
        self.coordinates = SeriesCoordinates()
        self.variables = VariableNames(options.variables)
        self.saw_rows = self.saw_decimal_comma = False
        self.one_variable_a_table = True
        self._layout, self._parser, self._window, self._options = layout, parser, window, options
        self._counters: dict[frozenset[str], RowCounter] = defaultdict(RowCounter)
        self._table: Table | None = None

    def read(self, table: Table, roles: Roles, batch: pa.Table) -> Iterator[Readings]:
        batch, stamps = self._in_time(table, roles, batch)
        if not len(batch):
            return
        if table is not self._table:
            self._begin(table, roles, batch)
        for readings in (self._wide if self._layout.wide else self._long)(table, roles, batch, stamps):
            if self._parser is None:
                readings.stamps = self._counters[frozenset(readings.values)].advance(readings.series)
                readings = readings.take(self._window.holds(readings.stamps))
            if len(readings.series) and readings.values:
                yield readings
        self.saw_rows = self._parser is not None
        self.saw_decimal_comma |= self._numbers.saw_decimal_comma

    def _begin(self, table: Table, roles: Roles, batch: pa.Table) -> None:
        self._table, self._numbers = table, NumberReader(self._options, table.delimiter, table.name)
        self._numbers.learn_from(batch[name] for name in roles.values)
        self.one_variable_a_table &= len(roles.values) <= 1
        self.variables.unused |= dict.fromkeys(name for name in roles.passed_over if UNNAMED not in name)
        if not roles.variable and "variable" not in table.origin.fields:
            self.variables.note_columns(table, [name for name in table.columns if name not in roles.keys])

    def _in_time(self, table: Table, roles: Roles, batch: pa.Table) -> tuple[pa.Table, np.ndarray]:
        """The rows that have a time within the window, and those times."""
        if self._parser is None:
            if table.is_text and roles.values:
                batch = batch.filter(~untimed_notes(batch, roles.values, table.name))
            return batch, np.zeros(len(batch))
        owners = [batch[name] for name in (*roles.series, *roles.variable)] or [table.name]
        stamps = self._parser.read(
            batch.select(roles.time), table.name, [*owners, *table.origin.fields.values()]
        )
        if (timeless := np.isnan(stamps)).any():
            check_timeless(batch, timeless, roles.time, roles.values, table.name)
        elif self._window.is_open:
            return batch, stamps
        keep = ~timeless & self._window.holds(stamps)
        return (batch, stamps) if keep.all() else (batch.filter(keep), stamps[keep])

    def _wide(self, table: Table, roles: Roles, batch: pa.Table, stamps: np.ndarray) -> Iterator[Readings]:
        columns = list(roles.chosen)
        for name in roles.optional:
            numeric = self.variables.is_numeric(name, batch[name], self._numbers)
            if numeric or (numeric is None and UNNAMED not in name):  # an empty column is a silent sensor
                columns.append(name)
        named = table.origin.fields.get("variable")
        variable = self.variables.variable(named) if named else self._layout.variable_name or "value"
        if variable and columns:
            series = np.repeat(np.array(self.ids.of_headers(columns), np.int32), len(batch))
            values = self._numbers.read_stacked(batch, columns)
            yield Readings(series, np.tile(stamps, len(columns)), {variable: values})

    def _long(self, table: Table, roles: Roles, batch: pa.Table, stamps: np.ndarray) -> Iterator[Readings]:
        if roles.series:
            series = self.ids.of_columns([batch[name] for name in roles.series])
        else:
            own = table.origin.fields.get("series", table.origin.stem or "0")
            series = np.full(len(batch), self.ids.number(own), np.int32)
        if series.min() < 0:
            check_nameless(batch, series < 0, roles.series, roles.values, table.name)
            batch, stamps, series = batch.filter(series >= 0), stamps[series >= 0], series[series >= 0]
        present = set(batch.column_names)  # a column that has varied is no longer read
        for name in filter(present.__contains__, roles.described):
            self.coordinates.see(self.variables.spelling(name, table), batch[name], series, len(self.ids))
        if roles.variable:
            yield from self._by_variable(table, roles, batch, Readings(series, stamps, {}))
        else:
            names = self._variables(table, roles, batch)
            values = {name: self._numbers.read(batch[column], column) for column, name in names.items()}
            yield Readings(series, stamps, values)

    def _variables(self, table: Table, roles: Roles, batch: pa.Table) -> dict[str, str]:
        """The columns to read, and the variable that each holds."""
        names = dict(roles.chosen)
        for column in roles.optional:
            if self.variables.is_numeric(column, batch[column], self._numbers):
                names[column] = self.variables.spelling(column, table)
        if "variable" not in table.origin.fields:
            return names
        if len(names) > 1:
            raise InputError(
                f"{table.name} is named after one variable, but has numbers in {listing(names)}. "
                "Give the column to use as value_column."
            )
        variable = self.variables.variable(table.origin.fields["variable"])
        return dict.fromkeys(names, variable) if variable else {}

    def _by_variable(self, table: Table, roles: Roles, batch: pa.Table, rows: Readings) -> Iterator[Readings]:
        codes, distinct = factorize(batch[roles.variable[0]])
        same, names = factorize(as_labels(distinct))
        codes, (column,) = same[codes], roles.chosen
        for code in pa.array(codes).unique().to_pylist():
            mine = codes == code
            if not (name := names[code].as_py()):
                check_nameless(batch, mine, roles.variable, [column], table.name)
            elif variable := self.variables.variable(name):
                values = self._numbers.read(batch[column].filter(mine), column)
                yield Readings(rows.series[mine], rows.stamps[mine], {variable: values})


class VariableNames:
    """Its dictionaries of None serve as ordered sets."""

    def __init__(self, wanted: list[str] | None) -> None:
        self.offered: dict[str, None] = {}
        self.unused: dict[str, None] = {}
        self.lacking: dict[str, str] = {}  # a variable that was asked for, and a table without it
        self._wanted = wanted
        self._spellings: dict[str, str] = {}
        self._numeric: dict[str, bool] = {}

    def variable(self, name: str) -> str | None:
        """What to call a variable that a cell or a file's name gives. None if it is not asked for."""
        if len(name) > 2:  # T and t, or Co and CO, are different things
            name = self._spellings.setdefault(plain(name), name)
        self.offered[name] = None
        if not self._wanted:
            return name
        return next((asked for asked, entry in match(self._wanted, [name]).items() if entry), None)

    def spelling(self, column: str, table: Table) -> str:
        """The first spelling of a column among the tables."""
        known = self._spellings.setdefault(plain(column), column)
        return column if known in table.columns else known

    def note_columns(self, table: Table, columns: list[str]) -> None:
        self.offered |= dict.fromkeys(columns)
        for name, entry in match(self._wanted or [], columns).items():
            if entry is None:
                self.lacking.setdefault(name, table.name)

    def is_numeric(self, name: str, column: pa.ChunkedArray, numbers: NumberReader) -> bool | None:
        """The first batch with something in the column decides. None until then."""
        known = self._numeric.get(name)
        if known:
            return True
        found = numbers.holds_numbers(column)
        if found and known is False:
            raise InputError(
                f"The column {name!r} holds numbers in {numbers.where}, but began with words. "
                "If those mark gaps, list them in missing_values; if not, give the variables to use."
            )
        if found is None:
            return known
        self._numeric[name] = found
        if not found:
            self.unused[name] = None
        return found


def have_numbers(batch: pa.Table, columns: Sequence[str]) -> np.ndarray:
    found = np.zeros(len(batch), bool)
    for name in columns:
        if found.all():
            break
        found |= matches(as_text(batch[name]), r"^[^\pL]*\d[^\pL]*([eE][-+]?\d+)?$")
    return found


def check_timeless(batch: pa.Table, rows: np.ndarray, time: list[str], values: list[str], where: str) -> None:
    """The `rows` whose time cannot be read are left out. Object if that loses readings."""
    odd = batch.filter(rows)
    odd = odd.filter(have_numbers(odd, values))
    if not len(odd):
        return
    cells = [as_text(odd[name]) for name in time]
    spelled = pc.utf8_trim_whitespace(pc.binary_join_element_wise(*cells, " "))
    blank = np.logical_and.reduce([is_gap(text) for text in cells])
    wrong = [text for text in spelled.filter(~blank).unique().to_pylist() if not _SUMMARY.match(text)]
    column = " + ".join(map(repr, time))
    if wrong:
        raise InputError(
            f"Cannot read {wrong[0][:80]!r}, in the column {column} of {where}, as a time in the way of the others. "
            "Mend it, or give date_order or time_format."
        )
    if len(odd) > max(_FEW_ROWS, len(batch) / 20):
        raise InputError(
            f"{len(odd):,} rows of {where} have readings but no time in the column {column}. "
            "Fill it in, or give another column as time."
        )
    warn(
        f"Left out {len(odd):,} of the rows of {where}, for having numbers but no time in the column {column}."
    )


def check_nameless(batch: pa.Table, rows: np.ndarray, keys: list[str], values: list[str], where: str) -> None:
    odd = batch.filter(rows)
    if count := int(have_numbers(odd, values).sum()):
        raise InputError(
            f"The column {' + '.join(map(repr, keys))} of {where} is blank in {count:,} of the rows with readings. "
            "Fill it in. pandas blanks the id 'NA' unless it is given keep_default_na=False."
        )


def untimed_notes(batch: pa.Table, values: list[str], where: str) -> np.ndarray:
    """Without a time column every row is a step, so only notes and trailing blank rows go."""
    empty = ~have_numbers(batch, values)
    if not empty.any():
        return empty
    odd = batch.filter(empty)
    worded = np.logical_or.reduce([~is_gap(as_text(odd[name])) for name in values])
    blank = np.logical_and.reduce([~matches(as_text(column), ".") for column in odd.columns])
    rows = np.flatnonzero(empty)
    trailing = rows > np.flatnonzero(~empty).max(initial=-1)
    header = np.logical_and.reduce([np.asarray(pc.equal(as_text(odd[name]), name)) for name in values])
    if len(odd.columns) == len(values) and (kept := int((blank & ~trailing).sum())):
        warn(
            f"{where} has no time column, so its {kept:,} empty rows were taken as gaps. "
            "Remove them if they are only spacing."
        )
    empty[rows] = header | (trailing & (blank | (worded & (trailing.sum() <= _FEW_ROWS))))
    return empty
