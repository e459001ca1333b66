"""Any source to a labelled (series, time, variable) array."""

import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np
import pandas as pd
import xarray as xr

from qcdstream.errors import InputError
from qcdstream.redaction import hiding_secrets
from qcdstream.settings.ineffective import Need, warn_of_unmet_needs
from qcdstream.settings.input import InputKeywords, InputOptions
from qcdstream.settings.keywords import takes
from qcdstream.sources.arrays.backends import from_array, from_arrays, open_store, warn_if_time_comes_first
from qcdstream.sources.arrays.combine import ArrayPart, combine
from qcdstream.sources.arrays.cube import Cube, as_dataset, to_cube, to_series
from qcdstream.sources.columns.names import match
from qcdstream.sources.destination import Destination
from qcdstream.sources.files.discovery import fields_of, find_files, is_table_handle
from qcdstream.sources.files.file import File
from qcdstream.sources.formats.base import is_frame
from qcdstream.sources.formats.lakes import check_is_pinned, data_files, name_of, snapshots_read
from qcdstream.sources.series.labelled import SPACING, computed_blocks, log_summary
from qcdstream.sources.series.rechunk import temporary_folder
from qcdstream.sources.tables.resources import Resources
from qcdstream.timestep import is_dates

if TYPE_CHECKING:
    from qcdstream.sources.description.stored import Prior
    from qcdstream.sources.tables.assemble import Assembly

_ARRAY_FILES = ("zarr", "netcdf", "netcdf3", "npy")


@dataclass(frozen=True)
class Source:
    kind: str  # "tables", "datasets", "array", or "arrays" for one array a series
    items: list[tuple[Any, Any]]  # each with its key in a mapping, its place in a list of frames, or None
    name: str


@takes(InputOptions)
def open_series(source: Any, **options: Unpack[InputKeywords]) -> xr.DataArray:
    """Open files, frames or arrays as labelled series.

    Parameters
    ----------
    source : path, URL, frame or array
        A path, folder, glob or URL; a pandas, polars, dask or Arrow frame; an xarray object; an array with the axes
        (series, time, variable); or a list or mapping of any one of these.
    **options
        `series`, `time` and `variables` matter most. `help(qs.open_series)` lists all.

    Returns
    -------
    xarray.DataArray
        Lazy, along (series, time, variable). Times lie on a regular grid, and gaps are NaN.

    Examples
    --------
    >>> import pandas as pd
    >>> frame = pd.DataFrame({"id": ["a", "a", "b", "b"], "day": [1, 3, 1, 2], "flow": [0.1, 0.3, 0.5, 0.6]})
    >>> qs.open_series(frame, series="id", time="day").sel(variable="flow").values
    array([[0.1, nan, 0.3],
           [0.5, 0.6, nan]])
    """
    with hiding_secrets(locations_in(source, options.get("metadata")), options.get("storage_options")):
        return read_series(source, InputOptions.parse(options))


def read_series(
    source: Any,
    options: InputOptions,
    *,
    staging: Callable[[], str] | None = None,
    resources: Resources | None = None,
) -> xr.DataArray:
    """As `open_series`. A table too large for memory goes to a store within the folder that `staging` returns."""
    with pointing_to_inspect():
        resolved = resolve(source, options)
        if resolved.kind != "tables":
            return read_arrays(resolved, options)

        def stage(assembly: "Assembly") -> Destination | None:
            if not assembly.is_large:
                return None
            folder = os.fspath((staging or temporary_folder)()).rstrip("/")
            return Destination(f"{folder}/series.zarr", options.storage_options)

        return read_tables(resolved, options, stage, resources).assign_attrs(source=resolved.name)


@contextmanager
def pointing_to_inspect() -> Iterator[None]:
    try:
        yield
    except InputError as error:
        error.args = (f"{error} `qcdstream inspect` shows how the source is read, and every doubt at once.",)
        raise


def read_tables(
    source: Source,
    options: InputOptions,
    place: Callable[["Assembly"], Destination | None],
    resources: Resources | None = None,
    prior: "Prior | None" = None,
) -> xr.DataArray:
    # Late, so that opening a store does not wait for it.
    from qcdstream.sources.description.source import TableSource
    from qcdstream.sources.tables.assemble import assemble

    with assemble(
        TableSource(source.items, options, source.name, prior=prior), resources or Resources()
    ) as assembly:
        check_table_options(source, options, assembly)
        array = completed(assembly.array, options).assign_attrs(snapshots_read(source.items))
        if (destination := place(assembly)) is not None:
            return destination.write(array, **assembly.compute_options)
        return array.copy(deep=False, data=computed_blocks(array.data, **assembly.compute_options))


def open_cube(source: Source, options: InputOptions) -> Cube:
    if source.kind == "arrays":
        parts = [ArrayPart(from_arrays(source.items), source.name, "", {})]
    else:
        parts = [_open_part(key, item, source, options) for key, item in source.items]
    if len(parts) == 1 and not parts[0].fields:
        return to_cube(parts[0].data, options, source.name)
    return combine(parts, options, source.name)


def read_arrays(source: Source, options: InputOptions, cube: Cube | None = None) -> xr.DataArray:
    cube = cube or open_cube(source, options)
    first = source.items[0][1]
    if isinstance(first, File) and not options.axes and first.kind() == "npy":
        warn_if_time_comes_first(cube.readings.values, source.name)
    array = to_series(cube, options, source.name, peek=isinstance(first, File) and not first.is_zarr)
    if isinstance(first, File):  # not where its contents once came from
        array.attrs["source"] = source.name
    log_summary(array, cube.axes_in_words)
    warn_of_unmet_needs(options, partial(_arrays_have, source, cube, array), source.name)
    return completed(array, options)


def check_table_options(source: Source, options: InputOptions, assembly: "Assembly") -> None:
    """Warn of the options that had no effect on tables that have been read."""
    warn_of_unmet_needs(options, partial(_tables_have, source, assembly), source.name)


def _tables_have(source: Source, assembly: "Assembly", need: Need) -> bool:
    """In doubt they have, so that no warning is false."""
    files = [item for _, item in source.items if isinstance(item, File)]
    # The description shows the first table, which speaks for the rest only if they are of one format.
    are_alike = len({os.path.splitext(file.full_path)[1] for file in files}) <= 1

    def has_files(*kinds: str) -> bool:
        return any(file.kind() in kinds for file in files)

    match need:
        case Need.COLUMNS:
            return True
        case Need.FILE_NAMES:
            return bool(files)
        case Need.TEXT_FILES:
            return has_files("text")
        case Need.DELIMITERS:
            return assembly.description.dialect is not None or (not are_alike and has_files("text"))
        case Need.HEADER_ROWS:
            return _tables_have(source, assembly, Need.DELIMITERS) or has_files("excel")
        case Need.SHEETS:
            return has_files("excel")
        case Need.UNPARSED_TIMES:
            return not (are_alike and (times := assembly.description.times) and times.is_native)
        case Need.UNPARSED_NUMBERS:
            return bool(assembly.description.numbers.proven_marks) or has_files("text", "excel")
    return _times_have(assembly.array, need)


def _arrays_have(source: Source, cube: Cube, array: xr.DataArray, need: Need) -> bool:
    match need:
        case Need.FILE_NAMES:
            return isinstance(source.items[0][1], File)
        case Need.UNNAMED_AXES:
            return cube.is_bare
        case Need.UNPARSED_TIMES:
            return cube.has_unparsed_times
    return _times_have(array, need)


def _times_have(array: xr.DataArray, need: Need) -> bool:
    time = array["time"]
    return (need is Need.TIMES and time.attrs[SPACING] != "position") or (
        need is Need.DATES and is_dates(time.values)
    )


def _open_part(key: str | None, item: Any, source: Source, options: InputOptions) -> ArrayPart:
    keyed = {} if key is None else {"series": key}
    if isinstance(item, File):
        return ArrayPart(
            open_store(item, options), item.name, item.stem, fields_of(item, options.file_pattern) | keyed
        )
    data = from_array(item, source.name, options.axes) if source.kind == "array" else as_dataset(item)
    return ArrayPart(data, source.name, "", keyed)


def completed(array: xr.DataArray, options: InputOptions) -> xr.DataArray:
    """Checked against `expect`, and with `metadata`."""
    if options.expect:
        from qcdstream.sources.description.expected import check_series

        check_series(array, options.expect)
    if options.metadata is None:
        return array
    from qcdstream.sources.tables.metadata import join_metadata

    return join_metadata(array, options)


def locations_in(*given: Any) -> list[str]:
    """The URLs among the arguments of a call, which may hold secrets."""
    groups = (
        item.values() if isinstance(item, dict) else item if isinstance(item, list | tuple) else [item]
        for item in given
    )
    return [item for group in groups for item in group if isinstance(item, str)]


def resolve(source: Any, options: InputOptions) -> Source:
    """What kind of source it is, and its items."""
    if _is_mapping_of_columns(source, options):
        source = _frame_of_columns(source)
    if kind := _kind(source):
        items: list[tuple[Any, Any]] = [(None, source)]
    elif isinstance(source, Iterable) and not isinstance(source, bytes) and not hasattr(source, "read"):
        items = list(source.items()) if isinstance(source, Mapping) else [(None, item) for item in source]
    else:
        raise _unknown(source)
    if not items:
        raise InputError("The source is empty. Give at least one path, frame or array.")
    kinds = {_kind(item) or ("array" if isinstance(item, list | tuple) else "") for _, item in items}
    if "" in kinds:
        raise _unknown(next(item for _, item in items if not _kind(item)))
    if len(kinds) > 1:
        raise InputError("The source mixes paths, frames and arrays. Give one kind.")
    if kinds == {"path"}:
        return _files(items, options)
    check_is_pinned(items, options)
    if kinds == {"array"}:
        return Source("array" if kind else "arrays", items, "the array" if kind else "the arrays")
    noun = "data frame" if kinds == {"tables"} else "array"
    if isinstance(source, Mapping) and not kind:
        items = [(str(key), item) for key, item in items]
    elif kinds == {"tables"} and not kind:
        items = list(enumerate(item for _, item in items))
    return Source(kinds.pop(), items, f"the {noun}" if len(items) == 1 else f"{len(items):,} {noun}s")


def rereadable(source: Source) -> Source:
    """A stream of Arrow batches can be read only once, so it becomes a table."""
    items = [
        (key, item.read_all() if hasattr(item, "read_next_batch") else item) for key, item in source.items
    ]
    return replace(source, items=items)


def _kind(item: Any) -> str | None:
    if isinstance(item, xr.DataArray | xr.Dataset):
        return "datasets"
    if isinstance(item, str | os.PathLike) or is_table_handle(item):
        return "path"
    if is_frame(item):
        return "tables"
    ragged = isinstance(item, np.ndarray) and item.dtype == object and item.ndim == 1
    return "array" if hasattr(item, "shape") and hasattr(item, "dtype") and not ragged else None


def _unknown(item: Any) -> InputError:
    return InputError(
        f"Cannot read series from a {type(item).__name__}. Give a path, URL or glob, a data frame, an xarray "
        "object or an array, or a list or mapping of them."
    )


def _is_mapping_of_columns(source: Any, options: InputOptions) -> bool:
    if not isinstance(source, dict) or not options.series:
        return False
    return all(match(options.series, list(map(str, source))).values())


def _frame_of_columns(columns: Mapping[Any, Any]) -> pd.DataFrame:
    try:
        return pd.DataFrame(columns)
    except ValueError as error:
        raise InputError(f"Cannot make a table of the mapping: {error}.") from None


def _files(locations: list[tuple[Any, Any]], options: InputOptions) -> Source:
    found: dict[tuple[Any, str], tuple[str | None, File]] = {}
    for key, location in locations:
        for file in data_files(location, options):
            found.setdefault((key, file.full_path), (None if key is None else str(key), file))
    if isinstance(options.metadata, str) and len(found) > 1:  # it often lies among the readings
        for file in find_files(options.metadata, options.storage_options):
            found.pop((None, file.full_path), None)
    items = list(found.values())
    check_is_pinned(items, options)
    name = name_of(locations[0][1]) + (f" and {len(locations) - 1:,} more" if len(locations) > 1 else "")
    if not items:
        raise InputError(f"{name} holds nothing but the metadata.")
    first = items[0][1]
    if options.last and len(items) > 1 and first.full_path.lower().endswith((".parquet", ".csv", ".csv.gz")):
        return Source("tables", items, name)  # a rolling job need not open its oldest file
    return Source("datasets" if first.kind() in _ARRAY_FILES else "tables", items, name)
