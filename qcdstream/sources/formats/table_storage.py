"""The storage client of an opened Delta or Iceberg table, as a read-only fsspec file system.

A table object carries keys and an endpoint that only its library understands. Reading its data files through that
library's own client uses exactly those, and never the environment's defaults or the job's `storage_options`.
"""

import posixpath
from functools import cached_property
from typing import Any

from fsspec import AbstractFileSystem


class IcebergStorage(AbstractFileSystem):
    """Paths are whole URLs."""

    protocol = "iceberg-table"
    cachable = False

    def __init__(self, io: Any) -> None:
        super().__init__()
        self._io = io

    @classmethod
    def _strip_protocol(cls, path: str) -> str:
        return path

    def info(self, path: str, **_: Any) -> dict[str, Any]:
        return {"name": path, "type": "file", "size": len(self._io.new_input(path))}

    def _open(self, path: str, mode: str = "rb", **_: Any) -> Any:
        return self._io.new_input(path).open()


class DeltaStorage(AbstractFileSystem):
    """Paths are whole URLs. `options` are those of `deltalake`."""

    protocol = "delta-table"
    cachable = False

    def __init__(self, root: str, options: dict[str, str] | None) -> None:
        super().__init__()
        self._root, self.options = root, options

    @classmethod
    def _strip_protocol(cls, path: str) -> str:
        return path

    @cached_property
    def _handler(self) -> Any:
        from deltalake.fs import DeltaStorageHandler

        return DeltaStorageHandler(self._root, self.options)

    def for_file(self, url: str) -> "DeltaStorage":
        """The same keys for a file of another table, as a shallow clone has them."""
        return DeltaStorage(posixpath.dirname(url), self.options)

    def _relative(self, path: str) -> str:
        return path.removeprefix(f"{self._root}/")

    def info(self, path: str, **_: Any) -> dict[str, Any]:
        with self._open(path) as stream:
            return {"name": path, "type": "file", "size": stream.size()}

    def ls(self, path: str, detail: bool = True, **_: Any) -> list[Any]:
        from pyarrow.fs import FileSelector

        found = self._handler.get_file_info_selector(FileSelector(self._relative(path)))
        files = [{"name": f"{self._root}/{file.path}", "type": "file"} for file in found if file.is_file]
        return files if detail else [file["name"] for file in files]

    def modified(self, path: str) -> Any:
        return self._handler.get_file_info([self._relative(path)])[0].mtime

    def cat_file(self, path: str, *_: Any, **__: Any) -> bytes:
        with self._open(path) as stream:
            return stream.read()

    def _open(self, path: str, mode: str = "rb", **_: Any) -> Any:
        return self._handler.open_input_file(self._relative(path))
