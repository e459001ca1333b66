"""One file of a source: its name, its format and its bytes."""

import bz2
import gzip
import io
import lzma
import os
import posixpath
import re
import shutil
import tempfile
import traceback
import weakref
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO, Any

from qcdstream.caching import cached_property
from qcdstream.errors import ChangedSourceError, InputError, QcdstreamError, StorageError, raise_alone
from qcdstream.locations import has_one_connection, in_turn, is_local, is_passing, version_of
from qcdstream.redaction import redact, reveals_secrets
from qcdstream.sources.files.foreign import refuse_foreign_bytes

_SIGNATURES = {
    b"PAR1": "parquet",
    b"ARROW1": "feather",
    b"FEA1": "feather",  # its first version
    b"\xff\xff\xff\xff": "feather",  # Arrow's stream format
    b"\x89HDF": "netcdf",
    b"CDF\x01": "netcdf3",
    b"CDF\x02": "netcdf3",
    b"CDF\x05": "netcdf3",
    b"\x93NUMPY": "npy",
    b"\xd0\xcf\x11\xe0": "excel",
    b"PK\x03\x04": "zip",
}
_BINARY_ENDINGS = (".parquet", ".feather", ".arrow", ".ipc", ".nc", ".nc4", ".h5", ".hdf5", ".npz", ".xlsx")
_TAIL_BYTES = 256


@dataclass(frozen=True)
class File:
    """A file, a member of a zip archive, a zarr store or a table's folder, on any fsspec file system."""

    filesystem: Any
    path: str
    name: str  # as messages show it
    member: str | None = None  # within a zip archive
    is_zarr: bool = False
    partitions: Mapping[str, str | None] = field(default_factory=dict)  # from folders such as date=2024-01-01
    table_format: str | None = None  # "delta" or "iceberg", for a whole table
    # Its size, time of change and last bytes when it was first opened. A list, as the class is frozen.
    _first_seen: list[tuple[int, int, bytes]] = field(default_factory=list, compare=False)

    def __repr__(self) -> str:
        """A worker logs the arguments of a task that fails, and the path may hold a secret."""
        return f"File({self.name!r})"

    @property
    def full_path(self) -> str:
        path = self.path.partition("?")[0] if "://" in self.path else self.path
        return path if self.member is None else f"{path}/{self.member}"

    @property
    def stem(self) -> str:
        return re.sub(
            r"(\.[A-Za-z]\w{1,6})?(\.(gz|bz2|xz|zst))?$", "", posixpath.basename(self.full_path), count=1
        )

    @property
    def is_packed(self) -> bool:
        """Whether the bytes must be unpacked or downloaded before they can be read in any order."""
        compressed = self.path.endswith((".gz", ".bz2", ".xz", ".zst"))
        return compressed or self.member is not None or self._copy is not None

    @cached_property
    def _copy(self) -> str | None:
        """The path of a local copy, if the server cannot serve ranges to several threads. It is deleted with this."""
        is_web = "http" in self.filesystem.protocol
        if not is_web and not has_one_connection(self.filesystem):
            return None
        if is_web:
            with self.filesystem.open(self.path, "rb") as stream, suppress(ValueError):
                if stream.seekable() and stream.size and stream.seek(stream.size - 1) and stream.read(1):
                    return None
        descriptor, path = tempfile.mkstemp(prefix="qcdstream-")
        weakref.finalize(self, Path(path).unlink, missing_ok=True)
        whole = {"block_size": 0} if is_web else {}
        with (
            open(descriptor, "wb") as copy,
            in_turn(self.filesystem),
            self.filesystem.open(self.path, "rb", **whole) as stream,
        ):
            shutil.copyfileobj(stream, copy, 2**22)
        return path

    def __getstate__(self) -> dict[str, Any]:
        """A download stays on this machine."""
        return {name: value for name, value in vars(self).items() if not (name == "_copy" and value)}

    def open_raw(self, block_size: int = 2**22) -> IO[bytes]:
        if self._copy is not None:
            return open(self._copy, "rb")
        if is_local(self.filesystem):
            return open(self.path, "rb")
        return self.filesystem.open(self.path, "rb", block_size=block_size)

    @contextmanager
    def open(self, block_size: int = 2**22) -> Iterator[IO[bytes]]:
        """The bytes, out of whatever archive or compression holds them."""
        with ExitStack() as stack:
            stack.enter_context(self.only_grown())
            stream = stack.enter_context(self.open_raw(block_size))
            if self.member is not None:
                stream = stack.enter_context(stack.enter_context(zipfile.ZipFile(stream)).open(self.member))
            yield stack.enter_context(_decompressed(stream))

    @contextmanager
    def seekable(self, block_size: int = 2**22) -> Iterator[str | IO[bytes]]:
        """What a library that reads in any order should open: the path if it is local, and else a stream."""
        if self.is_packed:
            with self.open() as stream:
                yield io.BytesIO(stream.read())
        elif is_local(self.filesystem):
            yield self.path
        else:
            with self.open_raw(block_size) as stream:
                yield stream

    def version(self) -> str | None:
        with reading(self.name):
            return version_of(self.filesystem, self.path)

    @contextmanager
    def unchanged(self, version: str | None) -> Iterator[None]:
        """As `reading`, but raise `ChangedSourceError` if the file is no longer of this `version` afterwards."""
        try:
            with reading(self.name):
                yield
        except QcdstreamError:
            if not self._has_changed(version):
                raise
        else:
            if self.version() == version:
                return
        raise_alone(self._changed())

    @contextmanager
    def only_grown(self) -> Iterator[None]:
        """Raise `ChangedSourceError` if a local file has changed since it was first opened, other than by growing."""
        if not is_local(self.filesystem) or not (self._first_seen or os.path.isfile(self.path)):
            yield
            return
        if not self._first_seen:
            status = os.stat(self.path)
            self._first_seen.append((status.st_size, status.st_mtime_ns, self._bytes_before(status.st_size)))
        size, written, tail = self._first_seen[0]
        try:
            yield
        finally:  # a change also explains a failure
            status = os.stat(self.path)
            is_same = (status.st_size, status.st_mtime_ns) == (size, written)
            if not is_same and not (status.st_size > size and self._bytes_before(size) == tail):
                raise_alone(self._changed())

    def _bytes_before(self, end: int) -> bytes:
        with open(self.path, "rb") as stream:
            stream.seek(max(0, end - _TAIL_BYTES))
            return stream.read(min(end, _TAIL_BYTES))

    def _changed(self) -> ChangedSourceError:
        return ChangedSourceError(
            f"{self.name} was changed or removed after it was opened, or a worker does not see it. "
            "Check that every worker sees the same file, and run again."
        )

    def _has_changed(self, version: str | None) -> bool:
        """Whether a change explains a failure to read. Over HTTP, absence does not: a refusal looks the same."""
        found = self.version()
        return found != version and (found is not None or "http" not in self.filesystem.protocol)

    def is_zip(self) -> bool:
        with reading(self.name), self.open(block_size=2**12) as stream:
            return stream.read(2) == b"PK"

    def kind(self) -> str:
        """The format, by the first bytes: names are often wrong or absent."""
        if self.is_zarr:
            return "zarr"
        if self.table_format:
            raise InputError(
                f"{self.name} is a Delta or Iceberg table, which only a source may be. Pass it as a data frame."
            )
        with reading(self.name), self.open(block_size=2**12) as stream:
            head = stream.read(2**9)
        kind = next((kind for signature, kind in _SIGNATURES.items() if head.startswith(signature)), "text")
        if kind == "text":
            refuse_foreign_bytes(head, self.name)
        if kind == "text" and self.full_path.lower().endswith(_BINARY_ENDINGS):
            raise InputError(
                f"{self.name} is empty, damaged or not what its name says. Save or fetch it again."
            )
        if kind == "zip" and head[30 : 30 + int.from_bytes(head[26:28], "little")].endswith(b".npy"):
            return "npy"  # by the name of its first member
        return "excel" if kind == "zip" else kind  # other archives were opened by find_files


@contextmanager
def reading(name: str, *, was_listed: bool = True) -> Iterator[None]:
    """Name the file in whatever a library raises while it reads."""
    try:
        yield
    except (QcdstreamError, MemoryError, Warning):
        raise
    except Exception as error:
        # fsspec calls any failure of a web server a missing file, and keeps the truth as its cause.
        told = error.__cause__ if isinstance(error, FileNotFoundError) and error.__cause__ else error
        reason = redact(str(told)).strip().partition("\n")[0][:300].rstrip(".") or type(error).__name__
        failure = QcdstreamError(
            f"Cannot read {name}: {reason}. Check that it is whole, and that you may read it."
        )
        if is_passing(error):
            failure = StorageError(f"Cannot read {name}: {reason}. The storage failed; run again.")
        elif was_listed and type(error) is FileNotFoundError and not error.__cause__:
            failure = ChangedSourceError(
                f"{name} was there when the source was listed, and is gone. Run again."
            )
        if "://" in name or reveals_secrets(error):
            raise_alone(failure)
        raise failure from error


@contextmanager
def reading_lazily(name: str) -> Iterator[None]:
    """As `reading`, around a computation on a lazy array. Only errors from zarr and HDF5 are the file's."""
    try:
        yield
    except Exception as error:
        modules = {frame.f_globals.get("__name__", "") for frame, _ in traceback.walk_tb(error.__traceback__)}
        if not any(module.startswith(("zarr", "numcodecs", "h5py")) for module in modules):
            raise
        with reading(name):
            raise


def _decompressed(stream: Any) -> Any:
    if not stream.seekable():
        raise OSError("it is a stream that cannot be rewound, so save it to a file first")
    head = stream.read(6)
    stream.seek(0)
    if head.startswith(b"\x1f\x8b"):
        return gzip.open(stream)
    if re.match(rb"BZh\d(1A|\x17r)", head):
        return bz2.open(stream)
    if head == b"\xfd7zXZ\x00":
        return lzma.open(stream)
    if head.startswith(b"\x28\xb5\x2f\xfd"):
        import pyarrow

        return pyarrow.CompressedInputStream(stream, "zstd")
    return stream
