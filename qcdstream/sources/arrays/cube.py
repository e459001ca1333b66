"""xarray data to labelled series: which dimension is which. Values stay lazy and keep their chunks."""

import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import dask
import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr

from qcdstream.errors import InputError
from qcdstream.settings.input import ColumnOptions, InputOptions
from qcdstream.sources.arrays.regrid import onto_grid
from qcdstream.sources.columns.names import (
    listing,
    lookup,
    match,
    names_id,
    names_time,
    names_variable,
    not_found,
    plain,
    require,
)
from qcdstream.sources.columns.sentinels import SentinelWatch, blank, declared_numbers
from qcdstream.sources.files.file import reading
from qcdstream.sources.series.labelled import SPACING, float_type, label

_UNNAMED = "\0value"  # no name of a coordinate can clash with it
_SAMPLE = 20_000  # values searched for sentinels


@dataclass(frozen=True)
class Axes:
    """Dimensions by role. Any other dimension is folded into the variables."""

    series: tuple[str, ...]  # none for a single series, several for the cells of a map
    ids: tuple[str, ...]  # what labels each of those, or the single series
    time: str
    stamps: str  # what labels the time


def find_axes(data: xr.Dataset, options: ColumnOptions, where: str) -> Axes:
    dims = _main_dims(data, options, where)
    if dims in (["dim_0", "dim_1", "dim_2"], ["dim_0", "dim_1"]) and not (options.series or options.time):
        return Axes(("dim_0",), ("dim_0",), "dim_1", "dim_1")
    scalars = [str(name) for name, variable in data.variables.items() if not variable.ndim]
    if options.series and len(options.series) == 1 and (own := lookup(options.series[0], scalars)):
        time = (_given_axes(data, options.time, "time", where) or [_guess_time(data, dims, [], where)])[0]
        return Axes((), (own,), _dim_of(data, time), time)
    ids = _given_axes(data, options.series, "series", where)
    taken = [_dim_of(data, name) for name in ids]
    times = _given_axes(data, options.time, "time", where) or [_guess_time(data, dims, taken, where)]
    if len(times) > 1:
        raise InputError(f"Give one dimension or coordinate of {where} as time, not {listing(times)}.")
    time = _dim_of(data, times[0])
    if time in taken or len(set(taken)) < len(taken):
        raise InputError(
            f"{listing([*ids, *times])} run along the same dimension of {where}. Give different dimensions as "
            "series and time, or pass the data as a table, with .to_dataframe()."
        )
    ids = ids or _guess_series(data, [dim for dim in dims if dim != time], where)
    if not ids:
        return Axes((), tuple(filter(names_id, scalars))[:1], time, times[0])
    return Axes(tuple(_dim_of(data, name) for name in ids), tuple(ids), time, times[0])


def is_measured(data: xr.Dataset, name: Any) -> bool:
    """Whether a variable holds real numbers, other than the bounds of a coordinate."""
    return data.variables[name].dtype.kind in "fiub" and not str(name).endswith(("_bnds", "_bounds"))


def _main_dims(data: xr.Dataset, options: ColumnOptions, where: str) -> list[str]:
    """The dimensions of the largest variable: the others may be facts about the stations."""
    numeric = {name: data.variables[name] for name in data.data_vars if is_measured(data, name)}
    chosen = [variable for name, variable in numeric.items() if name in (options.variables or ())]
    if not numeric:
        raise InputError(f"{where} holds no real numbers to read as series.")
    return list(
        map(str, max(chosen or numeric.values(), key=lambda variable: (variable.size, variable.ndim)).dims)
    )


def _given_axes(data: xr.Dataset, wanted: list[str] | None, option: str, where: str) -> list[str]:
    if not wanted:
        return []
    vectors = [name for name, variable in data.variables.items() if variable.ndim == 1]
    return list(
        require(wanted, list(map(str, dict.fromkeys([*data.dims, *vectors]))), option, where).values()
    )


def _dim_of(data: xr.Dataset, name: str) -> str:
    return name if name in data.dims else str(data.variables[name].dims[0])


def _guess_time(data: xr.Dataset, dims: list[str], taken: list[str], where: str) -> str:
    free = [dim for dim in dims if dim not in taken]
    if "time" in free and "time" in data.variables:
        return "time"
    dated = [
        str(name)
        for name, variable in data.variables.items()
        if variable.ndim == 1 and variable.dims[0] in free and variable.dtype.kind == "M"
    ]
    for candidates in (
        [name for name in dated if name in free],
        [name for name in dated if names_time(name)],
        [dim for dim in free if names_time(dim)],
        free if taken or len(dims) == 1 else [],
    ):
        if len(candidates) == 1:
            return candidates[0]
    raise InputError(f"Cannot tell which dimension of {where} is the time: {listing(dims)}. Give it as time.")


def _guess_series(data: xr.Dataset, dims: list[str], where: str) -> list[str]:
    if "series" in dims:
        return ["series"]
    for name, variable in data.variables.items():
        if (
            variable.attrs.get("cf_role") == "timeseries_id"
            and variable.ndim == 1
            and variable.dims[0] in dims
        ):
            return [str(name)]
    free = [dim for dim in dims if not names_variable(dim)]
    for candidates in (
        free,
        [dim for dim in free if data.sizes[dim] > 1],
        [dim for dim in free if names_id(dim)],
    ):
        if len(candidates) == 1:
            return candidates
    if not free:
        return []
    both = " For the cells of a map, give both." if {plain(dim)[:3] for dim in free} >= {"lat", "lon"} else ""
    raise InputError(
        f"Cannot tell which dimension of {where} identifies a series: {listing(free)}. Give it as series; "
        f"the others are folded into the variables.{both}"
    )


@dataclass(frozen=True)
class Cube:
    """Values with the axes (series, time, variable), whose times are still as they came."""

    values: Any
    ids: pd.Index
    time: xr.Variable | None
    variables: list[str]
    coordinates: dict[str, Any]
    reading: str  # how the dimensions were understood
    has_ids: bool = True
    own_attrs: Mapping[str, Any] | None = None  # where the data came from `open_series`


def as_dataset(data: xr.DataArray | xr.Dataset) -> xr.Dataset:
    if isinstance(data, xr.Dataset):
        return data
    return data.to_dataset(name=_UNNAMED if data.name is None or data.name in data.coords else str(data.name))


def to_cube(data: xr.Dataset, options: ColumnOptions, where: str) -> Cube:
    axes = find_axes(data, options, where)
    fields = _fields(data, axes, where)
    values, variables = _gather(data, fields, axes, options.variables, where)
    if 0 in values.shape:
        raise InputError(f"{where} is empty: it has {values.shape[0]} series of {values.shape[1]} times.")
    time = data.variables.get(axes.stamps)
    return Cube(
        values,
        _ids(data, axes),
        time,
        variables,
        _coordinates(data, axes),
        f"series along {listing(axes.series) or 'no dimension'}, time along {axes.time!r}",
        has_ids=any(name in data.variables for name in axes.ids),
        own_attrs=data.variables[fields[0]].attrs if time is not None and SPACING in time.attrs else None,
    )


def to_series(cube: Cube, options: InputOptions, where: str, *, peek: bool = False) -> xr.DataArray:
    """`peek` allows reading a few lazy series, to look for undeclared sentinels."""
    values, attrs = cube.values, cube.own_attrs or {}
    lazy = isinstance(values, da.Array)
    if numbers := declared_numbers(options.missing_values):
        values = values.map_blocks(blank, numbers, meta=values._meta) if lazy else blank(values, numbers)
    if cube.own_attrs is None and (peek or not lazy):
        with reading(where):
            _watch_sentinels(values, cube.variables)
    values, grid = onto_grid(values, cube.time, attrs.get("time_step"), options, where)
    return label(values, cube.ids, grid, cube.variables, cube.coordinates, attrs.get("source", where))


def _fields(data: xr.Dataset, axes: Axes, where: str) -> list[Any]:
    needed = {*axes.series, axes.time}
    fields = [
        name
        for name in data.data_vars
        if name != axes.stamps and needed <= set(data.variables[name].dims) and is_measured(data, name)
    ]
    if not fields:
        raise InputError(f"No numeric variable of {where} runs along {listing(sorted(needed))}.")
    return fields


def _gather(
    data: xr.Dataset, fields: list[Any], axes: Axes, wanted: list[str] | None, where: str
) -> tuple[Any, list[str]]:
    """All chosen fields as one (series, time, variable) array, and the names of its variables."""
    names = {field: _variable_names(data, field, axes, alone=len(fields) == 1) for field in fields}
    chosen = _choose(names, wanted, where)
    dtype = float_type(*(data.variables[field].dtype for field, _, _ in chosen))
    parts = []
    for field, picks in itertools.groupby(chosen, key=lambda pick: pick[0]):
        values = _as_cube(data.variables[field], axes).astype(dtype, copy=False)
        indices = [index for _, index, _ in picks]
        parts.append(values if indices == list(range(values.shape[2])) else values[:, :, indices])
    return parts[0] if len(parts) == 1 else np.concatenate(parts, axis=2), [name for _, _, name in chosen]


def _choose(names: dict[Any, list[str]], wanted: list[str] | None, where: str) -> list[tuple[Any, int, str]]:
    """(field, index within it, name) for each variable. A field's name stands for all that it folds."""
    every = [(field, index, name) for field in names for index, name in enumerate(names[field])]
    if wanted is None:
        return every
    available = list(
        dict.fromkeys([*(name for _, _, name in every), *(str(f) for f in names if f != _UNNAMED)])
    )
    chosen = []
    for name, entry in match(wanted, available).items():
        if entry is None:
            raise not_found(name, available, "variables", where)
        chosen += [pick for pick in every if pick[2] == entry] or [p for p in every if str(p[0]) == entry]
    return chosen


def _folded(variable: xr.Variable, axes: Axes) -> list[Any]:
    return [dim for dim in variable.dims if dim != axes.time and dim not in axes.series]


def _variable_names(data: xr.Dataset, field: Any, axes: Axes, *, alone: bool) -> list[str]:
    folded = _folded(data.variables[field], axes)
    if not folded:
        return ["value" if field == _UNNAMED else str(field)]
    bare = field == _UNNAMED or (alone and len(folded) == 1 and names_variable(str(folded[0])))
    labels = itertools.product(*(_labels(data, dim) for dim in folded))
    return ["_".join(map(str, parts if bare else (field, *parts))) for parts in labels]


def _as_cube(variable: xr.Variable, axes: Axes) -> Any:
    order = (*axes.series, axes.time, *_folded(variable, axes))
    values = (variable if order == variable.dims else variable.transpose(*order)).data
    split = len(axes.series)
    shape = (math.prod(values.shape[:split]), values.shape[split], math.prod(values.shape[split + 1 :]))
    if split == 1 and values.ndim == 2:
        return values[:, :, None]
    return values if values.shape == shape else values.reshape(shape)


def _labels(data: xr.Dataset, name: str) -> pd.Index:
    """Integers stay integers; any other label becomes text."""
    if name not in data.variables:
        return pd.RangeIndex(data.sizes[name])
    variable = data.variables[name]
    index = (variable if variable.ndim else variable.set_dims([name])).to_index()
    if isinstance(index, pd.MultiIndex):
        return pd.Index(["_".join(map(str, parts)) for parts in index], dtype=object)
    if index.hasnans:
        raise InputError(f"Entry {index.isna().argmax()} of the coordinate {name!r} is missing. Fill it in.")
    if index.dtype.kind in "iu" or index.inferred_type == "string":
        return index
    if index.inferred_type == "integer" or (index.dtype.kind == "f" and (index % 1 == 0).all()):
        return index.astype(np.int64)
    return pd.Index([_text(entry) for entry in index], dtype=object)


def _text(entry: Any) -> str:
    return entry.decode(errors="replace").strip() if isinstance(entry, bytes) else str(entry)


def _ids(data: xr.Dataset, axes: Axes) -> pd.Index:
    if len(axes.ids) == 1:
        return _labels(data, axes.ids[0]).rename("series")
    if not axes.ids:
        return pd.RangeIndex(1)
    cells = itertools.product(*(_labels(data, name) for name in axes.ids))
    return pd.Index(["_".join(map(str, cell)) for cell in cells], dtype=object)


def _coordinates(data: xr.Dataset, axes: Axes) -> dict[str, Any]:
    """Whatever has one value for each series, be it a coordinate or a data variable."""
    sizes = {dim: data.sizes[dim] for dim in axes.series}
    found = {}
    for name, variable in data.variables.items():
        if bool(variable.dims) != bool(sizes) or not set(variable.dims) <= set(sizes) or (name,) == axes.ids:
            continue
        if isinstance(data.xindexes.get(name), xr.indexes.PandasMultiIndex) and name in sizes:
            continue
        values = (
            variable.data if len(sizes) == 1 else variable.to_base_variable().set_dims(sizes).values.ravel()
        )
        if values.dtype.kind == "S":
            values = np.array([_text(entry) for entry in np.asarray(values)], object)
        found[str(name)] = values if isinstance(values, da.Array) else np.asarray(values)
    return found


def _watch_sentinels(values: Any, variables: list[str]) -> None:
    if isinstance(values, da.Array):
        values = values.blocks[0, 0].compute(scheduler=dask.get)
    stride = max(1, math.isqrt(values.size // _SAMPLE))
    sample = values[::stride, ::stride]
    if (sample <= -99).any():
        watch = SentinelWatch()
        for index, name in enumerate(variables):
            watch.see(name, sample[:, :, index])
        watch.warn(variables)
