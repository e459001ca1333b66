"""The first rows of a table, and the kind of cells that each column holds there."""

import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from qcdstream.sources.columns import cells
from qcdstream.sources.columns.cells import matches
from qcdstream.sources.columns.numbers import NumberConventions, NumberReader
from qcdstream.sources.formats.base import Table
from qcdstream.sources.timestamps.numeric import find_scale, to_numbers
from qcdstream.sources.timestamps.text import are_dates, split_stamps

_ROWS = 50_000
_FIRST_ROWS = 200


class SourceSample:
    def __init__(self, table: Table, batch: pa.Table, numbers: NumberConventions) -> None:
        self.table, self.rows = table, batch.slice(0, _ROWS)
        self._reader = NumberReader(numbers, table.delimiter, table.name)
        self._kinds: dict[str, str] = {}

    def kind(self, name: str) -> str:
        """One of instant, date, clock, number, quantity (a number and its unit), text and empty."""
        if name not in self._kinds:
            self._kinds[name] = self._find_kind(name)
        return self._kinds[name]

    def numbers(self, name: str) -> np.ndarray:
        """The finite numbers among the column's first cells."""
        column = cells.decoded(self.rows[name][: 10 * _FIRST_ROWS])
        if cells.is_numeric(column):
            numbers = column.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)
        else:
            numbers = to_numbers(cells.as_text(column))
        return numbers[np.isfinite(numbers)]

    def first_cell(self, name: str) -> str:
        return str(self.rows[name][0].as_py()).strip()

    def is_whole(self, name: str) -> bool:
        return not (self.numbers(name) % 1).any()

    def count_distinct(self, *names: str) -> int:
        codes = [cells.factorize(self.rows[name])[0] for name in names]
        return len(np.unique(np.column_stack(codes), axis=0) if len(codes) > 1 else np.unique(codes[0]))

    def _find_kind(self, name: str) -> str:
        column = self.rows[name][:_FIRST_ROWS]
        if pa.types.is_time(cells.value_type(column)) or pa.types.is_duration(cells.value_type(column)):
            return "clock"
        if cells.is_temporal(column) and column.null_count < len(column):
            return _kind_of_stamps(cells.decoded(column).drop_null())
        numeric = self._reader.holds_numbers(column)
        if numeric is None:
            return "empty"
        if numeric:
            return self._kind_of_numbers(name)
        text = cells.as_text(column)
        text = text.filter(~cells.is_gap(text))
        # Most ids look nothing like a time, and the patterns of times are slow to compile.
        if matches(text, r"^\d|\d\D+\d|\d{4}").any():
            spelled = split_stamps(text)
            if are_dates(text).mean() > 0.5:
                return "instant" if (spelled.clock > 0).any() else "date"
            if ((spelled.dates == "") & (spelled.clock >= 0)).mean() > 0.5:
                return "clock"
        return "quantity" if self._reader.holds_numbers(column, units=True) else "text"

    def _kind_of_numbers(self, name: str) -> str:
        if not re.match(r"[12]\d{7}", self.first_cell(name)):
            return "number"
        scale = find_scale(self.numbers(name), name, None)
        return "date" if scale == "digits 8" else "instant" if scale.startswith("digits") else "number"


def _kind_of_stamps(column: pa.Array) -> str:
    if pa.types.is_date(column.type):
        return "date"
    stamps = (pc.local_timestamp(column) if column.type.tz else column).to_numpy()
    return "instant" if (stamps != stamps.astype("datetime64[D]")).any() else "date"
