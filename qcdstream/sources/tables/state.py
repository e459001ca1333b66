"""What a store keeps of a pass, so that an append can go on from it."""

from dataclasses import replace

import numpy as np
import xarray as xr

from qcdstream.sources.columns.names import names_position
from qcdstream.sources.columns.notices import holding_warnings
from qcdstream.sources.description.stored import (
    MOST_STEADY_VALUES,
    Steady,
    StoreState,
    keeps_cells,
    repeated_hour,
)
from qcdstream.sources.detection.variables import variable_units
from qcdstream.sources.series.binning import BinningRule
from qcdstream.sources.series.labelled import coordinate_name, float_type
from qcdstream.sources.tables.blocks import ArrayAxes, BlockBuilder, RepeatsError
from qcdstream.sources.tables.by_series import SeriesPass
from qcdstream.sources.tables.held import last_readings
from qcdstream.sources.tables.regroup import Segments
from qcdstream.sources.tables.scan import Scan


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
        held=last_readings(scan, readings, last_step, axes.blank_rows_end_hold) if options.hold else None,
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
        if own.dtype.kind in "fiu" and (np.isnan(plane) | np.isclose(plane, own[:, None], 1e-12, 0)).all()
    ]
