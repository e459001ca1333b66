"""The data files of one snapshot of an Iceberg table. `pyiceberg` reads the metadata, and we read the files."""

import posixpath
from collections import defaultdict
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from fsspec import AbstractFileSystem
from pyiceberg.catalog import load_catalog
from pyiceberg.catalog.noop import NoopCatalog
from pyiceberg.conversions import from_bytes
from pyiceberg.exceptions import NoSuchNamespaceError, NoSuchTableError
from pyiceberg.io.fsspec import FsspecFileIO, FsspecInputFile
from pyiceberg.io.pyarrow import schema_to_pyarrow
from pyiceberg.manifest import DataFileContent, FileFormat, ManifestEntryStatus
from pyiceberg.serializers import FromInputFile
from pyiceberg.table import StaticTable
from pyiceberg.table.snapshots import Operation
from pyiceberg.transforms import IdentityTransform

from qcdstream.errors import InputError, warn
from qcdstream.locations import locate
from qcdstream.redaction import redact
from qcdstream.sources.files.discovery import ICEBERG_METADATA
from qcdstream.sources.files.file import File
from qcdstream.sources.formats.parquet import Bounds, bounds_of, is_date_type
from qcdstream.sources.formats.snapshot import Snapshot, SnapshotColumn, SnapshotFile, moment_of
from qcdstream.sources.formats.write_order import EXPIRED, Commit, replay

_BY_CATALOG = "Give iceberg://CATALOG/NAMESPACE.TABLE, the pyiceberg table, or its .metadata.json file."


class _WithStorageOptions(FsspecFileIO):
    """For a table that was named by its path, and so has no catalog to give it keys."""

    def __init__(self, storage_options: Mapping[str, Any]) -> None:
        super().__init__({})
        self.storage_options = storage_options

    def new_input(self, location: str) -> FsspecInputFile:
        return FsspecInputFile(*reversed(locate(location, self.storage_options)))


def from_catalog(url: str) -> Any:
    catalog, _, name = url.partition("://")[2].rstrip("/").partition("/")
    if not catalog or not name:
        raise InputError(f"{redact(url)} names no catalog and table. {_BY_CATALOG}")
    try:
        return load_catalog(catalog).load_table(name.replace("/", "."))
    except (NoSuchTableError, NoSuchNamespaceError):
        raise InputError(f"The Iceberg catalog {catalog!r} has no table {name!r}. Check the name.") from None


def open_iceberg(root: File, storage_options: Mapping[str, Any]) -> Any:
    path = root.path if root.path.endswith(".metadata.json") else _current_metadata(root)
    metadata = FromInputFile.table_metadata(FsspecInputFile(path, root.filesystem))
    return StaticTable(("table",), metadata, path, _WithStorageOptions(storage_options), NoopCatalog("none"))


def _current_metadata(root: File) -> str:
    """The path of the newest metadata file, for a table that was given by its folder and not by its catalog."""
    folder, numbered = f"{root.path}/metadata", defaultdict(list)
    names = [posixpath.basename(path) for path in root.filesystem.ls(folder, detail=False)]
    for name in names:
        if found := ICEBERG_METADATA.fullmatch(name):
            numbered[int(found[1] or found[2])].append(name)
    if "version-hint.text" in names:
        hint = root.filesystem.cat_file(f"{folder}/version-hint.text").decode().strip()
        if not hint.isdecimal():
            return f"{folder}/{hint.removesuffix('.metadata.json')}.metadata.json"
    newest = numbered[max(numbered)]
    if newest[0].startswith("v") and len(newest) == 1:  # with no catalog, taking this name is the commit
        return f"{folder}/{newest[0]}"
    if len(newest) > 1 or len(numbered.get(0, ())) > 1:
        raise InputError(
            f"Only its catalog can tell which metadata of the Iceberg table {root.name} is current. {_BY_CATALOG}"
        )
    warn(
        f"Read the Iceberg table {root.name} by its newest metadata, {newest[0]}. Only its catalog can tell "
        f"whether that was committed. {_BY_CATALOG}"
    )
    return f"{folder}/{newest[0]}"


def iceberg_files(table: Any, name: str, wanted: str | None, *, traced: bool) -> list[SnapshotFile]:
    """The data files in the order of their commits. If `traced`, each says when its rows were first written."""
    if (chosen := _choose(table, name, wanted)) is None:
        return []
    # A branch is still written to, and so has the table's present columns.
    is_branch = wanted is None or (
        wanted in table.refs() and table.refs()[wanted].snapshot_ref_type == "branch"
    )
    schema = table.schema() if is_branch else table.schemas().get(chosen.schema_id, table.schema())
    fields = [field for field in schema.fields if field.field_type.is_primitive]
    aliases = {entry.field_id: tuple(entry.names) for entry in table.name_mapping() or ()}
    kinds = schema_to_pyarrow(schema)
    columns = tuple(
        SnapshotColumn(f.name, kinds.field(f.name).type, aliases.get(f.field_id, ()), f.field_id)
        for f in fields
    )
    snapshot = Snapshot(name, str(chosen.snapshot_id), columns)
    entries = [
        entry
        for manifest in reversed(chosen.manifests(table.io))
        for entry in manifest.fetch_manifest_entry(table.io, discard_deleted=True)
    ]
    history = _history(table, chosen)
    numbers = {past.snapshot_id: number for number, past in enumerate(history)}
    # In format 1 every sequence number is 0.
    entries.sort(key=lambda entry: (entry.sequence_number or 0, numbers.get(entry.snapshot_id, EXPIRED)))
    listed = [entry.data_file for entry in entries]
    for file in listed:
        _check_readable(file, name)
    deleted = _deleted_rows(table, [file for file in listed if file.content != DataFileContent.DATA])
    paths, specs = [file.file_path for file in listed], table.specs()
    written = replay(_commits(table, history, entries), paths, name) if traced else {}
    return [
        SnapshotFile(
            *_locate(file.file_path, table.io),
            redact(file.file_path),
            snapshot=snapshot,
            bounds=_bounds(file, fields, columns),
            deleted=deleted.get(file.file_path),
            defaults=_defaults(file, fields, specs[file.spec_id]),
            written=written.get(file.file_path),
        )
        for file in listed
        if file.content == DataFileContent.DATA
    ]


def _history(table: Any, snapshot: Any) -> list[Any]:
    """The snapshot and those of its ancestors that have not expired, oldest first."""
    by_id, history = {each.snapshot_id: each for each in table.snapshots()}, [snapshot]
    while parent := by_id.get(history[-1].parent_snapshot_id):
        history.append(parent)
    return history[::-1]


def _locate(url: str, io: Any) -> tuple[Any, str]:
    if isinstance(io, _WithStorageOptions):
        return locate(url, io.storage_options)
    return locate(url, {}) if url.startswith("file:") or "://" not in url else (IcebergStorage(io), url)


def _commits(table: Any, history: list[Any], live: list[Any]) -> Iterator[Commit]:
    """The files that each snapshot added and removed.

    A `live` entry names the snapshot that added its file, so only the snapshots that removed files are opened.
    """
    added: dict[int, dict[str, Any]] = defaultdict(dict)
    removed: dict[int, dict[str, Any]] = defaultdict(dict)

    def note(files: dict[str, Any], entry: Any) -> None:
        if entry.data_file.content == DataFileContent.DATA:
            files[entry.data_file.file_path] = repr(entry.data_file.partition)

    for entry in live:
        note(added[entry.snapshot_id], entry)
    operations = [snapshot.summary and snapshot.summary.operation for snapshot in history]
    for number, snapshot in enumerate(history):
        if operations[number] == Operation.APPEND:
            continue
        manifests = snapshot.manifests(table.io)
        for manifest in manifests:
            if manifest.added_snapshot_id == snapshot.snapshot_id and manifest.deleted_files_count != 0:
                for entry in manifest.fetch_manifest_entry(table.io, discard_deleted=False):
                    if entry.status == ManifestEntryStatus.DELETED:
                        note(removed[number], entry)
        # The manifests that it replaced tell which snapshots had added the removed files.
        kept = {manifest.manifest_path for manifest in manifests}
        for manifest in history[number - 1].manifests(table.io) if number and removed[number] else ():
            if manifest.manifest_path not in kept:
                for entry in manifest.fetch_manifest_entry(table.io):
                    note(added[entry.snapshot_id], entry)
    for number, snapshot in enumerate(history):
        # Iceberg records a DELETE, an UPDATE and a MERGE alike, so any of them may have brought new rows.
        kind: Any = "compaction" if operations[number] == Operation.REPLACE else "merge"
        yield Commit(number, kind, added[snapshot.snapshot_id], removed[number])


def _choose(table: Any, name: str, wanted: str | None) -> Any:
    if wanted is None:
        return table.current_snapshot()
    if wanted in table.refs():
        found = table.snapshot_by_name(wanted)
    elif wanted.removeprefix("-").isdecimal():
        found = table.snapshot_by_id(int(wanted))
    else:
        moment = moment_of(wanted, "the id of a snapshot, a tag, a branch")
        found = table.snapshot_as_of_timestamp(int(moment.timestamp() * 1000))
    if found is None:
        newest = ", ".join(str(snapshot.snapshot_id) for snapshot in table.snapshots()[-3:])
        raise InputError(f"{name} has no snapshot {wanted!r}. Its latest are: {newest or 'none'}.")
    return found


def _check_readable(file: Any, name: str) -> None:
    if file.content == DataFileContent.EQUALITY_DELETES:
        what = "equality deletes"
    elif file.file_format != FileFormat.PARQUET:
        what = (
            "deletion vectors" if file.file_format == FileFormat.PUFFIN else f"{file.file_format.name} files"
        )
    elif file.key_metadata:
        what = "encrypted files"
    else:
        return
    raise InputError(
        f"The Iceberg table {name} has {what}, which cannot be read here. Rewrite its data files as plain "
        "Parquet, or read it with an engine that can and pass the frame."
    )


def _deleted_rows(table: Any, files: list[Any]) -> dict[str, np.ndarray]:
    parts = defaultdict(list)
    for file in files:
        with table.io.new_input(file.file_path).open() as stream:
            rows = pq.ParquetFile(stream).read(["file_path", "pos"])
        groups = rows.group_by("file_path").aggregate([("pos", "list")])
        for path, positions in zip(groups["file_path"].to_pylist(), groups["pos_list"], strict=True):
            parts[path].append(positions.values.to_numpy())
    return {path: np.unique(np.concatenate(found)) for path, found in parts.items()}


def _bounds(file: Any, fields: list[Any], columns: tuple[SnapshotColumn, ...]) -> dict[str, Bounds]:
    bounds = {}
    for field, column in zip(fields, columns, strict=True):
        sides = [(side or {}).get(field.field_id, b"") for side in (file.lower_bounds, file.upper_bounds)]
        # Four bytes are days, from before a column of dates became one of times.
        width = 4 if pa.types.is_date(column.kind) else 8
        if is_date_type(column.kind) and all(len(side) == width for side in sides):
            first, last = (from_bytes(field.field_type, side) for side in sides)
            bounds[field.name] = bounds_of(first, last, column.kind)
    return bounds


def _defaults(file: Any, fields: list[Any], spec: Any) -> dict[str, Any]:
    """Values for the columns that a file may not store: its partition's, as after Hive, or the schema's defaults."""
    partition = {
        part.source_id: file.partition[place]
        for place, part in enumerate(spec.fields)
        if isinstance(part.transform, IdentityTransform)
    }
    values = {field.name: partition.get(field.field_id, field.initial_default) for field in fields}
    return {name: value for name, value in values.items() if value is not None}


class IcebergStorage(AbstractFileSystem):
    """The storage client of an opened table, as a read-only fsspec file system whose paths are whole URLs.

    The keys and endpoint from its catalog are understood only by `pyiceberg`, so its own client reads the files.
    """

    protocol = "iceberg-table"
    cachable = False

    def __init__(self, io: Any) -> None:
        super().__init__()
        self._io = io

    @classmethod
    def _strip_protocol(cls, path: str) -> str:
        return path

    def info(self, path: str, **_: Any) -> dict[str, Any]:
        return {"name": path, "type": "file", "size": len(self._io.new_input(path))}

    def _open(self, path: str, mode: str = "rb", **_: Any) -> Any:
        return self._io.new_input(path).open()
