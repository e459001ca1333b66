"""The chosen variables of a Dataset, as one array along (series, time, variable).

A *field* is a variable of the Dataset. If it has further dimensions, such as a depth, they are *folded*: each of
their labels becomes a variable of the result.
"""

import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from qcdstream.errors import InputError, warn
from qcdstream.settings.input import InputOptions
from qcdstream.sources.arrays.axes import Axes, is_measured, labels_along
from qcdstream.sources.arrays.conventions import Limits
from qcdstream.sources.arrays.flags import STORED_NAME, BadFlags, ancillaries, bad_flags_of, stored_name
from qcdstream.sources.arrays.netcdf import FILE, NetcdfFile, file_chunks
from qcdstream.sources.columns.names import listing, match, names_variable, not_found, renaming_key
from qcdstream.sources.series.angles import full_turn
from qcdstream.sources.series.labelled import float_type

NO_NAME = "\0value"  # no name of a coordinate can clash with it


@dataclass(frozen=True)
class Selection:
    values: Any
    names: list[str]
    turns: list[float | None]  # a whole circle, for each variable that is a direction
    units: list[str]  # empty where a variable declares none
    first: xr.Variable
    left_out: list[Any]  # flags and their like


def renamed(data: xr.Dataset, rename: Mapping[str, str], where: str) -> xr.Dataset:
    keys = {name: renaming_key(str(name), rename) for name in data.variables if name != NO_NAME}
    if not (new := {name: rename[key] for name, key in keys.items() if key and rename[key] != name}):
        return data
    names = [new.get(name, name) for name in data.variables]
    if repeated := [name for name in new.values() if names.count(name) > 1]:
        raise InputError(
            f"rename gives two variables of {where} the name {repeated[0]!r}. Give each its own."
        )
    data = data.copy()
    for name in new:
        data.variables[name].encoding[STORED_NAME] = name
    return data.rename(new)


def select_variables(
    data: xr.Dataset, axes: Axes, options: InputOptions, where: str, *, is_part: bool = False
) -> Selection:
    """Stack the variables that are asked for, or else all but the flags. With `is_part`, some may be absent."""
    fields = _fields(data, axes, where)
    described = ancillaries(data)
    readings = [field for field in fields if field not in described] or fields
    names = {field: _names(data, field, axes, options.rename, alone=readings == [field]) for field in fields}
    present = {*data.variables, *itertools.chain(*names.values())}
    if not is_part and (idle := [old for old, new in options.rename.items() if new not in present]):
        warn(f"rename has no effect on {listing(idle)}: {where} has nothing of that name.")
    chosen = _choose(names, options.variables, where, is_part) if options.variables else []
    left_out = [] if chosen else [field for field in fields if field not in readings]
    chosen = chosen or [(field, index, name) for field in readings for index, name in enumerate(names[field])]

    flags = bad_flags_of(data, list(dict.fromkeys(field for field, _, _ in chosen)), options.bad_flags, where)
    layers = [
        _Layer(field, [index for _, index, _ in picks], Limits.of(field, data.variables[field]), flags[field])
        for field, picks in itertools.groupby(chosen, key=lambda pick: pick[0])
    ]
    stack = _Stack(layers, axes, float_type(*(data.variables[layer.field].dtype for layer in layers)))
    is_in_file = any(FILE in data.variables[name].encoding for name in stack.needs)
    return Selection(
        _FromFile(data, stack).lazily() if is_in_file else stack.build(data.variables),
        [name for _, _, name in chosen],
        [_turn(name, data.variables[field].attrs) for field, _, name in chosen],
        [str(data.variables[field].attrs.get("units", "")).strip() for field, _, _ in chosen],
        data.variables[readings[0]],
        left_out,
    )


def _fields(data: xr.Dataset, axes: Axes, where: str) -> list[Any]:
    needed = {*axes.series, axes.time}
    bounds = {str(variable.attrs.get("bounds")) for variable in data.variables.values()}
    fields = [
        name
        for name in data.data_vars
        if name not in (axes.stamps, *bounds)
        and needed <= set(data.variables[name].dims)
        and is_measured(data, name)
    ]
    if not fields:
        raise InputError(f"No numeric variable of {where} runs along {listing(sorted(needed))}.")
    return fields


def _choose(
    names: dict[Any, list[str]], wanted: list[str], where: str, is_part: bool
) -> list[tuple[Any, int, str]]:
    """(field, index within it, name) for each variable. A field's name stands for all that it folds."""
    every = [(field, index, name) for field in names for index, name in enumerate(names[field])]
    available = list(
        dict.fromkeys([*(name for _, _, name in every), *(str(f) for f in names if f != NO_NAME)])
    )
    chosen = []
    for name, entry in match(wanted, available).items():
        if entry is None and not is_part:
            raise not_found(name, available, "variables", where)
        chosen += [pick for pick in every if pick[2] == entry] or [p for p in every if str(p[0]) == entry]
    return chosen


def _folded(variable: xr.Variable, axes: Axes) -> list[Any]:
    return [dim for dim in variable.dims if dim != axes.time and dim not in axes.series]


def _names(data: xr.Dataset, field: Any, axes: Axes, rename: Mapping[str, str], *, alone: bool) -> list[str]:
    folded = _folded(data.variables[field], axes)
    if not folded and field != NO_NAME:
        return [str(field)]
    bare = field == NO_NAME or (alone and len(folded) == 1 and names_variable(str(folded[0])))
    labels = itertools.product(*(labels_along(data, dim) for dim in folded))
    names = [
        "_".join(map(str, parts if bare else (field, *parts))) if folded else "value" for parts in labels
    ]
    return [rename[key] if (key := renaming_key(name, rename)) else name for name in names]


def _turn(name: str, attrs: Mapping[Any, Any]) -> float | None:
    units, standard = str(attrs.get("units", "")), str(attrs.get("standard_name", ""))
    if units and not units.lower().startswith(("deg", "rad", "°", "arc", "angular")):
        return None
    if standard.endswith(("_from_direction", "_to_direction")):
        return full_turn("direction", units)
    return full_turn(name, units)


@dataclass(frozen=True)
class _Layer:
    """One field, and what to blank in it."""

    field: Any
    picks: list[int]  # among the variables that it folds
    limits: Limits
    flags: list[BadFlags]


@dataclass(frozen=True)
class _Stack:
    layers: list[_Layer]
    axes: Axes
    dtype: np.dtype

    @property
    def needs(self) -> list[Any]:
        names = (
            name for layer in self.layers for name in (layer.field, *(flag.name for flag in layer.flags))
        )
        return list(dict.fromkeys(names))

    def build(self, variables: Mapping[Any, xr.Variable]) -> Any:
        """The fields side by side along (series, time, variable), lazy and in their chunks if they are dask arrays."""
        parts = []
        for layer in self.layers:
            stored = variables[layer.field]
            variable = xr.Variable(
                stored.dims, layer.limits.apply(stored.data).astype(self.dtype, copy=False)
            )
            for flag in layer.flags:
                variable = variable.where(~flag.mask(variables[flag.name])).transpose(*stored.dims)
            values = self._as_cube(variable)
            parts.append(values if layer.picks == list(range(values.shape[2])) else values[:, :, layer.picks])
        return parts[0] if len(parts) == 1 else np.concatenate(parts, axis=2)

    def _as_cube(self, variable: xr.Variable) -> Any:
        order = (*self.axes.series, self.axes.time, *_folded(variable, self.axes))
        values = (variable if order == variable.dims else variable.transpose(*order)).data
        split = len(self.axes.series)
        shape = (math.prod(values.shape[:split]), values.shape[split], math.prod(values.shape[split + 1 :]))
        if split == 1 and values.ndim == 2:
            return values[:, :, None]
        return values if values.shape == shape else values.reshape(shape)


class _FromFile:
    """A `_Stack` of netCDF variables that dask can slice. Each block opens the file once, for all its variables."""

    ndim = 3

    def __init__(self, data: xr.Dataset, stack: _Stack) -> None:
        needed, axes = {name: data.variables[name] for name in stack.needs}, stack.axes
        self.file: NetcdfFile = next(v.encoding[FILE] for v in needed.values() if FILE in v.encoding)
        self.stack, self.dtype = stack, stack.dtype
        self.stored = {name: (stored_name(data, name), variable.dims) for name, variable in needed.items()}
        self.row = math.prod(data.sizes[dim] for dim in axes.series[1:])  # series in a row of a map
        n_rows = data.sizes[axes.series[0]] if axes.series else 1
        self.shape = (
            n_rows * self.row,
            data.sizes[axes.time],
            sum(len(layer.picks) for layer in stack.layers),
        )
        tiles = max(needed.values(), key=lambda variable: variable.size).encoding.get("preferred_chunks", {})
        n_bytes = sum(variable.size * max(4, variable.dtype.itemsize) for variable in needed.values())
        tile = (tiles.get(axes.series[0], 1) if axes.series else 1, tiles.get(axes.time, 1))
        rows, times = file_chunks((n_rows, self.shape[1]), n_bytes, tile)
        self.sizes = (rows * self.row, times, -1)

    def lazily(self) -> da.Array:
        return da.from_array(self, self.sizes, name=False, fancy=False, meta=np.empty((0, 0, 0), self.dtype))

    def __getitem__(self, key: tuple[Any, ...]) -> np.ndarray:
        series, times, variables = (*key, slice(None), slice(None))[:3]
        wanted = np.arange(self.shape[0])[series] if self.row > 1 else None
        rows = _kept(series)
        if wanted is not None:
            rows = slice(
                np.min(wanted, initial=self.shape[0]) // self.row, np.max(wanted, initial=0) // self.row + 1
            )
        axes = self.stack.axes
        along: dict[Any, slice] = {**dict.fromkeys(axes.series[:1], rows), axes.time: _kept(times)}
        keys = {
            stored: tuple(along.get(dim, slice(None)) for dim in dims)
            for stored, dims in self.stored.values()
        }
        found = self.file.read(keys)
        values = self.stack.build(
            {name: xr.Variable(dims, found[stored]) for name, (stored, dims) in self.stored.items()}
        )
        values = values[:, slice(None) if isinstance(times, slice) else 0][..., variables]
        if wanted is not None:
            return values[wanted - rows.start * self.row]
        return values[series if not axes.series else slice(None) if isinstance(series, slice) else 0]


def _kept(index: slice | int) -> slice:
    """The index as one that keeps its axis."""
    return index if isinstance(index, slice) else slice(index, index + 1)
