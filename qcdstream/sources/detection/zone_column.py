"""The column that gives the zone of each row's time."""

import re

import numpy as np
import pyarrow as pa

from qcdstream.settings.input import InputOptions
from qcdstream.sources.columns.cells import as_text, factorize, is_gap, is_temporal, value_type
from qcdstream.sources.columns.names import plain, time_part
from qcdstream.sources.columns.notices import warn
from qcdstream.sources.detection.sample import SourceSample
from qcdstream.sources.timestamps.conventions import scale_of
from qcdstream.sources.timestamps.text import split_stamps
from qcdstream.sources.timestamps.zones import ABBREVIATIONS, hours_in_cell, hours_in_name, is_place

_ZONE = r"(tz|time ?zone)( ?(cd|code|name|id))?"
_OFFSET = r"((utc|gmt|tz|(time ?)?zone) ?offset|offset ?(from |to )?(utc|gmt))\W*(h|hours?|s|sec(onds)?|min(utes)?)?\W*"


def _names_zone(name: str) -> bool:
    return bool(re.fullmatch(f"{_ZONE}|{_OFFSET}", plain(name)))


def holds_zones(sample: SourceSample, name: str) -> bool:
    return _names_zone(name) and all(_is_zone(cell, name) for cell in _cells(sample, name))


def find_zone_column(sample: SourceSample, time: list[str], options: InputOptions) -> list[str]:
    """One or none. A column that should give the zone, but cannot be read, gets a warning."""
    table = sample.table
    named = [name for name in table.columns if _names_zone(name) or plain(name) in ("zone", "offset")]
    named = [name for name in named if name not in time and _cells(sample, name)]
    if not named or not time or any(hours_in_name(name) is not None for name in time):
        return []
    readable = [name for name in named if all(_is_zone(cell, name) for cell in _cells(sample, name))]
    for name in readable:
        follows_time = time[-1] in table.columns[: table.columns.index(name)][-1:]
        if follows_time and {cell.lower() for cell in _cells(sample, name)} <= ABBREVIATIONS:
            return [name]
    # Beside times in UTC, such a column only tells where a station is.
    if (options.timezone or "").upper() == "UTC" or not _are_local(sample, time, options.time_format):
        return []
    if readable:  # a place knows of daylight saving, which a station's fixed offset does not
        return [max(readable, key=lambda name: any(map(is_place, _cells(sample, name))))]
    if not options.timezone and (unread := list(filter(_names_zone, named))):
        cell = next(cell for cell in _cells(sample, unread[0]) if not _is_zone(cell, unread[0]))
        warn(
            f"The column {unread[0]!r} of {table.name} was not used as the zone of its times, as {cell!r} is "
            "neither an offset such as +09:00 nor a name such as Asia/Tokyo. Mend it, or give timezone."
        )
    return []


def _cells(sample: SourceSample, name: str) -> list[str]:
    text = as_text(factorize(sample.rows[name])[1])
    return list(text.filter(~is_gap(text)).to_pylist())


def _is_zone(cell: str, column: str) -> bool:
    if is_place(cell):
        return True
    if not _names_zone(column):  # a 'zone' may be a district, and an 'offset' a calibration
        return bool(re.fullmatch(r"[-+]\d\d:\d\d", cell)) and hours_in_cell(cell) is not None
    # A bare number may be the code of a zone, and minutes are counted in either direction.
    is_doubtful = (re.fullmatch(r"\d\d?(\.0)?", cell) and "offset" not in plain(column)) or "min" in plain(
        column
    )
    return cell.lower() in ABBREVIATIONS or (hours_in_cell(cell) is not None and not is_doubtful)


def _are_local(sample: SourceSample, time: list[str], time_format: str | None) -> bool:
    """Whether the times have a time of day, and no zone of their own."""
    if re.search("%[zZ]", time_format or ""):
        return False
    has_clock = bool(re.search("%[HI]", time_format or "")) or (
        len(time) > 1 and time_part(time[0]) != "year"
    )
    for name in time:
        column = sample.rows[name][:200]
        scale = scale_of(column, name, time_format, alone=len(time) == 1) or ""
        is_dateless = len(time) == 1 and scale in ("number", "time of day")
        if getattr(value_type(column), "tz", None) or scale.startswith("epoch") or is_dateless:
            return False
        has_clock |= (
            time_part(name) == "hour" or sample.kind(name) in ("instant", "clock") or scale == "excel"
        )
        if is_temporal(column):
            has_clock |= pa.types.is_timestamp(value_type(column))
        elif not scale:
            parts = split_stamps(as_text(column))
            if (~np.isnan(parts.offset) | (parts.zones != "")).any():
                return False
            has_clock |= bool((parts.clock >= 0).any())
    return has_clock
