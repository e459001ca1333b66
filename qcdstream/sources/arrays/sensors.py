"""The options on how sensors report, for arrays: states, the order of corrections, directions and wandering clocks."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import xarray as xr

from qcdstream.errors import InputError
from qcdstream.settings.input import InputOptions
from qcdstream.sources.columns.cells import as_text, is_gap, to_arrow
from qcdstream.sources.columns.gaps import DECLARED_GAP
from qcdstream.sources.columns.names import match, require
from qcdstream.sources.columns.ranks import sort_keys
from qcdstream.sources.columns.states import SWITCHES, lowered, numbers_of, unknown_words
from qcdstream.sources.series.angles import corrected_turns, extent_of
from qcdstream.sources.series.clocks import Clock, find_clock, measure_phases
from qcdstream.sources.series.grid import Grid, run_starts

_SAMPLED_SERIES, _SAMPLED_READINGS = 48, 2500


def with_states(data: xr.Dataset, options: InputOptions, where: str) -> xr.Dataset:
    """Text as numbers, in the variables that are asked for, and in any that has as many dimensions as the readings."""
    worded = [str(name) for name, variable in data.data_vars.items() if variable.dtype.kind in "OSTU"]
    if not worded:
        return data
    most = max((variable.ndim for name, variable in data.data_vars.items() if name not in worded), default=0)
    if options.variables:
        worded = [name for name in match(options.variables, worded).values() if name]
    else:
        worded = [name for name in worded if data[name].ndim >= max(2, most + (not options.states))]
    settings = {
        "states": SWITCHES | lowered(options.states),
        "gaps": frozenset(map(str.lower, options.missing_values)),
    }
    return data.assign(
        {
            name: xr.apply_ufunc(
                _as_numbers,
                data[name],
                kwargs={
                    **settings,
                    "place": f"The variable {name!r} of {where}",
                    "is_held": bool(options.hold),
                },
                dask="parallelized",
                output_dtypes=[np.float64],
                keep_attrs=True,
            )
            for name in worded
        }
    )


def _as_numbers(
    words: np.ndarray, states: Mapping[str, float], gaps: frozenset[str], place: str, is_held: bool
) -> np.ndarray:
    codes, distinct = pd.factorize(words.astype(object).ravel(), use_na_sentinel=False)
    cells = as_text(to_arrow(pd.Series(distinct, dtype=object)))
    numbers, is_blank = numbers_of(cells, states), is_gap(cells, gaps)
    plain = pd.to_numeric(cells.to_pandas(), errors="coerce").to_numpy(float)
    numbers = np.where(np.isnan(numbers) & ~is_blank, plain, numbers)
    if (is_unknown := np.isnan(numbers) & ~is_blank).any():
        raise unknown_words(dict.fromkeys(cells.filter(is_unknown).to_pylist(), place))
    numbers[np.isnan(numbers) & (np.array(cells.to_pylist()) != "") & is_held] = DECLARED_GAP
    return numbers[codes].reshape(words.shape)


def without_order(
    data: xr.Dataset, options: InputOptions, where: str
) -> tuple[xr.Dataset, xr.Variable | None]:
    """The data without the variable that `order_by` names, and that variable as keys to sort by."""
    if not options.order_by:
        return data, None
    (name,) = require([options.order_by], list(map(str, data.variables)), "order_by", where).values()
    variable = data.variables[name]
    keys = sort_keys(pa.array(variable.values.ravel(), from_pandas=True), name, where)
    return data.drop_vars(name), xr.Variable(variable.dims, keys.reshape(variable.shape))


def along_times(
    order: xr.Variable, sizes: Mapping[Any, int], options: InputOptions, where: str
) -> np.ndarray:
    """A key for each time, whose dimensions have these `sizes`."""
    if not set(order.dims) <= set(sizes):
        raise InputError(
            f"{options.order_by!r}, given as order_by, must run along the times of {where} alone. Otherwise pass "
            "the data as a table, with .to_dataframe()."
        )
    return order.set_dims(dict(sizes)).values.ravel()


def checked_turns(
    turns: Sequence[float | None],
    names: Sequence[str],
    units: Sequence[str],
    sample: Callable[[], np.ndarray],
) -> list[float | None]:
    """The full turn of each variable. One without units is checked against a `sample` (series, time, variable)."""
    found = list(turns)
    for at, (turn, name, unit) in enumerate(zip(turns, names, units, strict=True)):
        if turn and not unit and at < sample().shape[2]:
            values = sample()[..., at].ravel().astype(np.float64)
            extent = extent_of(np.zeros(len(values), int), values, 1)
            found[at] = float(corrected_turns(name, unit, np.array([turn]), extent)[0]) or None
    return found


def clock_of(
    owners: np.ndarray, stamps: np.ndarray, keys: list[str], plain: Grid | None, options: InputOptions
) -> Clock | None:
    """`find_clock` for stamps that are all in memory. `owners` gives the index in `keys` of each stamp's series."""
    order = np.lexsort((stamps, owners))
    order = order[run_starts(owners[order], stamps[order])]
    owners, stamps = owners[order], stamps[order]
    is_early = np.arange(len(owners)) - owners.searchsorted(owners) < _SAMPLED_READINGS
    sampled = is_early & (owners % (len(keys) // _SAMPLED_SERIES + 1) == 0)
    sample = owners[sampled], stamps[sampled]
    return find_clock(
        sample, lambda step: measure_phases(owners, stamps, step, len(keys)), lambda: keys, plain, options
    )
