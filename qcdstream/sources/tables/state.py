"""What a store keeps of a pass, and how the pass of an append goes on from it.

Under `hold` that includes the readings of the last step and the one before. They join the batch as if they were its
first table, and the last step is worked out again.
"""

from dataclasses import replace
from itertools import repeat

import numpy as np
import xarray as xr

from qcdstream.errors import InputError
from qcdstream.execution.runner import Handle
from qcdstream.sources.columns.gaps import DECLARED_GAP, is_declared_gap
from qcdstream.sources.columns.names import names_position
from qcdstream.sources.columns.notices import holding_warnings
from qcdstream.sources.description.stored import (
    MOST_STEADY_VALUES,
    Held,
    HeldReadings,
    Steady,
    StoreState,
    keeps_cells,
    repeated_hour,
)
from qcdstream.sources.detection.variables import variable_units
from qcdstream.sources.series.binning import BinningRule
from qcdstream.sources.series.labelled import coordinate_name, float_type
from qcdstream.sources.tables.blocks import ArrayAxes, BlockBuilder, RepeatsError
from qcdstream.sources.tables.by_series import SeriesPass, SeriesReader
from qcdstream.sources.tables.regroup import Placed, Segments
from qcdstream.sources.tables.scan import Scan
from qcdstream.sources.tables.sort import ORDER, Readings, as_readings, make_segment
from qcdstream.timestep import DATES, is_dates, spell, to_ticks

_Row = tuple[str, int, float]  # a reading's variable, series and tick


def store_state(scan: Scan, readings: SeriesPass, axes: ArrayAxes, array: xr.DataArray) -> StoreState:
    """Of this pass, and of the store that it went on from."""
    description, parser, inventory = scan.description, scan.evidence.times, scan.summary.inventory
    options, last_step = scan.tables.options, axes.time.grid.labels[-1:]
    earlier = scan.tables.prior.state if scan.tables.prior else StoreState()
    if earlier.span:
        inventory.widen((*earlier.span[:2], earlier.span[2] or np.inf))
    first, last, step = inventory.span
    found = {} if options.variables or description.layout.variable else description.variables
    return StoreState(
        numbers=description.numbers,
        numeric={} if description.layout.wide else description.columns.numeric,
        titles=tuple(dict.fromkeys([*earlier.titles, *map(coordinate_name, scan.summary.titles.constant)])),
        unproven=tuple(name for key, name in found.items() if key in scan.summary.coordinates.constant),
        steady=_steady(scan, readings, axes, array),
        order=tuple(dict.fromkeys([*earlier.order, *map(description.columns.label, inventory.counts)])),
        has_offsets=bool(parser and parser.has_offsets),
        has_zoneless=bool(parser and parser.has_zoneless),
        daily_at=parser.conventions.daily_at if parser and parser.is_daily else None,
        daily_offsets=tuple(parser.daily_offsets) if parser else (),
        repeated=repeated_hour(description.repeated),
        span=(first, last, step if np.isfinite(step) else 0) if first <= last else None,
        held=_last_readings(scan, readings, last_step, axes.blank_rows_end_hold) if options.hold else None,
        ranks=inventory.ranks,
    )


def _steady(scan: Scan, readings: SeriesPass, axes: ArrayAxes, array: xr.DataArray) -> tuple[Steady, ...]:
    """The coordinates that would be variables, had they changed within a series."""
    description, counts, options = scan.description, scan.summary.inventory.counts, scan.tables.options
    names = {key: description.columns.label(key) for key in description.coordinates if key in counts}
    names = {key: name for key, name in names.items() if not names_position(name)}
    size = array[..., 0].size * (array.shape[2] + len(names))
    if not names or not keeps_cells(options) or axes.time.clock or size > MOST_STEADY_VALUES:
        return ()
    with holding_warnings():  # which are about variables
        units = variable_units(replace(description, variables=names), scan.evidence.declared, (), options)
    binning = replace(axes.binning, rules=[BinningRule()] * len(names))
    axes = replace(axes, variables=list(names), turns={}, dtype=np.dtype(np.float64), binning=binning)
    builder = BlockBuilder(axes, scan.tables.plain_options(), None)
    coordinates = [array[coordinate_name(name)].values for name in names.values()]
    kinds = [(name, float_type(*counts[key].dtypes).name, units.get(name, "")) for key, name in names.items()]
    return tuple(scan.pool.run(_with_cells, builder, readings.segments, coordinates, kinds))


def _with_cells(
    builder: BlockBuilder,
    segments: Segments,
    coordinates: list[np.ndarray],
    kinds: list[tuple[str, str, str]],
) -> list[Steady]:
    """Only those whose cells hold just their coordinate, which is not so for text such as '0 mm'."""
    try:
        planes = np.moveaxis(builder.build(segments, 0, len(coordinates[0])), 2, 0)
    except RepeatsError:
        return []
    return [
        Steady.of(name, ~np.isnan(plane), dtype, unit)
        for plane, own, (name, dtype, unit) in zip(planes, coordinates, kinds, strict=True)
        if own.dtype.kind in "fiu" and _holds_only(plane, own)
    ]


def _holds_only(plane: np.ndarray, values: np.ndarray) -> bool:
    extremes = np.stack([np.fmin.reduce(plane, axis=1), np.fmax.reduce(plane, axis=1)])
    return bool((np.isnan(extremes) | np.isclose(extremes, values, 1e-12, 0)).all())


def _last_readings(scan: Scan, readings: SeriesPass, start: np.ndarray, blanks_count: bool) -> Held:
    """`start` has the time at which the last step begins. Unless `blanks_count`, only declared gaps are kept."""
    tick, ids = to_ticks(start)[0].item(), list(scan.summary.ids.numbers)
    parts = readings.over_all("Keeping the last readings", _last_of, tick, blanks_count)
    found = []
    for at, key in enumerate(readings.variables):
        series, ticks, values = (
            np.concatenate(column).tolist() for column in zip(*(p[at] for p in parts), strict=True)
        )
        values = [value if np.isfinite(value) else None for value in values]
        found.append(
            HeldReadings(key, scan.description.columns.label(key), [ids[n] for n in series], ticks, values)
        )
    return Held(tick, tuple(found))


def _last_of(
    span: tuple[int, int], reader: SeriesReader, start: float, blanks_count: bool
) -> list[list[np.ndarray]]:
    parts, found = list(map(as_readings, reader.segments.between(*span))), []
    for key in reader.variables:
        columns = [[np.zeros(0, int)], [np.zeros(0)], [np.zeros(0)], [np.zeros(0, complex)]]
        for part in (part for part in parts if key in part.values):
            values = part.values[key]
            own = reader.kept.holds(part.stamps) & (
                blanks_count | ~np.isnan(values) | is_declared_gap(values)
            )
            ranks = part.values.get(ORDER, np.zeros(len(values)))
            for column, array in zip(
                columns, (part.series, to_ticks(part.stamps), values, ranks), strict=True
            ):
                column.append(array[own])
        series, ticks, values, ranks = map(np.concatenate, columns)
        before = np.full(span[1] - span[0], -np.inf)
        np.maximum.at(before, series[ticks < start] - span[0], ticks[ticks < start])
        rows = np.flatnonzero(ticks >= before[series - span[0]])
        rows = rows[np.argsort(ranks[rows], kind="stable")]
        found.append([series[rows], ticks[rows], values[rows]])
    return found


def number_held_series(scan: Scan, held: Held) -> None:
    """Series that the batch lacks keep their values through it."""
    for variable in held.variables:
        for name in variable.series:
            scan.summary.ids.number(name)


def with_held(scan: Scan, readings: SeriesPass, held: Held, variables: dict[str, str]) -> Handle:
    """The batch's segments after those of the store's last readings, which are noted in `scan` and `variables` too."""
    options, dates = scan.tables.options, is_dates(scan.summary.inventory.times.sorted())
    start = np.array([held.start]).astype(np.int64).view(DATES)[0] if dates else held.start
    kept = {
        (own.key, scan.summary.ids.number(name), tick)
        for own in held.variables
        for name, tick in zip(own.series, own.times, strict=True)
    }
    parts = readings.over_all("Comparing with the store", _compared, kept, held.start)
    arrived = {row for sent_again, _ in parts for row in sent_again}
    placed, spill = [], scan.pool.temporary_spill()
    for variable in held.variables:
        series = [scan.summary.ids.number(name) for name in variable.series]
        rows = [(variable.key, *pair) for pair in zip(series, variable.times, strict=True)]
        is_absent = np.array([row not in arrived for row in rows], bool)  # one that is sent again counts once
        ticks = np.array(variable.times)
        values = {variable.key: np.array([DECLARED_GAP if v is None else v for v in variable.values])}
        if options.order_by:
            values[ORDER] = np.full(len(rows), -np.inf + 0j)
        stamps = ticks.astype(np.int64).view(DATES) if dates else ticks
        if len((own := Readings(np.array(series, np.int32), stamps, values).take(is_absent)).series):
            dtypes = (
                scan.summary.inventory.counts[variable.key].dtypes.copy()
                if variable.key in variables
                else None
            )
            scan.summary.inventory.add(own, 1)
            scan.summary.inventory.add_times(own.stamps)
            scan.summary.inventory.counts[variable.key].dtypes = dtypes or {np.dtype(np.float64)}
            variables.setdefault(variable.key, variable.name)
            placed.append(Placed.of(make_segment([own], spill)[0], spill))
    asked = scan.window.held_until
    if (asked is None or asked < start) and any(has_older for _, has_older in parts):
        raise InputError(
            f"{scan.tables.name} has readings from before the store's last step, {spell(np.array([start])[0])}. Held "
            "values cannot be corrected there. If the store has those readings already, give that time as start. "
            "If not, ingest all of them afresh."
        )
    scan.window = replace(scan.window, held_until=start)
    return scan.pool.task(Segments.after, readings.segments, placed)


def _compared(
    span: tuple[int, int], reader: SeriesReader, kept: set[_Row], start: float
) -> tuple[set[_Row], bool]:
    """Those of the `kept` readings that come again, and whether any other lies before `start`."""
    newest, rows = max([start, *(tick for _, _, tick in kept)]), set[_Row]()
    for key, (series, stamps, _) in zip(reader.variables, reader.columns(*span), strict=True):
        early = to_ticks(stamps) <= newest
        rows.update(zip(repeat(key), (series[early] + span[0]).tolist(), to_ticks(stamps)[early].tolist()))
    return rows & kept, any(tick < start for _, _, tick in rows - kept)
