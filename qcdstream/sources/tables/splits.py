"""The tasks that read a source, each a split: a file, a partition of a dask frame, or all that cannot be cut."""

import contextvars
from collections.abc import Generator, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager
from dataclasses import dataclass, field, replace
from itertools import chain, islice
from typing import Any, TypeVar

import numpy as np
from dask.delayed import Delayed

from qcdstream.errors import QcdstreamError
from qcdstream.execution.runner import Handle, Runner
from qcdstream.settings.input import InputOptions
from qcdstream.sources.columns.notices import holding_warnings
from qcdstream.sources.description.model import Description
from qcdstream.sources.description.shapes import ROW_COLUMN
from qcdstream.sources.description.source import TableSource
from qcdstream.sources.files.file import File
from qcdstream.sources.formats.base import Origin
from qcdstream.sources.formats.parquet import ParquetTable
from qcdstream.sources.formats.snapshot import SnapshotFile
from qcdstream.sources.series.time_range import TimeRange
from qcdstream.sources.tables.findings import Assumptions, Findings
from qcdstream.sources.tables.inventory import DistinctTimes
from qcdstream.sources.tables.reader import BatchReader
from qcdstream.sources.tables.sort import Segment, SegmentWriter
from qcdstream.sources.tables.spill import Spill
from qcdstream.sources.timestamps.conventions import Revision, TimeConventions
from qcdstream.timestep import Step

T = TypeVar("T")
ROWS_A_TASK = 4_000_000
_CLOCK_CHANGE = np.timedelta64(2, "h")


@dataclass(frozen=True)
class Split:
    items: Sequence[tuple[Any, Any]]
    window: TimeRange = field(default_factory=TimeRange)
    version: str | None = None  # of its file, where the window was fitted to the times of that version
    row_groups: range | None = None  # of a Parquet file, if not all
    opened: TableSource | None = None  # in this process, where a stream cannot be opened again

    def __repr__(self) -> str:
        """A worker logs the arguments of a task that fails."""
        return f"Split({self.file!r})"

    @property
    def file(self) -> File | None:
        return item if len(self.items) == 1 and isinstance(item := self.items[0][1], File) else None

    def may_hold(self, description: Description, window: TimeRange) -> bool:
        """False where the metadata of a table format tells so without opening the file."""
        return not isinstance(self.file, SnapshotFile) or self.file.may_hold(
            description.layout.time[0], window
        )

    def handle(self, runner: Runner) -> Handle:
        """On a cluster, a partition stays where it is computed."""
        key, item = self.items[0]
        if not isinstance(item, Delayed):
            return runner.share(self)
        return runner.task(_of_partition, key, item, runner.share(self.window))

    def tables(self, options: InputOptions) -> TableSource:
        if self.opened is not None:
            return self.opened
        items = [(key, item.compute() if isinstance(item, Delayed) else item) for key, item in self.items]
        return TableSource(items, options, "", is_described=True, row_groups=self.row_groups)


def _of_partition(key: Any, frame: Any, window: TimeRange) -> Split:
    return Split([(key, frame)], window)


def cut(tables: TableSource, description: Description) -> list[Split]:
    """A split for each file or partition. Where rows are numbered, for want of times or ids, there is only one."""
    counts_rows = description.times is None or ROW_COLUMN in description.shape.series
    splits = []
    for key, item in tables.items:
        if (
            counts_rows
            or not tables.can_be_split
            or not (isinstance(item, File) or hasattr(type(item), "npartitions"))
        ):
            return [Split(tables.items, opened=tables)]
        splits += [Split([(key, part)]) for part in ([item] if isinstance(item, File) else item.to_delayed())]
    return splits


def by_row_groups(split: Split) -> list[Split]:
    """A large Parquet file is work for several workers."""
    if type(file := split.file) is not File or file.is_packed or file.kind() != "parquet":
        return [split]
    runs = ParquetTable(file, Origin(file.name)).runs_of(ROWS_A_TASK)
    return [replace(split, row_groups=run) for run in runs] or [split]


@dataclass(frozen=True)
class Instructions:
    """What all the tasks of a pass share."""

    options: InputOptions
    description: Description
    resample: Step | None
    spill: Spill
    n_tables: int


@dataclass
class TaskResult:
    """Faults are handed back, so that the first in the order of the source is the one raised."""

    warnings: list[str] = field(default_factory=list)
    failure: QcdstreamError | None = None
    revision: TimeConventions | None = None
    keys: list[str] = field(default_factory=list)  # of the blocks on scratch that hold it

    @contextmanager
    def noting_faults(self) -> Iterator[None]:
        with holding_warnings() as self.warnings:
            try:
                yield
            except Revision as revision:
                self.revision = revision.conventions
            except QcdstreamError as error:
                self.failure = error

    def raise_faults(self) -> None:
        if self.revision:
            raise Revision(self.revision)
        if self.failure:
            raise self.failure


@dataclass
class Parsed(TaskResult):
    findings: Findings | None = None
    segments: list[Segment] = field(default_factory=list)


@dataclass
class SplitTimes(TaskResult):
    """The times of a split, from a pass over its time columns alone."""

    times: np.ndarray = field(default_factory=lambda: np.zeros(0))  # sorted, and thinned if many
    span: TimeRange | None = None  # beyond which it has no reading
    version: str | None = None
    findings: Findings | None = None  # all that parsing would add, were it to keep no row; if that is known

    def lies_outside(self, window: TimeRange) -> bool:
        return self.span is not None and bool(
            (window.first is not None and window.first > self.span.last)
            or (window.last is not None and window.last < self.span.first)
        )


def parse(split: Split, instructions: Instructions, assumptions: Assumptions, is_alone: bool) -> Parsed:
    """Read one split into sorted segments. The only task of its wave `is_alone`, and uses threads of its own."""
    parsed, description = Parsed(), instructions.description
    found = Findings(description, instructions.resample, assumptions)
    writer = SegmentWriter(instructions.spill, found.inventory.add_times, threaded=is_alone)
    with parsed.noting_faults(), writer, split.tables(instructions.options) as tables:
        reader = BatchReader(tables.options, description, split.window, found, assumptions.columns)
        batches = tables.batches(description, reader.needed, split.window)
        with closing(_read_ahead(batches) if is_alone else batches) as batches:
            for readings in chain.from_iterable(map(reader.read, batches)):
                found.inventory.add(readings, instructions.n_tables)
                writer.add(readings)
        reader.end_table()
        found.renames_used |= tables.renames_used
        found.declared = tables.declared
        found.ids.close()
        parsed.findings, parsed.segments = found, writer.finish()
    return parsed


def survey(split: Split, instructions: Instructions) -> SplitTimes:
    found, times, description = SplitTimes(), DistinctTimes(), instructions.description
    findings, all_timed = Findings(description, None, Assumptions()), True
    parser = findings.parser
    assert parser is not None
    with found.noting_faults(), split.tables(instructions.options) as tables:
        for stamps in map(parser.read, tables.time_columns(description)):
            timed = ~np.isnan(stamps)
            all_timed &= bool(timed.all())
            times.add(_thinned(stamps[timed]))
        if all_timed and not parser.repeated:
            findings.renames_used |= tables.renames_used
            found.findings = findings
        if times:
            found.times = times.sorted()
            first, last = found.times[[0, -1]]
            if parser.repeated:  # only the ids tell which of the two hours is meant
                first, last = first - _CLOCK_CHANGE, last + _CLOCK_CHANGE
            found.span = TimeRange(first, last)
    return found


def fitted(split: Split, seen: SplitTimes | None) -> Split:
    """The split with a window that keeps the same rows but depends only on its own times, as a cache key must."""
    if seen is None or seen.span is None or seen.version is None:
        return split
    span, window = seen.span, split.window
    starts_later = window.first is not None and window.first > span.first
    ends_sooner = window.last is not None and window.last < span.last
    if seen.lies_outside(window):
        window = TimeRange(
            first=span.last + (np.timedelta64(2, "D") if span.last.dtype.kind == "M" else np.inf)
        )
    else:
        window = TimeRange(window.first if starts_later else None, window.last if ends_sooner else None)
    return replace(split, window=window, version=seen.version)


def _thinned(stamps: np.ndarray) -> np.ndarray:
    """Of very many distinct times, enough to tell the newest and any strays."""
    times = DistinctTimes()
    times.add(stamps)
    distinct = times.sorted() if times else stamps
    return np.concatenate([distinct[:: len(distinct) // 10_000 + 1], distinct[-100:]])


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
