"""The first rows of a text file or a sheet: what their cells are, and what the data below them look like."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from itertools import repeat, zip_longest

from qcdstream.sources.columns.names import GAP_WORDS, tidy
from qcdstream.sources.formats.base import UNNAMED
from qcdstream.sources.formats.declared import measure
from qcdstream.sources.formats.levels import Levels

Row = Sequence[str]

NUMBER = re.compile(r"[-+−(]?[$€£]?[.,]?\d[\d.,' \xa0\u202f]*([eE][-+]?\d+)?\s?[%$€£)]?")
DATE = re.compile(
    r"(\w{3,9},? )?(\d{1,4}([-/.] ?)\d{1,2}\3\d{1,4}|\d{4}-(\d\d$|W\d)|\d{4}-?Q\d|\d{1,2}:\d\d|\d{8}T\d|\d{4} ?UTC"
    r"|\d{1,2}[-. ]+[^\W\d]{3,9}[-., ]+\d\d|[^\W\d]{3,9}\.? \d{1,2},? \d{4})"
)
_UNIT = re.compile(r"[(\[].*[)\]]|.*[%°µ/].*|deg.*|[CFKVAWm]|hPa|kPa|mm|kWh?|ppm|ppb|UTC", re.IGNORECASE)
COLUMNS_SEEN = 300


@dataclass(frozen=True)
class Header:
    names: list[str]
    first_row: int  # of the data
    rows: Sequence[Row] = ()  # those that name the columns
    levels: Levels | None = None
    has_row_names: bool = False  # in a first column that the header leaves out
    units: dict[str, str] = field(default_factory=dict)  # by column


def column_names(cells: Row) -> list[str]:
    names = [" ".join(tidy(cell).split()) or f"{UNNAMED}{index}" for index, cell in enumerate(cells)]
    return [names[0].lstrip("# ") or names[0], *names[1:]]


@lru_cache(maxsize=2**14)
def cell_kind(cell: str, gaps: frozenset[str] = GAP_WORDS) -> str:
    if cell.casefold() in gaps:
        return "gap"
    return "date" if DATE.match(cell) else "number" if NUMBER.fullmatch(cell) else "text"


def is_unit(cell: str) -> bool:
    return bool(_UNIT.fullmatch(cell))


def units_among(rows: Sequence[Row], names: Sequence[str]) -> dict[str, str]:
    """The unit of each column, from the likeliest of the rows between a header and its data."""

    def merit(row: Row) -> int:
        return sum(is_unit(cell) or measure(cell).is_known for cell in row[:COLUMNS_SEEN] if cell)

    if not merit(row := max(rows, key=merit, default=())):
        return {}
    return {name: cell for name, cell in zip(names, row, strict=False) if cell_kind(cell) != "gap"}


class Body:
    """What the rows of data look like."""

    def __init__(self, rows: Sequence[Row], missing_values: Sequence[str]) -> None:
        rows = rows[:: max(1, len(rows) // 40)]
        self.gaps = GAP_WORDS.union(map(str.casefold, missing_values)) if missing_values else GAP_WORDS
        reaches = sorted(map(reach, rows))
        self.width = reaches[len(reaches) * 3 // 4]
        self.kinds = {}
        columns = zip_longest(*(row[: min(self.width, COLUMNS_SEEN)] for row in rows), fillvalue="")
        for column, cells in enumerate(columns):
            seen = Counter(map(cell_kind, cells, repeat(self.gaps)))
            del seen["gap"]
            if seen and (kind := seen.most_common(1)[0][0]) != "text":
                self.kinds[column] = kind

    def columns_of(self, kind: str) -> list[int]:
        return [column for column, found in self.kinds.items() if found == kind]

    def kind(self, cell: str) -> str:
        return cell_kind(cell, self.gaps)

    def compare(self, row: Row) -> tuple[int, int]:
        """How many cells agree with their columns of numbers or dates, and how many clash."""
        pairs = [(self.kind(row[column]), kind) for column, kind in self.kinds.items() if column < len(row)]
        agree = sum(found == kind for found, kind in pairs)
        return agree, sum(found != "gap" for found, _ in pairs) - agree

    def first_clean(self, rows: Sequence[Row]) -> int | None:
        for least in (len(self.kinds) // 2 + 1, 1):
            for index, row in enumerate(rows):
                agree, clash = self.compare(row)
                if agree >= least and not clash and not row[0].startswith("#"):
                    return index
        return None

    def is_full(self, row: Row) -> bool:
        return reach(row) >= self.width - 1 and sum(map(bool, row)) >= max(
            0.6 * self.width, min(self.width - 1, 2)
        )

    def is_units(self, row: Row) -> bool:
        agree, clash = self.compare(row)
        return not agree and clash > 0 and (len(self.kinds) > 1 or bool(units_among([row], row)))


def reach(row: Row) -> int:
    return next((index for index in range(len(row), 0, -1) if row[index - 1]), 0)
