"""Looking at the sorted readings before they are assembled: a sample of series, or all of them, always in tasks."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from qcdstream.execution.runner import Handle
from qcdstream.sources.series.grid import run_starts
from qcdstream.sources.series.time_range import TimeRange
from qcdstream.sources.tables.pool import ReaderPool
from qcdstream.sources.tables.regroup import Segments
from qcdstream.sources.tables.sort import as_readings

READINGS_AT_ONCE = 3_000_000  # resampling can put far more readings in a block than it has cells
_SAMPLED_PLACES, _SERIES_A_PLACE, _READINGS_A_PLACE = 6, 8, 4000

# Of one variable: each reading's series, counted from the first that was asked for, its time and its value.
Column = tuple[np.ndarray, np.ndarray, np.ndarray]


def ranges_of(sizes: np.ndarray, first: int, stop: int) -> Iterator[tuple[int, int]]:
    """Runs of series whose readings fit in memory together."""
    parts = np.cumsum(sizes[first:stop]) // READINGS_AT_ONCE
    return itertools.pairwise([*(first + run_starts(parts)).tolist(), stop])


@dataclass(frozen=True)
class SeriesReader:
    segments: Segments
    variables: Sequence[str]  # by their keys
    kept: TimeRange

    def columns(self, first: int, stop: int) -> Iterator[Column]:
        """For each variable, sorted by series and time, without gaps, and with one reading for each time."""
        parts = list(map(as_readings, self.segments.between(first, stop)))
        for key in self.variables:
            own = [(part.series, part.stamps, part.values[key]) for part in parts if key in part.values]
            if not own:
                yield np.zeros(0, int), np.zeros(0), np.zeros(0)
                continue
            series, stamps, values = map(np.concatenate, zip(*own, strict=True))
            order = np.flatnonzero(~np.isnan(values) & self.kept.holds(stamps))
            order = order[np.lexsort((stamps[order], series[order]))]
            order = order[run_starts(series[order], stamps[order])]
            yield series[order] - first, stamps[order], values[order]


@dataclass(frozen=True)
class SeriesPass:
    segments: Handle
    variables: Sequence[str]  # by their keys
    kept: TimeRange
    sizes: np.ndarray  # readings of each series
    pool: ReaderPool

    @property
    def _reader(self) -> Handle:
        return self.pool.task(SeriesReader, self.segments, self.variables, self.kept)

    def over_all(self, name: str, function: Callable[..., Any], *args: Any) -> list[Any]:
        """`function((first, stop), reader, *args)` for runs of series, in order."""
        return self.pool.map(
            name, function, list(ranges_of(self.sizes, 0, len(self.sizes))), self._reader, *args
        )

    def sample(self) -> list[Column]:
        """For each variable, the first readings of a few series from all parts of the source."""
        edges = np.unique(np.linspace(0, len(self.sizes), _SAMPLED_PLACES + 1).astype(int)).tolist()
        places = []
        for first, stop in itertools.pairwise(edges):
            sizes = self.sizes[first : min(stop, first + _SERIES_A_PLACE)]
            places.append((first, first + max(1, int((np.cumsum(sizes) <= 10 * _READINGS_A_PLACE).sum()))))
        return self.pool.run(_sampled, places, self._reader)


def _sampled(places: list[tuple[int, int]], reader: SeriesReader) -> list[Column]:
    found: list[list[Column]] = [[] for _ in reader.variables]
    for number, (first, stop) in enumerate(places):
        for parts, (series, stamps, values) in zip(found, reader.columns(first, stop), strict=True):
            keep = np.arange(len(series)) - series.searchsorted(series) < _READINGS_A_PLACE // (stop - first)
            if keep.any():
                parts.append((series[keep] + number * _SERIES_A_PLACE, stamps[keep], values[keep]))
    return [joined(parts) for parts in found]


def joined(parts: Sequence[Column]) -> Column:
    parts = [part for part in parts if len(part[0])] or [(np.zeros(0, int), np.zeros(0), np.zeros(0))]
    series, stamps, values = map(np.concatenate, zip(*parts, strict=True))
    return series, stamps, values
