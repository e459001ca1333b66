"""Reading a sample as a job would read the source, and going on past each obstacle with a provisional answer."""

import math
import time
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import dask
import numpy as np
import pandas as pd
import xarray as xr

from qcdstream.errors import InputError, QcdstreamError, QcdstreamWarning, StorageError
from qcdstream.execution.progress import log
from qcdstream.inspection.sampling import SampledSource, some_items, spread
from qcdstream.settings.input import InputOptions
from qcdstream.sources.columns.notices import holding_warnings
from qcdstream.sources.description.model import Description
from qcdstream.sources.description.source import TableSource
from qcdstream.sources.detection.detect import detect
from qcdstream.sources.detection.sample import SourceSample
from qcdstream.sources.files.file import reading_lazily
from qcdstream.sources.formats.base import Table
from qcdstream.sources.open import Source, check_table_options, completed, open_cube, read_arrays
from qcdstream.sources.series.grid import run_starts
from qcdstream.sources.series.rechunk import LOCALLY
from qcdstream.sources.tables.assemble import assemble
from qcdstream.sources.tables.resources import Resources

N_BINS = 60  # of time, in the picture of coverage
_MOST_ATTEMPTS = 12
_MOST_VALUES = 2**24
_SECONDS_FOR_HEADERS = 2.0


@dataclass(frozen=True)
class Doubt:
    """Something to settle. An obstacle stops a job; `assumed` has the options with which `inspect` went on."""

    message: str
    is_obstacle: bool = False
    assumed: Mapping[str, Any] = field(default_factory=dict)


@dataclass
class Values:
    """What some blocks of the series hold."""

    lowest: np.ndarray  # by variable
    highest: np.ndarray
    counts: np.ndarray  # of readings, by series, bin of time and variable
    cells: np.ndarray  # that were looked at, by series and bin
    varies: np.ndarray  # by series and variable
    ids: list[str]
    first_rows: pd.DataFrame
    is_whole: bool


@dataclass
class Survey:
    """As much as could be learned. Later fields stay empty if an obstacle could not be passed."""

    source: Source
    options: InputOptions  # as given, with the provisional ones
    doubts: list[Doubt] = field(default_factory=list)
    n_sampled: int = 0  # files or frames
    is_whole: bool = True  # every row was read
    is_cut: bool = False  # only a part of some table was
    table: Table | None = None  # the first, as it is written
    sample: SourceSample | None = None
    description: Description | None = None
    is_daily: bool = False  # its times are local dates
    axes: str = ""  # of arrays, in words
    array: xr.DataArray | None = None  # for its labels alone
    values: Values | None = None


def survey(source: Source, options: InputOptions) -> Survey:
    obstacles: list[Doubt] = []
    for _ in range(_MOST_ATTEMPTS):
        found, error = _attempt(source, options)
        if error is None:
            break
        trial = {k: v for k, v in getattr(error, "trial", {}).items() if getattr(options, k, v) != v}
        if "missing_values" in trial:
            trial["missing_values"] = list(dict.fromkeys([*options.missing_values, *trial["missing_values"]]))
        if (
            trial.keys() <= {"consecutive"}
            and not found.is_whole
            and not options.consecutive
            and found.description
        ):
            # The stretches of a sample may lie too far apart for a grid, where the whole does not.
            again, failure = _attempt(source, options.model_copy(update={"consecutive": True}))
            if failure is None:
                found = replace(again, options=options)
                break
        obstacles.append(Doubt(str(error), True, trial))
        try:
            options = InputOptions.parse(
                {name: getattr(options, name) for name in options.model_fields_set} | trial
            )
        except InputError:
            trial = {}
        if not trial:
            break
    found.doubts[:0] = obstacles
    return found


def _attempt(source: Source, options: InputOptions) -> tuple[Survey, QcdstreamError | None]:
    found, failure, level = Survey(source, options), None, log.level
    log.setLevel("WARNING")  # the line on what was read would describe only the sample
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", QcdstreamWarning)
        try:
            (_read_tables if source.kind == "tables" else _read_arrays)(found)
        except StorageError:
            raise
        except QcdstreamError as error:
            failure = error
        finally:
            log.setLevel(level)
    messages = (str(one.message) for one in caught if one.category is QcdstreamWarning)
    found.doubts = list(map(Doubt, dict.fromkeys(messages)))
    return found, failure


def _read_tables(found: Survey) -> None:
    with SampledSource(found.source, found.options) as tables:
        try:
            found.n_sampled, found.table = len(tables), tables.open(0)
            found.description, found.sample = detect(tables)
            found.table = next(tables.sections(found.description.dialect))
            with assemble(tables, Resources()) as assembly:
                found.description, found.is_daily = assembly.description, assembly.is_daily
                found.array = assembly.array
                found.values = _values(
                    assembly.array, tables.is_whole, tables.is_cut, **assembly.compute_options
                )
            check_table_options(found.source, found.options, assembly)
            found.array = completed(assembly.array, found.options)
        finally:
            found.is_whole, found.is_cut = tables.is_whole, tables.is_cut


def _read_arrays(found: Survey) -> None:
    source = found.source
    if source.kind == "datasets":
        source = replace(source, items=some_items(source))
    found.n_sampled, found.is_whole = len(source.items), len(source.items) == len(found.source.items)
    cube = open_cube(source, found.options)
    found.axes, found.array = cube.axes_in_words, read_arrays(source, found.options, cube)
    with reading_lazily(source.name):
        found.values = _values(found.array, found.is_whole, False, **LOCALLY)


def _values(array: xr.DataArray, has_every_row: bool, is_cut: bool, **compute: Any) -> Values:
    """From blocks that are spread over the series and the times."""
    data = array.data.rechunk({2: -1})
    n_blocks = max(1, _MOST_VALUES // math.prod(data.chunksize))
    columns = spread(data.numblocks[1], min(n_blocks, N_BINS))
    rows = spread(data.numblocks[0], max(1, n_blocks // len(columns)))
    series_at, times_at = (np.cumsum([0, *sizes]) for sizes in data.chunks[:2])
    bins, stripes, first_rows = time_bins(array), [], pd.DataFrame()
    for row in rows:
        series = slice(series_at[row], min(series_at[row + 1], series_at[row] + _MOST_VALUES // N_BINS // 8))
        height = series.stop - series.start
        counts, cells = (
            np.zeros((height, N_BINS, data.shape[2]), np.int32),
            np.zeros((height, N_BINS), np.int32),
        )
        lowest, highest = np.full((2, height, data.shape[2]), np.nan)
        blocks = [data.blocks[row, column][:height] for column in columns]
        for column, block in zip(columns, dask.compute(*blocks, **compute), strict=True):
            times, present = slice(*times_at[column : column + 2]), ~np.isnan(block)
            lowest, highest = (
                np.fmin(lowest, np.fmin.reduce(block, 1)),
                np.fmax(highest, np.fmax.reduce(block, 1)),
            )
            # In a sample, a time at which no series has a reading is more likely unread than a gap.
            filled = present.any(axis=2)
            is_seen = (filled.any(axis=0) | has_every_row)[None]
            if is_cut:  # and so are those before a series' first reading, or after its last
                is_seen = (
                    is_seen
                    & np.maximum.accumulate(filled, 1)
                    & np.maximum.accumulate(filled[:, ::-1], 1)[:, ::-1]
                )
            starts = run_starts(bins[times])
            counts[:, bins[times][starts]] += np.add.reduceat(present, starts, axis=1, dtype=np.int32)
            cells[:, bins[times][starts]] += np.add.reduceat(is_seen, starts, axis=1, dtype=np.int32)
            if first_rows.empty:
                first_rows = _first_rows(array[series, times], block)
        stripes.append((lowest, highest, counts, cells, array["series"].values[series]))
    lowest, highest, counts, cells, ids = map(np.concatenate, zip(*stripes, strict=True))
    is_whole = has_every_row and len(ids) == len(array) and len(columns) == data.numblocks[1]
    extremes = np.fmin.reduce(lowest), np.fmax.reduce(highest)
    return Values(*extremes, counts, cells, highest > lowest, list(map(str, ids)), first_rows, is_whole)


def time_bins(array: xr.DataArray) -> np.ndarray:
    """The bin of each time. Bins are equally long; with fewer times than bins, each time has its own."""
    times = array["time"].values
    if len(times) <= N_BINS:
        return np.arange(len(times))
    ticks = (times - times[0]).astype(float)
    return np.minimum(ticks / ticks[-1] * N_BINS, N_BINS - 1).astype(int)


def _first_rows(labels: xr.DataArray, block: np.ndarray) -> pd.DataFrame:
    """The first three readings of the first two series that have any."""
    filled = ~np.isnan(block).all(axis=2)
    cells = [
        (row, at) for row in np.flatnonzero(filled.any(axis=1))[:2] for at in np.flatnonzero(filled[row])[:3]
    ]
    rows, times = np.array(cells, int).reshape(-1, 2).T
    index = pd.MultiIndex.from_arrays(
        [labels["series"].values[rows], labels["time"].values[times]], names=["series", "time"]
    )
    return pd.DataFrame(block[rows, times], index, labels["variable"].values)


def headers(found: Survey) -> tuple[list[Table], bool]:
    """The tables of the source, as many as open in a moment, and whether those are all."""
    assert found.description is not None
    tables, deadline = list[Table](), time.monotonic() + _SECONDS_FOR_HEADERS
    with TableSource(found.source.items, found.options, found.source.name) as source, holding_warnings():
        for position in range(len(source)):
            if time.monotonic() > deadline and position >= found.n_sampled:
                return tables, False
            try:
                tables.append(source.open(position, found.description.dialect))
            except QcdstreamError:
                return tables, False
    return tables, True
