"""Moving an array's time axis onto the regular grid."""

import itertools
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr

from qcdstream.errors import InputError
from qcdstream.settings.input import TimeOptions
from qcdstream.sources.arrays.calendars import CALENDAR, real_dates
from qcdstream.sources.arrays.ragged import spread
from qcdstream.sources.series.grid import Grid, build_grid, merge_runs, positions, run_starts, usual_step
from qcdstream.sources.series.labelled import SPACING
from qcdstream.sources.series.time_range import find_time_range, nothing_inside, without_strays
from qcdstream.timestep import DATES, is_dates, parse_step, spell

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


def onto_grid(
    readings: ArrayReadings, known_step: str | None, options: TimeOptions, where: str
) -> tuple[Any, Grid]:
    """The values, with their time axis cut to the window and made regular."""
    values, time = readings.values, readings.time
    spacing, calendar = ("position", None) if time is None else map(time.attrs.get, (SPACING, CALENDAR))
    reshaped = any((options.start, options.end, options.last, options.as_of, options.resample))
    if time is None and not reshaped:
        return values, positions(values.shape[1])
    stamps = np.arange(values.shape[1]) if time is None else read_stamps(time, options, where)
    if spacing == "consecutive":
        options = options.model_copy(update={"consecutive": True})

    dates = real_dates(stamps, calendar) if calendar else stamps
    order = _in_order(readings, stamps, where)
    observed = dates[order][run_starts(dates[order])]
    window = find_time_range(options, dates=is_dates(stamps), observed=observed)
    if not (inside := window.holds(observed)).any():
        raise nothing_inside(options, observed)
    observed = observed[inside] if spacing else without_strays(observed[inside], window)
    order = order[(dates[order] >= observed[0]) & (dates[order] <= observed[-1])]

    if calendar and not _goes_by_months(observed, options):
        grid = _model_grid(np.unique(stamps[order]), calendar, options)
    else:
        grid, stamps = build_grid(observed, options), dates
    if spacing == "position":
        grid = replace(grid, step=None, spacing=spacing)
    elif known_step and not options.resample and (spacing == "consecutive" or len(observed) == 1):
        grid = replace(grid, step=parse_step(known_step, "time_step", dates=is_dates(stamps)))
    return _place(readings, order, stamps, dates, grid, options, where), grid


def on_shared_times(readings: ArrayReadings, options: TimeOptions, where: str) -> ArrayReadings:
    """Series with times of their own, on one axis of all those times."""
    if readings.owners is None or readings.time is None:
        return readings
    stamps = read_stamps(readings.time, options, where)
    order = _in_order(readings, stamps, where)
    times = np.unique(stamps[order])
    grid = Grid(times, None, times.searchsorted)
    values = _place(readings, order, stamps, stamps, grid, options, where)
    # Of the times as they came: they are read once more, and a zone must not be applied twice.
    time = readings.time[order[run_starts(stamps[order])]]
    return replace(readings, values=values, time=time, owners=None)


def _in_order(readings: ArrayReadings, stamps: np.ndarray, where: str) -> np.ndarray:
    order = np.argsort(stamps, kind="stable")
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
    """A day that the calendar lacks is no gap, so the labels may be uneven."""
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


def _place(
    readings: ArrayReadings,
    order: np.ndarray,
    stamps: np.ndarray,
    dates: np.ndarray,
    grid: Grid,
    options: TimeOptions,
    where: str,
) -> Any:
    """`order` lists the readings to use, by time. `dates` spell the `stamps`."""
    owners = np.zeros(len(order), np.int64)
    if readings.owners is not None:
        order = order[np.argsort(readings.owners[order], kind="stable")]
        owners = readings.owners[order]
    slots = grid.locate(stamps[order])
    distinct = run_starts(owners, stamps[order] if options.resample else slots)
    filled = run_starts(owners, slots)
    if len(distinct) < len(order) and options.duplicates == "error":
        first = np.setdiff1d(np.arange(len(order)), distinct)[0]
        whose = "" if readings.owners is None else f"for {str(readings.ids[owners[first]])!r} "
        raise repeated_time(dates[order[first]], len(distinct) / len(order), f"{whose}in {where}")
    merges = [(distinct, options.duplicates)] * (len(distinct) < len(order))
    merges += [(filled, "mean")] * (len(filled) < len(distinct))
    if readings.owners is not None:
        steps: Any = [
            (np.isin(np.arange(len(order)), starts), partial(_merge, how=how, turns=readings.turns))
            for starts, how in merges
        ]
        shape = (len(readings.ids), len(grid.labels))
        return spread(readings.values[0], order, owners * shape[1] + slots, shape, steps)

    values, left = _take(readings.values, order), np.arange(len(order))
    for starts, how in merges:
        values, left = _merge(values, left.searchsorted(starts), how, readings.turns), starts
    slots = slots[left]
    if len(slots) == len(grid.labels):
        return values
    present = np.zeros(len(grid.labels), bool)
    present[slots] = True
    # Repeating the reading before a gap keeps the indices sorted, and so the chunks in place.
    return np.where(present[:, None], values[:, np.cumsum(present) - 1], values.dtype.type(np.nan))


def repeated_time(time: Any, share_distinct: float, where: str, remedy: str = "Give") -> InputError:
    remedy += " duplicates='mean', 'first' or 'last' to merge such readings."
    if share_distinct < _MOSTLY_DISTINCT:
        remedy = (
            "So are many others, so these are likely different stations, runs or levels, which must not be merged. "
            "If file names tell them apart, give file_pattern. If a variable does, pass the data as a table, with "
            ".to_dataframe(), and give it as series."
        )
    return InputError(f"The time {spell(time)} is repeated {where}. {remedy}")


def _merge(values: Any, starts: np.ndarray, how: str, turns: list[float | None]) -> Any:
    if not isinstance(values, da.Array):
        merged = merge_runs(values.swapaxes(1, 2), starts, how).swapaxes(1, 2)
        for index, turn in enumerate(turns):
            if turn and how == "mean":
                merged[:, :, index] = merge_runs(values[:, :, index], starts, how, turn)
        return merged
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
    own_turns = [turns[start:stop] for start, stop in itertools.pairwise(ends)]
    return values.map_blocks(partial(_merge_block, local, how, own_turns), chunks=chunks, meta=values._meta)


def _merge_block(
    runs: list[np.ndarray], how: str, turns: list[list[float | None]], block: np.ndarray, block_id: Any = None
) -> np.ndarray:
    return _merge(block, runs[block_id[1]], how, turns[block_id[2]])
