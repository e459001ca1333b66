"""Tables with an Arrow schema: Arrow and polars frames, and Feather files. Parquet builds on them."""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

import numpy as np
import pyarrow as pa

from qcdstream.sources.files.file import File, reading
from qcdstream.sources.formats.base import Origin, Table, Within, distinct_names, rows_per_batch
from qcdstream.sources.formats.multiindex import stored_by_pandas


class SchemaTable(Table):
    """A table whose columns an Arrow schema gives. Nested columns are left out."""

    def __init__(self, schema: pa.Schema, origin: Origin) -> None:
        metadata = schema.pandas_metadata or {}
        names, self.levels = stored_by_pandas(metadata, schema.names)
        self._positions = {
            name: position
            for position, (name, kind) in enumerate(zip(distinct_names(names), schema.types, strict=True))
            if not pa.types.is_nested(getattr(kind, "storage_type", kind))
            or pa.types.is_run_end_encoded(kind)
        }
        super().__init__(origin, list(self._positions))
        self.index = [name for name in metadata.get("index_columns", []) if name in self.stored]

    def _in_batches(self, table: pa.Table, columns: list[str]) -> Iterator[pa.Table]:
        table = table.select([self._positions[name] for name in columns]).rename_columns(columns)
        size = rows_per_batch(len(columns))
        for start in range(0, len(table), size):
            yield without_extensions(table.slice(start, size))


class ArrowTable(SchemaTable):
    def __init__(self, frame: Any, origin: Origin) -> None:
        self._table = pa.table(frame)
        super().__init__(self._table.schema, origin)

    def _read(self, columns: list[str], within: Within) -> Iterator[pa.Table]:
        return self._in_batches(self._table, columns)


class LazyPolarsTable(SchemaTable):
    """The query runs once for each pass, for the columns of that pass alone."""

    def __init__(self, frame: Any, origin: Origin) -> None:
        self._frame = frame
        with reading(origin.name):
            self._schema = pa.table(frame.collect_schema().to_frame()).schema
        super().__init__(self._schema, origin)

    def _read(self, columns: list[str], within: Within) -> Iterator[pa.Table]:
        query = self._frame.select([self._schema.names[self._positions[name]] for name in columns])
        size = rows_per_batch(len(columns))
        with reading(self.name):
            streams = hasattr(query, "collect_batches")
            for part in (
                query.collect_batches(chunk_size=size) if streams else query.collect().iter_slices(size)
            ):
                yield without_extensions(pa.table(part).rename_columns(columns))


class FeatherTable(SchemaTable):
    """Arrow's file and stream formats."""

    def __init__(self, file: File, origin: Origin) -> None:
        self._file = file
        with seekable(file) as source:
            super().__init__(_open_ipc(source)[0], origin)

    def _read(self, columns: list[str], within: Within) -> Iterator[pa.Table]:
        with seekable(self._file) as source:
            schema, batches = _open_ipc(source)
            held: list[pa.RecordBatch] = []
            n_rows, size = 0, rows_per_batch(len(schema))
            for batch in batches:
                held.append(batch)
                n_rows += len(batch)
                if n_rows >= size:
                    yield from self._in_batches(pa.Table.from_batches(held), columns)
                    held, n_rows = [], 0
            yield from self._in_batches(pa.Table.from_batches(held, schema), columns)


def without_extensions(batch: pa.Table) -> pa.Table:
    if not any(isinstance(kind, pa.BaseExtensionType) for kind in batch.schema.types):
        return batch
    return pa.table(
        [without_extension(column.combine_chunks()) for column in batch.columns], batch.column_names
    )


def without_extension(column: pa.Array) -> pa.Array:
    """Arrow's kernels refuse extension types. A UUID becomes its usual text, and any other what it is stored as."""
    if not isinstance(column.type, pa.BaseExtensionType):
        return column
    if column.type.extension_name == "pandas.period":
        return pa.array(column.to_pandas().dt.start_time)
    if column.type.extension_name != "arrow.uuid":
        return column.storage
    encoded = column.storage.dictionary_encode()
    distinct = encoded.dictionary
    digits = np.frombuffer(distinct.buffers()[1].hex().lower(), np.uint8, 32 * len(distinct)).reshape(-1, 32)
    spelled = np.insert(digits, [8, 12, 16, 20], ord("-"), axis=1).view("S36").ravel()
    return pa.DictionaryArray.from_arrays(encoded.indices, pa.array(spelled).cast(pa.string()))


def _open_ipc(source: Any) -> tuple[pa.Schema, Iterator[pa.RecordBatch]]:
    signature = source.read(4)
    source.seek(0)
    if signature == b"ARRO":
        file = pa.ipc.open_file(source)
        return file.schema, map(file.get_batch, range(file.num_record_batches))
    if signature == b"FEA1":
        from pyarrow import feather

        table = feather.read_table(source)
        return table.schema, iter(table.to_batches())
    stream = pa.ipc.open_stream(source)
    return stream.schema, iter(stream)


@contextmanager
def seekable(file: File) -> Iterator[Any]:
    with (
        reading(file.name),
        file.only_grown(),
        file.seekable(2**16) as source,
        pa.OSFile(source) if isinstance(source, str) else nullcontext(source) as stream,
    ):
        yield stream
