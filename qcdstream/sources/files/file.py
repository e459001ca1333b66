"""One file of a source: its name, its format and its bytes."""

import bz2
import gzip
import lzma
import posixpath
import re
import shutil
import tempfile
import traceback
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field
from functools import cached_property
from typing import IO, Any

from qcdstream.errors import InputError, QcdstreamError
from qcdstream.redaction import redact

_SIGNATURES = {
    b"PAR1": "parquet",
    b"ARROW1": "feather",
    b"FEA1": "feather",  # its first version
    b"\xff\xff\xff\xff": "feather",  # Arrow's stream format
    b"\x89HDF": "netcdf",
    b"CDF\x01": "netcdf3",
    b"CDF\x02": "netcdf3",
    b"\x93NUMPY": "npy",
    b"\xd0\xcf\x11\xe0": "excel",
    b"PK\x03\x04": "zip",
}
_BINARY_ENDINGS = (".parquet", ".feather", ".arrow", ".ipc", ".nc", ".nc4", ".npz", ".xlsx")


@dataclass(frozen=True)
class File:
    filesystem: Any
    path: str
    name: str  # as messages show it
    member: str | None = None  # within a zip archive
    is_zarr: bool = False
    partitions: Mapping[str, str | None] = field(default_factory=dict)  # from folders such as date=2024-01-01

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
    def _copy(self) -> IO[bytes] | None:
        """A download, from a web server that will not serve part of a file. It goes with this object."""
        if "http" not in self.filesystem.protocol:
            return None
        with self.filesystem.open(self.path, "rb") as stream, suppress(ValueError):
            if stream.seekable() and stream.size and stream.seek(stream.size - 1) and stream.read(1):
                return None
        copy = tempfile.NamedTemporaryFile(prefix="qcdstream-")  # noqa: SIM115
        with self.filesystem.open(self.path, "rb", block_size=0) as stream:
            shutil.copyfileobj(stream, copy)
        copy.flush()
        return copy

    def open_raw(self, block_size: int = 2**22) -> IO[bytes]:
        if self._copy is not None:
            return open(self._copy.name, "rb")
        return self.filesystem.open(self.path, "rb", block_size=block_size)

    @contextmanager
    def open(self, block_size: int = 2**22) -> Iterator[IO[bytes]]:
        """The bytes, out of whatever archive or compression holds them."""
        with ExitStack() as stack:
            stream = stack.enter_context(self.open_raw(block_size))
            if self.member is not None:
                stream = stack.enter_context(stack.enter_context(zipfile.ZipFile(stream)).open(self.member))
            yield stack.enter_context(_decompressed(stream))

    def kind(self) -> str:
        """The format, by the first bytes: names are often wrong or absent."""
        if self.is_zarr:
            return "zarr"
        with reading(self.name), self.open(block_size=2**12) as stream:
            head = stream.read(8)
        kind = next((kind for signature, kind in _SIGNATURES.items() if head.startswith(signature)), "text")
        if kind == "text" and self.full_path.lower().endswith(_BINARY_ENDINGS):
            raise InputError(
                f"{self.name} is empty, damaged or not what its name says. Save or fetch it again."
            )
        return "excel" if kind == "zip" else kind  # other archives were opened by find_files


@contextmanager
def reading(name: str) -> Iterator[None]:
    """Name the file in whatever a library raises while it reads."""
    try:
        yield
    except (QcdstreamError, MemoryError, Warning):
        raise
    except Exception as error:
        reason = redact(str(error)).strip().partition("\n")[0][:300].rstrip(".") or type(error).__name__
        raise QcdstreamError(
            f"Cannot read {name}: {reason}. Check that it is whole, and that you may read it."
        ) from error


@contextmanager
def reading_lazily(name: str) -> Iterator[None]:
    """As `reading`, around work of which reading is only a part: faults in the rest stay what they are."""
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
