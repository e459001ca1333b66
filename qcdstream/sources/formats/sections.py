"""Headers that come again inside a table, as where files were joined or each site has a block of its own.

Where the titles above them change, those may be all that names a station.
"""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pyarrow as pa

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
_MONTHS = "(jan|febr?)(uary)?|mar(ch)?|apr(il)?|may|june?|july?|aug(ust)?|oct(ober)?|(sept?|nov|dec)(ember)?"
# What differs between the periods of one station.
_PERIOD = re.compile(
    r"\d{1,4}[-/.]\d\d?[-/.]\d{1,4}t?|\d\d?:\d\d(:\d\d)?( ?[ap]m)?|\b(19|20)\d\d-\d\d\b|\b\d\d?/(19|20)\d\d\b"
    rf"|(\b\d\d?[-. ]+)?\b({_MONTHS})\b[-\d ,.]*|\b(mon|tues|wednes|thurs|fri|satur|sun)day\b"
    r"|\b(page|part|day|week|month|quarter|year|period|rows|records)\W*\d+( of \d+)?"
)
_YEAR = re.compile(r"\b(19|20)\d\d\b")
_BEFORE_ID = re.compile(r"\b(station|site|sensor|id|no|nr|code|meter|logger|gauge|device)\W*$")


@dataclass(frozen=True)
class LaterHeader:
    row: int
    names: list[str]
    dropped_rows: list[int]  # its own row, with the titles above it and the units below
    units: dict[str, str] = field(default_factory=dict)  # by column


class HeaderFinder:
    """Tells headers from data, and from the notes and totals that also lie among data."""

    def __init__(self, header: Header, lines: Sequence[str], delimiter: str, where: str) -> None:
        """`lines` are the first of the data."""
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

    def find(self, run: range, rows: Sequence[Row], below: Row | None, first_line: int) -> LaterHeader | None:
        """The header among the `rows` of a `run`, if any. `below` is the next row of data."""
        rows = [[cell.strip() for cell in row] for row in rows]
        merits = {at: merit for at, row in enumerate(rows) if (merit := self._merit(row, below)) is not None}
        if not merits:
            return None
        at = max(merits, key=lambda index: (merits[index], -index))
        if self._header.levels:
            if any(row[: width_of(row)] not in self._header.rows for row in map(rows.__getitem__, merits)):
                raise InputError(
                    f"The rows that name the columns change at line {first_line + run[at] + 1} of {self._where}. "
                    "Split the file there."
                )
            return LaterHeader(run[at], self._header.names, [run[index] for index in merits])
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
        return LaterHeader(run[at], names, dropped_rows, units_among([rows[i] for i in units], names))

    def _merit(self, row: Row, below: Row | None) -> int | None:
        """How many known names a row has. None if it is no header."""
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


@dataclass(frozen=True)
class TitleChange:
    line: int  # of the later header
    first: str
    later: str
    columns: frozenset[str]  # that both blocks have


class TitleChanges:
    def __init__(self, header: Header, rows: Sequence[Row]) -> None:
        """`rows` are the first of the table."""
        self.changes: dict[frozenset[str], TitleChange] = {}
        self._columns = set(map(plain, header.names))
        above = [[cell.strip() for cell in row] for row in rows[: header.first_row]]
        named = (at for at, row in enumerate(above) if row[: width_of(row)] in header.rows)
        self.first = above[: next(named, 0)]  # the titles of the first block

    @property
    def depth(self) -> int:
        """How many rows above a header may be its titles."""
        return len(self.first) and len(self.first) + 2

    def see(self, above: Sequence[Row], names: Sequence[str], line: int) -> None:
        """`above` are the rows before the later header at `line`."""
        rows = [[cell.strip() for cell in row] for row in above]
        data = [at for at, row in enumerate(rows) if len(row) > 1 and cell_kind(row[0]) in ("date", "number")]
        first, later = _gists(self.first), _gists(rows[max(data, default=-1) + 1 :])
        gone, new = [first[g] for g in first if g not in later], [later[g] for g in later if g not in first]
        shared = frozenset(self._columns.intersection(map(plain, names)))
        if gone and new:
            self.changes.setdefault(shared, TitleChange(line, gone[0], new[-len(gone) :][0], shared))
        self._columns.update(map(plain, names))


def _gists(rows: Sequence[Row]) -> dict[str, str]:
    """Each title, by what is left of it without dates and page numbers."""
    titles = (" ".join(filter(None, row)) for row in rows)
    return {gist: title[:80] for title in titles if (gist := _gist(title))}


def _gist(title: str) -> str:
    text = _PERIOD.sub(" ", plain(title))
    text = _YEAR.sub(lambda year: year[0] if _BEFORE_ID.search(year.string[: year.start()]) else " ", text)
    return " ".join(re.findall(r"\w+", text))
