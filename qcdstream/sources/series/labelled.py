"""The labelled array that every reader returns."""

import itertools
import json
import logging
import operator
import re
import uuid
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import dask
import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr
from dask.delayed import Delayed

from qcdstream.errors import InputError
from qcdstream.ids import are_unique
from qcdstream.schema import UNITS
from qcdstream.slices import lengths, spans
from qcdstream.sources.series.grid import Grid
from qcdstream.timestep import is_dates, spell

DIMS = ("series", "time", "variable")
NAME = "readings"
CHUNK_BYTES = 32 * 2**20
# On the time coordinate. It marks an array as ours, so that opening it again changes nothing.
SPACING = "qcdstream_spacing"
# Also there, where the times are in UTC: the zone that was given, or else "UTC".
ZONE = "qcdstream_zone"

logger = logging.getLogger("qcdstream")


def series_per_chunk(values_per_series: int, dtype: np.dtype) -> int:
    return max(1, CHUNK_BYTES // max(1, values_per_series * dtype.itemsize))


def float_type(*dtypes: Any) -> np.dtype:
    """float32 where that holds every value exactly, else float64."""
    return np.dtype(np.float32 if np.result_type(np.float32, *dtypes) == np.float32 else np.float64)


def in_blocks(values: np.ndarray) -> da.Array:
    """A dask array of views of whole series. Unlike `from_array`, this neither copies nor hashes the values."""
    return _stacked(lambda first, stop: values[first:stop], values.shape, values.dtype)


def computed_blocks(values: da.Array, scheduler: Callable[..., Any], **options: Any) -> da.Array:
    """Compute the blocks, and return a dask array of them. Unlike `compute`, this does not copy them into one array."""
    firsts = itertools.accumulate(values.chunks[0], initial=0)
    keys = list(dask.core.flatten(values.__dask_keys__()))
    blocks = dict(zip(firsts, scheduler(dict(values.dask), keys, **options), strict=False))
    return _stacked(lambda first, stop: blocks[first], values.shape, values.dtype)


def from_tasks(build: Callable[[int, int], np.ndarray], shape: tuple[int, ...], dtype: np.dtype) -> da.Array:
    """A lazy array whose series from `first` up to `stop` are `build(first, stop)`. `build` may be delayed."""
    key = f"builder-{uuid.uuid4().hex}"  # so that it travels once to each worker
    key, shared = (build.key, dict(build.dask)) if isinstance(build, Delayed) else (key, {key: build})
    return _stacked(lambda first, stop: (operator.call, key, first, stop), shape, dtype, shared)


def _stacked(
    chunk: Callable[[int, int], Any],
    shape: tuple[int, ...],
    dtype: np.dtype,
    shared: Mapping[str, Any] | None = None,
) -> da.Array:
    size = series_per_chunk(shape[1] * shape[2], dtype)
    pieces = spans(shape[0], size)
    name = f"series-{uuid.uuid4().hex}"
    graph = {(name, index, 0, 0): chunk(piece.start, piece.stop) for index, piece in enumerate(pieces)}
    chunks = (tuple(lengths(pieces)), shape[1:2], shape[2:])
    return da.Array({**graph, **(shared or {})}, name, chunks, meta=np.empty((0, 0, 0), dtype))


def label(
    values: np.ndarray | da.Array,
    ids: pd.Index,
    grid: Grid,
    variables: Sequence[str],
    coordinates: Mapping[str, Any],
    source: str,
    zone: str | None = None,
    units: Mapping[str, str] | None = None,
) -> xr.DataArray:
    """Put names to `values`, whose axes are (series, time, variable). An empty unit is an unknown one."""
    if not are_unique(ids):
        raise InputError(
            f"The id {ids[ids.duplicated()].tolist()[0]!r} is repeated in {source}. Give each series an id of its own."
        )
    if len(set(variables)) < len(variables):
        repeated = next(name for name in variables if variables.count(name) > 1)
        raise InputError(f"The variable {repeated!r} is repeated in {source}. Give each a name of its own.")
    marks = {SPACING: grid.spacing} | ({ZONE: zone} if zone and is_dates(grid.labels) else {})
    coords = {
        "series": xr.Variable("series", ids),
        "time": xr.Variable("time", _time_labels(grid.labels), marks),
        "variable": xr.Variable("variable", np.array(variables, object), fastpath=True),
    }
    for name, column in coordinates.items():
        name = coordinate_name(name)
        while name in coords:  # a/b beside a_b
            name += "_"
        # xarray would take objects through pandas, to look for dates.
        is_text = (
            isinstance(column, np.ndarray) and pd.api.types.infer_dtype(column, skipna=False) == "string"
        )
        coords[name] = xr.Variable("series", column, fastpath=is_text)
    attrs = {"source": source} if grid.step is None else {"time_step": str(grid.step), "source": source}
    if known := {name: units[name] for name in variables if units and units.get(name)}:
        attrs[UNITS] = json.dumps(known, ensure_ascii=False)
    values = in_blocks(values) if isinstance(values, np.ndarray) else values
    return xr.DataArray(values, coords, DIMS, NAME, attrs)


def coordinate_name(name: str) -> str:
    """A name that clashes with nothing here, and that zarr and netCDF can store."""
    name = re.sub(r"[/\\\0]", "_", name).strip("._ ") or "unnamed"
    return f"series_{name}" if name in (*DIMS, NAME, "zarr.json") else name


def storable(values: np.ndarray) -> np.ndarray:
    """Text of any kind becomes Python strings, with "" for what is missing. Zarr 3 has no fixed-width text."""
    if values.dtype.kind not in "OSTU":
        return values
    text = values.astype(str if values.dtype.kind == "S" else object, copy=False).astype(object, copy=False)
    if pd.api.types.infer_dtype(text, skipna=False) == "string":
        return text
    return np.array(["" if pd.isna(value) else str(value) for value in text], dtype=object)


def _time_labels(labels: np.ndarray) -> np.ndarray:
    """Nanoseconds where they reach, as xarray reads from files; integers where the numbers are whole."""
    if is_dates(labels):
        fits = np.datetime64("1678") < labels[0] and labels[-1] < np.datetime64("2262")
        return labels.astype("datetime64[ns]") if fits else labels
    return (
        labels.astype(np.int64) if labels.dtype.kind == "f" and (labels == np.rint(labels)).all() else labels
    )


def log_summary(array: xr.DataArray, layout: str, missing: float | None = None) -> None:
    """Log the one line on how the input was understood."""
    if not logger.isEnabledFor(logging.INFO):
        return
    times, names = array["time"].values, array["variable"].values
    shown = ", ".join(names[:8]) + (", …" if len(names) > 8 else "")
    span = "in row order"
    if "time_step" in array.attrs:
        pace = "consecutive, mostly" if array["time"].attrs[SPACING] == "consecutive" else "step"
        span = f"from {spell(times[0])} to {spell(times[-1])}, {pace} {array.attrs['time_step']}"
    logger.info(
        f"Read {array.attrs['source']} ({layout}): {array.sizes['series']:,} series; {len(times):,} times {span}; "
        f"{len(names)} variable{'s' * (len(names) != 1)} ({shown})"
        + ("" if missing is None else f"; {missing:.1%} missing")
    )
