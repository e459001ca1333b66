"""Headers that come again inside a table, as where files were joined or each site has a block of its own."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa

from qcdstream.caching import cached_property
from qcdstream.errors import InputError
from qcdstream.sources.columns.cells import LETTER, matches
from qcdstream.sources.columns.names import names_id, names_time, plain
from qcdstream.sources.formats.header import (
    Header,
    Row,
    cell_kind,
    column_names,
    is_unit,
    units_among,
    width_of,
)
from qcdstream.sources.series.grid import run_starts

_DATE = (
    r"(\w{3,9},? )?(\d{1,4}[-/.] ?\d\d?[-/.] ?\d|\d{4}-\d\d|\d\d?:\d\d"
    rf"|\d\d?[-. ]{LETTER}{{3,}}[-., ]+\d|\d\d?, \d{{4}})"
)
_NUMBER = r"[-+−]?[.,]?\d[\d.,]*([eE][-+]?\d+)?"
_MOST_UNIT_ROWS = 3


@dataclass(frozen=True)
class RepeatedHeader:
    row: int
    names: list[str]
    dropped_rows: list[int]  # its own row, with the titles above it and the units below
    units: dict[str, str] = field(default_factory=dict)  # by column


class HeaderFinder:
    """Tells headers from data, and from the notes and totals that also lie among data."""

    def __init__(self, header: Header, lines: Sequence[str], delimiter: str, where: str) -> None:
        """`header` is the table's first, and `lines` are the first lines of data below it."""
        self._header, self._lines, self._where = header, lines, where
        edge = r"\s" if delimiter == " " else rf"\x{ord(delimiter):02x}"
        self._dated = rf'(^|[{edge}])[ "]*{_DATE}'
        self._numeric = rf'(^|[{edge}])[ "]*{_NUMBER}[ "]*([{edge}]|$)'

    @cached_property
    def _known(self) -> set[str]:
        labels = self._header.levels.labels.values() if self._header.levels else []
        return {plain(name) for name in (*self._header.names, *(name for row in labels for name in row))}

    @cached_property
    def _by_dates(self) -> bool:
        """Whether a line of data is known by its date, or else by its numbers."""
        filled = pa.array([line for line in self._lines if line.strip()], pa.string())
        return len(filled) > 0 and bool(matches(filled, self._dated).mean() > 0.5)

    def runs(self, lines: pa.Array) -> Iterator[range]:
        """The stretches of lines that are no data."""
        odd = np.flatnonzero(
            ~matches(lines, self._dated if self._by_dates else self._numeric) | matches(lines, "^#")
        )
        for run in np.split(odd, run_starts(odd - np.arange(len(odd)))[1:]) if len(odd) else ():
            yield range(int(run[0]), int(run[-1]) + 1)

    def find(
        self, run: range, rows: Sequence[Row], below: Row | None, first_line: int
    ) -> RepeatedHeader | None:
        """The header among the `rows` of a `run`, if any. `below` is the next row of data."""
        rows = [[cell.strip() for cell in row] for row in rows]
        scores = {at: score for at, row in enumerate(rows) if (score := self._score(row, below)) is not None}
        if not scores:
            return None
        at = max(scores, key=lambda index: (scores[index], -index))
        if self._header.levels:
            if any(row[: width_of(row)] not in self._header.rows for row in map(rows.__getitem__, scores)):
                raise InputError(
                    f"The rows that name the columns change at line {first_line + run[at] + 1} of {self._where}. "
                    "Split the file there."
                )
            return RepeatedHeader(run[at], self._header.names, [run[index] for index in scores])
        names = column_names([""] * self._header.has_row_names + list(rows[at][: width_of(rows[at])]))
        self._known.update(map(plain, names))
        wordy = [not any(cell_kind(cell) == "number" for cell in row) for row in rows]
        titles = [
            i
            for i in range(at)
            if len(rows[i]) > len(names) or (wordy[i] and (self._by_dates or len(rows[i]) == 1 < len(names)))
        ]
        units = [
            i
            for i in range(at + 1, min(len(rows), at + 1 + _MOST_UNIT_ROWS))
            if wordy[i] and (self._by_dates or any(map(is_unit, rows[i])))
        ]
        dropped_rows = [run[index] for index in (*titles, at, *units)]
        return RepeatedHeader(run[at], names, dropped_rows, units_among([rows[i] for i in units], names))

    def _score(self, row: Row, below: Row | None) -> int | None:
        """How many of the table's known column names a row has. None if the row cannot be a header."""
        cells = [re.sub(r"^#+ *(?=.)", "", cell) for cell in row if cell]
        known = sum(plain(cell) in self._known for cell in cells)
        if len(cells) < min(2, len(self._header.names)):
            return None
        if known == len(cells) and len(cells) >= len(self._header.names) - 1:
            return known
        kinds = {cell_kind(cell) for cell in cells if plain(cell) not in self._known}
        if below is None or row[0].startswith("#"):
            return (
                known
                if 2 * known >= len(cells) > 1 and kinds <= {"text"} and 2 * known >= len(self._header.names)
                else None
            )
        if len(cells) < 0.6 * width_of(below) or "gap" in kinds:
            return None
        is_keyed = any(names_time(cell) or names_id(cell) for cell in cells)
        if "number" in kinds:  # sensor numbers, beside the time's name or a blank in its place
            names = sum(cell_kind(cell) == "number" and cell in self._known for cell in cells)
            return known if any(map(names_time, cells)) or (not row[0] and 2 * names > len(cells)) else None
        is_new = len(set(cells)) == len(cells) == width_of(below) and not any(map(is_unit, cells))
        return known if known or (is_new and (is_keyed or (self._by_dates and len(cells) > 2))) else None
