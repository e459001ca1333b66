"""Batches of rows to readings. Blank rows, notes and totals are left out, but never a reading in silence."""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from qcdstream.errors import InputError
from qcdstream.settings.input import InputOptions
from qcdstream.sources.columns.cells import LETTER, as_labels, as_text, decoded, factorize, is_gap, matches
from qcdstream.sources.columns.flags import are_bad
from qcdstream.sources.columns.names import listing
from qcdstream.sources.columns.notices import warn
from qcdstream.sources.columns.numbers import NumberReader
from qcdstream.sources.columns.ranks import sort_keys
from qcdstream.sources.columns.units import are_quantities
from qcdstream.sources.description.model import Description
from qcdstream.sources.description.roles import Roles
from qcdstream.sources.description.source import RowBatch
from qcdstream.sources.formats.base import UNNAMED, Table
from qcdstream.sources.series.time_range import TimeRange
from qcdstream.sources.tables.findings import Findings
from qcdstream.sources.tables.ids import RowCounter
from qcdstream.sources.tables.sort import ORDER, Readings
from qcdstream.sources.tables.variables import KnownColumns, VariableNames

_SUMMARY = re.compile(
    r"(grand |sub)?(totals?|totale|sum|summe|gesamt|mean|average|avg|min|max)\b", re.IGNORECASE
)
_FEW_ROWS = 5


class BatchReader:
    """Takes the batches of a split in order, and notes in `found` what spans them."""

    _numbers: NumberReader

    def __init__(
        self,
        options: InputOptions,
        description: Description,
        window: TimeRange,
        found: Findings,
        known: KnownColumns,
    ) -> None:
        self.found, self.parser, self.ids, self.coordinates = (
            found,
            found.parser,
            found.ids,
            found.coordinates,
        )
        self.variables = VariableNames(options, found.renames_used, known.copy(), found.record)
        self._description, self._window, self._bad_flags = description, window, options.bad_flags
        self._counters: dict[frozenset[str], RowCounter] = defaultdict(RowCounter)
        self._table: Table | None = None
        self._keys: dict[str, str] = {}  # of the current table's columns
        self._cell_spellings: dict[str, str] = {}
        self._table_series: set[int] = set()  # the lowest and highest of each batch

    def read(self, batch: RowBatch) -> Iterator[Readings]:
        batch, stamps = self._in_time(batch)
        if not len(batch.rows):
            return
        if batch.table is not self._table:
            self._begin(batch)
        batch = self._without_bad(batch)
        for readings in (self._wide if self._description.layout.wide else self._long)(batch, stamps):
            if self.parser is None:
                readings.stamps = self._counters[frozenset(readings.values)].advance(readings.series)
                readings = readings.take(self._window.holds(readings.stamps))
            if len(readings.series) and readings.values:
                yield readings
        self.found.saw_rows = self.parser is not None

    def needed(self, roles: Roles) -> list[str]:
        varying = self.coordinates.varying
        described = [name for name in roles.described if self.variables.known_key(name) not in varying]
        return [*roles.keys, *roles.values, *described, *(roles.flags if roles.flagged else ())]

    def end_table(self) -> None:
        """The facts in its title rows describe a table's series, if it has only one."""
        if self._table and len(self._table_series) == 1:
            for name, value in self._table.facts.items():
                self.found.titles.note(
                    name, np.array([*self._table_series]), np.array([value], object), len(self.ids)
                )
        self._table_series = set()

    def _begin(self, batch: RowBatch) -> None:
        self.end_table()
        table, roles = batch.table, batch.roles
        if self._table is None:
            self.found.saved_as = table.saved_as
        self._table, self._cell_spellings = table, {}
        self._numbers = NumberReader(
            self._description.numbers, table.delimiter, table.name, self.found.evidence
        )
        self._numbers.learn_from(batch.rows[name] for name in roles.values)
        columns = (
            [] if self._description.layout.wide else [*dict.fromkeys([*roles.described, *roles.optional])]
        )
        self._keys = self.variables.of_columns(table, columns, _only_id(batch))
        self.found.one_variable_a_table &= len(roles.values) <= 1
        self.found.flags |= dict.fromkeys(roles.flags)
        self.variables.unused |= dict.fromkeys(name for name in roles.passed_over if UNNAMED not in name)
        if not roles.variable and "variable" not in table.origin.fields:
            keys = set(roles.keys)
            self.variables.note_columns(
                table, [name for name in table.columns if name not in keys], roles.chosen
            )

    def _in_time(self, batch: RowBatch) -> tuple[RowBatch, np.ndarray]:
        """The rows that have a time within the window, and those times."""
        if self.parser is None:
            if batch.table.is_text and batch.roles.values:
                batch = batch.filter(~untimed_notes(batch))
            return batch, np.zeros(len(batch.rows))
        stamps = self.parser.read(columns := batch.time_columns())
        if (timeless := np.isnan(stamps)).any():
            check_timeless(batch, timeless & ~self.parser.skipped(columns))
        elif self._window.is_open:
            return batch, stamps
        keep = ~timeless & self._window.holds(stamps)
        return (batch, stamps) if keep.all() else (batch.filter(keep), stamps[keep])

    def _without_bad(self, batch: RowBatch) -> RowBatch:
        if not (flagged := batch.roles.flagged):
            return batch
        self.found.applied_flags = True
        columns = dict(zip(batch.rows.column_names, batch.rows.columns, strict=True))
        bad = {flag: are_bad(columns[flag], self._bad_flags) for flag in set().union(*flagged.values())}
        self.found.saw_bad_flag |= any(rows.any() for rows in bad.values())
        for name, flags in flagged.items():
            columns[name] = pc.if_else(
                np.logical_or.reduce([bad[flag] for flag in flags]), None, decoded(columns[name])
            )
        return replace(batch, rows=pa.table(columns))

    def _wide(self, batch: RowBatch, stamps: np.ndarray) -> Iterator[Readings]:
        columns = list(batch.roles.chosen)
        for name in batch.roles.optional:
            numeric = self.variables.is_numeric(name, batch.rows[name], self._numbers)
            if numeric or (numeric is None and UNNAMED not in name):  # an empty column is a silent sensor
                columns.append(name)
        named = batch.table.origin.fields.get("variable")
        variable = (
            self.variables.of_cell(named) if named else self._description.layout.variable_name or "value"
        )
        if variable and columns:
            series = np.repeat(np.array(self.ids.of_headers(columns), np.int32), len(stamps))
            values = self._numbers.read_stacked(batch.rows, columns, variable)
            order = {key: np.tile(keys, len(columns)) for key, keys in _order(batch).items()}
            yield Readings(series, np.tile(stamps, len(columns)), {variable: values} | order)

    def _long(self, batch: RowBatch, stamps: np.ndarray) -> Iterator[Readings]:
        roles, origin = batch.roles, batch.table.origin
        if roles.series:
            series = self.ids.of_columns([batch.rows[name] for name in roles.series])
        else:
            series = np.full(
                len(stamps), self.ids.number(origin.fields.get("series", origin.stem or "0")), np.int32
            )
        if series.min() < 0:
            check_nameless(batch, series < 0, roles.series)
            batch, stamps, series = batch.filter(series >= 0), stamps[series >= 0], series[series >= 0]
        if batch.table.facts and len(series):
            self._table_series |= {int(series.min()), int(series.max())}
        present = set(batch.rows.column_names)  # a column that has varied is no longer read
        for name in filter(present.__contains__, roles.described):
            column, owners = batch.rows[name], series
            if name in batch.table.constants and not roles.series:  # one row then tells all
                column, owners = column[:1], series[:1]
            self.coordinates.see(self._keys[name], column, owners, len(self.ids))
        if roles.variable:
            yield from self._by_variable(batch, Readings(series, stamps, _order(batch)))
        elif values := self._numbers.read_each(batch.rows, self._variables(batch)):
            yield Readings(series, stamps, values | _order(batch))

    def _variables(self, batch: RowBatch) -> dict[str, str]:
        """The columns to read, and the key of the variable that each holds."""
        keys, table = dict(batch.roles.chosen), batch.table
        for column in batch.roles.optional:
            if self.variables.is_numeric(column, batch.rows[column], self._numbers):
                keys[column] = self._keys[column]
        if "variable" not in table.origin.fields:
            return keys
        if len(keys) > 1:
            raise InputError(
                f"{table.name} is named after one variable, but has numbers in {listing(keys)}. "
                "Give the column to use as value_column."
            )
        variable = self.variables.of_cell(table.origin.fields["variable"])
        return dict.fromkeys(keys, variable) if variable else {}

    def _by_variable(self, batch: RowBatch, rows: Readings) -> Iterator[Readings]:
        codes, distinct = factorize(batch.rows[batch.roles.variable[0]])
        same, names = factorize(as_labels(distinct))
        codes, (column,) = same[codes], batch.roles.chosen
        for code in pa.array(codes).unique().to_pylist():
            mine = codes == code
            if not (name := names[code].as_py()):
                check_nameless(batch, mine, batch.roles.variable)
            elif key := self.variables.of_cell(name):
                self._compare_spellings(name, key)
                values = self._numbers.read(batch.rows[column].filter(mine), name, key)
                own = rows.take(mine)
                yield replace(own, values={key: values} | own.values)

    def _compare_spellings(self, name: str, key: str) -> None:
        first = self._cell_spellings.setdefault(key, name)
        if first != name and first.casefold() == name.casefold():
            warn(
                f"The variables {first!r} and {name!r} of {self._numbers.where} differ only in case, and were "
                f"read as one. If they are two, give each its own name with rename."
            )


def _order(batch: RowBatch) -> dict[str, np.ndarray]:
    name = next(iter(batch.roles.order), None)
    return {ORDER: sort_keys(batch.rows[name], name, batch.table.name)} if name else {}


def _only_id(batch: RowBatch) -> str:
    """The id of a table that holds one series, as far as its first rows show."""
    if not batch.roles.series:
        return batch.table.origin.fields.get("series", batch.table.origin.stem)
    ids = as_labels(batch.rows[batch.roles.series[0]][:500]).unique()
    return str(ids[0].as_py()) if len(ids) == 1 else ""


def have_numbers(batch: pa.Table, columns: Sequence[str]) -> np.ndarray:
    found = np.zeros(len(batch), bool)
    for name in columns:
        if found.all():
            break
        text = as_text(batch[name])
        found |= matches(text, r"^[^\pL]*\d[^\pL]*([eE][-+]?\d+)?$")
        if not found.all() and matches(text, rf"\d ?{LETTER}").any():
            found |= are_quantities(text) & matches(text, r"\d[., °]")
    return found


def check_timeless(batch: RowBatch, rows: np.ndarray) -> None:
    """The `rows` whose time cannot be read are left out. Object if that loses readings."""
    odd, time, where = batch.rows.filter(rows), batch.roles.time, batch.table.name
    odd = odd.filter(have_numbers(odd, batch.roles.values))
    if not len(odd):
        return
    count, total = len(odd), len(rows)
    if batch.table.readings and len(time) > 1:  # the last came from the header, and made many rows of one
        *time, label = time
        count, total = (-(-n // len(as_text(odd[label]).unique())) for n in (count, total))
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
    if count > max(_FEW_ROWS, total / 20):
        raise InputError(
            f"{count:,} rows of {where} have readings but no time in the column {column}. "
            "Fill it in, or give another column as time."
        )
    warn(f"Left out {count:,} of the rows of {where}, for having numbers but no time in the column {column}.")


def check_nameless(batch: RowBatch, rows: np.ndarray, keys: list[str]) -> None:
    if count := int(have_numbers(batch.rows.filter(rows), batch.roles.values).sum()):
        raise InputError(
            f"The column {' + '.join(map(repr, keys))} of {batch.table.name} is blank in {count:,} of the rows with "
            "readings. Fill it in. pandas blanks the id 'NA' unless it is given keep_default_na=False."
        )


def untimed_notes(batch: RowBatch) -> np.ndarray:
    """Without a time column every row is a step, so only notes and trailing blank rows go."""
    values = batch.roles.values
    empty = ~have_numbers(batch.rows, values)
    if not empty.any():
        return empty
    odd = batch.rows.filter(empty)
    worded = np.logical_or.reduce([~is_gap(as_text(odd[name])) for name in values])
    blank = np.logical_and.reduce([~matches(as_text(column), ".") for column in odd.columns])
    rows = np.flatnonzero(empty)
    trailing = rows > np.flatnonzero(~empty).max(initial=-1)
    header = np.logical_and.reduce([np.asarray(pc.equal(as_text(odd[name]), name)) for name in values])
    if len(odd.columns) == len(values) and (kept := int((blank & ~trailing).sum())):
        warn(
            f"{batch.table.name} has no time column, so its {kept:,} empty rows were taken as gaps. "
            "Remove them if they are only spacing."
        )
    empty[rows] = header | (trailing & (blank | (worded & (trailing.sum() <= _FEW_ROWS))))
    return empty
