"""Tables to a labelled array, by way of blocks of whole series."""

import uuid
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, replace
from functools import cache, partial
from operator import getitem
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from qcdstream.errors import raise_alone
from qcdstream.execution.progress import stage
from qcdstream.execution.runner import Handle
from qcdstream.sources.columns.names import place_among
from qcdstream.sources.description.model import Description, Observed
from qcdstream.sources.description.source import TableSource
from qcdstream.sources.series.binning import Binning, rules_for
from qcdstream.sources.series.clocks import unit_name
from qcdstream.sources.series.labelled import announce, float_type, from_tasks, label, series_per_chunk
from qcdstream.sources.series.time_range import TimeRange
from qcdstream.sources.tables.blocks import ArrayAxes, BlockBuilder, RepeatsError
from qcdstream.sources.tables.by_series import SeriesPass
from qcdstream.sources.tables.directions import find_turns
from qcdstream.sources.tables.held import last_readings, number_held_series, with_held
from qcdstream.sources.tables.outcome import observed, variable_units, variables_and_coordinates
from qcdstream.sources.tables.regroup import Segments, regrouped
from qcdstream.sources.tables.resources import Resources
from qcdstream.sources.tables.review import check_scan, describe, explain_repeats
from qcdstream.sources.tables.scan import Scan, scanned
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
    observed: Observed


@contextmanager
def assemble(tables: TableSource, resources: Resources) -> Iterator[Assembly]:
    """Read the tables. The caller computes the array once; what that showed is reported on leaving."""
    options, source = tables.options, tables.name
    with scanned(tables, resources) as (scan, segments):
        earlier = tables.prior.observed.held if tables.prior and options.hold and scan.inventory else None
        if earlier:
            number_held_series(scan, earlier)
        variables, coordinates = variables_and_coordinates(scan, segments)
        check_scan(scan, variables)
        units, pool, runner = variable_units(scan, variables), scan.pool, scan.pool.near_results
        numbered = runner.task(Segments.with_file_numbers, segments)
        segments, write_order = runner.task(getitem, numbered, 0), runner.run(getitem, numbered, 1)
        if earlier:
            segments = with_held(scan, _regrouped(scan, segments, variables, TimeRange()), earlier, variables)
        body, kept = kept_times(scan)
        readings = _regrouped(scan, segments, variables, kept)
        axes, held = _axes(scan, readings, body, variables, units), None
        if options.hold:
            held = last_readings(scan, readings, axes.time.grid.labels[-1:], axes.blank_rows_end_hold)
        ids, per_block = axes.ids, series_per_chunk(axes.shape[1] * axes.shape[2], axes.dtype)
        segments = regrouped(readings.segments, per_block, pool)
        notes = BlockStore(pool.folder / f"notes-{uuid.uuid4().hex}") if pool.folder else None
        builder = BlockBuilder(replace(axes, write_order=write_order), tables.plain_options(), notes)
        build = runner.task(partial, runner.share(builder.build), segments)
        values = from_tasks(build, axes.shape, axes.dtype)
        zone = options.timezone or ("UTC" if scan.parser and scan.parser.gives_utc else None)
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
                lambda: [unit_name(own, name) for name in variables.values() for own in ids]
            )
        try:
            with stage("Assembling the series") if values.npartitions > 1 else nullcontext():
                yield Assembly(
                    array,
                    scan.is_large(array.nbytes),
                    pool.compute_options,
                    scan.description,
                    replace(observed(scan, array, variables), held=held, ranks=scan.inventory.ranks),
                )
        except RepeatsError as error:
            raise_alone(explain_repeats(scan, error.args[0]))
        builder.collect_notes(range(0, len(ids), per_block))
    builder.warn_of_mixed_rates()
    builder.warn_of_lost_order(source)
    reading = describe(scan, list(coordinates), [variables[key] for key in axes.turns])
    in_radians = any((turns == 2 * np.pi).any() for turns in axes.turns.values())
    reading = "; ".join(filter(None, [reading, "angles in radians" * in_radians, str(clock or "")]))
    announce(array, reading, sum(builder.gaps.values()) / array.size)


def _regrouped(scan: Scan, segments: Handle, variables: dict[str, str], kept: TimeRange) -> SeriesPass:
    """Single series may have to be looked at before the grid is known, so the size of a block is estimated."""
    sizes = scan.inventory.sizes(len(scan.found.ids))
    length = min(len(scan.inventory.times.sorted()), sizes.max())
    segments = regrouped(
        segments, series_per_chunk(length * len(variables), _dtype(scan, variables)), scan.pool
    )
    return SeriesPass(segments, list(variables), kept, sizes, scan.pool)


def _dtype(scan: Scan, variables: dict[str, str]) -> np.dtype:
    return float_type(*(dtype for key in variables for dtype in scan.inventory.stocks[key].dtypes))


def _axes(
    scan: Scan, readings: SeriesPass, body: np.ndarray, variables: dict[str, str], units: dict[str, str]
) -> ArrayAxes:
    options, layout, names = scan.tables.options, scan.description.layout, list(variables.values())
    stored = scan.tables.prior.observed.variables if scan.tables.prior else ()  # which a batch may lack
    named = [*names, *(name for name in stored if name not in names)]
    rules = rules_for(named, options, is_dates(body), place_among(named, scan.tables.name))
    sample = cache(readings.sample)
    time = find_time_axis(scan, body, readings, sample, names)
    is_averaged = options.resample or options.duplicates == "mean"
    is_alone = len(variables) == 1 and scan.found.coordinates.varying <= variables.keys()
    return ArrayAxes(
        ids=scan.found.ids.names(),
        sizes=readings.sizes,
        time=time,
        variables=list(variables),
        turns=find_turns(scan, variables, units, readings, sample) if is_averaged else {},
        dtype=_dtype(scan, variables),
        binning=Binning.of(rules, time.grid, options),
        blank_rows_end_hold=bool(layout.variable or is_alone) and not layout.wide,
    )
