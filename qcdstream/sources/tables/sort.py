"""Readings sorted by series, in segments of bounded size."""

from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from qcdstream.sources.series.grid import run_starts
from qcdstream.sources.tables.spill import Spill, at_hand

# Keys of what readings may carry beside their variables: their order_by, and the number of their file.
ORDER, FILE = "\0order", "\0file"
INDEX_STRIDE = 256
_WIDEST_TILE = 2**15  # its times stay in memory
_TIMES_A_SERIES = 512  # so they must be few beside its readings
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


@dataclass(frozen=True)
class Tile:
    """Readings as rectangles, with a row for each of `series` and a column for each of `times`."""

    series: np.ndarray
    times: np.ndarray
    present: np.ndarray
    values: dict[str, np.ndarray]

    def readings(self) -> Readings:
        values = {name: tile.ravel() for name, tile in self.values.items()}
        found = Readings(
            np.repeat(self.series, len(self.times)), np.tile(self.times, len(self.series)), values
        )
        return found if self.present.all() else found.take(np.flatnonzero(self.present))


def as_readings(part: Readings | Tile) -> Readings:
    return part.readings() if isinstance(part, Tile) else part


class SortedSegment:
    """Any readings, sorted by series. The series of every few hundredth row tell where to read."""

    def __init__(self, readings: Readings, spill: Spill) -> None:
        if not (readings.series[1:] >= readings.series[:-1]).all():
            readings = readings.take(_order_by_series(readings.series))
        self.lowest, self.highest = int(readings.series[0]), int(readings.series[-1])
        self._variables = list(readings.values)
        self.index: Any = readings.series[::INDEX_STRIDE].copy()
        self.columns = spill.put(readings.columns)

    def between(self, first: int, stop: int, spill: Spill) -> Readings:
        """The readings of the series from `first` up to `stop`, in their original order within each."""
        index = at_hand(self.index)
        bounds = np.array([first, stop], index.dtype)
        low, high = (index.searchsorted(bounds) * INDEX_STRIDE).tolist()
        series, stamps, *values = spill.rows(
            self.columns, max(low - INDEX_STRIDE, 0), min(high, self.columns.length)
        )
        found = Readings(series, stamps, dict(zip(self._variables, values, strict=True)))
        return found.take(slice(*series.searchsorted(bounds)))


class TiledSegment:
    """Readings that nearly fill a rectangle of series and times. They need no sort, and store no keys."""

    def __init__(
        self, readings: Readings, times: np.ndarray, cells: np.ndarray, present: np.ndarray, spill: Spill
    ) -> None:
        self.lowest, self.highest = int(readings.series.min()), int(readings.series.max())
        self._variables = list(readings.values)
        self.index: Any = times
        tiles = [np.zeros(len(present), values.dtype) for values in readings.values.values()]
        for tile, values in zip(tiles, readings.values.values(), strict=True):
            tile[cells] = values
        self.columns = spill.put([present, *tiles])

    def between(self, first: int, stop: int, spill: Spill) -> Tile:
        times = at_hand(self.index)
        first, stop, width = max(first, self.lowest), min(stop, self.highest + 1), len(times)
        rows = spill.rows(self.columns, (first - self.lowest) * width, (stop - self.lowest) * width)
        present, *values = (column.reshape(-1, width) for column in rows)
        series = np.arange(first, stop, dtype=np.int32)
        return Tile(series, times, present, dict(zip(self._variables, values, strict=True)))


Segment = SortedSegment | TiledSegment


def make_segment(parts: Sequence[Readings], spill: Spill) -> tuple[Segment, np.ndarray]:
    """With its distinct times."""
    series, stamps, *values = (
        np.concatenate(pieces) if len(pieces) > 1 else pieces[0]
        for pieces in zip(*(part.columns for part in parts), strict=True)
    )
    readings = Readings(series, stamps, dict(zip(parts[0].values, values, strict=True)))
    codes, times = encode_times(stamps)
    lowest, width = series.min(), len(times)
    size = int(series.max() - lowest + 1) * width
    if size <= _SPARSEST_TILE * len(series) and width <= min(_WIDEST_TILE, _TIMES_A_SERIES * size // width):
        cells = np.multiply(series - lowest, width, dtype=np.intp)
        if not _rises(times.view(np.int64)):  # in order, they are copied into a block as one slice
            order = times.argsort()
            codes, times = order.argsort().take(codes), times[order]
        cells += codes
        present = np.zeros(size, bool)
        present[cells] = True
        if np.count_nonzero(present) == len(series):  # no reading is repeated
            return TiledSegment(readings, times, cells, present, spill), times
    return SortedSegment(readings, spill), times


def encode_times(stamps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each time its place among the distinct times, and those."""
    ticks = stamps.view(np.int64)
    if _rises(ticks):
        return np.arange(len(ticks), dtype=np.int32), stamps
    starts = _few_runs(ticks)  # a table sorted by time needs next to no hashing
    encoded = pa.array(ticks if starts is None else ticks[starts]).dictionary_encode()
    codes = encoded.indices.to_numpy()
    codes = codes if starts is None else np.repeat(codes, np.diff(starts, append=len(ticks)))
    return codes, encoded.dictionary.to_numpy().view(stamps.dtype).copy()


def distinct_times(stamps: np.ndarray) -> np.ndarray:
    starts = _few_runs(stamps.view(np.int64))
    return encode_times(stamps if starts is None else stamps[starts])[1]


def _rises(ticks: np.ndarray) -> bool:
    return all((part[1:] > part[:-1]).all() for part in (ticks[:64], ticks))


def _few_runs(ticks: np.ndarray) -> np.ndarray | None:
    """Where the runs of equal times start, if they are long."""
    for part in (ticks[:256], ticks):
        if len(starts := run_starts(part)) >= len(part) / 4:
            return None
    return starts


def _order_by_series(series: np.ndarray) -> np.ndarray:
    """A stable order. NumPy sorts 16-bit keys by radix, in linear time."""
    keys = series - series.min()
    order = np.argsort(keys.astype(np.uint16), kind="stable")
    if keys.max() >= 2**16:
        order = order[np.argsort((keys >> 16).astype(np.uint16)[order], kind="stable")]
    return order


def segment_bytes(n_segments: int) -> int:
    """Every block reads from every segment, so segments grow with the table, to keep their number down."""
    return SEGMENT_BYTES * min(8, 1 + n_segments // 128)


class SegmentWriter:
    """A context manager. If `threaded`, it sorts while more readings come."""

    def __init__(
        self,
        spill: Spill,
        on_times: Callable[[np.ndarray], None] = lambda times: None,
        *,
        threaded: bool = False,
        least_bytes: int = 0,
    ) -> None:
        self._spill, self._least_bytes, self._on_times = spill, least_bytes, on_times
        self._pending: dict[tuple[str, ...], list[Readings]] = {}
        self._pending_bytes = 0
        self._sorting: deque[Future[tuple[Segment, np.ndarray]]] = deque()
        self._segments: list[Segment] = []
        self._pool = ThreadPoolExecutor(_SORTING_THREADS) if threaded else None

    def __enter__(self) -> "SegmentWriter":
        return self

    def __exit__(self, *_: object) -> None:
        if self._pool:
            self._pool.shutdown(cancel_futures=True)

    def add(self, readings: Readings) -> None:
        key = tuple(readings.values)
        # A variable's readings must stay in order, for duplicates="first" and "last".
        if any(other != key and set(other) & set(key) - {ORDER, FILE} for other in self._pending):
            self._flush()
        self._pending.setdefault(key, []).append(readings)
        self._pending_bytes += sum(column.nbytes for column in readings.columns)
        if self._pending_bytes >= max(self._least_bytes, segment_bytes(len(self._segments))):
            self._flush()

    def finish(self) -> list[Segment]:
        self._flush(here=not self._sorting)
        self._collect(0)
        return self._segments

    def _flush(self, *, here: bool = False) -> None:
        for parts in self._pending.values():
            if self._pool and not here:
                self._collect(_SORTING_THREADS - 1)
                self._sorting.append(self._pool.submit(make_segment, parts, self._spill))
            else:
                self._keep(*make_segment(parts, self._spill))
        self._pending, self._pending_bytes = {}, 0

    def _collect(self, leave: int) -> None:
        while len(self._sorting) > leave:
            self._keep(*self._sorting.popleft().result())

    def _keep(self, segment: Segment, times: np.ndarray) -> None:
        self._segments.append(segment)
        self._on_times(times)
