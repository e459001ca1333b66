"""Parquet files."""

from collections.abc import Iterator

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from qcdstream.sources.files.file import File
from qcdstream.sources.formats.arrow import SchemaTable, seekable, without_extensions
from qcdstream.sources.formats.base import Origin, Within, rows_per_batch

# A time zone, applied later, moves no time further than this.
_MARGIN = np.timedelta64(1, "D")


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
        groups = [group for group in self.row_groups if self._may_hold(group, within)]
        if not groups:
            return
        fields = [self._schema.field(self._positions[name]) for name in columns]
        text = [field.name for field in fields if field.type in (pa.string(), pa.large_string())]
        with seekable(self._file) as source:
            # Buffered, because a row group may be larger than memory.
            parquet = pq.ParquetFile(
                source, metadata=self._footer, read_dictionary=text, buffer_size=2**22, pre_buffer=False
            )
            for batch in parquet.iter_batches(rows_per_batch(len(columns)), groups, [f.name for f in fields]):
                yield without_extensions(pa.Table.from_batches([batch]).rename_columns(columns))

    def _may_hold(self, group: int, within: Within) -> bool:
        """Whether the statistics of a row group leave room for a time in the window."""
        if within is None or within[0] not in self.stored:
            return True
        field, window = self._schema.field(self._positions[within[0]]), within[1]
        column, kind = field.name, field.type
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
