"""Adding readings to a store of series, by rewriting only the chunks that they touch."""

import json
import math
import tempfile
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
import zarr

from qcdstream.errors import InputError, StorageError, warn
from qcdstream.execution.progress import log
from qcdstream.settings.input import InputOptions
from qcdstream.slices import spans
from qcdstream.sources.arrays.growth import (
    Growth,
    OffGridError,
    check_has_times,
    common_grid,
    grown,
    other_kind_of_times,
)
from qcdstream.sources.arrays.tiles import PlacedTile, Tiling, merge
from qcdstream.sources.destination import (
    LOCALLY,
    N_THREADS,
    READING,
    Destination,
    describe,
    how_read,
    open_stored,
)
from qcdstream.sources.open import Source, read_arrays, read_tables
from qcdstream.sources.series.labelled import NAME, SPACING, coordinate_name
from qcdstream.sources.series.rechunk import regrouped_locally
from qcdstream.sources.tables.resources import Resources
from qcdstream.store.editions import CONTENTS, SEAL, Draft, root_attributes, settle
from qcdstream.store.folder import Folder
from qcdstream.store.pinned import PinnedStore
from qcdstream.store.zarr_store import METADATA, FolderStore
from qcdstream.timestep import is_dates

MOST_BYTES_HELD = 2**28
_ATTEMPTS = 20
# A window that leaves nothing out. A late reading is far from the rest of its batch, but is no stray.
_ALL_DATES = {"start": "0002-01-01T00:00Z", "end": "9999-12-31T23:59:59Z"}
_ALL_NUMBERS = {"start": "-1e300", "end": "1e300"}


class _ReadAgain(Exception):
    """Carries the options with which to do so."""


def append_to(
    destination: Destination, source: Source, options: InputOptions, resources: Resources
) -> xr.DataArray:
    folder = destination.folder
    stored = _against_newest(folder, lambda edition: _Stored.at(folder))
    options = stored.completed(options) if stored else options
    arrived = _read(source, stored, options, destination, resources)
    check_has_times(arrived, arrived.attrs["source"])
    _against_newest(folder, lambda edition: _add(arrived, Draft(folder, edition), options))
    return open_stored(PinnedStore(folder))


class _Overtaken(StorageError):
    pass


def _against_newest(folder: Folder, work: Callable[[str], Any]) -> Any:
    """Another writer can make any step fail, and then the work is done again on what it left."""
    for _ in range(_ATTEMPTS):
        edition = settle(folder)
        try:
            return work(edition)
        except Exception as error:
            if not isinstance(error, _Overtaken) and settle(folder) == edition:
                raise
    raise StorageError(f"Other appends to {folder} keep getting ahead of this one. Run it again.")


class _Stored:
    def __init__(self, store: PinnedStore, attributes: Mapping[str, Any]) -> None:
        self.store, self.attributes = store, attributes
        self.array = open_stored(store)
        self.values = zarr.open_array(store, path=NAME, mode="r")
        check_has_times(self.array, store.folder.shown)

    @classmethod
    def at(cls, folder: Folder) -> "_Stored | None":
        store, attributes = PinnedStore(folder), root_attributes(folder)
        if CONTENTS not in attributes:
            return None
        if not store.has_every_chunk:
            raise InputError(
                f"{folder} is a copy that another tool wrote. Ingest it to a new store, and append to that."
            )
        return cls(store, attributes)

    def completed(self, options: InputOptions) -> InputOptions:
        """The options by which the store was read apply unless others are given."""
        if options.consecutive and self.array["time"].attrs[SPACING] != "consecutive":
            raise InputError(f"{self.store} has a regular grid. Leave consecutive out, or ingest afresh.")
        earlier = json.loads(self.attributes.get(READING, "{}"))
        return options.model_copy(
            update={k: v for k, v in earlier.items() if k not in options.model_fields_set}
        )


class _Receiver(Destination):
    """Sees the labels of what arrived before its values are computed, and then holds those in memory or a file."""

    def __init__(self, folder: Folder, check: Callable[[xr.DataArray], None]) -> None:
        self.folder, self._check = folder, check

    def write(self, array: xr.DataArray, **compute: Any) -> xr.DataArray:
        self._check(array)
        if array.nbytes <= MOST_BYTES_HELD:
            return array.copy(deep=False, data=array.data.compute(**compute))
        with tempfile.TemporaryFile(prefix="qcdstream-") as file:
            for block in array.data.rechunk({1: -1, 2: -1}).blocks.ravel():
                file.write(np.ascontiguousarray(block.compute(**compute), array.dtype).data)
            file.flush()
            return array.copy(deep=False, data=np.memmap(file, array.dtype, "r", shape=array.shape))


def _read(
    source: Source, stored: _Stored | None, given: InputOptions, place: Destination, resources: Resources
) -> xr.DataArray:
    """A batch is too short to show the step, the strays or which columns vary, so the store settles those."""
    options, wide_open = given, dict[str, str]()
    if stored:
        if not given.last:
            bounds = _ALL_DATES if is_dates(stored.array["time"].values) else _ALL_NUMBERS
            closed = {"start": given.start, "end": given.end or given.as_of}
            wide_open = {name: value for name, value in bounds.items() if closed[name] is None}
        options = given.model_copy(update={**wide_open, "consecutive": True, "metadata": None})

    def check(array: xr.DataArray) -> None:
        if stored is None:
            return
        if source.kind == "tables" and not options.variables and (names := _variables(stored.array, array)):
            raise _ReadAgain({"variables": names})
        if options.consecutive and stored.array["time"].attrs[SPACING] == "regular":
            try:
                common_grid(stored.array, array, given, place.folder.shown)
            except OffGridError:  # times a hair off the grid are rounded when the step is inferred
                raise _ReadAgain({"consecutive": False}) from None

    receiver = _Receiver(place.folder, check)
    while True:
        try:
            if source.kind == "tables":
                array = read_tables(source, options, lambda is_large: receiver, resources)
            else:
                array = read_arrays(source, options)
                with regrouped_locally(array.data) as (values, is_local):
                    array = receiver.write(
                        array.copy(deep=False, data=values), **(LOCALLY if is_local else {})
                    )
            return array
        except _ReadAgain as again:
            options = options.model_copy(update=again.args[0])
        except InputError as error:
            if stored and any(f"Invalid {name}={value!r}" in str(error) for name, value in wide_open.items()):
                raise other_kind_of_times(stored.array, place.folder.shown) from None
            raise


def _variables(stored: xr.DataArray, arrived: xr.DataArray) -> list[str]:
    """The variables to ask for, if the batch was read with others: on a dry day, rain looks like a coordinate."""
    found = arrived["variable"].values.tolist()
    constant = [name for name in stored["variable"].values if coordinate_name(name) in arrived.coords]
    return [*found, *constant] if constant else []


def _with_coordinates(stored: xr.DataArray, arrived: xr.DataArray) -> xr.DataArray:
    """Where nothing varies, as in a batch of one time, a latitude was taken for a variable."""
    for name in arrived["variable"].values:
        if coordinate_name(name) in stored.coords and arrived.sizes["variable"] > 1:
            values = arrived.sel(variable=name).values
            lowest, highest = np.fmin.reduce(values, axis=1), np.fmax.reduce(values, axis=1)
            if not (lowest < highest).any():
                arrived = arrived.drop_sel(variable=name).assign_coords(
                    {coordinate_name(name): ("series", lowest)}
                )
    return arrived


def _add(arrived: xr.DataArray, draft: Draft, options: InputOptions) -> None:
    folder = draft.folder
    stored = _Stored.at(folder)
    if stored is None:
        growth, attributes = _first_growth(arrived), how_read(options)
    else:
        arrived = _with_coordinates(stored.array, arrived)
        growth, attributes = grown(stored.array, arrived, options, folder.shown), dict(stored.attributes)
    array = growth.array
    if stored and options.metadata is not None:
        from qcdstream.sources.tables.metadata import join_metadata

        array = join_metadata(array, options)
    tiling, is_recut = _tiling(stored, array)
    array = array.assign_attrs({k: v for k, v in arrived.attrs.items() if k == "snapshot"})
    try:
        chunks = (tiling.height, tiling.width, array.shape[2])
        describe(array, FolderStore(draft.new), draft.edition, attributes, chunks)
        added, corrected = _write_tiles(draft, stored, arrived, growth, tiling, is_recut)
        if stored and not added and not corrected and array.coords.equals(stored.array.coords):
            log.info("%s already has these readings, so nothing is written", folder)
            return
        names = set(folder.names()) - {SEAL, METADATA}
        present = [f"{name}/{key}" for name in names for key in (folder / name).files()]
        outdated = [key for key in present if is_recut or not key.startswith(f"{NAME}/")]
        if not draft.commit([METADATA, *present], outdated, barred=f"{NAME}/{METADATA}"):
            raise _Overtaken
    finally:
        draft.discard()
    recut = ", and cut the store into new chunks" * bool(stored and is_recut)
    log.info(f"Added {added:,} readings to %s and corrected {corrected:,}{recut}", folder)
    if corrected and options.resample:
        warn(
            f"{corrected:,} means in {folder} were replaced by the means of the new readings alone. If those "
            f"were not all the readings of their steps of {options.resample}, append the whole steps."
        )
    for note in growth.notes:
        warn(note)


def _first_growth(arrived: xr.DataArray) -> Growth:
    rows, slots, variables = map(np.arange, arrived.shape)
    array = arrived.copy(deep=False, data=da.empty(arrived.shape, dtype=arrived.dtype, chunks=-1))
    return Growth(array, slots[:0], slice(None), slots, rows, variables, [])


def _tiling(stored: _Stored | None, array: xr.DataArray) -> tuple[Tiling, bool]:
    """The chunks to write, and whether they are other than those stored."""
    if stored and stored.values.dtype == array.dtype and stored.values.chunks[2] == array.shape[2]:
        tiling = Tiling(*stored.values.chunks[:2])
        if tiling.suits(array.shape, array.dtype):
            return tiling, False
    return Tiling.ideal(array.shape, array.dtype), True


def _write_tiles(
    draft: Draft,
    stored: _Stored | None,
    arrived: xr.DataArray,
    growth: Growth,
    tiling: Tiling,
    is_recut: bool,
) -> tuple[int, int]:
    """Returns how many readings were added, and how many corrected."""
    target = zarr.open_array(FolderStore(draft.new), path=NAME, mode="r+").with_config(
        {"write_empty_chunks": True}
    )
    n_series, _, n_variables = stored.values.shape if stored else (0, 0, 0)
    old = PlacedTile(
        stored and stored.values, np.arange(n_series), growth.stored_slots, np.arange(n_variables)
    )
    new = PlacedTile(arrived.values[:, growth.kept], growth.rows, growth.slots, growth.variables)
    # Beyond its edge a stored chunk has gaps. From an inserted time onwards, all that is stored moves.
    moved = np.flatnonzero(old.slots != np.arange(len(old.slots)))
    n_stripes = math.ceil(n_series / tiling.height)
    n_columns = moved[0] // tiling.width if len(moved) else math.ceil(len(old.slots) / tiling.width)
    stripes, columns = set(new.rows // tiling.height), set(new.slots // tiling.width)

    def write(series: slice, times: slice, is_due: bool) -> tuple[int, int]:
        merged = merge(old, new, series, times, target)
        if is_due or merged.n_added or merged.n_corrected:
            target[series, times] = merged.block
        return merged.n_added, merged.n_corrected

    tiles = [
        (series, times, is_due)
        for stripe, series in enumerate(spans(target.shape[0], tiling.height))
        for column, times in enumerate(spans(target.shape[1], target.shape[1] if is_recut else tiling.width))
        if (is_due := is_recut or stripe >= n_stripes or column >= n_columns)
        or (stripe in stripes and column in columns)
    ]
    with ThreadPoolExecutor(N_THREADS) as pool:
        counts = list(pool.map(lambda tile: write(*tile), tiles))
    return sum(added for added, _ in counts), sum(corrected for _, corrected in counts)
