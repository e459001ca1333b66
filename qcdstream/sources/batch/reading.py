"""Reading a batch by the description of a store, and checking it against what the store holds."""

from dataclasses import replace

import xarray as xr

from qcdstream.errors import InputError, warn
from qcdstream.settings.input import InputOptions
from qcdstream.sources.arrays.growth import check_has_times, stamps_of
from qcdstream.sources.batch.columns import check_coordinates, rearranged, respelled, without_changed_titles
from qcdstream.sources.batch.source import AppendBatch, BatchSource, corrects
from qcdstream.sources.batch.steps import check_whole_steps
from qcdstream.sources.batch.times import (
    check_repeated_hour,
    check_times_read_alike,
    ends_local_dates,
    joined_zones,
    state_of,
    store_in_utc,
)
from qcdstream.sources.description.source import TableSource
from qcdstream.sources.description.stored import Prior, StoreState
from qcdstream.sources.detection.detect import fits
from qcdstream.sources.open import Source
from qcdstream.sources.series.grid import build_grid
from qcdstream.sources.series.labelled import SPACING
from qcdstream.sources.store_description import Form, StoreDescription
from qcdstream.timestep import Step


def read_batch(
    batches: BatchSource, given: InputOptions, stored: xr.DataArray, kept: StoreDescription
) -> tuple[AppendBatch, xr.DataArray, StoreState]:
    """The batch under the store's names; and the store and its state, as they prove to be beside the batch."""
    where = stored.attrs["source"]
    if given.consecutive and stored["time"].attrs[SPACING] != "consecutive":
        raise InputError(f"{where} has a regular grid. Leave consecutive out, or ingest afresh.")
    form, options = _known_form(batches.source, kept.completed(given), kept)
    _check_can_hold(batches.source, options, kept, stored)
    batch, stored, prior = _read_in_one_zone(batches, options, stored, kept, form)
    batch = replace(batch, array=respelled(batch, stored), options=options, form=form)
    check_has_times(batch.array, batch.array.attrs["source"])
    state = joined_zones(prior.state, batch, where, is_recorded=kept.is_recorded)
    stored, earlier = rearranged(stored, prior.state, batch)
    if tuple(stored["variable"].values) != prior.variables:
        return read_batch(batches, given, stored, replace(kept, state=earlier))
    check_coordinates(batch, stored)
    check_repeated_hour(batch, stored, earlier)
    if options.stuck_after:
        warn(
            f"stuck_after sees each batch alone, so a run that spans two may stay in {where}. Ingest without it, "
            "and give it when the store is read."
        )
    if options.resample and not options.hold:
        check_whole_steps(batches, batch, stored, prior)
    state = replace(state, ranks=_joined_ranks(earlier, batch, stored), unproven=earlier.unproven)
    return replace(batch, state=state), without_changed_titles(stored, batch), earlier


def _read_in_one_zone(
    batches: BatchSource,
    options: InputOptions,
    stored: xr.DataArray,
    kept: StoreDescription,
    form: Form | None,
) -> tuple[AppendBatch, xr.DataArray, Prior]:
    """Times with one time of day are kept as local dates. The batch may show that those of the store were none."""
    prior = Prior(
        state_of(stored, kept),
        tuple(map(str, stored["variable"].values)),
        tuple(str(name) for name in stored.coords if name not in stored.dims),
        form.description if form else None,
        _step_to_fill(stored, options),
    )
    if (earlier := prior.state).daily_at is None:
        batch = batches.read_after(options.never_daily(), prior, stored)
        check_times_read_alike(replace(batch, form=form), stored)
        return batch, stored, prior
    # Held values join in once it is known whether their times are local.
    unheld = options.model_copy(update={"hold": options.hold and False})
    batch = batches.read_after(unheld, replace(prior, step=None), stored)
    check_times_read_alike(replace(batch, form=form), stored)
    if options.resample and not earlier.span:
        # The labels of resampled days do not tell whether the readings were daily, so the batch does.
        prior = replace(prior, state=replace(earlier, daily_at=(batch.state or earlier).daily_at))
    elif ends_local_dates(earlier, batch, stored):
        stored, earlier = store_in_utc(stored, earlier, kept)
        prior = replace(prior, state=earlier)
        batch = batches.read_after(options.never_daily(), prior, stored)
    elif options.hold:
        batch = batches.read_after(options, prior, stored)
    return batch, stored, prior


def _known_form(
    source: Source, given: InputOptions, kept: StoreDescription
) -> tuple[Form | None, InputOptions]:
    if source.kind == "tables":
        for form in kept.forms:
            if options := form.completed(given):
                with TableSource(source.items, options, source.name) as tables:
                    if fits(tables, form.description):
                        return form, options
    return None, given


def _check_can_hold(
    source: Source, options: InputOptions, kept: StoreDescription, stored: xr.DataArray
) -> None:
    where = stored.attrs["source"]
    if (options.hold or None) != (kept.options.get("hold") or None):
        raise InputError(
            f"{where} was made with hold={kept.options.get('hold')!r}. Leave hold out, or ingest afresh."
        )
    has_steps = options.resample or stored["time"].attrs[SPACING] == "regular"
    if options.hold and not (has_steps and source.kind == "tables" and kept.state and kept.state.held):
        raise InputError(
            "Held values go on from one append to the next only for tables, on a regular grid. "
            f"Ingest {where} afresh without hold, and give hold when the store is read."
        )


def _step_to_fill(stored: xr.DataArray, options: InputOptions) -> Step | None:
    if not options.hold or options.resample or stored.sizes["time"] == 1:
        return None
    return build_grid(stamps_of(stored), options).step


def _joined_ranks(
    earlier: StoreState, batch: AppendBatch, stored: xr.DataArray
) -> tuple[float, float] | None:
    """A store keeps no order_by for each reading, so it can only tell that a correction may be an old one."""
    later = batch.state.ranks if batch.state else None
    if not (earlier.ranks and later):
        return earlier.ranks or later
    if later[0] < earlier.ranks[1] and not batch.options.hold and corrects(batch, stored):
        warn(
            f"The new readings replace some in {stored.attrs['source']}, though not all have a later "
            f"{batch.options.order_by!r} than those stored. If they are older, ingest afresh."
        )
    return min(earlier.ranks[0], later[0]), max(earlier.ranks[1], later[1])
