"""The .tsf files of the Monash forecasting archive, as a long table."""

import datetime
import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from qcdstream.errors import InputError
from qcdstream.sources.columns.names import listing
from qcdstream.sources.formats.base import Origin, Table, Within
from qcdstream.sources.formats.text import TextFile

_STEPS = {"minutely": "min", "half_hourly": "30min", "hourly": "h", "daily": "D", "weekly": "7D"}
_MONTHS = {"monthly": 1, "quarterly": 3, "yearly": 12}


def is_tsf(text: TextFile) -> bool:
    data = next((line for line in text.head if line.strip() and line[0] not in "#@%"), "")
    if ":" not in data.partition(",")[0] or "@" not in "".join(text.head):
        return False
    tags = [line.lower().split() for line in text.head if line.startswith("@")]
    return ["@data"] in tags and any(tag[0] == "@attribute" for tag in tags)


class TsfTable(Table):
    """A line has a series' attributes, then its values. Without a start or a frequency, steps are counted."""

    saved_as = "TSF"

    def __init__(self, text: TextFile, origin: Origin) -> None:
        tags = [line.split() for line in text.head if line.startswith("@")]
        self._text = text
        self._kinds = {tag[1]: tag[-1].lower() for tag in tags if tag[0].lower() == "@attribute" and tag[2:]}
        self._frequency = next((tag[-1].lower() for tag in tags if tag[0].lower() == "@frequency"), "")
        self._start = next((name for name, kind in self._kinds.items() if kind == "date"), None)
        labels = [name for name in self._kinds if name != self._start]
        super().__init__(origin, [*labels, "time", "value"])
        self.roles = {"time": ["time"], "value_column": "value"} | ({"series": labels[:1]} if labels else {})

    def _read(self, columns: list[str], within: Within) -> Iterator[pa.Table]:
        for block in self._text.blocks():
            lines = [line for line in block.splitlines() if line.strip() and line[0] not in "#@%"]
            if lines:
                yield pa.concat_tables(self._series(line).select(columns) for line in lines).combine_chunks()

    def _series(self, line: str) -> pa.Table:
        *attributes, cells = line.split(":")
        try:
            own = dict(zip(self._kinds, attributes, strict=True))
            values = np.array(cells.replace("?", "nan").split(","), float)
            times = self._times(own.pop(self._start or "", None), len(values))
        except ValueError:
            raise InputError(
                f"The line {line[:60]!r} of {self.name} should have {listing(self._kinds)} and then numbers. Mend it."
            ) from None
        return pa.table(
            {name: pa.repeat(value, len(values)) for name, value in own.items()}
            | {"time": times, "value": values}
        )

    def _times(self, start: str | None, count: int) -> np.ndarray:
        step: Any = _STEPS.get(self._frequency)
        if counted := re.fullmatch(r"(\d+)_(second|minute|hour)s?", self._frequency):
            step = pd.Timedelta(int(counted[1]), counted[2])
        elif self._frequency in _MONTHS:
            step = pd.DateOffset(months=_MONTHS[self._frequency])
        if start is None or step is None:
            return np.arange(count)
        first = datetime.datetime.strptime(start, "%Y-%m-%d %H-%M-%S")
        return pd.date_range(first, periods=count, freq=step, unit="us").to_numpy()
