"""The chunks of a store that grows: stripes of series, cut along time so that an append rewrites few of them."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from qcdstream.sources.series import labelled

TILE_BYTES = 2**20
_SLACK = 4  # how far a side may be from the ideal before the store is cut again


@dataclass(frozen=True)
class Tiling:
    """The shape of a store's chunks, or tiles. A row of tiles over all times is a stripe."""

    height: int  # series
    width: int  # times

    @classmethod
    def ideal(cls, shape: tuple[int, ...], dtype: np.dtype) -> Self:
        """Tiles whose stripe still fits in one block when the store has twice its times."""
        n_series, n_times, n_variables = shape
        height = min(labelled.series_per_chunk(2 * n_times * n_variables, dtype), 2 * n_series)
        return cls(height, min(max(1, TILE_BYTES // (height * n_variables * dtype.itemsize)), 2 * n_times))

    def suits(self, shape: tuple[int, ...], dtype: np.dtype) -> bool:
        ideal = self.ideal(shape, dtype)
        return (
            ideal.height / _SLACK <= self.height <= 3 * ideal.height
            and ideal.width / _SLACK <= self.width
            and self.height * self.width <= 2 * ideal.height * ideal.width
        )


@dataclass(frozen=True)
class PlacedTile:
    """Values, and the place in the grown store of each of their series, times and variables. Times are in order."""

    values: Any
    rows: np.ndarray
    slots: np.ndarray
    variables: np.ndarray

    def times_within(self, times: slice) -> slice:
        return slice(*self.slots.searchsorted([times.start, times.stop]).tolist())


@dataclass(frozen=True)
class Merged:
    block: np.ndarray
    n_added: int
    n_corrected: int


def merge(
    stored: PlacedTile, arrived: PlacedTile, series: slice, times: slice, like: Any, gaps_win: bool
) -> Merged:
    """These `series` and `times` of the grown store, typed as `like`. New readings win; new gaps only if `gaps_win`."""
    block = np.full((series.stop - series.start, times.stop - times.start, like.shape[2]), np.nan, like.dtype)
    height, known = min(series.stop, len(stored.rows)) - series.start, stored.times_within(times)
    if height > 0 and known.start < known.stop:  # stored series and variables keep their places
        slots: Any = stored.slots[known] - times.start
        if slots[-1] - slots[0] + 1 == len(slots):
            slots = slice(slots[0], slots[-1] + 1)
        block[:height, slots, : len(stored.variables)] = stored.values[
            series.start : series.start + height, known
        ]
    mine = np.flatnonzero((arrived.rows >= series.start) & (arrived.rows < series.stop))
    new = arrived.times_within(times)
    cells = np.ix_(arrived.rows[mine] - series.start, arrived.slots[new] - times.start, arrived.variables)
    before, after = block[cells], arrived.values[mine, new]
    changed = np.where(np.isnan(after), gaps_win & ~np.isnan(before), after != before)
    block[cells] = np.where(changed, after, before)
    n_added = np.count_nonzero(changed & np.isnan(before))
    return Merged(block, int(n_added), int(np.count_nonzero(changed) - n_added))


# Its series, its times, and whether it must be written even if nothing changes.
Tile = tuple[slice, slice, bool]


@dataclass(frozen=True)
class TileWriter:
    target: Any  # the zarr array of the grown store
    stored: PlacedTile
    arrived: PlacedTile  # without its values
    kept: slice  # of the times that arrived
    gaps_win: bool  # under hold, where the store's last step was worked out again

    def rows_within(self, series: slice) -> np.ndarray:
        """The rows of the batch that belong to these series of the store."""
        return np.flatnonzero((self.arrived.rows >= series.start) & (self.arrived.rows < series.stop))

    def write(self, values: np.ndarray, rows: np.ndarray | slice, tiles: list[Tile]) -> tuple[int, int]:
        """`values` are those `rows` of the batch. Returns how many readings were added, and how many corrected."""
        arrived = replace(self.arrived, values=values[:, self.kept], rows=self.arrived.rows[rows])
        n_added = n_corrected = 0
        for series, times, is_due in tiles:
            merged = merge(self.stored, arrived, series, times, self.target, self.gaps_win)
            if is_due or merged.n_added or merged.n_corrected:
                self.target[series, times] = merged.block
            n_added, n_corrected = n_added + merged.n_added, n_corrected + merged.n_corrected
        return n_added, n_corrected
