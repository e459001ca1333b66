"""Which dimension of an xarray Dataset is which, and what labels each."""

import itertools
from dataclasses import dataclass
from typing import Any

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr

from qcdstream.errors import Ambiguity, InputError
from qcdstream.settings.input import ColumnOptions
from qcdstream.sources.arrays.calendars import is_dated, with_real_dates
from qcdstream.sources.arrays.conventions import without_fills
from qcdstream.sources.columns.names import (
    listing,
    lookup,
    names_id,
    names_time,
    names_variable,
    plain,
    require,
)


@dataclass(frozen=True)
class Axes:
    """Dimensions by role. Any other dimension is folded into the variables."""

    series: tuple[str, ...]  # none for a single series, several for the cells of a map
    ids: tuple[str, ...]  # what labels each of those, or the single series
    time: str
    stamps: str  # what labels the time


def find_axes(data: xr.Dataset, options: ColumnOptions, where: str) -> Axes:
    """The dimensions of the series and of the time: as the options give them, or else by CF attributes and names."""
    dims = main_dims(data, options, where)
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
        declared = [name for name in scalars if data.variables[name].attrs.get("cf_role") == "timeseries_id"]
        return Axes((), (*declared, *filter(names_id, scalars))[:1], time, times[0])
    return Axes(tuple(_dim_of(data, name) for name in ids), tuple(ids), time, times[0])


def is_measured(data: xr.Dataset, name: Any) -> bool:
    """Whether a variable holds real numbers, other than dates and the bounds of a coordinate."""
    variable = data.variables[name]
    return (
        variable.dtype.kind in "fiub"
        and not is_dated(variable)
        and not str(name).endswith(("_bnds", "_bounds"))
    )


def is_cf_time(variable: xr.Variable) -> bool:
    """Whether its CF attributes declare it to be the time."""
    return str(variable.attrs.get("standard_name")) == "time" or str(variable.attrs.get("axis")) == "T"


def main_dims(data: xr.Dataset, options: ColumnOptions, where: str) -> list[str]:
    """The dimensions of the largest numeric variable. Smaller ones may only describe the stations."""
    numeric = {name: data.variables[name] for name in data.data_vars if is_measured(data, name)}
    for bounded in data.variables.values():
        numeric.pop(str(bounded.attrs.get("bounds")), None)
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
        if variable.ndim == 1 and variable.dims[0] in free and is_dated(variable)
    ]
    for candidates in (
        [name for name in dated if name in free],
        [name for name in dated if names_time(name)],
        [dim for dim in free if names_time(dim)],
        [
            str(name)
            for name, variable in data.variables.items()
            if is_cf_time(variable) and str(name) in free + dated
        ],
        free if taken or len(dims) == 1 else [],
    ):
        if len(candidates) == 1:
            return candidates[0]
    raise Ambiguity(
        f"Cannot tell which dimension of {where} is the time: {listing(dims)}. Give it as time.",
        time=dims[-1:],
    )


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
    raise Ambiguity(
        f"Cannot tell which dimension of {where} identifies a series: {listing(free)}. Give it as series; "
        f"the others are folded into the variables.{both}",
        series=[max(free, key=data.sizes.__getitem__)] if free else None,
    )


def labels_along(data: xr.Dataset, name: str) -> pd.Index:
    """The labels of a coordinate, or positions if there is none. Integers stay integers; the rest become text."""
    if name not in data.variables:
        return pd.RangeIndex(data.sizes[name])
    variable = with_real_dates(data.variables[name])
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


def series_ids(data: xr.Dataset, axes: Axes) -> pd.Index:
    if len(axes.ids) == 1:
        return labels_along(data, axes.ids[0]).rename("series")
    if not axes.ids:
        return pd.RangeIndex(1)
    cells = itertools.product(*(labels_along(data, name) for name in axes.ids))
    return pd.Index(["_".join(map(str, cell)) for cell in cells], dtype=object)


def facts_of_series(data: xr.Dataset, axes: Axes) -> dict[str, Any]:
    """Whatever has one value for each series, be it a coordinate or a data variable."""
    sizes = {dim: data.sizes[dim] for dim in axes.series}
    found = {}
    for name, variable in data.variables.items():
        if bool(variable.dims) != bool(sizes) or not set(variable.dims) <= set(sizes) or (name,) == axes.ids:
            continue
        if isinstance(data.xindexes.get(name), xr.indexes.PandasMultiIndex) and name in sizes:
            continue
        variable = with_real_dates(without_fills(variable))
        values = (
            variable.data if len(sizes) == 1 else variable.to_base_variable().set_dims(sizes).values.ravel()
        )
        if values.dtype.kind == "S":
            values = np.array([_text(entry) for entry in np.asarray(values)], object)
        found[str(name)] = values if isinstance(values, da.Array) else np.asarray(values)
    return found
