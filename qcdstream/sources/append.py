"""Adding readings to a store of series, by rewriting only the chunks that they touch."""

import itertools
import json
import math
import tempfile
import uuid
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
import zarr

from qcdstream.errors import InputError, QcdstreamError, StorageError, warn
from qcdstream.execution.blocks import pick
from qcdstream.execution.progress import log
from qcdstream.execution.runner import Runner
from qcdstream.execution.schedulers import ClusterRunner, in_this_process
from qcdstream.locations import is_local, is_object_store
from qcdstream.settings.input import InputOptions
from qcdstream.slices import spans
from qcdstream.sources.arrays.growth import Growth, check_has_times, grown
from qcdstream.sources.arrays.tiles import PlacedTile, Tile, TileWriter, Tiling
from qcdstream.sources.batch.columns import joined_steady
from qcdstream.sources.batch.reading import read_batch
from qcdstream.sources.batch.source import AppendBatch, BatchSource
from qcdstream.sources.description.stored import StoreState
from qcdstream.sources.destination import Destination, describe, open_stored
from qcdstream.sources.open import Source, rereadable
from qcdstream.sources.series.clocks import CLOCK, joined_records
from qcdstream.sources.series.labelled import NAME
from qcdstream.sources.series.rechunk import LOCALLY, N_THREADS
from qcdstream.sources.series.time_range import some_of
from qcdstream.sources.store_description import StoreDescription
from qcdstream.sources.tables.resources import Resources
from qcdstream.store.editions import CONTENTS, SEAL, Draft, root_attributes, settle
from qcdstream.store.folder import Folder
from qcdstream.store.pinned import PinnedStore
from qcdstream.store.zarr_store import METADATA, FolderStore

MOST_BYTES_HELD = 2**28
_ATTEMPTS = 20


def append_to(
    destination: Destination, source: Source, options: InputOptions, resources: Resources
) -> xr.DataArray:
    folder = destination.folder
    cluster = resources.runner if isinstance(resources.runner, ClusterRunner) else None
    batches = BatchSource(rereadable(source), resources, partial(_Receiver, folder, cluster))

    def add(edition: str) -> None:
        """The batch is read again if another append gets ahead, as that may bear on how it is read."""
        if stored := _Stored.at(folder):
            given = options.with_clock(stored.clock)
            batch, array, stored.state = read_batch(batches, given, stored.array, stored.description)
            stored.revise(array)
        else:
            batch = batches.read(options)
            check_has_times(batch.array, batch.array.attrs["source"])
        _add(batch, stored, Draft(folder, edition), cluster)

    _against_newest(folder, add)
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
        self.description = StoreDescription.of(attributes, store.folder.shown)
        self.values: Any = zarr.open_array(store, path=NAME, mode="r")
        self.clock = json.loads(str(self.values.attrs.get(CLOCK, "{}")))
        self.state, self.is_rearranged = self.description.state or StoreState(), False
        check_has_times(self.array, store.folder.shown)

    def revise(self, array: xr.DataArray) -> None:
        """To what a batch shows it to be. With other variables, it is small and has been read."""
        self.is_rearranged = not array.indexes["variable"].equals(self.array.indexes["variable"])
        self.array, self.values = array, array.data.compute(**LOCALLY) if self.is_rearranged else self.values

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


class _Receiver(Destination):
    """Sees the labels of what arrived before its values are computed, and holds those on the workers, or here."""

    def __init__(self, folder: Folder, cluster: Runner | None, check: Callable[[xr.DataArray], None]) -> None:
        self.folder, self._cluster, self._check = folder, cluster, check

    def write(self, array: xr.DataArray, **compute: Any) -> xr.DataArray:
        self._check(array)
        if (
            self._cluster
            and getattr(compute.get("scheduler"), "func", compute.get("scheduler")) is not in_this_process
        ):
            values = array.data.rechunk({1: -1, 2: -1})
            kept = self._cluster.keep(self._cluster.blocks(values))
            return array.copy(
                deep=False, data=self._cluster.array(kept, values.chunks[0], array.shape[1:], array.dtype)
            )
        if array.nbytes <= MOST_BYTES_HELD:
            return array.copy(deep=False, data=array.data.compute(**compute))
        with tempfile.TemporaryFile(prefix="qcdstream-") as file:
            for block in array.data.rechunk({1: -1, 2: -1}).blocks.ravel():
                file.write(np.ascontiguousarray(block.compute(**compute), array.dtype).data)
            file.flush()
            return array.copy(deep=False, data=np.memmap(file, array.dtype, "r", shape=array.shape))


def _add(batch: AppendBatch, stored: _Stored | None, draft: Draft, cluster: Runner | None) -> None:
    folder, arrived, options = draft.folder, batch.array, batch.options
    growth = grown(stored.array, arrived, options, folder.shown) if stored else _first_growth(arrived)
    kept = stored.description if stored else StoreDescription()
    state = batch.state
    if stored and state:
        state = replace(state, steady=joined_steady(stored.state, batch, growth))
    description = kept.after(options, batch.description, state, batch.form, is_first=not stored)
    attributes = {**(stored.attributes if stored else {}), **description.attributes()}
    _check_strays(arrived, growth, folder)
    array = growth.array
    if stored and options.metadata is not None:
        from qcdstream.sources.tables.metadata import join_metadata

        array = join_metadata(array, options)
    tiling, is_recut = _tiling(stored, array)
    array = array.assign_attrs({k: v for k, v in arrived.attrs.items() if k == "snapshot"})
    array.attrs |= joined_records(stored.clock if stored else None, arrived.attrs.get(CLOCK))
    try:
        chunks = (tiling.height, tiling.width, array.shape[2])
        describe(array, FolderStore(draft.new), draft.edition, attributes, chunks)
        added, corrected = _write_tiles(draft, stored, batch, growth, tiling, is_recut, cluster)
        # Readings that are held, or that went into a coordinate, are in no tile.
        holds_the_same = not (kept.state and state) or (
            kept.state.held == state.held and set(state.steady) <= set(kept.state.steady)
        )
        if (
            stored
            and not added
            and not corrected
            and holds_the_same
            and not stored.is_rearranged
            and array.coords.equals(stored.array.coords)
        ):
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
    if not _settles_races(folder):
        warn(
            f"{folder} cannot be relied on to create a file only if it is absent, so of two appends at once, "
            "one may be lost. Run one at a time."
        )
    for note in growth.notes:
        warn(note)


def _check_strays(arrived: xr.DataArray, growth: Growth, folder: Folder) -> None:
    """Stray dates beside other readings are left out, as one ingest leaves them out. A batch of nothing else fails."""
    strays = np.delete(arrived["time"].values, growth.kept)
    if not len(strays):
        return
    fact = f"The readings at {some_of(strays)} lie far from all others in {folder}"
    if len(strays) == arrived.sizes["time"]:
        raise InputError(f"{fact}, as when a clock was reset. To keep them, give start and end.")
    warn(f"{fact}, and were left out. To keep them, give start and end.")


def _settles_races(folder: Folder) -> bool:
    """Some servers that speak S3 ignore the condition of a write, so it is tried on a file that is there."""
    if is_local(folder.filesystem):
        return True
    probe = f"{SEAL}/probe-{uuid.uuid4().hex}"
    folder.write(probe, b"first")
    try:
        return is_object_store(folder.filesystem) and not folder.create(probe, b"second")
    finally:
        with suppress(QcdstreamError):
            (folder / probe).remove()


def _first_growth(arrived: xr.DataArray) -> Growth:
    rows, slots, variables = map(np.arange, arrived.shape)
    array = arrived.copy(deep=False, data=da.empty(arrived.shape, dtype=arrived.dtype, chunks=-1))
    return Growth(array, slots[:0], slice(None), slots, rows, variables, [])


def _tiling(stored: _Stored | None, array: xr.DataArray) -> tuple[Tiling, bool]:
    """The chunks to write, and whether they are other than those stored."""
    if (
        stored
        and not stored.is_rearranged
        and stored.values.dtype == array.dtype
        and stored.values.chunks[2] == array.shape[2]
    ):
        tiling = Tiling(*stored.values.chunks[:2])
        if tiling.suits(array.shape, array.dtype):
            return tiling, False
    return Tiling.ideal(array.shape, array.dtype), True


def _write_tiles(
    draft: Draft,
    stored: _Stored | None,
    batch: AppendBatch,
    growth: Growth,
    tiling: Tiling,
    is_recut: bool,
    cluster: Runner | None,
) -> tuple[int, int]:
    """Returns how many readings were added, and how many corrected."""
    target = zarr.open_array(FolderStore(draft.new), path=NAME, mode="r+").with_config(
        {"write_empty_chunks": True}
    )
    n_series, _, n_variables = stored.values.shape if stored else (0, 0, 0)
    old = PlacedTile(
        stored and stored.values, np.arange(n_series), growth.stored_slots, np.arange(n_variables)
    )
    new = PlacedTile(None, growth.rows, growth.slots, growth.variables)
    # Beyond its edge a stored chunk has gaps. From an inserted time onwards, all that is stored moves.
    moved = np.flatnonzero(old.slots != np.arange(len(old.slots)))
    n_stripes = math.ceil(n_series / tiling.height)
    n_columns = moved[0] // tiling.width if len(moved) else math.ceil(len(old.slots) / tiling.width)
    stripes, columns = set(new.rows // tiling.height), set(new.slots // tiling.width)
    tiles = [
        (series, times, is_due)
        for stripe, series in enumerate(spans(target.shape[0], tiling.height))
        for column, times in enumerate(spans(target.shape[1], target.shape[1] if is_recut else tiling.width))
        if (is_due := is_recut or stripe >= n_stripes or column >= n_columns)
        or (stripe in stripes and column in columns)
    ]
    arrived, writer = batch.array, TileWriter(target, old, new, growth.kept, bool(batch.options.hold))
    if cluster and isinstance(arrived.data, da.Array):
        counts = _write_on_workers(cluster, writer, arrived.data, tiles)
    else:
        with ThreadPoolExecutor(N_THREADS) as pool:
            counts = list(
                pool.map(partial(writer.write, arrived.values, slice(None)), ([tile] for tile in tiles))
            )
    return sum(added for added, _ in counts), sum(corrected for _, corrected in counts)


def _stacked(*parts: np.ndarray) -> np.ndarray:
    return np.concatenate(parts)


def _write_on_workers(cluster: Runner, writer: TileWriter, values: da.Array, tiles: list[Tile]) -> list[Any]:
    """A task for each stripe, which gets the batch's rows of that stripe from the workers that hold them."""
    blocks, shared, tasks = cluster.blocks(values), cluster.share(writer), []
    for series, own in itertools.groupby(tiles, key=lambda tile: tile[0]):
        rows = writer.rows_within(series)
        part: Any = np.empty((0, *values.shape[1:]), values.dtype)
        if len(rows):
            part = pick(cluster, blocks, list(values.chunks[0]), rows, _stacked)
        tasks.append(cluster.task(TileWriter.write, shared, part, rows, cluster.share(list(own))))
    return cluster.gather(tasks)
