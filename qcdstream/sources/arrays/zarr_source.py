"""zarr stores, as lazy datasets in the store's own chunks."""

import json
import uuid
from typing import Any

import numpy as np
import xarray as xr
import zarr
from zarr.errors import ContainsArrayError, GroupNotFoundError

from qcdstream.errors import InputError, QcdstreamError, StorageError, warn
from qcdstream.ids import is_long_text, loaded
from qcdstream.locations import protocols_of
from qcdstream.sources.arrays.axes import is_measured
from qcdstream.sources.arrays.calendars import is_dated
from qcdstream.sources.arrays.conventions import cf_decoded, numbers_in
from qcdstream.sources.arrays.flags import ancillaries
from qcdstream.sources.columns.names import listing, names_time
from qcdstream.store.folder import Folder
from qcdstream.store.pinned import PinnedStore
from qcdstream.store.zarr_store import with_true_names

_DIMENSIONS = "_ARRAY_DIMENSIONS"


def open_zarr(folder: Folder) -> xr.Dataset | dict[str, zarr.Array]:
    """A Dataset, or the arrays by name if they do not say what their dimensions are."""
    store = PinnedStore(folder)
    try:
        data = open_group(store)
    except (ContainsArrayError, GroupNotFoundError):
        array = zarr.open_array(store, mode="r")
        member = _within_its_group(folder) if dimensions_of(array) else None
        return {"": array} if member is None else member
    except KeyError:  # how xarray says that an array names no dimensions
        return dict(sorted(zarr.open_group(store, mode="r").arrays(), key=lambda item: item[0]))
    if not data.variables and (groups := list(zarr.open_group(store, mode="r").group_keys())):
        raise InputError(f"{folder} holds only the groups {listing(groups)}. Add one to the path.")
    return data


def open_group(store: PinnedStore) -> xr.Dataset:
    # Consolidated metadata can be stale, so it serves only where folders cannot be listed.
    consolidated = None if "http" in protocols_of(store.folder.filesystem) else False
    raw = xr.open_zarr(
        store, consolidated=consolidated, decode_cf=False, chunks=None, create_default_indexes=False
    )
    store.check_finished(raw.attrs)
    for name, variable in raw.variables.items():
        _settle_fill(store, str(name), variable)
    # Decoding would make several copies of a long list of ids, which needs none.
    variables = {
        name: loaded(own) for name, own in raw.variables.items() if own.dims == (name,) and is_long_text(own)
    }
    data = cf_decoded(raw.drop_vars(list(variables)))
    ids = list(variables)
    for name, variable in data.variables.items():
        if variable.dims == (name,) or not variable.ndim:
            variables[name] = variable.load()
        else:
            chunks = variable.encoding["preferred_chunks"]
            if store.has_every_chunk:  # an appended store is cut along time, in stripes that suit a block
                chunks = chunks | {"time": -1}
            variables[name] = variable.chunk(
                {dim: chunks[dim] for dim in variable.dims}, f"zarr-{uuid.uuid4().hex}"
            )
    store.check_unchanged()
    coordinates = {name: variables.pop(name) for name in (*ids, *data.coords)}
    return with_true_names(xr.Dataset(variables, coordinates, data.attrs))


def dimensions_of(array: Any) -> tuple[str, ...]:
    names = getattr(getattr(array, "metadata", None), "dimension_names", None)
    names = names or getattr(array, "attrs", {}).get(_DIMENSIONS)
    return tuple(names) if names and all(names) and len(names) == len(array.shape) else ()


def marks_gaps(fill: Any, dtype: np.dtype) -> bool:
    """Whether zarr's or HDF5's value for unwritten chunks is surely a gap: negative, or very large."""
    if dtype.kind not in "fiu" or fill is None or not np.isfinite(fill):
        return False
    return bool(fill < 0 or fill >= 999 or (dtype.kind != "f" and fill == np.iinfo(dtype).max))


def _settle_fill(store: PinnedStore, name: str, variable: xr.Variable) -> None:
    """Correct a variable's attributes where xarray and the store's writer would differ on what `fill_value` means."""
    attrs = variable.attrs
    if "serializer" in variable.encoding:  # zarr 3, in which only the attribute declares gaps
        fill = variable.encoding.get("fill_value")
        if "_FillValue" not in attrs and variable.dims != (name,) and marks_gaps(fill, variable.dtype):
            attrs["missing_value"] = [*numbers_in(attrs.get("missing_value")), fill]
    elif variable.dtype.kind in "fiub" and attrs.get("_FillValue") == 0:
        # xarray takes zarr 2's fill_value for a gap, but 0 is what zarr gives any array by default.
        declared = json.loads(store.read(f"{name}/.zattrs") or b"{}")
        del attrs["_FillValue"]
        if "_FillValue" in declared:
            attrs["missing_value"] = [
                *numbers_in(attrs.get("missing_value")),
                *numbers_in(declared["_FillValue"]),
            ]
        elif "missing_value" not in attrs and ("scale_factor" in attrs or "add_offset" in attrs):
            warn(
                f"{name!r} in {store.folder} is packed and has zarr's default fill_value, 0, which was read as a "
                f"measurement. If it marks a gap, give missing_values=[{attrs.get('add_offset', 0):.12g}]."
            )


def _within_its_group(folder: Folder) -> xr.Dataset | None:
    """An array that was given by its own path, with its group's coordinates and its flags. None if it has no group."""
    name = folder.path.rpartition("/")[2]
    try:
        data = open_group(PinnedStore(folder.parent))
    except StorageError:
        raise
    except (QcdstreamError, GroupNotFoundError, KeyError, ValueError):
        return None  # the array stands alone, or its group is closed to us
    if name not in data.data_vars:
        return None
    dims, flags = set(data.variables[name].dims), ancillaries(data)
    along = [v for v in data.variables.values() if v.dims and set(v.dims) <= dims]
    if not any(map(names_time, map(str, dims))) and not any(map(is_dated, along)):
        return None
    rivals = [
        other
        for other, variable in data.data_vars.items()
        if other != name
        and is_measured(data, other)
        and len(variable.dims) >= len(dims)
        and name not in (flags[other] or [name] if other in flags else [])
        and not {"sample_dimension", "instance_dimension", "cf_role"} & variable.attrs.keys()
        and (len(dims) > 1 or set(variable.dims) >= dims)
    ]
    return data.drop_vars(rivals)
