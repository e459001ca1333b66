"""Array files and bare arrays, as lazy datasets that hold no file open."""

import base64
import io
import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr

from qcdstream.errors import Ambiguity, InputError, warn
from qcdstream.locations import is_local
from qcdstream.settings.input import ColumnOptions
from qcdstream.sources.arrays.conventions import BARE, numbers_in
from qcdstream.sources.arrays.cube import as_dataset
from qcdstream.sources.arrays.netcdf import ONE_OPEN_FILE, file_chunks, open_netcdf
from qcdstream.sources.arrays.zarr_source import dimensions_of, marks_gaps, open_zarr
from qcdstream.sources.columns.names import listing, lookup, names_id, names_time
from qcdstream.sources.files.file import File, reading
from qcdstream.sources.series.labelled import DIMS, float_type, series_per_chunk
from qcdstream.store.folder import Folder

_DIMENSION_LIST = "DIMENSION_LIST"  # the attribute by which an HDF5 array names its dimensions
_READ_AT_ONCE_BYTES = 2**20
_CF_ATTRIBUTES = (
    *("_FillValue", "missing_value", "scale_factor", "add_offset", "_Unsigned"),
    *("valid_range", "valid_min", "valid_max", "units", "calendar"),
)


def open_store(file: File, options: ColumnOptions) -> xr.Dataset:
    """A zarr store, or a netCDF, HDF5 or NumPy file, as a lazy Dataset."""
    kind = file.kind()
    with reading(file.name):
        if kind == "zarr":
            found = open_zarr(Folder(file.filesystem, file.path, file.name))
        elif kind == "netcdf":
            found = _open_hdf5(file, options)
        elif kind == "netcdf3":
            found = open_netcdf(file)
        elif kind == "npy":
            found = _open_numpy(file)
        else:
            raise InputError(f"{file.name} is a table, among arrays. Read the two kinds apart.")
        return found if isinstance(found, xr.Dataset) else _from_named(found, options, file.name)


def _open_numpy(file: File) -> dict[str, Any]:
    if is_local(file.filesystem) and not file.is_packed and not file.is_zip():
        version, mapped = file.version(), np.load(file.path, mmap_mode="r")
        is_small = mapped.nbytes <= _READ_AT_ONCE_BYTES
        return {
            "": np.array(mapped) if is_small else _InFile(file, version, None, mapped.shape, mapped.dtype)
        }
    with file.open() as stream:
        loaded = np.load(io.BytesIO(stream.read()))
    if isinstance(loaded, np.ndarray):
        return {"": loaded}
    with loaded:
        return dict(loaded)


def _open_hdf5(file: File, options: ColumnOptions) -> xr.Dataset | dict[str, Any]:
    """As netCDF if its arrays have named dimensions, in whichever one group holds them."""
    import h5py

    version, members = file.version(), {}
    with _hdf5(file, version) as root:
        in_root = (item for item in root.values() if isinstance(item, h5py.Dataset))
        is_plain_netcdf = any(_DIMENSION_LIST in item.attrs for item in in_root)
        if not is_plain_netcdf:
            root.visititems(lambda name, item: members.update({name: item}))
        if any("pandas_type" in item.attrs for item in members.values()):
            raise InputError(
                f"{file.name} was written by pandas. Read it with pandas.read_hdf, and pass the frame."
            )
        members = {
            name: item for name, item in members.items() if isinstance(item, h5py.Dataset) and item.shape
        }
        groups = sorted(
            {name.rpartition("/")[0] for name, item in members.items() if _DIMENSION_LIST in item.attrs}
        )
        arrays = {
            name: _InFile(file, version, name, a.shape, a.dtype, a.chunks, _attributes(a))
            for name, a in members.items()
        }
    if is_plain_netcdf or any(
        "phony_dim" in name for name in (*(options.series or ()), *(options.time or ()))
    ):
        return open_netcdf(file)
    if len(groups) > 1:
        raise InputError(
            f"{file.name} has data in the groups {listing(groups)}. Open one with xarray, and pass the Dataset."
        )
    return open_netcdf(file, groups[0]) if groups else arrays


@contextmanager
def _hdf5(file: File, version: str | None) -> Iterator[Any]:
    import h5py

    with file.unchanged(version), file.seekable() as source, ONE_OPEN_FILE, h5py.File(source, "r") as root:
        yield root


@dataclass(frozen=True)
class _InFile:
    """A .npy file, or a member of an HDF5 file. It is opened for each read, as open files do not travel."""

    file: File
    version: str | None
    member: str | None
    shape: tuple[int, ...]
    dtype: np.dtype
    chunks: tuple[int, ...] | None = None
    attrs: Mapping[str, Any] = field(default_factory=dict)

    @property
    def ndim(self) -> int:
        return len(self.shape)

    def __getitem__(self, key: tuple[Any, ...]) -> np.ndarray:
        if self.member is None:
            with self.file.unchanged(self.version):
                return np.array(np.load(self.file.path, mmap_mode="r")[key])
        # h5py takes no slice that runs backwards.
        backwards = [isinstance(part, slice) and (part.step or 1) < 0 for part in key]
        forwards = tuple(slice(None) if back else part for part, back in zip(key, backwards, strict=True))
        rest = tuple(
            p if back else slice(None) for p, back in zip(key, backwards, strict=True) if isinstance(p, slice)
        )
        with _hdf5(self.file, self.version) as root:
            return np.asarray(root[self.member][forwards])[rest]


def _from_named(arrays: Mapping[str, Any], options: ColumnOptions, where: str) -> xr.Dataset:
    """A Dataset of arrays that name no dimensions: the only 2-D or 3-D one, or `variables`, with vectors as labels."""
    if list(arrays) == [""]:
        return from_array(arrays[""], where, options.axes)
    tables = [name for name, array in arrays.items() if len(array.shape) > 1 and array.dtype.kind in "fiub"]
    named = [lookup(name, tables) for name in options.variables or ()]
    chosen = [name for name in named if name] if named and all(named) else tables
    if not tables:
        raise InputError(
            f"{where} holds no array of numbers along (series, time). It has: {listing(arrays)}."
        )
    if chosen is tables and len(tables) > 1:
        raise Ambiguity(
            f"{where} holds several arrays: {listing(tables)}. Give one or more as variables.",
            variables=tables[:1],
        )
    if len({arrays[name].shape[:2] for name in chosen}) > 1:
        raise InputError(
            f"{listing(chosen)} in {where} differ in their series or times. Give arrays that agree."
        )
    parts = {name: _variable(arrays[name], f"{name!r} in {where}", options.axes) for name in chosen}
    if len(parts) == 1 and chosen is tables and len(arrays[chosen[0]].shape) == 3:
        data = as_dataset(xr.DataArray(parts[chosen[0]]))
    else:
        data = xr.Dataset({name: _with_own_last_axis(part, name) for name, part in parts.items()})
    data = data.assign_coords(_labels(arrays, data.sizes))
    data.encoding[BARE] = True
    return data


def _with_own_last_axis(variable: xr.Variable, name: str) -> xr.Variable:
    dims = [f"{name}_variable" if dim == DIMS[2] else dim for dim in variable.dims]
    return xr.Variable(dims, variable.data, variable.attrs, variable.encoding)


def _labels(arrays: Mapping[str, Any], sizes: Mapping[Any, int]) -> dict[str, xr.Variable]:
    labels: dict[str, xr.Variable] = {}
    for path, array in arrays.items():
        name = path.rpartition("/")[2]
        dim = "time" if names_time(name) else "series"
        if array.shape != (sizes.get(dim),) or (dim == "time" and dim in labels) or array.dtype.kind in "Vc":
            continue
        vector = xr.Variable(dim, np.asarray(array[(slice(None),)]), _attributes(array))
        is_id = (names_id(name) or name == "ids") and dim not in labels and vector.to_index().is_unique
        if dim == "time" or is_id or name not in DIMS:
            labels[dim if dim == "time" or is_id else name] = vector
    return labels


def from_array(values: Any, where: str, axes: Sequence[str] | None = None) -> xr.Dataset:
    """The axes are (series, time, variable), or (series, time) for one variable, unless given or named."""
    variable = _variable(values, where, axes)
    data = as_dataset(xr.DataArray(variable))
    for own in data.variables.values():
        own.encoding = variable.encoding
    data.encoding[BARE] = True
    return data


def _variable(values: Any, where: str, axes: Sequence[str] | None) -> xr.Variable:
    if len(values.shape) not in (2, 3):
        raise InputError(
            f"{where} has the shape {values.shape}. Give the axes (series, time, variable) or (series, time)."
        )
    if axes and len(axes) != len(values.shape):
        raise InputError(f"{where} has the shape {values.shape}, but axes names {len(axes)}. Name each axis.")
    dims: Any = axes or DIMS[: len(values.shape)]
    if isinstance(values, da.Array):
        return xr.Variable(dims, values)
    if isinstance(values, np.ndarray) or not isinstance(values.dtype, np.dtype):
        return xr.Variable(dims, _real(values, where))
    # zarr or HDF5
    if not axes and any(map(names_time, dimensions_of(values))):
        dims = dimensions_of(values)
    chunks = getattr(values, "chunks", None)
    if isinstance(values, _InFile):
        n_bytes = math.prod(values.shape) * max(4, values.dtype.itemsize)
        chunks = (*file_chunks(values.shape, n_bytes, chunks or (1, 1)), *values.shape[2:])
    chunks = chunks or (series_per_chunk(math.prod(values.shape[1:]), values.dtype), *values.shape[1:])
    meta = np.empty((0,) * len(dims), values.dtype)
    lazy = da.from_array(values, chunks, name=False, fancy=False, meta=meta)
    return xr.Variable(dims, lazy, _attributes(values), {"dtype": values.dtype, BARE: True})


def warn_if_time_comes_first(values: Any, where: str) -> None:
    """Warn if a long first axis is smoother than the second, as neighbours in time are alike and series are not."""
    if values.shape[0] <= max(2 * values.shape[1], 50) or values.shape[1] < 2:
        return
    block = np.nan_to_num(np.asarray(values[:1000, :200, 0], float))
    down, across = (np.abs(np.diff(block, axis=axis)).mean() for axis in (0, 1))
    shuffled = np.abs(block - np.random.default_rng(0).permutation(block)).mean()
    if down < 0.8 * min(across, shuffled):
        warn(
            f"{where} was read as {values.shape[0]:,} series of {values.shape[1]:,} steps, but changes more smoothly "
            "along its first axis. If that is time, give axes='time,series,variable', or 'time,series'."
        )


def _attributes(array: Any) -> dict[str, Any]:
    """The CF attributes of a zarr or HDF5 array, with all its markers of gaps as `missing_value`."""
    stored = getattr(array, "attrs", {})
    attrs = {key: stored[key] for key in _CF_ATTRIBUTES if key in stored}
    attrs = {key: value.decode() if isinstance(value, bytes) else value for key, value in attrs.items()}
    markers = [*numbers_in(attrs.pop("missing_value", None)), *_fill_values(attrs.pop("_FillValue", None))]
    fill = getattr(array, "fill_value", getattr(array, "fillvalue", None))
    is_zarr_2 = getattr(getattr(array, "metadata", None), "zarr_format", None) == 2
    if marks_gaps(fill, array.dtype) or (is_zarr_2 and array.dtype.kind in "fiu" and fill):
        markers.append(fill)
    return attrs | {"missing_value": markers} if markers else attrs


def _fill_values(attribute: Any) -> np.ndarray:
    """In zarr 3, xarray spells a float as its eight bytes in base 64."""
    if isinstance(attribute, str) and len(attribute) == 12 and attribute.endswith("="):
        return np.frombuffer(base64.b64decode(attribute), "<f8")
    return numbers_in(attribute)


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
