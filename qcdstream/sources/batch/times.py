"""Whether the times of a batch mean what those of the store do: their zone, their clock and their century."""

from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr

from qcdstream.errors import InputError, warn
from qcdstream.sources.batch.source import AppendBatch, corrects
from qcdstream.sources.description.stored import StoreState
from qcdstream.sources.series.grid import floor_to
from qcdstream.sources.series.labelled import ZONE
from qcdstream.sources.store_description import StoreDescription
from qcdstream.sources.timestamps.centuries import first_year
from qcdstream.sources.timestamps.zones import in_utc
from qcdstream.timestep import DATES, DAY, is_dates, parse_step, spell, to_ticks


def state_of(stored: xr.DataArray, kept: StoreDescription) -> StoreState:
    """Where no description tells how the times were read, their labels do."""
    if kept.state:  # an earlier release may have appended since, and left it as it was
        return replace(
            kept.state, steady=tuple(own for own in kept.state.steady if own.shape == stored.shape[:2])
        )
    zone = stored["time"].attrs.get(ZONE)
    has_offsets = zone is not None and str(kept.options.get("timezone")).upper() != "UTC"
    return StoreState(has_offsets=has_offsets, has_zoneless=zone is None, daily_at=_one_time_of_day(stored))


def _one_time_of_day(array: xr.DataArray) -> int | None:
    times = array["time"].values
    clocks = np.unique(to_ticks(times.astype(DATES)) % DAY) if is_dates(times) else np.zeros(0)
    return int(clocks[0]) if len(clocks) == 1 else None


def ends_local_dates(earlier: StoreState, batch: AppendBatch, stored: xr.DataArray) -> bool:
    """Whether the batch shows that zoned times, which all had one time of day so far, are not daily."""
    later, zone = batch.state or StoreState(daily_at=_one_time_of_day(batch.array)), batch.options.timezone
    if not (zone or earlier.daily_offsets or later.daily_offsets or ZONE in batch.array["time"].attrs):
        return False
    if later.daily_at != earlier.daily_at:
        return True
    wall = stored["time"].values.astype(DATES)
    if len(wall) > 1 or not np.isin(wall, batch.array["time"].values.astype(DATES)).all():
        return False
    is_repeated = zone is not None and np.not_equal(*in_utc(wall, zone))[0]  # as clocks go back
    return bool(is_repeated or set(later.daily_offsets) - set(earlier.daily_offsets) - {None})


def store_in_utc(
    stored: xr.DataArray, earlier: StoreState, kept: StoreDescription
) -> tuple[xr.DataArray, StoreState]:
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


def joined_zones(earlier: StoreState, batch: AppendBatch, where: str, *, is_recorded: bool) -> StoreState:
    """Times without a zone cannot join times with an offset, unless both keep their local dates."""
    zone = batch.array["time"].attrs.get(ZONE)
    has_offsets = zone is not None and (batch.options.timezone or "").upper() != "UTC"
    later = batch.state or replace(
        earlier, has_offsets=has_offsets, has_zoneless=zone is None, daily_at=_one_time_of_day(batch.array)
    )
    is_certain = batch.state or batch.options.timezone  # an array in UTC need not have had offsets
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


def check_times_read_alike(batch: AppendBatch, stored: xr.DataArray) -> None:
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


def check_repeated_hour(batch: AppendBatch, stored: xr.DataArray, earlier: StoreState) -> None:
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
    is_written_with_offsets = batch.state and batch.state.repeated == earlier.repeated == ()
    if not is_written_with_offsets and corrects(replace(batch, array=batch.array[:, :1]), stored):
        raise InputError(
            f"Clocks in {zone} showed {spell(wall[0])} twice, and {stored.attrs['source']} has readings for the "
            "first. To tell which the new ones are, append them with the hours before, or with their offsets."
        )
