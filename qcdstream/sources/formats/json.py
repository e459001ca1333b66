"""JSON Lines, and JSON that is a list of records. The keys of nested objects are joined by dots."""

import json
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import chain
from typing import Any

import pyarrow as pa
import pyarrow.json

from qcdstream.errors import InputError
from qcdstream.sources.columns.cells import spell_number
from qcdstream.sources.formats.base import Origin, Table, Within
from qcdstream.sources.formats.text import TextFile

_SAMPLE_LINES = 100


class JsonTable(Table):
    """Records as rows. From a block of lines that has a new key, the rest is the table that is `following`."""

    saved_as = "JSON"

    def __init__(self, text: TextFile, origin: Origin) -> None:
        self._text, self._skipped = text, 0  # blocks
        self._rest: Iterator[pa.Table] | None = None
        self._first: pa.Table | None = next(self._blocks(0), pa.table({}))
        super().__init__(origin, self._first.column_names)
        if found := re.search(r'"([^"]+)"\s*:\s*\[\s*[-\d\[{]', "".join(text.head[:50])[:4000]):
            self.unread = (
                f" Lists within a record, such as {found[1]!r}, are not read: give each reading a record."
            )

    def _read(self, columns: list[str], within: Within) -> Iterator[pa.Table]:
        self.following = None
        rest = self._rest or self._blocks(self._skipped + (self._first is not None))
        blocks = chain([] if self._first is None else [self._first], rest)
        self._first = self._rest = None
        for index, block in enumerate(blocks, self._skipped):
            if new := [name for name in block.column_names if name not in self.stored]:
                section = self._continued([*self.stored, *new])
                section._skipped, section._first, section._rest = index, block, rest
                return
            present, absent = set(block.column_names), pa.nulls(len(block), pa.string())
            yield pa.table({name: block[name] if name in present else absent for name in columns})

    def _blocks(self, skipped: int) -> Iterator[pa.Table]:
        line, where = 0, self._text.name
        blocks = self._text.blocks()
        for index, block in enumerate(blocks):
            if not index and not _is_lines(block):
                if not skipped:
                    yield _as_table(_records_of_document(block + "".join(blocks), where))
                return
            if index >= skipped:
                yield _parse_with_arrow(block, where) or _as_table(_records(block.split("\n"), line, where))
            line += block.count("\n")


def _is_lines(text: str) -> bool:
    first, _, rest = text.strip().partition("\n")
    with suppress(ValueError):
        return isinstance(record := json.loads(first), dict) and bool(rest or not _tables_in(record))
    return False


def _tables_in(document: dict[str, Any]) -> list[list[dict[str, Any]]]:
    """The lists of records in an object, at any depth. An object of equally long columns counts as one."""
    columns = list(document.values())
    if len(columns) > 1 and all(
        isinstance(c, list) and len(c) == len(columns[0]) and not _is_records(c) for c in columns
    ):
        return [[dict(zip(document, row, strict=True)) for row in zip(*columns, strict=True)]]
    inner = [table for member in columns if isinstance(member, dict) for table in _tables_in(member)]
    return [*filter(_is_records, columns), *inner]


def _is_records(value: Any) -> bool:
    return isinstance(value, list) and bool(value) and all(isinstance(item, dict) for item in value)


def _records_of_document(text: str, where: str) -> list[dict[str, Any]]:
    try:
        document = json.loads(text)
    except json.JSONDecodeError as error:
        raise InputError(f"Line {error.lineno} of {where} is not valid JSON: {error.msg}. Mend it.") from None
    if isinstance(document, dict) and len(tables := _tables_in(document)) == 1:
        document = tables[0]
    if not _is_records(document):
        raise InputError(
            f"{where} is JSON, but no list of records. Give an object for each row, as pandas writes with "
            "orient='records', or pass a data frame."
        )
    return document


def _records(lines: Iterable[str], lines_before: int, where: str) -> Iterator[dict[str, Any]]:
    for number, line in enumerate(lines, lines_before + 1):
        if line.strip():
            try:
                record = json.loads(line)
            except ValueError:
                record = None
            if not isinstance(record, dict):
                raise InputError(
                    f"Line {number} of {where} is no JSON object: {line[:80]!r}. Mend or remove it."
                )
            yield record


def _parse_with_arrow(block: str, where: str) -> pa.Table | None:
    """None unless each key keeps its type. Text is declared as such, or Arrow would read times and drop their zones."""
    with suppress(pa.ArrowException, InputError):
        sample = list(_records(block.split("\n", _SAMPLE_LINES)[:_SAMPLE_LINES], 0, where))
        schema = pa.schema(_text_fields(sample))
        options = pyarrow.json.ParseOptions(explicit_schema=schema)
        table = pyarrow.json.read_json(pa.BufferReader(block.encode()), parse_options=options)
        while any(map(pa.types.is_struct, table.schema.types)):
            table = table.flatten()
        if not any(map(pa.types.is_timestamp, table.schema.types)):
            kept = [field.name for field in table.schema if not pa.types.is_nested(field.type)]
            order = {name: None for record in sample for name, _ in _flat(record) if name in kept}
            return table.select(list(order | dict.fromkeys(kept)))
    return None


def _text_fields(records: list[dict[str, Any]]) -> list[pa.Field]:
    fields = []
    for key in dict.fromkeys(key for record in records for key in record):
        values = [record.get(key) for record in records]
        if any(isinstance(value, str) for value in values):
            fields.append(pa.field(key, pa.string()))
        elif inner := _text_fields([value for value in values if isinstance(value, dict)]):
            fields.append(pa.field(key, pa.struct(inner)))
    return fields


def _flat(record: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in record.items():
        if isinstance(value, dict):
            yield from _flat(value, f"{prefix}{key}.")
        elif not isinstance(value, list):
            yield prefix + key, value


def _as_table(records: Iterable[dict[str, Any]]) -> pa.Table:
    rows = [dict(_flat(record)) for record in records]
    names = dict.fromkeys(name for row in rows for name in row)
    return pa.table({name: _as_column([row.get(name) for row in rows]) for name in names})


def _as_column(values: list[Any]) -> pa.Array:
    with suppress(pa.ArrowException, OverflowError):
        return pa.array(values)
    return pa.array([v if v is None else spell_number(v) if isinstance(v, float) else str(v) for v in values])
