"""A sample of a source that is read in seconds, whatever its size: some files, and stretches spread through each."""

import copy
import io
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from qcdstream.caching import cached_property
from qcdstream.settings.input import InputOptions
from qcdstream.sources.description.derived_tables import DerivedTable
from qcdstream.sources.description.source import TableSource
from qcdstream.sources.files.file import File, reading
from qcdstream.sources.formats.base import Dialect, Table, Within
from qcdstream.sources.formats.nem12 import is_nem12
from qcdstream.sources.formats.parquet import ParquetTable
from qcdstream.sources.formats.text import TextFile
from qcdstream.sources.open import Source

SAMPLE_BYTES = 24 * 2**20  # of all the text files together
SAMPLE_CELLS = 5_000_000  # of all other tables together
_FEWEST_FILES, _MOST_FILES = 16, 150
_N_STRETCHES = 24
_N_ROW_GROUPS = 6


def spread(length: int, count: int) -> list[int]:
    """At most `count` places, evenly apart, with the first and the last among them."""
    return np.unique(np.linspace(0, length - 1, min(length, count)).round()).astype(int).tolist()


def some_items(source: Source) -> list[tuple[Any, Any]]:
    """The first two files, which settle the header, and others from all over the source."""
    first, count = source.items[0][1], _MOST_FILES
    if isinstance(first, File) and len(source.items) > _FEWEST_FILES:
        count = int(np.clip(SAMPLE_BYTES // max(1, _size(first)), _FEWEST_FILES, _MOST_FILES))
    places = sorted({*spread(len(source.items), count), min(1, len(source.items) - 1)})
    return [source.items[place] for place in places]


class SampledSource(TableSource):
    can_be_split = False

    def __init__(self, source: Source, options: InputOptions) -> None:
        items = some_items(source)
        self._cells, self._bytes = SAMPLE_CELLS // len(items), SAMPLE_BYTES // len(items)
        self.is_cut = False  # whether only a part of some table is read
        super().__init__([(key, self._thinned(item, options)) for key, item in items], options, source.name)

        self.n_tables = len(source.items)

    @property
    def is_whole(self) -> bool:
        return len(self) == self.n_tables and not self.is_cut

    def open(self, position: int, usual: Dialect | None = None) -> Table:
        table = super().open(position, usual)
        is_thinned = isinstance(self.items[position][1], _Stretches)
        return (
            table
            if is_thinned
            else _FirstRows(table, max(500, self._cells // len(table.columns or [0])), self)
        )

    def _thinned(self, item: Any, options: InputOptions) -> Any:
        if isinstance(item, pd.DataFrame) and item.size > self._cells:
            length = max(20, self._cells // item.shape[1] // _N_STRETCHES)
            starts = np.array(spread(max(1, len(item) - length + 1), _N_STRETCHES))
            thinned = item.iloc[np.unique(starts[:, None] + np.arange(min(length, len(item))))]
        elif hasattr(type(item), "npartitions") and item.npartitions > _N_ROW_GROUPS:
            thinned = item.partitions[spread(item.npartitions, _N_ROW_GROUPS)]
        elif type(item) is File and _size(item) > 2 * self._bytes and _is_plain_text(item, options):
            thinned = _Stretches(
                **{own.name: getattr(item, own.name) for own in fields(item)}, n_bytes=self._bytes
            )
        else:
            return item
        self.is_cut = True
        return thinned


class _FirstRows(DerivedTable):
    """Of a large Parquet file, the first rows of several row groups."""

    def __init__(self, inner: Table, n_rows: int, source: SampledSource) -> None:
        super().__init__(inner, inner.stored)
        self.dialect, self.unread, self._n_rows, self._source = inner.dialect, inner.unread, n_rows, source

        self.is_header_plain = inner.is_header_plain

    def _read(self, columns: list[str], within: Within) -> Iterator[pa.Table]:
        inner, self.following = self.inner, None
        if isinstance(inner, ParquetTable) and len(inner.runs_of(self._n_rows)) > 1:
            groups, self._source.is_cut = inner.row_groups, True
            places = spread(len(groups), _N_ROW_GROUPS)
            for place in places:
                some = copy.copy(inner)
                some.row_groups = groups[place : place + 1]
                yield from self._first(some.batches(columns, within), self._n_rows // len(places))
            return
        yield from self._first(inner.batches(columns, within), self._n_rows)
        if inner.following:
            self.following = _FirstRows(inner.following, self._n_rows, self._source)

    def _first(self, batches: Iterator[pa.Table], room: int) -> Iterator[pa.Table]:
        for batch in batches:
            yield batch.slice(0, room)
            if (room := room - len(batch)) < 0:
                self._source.is_cut = True
                return


@dataclass(frozen=True)
class _Stretches(File):
    """A text file of which only stretches of whole lines are read, from its start to its end."""

    n_bytes: int = 0

    @cached_property
    def _content(self) -> bytes:
        length, stretches = max(2**16, self.n_bytes // _N_STRETCHES), list[bytes]()
        size = _size(self)
        with self.open_raw(length) as stream:
            for start in spread(max(1, size - length + 1), max(2, min(_N_STRETCHES, self.n_bytes // length))):
                stream.seek(start)
                data = stream.read(length)
                stretches.append(data[data.find(b"\n") + 1 if start else 0 : data.rfind(b"\n") + 1])
        return b"".join(stretches)

    @contextmanager
    def open(self, block_size: int = 0) -> Iterator[io.BytesIO]:
        yield io.BytesIO(self._content)


def _size(file: File) -> int:
    with reading(file.name):
        return 0 if file.is_zarr or file.table_format else file.filesystem.size(file.path) or 0


def _is_plain_text(file: File, options: InputOptions) -> bool:
    """Whether any run of its lines can be read without those before it."""
    if file.is_packed or file.kind() != "text":
        return False
    with reading(file.name), file.open_raw(2**16) as stream:
        head = stream.read(2**16)
    if b"\0" in head or head.count(b"\n") < 4:
        return False
    text = TextFile(file, options)
    return text.head[0].rstrip().endswith("}") if text.is_json else not is_nem12(text)
