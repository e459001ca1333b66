"""The places where a job writes, other than its result."""

import shutil
import tempfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from typing import Any

from qcdstream.errors import QcdstreamError
from qcdstream.execution.runner import Runner
from qcdstream.sources.tables.resources import Resources
from qcdstream.store.folder import Folder
from qcdstream.store.output import new_run_id
from qcdstream.store.visibility import check_workers_see


@dataclass
class Workspace:
    runner: Runner
    scratch_url: str | None
    storage_options: Mapping[str, Any]
    run_id: str
    before_writing: Callable[[], None]
    has_staged: bool = False  # whether the input has been copied here
    kept: set[str] = field(default_factory=set)  # the keys of the lasting blocks that the job uses
    _local_root: str | None = None
    _temporary: Folder | None = None

    def lasting(self) -> Folder | None:
        """The scratch folder, whose blocks a later run may reuse, if the job has one."""
        if self.scratch_url is None:
            return None
        self.temporary()
        return Folder.at(self.scratch_url, self.storage_options)

    def temporary(self) -> Folder:
        """A folder that every worker can reach, and that goes when the job ends."""
        if self._temporary is None:
            self.before_writing()
            if self.scratch_url is None:
                self._local_root = tempfile.mkdtemp(prefix="qcdstream-")
            folder = Folder.at(self._temporary_url, self.storage_options)
            folder.check_takes_output()
            self._temporary = folder
            check_workers_see(self.runner, self._temporary, "scratch")
        return self._temporary

    def for_tables(self) -> Resources:
        return Resources(self.runner, self._shared, self.lasting, self.kept)

    def _shared(self) -> Folder | None:
        """As `temporary`, or None where no scratch was given and the workers are on other machines."""
        try:
            return self.temporary()
        except QcdstreamError:
            if self.scratch_url is not None:
                raise
            self.clear()
            self._temporary = None
            return None

    def staging(self) -> str:
        """Where a table that is too large for memory may be put."""
        self.temporary()
        self.has_staged = True
        return _join(self._temporary_url, "table")

    @property
    def _temporary_url(self) -> str:
        return _join(self.scratch_url or str(self._local_root), self.run_id)

    def clear(self) -> None:
        if self._local_root:
            shutil.rmtree(self._local_root, ignore_errors=True)
        elif self._temporary:
            with suppress(QcdstreamError):  # it must not hide why the job ended
                self._temporary.remove()


@contextmanager
def workspace(
    runner: Runner,
    scratch_url: str | None,
    storage_options: Mapping[str, Any],
    run_id: str | None = None,
    before_writing: Callable[[], None] = lambda: None,
) -> Iterator[Workspace]:
    space = Workspace(runner, scratch_url, storage_options, run_id or new_run_id(), before_writing)
    try:
        yield space
    finally:
        space.clear()


def features_url(output_url: str) -> str:
    return _join(output_url, "features")


def _join(url: str, name: str) -> str:
    base, mark, query = url.partition("?") if "://" in url else (url, "", "")
    return f"{base.rstrip('/')}/{name}{mark}{query}"
