"""Several datasets to one. They may add series, times or variables, in any mix."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr

from qcdstream.errors import InputError
from qcdstream.settings.input import InputOptions
from qcdstream.sources.arrays.calendars import CALENDAR
from qcdstream.sources.arrays.cube import Cube, to_cube, without_declared_gaps
from qcdstream.sources.arrays.regrid import ArrayReadings, on_shared_times, read_stamps, repeated_time
from qcdstream.sources.arrays.sensors import clock_of
from qcdstream.sources.columns.names import require
from qcdstream.sources.columns.units import Declaration, DeclaredUnits
from qcdstream.sources.series.angles import full_turn
from qcdstream.sources.series.clocks import clock_key, may_jitter
from qcdstream.sources.series.grid import try_grid
from qcdstream.sources.series.labelled import float_type, in_blocks


@dataclass(frozen=True)
class ArrayPart:
    data: xr.Dataset
    name: str
    stem: str  # its id, if it is a single series
    fields: Mapping[str, str]  # from its key or its file's name


def combine(parts: Sequence[ArrayPart], options: InputOptions, where: str) -> Cube:
    """One cube of all the series, times and variables of the `parts`, with gaps where none has a value.

    Parts that add series or variables share a time axis. Parts with the same series and variable are laid end to end
    along time, even if their times overlap: `regrid` then sorts them and merges the repeats.
    """
    cubes = [_labelled(part, _cube_of(part, options)) for part in parts]
    if options.order_by:
        order = np.argsort(
            [_rank(cube, part, options) for cube, part in zip(cubes, parts, strict=True)], kind="stable"
        )
        cubes, parts = [cubes[at] for at in order], [parts[at] for at in order]
    if not any(cube.has_ids for cube in cubes) and _differ_only_in_series(cubes):
        ends = np.cumsum([len(cube.ids) for cube in cubes])
        cubes = [
            _with_ids(cube, cube.ids + end - len(cube.ids)) for cube, end in zip(cubes, ends, strict=True)
        ]
    ids = cubes[0].ids.append([cube.ids for cube in cubes[1:]]).unique()
    turns = {
        name: turn for cube in cubes for name, turn in zip(cube.variables, cube.readings.turns, strict=True)
    }
    variables = list(turns)
    if options.variables:
        variables = list(require(options.variables, variables, "variables", where).values())
    units = _agreed_units(cubes, parts, variables)
    times = [cube.readings.time for cube in cubes]
    stamps = [
        np.arange(cube.readings.values.shape[1]) if time is None else read_stamps(time, options, where)
        for cube, time in zip(cubes, times, strict=True)
    ]
    if len({stamp.dtype.kind == "M" for stamp in stamps}) > 1:
        raise InputError(
            f"Some parts of {where} have dates and others do not. Give all the same kind of time."
        )
    calendar = _shared_calendar(times, parts)

    timed = any(time is not None for time in times)
    stamps, clock = _on_one_clock(stamps, cubes, options) if timed and not calendar else (stamps, {})
    periods = _periods(cubes, stamps, parts)
    dtype = float_type(*(cube.readings.values.dtype for cube in cubes))
    arrays = [_period_array(members, period, ids, variables, dtype) for period, members in periods]
    # With that attribute, even as None, they count as read: a zone is not applied twice.
    time = xr.Variable("time", np.concatenate([period for period, _ in periods]), {CALENDAR: calendar})
    readings = ArrayReadings(
        da.concatenate(arrays, axis=1),
        ids,
        time if timed else None,
        [turns[n] for n in variables],
        clock=clock,
    )
    return Cube(
        readings,
        variables,
        _coordinates(cubes, ids),
        cubes[0].axes_in_words,
        units,
        is_bare=any(cube.is_bare for cube in cubes),
        has_unparsed_times=any(cube.has_unparsed_times for cube in cubes),
    )


def _rank(cube: Cube, part: ArrayPart, options: InputOptions) -> complex:
    ranks = np.unique([] if cube.readings.ranks is None else cube.readings.ranks)
    if len(ranks) != 1:
        raise InputError(
            f"Among several files, order_by must have one value in each, and {options.order_by!r} varies in "
            f"{part.name}. Pass the data as a table, with .to_dataframe()."
        )
    return complex(ranks[0])


def _on_one_clock(
    stamps: list[np.ndarray], cubes: Sequence[Cube], options: InputOptions
) -> tuple[list[np.ndarray], Mapping[str, str]]:
    """The times of each part, corrected for jitter if they have any, and the record of the clock."""
    every, sizes = np.concatenate(stamps), [len(own) for own in stamps]
    if np.isnan(every).any():
        return stamps, {}
    plain = try_grid(np.unique(every), options)[0]
    if not may_jitter(plain, max(sizes), options):
        return stamps, {}
    keys, owners = [clock_key(cube.ids[0]) for cube in cubes], np.repeat(np.arange(len(sizes)), sizes)
    if (clock := clock_of(owners, every, keys, plain, options)) is None:
        return stamps, {}
    snapped = np.split(clock.snap(owners, every), np.cumsum(sizes)[:-1])
    if not all(pd.Index(own).is_unique for own in snapped):
        return stamps, {}
    return snapped, clock.record(lambda: keys)


def _cube_of(part: ArrayPart, options: InputOptions) -> Cube:
    # Where the file's name is part of its variables' names, they are chosen afterwards.
    own = options.model_copy(update={"variables": None}) if "variable" in part.fields else options
    cube = to_cube(part.data, own, part.name, is_part=True)
    if cube.readings.owners is None:
        return cube
    # Repeats are merged here, so the markers must go first.
    return replace(cube, readings=on_shared_times(without_declared_gaps(cube, options), options, part.name))


def _agreed_units(cubes: Sequence[Cube], parts: Sequence[ArrayPart], variables: list[str]) -> list[str]:
    units = DeclaredUnits()
    for cube, part in zip(cubes, parts, strict=True):
        for name, unit in zip(cube.variables, cube.units, strict=True):
            if unit and name in variables:
                units.see(Declaration(name, name, unit, part.name))
    agreed = {declared.variable: declared.unit for declared in units.settled()}
    return [agreed.get(name, "") for name in variables]


def _with_ids(cube: Cube, ids: pd.Index) -> Cube:
    return replace(cube, readings=replace(cube.readings, ids=ids))


def _shared_calendar(times: Sequence[xr.Variable | None], parts: Sequence[ArrayPart]) -> str | None:
    attrs = [{} if time is None else time.attrs for time in times]
    # Units are left only on times that are no dates, which cannot be moved to one origin.
    kinds = [
        own.get(CALENDAR) or (own["units"] if " since " in str(own.get("units")) else "standard")
        for own in attrs
    ]
    for kind, part in zip(kinds, parts, strict=True):
        if kind != kinds[0]:
            raise InputError(
                f"{parts[0].name} counts time as {kinds[0]!r}, and {part.name} as {kind!r}. Bring them to one "
                "calendar, for instance with xarray's convert_calendar, or read them apart."
            )
    return attrs[0].get(CALENDAR)


def _labelled(part: ArrayPart, cube: Cube) -> Cube:
    """The cube with the id, the variable and the coordinates that the part's file name or key gives."""
    if not cube.ids.is_unique:
        raise InputError(f"The id {cube.ids[cube.ids.duplicated()][0]!r} is repeated in {part.name}.")
    fields = dict(part.fields)
    if "series" in fields and len(cube.ids) > 1:
        raise InputError(f"{part.name} holds {len(cube.ids):,} series, so its name cannot be the id of one.")
    if "series" in fields or (len(cube.ids) == 1 and not cube.has_ids and part.stem):
        cube = replace(
            _with_ids(cube, pd.Index([fields.pop("series", part.stem)], dtype=object)), has_ids=True
        )
    if variable := fields.pop("variable", None):
        names = [variable if len(cube.variables) == 1 else f"{variable}_{name}" for name in cube.variables]
        turns = [turn or full_turn(name) for name, turn in zip(names, cube.readings.turns, strict=True)]
        cube = replace(cube, variables=names, readings=replace(cube.readings, turns=turns))
    named = {name: np.full(len(cube.ids), value, object) for name, value in fields.items()}
    return replace(cube, coordinates={**cube.coordinates, **named})


def _differ_only_in_series(cubes: Sequence[Cube]) -> bool:
    first = cubes[0].readings.time
    return all(
        cube.variables == cubes[0].variables
        and (
            (time := cube.readings.time) is None or first is None or len(cube.ids) == 1 or time.equals(first)
        )
        for cube in cubes
    )


def _periods(
    cubes: Sequence[Cube], stamps: Sequence[np.ndarray], parts: Sequence[ArrayPart]
) -> list[tuple[np.ndarray, list[tuple[Cube, np.ndarray]]]]:
    """The parts in groups, each with its distinct times. No two of a group have the same series and variable."""
    groups: list[list[tuple[Cube, np.ndarray]]] = []
    depth: dict[str, dict[Any, int]] = {}  # for each variable and id, the groups that have it so far
    for cube, times, part in zip(cubes, stamps, parts, strict=True):
        if (repeats := pd.Index(times).duplicated()).any():
            remedy = "Ingest that file by itself first, with"
            raise repeated_time(times[repeats][0], 1 - repeats.mean(), f"in {part.name}", remedy)
        counts = [depth.setdefault(name, {}) for name in cube.variables]
        level = max(count.get(key, 0) for count in counts for key in cube.ids)
        for count in counts:
            count.update(dict.fromkeys(cube.ids, level + 1))
        if level == len(groups):
            groups.append([])
        groups[level].append((cube, times))
    return [(np.unique(np.concatenate([times for _, times in group])), group) for group in groups]


def _period_array(
    members: Sequence[tuple[Cube, np.ndarray]],
    times: np.ndarray,
    ids: pd.Index,
    variables: list[str],
    dtype: Any,
) -> da.Array:
    """(series, time, variable) of one group. Variables of the same parts move together, which keeps the graph small."""
    places = [{name: index for index, name in enumerate(cube.variables)} for cube, _ in members]
    layers = []
    for having, group in itertools.groupby(
        variables, lambda name: [n for n, own in enumerate(places) if name in own]
    ):
        names = list(group)
        if not having:
            layers.append(da.full((len(ids), len(times), len(names)), np.nan, dtype=dtype))
            continue
        rows = []
        for number in having:
            (cube, stamps), picks = members[number], [places[number][name] for name in names]
            values = cube.readings.values
            values = values if picks == list(range(values.shape[2])) else values[:, :, picks]
            lazy = values if isinstance(values, da.Array) else in_blocks(values)
            rows.append(_spread(lazy.astype(dtype), pd.Index(stamps), times, 1))
        first, *others = (members[number][0].ids for number in having)
        layers.append(_spread(da.concatenate(rows), first.append(others), ids, 0))
    return da.concatenate(layers, axis=2)


def _spread(values: da.Array, labels: pd.Index, wanted: Any, axis: int) -> da.Array:
    """`values` with `wanted` along `axis`, and gaps where `labels` lack one."""
    places = labels.get_indexer(wanted)
    if np.array_equal(places, np.arange(len(labels))):
        return values
    absent = np.expand_dims(places < 0, (1 - axis, 2))
    return da.where(absent, values.dtype.type(np.nan), da.take(values, np.maximum(places, 0), axis))


def _coordinates(cubes: Sequence[Cube], ids: pd.Index) -> dict[str, np.ndarray]:
    found = {}
    for name in dict.fromkeys(name for cube in cubes for name in cube.coordinates):
        known = pd.concat(
            [pd.Series(np.asarray(c.coordinates[name]), c.ids) for c in cubes if name in c.coordinates]
        )
        column = known[~known.index.duplicated()].reindex(ids)
        found[name] = column.to_numpy() if known.dtype.kind in "fiuM" else column.fillna("").to_numpy(object)
    return found
