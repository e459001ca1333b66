"""One way of reading the time columns, settled once for all the tables of a source."""

import re
import zoneinfo
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import xarray as xr

from qcdstream.errors import InputError
from qcdstream.settings.input import TimeOptions
from qcdstream.sources.columns import cells
from qcdstream.sources.columns.cells import to_arrow
from qcdstream.sources.columns.names import listing
from qcdstream.sources.timestamps import numeric
from qcdstream.sources.timestamps.numeric import date_column, join_parts, to_numbers
from qcdstream.sources.timestamps.text import OrderEvidence, take_apart
from qcdstream.timestep import DATES, DAY, NO_DATE, SECOND, is_dates, spell, to_ticks

_SCALES = ("epoch", "excel", "number")


class TimeParser:
    """Gives datetime64[us], in UTC where a zone is known, or float64. What it cannot read is NaT or NaN."""

    def __init__(self, options: TimeOptions, samples: Iterable[tuple[pa.Table, str]]) -> None:
        """`samples` are batches of the time columns, with their sources. Only as many are read as it takes."""
        self._format = options.time_format
        if self._format and self._format not in _SCALES and "%" not in self._format:
            raise InputError(
                f"Invalid time_format={self._format!r}: give a format such as '%d.%m.%Y %H:%M', or {listing(_SCALES)}."
            )
        if options.timezone:
            check_zone(options.timezone)
        self._localizer = Localizer(options.timezone) if options.timezone else None
        self.order: str = options.date_order or "dmy"
        self.scale: str | None = None  # for a single column that is not dates already
        self.is_zoned = self._localizer is not None
        self.is_daily = False  # then local dates are kept: in UTC, some days would last 23 or 25 hours
        self.note = ""
        self._settle(samples, ask_order=not options.date_order and not self._format)

    @property
    def gives_dates(self) -> bool:
        return self.scale not in ("number", "time of day")

    def read(self, columns: pa.Table, where: str, owners: Sequence[Any] = ()) -> np.ndarray:
        """`owners` tell the series of each row, for the hour that comes twice."""
        column = columns.column(0)
        if len(columns.columns) == 1 and _zone_of(column) and self.gives_dates and not self.is_daily:
            return _instants(cells.decoded(column))
        wall, offset = self._wall(columns, where)
        if is_dates(wall) != self.gives_dates:
            raise InputError(
                f"The column {columns.column_names[0]!r} holds dates in some tables and plain numbers in "
                f"others, as {where} shows. Give all the same kind of time."
            )
        if self.is_daily or not self.gives_dates:
            return wall
        if offset is None:
            return self._localizer.to_utc(wall, owners, where) if self._localizer else wall
        zoneless = np.isnat(offset) & ~np.isnat(wall)
        if self._localizer:
            wall = np.where(
                zoneless, self._localizer.to_utc(np.where(zoneless, wall, NO_DATE), owners, where), wall
            )
        elif zoneless.any() and offset[~np.isnat(offset)].any():
            raise InputError(
                f"Some times of {where} name their zone, but {column[int(zoneless.argmax())].as_py()!r} "
                "does not. Give its zone as timezone."
            )
        return np.where(zoneless, wall, wall - offset)

    def _wall(self, columns: pa.Table, where: str) -> tuple[np.ndarray, np.ndarray | None]:
        """The times as written, and their offsets from UTC if any."""
        if (
            self._format
            and "%" in self._format
            and not pa.types.is_timestamp(cells.value_type(columns.column(0)))
        ):
            codes, text = cells.factorize(
                pc.binary_join_element_wise(*map(cells.as_text, columns.columns), " ")
            )
            return _formatted(text, self._format)[codes], None
        if len(columns.columns) == 1:
            return self._single(columns.column(0))
        return join_parts(columns, self._single, where)

    def _single(self, column: pa.ChunkedArray | pa.Array) -> tuple[np.ndarray, np.ndarray | None]:
        kind = cells.value_type(column)
        if pa.types.is_timestamp(kind) or pa.types.is_date(kind):
            stamps = _instants(cells.decoded(column))
            if not _zone_of(column):
                return stamps, None
            wall = _instants(pc.local_timestamp(cells.decoded(column)))
            return wall, wall - stamps
        if pa.types.is_duration(kind):
            return cells.decoded(column).to_numpy(zero_copy_only=False) / np.timedelta64(1, "s"), None
        if cells.is_numeric(column) and self.scale != "time of day":
            return self._count(cells.decoded(column).to_numpy(zero_copy_only=False)), None
        codes, distinct = cells.factorize(column)
        text = cells.as_text(distinct)
        if self.scale == "time of day":
            clock = take_apart(text).clock
            return np.where(clock >= 0, clock / SECOND, np.nan)[codes], None
        if self.scale:
            return self._count(to_numbers(text))[codes], None
        try:
            return _instants(text.cast(pa.timestamp("us")))[codes], None
        except pa.ArrowInvalid:
            spelled = take_apart(text)
            return spelled.wall(self.order)[codes], numeric.microseconds(spelled.offset)[codes]

    def _count(self, numbers: np.ndarray) -> np.ndarray:
        numbers = numbers if numbers.dtype == np.int64 else numbers.astype(np.float64)
        if self.scale == "number":
            return np.where(np.isfinite(numbers), numbers, np.nan)
        return numeric.to_dates(numbers, self.scale or numeric.find_scale(numbers[:1], "", "epoch"))

    def _settle(self, samples: Iterable[tuple[pa.Table, str]], ask_order: bool) -> None:
        evidence, walls = OrderEvidence(), np.zeros(0, DATES)
        for index, (columns, where) in enumerate(samples):
            if (name := date_column(columns)) is not None:
                column, alone = columns[name], len(columns.columns) == 1
                if index == 0:
                    self.scale = self._find_scale(column, name, alone=alone)
                if alone and not self.gives_dates:
                    return
                if ask_order and not self.scale and not cells.is_temporal(column):
                    text = cells.as_text(cells.factorize(column)[1])
                    self.order = evidence.see(take_apart(text).dates.tolist(), f"{name!r} of {where}")
            wall, offset = self._wall(columns, where)
            self.is_zoned |= offset is not None and not np.isnat(offset).all()
            if self.is_zoned:
                walls = np.union1d(walls, pd.unique(wall[~np.isnat(wall)]))
            if evidence.is_enough and (len(walls) > 1 or not self.is_zoned):
                break
        self.is_daily = len(walls) > 0 and not (np.diff(to_ticks(walls)) % DAY).any()
        notes = (
            evidence.verdict(),
            self.scale if self.scale and self.scale.startswith(("epoch", "excel")) else "",
            "in UTC" if self.is_zoned and not self.is_daily else "",
        )
        self.note = ", ".join(filter(None, notes))

    def _find_scale(self, column: pa.ChunkedArray, name: str, *, alone: bool) -> str | None:
        kind = cells.value_type(column)
        if pa.types.is_timestamp(kind) or pa.types.is_date(kind) or "%" in (self._format or ""):
            return None
        if pa.types.is_duration(kind):
            return "number"
        text = cells.as_text(cells.factorize(column)[1][:100_000])
        text = text.filter(~cells.is_gap(text))
        numbers = to_numbers(text)
        if not len(text):
            return None
        if np.isfinite(numbers).mean() >= 0.5:
            scale = numeric.find_scale(numbers[np.isfinite(numbers)], name, self._format)
            return "excel" if scale == "number" and not alone and 3e4 < np.nanmedian(numbers) < 6e4 else scale
        return (
            "time of day"
            if alone and cells.matches(text, r"(?i)^\d+:\d\d[\d:., apm]*$").mean() > 0.5
            else None
        )


def _zone_of(column: pa.ChunkedArray | pa.Array) -> str | None:
    return getattr(cells.value_type(column), "tz", None)


def _instants(column: pa.Array) -> np.ndarray:
    stamps = column.to_numpy(zero_copy_only=False)
    if stamps.dtype == "datetime64[ns]" and not column.null_count:
        return (stamps.view(np.int64) // 1000).view(DATES)  # several times faster than astype
    return stamps.astype(DATES, copy=False)


def _formatted(text: pa.Array, time_format: str) -> np.ndarray:
    try:
        parsed = pd.to_datetime(text.to_pylist(), format=time_format, errors="coerce", utc=True)
    except (ValueError, re.error) as error:
        raise InputError(f"Invalid time_format={time_format!r}: {error}.") from None
    return parsed.tz_convert(None).to_numpy().astype(DATES)


def check_zone(name: str) -> None:
    try:
        pd.Timestamp(0).tz_localize(name)
    except (zoneinfo.ZoneInfoNotFoundError, KeyError, ValueError, TypeError, OSError):
        raise InputError(f"Invalid timezone={name!r}: give a name such as Europe/Paris or UTC.") from None


class Localizer:
    """When clocks go back, a series' first reading in the repeated hour is taken as the earlier one."""

    def __init__(self, zone: str) -> None:
        self._zone = zone
        self._seen: set[tuple[Any, ...]] = set()

    def to_utc(self, wall: np.ndarray, owners: Sequence[Any], where: str) -> np.ndarray:
        """`owners` are columns, or constants, that tell the series of each row."""
        earlier, later = (self._convert(wall, summer) for summer in (True, False))
        if (skipped := np.isnat(earlier) & ~np.isnat(wall)).any():
            raise InputError(
                f"{where} has the time {spell(wall[skipped][0])}, which clocks in {self._zone} skipped. "
                "If its times ignore daylight saving, leave timezone out."
            )
        repeated = np.flatnonzero((earlier != later) & ~np.isnat(wall))
        if not len(repeated):
            return earlier
        newest_first = np.count_nonzero(wall[1:] < wall[:-1]) > 2 * np.count_nonzero(wall[1:] > wall[:-1])
        first, second = (later, earlier) if newest_first else (earlier, later)
        stamps = first.copy()
        for row in repeated.tolist():
            key = (wall[row], *(o if isinstance(o, str) else o[row].as_py() for o in owners))
            if key in self._seen:
                stamps[row] = second[row]
            self._seen.add(key)
        return stamps

    def _convert(self, wall: np.ndarray, summer: bool) -> np.ndarray:
        local = pd.DatetimeIndex(wall).tz_localize(self._zone, np.full(len(wall), summer), nonexistent="NaT")
        return local.tz_convert(None).to_numpy()


def read_coordinate(time: xr.Variable, options: TimeOptions, where: str) -> np.ndarray:
    labels = pd.Series(time.to_index())
    columns = pa.table({str(time.dims[0]): to_arrow(labels)})
    stamps = TimeParser(options, [(columns, where)]).read(columns, where)
    if (unread := np.isnan(stamps) & labels.notna().to_numpy()).any():
        raise InputError(
            f"Cannot read {labels[unread].iloc[0]!r}, along {time.dims[0]!r} in {where}, as a time. "
            "Give time_format, or drop that coordinate to use the order alone."
        )
    return stamps
