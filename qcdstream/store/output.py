"""An output location: its runs, and the commits that make them exist."""

import json
import re
import threading
import uuid
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any

from qcdstream.errors import InputError, QcdstreamError, StorageError, warn
from qcdstream.locations import is_local, is_object_store
from qcdstream.schema import FORMAT_VERSION
from qcdstream.store.checksums import DamagedResultError
from qcdstream.store.folder import PARTIAL, Folder

Commit = dict[str, Any]

STORE = "result.zarr"
MANIFEST = "manifest.json"
RUN_ID = r"\d{8}T\d{6}Z-[0-9a-f]{8}"
_RUN_TIME = "%Y%m%dT%H%M%SZ"
_COMMIT_NAME = r"\d{8}\.json"
_OWN_NAMES = {"runs": RUN_ID, "commits": _COMMIT_NAME, "features": rf"[0-9a-f]{{32}}\.block|{RUN_ID}"}
_LITTER = (PARTIAL, ".DS_Store", "lost+found")
_HEARTBEAT = "heartbeat"
_HEARTBEAT_SECONDS = 60


@dataclass(frozen=True)
class Output:
    folder: Folder

    def check_ownership(self) -> None:
        """Refuse a place that holds someone else's files. Files that join an existing output do no harm."""
        self.folder.check_takes_output()
        if self.folder.is_file():
            raise InputError(f"The output {self.folder} is a file. Give a new or empty folder.")
        for sequence in reversed(self.sequences()):
            with suppress(DamagedResultError):
                if self.commit(sequence):
                    return
        names = self.folder.names()
        foreign = [name for name in names if name not in _OWN_NAMES and not name.startswith(_LITTER)]
        for name in _OWN_NAMES.keys() & names:
            inside = (item for item in (self.folder / name).names() if not item.startswith(_LITTER))
            foreign += [f"{name}/{item}" for item in inside if not re.fullmatch(_OWN_NAMES[name], item)]
        if foreign:
            raise InputError(
                f"The output {self.folder} holds files that are not qcdstream's, such as {foreign[0]!r}. "
                "Give a new or empty folder."
            )

    def sequences(self) -> list[int]:
        names = (self.folder / "commits").names()
        return sorted(int(name.removesuffix(".json")) for name in names if re.fullmatch(_COMMIT_NAME, name))

    def commit_file(self, sequence: int) -> Folder:
        return self.folder / "commits" / _commit_name(sequence)

    def commit(self, sequence: int) -> Commit | None:
        """None if it has been pruned."""
        content = (self.folder / "commits").read(_commit_name(sequence))
        if content is None:
            return None
        try:
            commit = json.loads(content)
            check_format(commit["format_version"], self.folder)
            if re.fullmatch(RUN_ID, commit["run"]) and commit["sequence"] == sequence and commit["manifest"]:
                return commit
        except (ValueError, KeyError, TypeError):
            pass
        raise DamagedResultError(f"{self.commit_file(sequence)} is damaged.")

    def commits(self) -> list[Commit]:
        """The readable ones, oldest first."""
        commits: list[Commit] = []
        for sequence in self.sequences():
            try:
                commits += filter(None, [self.commit(sequence)])
            except DamagedResultError:
                warn(f"{self.commit_file(sequence)} is damaged, and is skipped.")
        return commits

    def latest(self) -> Commit:
        while sequences := self.sequences():
            if commit := self.commit(sequences[-1]):
                return commit
            if sequences == self.sequences():  # so it was not pruned meanwhile
                raise DamagedResultError(f"{self.commit_file(sequences[-1])} is damaged.")
        raise InputError(f"{self.folder} holds no committed result. Give the output of a finished job.")

    def run_folder(self, run_id: str) -> Folder:
        return self.folder / "runs" / run_id

    def last_sign_of_life(self, run_id: str) -> datetime:
        try:
            return datetime.fromisoformat((self.run_folder(run_id).read(_HEARTBEAT) or b"").decode())
        except ValueError:
            return datetime.strptime(run_id.partition("-")[0], _RUN_TIME).replace(tzinfo=UTC)


def check_format(version: int, where: Folder) -> None:
    if version > FORMAT_VERSION:
        raise QcdstreamError(
            f"{where} has format_version {version}, and this qcdstream reads up to {FORMAT_VERSION}. "
            "Upgrade qcdstream."
        )


def new_run_id() -> str:
    return f"{datetime.now(UTC):{_RUN_TIME}}-{uuid.uuid4().hex[:8]}"


def _commit_name(sequence: int) -> str:
    return f"{sequence:08d}.json"


class PrunedRunError(StorageError):
    pass


class Run:
    """A run in progress. Its heartbeat tells `prune` to leave it alone."""

    def __init__(self, output: Output, run_id: str) -> None:
        self.output = output
        self.id = run_id
        self.folder = output.run_folder(run_id)
        self._may_be_committed = False
        self._ended = threading.Event()
        self._heart = threading.Thread(target=self._keep_beating, daemon=True)

    def begin(self) -> None:
        if not self._heart.is_alive():
            self._beat()
            self._heart.start()
            if not self._settles_races():
                warn(
                    f"{self.output.folder} cannot be relied on to create a file only if it is absent, so of two "
                    "jobs that commit at once, one may be lost. Run one job at a time."
                )

    def commit(self, sequence: int, details: dict[str, Any]) -> Commit | None:
        """None if another job took this place in the sequence first."""
        commit = {
            "format_version": FORMAT_VERSION,
            "sequence": sequence,
            "run": self.id,
            "committed": datetime.now(UTC).isoformat(timespec="seconds"),
            **details,
        }
        self._check_was_not_pruned()
        self._may_be_committed = True  # a write that reports failure may still have landed
        content = json.dumps(commit, indent=1).encode()
        self._may_be_committed = (self.output.folder / "commits").create(_commit_name(sequence), content)
        if not self._may_be_committed:
            return None
        try:
            self._check_was_not_pruned()
        except PrunedRunError:
            self.output.commit_file(sequence).remove()
            self._may_be_committed = False
            raise
        return commit

    def end(self) -> None:
        self._ended.set()
        if self._heart.is_alive():
            self._heart.join()
            if not self._may_be_committed:
                with suppress(QcdstreamError):  # `prune` collects what is left
                    self.folder.remove()

    def _settles_races(self) -> bool:
        """Some servers that speak S3 ignore the condition, so it is tried on a file that is there."""
        if is_local(self.folder.filesystem):
            return True
        return is_object_store(self.folder.filesystem) and not self.folder.create(_HEARTBEAT, b"")

    def _check_was_not_pruned(self) -> None:
        """A job that stood still for an hour looked dead. `prune` takes the manifest first, then looks for a commit."""
        manifest = self.folder.read(MANIFEST)
        if manifest is None or json.loads(manifest)["checksums"].keys() - (self.folder / STORE).files():
            raise PrunedRunError(
                f"{self.folder} was removed before it was committed, as prune does to a job that shows no life for "
                "an hour. Earlier results are untouched; run the job again."
            )

    def _beat(self) -> None:
        self.folder.write(_HEARTBEAT, datetime.now(UTC).isoformat().encode())

    def _keep_beating(self) -> None:
        while not self._ended.wait(_HEARTBEAT_SECONDS):
            with suppress(QcdstreamError):
                self._beat()
