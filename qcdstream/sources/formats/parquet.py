"""Parquet files."""

import io
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from qcdstream.locations import is_local
from qcdstream.sources.files.file import File, reading
from qcdstream.sources.formats.base import Origin, Table, rows_per_batch
from qcdstream.sources.series.time_range import TimeRange

# A time zone, applied later, moves no time further than this.
_MARGIN = np.timedelta64(1, "D")


class ParquetTable(Table):
    def __init__(self, file: File, origin: Origin) -> None:
        self._file = file
        with self._open() as source:
            self._footer = pq.read_metadata(source)
            self._schema = self._footer.schema.to_arrow_schema()
        super().__init__(origin, [field.name for field in self._schema if not pa.types.is_nested(field.type)])

    @contextmanager
    def _open(self) -> Iterator[Any]:
        file = self._file
        with reading(file.name):
            if file.is_packed:
                with file.open() as stream:
                    yield io.BytesIO(stream.read())
            else:
                with pa.OSFile(file.path) if is_local(file.filesystem) else file.open_raw(2**16) as stream:
                    yield stream

    def _read(self, columns: list[str], within: tuple[str, TimeRange] | None) -> Iterator[pa.Table]:
        groups = [group for group in range(self._footer.num_row_groups) if self._may_hold(group, within)]
        if not groups:
            return
        text = [name for name in columns if self._schema.field(name).type in (pa.string(), pa.large_string())]
        with self._open() as source:
            # Buffered, because a row group may be larger than memory.
            parquet = pq.ParquetFile(
                source, metadata=self._footer, read_dictionary=text, buffer_size=2**22, pre_buffer=False
            )
            for batch in parquet.iter_batches(rows_per_batch(len(columns)), groups, columns):
                yield pa.Table.from_batches([batch])

    def _may_hold(self, group: int, within: tuple[str, TimeRange] | None) -> bool:
        """Whether the statistics of a row group leave room for a time in the window."""
        if within is None or within[0] not in self.stored:
            return True
        column, window = within
        kind = self._schema.field(column).type
        chunks = map(self._footer.row_group(group).column, range(self._footer.num_columns))
        statistics = next(chunk.statistics for chunk in chunks if chunk.path_in_schema == column)
        if not (pa.types.is_timestamp(kind) or pa.types.is_date(kind)) or not (
            statistics and statistics.has_min_max
        ):
            return True
        first, last = pa.array([statistics.min, statistics.max], kind).to_numpy(zero_copy_only=False)
        first, last = first.astype("datetime64[us]") - _MARGIN, last.astype("datetime64[us]") + _MARGIN
        return (window.first is None or last >= window.first) and (
            window.last is None or first <= window.last
        )
