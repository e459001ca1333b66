"""How kernels are compiled, and kept on disk."""

import os
import pickle
import uuid
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numba
import xxhash
from numba.core.caching import FunctionCache
from numba.core.serialize import dumps

# Sums may be reordered, so that they vectorise. NaN and infinity keep their meaning.
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": {"reassoc", "contract", "nsz"}}
_DIGEST_BYTES = 8


def kernel(function: Callable[..., Any]) -> Any:
    """Compile `function` on first use, and keep the machine code on disk if any folder will take it."""
    compiled = numba.njit(**_OPTIONS)(function)
    with suppress(RuntimeError):  # neither the install folder nor the user's cache is writable
        compiled._cache = _KernelCache(function)
    return compiled


class _KernelCache(FunctionCache):
    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        stamp = (self._impl.locator.get_source_stamp(), numba.__version__, sorted(_OPTIONS["fastmath"]))
        self._cache_file = _KernelFiles(Path(self.cache_path), self._impl.filename_base, stamp)

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(OSError):  # a full disk costs the next run time, and must not cost this one its result
            super().save_overload(sig, data)


class _KernelFiles:
    """One file for each signature, which says what it holds and has a checksum.

    numba numbers its files through an index that has no lock, so two first runs at once can file one signature's code
    under another for good. It also fails on a file that a power cut left empty.
    """

    def __init__(self, folder: Path, name: str, stamp: Any) -> None:
        self._folder, self._name, self._stamp = folder, name, stamp

    def load(self, key: Any) -> Any:
        with suppress(OSError):
            content = self._path(key).read_bytes()
            if xxhash.xxh3_64_digest(content[_DIGEST_BYTES:]) == content[:_DIGEST_BYTES]:
                label, _, data = content[_DIGEST_BYTES:].partition(b"\0")
                if label == self._label(key):
                    return pickle.loads(data)
        return None

    def save(self, key: Any, data: Any) -> None:
        content = self._label(key) + b"\0" + dumps(data)
        partial = self._folder / f"{uuid.uuid4().hex}.partial"
        try:
            partial.write_bytes(xxhash.xxh3_64_digest(content) + content)
            os.replace(partial, self._path(key))
        finally:
            partial.unlink(missing_ok=True)

    def flush(self) -> None:
        for path in self._folder.glob(f"{self._name}.*.kernel"):
            path.unlink(missing_ok=True)

    def _label(self, key: Any) -> bytes:
        return repr((self._stamp, key)).encode()

    def _path(self, key: Any) -> Path:
        return self._folder / f"{self._name}.{xxhash.xxh3_64_hexdigest(repr(key).encode())}.kernel"
