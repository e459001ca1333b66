"""A `Folder` as a zarr store. Given checksums, it is read-only and a lost or altered chunk is an error.

`zarr.storage.WrapperStore` would not be shorter, and is less safe: it hands each way of reading that is not
overridden to the store inside, unchecked. zarr's own stores neither sync a file nor take any fsspec option.
"""

import asyncio
import json
import uuid
from collections.abc import AsyncIterator, Hashable, Iterable, Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
import zarr
from zarr.abc.store import OffsetByteRequest, RangeByteRequest, Store

from qcdstream import ids
from qcdstream.errors import StorageError
from qcdstream.execution.runner import Runner
from qcdstream.slices import spans
from qcdstream.store.checksums import checksum, read_verified
from qcdstream.store.folder import Folder
from qcdstream.store.names import with_storable_names, with_true_names
from qcdstream.store.plain_arrays import METADATA, ArrayLayout, Document, cf_encoded

_REQUESTS_AT_ONCE = 8
_FILES_PER_TASK = 64


class LostChunksError(StorageError):
    pass


def write_dataset(runner: Runner, dataset: xr.Dataset, folder: Folder) -> dict[str, str]:
    """Write a new store, and return its files' checksums. A lazy chunk is written by the task that computes it."""
    dataset = with_storable_names(dataset)
    fills = {name: -1 for name in dataset.data_vars if str(name).endswith("label")}
    if plain := cf_encoded(dataset):
        return _write_plain(runner, *plain, fills, folder)
    return read_checksums(runner, folder, _write_through_xarray(runner, dataset, fills, folder))


def read_dataset(folder: Folder) -> xr.Dataset:
    """What `write_dataset` wrote, lazily."""
    return with_true_names(xr.open_zarr(FolderStore(folder), zarr_format=3))


def read_checksums(runner: Runner, folder: Folder, names: list[str]) -> dict[str, str]:
    groups = [names[span] for span in spans(len(names), _FILES_PER_TASK)]
    parts = runner.gather(runner.map(_checksums_of, groups, runner.share(folder)))
    return {name: value for part in parts for name, value in part.items()}


def _checksums_of(names: list[str], folder: Folder) -> dict[str, str]:
    return {name: checksum(folder.read(name) or b"") for name in names}


def _write_plain(
    runner: Runner,
    variables: dict[str, xr.Variable],
    attributes: Document,
    fills: Mapping[Hashable, int],
    folder: Folder,
) -> dict[str, str]:
    """Threads write what is in memory while the runner computes and writes the rest. The root comes last."""
    layouts = {
        name: ArrayLayout.to_write(name, variables[name], fills.get(name)) for name in sorted(variables)
    }
    documents = {
        name: each.document(variables[name].dims, variables[name].attrs) for name, each in layouts.items()
    }
    lazy = [each for name, each in layouts.items() if variables[name].chunks and variables[name].size]

    def write_held(layout: ArrayLayout, place: tuple[int, ...]) -> str:
        values = variables[layout.name][layout.region(place)].values
        return _write_file(folder, layout.key(place), layout.encode(values))

    with ThreadPoolExecutor(_REQUESTS_AT_ONCE) as pool:
        try:
            writes = {
                key: pool.submit(_write_file, folder, key, json.dumps(document).encode())
                for name, document in documents.items()
                for key in [f"{name}/{METADATA}"]
            }
            for layout in (each for each in layouts.values() if each not in lazy):
                writes |= {layout.key(at): pool.submit(write_held, layout, at) for at in layout.places()}
            tasks = [_lazily_written(variables[each.name].data, each, folder) for each in lazy]
            found = zip(lazy, runner.compute(tasks) if tasks else [], strict=True)
            checksums = {each.key(at): str(sums[at]) for each, sums in found for at in each.places()}
            checksums |= {key: write.result() for key, write in writes.items()}
        finally:
            pool.shutdown(cancel_futures=True)
    if checksums.keys() != set(folder.files()):
        raise _lost_chunks(folder)
    root = {"attributes": attributes, "zarr_format": 3, "node_type": "group"}
    checksums[METADATA] = _write_root(folder, root, documents)
    return dict(sorted(checksums.items()))


def _lazily_written(values: da.Array, layout: ArrayLayout, folder: Folder) -> da.Array:
    """The checksum of each chunk, which is written when this is computed."""
    ones = (1,) * values.ndim
    if values.dtype == object:  # which nothing has yet shown to be text
        values = values.astype(np.dtypes.StringDType())
    name = f"write-{layout.name}-{uuid.uuid4().hex}"  # a second attempt must write again
    return values.rechunk(layout.chunk).map_blocks(
        _write_block, layout, folder, chunks=ones, meta=np.empty(ones, "U16"), name=name
    )


def _write_block(
    values: np.ndarray, layout: ArrayLayout, folder: Folder, block_id: tuple[int, ...]
) -> np.ndarray:
    return np.full((1,) * values.ndim, _write_file(folder, layout.key(block_id), layout.encode(values)))


def _write_file(folder: Folder, name: str, content: bytes) -> str:
    folder.write(name, content, durable=True)
    return checksum(content)


def _write_through_xarray(
    runner: Runner, dataset: xr.Dataset, fills: Mapping[Hashable, int], folder: Folder
) -> list[str]:
    """For any dataset. Returns the names of the files."""
    encoding = {name: {"fill_value": fill} for name, fill in fills.items()}
    # Of a lazy array of objects, xarray would compute every chunk here just to see that it is text.
    lazy_text = {name: array for name, array in dataset.items() if array.dtype == object and array.chunks}
    dataset = dataset.assign(
        {name: array.astype(np.dtypes.StringDType()) for name, array in lazy_text.items()}
    )
    series = dataset.variables.get("series")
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
    raise _lost_chunks(folder)


def _lost_chunks(folder: Folder) -> LostChunksError:
    return LostChunksError(
        f"Chunks written to {folder} are not there. Check that every worker sees the same folder, and run again."
    )


def _consolidate(folder: Folder, names: list[str]) -> None:
    """Spares readers a warning. zarr would warn the writer, and one thread cannot silence that for itself."""
    names = list(filter(_is_description, names))
    with ThreadPoolExecutor(_REQUESTS_AT_ONCE) as pool:
        contents = zip(names, pool.map(folder.read, names), strict=True)
        documents = {name.rpartition("/")[0]: json.loads(content or b"") for name, content in contents}
    _write_root(folder, documents.pop(""), documents)


def _write_root(folder: Folder, root: Document, documents: dict[str, Document]) -> str:
    inline = {"kind": "inline", "must_understand": False, "metadata": documents}
    return _write_file(folder, METADATA, json.dumps(root | {"consolidated_metadata": inline}).encode())


def _is_description(key: str) -> bool:
    return key.rpartition("/")[2] == METADATA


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
