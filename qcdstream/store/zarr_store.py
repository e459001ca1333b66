"""A `Folder` as a zarr store. Given checksums, it is read-only and a lost or altered chunk is an error.

`zarr.storage.WrapperStore` would not be shorter, and is less safe: it hands each way of reading that is not
overridden to the store inside, unchecked. zarr's own stores neither sync a file nor take any fsspec option.
"""

import asyncio
import json
import unicodedata
from collections.abc import AsyncIterator, Hashable, Iterable, Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
import xarray as xr
import xxhash
import zarr
from zarr.abc.store import OffsetByteRequest, RangeByteRequest, Store

from qcdstream import ids
from qcdstream.errors import StorageError
from qcdstream.execution.runner import Runner
from qcdstream.store.folder import Folder

METADATA = "zarr.json"
_NAMES = "qcdstream_names"  # an attribute: the true name of each variable that is stored under another
_REQUESTS_AT_ONCE = 8


class DamagedResultError(StorageError):
    def __init__(self, message: str) -> None:
        advice = " Restore it, open an earlier run, or run the job again."
        super().__init__(message if message.endswith(advice) else message + advice)


class LostChunksError(StorageError):
    pass


def checksum(content: Any) -> str:
    return xxhash.xxh3_64_hexdigest(content)


def read_verified(folder: Folder, name: str, expected: str) -> bytes:
    content = folder.read(name)
    if content is None or checksum(content) != expected:
        raise DamagedResultError(f"{folder / name} is {'missing' if content is None else 'damaged'}.")
    return content


def write_dataset(runner: Runner, dataset: xr.Dataset, folder: Folder) -> list[str]:
    """Write to a new store, and list its files. Chunks of dask arrays are written by the tasks that compute them."""
    encoding = {name: {"fill_value": -1} for name in dataset.data_vars if str(name).endswith("label")}
    # Of a lazy array of objects, xarray would compute every chunk here just to see that it is text.
    lazy_text = {name: array for name, array in dataset.items() if array.dtype == object and array.chunks}
    dataset = dataset.assign(
        {name: array.astype(np.dtypes.StringDType()) for name, array in lazy_text.items()}
    )
    dataset, series = with_storable_names(dataset), dataset.variables.get("series")
    has_many_ids = series is not None and ids.is_long_text(series)
    writes = start_writing(dataset.drop_vars(["series"] * has_many_ids), FolderStore(folder), encoding)
    if series is not None and has_many_ids:
        _write_ids(series, FolderStore(folder))
    runner.compute(writes)
    names = whole_listing(folder)
    _consolidate(folder, names)
    return names


def _write_ids(series: xr.Variable, store: Store) -> None:
    """A piece at a time, where xarray would make several copies of them all."""
    layout: dict[str, Any] = {"shape": series.shape, "chunks": (ids.PIECE,), "dimension_names": series.dims}
    array = zarr.create_array(store, name="series", dtype=str, attributes=dict(series.attrs), **layout)
    for index, piece in enumerate(ids.pieces(series)):
        array.blocks[index] = piece


def start_writing(dataset: xr.Dataset, store: "FolderStore", encoding: Mapping[Hashable, Any]) -> Any:
    """Write a new store but for its lazy chunks, and return the tasks for those. Empty chunks are written too."""
    draft = _DraftStore(store)
    tasks = dataset.to_zarr(  # type: ignore[call-overload]
        draft,
        mode="w-",
        zarr_format=3,
        consolidated=False,
        encoding=encoding,
        write_empty_chunks=True,
        compute=False,
    )
    draft.write_descriptions()
    return tasks


def whole_listing(folder: Folder) -> list[str]:
    """The files of a store that has just been written."""
    names = folder.files()
    if METADATA in names:
        arrays = [
            array for _, array in zarr.open_group(FolderStore(folder), mode="r", zarr_format=3).arrays()
        ]
        if len(names) == 1 + sum(1 + array.nchunks for array in arrays):
            return names
    raise LostChunksError(
        f"Chunks written to {folder} are not there. Check that every worker sees the same folder, and run again."
    )


def _consolidate(folder: Folder, names: list[str]) -> None:
    """Spares readers a warning. zarr would warn the writer, and one thread cannot silence that for itself."""
    names = list(filter(_is_description, names))
    with ThreadPoolExecutor(_REQUESTS_AT_ONCE) as pool:
        contents = zip(names, pool.map(folder.read, names), strict=True)
        documents = {name.rpartition("/")[0]: json.loads(content or b"") for name, content in contents}
    root = documents.pop("")
    root["consolidated_metadata"] = {"kind": "inline", "must_understand": False, "metadata": documents}
    folder.write(METADATA, json.dumps(root).encode(), durable=True)


def _is_description(key: str) -> bool:
    return key.rpartition("/")[2] == METADATA


def with_storable_names(dataset: xr.Dataset) -> xr.Dataset:
    """Each variable is a folder, and many disks cannot tell `Status` from `status`. `with_true_names` undoes it."""
    renamed: dict[str, str] = {}
    taken = {METADATA}
    for name in map(str, dict.fromkeys([*dataset.dims, *dataset.data_vars, *dataset.coords])):
        stored = name
        while _folded(stored) in taken or (stored != name and stored in dataset.variables):
            stored += "_"
        taken.add(_folded(stored))
        if stored != name:
            renamed[name] = stored
    dataset = without_spaced_coordinates(dataset.rename(renamed))
    names = json.dumps({stored: name for name, stored in renamed.items()})
    return dataset.assign_attrs({_NAMES: names}) if renamed else dataset


def without_spaced_coordinates(dataset: xr.Dataset) -> xr.Dataset:
    """CF lists coordinates with spaces between them, so one with a space in its name is stored as data."""
    return dataset.reset_coords([name for name in _spaced(dataset.coords) if name not in dataset.xindexes])


def with_true_names(stored: xr.Dataset) -> xr.Dataset:
    dataset = stored.copy()
    names = json.loads(dataset.attrs.pop(_NAMES, "{}"))
    dataset = dataset.rename({name: true for name, true in names.items() if name in dataset.variables})
    return dataset.set_coords(
        [name for name in _spaced(dataset.data_vars) if dataset[name].dims == ("series",)]
    )


def _folded(name: str) -> str:
    return unicodedata.normalize("NFD", name).casefold()


def _spaced(names: Iterable[Hashable]) -> list[Hashable]:
    return [name for name in names if any(map(str.isspace, str(name)))]


class FolderStore(Store):
    supports_writes = supports_deletes = supports_listing = True

    def __init__(
        self, folder: Folder, checksums: dict[str, str] | None = None, *, durable: bool = True
    ) -> None:
        super().__init__(read_only=checksums is not None)
        self.folder = folder
        self.checksums = checksums
        self.durable = durable

    def __eq__(self, other: object) -> bool:
        return isinstance(other, FolderStore) and other.folder == self.folder

    def __repr__(self) -> str:
        return self.folder.shown

    def with_read_only(self, read_only: bool = False) -> Store:
        return self

    def read(self, key: str, start: int | None = None, end: int | None = None) -> bytes | None:
        """Every way of reading comes through here."""
        if self.checksums is None:
            return self.folder.read(key, start, end)
        return (
            read_verified(self.folder, key, self.checksums[key])[start:end] if key in self.checksums else None
        )

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        span: tuple[int, ...] = ()
        if isinstance(byte_range, RangeByteRequest):
            span = (byte_range.start, byte_range.end)
        elif byte_range is not None:
            span = (byte_range.offset if isinstance(byte_range, OffsetByteRequest) else -byte_range.suffix,)
        content = await asyncio.to_thread(self.read, key, *span)
        return None if content is None else prototype.buffer.from_bytes(content)

    async def get_partial_values(self, prototype: Any, key_ranges: Iterable[tuple[str, Any]]) -> list[Any]:
        return [await self.get(key, prototype, byte_range) for key, byte_range in key_ranges]

    async def exists(self, key: str) -> bool:
        return await asyncio.to_thread(self.read, key) is not None

    async def set(self, key: str, value: Any) -> None:
        self._check_writable()
        await asyncio.to_thread(self.folder.write, key, value.as_numpy_array().data, durable=self.durable)

    async def delete(self, key: str) -> None:
        self._check_writable()
        await asyncio.to_thread((self.folder / key).remove)

    def list(self) -> AsyncIterator[str]:
        return self.list_prefix("")

    async def list_prefix(self, prefix: str) -> AsyncIterator[str]:
        stored = await asyncio.to_thread(self.folder.files) if self.checksums is None else ()
        for key in self.checksums or stored:
            if key.startswith(prefix):
                yield key

    async def list_dir(self, prefix: str) -> AsyncIterator[str]:
        prefix = prefix.rstrip("/")
        if self.checksums is None:
            names = await asyncio.to_thread((self.folder / prefix if prefix else self.folder).names)
        else:
            inside = [
                key.removeprefix(f"{prefix}/") async for key in self.list_prefix(prefix and f"{prefix}/")
            ]
            names = sorted({key.partition("/")[0] for key in inside})
        for name in names:
            if not name.startswith("."):  # zarr would warn of litter such as .DS_Store
                yield name


class _DraftStore(FolderStore):
    """Holds the descriptions of a new store until they are final. zarr reads and writes each many times, in turn."""

    def __init__(self, store: FolderStore) -> None:
        super().__init__(store.folder, durable=store.durable)
        self._held: dict[str, Any] | None = {}

    def write_descriptions(self) -> None:
        held, self._held = self._held or {}, None
        with ThreadPoolExecutor(_REQUESTS_AT_ONCE) as pool:
            [*pool.map(lambda key: self.folder.write(key, held[key].to_bytes(), durable=self.durable), held)]

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        if self._held is not None and _is_description(key):
            return self._held.get(key)
        return await super().get(key, prototype, byte_range)

    async def exists(self, key: str) -> bool:
        if self._held is not None and _is_description(key):
            return key in self._held
        return await super().exists(key)

    async def set(self, key: str, value: Any) -> None:
        if self._held is not None and _is_description(key):
            self._held[key] = value
        else:
            await super().set(key, value)

    async def list_dir(self, prefix: str) -> AsyncIterator[str]:
        names = {name async for name in super().list_dir(prefix)}
        for name in sorted(names | {key.partition("/")[0] for key in self._held or () if not prefix}):
            yield name
