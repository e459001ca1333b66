"""A batch of readings, how it is read, and how its values are compared with those of a store."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import xarray as xr

from qcdstream.settings.input import InputOptions
from qcdstream.sources.arrays.growth import OffGridError, common_grid, other_kind_of_times
from qcdstream.sources.description.model import Description
from qcdstream.sources.description.stored import Prior, StoreState
from qcdstream.sources.destination import Destination
from qcdstream.sources.open import Source, read_arrays, read_tables
from qcdstream.sources.series.labelled import SPACING
from qcdstream.sources.series.rechunk import LOCALLY, regrouped_locally
from qcdstream.sources.series.time_range import InvalidBoundError
from qcdstream.sources.store_description import Form
from qcdstream.sources.tables.resources import Resources
from qcdstream.timestep import is_dates

# A window that leaves nothing out. A late reading is far from the rest of its batch, but is no stray.
_ALL_DATES = {"start": "0002-01-01T00:00Z", "end": "9999-12-31T23:59:59Z"}
_ALL_NUMBERS = {"start": "-1e300", "end": "1e300"}

# Computes the values of an array, after a check of its labels.
Receive = Callable[[Callable[[xr.DataArray], None]], Destination]


@dataclass(frozen=True)
class AppendBatch:
    array: xr.DataArray
    options: InputOptions  # as given, and completed by those of the store
    description: Description | None = None  # if it came from tables
    state: StoreState | None = None
    form: Form | None = None  # of the store, by which it was read


@dataclass(frozen=True)
class BatchSource:
    source: Source
    resources: Resources
    receive: Receive

    def read(
        self,
        options: InputOptions,
        prior: Prior | None = None,
        check: Callable[[xr.DataArray], None] = lambda _: None,
    ) -> AppendBatch:
        receiver, seen = self.receive(check), list[Any]([None, None])
        if self.source.kind != "tables":
            array = read_arrays(self.source, options)
            with regrouped_locally(array.data) as (values, is_local):
                array = receiver.write(array.copy(deep=False, data=values), **(LOCALLY if is_local else {}))
            return AppendBatch(array, options)

        def place(assembly: Any) -> Destination:
            seen[:] = assembly.description, assembly.state()
            return receiver

        return AppendBatch(read_tables(self.source, options, place, self.resources, prior), options, *seen)

    def read_after(self, given: InputOptions, prior: Prior, stored: xr.DataArray) -> AppendBatch:
        """A batch is too short to show the step or the strays, so the store settles those."""
        where, wide_open = stored.attrs["source"], dict[str, str]()
        if not given.last:
            bounds = _ALL_DATES if is_dates(stored["time"].values) else _ALL_NUMBERS
            closed = {"start": given.start, "end": given.end or given.as_of}
            wide_open = {name: value for name, value in bounds.items() if closed[name] is None}
        options = given.model_copy(update={**wide_open, "consecutive": not given.hold, "metadata": None})

        def check_grid(array: xr.DataArray) -> None:
            if stored["time"].attrs[SPACING] == "regular":
                common_grid(stored, array, given, where)

        try:
            with suppress(OffGridError):
                return self.read(options, prior, check_grid)
            # Times a hair off the grid are rounded when the step is inferred.
            return self.read(options.model_copy(update={"consecutive": False}), prior)
        except InvalidBoundError as error:
            if error.option in wide_open:
                raise other_kind_of_times(stored, where) from None
            raise


def aligned(*arrays: xr.DataArray) -> tuple[xr.DataArray, ...]:
    """Lazily, at the series, times and variables that they share."""
    ids = [array.assign_coords(series=array.indexes["series"].astype(str)) for array in arrays]
    return xr.align(*(array.reset_coords(drop=True) for array in ids), join="inner", copy=False)


def differ(old: Any, new: Any) -> Any:
    """False where either has a gap."""
    return abs(old - new) > 1e-6 * abs(new)


def computed(found: xr.DataArray, batch: AppendBatch) -> xr.DataArray:
    """Where the batch lies, so that no readings travel: on a cluster, that is on the workers."""
    return found.compute(**({} if batch.array.chunks else LOCALLY))


def corrects(batch: AppendBatch, stored: xr.DataArray) -> bool:
    old, new = aligned(stored, batch.array)
    return bool(old.size and computed(differ(old, new).any(), batch))
