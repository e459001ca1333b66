"""Refusing a batch that holds only a part of a step whose mean is stored."""

import warnings
from functools import partial

import dask.array as da
import numpy as np
import xarray as xr

from qcdstream.errors import InputError, QcdstreamWarning
from qcdstream.sources.arrays.growth import stamps_of
from qcdstream.sources.batch.columns import respelled
from qcdstream.sources.batch.source import AppendBatch, BatchSource, aligned, computed, differ
from qcdstream.sources.description.stored import Prior
from qcdstream.sources.series.grid import floor_to
from qcdstream.sources.series.labelled import SPACING
from qcdstream.timestep import DAY, Step, is_dates, parse_step, spell, to_ticks


def check_whole_steps(batches: BatchSource, batch: AppendBatch, stored: xr.DataArray, prior: Prior) -> None:
    """A stored mean cannot take in more readings, so only all the readings of its step may replace it."""
    old, new = aligned(stored, batch.array)
    if not old.size:
        return
    corrected = differ(old, new).any("variable")
    # Further readings of the last step are lost even if they happen to give the same value.
    is_last = old["time"] == stored["time"].values[-1]
    suspect = corrected | ((old.notnull() & new.notnull()).any("variable") & is_last)
    if not computed(suspect.any(), batch):
        return
    options = batch.options.model_copy(update={"resample": None})
    options = options if prior.state.daily_at is not None else options.never_daily()
    unspaced = stored.assign_coords(time=stored["time"].assign_attrs({SPACING: "consecutive"}))
    with warnings.catch_warnings(action="ignore", category=QcdstreamWarning):  # they have been given
        raw = respelled(batches.read_after(options, prior, unspaced), stored)
    present = raw.isel(series=raw.indexes["series"].astype(str).get_indexer(old["series"].values)).notnull()
    step = parse_step(str(batch.options.resample), "resample", dates=is_dates(stored["time"].values))
    labels = stamps_of(old)
    first_partial = partial(_first_partial_steps, labels, stamps_of(raw), step, prior.state.span)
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
    columns = computed(xr.DataArray(found), batch).values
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
