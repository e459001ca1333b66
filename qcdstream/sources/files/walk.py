"""Listing folders and globs. Unlike fsspec, this follows links, and raises where a folder cannot be read."""

import fnmatch
import glob
import heapq
import os
from collections import deque
from collections.abc import Callable, Iterator
from typing import Any

from fsspec import AbstractFileSystem

from qcdstream.errors import QcdstreamError
from qcdstream.locations import is_local

NameTest = Callable[[str], bool]


def files_below(filesystem: Any, path: str, is_hidden: NameTest, may_be_data: NameTest) -> list[str]:
    if not is_local(filesystem):
        return filesystem.find(path, **_strictly(filesystem))
    found = []
    for _, entries in _folders(path, is_hidden):
        for entry in entries:
            if entry.is_file():
                found.append(entry.path)
            elif (
                _dangles(entry.path)
                and may_be_data(entry.name)
                and not is_hidden(entry.path[len(path) + 1 :])
            ):
                raise _dangling(entry.path)
    return found


def matching(filesystem: Any, pattern: str, is_hidden: NameTest) -> list[str]:
    """The files and folders that fit a glob."""
    if not is_local(filesystem):
        return filesystem.glob(pattern, **_strictly(filesystem))
    first, *parts = pattern.split("/")
    paths = [first]
    for number, part in enumerate(parts, start=1):
        folders = [path for path in paths if _is_folder(path or "/", is_hidden)]
        if part == "**" and number < len(parts):
            walked = [found for path in folders for found in _folders(path, is_hidden)]
            paths = [below for below, _ in walked]
            # A link that leads nowhere may have been a folder.
            paths += [
                e.path for _, entries in walked for e in entries if "." not in e.name and _dangles(e.path)
            ]
        elif glob.has_magic(part):
            paths = [
                f"{path}/{entry.name}"
                for path in folders
                for entry in _entries(path or "/", is_hidden(os.path.basename(path)) and path not in pattern)
                if fnmatch.fnmatchcase(entry.name, part)
            ]
        else:
            paths = [f"{path}/{part}" for path in folders if _is_there(f"{path}/{part}")]
    for path in filter(_dangles, paths):
        if not is_hidden(os.path.basename(path)):
            raise _dangling(path)
    return paths


def _strictly(filesystem: Any) -> dict[str, str]:
    """Options that make fsspec's walk raise its errors. Object stores have a listing of their own, which does."""
    walks = getattr(filesystem.find, "__func__", None) is AbstractFileSystem.find
    return {"on_error": "raise"} if walks else {}


def _folders(root: str, is_hidden: NameTest) -> Iterator[tuple[str, list[os.DirEntry[str]]]]:
    """Each folder once, with its entries. Links come last, so that `latest` does not stand in for a partition."""
    seen, folders, links = set(), deque([root]), list[tuple[bool, str]]()
    top = os.path.realpath(root)
    while folders or links:
        folder = folders.popleft() if folders else heapq.heappop(links)[1]
        real = os.path.realpath(folder)
        if real in seen or top.startswith(real.rstrip("/") + "/"):
            continue
        is_skipped = is_hidden(folder[len(root) :].lstrip("/"))
        if not is_skipped:  # what is hidden may be shown by a link
            seen.add(real)
        entries = _entries(folder, is_skipped)
        yield folder, entries
        for entry in entries:
            if entry.is_dir() and not entry.is_symlink():
                folders.append(entry.path)
            elif entry.is_dir() and not is_skipped:
                heapq.heappush(links, ("=" not in entry.name, entry.path))


def _entries(folder: str, may_skip: bool) -> list[os.DirEntry[str]]:
    try:
        with os.scandir(folder) as entries:
            return list(entries)
    except (PermissionError, FileNotFoundError):
        if may_skip:
            return []
        raise


def _is_folder(path: str, is_hidden: NameTest) -> bool:
    if _dangles(path) and not is_hidden(os.path.basename(path)):
        raise _dangling(path)
    return os.path.isdir(path)


def _is_there(path: str) -> bool:
    """Unlike `os.path.lexists`, this does not take a closed folder for an empty one."""
    try:
        os.lstat(path)
    except FileNotFoundError:
        return False
    return True


def _dangles(path: str) -> bool:
    return os.path.islink(path) and not os.path.exists(path)


def _dangling(path: str) -> QcdstreamError:
    return QcdstreamError(
        f"{path} is a link to {os.readlink(path)}, which is not there. Restore it, or remove the link."
    )
