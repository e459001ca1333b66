"""Telling from samples how times are written: the order of dates, what numbers count, and whether they are daily."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import xarray as xr

from qcdstream.errors import InputError
from qcdstream.settings.input import TimeOptions
from qcdstream.sources.columns import cells
from qcdstream.sources.columns.names import listing
from qcdstream.sources.columns.notices import warn
from qcdstream.sources.timestamps import zones
from qcdstream.sources.timestamps.conventions import (
    Revision,
    TimeColumns,
    TimeConventions,
    holds_dates,
    scale_of,
)
from qcdstream.sources.timestamps.numeric import may_be_serial_dates, to_dates, to_numbers
from qcdstream.sources.timestamps.parser import TimeParser, iso_instants
from qcdstream.sources.timestamps.parts import WallTimes, date_column
from qcdstream.sources.timestamps.text import DateOrderDetector, split_stamps
from qcdstream.timestep import DATES, DAY, spell, to_ticks

_SCALES = ("epoch", "excel", "number")


def detect_times(
    options: TimeOptions, samples: Iterable[TimeColumns], known: TimeConventions | None = None
) -> TimeConventions:
    """The conventions of a source's times, from `samples` of its time columns.

    Samples are read until only one order of day and month fits, and until zoned times have shown whether they are
    daily. What is `known` from a store's earlier tables is not guessed again.
    """
    _check_options(options)
    found = TimeConventions(options.time_format, options.timezone, options.date_order or "dmy")
    if known:
        found = replace(found, clock=replace(known.clock, grain=1), short_years=known.short_years)
        if not options.date_order:
            found = replace(found, order=known.order, order_in_words=known.order_in_words)
    is_ordered = bool(options.date_order or options.time_format or found.order_in_words)
    orders, walls = DateOrderDetector(), np.zeros(0, DATES)
    for index, columns in enumerate(samples):
        if (name := date_column(columns.cells)) is not None:
            column, alone = columns.cells[name], columns.cells.num_columns == 1
            if index == 0:
                scale = _scale(column, name, options, known, alone=alone)
                found = replace(found, scale=scale, is_native=all(map(holds_dates, columns.cells.columns)))
            if alone and not found.gives_dates:
                return found
            if not (is_ordered or found.scale or cells.is_temporal(column)):
                found = replace(found, order=orders.see(_dates_in(column), f"{name!r} of {columns.where}"))
        found, (wall, offset) = _read_sample(found, columns)
        wall = wall if columns.elapsed is None else wall + columns.elapsed
        for part in (wall[:1000], wall):  # two times of day are all that is sought
            if len(np.unique(to_ticks(walls) % DAY)) < 2:
                walls = np.union1d(walls, pd.unique(part[~np.isnat(part)]))
        is_zoned = options.timezone or (offset is not None and not np.isnat(offset).all())
        if orders.is_enough and (len(walls) > 1 or not is_zoned):
            break
    times_of_day = np.unique(to_ticks(walls) % DAY)
    daily_at = int(times_of_day[0]) if len(times_of_day) == 1 and options.may_be_daily else None
    return replace(found, order_in_words=found.order_in_words or orders.in_words(), daily_at=daily_at)


def _scale(
    column: pa.ChunkedArray, name: str, options: TimeOptions, known: TimeConventions | None, *, alone: bool
) -> str | None:
    own = scale_of(column, name, options.time_format, alone=alone)
    if known and known.scale and own and known.time_format == options.time_format and own != "excel":
        return known.scale
    if own == "number" and not options.time_format and not cells.is_temporal(column):
        numbers = to_numbers(cells.as_text(column[:2000]))
        if may_be_serial_dates(numbers[np.isfinite(numbers)]):
            first = numbers[np.isfinite(numbers)][:1]
            warn(
                f"The times in {name!r} were kept as plain numbers. If they are a spreadsheet's dates, so that "
                f"{first[0]:g} is {spell(to_dates(first, 'excel')[0])}, give time_format='excel'; if not, "
                "time_format='number'."
            )
    return own


def _dates_in(column: pa.ChunkedArray) -> list[str]:
    if iso_instants(column) is not None:  # a few days are quicker to take apart than all their times
        column = pc.utf8_slice_codeunits(column, 0, len("2024-01-31"))
    return list(split_stamps(cells.as_text(cells.factorize(column)[1])).dates)


def _read_sample(conventions: TimeConventions, columns: TimeColumns) -> tuple[TimeConventions, WallTimes]:
    """The sample's times, and the conventions as it has revised them."""
    while True:
        try:
            parser = TimeParser(conventions)
            times = parser.as_written(columns)
            parser.check_century()
            return conventions, times
        except Revision as revision:
            conventions = revision.conventions


def _check_options(options: TimeOptions) -> None:
    if options.time_format and options.time_format not in _SCALES and "%" not in options.time_format:
        raise InputError(
            f"Invalid time_format={options.time_format!r}: give a format such as '%d.%m.%Y %H:%M', "
            f"or {listing(_SCALES)}."
        )
    if options.timezone:
        zones.check_zone(options.timezone)


def read_coordinate(time: xr.Variable, options: TimeOptions, where: str) -> np.ndarray:
    """An array's time coordinate of text or numbers, read as a table's time column is."""
    labels = pd.Series(time.to_index())
    columns = TimeColumns(pa.table({str(time.dims[0]): cells.to_arrow(labels)}), where)
    parser = TimeParser(detect_times(options, [columns]))
    stamps = parser.read(columns)
    parser.warn_of_doubts()
    if (unread := np.isnan(stamps) & labels.notna().to_numpy()).any():
        raise InputError(
            f"Cannot read {labels[unread].iloc[0]!r}, along {time.dims[0]!r} in {where}, as a time. "
            "Give time_format, or drop that coordinate to use the order alone."
        )
    return stamps
