"""Moving an array's time axis onto the regular grid."""

import itertools
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr

from qcdstream.errors import InputError
from qcdstream.settings.input import InputOptions, TimeOptions
from qcdstream.slices import spans
from qcdstream.sources.arrays.calendars import CALENDAR, real_dates
from qcdstream.sources.arrays.ragged import spread
from qcdstream.sources.arrays.sensors import clock_of
from qcdstream.sources.columns.gaps import is_declared_gap
from qcdstream.sources.columns.names import place_among
from qcdstream.sources.series.binning import BEFORE_THE_GRID, Binning, BinningRule, merge_runs, rules_for
from qcdstream.sources.series.clocks import clock_key, may_jitter
from qcdstream.sources.series.grid import (
    Grid,
    build_grid,
    positions,
    run_starts,
    try_grid,
    usual_step,
)
from qcdstream.sources.series.hold import advise_hold
from qcdstream.sources.series.labelled import SPACING
from qcdstream.sources.series.rechunk import in_whole_series
from qcdstream.sources.series.time_range import (
    TimeRange,
    find_time_range,
    nothing_inside,
    times_on_grid,
    without_strays,
)
from qcdstream.timestep import DATES, is_dates, parse_step, spell

_READINGS_AT_ONCE = 500_000
_MOSTLY_DISTINCT = 0.7  # of the readings. With fewer, repeats are no accident.


@dataclass(frozen=True)
class ArrayReadings:
    """Values with the axes (series, time, variable), whose times are still as they came."""

    values: Any
    ids: pd.Index
    time: xr.Variable | None
    turns: list[float | None]  # a whole circle, for each variable that is a direction
    # Where each series has times of its own, the values are one long row, and this says whose each is.
    owners: np.ndarray | None = None
    ranks: np.ndarray | None = None  # for each time, its key under order_by
    clock: Mapping[str, str] = field(default_factory=dict)  # the record of one that has moved the stamps


@dataclass(frozen=True)
class _Times:
    """Of the readings to use, which are sorted by their owners and then by time."""

    order: np.ndarray
    owners: np.ndarray
    dates: np.ndarray
    slots: np.ndarray


def onto_grid(
    readings: ArrayReadings,
    variables: list[str],
    known_step: str | None,
    options: InputOptions,
    where: str,
    on_change: Callable[[np.ndarray], list[str]] = lambda stamps: [],
) -> tuple[Any, Grid, Mapping[str, str]]:
    """The values, with their time axis cut to the window and made regular, and the record of any clock.

    `on_change` tells, given the times, which variables look logged only when they change.
    """
    values, time = readings.values, readings.time
    spacing, calendar = ("position", None) if time is None else map(time.attrs.get, (SPACING, CALENDAR))
    window_options = (options.start, options.end, options.last, options.as_of)
    if time is None and not any(
        (*window_options, options.resample, options.hold, options.stuck_after, options.sum_variables)
    ):
        return values, positions(values.shape[1]), {}
    stamps = np.arange(values.shape[1]) if time is None else read_stamps(time, options, where)
    if spacing == "consecutive":
        options = options.model_copy(update={"consecutive": True})
    rules = rules_for(variables, options, is_dates(stamps), place_among(variables, where))

    dates = real_dates(stamps, calendar) if calendar else stamps
    order = _in_order(readings, stamps, where)
    observed = dates[order][run_starts(dates[order])]
    window = find_time_range(options, dates=is_dates(stamps), observed=observed)
    if not (inside := window.holds(observed)).any():
        raise nothing_inside(options, observed)
    body = observed[inside] if spacing else without_strays(observed[inside], window)
    order = order[(dates[order] >= body[0]) & (dates[order] <= body[-1])]
    if not len(shown := times_on_grid(body, window, options)):
        raise nothing_inside(options, observed)

    record, placed = readings.clock, dates
    if calendar and not _goes_by_months(shown, options):
        grid = _model_grid(np.unique(stamps[order][dates[order] >= shown[0]]), calendar, options)
        placed = stamps
    elif spacing:
        grid = build_grid(shown, options)
    else:
        grid, placed, record = _fitted_grid(readings, dates, order, shown, window, options, on_change)
        order = order[TimeRange(last=window.last).holds(placed[order])]
    if spacing == "position":
        grid = replace(grid, step=None, spacing=spacing)
    elif known_step and not options.resample and (spacing == "consecutive" or len(shown) == 1):
        grid = replace(grid, step=parse_step(known_step, "time_step", dates=is_dates(stamps)))
    times = _sorted_times(readings, order, dates, placed, grid, window.held_until)
    return _place(readings, times, grid, Binning.of(rules, grid, options), options, where), grid, record


def _fitted_grid(
    readings: ArrayReadings,
    dates: np.ndarray,
    order: np.ndarray,
    shown: np.ndarray,
    window: TimeRange,
    options: InputOptions,
    on_change: Callable[[np.ndarray], list[str]],
) -> tuple[Grid, np.ndarray, Mapping[str, str]]:
    """The grid, the times by which readings are placed on it, and the record of a clock if jitter was corrected."""
    plain, failure = try_grid(shown, options)
    owners = np.zeros(len(order), np.int64) if readings.owners is None else readings.owners[order]
    if not readings.clock and may_jitter(plain, len(order) / (owners.max() + 1), options):
        keys = [""] if readings.owners is None else list(map(clock_key, readings.ids))
        if clock := clock_of(owners, dates[order], keys, plain, options):
            snapped = clock.snap(owners, dates[order])
            placed = dates.astype(snapped.dtype)
            placed[order] = snapped
            inside = np.unique(snapped[TimeRange(last=window.last).holds(snapped)])
            if len(inside := times_on_grid(inside, window, options)):
                return build_grid(inside, options), placed, clock.record(lambda: keys)
        if options.hold is None:
            failure = advise_hold(on_change(dates), options, failure)
    if plain is None:
        assert failure is not None
        raise failure
    return plain, dates, readings.clock


def on_shared_times(readings: ArrayReadings, options: InputOptions, where: str) -> ArrayReadings:
    """Series with times of their own, on one axis of all those times."""
    if readings.owners is None or readings.time is None:
        return readings
    stamps = read_stamps(readings.time, options, where)
    order = _in_order(readings, stamps, where)
    distinct = np.unique(stamps[order])
    grid = Grid(distinct, None, distinct.searchsorted)
    as_they_are = Binning([BinningRule()] * readings.values.shape[2], None, False, None)
    times = _sorted_times(readings, order, stamps, stamps, grid, None)
    values = _place(readings, times, grid, as_they_are, options, where)
    # Of the times as they came: they are read once more, and a zone must not be applied twice.
    time = readings.time[order[run_starts(stamps[order])]]
    return replace(readings, values=values, time=time, owners=None, ranks=None)


def _in_order(readings: ArrayReadings, stamps: np.ndarray, where: str) -> np.ndarray:
    """The indices of the readings that have a time and a series, sorted by time and then by `order_by`."""
    ranks = () if readings.ranks is None else (readings.ranks.imag, readings.ranks.real)
    order = np.lexsort((*ranks, stamps))
    order = order[~np.isnan(stamps[order])]
    if readings.owners is not None:
        order = order[readings.owners[order] >= 0]
    if not len(order):
        raise InputError(f"Every time of {where} is missing. Drop that coordinate to use the order alone.")
    return order


def _goes_by_months(dates: np.ndarray, options: TimeOptions) -> bool:
    step = parse_step(options.resample, "resample", dates=True) if options.resample else usual_step(dates)
    return step.unit == "month"


def _model_grid(stamps: np.ndarray, calendar: str, options: TimeOptions) -> Grid:
    """The grid of a model's calendar. A day that it lacks is no gap, so the real dates may be unevenly spaced."""
    grid = build_grid(stamps, options)
    labels = real_dates(grid.labels, calendar)
    is_even = np.array_equal(np.diff(labels), np.diff(grid.labels))
    return replace(grid, labels=labels, spacing=grid.spacing if is_even else "consecutive")


def read_stamps(time: xr.Variable, options: TimeOptions, where: str) -> np.ndarray:
    """The coordinate as dates or numbers."""
    kind = time.dtype.kind
    if CALENDAR in time.attrs:  # they have been read already
        return time.values
    if isinstance(time.dtype, np.dtype) and (
        SPACING in time.attrs or not (options.time_format or options.timezone)
    ):
        if kind == "M":
            return time.values.astype(DATES)
        if kind in "iuf" and (SPACING in time.attrs or not np.abs(time.values).max() >= 100_000):
            return time.values.astype(np.float64 if kind == "f" else np.int64)
    # Imported late: most arrays have proper times, and should not wait for the table machinery.
    from qcdstream.sources.timestamps.detect import read_coordinate

    return read_coordinate(time, options, where)


def _take(values: Any, indices: np.ndarray) -> Any:
    if not (np.diff(indices) == 1).all():
        return values[:, indices]
    return values if len(indices) == values.shape[1] else values[:, indices[0] : indices[-1] + 1]


def _sorted_times(
    readings: ArrayReadings,
    order: np.ndarray,
    dates: np.ndarray,
    placed: np.ndarray,
    grid: Grid,
    held_until: Any,
) -> _Times:
    """`order` lists the readings to use, by time. The grid locates them by `placed`."""
    owners = np.zeros(len(order), np.int64)
    if readings.owners is not None:
        order = order[np.argsort(readings.owners[order], kind="stable")]
        owners = readings.owners[order]
    slots = grid.locate(placed[order])
    if held_until is not None:
        slots = np.where((dates[order] < held_until) | (slots < 0), BEFORE_THE_GRID, slots)
    return _Times(order, owners, dates[order], slots)


def _place(
    readings: ArrayReadings, times: _Times, grid: Grid, binning: Binning, options: InputOptions, where: str
) -> Any:
    """The values along (series, step, variable), with repeated times merged and gaps in the empty steps.

    Ragged series, and rules such as `hold` that need whole series, go through `Binning` as a table's readings do.
    Otherwise all series share their times, which are merged chunk by chunk without rechunking.
    """
    order, owners, slots = times.order, times.owners, times.slots
    is_by_time = binning.is_resampled or binning.hold is not None
    distinct = run_starts(owners, times.dates if is_by_time else slots)
    if len(distinct) < len(order) and options.duplicates == "error":
        first = np.setdiff1d(np.arange(len(order)), distinct)[0]
        whose = "" if readings.owners is None else f"for {str(readings.ids[owners[first]])!r} "
        raise repeated_time(times.dates[first], len(distinct) / len(order), f"{whose}in {where}")
    fill = _Filler(binning, options.duplicates, readings.turns, len(grid.labels))
    begins = np.zeros(len(order), bool)
    begins[distinct] = True
    if readings.owners is not None:

        def filler(own: slice, series: slice) -> Callable[[np.ndarray], np.ndarray]:
            keys = owners[own] - series.start, times.dates[own], slots[own]
            return partial(fill.from_readings, series.stop - series.start, *keys, begins[own])

        return spread(readings.values[0], order, owners, (len(readings.ids), len(grid.labels)), filler)

    values = _take(readings.values, order)
    if binning.needs_whole_series:
        whole = partial(fill.from_block, times.dates, slots, begins)
        if not isinstance(values, da.Array):
            return whole(values)
        values = in_whole_series(values, len(grid.labels))
        return values.map_blocks(
            whole, chunks=(values.chunks[0], len(grid.labels), values.shape[2]), meta=values._meta
        )

    if len(distinct) < len(order):
        values = _merge(values, distinct, [(options.duplicates, turn) for turn in readings.turns])
        slots = slots[distinct]
    if len(starts := run_starts(slots)) < len(slots):
        hows = ["sum" if rule.is_summed else "mean" for rule in binning.rules]
        values, slots = _merge(values, starts, list(zip(hows, readings.turns, strict=True))), slots[starts]
    if len(slots) == len(grid.labels):
        return values
    present = np.zeros(len(grid.labels), bool)
    present[slots] = True
    # Repeating the reading before a gap keeps the indices sorted, and so the chunks in place.
    return np.where(present[:, None], values[:, np.cumsum(present) - 1], values.dtype.type(np.nan))


@dataclass(frozen=True)
class _Filler:
    """Makes blocks of whole series from sorted readings. `begins` marks those that repeat no earlier one."""

    binning: Binning
    duplicates: str
    turns: list[float | None]
    n_steps: int

    def from_readings(
        self,
        n_series: int,
        series: np.ndarray,
        stamps: np.ndarray,
        slots: np.ndarray,
        begins: np.ndarray,
        values: np.ndarray,
    ) -> np.ndarray:
        block = np.full((n_series, self.n_steps, values.shape[1]), np.nan, values.dtype)
        starts = np.flatnonzero(begins)
        for at, turn in enumerate(self.turns if len(values) else ()):
            own, ends = values[:, at], np.logical_or.reduceat(is_declared_gap(values[:, at]), starts)
            if len(starts) < len(own):
                own = merge_runs(own, starts, self.duplicates, turn)
            turns = np.full(n_series, turn) if turn else None
            self.binning.fill(
                block[..., at], at, (series[starts], stamps[starts], slots[starts], own), turns, ends
            )
        return block

    def from_block(
        self, stamps: np.ndarray, slots: np.ndarray, begins: np.ndarray, values: np.ndarray
    ) -> np.ndarray:
        """For series that share their times. It takes a few at once, as the keys are repeated for each reading."""
        parts = []
        for piece in spans(len(values), max(1, _READINGS_AT_ONCE // len(stamps))):
            rows = values[piece]
            keys = (np.tile(key, len(rows)) for key in (stamps, slots, begins))
            series = np.repeat(np.arange(len(rows)), len(stamps))
            parts.append(self.from_readings(len(rows), series, *keys, rows.reshape(-1, rows.shape[2])))  # type: ignore[call-arg]
        return np.concatenate(parts)


def repeated_time(time: Any, share_distinct: float, where: str, remedy: str = "Give") -> InputError:
    remedy += " duplicates='mean', 'first' or 'last' to merge such readings."
    if share_distinct < _MOSTLY_DISTINCT:
        remedy = (
            "So are many others, so these are likely different stations, runs or levels, which must not be merged. "
            "If file names tell them apart, give file_pattern. If a variable does, pass the data as a table, with "
            ".to_dataframe(), and give it as series."
        )
    return InputError(f"The time {spell(time)} is repeated {where}. {remedy}")


_MergeRule = tuple[str, float | None]  # how a variable's readings are merged, and its full turn


def _merge(values: Any, starts: np.ndarray, methods: list[_MergeRule]) -> Any:
    """Merge the runs of times that begin at `starts`, by each variable's rule."""
    if not isinstance(values, da.Array):
        if len(set(methods)) == 1:
            return merge_runs(values.swapaxes(1, 2), starts, *methods[0]).swapaxes(1, 2)
        return np.stack(
            [merge_runs(values[:, :, at], starts, *method) for at, method in enumerate(methods)], axis=2
        )
    if values.numblocks[1] > 1:
        # Chunk borders move to the nearest run, so that a store chunked by time is still read once.
        borders = np.cumsum(values.chunks[1])[:-1]
        borders = np.unique([0, *starts[np.searchsorted(starts, borders, "right") - 1], values.shape[1]])
        values = values.rechunk({1: tuple(np.diff(borders).tolist())})
    edges = np.cumsum([0, *values.chunks[1]])
    runs = np.split(starts, np.searchsorted(starts, edges[1:-1]))
    chunks = (values.chunks[0], tuple(map(len, runs)), values.chunks[2])
    local = [run - edge for run, edge in zip(runs, edges, strict=False)]
    ends = np.cumsum([0, *values.chunks[2]])
    own = [methods[start:stop] for start, stop in itertools.pairwise(ends)]
    return values.map_blocks(partial(_merge_block, local, own), chunks=chunks, meta=values._meta)


def _merge_block(
    runs: list[np.ndarray], methods: list[list[_MergeRule]], block: np.ndarray, block_id: Any = None
) -> np.ndarray:
    return _merge(block, runs[block_id[1]], methods[block_id[2]])
