"""Writing series to a zarr store, without putting what is there at risk."""

import json
import os
import posixpath
import re
import uuid
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Any

import dask.threaded
import xarray as xr

from qcdstream.errors import InputError, StorageError
from qcdstream.locations import is_local, locate, remove_tree
from qcdstream.redaction import redact
from qcdstream.settings.input import InputOptions
from qcdstream.sources.arrays.backends import UNFINISHED, open_zarr, zarr_store
from qcdstream.sources.arrays.cube import to_cube, to_series
from qcdstream.sources.series.labelled import NAME, storable

# An attribute of the store's root. It lists the arrays written, and so tells ours from anyone else's.
_CONTENTS = "qcdstream_series"
_ROOT = "zarr.json"
_DEBRIS = re.compile(r"\.DS_Store|\..*\.[0-9a-f]{8}\.partial")
# Each thread holds a block and its readings, so their number must not follow a large machine's.
LOCALLY = {"scheduler": dask.threaded.get, "num_workers": min(4, os.cpu_count() or 1)}


class Destination:
    """A place for a store, which is checked before any work is done."""

    def __init__(self, url: str | os.PathLike[str], storage_options: Mapping[str, Any]) -> None:
        self.name = redact(os.fspath(url))
        if self.name.lower().endswith((".nc", ".csv", ".parquet")):
            raise InputError(
                f"Series are written as a zarr store, which {self.name} does not suggest. End it in .zarr."
            )
        self.filesystem, path = locate(url, storage_options)
        self.path = os.path.realpath(path) if is_local(self.filesystem) else path.rstrip("/")
        with self._storing():
            self._check_is_ours()

    def write(self, array: xr.DataArray, **compute: Any) -> xr.DataArray:
        """Write beside the destination, move in once whole, and open what was written."""
        folder, name = posixpath.split(self.path)
        draft = f"{folder or self.path}/.{name}.{uuid.uuid4().hex[:8]}.partial"
        with self._storing():
            try:
                _write(array, zarr_store(self.filesystem, draft), compute)
                self._check_is_ours()
            except BaseException:
                with suppress(OSError):
                    remove_tree(self.filesystem, draft)
                raise
            (self._rename if is_local(self.filesystem) else self._copy)(draft)
        plain = InputOptions.parse({})
        written = open_zarr(self.filesystem, self.path, self.name)
        return to_series(to_cube(written, plain, self.name), plain, self.name).assign_attrs(source=self.name)

    @contextmanager
    def _storing(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise StorageError(f"Cannot write {self.name}: {redact(str(error))}") from None

    def _entries(self) -> set[str]:
        if not self.filesystem.exists(self.path):
            return set()
        if self.filesystem.isfile(self.path):
            raise InputError(f"{self.name} is a file. Give a new path for the store.")
        names = {
            entry.rstrip("/")[len(self.path) + 1 :] for entry in self.filesystem.ls(self.path, detail=False)
        }
        return {name for name in names if name and not _DEBRIS.fullmatch(name)}

    def _check_is_ours(self) -> None:
        entries, ours = self._entries(), set()
        with suppress(FileNotFoundError, ValueError, KeyError, TypeError):
            root = json.loads(self.filesystem.cat_file(f"{self.path}/{_ROOT}"))
            ours = {_ROOT, *root["attributes"][_CONTENTS]}
        if foreign := sorted(entries - ours):
            raise InputError(
                f"{self.name} holds {foreign[0]!r}, which ingest did not write. Give a new or empty folder."
            )

    def _rename(self, draft: str) -> None:
        old = draft.removesuffix("partial") + "replaced"
        if replacing := os.path.exists(self.path):
            os.rename(self.path, old)
        try:
            os.rename(draft, self.path)
        except OSError:
            if replacing:
                os.rename(old, self.path)
            raise
        if replacing:
            remove_tree(self.filesystem, old)

    def _copy(self, draft: str) -> None:
        """Object stores cannot rename. The root is marked meanwhile, so that no one opens a mix."""
        root = self.filesystem.cat_file(f"{draft}/{_ROOT}")
        old = self._entries() - {_ROOT}
        contents = sorted({*old, *json.loads(root)["attributes"][_CONTENTS]})
        self.filesystem.makedirs(self.path, exist_ok=True)
        marked = {
            "zarr_format": 3,
            "node_type": "group",
            "attributes": {_CONTENTS: contents, UNFINISHED: True},
        }
        self.filesystem.pipe_file(f"{self.path}/{_ROOT}", json.dumps(marked).encode())
        for name in old:
            remove_tree(self.filesystem, f"{self.path}/{name}")
        for path in self.filesystem.find(draft):
            if path != f"{draft}/{_ROOT}":
                target = self.path + path[len(draft) :]
                self.filesystem.makedirs(posixpath.dirname(target), exist_ok=True)
                self.filesystem.cp_file(path, target)
        self.filesystem.pipe_file(f"{self.path}/{_ROOT}", root)
        remove_tree(self.filesystem, draft)


def _write(array: xr.DataArray, store: Any, compute: Mapping[str, Any]) -> None:
    from zarr.codecs import BloscCodec

    data = array.to_dataset(name=NAME)
    for name, coordinate in list(data.coords.items()):
        data.coords[name] = (coordinate.dims, storable(coordinate.values), coordinate.attrs)
    data.attrs[_CONTENTS] = sorted(map(str, data.variables))
    encoding = {NAME: {"compressors": [BloscCodec(cname="lz4", clevel=1, shuffle="shuffle")]}}
    layout: dict[str, Any] = {"zarr_format": 3, "consolidated": False, "write_empty_chunks": True}
    writes = data.to_zarr(store, mode="w-", encoding=encoding, compute=False, **layout)
    writes.compute(**compute)
