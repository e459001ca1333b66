"""Several datasets to one. They may add series, times or variables, in any mix."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr

from qcdstream.errors import InputError
from qcdstream.settings.input import InputOptions
from qcdstream.sources.arrays.cube import Cube, to_cube
from qcdstream.sources.arrays.regrid import read_stamps
from qcdstream.sources.columns.names import require
from qcdstream.sources.series.labelled import float_type
from qcdstream.timestep import spell


@dataclass(frozen=True)
class Part:
    data: xr.Dataset
    name: str
    stem: str  # its id, if it is a single series
    fields: Mapping[str, str]  # from its key or its file's name


def combine(parts: Sequence[Part], options: InputOptions, where: str) -> Cube:
    everything = options.model_copy(update={"variables": None})
    cubes = [_labelled(part, to_cube(part.data, everything, part.name)) for part in parts]
    if not any(cube.has_ids for cube in cubes) and _differ_only_in_series(cubes):
        ends = np.cumsum([len(cube.ids) for cube in cubes])
        cubes = [
            replace(cube, ids=cube.ids + end - len(cube.ids)) for cube, end in zip(cubes, ends, strict=True)
        ]
    ids = cubes[0].ids.append([cube.ids for cube in cubes[1:]]).unique()
    variables = list(dict.fromkeys(name for cube in cubes for name in cube.variables))
    if options.variables:
        variables = list(require(options.variables, variables, "variables", where).values())
    stamps = [
        np.arange(c.values.shape[1]) if c.time is None else read_stamps(c.time, options, where) for c in cubes
    ]
    if len({stamp.dtype.kind == "M" for stamp in stamps}) > 1:
        raise InputError(
            f"Some parts of {where} have dates and others do not. Give all the same kind of time."
        )

    periods = _periods(cubes, stamps, parts)
    dtype = float_type(*(cube.values.dtype for cube in cubes))
    slabs = [_slab(members, times, ids, variables, dtype) for times, members in periods]
    time = xr.Variable("time", np.concatenate([times for times, _ in periods]))
    timed = any(cube.time is not None for cube in cubes)
    values = da.concatenate(slabs, axis=1)
    return Cube(values, ids, time if timed else None, variables, _coordinates(cubes, ids), cubes[0].reading)


def _labelled(part: Part, cube: Cube) -> Cube:
    """Apply what the part's name says of it."""
    if not cube.ids.is_unique:
        raise InputError(f"The id {cube.ids[cube.ids.duplicated()][0]!r} is repeated in {part.name}.")
    fields = dict(part.fields)
    if "series" in fields and len(cube.ids) > 1:
        raise InputError(f"{part.name} holds {len(cube.ids):,} series, so its name cannot be the id of one.")
    if "series" in fields or (len(cube.ids) == 1 and not cube.has_ids and part.stem):
        cube = replace(cube, ids=pd.Index([fields.pop("series", part.stem)], dtype=object), has_ids=True)
    if variable := fields.pop("variable", None):
        alone = len(cube.variables) == 1
        cube = replace(
            cube, variables=[variable if alone else f"{variable}_{name}" for name in cube.variables]
        )
    named = {name: np.full(len(cube.ids), value, object) for name, value in fields.items()}
    return replace(cube, coordinates={**cube.coordinates, **named})


def _differ_only_in_series(cubes: Sequence[Cube]) -> bool:
    first = cubes[0]
    return all(
        cube.variables == first.variables
        and (cube.time is None or first.time is None or len(cube.ids) == 1 or cube.time.equals(first.time))
        for cube in cubes
    )


def _periods(
    cubes: Sequence[Cube], stamps: Sequence[np.ndarray], parts: Sequence[Part]
) -> list[tuple[np.ndarray, list[tuple[Cube, np.ndarray]]]]:
    """Groups of parts that share a time axis. Parts with the same series and variable are in different ones."""
    groups: list[list[tuple[Cube, np.ndarray]]] = []
    depth: dict[str, dict[Any, int]] = {}  # for each variable and id, the groups that have it so far
    for cube, times, part in zip(cubes, stamps, parts, strict=True):
        if len(np.unique(times)) < len(times):
            raise InputError(
                f"The time {spell(times[pd.Index(times).duplicated()][0])} is repeated in {part.name}. "
                "Ingest that file by itself first, with duplicates='mean', 'first' or 'last'."
            )
        counts = [depth.setdefault(name, {}) for name in cube.variables]
        level = max(count.get(key, 0) for count in counts for key in cube.ids)
        for count in counts:
            count.update(dict.fromkeys(cube.ids, level + 1))
        if level == len(groups):
            groups.append([])
        groups[level].append((cube, times))
    return [(np.unique(np.concatenate([times for _, times in group])), group) for group in groups]


def _slab(
    members: Sequence[tuple[Cube, np.ndarray]],
    times: np.ndarray,
    ids: pd.Index,
    variables: list[str],
    dtype: Any,
) -> da.Array:
    layers = []
    for name in variables:
        having = [(cube, stamps) for cube, stamps in members if name in cube.variables]
        if not having:
            layers.append(da.full((len(ids), len(times)), np.nan, dtype=dtype))
            continue
        rows = [
            _spread(
                da.asarray(cube.values[:, :, cube.variables.index(name)]).astype(dtype),
                pd.Index(stamps),
                times,
                1,
            )
            for cube, stamps in having
        ]
        present = having[0][0].ids.append([cube.ids for cube, _ in having[1:]])
        layers.append(_spread(da.concatenate(rows), present, ids, 0))
    return da.stack(layers, axis=2)


def _spread(values: da.Array, labels: pd.Index, wanted: Any, axis: int) -> da.Array:
    """`values` with `wanted` along `axis`, and gaps where `labels` lack one."""
    places = labels.get_indexer(wanted)
    if np.array_equal(places, np.arange(len(labels))):
        return values
    absent = np.expand_dims(places < 0, 1 - axis)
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
