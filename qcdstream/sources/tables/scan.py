"""The pass over a source's tables, what it finds in all of them, and what the user is then told."""

import contextvars
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import numpy as np
import pyarrow as pa

from qcdstream.errors import InputError, warn
from qcdstream.settings.input import InputOptions
from qcdstream.sources.columns.names import listing
from qcdstream.sources.columns.sentinels import SentinelWatch
from qcdstream.sources.formats.base import Table
from qcdstream.sources.formats.opening import open_table
from qcdstream.sources.series.grid import floor_to
from qcdstream.sources.series.time_range import TimeRange, find_time_range, needs_newest, nothing_inside
from qcdstream.sources.tables.infer import Preview
from qcdstream.sources.tables.reader import BatchReader
from qcdstream.sources.tables.roles import Roles, find_layout, find_roles
from qcdstream.sources.tables.sort import Readings, Segments, encode_times
from qcdstream.sources.timestamps.parser import TimeParser
from qcdstream.timestep import Step, parse_step

T = TypeVar("T")


_MOST_TIMES = 40_000_000
_SENTINEL_SAMPLE = 50_000  # values of a batch


_SECONDS_A_DAY = 86_400


class Scan:
    """Settles how the tables are read; `into` then reads them."""

    def __init__(self, items: Sequence[tuple[Any, Any]], options: InputOptions, source: str) -> None:
        self._items, self._options = items, options
        self._head = self._open(0)  # kept, as every pass begins with it
        preview = self._preview(source)
        self.first = preview.table
        self.layout = find_layout(preview, options, len(items))
        self.parser = TimeParser(options, self._time_batches()) if self.layout.time else None
        dates = self.parser is not None and self.parser.gives_dates
        self.resample = parse_step(options.resample, "resample", dates=dates) if options.resample else None
        self.window = self._find_window(dates)
        self.reader = BatchReader(self.layout, self.parser, self.window, options)
        self.inventory = Inventory(self.resample)

    def into(self, segments: Segments) -> None:
        for table, roles, batch in _read_ahead(self._batches()):
            for readings in self.reader.read(table, roles, batch):
                self.inventory.add(readings)
                segments.add(readings)
        segments.finish()
        if not self.inventory.times and not self.window.is_open and not self.reader.saw_rows:
            raise nothing_inside(self._options, self._observed() if self.parser else np.zeros(0))

    def _tables(self) -> Iterator[Table]:
        yield self._head
        yield from map(self._open, range(1, len(self._items)))

    def _open(self, position: int) -> Table:
        key, item = self._items[position]
        return open_table(item, key, self._options)

    def _preview(self, source: str) -> Preview:
        for table in self._tables():
            for batch in table.batches(table.columns):
                return Preview(table, batch, self._options)
        raise InputError(f"{source} has no rows of data.")

    def _each(
        self, columns: Callable[[Roles], list[str]], window: TimeRange
    ) -> Iterator[tuple[Table, Roles, pa.Table]]:
        for table in self._tables():
            roles = find_roles(table, self.layout, self._options)
            within = (roles.time[0], window) if len(roles.time) == 1 and not window.is_open else None
            for batch in table.batches(columns(roles), within):
                yield table, roles, batch

    def _time_batches(self) -> Iterator[tuple[pa.Table, str]]:
        for table, roles, batch in self._each(lambda roles: roles.time, TimeRange()):
            yield batch.select(roles.time), table.name

    def _batches(self) -> Iterator[tuple[Table, Roles, pa.Table]]:
        def needed(roles: Roles) -> list[str]:
            described = [name for name in roles.described if name not in self.reader.coordinates.varying]
            return [*roles.keys, *roles.values, *described]

        return self._each(needed, self.window)

    def _observed(self) -> np.ndarray:
        """The distinct times, from a pass over the time columns alone."""
        parser, times = TimeParser(self._options, self._time_batches()), DistinctTimes()
        for columns, where in self._time_batches():
            stamps = parser.read(columns, where)
            stamps = stamps[~np.isnan(stamps)]
            times.add(_thinned(stamps))
        return times.sorted() if times else np.zeros(0)

    def _find_window(self, dates: bool) -> TimeRange:
        options = self._options
        if self.parser is not None and self.parser.is_daily:
            options = options.model_copy(update={"timezone": None})
        if not needs_newest(options):
            return find_time_range(options, dates=dates)
        if self.parser is None:
            raise InputError(
                f"{self.first.name} has no time column to count last={options.last!r} back in. Give start."
            )
        observed = self._observed()
        return find_time_range(options, dates=dates, observed=observed) if len(observed) else TimeRange()


def _thinned(stamps: np.ndarray) -> np.ndarray:
    """Of very many distinct times, enough to tell the newest and any strays."""
    times = DistinctTimes()
    times.add(stamps)
    distinct = times.sorted() if times else stamps
    return np.concatenate([distinct[:: len(distinct) // 10_000 + 1], distinct[-100:]])


def _read_ahead(items: Iterator[T]) -> Iterator[T]:
    """Fetch the next item while the last is worked on."""
    context = contextvars.copy_context()  # it tells a warning whose call this is

    def fetch() -> T | None:
        return context.run(lambda: next(items, None))

    with ThreadPoolExecutor(1) as pool:
        coming = pool.submit(fetch)
        while (item := coming.result()) is not None:
            coming = pool.submit(fetch)
            yield item


class DistinctTimes:
    def __init__(self) -> None:
        self._parts: list[np.ndarray] = []
        self._merged = self._unmerged = 0

    def __bool__(self) -> bool:
        return bool(self._parts)

    def add(self, stamps: np.ndarray) -> None:
        if not len(stamps):
            return
        _, distinct = encode_times(stamps)
        self._parts.append(distinct)
        self._unmerged += len(distinct)
        if self._unmerged > max(self._merged, 1_000_000) and len(self.sorted()) > _MOST_TIMES:
            raise InputError(
                f"There are over {_MOST_TIMES:,} distinct times. Give resample, such as '1min', or start and end."
            )

    def sorted(self) -> np.ndarray:
        stamps = np.sort(np.concatenate(self._parts))
        self._parts = [stamps[np.append(True, stamps[1:] != stamps[:-1])]]
        self._merged, self._unmerged = len(self._parts[0]), 0
        return self._parts[0]


class Inventory:
    def __init__(self, resample: Step | None) -> None:
        self.times = DistinctTimes()  # starts of steps when resampling, which bounds their number
        self.sentinels = SentinelWatch()
        self.dtypes: dict[str, set[np.dtype]] = {}
        self.filled: set[str] = set()
        self._sizes = np.zeros(0, np.int64)
        self._resample = resample

    def add(self, readings: Readings) -> None:
        self.times.add(floor_to(readings.stamps, self._resample) if self._resample else readings.stamps)
        lowest = int(readings.series.min())
        sizes = np.bincount(readings.series - lowest)
        if len(self._sizes) < lowest + len(sizes):
            self._sizes = self.sizes(2 * (lowest + len(sizes)))
        self._sizes[lowest : lowest + len(sizes)] += sizes
        for name, values in readings.values.items():
            self.dtypes.setdefault(name, set()).add(values.dtype)
            self.sentinels.see(name, values, stride=len(values) // _SENTINEL_SAMPLE | 1)
            if name not in self.filled and not np.isnan(values).all():
                self.filled.add(name)

    def sizes(self, n_series: int) -> np.ndarray:
        return np.pad(self._sizes[:n_series], (0, max(0, n_series - len(self._sizes))))


def check_scan(scan: Scan, variables: list[str], source: str) -> None:
    """Object to what looks like a misreading."""
    observed, ids = scan.inventory.times.sorted(), scan.reader.ids.numbers
    if scan.parser is None and len(observed) == 1 and scan.window.is_open and scan.resample is None:
        raise InputError(
            f"Read as {scan.layout}, every series of {source} has a single reading. Give series and time."
        )
    if scan.parser and scan.parser.scale == "time of day" and _wraps(observed):
        raise InputError(
            f"The times of {source} have no date, and seem to pass midnight. Add the column of dates to time."
        )
    scan.inventory.sentinels.warn(variables)
    if not scan.layout.wide and not (scan.layout.series and scan.reader.one_variable_a_table):
        for variable, table in scan.reader.variables.lacking.items():
            if variable in variables:
                warn(f"{table} has no column {variable!r}, so that variable has gaps there.")
    folded: dict[str, str] = {}
    twins = [(known, name) for name in ids if (known := folded.setdefault(name.casefold(), name)) != name]
    if 0 < len(twins) <= 10:  # many such pairs are deliberate, as in generated ids
        warn(f"The ids {listing(twins[0])} differ only in case, and were read as two series.")


def describe(scan: Scan, coordinates: list[str]) -> str:
    """How the tables were understood."""
    unused = [name for name in scan.reader.variables.unused if name not in coordinates]
    notes = (
        str(scan.layout),
        scan.parser.note if scan.parser else "",
        scan.first.dialect,
        "decimal comma" if scan.reader.saw_decimal_comma else "",
        f"coordinates {listing(coordinates, most=6)}" if coordinates else "",
        f"not using {listing(unused, most=6)}" if unused else "",
    )
    return "; ".join(filter(None, notes))


def other_causes_of_repeats(scan: Scan, n_tables: int) -> str:
    if scan.layout.wide:
        files = " If each file is a variable, give file_pattern='{variable}'." if n_tables > 1 else ""
        return f"Each column was read as a series; if one holds ids, give it as series.{files}"
    if varying := [name for name in scan.reader.variables.unused if name in scan.reader.coordinates.varying]:
        columns = listing(varying, most=3)
        return f"If {columns} tells them apart, add it to series or time, or give it as variable_column."
    return ""


def _wraps(seconds: np.ndarray) -> bool:
    across_midnight = _SECONDS_A_DAY - seconds[-1] + seconds[0]
    return bool(across_midnight > 0 and np.diff(seconds).max(initial=0) > 2 * across_midnight)
