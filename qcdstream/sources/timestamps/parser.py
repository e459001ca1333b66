"""Time columns to instants, by the conventions of their source."""

import re
from collections.abc import Hashable, Set
from dataclasses import replace
from functools import lru_cache

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import xxhash

from qcdstream.errors import InputError, warn
from qcdstream.sources.columns import cells
from qcdstream.sources.timestamps import centuries, numeric, zones
from qcdstream.sources.timestamps.conventions import Revision, TimeColumns, TimeConventions, holds_dates
from qcdstream.sources.timestamps.numeric import microseconds, to_numbers
from qcdstream.sources.timestamps.parts import HourScale, WallTimes, clock_cells, join_parts
from qcdstream.sources.timestamps.text import StampParts, split_stamps
from qcdstream.timestep import DATES, DAY, HOUR, NO_DATE, SECOND, is_dates, spell, to_ticks

_MOST_CACHED_ROWS = 110_000  # a year in steps of five minutes


class TimeParser:
    """Gives datetime64[us], in UTC where a zone is known, or float64. What it cannot read is NaT or NaN.

    It raises `Revision` where a batch shows that the conventions were settled too early.
    """

    def __init__(
        self, conventions: TimeConventions, repeated: Set[zones.RepeatedReading] = frozenset()
    ) -> None:
        self.conventions = conventions
        self._zone, self._localizer = conventions.timezone, zones.Localizer(repeated)
        self._is_zoned = self._zone is not None
        self.daily_offsets: set[int | None] = set()  # from UTC, of daily times. None is one that is not known
        self.is_daily = conventions.daily_at is not None
        self._abbreviations: set[str] = set()
        self._short_years = set(conventions.short_years)
        self._off_utc: str | None = None  # a table whose times have an offset
        self._zoneless: str | None = None  # a time that has none

    def __str__(self) -> str:
        scale = self.conventions.scale or ""
        notes = (
            self.conventions.order_in_words,
            scale if scale.startswith(("epoch", "excel")) else "",
            "in UTC" if self.gives_utc else "",
        )
        return ", ".join(filter(None, notes))

    @property
    def gives_utc(self) -> bool:
        return self._is_zoned and not self.is_daily

    @property
    def repeated(self) -> set[zones.RepeatedReading]:
        return self._localizer.seen

    @property
    def short_years(self) -> tuple[int, ...]:
        return tuple(sorted(self._short_years))

    @property
    def has_offsets(self) -> bool:
        """Whether any time was in a zone other than UTC."""
        return bool(self._off_utc or self.daily_offsets - {0, None}) or (self._zone or "UTC").upper() != "UTC"

    @property
    def has_zoneless(self) -> bool:
        return bool(self._zoneless) or not self._is_zoned

    def add(self, later: "TimeParser") -> None:
        """Take on what `later` has met, and object where the two together contradict the conventions."""
        self.repeated.update(later.repeated)
        self._abbreviations |= later._abbreviations
        self._is_zoned |= later._is_zoned
        self.daily_offsets |= later.daily_offsets
        self.is_daily &= later.is_daily
        self._short_years |= later._short_years
        self.check_century()
        if self.conventions.daily_at is not None:
            self._check_daily(np.zeros(0, DATES))
        self._compare_zones(later._off_utc, later._zoneless)

    def read(self, columns: TimeColumns) -> np.ndarray:
        """The instant of each row: its wall-clock time, less its offset from UTC unless the times are daily."""
        first = columns.cells.column(0)
        is_instants = columns.cells.num_columns == 1 and _zone_of(first) and columns.elapsed is None
        if is_instants and self.conventions.gives_dates and self.conventions.daily_at is None:
            self._is_zoned = True
            self._compare_zones(off_utc=None if _zone_of(first) in ("UTC", "+00:00") else columns.where)
            return _instants(cells.decoded(first))
        wall, offset = self.as_written(columns)
        if is_dates(wall) != self.conventions.gives_dates:
            raise InputError(
                f"The column {columns.cells.column_names[0]!r} holds dates in some tables and plain numbers "
                f"in others, as {columns.where} shows. Give all the same kind of time."
            )
        if not self.conventions.gives_dates:
            return wall
        if offset is not None and np.isnat(offset).all():
            offset = None
        self._is_zoned |= offset is not None or columns.zones is not None
        if self.conventions.daily_at is not None:
            self._check_daily(wall if columns.elapsed is None else wall + columns.elapsed)
            if self._is_zoned:
                offset = self._daily_offset(wall, offset, columns)
                self.daily_offsets.update(
                    [None] if offset is None else _microseconds_of(offset[~np.isnat(wall)])
                )
        else:
            wall = self._to_utc(wall, offset, columns)
        return wall if columns.elapsed is None else wall + columns.elapsed

    def skipped(self, columns: TimeColumns) -> np.ndarray:
        """Which rows spell a valid time. Those of them that `read` gave none lie in an hour that clocks skipped."""
        return ~np.isnan(self.as_written(columns)[0])

    def check_century(self) -> None:
        """Raise `Revision` if the two-digit years that were met need another century than the conventions have."""
        first = centuries.first_year(self.conventions.short_years)
        if not all(first <= year < first + 100 for year in centuries.placed(self._short_years).values()):
            raise Revision(replace(self.conventions, short_years=self.short_years))

    def _in_century(self, stamps: np.ndarray, is_short: np.ndarray) -> np.ndarray:
        if not is_short.any():
            return stamps
        years = centuries.years_of(stamps[is_short & ~np.isnat(stamps)])
        self._short_years.update((pd.unique(years) % 100).tolist())
        return centuries.moved(stamps, is_short, centuries.first_year(self.conventions.short_years))

    def warn_of_doubts(self) -> None:
        if doubt := centuries.doubt(self._short_years):
            warn(doubt)
        is_doubtful = "cst" in self._abbreviations and not self._abbreviations & zones.AMERICAN
        if is_doubtful and not self.is_daily and not self._zone:
            warn(
                "Times in CST were taken as UTC-6, as in North America. Give timezone='America/Chicago' "
                "if that is right, or another zone such as 'Asia/Shanghai'."
            )

    def as_written(self, columns: TimeColumns) -> WallTimes:
        """The times on the wall clock, and their offsets from UTC if any.

        The files of a network's stations often have the very same time columns, which are then parsed once.
        """
        if columns.zones is not None or (digest := _digest(columns.cells)) is None:
            return self._parse(columns)
        if not (cached := _cache_entry(self.conventions, digest)):
            alone = TimeParser(self.conventions)
            cached.append((alone._parse(columns), alone))
        (wall, offset), alone = cached[0]
        self._short_years |= alone._short_years
        self._abbreviations |= alone._abbreviations
        return wall.copy(), None if offset is None else offset.copy()

    def _parse(self, columns: TimeColumns) -> WallTimes:
        table, time_format = columns.cells, self.conventions.time_format or ""
        if "%" in time_format and not pa.types.is_timestamp(cells.value_type(table.column(0))):
            wall, offset = self._parse_by_format(table, time_format)
            wall = self._in_century(wall, np.full(len(wall), "%y" in time_format))
        elif table.num_columns == 1:
            wall, offset = self._parse_column(table.column(0))
        else:
            wall, offset = join_parts(
                table, self._parse_column, self._parse_hours, self._in_century, columns.where
            )
        if is_dates(wall) and (declared := self._declared_offset(columns, wall)) is not None:
            offset = declared if offset is None else np.where(np.isnat(offset), declared, offset)
        return wall, offset

    def _daily_offset(
        self, wall: np.ndarray, offset: np.ndarray | None, columns: TimeColumns
    ) -> np.ndarray | None:
        """The offsets of daily times. A single time may prove not to be daily, so the zone is applied to it in full."""
        if not (wall == wall[:1]).all():
            return offset
        columns = replace(columns, have_readings=lambda rows: False)
        if columns.zones is not None:
            return self._offsets_of_places(wall, offset, columns)[1]
        return wall - self._localized(wall, self._zone, columns) if self._zone and offset is None else offset

    def _check_daily(self, wall: np.ndarray) -> None:
        if self.is_daily:
            self.is_daily = bool(((to_ticks(wall) % DAY == self.conventions.daily_at) | np.isnat(wall)).all())
        if self._is_zoned and not self.is_daily:
            raise Revision(replace(self.conventions, daily_at=None))

    def _to_utc(self, wall: np.ndarray, offset: np.ndarray | None, columns: TimeColumns) -> np.ndarray:
        if columns.zones is not None and not (self.conventions.scale or "").startswith("epoch"):
            wall, offset = self._offsets_of_places(wall, offset, columns)
        zoneless = ~np.isnat(wall) if offset is None else np.isnat(offset) & ~np.isnat(wall)
        local = wall
        if self._zone:
            local = self._localized(np.where(zoneless, wall, NO_DATE), self._zone, columns)
        else:
            self._compare_zones(
                off_utc=columns.where if offset is not None and offset[~np.isnat(offset)].any() else None,
                zoneless=f"{spell(wall[zoneless.argmax()])} in {columns.where}" if zoneless.any() else None,
            )
        return local if offset is None else np.where(zoneless, local, wall - offset)

    def _offsets_of_places(
        self, wall: np.ndarray, offset: np.ndarray | None, columns: TimeColumns
    ) -> WallTimes:
        """With `offset` filled in for the rows whose zone is named in full."""
        skipped = np.zeros(len(wall), bool)
        offset = np.full(len(wall), "NaT", "m8[us]") if offset is None else offset.copy()
        codes, names = cells.factorize(columns.zones)
        for code, name in enumerate(cells.as_text(names).to_pylist()):
            if zones.is_place(name):
                rows = np.flatnonzero((codes == code) & np.isnat(offset))
                stamps = self._localized(wall[rows], name, columns, rows)
                offset[rows] = wall[rows] - stamps
                skipped[rows] = np.isnat(stamps)
        return np.where(skipped, NO_DATE, wall), offset

    def _localized(
        self, wall: np.ndarray, zone: str, columns: TimeColumns, rows: np.ndarray | None = None
    ) -> np.ndarray:
        """Local times of these `rows`, or of all, in UTC. A skipped time is NaT, or an error if it has readings."""
        owners = [o if rows is None or isinstance(o, str) else o.take(rows) for o in columns.owners]
        stamps = self._localizer.to_utc(wall, zone, owners)
        skipped = np.flatnonzero(np.isnat(stamps) & ~np.isnat(wall))
        if len(skipped) and columns.have_readings(skipped if rows is None else rows[skipped]):
            raise InputError(
                f"{columns.where} has readings at {spell(wall[skipped[0]])}, a time that clocks in {zone} skipped. "
                "If its times ignore daylight saving, give timezone='UTC' to read them as they stand. If those "
                "rows only pad the day, empty or remove them."
            )
        return stamps

    def _compare_zones(self, off_utc: str | None, zoneless: str | None = None) -> None:
        """Note an example of times with an offset and of times without a zone. Both in one source are an error."""
        self._off_utc, self._zoneless = self._off_utc or off_utc, self._zoneless or zoneless
        if self._off_utc and self._zoneless:
            raise InputError(
                f"Times of {self._off_utc} name their zone, but {self._zoneless} does not. "
                "Give its zone as timezone."
            )

    def _declared_offset(self, columns: TimeColumns, wall: np.ndarray) -> np.ndarray | None:
        """The offsets that a column of zones or a time column's name gives. Epoch times are UTC whatever those say."""
        if (self.conventions.scale or "").startswith("epoch"):
            return None
        if columns.zones is not None:
            codes, names = cells.factorize(columns.zones)
            text = cells.as_text(names)
            spelled = np.where(cells.is_gap(text), "", text.to_numpy(zero_copy_only=False))
            hours = np.array(list(map(zones.hours_in_cell, spelled)), float)
            is_other = ~np.isnan(hours) | np.array(list(map(zones.is_place, spelled)), bool)
            abbreviations = np.where(is_other, "", np.array(list(map(str.lower, spelled)), object))
            named = self._named_offsets(abbreviations[codes], wall)
            return np.where(np.isnat(named), microseconds(hours * HOUR)[codes], named)
        for ahead in map(zones.hours_in_name, columns.cells.column_names):
            if ahead or (ahead == 0 and not self._zone):
                return np.full(len(wall), round(ahead * HOUR), "m8[us]")
        return None

    def _named_offsets(self, abbreviations: np.ndarray, wall: np.ndarray) -> np.ndarray:
        hours = np.full(len(wall), np.nan)
        named = (abbreviations != "") & ~np.isnat(wall)
        if named.any():
            codes, names = pd.factorize(abbreviations[named])
            years = centuries.years_of(wall[named]).clip(1900, 2200)
            pairs, distinct = pd.factorize(years * len(names) + codes)
            hours[named] = np.array(
                [self._hours_ahead(names[pair % len(names)], int(pair // len(names))) for pair in distinct]
            )[pairs]
        return microseconds(hours * HOUR)

    def _hours_ahead(self, abbreviation: str, year: int) -> float:
        """The offset that an abbreviation stands for. NaN leaves one that is not known here to `timezone`."""
        self._abbreviations.add(abbreviation)
        hours = zones.hours_ahead(abbreviation, self.conventions.timezone, year)
        if hours is None and not self._zone:
            raise InputError(
                f"Cannot tell which zone the {abbreviation.upper()!r} after some times stands for. "
                "Give it as timezone, such as 'Asia/Kolkata'."
            )
        return np.nan if hours is None else hours

    def _offsets(self, parts: StampParts, wall: np.ndarray) -> np.ndarray:
        named = self._named_offsets(parts.zones, wall)
        return np.where(np.isnan(parts.offset), named, microseconds(parts.offset))

    def _parse_column(self, column: pa.ChunkedArray | pa.Array) -> WallTimes:
        """A column of whole times: typed, numeric or text. Text is parsed once for each distinct cell."""
        kind, scale = cells.value_type(column), self.conventions.scale
        if holds_dates(column):
            stamps = _instants(cells.decoded(column))
            if not _zone_of(column):
                return stamps, None
            wall = _instants(pc.local_timestamp(cells.decoded(column)))
            return wall, wall - stamps
        if pa.types.is_duration(kind):
            return cells.decoded(column).to_numpy(zero_copy_only=False) / np.timedelta64(1, "s"), None
        if cells.is_numeric(column) and scale != "time of day":
            return self._parse_numbers(cells.decoded(column).to_numpy(zero_copy_only=False))
        if not scale and (iso := iso_instants(column)) is not None:
            return iso, None
        codes, distinct = cells.factorize(column)
        text = cells.as_text(distinct)
        if scale == "time of day":
            clock = split_stamps(text).clock
            return np.where(clock >= 0, clock / SECOND, np.nan)[codes], None
        if scale:
            wall, offset = self._parse_numbers(to_numbers(text))
            return wall[codes], offset if offset is None else offset[codes]
        if (iso := iso_instants(text)) is not None:
            return iso[codes], None
        parts = split_stamps(text)
        is_short = ~cells.matches(pa.array(parts.dates, pa.string()), r"\d{4}")
        wall = self._in_century(parts.wall(self.conventions.order), is_short)
        return wall[codes], self._offsets(parts, wall)[codes]

    def _parse_numbers(self, numbers: np.ndarray) -> WallTimes:
        numbers = numbers if numbers.dtype == np.int64 else numbers.astype(np.float64)
        if self.conventions.scale == "number":
            return np.where(np.isfinite(numbers), numbers, np.nan), None
        scale = self.conventions.scale or numeric.find_scale(numbers[:1], "", "epoch")
        if not scale.startswith("epoch"):
            return numeric.to_dates(numbers, scale), None
        if not self.conventions.time_format:
            numbers = numeric.in_one_unit(numbers, scale)
        stamps = numeric.to_dates(numbers, scale)
        return stamps, np.zeros(len(stamps), "m8[us]") if self._zone else None

    def _parse_hours(self, column: pa.ChunkedArray, days: np.ndarray) -> WallTimes:
        """Hours from 7, 07:30, 0730, 7 PM, or a span such as 07:00-08:00."""
        codes, text = clock_cells(column)
        shown = HourScale.shown_by(text, np.bincount(codes, minlength=len(text)))
        if shown.is_beyond(self.conventions.clock):
            raise Revision(replace(self.conventions, clock=shown))
        numbers, parts = to_numbers(text), split_stamps(text)
        hours = np.where(np.isnan(numbers), parts.clock / HOUR, self.conventions.clock.hours(numbers, shown))
        if (parts.zones != "").any():
            if not self._zone:  # then an abbreviation means the same in every year
                has_day = np.bincount(codes[~np.isnat(days)], minlength=len(text)) > 0
                offsets = self._offsets(parts, np.where(has_day, np.zeros(1, DATES), NO_DATE))[codes]
                return hours[codes], np.where(
                    np.isnat(days) & np.isnan(parts.offset)[codes], np.timedelta64("NaT", "us"), offsets
                )
            return hours[codes], self._offsets(
                replace(parts, zones=parts.zones[codes], offset=parts.offset[codes]), days
            )
        return hours[codes], None if np.isnan(parts.offset).all() else microseconds(parts.offset)[codes]

    def _parse_by_format(self, table: pa.Table, time_format: str) -> WallTimes:
        codes, text = cells.factorize(pc.binary_join_element_wise(*map(cells.as_text, table.columns), " "))
        if time_format.endswith(" %Z"):  # pandas knows zones by their full names only
            last_words = pc.utf8_lower(pc.replace_substring_regex(text, r"^.* ", ""))
            if not cells.matches(last_words, "/").any():
                wall = _by_format(pc.replace_substring_regex(text, r" \S*$", ""), time_format[:-3])
                offset = self._named_offsets(last_words.to_numpy(zero_copy_only=False), wall)
                return wall[codes], offset[codes]
        stamps = _by_format(text, time_format)
        if not re.search(r"%[zZ]|(Z|UTC|GMT)$", time_format):
            return stamps[codes], None
        ending = pc.replace_substring_regex(text, r"^.*\d:?\d\d ?([-+]\d\d:?\d\d)$", r"0:00\1")
        offset = microseconds(np.nan_to_num(split_stamps(ending).offset))
        return (stamps + offset)[codes], offset[codes]


def _digest(table: pa.Table) -> tuple[tuple[str, ...], int, bytes] | None:
    """What identifies a short table of text. None for any other."""
    if len(table) > _MOST_CACHED_ROWS or any(kind != pa.string() for kind in table.schema.types):
        return None
    digest = xxhash.xxh3_128()
    for column in table.columns:
        for chunk in column.chunks:
            buffers = chunk.buffers()
            if chunk.get_total_buffer_size() > 64 * _MOST_CACHED_ROWS:  # it is a slice of a long column
                return None
            digest.update(repr((chunk.offset, len(chunk), [part and part.size for part in buffers])).encode())
            for part in filter(None, buffers):
                digest.update(part)
    return tuple(table.column_names), len(table), digest.digest()


@lru_cache(maxsize=8)
def _cache_entry(conventions: TimeConventions, digest: Hashable) -> list[tuple[WallTimes, TimeParser]]:
    """A list for the caller to fill, with the times and the parser that read them."""
    return []


def _microseconds_of(offsets: np.ndarray) -> list[int | None]:
    return [None if np.isnat(offset) else int(offset.view(np.int64)) for offset in np.unique(offsets)]


def _zone_of(column: pa.ChunkedArray | pa.Array) -> str | None:
    return getattr(cells.value_type(column), "tz", None)


def _instants(column: pa.Array) -> np.ndarray:
    stamps = column.to_numpy(zero_copy_only=False)
    if stamps.dtype == "datetime64[ns]" and not column.null_count:
        return (stamps.view(np.int64) // 1000).view(DATES)  # several times faster than astype
    return stamps.astype(DATES, copy=False)


def iso_instants(column: pa.ChunkedArray | pa.Array) -> np.ndarray | None:
    if not pa.types.is_string(column.type):
        return None
    try:
        column[:8].cast(pa.timestamp("us"))  # Arrow is slow to fail on many cells
        return _instants(cells.whole(column.cast(pa.timestamp("us"))))
    except pa.ArrowInvalid:
        return None


def _by_format(text: pa.Array, time_format: str) -> np.ndarray:
    """In UTC, if the format has a zone."""
    try:
        parsed = pd.to_datetime(text.to_pylist(), format=time_format, errors="coerce", utc=True)
    except (ValueError, re.error) as error:
        raise InputError(f"Invalid time_format={time_format!r}: {error}.") from None
    return parsed.tz_convert(None).to_numpy().astype(DATES)
