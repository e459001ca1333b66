"""Tables to a labelled array, by way of blocks of whole series."""

import itertools
import uuid
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from qcdstream.errors import InputError, raise_alone, warn
from qcdstream.execution.progress import stage
from qcdstream.sources.description.model import Description, Observed
from qcdstream.sources.description.source import TableSource
from qcdstream.sources.series.angles import full_turn, warn_if_it_wraps
from qcdstream.sources.series.grid import build_grid, floor_to
from qcdstream.sources.series.labelled import announce, float_type, from_tasks, label, series_per_chunk
from qcdstream.sources.series.time_range import TimeRange, without_strays
from qcdstream.sources.tables.blocks import ArrayAxes, BlockBuilder, RepeatsError, TimeAxis
from qcdstream.sources.tables.inventory import DistinctTimes
from qcdstream.sources.tables.outcome import observed, variable_units, variables_and_coordinates
from qcdstream.sources.tables.regroup import Segments
from qcdstream.sources.tables.resources import Resources
from qcdstream.sources.tables.review import check_scan, describe, explain_repeats
from qcdstream.sources.tables.scan import Scan, scanned
from qcdstream.store.blocks import BlockStore
from qcdstream.timestep import DAY, Step, is_dates

_MOST_JUDGED = 100_000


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
        variables, coordinates = variables_and_coordinates(scan, segments)
        check_scan(scan, variables)
        ids, inventory = scan.found.ids.names(), scan.inventory
        axes = ArrayAxes(
            ids=ids,
            sizes=inventory.sizes(len(ids)),
            time=_time_axis(scan, segments, list(variables)),
            variables=list(variables),
            turns=_turns(scan, segments, variables)
            if options.resample or options.duplicates == "mean"
            else {},
            dtype=float_type(*(dtype for key in variables for dtype in inventory.stocks[key].dtypes)),
        )
        pool, per_block = scan.pool, series_per_chunk(axes.shape[1] * axes.shape[2], axes.dtype)
        segments = segments.regrouped(per_block, pool)
        post = BlockStore(pool.folder / f"notes-{uuid.uuid4().hex}") if pool.folder else None
        builder = BlockBuilder(segments, axes, tables.plain_options(), post)
        values = from_tasks(builder.build, axes.shape, axes.dtype)
        zone = options.timezone or ("UTC" if scan.parser and scan.parser.gives_utc else None)
        array = label(
            values,
            pd.Index(ids, dtype=object),
            axes.time.grid,
            list(variables.values()),
            coordinates,
            source,
            zone,
            variable_units(scan, variables),
        )
        try:
            with stage("Assembling the series") if values.npartitions > 1 else nullcontext():
                yield Assembly(
                    array,
                    scan.is_large(array.nbytes),
                    pool.compute_options,
                    scan.description,
                    observed(scan, array),
                )
        except RepeatsError as error:
            raise_alone(explain_repeats(scan, error.args[0]))
        builder.collect_post(range(0, len(ids), per_block))
    builder.warn_of_mixed_rates()
    reading = describe(scan, list(coordinates), [variables[key] for key in axes.turns])
    announce(array, reading, sum(builder.gaps.values()) / array.size)


def _turns(scan: Scan, segments: Segments, variables: dict[str, str]) -> dict[str, np.ndarray]:
    """Which readings are directions: by the name of their variable, or in a wide table of their column."""
    ids, found = scan.found.ids.names(), {}
    for key, name in variables.items():
        turns = np.full(len(ids), full_turn(name) or 0.0)
        if scan.description.layout.wide and not turns.any():
            turns = np.array(
                [full_turn(column) or 0.0 if "wind" in column.lower() else 0.0 for column in ids]
            )
            name = ids[turns.argmax()] if turns.any() else name
        parts = (part for part in segments if key in part.values)
        if not turns.any():
            for part in itertools.islice(parts, 1):
                is_nameless = scan.description.layout.wide and not scan.description.names_variable
                warn_if_it_wraps(name, part.values[key][:_MOST_JUDGED], is_nameless=is_nameless)
            continue
        beyond = (
            p.values[key][(np.abs(p.values[key]) > 1.01 * turns[p.series]) & (turns[p.series] > 0)]
            for p in parts
        )
        if (odd := next((values[0] for values in beyond if len(values)), None)) is None:
            found[key] = turns
        else:
            warn(
                f"{name!r} is named as a direction, but holds {odd:g}, so it was averaged as a plain number. "
                "If that marks a gap or a calm, give it in missing_values."
            )
    return found


def _time_axis(scan: Scan, segments: Segments, variables: list[str]) -> TimeAxis:
    options = scan.tables.options
    observed = scan.inventory.times.sorted()
    if scan.parser is None:
        return TimeAxis(replace(build_grid(observed, options), step=None, spacing="position"))
    body = without_strays(observed, scan.window)
    kept = TimeRange()
    if len(body) < len(observed):
        kept = TimeRange(
            body[0], body[-1] if scan.resample is None else _end_of_step(body[-1:], scan.resample)
        )
    try:
        return TimeAxis(build_grid(body, options), kept)
    except InputError:
        # Rows that hold nothing need no place on the grid.
        filled = np.intersect1d(body, _times_of_readings(segments, variables, body[:0]))
        if scan.resample or not 0 < len(filled) < len(body):
            raise
    return TimeAxis(build_grid(filled, options), kept, np.setdiff1d(body, filled))


def _times_of_readings(segments: Segments, variables: list[str], none: np.ndarray) -> np.ndarray:
    times = DistinctTimes()
    for part in segments:
        for key in part.values.keys() & variables:
            times.add(part.stamps[~np.isnan(part.values[key])])
    return times.sorted() if times else none


def _end_of_step(start: np.ndarray, step: Step) -> Any:
    if not is_dates(start):
        return start[0] + step.size * (1 - 1e-6)
    beyond = np.timedelta64(int(step.size) * (31 * DAY if step.unit == "month" else 1), "us")
    return floor_to(start + beyond, step)[0] - np.timedelta64(1, "us")
