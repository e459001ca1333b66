"""A data file of a Delta or Iceberg table, as one snapshot sees it: with its schema, and without deleted rows."""

import datetime
import itertools
import uuid
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import xxhash

from qcdstream.errors import InputError, QcdstreamError
from qcdstream.sources.files.file import File
from qcdstream.sources.formats.arrow import seekable, without_extension
from qcdstream.sources.formats.base import Origin, Table, Within
from qcdstream.sources.formats.parquet import TEXT, Bounds, groups_within, overlaps, read_groups
from qcdstream.sources.formats.write_order import CommitSpan
from qcdstream.sources.series.time_range import TimeRange

_FIELD_ID = b"PARQUET:field_id"


@dataclass(frozen=True)
class SnapshotColumn:
    """A column of the table. A file's column is matched by `field_id` if both have one, and else by `stored_as`."""

    name: str
    kind: pa.DataType
    stored_as: tuple[str, ...]
    field_id: int | None = None


@dataclass(frozen=True)
class Snapshot:
    table: str  # as messages show it
    version: str
    columns: tuple[SnapshotColumn, ...]


@dataclass(frozen=True, repr=False, kw_only=True)
class SnapshotFile(File):
    snapshot: Snapshot
    bounds: Mapping[str, Bounds]  # of its columns of times, from the table's metadata
    deleted: np.ndarray | None = field(default=None, compare=False)  # sorted positions of rows
    defaults: Mapping[str, Any] = field(default_factory=dict)  # for columns that it does not store
    written: CommitSpan | None = field(default=None, compare=False)  # traced where the order of rows matters

    @property
    def stem(self) -> str:
        """A table with no ids is one series, however many files it has."""
        return self.snapshot.table.rstrip("/").rpartition("/")[2]

    def kind(self) -> str:
        return "parquet"

    def version(self) -> str | None:
        """The file's version, with its schema and deletes: the same bytes give other rows when those change."""
        if (stored := super().version()) is None:
            return None
        digest = xxhash.xxh3_64(repr((self.snapshot.columns, self.defaults, self.partitions)).encode())
        digest.update(b"" if self.deleted is None else self.deleted.tobytes())
        return f"{stored} {digest.hexdigest()}"

    def may_hold(self, column: str, window: TimeRange) -> bool:
        return overlaps(self.bounds.get(column), window)


class SnapshotTable(Table):
    """The columns come from the snapshot, so a file outside the window is never opened."""

    def __init__(self, file: SnapshotFile, origin: Origin) -> None:
        self._file = file
        self._columns = {column.name: column for column in file.snapshot.columns}
        super().__init__(origin, list(self._columns))

    def _read(self, columns: list[str], within: Within) -> Iterator[pa.Table]:
        file = self._file
        if within and not file.may_hold(*within):
            return
        if file.version() is None:
            raise QcdstreamError(
                f"Snapshot {file.snapshot.version} of {file.snapshot.table} needs {file.name}, which is gone. "
                "If the table was vacuumed or its snapshots expired, read a later snapshot."
            )
        with seekable(file) as source:
            footer = pq.read_metadata(source)
            stored = self._stored(footer.schema.to_arrow_schema())
            fields = [stored[name] for name in columns if name in stored]
            groups = range(footer.num_row_groups)
            firsts = [0, *itertools.accumulate(footer.row_group(group).num_rows for group in groups)]
            for run in _runs_of(groups_within(footer, groups, stored, within)):
                first = firsts[run[0]]
                for batch in read_groups(source, footer, run, fields, coerce_int96_timestamp_unit="us"):
                    rows = pa.table({name: self._column(name, batch, stored) for name in columns})
                    yield self._without_deleted(rows, first)
                    first += len(batch)

    def _stored(self, schema: pa.Schema) -> dict[str, pa.Field]:
        """The file's field for each column that it has."""
        by_id = {int(f.metadata[_FIELD_ID]): f for f in schema if _FIELD_ID in (f.metadata or {})}
        by_name = {field.name.lower(): field for field in schema} | {field.name: field for field in schema}
        found = {}
        for name, column in self._columns.items():
            if by_id and column.field_id is not None:
                matches = [by_id.get(column.field_id)]
            else:
                matches = [by_name.get(known, by_name.get(known.lower())) for known in column.stored_as]
            if stored := next(filter(None, matches), None):
                found[name] = stored
        if not by_id and not any(column.stored_as for column in self._columns.values()):
            raise InputError(
                f"{self.name} has no field ids, and its table has no name mapping. Rewrite the table's files."
            )
        return found

    def _column(self, name: str, batch: pa.RecordBatch, stored: Mapping[str, pa.Field]) -> pa.Array:
        kind = self._columns[name].kind
        if name not in stored:
            default = self._file.defaults.get(name)
            default = default.bytes if isinstance(default, uuid.UUID) else default
            return without_extension(pa.repeat(pa.scalar(default, kind), len(batch)))
        column = batch[stored[name].name]
        if isinstance(kind, pa.BaseExtensionType):
            return without_extension(column.cast(kind))
        if kind in TEXT and stored[name].type in TEXT:
            return column
        return column.cast(kind, safe=not pa.types.is_timestamp(kind))  # a file may have finer times

    def _without_deleted(self, rows: pa.Table, first: int) -> pa.Table:
        if (deleted := self._file.deleted) is None:
            return rows
        start, stop = deleted.searchsorted([first, first + len(rows)])
        keep = np.ones(len(rows), bool)
        keep[deleted[start:stop] - first] = False
        return rows.filter(keep) if start < stop else rows


def _runs_of(groups: list[int]) -> list[list[int]]:
    """Runs of consecutive row groups. Within a run rows can be counted, and deletes name rows by position."""
    runs = itertools.groupby(enumerate(groups), lambda pair: pair[1] - pair[0])
    return [[group for _, group in run] for _, run in runs]


def moment_of(snapshot: str, remedy: str) -> datetime.datetime:
    """The value of the option as an instant. It is in UTC unless it says otherwise."""
    try:
        moment = pd.Timestamp(datetime.datetime.fromisoformat(snapshot))
    except ValueError:
        raise InputError(
            f"Invalid snapshot={snapshot!r}: give {remedy}, or a time such as 2024-01-31T12:00."
        ) from None
    return (moment.tz_localize("UTC") if moment.tz is None else moment).to_pydatetime()
