"""The labels of a store once new series and times have been added to it."""

from dataclasses import dataclass
from typing import Any

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr

from qcdstream.errors import InputError
from qcdstream.schema import known_units
from qcdstream.settings.input import InputOptions
from qcdstream.sources.columns.names import listing
from qcdstream.sources.columns.units import other_units
from qcdstream.sources.series.grid import Grid, build_grid
from qcdstream.sources.series.labelled import SPACING, ZONE, coordinate_name, float_type, label, storable
from qcdstream.sources.series.time_range import TimeRange, without_strays
from qcdstream.timestep import DATES, ONE_DAY, is_dates


class OffGridError(InputError):
    pass


@dataclass(frozen=True)
class Growth:
    array: xr.DataArray  # the new labels, on placeholder values
    stored_slots: np.ndarray
    kept: slice  # of the times that arrived. The others are strays
    slots: np.ndarray  # of those
    rows: np.ndarray
    variables: np.ndarray
    notes: list[str]  # to warn of, once it is committed


def grown(stored: xr.DataArray, arrived: xr.DataArray, options: InputOptions, where: str) -> Growth:
    """The labels of the store `stored` once `arrived` is added. Old series and variables keep their places."""
    check_has_times(arrived, arrived.attrs["source"])
    grid, kept = common_grid(stored, arrived, options, where)
    ids, rows = _joined(stored.indexes["series"], arrived.indexes["series"])
    names, variables = _joined(stored.indexes["variable"], arrived.indexes["variable"])
    _check_variables(stored, names[stored.sizes["variable"] :], options, where)
    shape, notes = (len(ids), len(grid.labels), len(names)), list[str]()
    if shape[1] > stored.sizes["time"]:
        if rows.min() >= len(stored):
            notes.append(
                f"None of the series that were appended to {where}, such as {ids[-1]!r}, was there before. "
                "If they are the same sensors, ingest afresh with one spelling of their ids."
            )
        if len(lacking := names.delete(variables)):
            notes.append(
                f"What was appended to {where} lacks {listing(lacking)}, so the new times have gaps."
            )
    coordinates = _coordinates(stored, arrived, rows, len(ids), notes)
    values = da.empty(shape, dtype=float_type(stored.dtype, arrived.dtype), chunks=-1)
    zone, units = stored["time"].attrs.get(ZONE), _units(stored, arrived, where)
    array = label(values, ids, grid, list(names), coordinates, stored.attrs["source"], zone, units)
    slots = grid.locate(stamps_of(arrived)[kept])
    return Growth(array, grid.locate(stamps_of(stored)), kept, slots, rows, variables, notes)


def check_has_times(array: xr.DataArray, where: str) -> None:
    if array["time"].attrs[SPACING] == "position":
        raise InputError(f"{where} has no times, so append cannot tell where readings belong. Give time.")


def stamps_of(array: xr.DataArray) -> np.ndarray:
    times = array["time"].values
    return times.astype(DATES) if is_dates(times) else times


def common_grid(
    stored: xr.DataArray, arrived: xr.DataArray, options: InputOptions, where: str
) -> tuple[Grid, slice]:
    """The grid of the old and the new times, and the slice of the new that are no strays. The step must not change."""
    old, new = stamps_of(stored), stamps_of(arrived)
    if is_dates(old) != is_dates(new):
        raise other_kind_of_times(stored, where)
    observed = np.union1d(old, new)
    # All that matters of the window is which of its sides are closed.
    window = TimeRange(options.start or options.last, options.end or options.as_of)
    body = without_strays(observed, window, quietly=True)
    # However long the pause before them, later readings are strays only if their time has not yet come.
    come = new[new <= np.datetime64("now") + 366 * ONE_DAY] if is_dates(new) else new
    first, last = min(body[0], old[0]), max(body[-1], old[-1], *come[-1:])
    kept = slice(int(new.searchsorted(first)), int(new.searchsorted(last, "right")))
    step, is_consecutive = stored.attrs["time_step"], stored["time"].attrs[SPACING] == "consecutive"
    remedy = f"The new times do not lie on the grid of {where}, whose step is {step}."
    try:
        grid = build_grid(
            np.union1d(old, new[kept]), options.model_copy(update={"consecutive": is_consecutive})
        )
    except InputError as error:
        raise OffGridError(f"{remedy} {error}") from None
    is_other_step = str(grid.step) != step and len(old) > 1 and not is_consecutive
    if is_other_step or not all(np.diff(grid.locate(times)).all() for times in (old, new[kept])):
        raise OffGridError(f"{remedy} Give resample={step!r}, or ingest afresh.")
    return grid, kept


def other_kind_of_times(stored: xr.DataArray, where: str) -> InputError:
    kind = "dates" if is_dates(stored["time"].values) else "plain numbers"
    return InputError(f"The times of {where} are {kind}, and the new ones are not. Give time or time_format.")


def _joined(old: pd.Index, new: pd.Index) -> tuple[pd.Index, np.ndarray]:
    """All the labels, and the place of each new one. The id 7 is the id "7"."""
    known = old
    if old.dtype.kind != new.dtype.kind:
        known, new = old.astype(str), new.astype(str)
    places = known.get_indexer(new)
    if not (unknown := places < 0).any():
        return old, places
    places[unknown] = len(old) + np.arange(np.count_nonzero(unknown))
    return known.append(new[unknown]), places


def _check_variables(stored: xr.DataArray, added: pd.Index, options: InputOptions, where: str) -> None:
    if described := [name for name in added if coordinate_name(name) in stored.coords]:
        raise stored_as_coordinate(described[0], where)
    if len(added) and not options.variables:
        raise InputError(
            f"{where} has the variables {listing(stored['variable'].values)}, and not {listing(added)}. Give "
            "variables: with the new ones to add them, or without. If one is spelled otherwise, give rename."
        )


def stored_as_coordinate(name: str, where: str) -> InputError:
    return InputError(
        f"{name!r} never changed within a series of {where}, so it is stored as a coordinate. To make it a "
        "variable, ingest afresh with it in variables. To go on without it, give variables and leave it out."
    )


def _units(stored: xr.DataArray, arrived: xr.DataArray, where: str) -> dict[str, str]:
    old, new = known_units(stored), known_units(arrived)
    if differing := other_units(old, new):
        name = differing[0]
        raise InputError(
            f"The readings of {name!r} are in {old[name]!r} in {where}, but the new ones are in {new[name]!r}. "
            f"Bring them to {old[name]!r}, or ingest afresh."
        )
    return new | old


def _coordinates(
    stored: xr.DataArray, arrived: xr.DataArray, rows: np.ndarray, n_series: int, notes: list[str]
) -> dict[str, np.ndarray]:
    """The store's coordinates, updated from `arrived`. None is added: in a day's batch even the date is constant."""
    found = {}
    for name, coordinate in stored.coords.items():
        if name in stored.dims:
            continue
        old = storable(coordinate.values)
        column = pd.Series(old, dtype=old.dtype).reindex(range(n_series))
        if name in arrived.coords:
            new = pd.Series(storable(arrived[name].values), rows)
            if (old.dtype == object) != (storable(arrived[name].values).dtype == object):
                column, new = _as_text(column), _as_text(new)
            new = new[_is_given(new)]
            was = column[new.index]
            if (differs := _is_given(was) & (was != new)).any():
                told = f"The {name!r} of {str(stored['series'].values[differs.idxmax()])!r} has changed, so"
                if column.dtype == object:
                    notes.append(f"{told} that column no longer describes the series, and was dropped.")
                    continue
                notes.append(f"{told} the new value was stored. If it is a reading, ingest afresh.")
            if len(new):
                column = new.reindex(column.index).where(column.index.isin(new.index), column)
        found[str(name)] = _typed_like(column, old)
    return found


def _is_given(column: pd.Series) -> pd.Series:
    return column.notna() & (column.astype(object) != "")


def _as_text(column: pd.Series) -> pd.Series:
    def spelled(value: Any) -> str:
        return "" if pd.isna(value) else f"{value:.15g}" if isinstance(value, float) else str(value)

    return column.map(spelled).astype(object)


def _typed_like(column: pd.Series, old: np.ndarray) -> np.ndarray:
    """Making room for new series turns whole numbers into floats, and truth values into objects."""
    values = column.to_numpy()
    if old.dtype != object and column.notna().all() and not isinstance(values[0], str):
        narrow = values.astype(old.dtype)
        if (narrow == values).all():
            return narrow
    if old.dtype == bool and not any(isinstance(value, str) for value in values):
        return values.astype(float)
    return storable(values)
