"""Facts in the title rows above a header, such as 'Latitude: -12,25'. They become coordinates of the series."""

import re
from collections.abc import Iterator, Sequence
from itertools import islice

from qcdstream.sources.columns.cells import spell_number
from qcdstream.sources.columns.names import names_degrees, names_position
from qcdstream.sources.formats.header import cell_kind

_PAIR = re.compile(r"([^\W\d][^:=]{0,39}?)\s*(?::\s|=|:(?=[-+]?\d)|:$)\s*(.*)")
_DEGREES = re.compile(
    r"([NSEWO]?) ?([-+]?\d+(?:\.\d+)?)"
    r"(?:\s*[°º ]\s*(\d+(?:\.\d+)?)['′ ]?\s*(?:([\d.]+)[\"″]?)?)?\s*[°º]?\s*([NSEWO]?)"
)
_LOOSE = re.compile(r"(?i)\b(lat|latitude|lon|longitude)[ :=]+([-+]?\d+\.\d+(?: ?°? ?(?-i:[NSEW])\b)?)")
_MOST_FACTS = 30


def facts_in(titles: Sequence[Sequence[str]]) -> dict[str, str]:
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
