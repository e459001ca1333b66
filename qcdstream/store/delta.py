"""Reaching a Delta table through `deltalake`, and adding a run's memberships to one."""

import datetime
import itertools
import re
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, Any

import pandas as pd
import xxhash

from qcdstream.errors import InputError, QcdstreamError, StorageError, import_extra, raise_alone
from qcdstream.execution.progress import log
from qcdstream.locations import is_local, protocols_of
from qcdstream.redaction import redact
from qcdstream.store.folder import Folder

if TYPE_CHECKING:
    import pyarrow as pa

LOG = "_delta_log"
_ATTEMPTS = 10
_OURS = {"run", "exported", "series"}
_S3_NAMES = {
    "key": "aws_access_key_id",
    "secret": "aws_secret_access_key",
    "token": "aws_session_token",
    "aws_access_key_id": "aws_access_key_id",
    "aws_secret_access_key": "aws_secret_access_key",
    "aws_session_token": "aws_session_token",
    "endpoint_url": "aws_endpoint_url",
    "region_name": "aws_region",
    "profile": "aws_profile",
    "anon": "aws_skip_signature",
}

Frames = Callable[[], Iterator[pd.DataFrame]]


def delta_library() -> ModuleType:
    return import_extra("deltalake", "delta", "A Delta table")


def delta_location(
    filesystem: Any, path: str, storage_options: Mapping[str, Any]
) -> tuple[str, dict[str, str] | None]:
    """The URI and options of a place, as `deltalake` spells them. It has a storage client of its own."""
    if is_local(filesystem):
        return Path(path).as_uri(), None
    protocols = protocols_of(filesystem)
    if not protocols & {"s3", "gs", "abfs"}:
        raise InputError(
            f"A Delta table cannot be reached by {min(protocols)}. Keep it on a disk or an object store."
        )
    given = next((storage_options[name] for name in protocols if name in storage_options), storage_options)
    if "s3" in protocols:
        given = {**given.get("client_kwargs", {}), **given}
        given = {_S3_NAMES[name]: value for name, value in given.items() if name in _S3_NAMES and value}
        if given.get("aws_endpoint_url", "").startswith("http:"):
            given["aws_allow_http"] = True
    options = {name: "true" if value is True else value for name, value in given.items()}
    return filesystem.unstrip_protocol(path), {k: v for k, v in options.items() if isinstance(v, str)}


def check_takes_table(place: Folder) -> None:
    """A first export that was killed leaves data files and no log."""
    delta_library()
    names = place.names()
    is_foreign = LOG not in names and not all(re.match(r"part-\d+-.*\.parquet", name) for name in names)
    if is_foreign or place.is_file():
        raise InputError(f"{place} exists and is no Delta table. Remove it, or give another name.")


def add_run(place: Folder, storage_options: Mapping[str, Any], frames: Frames, run: str | None) -> None:
    """Append the rows in one commit, unless the table has them. Rows of no run are named after their content."""
    delta = delta_library()
    uri, options = delta_location(place.filesystem, place.path, storage_options)
    run = run or _digest(frames())
    mark = f"qcdstream-{run}"
    # The library's own retries would not look again for the run.
    commit = delta.CommitProperties(
        {"qcdstream_run": run}, max_commit_retries=0, app_transactions=[delta.Transaction(mark, 1)]
    )

    def opened() -> Any:
        has_log = any(name[:1].isdigit() and name.endswith(".json") for name in (place / LOG).names())
        return delta.DeltaTable(uri, storage_options=options) if has_log else None

    try:
        table = opened()
        for _ in range(_ATTEMPTS):
            if table is not None and table.transaction_version(mark) is not None:
                log.info("%s already has run %s, so nothing is committed", place, run)
                return
            if table is None:
                table = _create(uri, options, _rows(frames(), run, None, place).schema, opened)
                continue
            rows, version = _rows(frames(), run, table, place), table.version()
            try:
                delta.write_deltalake(
                    table, rows, mode="append", schema_mode="merge", commit_properties=commit
                )
            except delta.exceptions.DeltaError:
                if (table := opened()).version() == version:
                    raise
            else:
                return
    except (QcdstreamError, MemoryError, Warning):
        raise
    except Exception as error:  # the library raises plain exceptions too
        reason = redact(str(error)).strip().partition("\n")[0][:300].rstrip(".")
        kind = StorageError if isinstance(error, OSError) else QcdstreamError
        raise_alone(kind(f"Cannot write to the Delta table {place}: {reason}. No rows were added."))
    raise StorageError(f"Other writers keep getting ahead in {place}. Run again.")


def _create(uri: str, options: dict[str, str] | None, schema: "pa.Schema", opened: Callable[[], Any]) -> Any:
    """Empty, so that jobs that race to create it then commit against the same table."""
    delta = delta_library()
    try:
        once = delta.CommitProperties(max_commit_retries=0)
        return delta.DeltaTable.create(uri, schema, storage_options=options, commit_properties=once)
    except delta.exceptions.DeltaError:
        if (table := opened()) is None:
            raise
        return table


def _digest(frames: Iterator[pd.DataFrame]) -> str:
    digest = xxhash.xxh3_64()
    for frame in frames:
        digest.update(repr(list(frame)).encode())
        digest.update(pd.util.hash_pandas_object(frame, index=False).to_numpy().tobytes())
    return f"#{digest.hexdigest()}"  # sorts before the id of any run


def _rows(frames: Iterator[pd.DataFrame], run: str, table: Any, place: Folder) -> "pa.RecordBatchReader":
    import pyarrow as pa

    known = {} if table is None else {f.name: f.type for f in pa.schema(table.schema().to_arrow())}
    if table is not None and not known.keys() >= _OURS:
        raise InputError(f"{place} is a Delta table that export did not create. Give another name.")
    now = datetime.datetime.now(datetime.UTC)

    def converted(frame: pd.DataFrame) -> pa.Table:
        frame = frame.rename(columns={name: f"input_{name}" for name in frame if name in _OURS - {"series"}})
        rows = pa.Table.from_pandas(frame.astype({"series": str}), preserve_index=False)
        columns = {"run": pa.repeat(run, len(rows)), "exported": pa.repeat(now, len(rows))}
        for name, column in zip(rows.column_names, rows.columns, strict=True):
            try:
                columns[name] = column.cast(known.get(name, _delta_type(column.type)))
            except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
                raise InputError(
                    f"The values of {name!r} do not fit that column of {place}. Give a new table."
                ) from None
        return pa.table(columns)

    first = converted(next(frames))
    tables = itertools.chain([first], (converted(frame).cast(first.schema) for frame in frames))
    return pa.RecordBatchReader.from_batches(first.schema, (b for t in tables for b in t.to_batches()))


def _delta_type(kind: "pa.DataType") -> "pa.DataType":
    import pyarrow as pa

    if pa.types.is_timestamp(kind):
        return pa.timestamp("us", "UTC")  # times with no zone need a feature that many engines lack
    if pa.types.is_unsigned_integer(kind):
        return pa.int64()
    return pa.string() if pa.types.is_null(kind) or pa.types.is_large_string(kind) else kind
