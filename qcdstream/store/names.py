"""Names of variables that a zarr store cannot keep as they are."""

import json
import unicodedata
from collections.abc import Hashable, Iterable

import xarray as xr

from qcdstream.store.plain_arrays import METADATA

_NAMES = "qcdstream_names"  # an attribute: the true name of each variable that is stored under another


def with_storable_names(dataset: xr.Dataset) -> xr.Dataset:
    """Each variable is a folder, and many disks cannot tell `Status` from `status`. `with_true_names` undoes it."""
    renamed: dict[str, str] = {}
    taken = {METADATA}
    for name in map(str, dict.fromkeys([*dataset.dims, *dataset.data_vars, *dataset.coords])):
        stored = name
        while _folded(stored) in taken or (stored != name and stored in dataset.variables):
            stored += "_"
        taken.add(_folded(stored))
        if stored != name:
            renamed[name] = stored
    dataset = without_spaced_coordinates(dataset.rename(renamed) if renamed else dataset)
    names = json.dumps({stored: name for name, stored in renamed.items()})
    return dataset.assign_attrs({_NAMES: names}) if renamed else dataset


def without_spaced_coordinates(dataset: xr.Dataset) -> xr.Dataset:
    """CF lists coordinates with spaces between them, so one with a space in its name is stored as data."""
    return dataset.reset_coords([name for name in _spaced(dataset.coords) if name not in dataset.xindexes])


def with_true_names(stored: xr.Dataset) -> xr.Dataset:
    dataset = stored.copy()
    names = json.loads(dataset.attrs.pop(_NAMES, "{}"))
    if names:  # to rename nothing, xarray would still build every variable again
        dataset = dataset.rename({name: true for name, true in names.items() if name in dataset.variables})
    return dataset.set_coords(
        [name for name in _spaced(dataset.data_vars) if dataset[name].dims == ("series",)]
    )


def _folded(name: str) -> str:
    return unicodedata.normalize("NFD", name).casefold()


def _spaced(names: Iterable[Hashable]) -> list[Hashable]:
    return [name for name in names if any(map(str.isspace, str(name)))]
