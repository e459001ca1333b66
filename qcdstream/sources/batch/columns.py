"""The columns of a batch beside those of the store: their spelling, and which are variables or coordinates."""

import json
from dataclasses import replace

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr

from qcdstream.errors import InputError, warn
from qcdstream.schema import UNITS, known_units
from qcdstream.sources.arrays.growth import Growth, stored_as_coordinate
from qcdstream.sources.batch.source import AppendBatch, aligned, computed, differ
from qcdstream.sources.columns.names import general_name, identity, listing, names_position
from qcdstream.sources.columns.units import are_one_unit
from qcdstream.sources.description.stored import MOST_STEADY_VALUES, Steady, StoreState, keeps_cells
from qcdstream.sources.detection.variables import is_fixed
from qcdstream.sources.series.angles import full_turn
from qcdstream.sources.series.labelled import coordinate_name
from qcdstream.sources.series.rechunk import LOCALLY


def respelled(batch: AppendBatch, stored: xr.DataArray) -> xr.DataArray:
    """Names from a header are the store's, whatever their case and spacing."""
    array = batch.array
    if batch.description is None:
        return array
    for dim in ("variable", "series")[: 1 + batch.description.layout.wide]:
        names, known = array[dim].values.tolist(), list(map(str, stored[dim].values))
        present, has = set(names), set(known)
        free = {identity(name): name for name in known if name not in present}
        if dim == "variable" and not batch.description.layout.variable:
            free = {identity(general_name(name, "")): name for name in free.values()} | free
            keys = [
                identity(name) if identity(name) in free else identity(general_name(name, ""))
                for name in names
            ]
        else:
            keys = [identity(name) if len(name) > 2 or dim == "series" else "" for name in names]
        spelled = [
            name if name in has else free.pop(key, name) for name, key in zip(names, keys, strict=True)
        ]
        if spelled != names:
            units = {
                new: unit
                for old, new in zip(names, spelled, strict=True)
                if (unit := known_units(array).get(old))
            }
            array = array.assign_coords({dim: np.array(spelled, object)})
            array.attrs |= {UNITS: json.dumps(units)} if units and dim == "variable" else {}
    described = {identity(str(name)): name for name in stored.coords if name not in array.coords}
    return array.rename(
        {name: described[key] for name in array.coords if (key := identity(str(name))) in described}
    )


def _changed(stored: xr.DataArray, arrived: xr.DataArray, name: str) -> pd.DataFrame | None:
    """The old and the new values of a coordinate, if any series has two."""
    old, new = (
        pd.Series(array[name].values, array.indexes["series"].astype(str)) for array in (stored, arrived)
    )
    both = pd.DataFrame({"old": old, "new": new}).replace("", None)
    known = both.dropna()
    return both if (known["old"] != known["new"]).any() else None


def without_changed_titles(stored: xr.DataArray, batch: AppendBatch) -> xr.DataArray:
    """A title such as the date of export describes no series."""
    titles = set(batch.state.titles if batch.state else ()) & {*stored.coords} & {*batch.array.coords}
    return stored.drop_vars(
        [
            name
            for name in titles
            if not names_position(name) and _changed(stored, batch.array, name) is not None
        ]
    )


def rearranged(
    stored: xr.DataArray, state: StoreState, batch: AppendBatch
) -> tuple[xr.DataArray, StoreState]:
    """The store with the variables that one ingest of it and the batch would have. Refuses if that cannot be had.

    A number that never changes within a series is a coordinate, unless none changes. A batch can overturn either.
    """
    if batch.state is None:
        return stored, replace(state, unproven=())
    options = batch.options
    arrived = set(map(identity, set(batch.array["variable"].values) - set(batch.state.unproven)))
    if changing := [
        own
        for own in state.steady
        if identity(own.name) in arrived or (not options.variables and _has_changed(stored, batch, own))
    ]:
        return _with_variables(stored, state, changing)
    unproven, has_other_changed = _still_unproven(state, batch, stored)
    if not (unproven and has_other_changed):
        return stored, replace(state, unproven=tuple(unproven))
    is_altered = options.sum_variables or any(map(full_turn, unproven))  # by sums, or means of angles
    is_left_empty = len(unproven) == stored.sizes["variable"]
    if stored.size > MOST_STEADY_VALUES or not keeps_cells(options) or is_altered or is_left_empty:
        raise InputError(
            f"{listing(unproven)} did not change within any series of {stored.attrs['source']} or of the new "
            "readings. One ingest of them all would keep that as a coordinate, but it is stored as a variable, "
            "as nothing had changed until now. If it is a reading, give "
            f"variables={list(map(str, stored['variable'].values))}. If it describes the series, ingest "
            "all of them afresh."
        )
    return _with_coordinates(stored, state, unproven)


def _has_changed(stored: xr.DataArray, batch: AppendBatch, steady: Steady) -> bool:
    name = coordinate_name(steady.name)
    return name in batch.array.coords and _changed(stored, batch.array, name) is not None


def _with_variables(
    stored: xr.DataArray, state: StoreState, changing: list[Steady]
) -> tuple[xr.DataArray, StoreState]:
    names = [coordinate_name(own.name) for own in changing]
    added = [
        np.where(own.filled(), stored[name].values[:, None], np.nan)
        for own, name in zip(changing, names, strict=True)
    ]
    labels = [*stored["variable"].values, *(own.name for own in changing)]
    places = {identity(name): at for at, name in enumerate(state.order)}
    order = np.argsort([places.get(identity(name), len(places)) for name in labels], kind="stable")
    dtype = np.result_type(stored.dtype, *(own.dtype for own in changing))
    values = np.dstack([stored.data.compute(**LOCALLY), *added]).astype(dtype)[..., order]
    units = known_units(stored) | {own.name: own.unit for own in changing}
    steady = tuple(own for own in state.steady if own not in changing)
    array = _relabelled(stored.drop_vars(names), values, [labels[at] for at in order], units)
    return array, replace(state, steady=steady)


def _with_coordinates(
    stored: xr.DataArray, state: StoreState, names: list[str]
) -> tuple[xr.DataArray, StoreState]:
    labels, units = list(stored["variable"].values), known_units(stored)
    values = stored.data.compute(**LOCALLY)
    coordinates, steady = {}, []
    for name in names:
        plane = values[..., labels.index(name)]
        own = np.fmax.reduce(plane, axis=1).astype(np.float64)
        coordinates[coordinate_name(name)] = ("series", own.astype(np.int64) if (own % 1 == 0).all() else own)
        steady.append(Steady.of(name, ~np.isnan(plane), stored.dtype.name, units.get(name, "")))
    rest = [at for at, name in enumerate(labels) if name not in names]
    array = _relabelled(
        stored.assign_coords(coordinates), values[..., rest], [labels[at] for at in rest], units
    )
    return array, replace(state, steady=(*state.steady, *steady), unproven=())


def _relabelled(
    like: xr.DataArray, values: np.ndarray, names: list[str], units: dict[str, str]
) -> xr.DataArray:
    coords = {**like.drop_vars("variable").coords, "variable": np.array(names, object)}
    attrs = {key: value for key, value in like.attrs.items() if key != UNITS}
    if known := {name: units[name] for name in names if units.get(name)}:
        attrs[UNITS] = json.dumps(known, ensure_ascii=False)
    return xr.DataArray(da.from_array(values, -1, name=False), coords, like.dims, like.name, attrs)


def _still_unproven(earlier: StoreState, batch: AppendBatch, stored: xr.DataArray) -> tuple[list[str], bool]:
    """Those of the variables that had not changed within a series that still have not, and whether any other has."""
    if not earlier.unproven or batch.options.variables or batch.state is None:
        return [], False
    labels = batch.array["variable"].values
    changing = set(labels) - set(batch.state.unproven)
    shared = [name for name in earlier.unproven if name in labels]
    old, new = aligned(*(array.sel(variable=shared).max("time") for array in (stored, batch.array)))
    differs = computed(differ(old, new).any("series"), batch)
    changing |= set(differs["variable"].values[differs.values])
    return [name for name in earlier.unproven if name not in changing], bool(changing)


def check_coordinates(batch: AppendBatch, stored: xr.DataArray) -> None:
    """A number that changes within a series is a reading, which a coordinate cannot hold."""
    if batch.state is None or batch.options.variables:
        return
    for name in (column for column, is_numeric in batch.state.numeric.items() if is_numeric):
        if (own := coordinate_name(name)) not in batch.array.coords:
            continue
        if own not in stored.coords and not names_position(name):
            warn(
                f"{name!r} is not in {stored.attrs['source']}, and was left out. To add it, list it in variables."
            )
        elif (
            own in stored.coords and stored[own].dtype.kind in "fiu" and batch.array[own].dtype.kind in "fiu"
        ):
            both = _changed(stored, batch.array, own)
            if both is not None and not is_fixed(
                name, both.min(axis=1).to_numpy(float), both.max(axis=1).to_numpy(float)
            ):
                raise stored_as_coordinate(name, stored.attrs["source"])


def joined_steady(earlier: StoreState, batch: AppendBatch, growth: Growth) -> tuple[Steady, ...]:
    """On the grown grid. One is let go where it is no longer known which cells it fills."""
    is_small = growth.array.size <= MOST_STEADY_VALUES
    if not (is_small and batch.description and batch.state and keeps_cells(batch.options)):
        return ()
    arrived, joined = {identity(own.name): own for own in batch.state.steady}, []
    for own in earlier.steady:
        new = arrived.get(identity(own.name))
        unit = (new and new.unit) or own.unit
        is_unknown = new is None and coordinate_name(own.name) in batch.array.coords
        if is_unknown or not are_one_unit(unit, own.unit or unit):
            continue
        filled = np.zeros(growth.array.shape[:2], bool)
        filled[: own.shape[0], growth.stored_slots] = own.filled()
        if new:
            filled[np.ix_(growth.rows, growth.slots)] |= new.filled()[:, growth.kept]
        joined.append(Steady.of(own.name, filled, own.dtype, own.unit or unit))
    return tuple(joined)
