"""Paths, folders, globs and URLs to the files that they stand for, and what a file's name says of it."""

import os
import posixpath
import re
import zipfile
from collections.abc import Mapping
from dataclasses import replace
from functools import lru_cache
from typing import Any
from urllib.parse import unquote

from qcdstream.errors import InputError, QcdstreamError
from qcdstream.locations import is_local, locate, version_of
from qcdstream.redaction import redact
from qcdstream.sources.files.file import File, reading
from qcdstream.sources.files.walk import files_below, matching

_ZARR_MARKERS = ("zarr.json", ".zgroup", ".zarray", ".zmetadata")
_DATA = re.compile(
    r"\.(csv|tsv|tab|txt|dat|jsonl|ndjson|parquet|parq|pq|feather|arrow|ipc|xls[xmb]?|ods"
    r"|nc4?|cdf|h5|hdf5|np[yz]|gz|bz2|xz|zst|zip)$",
    re.I,
)
_JSON = re.compile(r"\.json(\.(gz|bz2|xz|zst))?$", re.I)
_NOT_DATA = re.compile(r"[._]|~\$|(lost\+found|readme|licen[cs]e)\b", re.I)
ICEBERG_METADATA = re.compile(r"(?:v(\d+)|(\d+)-[0-9a-f-]{36})(?:\.gz)?\.metadata\.json")
_TABLE_OBJECTS = {("deltalake", "DeltaTable"), ("pyiceberg", "Table")}

_WILDCARDS = {"*": "[^/]*?", "?": "[^/]"}


def find_files(location: str | os.PathLike[str], storage_options: Mapping[str, Any]) -> list[File]:
    """The files at `location`, in natural order: part2 comes before part10."""
    shown = redact(os.fspath(location))
    if not shown.strip():
        raise InputError("The source is an empty string. Give a path or URL.")
    filesystem, path = locate(location, storage_options)
    path = path.rstrip("/") or path
    with reading(shown, was_listed=False):
        if filesystem.exists(path) or _is_zarr(filesystem, path):
            files = _within(filesystem, path, shown, posixpath.dirname(path))
        else:
            matches = matching(filesystem, path, _is_hidden) if re.search(r"[*?\[]", path) else []
            root = posixpath.dirname(re.split(r"[*?\[]", path)[0])
            files = [
                file
                for found in sorted(matches, key=_natural)
                if not re.match(
                    r"\.|~\$|_(SUCCESS|metadata|common_metadata|temporary)", posixpath.basename(found)
                )
                for file in _within(filesystem, found, _shown(filesystem, found), root)
            ]
            if not matches:
                version_of(filesystem, path)  # raises what `exists` swallows, such as a server that is down
                raise QcdstreamError(f"No such file or folder: {shown}. Check the path.")
        files = [member for file in files for member in _unpacked(file)]
    if not files:
        raise InputError(f"{shown} holds no CSV, Parquet, Excel, netCDF, zarr or other data. Check the path.")
    return files


def _within(filesystem: Any, path: str, shown: str, root: str) -> list[File]:
    """The data files at or below `path`. Folders such as date=2024-01-01 below `root` give partitions."""
    served = "http" in filesystem.protocol  # a web server calls any page a folder
    if (served or not filesystem.isfile(path)) and _is_zarr(filesystem, path):
        return [File(filesystem, path, shown, is_zarr=True)]
    if served or filesystem.isfile(path):
        table_format = "iceberg" if ICEBERG_METADATA.fullmatch(posixpath.basename(path)) else None
        return [File(filesystem, path, shown, partitions=_partitions(path, root), table_format=table_format)]
    if table_format := _table_format(filesystem, path):
        return [File(filesystem, path, shown, table_format=table_format)]
    inside = sorted(
        (found[len(path) :].lstrip("/") for found in files_below(filesystem, path, _is_hidden, _may_be_data)),
        key=_natural,
    )
    _check_holds_no_table(inside, shown)
    stores = tuple(
        {posixpath.dirname(name) + "/" for name in inside if posixpath.basename(name) in _ZARR_MARKERS}
    )
    visible = [name for name in inside if not name.startswith(stores) and not _is_hidden(name)]
    return [
        File(
            filesystem,
            f"{path}/{name}",
            f"{shown.rstrip('/')}/{name}",
            partitions=_partitions(f"{path}/{name}", root),
        )
        for name in _data_among(visible)
    ]


def is_table_handle(source: Any) -> bool:
    """Whether this is a table of `deltalake` or `pyiceberg`, or the URL of one in a catalog."""
    if isinstance(source, str):
        return source.startswith("iceberg://")
    kinds = {(kind.__module__.partition(".")[0], kind.__name__) for kind in type(source).__mro__}
    return bool(kinds & _TABLE_OBJECTS)


def _table_format(filesystem: Any, path: str) -> str | None:
    if filesystem.isdir(f"{path}/metadata"):
        names = map(posixpath.basename, filesystem.ls(f"{path}/metadata", detail=False))
        is_iceberg = any(map(ICEBERG_METADATA.fullmatch, names))
    else:
        is_iceberg = False
    # A table that has both is written as Delta, and described again for Iceberg's readers.
    return "delta" if filesystem.isdir(f"{path}/_delta_log") else "iceberg" if is_iceberg else None


def _check_holds_no_table(names: list[str], shown: str) -> None:
    """Refuse a folder that holds a lake's table: read as plain files, it would bring back deleted rows."""
    for name in names:
        if not (found := re.search(r"(^|/)(\.hoodie/|_delta_log/|(metadata/)?[^/]*\.metadata\.json$)", name)):
            continue
        table = f"{shown.rstrip('/')}/{name[: found.start()]}".rstrip("/")
        if found[2] == ".hoodie/":
            raise InputError(
                f"{table} is a Hudi table, whose folder also keeps deleted rows. "
                "Read it with its own library and pass the frame, or export it to Parquet."
            )
        raise InputError(
            f"{shown} holds a Delta or Iceberg table, or part of one, at {table}. Its folder also keeps deleted "
            "rows, so give the table's own folder as the source."
        )


def _may_be_data(name: str) -> bool:
    return bool(_DATA.search(name) or _JSON.search(name)) or "=" in name or "." not in name


def _data_among(names: list[str]) -> list[str]:
    """The files of a folder to read. JSON beside other data is taken for metadata; no suffix is the last resort."""
    return (
        [name for name in names if _DATA.search(name) and not _JSON.search(name)]
        or [name for name in names if _JSON.search(name)]
        or [name for name in names if "." not in posixpath.basename(name)]
    )


def _unpacked(file: File) -> list[File]:
    """The data files in a zip archive, or any other file as it is."""
    if file.is_zarr or file.table_format or not file.full_path.lower().endswith(".zip"):
        return [file]
    with (
        reading(file.name),
        file.open_raw() as stream,
        zipfile.ZipFile(stream) as archive,
    ):
        names = [name for name in archive.namelist() if not name.endswith("/") and not _is_hidden(name)]
    names = names if len(names) == 1 else sorted(_data_among(names), key=_natural)
    return [replace(file, member=name, name=f"{file.name}/{name}") for name in names]


def _is_zarr(filesystem: Any, path: str) -> bool:
    return "?" not in path and any(filesystem.exists(f"{path}/{marker}") for marker in _ZARR_MARKERS)


def _is_hidden(relative: str) -> bool:
    return any(_NOT_DATA.match(part) and "=" not in part for part in relative.split("/"))


def _partitions(path: str, root: str) -> dict[str, str | None]:
    """Hive partitions in a path. pyarrow.dataset is slow to import, and would make a number of the id 007."""
    pairs = (folder.partition("=") for folder in path[len(root) :].split("/")[:-1])
    return {
        unquote(key): None if value == "__HIVE_DEFAULT_PARTITION__" else unquote(value)
        for key, equals, value in pairs
        if key and equals
    }


def _shown(filesystem: Any, path: str) -> str:
    return path if is_local(filesystem) else redact(filesystem.unstrip_protocol(path))


def _natural(path: str) -> list[Any]:
    return [int(part) if index % 2 else part for index, part in enumerate(re.split(r"([0-9]+)", path))]


def fields_of(file: File, pattern: str | None) -> dict[str, str]:
    """The parts of the name that `pattern` marks. The extension may be left out, and folders put in."""
    if pattern is None:
        return {}
    compiled = _compile(pattern)
    if "(?P<" in pattern:
        found = compiled.search(file.full_path if "/" in pattern else file.full_path.rpartition("/")[2])
    else:
        *folders, name = file.full_path.split("/")[-1 - pattern.count("/") :]
        endings = (file.stem, name, name.rpartition(".")[0])
        found = next(filter(None, (compiled.fullmatch("/".join([*folders, end])) for end in endings)), None)
    if found is None:
        raise InputError(
            f"The name of {file.name} does not fit file_pattern={pattern!r}. Use * for the parts that vary, "
            "or leave that file out of the source."
        )
    return {name: value for name, value in found.groupdict().items() if value is not None}


@lru_cache
def _compile(pattern: str) -> re.Pattern[str]:
    expression = pattern if "(?P<" in pattern else re.sub(r"\{(\w+)\}|.", _translate, pattern)
    try:
        compiled = re.compile(expression, re.IGNORECASE)
    except re.error as error:
        raise InputError(f"Invalid file_pattern={pattern!r}: {error.msg}.") from None
    if not compiled.groupindex:
        raise InputError(
            f"Invalid file_pattern={pattern!r}: mark a part of the name, as in 'site_{{series}}_*.csv'."
        )
    return compiled


def _translate(token: re.Match[str]) -> str:
    return f"(?P<{token[1]}>[^/]+?)" if token[1] else _WILDCARDS.get(token[0], re.escape(token[0]))
