"""Moving an array's time axis onto the regular grid."""

from dataclasses import replace
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from qcdstream.errors import InputError
from qcdstream.settings.input import TimeOptions
from qcdstream.sources.series.grid import Grid, build_grid, merge_runs, positions, run_starts
from qcdstream.sources.series.labelled import SPACING
from qcdstream.sources.series.time_range import find_time_range, nothing_inside, without_strays
from qcdstream.timestep import DATES, is_dates, parse_step, spell


def onto_grid(
    values: Any, time: xr.Variable | None, known_step: str | None, options: TimeOptions, where: str
) -> tuple[Any, Grid]:
    """`values`, whose second axis `time` labels, with that axis cut to the window and made regular."""
    spacing = "position" if time is None else time.attrs.get(SPACING)
    reshaped = any((options.start, options.end, options.last, options.as_of, options.resample))
    if time is None and not reshaped:
        return values, positions(values.shape[1])
    stamps = np.arange(values.shape[1]) if time is None else read_stamps(time, options, where)
    if spacing == "consecutive":
        options = options.model_copy(update={"consecutive": True})

    order = np.argsort(stamps, kind="stable")
    order = order[~np.isnan(stamps[order])]
    if not len(order):
        raise InputError(f"Every time of {where} is missing. Drop that coordinate to use the order alone.")
    observed = stamps[order][run_starts(stamps[order])]
    window = find_time_range(options, dates=is_dates(stamps), observed=observed)
    if not (inside := window.holds(observed)).any():
        raise nothing_inside(options, observed)
    observed = observed[inside] if spacing else without_strays(observed[inside], window)
    order = order[(stamps[order] >= observed[0]) & (stamps[order] <= observed[-1])]

    grid = build_grid(observed, options)
    if spacing == "position":
        grid = replace(grid, step=None, spacing=spacing)
    elif known_step and not options.resample and (spacing == "consecutive" or len(observed) == 1):
        grid = replace(grid, step=parse_step(known_step, "time_step", dates=is_dates(stamps)))
    return _place(_take(values, order), stamps[order], grid, options, where), grid


def read_stamps(time: xr.Variable, options: TimeOptions, where: str) -> np.ndarray:
    """The coordinate as dates or numbers."""
    kind = time.dtype.kind
    if isinstance(time.dtype, np.dtype) and (
        SPACING in time.attrs or not (options.time_format or options.timezone)
    ):
        if kind == "M":
            return time.values.astype(DATES)
        if kind in "iuf" and (SPACING in time.attrs or not np.abs(time.values).max() >= 100_000):
            return time.values.astype(np.float64 if kind == "f" else np.int64)
    # Imported late: most arrays have proper times, and should not wait for the table machinery.
    from qcdstream.sources.timestamps.parser import read_coordinate

    return read_coordinate(time, options, where)


def _take(values: Any, indices: np.ndarray) -> Any:
    if not (np.diff(indices) == 1).all():
        return values[:, indices]
    return values if len(indices) == values.shape[1] else values[:, indices[0] : indices[-1] + 1]


def _place(values: Any, stamps: np.ndarray, grid: Grid, options: TimeOptions, where: str) -> Any:
    slots = grid.locate(stamps)
    keys = stamps if options.resample else slots
    starts = run_starts(keys)
    if len(starts) < len(keys):
        if options.duplicates == "error":
            raise InputError(
                f"The time {spell(stamps[1:][keys[1:] == keys[:-1]][0])} is repeated in {where}. "
                "Give duplicates='mean', 'first' or 'last' to merge such readings."
            )
        values, slots = _merge(values, starts, options.duplicates), slots[starts]
    if len(starts := run_starts(slots)) < len(slots):
        values, slots = _merge(values, starts, "mean"), slots[starts]
    if len(slots) == len(grid.labels):
        return values
    present = np.zeros(len(grid.labels), bool)
    present[slots] = True
    # Repeating the reading before a gap keeps the indices sorted, and so the chunks in place.
    return np.where(present[:, None], values[:, np.cumsum(present) - 1], values.dtype.type(np.nan))


def _merge(values: Any, starts: np.ndarray, how: str) -> Any:
    if not isinstance(values, da.Array):
        return merge_runs(values.swapaxes(1, 2), starts, how).swapaxes(1, 2)
    if values.numblocks[1] > 1:
        # Chunk borders move to the nearest run, so that a store chunked by time is still read once.
        borders = np.cumsum(values.chunks[1])[:-1]
        borders = np.unique([0, *starts[np.searchsorted(starts, borders, "right") - 1], values.shape[1]])
        values = values.rechunk({1: tuple(np.diff(borders).tolist())})
    edges = np.cumsum([0, *values.chunks[1]])
    runs = np.split(starts, np.searchsorted(starts, edges[1:-1]))
    chunks = (values.chunks[0], tuple(map(len, runs)), values.chunks[2])
    local = [run - edge for run, edge in zip(runs, edges, strict=False)]
    return values.map_blocks(_merge_block, local, how, chunks=chunks, meta=values._meta)


def _merge_block(block: np.ndarray, runs: list[np.ndarray], how: str, block_id: Any = None) -> np.ndarray:
    return _merge(block, runs[block_id[1]], how)
