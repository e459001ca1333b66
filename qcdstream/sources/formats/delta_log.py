"""The commits in a Delta table's log: when each was made, and which files it replaced.

`deltalake`'s history will not do. It lists only the commits that have the optional `commitInfo`, and numbers them by
counting.
"""

import json
import posixpath
import re
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any
from urllib.parse import unquote

from qcdstream.slices import spans
from qcdstream.sources.files.file import File
from qcdstream.sources.formats.write_order import Commit
from qcdstream.store.delta import LOG

_READ_AT_ONCE = 16
Actions = list[dict[str, Any]]


def version_at(root: File, newest: int, milliseconds: float) -> int:
    """The last version that was committed by then, or -1. None counts as older than the one before it."""
    found, undated = -1, -1
    for version, actions in _commits(root, newest):
        info = _info(actions)
        if (recorded := info.get("inCommitTimestamp", info.get("timestamp"))) is None:
            # Only the file's own time is left, and copying changes that. So a later record overrules it.
            if (
                undated < 0
                and root.filesystem.modified(_path(root, version)).timestamp() * 1000 <= milliseconds
            ):
                found = version
            else:
                undated = version
        elif recorded > milliseconds:
            break
        else:
            found, undated = version, -1
    return found


def file_changes(root: File, newest: int) -> Iterator[Commit]:
    """Oldest first, as far back as the log has been kept."""
    for version, actions in _commits(root, newest):
        added, removed = (
            [action[kind] for action in actions if kind in action] for kind in ("add", "remove")
        )
        yield Commit(version, _kind(_info(actions), added), _partitions(added), _partitions(removed))


def _kind(info: dict[str, Any], added: Actions) -> Any:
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


def _info(actions: Actions) -> dict[str, Any]:
    return next((action["commitInfo"] for action in actions if "commitInfo" in action), None) or {}


def _path(root: File, version: int) -> str:
    return f"{root.path}/{LOG}/{version:020}.json"


def _commits(root: File, newest: int) -> Iterator[tuple[int, Actions]]:
    def read(version: int) -> Actions:
        lines = root.filesystem.cat_file(_path(root, version)).splitlines()
        return [json.loads(line) for line in lines if line.strip()]

    names = map(posixpath.basename, root.filesystem.ls(f"{root.path}/{LOG}", detail=False))
    versions = sorted(int(name[:20]) for name in names if re.fullmatch(r"\d{20}\.json", name))
    versions = [version for version in versions if version <= newest]
    with ThreadPoolExecutor(_READ_AT_ONCE) as pool:
        for span in spans(len(versions), _READ_AT_ONCE):
            yield from zip(versions[span], pool.map(read, versions[span]), strict=True)
