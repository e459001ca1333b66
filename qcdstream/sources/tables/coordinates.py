"""Columns, and facts in title rows, that have one value for each series."""

import re
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from qcdstream.errors import QcdstreamError
from qcdstream.sources.columns.cells import as_labels, factorize, is_numeric, matches, to_arrow
from qcdstream.sources.columns.names import names_id, names_position
from qcdstream.sources.columns.numbers import NumberConventions, NumberEvidence, NumberReader
from qcdstream.sources.columns.sentinels import blank, declared_numbers
from qcdstream.sources.detection.columns import has_two_numbers
from qcdstream.sources.detection.revise import settled_numbers

_FIRST_ROWS = 48
_SAMPLE_ROWS = 2000  # rows in which nearly every column of readings already varies
_PLAIN_NUMBER = re.compile(r"[-+]?(0|[1-9]\d{0,14})(\.\d+(e-\d+)?|,(?!\d{3}$)\d+)?")


class SeriesCoordinates:
    """Columns that have one value for each series. With `lets_move`, a position keeps its latest."""

    def __init__(self, *, lets_move: bool = False) -> None:
        self._lets_move = lets_move
        self.varying: set[str] = set()
        self._values: dict[str, np.ndarray] = {}

    def see(self, name: str, column: pa.ChunkedArray, series: np.ndarray, n_series: int) -> None:
        if name in self.varying:
            return
        is_one_series = len(series) > _FIRST_ROWS and (series[:_FIRST_ROWS] == series[0]).all()
        if is_one_series and has_two_numbers(column[:_FIRST_ROWS]):
            self._give_up(name)
            return
        found = self._one_each(column[:_SAMPLE_ROWS], series[:_SAMPLE_ROWS])
        if found is not None and len(series) > _SAMPLE_ROWS:
            rows = np.flatnonzero(series == series[0])[:_SAMPLE_ROWS]  # for a table sorted by time
            found = self._one_each(column.take(rows), series[rows]) and self._one_each(column, series)
        if found is None:
            self._give_up(name)
        else:
            self.note(name, *found, n_series)

    def add(self, later: "SeriesCoordinates", numbers: np.ndarray, n_series: int) -> None:
        """`numbers` are those that the series of `later` have here."""
        for name in later.varying:
            self._give_up(name)
        for name, values in later._values.items():
            if name not in self.varying:
                owners = np.flatnonzero(pd.notna(values))
                self.note(name, numbers[owners], values[owners], n_series)

    def note(self, name: str, owners: np.ndarray, values: np.ndarray, n_series: int) -> None:
        known = self._values.get(name, np.zeros(0, object))
        if len(known) < n_series:
            known = np.concatenate([known, np.full(max(n_series, 2 * len(known)) - len(known), None)])
        has_changed = name in self._values and (pd.notna(known[owners]) & (known[owners] != values)).any()
        if name in self.varying or (has_changed and not (self._lets_move and names_position(name))):
            self._give_up(name)
            return
        known[owners] = values
        self._values[name] = known

    @property
    def constant(self) -> list[str]:
        """The columns that have not varied."""
        return list(self._values)

    def cells(self, name: str, n_series: int) -> list[Any]:
        """That of each series, or None."""
        known = self._values[name]
        return [*known[:n_series], *[None] * (n_series - len(known))]

    def _give_up(self, name: str) -> None:
        self.varying.add(name)
        self._values.pop(name, None)

    @staticmethod
    def _one_each(column: pa.ChunkedArray, series: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
        """The series that have a value, and that value. None if one has two."""
        cell = column[0].as_py() if len(column) == 1 else None
        if isinstance(cell, str) and cell.isascii() and cell.isalnum():  # as from a file's name
            return series, np.array([cell], object)
        codes, distinct = factorize(column)
        if is_numeric(distinct):
            present = ~np.isnan(distinct.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False))
        else:
            distinct = as_labels(distinct)
            same, distinct = factorize(distinct)  # trimming may have made some equal
            codes = same[codes]
            present = matches(distinct, ".")
        if not present.all():
            series, codes = series[present[codes]], codes[present[codes]]
        if not len(series):
            return series, np.zeros(0, object)
        lowest = series.min()
        chosen = np.full(series.max() - lowest + 1, -1, codes.dtype)
        chosen[series - lowest] = codes
        if len(distinct) > 1 and (chosen[series - lowest] != codes).any():
            return None
        owners = np.flatnonzero(chosen >= 0)
        return owners + lowest, _objects(distinct, chosen[owners])


def _objects(distinct: pa.Array, codes: np.ndarray) -> np.ndarray:
    if len(distinct) < len(codes):
        return np.array(distinct.to_pylist(), object)[codes]
    return np.array(distinct.take(codes).to_pylist(), object)


def as_coordinate(name: str, column: Any, reader: NumberReader) -> np.ndarray:
    """Numbers where every value is one and none is a code; otherwise text, empty where absent."""
    if is_numeric(column):
        whole = pa.types.is_integer(column.type) and not column.null_count
        return np.asarray(column) if whole else reader.read(column, name)
    text = as_labels(column)
    is_code = names_id(name) or matches(text, r"^0\d|^\d{16,}$").any()
    if not is_code and reader.holds_numbers(text):
        with suppress(QcdstreamError):
            reader.evidence = NumberEvidence()
            numbers = reader.read(text, name)
            settled_numbers(reader.conventions, reader.evidence)
            whole = matches(text, r"^-?\d+$").all() and np.isfinite(numbers).all()
            return numbers.astype(np.int64) if whole else numbers
    return text.to_numpy(zero_copy_only=False)


def from_column(name: str, cells: list[Any], numbers: NumberConventions) -> np.ndarray:
    """`cells` has one for each series, or None."""
    conventions = replace(numbers, proven_marks=(), assumed_marks=())
    return as_coordinate(name, to_arrow(pd.Series(cells, dtype=object)), NumberReader(conventions))


def from_title(name: str, cells: list[Any], numbers: NumberConventions) -> np.ndarray:
    """Numbers where all are plain ones and none is a code; otherwise text, empty where absent."""
    texts = [cell or "" for cell in cells]
    if names_id(name) or not all(map(_PLAIN_NUMBER.fullmatch, filter(None, texts))):
        return np.array(texts, object)
    values = np.array([text.replace(",", ".") or "nan" for text in texts], float)
    values = blank(values, declared_numbers(numbers.missing_values))
    is_whole = all(text.lstrip("-").isdecimal() for text in texts) and np.isfinite(values).all()
    return values.astype(np.int64) if is_whole else values
