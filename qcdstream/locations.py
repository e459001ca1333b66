"""Paths and URLs, through fsspec, and what each protocol can be relied on for."""

import errno
import glob
import os
import re
import threading
from collections.abc import Mapping
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import fsspec
from fsspec.implementations.local import LocalFileSystem

from qcdstream.errors import QcdstreamError, StorageError, causes, import_extra
from qcdstream.redaction import redact

# These have no folders. A file appears whole, and can be created only if it is absent.
_OBJECT_STORES = {"s3", "s3a", "gs", "gcs", "abfs", "az", "memory"}
# Names of one store. A table that Spark wrote gives its files as s3a://, whatever the user called the table.
_SYNONYMS = (("s3", "s3a", "s3n"), ("gs", "gcs"), ("az", "abfs", "abfss"))
# These have one connection, which threads cannot share.
_ONE_CONNECTION = {"ftp", "sftp", "ssh"}
_NO_OUTPUT = {"http", "https", "zip", "tar", "libarchive", "reference", "data", *_ONE_CONNECTION}
_CACHES = re.compile(r"^((simplecache|filecache|blockcache|cached)::)+")
_VERSION_KEYS = ("size", "mtime", "modify", "created", "etag", "lastmodified", "last-modified", "generation")
_PASSING_CODES = {
    getattr(errno, name, None)
    for name in ("EIO", "EBUSY", "EAGAIN", "ESTALE", "ENOSPC", "EDQUOT", "EMFILE", "ENFILE", "EREMOTEIO")
} - {None} | {errno.ENETDOWN, errno.ENETUNREACH, errno.EHOSTDOWN, errno.EHOSTUNREACH}
# By name, as the clients of aiohttp, botocore, requests and Azure may not be installed.
_PASSING_CLASSES = re.compile(
    r".*(Connection|Timeout|IncompleteRead|Payload|HTTPClient|ServiceRequest|ServiceResponse)Error|error_temp"
)
_connection = threading.RLock()


def locate(url: str | os.PathLike[str], storage_options: Mapping[str, Any]) -> tuple[Any, str]:
    """The file system that holds `url`, and the path within it.

    Options apply to every remote location, unless they are grouped by protocol: `{"s3": {...}}`.
    """
    url = os.fspath(url)
    protocol = fsspec.utils.get_protocol(url)
    if protocol in ("file", "local"):
        return fsspec.core.url_to_fs(url)
    if protocol in _SYNONYMS[0]:
        import_extra("s3fs", "s3", "Access to S3")
    grouped = all(name in fsspec.available_protocols() for name in storage_options)
    options = storage_options
    if grouped and "::" not in url:
        names = (protocol, *next((family for family in _SYNONYMS if protocol in family), ()))
        options = next((storage_options[name] for name in names if name in storage_options), {})
    if protocol == "s3n":  # Hadoop's oldest name for it, which fsspec lacks
        url = url.replace("s3n", "s3", 1)
    # A cached listing would hide what another job has committed since. SFTP keeps none, and takes no such option.
    fresh = {"skip_instance_cache": True} if protocol in _ONE_CONNECTION else {"use_listings_cache": False}
    try:
        return fsspec.core.url_to_fs(url, **{**fresh, **options})
    except Exception as error:  # some file systems connect at once
        kind = StorageError if is_passing(error) else QcdstreamError
        raise kind(f"Cannot open {redact(url)}: {redact(str(error))}") from None


def without_cache(url: str, storage_options: Mapping[str, Any]) -> tuple[str, Mapping[str, Any]]:
    """What lies behind `simplecache::` and its like, which serve stale files and overwrite present ones."""
    bare = _CACHES.sub("", url)
    if bare == url:
        return url, storage_options
    return bare, {
        name: value for name, value in storage_options.items() if name in fsspec.available_protocols()
    }


def protocols_of(filesystem: Any) -> set[str]:
    return {filesystem.protocol} if isinstance(filesystem.protocol, str) else set(filesystem.protocol)


def is_local(filesystem: Any) -> bool:
    return isinstance(filesystem, LocalFileSystem)


def is_object_store(filesystem: Any) -> bool:
    return bool(protocols_of(filesystem) & _OBJECT_STORES)


def takes_output(filesystem: Any) -> bool:
    """Whether many files can be written at once, listed and removed."""
    return not protocols_of(filesystem) & _NO_OUTPUT


def has_one_connection(filesystem: Any) -> bool:
    return bool(protocols_of(filesystem) & _ONE_CONNECTION)


def in_turn(filesystem: Any) -> AbstractContextManager[Any]:
    """Makes threads take turns, where the file system needs that."""
    return _connection if has_one_connection(filesystem) else nullcontext()


def version_of(filesystem: Any, path: str) -> str | None:
    """Text that changes when the file is written again, or None if there is no such file."""
    try:
        if is_local(filesystem):
            status = os.stat(path)
            return f"{status.st_size} {status.st_mtime_ns}"
        with in_turn(filesystem):
            facts = {name.lower(): value for name, value in filesystem.info(path).items()}
    except (FileNotFoundError, NotADirectoryError) as error:
        if error.__cause__ and is_passing(error):  # over HTTP, every failure is called a missing file
            raise
        return None
    return " ".join(str(facts[name]) for name in _VERSION_KEYS if name in facts)


def http_status(error: BaseException) -> int | None:
    """The server's answer behind an error, if there was one."""
    for cause in causes(error):
        response = getattr(cause, "response", None)
        if isinstance(response, Mapping):  # botocore
            return response.get("ResponseMetadata", {}).get("HTTPStatusCode")
        for name in ("status", "status_code", "code"):
            if isinstance(status := getattr(cause, name, None), int) and 400 <= status < 600:
                return status
    return None


def is_passing(error: BaseException) -> bool:
    """Whether the fault lies with the storage or the network, so that a retry may cure it."""
    if (status := http_status(error)) is not None and status >= 400:
        return status >= 500 or status in (408, 409, 412, 429)
    return any(
        isinstance(cause, ConnectionError | TimeoutError)
        or (isinstance(cause, OSError) and cause.errno in _PASSING_CODES)
        or any(_PASSING_CLASSES.fullmatch(kind.__name__) for kind in type(cause).__mro__)
        for cause in causes(error)
    )


def remove_tree(filesystem: Any, path: str) -> None:
    """Remove a file or a folder. Remote file systems would take `run[1]` for a pattern, and remove `run1`."""
    if is_local(filesystem) or not glob.has_magic(path):
        filesystem.rm(path, recursive=True)
    else:
        for name in filesystem.find(path):
            filesystem.rm_file(name)
    # S3 lists the deletes that it refused inside an answer of success, which s3fs does not read.
    if not is_local(filesystem) and filesystem.find(path):
        raise OSError("it is still there, so check that you may delete files")
