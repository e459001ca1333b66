"""Zarr stores, netCDF files and bare arrays, as lazy datasets that hold no file open."""

import io
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr

from qcdstream.errors import InputError, QcdstreamError, warn
from qcdstream.locations import is_local
from qcdstream.settings.input import ColumnOptions
from qcdstream.sources.arrays.cube import Axes, as_dataset, find_axes
from qcdstream.sources.columns.names import listing
from qcdstream.sources.files.file import File, reading
from qcdstream.sources.series.labelled import CHUNK_BYTES, DIMS, float_type, series_per_chunk

UNFINISHED = "qcdstream_unfinished"  # an attribute of a store while `ingest` copies it into place


_ENGINES = {"netcdf": "h5netcdf", "netcdf3": "scipy"}


def open_store(file: File, options: ColumnOptions) -> xr.Dataset:
    kind = file.kind()
    with reading(file.name):
        if kind == "zarr":
            return open_zarr(file.filesystem, file.path, file.name)
        if kind.startswith("netcdf"):
            return open_netcdf(file, kind, options)
        if kind != "npy":
            raise InputError(f"{file.name} is a table, among arrays. Read the two kinds apart.")
        if is_local(file.filesystem) and not file.is_packed:
            return from_array(np.load(file.path, mmap_mode="r"), file.name)
        with file.open() as stream:
            return from_array(np.load(io.BytesIO(stream.read())), file.name)


def zarr_store(filesystem: Any, path: str) -> Any:
    return path if is_local(filesystem) else filesystem.get_mapper(path)


def open_zarr(filesystem: Any, path: str, name: str) -> xr.Dataset:
    import zarr

    store = zarr_store(filesystem, path)
    # Consolidated metadata can be stale, so it serves only where folders cannot be listed.
    consolidated = None if "http" in filesystem.protocol else False
    try:
        data = with_times(partial(xr.open_zarr, store, consolidated=consolidated), name)
    except (zarr.errors.ContainsArrayError, zarr.errors.GroupNotFoundError):
        return from_array(zarr.open_array(store, mode="r"), name)
    if UNFINISHED in data.attrs:
        raise QcdstreamError(f"{name} is being replaced, or that was cut short. Wait, or run ingest again.")
    if not data.variables and (groups := list(zarr.open_group(store, mode="r").group_keys())):
        raise InputError(f"{name} holds only the groups {listing(groups)}. Add one to the path.")
    return data


def with_times(opener: Callable[..., xr.Dataset], where: str) -> xr.Dataset:
    """Open with dates if they can be decoded. Measurements in units such as seconds stay numbers."""
    try:
        return opener(decode_timedelta=False)
    except ValueError as error:
        if "decode time" not in str(error):
            raise
    warn(f"The calendar of {where} is not the standard one, so its times are read as plain numbers.")
    return opener(decode_timedelta=False, decode_times=False)


def open_netcdf(file: File, kind: str, options: ColumnOptions) -> xr.Dataset:
    engine = _ENGINES[kind]
    with ExitStack() as stack:
        data = with_times(lambda **how: stack.enter_context(_opened(file, engine, **how)), file.name)
        if file.is_packed or (engine == "scipy" and not is_local(file.filesystem)):
            return data.load()  # it has been read whole already
        axes = find_axes(data, options, file.name)
        chunks = _chunks(data, axes)
        variables = {}
        for name, variable in data.variables.items():
            if name in data.data_vars and axes.time in variable.dims and variable.dtype.kind in "fiub":
                values = _Values(file, engine, name, variable.shape, variable.dtype)
                sizes = tuple(chunks.get(str(dim), -1) for dim in variable.dims)
                lazy = da.from_array(values, sizes, name=False, fancy=False, meta=np.empty(0, variable.dtype))
                variables[name] = variable.copy(deep=False, data=lazy)
            elif variable.ndim <= max(1, len(axes.series)):
                variables[name] = variable.load()
        return xr.Dataset(variables).set_coords([name for name in data.coords if name in variables])


@contextmanager
def _opened(file: File, engine: str, **how: Any) -> Iterator[xr.Dataset]:
    with ExitStack() as stack:
        source: Any = file.path
        if file.is_packed:
            source = io.BytesIO(stack.enter_context(file.open()).read())
        elif not is_local(file.filesystem):
            source = stack.enter_context(file.open_raw())
        yield stack.enter_context(xr.open_dataset(source, engine=engine, cache=False, **how))


@dataclass(frozen=True)
class _Values:
    """One variable. It opens the file for each read, as open files do not travel to workers."""

    file: File
    engine: str
    variable: Any
    shape: tuple[int, ...]
    dtype: np.dtype

    @property
    def ndim(self) -> int:
        return len(self.shape)

    def __getitem__(self, key: Any) -> np.ndarray:
        how = {"decode_times": False, "decode_timedelta": False}
        with reading(self.file.name), _opened(self.file, self.engine, **how) as data:
            return data.variables[self.variable][key].values


def _chunks(data: xr.Dataset, axes: Axes) -> dict[str, int]:
    """Chunks of whole series, unless those would read a large file many times over."""
    fields = [v for v in data.data_vars.values() if axes.time in v.dims and set(axes.series) <= set(v.dims)]
    if not axes.series or not fields:
        return {}
    dim = axes.series[0]
    total = sum(field.size * max(4, field.dtype.itemsize) for field in fields)
    count = max(1, data.sizes[dim] * CHUNK_BYTES // max(total, 1))
    stored = max(fields, key=lambda field: field.size).encoding.get("preferred_chunks", {})
    across, along = stored.get(dim, 1), stored.get(axes.time, 1)
    if across <= 4 * count:
        return {dim: max(across, count // across * across)}
    return {dim: across, axes.time: along * math.ceil(data.sizes[axes.time] * count / across / along)}


def from_array(values: Any, where: str) -> xr.Dataset:
    """The axes are (series, time, variable), or (series, time) for one variable."""
    if len(values.shape) not in (2, 3):
        raise InputError(
            f"{where} has the shape {values.shape}. Give the axes (series, time, variable) or (series, time)."
        )
    if isinstance(values, np.ndarray):
        values = _real(values, where)
    elif not isinstance(values, da.Array) and isinstance(values.dtype, np.dtype):  # zarr or HDF5
        size = series_per_chunk(int(np.prod(values.shape[1:])), values.dtype)
        values = da.from_array(
            values, getattr(values, "chunks", None) or (size, *values.shape[1:]), name=False
        )
    elif not isinstance(values, da.Array):
        values = _real(values, where)
    return as_dataset(xr.DataArray(values, dims=DIMS[: values.ndim]))


def from_arrays(items: Sequence[tuple[Any, Any]]) -> xr.Dataset:
    """One (time, variable) or (time,) array for each series. Shorter ones end in gaps."""
    keys = [index if key is None else key for index, (key, _) in enumerate(items)]
    parts = [_real(values, f"The series {key!r}") for key, (_, values) in zip(keys, items, strict=True)]
    for key, part in zip(keys, parts, strict=True):
        if part.ndim not in (1, 2) or part.shape[1:] != parts[0].shape[1:]:
            raise InputError(
                f"The series {key!r} has the shape {part.shape}, and the first {parts[0].shape}. "
                "Give each as (time, variable), with the same variables."
            )
    shape = (len(parts), max(map(len, parts)), *parts[0].shape[1:])
    values = np.full(shape, np.nan, float_type(*{part.dtype for part in parts}))
    for row, part in zip(values, parts, strict=True):
        row[: len(part)] = part
    return as_dataset(xr.DataArray(values, {"series": pd.Index(keys).to_numpy()}, DIMS[: values.ndim]))


def _real(values: Any, where: str) -> np.ndarray:
    try:
        array = np.asanyarray(values)
        if array.dtype == object:
            array = array.astype(np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"{where} is not an array of numbers: {error}") from None
    if array.dtype.kind not in "fiub":
        raise InputError(f"{where} holds values of type {array.dtype}. Give real numbers.")
    if isinstance(array, np.ma.MaskedArray):
        return np.ma.filled(array.astype(float_type(array.dtype)), np.nan)
    return np.asarray(array)
