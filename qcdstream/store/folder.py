"""A folder on any fsspec file system, in which a file appears whole or not at all."""

import errno
import os
import shutil
import tempfile
import time
import uuid
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cache
from inspect import signature
from typing import Any, Self

from qcdstream.errors import InputError, QcdstreamError, StorageError, raise_alone
from qcdstream.locations import (
    http_status,
    in_turn,
    is_local,
    is_object_store,
    is_passing,
    locate,
    remove_tree,
    takes_output,
    version_of,
    without_cache,
)
from qcdstream.redaction import redact

PARTIAL = ".partial-"  # begins the name of a file or folder that is still being written

_ABSENT = (FileNotFoundError, NotADirectoryError, IsADirectoryError)
_WRONG_PLACE = (PermissionError, FileExistsError, TypeError, NotImplementedError, *_ABSENT)
_NO_HARD_LINKS = {
    *(errno.EPERM, errno.EACCES, errno.EINVAL, errno.EXDEV, errno.EMLINK),
    *(errno.ENOTSUP, errno.EOPNOTSUPP, errno.ENOSYS),
}
_PAUSES = (0.05, 0.2, 1.0, 0.0)  # seconds after each attempt to create a file that a rival is still writing


@dataclass(frozen=True)
class Folder:
    filesystem: Any
    path: str
    shown: str  # for messages: as the user gave it, without secrets

    @classmethod
    def at(cls, url: str | os.PathLike[str], storage_options: Mapping[str, Any] | None = None) -> Self:
        filesystem, path = locate(*without_cache(os.fspath(url), storage_options or {}))
        return cls(filesystem, path.rstrip("/"), redact(os.fspath(url)).rstrip("/"))

    def __truediv__(self, name: str) -> Self:
        return type(self)(self.filesystem, f"{self.path}/{name}", f"{self.shown}/{name}")

    @property
    def parent(self) -> Self:
        return type(self)(self.filesystem, self.path.rpartition("/")[0], os.path.dirname(self.shown) or ".")

    def __repr__(self) -> str:
        return self.shown

    def check_takes_output(self) -> None:
        if not takes_output(self.filesystem):
            raise InputError(
                f"Cannot write to {self}: that protocol cannot make files appear whole, or list and remove them. "
                "Write to a disk or an object store, and copy from there."
            )

    def is_file(self) -> bool:
        with self._failing("read"):
            return bool(self.filesystem.isfile(self.path))

    def names(self) -> list[str]:
        """What is directly inside, if the folder exists."""
        with self._failing("list"), suppress(FileNotFoundError, NotADirectoryError):
            paths = (path.rstrip("/") for path in self.filesystem.ls(self.path, detail=False))
            return sorted({path.rpartition("/")[2] for path in paths if path != self.path})
        return []

    def files(self) -> list[str]:
        """Every whole file below, by relative name."""
        with self._failing("list"):
            paths = _walk(self.path) if is_local(self.filesystem) else self.filesystem.find(self.path)
            names = (path[len(self.path) + 1 :] for path in paths)
            return sorted(name for name in names if name and PARTIAL not in name)

    def read(self, name: str, start: int | None = None, end: int | None = None) -> bytes | None:
        with self._failing("read"), suppress(*_ABSENT):
            options = _in_one_request(self.filesystem.__class__)
            return self.filesystem.cat_file(f"{self.path}/{name}", start=start, end=end, **options)
        return None

    def version(self, name: str) -> str | None:
        """Text that changes when the file is written again, or None if it is absent."""
        with self._failing("read"):
            return version_of(self.filesystem, f"{self.path}/{name}")

    def write(self, name: str, content: Any, *, durable: bool = False) -> None:
        path = f"{self.path}/{name}"
        with self._failing("write to"):
            if is_local(self.filesystem):
                with _written_aside(path, content, durable) as partial:
                    os.replace(partial, path)
            else:
                self._make_way(path)
                self.filesystem.pipe_file(path, bytes(content))

    def copy(self, name: str, other: Self) -> None:
        """Copy a file to another folder of the same file system."""
        with other._failing("write to"):
            self._make_way(f"{other.path}/{name}")
            self.filesystem.cp_file(f"{self.path}/{name}", f"{other.path}/{name}")

    def move(self, other: Self) -> bool:
        """Put this file in the place of `other`. False if it is not there, as when another has moved it."""
        with other._failing("write to"), suppress(FileNotFoundError):
            if not is_local(self.filesystem):
                self._make_way(other.path)
                self.filesystem.cp_file(self.path, other.path)
                self.remove()
            else:
                os.stat(self.path)
                os.makedirs(other.parent.path, exist_ok=True)
                os.replace(self.path, other.path)
            return True
        return False

    def replace(self, other: Self) -> None:
        """Rename this local folder to `other`, whose contents go once this is in place."""
        old = f"{self.path}.replaced"
        with other._failing("write to"):
            if replacing := os.path.exists(other.path):
                os.rename(other.path, old)
            try:
                os.rename(self.path, other.path)
            except OSError:
                if replacing:
                    os.rename(old, other.path)
                raise
            shutil.rmtree(old, ignore_errors=True)

    @contextmanager
    def drafted(self) -> Iterator[str]:
        """A local name to write to. The file then replaces the one at this path, whole."""
        if is_local(self.filesystem):
            with self._failing("write to", OSError), _name_beside(self.path) as draft:
                yield draft
                os.replace(draft, self.path)
        else:
            with self._failing("write to", OSError), tempfile.TemporaryDirectory() as folder:
                yield f"{folder}/draft"
                with self._failing("write to"):
                    self._make_way(self.path)
                    self.filesystem.put_file(f"{folder}/draft", self.path)

    def create(self, name: str, content: bytes) -> bool:
        """Write a file only if it is absent. Of several racing writers, exactly one is told True."""
        for pause in _PAUSES:
            with self._failing("write to"):
                if self._try_to_create(f"{self.path}/{name}", content):
                    return True
            # A request that was retried can collide with its own first attempt.
            if (found := self.read(name)) is not None:
                return found == content
            time.sleep(pause)
        raise StorageError(f"Cannot write {self / name}: another writer stays in the way. Run again.")

    def _try_to_create(self, path: str, content: bytes) -> bool:
        try:
            if is_local(self.filesystem):
                return _create_locally(path, content)
            self._make_way(path)
            self.filesystem.pipe_file(path, content, mode="create")
        except Exception as error:
            if isinstance(error, FileExistsError) or http_status(error) in (409, 412):
                return False
            raise
        return True

    def _make_way(self, path: str) -> None:
        if not is_object_store(self.filesystem) and (folder := path.rpartition("/")[0]):
            self.filesystem.makedirs(folder, exist_ok=True)

    def remove(self) -> None:
        """Remove the file or the whole folder at this path, if there is one."""
        with self._failing("remove"), suppress(FileNotFoundError):
            remove_tree(self.filesystem, self.path)

    @contextmanager
    def _failing(self, action: str, caught: type[Exception] = Exception) -> Iterator[None]:
        try:
            with in_turn(self.filesystem):
                yield
        except (QcdstreamError, MemoryError, Warning):
            raise
        except caught as error:  # each object store's client has error classes of its own
            reason = redact(getattr(error, "strerror", None) or str(error.__cause__ or error)).rstrip(".")
            is_refused = isinstance(error, _WRONG_PLACE) or http_status(error) in (400, 401, 403, 404, 405)
            failure = f"Cannot {action} {self}: {reason}."
            if (is_refused and not is_passing(error)) or getattr(error, "errno", None) == errno.EROFS:
                raise_alone(
                    QcdstreamError(f"{failure} Check the location, your access to it, and storage_options.")
                )
            raise_alone(
                StorageError(f"{failure} Earlier results are untouched; run again when that is mended.")
            )


@cache
def _in_one_request(kind: Any) -> dict[str, int]:
    """s3fs would first ask for the file's size, in case it is large enough to be fetched in parts."""
    is_s3 = kind.__module__.startswith("s3fs.")
    return (
        {"max_concurrency": 1} if is_s3 and "max_concurrency" in signature(kind._cat_file).parameters else {}
    )


def _walk(path: str) -> Iterator[str]:
    """fsspec would also look up each file's size and dates."""
    for folder, _, names in os.walk(path, followlinks=True):
        yield from (f"{folder.replace(os.sep, '/')}/{name}" for name in names)


@contextmanager
def _name_beside(path: str) -> Iterator[str]:
    folder = os.path.dirname(path)
    os.makedirs(folder, exist_ok=True)
    partial = os.path.join(folder, PARTIAL + uuid.uuid4().hex)
    try:
        yield partial
    finally:
        with suppress(FileNotFoundError):
            os.unlink(partial)


@contextmanager
def _written_aside(path: str, content: Any, durable: bool) -> Iterator[str]:
    with _name_beside(path) as partial:
        with open(partial, "wb") as file:
            file.write(content)
            if durable:
                file.flush()
                os.fsync(file.fileno())
        yield partial


def _create_locally(path: str, content: bytes) -> bool:
    """True if the file is known to be ours."""
    with _written_aside(path, content, durable=True) as partial:
        try:
            os.link(partial, path)
        except OSError as error:
            if error.errno not in _NO_HARD_LINKS:
                raise
            _create_by_renames(partial, path)
            return False
    return True


def _create_by_renames(partial: str, path: str) -> None:
    """Renaming a file overwrites, but a folder cannot replace one that holds a file: so that is the claim.

    Whoever finds a claim moves its file into place, and so a writer that was killed blocks no one.
    """
    folder, name = os.path.split(path)
    own, claim = f"{partial}.claim", os.path.join(folder, f"{PARTIAL}claim-{name}")
    os.mkdir(own)
    try:
        os.rename(partial, os.path.join(own, os.path.basename(partial)))
        try:
            os.rename(own, claim)
        except OSError:
            if not os.path.exists(claim) and not os.path.exists(path):
                raise
        with suppress(FileNotFoundError):  # another writer has finished the job
            for claimed in os.listdir(claim):
                # Asked after the listing: a claim that came too late is seen to be so.
                if not os.path.exists(path):
                    os.rename(os.path.join(claim, claimed), path)
    finally:
        shutil.rmtree(own, ignore_errors=True)
        with suppress(OSError):
            os.unlink(os.path.join(claim, os.path.basename(partial)))
        with suppress(OSError):
            os.rmdir(claim)
