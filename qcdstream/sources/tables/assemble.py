"""Tables to a labelled array, by way of blocks of whole series."""

import uuid
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from qcdstream.errors import raise_alone, warn
from qcdstream.execution.progress import stage
from qcdstream.execution.runner import Handle
from qcdstream.sources.columns.names import identity, place_among
from qcdstream.sources.description.model import Description
from qcdstream.sources.description.source import TableSource
from qcdstream.sources.description.stored import StoreState
from qcdstream.sources.detection.variables import (
    FEW_METRES,
    ColumnFacts,
    is_fixed,
    possible_positions,
    variable_units,
    with_variables,
)
from qcdstream.sources.series.angles import corrected_turns, extent_of, full_turn, warn_if_it_wraps
from qcdstream.sources.series.binning import Binning, rules_for
from qcdstream.sources.series.clocks import clock_key
from qcdstream.sources.series.labelled import float_type, from_tasks, label, log_summary, series_per_chunk
from qcdstream.sources.series.time_range import TimeRange
from qcdstream.sources.tables.blocks import ArrayAxes, BlockBuilder, RepeatsError
from qcdstream.sources.tables.by_series import Column, SeriesPass, SeriesReader
from qcdstream.sources.tables.coordinates import from_column, from_title
from qcdstream.sources.tables.regroup import Segments, regrouped
from qcdstream.sources.tables.resources import Resources
from qcdstream.sources.tables.review import check_scan, describe, explain_no_readings, explain_repeats
from qcdstream.sources.tables.scan import Scan, scanned
from qcdstream.sources.tables.sort import as_readings
from qcdstream.sources.tables.state import number_held_series, store_state, with_held
from qcdstream.sources.tables.time_axis import find_time_axis, kept_times
from qcdstream.store.blocks import BlockStore
from qcdstream.timestep import is_dates


@dataclass(frozen=True)
class Assembly:
    """Its array can be computed only inside `assemble`, and only with `compute_options`."""

    array: xr.DataArray
    is_large: bool
    compute_options: Mapping[str, Any]
    description: Description
    is_daily: bool  # its times are kept as local dates
    state: Callable[[], StoreState]  # for a store that is to take appends


@contextmanager
def assemble(tables: TableSource, resources: Resources) -> Iterator[Assembly]:
    """Read the tables. The caller computes the array once; what that showed is reported on leaving."""
    options, source = tables.options, tables.name
    with scanned(tables, resources) as scan:
        summary, pool, segments, parser = scan.summary, scan.pool, scan.segments, scan.evidence.times
        earlier = tables.prior.state.held if tables.prior and options.hold and summary.inventory else None
        if earlier:
            number_held_series(scan, earlier)
        scan.description, coordinates = _variables_and_coordinates(scan)
        variables = dict(scan.description.variables)
        check_scan(scan, variables)
        units = variable_units(scan.description, scan.evidence.declared, summary.usage.renames, options)
        if earlier:
            segments = with_held(scan, _regrouped(scan, segments, variables, TimeRange()), earlier, variables)
        body, kept = kept_times(scan)
        readings = _regrouped(scan, segments, variables, kept)
        axes = _axes(scan, readings, body, variables, units)
        ids, per_block = axes.ids, series_per_chunk(axes.shape[1] * axes.shape[2], axes.dtype)
        readings = replace(readings, segments=regrouped(readings.segments, per_block, pool))
        notes = BlockStore(pool.folder / f"notes-{uuid.uuid4().hex}") if pool.folder else None
        builder = BlockBuilder(axes, tables.plain_options(), notes)
        values = from_tasks(pool.task(partial, builder.build, readings.segments), axes.shape, axes.dtype)
        zone = options.timezone or ("UTC" if parser and parser.gives_utc else None)
        array = label(
            values,
            pd.Index(ids, dtype=object),
            axes.time.grid,
            list(variables.values()),
            coordinates,
            source,
            zone,
            units,
        )
        if clock := axes.time.clock:
            array.attrs |= clock.record(
                lambda: [clock_key(own, name) for name in variables.values() for own in ids]
            )
        state, is_daily = partial(store_state, scan, readings, axes, array), bool(parser and parser.is_daily)
        try:
            with stage("Assembling the series") if values.npartitions > 1 else nullcontext():
                yield Assembly(
                    array,
                    scan.is_large(array.nbytes),
                    pool.compute_options,
                    scan.description,
                    is_daily,
                    state,
                )
        except RepeatsError as error:
            raise_alone(explain_repeats(scan, error.args[0]))
        builder.collect_notes(range(0, len(ids), per_block))
    builder.warn_of_mixed_rates()
    builder.warn_of_lost_order(source)
    reading = describe(scan, list(coordinates), [variables[key] for key in axes.turns])
    in_radians = any((turns == 2 * np.pi).any() for turns in axes.turns.values())
    reading = "; ".join(filter(None, [reading, "angles in radians" * in_radians, str(clock or "")]))
    log_summary(array, reading, sum(builder.gaps.values()) / array.size)


def _variables_and_coordinates(scan: Scan) -> tuple[Description, dict[str, np.ndarray]]:
    """The description as all the rows show it, and the values of each coordinate by its name."""
    summary, n_series = scan.summary, len(scan.summary.ids)
    facts = ColumnFacts(
        {key: counts.filled > 0 for key, counts in summary.inventory.counts.items()},
        summary.coordinates.constant,
        list(dict.fromkeys([*summary.usage.offered, *scan.evidence.named.values()])),
        has_one_time=summary.inventory.sizes(n_series).max(initial=0) == 1,
    )
    description = with_variables(scan.description, facts, scan.tables)
    if not description.variables:
        raise explain_no_readings(scan)
    cells = {key: summary.coordinates.cells(key, n_series) for key in description.coordinates}
    values = {
        key: from_column(key, own, description.numbers)
        for key, own in cells.items()
        if any(cell is not None for cell in own)
    }
    values |= _fixed_positions(scan, description)
    variables = {key: name for key, name in description.variables.items() if key not in values}
    coordinates = {description.columns.label(key): own for key, own in values.items()}
    taken = set(map(identity, (*coordinates, *variables.values())))
    for name in summary.titles.constant:
        if identity(name) not in taken:
            coordinates[name] = from_title(name, summary.titles.cells(name, n_series), description.numbers)
    return replace(description, variables=variables, coordinates=tuple(values)), coordinates


def _fixed_positions(scan: Scan, description: Description) -> dict[str, np.ndarray]:
    """The latest values of those positions that changed, but too little to be readings."""
    keys, fixed = possible_positions(description, scan.tables), {}
    extents = scan.pool.run(_extents, scan.segments, keys, len(scan.summary.ids)) if keys else {}
    for key, (lowest, highest, latest) in extents.items():
        if is_fixed(name := description.variables[key], lowest, highest):
            fixed[key], drift = latest, np.nan_to_num(highest - lowest)
            if drift.max() > FEW_METRES:
                warn(
                    f"The {name!r} of {scan.summary.ids.names()[drift.argmax()]!r} changes by {drift.max():.3g}. "
                    "It was kept as a coordinate, with its latest value. If it is a reading, list it in variables."
                )
    return fixed


def _extents(segments: Segments, keys: list[str], n_series: int) -> dict[str, np.ndarray]:
    """The lowest, highest and latest value of each series."""
    extents = {key: np.full((3, n_series), np.nan) for key in keys}
    for part in segments:
        for key in part.values.keys() & extents:
            (lowest, highest, latest), known = extents[key], ~np.isnan(part.values[key])
            series, values = part.series[known], part.values[key][known].astype(float)
            np.fmin.at(lowest, series, values)
            np.fmax.at(highest, series, values)
            latest[series] = values
    return extents


def _regrouped(scan: Scan, segments: Handle, variables: dict[str, str], kept: TimeRange) -> SeriesPass:
    """Single series may have to be looked at before the grid is known, so the size of a block is estimated."""
    sizes = scan.summary.inventory.sizes(len(scan.summary.ids))
    length = min(len(scan.summary.inventory.times.sorted()), sizes.max())
    segments = regrouped(
        segments, series_per_chunk(length * len(variables), _dtype(scan, variables)), scan.pool
    )
    return SeriesPass(segments, list(variables), kept, sizes, scan.pool)


def _dtype(scan: Scan, variables: dict[str, str]) -> np.dtype:
    return float_type(*(dtype for key in variables for dtype in scan.summary.inventory.counts[key].dtypes))


def _axes(
    scan: Scan, readings: SeriesPass, body: np.ndarray, variables: dict[str, str], units: dict[str, str]
) -> ArrayAxes:
    options, layout, names = scan.tables.options, scan.description.layout, list(variables.values())
    stored = scan.tables.prior.variables if scan.tables.prior else ()  # which a batch may lack
    named = [*names, *(name for name in stored if name not in names)]
    rules = rules_for(named, options, is_dates(body), place_among(named, scan.tables.name))
    sample = cache(readings.sample)
    time = find_time_axis(scan, body, readings, sample, names)
    is_averaged = options.resample or options.duplicates == "mean"
    is_alone = len(variables) == 1 and scan.summary.coordinates.varying <= variables.keys()
    return ArrayAxes(
        ids=scan.summary.ids.names(),
        sizes=readings.sizes,
        time=time,
        variables=list(variables),
        turns=_turns(scan, variables, units, readings, sample) if is_averaged else {},
        dtype=_dtype(scan, variables),
        binning=Binning.of(rules, time.grid, options),
        blank_rows_end_hold=bool(layout.variable or is_alone) and not layout.wide,
    )


def _turns(
    scan: Scan,
    variables: Mapping[str, str],
    units: Mapping[str, str],
    readings: SeriesPass,
    sample: Callable[[], list[Column]],
) -> dict[str, np.ndarray]:
    """For each variable that its name or column shows to be a direction: each series' whole circle, or 0."""
    ids, is_wide, found = scan.summary.ids.names(), scan.description.layout.wide, {}
    for at, (key, name) in enumerate(variables.items()):
        unit = units.get(name, "")
        turns = np.full(len(ids), full_turn(name, unit) or 0.0)
        if is_wide and not turns.any():
            turns = np.array(
                [full_turn(column) or 0.0 if "wind" in column.lower() else 0.0 for column in ids]
            )
            name = ids[turns.argmax()] if turns.any() else name
        if not turns.any():
            warn_if_it_wraps(
                name, sample()[at][2], is_nameless=is_wide and not scan.description.names_variable
            )
            continue
        extents = np.concatenate(readings.over_all("Checking the directions", _angle_extents, key), axis=1)
        if (turns := corrected_turns(name, unit, turns, extents)).any():
            found[key] = turns
    return found


def _angle_extents(span: tuple[int, int], reader: SeriesReader, key: str) -> np.ndarray:
    parts = [as_readings(part) for part in reader.segments.between(*span) if key in part.values]
    series = np.concatenate([np.zeros(0, int), *(part.series - span[0] for part in parts)])
    return extent_of(
        series, np.concatenate([np.zeros(0), *(part.values[key] for part in parts)]), span[1] - span[0]
    )
