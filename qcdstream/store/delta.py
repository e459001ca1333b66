"""Adding a run's memberships to a Delta table, once."""

import datetime
import itertools
import re
from collections.abc import Callable, Iterator
from types import ModuleType
from typing import TYPE_CHECKING, Any

import pandas as pd
import xxhash

from qcdstream.errors import InputError, QcdstreamError, StorageError, import_extra, raise_alone, warn
from qcdstream.execution.progress import log
from qcdstream.redaction import redact
from qcdstream.store.delta_options import delta_location
from qcdstream.store.folder import Folder

if TYPE_CHECKING:
    import pyarrow as pa

LOG = "_delta_log"
_ATTEMPTS = 10
# The version of a run's transaction id, where a second id holds the hash of its rows. Earlier releases wrote 1.
_WITH_CONTENT = 2
_OURS = {"run", "exported", "series"}

Frames = Callable[[], Iterator[pd.DataFrame]]


def delta_library() -> ModuleType:
    return import_extra("deltalake", "delta", "A Delta table")


def check_takes_table(place: Folder) -> None:
    """A first export that was killed leaves data files and no log."""
    delta_library()
    names = place.names()
    is_foreign = LOG not in names and not all(re.match(r"part-\d+-.*\.parquet", name) for name in names)
    if is_foreign or place.is_file():
        raise InputError(f"{place} exists and is no Delta table. Remove it, or give another name.")


def add_run(place: Folder, frames: Frames, run: str | None) -> None:
    """Append the rows in one commit, unless the table has them. Rows of no run are named after their content."""
    delta = delta_library()
    uri, options = delta_location(place.filesystem, place.path)
    content = _digest(frames())

    def opened() -> Any:
        has_log = any(name[:1].isdigit() and name.endswith(".json") for name in (place / LOG).names())
        return delta.DeltaTable(uri, storage_options=options) if has_log else None

    try:
        table = opened()
        for _ in range(_ATTEMPTS):
            if table is None:
                table = _create(uri, options, _rows(frames, content, None, place).schema, opened)
                continue
            if (name := _name_to_add(table, run, content, place)) is None:
                log.info("%s already has these rows, so nothing is committed", place)
                return
            marks = [delta.Transaction(_mark(each), _WITH_CONTENT) for each in dict.fromkeys([name, content])]
            # The library's own retries would not look again for the run.
            commit = delta.CommitProperties(
                {"qcdstream_run": name}, max_commit_retries=0, app_transactions=marks
            )
            rows, version = _rows(frames, name, table, place), table.version()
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
        # It gives each cause on a line of its own, after a coloured arrow.
        reason = re.sub(r"\s*\n[\s↳]*", ": ", re.sub(r"\x1b\[\d+m", "", redact(str(error)).strip()))[
            :400
        ].rstrip(".")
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


def _mark(name: str) -> str:
    return f"qcdstream-{name}"


def _name_to_add(table: Any, run: str | None, content: str, place: Folder) -> str | None:
    """What the rows get as their `run`, or None if the table has them already."""
    if run is not None and not _has_rows(table, run):
        return run
    if _has_rows(table, content):
        return None
    if run is None:
        return content
    is_known = table.transaction_version(_mark(content)) is not None
    if is_known or table.transaction_version(_mark(run)) != _WITH_CONTENT:
        return None
    warn(f"{place} has run {run} with other values or columns. These rows were added as run {content}.")
    return content


def _has_rows(table: Any, name: str) -> bool:
    """A transaction id outlives a RESTORE or a DELETE, so the rows themselves are looked for."""
    import pyarrow as pa

    if table.transaction_version(_mark(name)) is None:
        return False
    quoted = name.replace("'", "''")
    # Through pyarrow, which lets other threads run while it waits for the storage.
    found = pa.RecordBatchReader.from_stream(table.scan(columns=["run"], predicate=f"run = '{quoted}'"))
    return any(batch.num_rows for batch in found)


def _rows(frames: Frames, run: str, table: Any, place: Folder) -> "pa.RecordBatchReader":
    import pyarrow as pa

    from qcdstream.store.delta_columns import as_arrow, choose_columns, converted

    known = {} if table is None else {f.name: f.type for f in pa.schema(table.schema().to_arrow())}
    if table is not None and not known.keys() >= _OURS:
        raise InputError(f"{place} is a Delta table that export did not create. Give another name.")
    now, chosen = datetime.datetime.now(datetime.UTC), choose_columns(frames(), known, str(place))
    schema = pa.schema([("run", pa.string()), ("exported", pa.timestamp("us", "UTC")), *chosen.values()])

    def batches(frame: pd.DataFrame) -> list[pa.RecordBatch]:
        columns = [converted(values, chosen[name][1]) for name, values in as_arrow(frame).items()]
        return pa.table(
            [pa.repeat(run, len(frame)), pa.repeat(now, len(frame)), *columns], schema=schema
        ).to_batches()

    return pa.RecordBatchReader.from_batches(schema, itertools.chain.from_iterable(map(batches, frames())))
