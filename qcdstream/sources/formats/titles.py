"""The lines above a header. Where they change between the blocks of a file, they may be all that names a station."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from qcdstream.sources.columns.names import plain
from qcdstream.sources.formats.head import Header, Row, cell_kind, reach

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
class Retitling:
    line: int  # of the later header
    first: str
    later: str
    columns: frozenset[str]  # that both blocks have


class TitleWatch:
    def __init__(self, header: Header, rows: Sequence[Row]) -> None:
        """`rows` are the first of the table."""
        self.changes: dict[frozenset[str], Retitling] = {}
        self._columns = set(map(plain, header.names))
        above = [[cell.strip() for cell in row] for row in rows[: header.first_row]]
        named = (at for at, row in enumerate(above) if row[: reach(row)] in header.rows)
        self._first = above[: next(named, 0)]

    @property
    def depth(self) -> int:
        """How many rows above a header may be its titles."""
        return len(self._first) and len(self._first) + 2

    def see(self, above: Sequence[Row], names: Sequence[str], line: int) -> None:
        """`above` are the rows before the later header at `line`."""
        rows = [[cell.strip() for cell in row] for row in above]
        data = [at for at, row in enumerate(rows) if len(row) > 1 and cell_kind(row[0]) in ("date", "number")]
        first, later = _gists(self._first), _gists(rows[max(data, default=-1) + 1 :])
        gone, new = [first[g] for g in first if g not in later], [later[g] for g in later if g not in first]
        shared = frozenset(self._columns.intersection(map(plain, names)))
        if gone and new:
            self.changes.setdefault(shared, Retitling(line, gone[0], new[-len(gone) :][0], shared))
        self._columns.update(map(plain, names))


def _gists(rows: Sequence[Row]) -> dict[str, str]:
    """Each title, by what is left of it without dates and page numbers."""
    titles = (" ".join(filter(None, row)) for row in rows)
    return {gist: title[:80] for title in titles if (gist := _gist(title))}


def _gist(title: str) -> str:
    text = _PERIOD.sub(" ", plain(title))
    text = _YEAR.sub(lambda year: year[0] if _BEFORE_ID.search(year.string[: year.start()]) else " ", text)
    return " ".join(re.findall(r"\w+", text))
