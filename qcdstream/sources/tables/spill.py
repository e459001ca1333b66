"""Where sorted readings wait: in memory, in a temporary folder, or on scratch that every worker sees."""

import itertools
import os
import tempfile
import threading
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xxhash

from qcdstream.errors import StorageError
from qcdstream.locations import is_local
from qcdstream.store.blocks import SUFFIX, LostBlockError
from qcdstream.store.folder import Folder

_MOST_INLINE_BYTES = 256


@dataclass(frozen=True)
class StoredColumns:
    """Arrays of one length: at hand, or end to end in a file."""

    length: int
    dtypes: tuple[str, ...]
    key: str = ""
    arrays: Sequence[np.ndarray] = ()

    @classmethod
    def of(cls, arrays: Sequence[np.ndarray], key: str = "") -> "StoredColumns":
        return cls(len(arrays[0]), tuple(array.dtype.str for array in arrays), key, () if key else arrays)

    @property
    def nbytes(self) -> int:
        return self.length * sum(np.dtype(dtype).itemsize for dtype in self.dtypes)


class Spill:
    def put(self, arrays: Sequence[np.ndarray]) -> StoredColumns:
        raise NotImplementedError

    def discard(self, columns: StoredColumns) -> None:
        """They will not be read again. Where a task may run twice, they stay."""

    def rows(self, columns: StoredColumns, begin: int, end: int) -> list[np.ndarray]:
        if not columns.key:
            return [array[begin:end] for array in columns.arrays]
        arrays = [np.empty(end - begin, dtype) for dtype in columns.dtypes]
        starts = itertools.accumulate((columns.length * array.itemsize for array in arrays), initial=0)
        places = [(at + begin * a.itemsize, a.view(np.uint8)) for at, a in zip(starts, arrays, strict=False)]
        if end > begin and not self._fill(columns.key, places):
            raise LostBlockError(
                f"Readings that this run sorted into {self} are gone or cut short. Run the job again."
            )
        return arrays

    def _fill(self, key: str, places: list[tuple[int, np.ndarray]]) -> bool:
        raise NotImplementedError


@dataclass(frozen=True)
class SpilledArray:
    """In the place of an index that only workers need, so that it does not travel through the client."""

    spill: Spill
    columns: StoredColumns


def set_aside(array: Any, spill: Spill) -> Any:
    is_large = isinstance(array, np.ndarray) and array.nbytes > _MOST_INLINE_BYTES
    return SpilledArray(spill, spill.put([array])) if is_large else array


def at_hand(array: np.ndarray | SpilledArray) -> np.ndarray:
    return (
        array.spill.rows(array.columns, 0, array.columns.length)[0]
        if isinstance(array, SpilledArray)
        else array
    )


class LocalSpill(Spill):
    """For the threads of one process. A context manager: leaving it removes what went to disk."""

    def __init__(self, memory_bytes: int) -> None:
        self._room, self._lock, self._numbers = memory_bytes, threading.Lock(), itertools.count()
        self._folder: tempfile.TemporaryDirectory[str] | None = None

    def __enter__(self) -> "LocalSpill":
        return self

    def __exit__(self, *_: object) -> None:
        if self._folder is not None:
            self._folder.cleanup()

    def __str__(self) -> str:
        return self._folder.name if self._folder else "memory"

    def put(self, arrays: Sequence[np.ndarray]) -> StoredColumns:
        size = sum(array.nbytes for array in arrays)
        with self._lock:
            if size <= self._room:
                self._room -= size
                return StoredColumns.of(arrays)
            self._folder = self._folder or tempfile.TemporaryDirectory(prefix="qcdstream-")
            key = str(next(self._numbers))
        try:
            with open(f"{self}/{key}", "wb") as file:
                file.writelines(map(_bytes_of, arrays))
        except OSError as error:
            raise StorageError(
                f"Cannot write to {self} while sorting a large table: {error.strerror}. "
                "Set TMPDIR to a folder with room for it."
            ) from None
        return StoredColumns.of(arrays, key)

    def discard(self, columns: StoredColumns) -> None:
        if columns.key:
            os.unlink(f"{self}/{columns.key}")
        else:
            with self._lock:
                self._room += columns.nbytes

    def _fill(self, key: str, places: list[tuple[int, np.ndarray]]) -> bool:
        return _fill_from_disk(f"{self}/{key}", places)


@dataclass(frozen=True)
class SharedSpill(Spill):
    """A file is named by the hash of its contents, so that tasks may run twice, and damage shows."""

    folder: Folder

    def __str__(self) -> str:
        return str(self.folder)

    def put(self, arrays: Sequence[np.ndarray]) -> StoredColumns:
        content = b"".join(map(_bytes_of, arrays))
        key = xxhash.xxh3_128_hexdigest(content)
        self.folder.write(key + SUFFIX, content)
        return StoredColumns.of(arrays, key)

    def is_sound(self, columns: StoredColumns) -> bool:
        return xxhash.xxh3_128_hexdigest(self.folder.read(columns.key + SUFFIX) or b"") == columns.key

    def _fill(self, key: str, places: list[tuple[int, np.ndarray]]) -> bool:
        if is_local(self.folder.filesystem):
            return _fill_from_disk(f"{self.folder.path}/{key}{SUFFIX}", places)
        for start, buffer in places:
            content = self.folder.read(key + SUFFIX, start, start + len(buffer)) or b""
            if len(content) != len(buffer):
                return False
            buffer[:] = np.frombuffer(content, np.uint8)
        return True


def _bytes_of(array: np.ndarray) -> memoryview:
    return np.ascontiguousarray(array).view(np.uint8).data


def _fill_from_disk(path: str, places: list[tuple[int, np.ndarray]]) -> bool:
    try:
        with open(path, "rb") as file:
            for start, buffer in places:
                file.seek(start)
                if file.readinto(buffer.data) != len(buffer):
                    return False
    except OSError:
        return False
    return True
