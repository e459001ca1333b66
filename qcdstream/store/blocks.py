"""Blocks of arrays on scratch storage, each with a checksum."""

import io
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np
import xxhash
from numpy.lib import format as npy

from qcdstream._version import __version__
from qcdstream.errors import StorageError
from qcdstream.store.folder import Folder

SUFFIX = ".block"
_DIGEST_BYTES = 8


class LostBlockError(StorageError):
    pass


@cache
def code_digest(*more: str) -> str:
    """Names the code that computes blocks, so that a block is reused only by code that would compute the same.

    The version alone will not do: it is the same for every commit between two releases. `more` adds packages.
    """
    package = Path(__file__).parents[1]
    modules = {package / name for name in ("pipeline/encode.py", "store/blocks.py")}
    modules |= {module for name in ("features", "jit", *more) for module in package.glob(f"{name}/**/*.py")}
    digest = xxhash.xxh3_64(f"{__version__} numpy {np.__version__}".encode())
    for module in sorted(filter(Path.is_file, modules), key=Path.as_posix):
        digest.update(module.read_bytes().replace(b"\r\n", b"\n"))
    return digest.hexdigest()


@dataclass(frozen=True)
class BlockStore:
    folder: Folder

    def save(self, key: str, *arrays: np.ndarray) -> None:
        buffer = io.BytesIO()
        for array in arrays:
            np.save(buffer, np.ascontiguousarray(array), allow_pickle=False)
        buffer.write(xxhash.xxh3_64_digest(buffer.getbuffer()))
        self.folder.write(key + SUFFIX, buffer.getvalue())

    def find(self, key: str) -> list[np.ndarray] | None:
        """The arrays, unless the block is absent or damaged."""
        content = self.folder.read(key + SUFFIX) or b""
        if xxhash.xxh3_64_digest(memoryview(content)[:-_DIGEST_BYTES]) != content[-_DIGEST_BYTES:]:
            return None
        buffer, writable, arrays = io.BytesIO(content), bytearray(content), []
        while buffer.tell() < len(content) - _DIGEST_BYTES:
            arrays.append(_next_array(buffer, writable))
        return arrays

    def load(self, key: str) -> list[np.ndarray]:
        if (arrays := self.find(key)) is None:
            raise LostBlockError(
                f"A block that this run wrote to {self.folder} is gone or damaged. "
                "Check that every worker sees the same scratch folder, and run again."
            )
        return arrays


def _next_array(buffer: io.BytesIO, content: bytearray) -> np.ndarray:
    """A view of the `content` that the buffer reads, where `np.load` would copy it piece by piece."""
    is_first_version = npy.read_magic(buffer) == (1, 0)
    shape, _, dtype = (npy.read_array_header_1_0 if is_first_version else npy.read_array_header_2_0)(buffer)
    array = np.ndarray(shape, dtype, content, buffer.tell())
    buffer.seek(array.nbytes, io.SEEK_CUR)
    return array
