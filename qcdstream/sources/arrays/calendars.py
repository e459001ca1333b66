"""CF times: numbers since an origin, in any calendar.

Times of a model's calendar, such as noleap or 360_day, are kept as *model stamps*: the time since that calendar's
1970, in the type of dates. They are evenly spaced, so the grid is built on them. Real dates only label it.
"""

import re
from contextlib import suppress

import cftime
import numpy as np
import xarray as xr

from qcdstream.errors import warn
from qcdstream.sources.arrays.conventions import without_fills
from qcdstream.timestep import DATES, DAY, NO_DATE, ONE_MONTH, to_ticks

CALENDAR = "qcdstream_calendar"  # on model stamps

_REAL = ("standard", "gregorian", "proleptic_gregorian")
_SYNONYMS = {"365_day": "noleap", "no_leap": "noleap", "366_day": "all_leap"}
_SINCE = re.compile(r"\s*(\w+)\s+since\s+(.+)", re.IGNORECASE)
_EPOCH = "microseconds since 1970-01-01"
_MONTHS = {"month": 1, "months": 1, "year": 12, "years": 12}


def is_dated(variable: xr.Variable) -> bool:
    if variable.dtype.kind in "fiu":
        return bool(_SINCE.match(str(variable.attrs.get("units"))))
    return variable.dtype.kind == "M" or _holds_cftime(variable)


def decoded_times(variable: xr.Variable, where: str) -> xr.Variable:
    """Dates or model stamps, if the variable holds CF times. Anything else is returned as it is."""
    variable = without_fills(variable)
    if (times := _decoded(variable)) is not None:
        return times
    if variable.dtype.kind != "M" and is_dated(variable):
        warn(
            f"The times of {where}, in {variable.attrs['units']!r}, are no dates, so they are read as plain numbers."
        )
    return variable


def with_real_dates(variable: xr.Variable) -> xr.Variable:
    """CF times as real dates, for labels that need no grid. Anything else is returned as it is."""
    if (times := _decoded(variable)) is None:
        return variable
    calendar = times.attrs.get(CALENDAR)
    return xr.Variable(times.dims, real_dates(times.values.astype(DATES), calendar)) if calendar else times


def real_dates(stamps: np.ndarray, calendar: str) -> np.ndarray:
    """Real dates for model stamps. Days that the real month lacks, such as 30 February, share its last day."""
    dates, known = np.full(stamps.shape, NO_DATE), ~np.isnat(stamps)
    days, clock = np.divmod(to_ticks(stamps[known]), DAY)
    days, which = np.unique(days, return_inverse=True)
    spelled = cftime.num2date(days, "days since 1970-01-01", calendar, has_year_zero=calendar != "julian")
    parts = np.array([(d.year, d.month, d.day, d.daysinmonth) for d in spelled], np.int64).reshape(-1, 4)
    year, month, day, model_length = parts[which].T
    months = ((year - 1970) * 12 + month - 1).astype("datetime64[M]")
    last_day = to_ticks((months + ONE_MONTH).astype(DATES)) - DAY
    ticks = to_ticks(months.astype(DATES)) + (day - 1) * DAY + clock
    sharing = np.maximum(1, model_length - (last_day - to_ticks(months.astype(DATES))) // DAY)
    dates[known] = np.where(ticks > last_day, last_day + (ticks - last_day) // sharing, ticks).view(DATES)
    return dates


def _holds_cftime(variable: xr.Variable) -> bool:
    if variable.dtype != object or variable.chunks or not variable.size:
        return False
    return isinstance(variable[(0,) * variable.ndim].values.item(), cftime.datetime)


def _decoded(variable: xr.Variable) -> xr.Variable | None:
    if variable.dtype.kind == "M" or not is_dated(variable):
        return None
    values, attrs = variable.values, dict(variable.attrs)
    if values.dtype == object:
        units, calendar = _EPOCH, values.flat[0].calendar
        values = np.asarray(cftime.date2num(values, units, calendar))
    else:
        units, calendar = str(attrs.pop("units")), str(attrs.pop("calendar", "standard")).strip().lower()
    calendar = _SYNONYMS.get(calendar, calendar)
    with suppress(ValueError, OverflowError):
        unit, origin = _SINCE.findall(units)[0]
        if unit.lower() in _MONTHS and calendar != "360_day":
            return xr.Variable(
                variable.dims, _months_since(values * float(_MONTHS[unit.lower()]), origin), attrs
            )
        if calendar in _REAL:
            return xr.Variable(variable.dims, _dates(values, units, calendar, origin), attrs)
        return xr.Variable(variable.dims, _stamps(values, units, calendar), attrs | {CALENDAR: calendar})
    return None


def _dates(values: np.ndarray, units: str, calendar: str, origin: str) -> np.ndarray:
    """Times of the real calendar: by xarray, which reads more spellings of the origin, or else by cftime."""
    if re.match(r"1[7-9]\d\d|2[01]\d\d", origin):
        with suppress(ValueError, OverflowError):
            coded = xr.Variable("time", values.ravel(), {"units": units, "calendar": calendar})
            return xr.coders.CFDatetimeCoder(use_cftime=False).decode(coded).values.reshape(values.shape)
    return _stamps(values, units, calendar)


def _stamps(values: np.ndarray, units: str, calendar: str) -> np.ndarray:
    zero, one = cftime.date2num(cftime.num2date([0, 1], units, calendar), _EPOCH, calendar).tolist()
    known = ~np.isnan(values)
    if np.abs(values[known].astype(np.float64)).max(initial=0) * (one - zero) > 2.0**62:
        raise OverflowError
    numbers = values[known].astype(np.float64 if values.dtype.kind == "f" else np.int64)
    whole = numbers // 1
    ticks = whole.astype(np.int64) * (one - zero) + np.rint((numbers - whole) * (one - zero)).astype(np.int64)
    stamps = np.full(values.shape, NO_DATE)
    stamps[known] = (ticks + zero).view(DATES)
    return stamps


def _months_since(months: np.ndarray, origin: str) -> np.ndarray:
    """Dates for 'months since', taken as calendar months. All times must lie equally far into their month."""
    known = ~np.isnan(months)
    whole = np.floor(months[known] + 0.01)
    into = months[known] - whole
    start = re.match(r"(\d{1,4})(?:-(\d\d?))?(?:-(\d\d?))?(?!\d)", origin)
    if not start or not known.any() or np.ptp(into) > 0.02:
        raise ValueError
    year, month, day = (int(part or 1) for part in start.groups())
    firsts = (whole.astype(np.int64) + (year - 1970) * 12 + month - 1).astype("datetime64[M]")
    dates = np.full(months.shape, NO_DATE)
    dates[known] = firsts.astype(DATES) + np.timedelta64(min(27, day - 1 + round(30 * into[0])), "D")
    return dates
