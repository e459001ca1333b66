"""Station data in which each series has times of its own: CF's two ragged layouts, and times in two dimensions."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from qcdstream.errors import InputError
from qcdstream.execution.blocks import pick
from qcdstream.execution.schedulers import ThreadRunner
from qcdstream.settings.input import ColumnOptions
from qcdstream.slices import lengths, spans
from qcdstream.sources.arrays.axes import Axes, is_cf_time, main_dims
from qcdstream.sources.arrays.calendars import is_dated
from qcdstream.sources.arrays.conventions import without_fills
from qcdstream.sources.columns.names import listing, lookup, names_id, names_time, require
from qcdstream.sources.series.labelled import series_per_chunk


@dataclass(frozen=True)
class Ragged:
    data: xr.Dataset  # without the variable that only says whose each reading is
    stored: Axes  # how the readings lie in it
    stations: Axes  # what labels the series
    owners: np.ndarray  # the series of each reading, or -1


def find_ragged(data: xr.Dataset, options: ColumnOptions, where: str) -> Ragged | None:
    """How a Dataset's readings belong to its stations, if each has times of its own. Otherwise None."""
    links = [
        name
        for name, variable in data.variables.items()
        if variable.ndim == 1 and {"sample_dimension", "instance_dimension"} & variable.attrs.keys()
    ]
    if len(links) > 1:
        raise InputError(
            f"{where} is ragged twice over, by {listing(links)}, as profiles at stations are. Only series of "
            "stations are read: choose one level, and pass that as a table."
        )
    return _linked(data, links[0], options, where) if links else _two_dimensional(data, options, where)


def _linked(data: xr.Dataset, link: Any, options: ColumnOptions, where: str) -> Ragged:
    """CF's contiguous or indexed layout, in which the variable `link` counts or names each station's readings."""
    variable = data.variables[link]
    numbers = np.nan_to_num(without_fills(variable).values, nan=-1).astype(np.int64)
    is_contiguous = "sample_dimension" in variable.attrs
    other = str(variable.attrs["sample_dimension" if is_contiguous else "instance_dimension"])
    station, sample = (str(variable.dims[0]), other) if is_contiguous else (other, str(variable.dims[0]))
    if sample not in data.dims:
        raise InputError(f"{link!r} in {where} refers to the dimension {sample!r}, which is not there.")
    data = data.drop_vars(link)
    if station not in data.dims:  # nothing else describes the stations
        data = data.assign_coords({station: np.arange(len(numbers) if is_contiguous else numbers.max() + 1)})
    owners = numbers
    if is_contiguous:
        counts = np.maximum(numbers, 0)
        if counts.sum() != data.sizes[sample]:
            raise InputError(
                f"{link!r} in {where} counts {counts.sum():,} readings, and there are {data.sizes[sample]:,} along "
                f"{sample!r}. A ragged file cannot be cut along one dimension alone: use the whole of it."
            )
        owners = np.repeat(np.arange(len(counts)), counts)
    elif owners.max(initial=-1) >= data.sizes[station]:
        raise InputError(
            f"{link!r} in {where} refers to entry {owners.max()} of {station!r}, which has {data.sizes[station]}, "
            "counted from 0. The file is damaged or was cut."
        )
    along = [str(name) for name, found in data.variables.items() if found.dims == (sample,)]
    times = (
        list(require(options.time, along, "time", where).values()) if options.time else _times(data, along)
    )
    if len(times) != 1:
        raise InputError(
            f"Cannot tell which variable of {where} is the time: {listing(along)}. Give one as time."
        )
    stations = Axes((station,), (_id(data, station, options, where),), sample, times[0])
    return Ragged(data, Axes((), (), sample, times[0]), stations, owners)


def _two_dimensional(data: xr.Dataset, options: ColumnOptions, where: str) -> Ragged | None:
    """The layout in which the time is a variable along (station, reading)."""
    tables = [str(name) for name, variable in data.variables.items() if variable.ndim == 2]
    if options.time:
        times = [name for name in tables if len(options.time) == 1 and lookup(options.time[0], [name])]
    else:
        times = [
            n
            for n in tables
            if is_cf_time(data.variables[n]) or (names_time(n) and is_dated(data.variables[n]))
        ]
    if len(times) != 1:
        return None
    dims = list(map(str, data.variables[times[0]].dims))
    if not options.time:
        vectors = [str(name) for name, v in data.variables.items() if v.ndim == 1 and v.dims[0] in dims]
        has_own = any(
            name in dims and (names_time(name) or is_dated(data.variables[name])) for name in vectors
        )
        if has_own or not set(dims) <= set(main_dims(data, options, where)):
            return None
    station = _station(data, dims, options, where)
    sample = dims[1 - dims.index(station)]
    axes = Axes((station,), (_id(data, station, options, where),), sample, times[0])
    return Ragged(data, axes, axes, np.repeat(np.arange(data.sizes[station]), data.sizes[sample]))


def _times(data: xr.Dataset, names: list[str]) -> list[str]:
    tests: list[Callable[[str], bool]] = [
        lambda name: is_cf_time(data.variables[name]),
        lambda name: is_dated(data.variables[name]) and names_time(name),
        lambda name: is_dated(data.variables[name]),
        names_time,
    ]
    return next(filter(None, ([name for name in names if test(name)] for test in tests)), [])


def _station(data: xr.Dataset, dims: list[str], options: ColumnOptions, where: str) -> str:
    owner = {dim: dim for dim in dims}
    owner |= {str(n): str(v.dims[0]) for n, v in data.variables.items() if v.ndim == 1 and v.dims[0] in dims}
    if options.series:
        return owner[next(iter(require(options.series, list(owner), "series", where).values()))]
    declared = [name for name in owner if name in data.variables and "cf_role" in data.variables[name].attrs]
    for names in (declared, list(filter(names_id, dims)), list(filter(names_id, owner))):
        if len(found := {owner[name] for name in names}) == 1:
            return found.pop()
    raise InputError(
        f"Cannot tell which dimension of {where} identifies a series: {listing(dims)}. Give it as series."
    )


def _id(data: xr.Dataset, station: str, options: ColumnOptions, where: str) -> str:
    vectors = [str(name) for name, variable in data.variables.items() if variable.dims == (station,)]
    if not options.series:
        return next((name for name in vectors if "cf_role" in data.variables[name].attrs), station)
    given = list(require(options.series, list(dict.fromkeys([station, *vectors])), "series", where).values())
    if len(given) > 1:
        raise InputError(f"Give one dimension or coordinate of {where} as series, not {listing(given)}.")
    return given[0]


def spread(
    readings: Any,
    order: np.ndarray,
    owners: np.ndarray,
    shape: tuple[int, int],
    filler: Callable[[slice, slice], Callable[[np.ndarray], np.ndarray]],
) -> Any:
    """`readings[order]`, along (reading, variable) and sorted by their `owners`, to a (series, time) array with gaps.

    `filler(readings, series)` gives the function that makes the block of those series from those readings.
    """
    n_series, width = shape
    if not isinstance(readings, da.Array):
        return filler(slice(None), slice(0, n_series))(readings[order])
    runner, readings = ThreadRunner(), readings.rechunk({1: -1})
    blocks, parts = runner.blocks(readings), []
    pieces = spans(n_series, series_per_chunk(width * readings.shape[1], readings.dtype))
    for piece in pieces:
        own = slice(*owners.searchsorted([piece.start, piece.stop]))
        values: Any = np.empty((0, readings.shape[1]), readings.dtype)
        if own.stop > own.start:
            values = pick(runner, blocks, list(readings.chunks[0]), order[own], _joined)
        parts.append(runner.task(filler(own, piece), values))
    return runner.array(parts, lengths(pieces), (width, readings.shape[1]), readings.dtype)


def _joined(*parts: np.ndarray) -> np.ndarray:
    return np.concatenate(parts)
