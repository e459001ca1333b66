"""Numbering the series, in order of first appearance."""

from collections import Counter
from collections.abc import Mapping, Sequence
from itertools import islice

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from qcdstream.sources.columns.cells import as_labels, factorize

_EXCEL_GUARD = r'^="(.*)"$'  # how exports keep a spreadsheet from eating leading zeros
FEWEST_PACKED = 10_000
BETWEEN_PARTS = "\x1f"  # of an id from several columns, until it is shown


class SeriesNumbers:
    def __init__(self) -> None:
        self.numbers: dict[str, int] = {}
        self.respelled: Mapping[str, str] = {}  # ids of parts that are others here
        self._packed: pa.Array | None = None
        # What only speeds up the numbering.
        self._known: pa.Array | None = None
        self._added: tuple[list[str], np.ndarray] | None = None
        self._last: tuple[pa.Array, np.ndarray] | None = None

    def __len__(self) -> int:
        return len(self.numbers)

    def names(self) -> list[str]:
        return shown_ids(list(self.numbers))

    def number(self, name: str) -> int:
        return self.numbers.setdefault(name, len(self.numbers))

    def close(self) -> None:
        self._known = self._last = self._added = None

    def pack(self) -> None:
        """For a part that waits to be added: its ids then take a tenth of the memory."""
        if len(self) >= FEWEST_PACKED:
            self._packed, self.numbers = pa.array(self.numbers.keys(), pa.string(), size=len(self)), {}

    def add(self, part: "SeriesNumbers") -> np.ndarray:
        """The numbers that the series of `part` have here. Most parts have the ids of the one before."""
        names = self._ids_of(part)
        if self._added is None or self._added[0] != names:
            self._added = names, np.array(list(map(self.number, names)), np.int32)
        return self._added[1]

    def find(self, part: "SeriesNumbers") -> np.ndarray:
        """As `add`, for one that has been added."""
        if (names := self._ids_of(part)) == list(islice(self.numbers, len(names))):
            return np.arange(len(names), dtype=np.int32)
        return np.fromiter(map(self.numbers.__getitem__, names), np.int32, len(names))

    def _ids_of(self, part: "SeriesNumbers") -> list[str]:
        names = list(part.numbers) if part._packed is None else part._packed.to_numpy(False).tolist()
        return [self.respelled.get(name, name) for name in names] if self.respelled else names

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
        if not self.numbers:  # as with the first file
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
