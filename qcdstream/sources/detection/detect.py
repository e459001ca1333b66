"""A source to its description."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

from qcdstream.errors import InputError
from qcdstream.settings.input import InputOptions
from qcdstream.sources.columns.names import (
    identity,
    match,
    names_id,
    names_position,
    names_row_number,
    names_time,
)
from qcdstream.sources.columns.notices import holding_warnings
from qcdstream.sources.columns.numbers import NumberConventions, NumberReader
from qcdstream.sources.description.derived_tables import Unpacked
from qcdstream.sources.description.model import Columns, Description
from qcdstream.sources.description.roles import find_roles
from qcdstream.sources.description.shapes import TAG_COLUMN, TimePairs
from qcdstream.sources.description.source import RowBatch, TableSource
from qcdstream.sources.description.stored import StoreState
from qcdstream.sources.detection.columns import with_columns
from qcdstream.sources.detection.layout import find_layout
from qcdstream.sources.detection.revise import decimal_marks
from qcdstream.sources.detection.sample import SourceSample
from qcdstream.sources.detection.shape import find_shape, packed_columns
from qcdstream.sources.detection.variables import ColumnFacts, with_variables
from qcdstream.sources.formats.base import Dialect, Table
from qcdstream.sources.timestamps.detect import detect_times

_MOST_ASKED = 8  # text files, of which two should agree on the header


def detect(tables: TableSource) -> tuple[Description, SourceSample]:
    """The description, and the first rows as it shows them. What a store has settled is not guessed again."""
    options, numbers = tables.options, NumberConventions.of(tables.options)
    known = tables.prior.description if tables.prior else None
    dialect = known.dialect if known and known.dialect else _shared_dialect(tables)
    sample = _first_rows(tables.sections(dialect), numbers, tables.name)
    if _has_only_switches(sample, options):
        numbers = replace(numbers, switches_are_readings=True)
        sample = SourceSample(sample.table, sample.rows, numbers)
    header, fields = tuple(sample.table.stored), sample.table.origin.fields
    declared = {name: role for name, role in sample.table.roles.items() if getattr(options, name) is None}
    options = options.model_copy(
        update={k: v for k, v in declared.items() if k != "series" or k not in fields}
    )
    packed = known.packed if known else () if options.decimal else packed_columns(sample.table, sample.rows)
    if packed:
        sample = _first_rows([Unpacked(sample.table, packed)], numbers, tables.name)
    has_zone = options.timezone is not None
    shape = known.shape if known else find_shape(sample, options, n_tables=tables.n_tables, has_zone=has_zone)
    if (table := shape.apply(sample.table)) is not sample.table:
        sample = _first_rows([table], numbers, tables.name)
        settled: dict[str, Any] = {"series": list(shape.series) or options.series, "layout": None}
        settled["time"] = list(shape.time) or options.time
        if isinstance(shape, TimePairs) and not shape.series:
            settled["variable_column"] = TAG_COLUMN
        options = options.model_copy(update=settled)
    layout = known.layout if known else find_layout(sample, options, tables.n_tables)
    named = tuple(name for name in ("series", "variable") if name in fields)
    description = Description(
        layout, shape, packed, numbers, header, named, None, tables.open(0, dialect).dialect
    )
    if tables.prior:
        description = _continuing(description, tables.prior.state)
    roles = find_roles(sample.table, layout, tables.options)
    rows = RowBatch(sample.table, roles, sample.rows, layout.wide, numbers.missing_values)
    description = _with_decimal_marks(description, rows)
    if layout.time:
        times = detect_times(options, tables.time_columns(description), known.times if known else None)
        description = replace(description, times=times)
    return _with_likely_variables(with_columns(description, rows, tables.options), tables), sample


def fits(tables: TableSource, known: Description) -> bool:
    """Whether the first table has the form that is `known`, though it may have gained or lost some columns."""
    try:
        with holding_warnings():
            first = next(tables.sections(known.dialect))
            table = known.shape.apply(Unpacked(first, known.packed) if known.packed else first)
            find_roles(table, known.layout, tables.options)
    except InputError:
        return False
    names = set(map(identity, known.header))
    is_alike = 2 * sum(identity(name) in names for name in first.stored) > len(first.stored)
    is_named_alike = set(known.named) == {"series", "variable"} & table.origin.fields.keys()
    return is_named_alike and (is_alike or table is not first or bool(known.layout.series))


def _has_only_switches(sample: SourceSample, options: InputOptions) -> bool:
    """Whether columns of on and off must be the readings, as no other can be."""
    keys = match(
        [*(options.series or ()), *(options.time or ()), options.order_by or ""], sample.table.stored
    ).values()
    return not any(
        name not in keys
        and sample.kind(name) in ("number", "quantity")
        and not any(is_key(name) for is_key in (names_id, names_time, names_position, names_row_number))
        for name in sample.table.stored
    )


def _shared_dialect(tables: TableSource) -> Dialect | None:
    """The first file's, if it leaves no doubt; else that of the first two that agree. An outage can mislead."""
    seen: list[Dialect] = []
    for position in range(min(len(tables), _MOST_ASKED) if len(tables) > 1 else 0):
        try:
            table = tables.open(position)
        except InputError:  # which it raises again when it is read, unless the others settle it
            continue
        if (dialect := table.dialect) is None or (table.is_header_plain and not position):
            return seen[0] if seen else dialect
        if any((other.delimiter, other.header) == (dialect.delimiter, dialect.header) for other in seen):
            if len(seen) > 1:
                tables.forget(0)
            return dialect
        seen.append(dialect)
    return seen[0] if seen else None


def _continuing(description: Description, state: StoreState) -> Description:
    """As if the readings of a store had just been read."""
    stored = {name: getattr(state.numbers, name) for name in ("proven_marks", "assumed_marks", "units")}
    return replace(
        description,
        numbers=replace(description.numbers, **stored),
        columns=Columns(numeric=dict(state.numeric)),
        repeated=state.repeated_readings(),
    )


def _with_decimal_marks(description: Description, sample: RowBatch) -> Description:
    numbers = description.numbers
    reader = NumberReader(numbers, sample.table.delimiter)
    reader.learn_from(sample.rows[name][:50] for name in sample.roles.values[:200])
    reader.consult()
    marks = decimal_marks([*numbers.proven_marks, *reader.evidence.shown])
    return replace(description, numbers=replace(numbers, marks=marks))


def _with_likely_variables(description: Description, tables: TableSource) -> Description:
    """A number that has not varied so far is a coordinate, until later rows show it to be a variable."""
    columns = description.columns
    if tables.options.variables or description.layout.value or description.names_variable:
        return description
    numeric = {key: True for name, key in columns.keys.items() if columns.numeric.get(name)}
    constant = [key for key in numeric if key not in columns.varying]
    return with_variables(description, ColumnFacts(numeric, constant, []), tables)


def _first_rows(tables: Iterable[Table], numbers: NumberConventions, source: str) -> SourceSample:
    for table in tables:
        for batch in table.batches(table.columns):
            return SourceSample(table, batch, numbers)
    raise InputError(f"{source} has no rows of data.")
