"""Writing series to a zarr store, without putting what is there at risk."""

import json
import os
import re
import uuid
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import Any, Self

import xarray as xr

from qcdstream.errors import InputError, QcdstreamError, StorageError
from qcdstream.locations import is_local
from qcdstream.settings.input import InputOptions
from qcdstream.sources.arrays.cube import to_cube, to_series
from qcdstream.sources.arrays.zarr_source import open_group
from qcdstream.sources.series.labelled import NAME, storable
from qcdstream.store.editions import CONTENTS, EDITION, SEAL, UNFINISHED, Change, edition_of, group_metadata
from qcdstream.store.folder import Folder
from qcdstream.store.pinned import PinnedStore
from qcdstream.store.zarr_store import (
    METADATA,
    FolderStore,
    start_writing,
    whole_listing,
    with_storable_names,
)

_DEBRIS = re.compile(r"\.DS_Store|\..*\.[0-9a-f]{8}\.partial")


class Destination:
    """A place for a store, which is checked before any work is done."""

    _attributes: Mapping[str, Any] = {}

    def __init__(
        self,
        url: str | os.PathLike[str],
        storage_options: Mapping[str, Any],
    ) -> None:
        folder = Folder.at(url, storage_options)
        if folder.shown.lower().endswith((".nc", ".csv", ".parquet")):
            raise InputError(
                f"Series are written as a zarr store, which {folder} does not suggest. End it in .zarr."
            )
        folder.check_takes_output()
        self.folder = (
            replace(folder, path=os.path.realpath(folder.path)) if is_local(folder.filesystem) else folder
        )
        self._check_is_ours()

    def keeping(self, attributes: Mapping[str, Any]) -> Self:
        """The store is to have these at its root."""
        self._attributes = attributes
        return self

    def write(self, array: xr.DataArray, **compute: Any) -> xr.DataArray:
        """Write beside the destination, move in once whole, and open what was written."""
        edition = uuid.uuid4().hex
        with self.beside() as draft:
            describe(array, FolderStore(draft, durable=False), edition, self._attributes).compute(**compute)
            whole_listing(draft)
            (draft / SEAL).write(METADATA, group_metadata({EDITION: edition}))
            self._check_is_ours()
            if is_local(draft.filesystem):
                draft.replace(self.folder)
            else:
                self._copy(draft)
        return open_stored(PinnedStore(self.folder))

    @contextmanager
    def beside(self) -> Iterator[Folder]:
        """A hidden folder on the same file system, which is removed on leaving."""
        parent, _, name = self.folder.path.rpartition("/")
        mark = uuid.uuid4().hex[:8]
        folder = replace(self.folder, path=f"{parent or self.folder.path}/.{name}.{mark}.partial")
        try:
            yield folder
        finally:
            with suppress(QcdstreamError):  # it must not hide why the write failed
                folder.remove()

    def _entries(self) -> set[str]:
        if self.folder.is_file():
            raise InputError(f"{self.folder} is a file. Give a new path for the store.")
        return {name for name in self.folder.names() if not _DEBRIS.fullmatch(name)}

    def _check_is_ours(self) -> None:
        entries, ours = self._entries(), {SEAL}
        # An append that was cut short may have brought more. Asked first, as another may be finishing it.
        with suppress(ValueError, AttributeError, QcdstreamError):
            if SEAL in entries and (change := Change.after(self.folder, edition_of(self.folder))):
                ours |= change.names
        with suppress(ValueError, KeyError, TypeError):
            ours |= {METADATA, *json.loads(self.folder.read(METADATA) or b"")["attributes"][CONTENTS]}
        if foreign := sorted(entries - ours):
            raise InputError(
                f"{self.folder} holds {foreign[0]!r}, which ingest did not write. Give a new or empty folder."
            )

    def _copy(self, draft: Folder) -> None:
        """Object stores cannot rename. The root is marked meanwhile, so that no one opens a mix."""
        root = draft.read(METADATA) or b""
        attributes = json.loads(root)["attributes"]
        if old := self._entries() - {METADATA}:
            (draft / METADATA).remove()  # if deleting is refused, it is before the old store is touched
        contents = sorted({*old, *attributes[CONTENTS]})
        mark = group_metadata({CONTENTS: contents, UNFINISHED: attributes[EDITION]})
        self.folder.write(METADATA, mark)
        for name in sorted(old, key=lambda name: name != SEAL):  # the seal first, which stops those who read
            (self.folder / name).remove()
        for name in draft.files():
            if name != METADATA:
                draft.copy(name, self.folder)
        if self.folder.read(METADATA) != mark:
            self.folder.write(METADATA, mark)  # the files of the two are mixed
            raise StorageError(
                f"Another ingest wrote to {self.folder} at the same time. Run one of them again."
            )
        self.folder.write(METADATA, root)


def open_stored(store: PinnedStore) -> xr.DataArray:
    plain, shown = InputOptions.parse({}), store.folder.shown
    return to_series(to_cube(open_group(store), plain, shown), plain, shown).assign_attrs(source=shown)


def describe(
    array: xr.DataArray,
    store: FolderStore,
    edition: str,
    attributes: Mapping[str, Any],
    chunks: tuple[int, ...] | None = None,
) -> Any:
    """Write all but the readings, and return the tasks that write those."""
    from zarr.codecs import BloscCodec

    data = array.to_dataset(name=NAME)
    for name, coordinate in list(data.coords.items()):
        data.coords[name] = (coordinate.dims, storable(coordinate.values), coordinate.attrs)
    data = with_storable_names(data)
    data.attrs |= {**attributes, CONTENTS: sorted([*map(str, data.variables), SEAL]), EDITION: edition}
    codecs = {"compressors": [BloscCodec(cname="lz4", clevel=1, shuffle="shuffle")]}
    return start_writing(data, store, {NAME: codecs | ({"chunks": chunks} if chunks else {})})
