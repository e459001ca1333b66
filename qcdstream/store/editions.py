"""Changing some files of a store of series, as one step from an *edition* to the next.

A writer puts the new files in a draft, with copies of those that they replace. It commits by creating the one record
that may follow its edition, and then moves the files into place. Whoever finds that cut short finishes it.

    _qcdstream/zarr.json                the seal, which names the edition. It is moved first, and the root last
    _qcdstream/after-<edition>.json     a record. It stays for good, so that a stalled writer cannot commit in its place
    _qcdstream/<edition>-<next>/new/    the draft
    _qcdstream/<edition>-<next>/old/    for readers of the earlier edition, until the next change
"""

import json
import os
import re
import uuid
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import asdict, dataclass
from typing import Any, Self

from qcdstream.errors import QcdstreamError
from qcdstream.locations import is_local
from qcdstream.store.checksums import checksum
from qcdstream.store.folder import Folder
from qcdstream.store.plain_arrays import METADATA

# Attributes of the root.
CONTENTS = "qcdstream_series"  # what `ingest` wrote, which it may therefore replace
EDITION = "qcdstream_edition"
UNFINISHED = "qcdstream_unfinished"  # while `ingest` copies a store into place
SEAL = "_qcdstream"
SEAL_KEY = f"{SEAL}/{METADATA}"
NO_EDITION = "none"  # of an empty folder, and of a store from before editions

_DRAFT = re.compile(r"(\w+)-(\w{32})")
_BARRIER = "barrier"
# Readers of zarr must refuse a field that they do not know, so other tools cannot open a mix.
_BARRIER_FIELD = {"qcdstream_append_is_unfinished_so_run_it_again": {"must_understand": True}}


def group_metadata(attributes: Mapping[str, Any]) -> bytes:
    return json.dumps({"zarr_format": 3, "node_type": "group", "attributes": attributes}).encode()


def root_attributes(folder: Folder) -> dict[str, Any]:
    return json.loads(folder.read(METADATA) or b"{}").get("attributes", {})


def edition_of(folder: Folder) -> str:
    attributes = root_attributes(folder)
    return UNFINISHED if UNFINISHED in attributes else attributes.get(EDITION, NO_EDITION)


@dataclass(frozen=True)
class Change:
    parent: str
    edition: str
    written: dict[str, str]  # the checksum of each new file
    replaced: list[str]  # the files that are overwritten or removed
    barred: str  # the description of the array that cannot be opened while files are moved

    @classmethod
    def after(cls, folder: Folder, edition: str) -> Self | None:
        name = f"{SEAL}/after-{edition}.json"
        if (record := folder.read(name)) is None:
            return None
        try:
            return cls(**json.loads(record))
        except (ValueError, TypeError):
            raise QcdstreamError(f"{folder / name} is damaged. Restore it, or ingest afresh.") from None

    @property
    def draft(self) -> str:
        return f"{SEAL}/{self.parent}-{self.edition}"

    @property
    def names(self) -> set[str]:
        """What the root holds afterwards. Every array's description is written."""
        return {key.partition("/")[0] for key in self.written}

    def finish(self, folder: Folder) -> None:
        """Several may do this at once, or late: a file can be moved only once."""
        self._move(folder, f"new/{SEAL_KEY}", SEAL_KEY)
        self._move(folder, _BARRIER, self.barred)
        for key in sorted(self.written.keys() - {SEAL_KEY, self.barred, METADATA}):
            self._move(folder, f"new/{key}", key)
        gone = set(self.replaced) - self.written.keys()
        arrays = {key.partition("/")[0] for key in gone} - self.names
        for key in sorted(arrays | {key for key in gone if key.partition("/")[0] not in arrays}):
            if edition_of(folder) == self.parent:
                (folder / key).remove()
        for key in (self.barred, METADATA):
            self._move(folder, f"new/{key}", key)

    def _move(self, folder: Folder, name: str, key: str) -> None:
        if (folder / f"{self.draft}/{name}").move(folder / key) or name == _BARRIER:
            return
        if checksum(folder.read(key) or b"") != self.written[key] and edition_of(folder) == self.parent:
            raise QcdstreamError(
                f"An append to {folder} was cut short, and its file {key} is lost. Ingest afresh."
            )


class Draft:
    """The next edition. Its writer fills `new`, with a whole root among the files, and commits."""

    def __init__(self, folder: Folder, parent: str) -> None:
        self.folder, self.parent, self.edition = folder, parent, uuid.uuid4().hex
        self._place = folder / f"{SEAL}/{parent}-{self.edition}"
        self.new = self._place / "new"

    def commit(self, present: Iterable[str], outdated: Iterable[str], barred: str) -> bool:
        """Of the files that are `present`, the `outdated` go unless replaced. False if another writer came first."""
        self.new.write(SEAL_KEY, group_metadata({EDITION: self.edition}), durable=True)
        written = {key: checksum(self.new.read(key) or b"") for key in self.new.files()}
        barrier = json.loads(self.new.read(barred) or b"{}") | _BARRIER_FIELD
        self._place.write(_BARRIER, json.dumps(barrier).encode(), durable=True)
        replaced = sorted({*outdated, *(written.keys() & set(present))})
        for key in replaced if self.parent != NO_EDITION else ():
            self._keep(key)
        change = Change(self.parent, self.edition, written, replaced, barred)
        if not self.folder.create(f"{SEAL}/after-{self.parent}.json", json.dumps(asdict(change)).encode()):
            return False
        # A plain ingest may have replaced the store, and then the record follows nothing.
        current, edition = settle(self.folder), self.edition
        while edition != current and (following := Change.after(self.folder, edition)):
            edition = following.edition
        return edition == current

    def discard(self) -> None:
        """Unless it was committed. An error here must not hide why the write failed."""
        with suppress(QcdstreamError):
            change = Change.after(self.folder, self.parent)
            if change is None or change.edition != self.edition:
                self._place.remove()

    def _keep(self, key: str) -> None:
        old = self._place / "old"
        if is_local(self.folder.filesystem):
            with suppress(OSError):
                os.makedirs(os.path.dirname((old / key).path), exist_ok=True)
                os.link((self.folder / key).path, (old / key).path)
                return
        self.folder.copy(key, old)


def settle(folder: Folder) -> str:
    """Finish what was committed, and remove drafts that no one needs. Returns the edition."""
    drafts = [found for name in (folder / SEAL).names() if (found := _DRAFT.fullmatch(name))]
    # Listed first: a draft that is begun after this must not be taken for an old one.
    while change := Change.after(folder, edition := edition_of(folder)):
        change.finish(folder)
    for draft in drafts:
        if edition not in draft.groups():
            with suppress(QcdstreamError):  # its writer may still be at work. The next one tries again
                (folder / SEAL / draft[0]).remove()
    return edition
