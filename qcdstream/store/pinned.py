"""A zarr store as it was when it was opened. A chunk of another version, or one that is lost, is an error.

zarr reads a chunk that it cannot find as a fill value. So after each chunk, a *witness* shows that the store is still
there and still the same, to whichever process is reading.

A store that `ingest` wrote has an *edition*: a random name, kept in its root and in its seal, an empty group. The seal
is its witness, and tells it from a copy made by xarray, which keeps attributes and leaves out groups and empty chunks.
Within an edition no chunk is changed or removed. An append makes a new one and keeps the files that it replaced
(`editions`), so those who read the edition before it go on.
"""

import asyncio
import itertools
import json
import os
import time
from collections.abc import AsyncIterator, Mapping
from contextlib import suppress
from typing import Any

from qcdstream.errors import ChangedSourceError
from qcdstream.locations import is_local
from qcdstream.store.checksums import checksum
from qcdstream.store.editions import (
    CONTENTS,
    EDITION,
    NO_EDITION,
    SEAL,
    SEAL_KEY,
    UNFINISHED,
    Change,
    group_metadata,
)
from qcdstream.store.folder import Folder
from qcdstream.store.plain_arrays import METADATA
from qcdstream.store.zarr_store import FolderStore

_DESCRIPTIONS = (METADATA, ".zarray", ".zmetadata")  # these can be witnesses
_NO_CHUNKS = (*_DESCRIPTIONS, ".zattrs", ".zgroup")
_FRESH_SECONDS = 3600
_MOST_FILES_DATED = 10_000


class PinnedStore(FolderStore):
    supports_writes = supports_deletes = False

    def __init__(self, folder: Folder) -> None:
        super().__init__(folder)
        self._read_only = True
        self._witnesses: dict[str, tuple[str, str | None]] = {}  # by folder: a description and its version
        root = json.loads(folder.read(METADATA) or b"{}")
        attributes = root.get("attributes", {})
        self.check_finished(attributes)
        self._edition = attributes.get(EDITION, NO_EDITION)
        self._later: dict[str, Change] = {}  # by the edition that each follows
        # An append that is committed counts, though its files may not be in place yet.
        self._pending = Change.after(folder, self._edition) if CONTENTS in attributes else None
        self._opened = _now_at(folder.path) if is_local(folder.filesystem) else 0.0
        self._is_sealed = bool(self._pending or (EDITION in attributes and folder.read(SEAL_KEY)))
        self._names = {METADATA, *attributes.get(CONTENTS, ())}
        if self._pending:
            self._edition, self._names = self._pending.edition, self._pending.names
        self.check_unchanged()
        is_older = (
            CONTENTS in attributes and EDITION not in attributes and not root.get("consolidated_metadata")
        )
        self.has_every_chunk = self._is_sealed or is_older

    def read(self, key: str, start: int | None = None, end: int | None = None) -> bytes | None:
        place, _, name = key.rpartition("/")
        if self._is_sealed:
            content = self._read_edition(key) if name == METADATA or name not in _NO_CHUNKS else None
            content = content and content[start:end]
        elif name in _NO_CHUNKS:
            if name in _DESCRIPTIONS and place not in self._witnesses:
                self._take_witness(place, key)
            content = self.folder.read(key)
        else:
            content = self.folder.read(key, start, end)
            self.check_unchanged(place)
            self._check_local_chunk(key, content, self._written_at(key))
        if content is None and self.has_every_chunk and name not in _NO_CHUNKS:
            raise ChangedSourceError(
                f"{self.folder / key} is missing, though ingest wrote every chunk. Restore it, or run ingest again."
            )
        return content

    def _read_edition(self, key: str) -> bytes | None:
        """The seal is asked last: an append changes it before any other file."""
        pending = self._pending
        expected = pending.written.get(key) if pending else None
        content = self.folder.read(f"{pending.draft}/new/{key}") if pending and expected else None
        content = content or self.folder.read(key)
        if expected and checksum(content or b"") == expected:
            return content
        written_at = self._written_at(key)
        for change in self._changes_since():
            if key in change.replaced:
                if (kept := self.folder.read(f"{change.draft}/old/{key}")) is None:
                    raise self._changed()
                return kept
            if key in change.written:
                return None
        if expected:
            raise self._changed()
        if not key.endswith(METADATA):
            self._check_local_chunk(key, content, written_at)
        return content

    def _changes_since(self) -> list[Change]:
        """The appends that have begun to move their files in since the store was opened."""
        seal, edition, changes = self.folder.read(SEAL_KEY), self._edition, list[Change]()
        if self._pending and seal == _seal_of(self._pending.parent):
            return changes
        while seal != _seal_of(edition):
            if (change := self._later.get(edition) or Change.after(self.folder, edition)) is None:
                raise self._changed()
            changes.append(self._later.setdefault(edition, change))
            edition = change.edition
        return changes

    async def list_dir(self, prefix: str) -> AsyncIterator[str]:
        names = {name async for name in super().list_dir(prefix)}
        if not prefix.strip("/") and self.has_every_chunk:
            later = await asyncio.to_thread(self._changes_since) if self._is_sealed else []
            if self._pending or later:
                names = self._names
            names = names - {SEAL}
        for name in sorted(names):
            yield name

    def check_finished(self, attributes: Mapping[str, Any]) -> None:
        if UNFINISHED in attributes:
            raise ChangedSourceError(
                f"{self.folder} is being replaced, or that was cut short. Wait, or run ingest again."
            )

    def check_unchanged(self, place: str = "") -> None:
        """Ask the witness of the array or group at `place`."""
        if self._is_sealed:
            self._changes_since()
            return
        while place and place not in self._witnesses:
            place = place.rpartition("/")[0]
        key, version = self._witnesses.get(place, ("", None))
        if key and self.folder.version(key) != version:
            raise self._changed()

    def _take_witness(self, place: str, key: str) -> None:
        if (version := self.folder.version(key)) is not None:
            self._witnesses[place] = key, version

    def _written_at(self, key: str) -> float:
        with suppress(OSError):
            return os.stat(f"{self.folder.path}/{key}").st_mtime if is_local(self.folder.filesystem) else 0.0
        return 0.0

    def _check_local_chunk(self, key: str, content: bytes | None, written_at: float) -> None:
        """Other tools write chunks in place, and leave the descriptions as they are."""
        if not is_local(self.folder.filesystem):
            return
        path = f"{self.folder.path}/{key}"
        if content is not None:
            # A time in the future is a wrong clock, and no change.
            if self._opened < written_at <= time.time():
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


def _seal_of(edition: str) -> bytes | None:
    return None if edition == NO_EDITION else group_metadata({EDITION: edition})


def _now_at(path: str) -> float:
    """A file server's clock may be ahead of ours, and what has just been written must not seem to be written later."""
    newest = time.time()
    with suppress(OSError):
        if os.stat(path).st_mtime > newest - _FRESH_SECONDS:
            files = (os.path.join(folder, name) for folder, _, names in os.walk(path) for name in names)
            newest = max([newest, *map(os.path.getmtime, itertools.islice(files, _MOST_FILES_DATED))])
    return newest
