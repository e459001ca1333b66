"""Whether a process sees the zarr stores that a lazy array reads, whoever opened them."""

import sys
from typing import Any

from qcdstream.errors import QcdstreamError


def zarr_arrays_in(values: Any) -> list[Any]:
    """One array of each store in the graph of a dask array."""
    if (zarr := sys.modules.get("zarr")) is None:
        return []
    found = {}
    for name, layer in values.__dask_graph__().layers.items():
        for item in layer.values() if str(name).startswith("original-") else ():  # as `from_array` names them
            item = getattr(item, "value", item)
            while not isinstance(item, zarr.Array) and hasattr(item, "array"):  # xarray's lazy wrappers
                item = item.array
            item = item.get_array() if hasattr(item, "get_array") else item
            if isinstance(item, zarr.Array):
                found[id(item.store)] = item
    return list(found.values())


def is_visible(array: Any) -> bool:
    import zarr

    try:
        zarr.open_array(array.store_path, mode="r", zarr_format=array.metadata.zarr_format)
    except (OSError, ValueError, QcdstreamError):
        return False
    return True
