"""The option `expect`: a job stops when its files no longer have the form for which it was written."""

import xarray as xr

from qcdstream.errors import InputError
from qcdstream.schema import known_units
from qcdstream.settings.input import Expected
from qcdstream.sources.columns.names import general_name, identity, listing
from qcdstream.sources.columns.units import other_units
from qcdstream.sources.formats.base import UNNAMED, Table
from qcdstream.sources.series.labelled import SPACING, ZONE
from qcdstream.timestep import is_dates

_REMEDY = "If the change is meant, bring expect up to date."


def check_columns(table: Table, expect: Expected) -> None:
    found = column_keys(table)
    required, optional = (
        {identity(name): name for name in names} for names in (expect.columns, expect.optional)
    )
    if absent := [name for key, name in required.items() if key not in found]:
        raise InputError(
            f"{table.name} no longer has the column {listing(absent)}. It has: {listing(found.values())}. {_REMEDY}"
        )
    new = [name for key, name in found.items() if key not in required and key not in optional]
    if new and required and "*" not in optional:
        raise InputError(f"{table.name} has the new column {listing(new)}. {_REMEDY}")


def column_keys(table: Table) -> dict[str, str]:
    """Its named columns, without what belongs to one logger or site, by what their spellings share."""
    own = table.origin.fields.get("series", "")
    names = [
        general_name(name.partition("\0")[0], own) for name in table.stored if not name.startswith(UNNAMED)
    ]
    return {identity(name): name for name in names}


def check_series(array: xr.DataArray, expect: Expected) -> None:
    where, step = array.attrs["source"], array.attrs.get("time_step")
    if expect.step not in (None, step) and array.sizes["time"] > 1:
        raise InputError(f"The step of {where} is now {step}, and no longer {expect.step}. {_REMEDY}")
    if expect.times not in (None, kind := kind_of_times(array)):
        raise InputError(f"The times of {where} are now {kind!r}, and no longer {expect.times!r}. {_REMEDY}")
    if differing := other_units(expect.units, units := known_units(array)):
        name = differing[0]
        raise InputError(
            f"The readings of {name!r} in {where} are now in {units[name]!r}, and no longer in "
            f"{expect.units[name]!r}. {_REMEDY}"
        )


def kind_of_times(array: xr.DataArray) -> str:
    time = array["time"]
    if not is_dates(time.values):
        return "rows" if time.attrs[SPACING] == "position" else "numbers"
    return "zoned" if ZONE in time.attrs else "local"
