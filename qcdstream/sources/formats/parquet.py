"""Parquet files."""

import datetime
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from qcdstream.sources.files.file import File
from qcdstream.sources.formats.arrow import SchemaTable, seekable, without_extensions
from qcdstream.sources.formats.base import Origin, Within, rows_per_batch
from qcdstream.sources.series.time_range import TimeRange

# A time zone, applied later, moves no time further than this.
_MARGIN = np.timedelta64(1, "D")
TEXT = (pa.string(), pa.large_string())

Bounds = tuple[np.datetime64, np.datetime64]


class ParquetTable(SchemaTable):
    def __init__(self, file: File, origin: Origin) -> None:
        self._file = file
        with seekable(self._file) as source:
            self._footer = pq.read_metadata(source)
            self._schema = self._footer.schema.to_arrow_schema()
        super().__init__(self._schema, origin)
        self.row_groups = range(self._footer.num_row_groups)  # those to read

    def runs_of(self, rows: int) -> list[range]:
        """The row groups, in runs of about so many rows."""
        size = max(1, rows * len(self.row_groups) // max(1, self._footer.num_rows))
        return [self.row_groups[start : start + size] for start in self.row_groups[::size]]

    def _read(self, columns: list[str], within: Within) -> Iterator[pa.Table]:
        fields = {name: self._schema.field(at) for name, at in self._positions.items()}
        if groups := groups_within(self._footer, self.row_groups, fields, within):
            with seekable(self._file) as source:
                for batch in read_groups(source, self._footer, groups, [fields[name] for name in columns]):
                    yield without_extensions(pa.Table.from_batches([batch]).rename_columns(columns))


def read_groups(
    source: Any, footer: Any, groups: list[int], fields: list[pa.Field], **options: Any
) -> Iterator[pa.RecordBatch]:
    """The batches of these row groups. They are read through a buffer, as a row group may be larger than memory."""
    text = [field.name for field in fields if field.type in TEXT]
    parquet = pq.ParquetFile(
        source, metadata=footer, read_dictionary=text, buffer_size=2**22, pre_buffer=False, **options
    )
    return parquet.iter_batches(rows_per_batch(len(fields)), groups, [field.name for field in fields])


def groups_within(
    footer: Any, groups: Sequence[int], fields: dict[str, pa.Field], within: Within
) -> list[int]:
    """The row groups whose statistics allow a time in the window. `fields` are keyed by the table's column names."""
    if within is None or (time := fields.get(within[0])) is None or not is_date_type(time.type):
        return list(groups)
    return [group for group in groups if overlaps(_bounds_in(footer.row_group(group), time), within[1])]


def _bounds_in(group: Any, time: pa.Field) -> Bounds | None:
    chunks = map(group.column, range(group.num_columns))
    found = next(chunk.statistics for chunk in chunks if chunk.path_in_schema == time.name)
    is_known = found and found.has_min_max and isinstance(found.min, datetime.date)
    return bounds_of(found.min, found.max, time.type) if is_known else None


def is_date_type(kind: pa.DataType) -> bool:
    return pa.types.is_timestamp(kind) or pa.types.is_date(kind)


def bounds_of(first: Any, last: Any, kind: pa.DataType) -> Bounds:
    first, last = pa.array([first, last], kind).to_numpy(zero_copy_only=False).astype("datetime64[us]")
    return first, last


def overlaps(bounds: Bounds | None, window: TimeRange) -> bool:
    return bounds is None or (
        (window.first is None or bounds[1] + _MARGIN >= window.first)
        and (window.last is None or bounds[0] - _MARGIN <= window.last)
    )
