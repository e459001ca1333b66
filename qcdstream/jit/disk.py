"""Machine code on disk: one file for each kernel and signature, which says what it holds and has a checksum.

This stands in for numba's cache, which numbers its files through an index that has no lock, so that two first runs at
once can file one signature's code under another for good. That also fails on a file that a power cut left empty, and
does not read a folder that it cannot write to, as in most containers.
"""

import functools
import linecache
import os
import pickle
import sys
import uuid
from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numba
import xxhash
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult
from numba.core.runtime import rtsys
from numba.core.serialize import dumps

from qcdstream.jit.fallback import tell_of_no_cache
from qcdstream.jit.folders import digest_of, folders_for

_DIGEST_BYTES = 8
_NEWEST_CHECKED = (0, 68)


def _as_a_miss(method: Callable[..., Any]) -> Callable[..., Any]:
    """If numba's private interface fails us here, the kernel is simply compiled."""

    @functools.wraps(method)
    def guarded(*arguments: Any) -> Any:
        try:
            return method(*arguments)
        except Exception:
            tell_of_no_cache()
            return None

    return guarded


class KernelFiles(NullCache):
    def __init__(
        self, function: Callable[..., Any], options: object, imported: Iterable["KernelFiles"]
    ) -> None:
        """Its machine code includes that of the kernels that it calls, which may be `imported` from other modules."""
        source = Path(function.__code__.co_filename).absolute()
        linecache.checkcache(str(source))
        text = "".join(linecache.getlines(str(source), function.__globals__))
        self._name = f"{source.stem}.{function.__name__}"
        self._sources: str = digest_of([text, *sorted({files._sources for files in imported})])
        self._stamp = (self._sources, digest_of(function.__code__.co_code), numba.__version__, options)
        self.folders = folders_for(source)

    @_as_a_miss
    def folder_with(self, signature: Any, context: Any) -> Path | None:
        """Where sound code for this signature and processor is, if anywhere. Far quicker than loading it."""
        key = _key(signature, context)
        return next((folder for folder in self.folders if self._read(folder, key)), None)

    @_as_a_miss
    def load_overload(self, signature: Any, context: Any) -> Any:
        for folder in self.folders:
            if code := self._read(folder, _key(signature, context)):
                _prepare_to_link(code, context)
                return CompileResult._rebuild(context, *pickle.loads(code))
        return None

    @_as_a_miss
    def save_overload(self, signature: Any, result: Any) -> None:
        if result.library.has_dynamic_globals:  # addresses in this process
            return
        key = _key(signature, result.target_context)
        content = self._label(key) + b"\0" + dumps(result._reduce())
        for folder in self.folders:
            with suppress(
                OSError
            ):  # a full disk costs the next run time, and must not cost this one its result
                _write_whole(self._path(folder, key), xxhash.xxh3_64_digest(content) + content)
                return

    def _read(self, folder: Path, key: Any) -> bytes | None:
        with suppress(OSError):
            content = self._path(folder, key).read_bytes()
            if xxhash.xxh3_64_digest(content[_DIGEST_BYTES:]) == content[:_DIGEST_BYTES]:
                label, _, code = content[_DIGEST_BYTES:].partition(b"\0")
                if label == self._label(key):
                    return code
        return None

    def _label(self, key: Any) -> bytes:
        return repr((self._stamp, key)).encode()

    def _path(self, folder: Path, key: Any) -> Path:
        return folder / f"{self._name}.{digest_of(key)}.kernel"


def _prepare_to_link(code: bytes, context: Any) -> None:
    """`refresh` loads the whole compiler, in half a second. Finished code needs only the runtime, unless it hashes.

    A missing symbol would crash the process, so a numba that has not been checked takes the long way.
    """
    if numba.version_info.short > _NEWEST_CHECKED or b"numba_hashsecret" in code:
        context.refresh()
    else:
        rtsys.initialize(context)


def _key(signature: Any, context: Any) -> tuple:
    """The types of the arguments, the processor with its features, and the version of Python."""
    return signature, context.codegen().magic_tuple(), sys.implementation.cache_tag


def _write_whole(path: Path, content: bytes) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f"{uuid.uuid4().hex}.partial")
    try:
        partial.write_bytes(content)
        os.replace(partial, path)
    finally:
        partial.unlink(missing_ok=True)
