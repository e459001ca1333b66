"""The title rows above a header.

Their facts, such as 'Latitude: -12,25', become coordinates of the series. Where the titles change within a file, they
may be all that tells two stations apart.
"""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice

from qcdstream.sources.columns.cells import spell_number
from qcdstream.sources.columns.names import names_degrees, names_position, plain
from qcdstream.sources.formats.header import Header, Row, cell_kind, width_of

_PAIR = re.compile(r"([^\W\d][^:=]{0,39}?)\s*(?::\s|=|:(?=[-+]?\d)|:$)\s*(.*)")
_DEGREES = re.compile(
    r"([NSEWO]?) ?([-+]?\d+(?:\.\d+)?)"
    r"(?:\s*[°º ]\s*(\d+(?:\.\d+)?)['′ ]?\s*(?:([\d.]+)[\"″]?)?)?\s*[°º]?\s*([NSEWO]?)"
)
_LOOSE = re.compile(r"(?i)\b(lat|latitude|lon|longitude)[ :=]+([-+]?\d+\.\d+(?: ?°? ?(?-i:[NSEW])\b)?)")
_MOST_FACTS = 30
_MONTHS = "(jan|febr?)(uary)?|mar(ch)?|apr(il)?|may|june?|july?|aug(ust)?|oct(ober)?|(sept?|nov|dec)(ember)?"
# What differs between the periods of one station.
_PERIOD = re.compile(
    r"\d{1,4}[-/.]\d\d?[-/.]\d{1,4}t?|\d\d?:\d\d(:\d\d)?( ?[ap]m)?|\b(19|20)\d\d-\d\d\b|\b\d\d?/(19|20)\d\d\b"
    rf"|(\b\d\d?[-. ]+)?\b({_MONTHS})\b[-\d ,.]*|\b(mon|tues|wednes|thurs|fri|satur|sun)day\b"
    r"|\b(page|part|day|week|month|quarter|year|period|rows|records)\W*\d+( of \d+)?"
)
_YEAR = re.compile(r"\b(19|20)\d\d\b")
_BEFORE_ID = re.compile(r"\b(station|site|sensor|id|no|nr|code|meter|logger|gauge|device)\W*$")


def facts_in(titles: Sequence[Row]) -> dict[str, str]:
    """Each name with its value. Positions are spelled as plain numbers.

    >>> facts_in([["Hourly data"], ["SITE:", "Place 2"], ["# Lat = 12° 15' S", "Lon: -42,5"]])
    {'site': 'Place 2', 'Lat': '-12.25', 'Lon': '-42.5'}
    """
    facts: dict[str, str] = {}
    rows = [cells for row in titles if (cells := [c for c in (cell.strip("# \t") for cell in row) if c])]
    for row, below in zip(rows, [*rows[1:], []], strict=False):
        for name, value in _pairs(row, below):
            name = name.lower() if name.isupper() else name
            if value and cell_kind(value) != "gap" and len(value) <= 100:
                facts.setdefault(name, _position(name, value) if names_position(name) else value)
    for found in _LOOSE.finditer("\n".join(map(" ".join, rows))):  # as in 'Station 12 (lat 40.1, lon -3.5)'
        if not any(names_degrees(name) and name[:2].lower() == found[1][:2].lower() for name in facts):
            facts[found[1].lower()] = _position(found[1], found[2])
    return dict(islice(facts.items(), _MOST_FACTS))


def _pairs(row: list[str], below: list[str]) -> Iterator[tuple[str, str]]:
    """The names and values in one title row."""
    if len(row) == len(below) and sum(map(names_position, row)) > 1:  # a row of names above a row of values
        yield from zip(row, below, strict=True)
        return
    if len(row) == 2 and names_position(row[0]) and not row[0].endswith(":"):
        yield row[0], row[1]
        return
    # Where spaces are the delimiter, or a title has several facts, names and values are spread over the cells.
    for text, after in zip(row, [*row[1:], ""], strict=True):
        for part in re.split(r"[;,]?\s+(?=(?i:lat|lon|alt|elev)\w*\s*[:=])", text):
            if found := _PAIR.fullmatch(part):
                yield found[1], found[2] or ("" if _PAIR.fullmatch(after) else after)


def _position(name: str, value: str) -> str:
    """Degrees, minutes and seconds or a decimal comma to a number; a height loses its metres."""
    text = re.sub(r"\s*m$", "", value.replace(",", ".").replace("−", "-"))
    if not (found := _DEGREES.fullmatch(text)):
        return value
    if not names_degrees(name):
        return spell_number(float(text)) if found[2] == text and not re.search(r",\d{3}\b", value) else value
    size = abs(float(found[2])) + float(found[3] or 0) / 60 + float(found[4] or 0) / 3600
    is_negative = found[2].startswith("-") or (found[1] or found[5]) in ("S", "W", "O")
    return spell_number(-size if is_negative else size)


@dataclass(frozen=True)
class TitleChange:
    line: int  # of the later header
    first: str
    later: str
    columns: frozenset[str]  # that both blocks have


class TitleChanges:
    """Compares the titles above each repeated header with the first titles, dates and page numbers aside."""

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
        """Record a change if the titles among the rows `above` the header at `line` differ from the first."""
        rows = [[cell.strip() for cell in row] for row in above]
        data = [at for at, row in enumerate(rows) if len(row) > 1 and cell_kind(row[0]) in ("date", "number")]
        first, later = _by_undated_text(self.first), _by_undated_text(rows[max(data, default=-1) + 1 :])
        gone, new = (
            [first[key] for key in first if key not in later],
            [later[key] for key in later if key not in first],
        )
        shared = frozenset(self._columns.intersection(map(plain, names)))
        if gone and new:
            self.changes.setdefault(shared, TitleChange(line, gone[0], new[-len(gone) :][0], shared))
        self._columns.update(map(plain, names))


def _by_undated_text(rows: Sequence[Row]) -> dict[str, str]:
    """Each title, keyed by what is left of it without dates and page numbers."""
    titles = (" ".join(filter(None, row)) for row in rows)
    return {text: title[:80] for title in titles if (text := _undated(title))}


def _undated(title: str) -> str:
    text = _PERIOD.sub(" ", plain(title))
    text = _YEAR.sub(lambda year: year[0] if _BEFORE_ID.search(year.string[: year.start()]) else " ", text)
    return " ".join(re.findall(r"\w+", text))
