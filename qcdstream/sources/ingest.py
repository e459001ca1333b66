"""Any source to a zarr store that is chunked by blocks of whole series."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any, Unpack

import xarray as xr

from qcdstream.execution.schedulers import connect
from qcdstream.redaction import hiding_secrets
from qcdstream.settings.job import ExecutionOptions, IngestSettings
from qcdstream.settings.keywords import IngestKeywords, takes
from qcdstream.sources.append import append_to
from qcdstream.sources.destination import Destination
from qcdstream.sources.open import locations_in, pointing_to_inspect, read_arrays, read_tables, resolve
from qcdstream.sources.series.rechunk import LOCALLY, regrouped_locally
from qcdstream.sources.store_description import StoreDescription
from qcdstream.sources.tables.resources import Resources
from qcdstream.store.visibility import check_workers_see

if TYPE_CHECKING:
    from qcdstream.sources.tables.assemble import Assembly


@takes(IngestSettings)
def ingest(
    source: Any, output: str | os.PathLike[str], *, append: bool = False, **options: Unpack[IngestKeywords]
) -> xr.DataArray:
    """Write a source to a zarr store that is chunked by blocks of whole series.

    Parameters
    ----------
    source : path, URL, frame or array
        Anything that `open_series` takes.
    output : path or URL
        The store. One that an earlier call wrote is replaced once the new one is whole. A folder with anything
        else in it is refused.
    append : bool, default False
        Add the source's times and series to the store, which is created if it is absent. A reading replaces the
        stored one of its series and time, and a gap changes nothing. The source is read as the store's were.
    **options
        Those of `open_series`, and `scheduler` or `workers`.

    Returns
    -------
    xarray.DataArray
        The series, opened from the store.

    Examples
    --------
    >>> qs.ingest(qs.simulate("toy"), "toy.zarr").shape
    (15, 500, 2)
    """
    with hiding_secrets(
        locations_in(source, output, options.get("metadata")), options.get("storage_options")
    ):
        settings = IngestSettings.parse(options)
        destination = Destination(output, settings.storage_options)
        resolved = resolve(source, settings)
        with pointing_to_inspect(), _resources(settings, destination) as resources:
            if append:
                return append_to(destination, resolved, settings, resources)
            if resolved.kind == "tables":
                return read_tables(
                    resolved, settings, lambda read: _described(destination, settings, read), resources
                )
            array = read_arrays(resolved, settings)
            with regrouped_locally(array.data) as (values, is_local):
                return _described(destination, settings).write(
                    array.copy(deep=False, data=values), **(LOCALLY if is_local else {})
                )


def _described(
    destination: Destination, settings: IngestSettings, read: "Assembly | None" = None
) -> Destination:
    found = (read.description, read.state()) if read else (None, None)
    return destination.keeping(StoreDescription().after(settings, *found).attributes())


@contextmanager
def _resources(settings: IngestSettings, destination: Destination) -> Iterator[Resources]:
    """Only a cluster that is named reads tables. One that merely happens to be active may lack this package."""
    if not (settings.scheduler or settings.workers):
        yield Resources()
        return
    execution = ExecutionOptions.parse({"scheduler": settings.scheduler, "workers": settings.workers})
    with destination.beside() as scratch, connect(execution) as runner:
        check_workers_see(runner, scratch, "output")
        yield Resources(runner, lambda: scratch)
