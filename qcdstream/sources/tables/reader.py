"""Batches of rows to readings. Blank rows, notes and totals are left out, but never a reading in silence."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from qcdstream.errors import InputError
from qcdstream.settings.input import InputOptions
from qcdstream.sources.columns.cells import LETTER, as_labels, as_text, decoded, factorize, is_gap, matches
from qcdstream.sources.columns.flags import are_bad
from qcdstream.sources.columns.names import identity, listing, match
from qcdstream.sources.columns.notices import warn
from qcdstream.sources.columns.numbers import NumberReader
from qcdstream.sources.columns.ranks import sort_keys
from qcdstream.sources.columns.units import are_quantities
from qcdstream.sources.description.evidence import Evidence, KeyedColumns
from qcdstream.sources.description.model import Description
from qcdstream.sources.description.roles import NamedVariable, Roles
from qcdstream.sources.description.source import RowBatch, TableSource
from qcdstream.sources.detection.columns import holds_readings, name_columns
from qcdstream.sources.formats.base import UNNAMED, Table
from qcdstream.sources.series.time_range import TimeRange
from qcdstream.sources.tables.ids import RowCounter
from qcdstream.sources.tables.sort import ORDER, Readings
from qcdstream.sources.tables.summary import Summary
from qcdstream.sources.timestamps.parser import TimeParser

_SUMMARY = re.compile(
    r"(grand |sub)?(totals?|totale|sum|summe|gesamt|mean|average|avg|min|max)\b", re.IGNORECASE
)
_FEW_ROWS = 5


class BatchReader:
    """Takes the batches of some splits in order. What they show goes to `evidence` and `summary`.

    A column that the description lacks is sent back to detection, and is then read as that says.
    """

    _numbers: NumberReader

    def __init__(
        self,
        options: InputOptions,
        description: Description,
        window: TimeRange,
        evidence: Evidence,
        summary: Summary,
    ) -> None:
        self._options, self._description, self._window = options, description, window
        self._evidence, self._summary, self._usage = evidence, summary, summary.usage
        self._columns = description.columns.copy()
        summary.coordinates.varying |= description.columns.varying
        self._repeated = set(description.repeated)  # before the current split
        self._parser = TimeParser(description.times, self._repeated) if description.times else None
        self._counters: dict[frozenset[str], RowCounter] = defaultdict(RowCounter)
        self._table: Table | None = None
        self._cell_spellings: dict[str, str] = {}
        self._table_series: set[int] = set()  # the lowest and highest of each batch

    def needed(self, roles: Roles) -> list[str]:
        varying = self._summary.coordinates.varying
        described = [name for name in roles.described if self._columns.keys.get(name) not in varying]
        return [*roles.keys, *roles.values, *described, *(roles.flags if roles.flagged else ())]

    def read(self, batch: RowBatch) -> Iterator[Readings]:
        batch, stamps = self._in_time(batch)
        if not len(batch.rows):
            return
        if batch.table is not self._table:
            self._begin_table(batch)
        batch = self._without_bad(batch)
        for readings in (self._wide if batch.is_wide else self._long)(batch, stamps):
            if self._parser is None:
                readings.stamps = self._counters[frozenset(readings.values)].advance(readings.series)
                readings = readings.take(self._window.holds(readings.stamps))
            if len(readings.series) and readings.values:
                yield readings
        self._usage.saw_rows = self._parser is not None

    def end_split(self, tables: TableSource) -> None:
        self._end_table()
        self._usage.renames |= tables.renames_used
        self._evidence.declared.add(tables.declared)
        if self._parser and self._evidence.times:
            self._evidence.times.add(self._parser)
            self._repeated |= self._parser.repeated
            self._parser = TimeParser(self._parser.conventions, self._repeated)

    def _end_table(self) -> None:
        """The facts in its title rows describe a table's series, if it has only one."""
        if self._table and len(self._table_series) == 1:
            for name, value in self._table.facts.items():
                owner, cell = np.array([*self._table_series]), np.array([value], object)
                self._summary.titles.note(name, owner, cell, len(self._summary.ids))
        self._table, self._table_series = None, set()

    def _begin_table(self, batch: RowBatch) -> None:
        self._end_table()
        table, roles, usage = batch.table, batch.roles, self._usage
        self._table, self._cell_spellings = table, {}
        self._numbers = NumberReader(
            self._description.numbers, table.delimiter, table.name, self._evidence.numbers
        )
        self._numbers.learn_from(batch.rows[name] for name in roles.values)
        if not batch.is_wide and (names := roles.undecided) not in self._evidence.headers:
            keys = name_columns(self._columns, names, table.name, only_id := batch.only_id())
            self._evidence.headers[names] = KeyedColumns(table.name, only_id, keys)
        usage.saved_as = table.saved_as if usage.saved_as is None else usage.saved_as
        usage.saw_several_values |= len(roles.values) > 1
        usage.flags |= dict.fromkeys(roles.flags)
        usage.unused |= dict.fromkeys(name for name in roles.passed_over if UNNAMED not in name)
        if not roles.variable and "variable" not in table.origin.fields:
            taken, chosen = set(roles.keys), list(dict.fromkeys(roles.chosen.values()))
            usage.offered |= dict.fromkeys([*(name for name in table.columns if name not in taken), *chosen])
            for name in match(self._options.variables or [], chosen):
                if name not in chosen:
                    usage.lacking.setdefault(name, table.name)

    def _numeric(self, batch: RowBatch) -> dict[str, bool | None]:
        """Whether each column that may hold readings does. None for one that has been empty so far."""
        found: dict[str, bool | None] = {}
        for name in batch.roles.optional:
            found[name] = self._columns.numeric.get(name) or holds_readings(
                name, batch.rows[name], self._columns, self._numbers, self._evidence
            )
            if found[name] is False:
                self._usage.unused[name] = None
        # Beside other readings, an empty column of a long table adds nothing, unless its gaps end a hold.
        if batch.is_wide or self._options.hold or not (batch.roles.chosen or any(found.values())):
            self._evidence.empty.update(name for name, numeric in found.items() if numeric is None)
        return found

    def _key_of(self, name: str) -> str | None:
        """Of a variable that a cell or a file's name gives. None if it is not asked for."""
        variable = NamedVariable.of(name, self._options)
        self._evidence.named.setdefault(variable.key, variable.name)
        if variable.renamed_by is not None:
            self._usage.renames.add(variable.renamed_by)
        return variable.key if variable.is_wanted else None

    def _in_time(self, batch: RowBatch) -> tuple[RowBatch, np.ndarray]:
        """The rows that have a time within the window, and those times."""
        if self._parser is None:
            if batch.table.is_text and batch.roles.values:
                batch = batch.filter(~untimed_notes(batch))
            return batch, np.zeros(len(batch.rows))
        stamps = self._parser.read(columns := batch.time_columns())
        if (timeless := np.isnan(stamps)).any():
            check_timeless(batch, timeless & ~self._parser.skipped(columns))
        elif self._window.is_open:
            return batch, stamps
        keep = ~timeless & self._window.holds(stamps)
        return (batch, stamps) if keep.all() else (batch.filter(keep), stamps[keep])

    def _without_bad(self, batch: RowBatch) -> RowBatch:
        if not (flagged := batch.roles.flagged):
            return batch
        self._usage.applied_flags = True
        columns = dict(zip(batch.rows.column_names, batch.rows.columns, strict=True))
        bad = {
            flag: are_bad(columns[flag], self._options.bad_flags) for flag in set().union(*flagged.values())
        }
        self._usage.saw_bad_flag |= any(rows.any() for rows in bad.values())
        for name, flags in flagged.items():
            columns[name] = pc.if_else(
                np.logical_or.reduce([bad[flag] for flag in flags]), None, decoded(columns[name])
            )
        return replace(batch, rows=pa.table(columns))

    def _wide(self, batch: RowBatch, stamps: np.ndarray) -> Iterator[Readings]:
        columns = list(batch.roles.chosen)
        for name, numeric in self._numeric(batch).items():
            if numeric or (numeric is None and UNNAMED not in name):  # an empty column is a silent sensor
                columns.append(name)
        named = batch.table.origin.fields.get("variable")
        variable = self._key_of(named) if named else self._description.layout.variable_name or "value"
        if variable and columns:
            counts = Counter(map(identity, columns))
            self._evidence.twins.update(name for name in columns if counts[identity(name)] > 1)
            series = np.repeat(np.array(list(map(self._summary.ids.number, columns)), np.int32), len(stamps))
            values = self._numbers.read_stacked(batch.rows, columns, variable)
            order = {key: np.tile(keys, len(columns)) for key, keys in _order(batch).items()}
            yield Readings(series, np.tile(stamps, len(columns)), {variable: values} | order)

    def _long(self, batch: RowBatch, stamps: np.ndarray) -> Iterator[Readings]:
        roles, origin, ids = batch.roles, batch.table.origin, self._summary.ids
        if roles.series:
            series = ids.of_columns([batch.rows[name] for name in roles.series])
        else:
            series = np.full(
                len(stamps), ids.number(origin.fields.get("series", origin.stem or "0")), np.int32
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
            self._summary.coordinates.see(self._columns.keys[name], column, owners, len(ids))
        if roles.variable:
            yield from self._by_variable(batch, Readings(series, stamps, _order(batch)))
        elif values := self._numbers.read_each(batch.rows, self._variables(batch)):
            yield Readings(series, stamps, values | _order(batch))

    def _variables(self, batch: RowBatch) -> dict[str, str]:
        """The columns to read, and the key of the variable that each holds."""
        numeric = {
            name: self._columns.keys[name] for name, is_numeric in self._numeric(batch).items() if is_numeric
        }
        keys, table = batch.roles.chosen | numeric, batch.table
        if "variable" not in table.origin.fields:
            return keys
        if len(keys) > 1:
            raise InputError(
                f"{table.name} is named after one variable, but has numbers in {listing(keys)}. "
                "Give the column to use as value_column."
            )
        variable = self._key_of(table.origin.fields["variable"])
        return dict.fromkeys(keys, variable) if variable else {}

    def _by_variable(self, batch: RowBatch, rows: Readings) -> Iterator[Readings]:
        codes, distinct = factorize(batch.rows[batch.roles.variable[0]])
        same, names = factorize(as_labels(distinct))
        codes, (column,) = same[codes], batch.roles.chosen
        for code in pa.array(codes).unique().to_pylist():
            mine = codes == code
            if not (name := names[code].as_py()):
                check_nameless(batch, mine, batch.roles.variable)
            elif key := self._key_of(name):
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
