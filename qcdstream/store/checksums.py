"""Reading a file that must be as it was written."""

from typing import Any

import xxhash

from qcdstream.errors import StorageError
from qcdstream.store.folder import Folder


class DamagedResultError(StorageError):
    def __init__(self, message: str) -> None:
        advice = " Restore it, open an earlier run, or run the job again."
        super().__init__(message if message.endswith(advice) else message + advice)


def checksum(content: Any) -> str:
    return xxhash.xxh3_64_hexdigest(content)


def read_verified(folder: Folder, name: str, expected: str) -> bytes:
    content = folder.read(name)
    if content is None or checksum(content) != expected:
        raise DamagedResultError(f"{folder / name} is {'missing' if content is None else 'damaged'}.")
    return content
