"""Readings sorted by series, in segments of bounded size: in memory while they are few, and on disk beyond that."""

import os
import tempfile
from collections import deque
from collections.abc import Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from qcdstream.errors import StorageError
from qcdstream.sources.series.grid import run_starts

SIGNPOST_ROWS = 256
_WIDEST_TILE = 2**15  # its times stay in memory
_SPARSEST_TILE = 2  # cells for each reading
SEGMENT_BYTES = 16 * 2**20
MEMORY_BYTES = 192 * 2**20
_SORTING_THREADS = 2


@dataclass
class Readings:
    """Rows of a series' number, a time, and the values of some variables."""

    series: np.ndarray
    stamps: np.ndarray
    values: dict[str, np.ndarray]

    @property
    def columns(self) -> list[np.ndarray]:
        return [self.series, self.stamps, *self.values.values()]

    def take(self, rows: np.ndarray | slice) -> "Readings":
        return Readings(self.series[rows], self.stamps[rows], {n: v[rows] for n, v in self.values.items()})


class StoredColumns:
    """Arrays of one length, in memory or, given a path, on disk."""

    def __init__(self, arrays: Sequence[np.ndarray], path: str | None) -> None:
        self.length = len(arrays[0])
        self._dtypes = [array.dtype for array in arrays]
        self._path = path
        self._arrays = arrays if path is None else []
        if path is not None:
            _write(arrays, path)

    def rows(self, begin: int, end: int) -> list[np.ndarray]:
        if self._path is None:
            return [array[begin:end] for array in self._arrays]
        arrays, start = [np.empty(end - begin, dtype) for dtype in self._dtypes], 0
        with open(self._path, "rb") as file:
            for array in arrays:
                file.seek(start + begin * array.itemsize)
                if file.readinto(array.view(np.uint8).data) != array.nbytes:
                    raise StorageError(f"The temporary file {self._path} was cut short. Run the job again.")
                start += self.length * array.itemsize
        return arrays


class SortedSegment:
    """Any readings, sorted by series. The series of every few hundredth row tell where to read."""

    def __init__(self, readings: Readings, path: str | None) -> None:
        if not (readings.series[1:] >= readings.series[:-1]).all():
            readings = readings.take(_order_by_series(readings.series))
        self.lowest, self.highest = int(readings.series[0]), int(readings.series[-1])
        self._variables = list(readings.values)
        self._signposts = readings.series[::SIGNPOST_ROWS].copy()
        self._columns = StoredColumns(readings.columns, path)

    def between(self, first: int, stop: int) -> Readings:
        """The readings of the series from `first` up to `stop`, in their original order within each."""
        bounds = np.array([first, stop], self._signposts.dtype)
        low, high = (self._signposts.searchsorted(bounds) * SIGNPOST_ROWS).tolist()
        series, stamps, *values = self._columns.rows(
            max(low - SIGNPOST_ROWS, 0), min(high, self._columns.length)
        )
        found = Readings(series, stamps, dict(zip(self._variables, values, strict=True)))
        return found.take(slice(*series.searchsorted(bounds)))


class TiledSegment:
    """Readings that nearly fill a rectangle of series and times. They need no sort, and store no keys."""

    def __init__(
        self, readings: Readings, times: np.ndarray, cells: np.ndarray, present: np.ndarray, path: str | None
    ) -> None:
        self.lowest, self.highest = int(readings.series.min()), int(readings.series.max())
        self._variables, self._times = list(readings.values), times
        tiles = [np.zeros(len(present), values.dtype) for values in readings.values.values()]
        for tile, values in zip(tiles, readings.values.values(), strict=True):
            tile[cells] = values
        self._columns = StoredColumns([present, *tiles], path)

    def between(self, first: int, stop: int) -> Readings:
        first, stop, width = max(first, self.lowest), min(stop, self.highest + 1), len(self._times)
        present, *values = self._columns.rows((first - self.lowest) * width, (stop - self.lowest) * width)
        series = np.repeat(np.arange(first, stop, dtype=np.int32), width)
        found = Readings(
            series, np.tile(self._times, stop - first), dict(zip(self._variables, values, strict=True))
        )
        return found if present.all() else found.take(np.flatnonzero(present))


Segment = SortedSegment | TiledSegment


def make_segment(parts: Sequence[Readings], path: str | None) -> Segment:
    series, stamps, *values = (
        np.concatenate(pieces) if len(pieces) > 1 else pieces[0]
        for pieces in zip(*(part.columns for part in parts), strict=True)
    )
    readings = Readings(series, stamps, dict(zip(parts[0].values, values, strict=True)))
    codes, times = encode_times(stamps)
    lowest, width = series.min(), len(times)
    size = int(series.max() - lowest + 1) * width
    if size <= _SPARSEST_TILE * len(series) and width <= _WIDEST_TILE:
        cells = np.multiply(series - lowest, width, dtype=np.intp)
        cells += codes
        present = np.zeros(size, bool)
        present[cells] = True
        if np.count_nonzero(present) == len(series):  # no reading is repeated
            return TiledSegment(readings, times, cells, present, path)
    return SortedSegment(readings, path)


def encode_times(stamps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each time its place among the distinct times, and those."""
    ticks = stamps.view(np.int64)
    starts = run_starts(ticks)
    few = len(starts) < len(ticks) / 4  # a table sorted by time needs next to no hashing
    encoded = pa.array(ticks[starts] if few else ticks).dictionary_encode()
    codes = encoded.indices.to_numpy()
    codes = np.repeat(codes, np.diff(starts, append=len(ticks))) if few else codes
    return codes, encoded.dictionary.to_numpy().view(stamps.dtype).copy()


def _order_by_series(series: np.ndarray) -> np.ndarray:
    """A stable order. NumPy sorts 16-bit keys by radix, in linear time."""
    keys = series - series.min()
    order = np.argsort(keys.astype(np.uint16), kind="stable")
    if keys.max() >= 2**16:
        order = order[np.argsort((keys >> 16).astype(np.uint16)[order], kind="stable")]
    return order


def _write(arrays: Sequence[np.ndarray], path: str) -> None:
    try:
        with open(path, "wb") as file:
            file.writelines(np.ascontiguousarray(array).view(np.uint8).data for array in arrays)
    except OSError as error:
        raise StorageError(
            f"Cannot write to {os.path.dirname(path)} while sorting a large table: {error.strerror}. "
            "Set TMPDIR to a folder with room for it."
        ) from None


class Segments:
    """A context manager: leaving it removes what went to disk."""

    def __init__(self) -> None:
        self._pending: dict[tuple[str, ...], list[Readings]] = {}
        self._pending_bytes = self._bytes = 0
        self._sorting: deque[Future[Segment]] = deque()
        self._segments: list[Segment] = []
        self._pool = ThreadPoolExecutor(_SORTING_THREADS)
        self._folder: tempfile.TemporaryDirectory[str] | None = None

    def __enter__(self) -> "Segments":
        return self

    def __exit__(self, *_: object) -> None:
        self._pool.shutdown(cancel_futures=True)
        if self._folder is not None:
            self._folder.cleanup()

    def __iter__(self) -> Iterator[Readings]:
        return (segment.between(segment.lowest, segment.highest + 1) for segment in self._segments)

    def fits_in_memory(self, array_bytes: int) -> bool:
        """Whether an array of this size, made of the readings, should be held whole."""
        return self._folder is None and array_bytes <= 2 * MEMORY_BYTES

    def add(self, readings: Readings) -> None:
        key = tuple(readings.values)
        # A variable's readings must stay in order, for duplicates="first" and "last".
        if any(other != key and set(other) & set(key) for other in self._pending):
            self._flush()
        self._pending.setdefault(key, []).append(readings)
        self._pending_bytes += sum(column.nbytes for column in readings.columns)
        # Every block reads from every segment, so segments grow with the table, to keep their number down.
        if self._pending_bytes >= SEGMENT_BYTES * min(8, 1 + len(self._segments) // 128):
            self._flush()

    def finish(self) -> None:
        self._flush()
        self._collect(0)

    def between(self, first: int, stop: int) -> Iterator[Readings]:
        for segment in self._segments:
            if (
                segment.lowest < stop
                and first <= segment.highest
                and len((found := segment.between(first, stop)).series)
            ):
                yield found

    def _flush(self) -> None:
        self._bytes += self._pending_bytes
        if self._bytes > MEMORY_BYTES and self._folder is None:
            self._folder = tempfile.TemporaryDirectory(prefix="qcdstream-")
        for parts in self._pending.values():
            name = str(len(self._segments) + len(self._sorting))
            path = os.path.join(self._folder.name, name) if self._folder else None
            self._collect(_SORTING_THREADS - 1)
            self._sorting.append(self._pool.submit(make_segment, parts, path))
        self._pending, self._pending_bytes = {}, 0

    def _collect(self, leave: int) -> None:
        while len(self._sorting) > leave:
            self._segments.append(self._sorting.popleft().result())
