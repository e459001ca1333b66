"""What is known of each series: its number, in order of first appearance, and its coordinates."""

from collections import Counter
from collections.abc import Collection, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from qcdstream.errors import QcdstreamError
from qcdstream.sources.columns.cells import as_labels, factorize, is_numeric, matches, to_arrow
from qcdstream.sources.columns.names import identity, names_id, names_position
from qcdstream.sources.columns.numbers import NumberConventions, NumberReader

_EXCEL_GUARD = r'^="(.*)"$'  # how exports keep a spreadsheet from eating leading zeros
BETWEEN_PARTS = "\x1f"  # of an id from several columns, until it is shown
_FIRST_ROWS = 48
_GLANCE_ROWS = 2000  # rows in which nearly every column of readings already varies


class SeriesNumbers:
    def __init__(self) -> None:
        self.numbers: dict[str, int] = {}
        self._known: pa.Array | None = None
        self._added: tuple[list[str], np.ndarray] | None = None
        self._headers: dict[str, str] = {}
        self._last: tuple[pa.Array, np.ndarray] | None = None

    def __len__(self) -> int:
        return len(self.numbers)

    def names(self) -> list[str]:
        return shown_ids(list(self.numbers))

    def number(self, name: str) -> int:
        return self.numbers.setdefault(name, len(self.numbers))

    def close(self) -> None:
        """Let go of what only speeds up the numbering."""
        self._known, self._last, self._headers = None, None, {}

    def add(self, later: "SeriesNumbers", *, are_headers: bool) -> np.ndarray:
        """The numbers that the series of `later` have here. Most files have the ids of the one before."""
        names = list(later.numbers)
        if self._added is None or self._added[0] != names:
            numbers = self.of_headers(names) if are_headers else list(map(self.number, names))
            self._added = names, np.array(numbers, np.int32)
        return self._added[1]

    def of_headers(self, names: Sequence[str]) -> list[int]:
        """A sensor keeps its series where another file spells its column with other case or spacing."""
        present = set(names)
        earlier = [
            name if name in self.numbers else self._headers.get(identity(name), name) for name in names
        ]
        self._headers = {identity(name): name for name in names} | self._headers
        return [
            self.number(name if known in present else known)
            for name, known in zip(names, earlier, strict=True)
        ]

    def of_columns(self, columns: Sequence[pa.ChunkedArray]) -> np.ndarray:
        """The number of each row's series, or -1 where its id is blank."""
        if len(columns) > 1:
            parts = [pc.if_else(pc.equal(text, ""), None, text) for text in map(as_labels, columns)]
            columns = [pc.binary_join_element_wise(*parts, BETWEEN_PARTS)]
        codes, distinct = factorize(columns[0])
        if self._last is None or not self._last[0].equals(distinct):
            self._last = distinct, self._look_up(distinct)
        numbers = self._last[1]
        if (numbers < 0).any():
            if len(appearing := pc.unique(codes[: len(distinct)]).to_numpy()) < len(distinct):
                appearing = pc.unique(codes).to_numpy()
            new = appearing[numbers[appearing] < 0]
            numbers[new] = self._number_all(_ids(distinct.take(new)).to_numpy(zero_copy_only=False).tolist())
        return numbers.take(codes)

    def _number_all(self, names: list[str]) -> Sequence[int] | np.ndarray:
        if not self.numbers:  # as in the task of each file
            numbers = dict(zip(names, range(len(names)), strict=True))
            if len(numbers) == len(names) and "" not in numbers:
                self.numbers = numbers
                return np.arange(len(names))
        return [self.number(name) if name else -1 for name in names]

    def _look_up(self, cells: pa.Array) -> np.ndarray:
        """The numbers of their ids, or -1 for new ones."""
        if not self.numbers:
            return np.full(len(cells), -1, np.int32)
        ids = _ids(cells)
        if len(ids) * 4 < len(self):  # Arrow is quicker for each id, but hashes all the known ones anew
            return np.array([self.numbers.get(name, -1) for name in ids.to_pylist()], np.int32)
        if self._known is None or len(self._known) < len(self):
            self._known = pa.array(self.numbers.keys(), pa.string(), size=len(self))
        return pc.index_in(ids, self._known).fill_null(-1).to_numpy().copy()


def shown_ids(ids: list[str]) -> list[str]:
    """The parts of an id are joined by '_', or by '|' where that would make one id of ('a_b', 'c') and ('a', 'b_c')."""
    if not ids or BETWEEN_PARTS not in ids[0]:
        return ids
    joined = [name.replace(BETWEEN_PARTS, "_") for name in ids]
    counts = Counter(joined)
    return [
        short if counts[short] == 1 else name.replace(BETWEEN_PARTS, "|")
        for name, short in zip(ids, joined, strict=True)
    ]


def _ids(distinct: pa.Array) -> pa.Array:
    ids = as_labels(distinct)
    return (
        pc.replace_substring_regex(ids, _EXCEL_GUARD, r"\1")
        if pc.any(pc.starts_with(ids, "=")).as_py()
        else ids
    )


class RowCounter:
    """Numbers the rows of each series, as the time of a table that has none."""

    def __init__(self) -> None:
        self._counts = np.zeros(0, np.int64)

    def advance(self, series: np.ndarray) -> np.ndarray:
        sizes = np.bincount(series, minlength=len(self._counts))
        before = np.pad(self._counts, (0, len(sizes) - len(self._counts)))
        self._counts = before + sizes
        order = np.argsort(series, kind="stable")
        stamps = np.empty(len(series))
        stamps[order] = np.arange(len(series)) + np.repeat(self._counts - np.cumsum(sizes), sizes)
        return stamps


class SeriesCoordinates:
    """Columns that have one value for each series. With `lets_move`, a position keeps its latest."""

    def __init__(self, varying: Collection[str] = (), *, lets_move: bool = False) -> None:
        self._lets_move = lets_move
        self.varying = set(varying)
        self._values: dict[str, np.ndarray] = {}

    def see(self, name: str, column: pa.ChunkedArray, series: np.ndarray, n_series: int) -> None:
        if name in self.varying:
            return
        is_one_series = len(series) > _FIRST_ROWS and (series[:_FIRST_ROWS] == series[0]).all()
        if is_one_series and _differ_in_digits(column[:_FIRST_ROWS]):
            self._give_up(name)
            return
        found = self._one_each(column[:_GLANCE_ROWS], series[:_GLANCE_ROWS])
        if found is not None and len(series) > _GLANCE_ROWS:
            rows = np.flatnonzero(series == series[0])[:_GLANCE_ROWS]  # for a table sorted by time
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

    def is_constant(self, name: str) -> bool:
        return name in self._values

    def constants(self, n_series: int) -> dict[str, list[Any]]:
        """The cell of each series in each column that has not varied; None where it has none."""
        return {
            name: [*known[:n_series], *[None] * (n_series - len(known))]
            for name, known in self._values.items()
        }

    def coordinates(
        self, n_series: int, without: Collection[str], numbers: NumberConventions
    ) -> dict[str, np.ndarray]:
        found = {}
        for name, known in self._values.items():
            column = pd.Series(known[:n_series], dtype=object).reindex(range(n_series))
            if name not in without and column.notna().any():
                found[name] = as_coordinate(name, to_arrow(column), NumberReader(numbers))
        return found

    def _give_up(self, name: str) -> None:
        self.varying.add(name)
        self._values.pop(name, None)

    @staticmethod
    def _one_each(column: pa.ChunkedArray, series: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
        """The series that have a value, and that value. None if one has two."""
        if (
            len(column) == 1
            and isinstance(cell := column[0].as_py(), str)
            and cell.isascii()
            and cell.isalnum()
        ):
            return series, np.array([cell], object)  # as from a file's name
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


def _differ_in_digits(cells: pa.ChunkedArray) -> bool:
    """A quick proof that a column of text holds readings."""
    texts = cells.unique().to_pylist() if cells.type == pa.string() else []
    return len([text for text in texts if text and not text.strip("-.,0123456789")]) > 1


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
            numbers = reader.read(text, name)
            whole = matches(text, r"^-?\d+$").all() and np.isfinite(numbers).all()
            return numbers.astype(np.int64) if whole else numbers
    return text.to_numpy(zero_copy_only=False)
