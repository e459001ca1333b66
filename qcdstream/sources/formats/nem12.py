"""NEM12 files of Australian interval meters, as a long table. A meter is a series, and its channels are variables."""

import csv
import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from qcdstream.errors import InputError
from qcdstream.sources.formats.base import Origin, Table, Within
from qcdstream.sources.formats.text import TextFile

_START = re.compile(
    r'"?100"?([,;\t])"?NEM12|"?200"?([,;\t])"?\w{10}"?\2(?:.*\2){5}"?[a-z]{1,6}"?\2"?(?:5|15|30)\b', re.I
)
_COLUMNS = ("nmi", "time", "channel", "value", "unit", "flag")
_MINUTES_A_DAY = 1440


def is_nem12(text: TextFile) -> bool:
    return _start(text) is not None


def _start(text: TextFile) -> re.Match[str] | None:
    lines = (re.sub(r" |\.0\b", "", line[:200]) for line in text.head[:5])
    return next(filter(None, map(_START.match, lines)), None)


@dataclass
class _Day:
    """A 300 record, under the 200 record that names its meter."""

    nmi: str
    channel: str
    unit: str
    times: np.ndarray  # the start of each interval
    values: list[str]
    flags: list[str]


class Nem12Table(Table):
    saved_as = "NEM12"

    def __init__(self, text: TextFile, origin: Origin) -> None:
        super().__init__(origin, _COLUMNS)
        start = _start(text)
        assert start is not None
        self._text, self.delimiter = text, start[1] or start[2]
        self.roles = {
            "series": ["nmi"],
            "time": ["time"],
            "variable_column": "channel",
            "value_column": "value",
        }

    def _read(self, columns: list[str], within: Within) -> Iterator[pa.Table]:
        days = self._days()
        while some := list(islice(days, 2000)):
            owners = np.repeat(np.arange(len(some)), [len(day.values) for day in some])
            flags = pa.array([flag for day in some for flag in day.flags])
            values = pa.array([value for day in some for value in day.values])
            found = {
                "time": pa.array(np.concatenate([day.times for day in some])),
                "value": pc.if_else(pc.equal(flags, "N"), None, values),  # null data is written as 0
                "flag": flags,
            }
            for name in ("nmi", "channel", "unit"):
                found[name] = pa.array([getattr(day, name) for day in some]).take(owners)
            yield pa.table({name: found[name] for name in columns})

    def _days(self) -> Iterator[_Day]:
        lines = (line for block in self._text.blocks() for line in block.splitlines())
        meter: list[str] = []
        day = None
        rows = csv.reader(lines, delimiter=self.delimiter or ",", skipinitialspace=True)
        for number, row in enumerate(map(_tidied, rows), 1):
            try:
                if row[:1] == ["200"]:
                    meter = row
                elif row[:1] == ["300"]:
                    yield from [day] if day else []
                    day = _day(meter, row)
                elif row[:1] == ["400"] and day:  # the quality of some of the last day's intervals
                    for at in range(int(row[1]) - 1, int(row[2])):
                        day.flags[at] = row[3][:1]
                elif sum(map(bool, row)) > 6 and row[0] not in ("100", "500"):
                    raise ValueError(row[0])
            except (ValueError, IndexError, ZeroDivisionError):
                raise InputError(
                    f"Line {number} of {self.name} is no valid NEM12 record. A 300 record needs a date, a reading "
                    "for each interval of the 200 record above it, and a quality flag. Mend it, or fetch it again."
                ) from None
        yield from [day] if day else []


def _tidied(row: list[str]) -> list[str]:
    """Trimmed cells. Whole numbers, other than readings, lose the '.0' with which pandas saves them."""
    row = [cell.strip() for cell in row]
    count = 2 if row and row[0].startswith("300") else len(row)
    return [cell.removesuffix(".0") for cell in row[:count]] + row[count:]


def _day(meter: list[str], row: list[str]) -> _Day:
    minutes, date = int(meter[8]), np.datetime64(f"{row[1][:4]}-{row[1][4:6]}-{row[1][6:]}", "us")
    count = _MINUTES_A_DAY // minutes
    values, quality = row[2 : 2 + count], row[2 + count][:1]
    if not quality.isalpha():
        raise ValueError(quality)
    times = date + np.arange(count) * np.timedelta64(minutes, "m")
    return _Day(meter[1], meter[4], meter[7], times, values, [quality] * count)
