"""The data files of one version of a Delta table. `deltalake` reads the log, and we read the files."""

import json
import posixpath
import re
from collections.abc import Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import Any
from urllib.parse import unquote

import numpy as np
import pyarrow as pa
from fsspec import AbstractFileSystem

from qcdstream.caching import cached_property
from qcdstream.errors import InputError
from qcdstream.locations import locate, protocols_of
from qcdstream.redaction import redact
from qcdstream.slices import spans
from qcdstream.sources.files.file import File
from qcdstream.sources.formats.parquet import Bounds, bounds_of, is_date_type
from qcdstream.sources.formats.snapshot import Snapshot, SnapshotColumn, SnapshotFile, moment_of
from qcdstream.sources.formats.write_order import Commit, replay
from qcdstream.store.delta import LOG, delta_library
from qcdstream.store.delta_options import delta_location, s3fs_options

# Any other may change what the rows of a file mean. Variants are nested, and so are left out.
_READER_FEATURES = {
    *("columnMapping", "deletionVectors", "timestampNtz", "v2Checkpoint", "vacuumProtocolCheck"),
    *("variantType", "variantType-preview"),
}
_READ_AT_ONCE = 16  # commits
Actions = list[dict[str, Any]]  # of one commit


def root_of(table: Any) -> File:
    """The folder of a `DeltaTable`, with the options that opened it."""
    uri = unquote(table.table_uri).rstrip("/")
    if uri.startswith("file:") or "://" not in uri:
        filesystem, path = locate(uri, {})
        return File(filesystem, path, path)
    # s3fs is preferred, as deltalake's own client holds the GIL while it waits for the server.
    if uri.startswith("s3") and (options := s3fs_options(_own_options(table))) is not None:
        return File(*locate(uri, {"s3": options}), redact(uri))
    return File(DeltaStorage(uri, _own_options(table)), uri, redact(uri))


def _own_options(table: Any) -> dict[str, str]:
    return dict(table._storage_options or {})  # it has no public accessor


def open_delta(root: File, snapshot: str | None, opened: Any = None) -> Any:
    """The `DeltaTable` at a version or a time, or the newest. `opened` is the one that `root` came from, if any."""
    if opened is not None:
        uri, options = opened.table_uri, _own_options(opened) or None
    else:
        uri, options = delta_location(root.filesystem, root.path)
    table = delta_library().DeltaTable(uri, storage_options=options)
    if snapshot is None:
        return table
    newest = table.version()
    if snapshot.isdecimal():
        version = int(snapshot)
    else:
        moment = moment_of(snapshot, "the number of a version").timestamp() * 1000
        version = _version_at(root, newest, moment)
    if not 0 <= version <= newest:
        raise InputError(f"{root.name} has no snapshot {snapshot!r}. Its newest version is {newest}.")
    return delta_library().DeltaTable(uri, version=version, storage_options=options)


def delta_files(
    table: Any, root: File, storage_options: Mapping[str, Any], *, traced: bool
) -> list[SnapshotFile]:
    """The data files, oldest first. If `traced`, the whole log is read to tell when the rows of each were written."""
    features = set(table.protocol().reader_features or ())
    if unknown := features - _READER_FEATURES:
        raise InputError(
            f"{root.name} uses the Delta feature {min(unknown)!r}, which cannot be read here. "
            "Read it with an engine that can and pass the frame, or export it to Parquet."
        )
    columns, partitioned = _columns(table), table.metadata().partition_columns
    stored = tuple(column for column in columns if column.name not in partitioned)
    snapshot = Snapshot(root.name, str(table.version()), stored)
    actions = pa.table(table.get_add_actions()).to_pylist()
    deleted = _deleted_rows(table) if "deletionVectors" in features else {}
    paths = [unquote(action["path"]) for action in actions]
    written = replay(_file_changes(root, table.version()), paths, root.name) if traced else {}
    files = []
    for action in sorted(actions, key=lambda action: (action["modification_time"], action["path"])):
        path = unquote(action["path"])
        if ":/" in path:  # a shallow clone points into another table
            place, name, uri = _elsewhere(path, root, storage_options), redact(path), path
        else:
            place, name = (root.filesystem, f"{root.path}/{path}"), f"{root.name.rstrip('/')}/{path}"
            uri = f"{unquote(table.table_uri).rstrip('/')}/{path}"
        rows, vector = deleted.get(uri), action.get("deletion_vector")
        if vector and vector["cardinality"] != (0 if rows is None else len(rows)):
            raise InputError(f"Cannot read the deletion vector of {name}. Purge the table's deleted rows.")
        values = {c.name: _entry(action["partition"], c) for c in columns if c.name in partitioned}
        files.append(
            SnapshotFile(
                *place,
                name,
                partitions={key: None if value is None else str(value) for key, value in values.items()},
                snapshot=snapshot,
                bounds=_bounds(action, columns, values),
                deleted=rows,
                written=written.get(path),
            )
        )
    return files


def _elsewhere(url: str, root: File, storage_options: Mapping[str, Any]) -> tuple[Any, str]:
    """The file system and path of another table's file. In the same kind of store, this table's options apply."""
    if isinstance(root.filesystem, DeltaStorage) and not url.startswith("file:"):
        return root.filesystem.for_file(url), url
    if url.partition("://")[0] in protocols_of(root.filesystem):
        return root.filesystem, root.filesystem._strip_protocol(url)
    return locate(url, storage_options)


def _columns(table: Any) -> list[SnapshotColumn]:
    mode = table.metadata().configuration.get("delta.columnMapping.mode", "none").lower()
    described = json.loads(table.schema().to_json())["fields"]
    columns = []
    for field, description in zip(pa.schema(table.schema().to_arrow()), described, strict=True):
        facts = description["metadata"]
        if not pa.types.is_nested(field.type) and description["type"] != "variant":
            name = field.name if mode == "none" else facts["delta.columnMapping.physicalName"]
            number = facts["delta.columnMapping.id"] if mode == "id" else None
            columns.append(SnapshotColumn(field.name, field.type, (name,), number))
    return columns


def _entry(values: Mapping[str, Any], column: SnapshotColumn) -> Any:
    """A partition value, under the name that the table or its files give the column."""
    return values[column.name] if column.name in values else values[column.stored_as[0]]


def _bounds(
    action: Mapping[str, Any], columns: list[SnapshotColumn], partition: Mapping[str, Any]
) -> dict[str, Bounds]:
    bounds = {}
    for column in columns:
        if is_date_type(column.kind):
            first, last = (
                partition.get(column.name) or (action.get(side) or {}).get(column.stored_as[0])
                for side in ("min", "max")
            )
            if first is not None and last is not None:
                bounds[column.name] = bounds_of(first, last, column.kind)
    return bounds


def _deleted_rows(table: Any) -> dict[str, np.ndarray]:
    return {
        unquote(uri.as_py()): np.flatnonzero(~kept.values.to_numpy(zero_copy_only=False))
        for batch in pa.RecordBatchReader.from_stream(table.deletion_vectors())
        for uri, kept in zip(batch["filepath"], batch["selection_vector"], strict=True)
    }


def _version_at(root: File, newest: int, milliseconds: float) -> int:
    """The last version that was committed by this time, or -1. No version counts as older than the one before it."""
    found, undated = -1, -1
    for version, actions in _commits(root, newest):
        info = _commit_info(actions)
        if (recorded := info.get("inCommitTimestamp", info.get("timestamp"))) is None:
            # Only the file's own time is left, and copying changes that. So a later record overrules it.
            if (
                undated < 0
                and root.filesystem.modified(_commit_path(root, version)).timestamp() * 1000 <= milliseconds
            ):
                found = version
            else:
                undated = version
        elif recorded > milliseconds:
            break
        else:
            found, undated = version, -1
    return found


def _file_changes(root: File, newest: int) -> Iterator[Commit]:
    """The files that each commit added and removed, oldest first, as far back as the log has been kept."""
    for version, actions in _commits(root, newest):
        added, removed = (
            [action[kind] for action in actions if kind in action] for kind in ("add", "remove")
        )
        yield Commit(
            version, _commit_kind(_commit_info(actions), added), _partitions(added), _partitions(removed)
        )


def _commit_kind(info: dict[str, Any], added: Actions) -> Any:
    operation = info.get("operation", "")
    if not all(file.get("dataChange", True) for file in added):
        return "compaction"
    if operation in ("DELETE", "UPDATE"):
        return "rewrite"
    # An overwrite with a predicate copies the rows that it does not match.
    replaces_all = operation == "WRITE" or "REPLACE TABLE" in operation
    return (
        "append" if replaces_all and not (info.get("operationParameters") or {}).get("predicate") else "merge"
    )


def _partitions(files: Actions) -> dict[str, Any]:
    return {unquote(file["path"]): frozenset((file.get("partitionValues") or {}).items()) for file in files}


def _commit_info(actions: Actions) -> dict[str, Any]:
    return next((action["commitInfo"] for action in actions if "commitInfo" in action), None) or {}


def _commit_path(root: File, version: int) -> str:
    return f"{root.path}/{LOG}/{version:020}.json"


def _commits(root: File, newest: int) -> Iterator[tuple[int, Actions]]:
    """Each version up to `newest` that the log still has, with its actions.

    `deltalake`'s history will not do: it lists only the commits that have the optional `commitInfo`, and numbers them
    by counting.
    """

    def read(version: int) -> Actions:
        lines = root.filesystem.cat_file(_commit_path(root, version)).splitlines()
        return [json.loads(line) for line in lines if line.strip()]

    names = map(posixpath.basename, root.filesystem.ls(f"{root.path}/{LOG}", detail=False))
    versions = sorted(int(name[:20]) for name in names if re.fullmatch(r"\d{20}\.json", name))
    versions = [version for version in versions if version <= newest]
    with ThreadPoolExecutor(_READ_AT_ONCE) as pool:
        for span in spans(len(versions), _READ_AT_ONCE):
            yield from zip(versions[span], pool.map(read, versions[span]), strict=True)


class DeltaStorage(AbstractFileSystem):
    """The storage client of an opened `DeltaTable`, as a read-only fsspec file system whose paths are whole URLs.

    The table's keys and endpoint, `options`, are understood only by `deltalake`, so its own client reads the files.
    """

    protocol = "delta-table"
    cachable = False

    def __init__(self, root: str, options: dict[str, str] | None) -> None:
        super().__init__()
        self._root, self.options = root, options

    @classmethod
    def _strip_protocol(cls, path: str) -> str:
        return path

    @cached_property
    def _handler(self) -> Any:
        from deltalake.fs import DeltaStorageHandler

        return DeltaStorageHandler(self._root, self.options)

    def for_file(self, url: str) -> "DeltaStorage":
        """The same keys for a file of another table, as a shallow clone has them."""
        return DeltaStorage(posixpath.dirname(url), self.options)

    def _relative(self, path: str) -> str:
        return path.removeprefix(f"{self._root}/")

    def info(self, path: str, **_: Any) -> dict[str, Any]:
        with self._open(path) as stream:
            return {"name": path, "type": "file", "size": stream.size()}

    def ls(self, path: str, detail: bool = True, **_: Any) -> list[Any]:
        from pyarrow.fs import FileSelector

        found = self._handler.get_file_info_selector(FileSelector(self._relative(path)))
        files = [{"name": f"{self._root}/{file.path}", "type": "file"} for file in found if file.is_file]
        return files if detail else [file["name"] for file in files]

    def modified(self, path: str) -> Any:
        return self._handler.get_file_info([self._relative(path)])[0].mtime

    def cat_file(self, path: str, *_: Any, **__: Any) -> bytes:
        with self._open(path) as stream:
            return stream.read()

    def _open(self, path: str, mode: str = "rb", **_: Any) -> Any:
        return self._handler.open_input_file(self._relative(path))
