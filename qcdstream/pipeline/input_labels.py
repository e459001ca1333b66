"""The coordinates and attributes that every result takes from its input."""

import json
from collections.abc import Container, Hashable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from qcdstream.errors import warn
from qcdstream.execution.schedulers import default_scheduler
from qcdstream.features.method import Method
from qcdstream.ids import as_variable
from qcdstream.pipeline.encode import Collection
from qcdstream.pipeline.plan import Plan
from qcdstream.schema import UNITS, reserved_names
from qcdstream.sources.series.labelled import storable


def input_attributes(plan: Plan, collection: Collection, method: Method) -> dict[str, Any]:
    """What every result says of its input."""
    zone = method.names and method.timeline.zone
    return {
        **({"views": json.dumps(method.names)} if method.names else {}),
        **({"calendar_zone": zone} if zone else {}),
        "n_steps": plan.series.sizes["time"],
        "variables": json.dumps(plan.variables),
        **({UNITS: json.dumps(plan.units, ensure_ascii=False)} if plan.units else {}),
        "n_used": sum(collection.sizes),
        **{
            name: plan.series.attrs[name]
            for name in ("source", "snapshot", "time_step")
            if name in plan.series.attrs
        },
    }


def series_coordinates(series: xr.DataArray, taken: Container[str] = ()) -> dict[Hashable, xr.Variable]:
    """The ids and the per-series coordinates, in memory and in types that every store takes."""
    coordinates: dict[Hashable, xr.Variable] = {}
    reserved = reserved_names({})
    for name, coordinate in series.coords.items():
        if coordinate.dims != ("series",):
            continue
        new_name = str(name).replace("/", "_")
        while name != "series" and (new_name in reserved or new_name in taken or new_name in coordinates):
            new_name = f"input_{new_name}"
        if new_name != name:
            message = f"The input's coordinate {name!r} is called {new_name!r} in the result."
            warn(message)
        if name == "series" and isinstance((index := series.indexes[name]).dtype, pd.StringDtype):
            coordinates[name] = as_variable("series", index)
        else:
            values = coordinate.variable.to_base_variable().compute(scheduler=default_scheduler()).values
            coordinates[new_name] = xr.Variable("series", storable(values))
    return coordinates


def pair_coordinates(series: xr.DataArray | xr.Dataset, levels: list[float]) -> dict[Hashable, np.ndarray]:
    """The axes of a matrix of indicator rows."""
    variables = storable(series["variable"].values)
    return {
        "variable": variables,
        "level": np.array(levels),
        "variable2": variables,
        "level2": np.array(levels),
    }
