"""What CF attributes say is no reading: fill values and valid ranges.

xarray unpacks values, and blanks `_FillValue`. The rest is applied here, to what it returns, so that a file and a
Dataset that the caller opened are read alike.
"""

import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, Self

import dask.array as da
import numpy as np
import xarray as xr

from qcdstream.errors import warn
from qcdstream.sources.series.labelled import float_type

BARE = "qcdstream_bare"  # in the encoding of an array that names no dimensions, and of the Dataset that is made of it

_PACKING = ("scale_factor", "add_offset")
_UNDECODED = ("_FillValue", "missing_value", "_Unsigned", *_PACKING)
# What netCDF leaves where nothing was written. Its guide says to assume none for bytes.
_DEFAULT_FILLS = {
    "i2": -32767,
    "u2": 65535,
    "i4": -2147483647,
    "u4": 4294967295,
    "i8": -9223372036854775806,
    "u8": 18446744073709551614,
    "f4": 9.969209968386869e36,
    "f8": 9.969209968386869e36,
}


def cf_decoded(raw: xr.Dataset, *, characters: bool = True) -> xr.Dataset:
    """The Dataset with its values unpacked, lazily. Times are left as numbers, for `calendars`."""
    raw = raw.copy()
    markers = {}
    for name, variable in raw.variables.items():
        # xarray would warn of several markers, and miss one that is text or of a wider type than the values.
        if variable.dtype.kind in "fiu" and "missing_value" in variable.attrs:
            markers[name] = variable.attrs.pop("missing_value")
    data = xr.decode_cf(raw, concat_characters=characters, decode_times=False, decode_timedelta=False)
    for name, marker in markers.items():
        data.variables[name].encoding["missing_value"] = marker
    return data


def is_undecoded(data: xr.Dataset) -> bool:
    return any(key in variable.attrs for variable in data.variables.values() for key in _UNDECODED)


def blockwise(function: Callable[[np.ndarray], np.ndarray], values: Any, dtype: Any) -> Any:
    if isinstance(values, da.Array):
        return values.map_blocks(function, meta=np.empty((0,) * values.ndim, dtype))
    return function(np.asarray(values))


@dataclass(frozen=True)
class Limits:
    """Which of a variable's unpacked values are readings."""

    markers: tuple[Any, ...] = ()
    low: Any = -np.inf
    high: Any = np.inf

    @classmethod
    def of(cls, name: Any, variable: xr.Variable) -> Self:
        low, high = _declared_range(variable)
        if "dtype" in variable.encoding:
            return cls(_markers(variable), *_unpacked_range(variable, low, high))
        # Attributes outlive arithmetic and the encoding does not, so the range may be in other units by now.
        if (low.size or high.size) and isinstance(values := variable.data, np.ndarray):
            outside = (values < (low[0] if low.size else -np.inf)) | (
                values > (high[0] if high.size else np.inf)
            )
            if outside.any():
                warn(
                    f"{outside.mean():.1%} of {name!r} lies outside its valid range. It was kept, because the values "
                    "are not as a file stored them. Blank it with .where, or drop that attribute."
                )
        return cls()

    def apply(self, values: Any) -> Any:
        return values if self == Limits() else blockwise(self._blank, values, float_type(values.dtype))

    def excludes(self, values: np.ndarray) -> np.ndarray:
        hit = np.zeros(values.shape, bool)
        for marker in self.markers:
            hit |= values == marker
        if self.low > -np.inf or self.high < np.inf:
            hit |= (values < self.low) | (values > self.high)
        return hit

    def _blank(self, values: np.ndarray) -> np.ndarray:
        hit, floats = self.excludes(values), values.astype(float_type(values.dtype), copy=False)
        return np.where(hit, floats.dtype.type(np.nan), floats) if hit.any() else floats


def without_fills(variable: xr.Variable) -> xr.Variable:
    """A coordinate with NaN for its fill values. Integers stay integers unless one is missing."""
    if (
        variable.dtype.kind not in "fiu"
        or "dtype" not in variable.encoding
        or not (markers := _markers(variable))
    ):
        return variable
    values, limits = variable.values, Limits(markers)
    data = limits.apply(values) if limits.excludes(values).any() else values
    return xr.Variable(variable.dims, data, variable.attrs)


def numbers_in(attribute: Any) -> np.ndarray:
    """An attribute as a vector. Some writers give numbers as text."""
    if isinstance(attribute, str | bytes):
        text = attribute if isinstance(attribute, str) else attribute.decode(errors="replace")
        with suppress(ValueError):
            words = [word.rstrip("bsfLd") for word in re.split(r"[\s,;]+", text.strip("[] "))]
            return np.array([int(word) if word.lstrip("+-").isdecimal() else float(word) for word in words])
    values = np.ravel(attribute if attribute is not None else [])
    return values if values.dtype.kind in "fiu" else np.empty(0)


def _markers(variable: xr.Variable) -> tuple[Any, ...]:
    """The unpacked values that stand for a gap: `missing_value`, and netCDF's default fill."""
    encoding, stored = variable.encoding, np.dtype(variable.encoding["dtype"])
    if stored.kind not in "fiu":
        return ()
    markers = [numbers_in(encoding.get("missing_value"))]
    is_netcdf = "compressors" not in encoding and BARE not in encoding  # zarr has the first
    is_overridden = stored.kind != "f" and ("_FillValue" in encoding or "_Unsigned" in encoding)
    if is_netcdf and not is_overridden and (fill := _DEFAULT_FILLS.get(stored.str[1:])):
        markers.append(np.array([fill], stored))
    return tuple(marker for group in markers for marker in _unpacked(variable, group) if not np.isnan(marker))


def _declared_range(variable: xr.Variable) -> tuple[np.ndarray, np.ndarray]:
    """Each bound as a vector, which is empty if there is none."""
    if len(both := numbers_in(variable.attrs.get("valid_range"))) == 2:
        return both[:1], both[1:]
    return numbers_in(variable.attrs.get("valid_min"))[:1], numbers_in(variable.attrs.get("valid_max"))[:1]


def _unpacked_range(variable: xr.Variable, low: np.ndarray, high: np.ndarray) -> tuple[Any, Any]:
    stored = np.dtype(variable.encoding["dtype"])
    if not (low.size or high.size) or stored.kind not in "fiu":
        return -np.inf, np.inf
    is_packed = stored.kind != "f" and any(key in variable.encoding for key in _PACKING)
    if is_packed and all(bound.dtype.kind == "f" for bound in (low, high) if bound.size):
        # CF wants a range in packed units and type. One in floats is unpacked, unless no value could then be valid.
        reach = _unpacked(variable, np.array([np.iinfo(stored).min, np.iinfo(stored).max], stored))
        bounds = (low[0] if low.size else -np.inf, high[0] if high.size else np.inf)
        if "_Unsigned" in variable.encoding or (bounds[0] <= reach.max() and reach.min() <= bounds[1]):
            half_step = abs(float(_packing(variable, "scale_factor", 1))) / 2
            return float(bounds[0]) - half_step, float(bounds[1]) + half_step
    low, high = _unpacked(variable, low), _unpacked(variable, high)
    if _packing(variable, "scale_factor", 1) < 0:
        low, high = high, low
    bounds = (low[0] if low.size else -np.inf, high[0] if high.size else np.inf)
    return bounds if bounds[0] <= bounds[1] else (-np.inf, np.inf)


def _unpacked(variable: xr.Variable, numbers: np.ndarray) -> np.ndarray:
    """Stored numbers, unpacked by the same arithmetic as the variable's values, so that the two compare exactly."""
    encoding, stored = variable.encoding, np.dtype(variable.encoding["dtype"])
    with np.errstate(over="ignore"):
        if stored.kind == "f":
            numbers = numbers.astype(stored)
        elif str(encoding.get("_Unsigned")).lower() == "true" and numbers.dtype.kind == "i":
            numbers = numbers.astype(f"u{stored.itemsize}")
        if not any(key in encoding for key in _PACKING):
            return numbers
        numbers = numbers.astype(float_type(variable.dtype))
        numbers *= _packing(variable, "scale_factor", 1)
        numbers += _packing(variable, "add_offset", 0)
    return numbers


def _packing(variable: xr.Variable, key: str, default: int) -> Any:
    number = variable.encoding.get(key, default)
    return np.asarray(number).item() if np.ndim(number) else number
