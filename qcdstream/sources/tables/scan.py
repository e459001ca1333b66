"""The pass over a source's tables."""

import contextvars
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import replace
from typing import TypeVar

import numpy as np

from qcdstream.errors import InputError
from qcdstream.sources.series.time_range import TimeRange, find_time_range, needs_newest, nothing_inside
from qcdstream.sources.tables.conventions import Conventions, SourceTables
from qcdstream.sources.tables.inventory import DistinctTimes, Inventory
from qcdstream.sources.tables.reader import BatchReader
from qcdstream.sources.tables.roles import Roles
from qcdstream.sources.tables.sort import Segments
from qcdstream.sources.timestamps.conventions import Revision
from qcdstream.sources.timestamps.parser import TimeParser
from qcdstream.timestep import parse_step

T = TypeVar("T")


@contextmanager
def scanned(tables: SourceTables, conventions: Conventions) -> Iterator[tuple["Scan", Segments]]:
    """All the readings. Should a late table show that the first were misread, the pass begins again."""
    while True:
        with Segments() as segments:
            try:
                scan = Scan(tables, conventions)
                scan.into(segments)
            except Revision as revision:
                conventions = replace(conventions, times=revision.conventions)
                continue
            if numbers := scan.reader.evidence.revised(conventions.numbers):
                conventions = replace(conventions, numbers=numbers)
                continue
            yield scan, segments
            return


class Scan:
    def __init__(self, tables: SourceTables, conventions: Conventions) -> None:
        self.tables, self.conventions = tables, conventions
        dates = conventions.times is not None and conventions.times.gives_dates
        resample = tables.options.resample
        self.resample = parse_step(resample, "resample", dates=dates) if resample else None
        self.window = self._find_window(dates)
        self.reader = BatchReader(tables, conventions, self.window)
        self.parser = self.reader.parser
        self.inventory = Inventory(self.resample)

    def into(self, segments: Segments) -> None:
        for batch in _read_ahead(self.tables.batches(self.conventions, self._needed, self.window)):
            for readings in self.reader.read(batch):
                self.inventory.add(readings)
                segments.add(readings)
        segments.finish()
        if not self.inventory and not self.window.is_open and not self.reader.saw_rows:
            raise nothing_inside(self.tables.options, self._observed())

    def _needed(self, roles: Roles) -> list[str]:
        described = [name for name in roles.described if not self.reader.has_varied(name)]
        return [*roles.keys, *roles.values, *described, *(roles.flags if roles.flagged else ())]

    def _observed(self) -> np.ndarray:
        """The distinct times, from a pass over the time columns alone."""
        times = DistinctTimes()
        if self.conventions.times:
            parser = TimeParser(self.conventions.times)
            for stamps in map(parser.read, self.tables.time_columns(self.conventions)):
                times.add(_thinned(stamps[~np.isnan(stamps)]))
        return times.sorted() if times else np.zeros(0)

    def _find_window(self, dates: bool) -> TimeRange:
        options, times = self.tables.options, self.conventions.times
        if times and times.daily_at is not None:
            options = options.model_copy(update={"timezone": None})
        if not needs_newest(options):
            return find_time_range(options, dates=dates)
        if times is None:
            raise InputError(
                f"{self.tables.name} has no time column to count last={options.last!r} back in. Give start."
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
