"""Whether a worker sees the zarr stores that a lazy array reads, and the same files in them as the client."""

import os
import sys
from pathlib import Path
from typing import Any

import xxhash

from qcdstream.errors import QcdstreamError
from qcdstream.locations import is_local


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


def fingerprint(array: Any, depth: str) -> str | None:
    """A hash of a store on a disk: of its "folder" alone, or of the "dates" or the "bytes" of all its files."""
    if (root := _folder_on_disk(array.store)) is None:
        return None
    if depth == "folder":
        status = os.stat(root)
        return f"{status.st_ino} {status.st_ctime_ns}"
    digest = xxhash.xxh3_128()
    for path in sorted(path for path in Path(root).rglob("*") if path.is_file()):
        status = path.stat()
        digest.update(f"{path} {status.st_size}".encode())
        digest.update(path.read_bytes() if depth == "bytes" else str(status.st_mtime_ns).encode())
    return digest.hexdigest()


def has_fingerprint(array: Any, depth: str, expected: str) -> bool:
    try:
        return fingerprint(array, depth) == expected
    except OSError:
        return False


def _folder_on_disk(store: Any) -> str | None:
    """None for a remote store, which has no copies, and for one that `ingest` wrote, which checks its edition."""
    if hasattr(store, "root"):
        return str(store.root)
    if hasattr(store, "folder"):
        is_checked = getattr(store, "has_every_chunk", False)
        return store.folder.path if is_local(store.folder.filesystem) and not is_checked else None
    wrapped = getattr(getattr(store, "fs", None), "sync_fs", None)
    return store.path if is_local(wrapped) else None
