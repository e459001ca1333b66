"""Cutting a source into splits, and the task that reads some of them into sorted segments."""

import contextvars
from collections.abc import Generator, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from dataclasses import dataclass, field, replace
from itertools import chain, islice
from typing import Any, TypeVar

from dask.delayed import Delayed

from qcdstream.settings.input import InputOptions
from qcdstream.sources.description.evidence import Evidence
from qcdstream.sources.description.model import Description
from qcdstream.sources.description.shapes import ROW_COLUMN
from qcdstream.sources.description.source import TableSource
from qcdstream.sources.files.file import File
from qcdstream.sources.formats.base import Origin
from qcdstream.sources.formats.parquet import ParquetTable
from qcdstream.sources.formats.snapshot import SnapshotFile
from qcdstream.sources.series.time_range import TimeRange
from qcdstream.sources.tables.inventory import Inventory
from qcdstream.sources.tables.reader import BatchReader
from qcdstream.sources.tables.regroup import Placed
from qcdstream.sources.tables.sort import Segment, SegmentWriter
from qcdstream.sources.tables.spill import Spill
from qcdstream.sources.tables.summary import Summary, TaskOutput
from qcdstream.timestep import Step

T = TypeVar("T")
ROWS_A_TASK = 4_000_000


@dataclass(frozen=True)
class Split:
    """What can be read apart: a file, a partition of a dask frame, or else the whole source."""

    key: Any
    item: Any  # a whole source is open already, as a stream cannot be opened again
    row_groups: range | None = None  # of a Parquet file, if not all

    def __repr__(self) -> str:
        """A worker logs the arguments of a task that fails."""
        return f"Split({self.file!r})"

    @property
    def file(self) -> File | None:
        return self.item if isinstance(self.item, File) else None

    def may_hold(self, description: Description, window: TimeRange) -> bool:
        """False where the metadata of a table format tells so without opening the file."""
        return not isinstance(self.item, SnapshotFile) or self.item.may_hold(
            description.layout.time[0], window
        )

    def tables(self, options: InputOptions) -> TableSource:
        if isinstance(self.item, TableSource):
            return self.item
        item = self.item.compute() if isinstance(self.item, Delayed) else self.item
        return TableSource([(self.key, item)], options, "", is_described=True, row_groups=self.row_groups)

    def placed(self, segments: Sequence[Segment], spill: Spill) -> list[Placed]:
        written = self.item.written if isinstance(self.item, SnapshotFile) else None
        return [Placed.of(segment, spill, written) for segment in segments]


def cut(tables: TableSource, description: Description) -> list[Split]:
    """Where rows are numbered, for want of times or ids, there is only one."""
    counts_rows = description.times is None or ROW_COLUMN in description.shape.series
    if counts_rows or not tables.can_be_split:
        return [Split(None, tables)]
    splits = []
    for key, item in tables.items:
        if not (isinstance(item, File) or hasattr(type(item), "npartitions")):
            return [Split(None, tables)]
        splits += [Split(key, part) for part in ([item] if isinstance(item, File) else item.to_delayed())]
    return splits


def by_row_groups(split: Split) -> list[Split]:
    """A large Parquet file is work for several workers."""
    if type(file := split.file) is not File or file.is_packed or file.kind() != "parquet":
        return [split]
    runs = ParquetTable(file, Origin(file.name)).runs_of(ROWS_A_TASK)
    return [replace(split, row_groups=run) for run in runs] or [split]


@dataclass(frozen=True)
class Instructions:
    """All that a task is told besides its splits."""

    options: InputOptions
    description: Description
    resample: Step | None
    spill: Spill
    n_tables: int
    window: TimeRange = field(default_factory=TimeRange)
    is_alone: bool = False  # there is no other task, so it uses threads of its own

    def empty_part(self) -> TaskOutput:
        return TaskOutput(Evidence(self.description), Summary(Inventory(self.resample)))


def read_splits(splits: Sequence[Split], instructions: Instructions) -> TaskOutput:
    part, description, window = instructions.empty_part(), instructions.description, instructions.window
    reader = BatchReader(instructions.options, description, window, part.evidence, part.summary)
    inventory, is_alone = part.summary.inventory, instructions.is_alone
    with part.noting_faults():
        for split in splits:
            writer = SegmentWriter(instructions.spill, inventory.add_times, threaded=is_alone)
            with writer, split.tables(instructions.options) as tables:
                batches = tables.batches(description, reader.needed, window)
                with closing(_read_ahead(batches) if is_alone else batches) as batches:
                    for readings in chain.from_iterable(map(reader.read, batches)):
                        inventory.add(readings, instructions.n_tables)
                        writer.add(readings)
                reader.end_split(tables)
                part.placed += split.placed(writer.finish(), instructions.spill)
    part.summary.ids.close()
    return part


def _read_ahead(items: Iterator[T]) -> Generator[T, None, None]:
    """From the second item on, fetch the next while the last is worked on. Most tables have only one."""
    context = contextvars.copy_context()  # it tells where warnings go

    def fetch() -> T | None:
        return context.run(lambda: next(items, None))

    yield from islice(items, 1)
    with ThreadPoolExecutor(1) as pool:
        item = fetch()
        while item is not None:
            coming = pool.submit(fetch)
            yield item
            item = coming.result()
