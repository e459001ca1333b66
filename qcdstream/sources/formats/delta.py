"""The data files of one version of a Delta table. `deltalake` reads the log, and we read the files."""

import json
from collections.abc import Mapping
from typing import Any
from urllib.parse import unquote

import numpy as np
import pyarrow as pa

from qcdstream.errors import InputError
from qcdstream.locations import locate, protocols_of
from qcdstream.redaction import redact
from qcdstream.sources.files.file import File
from qcdstream.sources.formats.delta_log import file_changes, version_at
from qcdstream.sources.formats.parquet import Bounds, bounds_of, is_time
from qcdstream.sources.formats.snapshot import Snapshot, SnapshotColumn, SnapshotFile, moment_of
from qcdstream.sources.formats.table_storage import DeltaStorage
from qcdstream.sources.formats.write_order import replay
from qcdstream.store.delta import delta_library
from qcdstream.store.delta_options import delta_location, s3fs_options

# Any other may change what the rows of a file mean. Variants are nested, and so are left out.
_READER_FEATURES = {
    *("columnMapping", "deletionVectors", "timestampNtz", "v2Checkpoint", "vacuumProtocolCheck"),
    *("variantType", "variantType-preview"),
}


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
    """`opened` is the `DeltaTable` that `root` came from, if any."""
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
        version = version_at(root, newest, moment)
    if not 0 <= version <= newest:
        raise InputError(f"{root.name} has no snapshot {snapshot!r}. Its newest version is {newest}.")
    return delta_library().DeltaTable(uri, version=version, storage_options=options)


def delta_files(
    table: Any, root: File, storage_options: Mapping[str, Any], *, traced: bool
) -> list[SnapshotFile]:
    """Oldest file first. If `traced`, the whole log is read to tell when the rows of each were written."""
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
    written = replay(file_changes(root, table.version()), paths, root.name) if traced else {}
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
    """A file of another table in the same kind of store is read with the options of this one."""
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
        if is_time(column.kind):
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
