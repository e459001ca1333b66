"""Sorted readings to blocks of whole series."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from qcdstream.errors import warn
from qcdstream.settings.input import InputOptions
from qcdstream.sources.columns.gaps import is_declared_gap
from qcdstream.sources.formats.write_order import WriteOrder
from qcdstream.sources.series.binning import BEFORE_THE_GRID, Binning, merge_runs, merged
from qcdstream.sources.series.grid import run_starts
from qcdstream.sources.tables.by_series import ranges_of
from qcdstream.sources.tables.regroup import Segments
from qcdstream.sources.tables.sort import FILE, ORDER, Readings, Tile, as_readings
from qcdstream.sources.tables.time_axis import TimeAxis
from qcdstream.store.blocks import BlockStore


@dataclass(frozen=True)
class ArrayAxes:
    ids: list[str]
    sizes: np.ndarray  # readings of each series
    time: TimeAxis
    variables: list[str]  # by their keys
    turns: dict[str, np.ndarray]  # for a variable with directions: each series' whole circle, or 0
    dtype: np.dtype
    binning: Binning
    blank_rows_end_hold: bool = False  # as they do where a row has no other value that it could be there for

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
    """Workers, which each have a copy of it, leave in `notes` what they find in their blocks."""

    def __init__(self, axes: ArrayAxes, options: InputOptions, notes: BlockStore | None) -> None:
        self.gaps: dict[int, int] = {}  # by the first series of a block
        self._axes, self._options, self._notes = axes, options, notes
        self._grid = axes.time.grid
        self._slower: dict[int, int] = {}  # series, to its own step in slots
        self._unordered: dict[int, int] = {}  # series, to how many of its corrections are in doubt

    def build(self, segments: Segments, first: int, stop: int) -> np.ndarray:
        block = np.full((stop - first, *self._axes.shape[1:]), np.nan, self._axes.dtype)
        doubts = np.zeros(len(block), np.int64)
        for begin, end in ranges_of(self._axes.sizes, first, stop):
            for group in self._grouped(segments, begin, end):
                rows = slice(begin - first, end - first)
                if not self._copy(block[rows], group, begin):
                    doubts[rows] += self._fill_merging(block[rows], group, begin, segments.write_order)
        gaps, slower = self._count_gaps(block, first)
        found = (
            np.array([gaps]),
            slower,
            np.column_stack([first + np.flatnonzero(doubts), doubts[doubts > 0]]),
        )
        if self._notes:
            self._notes.save(str(first), *found)
        else:
            self._note(first, *found)
        return block

    def collect_notes(self, firsts: Iterable[int]) -> None:
        if self._notes:
            for first in firsts:
                self._note(first, *self._notes.load(str(first)))

    def _note(self, first: int, gaps: np.ndarray, slower: np.ndarray, unordered: np.ndarray) -> None:
        self.gaps[first] = int(gaps[0])
        self._slower.update(slower.tolist())
        self._unordered.update(unordered.tolist())

    def warn_of_lost_order(self, source: str) -> None:
        if self._unordered:
            remedy = (
                f"Their {self._options.order_by!r} is equal too, so give a finer column as order_by."
                if self._options.order_by
                else "Give order_by, the column that tells which is later, such as a time of loading."
            )
            warn(
                f"{sum(self._unordered.values()):,} readings of {source}, such as some of "
                f"{self._axes.ids[min(self._unordered)]!r}, are repeated with other values in files that were "
                f"rewritten or written together, or whose history has expired. So duplicates="
                f"{self._options.duplicates!r} may have kept the wrong one. {remedy}"
            )

    def warn_of_mixed_rates(self) -> None:
        if self._slower:
            series, slots = min(self._slower.items())
            warn(
                f"{len(self._slower):,} of {len(self._axes.ids):,} series are sampled less often than the step of "
                f"{self._grid.step}: {self._axes.ids[series]!r} has a reading every {slots} steps. The rest are gaps. "
                "Give resample to bring all series to one rate."
            )

    def _grouped(self, segments: Segments, first: int, stop: int) -> Iterator[list[Readings | Tile]]:
        """For each set of variables that always come together, all their readings."""
        found = list(map(self._axes.time.without_others, segments.between(first, stop)))
        groups: dict[tuple[int, ...], list[str]] = {}
        for name in self._axes.variables:
            groups.setdefault(tuple(i for i, part in enumerate(found) if name in part.values), []).append(
                name
            )
        for members, names in groups.items():
            parts = [found[index] for index in members]
            # Each variable may have a clock of its own.
            for some in ([[name] for name in names] if self._axes.time.clock else [names]) if parts else ():
                keys = [*some, ORDER, FILE]
                yield [
                    replace(part, values={k: part.values[k] for k in keys if k in part.values})
                    for part in parts
                ]

    def _places(self, readings: Readings, first: int) -> np.ndarray:
        places = self._grid.locate(readings.stamps)
        places += (readings.series - first) * np.int64(len(self._grid.labels))
        return places

    def _variables_in(self, part: Readings | Tile) -> dict[str, int]:
        return {name: at for at, name in enumerate(self._axes.variables) if name in part.values}

    def _copy(self, block: np.ndarray, parts: list[Readings | Tile], first: int) -> bool:
        """The quick way. False unless each reading has a cell to itself."""
        if self._options.resample or self._axes.time.clock or self._axes.binning.needs_whole_series:
            return False
        places = self._variables_in(parts[0])
        planes = {name: block[..., at] for name, at in places.items()}
        cells, taken, count = block.reshape(-1, block.shape[2]), np.zeros(block.shape[:2], bool), 0
        for part in parts:
            if isinstance(part, Tile):
                count += self._copy_tile(part, planes, taken, first)
                continue
            own = self._places(part, first)
            taken.ravel()[own] = True
            count += len(own)
            rows = _as_slice(own) if len(own) else own
            for name, at in places.items():
                cells[:, at][rows] = part.values[name]
        return np.count_nonzero(taken) == count

    def _copy_tile(self, tile: Tile, planes: dict[str, np.ndarray], taken: np.ndarray, first: int) -> int:
        """Copy a tile into place, and give the number of its readings."""
        rows, slots = _as_slice(tile.series - first), _as_slice(self._grid.locate(tile.times))
        is_scattered = isinstance(rows, np.ndarray) and isinstance(slots, np.ndarray)
        place = np.ix_(np.asarray(rows), np.asarray(slots)) if is_scattered else (rows, slots)
        count = int(np.count_nonzero(tile.present))
        taken[place] |= tile.present
        for name, plane in planes.items():
            values = tile.values[name]
            if count == values.size:
                plane[place] = values
            elif isinstance(rows, slice) and isinstance(slots, slice):
                np.copyto(plane[place], values, where=tile.present)
            else:
                plane[place] = np.where(tile.present, values, plane[place])
        return count

    def _fill_merging(
        self, block: np.ndarray, parts: list[Readings | Tile], first: int, order: WriteOrder | None
    ) -> np.ndarray:
        """Gives for each series how many of its corrections are in doubt, as their `order` is lost."""
        places, doubts = self._variables_in(parts[0]), np.zeros(len(block), np.int64)
        rows, slots, moments = self._sorted(list(map(as_readings, parts)), places)
        if not len(slots):
            return doubts
        how, repeats = self._options.duplicates, len(moments) < len(slots)
        columns = {name: rows.values[name] for name in places}
        if repeats and how == "error":
            self._check_repeats(replace(rows, values=columns), moments)
        kept = moments if repeats else slice(None)
        distinct = (rows.series[kept] - first, rows.stamps[kept], slots[kept])
        for name, values in columns.items():
            turns = self._axes.turns.get(name)
            ends = self._ends_hold(values) if self._options.hold else None
            if repeats:
                if order is not None and FILE in rows.values:
                    is_doubtful = _in_doubt(rows, values, moments, how, order)
                    doubts += np.bincount(distinct[0][is_doubtful], minlength=len(doubts))
                ends = ends if ends is None else np.logical_or.reduceat(ends, moments)
                values = merged(
                    values,
                    moments,
                    how.replace("error", "first"),
                    turns if turns is None else turns[rows.series],
                )
            self._axes.binning.fill(
                block[..., places[name]],
                places[name],
                (*distinct, values),
                turns if turns is None else turns[first:],
                ends,
            )
        return doubts

    def _ends_hold(self, values: np.ndarray) -> np.ndarray:
        return np.isnan(values) if self._axes.blank_rows_end_hold else is_declared_gap(values)

    def _sorted(
        self, parts: list[Readings], places: dict[str, int]
    ) -> tuple[Readings, np.ndarray, np.ndarray]:
        """The readings by series and time, their slots, and where each run of repeats starts."""
        time, keys = self._axes.time, dict.fromkeys(key for part in parts for key in part.values)
        rows = Readings(
            np.concatenate([part.series for part in parts]),
            np.concatenate([part.stamps for part in parts]),
            {key: np.concatenate([_column(part, key) for part in parts]) for key in keys},
        )
        if time.clock is None:
            slots = time.slots(rows.stamps)
        else:
            ((name, at),) = places.items()
            rows = rows.take(~np.isnan(rows.values[name]) | is_declared_gap(rows.values[name]))
            snapped = time.clock.snap(rows.series + at * len(self._axes.ids), rows.stamps)
            rows = rows if self._options.resample else replace(rows, stamps=snapped)
            slots = time.slots(snapped)
            is_held = (slots == BEFORE_THE_GRID) & (time.held_until is not None)
            inside = (slots >= 0) & (slots < len(self._grid.labels)) | is_held
            rows, slots = rows.take(inside), slots[inside]
        cells = slots + (rows.series + np.int64(1)) * (len(self._grid.labels) + 1)
        by_time = [rows.stamps] * bool(self._options.resample or time.held_until is not None)
        ranks = [rows.values[ORDER].imag, rows.values[ORDER].real] if ORDER in keys else []
        if ranks or not _is_sorted(cells, *by_time):
            order = (
                np.lexsort((*ranks, *by_time, cells))
                if ranks or by_time
                else np.argsort(cells, kind="stable")
            )
            rows, slots, cells = rows.take(order), slots[order], cells[order]
        return rows, slots, run_starts(cells, *[rows.stamps] * len(by_time))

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

    def _count_gaps(self, block: np.ndarray, first: int) -> tuple[int, np.ndarray]:
        """The number of gaps, and a row for each slower series: its number and its step."""
        gaps, slower = np.isnan(block), []
        count = int(np.count_nonzero(gaps))
        if count * 2 < block[0].size or self._options.resample:
            return count, np.zeros((0, 2), int)
        sparse = np.flatnonzero(_counts(gaps.reshape(len(block), -1)) * 2 >= block[0].size - block.shape[2])
        seen = ~gaps[sparse].all(axis=2)
        # Most series with scattered gaps are ruled out at once: their next reading is usually within two steps.
        at_once, soon = seen[:, :-1] & seen[:, 1:], seen[:, :-2] & (seen[:, 1:-1] | seen[:, 2:])
        may_be_slower = ~at_once.any(axis=1) | (2 * _counts(soon) < _counts(seen))
        for series, own in zip(sparse[may_be_slower].tolist(), seen[may_be_slower], strict=True):
            jumps = np.diff(np.flatnonzero(own))
            if len(jumps) >= 8 and (usual := int(np.median(jumps))) > (1 if jumps.min() > 1 else 2):
                slower.append((first + series, usual))
        return count, np.array(slower, int).reshape(-1, 2)


def _counts(flags: np.ndarray) -> np.ndarray:
    """For each row. Counting along an axis is several times slower."""
    return np.fromiter(map(np.count_nonzero, flags), np.int64, len(flags))


def _as_slice(places: np.ndarray) -> np.ndarray | slice:
    return slice(places[0], places[-1] + 1) if (np.diff(places) == 1).all() else places


def _is_sorted(cells: np.ndarray, stamps: np.ndarray | None = None) -> bool:
    if not (cells[1:] >= cells[:-1]).all():
        return False
    return stamps is None or bool(((cells[1:] > cells[:-1]) | (stamps[1:] >= stamps[:-1])).all())


def _column(part: Readings, key: str) -> np.ndarray:
    return part.values[key] if key in part.values else np.full(len(part.series), np.nan)


def _in_doubt(
    rows: Readings, values: np.ndarray, moments: np.ndarray, how: str, order: WriteOrder
) -> np.ndarray:
    """For each run of repeats, whether it has another value that may have been written beyond the one kept."""
    places = np.where(np.isnan(values), np.nan, np.arange(len(values)))
    kept = np.nan_to_num(merge_runs(places, moments, how)).astype(np.int64)
    kept, files = np.repeat(kept, np.diff(moments, append=len(values))), rows.values[FILE]
    rivals = ~np.isnan(values + files + files[kept]) & (values != values[kept])
    if (ranks := rows.values.get(ORDER)) is not None:
        rivals &= ranks == ranks[kept]
    rivals[rivals] = order.is_unknown(files[rivals].astype(int), files[kept][rivals].astype(int))
    return np.logical_or.reduceat(rivals, moments)
