"""Sorted readings to blocks of whole series."""

import itertools
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from qcdstream.errors import warn
from qcdstream.settings.input import TimeOptions
from qcdstream.sources.series.grid import Grid, merge_runs, run_starts
from qcdstream.sources.series.time_range import TimeRange
from qcdstream.sources.tables.regroup import Segments
from qcdstream.sources.tables.sort import Readings, Tile, as_readings
from qcdstream.store.blocks import BlockStore

READINGS_AT_ONCE = 3_000_000  # resampling can put far more readings in a block than it has cells


@dataclass(frozen=True)
class TimeAxis:
    grid: Grid
    kept: TimeRange = field(default_factory=TimeRange)  # closed where stray times are left out
    skipped: np.ndarray | None = None  # times off the grid, at which nothing was measured

    def without_others(self, part: Readings | Tile) -> Readings | Tile:
        if self.kept.is_open and self.skipped is None:
            return part
        readings = as_readings(part)
        if not self.kept.is_open:
            readings = readings.take(self.kept.holds(readings.stamps))
        return readings if self.skipped is None else readings.take(~np.isin(readings.stamps, self.skipped))


@dataclass(frozen=True)
class ArrayAxes:
    ids: list[str]
    sizes: np.ndarray  # readings of each series
    time: TimeAxis
    variables: list[str]  # by their keys
    turns: dict[str, np.ndarray]  # for a variable with directions: each series' whole circle, or 0
    dtype: np.dtype

    @property
    def shape(self) -> tuple[int, int, int]:
        return len(self.ids), len(self.time.grid.labels), len(self.variables)


@dataclass(frozen=True)
class Repeats:
    """Several readings of a series at one time."""

    series: str
    stamp: np.generic
    count: int
    n_times: int  # at which that series has several
    share: float  # of all its times
    are_equal: bool  # at each of them

    @property
    def is_usual(self) -> bool:
        """Slips and corrections are rare. What comes throughout is another station, year or variable."""
        return self.n_times >= 3 and self.share >= 0.1


class RepeatsError(Exception):
    """From a task, which cannot tell the user what to do about them."""


class BlockBuilder:
    """Workers, which each have a copy of it, leave in `post` what they note of their blocks."""

    def __init__(
        self, segments: Segments, axes: ArrayAxes, options: TimeOptions, post: BlockStore | None
    ) -> None:
        self.gaps: dict[int, int] = {}  # by the first series of a block
        self._segments, self._axes, self._options, self._post = segments, axes, options, post
        self._grid = axes.time.grid
        self._slower: dict[int, int] = {}  # series, to its own step in slots

    def build(self, first: int, stop: int) -> np.ndarray:
        block = np.full((stop - first, *self._axes.shape[1:]), np.nan, self._axes.dtype)
        for begin, end in self._ranges(first, stop):
            for group in self._grouped(begin, end):
                self._fill(block[begin - first : end - first], group, begin)
        gaps, slower = self._take_stock(block, first)
        if self._post:
            self._post.save(str(first), np.array([gaps]), slower)
        else:
            self._note(first, gaps, slower)
        return block

    def collect_post(self, firsts: Iterable[int]) -> None:
        if self._post:
            for first in firsts:
                gaps, slower = self._post.load(str(first))
                self._note(first, int(gaps[0]), slower)

    def _note(self, first: int, gaps: int, slower: np.ndarray) -> None:
        self.gaps[first] = gaps
        self._slower.update(slower.tolist())

    def warn_of_mixed_rates(self) -> None:
        if self._slower:
            series, slots = min(self._slower.items())
            warn(
                f"{len(self._slower):,} of {len(self._axes.ids):,} series are sampled less often than the step of "
                f"{self._grid.step}: {self._axes.ids[series]!r} has a reading every {slots} steps. The rest are gaps. "
                "Give resample to bring all series to one rate."
            )

    def _ranges(self, first: int, stop: int) -> Iterator[tuple[int, int]]:
        parts = np.cumsum(self._axes.sizes[first:stop]) // READINGS_AT_ONCE
        return itertools.pairwise([*(first + run_starts(parts)).tolist(), stop])

    def _grouped(self, first: int, stop: int) -> Iterator[list[Readings | Tile]]:
        """For each set of variables that always come together, all their readings."""
        found = list(map(self._axes.time.without_others, self._segments.between(first, stop)))
        groups: dict[tuple[int, ...], list[str]] = {}
        for name in self._axes.variables:
            groups.setdefault(tuple(i for i, part in enumerate(found) if name in part.values), []).append(
                name
            )
        for members, names in groups.items():
            parts = [found[index] for index in members]
            if parts:
                yield [replace(part, values={name: part.values[name] for name in names}) for part in parts]

    def _places(self, readings: Readings, first: int) -> np.ndarray:
        places = self._grid.locate(readings.stamps)
        places += (readings.series - first) * np.int64(len(self._grid.labels))
        return places

    def _fill(self, block: np.ndarray, parts: list[Readings | Tile], first: int) -> None:
        planes = {name: block[..., self._axes.variables.index(name)] for name in parts[0].values}
        cells = block.reshape(-1, block.shape[2])
        columns = {name: cells[:, self._axes.variables.index(name)] for name in planes}
        if not self._options.resample:
            taken, count = np.zeros(block.shape[:2], bool), 0
            for part in parts:
                if isinstance(part, Tile):
                    count += self._lay(part, planes, taken, first)
                    continue
                places = self._places(part, first)
                taken.ravel()[places] = True
                count += len(places)
                for name, values in part.values.items():
                    columns[name][places] = values
            if np.count_nonzero(taken) == count:
                return
        self._fill_merging(columns, list(map(as_readings, parts)), first)

    def _lay(self, tile: Tile, planes: dict[str, np.ndarray], taken: np.ndarray, first: int) -> int:
        """Copy a tile into place, and give the number of its readings."""
        rows, slots = _as_slice(tile.series - first), _as_slice(self._grid.locate(tile.times))
        is_scattered = isinstance(rows, np.ndarray) and isinstance(slots, np.ndarray)
        place = np.ix_(np.asarray(rows), np.asarray(slots)) if is_scattered else (rows, slots)
        count = int(np.count_nonzero(tile.present))
        taken[place] |= tile.present
        for name, values in tile.values.items():
            plane = planes[name]
            if count == values.size:
                plane[place] = values
            elif isinstance(rows, slice) and isinstance(slots, slice):
                np.copyto(plane[place], values, where=tile.present)
            else:
                plane[place] = np.where(tile.present, values, plane[place])
        return count

    def _fill_merging(self, columns: dict[str, np.ndarray], parts: list[Readings], first: int) -> None:
        joined = Readings(
            np.concatenate([p.series for p in parts]), np.concatenate([p.stamps for p in parts]), {}
        )
        if not len(joined.series):
            return
        places = self._places(joined, first)
        order = (
            np.lexsort((joined.stamps, places))
            if self._options.resample
            else np.argsort(places, kind="stable")
        )
        joined, places = joined.take(order), places[order]
        moments = run_starts(places, joined.stamps) if self._options.resample else run_starts(places)
        repeats = len(moments) < len(places)
        joined.values = {
            name: np.concatenate([part.values[name] for part in parts])[order] for name in columns
        }
        if repeats and self._options.duplicates == "error":
            self._check_repeats(joined, moments)
        steps = run_starts(places[moments])
        for name, values in joined.values.items():
            turns = self._axes.turns[name][joined.series] if name in self._axes.turns else None
            if repeats:
                values = _merged(values, moments, self._options.duplicates.replace("error", "first"), turns)
            if self._options.resample:
                values = _merged(values, steps, "mean", turns if turns is None else turns[moments])
            columns[name][places[moments][steps]] = values

    def _check_repeats(self, readings: Readings, moments: np.ndarray) -> None:
        """A row without readings repeats nothing."""
        filled = ~np.logical_and.reduce([np.isnan(values) for values in readings.values.values()])
        repeated = np.add.reduceat(filled, moments, dtype=np.int64) > 1
        if not repeated.any():
            return
        first, owners = int(repeated.argmax()), readings.series[moments]
        mine = owners == owners[first]
        spreads = [
            np.fmax.reduceat(v, moments) > np.fmin.reduceat(v, moments) for v in readings.values.values()
        ]
        raise RepeatsError(
            Repeats(
                series=self._axes.ids[owners[first]],
                stamp=readings.stamps[moments[first]],
                count=int(np.diff(moments, append=len(filled))[first]),
                n_times=int(repeated[mine].sum()),
                share=float(repeated[mine].mean()),
                are_equal=not any(spread.any() for spread in spreads),
            )
        )

    def _take_stock(self, block: np.ndarray, first: int) -> tuple[int, np.ndarray]:
        """The number of gaps, and a row for each slower series: its number and its step."""
        gaps, slower = np.isnan(block), []
        count = int(np.count_nonzero(gaps))
        if count * 2 < block[0].size or self._options.resample:
            return count, np.zeros((0, 2), int)
        sparse = np.count_nonzero(gaps.reshape(len(block), -1), axis=1) * 2 >= block[0].size - block.shape[2]
        for series in np.flatnonzero(sparse).tolist():
            jumps = np.diff(np.flatnonzero(~gaps[series].all(axis=1)))
            if len(jumps) >= 8 and (usual := int(np.median(jumps))) > (1 if jumps.min() > 1 else 2):
                slower.append((first + series, usual))
        return count, np.array(slower, int).reshape(-1, 2)


def _as_slice(places: np.ndarray) -> np.ndarray | slice:
    return slice(places[0], places[-1] + 1) if (np.diff(places) == 1).all() else places


def _merged(values: np.ndarray, starts: np.ndarray, how: str, turns: np.ndarray | None) -> np.ndarray:
    merged = merge_runs(values, starts, how)
    if turns is not None and how == "mean":
        for turn in np.unique(turns[turns > 0]).tolist():
            merged = np.where(turns[starts] == turn, merge_runs(values, starts, how, turn), merged)
    return merged
