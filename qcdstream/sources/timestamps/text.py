"""Time stamps in text: their parts, the date within them, and whether the day or the month comes first."""

import datetime
import re
from collections.abc import Iterable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from qcdstream.errors import Ambiguity
from qcdstream.sources.columns.cells import factorize, remembered
from qcdstream.sources.columns.names import plain
from qcdstream.sources.timestamps.centuries import usual_year
from qcdstream.sources.timestamps.numeric import to_numbers
from qcdstream.timestep import DATES, HOUR, NO_DATE, SECOND

_ENDING = (
    r"\s*(?:(?P<half>[ap])(?:\.? ?m)?\b\.?|(?:uhr|hrs?|h)\b)?\s*\(?(?P<zone>[a-z]{3,5}|ut|z)?\)?"
    r"\s*(?:(?P<sign>[-+])(?P<hours>\d\d?):?(?P<minutes>\d\d)?(?:\s*[(\[].*[)\]]| [a-z]{3,4})?)?"
    r"(?P<year> \d{4})?$"
)
_FRACTION = r"(?P<second>\d\d(?:[.,]\d+)?)"
_FULL_DATE = r"(?P<date>\d{1,4}[-/.]\d\d?[-/.]\d{1,4}|\d{8})"
_SPELLINGS = (
    rf"^(?:(?P<date>.*?\d{{4}}):|(?P<date2>.*?)[t\s_,]+)??(?P<hour>\d+)[:h](?P<minute>\d\d)(?::{_FRACTION})?{_ENDING}",
    rf"^{_FULL_DATE}[t\s_-]+(?P<hour>\d\d?)(?:[.-]?(?P<minute>\d\d)(?:[.-]?{_FRACTION})?)?{_ENDING}",
    r"^(?P<date>\d{8})(?P<hour>\d\d)(?:(?P<minute>\d\d)(?P<second>\d\d)?)?z?$",
    r"^(?P<hour>\d\d?)\s*(?P<half>[ap])\.?m\.?$",
    r"^(?P<hour>\d\d)(?P<minute>\d\d)\s*(?P<zone>utc|gmt|z)$",
)
ORDERS = ("dmy", "mdy", "ymd")

_EPOCH = datetime.date(1970, 1, 1)
# English, French, German, Spanish, Portuguese, Italian and Dutch, by how the name begins.
_MONTHS = (
    "jan|ene|gen",
    "feb|fev",
    "mar|mrz|mrt|maa",
    "apr|avr|abr",
    "may|mai|mag|mei",
    "jun|juin|giu",
    "jul|juil|lug",
    "aug|aou|ago",
    "sep|set",
    "oct|okt|out|ott",
    "nov",
    "dec|dez|dic",
)
_FILLERS = re.compile(r"\b(mon|tue|wed|thu|fri|sat|sun)[a-z]*|(?<=\d)(st|nd|rd|th)\b|\b(of|de|at)\b|[年月日]")
_ORDER_NAMES = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}


@dataclass
class StampParts:
    """The parts of some time stamps."""

    dates: np.ndarray  # as text; empty where there is none
    clock: np.ndarray  # microseconds into the day; NaN where absent, -1 where impossible
    offset: np.ndarray  # microseconds ahead of UTC; NaN where not said in digits
    zones: np.ndarray  # abbreviations that stand in place of an offset; empty where there is none

    def wall(self, order: str) -> np.ndarray:
        """The times as written, before any offset. NaT where they cannot be read."""
        codes, dates = factorize(pa.array(self.dates, pa.string()))
        days = np.array([read_day(date, order) for date in dates.to_pylist()], "datetime64[D]")[codes]
        days[(self.clock < 0) | (self.clock > 24 * HOUR)] = NO_DATE
        return days.astype(DATES) + np.nan_to_num(self.clock).clip(0, 24 * HOUR).astype("timedelta64[us]")


@remembered
def split_stamps(text: pa.Array) -> StampParts:
    """Each stamp's date, time of day and zone, by the first spelling that fits. A span counts as its start."""
    text = pc.replace_substring_regex(pc.utf8_lower(text), r"[\s\x{a0}\x{202f}]+", " ")
    text = pc.replace_substring_regex(text, r"^(.*\d:\d\d\S*)(?: - |/| to )\d[\d./ t-]+:\d\d.*$", r"\1")
    dates = text.to_numpy(zero_copy_only=False)
    spelled = StampParts(
        dates, np.full(len(text), np.nan), np.full(len(text), np.nan), np.full(len(text), "", object)
    )
    left = np.arange(len(text))
    for spelling in _SPELLINGS:
        if not len(left):
            break
        found = pc.extract_regex(text.take(left), spelling)
        fits = found.is_valid().to_numpy(zero_copy_only=False)
        if fits.any():
            _fill(spelled, left[fits], found.filter(fits))
        left = left[~fits]
    return spelled


def _fill(spelled: StampParts, rows: np.ndarray, found: pa.StructArray) -> None:
    def text(name: str) -> pa.Array:
        return found.field(name) if name in [field.name for field in found.type] else pa.repeat("", len(rows))

    def number(name: str) -> np.ndarray:
        digits = pc.replace_substring(text(name), ",", ".")
        return pc.if_else(pc.equal(digits, ""), "0", digits).cast(pa.float64()).to_numpy()

    def word(name: str) -> np.ndarray:
        return text(name).to_numpy(zero_copy_only=False)

    date = pc.binary_join_element_wise(text("date"), text("date2"), text("year"), "")
    spelled.dates[rows] = date.to_numpy(zero_copy_only=False)
    hour, minute, second, half = number("hour"), number("minute"), number("second"), word("half")
    hour = np.where((half == "") | (hour > 12), hour, hour % 12 + 12 * (half == "p"))
    clock = np.rint((hour * 3600 + minute * 60 + second) * SECOND)
    spelled.clock[rows] = np.where((minute > 59) | (second >= 61), -1, clock)
    sign = word("sign")
    numeric = np.where(sign == "-", -1, 1) * (number("hours") + number("minutes") / 60)
    spelled.offset[rows] = np.rint(np.where(sign == "", np.nan, numeric) * HOUR)
    spelled.zones[rows] = np.where(sign == "", word("zone"), "")


@lru_cache(maxsize=2**17)
def read_day(text: str, order: str) -> int | None:
    """Days since 1970, or None. `order` settles only what the spelling leaves open.

    >>> read_day("02/01/1970", "dmy"), read_day("Feb 1, 1970", "dmy"), read_day("1970-01-02", "dmy")
    (1, 31, 1)
    """
    try:
        return (_date(_FILLERS.sub(" ", plain(text)).strip(" ,.'"), order) - _EPOCH).days
    except (ValueError, OverflowError):
        return None


def _date(text: str, order: str) -> datetime.date:
    if found := re.fullmatch(r"(\d{4})(\d\d)(\d\d)?", text):
        return datetime.date(int(found[1]), int(found[2]), int(found[3] or 1))
    if found := re.fullmatch(r"(\d{4})\W?w(\d\d?)(?:-(\d))?", text):
        return datetime.date.fromisocalendar(int(found[1]), int(found[2]), int(found[3] or 1))
    if found := re.fullmatch(r"(\d{4})\W?q(\d)|q(\d)\W?(\d{4})", text):
        return datetime.date(int(found[1] or found[4]), 3 * int(found[2] or found[3]) - 2, 1)
    if not re.fullmatch(r"[a-z\d ,./-]+", text := re.sub(r"^(\d{4})m(?=\d)", r"\1-", text)):
        raise ValueError(text)
    numbers, words = re.findall(r"\d+", text), re.findall(r"[a-z]+", text)
    if words:
        return _with_month_name(numbers, words, order)
    if len(numbers) == 2 and re.fullmatch(r"\d{4}[-/ ]\d\d?|\d\d?[-/.]\d{4}", text):
        month, year = sorted(numbers, key=len)
        return datetime.date(int(year), int(month), 1)
    if len(numbers) != 3:
        raise ValueError(text)
    parts = dict(zip("ymd" if len(numbers[0]) == 4 else order, numbers, strict=True))
    return datetime.date(_year(parts["y"]), int(parts["m"]), int(parts["d"]))


def _with_month_name(numbers: list[str], words: list[str], order: str) -> datetime.date:
    month = next((number for number, start in enumerate(_MONTHS, 1) if re.match(start, words[0])), None)
    if month is None or len(words) > 1 or len(words[0]) > 10:
        raise ValueError(words)
    if len(numbers) == 1 and len(numbers[0]) == 4:
        return datetime.date(int(numbers[0]), month, 1)
    day, year = numbers
    if len(day) == 4 or (order == "ymd" and len(year) < 4):
        day, year = year, day
    return datetime.date(_year(year), month, int(day))


def _year(digits: str) -> int:
    if len(digits) not in (2, 4):
        raise ValueError(digits)
    return int(digits) if len(digits) == 4 else usual_year(int(digits))


class DateOrderDetector:
    """Tells whether the day, the month or the year comes first, by gathering dates until only one order fits them."""

    def __init__(self) -> None:
        self._dates: dict[str, None] = {}
        self._orders = list(ORDERS[:1])
        self._column = ""

    def see(self, dates: Iterable[str], column: str) -> str:
        """An order that fits the dates so far."""
        self._dates |= dict.fromkeys(dates)
        self._orders, self._column = self._fitting(), self._column or column
        return self._orders[0]

    @property
    def is_enough(self) -> bool:
        """Whether the order is settled. Dates like 01/01/2024 read alike in both orders, and so settle nothing."""
        numeric = [date for date in self._dates if re.match(r"\d\d?[-/. ]+\d\d?[-/. ]+\d", date)]
        return len(self._orders) == 1 and (not numeric or any(map(_depends_on_order, numeric)))

    def in_words(self) -> str:
        """The order in words, or nothing if it makes no difference. Raises `Ambiguity` if several still fit."""
        if len(self._orders) > 1:
            example = next(d for d in self._dates if len({read_day(d, order) for order in self._orders}) > 1)
            raise Ambiguity(
                f"Every date in the column {self._column}, such as {example!r}, can be read in more than "
                f"one way. Give date_order={' or '.join(map(repr, self._orders))}.",
                date_order=self._orders[0],
            )
        return _ORDER_NAMES[self._orders[0]] if any(map(_depends_on_order, self._dates)) else ""

    def _fitting(self) -> list[str]:
        """The orders that read the most dates. Orders that agree throughout count as one."""
        days = {o: [day for date in self._dates if (day := read_day(date, o)) is not None] for o in ORDERS}
        most = max(map(len, days.values()))
        fitting: dict[str, list[int]] = {}
        for order, found in days.items():
            if len(found) == most and found not in fitting.values():
                fitting[order] = found
        # 13/01/24 is also a day of 2013, but read so, consecutive days would lie years apart.
        spans = {order: max(found) - min(found) for order, found in fitting.items() if found}
        if spans.get("ymd", 0) > min(spans.values(), default=0):
            del fitting["ymd"]
        return list(fitting)


def _depends_on_order(date: str) -> bool:
    return read_day(date, "dmy") != read_day(date, "mdy")


def are_dates(text: pa.Array) -> np.ndarray:
    """Which cells spell a date. Bare numbers do not count."""
    spelled = split_stamps(text)
    readable = np.logical_or.reduce([~np.isnat(spelled.wall(order)) for order in ORDERS])
    return readable & np.isnan(to_numbers(text))
