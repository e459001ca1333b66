"""The segments of all tables, under the series' final numbers, from which any block of series can be read."""

import copy
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import chain
from typing import Any

import numpy as np

from qcdstream.execution.runner import Handle
from qcdstream.sources.formats.write_order import CommitSpan, WriteOrder
from qcdstream.sources.tables import sort
from qcdstream.sources.tables.pool import ReaderPool
from qcdstream.sources.tables.sort import FILE, Readings, Segment, SegmentWriter, Tile, as_readings
from qcdstream.sources.tables.spill import Spill, SpilledArray, at_hand, set_aside

LEAST_READ_BYTES = 2**16  # a segment that gives each block less is joined to its neighbours


@dataclass(frozen=True)
class Placed:
    """A segment, whose task numbered the series as it met them."""

    segment: Segment
    spill: Spill
    lowest: int
    highest: int
    numbers: Any = None  # the final ones, unless they differ from its own by a constant
    is_in_order: bool = True
    written: CommitSpan | None = None  # of its file in a Delta or Iceberg table
    file_number: int | None = None  # which each of its readings then carries

    @classmethod
    def of(cls, segment: Segment, spill: Spill, written: CommitSpan | None = None) -> "Placed":
        return cls(segment, spill, segment.lowest, segment.highest, written=written)

    def renumbered(self, numbers: np.ndarray) -> "Placed":
        """`numbers` has a new one for each present one."""
        own = numbers[self.lowest : self.highest + 1] if self.numbers is None else numbers[self.numbers]
        jumps = np.diff(own)
        return replace(
            self,
            lowest=int(own.min()),
            highest=int(own.max()),
            numbers=None if (jumps == 1).all() else own,
            is_in_order=bool((jumps > 0).all()),
        )

    def lightened(self, spill: Spill) -> "Placed":
        """Of a size that depends on neither its series nor its readings."""
        segment = copy.copy(self.segment)
        segment.index = set_aside(segment.index, spill)
        return replace(self, segment=segment, numbers=set_aside(self.numbers, spill))

    def between(self, first: int, stop: int) -> Readings | Tile:
        if isinstance(self.numbers, SpilledArray):
            return replace(self, numbers=at_hand(self.numbers)).between(first, stop)
        if self.numbers is None:
            begin, end = first - self.lowest, stop - self.lowest
        else:
            begin, end = self.numbers.searchsorted(np.array([first, stop], self.numbers.dtype)).tolist()
        return self._read(self.segment.lowest + begin, self.segment.lowest + end)

    def whole(self) -> Readings:
        return as_readings(self._read(self.segment.lowest, self.segment.highest + 1))

    def _read(self, first: int, stop: int) -> Readings | Tile:
        found, own = self.segment.between(first, stop, self.spill), self.segment.lowest
        if self.file_number is not None:
            shape = next(iter(found.values.values())).shape
            found = replace(found, values=found.values | {FILE: np.full(shape, self.file_number, np.float32)})
        if self.numbers is not None:
            return replace(found, series=at_hand(self.numbers).take(found.series - own))
        return found if own == self.lowest else replace(found, series=found.series + (self.lowest - own))


@dataclass(frozen=True)
class Segments:
    """In the order of the source, which duplicates="first" and "last" rely on."""

    placed: Sequence[Placed]
    write_order: WriteOrder | None = None  # of a lake's files, where it is partly lost

    @classmethod
    def of(cls, *parts: Sequence[Placed]) -> "Segments":
        """Where the order of a lake's rows is partly lost, each reading must tell which file it came from."""
        placed = list(chain(*parts))
        files = {own.written: None for own in placed if own.written}
        if not files or (order := WriteOrder.of(list(files))).is_certain:
            return cls(placed)
        numbers: dict[CommitSpan | None, int] = {file: number for number, file in enumerate(files)}
        return cls([replace(own, file_number=numbers.get(own.written)) for own in placed], order)

    def __iter__(self) -> Iterator[Readings]:
        return map(Placed.whole, self.placed)

    def between(self, first: int, stop: int) -> Iterator[Readings | Tile]:
        for placed in self.placed:
            overlaps = placed.lowest < stop and first <= placed.highest
            if overlaps and len((found := placed.between(first, stop)).series):
                yield found

    def after(self, earlier: Sequence[Placed]) -> "Segments":
        return replace(self, placed=[*earlier, *self.placed])

    def to_sort_again(self, series_per_block: int) -> tuple[list[slice], int]:
        """Runs of segments whose series are in another order, or that are small; and the size to give them."""
        most_bytes = sort.segment_bytes(
            sum(p.segment.columns.nbytes for p in self.placed) // sort.SEGMENT_BYTES
        )
        runs, start, held = [], 0, 0
        for at, placed in enumerate(self.placed):
            size, blocks = placed.segment.columns.nbytes, (placed.highest - placed.lowest) // series_per_block
            stays = placed.is_in_order and (blocks < 2 or size >= blocks * LEAST_READ_BYTES)
            if stays or held + size > most_bytes:
                runs.append(slice(start, at))
                start, held = at + stays, 0
            held += 0 if stays else size
        runs.append(slice(start, len(self.placed)))
        return [
            r for r in runs if r.stop - r.start > 1 or not all(p.is_in_order for p in self.placed[r])
        ], most_bytes


def regrouped(segments: Handle, series_per_block: int, pool: ReaderPool) -> Handle:
    """`Segments` from which blocks of this size are quick to read. On a cluster, their list stays on the workers."""
    if not (count := min(pool.run(_count_runs, segments, series_per_block), pool.n_tasks)):
        return segments
    spill, is_remote = pool.temporary_spill(), pool.is_cluster
    calls = [(slice(at, None, count), segments, series_per_block, spill, is_remote) for at in range(count)]
    return pool.keep(_replaced, segments, *pool.submit("Regrouping", _sort_again, calls))


def _count_runs(segments: Segments, series_per_block: int) -> int:
    return len(segments.to_sort_again(series_per_block)[0])


def _sort_again(
    share: slice, segments: Segments, series_per_block: int, spill: Spill, is_remote: bool
) -> list[tuple[slice, list[Placed]]]:
    """A `share` of the runs, each with the segments that take its place."""
    (runs, size), done = segments.to_sort_again(series_per_block), []
    for run in runs[share]:
        with SegmentWriter(spill, least_bytes=size) as writer:
            for placed in segments.placed[run]:
                writer.add(placed.whole())
                placed.spill.discard(placed.segment.columns)
            new = [Placed.of(segment, spill) for segment in writer.finish()]
        done.append((run, [placed.lightened(spill) for placed in new] if is_remote else new))
    return done


def _replaced(segments: Segments, *shares: list[tuple[slice, list[Placed]]]) -> Segments:
    placed = list(segments.placed)
    for run, new in sorted(chain(*shares), key=lambda pair: -pair[0].start):
        placed[run] = new
    return replace(segments, placed=placed)
