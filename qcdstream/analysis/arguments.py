"""Open and check the arguments of a query, a plot or an explanation."""

import os
from numbers import Integral, Real
from typing import Any

import numpy as np
import xarray as xr

from qcdstream.analysis.display import given_names
from qcdstream.errors import InputError
from qcdstream.schema import VARIABLES

_MOST_LISTED = 12

ResultOrPath = xr.Dataset | str | os.PathLike[str]


def opened(result: ResultOrPath) -> xr.Dataset:
    """The result itself, or the newest one at an output location."""
    if not isinstance(result, str | os.PathLike):
        return result
    from qcdstream.store.results import open_result  # late, as the store uses the queries

    return open_result(result)


def require(result: Any, purpose: str, *names: str) -> None:
    """Raise unless this is a result with these variables, each along its usual dimensions."""
    remedy = "Give what `discover`, `cluster` or `open_result` returned."
    if not isinstance(result, xr.Dataset):
        raise InputError(f"{purpose} needs a result, not a {type(result).__name__}. {remedy}")
    for name in names:
        if name not in result:
            raise InputError(f"{purpose} needs {name!r}, which this Dataset lacks. {remedy}")
        found, expected = result[name].dims, VARIABLES[name].dims
        if "window" in found:
            raise InputError(f"{purpose} takes one window at a time. Choose one, as in .isel(window=-1).")
        if found != expected:
            raise InputError(f"{purpose} needs {name!r} along {expected}, and it is along {found}.")


def require_profile(result: Any, purpose: str) -> None:
    """Raise unless a selection has left `profile` square, with lag 0 first, since it is read by position."""
    require(result, purpose, "profile")
    is_square = all(np.array_equal(result[dim], result[f"{dim}2"]) for dim in ("variable", "level"))
    if not is_square or result["lag"].values[:1].tolist() != [0]:
        raise InputError(
            f"{purpose} needs lag 0, and the same selection along variable2 and level2 as along variable and level."
        )


def check_count(name: str, value: Any) -> None:
    if not isinstance(value, Integral) or value < 1:
        raise InputError(f"Invalid {name}={value!r}: give a whole number of at least 1.")


def check_cutoff(cutoff: Any) -> None:
    if not isinstance(cutoff, Real) or not 0 <= float(cutoff) <= 1:
        raise InputError(f"Invalid cutoff={cutoff!r}: memberships lie between 0 and 1.")


def position(result: xr.Dataset | xr.DataArray, dim: str, wanted: Any) -> int:
    """The position of a series, cluster or variable. "7" finds 7 and the reverse, and a name finds its cluster."""
    labels = result[dim].values
    if np.ndim(wanted):
        raise InputError(f"Give one {dim}, not {wanted!r}.")
    wanted = wanted.values[()] if isinstance(wanted, xr.DataArray) else wanted
    names = given_names(result) if dim == "cluster" else {}
    # A name comes first: the cluster that the user called "2" need not be cluster 2.
    wanted = next((number for number, name in names.items() if name == wanted), wanted)
    found = np.flatnonzero(labels == wanted)
    if not len(found):
        found = np.flatnonzero(labels.astype(str) == str(wanted))
    if not len(found):
        listed = ", ".join(
            f"{each} ({names[each]!r})" if each in names else repr(each)
            for each in labels[:_MOST_LISTED].tolist()
        )
        more = f" and {len(labels) - _MOST_LISTED:,} more" if len(labels) > _MOST_LISTED else ""
        shown = wanted.item() if isinstance(wanted, np.generic) else wanted
        raise InputError(f"The result has no {dim} {shown!r}. It has {listed or 'none'}{more}.")
    return int(found[0])
