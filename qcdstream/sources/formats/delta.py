"""The data files of one version of a Delta table. `deltalake` reads the log, and we read the files."""

import json
from collections.abc import Mapping
from typing import Any
from urllib.parse import unquote

import numpy as np
import pyarrow as pa

from qcdstream.errors import InputError
from qcdstream.locations import locate
from qcdstream.redaction import redact
from qcdstream.sources.files.file import File
from qcdstream.sources.formats.snapshot import (
    Bounds,
    Snapshot,
    SnapshotColumn,
    SnapshotFile,
    bounds_of,
    is_time,
    moment_of,
)
from qcdstream.store.delta import delta_library, delta_location

# Any other may change what the rows of a file mean. Variants are nested, and so are left out.
_READER_FEATURES = {
    *("columnMapping", "deletionVectors", "timestampNtz", "v2Checkpoint", "vacuumProtocolCheck"),
    *("variantType", "variantType-preview"),
}


def open_delta(root: File, snapshot: str | None, storage_options: Mapping[str, Any]) -> Any:
    uri, options = delta_location(root.filesystem, root.path, storage_options)
    table = delta_library().DeltaTable(uri, storage_options=options)
    if snapshot is None:
        return table
    newest = table.version()
    if snapshot.isdecimal():
        version = int(snapshot)
    else:
        moment = moment_of(snapshot, "the number of a version").timestamp() * 1000
        versions = (commit["version"] for commit in table.history() if commit["timestamp"] <= moment)
        version = max(versions, default=-1)
    if not 0 <= version <= newest:
        raise InputError(f"{root.name} has no snapshot {snapshot!r}. Its newest version is {newest}.")
    return delta_library().DeltaTable(uri, version=version, storage_options=options)


def delta_files(table: Any, root: File, storage_options: Mapping[str, Any]) -> list[SnapshotFile]:
    """In the order in which they were written."""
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
    files = []
    for action in sorted(actions, key=lambda action: (action["modification_time"], action["path"])):
        path = unquote(action["path"])
        if ":/" in path:  # a shallow clone points into another table
            place, name, uri = locate(path, storage_options), redact(path), path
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
            )
        )
    return files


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
