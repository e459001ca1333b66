"""The header of a text file or a sheet: the rows that name the columns, below any titles and above any units."""

import re
from bisect import bisect
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import lru_cache
from itertools import accumulate, combinations, repeat, zip_longest
from typing import TypeVar

from qcdstream.errors import Ambiguity, InputError
from qcdstream.settings.input import InputOptions
from qcdstream.sources.columns.names import (
    GAP_WORDS,
    names_id,
    names_time,
    names_variable,
    plain,
    tidy,
    time_part,
)
from qcdstream.sources.columns.notices import warn
from qcdstream.sources.columns.units import measure
from qcdstream.sources.formats.base import UNNAMED
from qcdstream.sources.formats.multiindex import Levels, flatten

Row = Sequence[str]

_NUMBER = re.compile(r"[-+−(]?[$€£]?[.,]?\d[\d.,' \xa0\u202f]*([eE][-+]?\d+)?\s?[%$€£)]?")
_DATE = re.compile(
    r"(\w{3,9},? )?(\d{1,4}([-/.] ?)\d{1,2}\3\d{1,4}|\d{4}-(\d\d$|W\d)|\d{4}-?Q\d|\d{1,2}:\d\d|\d{8}T\d|\d{4} ?UTC"
    r"|\d{1,2}[-. ]+[^\W\d]{3,9}[-., ]+\d\d|[^\W\d]{3,9}\.? \d{1,2},? \d{4})"
)
_UNIT = re.compile(r"[(\[].*[)\]]|.*[%°µ/].*|deg.*|[CFKVAWm]|hPa|kPa|mm|kWh?|ppm|ppb|UTC", re.IGNORECASE)
_GROUPING = re.compile(r"\s|[.,](?=\d{3}[.,])")
_MOST_COLUMNS = 300  # that are looked at
T = TypeVar("T")
_LONGEST_UNIT = 6  # 'temp (°C)' is a name


@dataclass(frozen=True)
class Header:
    names: list[str]
    first_row: int  # of the data
    rows: Sequence[Row] = ()  # those that name the columns
    levels: Levels | None = None
    has_row_names: bool = False  # in a first column that the header leaves out
    units: dict[str, str] = field(default_factory=dict)  # by column
    row: int = 0  # the index of the row of names, or of the main one among several


def column_names(cells: Row) -> list[str]:
    names = [" ".join(tidy(cell).split()) or f"{UNNAMED}{index}" for index, cell in enumerate(cells)]
    return [names[0].lstrip("# ") or names[0], *names[1:]]


@lru_cache(maxsize=2**14)
def cell_kind(cell: str, gaps: frozenset[str] = GAP_WORDS) -> str:
    """One of gap, date, number and text."""
    if cell.casefold() in gaps:
        return "gap"
    return "date" if _DATE.match(cell) else "number" if _NUMBER.fullmatch(cell) else "text"


def is_unit(cell: str) -> bool:
    return bool(_UNIT.fullmatch(cell))


def units_among(rows: Sequence[Row], names: Sequence[str]) -> dict[str, str]:
    """The unit of each column, from the likeliest of the rows between a header and its data."""

    def score(row: Row) -> int:
        return sum(is_unit(cell) or measure(cell).is_known for cell in row[:_MOST_COLUMNS] if cell)

    if not score(row := max(rows, key=score, default=())):
        return {}
    return {name: cell for name, cell in zip(names, row, strict=False) if cell_kind(cell) != "gap"}


class DataRows:
    """The width of the rows of data, and which of their columns hold numbers or dates."""

    def __init__(self, rows: Sequence[Row], missing_values: Sequence[str]) -> None:
        rows = rows[:: max(1, len(rows) // 40)]
        self.gaps = GAP_WORDS.union(map(str.casefold, missing_values)) if missing_values else GAP_WORDS
        widths = sorted(map(width_of, rows))
        self.width = widths[len(widths) * 3 // 4]
        self.n_cells = max(self.width, min(map(len, rows)))  # more than are filled during an outage
        self.kinds = {}
        columns = zip_longest(*(row[: min(self.width, _MOST_COLUMNS)] for row in rows), fillvalue="")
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
        """How many cells of a row are of their column's kind, number or date, and how many are of another."""
        pairs = [(self.kind(row[column]), kind) for column, kind in self.kinds.items() if column < len(row)]
        agree = sum(found == kind for found, kind in pairs)
        return agree, sum(found != "gap" for found, _ in pairs) - agree

    def first_data_row(self, rows: Sequence[Row]) -> int | None:
        """The first row that fits most of the typed columns and contradicts none; failing that, that fits one."""
        for least in (len(self.kinds) // 2 + 1, 1):
            for index, row in enumerate(rows):
                agree, clash = self.compare(row)
                if agree >= least and not clash and not row[0].startswith("#"):
                    return index
        return None

    def is_full(self, row: Row) -> bool:
        """Whether a row has cells in enough of the columns to be their header."""
        return width_of(row) >= self.width - 1 and sum(map(bool, row)) >= max(
            0.6 * self.width, min(self.width - 1, 2)
        )

    def is_units(self, row: Row) -> bool:
        agree, clash = self.compare(row)
        return not agree and clash > 0 and (len(self.kinds) > 1 or bool(units_among([row], row)))


def width_of(row: Row) -> int:
    """The number of its cells, up to the last that is filled."""
    return next((index for index in range(len(row), 0, -1) if row[index - 1]), 0)


def find_header(rows: Sequence[Row], options: InputOptions, where: str) -> Header:
    """The header among the first `rows` of a table, and the row at which its data begin.

    The later rows are taken for data, and show which columns hold numbers or dates. The header is the row above the
    data that has words in those columns and scores best. Rows next to it may add units, tags or a second level of
    names. Without a header, the columns are numbered from 1.
    """
    rows = [list(map(str.strip, row)) for row in rows]
    rows = rows[: _end_of_first_section(rows, options.header_row or 0)]
    filled = [row for row in rows if any(row)]
    if not filled:
        raise InputError(f"{where} is empty. Leave it out of the source.")
    if options.header_row and (options.header_row > len(rows) or not any(rows[options.header_row - 1])):
        raise InputError(f"Line {options.header_row} of {where}, given as header_row, names no columns.")
    body = DataRows(last_rows(filled), options.missing_values)
    if options.header_row is None:
        at = _header_index(rows, body, options, where)
    else:
        at = options.header_row - 1 if options.header_row else None
    if at is not None and (names := _names_by_other_delimiter(rows[at], body)):
        return Header(column_names(names), at + 1, [rows[at]], row=at)
    if at is None:
        start = body.first_data_row(rows) or 0
        if options.header_row == 0:  # a row in which any cell is a reading or a date stays
            start = next((at for at, row in enumerate(rows[:start]) if _may_be_data(row, body)), start)
        elif start and any(
            time_part(word) or names_time(word) for word in " ".join(rows[start - 1]).split()[:4]
        ):
            warn(
                f"{where} was read without a header, as line {start} does not split into as many cells as the "
                "rows below it. If it names the columns, give delimiter and header_row."
            )
        return Header([str(number + 1) for number in range(max(map(width_of, rows[start:])))], start)
    if tagged := _tagged_pairs_header(rows, at):
        return tagged
    if multirow := _multirow_header(rows, at, body):
        return replace(multirow, row=at)
    names = list(rows[at][: width_of(rows[at])])
    below = [row for row in rows[at + 1 :] if any(row)]
    has_row_names = all(len(row) == len(names) + 1 for row in below) and _are_row_names(below)
    start = at + 1
    while start < min(len(rows) - 1, at + 4) and body.is_units(rows[start]):
        start += 1
    columns = column_names([""] * has_row_names + names)
    units = units_among(rows[at + 1 : start], columns)
    return Header(columns, start, [names], has_row_names=has_row_names, units=units, row=at)


def _tagged_pairs_header(rows: Sequence[Row], at: int) -> Header | None:
    """A historian's export: 'Time' and 'Value' again and again, under a row with the tag of each pair."""
    for lower in (at, at + 1):
        names = rows[lower][: width_of(rows[lower])] if 0 < lower < len(rows) else []
        starts = [column for column, name in enumerate(names) if name == names[0]]
        if len(starts) > 1 and names_time(names[0]) and starts[1] > 1:
            tags = [max(rows[lower - 1][start : start + starts[1]], default="") for start in starts]
            if all(tags) and len(set(tags)) == len(tags):
                owners = (tags[bisect(starts, column) - 1] for column in range(len(names)))
                joined = [name and f"{tag} {name}" for tag, name in zip(owners, names, strict=True)]
                return Header(column_names(joined), lower + 1, [rows[lower - 1], names], row=at)
    return None


def _may_be_data(row: Row, body: DataRows) -> bool:
    agree, clash = body.compare(row)
    return agree > 0 or not clash or (len(row) >= body.width and len(set(row)) < 3 > len(body.kinds))


def _names_by_other_delimiter(row: Row, body: DataRows) -> list[str]:
    """The names in a header that has another delimiter than its data, if one of them names a time."""
    for mark in ("[;,|\t]", r"\s+") if width_of(row) == 1 < body.width else ():
        names = re.split(mark, row[0].lstrip("# "))
        is_timed = any(names_time(name) or time_part(name) for name in names)
        if len(names) in (body.width, body.n_cells) and is_timed and "number" not in map(cell_kind, names):
            return names
    return []


def is_data(row: Row) -> bool:
    """Whether a row could be one of readings, by itself. A title such as 'Latitude: 4.5' could not."""
    kinds = [cell_kind(cell) for cell in row[:_MOST_COLUMNS]]
    return kinds[:1] == ["date"] or kinds.count("date") + kinds.count("number") > 1


def last_rows(rows: Sequence[T]) -> Sequence[T]:
    """The later part of a file's first rows, which lies below any titles and header."""
    return rows[max(len(rows) // 2, min(len(rows) * 3 // 4, len(rows) - 8)) :]


def _end_of_first_section(rows: Sequence[Row], given: int) -> int:
    """The number of rows before a header comes again below some data. Later rows may have other columns."""
    headers: list[tuple[int, set[str]]] = []
    last_data = -1
    # Beside dates, a number may be the name of a sensor.
    is_dated = any(_DATE.match(cell) for row in rows[-3:] for cell in row[:20])
    is_datum = _DATE.match if is_dated else _NUMBER.fullmatch
    for index, row in enumerate(rows):
        if any(map(is_datum, row)):
            last_data = index
        elif len(names := {plain(cell) for cell in row if cell_kind(cell) != "gap"}) > 1:
            for at, earlier in headers[-20:]:
                is_alike = len(names & earlier) >= max(2, min(len(names), len(earlier)) / 2)
                if is_alike and given - 1 <= at < last_data - 1 and len(rows[last_data]) >= len(earlier):
                    return last_data + 1
            headers.append((index, names))
    return len(rows)


def _header_index(rows: Sequence[Row], body: DataRows, options: InputOptions, where: str) -> int | None:
    """The row that names the columns, or None.

    Candidates are ranked first by filling the table's width, and then by having no dates, names that the options
    give, distinct names, and the name of a time or an id.
    """
    first = body.first_data_row(rows)
    if first is None:  # nothing but text, as in a table of station names
        counts = [min(sum(map(bool, row)), body.width) for row in rows]
        return counts.index(max(counts))
    given = {
        plain(name) for name in (*(options.series or ()), *(options.time or ()), *(options.variables or ()))
    }

    def score(index: int) -> tuple[int, ...]:
        cells = [cell for cell in rows[index][:_MOST_COLUMNS] if cell]
        known = any(names_time(cell) or names_id(cell) or time_part(cell) for cell in cells)
        return (
            body.is_full(rows[index]),
            not any(
                body.kind(cell) == body.kinds.get(at) == "date" for at, cell in enumerate(rows[index][:3])
            ),
            sum(plain(cell) in given for cell in cells),
            len(set(cells)) == len(cells),
            known,
            len(set(cells)) if len(cells) <= body.n_cells else 0,
            -sum(is_unit(cell) for cell in cells if not time_part(cell)),
            index,
        )

    above = [index for index in range(first) if body.compare(rows[index])[1]]
    best = max(above, key=score, default=None)
    if best is not None and body.is_full(rows[best]):
        return best
    if _is_numeric_header(rows[first], rows[first + 1 :], body, where):
        return first
    if first and _names_by_other_delimiter(rows[first - 1], body):
        return first - 1
    return best if best is not None and sum(map(bool, rows[best])) > 1 else None


def _is_numeric_header(row: Row, below: Sequence[Row], body: DataRows, where: str) -> bool:
    """Whether a first row without words holds sensor numbers rather than readings."""
    named = [column for column in body.kinds if column < len(row) and (row[column] or column)]
    cells = [row[column] for column in named]
    if len(set(cells)) < len(cells) or any(body.kind(cell) == "date" for cell in cells):
        return False
    if any(
        cell == r[at] for at, cell in enumerate(row) if body.kind(cell) == "text" for r in below if r[at:]
    ):
        return False  # its words come again below, as ids do
    columns = ([r[at] for r in below if at < len(r) and body.kind(r[at]) == "number"] for at in named)
    if all(map(str.isdecimal, cells)):
        numbers = list(map(int, cells))
        counting = len(numbers) > 2 and numbers == list(range(numbers[0], numbers[0] + len(numbers)))
        padded = any(len(cell) > 1 and cell[0] == "0" for cell in cells)
        if not row[0] or counting or padded or all(map(_is_unlike, cells, columns)):
            return True
    elif len(below) < 8 or 2 * sum(map(_lies_far, cells, columns)) <= len(cells):
        return False
    raise Ambiguity(
        f"Cannot tell whether the first row of {where}, which begins {', '.join(row[:4])}, names the columns. "
        "Give its line as header_row if it does, or header_row=0 if it holds readings.",
        header_row=0,
    )


def _is_unlike(whole: str, column: Sequence[str]) -> bool:
    """Whether a whole number stands above fractions, or far from its column."""
    return 2 * sum(cell.lstrip("-").isdecimal() for cell in column) <= len(column) or _lies_far(whole, column)


def _lies_far(cell: str, column: Sequence[str]) -> bool:
    """Whether a number is well outside its column's range."""
    sizes = []
    for text in (cell, *set(column)):
        with suppress(ValueError):
            sizes.append(float(_GROUPING.sub("", text).replace(",", ".")))
    if len(sizes) < 2 or not _NUMBER.fullmatch(cell):
        return False
    low, high = min(sizes[1:]), max(sizes[1:])
    return not low - 3 * (high - low) - 1 <= sizes[0] <= high + 3 * (high - low) + 1


def _are_row_names(rows: Sequence[Row]) -> bool:
    """R writes the row numbers in a first column that the header leaves out."""
    return all(row[0] == str(number) and row[-1] for number, row in enumerate(rows[:-1], 1)) and len(rows) > 2


def _multirow_header(rows: Sequence[Row], at: int, body: DataRows) -> Header | None:
    """A header of several rows, if the names in row `at` repeat and the rows next to it tell them apart.

    The fewest rows that give every column a distinct label become the levels, as in pandas' MultiIndex.
    """
    names = [cell for cell in rows[at] if cell]
    if len(set(names)) == len(names) or not body.columns_of("number"):
        return None
    stop = next(
        (index for index in range(at + 1, len(rows)) if _is_data_below_labels(rows[index], body)), len(rows)
    )
    near = range(max(0, at - 2), min(stop, at + 4))
    width = max(width_of(rows[index]) for index in near)
    padded = {index: [*rows[index][:width], *[""] * (width - len(rows[index]))] for index in near}
    # pandas gives the names of the index a row of their own, below those of the levels.
    last = padded[near[-1]]
    index_names = last[: width_of(last)] if near[-1] > at and 2 * width_of(last) < width else []
    n_keys = len(index_names) or _count_keys(list(padded.values()), rows[at][0], body)
    labels = {index: row[n_keys:] for index, row in padded.items() if _holds_labels(row[n_keys:])}
    repeating = [index for index, row in labels.items() if len(set(_filled_forward(row))) < len(row)]
    for chosen in (group for size in (2, 3) for group in combinations(repeating, size) if at in group):
        *upper, lowest = (labels[index] for index in chosen)
        columns: list[Row] = list(zip(*map(_filled_forward, upper), lowest, strict=True))
        for column in body.columns_of("date"):
            if n_keys <= column < width:  # a time among the values has a single label
                columns[column - n_keys] = [_name_of_key([row[column] for row in padded.values()]) or "time"]
        if len(set(map(tuple, columns))) == len(columns):
            corner = [[padded[index][key] for index in chosen] for key in range(n_keys)]
            keys = index_names or [
                _name_of_key(cells) or max(cells) * (key > 0) for key, cells in enumerate(corner)
            ]
            level_names = [cell * (cell not in keys) for cell in corner[0]] if corner else [""] * len(chosen)
            flat, levels = flatten(level_names, columns)
            header_rows = [rows[index][: width_of(rows[index])] for index in near]
            return Header(column_names([*keys, *flat]), near[-1] + 1, header_rows, levels)
    return None


def _is_data_below_labels(row: Row, body: DataRows) -> bool:
    """Whether a row is data. Labels may be numbers, so where a table has dates, only those tell."""
    if dated := body.columns_of("date"):
        return any(body.kind(cell) == "date" for cell in row[: dated[0] + 1])
    agree, clash = body.compare(row)
    return agree > 0 and not clash


def _count_keys(rows: Sequence[Row], corner: str, body: DataRows) -> int:
    """How many columns of times and ids stand before the values."""
    count = body.columns_of("number")[0]
    while count < len(rows[0]) - 1 and _name_of_key([row[count] for row in rows]):
        count += 1
    return count or int(not corner or names_id(corner) or names_variable(corner))


def _holds_labels(cells: Row) -> bool:
    are_units = all(is_unit(cell) and len(cell) <= _LONGEST_UNIT for cell in cells if cell)
    return not are_units and bool(cells[0])


def _filled_forward(cells: Row) -> list[str]:
    """A merged cell has its label in the first of its columns."""
    return list(accumulate(cells, lambda before, cell: cell or before, initial=""))[1:]


def _name_of_key(cells: Row) -> str:
    return next((cell for cell in cells if len(cell) > 2 and (names_time(cell) or time_part(cell))), "")
