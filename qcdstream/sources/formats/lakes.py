"""Delta and Iceberg tables among the sources. Their libraries are imported only when one is met."""

import os
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any
from urllib.parse import unquote

from qcdstream.errors import InputError, import_extra
from qcdstream.redaction import redact
from qcdstream.settings.input import InputOptions
from qcdstream.sources.files.discovery import find_files, is_table_handle
from qcdstream.sources.files.file import File, reading
from qcdstream.sources.series.time_range import find_time_range, needs_newest

if TYPE_CHECKING:  # opening a store must not wait for Parquet
    from qcdstream.sources.formats.snapshot import SnapshotFile


def data_files(location: Any, options: InputOptions) -> Sequence[File]:
    """As `find_files`, with the files of one snapshot in the place of each table."""
    if is_table_handle(location):
        return _snapshot_files(location, options)
    files: list[File] = []
    for found in find_files(location, options.storage_options):
        files += _snapshot_files(found, options) if found.table_format else [found]
    return files


def name_of(location: Any) -> str:
    if isinstance(location, str | os.PathLike):
        return redact(os.fspath(location))
    return (
        redact(unquote(location.table_uri)) if hasattr(location, "table_uri") else ".".join(location.name())
    )


def _snapshot_files(table: Any, options: InputOptions) -> "list[SnapshotFile]":
    """The data files of a table's folder, of its URL in a catalog, or of a library's table object."""
    is_delta = table.table_format == "delta" if isinstance(table, File) else hasattr(table, "table_uri")
    name, files = (_delta if is_delta else _iceberg)(table, options)
    if not files:
        raise InputError(f"{name} has no rows in the snapshot that was read. Give snapshot to read another.")
    # Stable, so that files whose rows are of one age keep the order in which they were listed.
    files.sort(key=lambda file: (file.written.first, file.written.last) if file.written else (0, 0))
    return _within_window(files, options)


def _needs_order(options: InputOptions) -> bool:
    return options.duplicates in ("first", "last")


def _delta(table: Any, options: InputOptions) -> "tuple[str, list[SnapshotFile]]":
    from qcdstream.sources.formats.delta import delta_files, open_delta, root_of

    root = table if isinstance(table, File) else root_of(table)
    with reading(f"the Delta table {root.name}", was_listed=False):
        if root is table or options.snapshot is not None:
            table = open_delta(root, options.snapshot, None if root is table else table)
        return root.name, delta_files(table, root, options.storage_options, traced=_needs_order(options))


def _iceberg(table: Any, options: InputOptions) -> "tuple[str, list[SnapshotFile]]":
    import_extra("pyiceberg", "iceberg", "Reading an Iceberg table")
    from qcdstream.sources.formats.iceberg import from_catalog, iceberg_files, open_iceberg

    name = table.name if isinstance(table, File) else name_of(table)
    with reading(f"the Iceberg table {name}", was_listed=False):
        if isinstance(table, File):
            table = open_iceberg(table, options.storage_options)
        elif isinstance(table, str):
            table = from_catalog(table)
        return name, iceberg_files(table, name, options.snapshot, traced=_needs_order(options))


def _within_window(files: "list[SnapshotFile]", options: InputOptions) -> "list[SnapshotFile]":
    """The files whose metadata allow a time in the window. Without a given time column, that is tested on reading."""
    time = options.time or []
    if (
        len(time) != 1
        or not any(time[0] in file.bounds for file in files)
        or options.rename
        or needs_newest(options)
    ):
        return files
    window = find_time_range(options, dates=True)
    # With none left, the reader says when the readings are.
    return [file for file in files if file.may_hold(time[0], window)] or files


def snapshots_read(items: Sequence[tuple[Any, Any]]) -> dict[str, str]:
    """The attribute that records the version of each table."""
    return {"snapshot": ", ".join(versions.values())} if (versions := _versions(items)) else {}


def check_is_pinned(items: Sequence[tuple[Any, Any]], options: InputOptions) -> None:
    if options.snapshot is not None and (count := len(_versions(items))) != 1:
        raise InputError(
            f"snapshot chooses a version of one Delta or Iceberg table, and the source has {count or 'none'}. "
            "Leave it out."
        )


def _versions(items: Sequence[tuple[Any, Any]]) -> dict[str, str]:
    files: list[Any] = [item for _, item in items if isinstance(item, File) and hasattr(item, "snapshot")]
    return {file.snapshot.table: file.snapshot.version for file in files}
