"""Reading a batch for an append, as if one ingest went on from the store. What would make the two differ is refused."""

import json
import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr

from qcdstream.errors import InputError, QcdstreamWarning, warn
from qcdstream.schema import UNITS, known_units
from qcdstream.settings.input import InputOptions
from qcdstream.sources.arrays.growth import (
    OffGridError,
    check_has_times,
    common_grid,
    other_kind_of_times,
    stamps_of,
    stored_as_coordinate,
)
from qcdstream.sources.columns.names import general_name, identity, listing, names_position
from qcdstream.sources.description.model import Description, Observed, Prior
from qcdstream.sources.description.source import TableSource
from qcdstream.sources.destination import Destination
from qcdstream.sources.detection.detect import fits
from qcdstream.sources.open import Source, read_arrays, read_tables
from qcdstream.sources.series.grid import build_grid, floor_to
from qcdstream.sources.series.labelled import SPACING, ZONE, coordinate_name
from qcdstream.sources.series.rechunk import LOCALLY, regrouped_locally
from qcdstream.sources.series.time_range import InvalidBoundError
from qcdstream.sources.store_description import Form, StoreDescription
from qcdstream.sources.tables.outcome import is_fixed
from qcdstream.sources.tables.resources import Resources
from qcdstream.sources.timestamps.centuries import first_year
from qcdstream.sources.timestamps.zones import in_utc
from qcdstream.timestep import DATES, DAY, Step, is_dates, parse_step, spell, to_ticks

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
    observed: Observed | None = None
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
            seen[:] = assembly.description, assembly.observed
            return receiver

        return AppendBatch(read_tables(self.source, options, place, self.resources, prior), options, *seen)


def read_batch(
    batches: BatchSource, given: InputOptions, stored: xr.DataArray, kept: StoreDescription
) -> tuple[AppendBatch, xr.DataArray]:
    """The batch under the store's names, and the store, whose only time may turn out to be no local date."""
    where, earlier = stored.attrs["source"], _observed_in(stored, kept)
    if given.consecutive and stored["time"].attrs[SPACING] != "consecutive":
        raise InputError(f"{where} has a regular grid. Leave consecutive out, or ingest afresh.")
    form, options = _known_form(batches.source, kept.completed(given), kept)
    _check_can_hold(batches.source, options, kept, stored)
    prior = Prior(earlier, form.description if form else None, _step_to_fill(stored, options))
    is_daily = earlier.daily_at is not None
    if is_daily:  # held values join in once it is known whether their times are local
        unheld = options.model_copy(update={"hold": options.hold and False})
        batch = _read(batches, unheld, replace(prior, step=None), stored)
    else:
        batch = _read(batches, options.never_daily(), prior, stored)
    _check_times_read_alike(replace(batch, form=form), stored)
    if is_daily and options.resample and not earlier.span:
        # The labels of resampled days do not tell whether the readings were daily, so the batch does.
        earlier = replace(earlier, daily_at=(batch.observed or earlier).daily_at)
    elif is_daily and _ends_local_dates(earlier, batch, stored):
        stored, earlier = _in_utc(stored, earlier, kept)
        prior = replace(prior, observed=earlier)
        batch = _read(batches, options.never_daily(), prior, stored)
    elif is_daily and options.hold:
        batch = _read(batches, options, prior, stored)
    batch = replace(batch, array=_respelled(batch, stored), options=options, form=form)
    check_has_times(batch.array, batch.array.attrs["source"])
    observed = _joined(earlier, batch, where, is_recorded=kept.is_recorded)
    _check_coordinates(batch, stored)
    _check_repeated_hour(batch, stored, earlier)
    ranks, unproven = _joined_ranks(earlier, batch, stored), _still_unproven(earlier, batch, stored)
    observed = replace(observed, ranks=ranks, unproven=unproven)
    if options.stuck_after:
        warn(
            f"stuck_after sees each batch alone, so a run that spans two may stay in {where}. Ingest without it, "
            "and give it when the store is read."
        )
    if options.resample and not options.hold:
        _check_whole_steps(batches, batch, stored, prior)
    return replace(batch, observed=observed), _without_changed_titles(stored, batch)


def _check_can_hold(
    source: Source, options: InputOptions, kept: StoreDescription, stored: xr.DataArray
) -> None:
    where = stored.attrs["source"]
    if (options.hold or None) != (kept.options.get("hold") or None):
        raise InputError(
            f"{where} was made with hold={kept.options.get('hold')!r}. Leave hold out, or ingest afresh."
        )
    has_steps = options.resample or stored["time"].attrs[SPACING] == "regular"
    if options.hold and not (has_steps and source.kind == "tables" and kept.observed and kept.observed.held):
        raise InputError(
            "Held values go on from one append to the next only for tables, on a regular grid. "
            f"Ingest {where} afresh without hold, and give hold when the store is read."
        )


def _step_to_fill(stored: xr.DataArray, options: InputOptions) -> Step | None:
    if not options.hold or options.resample or stored.sizes["time"] == 1:
        return None
    return build_grid(stamps_of(stored), options).step


def _still_unproven(earlier: Observed, batch: AppendBatch, stored: xr.DataArray) -> tuple[str, ...]:
    """While no number changes within a series, all are variables. Once one does, the rest would be coordinates."""
    if not earlier.unproven or batch.options.variables or batch.observed is None:
        return ()
    labels = batch.array["variable"].values
    changing = set(labels) - set(batch.observed.unproven)
    shared = [name for name in earlier.unproven if name in labels]
    old, new = _aligned(*(array.sel(variable=shared).max("time") for array in (stored, batch.array)))
    differs = _computed(_differ(old, new).any("series"), batch)
    changing |= set(differs["variable"].values[differs.values])
    steady = [name for name in earlier.unproven if name not in changing]
    if changing and steady:
        readings = [str(name) for name in stored["variable"].values]
        raise InputError(
            f"{listing(steady)} did not change within any series of {stored.attrs['source']} or of the new "
            "readings. One ingest of them all would keep that as a coordinate, but it is stored as a variable, "
            f"as nothing had changed until now. If it is a reading, give variables={readings}. If it describes "
            "the series, ingest all of them afresh."
        )
    return tuple(steady)


def _joined_ranks(earlier: Observed, batch: AppendBatch, stored: xr.DataArray) -> tuple[float, float] | None:
    """A store keeps no order_by for each reading, so it can only tell that a correction may be an old one."""
    later = batch.observed.ranks if batch.observed else None
    if not (earlier.ranks and later):
        return earlier.ranks or later
    if later[0] < earlier.ranks[1] and not batch.options.hold and _corrects(batch, stored):
        warn(
            f"The new readings replace some in {stored.attrs['source']}, though not all have a later "
            f"{batch.options.order_by!r} than those stored. If they are older, ingest afresh."
        )
    return min(earlier.ranks[0], later[0]), max(earlier.ranks[1], later[1])


def _observed_in(stored: xr.DataArray, kept: StoreDescription) -> Observed:
    """Where no description tells how the times were read, their labels do."""
    observed, time = kept.observed, stored["time"]
    if observed is None:
        zone, daily_at = time.attrs.get(ZONE), _one_time_of_day(stored)
        has_offsets = zone is not None and str(kept.options.get("timezone")).upper() != "UTC"
        observed = Observed(has_offsets=has_offsets, has_zoneless=zone is None, daily_at=daily_at)
    coordinates = tuple(str(name) for name in stored.coords if name not in stored.dims)
    return replace(observed, variables=tuple(map(str, stored["variable"].values)), coordinates=coordinates)


def _one_time_of_day(array: xr.DataArray) -> int | None:
    times = array["time"].values
    clocks = np.unique(to_ticks(times.astype(DATES)) % DAY) if is_dates(times) else np.zeros(0)
    return int(clocks[0]) if len(clocks) == 1 else None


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


def _read(batches: BatchSource, given: InputOptions, prior: Prior, stored: xr.DataArray) -> AppendBatch:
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
            return batches.read(options, prior, check_grid)
        # Times a hair off the grid are rounded when the step is inferred.
        return batches.read(options.model_copy(update={"consecutive": False}), prior)
    except InvalidBoundError as error:
        if error.option in wide_open:
            raise other_kind_of_times(stored, where) from None
        raise


def _ends_local_dates(earlier: Observed, batch: AppendBatch, stored: xr.DataArray) -> bool:
    """Whether the batch shows that zoned times, which all had one time of day so far, are not daily."""
    later, zone = batch.observed or Observed(daily_at=_one_time_of_day(batch.array)), batch.options.timezone
    if not (zone or earlier.daily_offsets or later.daily_offsets or ZONE in batch.array["time"].attrs):
        return False
    if later.daily_at != earlier.daily_at:
        return True
    wall = stored["time"].values.astype(DATES)
    if len(wall) > 1 or not np.isin(wall, batch.array["time"].values.astype(DATES)).all():
        return False
    is_repeated = zone is not None and np.not_equal(*in_utc(wall, zone))[0]  # as clocks go back
    return bool(is_repeated or set(later.daily_offsets) - set(earlier.daily_offsets) - {None})


def _in_utc(stored: xr.DataArray, earlier: Observed, kept: StoreDescription) -> tuple[xr.DataArray, Observed]:
    time, zone = stored["time"], kept.options.get("timezone")
    wall, offsets = time.values.astype(DATES), earlier.daily_offsets
    earlier = replace(earlier, daily_at=None, daily_offsets=())
    if zone and None in offsets:
        offsets = ()
    if not (zone or offsets):  # whether times without a zone may meet others is judged later
        return stored, earlier
    stamps = in_utc(wall, zone)[0] if zone and not offsets else wall - np.timedelta64(offsets[0] or 0, "us")
    step = (
        parse_step(kept.options["resample"], "resample", dates=True) if "resample" in kept.options else None
    )
    is_on_steps = step is None or (floor_to(stamps, step) == stamps).all()
    if ((stamps != wall).any() and (len(wall) > 1 or not is_on_steps)) or len(offsets) > 1 or None in offsets:
        raise InputError(
            f"The readings in {stored.attrs['source']} all have one time of day, so they keep their local dates. "
            "The new ones have other times of day, which are kept in UTC. Ingest all of them afresh."
        )
    earlier = earlier.shifted(float(to_ticks(stamps)[0] - to_ticks(wall)[0]))
    labels = xr.Variable("time", stamps.astype(time.dtype), time.attrs | {ZONE: zone or "UTC"})
    return stored.assign_coords(time=labels), earlier


def _joined(earlier: Observed, batch: AppendBatch, where: str, *, is_recorded: bool) -> Observed:
    """Times without a zone cannot join times with an offset, unless both keep their local dates."""
    zone = batch.array["time"].attrs.get(ZONE)
    has_offsets = zone is not None and (batch.options.timezone or "").upper() != "UTC"
    later = batch.observed or replace(
        earlier, has_offsets=has_offsets, has_zoneless=zone is None, daily_at=_one_time_of_day(batch.array)
    )
    is_certain = batch.observed or batch.options.timezone  # an array in UTC need not have had offsets
    is_daily = earlier.daily_at is not None and later.daily_at == earlier.daily_at
    if not is_daily and earlier.has_offsets and later.has_zoneless:
        raise InputError(
            f"The times of {where} are in UTC, and those of {batch.array.attrs['source']} have no zone. "
            "Give their zone as timezone, which may be 'UTC'."
        )
    if not is_daily and earlier.has_zoneless and later.has_offsets and is_recorded and is_certain:
        raise InputError(
            f"The times of {where} have no zone, and those of {batch.array.attrs['source']} would be kept in UTC. "
            "Ingest afresh with timezone, or append local times without one."
        )
    if not is_daily and earlier.has_zoneless and later.has_offsets:
        warn(
            f"{where} does not say that its times are in UTC, as the new ones are. If they are not, ingest afresh."
        )
    return replace(
        later,
        has_offsets=earlier.has_offsets or later.has_offsets,
        has_zoneless=later.has_zoneless or (earlier.has_zoneless and (is_daily or not later.has_offsets)),
        daily_at=earlier.daily_at if is_daily else None,
        daily_offsets=tuple(dict.fromkeys([*earlier.daily_offsets, *later.daily_offsets])),
    )


def _check_times_read_alike(batch: AppendBatch, stored: xr.DataArray) -> None:
    """A batch may show that the hours or the years of the earlier ones meant something else."""
    earlier, later = (d and d.times for d in (batch.form and batch.form.description, batch.description))
    if not (earlier and later):
        return
    is_midnight_only = earlier.clock.kind == "fraction" and _one_time_of_day(stored) == 0
    is_other_clock = later.clock.is_beyond(earlier.clock) and not is_midnight_only
    if is_other_clock or first_year(earlier.short_years) != first_year(later.short_years):
        what = (
            f"times of day are written as {later.clock.kind}"
            if is_other_clock
            else "years lie in another century"
        )
        raise InputError(
            f"{batch.array.attrs['source']} shows that its {what}, but those in {stored.attrs['source']} were not "
            "read so. Ingest all of them afresh."
        )


def _respelled(batch: AppendBatch, stored: xr.DataArray) -> xr.DataArray:
    """Names from a header are the store's, whatever their case and spacing."""
    array = batch.array
    if batch.description is None:
        return array
    for dim in ("variable", "series")[: 1 + batch.description.layout.wide]:
        names, known = array[dim].values.tolist(), list(map(str, stored[dim].values))
        present, has = set(names), set(known)
        free = {identity(name): name for name in known if name not in present}
        if dim == "variable" and not batch.description.layout.variable:
            free = {identity(general_name(name, "")): name for name in free.values()} | free
            keys = [
                identity(name) if identity(name) in free else identity(general_name(name, ""))
                for name in names
            ]
        else:
            keys = [identity(name) if len(name) > 2 or dim == "series" else "" for name in names]
        spelled = [
            name if name in has else free.pop(key, name) for name, key in zip(names, keys, strict=True)
        ]
        if spelled != names:
            units = {
                new: unit
                for old, new in zip(names, spelled, strict=True)
                if (unit := known_units(array).get(old))
            }
            array = array.assign_coords({dim: np.array(spelled, object)})
            array.attrs |= {UNITS: json.dumps(units)} if units and dim == "variable" else {}
    described = {identity(str(name)): name for name in stored.coords if name not in array.coords}
    return array.rename(
        {name: described[key] for name in array.coords if (key := identity(str(name))) in described}
    )


def _changed(stored: xr.DataArray, arrived: xr.DataArray, name: str) -> pd.DataFrame | None:
    """The old and the new values of a coordinate, if any series has two."""
    old, new = (
        pd.Series(array[name].values, array.indexes["series"].astype(str)) for array in (stored, arrived)
    )
    both = pd.DataFrame({"old": old, "new": new}).replace("", None)
    known = both.dropna()
    return both if (known["old"] != known["new"]).any() else None


def _check_coordinates(batch: AppendBatch, stored: xr.DataArray) -> None:
    """A number that changes within a series is a reading, which a coordinate cannot hold."""
    if batch.observed is None or batch.options.variables:
        return
    for name in (column for column, is_numeric in batch.observed.numeric.items() if is_numeric):
        if (own := coordinate_name(name)) not in batch.array.coords:
            continue
        if own not in stored.coords and not names_position(name):
            warn(
                f"{name!r} is not in {stored.attrs['source']}, and was left out. To add it, list it in variables."
            )
        elif (
            own in stored.coords and stored[own].dtype.kind in "fiu" and batch.array[own].dtype.kind in "fiu"
        ):
            both = _changed(stored, batch.array, own)
            if both is not None and not is_fixed(
                name, both.min(axis=1).to_numpy(float), both.max(axis=1).to_numpy(float)
            ):
                raise stored_as_coordinate(name, stored.attrs["source"])


def _without_changed_titles(stored: xr.DataArray, batch: AppendBatch) -> xr.DataArray:
    """A title such as the date of export describes no series."""
    titles = set(batch.observed.titles if batch.observed else ()) & {*stored.coords} & {*batch.array.coords}
    return stored.drop_vars(
        [
            name
            for name in titles
            if not names_position(name) and _changed(stored, batch.array, name) is not None
        ]
    )


def _aligned(*arrays: xr.DataArray) -> tuple[xr.DataArray, ...]:
    """Lazily, at the series, times and variables that they share."""
    ids = [array.assign_coords(series=array.indexes["series"].astype(str)) for array in arrays]
    return xr.align(*(array.reset_coords(drop=True) for array in ids), join="inner", copy=False)


def _differ(old: Any, new: Any) -> Any:
    """False where either has a gap."""
    return abs(old - new) > 1e-6 * abs(new)


def _computed(found: xr.DataArray, batch: AppendBatch) -> xr.DataArray:
    """Where the batch lies, so that no readings travel: on a cluster, that is on the workers."""
    return found.compute(**({} if batch.array.chunks else LOCALLY))


def _corrects(batch: AppendBatch, stored: xr.DataArray) -> bool:
    old, new = _aligned(stored, batch.array)
    return bool(old.size and _computed(_differ(old, new).any(), batch))


def _check_repeated_hour(batch: AppendBatch, stored: xr.DataArray, earlier: Observed) -> None:
    """A batch that begins in the hour that comes twice may hold either. Only for the last such night is it known."""
    zone, times = batch.options.timezone, batch.array["time"].values
    if not zone or not is_dates(times) or earlier.daily_at is not None:
        return
    wall = (
        pd.DatetimeIndex(times[:1])
        .tz_localize("UTC")
        .tz_convert(zone)
        .tz_localize(None)
        .to_numpy()
        .astype(DATES)
    )
    first, second = (stamps[0] for stamps in in_utc(wall, zone))
    nights = {time[:10] for time, _ in earlier.repeated_readings()}
    if first == second or times[0] != first or second in times or str(wall[0])[:10] in nights:
        return
    is_written_with_offsets = batch.observed and batch.observed.repeated == earlier.repeated == ()
    if not is_written_with_offsets and _corrects(replace(batch, array=batch.array[:, :1]), stored):
        raise InputError(
            f"Clocks in {zone} showed {spell(wall[0])} twice, and {stored.attrs['source']} has readings for the "
            "first. To tell which the new ones are, append them with the hours before, or with their offsets."
        )


def _check_whole_steps(batches: BatchSource, batch: AppendBatch, stored: xr.DataArray, prior: Prior) -> None:
    """A stored mean cannot take in more readings, so only all the readings of its step may replace it."""
    old, new = _aligned(stored, batch.array)
    if not old.size:
        return
    corrected = _differ(old, new).any("variable")
    # Further readings of the last step are lost even if they happen to give the same value.
    is_last = old["time"] == stored["time"].values[-1]
    suspect = corrected | ((old.notnull() & new.notnull()).any("variable") & is_last)
    if not _computed(suspect.any(), batch):
        return
    options = batch.options.model_copy(update={"resample": None})
    options = options if prior.observed.daily_at is not None else options.never_daily()
    unspaced = stored.assign_coords(time=stored["time"].assign_attrs({SPACING: "consecutive"}))
    with warnings.catch_warnings(action="ignore", category=QcdstreamWarning):  # they have been given
        raw = _respelled(_read(batches, options, prior, unspaced), stored)
    present = raw.isel(series=raw.indexes["series"].astype(str).get_indexer(old["series"].values)).notnull()
    step = parse_step(str(batch.options.resample), "resample", dates=is_dates(stored["time"].values))
    labels = stamps_of(old)
    first_partial = partial(_first_partial_steps, labels, stamps_of(raw), step, prior.observed.span)
    rows = [
        da.asarray(cells.data).rechunk({1: -1}) for cells in (suspect, corrected, present.any("variable"))
    ]
    found = da.blockwise(
        first_partial,
        "s",
        rows[0],
        "st",
        rows[1],
        "st",
        rows[2],
        "sr",
        concatenate=True,
        meta=np.zeros(0, int),
    )
    columns = _computed(xr.DataArray(found), batch).values
    if (columns >= 0).any():
        row = int((columns >= 0).argmax())
        raise InputError(
            f"{stored.attrs['source']} has a value of {str(old['series'].values[row])!r} for the step of "
            f"{batch.options.resample} from {spell(labels[columns[row]])}, and the new readings are only a part "
            "of that step. Append whole steps, or ingest without resample and give it when the store is read."
        )


def _first_partial_steps(
    labels: np.ndarray,
    stamps: np.ndarray,
    step: Step,
    span: tuple[float, float, float] | None,
    suspect: np.ndarray,
    corrected: np.ndarray,
    present: np.ndarray,
) -> np.ndarray:
    """For each series, the first `suspect` among the `labels` that its `stamps` cover only in part, or -1."""
    begins, starts, ticks = to_ticks(labels), to_ticks(floor_to(stamps, step)), to_ticks(stamps)
    length = step.size * (28 * DAY if step.unit == "month" else 1)
    found = np.full(len(suspect), -1)
    for row, column in np.argwhere(suspect):
        if found[row] >= 0:
            continue
        own, begin = present[row], begins[column]
        within, around = ticks[own & (starts == begin)], ticks[own & (np.abs(starts - begin) < 1.5 * length)]
        if not _is_whole_step(within, around, (begin, begin + length), span, corrected[row, column]):
            found[row] = column
    return found


def _is_whole_step(
    within: np.ndarray,
    around: np.ndarray,
    step: tuple[float, float],
    span: tuple[float, float, float] | None,
    differs: bool,
) -> bool:
    """Whether a series' times `within` a step reach both its ends, or as far as the `span` of the store does.

    `around` has those of the neighbouring steps too.
    """
    first, last, usual = span or (-np.inf, np.inf, 0.0)
    if not len(within) or within[0] > last or within[-1] < first:
        return False
    is_on_old_grid = usual and (len(within) > 1 or (within[0] - first) % usual == 0)
    gap = usual if is_on_old_grid else np.median(np.diff(around)) if len(around) > 1 else 0
    has_start, has_end = (
        around[0] < step[0] + gap or around[0] <= first,
        around[-1] >= min(step[1] - gap, last),
    )
    return not differs or bool(has_start and has_end)
