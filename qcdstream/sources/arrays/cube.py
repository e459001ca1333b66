"""xarray data to labelled series. Values stay lazy and keep their chunks."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any

import dask
import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr

from qcdstream.errors import InputError
from qcdstream.schema import known_units
from qcdstream.settings.input import InputOptions
from qcdstream.sources.arrays.axes import facts_of_series, find_axes, series_ids
from qcdstream.sources.arrays.calendars import decoded_times
from qcdstream.sources.arrays.conventions import BARE, blockwise, cf_decoded, is_undecoded
from qcdstream.sources.arrays.fields import NO_NAME, renamed, select_variables
from qcdstream.sources.arrays.ragged import find_ragged
from qcdstream.sources.arrays.regrid import ArrayReadings, onto_grid
from qcdstream.sources.arrays.sensors import along_times, checked_turns, with_states, without_order
from qcdstream.sources.columns.gaps import DECLARED_GAP
from qcdstream.sources.columns.names import listing, renaming_key
from qcdstream.sources.columns.sentinels import SentinelCounts, blank, blank_by_variable, declared_numbers
from qcdstream.sources.columns.states import recoded
from qcdstream.sources.files.file import reading
from qcdstream.sources.series.angles import warn_if_it_wraps
from qcdstream.sources.series.hold import reports_on_change
from qcdstream.sources.series.labelled import SPACING, ZONE, label

_SERIES_JUDGED = 24
_SAMPLE = 20_000  # values searched for sentinels


@dataclass(frozen=True)
class Cube:
    """Values along (series, time, variable) with their labels, before the times are put on a grid."""

    readings: ArrayReadings
    variables: list[str]
    coordinates: dict[str, Any]
    axes_in_words: str  # how the dimensions were understood
    units: Sequence[str]  # of each variable; empty where it is not known
    has_ids: bool = True
    own_attrs: Mapping[str, Any] | None = None  # where the data came from `open_series`
    is_bare: bool = False  # its arrays came without names for their dimensions
    has_unparsed_times: bool = False  # as text or as plain numbers

    @property
    def ids(self) -> pd.Index:
        return self.readings.ids


def as_dataset(data: xr.DataArray | xr.Dataset) -> xr.Dataset:
    if isinstance(data, xr.Dataset):
        return data
    return data.to_dataset(name=NO_NAME if data.name is None or data.name in data.coords else str(data.name))


def to_cube(data: xr.Dataset, options: InputOptions, where: str, *, is_part: bool = False) -> Cube:
    """Decode a Dataset, find its axes and select its variables. `is_part` if it is one of several in the source."""
    is_bare = BARE in data.encoding
    data = renamed(cf_decoded(data, characters=False) if is_undecoded(data) else data, options.rename, where)
    data, order = without_order(data, options, where)
    data = with_states(data, options, where)
    if ragged := find_ragged(data, options, where):
        data, stored, axes = ragged.data, ragged.stored, ragged.stations
    else:
        stored = axes = find_axes(data, options, where)
    found = select_variables(data, stored, options, where, is_part=is_part)
    values, time = found.values, data.variables.get(axes.stamps)
    if 0 in values.shape:
        raise InputError(f"{where} is empty: it has {values.shape[0]} series of {values.shape[1]} times.")
    if time is not None:
        time = decoded_times(time, where)
    dims = (*stored.series, stored.time) if ragged else (stored.time,)
    ranks = (
        None if order is None else along_times(order, {dim: data.sizes[dim] for dim in dims}, options, where)
    )
    if ragged and time is not None:
        values = values.reshape(1, -1, values.shape[2])
        time = xr.Variable(
            axes.stamps, time.transpose(*stored.series, stored.time).values.ravel(), time.attrs
        )
    is_ours = time is not None and SPACING in time.attrs
    carried = {
        options.rename.get(renaming_key(name, options.rename) or "", name): unit
        for name, unit in (known_units(found.first) if is_ours else {}).items()
    }
    understood = f"series along {listing(axes.series) or 'no dimension'}, time along {axes.time!r}"
    return Cube(
        ArrayReadings(
            values, series_ids(data, axes), time, found.turns, ragged.owners if ragged else None, ranks
        ),
        found.names,
        facts_of_series(data, axes),
        understood + (f"; {listing(found.left_out)} only describe readings" if found.left_out else ""),
        has_ids=any(name in data.variables for name in axes.ids),
        own_attrs=found.first.attrs if is_ours else None,
        is_bare=is_bare,
        has_unparsed_times=time is not None and not is_ours and time.dtype.kind != "M",
        units=[own or carried.get(name, "") for name, own in zip(found.names, found.units, strict=True)],
    )


def to_series(cube: Cube, options: InputOptions, where: str, *, peek: bool = False) -> xr.DataArray:
    """The labelled array on its time grid. With `peek`, a lazy block may be read to look for undeclared gaps."""
    readings, attrs = without_declared_gaps(cube, options), cube.own_attrs or {}
    readings = replace(readings, values=recoded(readings.values, options.states))
    may_read = peek or not isinstance(readings.values, da.Array)

    @cache
    def first_block() -> np.ndarray:
        with reading(where):
            return _first_block(readings.values)

    def on_change(stamps: np.ndarray) -> list[str]:
        return _on_change(first_block(), stamps, readings.owners, cube.variables) if may_read else []

    if options.resample or options.duplicates == "mean":
        readings = replace(
            readings, turns=checked_turns(readings.turns, cube.variables, cube.units, first_block)
        )
    if cube.own_attrs is None and may_read:
        first = first_block()
        _watch_sentinels(first, cube.variables)
        if options.resample:
            for index, name in enumerate(cube.variables):
                if not cube.readings.turns[index]:
                    warn_if_it_wraps(name, first[: _SAMPLE // first.shape[1] + 1, :, index].ravel())
    values, grid, clock = onto_grid(
        readings, cube.variables, attrs.get("time_step"), options, where, on_change
    )
    source, zone = attrs.get("source", where), _zone(readings.time, options)
    units = dict(zip(cube.variables, cube.units, strict=True))
    return label(
        values, readings.ids, grid, cube.variables, cube.coordinates, source, zone, units
    ).assign_attrs(clock)


def _on_change(
    block: np.ndarray, stamps: np.ndarray, owners: np.ndarray | None, variables: list[str]
) -> list[str]:
    """The variables that look logged on change, in the first readings. A ragged array's one row has several series."""
    rows, length = block[:_SERIES_JUDGED], min(block.shape[1], _SAMPLE)
    series = np.repeat(np.arange(len(rows)), length) if owners is None else owners[:length]
    stamps = np.tile(stamps[:length], len(rows))
    order = np.lexsort((stamps, series))
    order = order[~np.isnan(stamps[order])]
    return [
        name
        for at, name in enumerate(variables[: block.shape[2]])
        if reports_on_change(series[order], stamps[order], rows[:, :length, at].ravel()[order])
    ]


def _zone(time: xr.Variable | None, options: InputOptions) -> str | None:
    if time is None or SPACING in time.attrs:
        return None if time is None else time.attrs.get(ZONE)
    return options.timezone or ("UTC" if isinstance(time.dtype, pd.DatetimeTZDtype) else None)


def without_declared_gaps(cube: Cube, options: InputOptions) -> ArrayReadings:
    gap = DECLARED_GAP if options.hold else np.nan
    values = blank_by_variable(cube.readings.values, cube.variables, options.missing_values, gap)
    if numbers := declared_numbers(options.missing_values):
        values = blockwise(partial(blank, numbers=numbers, gap=gap), values, values.dtype)
    return replace(cube.readings, values=values)


def _first_block(values: Any) -> Any:
    return values.blocks[0, 0].compute(scheduler=dask.get) if isinstance(values, da.Array) else values


def _watch_sentinels(values: Any, variables: list[str]) -> None:
    across = min(len(values), max(1, math.isqrt(values.size // _SAMPLE)))
    sample = values[::across, :: max(1, values.size // _SAMPLE // across)]
    watch = SentinelCounts()
    for index, name in enumerate(variables):
        watch.see(name, sample[:, :, index])
    watch.warn(variables)
