"""A zarr store as it was when it was opened. A chunk of another version, or one that is lost, is an error.

zarr reads a chunk that it cannot find as a fill value. So after each chunk, a *witness* shows that the store is still
there and still the same, to whichever process is reading.

A store that `ingest` wrote has an *edition*: a random name, kept in its root and in its seal, an empty group. The seal
is its witness, and tells it from a copy made by xarray, which keeps attributes and leaves out groups and empty chunks.
Within an edition no chunk is changed or removed, so files can be added without stopping those who read.
"""

import itertools
import json
import os
import time
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from qcdstream.errors import ChangedSourceError
from qcdstream.locations import is_local
from qcdstream.store.folder import Folder
from qcdstream.store.zarr_store import METADATA, FolderStore

# Attributes of the root.
CONTENTS = "qcdstream_series"  # what `ingest` wrote, which it may therefore replace
EDITION = "qcdstream_edition"
UNFINISHED = "qcdstream_unfinished"  # while `ingest` copies a store into place
SEAL = "_qcdstream"

_DESCRIPTIONS = (METADATA, ".zarray", ".zmetadata")  # these can be witnesses
_NO_CHUNKS = (*_DESCRIPTIONS, ".zattrs", ".zgroup")
_FRESH_SECONDS = 3600
_MOST_FILES_DATED = 10_000


def group_metadata(attributes: Mapping[str, Any]) -> bytes:
    return json.dumps({"zarr_format": 3, "node_type": "group", "attributes": attributes}).encode()


class PinnedStore(FolderStore):
    supports_writes = supports_deletes = False

    def __init__(self, folder: Folder) -> None:
        super().__init__(folder)
        self._read_only = True
        self._opened = _now_at(folder.path) if is_local(folder.filesystem) else 0.0
        self._witnesses: dict[str, tuple[str, str | None]] = {}  # by folder: a description and its version
        root = json.loads(folder.read(METADATA) or b"{}")
        attributes = root.get("attributes", {})
        self._seal = folder.read(f"{SEAL}/{METADATA}") if EDITION in attributes else None
        self.check_finished(attributes)
        if self._seal is not None and self._seal != group_metadata({EDITION: attributes[EDITION]}):
            raise self._changed()
        is_older = (
            CONTENTS in attributes and EDITION not in attributes and not root.get("consolidated_metadata")
        )
        self._has_every_chunk = self._seal is not None or is_older

    def read(self, key: str, start: int | None = None, end: int | None = None) -> bytes | None:
        place, _, name = key.rpartition("/")
        if name in _NO_CHUNKS:
            if self._seal is None and name in _DESCRIPTIONS and place not in self._witnesses:
                self._take_witness(place, key)
            return self.folder.read(key)
        content = self.folder.read(key, start, end)
        self.check_unchanged(place)
        if is_local(self.folder.filesystem):
            self._check_local_chunk(key, content)
        if content is None and self._has_every_chunk:
            raise ChangedSourceError(
                f"{self.folder / key} is missing, though ingest wrote every chunk. Restore it, or run ingest again."
            )
        return content

    def check_finished(self, attributes: Mapping[str, Any]) -> None:
        if UNFINISHED in attributes:
            raise ChangedSourceError(
                f"{self.folder} is being replaced, or that was cut short. Wait, or run ingest again."
            )

    def check_unchanged(self, place: str = "") -> None:
        """Ask the witness of the array or group at `place`."""
        if self._seal is not None:
            if self.folder.read(f"{SEAL}/{METADATA}") != self._seal:
                raise self._changed()
            return
        while place and place not in self._witnesses:
            place = place.rpartition("/")[0]
        key, version = self._witnesses.get(place, ("", None))
        if key and self.folder.version(key) != version:
            raise self._changed()

    def _take_witness(self, place: str, key: str) -> None:
        if (version := self.folder.version(key)) is not None:
            self._witnesses[place] = key, version

    def _check_local_chunk(self, key: str, content: bytes | None) -> None:
        """Other tools write chunks in place, and leave the descriptions as they are."""
        path = f"{self.folder.path}/{key}"
        if content is not None:
            with suppress(OSError):
                # A time in the future is a wrong clock, and no change.
                if self._opened < os.stat(path).st_mtime <= time.time():
                    raise self._changed()
            return
        while len(path) > len(self.folder.path) and not os.path.exists(path):
            if os.path.islink(path):
                raise ChangedSourceError(
                    f"{self.folder / key} lies behind a link that leads nowhere. Restore it."
                )
            path = os.path.dirname(path)

    def _changed(self) -> ChangedSourceError:
        return ChangedSourceError(
            f"{self.folder} was changed or removed after it was opened, or a worker does not see it. "
            "Check that every worker sees the same store, and run again."
        )


def _now_at(path: str) -> float:
    """A file server's clock may be ahead of ours, and what has just been written must not seem to be written later."""
    newest = time.time()
    with suppress(OSError):
        if os.stat(path).st_mtime > newest - _FRESH_SECONDS:
            files = (os.path.join(folder, name) for folder, _, names in os.walk(path) for name in names)
            newest = max([newest, *map(os.path.getmtime, itertools.islice(files, _MOST_FILES_DATED))])
    return newest
