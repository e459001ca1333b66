"""A source to its description."""

from collections.abc import Iterator
from dataclasses import replace

from qcdstream.errors import InputError
from qcdstream.sources.columns.numbers import NumberConventions, NumberEvidence, NumberReader
from qcdstream.sources.description.model import Description
from qcdstream.sources.description.roles import find_roles
from qcdstream.sources.description.source import TableSource
from qcdstream.sources.description.views import Unpacked
from qcdstream.sources.detection.layout import find_layout
from qcdstream.sources.detection.sample import Sample
from qcdstream.sources.detection.shape import find_shape, packed_columns
from qcdstream.sources.formats.base import Table
from qcdstream.sources.timestamps.parser import settle_times


def detect(tables: TableSource) -> tuple[Description, Sample]:
    """The conventions, and the first rows as they show them. Later tables are read only to settle the times."""
    options, numbers = tables.options, NumberConventions.of(tables.options)
    sample = _first_rows(tables.sections(), numbers, tables.name)
    if packed := () if options.decimal else packed_columns(sample.table, sample.rows):
        sample = _first_rows([Unpacked(sample.table, packed)], numbers, tables.name)
    shape = find_shape(sample, options, n_tables=len(tables), has_zone=options.timezone is not None)
    if (table := shape.apply(sample.table)) is not sample.table:
        sample = _first_rows([table], numbers, tables.name)
        detected = {"series": list(shape.series) or options.series, "time": list(shape.time) or options.time}
        options = options.model_copy(update={**detected, "layout": None})
    layout = find_layout(sample, options, len(tables))

    evidence = NumberEvidence()
    reader = NumberReader(numbers, table.delimiter, table.name, evidence)
    roles = find_roles(table, layout, options)
    reader.learn_from(sample.rows[name][:50] for name in roles.values[:200])
    reader.consult()
    description = Description(
        layout,
        shape,
        packed,
        replace(numbers, marks=evidence.marks()),
        "variable" in table.origin.fields,
        heading=tables.first_heading,
    )
    if layout.time:
        description = replace(description, times=settle_times(options, tables.time_columns(description)))
    return description, sample


def _first_rows(tables: Iterator[Table] | list[Table], numbers: NumberConventions, source: str) -> Sample:
    for table in tables:
        for batch in table.batches(table.columns):
            return Sample(table, batch, numbers)
    raise InputError(f"{source} has no rows of data.")
